"""The path of best policies as the subsidy rises, which is what gives the Whittle index."""

import math
from typing import NamedTuple

import numpy as np

from lipjax.solve.tolerances import EPS

BRIEF = 1e-9  # an action that is best over a shorter range never was, relative to the subsidy
_SPLIT = 64 * EPS  # the same near a subsidy of zero, relative to the least reward


class SubsidyPaths(NamedTuple):
    passive_from: np.ndarray  # [type, state]: where it first turns passive
    active_from: np.ndarray  # [type, state]: where it turns back, or ∞
    error: np.ndarray  # [type]: the estimated error, relative to each index's own scale

    def put(self, which: np.ndarray, paths: "SubsidyPaths") -> None:
        """Overwrite these types' paths."""
        for whole, part in zip(self, paths, strict=True):
            whole[which] = part


class SwitchLog:
    """Records where each state of one arm changes its action. All start active."""

    def __init__(self, size: int, least_reward: float) -> None:
        self._subsidies: list[list[float]] = [[] for _ in range(size)]
        self._least_reward = least_reward
        self._returns: dict[int, float] = {}

    def _brief(self, earlier: float, later: float) -> bool:
        longest = BRIEF * abs(later) + _SPLIT * self._least_reward
        return math.isfinite(longest) and later - earlier <= longest

    def add(self, state: int, subsidy: float) -> None:
        own = self._subsidies[state]
        if own and self._brief(own[-1], subsidy):
            own.pop()  # the model's numbers were rounded, and that can split a tie this way
        else:
            own.append(subsidy)
        self._returns.pop(state, None)
        if len(own) > 1:
            self._returns[state] = own[1]

    def refuted(self, subsidy: float) -> bool:
        """Whether some state turned active again, and still is so well after that."""
        return any(not self._brief(since, subsidy) for since in self._returns.values())

    @property
    def n_passive(self) -> int:
        return sum(len(own) % 2 for own in self._subsidies)

    def path(self, error: float) -> SubsidyPaths:
        first_two = np.array([[*own, np.inf, np.inf][:2] for own in self._subsidies])
        return SubsidyPaths(first_two[None, :, 0], first_two[None, :, 1], np.array([error]))
