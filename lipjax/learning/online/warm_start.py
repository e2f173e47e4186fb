"""Start a learner from a log: at the point where it would rest if the log's frequencies were the
truth, with its clocks set to the log's visits, so that new steps weigh as much as logged ones."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lipjax import rows
from lipjax.bandit import Arm
from lipjax.cohorts.pooled import ratio
from lipjax.errors import LipjaxError, within
from lipjax.formats.logs import observations
from lipjax.formats.tabular import cells
from lipjax.learning.algorithms import model_based, rvi_q_learning, whittle
from lipjax.learning.common_steps import SubsidyState, earned
from lipjax.learning.interface import Outline, Task
from lipjax.learning.online.input_checks import LARGEST_REWARD
from lipjax.learning.qtables import indexed_tables
from lipjax.learning.qtables.indexed_tables import SlotLayout
from lipjax.learning.settings import Settings
from lipjax.solve import whittle_index

_SETTLED = 1e-10  # of the largest |Q|: a sweep of value iteration that moves less is the last
_MOST_SWEEPS = 5000  # a start need not be exact


class Experience(NamedTuple):
    """A log in the agent's numbering, with types padded to one size."""

    counts: np.ndarray  # [type, state, action, next]
    rewards: np.ndarray  # [type, state, action]: means, or the type's mean where there is none
    mean: float  # of all rewards
    variance: float

    @property
    def visits(self) -> np.ndarray:
        """[type, state, action]."""
        return self.counts.sum(axis=3)


def experience(source: observations.Source, outline: Outline) -> Experience:
    n_types, size = len(outline.sizes), outline.sizes.max()
    with within(observations.place_of(source)):
        log = observations.read(source)
        kind, state = _numbered(log, outline)
        paid = ~np.isnan(log.reward)
        if np.abs(log.reward[paid]).max() > LARGEST_REWARD:
            raise LipjaxError(f"an agent's rewards must be within ±{LARGEST_REWARD:g}")
    pair = rows.of(kind * size + state, 0)[log.state] + log.action
    n_pairs, moved = rows.count(n_types * size), log.moved >= 0
    entry = pair[moved] * size + state[log.moved[moved]]
    counts = np.bincount(entry, log.weight[moved], n_pairs * size)
    reward, weight = log.reward[paid], log.weight[paid]
    seen = np.bincount(pair[paid], weight, n_pairs).reshape(n_types, -1)
    sums = np.bincount(pair[paid], weight * reward, n_pairs).reshape(n_types, -1)
    mean = np.average(reward, weights=weight)
    by_type = ratio(sums.sum(axis=1), seen.sum(axis=1), mean)
    return Experience(
        counts=counts.reshape(n_types, size, rows.N_ACTIONS, size),
        rewards=ratio(sums, seen, by_type[:, None]).reshape(n_types, size, rows.N_ACTIONS),
        mean=mean,
        variance=np.average((reward - mean) ** 2, weights=weight),
    )


def _numbered(log: observations.Log, outline: Outline) -> tuple[np.ndarray, np.ndarray]:
    """The agent's type and state for each of the log's flat states."""
    kinds, states = [], []
    for name, labels in zip(log.types, log.states, strict=True):
        if log.typed and (len(outline.sizes) > 1 or len(log.types) > 1):
            kind = _number("type", name, len(outline.sizes))
        elif len(outline.sizes) == 1:
            kind = 0
        else:
            raise LipjaxError(
                f"the agent has {len(outline.sizes)} types, so it needs a column 'type'"
            )
        kinds += [kind] * len(labels)
        states += [_number("state", label, outline.sizes[kind]) for label in labels]
    return np.array(kinds), np.array(states)


def _number(what: str, label: str, count: int) -> int:
    text = cells.as_whole(label)
    if not (text.isdecimal() and int(text) < count):
        raise LipjaxError(f"it has the {what} {label!r}, but the agent's are 0 to {count - 1}")
    return int(text)


def _model(settings: Settings, task: Task, seen: Experience) -> model_based.ModelBasedState:
    counts, sums = jnp.asarray(seen.counts), jnp.asarray(seen.rewards * seen.visits)
    return model_based.ModelBasedState(counts, sums, *model_based.solve(task, counts, sums))


def _transitions(task: Task, seen: Experience) -> np.ndarray:
    return np.asarray(
        model_based.fitted(task, jnp.asarray(seen.counts), jnp.asarray(seen.rewards))[0]
    )


