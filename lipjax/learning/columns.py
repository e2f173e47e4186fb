"""`tables` for one table an arm and a few states, with entries [2·state + action, arm].

Every arm reads and writes each row at once through a select. That vectorises, and the gathers and
scatters of `tables` do not. States are numbered within the arm's type.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from lipjax.learning.interface import Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import novelty
from lipjax.learning.tables import Tables
from lipjax.sampling.fusion import stored
from lipjax.sampling.moves import FEW_STATES
from lipjax.sampling.select import lookup


def suits(settings: Settings, task: Task) -> bool:
    return settings.tables == "arm" and task.valid.shape[1] <= FEW_STATES


def init(settings: Settings, task: Task) -> Tables:
    shape = 2 * task.valid.shape[1], len(task.types)
    return Tables(jnp.zeros(shape), jnp.zeros(shape[1]), jnp.zeros(shape, jnp.int32))


def _local(task: Task, states: Array) -> Array:
    return states - lookup(task.offsets, task.types)


def _pick(rows: Array, which: Array) -> Array:
    return reduce(lambda found, j: jnp.where(which == j, rows[j], found), range(len(rows)), rows[0])


def q_values(task: Task, tables: Tables, states: Array) -> tuple[Array, Array]:
    local = _local(task, states)
    return _pick(tables.q[0::2], local), _pick(tables.q[1::2], local)


def update(
    settings: Settings, task: Task, tables: Tables, step: Transition, earned: Array, unit: Array
) -> Tables:
    row = stored(2 * _local(task, step.states) + step.active)
    visits = stored(_pick(tables.clocks, row))
    target = earned + unit * novelty(settings, visits) - tables.offset
    target += jnp.maximum(*q_values(task, tables, step.moved))
    change = stored(stored(settings.q_step(visits)) * (target - _pick(tables.q, row)))
    hit = row == jnp.arange(len(tables.q), dtype=jnp.int32)[:, None]
    offset = tables.offset + change / (2 * task.known.sizes)
    return Tables(tables.q + jnp.where(hit, change, 0), offset, tables.clocks + hit)


def end_to_end(task: Task, rows: Array) -> Array:
    """[entry], as `tables` lays them out."""
    states, arms = task.known.states, task.known.tables
    local = states - task.offsets[task.type_of[states]]
    return rows[2 * local[:, None] + jnp.arange(2), arms[:, None]].ravel()
