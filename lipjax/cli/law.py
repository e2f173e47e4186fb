from typing import Annotated

from typer import Option

from lipjax.cli import flags, output

_KEYS = "law", "rate", "prefactor", "onset", "holds_from", "evidence", "rate_range", "verdict"


def command(
    model: flags.Model,
    policy: Annotated[str, Option(help="lip, whittle, myopic or random.")] = "lip",
    budget: flags.Budget = None,
    at_most: flags.AtMost = None,
    horizon: flags.NoHorizon = None,
    discount: flags.NoDiscount = None,
    parameters: flags.Parameters = None,
    order: flags.Order = None,
    encoding: flags.Encoding = None,
    json: flags.Json = False,
) -> None:
    """Compute how the gap to the bound behaves as N grows, without simulating."""
    from lipjax.meanfield import gap_law

    bandit = flags.bandit(model, budget, at_most, order, encoding, parameters, horizon, discount)
    law = gap_law(bandit, policy)
    if json:
        output.as_json({key: getattr(law, key) for key in _KEYS})
        return
    output.say(f"{output.heading(bandit)}, {policy}: {law.law}")
    if law.law != "undetermined":
        output.say(f"{law.formula}, {law.scope}" if law.scope else law.formula)
    output.say()
    output.say(law.evidence)
