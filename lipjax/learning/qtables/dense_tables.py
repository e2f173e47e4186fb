"""`indexed_tables` for one table an arm and a few states, with entries [row, arm].

Every arm reads and writes each row at once through a select. That vectorises, and the gathers and
scatters of `indexed_tables` do not. States are numbered within the arm's type.
"""

import jax.numpy as jnp
from jax import Array

from lipjax import rows
from lipjax.learning.common_steps import novelty
from lipjax.learning.interface import Task, Transition
from lipjax.learning.qtables.indexed_tables import (
    QPair,
    QTables,
    SlotLayout,
    Storage,
    scaled,
    step_size,
)
from lipjax.learning.settings import Settings
from lipjax.sampling.fusion import barrier
from lipjax.sampling.moves import FEW_STATES
from lipjax.sampling.select import lookup


def suits(settings: Settings, task: Task[SlotLayout]) -> bool:
    return settings.tables == "arm" and task.valid.shape[1] <= FEW_STATES


def init(settings: Settings, task: Task[SlotLayout]) -> QTables:
    n_arms = len(task.types)
    shape = rows.count(task.valid.shape[1]), n_arms
    return QTables(jnp.zeros(shape), jnp.zeros(n_arms), jnp.zeros(shape, jnp.int32))


def _local(task: Task[SlotLayout], states: Array) -> Array:
    return states - lookup(task.offsets, task.types)


def _pick(values: Array, which: Array) -> Array:
    """[arm]: each arm's own one of the values [choice, arm]."""
    found = values[0]
    for choice in range(len(values)):
        found = jnp.where(which == choice, values[choice], found)
    return found


def _visited(task: Task[SlotLayout], tables: QTables, step: Transition) -> tuple[Array, Array]:
    """Each arm's row, and its earlier visits there."""
    row = barrier(rows.of(_local(task, step.states), step.active))
    return row, barrier(_pick(tables.clocks, row))


def q_values(task: Task[SlotLayout], tables: QTables, states: Array) -> QPair:
    local = _local(task, states)
    return QPair(_pick(tables.q[rows.PASSIVE], local), _pick(tables.q[rows.ACTIVE], local))


def update(
    settings: Settings,
    task: Task[SlotLayout],
    tables: QTables,
    step: Transition,
    earned: Array,
    unit: Array,
) -> QTables:
    row, visits = _visited(task, tables, step)
    target = earned + unit * novelty(settings, visits) - tables.offset
    target += jnp.maximum(*q_values(task, tables, step.moved))
    change = scaled(step_size(settings, visits), target - _pick(tables.q, row))
    hit = row == jnp.arange(len(tables.q), dtype=jnp.int32)[:, None]
    offset = tables.offset + change / task.known.n_entries
    return QTables(tables.q + jnp.where(hit, change, 0), offset, tables.clocks + hit)


def _places(task: Task[SlotLayout]) -> tuple[Array, Array]:
    """The row [slot, action] and the arm [slot, 1] of each entry of `indexed_tables`."""
    own_rows = rows.of(task.local(task.known.states)[:, None], jnp.arange(rows.N_ACTIONS))
    return own_rows, task.known.tables[:, None]


def end_to_end(task: Task[SlotLayout], values: Array) -> Array:
    return values[_places(task)].ravel()


def arranged(task: Task[SlotLayout], entries: Array) -> Array:
    empty = jnp.zeros((rows.count(task.valid.shape[1]), len(task.types)), entries.dtype)
    return empty.at[_places(task)].set(entries.reshape(-1, rows.N_ACTIONS))


STORAGE = Storage(init, q_values, update, end_to_end, arranged)
