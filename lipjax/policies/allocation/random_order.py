"""`random` with costs. The arms come in a random order, and each asks for one of its allowed
actions other than 0, at random. The longest run of first arms that fits every budget is served.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln, xlogy

from lipjax.bandit import Bandit
from lipjax.policies import counts_to_arms
from lipjax.policies.interface import Outcomes, Policy, Problem
from lipjax.sampling import philox
from lipjax.sampling.binomial import binomial, hypergeometric
from lipjax.solve import Relaxation, allocation


class Requests(NamedTuple):
    chances: Array  # [flat state, action]: of asking for it. That of action 0 is 0
    costs: Array  # [resource, flat state, action]
    capacity: Array  # [resource]

    @classmethod
    def of(cls, bandit: Bandit, capacity: np.ndarray) -> "Requests":
        """In NumPy arrays."""
        asked = bandit.allowed & (np.arange(bandit.n_actions) > 0)
        chances = asked / np.maximum(asked.sum(axis=1, keepdims=True), 1)
        return cls._make([chances, bandit.costs, capacity])

    def spent(self, amounts: Array) -> Array:
        """[resource, replicate], from [flat state, action, replicate]."""
        return (self.costs[..., None] * amounts).sum(axis=(1, 2))

    def shares(self, mu: Array) -> Array:
        asked = self.chances[..., None] * mu[:, None]
        return _with_the_rest(asked * _fitting(self.spent(asked), self.capacity[:, None]), mu)


def _fitting(wanted: Array, left: Array) -> Array:
    """[replicate]: the share of what is `wanted` [resource, replicate] that fits."""
    return jnp.where(wanted > left, left / jnp.where(wanted > left, wanted, 1), 1).min(axis=0)


def _with_the_rest(served: Array, counts: Array) -> Array:
    return served.at[:, 0].set(counts - served[:, 1:].sum(axis=1))


def allocate(requests: Requests, key: Array, counts: Array) -> Array:
    """The run's end is searched for. The first arms of any stretch are a random sample of it."""
    if counts.ndim == 1:
        return allocate(requests, key[None], counts[:, None])[..., 0]
    streams, n_actions = philox.as_stream(key), requests.chances.shape[1]

    def ask(rest: Array, action: Array) -> tuple[Array, Array]:
        open_ = requests.chances > 0
        later = (open_ & (jnp.arange(n_actions) >= action)).sum(axis=1).astype(float)
        p = jnp.where(open_[:, action], 1 / jnp.maximum(later, 1), 0)
        asking = binomial(philox.bits(streams, action), rest, p[:, None])
        return rest - asking, asking

    _, asking = lax.scan(ask, counts.astype(jnp.int64), jnp.arange(1, n_actions))
    asked = jnp.pad(asking.swapaxes(0, 1), [(0, 0), (1, 0), (0, 0)])
    capacity = requests.capacity[:, None]

    # The arms of `stretch` come next after those that are `served`, and do not all fit.
    def narrow(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, served, stretch = now
        size = stretch.sum(axis=(0, 1))
        guess = size * _fitting(requests.spent(stretch), capacity - requests.spent(served))
        wanted = jnp.minimum(guess.astype(size.dtype) + 1, jnp.maximum(size - 1, 0))
        flat = stretch[:, 1:].reshape(-1, len(size))
        drawn = hypergeometric(philox.bits(streams, turn), flat, wanted)
        first = stretch.at[:, 1:].set(drawn.reshape(len(counts), -1, len(size)))
        fits = (requests.spent(served + first) <= capacity).all(axis=0)
        return turn + 1, served + fits * first, jnp.where(fits, stretch - first, first)

    all_fit = (requests.spent(asked) <= capacity).all(axis=0)
    start = jnp.int32(n_actions), all_fit * asked, ~all_fit * asked
    _, served, _ = lax.while_loop(lambda now: now[2].sum(axis=(0, 1)).max() > 1, narrow, start)
    return _with_the_rest(served, counts).astype(counts.dtype)


def _outcomes(bandit: Bandit, capacity: np.ndarray, counts: np.ndarray) -> Outcomes:
    """The chance that the first arms ask for just this, and that the next one does not fit."""
    chances, costs, _ = map(np.asarray, Requests.of(bandit, capacity))
    ways, asking = allocation.affordable(bandit, counts, capacity), chances.any(axis=1)
    waiting, served = ways[:, :, 0] * asking, ways[:, :, 1:]
    n_waiting, n_served = waiting.sum(axis=1), served.sum(axis=(1, 2))
    log = (xlogy(served, chances[:, 1:]) - gammaln(served + 1)).sum(axis=(1, 2))
    log += gammaln(n_served + 1) + gammaln(n_waiting + 1) - gammaln(waiting + 1).sum(axis=1)
    left = capacity - np.einsum("kxu,wxu->wk", costs, ways)
    too_dear = (costs > left[:, :, None, None]).any(axis=1)
    stops = np.einsum("wx,xu,wxu->w", waiting, chances, too_dear) / np.maximum(n_waiting, 1)
    weights = np.exp(log - log.max()) * np.where(n_waiting > 0, stops, 1)
    return Outcomes(ways[weights > 0], weights[weights > 0] / weights.sum())


@dataclass(frozen=True)
class RandomOrder:
    """An `Allocator`."""

    def prepare(self, problem: Problem) -> Requests:
        capacity = problem.bandit.capacity(problem.n_arms)
        return jax.tree.map(jnp.asarray, Requests.of(problem.bandit, capacity))

    def divisible(self, relaxation: Relaxation) -> Requests:
        return Requests.of(relaxation.bandit, relaxation.bandit.budgets)

    def draws(self, problem: Problem) -> bool:
        return True

    def step_cost(self, problem: Problem) -> float:
        return 3000 + 400.0 * problem.bandit.n_states * (problem.bandit.n_actions - 1)

    def outcomes(self, problem: Problem, placements: np.ndarray) -> list[Outcomes]:
        capacity = problem.bandit.capacity(problem.n_arms)
        return [_outcomes(problem.bandit, capacity, counts) for counts in placements]


def _n_states(requests: Requests) -> int:
    return len(requests.chances)


_ALLOCATOR = RandomOrder()
policy = Policy(
    "random",
    _ALLOCATOR.prepare,
    partial(counts_to_arms.step, allocate, _n_states),
    allocate=allocate,
    stacked=True,
    allocator=_ALLOCATOR,
)
