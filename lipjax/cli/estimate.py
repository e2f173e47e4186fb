import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from lipjax.cli import batch, flags, output, startup
from lipjax.cli.index import MOST_REASONS, describe_types, document
from lipjax.cli.schedule import collector_paused
from lipjax.errors import LipjaxError, warn

if TYPE_CHECKING:
    from lipjax.cohorts.estimation import Estimated
    from lipjax.solve.indices.whittle import Whittle

_HEADER = ["type", "state", "lagrangian", "lagrangian_se", "whittle", "passive_seen", "active_seen"]
_OPTIMISTIC = ", optimistic: it takes the fitted model for the truth"
_EXCEEDED = "expected is above the bound: both are estimates, and the lower is safer to quote"
_BY_ID = ["type", "state", "lowest tenth", "median index", "highest tenth", *_HEADER[-2:]]


@collector_paused()
def command(
    log: Annotated[Path, Argument(metavar="LOG", help="A table with one observation a row.")],
    budget: flags.Budget = None,
    features: Annotated[
        str | None, Option(metavar="COLUMN,...", help="Give each id an arm from these columns.")
    ] = None,
    per_arm: Annotated[
        bool, Option("--per-arm", help="Give each id an arm from its own history.")
    ] = False,
    smoothing: Annotated[
        float, Option(help="Imagined observations of each state and action, spread evenly.")
    ] = 1.0,
    rewards: Annotated[
        str | None, Option(metavar="STATE=REWARD,...", help="Rewards by state, for the column.")
    ] = None,
    period: Annotated[
        str | None,
        Option(help="One step: a number (for dates, days), 12h, week, month, quarter or year."),
    ] = None,
    final: Annotated[
        str | None, Option(metavar="STATE,...", help="States that nobody leaves.")
    ] = None,
    exit: Annotated[
        str | None, Option(metavar="STATE", help="Send ids that stop early to this final state.")
    ] = None,
    missing: Annotated[
        str | None, Option(metavar="CODE,...", help="Further codes for a missing value.")
    ] = None,
    actions: Annotated[
        str | None, Option(metavar="LABEL,...", help="The labels of the actions, passive first.")
    ] = None,
    costs: Annotated[
        list[str] | None,
        Option(metavar="COST,...", help="The cost of each action. Repeat it for each resource."),
    ] = None,
    action_precedes: Annotated[
        bool, Option("--action-precedes", help="A row's action came before its state.")
    ] = False,
    horizon: flags.Horizon = None,
    discount: flags.Discount = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the model as .json, .npz or .csv.")
    ] = None,
    at_most: flags.AtMost = None,
    encoding: flags.Encoding = None,
    out: flags.Out = None,
    json: flags.Json = False,
) -> None:
    """Estimate a model from a log: its indices, and what its schedule will earn."""
    startup.one_blas_thread()
    from lipjax import formats
    from lipjax.cohorts.estimation import estimate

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
        period=period,
        at_most=at_most,
        encoding=encoding,
        features=None if features is None else flags.items(features, "--features", str),
        final=None if final is None else flags.items(final, "--final", str),
        exit=exit,
        missing=missing,
        actions=actions,
        costs=_costs(costs) if costs else None,
        action_precedes=action_precedes,
        horizon=horizon,
        discount=discount,
    )
    if save is not None:
        formats.save(model, save)
    if model.has_costs:
        _report_prices(model, out, json)
        return
    by_id = model.record.type_of_id is not None
    whittles = _whittles(model) if json or out or not by_id else []
    if json:
        _as_json(model, whittles)
    else:
        _say_rewards(model)
        if by_id:
            output.table(_BY_ID, _spreads(model), left=2)
            output.say("Each id has indices of its own. --out or --json gives them all.")
        else:
            shown = (
                [kind, state, _with_error(index, error), _shown(whittle), *seen]
                for kind, state, index, error, whittle, *seen in _rows(model, whittles)
            )
            output.table([name for name in _HEADER if name != "lagrangian_se"], shown, left=2)
    if out:
        batch.write_csv(out, "estimate", model.name, _HEADER, _rows(model, whittles))


def _costs(texts: list[str]) -> list[list[float]]:
    costs = [flags.items(text, "--costs", flags.share) for text in texts]
    if len(set(map(len, costs))) > 1:
        raise LipjaxError("each --costs must give one number for each action")
    return costs


