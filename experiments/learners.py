"""How well the default settings learn: `python -m experiments.learners [--range]`."""

import warnings

import numpy as np

import lipjax as lj
from experiments.figures import arguments
from experiments.report import header, row
from lipjax.learning.settings import ALGORITHMS

CASES = [  # model, budget, algorithm, N, tables
    *(
        ("nonindexable", budget, algorithm, 100, tables)
        for budget in (0.3, 0.7)
        for algorithm in ("relaxed", "hard")
        for tables in ("type", "arm")
    ),
    *(("nonindexable", 0.4, algorithm, 100, "type") for algorithm in ("relaxed", "hard", "model")),
    *(("restart", None, algorithm, 100, "type") for algorithm in ("restart", "relaxed", "hard")),
    ("restart", None, "hard", 100, "arm"),
    ("deadline", None, "dqn", 5, "type"),
    ("deadline-mixed", None, "dqn", 20, "type"),
    ("cycle", None, "whittle", 100, "type"),
]
RANGE = [
    (model, None, algorithm, n_arms, "type")
    for model in lj.models.BUILT_IN
    for algorithm in ALGORITHMS
    for n_arms in (5, 10_000)
    if algorithm != "restart" or model == "restart"
]


def quality(cases, out, seeds=None):
    header("model", "budget", "learner", "N", "λ", "λ*", "index error", "reward", "exact LIP")
    for model, budget, algorithm, n_arms, tables in cases:
        result = lj.learn(
            lj.load(model, budget), algorithm, n_arms, tables=tables, seeds=seeds, out=out
        )
        values = result.subsidy, result.exact_subsidy, result.index_error_trace[:, -1]
        medians = (np.median(x) for x in (*values, result.reward, result.lip_reward))
        learner = f"`{algorithm}`" + ", a table an arm" * (tables == "arm")
        texts = (f"{x:.4f}" if np.isfinite(x) else "" for x in medians)
        row(f"`{model}`", result.attrs["budget"], learner, n_arms, *texts)


def samples(out):
    """Transitions until the median seed stays within 0.02 of λ*, at N = 100."""
    header("budget", "`model`", "`hard`")
    for budget in 0.3, 0.4, 0.7:
        needed = []
        for algorithm, steps in ("model", 200), ("hard", None):
            result = lj.learn(lj.load("nonindexable", budget), algorithm, steps=steps, out=out)
            away = abs(result.subsidy_trace - result.exact_subsidy).median("seed").values > 0.02
            first = np.flatnonzero(away).max(initial=-1) + 1
            needed.append("never" if away[-1] else f"{100 * result.time.values[first]:,}")
        row(budget, *needed)


if __name__ == "__main__":
    parser = arguments(__doc__, "learners")
    parser.add_argument("--range", action="store_true", help="every model at N = 5 and 10,000")
    given = parser.parse_args()
    warnings.simplefilter("ignore", lj.LipjaxWarning)  # the tables show how far off a run is
    if given.range:
        quality(RANGE, given.out, seeds=2)
    else:
        quality(CASES, given.out)
        samples(given.out)
