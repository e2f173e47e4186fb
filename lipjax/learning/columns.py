"""`tables` for one table an arm and a few states, with entries [row, arm].

Every arm reads and writes each row at once through a select. That vectorises, and the gathers and
scatters of `tables` do not. States are numbered within the arm's type.
"""

import jax.numpy as jnp
from jax import Array

from lipjax import rows
from lipjax.learning.interface import Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import novelty
from lipjax.learning.tables import Layout, Pair, Storage, Tables, scaled, step_size
from lipjax.sampling.fusion import stored
from lipjax.sampling.moves import FEW_STATES
from lipjax.sampling.select import lookup


def suits(settings: Settings, task: Task[Layout]) -> bool:
    return settings.tables == "arm" and task.valid.shape[1] <= FEW_STATES


def init(settings: Settings, task: Task[Layout]) -> Tables:
    n_arms = len(task.types)
    shape = rows.count(task.valid.shape[1]), n_arms
    return Tables(jnp.zeros(shape), jnp.zeros(n_arms), jnp.zeros(shape, jnp.int32))


def _local(task: Task[Layout], states: Array) -> Array:
    return states - lookup(task.offsets, task.types)


def _pick(values: Array, which: Array) -> Array:
    """[arm]: each arm's own one of the values [choice, arm]."""
    found = values[0]
    for choice in range(len(values)):
        found = jnp.where(which == choice, values[choice], found)
    return found


def _visited(task: Task[Layout], tables: Tables, step: Transition) -> tuple[Array, Array]:
    """Each arm's row, and its earlier visits there."""
    row = stored(rows.of(_local(task, step.states), step.active))
    return row, stored(_pick(tables.clocks, row))


def q_values(task: Task[Layout], tables: Tables, states: Array) -> Pair:
    local = _local(task, states)
    return Pair(_pick(tables.q[rows.PASSIVE], local), _pick(tables.q[rows.ACTIVE], local))


def update(
    settings: Settings,
    task: Task[Layout],
    tables: Tables,
    step: Transition,
    earned: Array,
    unit: Array,
) -> Tables:
    row, visits = _visited(task, tables, step)
    target = earned + unit * novelty(settings, visits) - tables.offset
    target += jnp.maximum(*q_values(task, tables, step.moved))
    change = scaled(step_size(settings, visits), target - _pick(tables.q, row))
    hit = row == jnp.arange(len(tables.q), dtype=jnp.int32)[:, None]
    offset = tables.offset + change / task.known.n_entries
    return Tables(tables.q + jnp.where(hit, change, 0), offset, tables.clocks + hit)


def _places(task: Task[Layout]) -> tuple[Array, Array]:
    """The row [slot, action] and the arm [slot, 1] of each entry of `tables`."""
    own_rows = rows.of(task.local(task.known.states)[:, None], jnp.arange(rows.N_ACTIONS))
    return own_rows, task.known.tables[:, None]


def end_to_end(task: Task[Layout], values: Array) -> Array:
    return values[_places(task)].ravel()


def arranged(task: Task[Layout], entries: Array) -> Array:
    empty = jnp.zeros((rows.count(task.valid.shape[1]), len(task.types)), entries.dtype)
    return empty.at[_places(task)].set(entries.reshape(-1, rows.N_ACTIONS))


STORAGE = Storage(init, q_values, update, end_to_end, arranged)
