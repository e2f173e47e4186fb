from typing import TYPE_CHECKING, Annotated

from typer import Option

from lipjax.cli import flags, output

if TYPE_CHECKING:
    from lipjax.meanfield import Forecast

_KEYS = (
    *("law", "rate", "prefactor", "onset", "holds_from", "constant", "evidence", "rate_range"),
    *("verdict", "best_law", "best_rate", "best_evidence", "unspent"),
)
_FORECAST_KEYS = "n_arms", "gap", "log10_gap", "reason"


def command(
    model: flags.Model,
    policy: Annotated[str, Option(help="lip, whittle, myopic or random.")] = "lip",
    n: Annotated[
        str, Option("--n", metavar="LIST", help="Numbers of arms at which to forecast the gap.")
    ] = "10,100,1000,10000,100000",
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

    sizes = list(dict.fromkeys(flags.items(n, "--n", flags.count)))
    bandit = flags.bandit(model, budget, at_most, order, encoding, parameters, horizon, discount)
    law = gap_law(bandit, policy)
    forecast = law.at(sizes)
    if json:
        columns = forecast.n_arms, forecast.gap, forecast.log10_gap, forecast.reason
        rows = [dict(zip(_FORECAST_KEYS, row, strict=True)) for row in zip(*columns, strict=True)]
        output.as_json({key: getattr(law, key) for key in _KEYS} | {"forecast": rows})
        return
    output.say(f"{output.heading(bandit)}, {policy}: {law.law}")
    if law.law != "undetermined":
        output.say(f"{law.formula}, {law.scope}" if law.scope else law.formula)
    output.say()
    output.say(law.evidence)
    output.say()
    _print_forecast(forecast)
    if law.best_evidence:
        output.say()
        output.say(law.best_evidence)


def _print_forecast(forecast: "Forecast") -> None:
    if all(forecast.reason) and len(set(forecast.reason)) == 1:
        output.say(f"The forecast of the gap is withheld: {forecast.reason[0]}.")
        return
    lines = zip(forecast.n_arms, forecast.texts, forecast.reason, strict=True)
    rows = [(f"{n_arms:,}", "withheld" if reason else text) for n_arms, text, reason in lines]
    output.table(["N", "forecast gap"], rows, left=0)
    output.say("The forecast is an approximation. `lipjax sweep` measures the gap.")
    for reason in dict.fromkeys(filter(None, forecast.reason)):
        sizes = ", ".join(f"{n_arms:,}" for n_arms in forecast.n_arms[forecast.reason == reason])
        output.say(f"Withheld at N = {sizes}: {reason}.")
