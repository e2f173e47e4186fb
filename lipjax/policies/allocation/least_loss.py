"""LIP with costs: the allocation that is worth most within the budgets. `myopic` and users' scores
are the same with other values.

One budget is served from a `ladder`, and several by the `simplex` method. Then `remainders` spends
what is left. With few arms that tries every allocation. Nothing leaves the device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lipjax.bandit import require_long_run
from lipjax.policies import counts_to_arms
from lipjax.policies.allocation import groups, ladder, remainders, simplex
from lipjax.policies.allocation.groups import PlannedGroups, TiedStates
from lipjax.policies.interface import Outcomes, Policy, Problem
from lipjax.sampling import callbacks, fusion, philox
from lipjax.solve import Relaxation, allocation
from lipjax.solve.relaxation import staged
from lipjax.solve.upgrades import Menu

MenuRule = Callable[[Relaxation], Menu]


class Knapsack(NamedTuple):
    """One step's problem. Counts are [flat state, replicate]."""

    groups: TiedStates | PlannedGroups
    solver: ladder.Ladder | simplex.Tableau | None  # None if every allocation is tried
    remainders: remainders.Remainders | None  # None if nothing could be gained by it
    capacity: Array  # [resource]
    states: Array  # [flat state], for its length

    def by_group(self, counts: Array) -> Array:
        """[group, action, replicate], in whole arms."""
        arms, tables = self.groups.gathered(counts).astype(jnp.float64), self.remainders
        if self.solver is None:
            assert tables is not None
            best = partial(remainders.best_of_all, tables, capacity=self.capacity)
            return jax.vmap(best)(arms.T).T.astype(counts.dtype)
        if isinstance(self.solver, ladder.Ladder):
            amounts = ladder.whole(self.solver, arms, self.capacity[0])
            if tables is None:
                return amounts.astype(counts.dtype)
            prices = ladder.price(self.solver, arms, self.capacity[0])[:, None]
            start = amounts.T
        else:
            assert tables is not None
            split, prices = jax.vmap(partial(simplex.divisible, self.solver), (1, None))(
                arms, self.capacity
            )
            rounded = partial(remainders.rounded_down, tables, capacity=self.capacity)
            start = jax.vmap(rounded)(split, arms.T)

        def finished(amounts: Array, prices: Array) -> Array:
            amounts = remainders.filled(tables, amounts, self.capacity)
            return remainders.with_core_tried(tables, amounts, self.capacity, prices)

        return jax.vmap(finished)(start, prices).T.astype(counts.dtype)

    def shares(self, mu: Array) -> Array:
        """[flat state, action, replicate], for arms that can be split."""
        assert isinstance(self.groups, TiedStates)
        assert self.solver is not None
        mass = self.groups.gathered(mu)
        if isinstance(self.solver, ladder.Ladder):
            return self.groups.shared(mu, ladder.divisible(self.solver, mass, self.capacity[0]))
        solve = partial(simplex.divisible, self.solver, capacity=self.capacity)
        return self.groups.shared(mu, jax.vmap(solve)(mass.T)[0].T)


def allocate(knapsack: Knapsack, key: Array, counts: Array) -> Array:
    """[flat state, action]. One trailing axis of `counts` and `key` may run over replicates."""
    if counts.ndim == 1:
        return allocate(knapsack, key[None], counts[:, None])[..., 0]
    return knapsack.groups.dealt(philox.as_stream(key), counts, knapsack.by_group(counts))


def _n_states(knapsack: Knapsack) -> int:
    return len(knapsack.states)


def _at_step(knapsack: Knapsack, time: Array) -> Knapsack:
    return fusion.barrier(jax.tree.map(lambda part: part[time], knapsack))


class _Method(NamedTuple):
    """Which parts are compiled. It is the same for all steps of an episode."""

    exchanges: bool
    has_remainders: bool
    tries_all: bool

    @classmethod
    def of(cls, menus: list[Menu], n_arms: int | None) -> "_Method":
        if n_arms is None:
            return cls(False, False, False)
        n_resources, _, n_actions = menus[0].costs.shape
        room = n_resources > 1 or any(map(ladder.leaves_room, menus))
        exchanges = n_resources == 1 and any(ladder.build(menu).dear.any() for menu in menus)
        tries_all = (room or exchanges) and remainders.covers_all(n_arms, n_actions)
        return cls(exchanges, room or tries_all, tries_all)

    def solver(self, menu: Menu, prices: np.ndarray) -> ladder.Ladder | simplex.Tableau | None:
        if self.tries_all:
            return None
        if len(prices) > 1:
            return simplex.build(menu, prices)
        return ladder.build(menu) if self.exchanges else ladder.build(menu)._replace(stride=None)


