"""`estimate`: a model from a log, with the standard errors of its index and what it will earn."""

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lipjax import rows
from lipjax.bandit import Arm, Bandit, require_two_actions
from lipjax.checks import as_floats
from lipjax.cohorts import (
    design_matrix,
    final_states,
    single_subsidy,
    standard_errors,
)
from lipjax.cohorts.fitting import LogFit
from lipjax.cohorts.off_policy import Expected
from lipjax.cohorts.pooled import ArmParameters
from lipjax.cohorts.single_subsidy import Aim, Prices
from lipjax.errors import LipjaxError, listing, warn, within
from lipjax.formats.logs import labels, observations
from lipjax.formats.logs.log_rewards import Rewards
from lipjax.formats.logs.observations import Conventions, Log
from lipjax.formats.models.fit_record import Recorded
from lipjax.solve import Relaxation, relax

Labels = str | float | Iterable[str | float] | None


class Estimated(Recorded):
    """A bandit estimated from a log. The first three of these have one item for each type.

    `lagrangian_se` [state] is the standard error of the index that `relax` gives, at this budget.
    `observations` [state, action] counts the transitions seen, and `unseen` lists the (state,
    action) pairs that have none. `expected` has the `reward` that its schedule can be expected to
    earn, with `reward_se`, and the `random_reward` of random calls.

    With costs, `advantage_se` [state, action] takes the place of `lagrangian_se`, which is None,
    and `expected` is NaN.
    """

    lagrangian_se: tuple[np.ndarray, ...]
    advantage_se: tuple[np.ndarray, ...]
    observations: tuple[np.ndarray, ...]
    unseen: tuple[list[tuple[str, int]], ...]
    expected: Expected
    summary: str  # of the log
    solution: Relaxation | Prices
    is_optimistic: bool  # whether its bound promises more than held-out data bear out

    def __repr__(self) -> str:
        return f"{super().__repr__()} from {self.summary}"


def estimate(
    log: observations.Source,
    budget: float | Sequence[float],
    *,
    per_arm: bool = False,
    smoothing: float = 1.0,
    rewards: Rewards | None = None,
    period: float | str | None = None,
    at_most: bool | None = None,
    encoding: str | None = None,
    features: Labels = None,
    final: Labels = None,
    exit: str | float | None = None,
    missing: Labels = None,
    actions: Labels = None,
    costs: ArrayLike | None = None,
    action_precedes: bool = False,
    horizon: int | None = None,
    discount: float | None = None,
) -> Estimated:
    """The `Bandit` that a log shows, with `expected`, `lagrangian_se`, `observations` and `unseen`.

    `log` is a file, a DataFrame or a dict, with the columns `id`, `time`, `state`, `action` and
    `reward`, or with `next_state` in place of `id` and `time`. It may have `type` and `count`.
    `rewards` gives them by state instead. `period` is the time of one step: a number, which for
    dates is days, or a text such as "12h", "week" or "month". `missing` lists codes for missing
    values, and `actions` the labels of the passive and the active action. A row's action follows
    its state, unless `action_precedes`. With `costs`, [action] or [resource, action], there may be
    any number of `actions`, of which the first is free.

    Each state and action gets `smoothing` imagined observations, spread evenly over the next
    states. Nobody leaves the `final` states, and ids that stop early go to the final state `exit`.
    Each id gets an arm of its own from its columns `features`, from its history with `per_arm`, or
    from both.

    It assumes that the action taken depended on nothing but the recorded state and features.
    """
    if not (isinstance(smoothing, numbers.Real) and 0 <= float(smoothing) < math.inf):
        raise LipjaxError(f"the smoothing must be a number from 0 up, not {smoothing!r}")
    name = Path(log).stem if isinstance(log, str | os.PathLike) else "log"
    # The settings are checked first, as a long log takes a while to read.
    settings = Bandit(
        _one_state_arm(costs, None if actions is None else _texts(actions)),
        budget,
        at_most=at_most,
        name=name,
        horizon=horizon,
        discount=discount,
    )
    conventions = Conventions(
        missing=_texts(missing),
        actions=None if actions is None else _texts(actions),
        action_precedes=bool(action_precedes),
        features=tuple(dict.fromkeys(_texts(features))),
        final=_texts(final),
        exit=_one_state(exit),
    )
    if settings.has_costs:
        conventions = conventions._replace(actions=_named(settings, conventions.actions))
        if per_arm or conventions.features:
            require_two_actions(settings, "--per-arm" if per_arm else "--features")
    place = observations.place_of(log)
    with within(place):
        seen = observations.read(log, encoding, rewards, period, conventions)
        if per_arm and seen.arm is None:
            raise LipjaxError("an arm for each id needs a column 'id'")
        states = final_states.find(seen, conventions, smoothing)
        del seen
        fit = LogFit(states, smoothing, per_arm, settings.arms[0])
        found, notes = _estimated(fit, settings, conventions.missing)
    for note in notes:
        warn(f"{place}: {note}")
    return found


