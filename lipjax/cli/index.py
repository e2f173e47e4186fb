from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lipjax.cli import batch, flags, output

if TYPE_CHECKING:
    from lipjax.solve import Relaxation

MOST_REASONS = 10  # types for which a missing Whittle index is explained


def command(
    model: flags.Model,
    budget: flags.Budget = None,
    at_most: flags.AtMost = None,
    horizon: flags.Horizon = None,
    discount: flags.Discount = None,
    parameters: flags.Parameters = None,
    order: flags.Order = None,
    encoding: flags.Encoding = None,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """Solve the relaxation: the bound, the subsidy, and the Lagrangian and Whittle indices.

    For a model with costs: the bound, the prices, and each action's advantage.
    """
    from lipjax import relax
    from lipjax.errors import warn
    from lipjax.solve.indices.whittle import Whittle, whittle_by_type

    bandit = flags.bandit(model, budget, at_most, order, encoding, parameters, horizon, discount)
    relaxation = relax(bandit)
    if bandit.has_costs:
        _report_prices(relaxation, out, json)
        return
    low, high = relaxation.subsidy_range
    if not json:  # these come first, as the Whittle index can take far longer
        interval = f", the midpoint of [{low:.8g}, {high:.8g}]" if low < high else ""
        output.say(output.heading(bandit))
        output.say(f"bound    {relaxation.bound:.8g} per arm and step")
        output.say(f"subsidy  {relaxation.subsidy:.8g} for the passive action{interval}")
        _explain_steps(relaxation, "The subsidy, the Lagrangian index and Q")
        output.say()
    whittles, notes = whittle_by_type(bandit)
    refusals = [reason for reason in whittles if isinstance(reason, str)]
    for note in notes + refusals[:MOST_REASONS]:
        warn(note)

    def about(whittle: Whittle | str) -> dict[str, Any]:
        if isinstance(whittle, str):
            return {"whittle": None, "indexable": None, "witness": None}
        witness = whittle.witness and whittle.witness._asdict()
        return {"whittle": whittle.index, "indexable": whittle.indexable, "witness": witness}

    types = describe_types(relaxation)
    for own, index, whittle in zip(types, relaxation.index, whittles, strict=True):
        own.update(lagrangian=index, **about(whittle))

    def rows() -> Iterator[list[Any]]:
        for own in types:
            for x, state in enumerate(own["states"]):
                whittle = own["whittle"][x] if own["indexable"] else float("nan")
                numbers = own["lagrangian"][x], whittle, *own["occupation"][x], *own["q_values"][x]
                yield [own["name"], state, *map(float, numbers)]

    header = ["type", "state", "lagrangian", "whittle", "passive_share", "active_share"]
    header += ["q_passive", "q_active"]
    if json:
        output.as_json(document(relaxation, types))
    else:
        shown = (row[:2] + [f"{x:.6g}" if x == x else "-" for x in row[2:]] for row in rows())
        output.table(header, shown, left=2)
        verdicts = [
            f"{arm.name} is not indexable: {whittle.witness}."
            for arm, whittle in zip(bandit.arms, whittles, strict=True)
            if isinstance(whittle, Whittle) and whittle.witness
        ]
        for verdict in verdicts[:MOST_REASONS]:
            output.say(verdict)
    if out:
        _write(out, relaxation, header, rows())


def _report_prices(relaxation: "Relaxation", out: Path | None, json: bool) -> None:
    """With a row for each allowed action of each state."""
    bandit, types = relaxation.bandit, describe_types(relaxation)

    def rows() -> Iterator[list[Any]]:
        for arm, own in zip(bandit.arms, types, strict=True):
            for x, u in zip(*arm.allowed.nonzero(), strict=True):
                numbers = (float(own[key][x, u]) for key in ("advantage", "occupation", "q_values"))
                yield [arm.name, arm.states[x], arm.actions[u], *numbers]

    header = ["type", "state", "action", "advantage", "share", "q"]
    if json:
        output.as_json(document(relaxation, types))
    else:
        prices = ", ".join(f"{price:.8g}" for price in relaxation.prices)
        output.say(output.heading(bandit))
        output.say(f"bound   {relaxation.bound:.8g} per arm and step")
        output.say(f"prices  {prices} per unit of cost")
        _explain_steps(relaxation, "The prices, the advantages and Q")
        output.say()
        output.table(header, (row[:3] + [f"{x:.6g}" for x in row[3:]] for row in rows()), left=3)
    if out:
        _write(out, relaxation, header, rows())


def _explain_steps(relaxation: "Relaxation", of_first_step: str) -> None:
    bandit = relaxation.bandit
    if bandit.criterion.long_run:
        return
    output.say(
        f"{of_first_step} are those of step 0. The bound and the shares are weighted means over "
        f"{bandit.criterion.n_steps:,} steps."
    )
    if any(arm.initial is None for arm in bandit.arms):
        output.say("Arms start spread evenly over their states, as no `initial` is given.")


def describe_types(relaxation: "Relaxation") -> list[dict[str, Any]]:
    """Each type's results, with None for those that only two actions have."""
    columns = relaxation.bandit.arms, relaxation.advantage, relaxation.occupation
    return [
        {
            "name": arm.name,
            "states": arm.states,
            **dict.fromkeys(["lagrangian", "whittle", "indexable", "witness"]),
            "advantage": advantage,
            "occupation": occupation,
            "q_values": q_values,
        }
        for arm, advantage, occupation, q_values in zip(*columns, relaxation.q_values, strict=True)
    ]


def document(relaxation: "Relaxation", types: list[dict[str, Any]]) -> dict[str, object]:
    from lipjax.solve.relaxation import Staged

    bandit = relaxation.bandit
    top: dict[str, object] = {"bound": relaxation.bound, "subsidy": relaxation.subsidy}
    if isinstance(relaxation, Staged):
        top |= {"subsidies": relaxation.subsidies, "step_prices": relaxation.step_prices}
        top |= bandit.criterion._asdict()
    top |= {"subsidy_range": relaxation.subsidy_range, "prices": relaxation.prices}
    return top | {"actions": bandit.arms[0].actions, "types": types}


def _write(
    out: Path, relaxation: "Relaxation", header: list[str], rows: Iterator[list[Any]]
) -> None:
    given = relaxation.bandit.criterion.given
    lines = ([*row, *given.values()] for row in rows)
    batch.write_csv(out, "index", relaxation.bandit.name, [*header, *given], lines)