def _knapsack(rule: MenuRule, relaxation: Relaxation, n_arms: int | None) -> Knapsack:
    """In NumPy arrays. Without a number of arms it is for their shares."""
    bandit, prices = relaxation.bandit, relaxation.prices
    menu, tied = TiedStates.of(rule(relaxation))
    if rule is not allocation.lagrangian:
        mass = np.bincount(tied.group_of, relaxation.flat_occupation.sum(axis=1))
        prices = allocation.divisible(menu, mass, bandit.budgets).prices
    method, tables = _Method.of([menu], n_arms), None
    if n_arms and method.has_remainders:
        tables = remainders.build(menu, prices, n_arms)
    capacity = bandit.capacity(n_arms) if n_arms else bandit.budgets
    states = np.zeros(bandit.n_states, bool)
    return Knapsack._make([tied, method.solver(menu, prices), tables, capacity, states])


def _knapsack_by_step(problem: Problem) -> Knapsack:
    """LIP's, with a leading axis of steps."""
    steps, n_arms = groups.by_step(problem), problem.n_arms
    method = _Method.of([menu for menu, _ in steps], n_arms)
    fixed = problem.bandit.capacity(n_arms), np.zeros(problem.bandit.n_states, bool)
    each = []
    for (menu, own), prices in zip(steps, staged(problem.relaxation).step_prices, strict=True):
        tables = remainders.build(menu, prices, n_arms) if method.has_remainders else None
        each.append(Knapsack._make([own, method.solver(menu, prices), tables, *fixed]))
    return jax.tree.map(lambda *parts: np.stack(parts), *each)


@lru_cache(maxsize=8)
def _prepared(allocator: "LeastLoss", problem: Problem) -> Knapsack:
    if allocator.by_step:
        return _knapsack_by_step(problem)
    if allocator.rule is allocation.lagrangian:
        require_long_run(problem.bandit, "LIP without the step's number")
    return _knapsack(allocator.rule, problem.relaxation, problem.n_arms)


@partial(fusion.jit, static_argnums=0)
def _by_group(_: None, knapsack: Knapsack, counts: Array) -> Array:
    return knapsack.by_group(counts)


@dataclass(frozen=True)
class LeastLoss:
    """An `Allocator`."""

    rule: MenuRule
    by_step: bool = False

    def prepare(self, problem: Problem) -> Knapsack:
        return jax.tree.map(jnp.asarray, _prepared(self, problem))

    def divisible(self, relaxation: Relaxation) -> Knapsack:
        return _knapsack(self.rule, relaxation, None)

    def draws(self, problem: Problem) -> bool:
        own = _prepared(self, problem).groups
        return isinstance(own, TiedStates) and len(own.tied) > 0

    def step_cost(self, problem: Problem) -> float:
        knapsack, bandit = _prepared(self, problem), problem.bandit
        n_rows, n_resources = bandit.n_states * bandit.n_actions, len(bandit.budgets)
        cost = 8.0 * n_rows
        if knapsack.remainders is not None:
            tried = bandit.n_actions ** remainders.core_size(problem.n_arms, bandit.n_actions)
            cost += (1 + n_resources) * (2 * tried + 15 * n_rows)
        if n_resources > 1:
            cost += 3 * n_resources * n_rows * (n_resources + bandit.n_states**0.5)
        return cost

    def outcomes(self, problem: Problem, placements: np.ndarray) -> list[Outcomes]:
        knapsack = _prepared(self, problem)
        assert isinstance(knapsack.groups, TiedStates)
        amounts = callbacks.call_interruptibly(_by_group, None, knapsack, placements.T)
        pairs = zip(placements, np.moveaxis(np.asarray(amounts), -1, 0), strict=True)
        return [knapsack.groups.outcomes(*pair) for pair in pairs]


_step = partial(counts_to_arms.step, allocate, _n_states)


def policy(name: str, rule: MenuRule) -> Policy:
    own = LeastLoss(rule)
    plain = Policy(name, own.prepare, _step, allocate=allocate, stacked=True, allocator=own)
    if rule is not allocation.lagrangian:
        return plain
    timed = LeastLoss(rule, by_step=True)
    over_time = plain._replace(
        prepare=timed.prepare, at_step=_at_step, deterministic=True, stacked=True, allocator=timed
    )
    return plain._replace(over_time=over_time, stacked=True, allocator=own)