def _texts(given: Labels) -> tuple[str, ...]:
    """From a list, from one item, or from a text with commas as on the command line."""
    if given is None:
        return ()
    if isinstance(given, str):
        given = given.split(",")
    items = given if isinstance(given, Iterable) else [given]
    return tuple(str(item).strip() for item in items)


def _one_state_arm(costs: ArrayLike | None, actions: tuple[str, ...] | None) -> Arm:
    """It checks the actions and their costs, and carries them to the arms that are fitted."""
    if actions is not None:
        labels.check_actions(actions, costs is not None)
    if costs is None:
        return Arm([[[1], [1]]], [[0, 0]])
    table = np.atleast_2d(as_floats(costs, "--costs"))
    n_actions = table.shape[-1]
    if table.ndim > 2 or n_actions != len(actions or range(max(n_actions, 2))):
        wanted = "each action" if actions is None else f"each of {listing(actions)}"
        raise LipjaxError(f"--costs must give one number for {wanted}, for each resource")
    if not (np.isfinite(table) & (table >= 0)).all() or table[:, 0].any():
        raise LipjaxError(
            f"--costs must be 0 for the first action, and 0 or more for the others, not "
            f"{listing(f'{cost:g}' for cost in table.ravel())}"
        )
    p, r = np.ones((1, n_actions, 1)), np.zeros((1, n_actions))
    return Arm(p, r, costs=table[:, None], actions=actions)


