"""The solutions of the optimality equation at λ*, where it has several.

A *class* is a maximal end component of the actions that lose nothing. The solutions of one type
have one degree of freedom for each of its classes (Schweitzer and Federgruen, 1978): max_u Q may be
lowered by one amount throughout a class. Given those amounts, a state outside the classes is
lowered by the least expected sum of the losses on its way to one, and the amount there.

That is a stochastic shortest path problem whose *nodes* are the classes and the other states. Its
costs are the losses of a known solution, so the rewards, which may be huge, play no part.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import MatrixRankWarning, spsolve

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.solve.markov.end_components import EndComponents
from lipjax.solve.markov.policy_iteration import action_losses
from lipjax.solve.tolerances import ACCURACY, EPS, TIE, Scales, advantage_over_first, merge_ties

_BETTER = 1e-13  # the least relative saving for which policy iteration changes an action
_ROUNDING = 8 * EPS  # of a sum, relative to its terms
_SPARE_ROUNDS = 50  # of policy iteration, beyond one for each state of the largest type


class QFunction(NamedTuple):
    flat_index: np.ndarray  # [flat state], or with costs the advantages [flat state, action]
    q_values: np.ndarray  # [flat state, action]


class SolutionSet:
    """The solutions that differ from `known` only in the `free` flat states, which are whole
    types. Each is given by its *drops* [node]: how far max_u Q lies below the known one.

    `subsidy` sets a scale. With costs it is the price of the whole budgets.
    """

    def __init__(
        self,
        bandit: Bandit,
        subsidy: float,
        known: QFunction,
        classes: EndComponents,
        free: np.ndarray,
    ) -> None:
        self._bandit, self._known, self._node = bandit, known, classes.component
        self.n_nodes = int(self._node.max()) + 1
        self._losses = action_losses(known.flat_index)
        self._subsidy = abs(subsidy)
        self._scale = np.empty(bandit.n_states)
        rewards = np.where(bandit.allowed, bandit.rewards, bandit.rewards[:, :1])
        for block in bandit.blocks:
            self._scale[block.flat] = (
                self._subsidy + Scales.of(rewards[block.flat]).typical[:, None]
            )
        self._fixed = np.ones(self.n_nodes, bool)
        self._fixed[self._node[free]] = False

        # An *exit* is a state and an action that can lead to another node.
        moves = bandit.kernel.tocoo()
        source = rows.state_of(moves.row, bandit.n_actions)
        kept = free[source] & (self._node[source] != self._node[moves.col])
        kept &= bandit.allowed.ravel()[moves.row]
        self._exits, exit_of = np.unique(moves.row[kept], return_inverse=True)
        self._owner = self._node[rows.state_of(self._exits, bandit.n_actions)]  # [exit]
        self._leaving = np.bincount(exit_of, moves.data[kept])  # [exit]: its chance of doing so
        chances = moves.data[kept] / self._leaving[exit_of]
        entries = chances, (exit_of, self._node[moves.col[kept]])
        self._next = sparse.csr_array(entries, shape=(len(self._exits), self.n_nodes))
        self._cost = self._losses.ravel()[self._exits] / self._leaving  # until it has left

    def drops(self, ends: np.ndarray, at_ends: np.ndarray) -> np.ndarray:
        """[node]: the shortest paths to the nodes `ends`, bool [node], by policy iteration.

        Every node must be able to reach an end. There it pays `at_ends` [node].
        """
        ends = ends | self._fixed
        drops, inner = np.where(ends, at_ends, 0.0), np.flatnonzero(~ends)
        if not len(inner):
            return drops
        direct = self._cost + self._next @ drops  # [exit]: without what inner nodes add
        policy = self._likeliest_exits(ends)[inner]
        for _ in range(_SPARE_ROUNDS + np.diff(self._bandit.offsets).max()):
            matrix = sparse.eye_array(len(inner)) - self._next[policy][:, inner]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MatrixRankWarning)  # `solution` checks the result
                drops[inner] = spsolve(matrix.tocsc(), direct[policy])
            costs = self._cost + self._next @ drops
            by_node = np.lexsort([costs, self._owner])
            cheapest = by_node[np.searchsorted(self._owner[by_node], inner)]
            better = costs[cheapest] < (1 - _BETTER) * costs[policy]
            if not better.any():
                break
            policy = np.where(better, cheapest, policy)
        return drops

    def _likeliest_exits(self, ends: np.ndarray) -> np.ndarray:
        """[node]: the first exit of its likeliest path to an end. Such a policy is sure to end."""
        count = len(self._exits)
        moves = self._next.tocoo()
        # The graph runs backwards. Its vertices are the exits, and then the nodes.
        sources = np.append(count + moves.col, np.arange(count))
        targets = np.append(moves.row, count + self._owner)
        lengths = np.append(1 - np.log(moves.data), np.ones(count))
        graph = sparse.csr_array((lengths, (sources, targets)), shape=(count + self.n_nodes,) * 2)
        starts = count + np.flatnonzero(ends)
        _, before, _ = dijkstra(graph, indices=starts, min_only=True, return_predecessors=True)
        return np.asarray(before[count:])

    def solution(self, drops: np.ndarray) -> QFunction:
        """A type keeps the known solution if double precision cannot vouch for the new one."""
        bandit, known = self._bandit, self._known
        losses, rounding = self._losses.copy(), np.zeros_like(self._losses)
        later, now = self._next @ drops, drops[self._owner]
        losses.flat[self._exits] += self._leaving * (later - now)
        rounding.flat[self._exits] = _ROUNDING * self._leaving * (np.abs(later) + np.abs(now))
        index = losses[:, 0] - losses[:, 1:].min(axis=1)

        # The optimality equation says that each state's better action loses nothing.
        error = np.abs(losses.min(axis=1)) + rounding.sum(axis=1)
        accurate = error <= ACCURACY * (np.abs(index) + self._scale)
        sound = np.logical_and.reduceat(accurate, bandit.offsets[:-1])[bandit.type_of]
        tolerance = np.where(sound, error + TIE * (np.abs(index) + self._subsidy), 0)
        if bandit.has_costs:
            tolerance = np.where(sound, error + TIE * self._subsidy, 0)
            losses = np.where(sound[:, None], losses, self._losses)
            losses[losses <= tolerance[:, None]] = 0
            index = advantage_over_first(losses, tolerance)
        else:
            index = merge_ties(np.where(sound, index, known.flat_index), tolerance)

        drop = np.where(sound, drops[self._node], 0)
        value = known.q_values.max(axis=1) - (drop - drop[bandit.offsets[bandit.type_of]])
        return QFunction(index, value[:, None] - action_losses(index))
