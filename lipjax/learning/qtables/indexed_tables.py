"""Q-tables for each arm or each type, laid end to end, and the RVI update with local clocks.

An arm in flat state x uses *slot* x + shift[arm], and the slot's rows are its *entries*. Values may
have a trailing axis, for several tables that learn from the same transitions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax import rows
from lipjax.learning.common_steps import novelty
from lipjax.learning.interface import Outline, Task, Transition
from lipjax.learning.settings import Settings
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import add_up, gather

_LARGEST_POOLED_STEP = 0.5


class SlotLayout(NamedTuple):
    shift: Array  # [arm]
    owner: Array  # [arm]: its table
    sizes: Array  # [table]: states
    states: Array  # [slot]: its flat state
    tables: Array  # [slot]: and its table

    @property
    def n_entries(self) -> Array:
        """[table]."""
        return rows.N_ACTIONS * self.sizes


class QTables(NamedTuple):
    q: Array  # [entry, ...]
    offset: Array  # [table, ...]: f(Q), the mean of the table
    clocks: Array  # [entry]: visits


class QPair(NamedTuple):
    """Q(x, 0) and Q(x, 1), each [arm, ...]."""

    passive: Array
    active: Array

    def advantage(self) -> Array:
        return barrier(self.active - self.passive)


class Storage(NamedTuple):
    """One way to keep the tables. `end_to_end` gives their values as [entry], and `arranged`
    undoes that.
    """

    init: Callable[[Settings, Task[SlotLayout]], QTables]
    q_values: Callable[[Task[SlotLayout], QTables, Array], QPair]
    update: Callable[[Settings, Task[SlotLayout], QTables, Transition, Array, Array], QTables]
    end_to_end: Callable[[Task[SlotLayout], Array], Array]
    arranged: Callable[[Task[SlotLayout], Array], Array]


def layout(settings: Settings, outline: Outline) -> SlotLayout:
    if settings.tables == "arm":
        kinds, owner = outline.types, np.arange(len(outline.types))
    else:
        kinds, owner = np.arange(len(outline.sizes)), outline.types
    sizes = outline.sizes[kinds]
    shifts = sizes.cumsum() - sizes - outline.offsets[kinds]
    tables = np.arange(len(sizes)).repeat(sizes)
    states = np.arange(len(tables)) - shifts[tables]
    parts = shifts[owner], owner, sizes, states, tables
    return SlotLayout._make(jnp.asarray(part, jnp.int32) for part in parts)


def init(settings: Settings, task: Task[SlotLayout], *trailing: int) -> QTables:
    entries = rows.count(len(task.known.states))
    return QTables(
        q=jnp.zeros((entries, *trailing)),
        offset=jnp.zeros((len(task.known.sizes), *trailing)),
        clocks=jnp.zeros(entries, jnp.int32 if settings.tables == "arm" else jnp.int64),
    )


def q_values(task: Task[SlotLayout], tables: QTables, states: Array) -> QPair:
    slots = states + task.known.shift
    return QPair(gather(tables.q, rows.of(slots, 0)), gather(tables.q, rows.of(slots, 1)))


def update(
    settings: Settings,
    task: Task[SlotLayout],
    tables: QTables,
    step: Transition,
    earned: Array,
    unit: Array,
) -> QTables:
    """Q(x,u) += a(ν)·(earned + unit·novelty(ν) + max Q(x′,·) − f(Q) − Q(x,u)), for every arm.

    Shared tables are updated arm by arm or entry by entry, whichever are fewer.
    """
    entry = _entries(task.known, step)
    target = earned + _best(task, tables, step.moved)
    if settings.tables == "arm":
        return _update_own(settings, task.known, tables, entry, target, unit)
    if len(entry) < len(tables.q):
        return _update_by_arm(settings, task.known, tables, entry, target, unit)
    return _update_by_entry(settings, task.known, tables, entry, target, unit)


def _update_own(
    settings: Settings, known: SlotLayout, tables: QTables, entry: Array, target: Array, unit: Array
) -> QTables:
    old, visits = _read(entry, tables.q, tables.clocks)
    error = target - tables.offset + _bonus(settings, unit, visits, old) - old
    change = scaled(step_size(settings, visits), error)
    offset = tables.offset + change / _across(known.n_entries, change)
    return QTables(_add_once(tables.q, entry, change), offset, _add_once(tables.clocks, entry, 1))


def _update_by_arm(
    settings: Settings, known: SlotLayout, tables: QTables, entry: Array, target: Array, unit: Array
) -> QTables:
    hits = add_up(jnp.ones_like(entry), entry, len(tables.q))
    old, visits, sharing = _read(entry, tables.q, tables.clocks, hits)
    error = target - gather(tables.offset, known.owner) + _bonus(settings, unit, visits, old) - old
    change = scaled(_pooled_step_size(settings, visits, sharing), error) / _across(sharing, old)
    offset = tables.offset + _mean_change(known, known.owner, change)
    return QTables(tables.q.at[entry].add(change), offset, tables.clocks + hits)


def _update_by_entry(
    settings: Settings, known: SlotLayout, tables: QTables, entry: Array, target: Array, unit: Array
) -> QTables:
    old, visits, owner = tables.q, tables.clocks, known.tables.repeat(rows.N_ACTIONS)
    hits = add_up(jnp.ones_like(entry), entry, len(old))
    mean = add_up(target, entry, len(old)) / _across(jnp.maximum(hits, 1), old)
    error = mean - gather(tables.offset, owner) + _bonus(settings, unit, visits, old) - old
    change = scaled(_pooled_step_size(settings, visits, hits), error)
    return QTables(old + change, tables.offset + _mean_change(known, owner, change), visits + hits)


def step_size(settings: Settings, visits: Array) -> Array:
    """a(ν)."""
    return barrier(jnp.asarray(settings.q_step(visits)))


def _pooled_step_size(settings: Settings, visits: Array, hits: Array) -> Array:
    """When n arms hit one entry, it moves towards their mean target as far as n single steps would
    take it, 1 − (1 − a)ⁿ, but at most half way. Adding their n steps up would overshoot."""
    size = step_size(settings, visits).astype(jnp.float64)
    return jnp.minimum(1 - (1 - size) ** hits, jnp.maximum(size, _LARGEST_POOLED_STEP))


def scaled(size: Array, error: Array) -> Array:
    """The errors [entry, ...] times their step sizes [entry]."""
    return barrier(_across(size, error) * error)


def _bonus(settings: Settings, unit: Array, visits: Array, like: Array) -> Array:
    return unit * _across(novelty(settings, visits), like)


def _mean_change(known: SlotLayout, owner: Array, change: Array) -> Array:
    """[table, ...]: how f(Q) moves with the changes to entries of these tables."""
    return add_up(change, owner, len(known.sizes)) / _across(known.n_entries, change)


def _entries(known: SlotLayout, step: Transition) -> Array:
    return barrier(rows.of(step.states + known.shift, step.active))


def _best(task: Task[SlotLayout], tables: QTables, states: Array) -> Array:
    """max Q(x, ·) for each arm."""
    return jnp.maximum(*barrier(q_values(task, tables, states)))


def _read(entry: Array, *arrays: Array) -> list[Array]:
    return barrier([gather(array, entry) for array in arrays])


def _add_once(array: Array, entry: Array, values: Array | int) -> Array:
    """No two arms have the same entry."""
    return array.at[entry].add(
        values, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _across(values: Array, like: Array) -> Array:
    """A vector, shaped to apply across the trailing axis of `like`, if that has one."""
    return jnp.expand_dims(values, tuple(range(1, like.ndim)))


def mean_by_state(known: SlotLayout, n_states: int, values: Array) -> Array:
    """[flat state]: the mean over the tables of values [slot]."""
    n_tables = add_up(jnp.ones_like(values), known.states, n_states)
    return add_up(values, known.states, n_states) / jnp.maximum(n_tables, 1)


def _as_they_are(task: Task[SlotLayout], values: Array) -> Array:
    return values


STORAGE = Storage(init, q_values, update, _as_they_are, _as_they_are)
