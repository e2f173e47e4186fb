"""The mean field that `lookahead` reasons with, and how far N arms stray from it. NumPy only.

A budget of at most M becomes one of exactly M by one more state, which holds M idle arms. To
activate one of them is to leave a slot unused, so its index is −λ.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit, require_two_actions
from lipjax.policies import sure_edges
from lipjax.policies.interface import Problem
from lipjax.solve import priority_orders
from lipjax.solve.relaxation import staged

_PATHS = 200  # that measure the noise, to 5%
_MOST_DRAWS = 4_000_000  # for one step of all paths
_FEWEST_PATHS = 16
_TINY = 1e-300
_MOST_STARTS = 48
_NUDGE = 0.01  # of the way from μ* to a far start
_STRETCH, _STRETCHES = 100, 10  # steps of an orbit between looks at it, and the most looks
_ROUNDING = 1e-12
_OUTLIER = 100  # times the usual size of an index near the margin


class Levels(NamedTuple):
    """LIP's order at each step. A level takes up the places from `first` to before `last`."""

    order: np.ndarray  # [step, place]: the state there
    first: np.ndarray  # [step, state]
    last: np.ndarray  # [step, state]

    @classmethod
    def of(cls, scores: np.ndarray) -> "Levels":
        order = np.argsort(-scores, axis=1, kind="stable")
        pairs = list(zip(np.take_along_axis(-scores, order, axis=1), -scores, strict=True))
        first = np.array([ranked.searchsorted(own, "left") for ranked, own in pairs])
        last = np.array([ranked.searchsorted(own, "right") for ranked, own in pairs])
        return cls(order, first, last)

    def edges(self, step: int, mass: np.ndarray) -> np.ndarray:
        """[edge, state, path]: the mass ahead of each state's level, and then with that level."""
        sums = np.vstack([np.zeros(mass.shape[1]), mass[self.order[step]].cumsum(axis=0)])
        return sums[np.stack([self.first[step], self.last[step]])]


class FluidModel(NamedTuple):
    """In the long run there is one step, which repeats. Masses are shares of N."""

    kernel: sparse.csr_array  # [row, next state]
    indices: np.ndarray  # [step, state]
    plan: np.ndarray  # [step, state, action]: the relaxed optimum
    levels: Levels
    tilt: np.ndarray  # [step, state]: passive mass that LIP puts here beyond an even tie-break
    pivot: np.ndarray  # [step, state]: the share of its level that the plan has passive
    sure: np.ndarray  # [step, edge, state]: whether that edge never crosses the budget
    budget: float
    n_arms: int
    long_run: bool

    @classmethod
    def of(cls, problem: Problem) -> "FluidModel":
        require_two_actions(problem.bandit, "the policy 'lookahead'")
        bandit, relaxation = problem.bandit, problem.relaxation
        kernel, long_run = bandit.kernel, bandit.criterion.long_run
        if long_run:
            index, plan = relaxation.flat_index[None], relaxation.flat_occupation[None]
            subsidies = np.array([relaxation.subsidy])
        else:
            own = staged(relaxation)
            index, plan, subsidies = own.step_index, own.plan, own.subsidies
        scores, firsts, sizes = index, bandit.offsets[:-1], bandit.type_counts(problem.n_arms)
        if bandit.at_most:
            kernel = sparse.block_diag([kernel, np.ones((rows.N_ACTIONS, 1))], format="csr")
            firsts, sizes = bandit.offsets, np.append(sizes, problem.n_active)
            unused = np.clip(bandit.budget - plan[..., 1].sum(axis=1), 0, bandit.budget)
            idle = np.column_stack([bandit.budget - unused, unused])
            plan = np.concatenate([plan, idle[:, None]], axis=1)
            scores = index = np.column_stack([index, -subsidies])
            if long_run:
                order = priority_orders.lagrangian(relaxation)
                scores = -np.append(order.levels, order.n_eligible - 0.5)[None]
        levels, (tilt, pivot) = Levels.of(scores), np.zeros((2, *index.shape))
        if not long_run:
            for step, (flows, level) in enumerate(zip(plan, levels.first, strict=True)):
                mass, passive = flows.sum(axis=1), flows[:, 0]
                share = np.bincount(level, passive) / (np.bincount(level, mass) + _TINY)
                pivot[step] = share[level]
            tilt = plan[..., 0] - plan.sum(axis=2) * pivot
            tilt[np.abs(tilt) < _ROUNDING] = 0
        arms = plan.sum(axis=2) * problem.n_arms
        by_place = sure_edges.find(kernel, firsts, sizes, problem.n_active, levels.order, arms)
        sure = np.stack([np.take_along_axis(by_place, own, 1) for own in levels[1:]], axis=1)
        sized = bandit.budget, problem.n_arms, long_run
        return cls(kernel, index, plan, levels, tilt, pivot, sure, *sized)

    @property
    def size(self) -> int:
        return self.indices.shape[1]

    @property
    def price(self) -> float:
        """What an arm typically loses by the wrong action: the scale of all costs.

        A penalty far above the losses near the margin is left out, or it would hide them all."""
        mass, sizes = self.plan.sum(axis=2), np.abs(self.indices)
        if (weights := self._near_the_margin() * (sizes > 0)).any():
            ranked = np.argsort(sizes, axis=None)
            running = weights.ravel()[ranked].cumsum()
            median = sizes.ravel()[ranked[running.searchsorted(running[-1] / 2)]]
            mass = np.where(sizes > _OUTLIER * median, 0, mass)
        typical = (mass * sizes).sum() / max(mass[sizes > 0].sum(), _TINY)
        return float(typical or sizes.max() or 1.0)

    def _near_the_margin(self) -> np.ndarray:
        """[step, state]: the mass that ranks about as the last active arm does, and that luck can
        give the wrong action."""
        mass, room = self.plan.sum(axis=2), min(self.budget, 1 - self.budget)
        edges = np.stack([self.levels.edges(*own) for own in enumerate(mass[..., None])])[..., 0]
        within = np.ptp(edges.clip(self.budget - room, self.budget + room), axis=1)
        safe = np.where(self.indices > 0, self.sure[:, 1], self.sure[:, 0])
        return ~safe * mass * within / (np.ptp(edges, axis=1) + _TINY)

    def passive(self, step: int, mass: np.ndarray) -> np.ndarray:
        """[state, path]: what LIP leaves passive of this mass."""
        ahead, through = self.levels.edges(step, mass)
        share = np.clip((through - self.budget) / np.maximum(through - ahead, 1e-15), 0, 1)
        mixed = (share > 0) & (share < 1)
        return mass * share + mixed * self.tilt[step, :, None]

    def loss(self, step: int, mass: np.ndarray, passive: np.ndarray) -> np.ndarray:
        """[path]."""
        index = self.indices[step]
        return np.maximum(index, 0) @ passive + np.maximum(-index, 0) @ (mass - passive)


