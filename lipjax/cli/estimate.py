import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, BadParameter, Option

from lipjax.cli import batch, flags, output
from lipjax.cli.index import MOST_REASONS
from lipjax.errors import LipjaxError, warn

if TYPE_CHECKING:
    from lipjax.cohorts.estimation import Estimated
    from lipjax.solve import Relaxation
    from lipjax.solve.indices.whittle import Whittle

_HEADER = ["type", "state", "lagrangian", "lagrangian_se", "whittle", "passive_seen", "active_seen"]


def command(
    log: Annotated[Path, Argument(metavar="LOG", help="A table with one observation a row.")],
    budget: flags.Budget = None,
    per_arm: Annotated[
        bool, Option("--per-arm", help="Give each id its own arm, shrunk towards its type's.")
    ] = False,
    smoothing: Annotated[
        float, Option(help="Imagined observations of each state and action, spread evenly.")
    ] = 1.0,
    rewards: Annotated[
        str | None, Option(metavar="STATE=REWARD,...", help="Rewards by state, for the column.")
    ] = None,
    period: Annotated[
        str | None, Option(help="The time of one step: a number (for dates, days), or month.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the model as .json, .npz or .csv.")
    ] = None,
    at_most: flags.AtMost = None,
    encoding: flags.Encoding = None,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """Estimate a model from a log, and give its indices with standard errors."""
    from lipjax import formats, relax
    from lipjax.cohorts.estimation import estimate
    from lipjax.solve.indices.whittle import whittle_by_type

    if budget is None:
        raise LipjaxError("a log gives no budget. Set the share of active arms, as in --budget 0.3")
    if save is not None and save.exists() and log.exists() and save.samefile(log):
        raise LipjaxError(f"--save {save} would replace the log itself")
    model = estimate(
        log,
        budget,
        per_arm=per_arm,
        smoothing=smoothing,
        rewards=None if rewards is None else _rewards(rewards),
        period=None if period is None else _period(period),
        at_most=bool(at_most),
        encoding=encoding,
    )
    if save is not None:
        formats.save(model, save)
    relaxation = relax(model)
    found, notes = whittle_by_type(model)
    refusals = [reason for reason in found if isinstance(reason, str)]
    for note in notes + refusals[:MOST_REASONS]:
        warn(note)
    whittles = [None if isinstance(whittle, str) else whittle for whittle in found]
    if json:
        top = {name: getattr(relaxation, name) for name in ("bound", "subsidy", "subsidy_range")}
        output.as_json(top | {"types": list(_types(model, relaxation, whittles))})
    else:
        output.say(f"{output.heading(model)}: {model.summary}")
        output.say(f"bound    {relaxation.bound:.6g} per arm and step")
        output.say(f"subsidy  {relaxation.subsidy:.6g} for the passive action")
        output.say()
        shown = (
            [kind, state, output.with_error(index, error), _shown(whittle), *seen]
            for kind, state, index, error, whittle, *seen in _rows(model, relaxation, whittles)
        )
        output.table([name for name in _HEADER if name != "lagrangian_se"], shown, left=2)
    if out:
        batch.write_csv(out, "estimate", model.name, _HEADER, _rows(model, relaxation, whittles))


def _rewards(text: str) -> dict[str, float]:
    rewards = {}
    for item in flags.items(text, "--rewards", str):
        state, _, value = (part.strip() for part in item.rpartition("="))
        if not state:
            raise LipjaxError(f"--rewards takes STATE=REWARD, as in well=1,ill=0, not {item!r}")
        if state in rewards:
            raise LipjaxError(f"--rewards gives the state {state!r} twice")
        try:
            rewards[state] = flags.share(value)
        except BadParameter as error:
            raise LipjaxError(f"--rewards {state}: {error.message}") from None
    return rewards


def _period(text: str) -> int | Literal["month"]:
    if text.strip().lower() == "month":
        return "month"
    try:
        return flags.count(text)
    except BadParameter:
        raise LipjaxError(
            f"--period takes a whole number or month, not {text!r}. For dates, a week is 7"
        ) from None


def _shown(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.4g}"


def _types(
    model: "Estimated", relaxation: "Relaxation", whittles: "Sequence[Whittle | None]"
) -> Iterator[dict[str, object]]:
    for k, (arm, whittle) in enumerate(zip(model.arms, whittles, strict=True)):
        witness = None if whittle is None else whittle.witness
        yield {
            "name": arm.name,
            "states": arm.states,
            "lagrangian": relaxation.index[k],
            "lagrangian_se": model.lagrangian_se[k],
            "whittle": None if whittle is None else whittle.index,
            "indexable": None if whittle is None else whittle.indexable,
            "witness": None if witness is None else witness._asdict(),
            "occupation": relaxation.occupation[k],
            "q_values": relaxation.q_values[k],
            "observations": model.observations[k],
            "unseen": [{"state": state, "action": action} for state, action in model.unseen[k]],
        }


def _rows(
    model: "Estimated", relaxation: "Relaxation", whittles: "Sequence[Whittle | None]"
) -> Iterator[list]:
    for k, (arm, whittle) in enumerate(zip(model.arms, whittles, strict=True)):
        for x, state in enumerate(arm.states):
            numbers = relaxation.index[k][x], model.lagrangian_se[k][x]
            own = math.nan if whittle is None or whittle.index is None else float(whittle.index[x])
            yield [arm.name, state, *map(float, numbers), own, *model.observations[k][x].tolist()]
