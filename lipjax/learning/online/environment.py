"""Any `Bandit` as a Gymnasium environment, so that others' agents can meet the bound and LIP."""

import os
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lipjax import rows
from lipjax.bandit import Bandit, require_long_run, require_two_actions
from lipjax.checks import as_floats
from lipjax.checks.labelled import in_order
from lipjax.engines import initial_states
from lipjax.errors import LipjaxError, checked_integer, require
from lipjax.formats import load
from lipjax.learning.online import registration
from lipjax.solve import priority_orders, relax
from lipjax.solve.relaxation import check_bandit

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = require("gymnasium", "gym", "the Gymnasium environment")

_MOST_ARMS = 10**7

registration.register()


class Environment(gymnasium.Env[np.ndarray, np.ndarray]):
    """N arms of a bandit, as one continuing task.

    An observation is each arm's state, numbered within its type, which `types` [arm] gives. An
    action is a score for each arm: the `n_active` highest are activated, with ties broken at
    random. So every action keeps the budget, and a mask of M ones activates just those arms. Under
    a budget of at most M, an arm also needs a score above 0.

    The reward is the mean over the arms, whose long-run average cannot pass `bound`. `info` holds
    each arm's `active` and `rewards`. `start` is "uniform", "stationary" or a state's label.
    `bandit` may also be a name or a file, as for `load`.
    """

    def __init__(
        self, bandit: Bandit | str | os.PathLike[str], n_arms: int, *, start: str = "uniform"
    ) -> None:
        if isinstance(bandit, str | os.PathLike):
            bandit = load(bandit)
        n_arms = checked_integer("the number of arms N", n_arms, 2, _MOST_ARMS)
        require_long_run(check_bandit(bandit), "the Gymnasium environment")
        require_two_actions(bandit, "the Gymnasium environment")
        relaxation = relax(bandit.at_size(n_arms))
        self.bound = relaxation.bound
        self.n_active = bandit.n_active(n_arms)
        self.types = initial_states.arm_types(bandit, n_arms)
        self.observation_space = gymnasium.spaces.MultiDiscrete(np.diff(bandit.offsets)[self.types])
        self.action_space = gymnasium.spaces.Box(-1, 1, (n_arms,), np.float32)
        arguments = {"bandit": bandit, "n_arms": n_arms, "start": start}
        self.spec = gymnasium.envs.registration.EnvSpec(
            registration.ENVIRONMENT_ID, registration.ENTRY_POINT, kwargs=arguments
        )
        self._bandit, self._first = bandit, bandit.offsets[self.types]
        self._start = initial_states.law(relaxation, start)
        self._lip = _scores(priority_orders.lagrangian(relaxation))
        self._cumulative = _running_sums(bandit)
        self._states: np.ndarray | None = None  # flat

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        super().reset(seed=seed)
        streams = self.np_random.integers(2**63, size=1)
        (self._states,) = initial_states.draw_states(
            self._bandit, len(self.types), self._start, streams
        )
        return self._states - self._first, {}

    def step(
        self, action: ArrayLike
    ) -> tuple[np.ndarray, float, bool, bool, dict[str, np.ndarray]]:
        if self._states is None:
            raise LipjaxError("call `reset` before the first `step`")
        active = self._chosen(action)
        visited = rows.of(self._states, active)
        rewards = self._bandit.rewards.ravel()[visited]
        self._states = self._moved(visited)
        info = {"active": active, "rewards": rewards}
        return self._states - self._first, float(rewards.mean()), False, False, info

    def lip(self, observation: ArrayLike) -> np.ndarray:
        """The action of the Lagrangian index policy."""
        states = _by_number(observation, np.asarray(observation), "an observation")
        if not self.observation_space.contains(states):
            raise LipjaxError(f"an observation is a state for each of the {len(self.types):,} arms")
        return self._lip[self._first + states]

    def _chosen(self, action: ArrayLike) -> np.ndarray:
        scores = _by_number(action, as_floats(action, "an action"), "an action")
        if scores.shape != self.types.shape or np.isnan(scores).any():
            raise LipjaxError(
                f"an action is a score for each of the {len(self.types):,} arms, with no NaN. "
                f"This one has shape {scores.shape}"
            )
        shuffled = self.np_random.permutation(len(scores))
        best = shuffled[np.argsort(-scores[shuffled], kind="stable")[: self.n_active]]
        active = np.zeros(len(scores), bool)
        active[best] = True
        return active & (scores > 0) if self._bandit.at_most else active

    def _moved(self, visited: np.ndarray) -> np.ndarray:
        kernel = self._bandit.kernel
        draws = visited + self.np_random.random(len(visited))
        entries = self._cumulative.searchsorted(draws, side="right")
        return kernel.indices[np.minimum(entries, kernel.indptr[visited + 1] - 1)]


def _by_number(given: ArrayLike, values: np.ndarray, what: str) -> np.ndarray:
    """In the order of the arms, if a Series is labelled with their numbers."""
    if not hasattr(given, "loc") or values.ndim != 1:
        return values
    return in_order(given, values, [str(arm) for arm in range(len(values))], what)


def _running_sums(bandit: Bandit) -> np.ndarray:
    """For each non-zero of the kernel: its row's number, plus the row's probabilities up to it."""
    kernel = bandit.kernel
    row = np.arange(kernel.shape[0]).repeat(np.diff(kernel.indptr))
    sums = kernel.data.cumsum()
    before = np.append(0, sums)[kernel.indptr[:-1]]
    running = row + np.minimum(sums - before[row], 1)
    running[kernel.indptr[1:] - 1] = np.arange(kernel.shape[0]) + 1
    return running


def _scores(order: priority_orders.Order) -> np.ndarray:
    """[flat state]: the order as scores in the action space, above 0 where an arm may act."""
    ranks = order.n_eligible - order.levels
    return (ranks / max(np.abs(ranks).max(), 1)).astype(np.float32)
