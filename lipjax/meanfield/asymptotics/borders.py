"""Where a priority policy starts to lose, seen from a fixed point of its mean field.

An arm loses when it acts against the sign of its Lagrangian index, and so does an unused slot
that has a subsidy. A *border* is a half-space w·μ > b between two levels. Over an upper border,
the states above it take more than the budget. Over a lower one, they cannot fill it.

Which states hold arms is read from the graph of transitions, never from how small a mass is.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from lipjax import rows
from lipjax.meanfield.dynamics.field import EDGE, Field
from lipjax.solve import Relaxation

UPPER, LOWER = 1, -1
_MAX_LOOK_BACK = 1000  # steps, in the two searches that follow a border backwards in time
_HELD = 1e-8  # a share of all arms that is no rounding error
_SAME_EFFECT = 1e-9  # in arms: targets that move a count by amounts this close move it alike


class Border(NamedTuple):
    side: int  # `UPPER` or `LOWER`
    level: int  # the levels before this one are above the border
    weights: np.ndarray  # [state]: w, which is `side` above the border and 0 below
    margin: float  # b − w·μ*: the share of all arms that has to move


class Region:
    """A fixed point μ* with its surroundings, over the states that the field keeps."""

    def __init__(self, field: Field, relaxation: Relaxation, mu: np.ndarray) -> None:
        self.field, self.mu = field, mu
        self.index = relaxation.flat_index[field.kept]
        self.slot_loss = relaxation.subsidy if relaxation.bandit.at_most else 0.0
        self.pieces = field.touching(mu)
        self.degenerate = len(self.pieces) > 1
        if self.degenerate:
            self.level, self.acting = self.pieces[0], field.acting(self.pieces[0], 1.0)
        else:
            self.level, probability = field.split(mu)
            self.acting = field.acting(self.level, probability)
        self.taken = rows.join(self.acting < 1, self.acting > 0)
        # A stable type has one closed class, unless the budget itself pins a class's mass.
        origins = np.lexsort([-mu, field.type_of])[field.firsts]
        if self.degenerate:
            origins = np.union1d(origins, np.flatnonzero(mu > _HELD))
        self.occupied = self.closure(origins, self.taken)
        self.used = self.taken & rows.join(self.occupied, self.occupied)
        allowed = rows.join(np.ones(field.size, bool), field.levels < field.n_eligible)
        self.reachable = self.closure(origins, allowed)

    def closure(self, origins: np.ndarray, open_rows: np.ndarray) -> np.ndarray:
        """[state]: whether arms can get there from `origins` by these rows."""
        entries, root = self.field.kernel.tocoo(), self.field.size
        open_ = open_rows[entries.row]
        sources = np.append(rows.state_of(entries.row[open_]), np.full(len(origins), root))
        targets = np.append(entries.col[open_], origins)
        graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (root + 1,) * 2)
        found = np.zeros(root + 1, bool)
        found[breadth_first_order(graph, root, return_predecessors=False)] = True
        return found[:root]

    @cached_property
    def cyclic_classes(self) -> np.ndarray:
        """[state]: a label that occupied states share if they are of one type and one phase.

        A type has several phases if its arms, as they act at μ*, come round in a fixed period.
        """
        depths, periods = self.periods(self.used)
        phases = depths % periods[self.field.type_of]
        return np.unique(self.field.type_of * self.field.size + phases, return_inverse=True)[1]

    def periods(self, open_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By these rows: the steps [state] from its type's fullest state, and the period [type]."""
        field, entries = self.field, self.field.kernel.tocoo()
        open_ = open_rows[entries.row]
        sources, targets = rows.state_of(entries.row[open_]), entries.col[open_]
        graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (field.size,) * 2)
        origins = np.lexsort([-self.mu, field.type_of])[field.firsts]
        steps = dijkstra(graph, indices=origins, unweighted=True, min_only=True)
        depths = np.where(np.isfinite(steps), steps, 0).astype(int)
        periods = np.zeros(len(field.shares), int)
        np.gcd.at(periods, field.type_of[sources], depths[sources] + 1 - depths[targets])
        return depths, np.maximum(periods, 1)

    @property
    def periodic(self) -> bool:
        return bool(self.cyclic_classes.max() >= len(self.field.shares))

    @property
    def split_states(self) -> np.ndarray:
        """The occupied states of the split level. With at most one, the counts are affine."""
        members = self.field.members(self.level)
        return members[self.occupied[members]]

    def loss(self, mu: np.ndarray) -> float:
        """What the mean field loses at μ in one step, for each arm."""
        visits = self.field.visits(mu)
        unused = max(self.field.budget - visits[rows.ACTIVE].sum(), 0.0)
        return float(visits @ self._row_losses() + self.slot_loss * unused)

    def _row_losses(self) -> np.ndarray:
        return np.maximum(rows.join(self.index, -self.index), 0)

    def misplaced(self, mu: np.ndarray) -> float:
        """The share of all arms, and of their slots, that loses at μ, however little each does."""
        visits = self.field.visits(mu)
        unused = max(self.field.budget - visits[rows.ACTIVE].sum(), 0.0)
        return float(visits[self._row_losses() > 0].sum() + (self.slot_loss > 0) * unused)

    def loses_among(self, states: np.ndarray) -> bool:
        """Whether the policy, as it acts at μ*, loses on these states or on an unused slot."""
        if self.level == self.field.n_eligible and self.slot_loss > 0:
            return True
        return bool((self._row_losses()[self.taken & rows.join(states, states)] > 0).any())

    def border(self, side: int, level: int) -> Border:
        above = self.field.levels < level
        margin = side * (self.field.budget - self.mu[above].sum())
        return Border(side, level, side * above.astype(float), float(margin))

    def exits(self) -> list[Border]:
        """The borders of the piece that holds μ*, which must not be degenerate."""
        found = [self.border(UPPER, self.level)]
        if self.level < self.field.n_eligible:
            found.append(self.border(LOWER, self.level + 1))
        return found

    def lossy_borders(self) -> list[Border]:
        """On each side, the first border beyond which arms could act against their index."""
        levels, n_eligible = self.field.levels, self.field.n_eligible
        found = []
        wanting = levels[self.reachable & (self.index > 0)]
        if len(wanting):
            found.append(self.border(UPPER, int(wanting.max()) + 1))
        unwilling = levels[self.reachable & (self.index < 0) & (levels < n_eligible)]
        if len(unwilling):
            found.append(self.border(LOWER, int(unwilling.min())))
        elif self.slot_loss > 0:
            found.append(self.border(LOWER, n_eligible))
        return found

    def coincide(self, first: Border, second: Border) -> bool:
        """Whether only empty states lie between two borders."""
        same = first.weights[self.occupied] == second.weights[self.occupied]
        return first.side == second.side and bool(same.all())

    def price(self, border: Border, mu: np.ndarray) -> float:
        """The loss for each arm by which the border is overstepped at μ, which lies on it."""
        levels = self.field.levels
        mass = np.where(self.occupied, np.maximum(mu, np.finfo(float).tiny), 0.0)
        mass = np.where(mu > EDGE, mu, mass)
        if border.side == UPPER:
            pushed = levels[(mass > 0) & (levels < border.level)].max(initial=-1)
        else:
            last = self.field.n_eligible
            pushed = levels[(mass > 0) & (levels >= border.level)].min(initial=last)
            if pushed == last:
                return self.slot_loss
        members = (levels == pushed) & (mass > 0)
        if not members.any():
            return 0.0
        losses = np.maximum(border.side * self.index[members], 0)
        return float(losses @ (mass[members] / mass[members].sum()))

    def reach(self, border: Border, split: range) -> str:
        """Whether luck can carry the arms over a border while only the levels `split` are split.

        It is `never`, `edge` (at best onto it, so that rounding M may decide), or `maybe`.

        Give each state the most that one of its arms can add to w·X some steps later, less a
        charge d for each slot that it takes. Any d gives a bound on w·X that holds for all counts.
        """
        field, kernel = self.field, self.field.kernel
        forced = field.levels < split[0]
        free = ~forced & (field.levels <= min(split[-1], field.n_eligible - 1))
        states = self.closure(np.flatnonzero(self.occupied), rows.join(~forced, forced | free))
        value, slots, answer = border.weights, -float(border.side), "maybe"
        for _ in range(min(2 * field.size + 8, _MAX_LOOK_BACK)):
            most = np.maximum.reduceat(np.where(states, value, -np.inf), field.firsts)
            excess = field.shares @ most + field.budget * slots
            # In the second case, neither rounding M up nor rounding the types can add to it.
            if excess < -EDGE or (excess <= EDGE and slots <= 0 and np.ptp(most) == 0):
                return "never"
            if excess <= EDGE:
                answer = "edge"
            if (value == most[field.type_of])[states].all():
                break
            best = np.maximum.reduceat(value[kernel.indices], kernel.indptr[:-1])
            passive, active = best[rows.PASSIVE], best[rows.ACTIVE]
            charge = self._charge(active - passive, forced, free & states)
            if split[-1] == field.n_eligible:  # slots may be left over, so they cannot be paid for
                charge = max(charge, 0.0)
            either = np.where(free, np.maximum(active - charge, passive), passive)
            value, slots = np.where(forced, active - charge, either), slots + charge
        return answer

    def _charge(self, gains: np.ndarray, forced: np.ndarray, free: np.ndarray) -> float:
        """The gain of the last slot, if those that are left at μ* went to the highest gains."""
        order = np.flatnonzero(free)[np.argsort(-gains[free])]
        if len(order) == 0:
            return 0.0
        filled = self.mu[order].cumsum() >= self.field.budget - self.mu[forced].sum()
        return float(gains[order[filled.argmax() if filled.any() else -1]])

    def jumps(self, border: Border, level: int) -> np.ndarray:
        """By how much the luck of one arm can move w·X, in the piece where `level` is split.

        These are from the last step at which luck has any effect. There are none if it never has.
        """
        field, kernel = self.field, self.field.kernel
        acting, mix = field.linearised(self.mu, level)
        row = np.repeat(np.arange(kernel.shape[0]), np.diff(kernel.indptr))
        value = border.weights
        for _ in range(min(field.size, _MAX_LOOK_BACK)):
            reached = value[kernel.indices]
            least = np.minimum.reduceat(reached, kernel.indptr[:-1])
            differences = (reached - least[row])[self.used[row]]
            if differences.max() > _SAME_EFFECT:
                return differences[differences > _SAME_EFFECT]
            mean = kernel @ value
            gain = mean[rows.ACTIVE] - mean[rows.PASSIVE]
            value = mean[rows.PASSIVE] + acting * (gain - mix @ gain)
        return np.zeros(0)
