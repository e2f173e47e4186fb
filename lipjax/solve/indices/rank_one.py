"""The Whittle path of regular arms, batched over types, by rank-one updates.

With A as in `markov.chain` and X = (P1 − P0)·A⁻¹, the advantage of acting is worth − λ·cost.
Turning x passive divides column x of X by 1 + X[x, x], and takes that column off all else (Gast,
Gaujal and Khun, arXiv:2203.05207). Errors stay once made, so the path is checked as a whole.
"""

from typing import NamedTuple

import numpy as np

from lipjax.solve.indices.subsidy_path import BRIEF, SubsidyPaths
from lipjax.solve.markov.chain import Chains
from lipjax.solve.markov.policy_iteration import Mdps
from lipjax.solve.tolerances import EPS, NEAR_ZERO, TIE

_PANEL = 64  # rank-one updates that are held back and then applied as one matrix product
_NO_COST = 1e-9  # a cost below this may be a tie, relative to the cost of one step's action
_LEAST_PIVOT = 1e-5  # below this the next policy has several closed classes, or nearly
_ROUNDING = 8 * EPS  # of one update, relative to the numbers that it handles


class _Updates(NamedTuple):
    """What each step saw. A step turns one state passive."""

    state: np.ndarray  # [step, type]
    subsidy: np.ndarray  # [step, type]
    pivot: np.ndarray  # [step, type]
    reach: np.ndarray  # [step, type]: the largest entry of the column that it took off
    worth: np.ndarray  # [step + 1, state, type], before the step
    cost: np.ndarray  # [step + 1, state, type]


def rank_one_paths(mdps: Mdps) -> SubsidyPaths:
    """An arm that this method does not suit has an infinite error."""
    count, size = mdps.speed.shape
    chains = Chains(mdps.rates[:, 1])
    if not chains.plain.any():
        never = np.full((count, size), np.inf)
        return SubsidyPaths(never, never.copy(), np.full(count, np.inf))
    pace = chains.pace[:, None, None]
    matrix = 1 / size - mdps.rates[:, 1] / pace
    matrix[~chains.plain] = np.eye(size)
    columns = np.linalg.solve(matrix.mT, mdps.change.mT / pace)  # [type, column, row] of X
    r0, r1 = mdps.rewards[..., 0], mdps.rewards[..., 1]
    worth = r1 - r0 + (r1[:, None] @ columns)[:, 0]
    handled = (np.abs(r1)[:, None] @ np.abs(columns))[:, 0].max(axis=1)
    handled += np.abs(r1).max(axis=1) * mdps.speed.max(axis=1) / chains.pace
    paths = _checked_paths(_update_all(columns, worth), mdps.typical, chains.growth, handled)
    paths.error[~chains.plain] = np.inf
    return paths


def _update_all(columns: np.ndarray, worth: np.ndarray) -> _Updates:
    count, size = worth.shape
    each = np.arange(count)
    subsidies, pivots, reaches = np.empty((3, size, count))
    worths, costs = np.empty((2, size + 1, size, count))
    states = np.empty((size, count), int)
    cost, active = np.ones((count, size)), np.ones((count, size), bool)
    held_columns, held_rows = np.empty((2, count, min(_PANEL, size), size))
    for step in range(size):
        worths[step], costs[step] = worth.T, cost.T
        roots = np.where(active & (cost > _NO_COST), worth / cost, np.inf)
        x = roots.argmin(axis=1)
        held = step % _PANEL
        pending = held_rows[each, :held, x][:, None] @ held_columns[:, :held]
        column = columns[each, x] - pending[:, 0]
        pending = held_columns[each, :held, x][:, None] @ held_rows[:, :held]
        row = columns[each, :, x] - pending[:, 0]
        pivot = 1 + column[each, x]
        column /= pivot[:, None]
        states[step], subsidies[step], pivots[step] = x, roots[each, x], pivot
        reaches[step] = np.abs(column).max(axis=1)
        active[each, x] = False
        worth -= column * worth[each, x, None]
        cost -= column * cost[each, x, None]
        held_columns[:, held], held_rows[:, held] = column, row
        if held == _PANEL - 1:
            columns -= held_rows.mT @ held_columns
    worths[size], costs[size] = worth.T, cost.T
    return _Updates(states, subsidies, pivots, reaches, worths, costs)


