"""The prices λ ≥ 0 that minimise the dual, Σ share·g(λ) + λ·budget, by Dantzig and Wolfe's method.

A *column* is one policy for every type. The master programme mixes columns within the budgets, and
its dual is a set of prices. Solving the MDPs there either finds a better column or proves the mix
optimal. The master has one row for each resource and one more, however many types there are.

Near the end, columns differ in one state of one type, by far less than HiGHS's tolerances. So they
are subtracted type by type, and the master's few pivots are taken here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.solve.markov.priced_policy_iteration import PricedMdps, at_prices, evaluate, optimise
from lipjax.solve.tolerances import EPS

_SAME_HEIGHT = 4 * EPS  # of two columns, relative to the gains in which they differ
_LEAST_PIVOT = 1e-11  # relative to the largest entry of its direction
_NUDGE = 1e-12  # of a budget. Prices that so small a change moves are not unique
_SAME_PRICES = 1e-12  # relative to what the whole budgets are worth
_SMOOTHING = 0.7  # the weight of the best prices so far, in those that are tried next (Wentges)
_ROUNDS_A_ROW = 1000  # far more than a search takes
_COLUMNS_A_ROW = 12  # that are kept


class PolicyColumn(NamedTuple):
    actions: list[np.ndarray]  # by block: [type, state]
    gain: np.ndarray  # [type, term], from the type's anchor


class Mix(NamedTuple):
    """A solution of the master programme."""

    columns: list[PolicyColumn]
    weights: np.ndarray  # [column]
    prices: np.ndarray  # [resource]
    degenerate: bool  # whether other prices may do as well


class ColumnGeneration:
    def __init__(self, bandit: Bandit, anchors: np.ndarray) -> None:
        self.bandit, self.anchors = bandit, anchors
        self.mdps = [PricedMdps.of(bandit, block) for block in bandit.blocks]
        self.values = [evaluate(own, np.zeros(own.flat.shape, np.int8)) for own in self.mdps]
        self._columns = [self._column()]  # the first spends nothing, and so is always feasible

    def _column(self) -> PolicyColumn:
        gain = np.empty((len(self.bandit.arms), 1 + len(self.bandit.budgets)))
        for mdps, values in zip(self.mdps, self.values, strict=True):
            gain[mdps.types] = values.gain[np.arange(len(mdps.types)), self.anchors[mdps.types]]
        return PolicyColumn([values.actions.copy() for values in self.values], gain)

    def best_at(self, prices: np.ndarray) -> PolicyColumn:
        """The optimal policies at these prices, whose values are then in `values`."""
        for mdps, values in zip(self.mdps, self.values, strict=True):
            optimise(mdps, values, prices)
        return self._column()

    def solve(self, budgets: np.ndarray) -> Mix:
        shares, n_rows = self.bandit.shares, len(budgets) + 1
        basis = np.arange(n_rows)  # the slacks, then the columns
        centre, least = np.zeros(len(budgets)), np.inf
        for _ in range(_ROUNDS_A_ROW * n_rows):
            mix, basis = _master(self._columns, shares, budgets, basis)
            trials = [mix.prices]
            if len(budgets) > 1 and least < np.inf:  # with one price, each round about halves
                trials.insert(0, _SMOOTHING * centre + (1 - _SMOOTHING) * mix.prices)
            for prices in trials:
                column = self.best_at(prices)
                dual = shares @ at_prices(column.gain, prices) + prices @ budgets
                if dual < least:
                    centre, least = prices, dual
                if self._improves(column, mix):
                    break
            else:
                break
            self._columns.append(column)
            basis = self._pruned(basis)
        return mix

    def _improves(self, column: PolicyColumn, mix: Mix) -> bool:
        if any(np.array_equal(column.gain, known.gain) for known in self._columns):
            return False
        heaviest = mix.columns[int(mix.weights.argmax())]
        lead, size = _differences([column], heaviest, self.bandit.shares)
        return bool(at_prices(lead - _SAME_HEIGHT * size, mix.prices)[0] > 0)

    def _pruned(self, basis: np.ndarray) -> np.ndarray:
        """Drop the oldest column that is not in use, if there are many. Returns the same basis."""
        n_slacks = len(basis) - 1
        if len(self._columns) <= _COLUMNS_A_ROW * len(basis):
            return basis
        oldest = next(j for j in range(1, len(self._columns)) if j + n_slacks not in basis)
        del self._columns[oldest]
        return basis - (basis > oldest + n_slacks)

    def extreme_prices(self, mix: Mix) -> list[np.ndarray]:
        """The distinct optimal prices at which each price is least, and greatest."""
        if not mix.degenerate:
            return [mix.prices]
        budgets = self.bandit.budgets
        nudges = _NUDGE * np.diag(budgets)
        distinct: list[np.ndarray] = []
        for nudge in *nudges, *-nudges:
            prices = self.solve(budgets + nudge).prices
            apart = (np.abs(prices - known) @ budgets for known in distinct)
            if all(distance > _SAME_PRICES * prices @ budgets for distance in apart):
                distinct.append(prices)
        return distinct


def _differences(
    columns: Sequence[PolicyColumn], reference: PolicyColumn, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[column, term]: each one's lead, and the size of the gains that do not cancel in it."""
    leads, sizes = [], []
    for column in columns:
        lead = column.gain - reference.gain
        leads.append(shares @ lead)
        sizes.append(shares @ (np.abs(column.gain) * (lead != 0)))
    return np.array(leads), np.array(sizes)


def _master(
    columns: list[PolicyColumn], shares: np.ndarray, budgets: np.ndarray, basis: np.ndarray
) -> tuple[Mix, np.ndarray]:
    """The revised simplex method, from a feasible basis. Each budget is its own row's unit."""
    n_slacks, basis = len(budgets), basis.copy()
    reference = columns[-1]
    lead, size = _differences(columns, reference, shares)
    spent = np.vstack([-lead[:, 1:].T / budgets[:, None], np.ones(len(columns))])
    matrix = np.hstack([np.eye(n_slacks + 1, n_slacks), spent])
    earned = np.append(np.zeros(n_slacks), lead[:, 0])
    right = np.append(1 + shares @ reference.gain[:, 1:] / budgets, 1)
    for pivots_left in reversed(range(10 * matrix.shape[1])):
        square = matrix[:, basis]
        amounts = np.maximum(np.linalg.solve(square, right), 0)
        duals = np.linalg.solve(square.T, earned[basis])
        prices = np.maximum(duals[:-1], 0) / budgets
        prices[basis[basis < n_slacks]] = 0
        reduced = earned - duals @ matrix - _SAME_HEIGHT * np.abs(duals) @ np.abs(matrix)
        reduced[n_slacks:] -= _SAME_HEIGHT * at_prices(size, prices)
        reduced[basis] = 0
        entering = reduced.argmax()
        if not reduced[entering] > 0 or not pivots_left:
            break
        direction = np.linalg.solve(square, matrix[:, entering])
        # Of rows that block at once, the largest pivot is the safest.
        blocking = np.flatnonzero(direction > _LEAST_PIVOT * np.abs(direction).max())
        if not len(blocking):
            break
        ratios = amounts[blocking] / direction[blocking]
        basis[blocking[np.lexsort([-direction[blocking], ratios])[0]]] = entering
    reach = _NUDGE * np.abs(np.linalg.inv(square)[:, :-1]).max(axis=1)
    used = (basis >= n_slacks) & (amounts > 0)
    mixed = [columns[j - n_slacks] for j in basis[used]]
    weights = amounts[used] / amounts[used].sum()
    return Mix(mixed, weights, prices, bool((amounts < reach).any())), basis
