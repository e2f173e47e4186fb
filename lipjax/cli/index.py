from collections.abc import Iterator
from typing import Any

from lipjax.cli import batch, flags, output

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
    """Solve the relaxation: the bound, the subsidy, and the Lagrangian and Whittle indices."""
    from lipjax import relax
    from lipjax.errors import warn
    from lipjax.solve.indices.whittle import Whittle, whittle_by_type
    from lipjax.solve.relaxation import Staged

    bandit = flags.bandit(model, budget, at_most, order, encoding, parameters, horizon, discount)
    relaxation = relax(bandit)
    low, high = relaxation.subsidy_range
    if not json:  # these come first, as the Whittle index can take far longer
        interval = f", the midpoint of [{low:.8g}, {high:.8g}]" if low < high else ""
        output.say(output.heading(bandit))
        output.say(f"bound    {relaxation.bound:.8g} per arm and step")
        output.say(f"subsidy  {relaxation.subsidy:.8g} for the passive action{interval}")
        if isinstance(relaxation, Staged):
            output.say(
                f"The subsidy, the Lagrangian index and Q are those of step 0. The bound and the "
                f"shares are weighted means over {len(relaxation.weights):,} steps."
            )
            if any(arm.initial is None for arm in bandit.arms):
                output.say("Arms start spread evenly over their states, as no `initial` is given.")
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

    columns = relaxation.index, whittles, relaxation.occupation, relaxation.q_values
    types: list[dict[str, Any]] = [
        {
            "name": arm.name,
            "states": arm.states,
            "lagrangian": index,
            **about(whittle),
            "occupation": occupation,
            "q_values": q_values,
        }
        for arm, index, whittle, occupation, q_values in zip(bandit.arms, *columns, strict=True)
    ]

    def rows() -> Iterator[list[Any]]:
        for own in types:
            for x, state in enumerate(own["states"]):
                whittle = own["whittle"][x] if own["indexable"] else float("nan")
                numbers = own["lagrangian"][x], whittle, *own["occupation"][x], *own["q_values"][x]
                yield [own["name"], state, *map(float, numbers)]

    header = ["type", "state", "lagrangian", "whittle", "passive_share", "active_share"]
    header += ["q_passive", "q_active"]
    if json:
        top: dict[str, object] = {"bound": relaxation.bound, "subsidy": relaxation.subsidy}
        if isinstance(relaxation, Staged):
            top |= {"subsidies": relaxation.subsidies, **bandit.criterion._asdict()}
        output.as_json(top | {"subsidy_range": [low, high], "types": types})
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
        given = bandit.criterion.given
        lines = ([*row, *given.values()] for row in rows())
        batch.write_csv(out, "index", bandit.name, [*header, *given], lines)
