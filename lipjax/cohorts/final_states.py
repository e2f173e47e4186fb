"""States that nobody leaves, and ids whose rows stop before the log does."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lipjax import rows
from lipjax.cohorts.pooled import ratio
from lipjax.errors import listing, unknown
from lipjax.formats.logs.labels import plain
from lipjax.formats.logs.observations import Conventions, Log

_LEVEL = 0.02  # a state is final if one like the others would so seldom look as it does
_FASTEST = 0.5  # the chance of leaving that a state which is not final is taken to have, at most
_UNFOLLOWED = 0.25  # without times: the chance that a next state has no row of its own


class FinalStates(NamedTuple):
    log: Log  # with the steps into the exit, and with none out of a final state
    final: np.ndarray  # bool [flat state]
    entered: np.ndarray  # bool [flat state]: the final states that anyone was seen to enter
    start: np.ndarray  # [flat state]: each type's law of where those who remain were last seen
    notes: list[str]


def find(log: Log, conventions: Conventions, smoothing: float) -> FinalStates:
    label_of, names = pd.factorize(np.array([plain(label) for label in log.labels], object))
    declared = [plain(label) for label in conventions.final]
    if strangers := [label for label in declared if label not in names]:
        raise unknown("final state", strangers[0], names)
    exits = [] if conventions.exit is None else [plain(conventions.exit)]
    is_declared = np.isin(names, declared + exits)[label_of]
    shown = _shown_to_be_final(log, label_of, _LEVEL if smoothing > 0 else np.inf) & ~is_declared
    final, notes = is_declared | shown, []
    if shown.any():
        notes.append(f"nobody was seen to leave {_named(log, shown)}, which is taken to be final")
    leaves = final[log.state] & (log.moved >= 0) & (log.moved != log.state)
    if leaves.any():
        left = np.bincount(log.state[leaves], minlength=len(final)) > 0
        notes.append(
            f"{log.weight[leaves].sum():,.0f} transitions leave {_named(log, left)}, which was "
            f"declared final. They were ignored"
        )
        log = log._replace(moved=np.where(leaves, -1, log.moved))
    latest = np.bincount(log.state, log.weight, len(final))
    if log.endings is not None:
        stopped = _dropped_out(log, final)
        remaining = log.endings.state[~stopped] if exits else log.endings.state
        latest = np.bincount(remaining, minlength=len(final))
        if exits:
            log = _sent_to(np.flatnonzero(names[label_of] == exits[0]), log, stopped)
            notes.append(f"{stopped.sum():,} ids stop early, and were sent to {conventions.exit!r}")
        elif stopped.any():
            notes.append(_stopped_note(log, stopped))
    arrivals = log.moved[(log.moved >= 0) & (log.moved != log.state)]
    entered = final & (np.bincount(label_of[arrivals], minlength=len(names)) > 0)[label_of]
    return FinalStates(log, final, entered, _laws(log, np.where(final, 0, latest)), notes)


def _dropped_out(log: Log, final: np.ndarray) -> np.ndarray:
    """bool [id]: those whose absence at the end is more likely an exit than a break.

    The chance of an exit in a step comes from those who still count, so the two are found in turn.
    """
    assert log.endings is not None
    stopped = log.endings.early & ~final[log.endings.state]
    n_steps = max(np.count_nonzero(~final[log.state]), 1)
    while (ordinary := stopped & (log.endings.gap_chance > stopped.sum() / n_steps)).any():
        stopped &= ~ordinary
    return stopped


def _named(log: Log, flags: np.ndarray) -> str:
    labels = np.array(log.labels, object)[flags]
    return listing(map(repr, dict.fromkeys(labels)), 6)


def long_run_note(ends: list[str]) -> str:
    labels = listing(map(repr, ends), 6)
    return (
        f"in the long run people end in a final state ({labels}) whatever is done, so the long-run "
        f"reward has nothing to tell of a schedule. The index ranks by all that a call adds "
        f"before the end. To plan for the time that matters, give --horizon or --discount"
    )


@contextmanager
def ties_expected(expected: bool) -> Iterator[None]:
    """Without the solver's warning, where `long_run_note` says the same and names the flags."""
    with warnings.catch_warnings():
        if expected:
            warnings.filterwarnings("ignore", "all policies tie in the long run")
        yield


def _laws(log: Log, weights: np.ndarray) -> np.ndarray:
    """Weights [flat state], normalised by type. A type that has none gets the uniform law."""
    type_of = np.arange(len(log.states)).repeat([len(own) for own in log.states])
    weights = np.where(np.bincount(type_of, weights)[type_of] > 0, weights, 1)
    return weights / np.bincount(type_of, weights)[type_of]


