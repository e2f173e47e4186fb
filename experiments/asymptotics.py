"""The asymptotic studies: `python -m experiments.asymptotics [PART ...]`. It resumes."""

from pathlib import Path

import pandas as pd

import lipjax as lj
from experiments.figures import arguments, panels, save
from lipjax.plot import style
from lipjax.sweeps import summaries, table

STUDIES = Path(__file__).parent / "studies"


def regimes(out):
    results = lj.run_study(STUDIES / "regimes.toml", out / "runs")
    for name, result in zip(
        ["exponential", "degenerate", "cycle", "trap"], results.values(), strict=True
    ):
        save(lj.plot.figure(result), out, f"gap-{name}")
        for policy in result.policy.values:
            print(f"  {policy}: {'; '.join(summaries.summary(result.sel(policy=policy)))}")


def budgets(out):
    (scan,) = lj.run_study(STUDIES / "budgets.toml", out / "runs").values()
    save(lj.plot.figure(scan), out, "budgets")
    print(table(scan).groupby("verdict").budget.agg(["count", "min", "max"]))


def independence(out):
    figure, (left, right) = panels(2)
    sizes = [10, 100, 1000, 10**4, 10**5, 10**6]
    cases = lj.load("nonindexable", 0.5), lj.load("nonindexable", 0.4), lj.load("cycle")
    for bandit, colour, marker in zip(cases, style.SERIES, "osD", strict=False):
        look = {"color": colour, "marker": marker, "label": style.title(bandit.name, bandit.budget)}
        pair = lj.meanfield.dependence(bandit, sizes)
        style.axes(left).errorbar(sizes, pair.dependence, 2 * pair.dependence_se, **look)
        path = lj.meanfield.path_distance(bandit, sizes, steps=21).isel(time=-1)
        style.axes(right).errorbar(sizes, path.distance, 2 * path.distance_se, **look)
        print(look["label"], "dependence", pair.dependence.values, "distance", path.distance.values)
    left.set(ylabel="dependence between two arms")
    right.set(ylabel="L1 distance from the path at step 20")
    for ax in left, right:
        ax.set(xscale="log", yscale="log", xlabel="number of arms, N")
        style.legend(ax)
    save(figure, out, "limits")


def sparsity(out):
    (survey,) = lj.run_study(STUDIES / "sparsity.toml", out / "runs").values()
    save(lj.plot.figure(survey), out, "sparsity")
    print(pd.crosstab(survey.model.values, survey.verdict.values, normalize="index"))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (regimes, budgets, independence, sparsity)}
    parser = arguments(__doc__, "asymptotics")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    given = parser.parse_args()
    for name in given.parts or parts:
        parts[name](given.out)