def _dual(subsidy: float, seen: Experience) -> SubsidyState:
    return SubsidyState(jnp.float64(subsidy), jnp.float64(seen.mean), jnp.float64(seen.variance))


def _tables(
    settings: Settings, task: Task[SlotLayout], seen: Experience, subsidies: np.ndarray
) -> indexed_tables.QTables:
    """Tables with a trailing axis, for subsidies [type, k], by relative value iteration."""
    active = jnp.arange(rows.N_ACTIONS)[:, None] == 1
    paid = jnp.asarray(subsidies[:, None, None]), jnp.asarray(seen.rewards[..., None])
    rewards = np.asarray(earned(settings, task, _dual(0, seen), *paid, active))
    p, valid = _transitions(task, seen), np.asarray(task.valid)[:, :, None, None]
    q = np.zeros(rewards.shape)  # [type, state, action, k]
    for _ in range(_MOST_SWEEPS):
        offset = q.mean(axis=(1, 2), where=valid, keepdims=True)
        change = rewards + p @ q.max(axis=2)[:, None] - offset - q
        q += change / 2  # whole steps would never settle on a periodic chain
        if np.abs(change).max() <= _SETTLED * np.abs(q).max():
            break
    slots = np.asarray(task.type_of[task.known.states]), np.asarray(task.local(task.known.states))
    empty = indexed_tables.init(settings, task)
    return indexed_tables.QTables(
        q=jnp.asarray(q[slots].reshape(-1, subsidies.shape[1])),
        offset=jnp.asarray(q.mean(axis=(1, 2), where=valid)[_kinds(settings, task)]),
        clocks=jnp.asarray(_each(settings, task, seen)[slots].ravel(), empty.clocks.dtype),
    )


def _kinds(settings: Settings, task: Task[SlotLayout]) -> np.ndarray:
    """[table]: its type."""
    return np.asarray(task.types) if settings.tables == "arm" else np.arange(len(task.counts))


def _each(settings: Settings, task: Task[SlotLayout], seen: Experience) -> np.ndarray:
    """[type, state, action]: the visits that each of the type's tables is credited with."""
    n_tables = np.bincount(_kinds(settings, task), minlength=len(task.counts))
    return np.ceil(seen.visits / np.maximum(n_tables, 1)[:, None, None])


def _hard(settings: Settings, task: Task[SlotLayout], seen: Experience) -> rvi_q_learning.RviState:
    subsidy = float(_model(settings, task, seen).subsidy)
    found = _tables(settings, task, seen, np.full((len(task.counts), 1), subsidy))
    arranged = rvi_q_learning.storage(settings, task).arranged
    own = indexed_tables.QTables(
        arranged(task, found.q[:, 0]), found.offset[:, 0], arranged(task, found.clocks)
    )
    return rvi_q_learning.RviState(own, _dual(subsidy, seen))


def _whittle(settings: Settings, task: Task[SlotLayout], seen: Experience) -> whittle.WhittleState:
    """An arm that has no Whittle index starts from λ* plus its Lagrangian index."""
    p, relaxed = _transitions(task, seen), _model(settings, task, seen)
    subsidies = np.zeros(task.valid.shape)
    subsidies[np.asarray(task.valid)] = relaxed.subsidy + relaxed.learned
    for kind, size in enumerate(np.diff(task.offsets)):
        with suppress(LipjaxError):
            index = whittle_index(Arm(p[kind, :size, :, :size], seen.rewards[kind, :size])).index
            if index is not None and np.isfinite(index).all():
                subsidies[kind, :size] = index
    # A state counts as seen once in a step, however many arms are in it.
    steps = max(seen.counts.sum() // len(task.types), 1)
    sightings = np.minimum(_each(settings, task, seen).sum(axis=2), steps)
    kinds = _kinds(settings, task)
    return whittle.WhittleState(
        tables=_tables(settings, task, seen, subsidies),
        subsidies=jnp.asarray(subsidies[kinds]),
        sightings=jnp.asarray(sightings[kinds], jnp.int64),
        moments=_dual(0, seen),
    )


BY_ALGORITHM: dict[str, Callable[[Settings, Task, Experience], object]] = {
    "hard": _hard,
    "model": _model,
    "whittle": _whittle,
}