class Noise(NamedTuple):
    """Paths of N arms under LIP, from the relaxed optimum."""

    variance: np.ndarray  # [step, edge, state]: of `Levels.edges`, built up from step 0 on
    fresh: np.ndarray  # the same, for the noise of the last move alone
    loss: np.ndarray  # [step]: the mean


def noise(model: FluidModel, n_steps: int) -> Noise:
    """Each move adds a normal noise with the multinomial covariance of the paths' mean flows.

    A fixed set of paths stands for the covariance matrix, which a large model has no room for.
    """
    kernel, size = model.kernel, model.size
    forward, entries = sparse.csr_array(kernel.T), kernel.tocoo()
    n_paths = max(_FEWEST_PATHS, min(_PATHS, _MOST_DRAWS // kernel.nnz))
    rng = np.random.Generator(np.random.Philox(0))
    draws = np.sqrt(entries.data)[:, None] * rng.standard_normal((kernel.nnz, n_paths))
    draws -= draws.mean(axis=1, keepdims=True)
    starts = kernel.indptr[:-1]
    draws -= entries.data[:, None] * np.add.reduceat(draws, starts)[entries.row]

    mass = np.tile(model.plan[0].sum(axis=1)[:, None], n_paths)
    variance, fresh = np.zeros((2, n_steps, 2, size))
    loss, shock = np.zeros(n_steps), np.zeros_like(mass)
    for time in range(n_steps):
        step = min(time, len(model.indices) - 1)
        variance[time] = model.levels.edges(step, mass).var(axis=2)
        fresh[time] = model.levels.edges(step, shock).var(axis=2)
        passive = model.passive(step, mass)
        loss[time] = model.loss(step, mass, passive).mean()
        flows = rows.join(passive, mass - passive)
        scale = np.sqrt(np.maximum(flows.mean(axis=1), 0) / model.n_arms)
        landing = scale[entries.row], (entries.col, np.arange(kernel.nnz))
        shock = sparse.csr_array(landing, shape=(size, kernel.nnz)) @ draws
        shock = shock[:, rng.permutation(n_paths)]
        mass = forward @ flows + shock
    return Noise(variance, fresh, loss)


class Orbits(NamedTuple):
    """Where LIP's mean field ends. The first orbit starts beside μ*, and the others far from it."""

    end: np.ndarray  # [state, orbit]
    loss: np.ndarray  # [orbit]: the mean over its last steps
    at_rest: np.ndarray  # [orbit]


def orbits(model: FluidModel, bandit: Bandit) -> Orbits:
    """A short search for a cycle or a trap. Each far start holds a type's arms in one state."""
    rng = np.random.Generator(np.random.Philox(0))
    sizes, optimum = np.diff(bandit.offsets), model.plan[0].sum(axis=1)
    count = min(_MOST_STARTS, max(2, _MOST_DRAWS // 100 // model.kernel.nnz))
    corners = rng.integers(sizes, size=(count, len(sizes)))
    spread = np.linspace(0, sizes - 1, count // 2 + 1)
    corners[: len(spread)] = spread.round()
    far = np.zeros((len(optimum), count))
    far[bandit.n_states :] = optimum[bandit.n_states :, None]
    far[bandit.offsets[:-1] + corners, np.arange(count)[:, None]] = bandit.shares
    near = optimum + _NUDGE * (far @ rng.dirichlet(np.ones(count)) - optimum)

    mass, forward = np.column_stack([near, far]), sparse.csr_array(model.kernel.T)
    for _ in range(_STRETCHES):
        loss = np.zeros(count + 1)
        for _ in range(_STRETCH):
            passive = model.passive(0, mass)
            loss += model.loss(0, mass, passive) / _STRETCH
            before, mass = mass, forward @ rows.join(passive, mass - passive)
        at_rest = np.abs(mass - before).max(axis=0) < _ROUNDING
        if at_rest.all():
            break
    last = model.loss(0, mass, model.passive(0, mass))
    return Orbits(mass, np.where(at_rest, last, loss), at_rest)
