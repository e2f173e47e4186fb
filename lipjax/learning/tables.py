"""Q-tables for each arm or each type, laid end to end, and the RVI update with local clocks.

Entry 2·(x + shift[arm]) + u is flat state x under action u. Values may have a trailing axis, for
several tables that learn from the same transitions.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.bandit import Bandit
from lipjax.learning.interface import Task, Transition
from lipjax.learning.settings import Settings
from lipjax.learning.shared import novelty
from lipjax.sampling.fusion import stored
from lipjax.sampling.select import add_up, gather, per_slot


class Layout(NamedTuple):
    shift: Array  # [arm]
    owner: Array  # [arm]: its table
    sizes: Array  # [table]: states
    states: Array  # [slot]: the flat state of each pair of entries
    tables: Array  # [slot]: and its table


class Tables(NamedTuple):
    q: Array  # [entry, ...]
    offset: Array  # [table, ...]: f(Q), the mean of the table
    clocks: Array  # [entry]: visits


def layout(settings: Settings, bandit: Bandit, types: np.ndarray) -> Layout:
    by_arm = settings.tables == "arm"
    kinds = types if by_arm else np.arange(len(bandit.arms))
    owner = np.arange(len(types)) if by_arm else types
    sizes = np.diff(bandit.offsets)[kinds]
    shifts, tables = (
        sizes.cumsum() - sizes - bandit.offsets[kinds],
        np.arange(len(sizes)).repeat(sizes),
    )
    parts = shifts[owner], owner, sizes, np.arange(len(tables)) - shifts[tables], tables
    return Layout(*(jnp.asarray(part, jnp.int32) for part in parts))


def init(settings: Settings, task: Task, *trailing: int) -> Tables:
    entries, count = 2 * len(task.known.states), len(task.known.sizes)
    zeros = jnp.zeros((entries, *trailing)), jnp.zeros((count, *trailing))
    return Tables(*zeros, jnp.zeros(entries, jnp.int32 if settings.tables == "arm" else jnp.int64))


def q_values(task: Task, tables: Tables, states: Array) -> tuple[Array, Array]:
    """Q(x, 0) and Q(x, 1) for each arm."""
    entry = 2 * (states + task.known.shift)
    return gather(tables.q, entry), gather(tables.q, entry + 1)


def update(
    settings: Settings, task: Task, tables: Tables, step: Transition, earned: Array, unit: Array
) -> Tables:
    """Q(x,u) += a(ν)·(earned + unit·novelty(ν) + max Q(x′,·) − f(Q) − Q(x,u)), for every arm.

    When n arms hit one entry, it moves towards their mean target as far as n single steps would
    take it, 1 − (1 − a)ⁿ, but at most half way. Adding their n steps up would overshoot.
    The work goes arm by arm or entry by entry, whichever are fewer.
    """
    known: Layout = task.known
    entry = stored(2 * (step.states + known.shift) + step.active)
    target = earned + jnp.maximum(*stored(q_values(task, tables, step.moved)))

    def change(old: Array, visits: Array, hits: Array | None, target: Array) -> Array:
        size = stored(settings.q_step(visits))
        if hits is not None:
            size = size.astype(jnp.float64)
            size = jnp.minimum(1 - (1 - size) ** hits, jnp.maximum(size, 0.5))
        bonus = unit * per_slot(novelty(settings, visits), old)
        return stored(per_slot(size, old) * (target + bonus - old))

    if settings.tables == "arm":
        old, visits = stored((gather(tables.q, entry), gather(tables.clocks, entry)))
        moves = change(old, visits, None, target - tables.offset)
        once: dict[str, Any] = {
            "unique_indices": True,
            "mode": "promise_in_bounds",
            "wrap_negative_indices": False,
        }
        return Tables(
            tables.q.at[entry].add(moves, **once),
            tables.offset + moves / per_slot(2 * known.sizes, moves),
            tables.clocks.at[entry].add(1, **once),
        )
    hits = add_up(jnp.ones_like(entry), entry, len(tables.q))
    if len(entry) < len(tables.q):
        old, visits, own = stored([gather(x, entry) for x in (tables.q, tables.clocks, hits)])
        owner, target = known.owner, target - gather(tables.offset, known.owner)
        moves = change(old, visits, own, target) / per_slot(own, old)
        q = tables.q.at[entry].add(moves)
    else:
        owner = known.tables.repeat(2)
        mean = add_up(target, entry, len(hits)) / per_slot(jnp.maximum(hits, 1), target)
        moves = change(tables.q, tables.clocks, hits, mean - gather(tables.offset, owner))
        q = tables.q + moves
    offset = tables.offset + add_up(moves, owner, len(known.sizes)) / per_slot(2 * known.sizes, q)
    return Tables(q, offset, tables.clocks + hits)


def mean_by_state(task: Task, values: Array) -> Array:
    """[flat state]: the mean over the tables of values [slot]."""
    size, states = len(task.type_of), task.known.states
    return add_up(values, states, size) / jnp.maximum(
        add_up(jnp.ones_like(values), states, size), 1
    )
