"""A rule on the counts, as a rule on the arms."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from lipjax.policies.interface import Memory, Params
from lipjax.sampling import philox, select


def step(
    allocate: Callable[[Params, Array, Array], Array],
    n_states: Callable[[Params], int],
    params: Params,
    key: Array,
    memory: Memory,
    states: Array,
) -> tuple[Memory, Array]:
    """In each state, the arms that `allocate` asks for are drawn uniformly."""
    counts = select.histogram(states, n_states(params)).astype(jnp.int64)
    # A sort is fine here: sweeps use `allocate` itself, unless they are told otherwise.
    order = jnp.lexsort([philox.words(philox.as_stream(key), len(states)), states])
    firsts, amounts = counts.cumsum() - counts, allocate(params, key, counts)
    if amounts.ndim == 1:
        last = (firsts + amounts)[states[order]]
        return memory, jnp.zeros(len(states), bool).at[order].set(jnp.arange(len(states)) < last)
    lasts = (firsts[:, None] + amounts.cumsum(axis=1))[states[order]]
    actions = (jnp.arange(len(states))[:, None] >= lasts).sum(axis=1, dtype=jnp.int32)
    return memory, jnp.zeros(len(states), jnp.int32).at[order].set(actions)