def _report_prices(model: "Estimated", out: Path | None, json: bool) -> None:
    """For a model with costs, with a row for each action of each state."""
    from lipjax.solve import Relaxation

    solution = model.solution
    assert isinstance(solution, Relaxation)
    lines: list[list] = [
        [arm.name, state, action, float(advantage[x, u]), float(error[x, u]), int(seen[x, u])]
        for arm, advantage, error, seen in zip(
            model.arms, solution.advantage, model.advantage_se, model.observations, strict=True
        )
        for x, state in enumerate(arm.states)
        for u, action in enumerate(arm.actions)
    ]
    if json:
        types = describe_types(solution)
        for k, own in enumerate(types):
            own.update(lagrangian_se=None, advantage_se=model.advantage_se[k], **_seen(model, k))
        output.as_json(document(solution, types) | {"expected": model.expected._asdict()})
    else:
        prices = ", ".join(f"{price:.6g}" for price in solution.prices)
        output.say(f"{output.heading(model)}: {model.summary}")
        output.say("expected  not estimated: that is for two actions without costs only")
        output.say(f"bound     {solution.bound:.6g} per arm and step{_OPTIMISTIC}")
        output.say(f"prices    {prices} per unit of cost")
        output.say()
        shown = ([*line[:3], _with_error(*line[3:5]), line[5]] for line in lines)
        output.table(["type", "state", "action", "advantage", "seen"], shown, left=3)
    if out:
        header = ["type", "state", "action", "advantage", "advantage_se", "seen"]
        batch.write_csv(out, "estimate", model.name, header, lines)


def _seen(model: "Estimated", k: int) -> dict[str, object]:
    unseen = [{"state": state, "action": action} for state, action in model.unseen[k]]
    return {"observations": model.observations[k], "unseen": unseen}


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


def _whittles(model: "Estimated") -> "list[Whittle | None]":
    from lipjax.solve.indices.whittle import whittle_by_type

    found, notes = whittle_by_type(model)
    refusals = [reason for reason in found if isinstance(reason, str)]
    for note in notes + refusals[:MOST_REASONS]:
        warn(note)
    return [None if isinstance(whittle, str) else whittle for whittle in found]


def _say_rewards(model: "Estimated") -> None:
    solution, (reward, error, at_random) = model.solution, model.expected
    output.say(f"{output.heading(model)}: {model.summary}")
    if model.criterion.long_run and model.record.ends():
        output.say("expected  nothing to tell in the long run: give --horizon or --discount")
    else:
        expected = output.with_error(reward, error)
        decimals = len(expected.partition(" ")[0].partition(".")[2])
        random = f"{at_random:.4g}" if "e" in expected else f"{at_random:.{decimals}f}"
        output.say(
            f"expected  {expected} per arm and step, judged on data that the fit did not use"
        )
        output.say(f"random    {random} with the same number of calls")
    caveat = _OPTIMISTIC if model.is_optimistic else ""
    output.say(f"bound     {solution.bound:.6g} per arm and step{caveat}")
    if reward > solution.bound and not math.isclose(reward, solution.bound):
        output.say(f"          {_EXCEEDED}")
    output.say(f"subsidy   {solution.subsidy:.6g} for the passive action")
    output.say()


def _shown(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.4g}"


def _with_error(value: float, error: float) -> str:
    """An estimate is not exact just because no draw moved it."""
    return output.with_error(value, error) if error > 0 else _shown(value)


def _spreads(model: "Estimated") -> Iterator[list]:
    """A row for each of the log's types and states, on the indices of all its ids."""
    import numpy as np

    for k, (pooled, visits, *_) in enumerate(model.record.types):
        first = model.offsets[:-1][model.record.type_of_id == k]
        for x, state in enumerate(pooled.states):
            deciles = np.quantile(model.solution.flat_index[first + x], [0.1, 0.5, 0.9])
            yield [pooled.name, state, *map(_shown, deciles), *(f"{n:.0f}" for n in visits[x])]


def _as_json(model: "Estimated", whittles: "Sequence[Whittle | None]") -> None:
    """What only the exact relaxation has is null where one subsidy stands in for it."""
    solution, types = model.solution, []
    occupation, q_values = (getattr(solution, key, None) for key in ("occupation", "q_values"))
    indices = model.by_type(solution.flat_index)
    for k, (arm, whittle) in enumerate(zip(model.arms, whittles, strict=True)):
        witness = None if whittle is None else whittle.witness
        types.append(
            {
                "name": arm.name,
                "states": arm.states,
                "lagrangian": indices[k],
                "lagrangian_se": model.lagrangian_se[k],
                "whittle": None if whittle is None else whittle.index,
                "indexable": None if whittle is None else whittle.indexable,
                "witness": None if witness is None else witness._asdict(),
                "advantage": [[0.0, index] for index in indices[k].tolist()],
                "occupation": None if occupation is None else occupation[k],
                "q_values": None if q_values is None else q_values[k],
                **_seen(model, k),
            }
        )
    top = {key: getattr(solution, key, None) for key in ("bound", "subsidy", "subsidy_range")}
    top |= {"prices": [solution.subsidy], "actions": model.arms[0].actions}
    output.as_json(top | {"expected": model.expected._asdict(), "types": types})


def _rows(model: "Estimated", whittles: "Sequence[Whittle | None]") -> Iterator[list]:
    indices = model.by_type(model.solution.flat_index)
    for k, (arm, whittle) in enumerate(zip(model.arms, whittles, strict=True)):
        for x, state in enumerate(arm.states):
            numbers = indices[k][x], model.lagrangian_se[k][x]
            own = math.nan if whittle is None or whittle.index is None else float(whittle.index[x])
            yield [arm.name, state, *map(float, numbers), own, *model.observations[k][x].tolist()]
