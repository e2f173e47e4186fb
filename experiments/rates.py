"""The rate c of the gap against the budget, for LIP and the Whittle index policy.

`python -m experiments.rates`. It simulates nothing.
"""

import numpy as np
import pandas as pd

import lipjax as lj
from experiments.figures import arguments, panels, save
from lipjax.formats.files import write_bytes
from lipjax.plot import style

BUDGETS = {
    "nonindexable": np.arange(1, 100) / 100,
    "restart": np.arange(16, 92, 6) / 100,
    "deadline": np.arange(10, 96, 6) / 100,
}
SAME = 1e-4  # rates or prefactors that differ by less than this share are equal


def laws(model):
    """A row for each budget and policy. The Whittle index needs indexable arms."""
    indexable = all(own.index is not None for own in lj.whittle_index(lj.load(model)))
    rows = []
    for budget in BUDGETS[model].tolist():
        for policy in ["lip", "whittle"] if indexable else ["lip"]:
            found = lj.gap_law(lj.load(model, budget), policy)
            rows.append((model, budget, policy, found.law, found.rate, found.prefactor))
    columns = ["model", "budget", "policy", "law", "rate", "prefactor"]
    return pd.DataFrame(rows, columns=columns).astype({"rate": float, "prefactor": float})


def draw(ax, rows):
    """Budgets without an exponential law are ticks along the foot."""
    for policy, own in rows.groupby("policy"):
        colour, marker = style.of_policy(policy)
        exponential = own.law == "exponential"
        look = {"markersize": 3} if policy == "lip" else {"markersize": 7, "fillstyle": "none"}
        rates = own.rate.where(exponential)
        style.axes(ax).plot(own.budget, rates, marker, color=colour, label=policy, **look)
        others = own.budget[~exponential]
        height = np.full(len(others), 0.02 if policy == "lip" else 0.06)
        ax.plot(others, height, "|", color=colour, transform=ax.get_xaxis_transform())
    ax.set(title=rows.model.iloc[0], xlabel="budget", xlim=(0, 1), yscale="log")
    style.legend(ax)


def better(lip, whittle):
    """Which has the smaller gap as N grows, and why."""
    if (lip.law, whittle.law) != ("exponential", "exponential"):
        return f"lip: {lip.law}, whittle: {whittle.law}"
    if abs(lip.rate / whittle.rate - 1) > SAME:
        return f"{'lip' if lip.rate > whittle.rate else 'whittle'} has the larger rate"
    if np.isnan(lip.prefactor + whittle.prefactor):
        return "the same rate"
    if abs(lip.prefactor / whittle.prefactor - 1) > SAME:
        winner = "lip" if lip.prefactor < whittle.prefactor else "whittle"
        return f"the same rate, and {winner} has the smaller prefactor"
    return "the same rate and prefactor"


def compare(rows):
    outcomes = {}
    for budget, own in rows.groupby("budget"):
        pair = list(own.itertuples())
        outcomes.setdefault(better(*pair) if len(pair) == 2 else pair[0].law, []).append(budget)
    for outcome, budgets in outcomes.items():
        print(f"{rows.model.iloc[0]}, {outcome}: {', '.join(map(str, budgets))}", flush=True)


if __name__ == "__main__":
    out = arguments(__doc__, "rates").parse_args().out
    figure, axes = panels(len(BUDGETS))
    figure.set_size_inches(9, 2.8)
    tables = []
    for ax, model in zip(axes, BUDGETS, strict=True):
        tables.append(laws(model))
        compare(tables[-1])
        draw(ax, tables[-1])
    axes[0].set_ylabel("c in exp(−cN)")
    write_bytes(out / "rates.csv", pd.concat(tables).to_csv(index=False).encode())
    save(figure, out, "rates")