def _named(settings: Bandit, actions: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """Without names, more than two actions go by their numbers."""
    return settings.arms[0].actions if settings.n_actions > 2 else actions


def _one_state(given: str | float | None) -> str | None:
    if given is None:
        return None
    if not isinstance(given, str | numbers.Real) or not str(given).strip():
        raise LipjaxError(f"the exit must be the name of one state, not {given!r}")
    return str(given).strip()


class _Outcome(NamedTuple):
    model: Estimated
    notes: list[str]


def _estimated(fit: LogFit, settings: Bandit, missing: tuple[str, ...]) -> _Outcome:
    states, long_run = fit.states, settings.criterion.long_run
    log, per_id = states.log, fit.people is not None
    found = Estimated(
        fit.built(fit.arms.model, started=not long_run),
        settings.budget,
        shares=fit.shares(),
        at_most=settings.at_most,
        name=settings.name,
        horizon=settings.horizon,
        discount=settings.discount,
    )
    if found.has_costs:
        return _with_costs(found, fit, missing)
    aim = Aim.of(found, fit.by_arm(states.start) * found.shares[found.type_of])
    solution, record = _solution(found, aim, fit), fit.record(missing)
    notes = [*states.notes, *_unseen_note(log, fit), *log.unused_features, *_levels_note(log)]
    if isinstance(solution, Prices) and not long_run:
        notes.append(single_subsidy.approximation_note(found))
    if long_run and record.ends():
        notes.append(final_states.long_run_note(record.ends()))
        expected = _at_the_end(fit)
        if isinstance(solution, Prices) and not math.isnan(expected.reward):
            solution = solution._replace(bound=expected.reward)
    else:
        expected = _possible(fit.expected(aim, record), np.append(log.reward, found.rewards))

    def exactly(model: ArmParameters) -> np.ndarray:
        other = Bandit(fit.built(model), found.budget, shares=found.shares, at_most=found.at_most)
        return relax(other).flat_index

    def roughly(model: ArmParameters) -> np.ndarray:
        blocks = fit.arms.layout.blocks(model)
        return single_subsidy.solve(blocks, aim, roughly=True, near=solution.flat_index).flat_index

    is_cheap = long_run and not per_id and isinstance(solution, Relaxation)
    solver = exactly if is_cheap else roughly
    inert = fit.by_arm(np.concatenate([own.inert for own in record.types]))
    doubts = standard_errors.of_index(found, solution.flat_index, fit.arms, solver, per_id, inert)
    errors = doubts.errors
    vars(found).update(
        record=record,
        solution=solution,
        lagrangian_se=found.by_type(errors),
        advantage_se=found.by_type(np.column_stack([np.zeros_like(errors), errors])),
        expected=expected,
        is_optimistic=fit.by_history or solution.bound > expected.reward + expected.reward_se,
        **_evidence(found, fit),
    )
    return _Outcome(found, notes + doubts.notes)


def _with_costs(found: Estimated, fit: LogFit, missing: tuple[str, ...]) -> _Outcome:
    record, long_run = fit.record(missing), found.criterion.long_run
    notes = [*fit.states.notes, *_unseen_note(fit.states.log, fit)]
    if long_run and record.ends():
        notes.append(final_states.long_run_note(record.ends()))
    try:
        with final_states.ties_expected(bool(record.ends())):
            solution = relax(found)
    except LipjaxError as error:
        way_out = ". More smoothing links all the states" if fit.smoothing < 1 else ""
        if fit.states.final.any():
            way_out = ". Or give --horizon or --discount"
        raise LipjaxError(f"{error}{way_out if long_run else ''}") from None

    def exactly(model: ArmParameters) -> np.ndarray:
        arms = fit.built(model, started=not long_run)
        other = Bandit(arms, found.budget, shares=found.shares, **found.criterion._asdict())
        return relax(other).flat_advantage

    doubts = standard_errors.of_advantage(solution, fit.arms, exactly)
    vars(found).update(
        record=record,
        solution=solution,
        lagrangian_se=None,
        advantage_se=found.by_type(doubts.errors),
        expected=Expected(math.nan, math.nan, math.nan),
        is_optimistic=True,
        **_evidence(found, fit),
    )
    return _Outcome(found, notes + doubts.notes)


def _evidence(found: Bandit, fit: LogFit) -> dict[str, object]:
    """The fields that say what the log showed."""
    visits = fit.arms.visits.reshape(-1, found.n_actions)
    return {
        "observations": found.by_type(visits.round().astype(np.int64)),
        "unseen": _unseen(found, visits),
        "summary": _summary(fit.states.log, fit.typical.arms.visits.sum()),
    }


def _solution(bandit: Bandit, aim: Aim, fit: LogFit) -> Relaxation | Prices:
    has_final = bool(fit.states.final.any())
    if not single_subsidy.is_needed(bandit, has_final and fit.people is not None):
        try:
            with final_states.ties_expected(bool(fit.states.entered.any())):
                return relax(bandit)
        except LipjaxError as error:
            if not has_final:
                way_out = ". More smoothing links all the states" if fit.smoothing < 1 else ""
                raise LipjaxError(f"{error}{way_out}") from None
    prices = single_subsidy.solve(bandit.blocks, aim)
    if bandit.horizon is None:
        return prices
    return prices._replace(bound=single_subsidy.horizon_bound(bandit.blocks, aim, prices.subsidy))


def _possible(expected: Expected, rewards: np.ndarray) -> Expected:
    """From a short log, the estimate can lie beyond every reward."""
    limits = np.nanmin(rewards), np.nanmax(rewards)
    reward, random = np.clip([expected.reward, expected.random_reward], *limits)
    return Expected(float(reward), expected.reward_se, float(random))


def _at_the_end(fit: LogFit) -> Expected:
    """The long-run reward of any schedule, if all end in final states that earn the same."""
    entered = fit.states.entered
    rewards = np.unique(fit.typical.arms.model.r.reshape(-1, rows.N_ACTIONS)[entered])
    if len(rewards) == 1 and np.add.reduceat(entered, fit.types.offsets).all():
        return Expected(float(rewards[0]), 0.0, float(rewards[0]))
    return Expected(math.nan, math.nan, math.nan)


def _unseen(bandit: Bandit, visits: np.ndarray) -> tuple[list[tuple[str, int]], ...]:
    pairs: tuple[list[tuple[str, int]], ...] = tuple([] for _ in bandit.arms)
    flat, action = np.nonzero(visits == 0)
    kind = bandit.type_of[flat]
    local = flat - bandit.offsets[kind]
    for k, x, u in zip(kind.tolist(), local.tolist(), action.tolist(), strict=True):
        pairs[k].append((bandit.arms[k].states[x], u))
    return pairs


def _unseen_note(log: Log, fit: LogFit) -> list[str]:
    actions = fit.like.actions
    visits = fit.typical.arms.visits.reshape(-1, len(actions))
    empty = (visits == 0) & ~fit.states.final[:, None]
    if not empty.any():
        return []
    names, pairs, type_of = log.labels, [], fit.types.arm_of[:: len(actions)]
    for state, action in np.argwhere(empty).tolist():
        kind = f"{log.types[type_of[state]]}, " if log.typed else ""
        pairs.append(f"({kind}{names[state]}, {actions[action]})")
    other = "the other action" if len(actions) == 2 else "the first action that was seen"
    note = (
        f"no transition was seen from {len(pairs):,} of {visits.size:,} pairs of state and action: "
        f"{listing(pairs, 8)}. Each is taken to do what {other} does there"
    )
    if empty.all(axis=1).any():
        note += (
            ". A state with no transition at all leads to every state alike. If nobody leaves it, "
            "name it in --final"
        )
    return [note]


def _levels_note(log: Log) -> list[str]:
    most = design_matrix.MOST_LEVELS
    counts = {name: len(set(own)) for name, own in log.features.items() if own.dtype == object}
    return [
        f"the feature {name!r} has {count:,} categories. Only the {most} commonest were told apart"
        for name, count in counts.items()
        if count > most
    ]


def _summary(log: Log, transitions: float) -> str:
    summary = f"{transitions:,.0f} transitions"
    if log.ids:
        summary += f" of {len(log.ids):,} ids"
    if log.period is not None:
        summary += f", with a period of {log.period} and {log.breaks:,} breaks"
    return summary