def _shown_to_be_final(log: Log, label_of: np.ndarray, level: float) -> np.ndarray:
    """bool [flat state]: never left, for longer than is likely if it were like the other states.

    Each step spent in it is evidence, and so is each id whose rows stop there before the log does.
    """
    count, moved = len(label_of), log.moved >= 0
    changes = moved & (log.moved != log.state)
    left = np.bincount(log.state[changes], minlength=count) > 0
    if log.continued is not None and log.arm is not None:  # it may have been left during a break
        differs = (np.diff(log.arm) == 0) & (np.diff(log.state) != 0)
        left[log.state[:-1][differs]] = True
    visits = np.bincount(log.state[moved], log.weight[moved], count)
    leaving = (log.weight[changes].sum() + 1) / (visits[left].sum() + 2)
    evidence = -visits * np.log1p(-min(leaving, _FASTEST))  # minus the logarithm of the chance
    if log.endings is None:
        arrivals = np.bincount(log.moved[changes], log.weight[changes], count)
        evidence -= np.where(visits == 0, arrivals, 0) * np.log(_UNFOLLOWED)
    else:
        stops = np.bincount(log.endings.state[log.endings.early], minlength=count)
        stopping = (stops[left].sum() + 1) / (visits[left].sum() + stops[left].sum() + 2)
        evidence -= stops * np.log(stopping)
    # A label that is left in no type has the evidence of all types. Otherwise a type is measured by
    # how fast the others leave it, and among many types some look final by chance.
    departures = np.bincount(label_of[log.state[changes]], log.weight[changes], count)[label_of]
    rate = np.minimum(ratio(departures, np.bincount(label_of, visits)[label_of]), _FASTEST)
    of_type = -visits * np.log1p(-rate) / 2 - np.log(len(log.types))
    evidence = np.where(
        np.bincount(label_of, left)[label_of] == 0,
        np.bincount(label_of, evidence)[label_of],
        of_type,
    )
    return ~left & (evidence > -np.log(level))


def _stopped_note(log: Log, stopped: np.ndarray) -> str:
    assert log.endings is not None
    states, last = log.endings.state[stopped], log.endings.row[stopped]
    labels, actions = log.labels, [*log.actions, "no action"]
    taken = np.where(last < 0, len(log.actions), log.action[last])
    counts = Counter((labels[x], actions[u]) for x, u in zip(states, taken, strict=True))
    shown = listing((f"{n:,} after ({x}, {u})" for (x, u), n in counts.most_common()), 6)
    return (
        f"{len(states):,} of {len(log.ids):,} ids stop before the log ends: {shown}. The model "
        f"does not see them leave. If they dropped out, send them to a final state, as in "
        f"--exit left"
    )


def _sent_to(exit_of_type: np.ndarray, log: Log, stopped: np.ndarray) -> Log:
    """With a step from each `stopped` id's last row to its type's exit.

    Where that row has no action, the step is shared among the actions as they were taken in that
    state, so that it makes neither look better.
    """
    assert log.endings is not None and log.arm is not None and log.continued is not None
    target = exit_of_type[log.type_of_id]  # [id]
    known, moved = stopped & (log.endings.row >= 0), log.moved.copy()
    moved[log.endings.row[known]] = target[known]
    ids = np.flatnonzero(stopped & ~known)
    if not len(ids):
        return log._replace(moved=moved)
    n_actions = len(log.actions)
    n_rows = rows.count(len(log.labels), n_actions)
    taken = np.bincount(rows.of(log.state, log.action, n_actions), moved >= 0, n_rows)
    taken = taken.reshape(-1, n_actions)[log.endings.state[ids]]
    taken[taken.sum(axis=1) == 0, 0] = 1
    which, action = np.nonzero(taken)
    ids, state = ids[which], log.endings.state[ids[which]]
    added: dict[str, ArrayLike] = {
        "arm": ids,
        "state": state,
        "action": action,
        "moved": target[ids],
        "reward": np.nan if log.by_state is None else log.by_state[state],
        "weight": taken[which, action] / taken.sum(axis=1)[which],
        "continued": False,
    }
    places = np.searchsorted(log.arm, ids, side="right")
    columns = log._replace(moved=moved).columns()
    return log.with_columns({k: np.insert(own, places, added[k]) for k, own in columns.items()})
