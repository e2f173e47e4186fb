"""The forecast against measured gaps, on a seeded zoo: `python -m experiments.forecasts`.

The gaps are measured once, in about 20 minutes of CPU time, and kept in `gaps.jsonl`.
"""

import warnings

import numpy as np
import pandas as pd

import lipjax as lj
from experiments.figures import arguments, panels, save
from experiments.forecast_cases import SLOW, cases, measured
from lipjax.formats.files import write_bytes
from lipjax.plot import style

CLOSE, FAR = 0.1, 1.5
COARSE = 0.1  # a gap with a larger relative error counts as not measured


def compared(case, forecast, gaps):
    """A row for each N. A forecast of 0 has the ratio 1 if no run saw a loss."""
    rows = pd.DataFrame(gaps).reindex(columns=["case", "n_arms", "log10_gap", "log10_gap_se"])
    rows = rows.assign(family=case.family, forecast=forecast.log10_gap, reason=forecast.reason)
    resolved = rows.log10_gap.where(rows.log10_gap_se * np.log(10) < COARSE)
    ratio = 10 ** (rows.forecast - resolved).clip(-9, 9)
    is_zero = rows.forecast == -np.inf
    return rows.assign(ratio=ratio.mask(is_zero, 1.0 * ~np.isfinite(rows.log10_gap)))


def summarise(table):
    withheld, ratios = table[table.reason != ""], table.ratio.dropna()
    unseen = len(table) - len(withheld) - len(ratios)
    zeros = np.count_nonzero(table.forecast == -np.inf)
    print(f"{len(table)} cases with a global attractor, of {table.case.nunique()} models")
    print(f"{len(withheld)} withheld, {unseen} not measured, {len(ratios)} compared ({zeros} of 0)")
    print(f"within {CLOSE:.0%}: {np.count_nonzero(abs(ratios - 1) <= CLOSE)}")
    print(f"within a factor {FAR}: {np.count_nonzero(ratios.between(1 / FAR, FAR))}")
    print(f"from {ratios.min():.3g} to {ratios.max():.3g}, median {ratios.median():.3f}")
    odd = table[~(abs(table.ratio - 1) <= CLOSE)]
    print(odd[["case", "n_arms", "log10_gap", "forecast", "ratio", "reason"]].to_string())


def draw(table):
    figure, (by_size, counts) = panels(2)
    figure.set_size_inches(8, 2.8)
    shown = table[table.ratio.notna() & (table.forecast > -np.inf)]
    for is_random, own in shown.groupby(shown.family == "random"):
        marker, label = ("x", "random") if is_random else (".", "structured")
        style.axes(by_size).plot(own.n_arms, own.ratio, marker, markersize=4, label=label)
    by_size.axhspan(1 - CLOSE, 1 + CLOSE, color="0.92", zorder=0)
    by_size.set(xscale="log", xlabel="N", ylabel="forecast ÷ measured")
    style.legend(by_size)
    style.axes(counts).hist(shown.ratio, 30, color="0.4")
    counts.axvspan(1 - CLOSE, 1 + CLOSE, color="0.92", zorder=0)
    counts.set(xlabel="forecast ÷ measured", ylabel="cases")
    return figure


if __name__ == "__main__":
    parser = arguments(__doc__, "forecasts")
    parser.add_argument("--all", action="store_true", help="measure the nine slow models too")
    options = parser.parse_args()
    out = options.out
    warnings.simplefilter("ignore", lj.LipjaxWarning)
    parts = []
    for case, sizes in cases():
        if case.label in SLOW and not options.all:
            print(f"left out, as slow: {case.label}")
            continue
        law = lj.gap_law(case.bandit, case.policy)
        if law.verdict in ("proved", "supported"):
            gaps = measured(case, law, sizes, out / "gaps.jsonl")
            parts.append(compared(case, law.at(sizes), gaps))
        else:
            print(f"left out, with the verdict {law.verdict}: {case.label}")
    table = pd.concat(parts, ignore_index=True)
    summarise(table)
    write_bytes(out / "forecasts.csv", table.to_csv(index=False).encode())
    save(draw(table), out, "forecasts")