def _checked_paths(
    updates: _Updates, typical: np.ndarray, growth: np.ndarray, handled: np.ndarray
) -> SubsidyPaths:
    """`growth` and `handled` [type] are the first solve's magnification, and its numbers' size."""
    size, count = updates.state.shape
    steps, each = np.arange(size)[:, None], np.arange(count)
    worth, cost = updates.worth[:-1], updates.cost[:-1]
    own_worth, own_cost = worth[steps, updates.state, each], cost[steps, updates.state, each]

    # Each step inherits the rounding of the largest update before it, magnified by the worst.
    rounding = _ROUNDING * _running_maximum(
        np.maximum(updates.reach, 1 / np.abs(updates.pivot)), growth
    )
    worth_error = rounding * _running_maximum(updates.reach * np.abs(own_worth), handled)
    cost_error = rounding * _running_maximum(updates.reach * np.abs(own_cost), np.ones(count))
    error = worth_error + np.abs(updates.subsidy) * cost_error  # [step, type]: of any advantage
    scale = np.abs(updates.subsidy) + typical

    turned_at = np.full((size, count), size)  # [state, type]: the step
    turned_at[updates.state, each] = steps
    advantage = worth - updates.subsidy[:, None] * cost
    margin = error + TIE * np.abs(updates.subsidy)
    returned = (turned_at < steps[:, None]) & (advantage > margin[:, None])
    refuted = returned.any(axis=1)
    last = np.where(refuted.any(axis=0), refuted.argmax(axis=0), size)  # [type]: where it ends

    # An advantage's error moves this step's root, and may hide that of a state close to its own.
    least_cost = np.abs(cost).min(axis=1)
    near = np.abs(advantage) <= margin[:, None]
    near_cost = np.minimum(np.where(near, np.abs(cost), np.inf).min(axis=1), np.abs(own_cost))
    relative = np.where(error == 0, 0, error / (near_cost * scale))
    relative[(own_worth != 0) & (np.abs(own_worth) < NEAR_ZERO * error)] = np.inf
    relative[~(least_cost > _NO_COST) | np.isinf(updates.subsidy)] = np.inf
    relative[~(np.abs(updates.pivot) > _LEAST_PIVOT) & (steps < last)] = np.inf
    worst = np.where(steps <= last, relative, 0).max(axis=0)

    # Once all states rest, acting forgoes exactly one subsidy. This tests every update at once.
    drift = np.abs(updates.cost[-1] - 1).max(axis=0)
    worst = np.where(last == size, np.maximum(worst, drift), worst)

    passive_from = np.full((count, size), np.inf)
    passive_from[each, updates.state] = updates.subsidy
    active_from = np.full((count, size), np.inf)
    for k in np.flatnonzero(last < size):
        step = last[k]
        which = np.flatnonzero(returned[step, :, k])
        roots = worth[step, which, k] / cost[step, which, k]
        passive_from[k] = np.inf
        passive_from[k, updates.state[:step, k]] = updates.subsidy[:step, k]
        active_from[k, which] = roots
        moved = worth_error[step, k] + np.abs(roots) * cost_error[step, k]
        moved /= np.abs(cost[step, which, k]) * (np.abs(roots) + typical[k])
        worst[k] = np.maximum(worst[k], moved.max())
        if (roots - passive_from[k, which] <= BRIEF * (np.abs(roots) + typical[k])).any():
            worst[k] = np.inf  # several states tied, and were turned in the wrong order
    return SubsidyPaths(passive_from, active_from, np.where(np.isnan(worst), np.inf, worst))


def _running_maximum(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """[step, type]: the largest of `first` and the values of the earlier steps."""
    return np.maximum.accumulate(np.vstack([first, values[:-1]]), axis=0)
