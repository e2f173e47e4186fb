"""Priority policies: activate the M arms whose states rank highest, breaking ties uniformly.

The orders themselves, with their levels, are in `solve.priority_orders`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lipjax.bandit import Bandit, require_long_run, require_two_actions
from lipjax.checks.labelled import Ticks, in_order, positions
from lipjax.errors import LipjaxError
from lipjax.policies import time_varying_lip
from lipjax.policies.allocation import least_loss, random_order
from lipjax.policies.interface import Memory, Policy, Problem
from lipjax.sampling import philox, select
from lipjax.sampling.binomial import hypergeometric
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import per_slot
from lipjax.solve import Relaxation, allocation, priority_orders
from lipjax.solve.priority_orders import Order, Rule
from lipjax.solve.upgrades import Menu

if TYPE_CHECKING:
    import pandas as pd

Scores = np.ndarray | Array | Sequence[ArrayLike]
_WITH_COSTS: dict[Rule, Policy] = {
    priority_orders.lagrangian: least_loss.policy("lip", allocation.lagrangian),
    priority_orders.myopic: least_loss.policy("myopic", allocation.myopic),
    priority_orders.indifferent: random_order.policy,
}


class Ties(NamedTuple):
    """Where each level's states are, so that only the split level's are drawn from."""

    states: Array  # [flat state + widest level]: by level, then padding
    firsts: Array  # [level + 1]: where each begins in `states`. Past the eligible ones, any
    places: Array  # [flat state]: its place within its level

    @classmethod
    def of(cls, order: Order) -> "Ties":
        levels, size = order.levels, len(order.levels)
        sizes = np.bincount(levels, minlength=size + 1)
        states, firsts = np.argsort(levels, kind="stable"), sizes.cumsum() - sizes
        widest = sizes[: order.n_eligible].max()
        places = np.minimum(np.argsort(states) - firsts[levels], widest - 1)
        padded = np.append(states, np.full(widest, size))
        return cls(*(jnp.asarray(part, jnp.int32) for part in (padded, firsts, places)))


class Ranking(NamedTuple):
    """A priority order and a budget, for the kernels."""

    levels: Array  # int32 [flat state]
    n_eligible: Array
    n_active: Array
    ties: Ties | None = None


@dataclass(frozen=True)
class _Prepare:
    rule: Rule

    def __call__(self, problem: Problem) -> Ranking:
        require_two_actions(problem.bandit, "a priority order (see `policies.get(name, bandit)`)")
        if self.rule is priority_orders.lagrangian:
            require_long_run(problem.bandit, "LIP as one fixed order")
        order = priority_orders.cached_order(self.rule, problem.relaxation)
        levels, n_eligible = jnp.asarray(order.levels, jnp.int32), jnp.int32(order.n_eligible)
        ties = Ties.of(order) if order.has_ties else None
        return Ranking(levels, n_eligible, jnp.int64(problem.n_active), ties)


def boundary(ranking: Ranking, counts: Array) -> tuple[Array, Array]:
    """The level that is split, and how many of its arms are active, for counts [state, ...].

    It is the last level whose betters fit in the budget.
    """
    by_level = select.add_up(counts, jnp.asarray(ranking.levels), len(counts))
    level, left = select.spend(by_level, jnp.asarray(ranking.n_active, counts.dtype))
    return jnp.minimum(level, ranking.n_eligible), jnp.where(level < ranking.n_eligible, left, 0)


def step(ranking: Ranking, key: Array, memory: Memory, states: Array) -> tuple[Memory, Array]:
    level, left = boundary(ranking, select.histogram(states, len(ranking.levels)))
    levels = barrier(select.lookup(ranking.levels, states))
    return memory, (levels < level) | select.any_of(philox.as_stream(key), levels == level, left)


def allocate(ranking: Ranking, key: Array, counts: Array) -> Array:
    """The active counts. Trailing axes of `counts` and `key` run over replicates."""
    level, left = boundary(ranking, counts)
    levels = per_slot(ranking.levels, counts)
    tied = jnp.where(levels == level, counts, 0)
    if (ties := ranking.ties) is None:
        chosen = jnp.minimum(tied, left)
    else:
        window = per_slot(jnp.arange(len(ties.states) - len(counts), dtype=jnp.int32), counts)
        members = select.gather(ties.states, select.gather(ties.firsts, level) + window)
        own = jnp.take_along_axis(tied, members, axis=0, mode="fill", fill_value=0)
        drawn = barrier(hypergeometric(philox.as_stream(key), barrier(own), left))
        chosen = jnp.where(levels == level, select.gather(drawn, ties.places), 0)
    return jnp.where(levels < level, counts, chosen)


def ranked(name: str, rule: Rule, with_costs: Policy | None = None) -> Policy:
    over_time = time_varying_lip.policy if rule is priority_orders.lagrangian else None
    return Policy(
        name,
        _Prepare(rule),
        step,
        allocate=allocate,
        order=rule,
        over_time=over_time,
        with_costs=with_costs or _WITH_COSTS.get(rule),
    )


def declared(policy: Policy) -> Policy:
    """A policy that a user put together from the parts of a priority policy is one too."""
    if policy.order is None and isinstance(policy.prepare, _Prepare):
        whole = ranked(policy.name, policy.prepare.rule)
        if whole._replace(order=None) == policy:
            return whole
    return policy


def priority(
    scores: Scores | Callable[[Relaxation], Scores] | None = None,
    *,
    order: Sequence[int] | None = None,
    name: str = "priority",
) -> Policy:
    """A priority policy, from `scores` or from an `order`.

    `scores` has one number for each state (flat, or one list for each type), and the highest go
    first. It may be a function of the `Relaxation` at each N. With a budget of at most M, only
    positive scores are activated. `order` lists all flat states, the first to be activated first.

    On a model with costs, `scores` has one number for each state and action. The arms then take the
    actions with the highest total score that the budgets allow.
    """
    if (scores is None) == (order is None):
        raise LipjaxError("give a priority policy either scores or an order")

    def valued(relaxation: Relaxation) -> Menu:
        assert scores is not None
        given, bandit = scores(relaxation) if callable(scores) else scores, relaxation.bandit
        table = _scores_by_action(given, bandit, f"policy {name!r}")
        return Menu.of(bandit, table - table[:, :1])

    def ordered(relaxation: Relaxation) -> Order:
        size = relaxation.bandit.n_states
        if scores is None:
            if order is None or sorted(order) != list(range(size)):
                raise LipjaxError(f"policy {name!r}: list each state from 0 to {size - 1} once")
            flat = (size - np.argsort(order)).astype(float)
        else:
            given = scores(relaxation) if callable(scores) else scores
            flat = _flat_scores(given, relaxation.bandit, f"policy {name!r}")
        return Order.of(flat, flat > 0, relaxation.bandit.at_most)

    return ranked(name, ordered, None if scores is None else least_loss.policy(name, valued))


def _scores_by_action(given: Scores, bandit: Bandit, where: str) -> np.ndarray:
    """[flat state, action]. A DataFrame is aligned by its labels, with a column for each action."""
    shape, actions = bandit.allowed.shape, bandit.arms[0].actions
    try:
        parts = [np.asarray(part, float) for part in getattr(given, "values", given)]
    except (TypeError, ValueError):
        raise LipjaxError(f"{where}: scores must be numbers") from None
    fits = all(part.shape[-1:] == shape[1:] for part in parts)
    size = sum(part.size for part in parts)
    if shape[1] == 2 and size == shape[0]:  # those of the second action
        table = np.column_stack([np.zeros(size), _flat_scores(given, bandit, where)])
    elif not fits or size != bandit.allowed.size or any(hasattr(part, "loc") for part in given):
        raise LipjaxError(
            f"{where}: {bandit.name!r} has costs, so give one table of scores with a row for each "
            f"of its {shape[0]} states and a column for each of its {shape[1]} actions"
        )
    elif hasattr(given, "columns"):
        frame = cast("pd.DataFrame", given)
        order = in_order(frame.iloc[0], np.arange(shape[1]), actions, f"{where}: the columns")
        table = np.column_stack([_flat_scores(frame.iloc[:, u], bandit, where) for u in order])
    else:
        table = np.vstack(parts)
    table = np.where(bandit.allowed, table, -np.inf)
    if not (np.isfinite(table[:, 0]).all() and (table < np.inf).all()):
        raise LipjaxError(
            f"{where}: scores must be finite, or −inf for an action that is not wanted"
        )
    return table


def _flat_scores(given: Scores, bandit: Bandit, where: str) -> np.ndarray:
    """[flat state]. A Series is aligned by its labels: states, or pairs of type and state."""
    try:
        parts = [np.ravel(part).astype(float) for part in given]
        flat = np.concatenate(parts)
    except (TypeError, ValueError):
        raise LipjaxError(f"{where}: scores must be numbers") from None
    if len(flat) != bandit.n_states or np.isnan(flat).any():
        raise LipjaxError(f"{where}: give {bandit.n_states} scores, none of them NaN")
    what = f"{where}: scores"
    if hasattr(given, "loc"):
        labels = list(cast("pd.Series", given).index)
        if not isinstance(labels[0], tuple):
            one_type = len(bandit.arms) == 1
            return in_order(given, flat, bandit.arms[0].states, what) if one_type else flat
        ticks = Ticks(tuple(", ".join(map(str, pair)) for pair in labels), chosen=True)
        wanted = [f"{arm.name}, {state}" for arm in bandit.arms for state in arm.states]
        if set(ticks.texts).isdisjoint(wanted):
            return flat
        return flat[positions(ticks, wanted, f"{what}: its labels")]
    if [len(part) for part in parts] != [arm.n_states for arm in bandit.arms]:
        return flat
    by_type = zip(given, parts, bandit.arms, strict=True)
    return np.concatenate([in_order(own, part, arm.states, what) for own, part, arm in by_type])
