"""From independent episodes to a gap and its error. Only sums are kept, so memory does not grow."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.engines import losses
from lipjax.engines.runtime import episodes
from lipjax.engines.runtime.episodes import Played
from lipjax.estimates import diagnostics
from lipjax.estimates.intervals import ENOUGH_BURSTS, STEADY, GapEstimate, allowance_for_bursts
from lipjax.policies import Problem
from lipjax.solve.horizon.optimal_plan import FELT
from lipjax.solve.relaxation import staged

_FALSE_ALARM = 1e-4  # of the comparison with bound − reward
_REWARD, _GAP, _BOTH, _STEPS = 0, 1, 2, slice(3, None)  # the quantities of an episode


class EpisodeSums(NamedTuple):
    """Quantities are per arm, and are summed as they differ from the first episode's."""

    n_episodes: np.ndarray
    lossy: np.ndarray  # those with a loss at a step whose weight is felt
    origin: np.ndarray  # [quantity]
    first: np.ndarray  # [quantity]
    second: np.ndarray  # [quantity]: of squares
    capped: np.ndarray  # [cap]: shares of all arms

    @classmethod
    def of(
        cls, problem: Problem, played: Played, earlier: "EpisodeSums | None" = None
    ) -> "EpisodeSums":
        weights = staged(problem.relaxation).weights
        gap = played.loss @ weights
        values = np.column_stack([played.reward, gap, played.reward + gap, played.loss])
        values /= problem.n_arms
        origin = values[0].copy() if earlier is None else earlier.origin
        values -= origin
        felt = np.count_nonzero(weights >= FELT * weights[0])
        new = cls(
            n_episodes=np.array(len(values)),
            lossy=np.array(np.count_nonzero(played.loss[:, :felt].any(axis=1))),
            origin=origin,
            first=values.sum(axis=0),
            second=np.einsum("eq,eq->q", values, values),
            capped=played.capped.sum(axis=0) / problem.n_arms,
        )
        if earlier is None:
            return new
        return cls._make(np.asarray(a + b) for a, b in zip(earlier, new, strict=True))._replace(
            origin=origin
        )

    @property
    def means(self) -> np.ndarray:
        return self.origin + self.first / self.n_episodes

    @property
    def errors(self) -> np.ndarray:
        if self.n_episodes < 2:
            return np.full(len(self.origin), np.nan)
        squares = np.maximum(self.second - self.first**2 / self.n_episodes, 0)
        return np.sqrt(squares / self.n_episodes / (self.n_episodes - 1))

    def by_step(self) -> tuple[np.ndarray, np.ndarray]:
        """[step]: the mean loss, and its standard error."""
        return np.maximum(self.means[_STEPS], 0), self.errors[_STEPS]


def estimate(problem: Problem, sums: EpisodeSums, certain: bool) -> GapEstimate:
    """As in `intervals.estimate`, with an episode that holds a loss in the place of a burst.

    `certain` says that all episodes are the same.
    """
    count, lossy, means, errors = int(sums.n_episodes), int(sums.lossy), sums.means, sums.errors
    reward, reward_se, gap, gap_se = means[_REWARD], errors[_REWARD], means[_GAP], errors[_GAP]
    swing = _loss_of_a_swing(problem)
    if certain or swing == 0:
        return GapEstimate(reward, 0.0 if certain else reward_se, gap, 0.0, gap)
    steady = lossy >= STEADY * count
    if steady or lossy >= ENOUGH_BURSTS:
        if not steady:
            gap_se *= allowance_for_bursts(gap_se / gap)
        upper = gap + special.stdtrit(count - 1, 0.95) * gap_se
        return GapEstimate(reward, reward_se, gap, gap_se, upper)
    size = max(2 * gap * count / max(lossy, 1), swing)
    unseen = special.gammaincinv(lossy + 1, 0.95) - lossy
    return GapEstimate(reward, reward_se, np.nan, np.nan, max(gap, 0) + unseen * size / count)


def _loss_of_a_swing(problem: Problem) -> float:
    """The loss of an episode in which, at every step, √N arms act against the largest index among
    the plan's states. Where that is 0, among all states."""
    relaxation, prices = staged(problem.relaxation), episodes.prices(problem)
    sizes = np.max(losses.by_action(*prices.advantages), axis=0)
    planned = relaxation.plan.sum(axis=2) >= problem.n_arms**-2.0
    usual, any_state = (
        float(relaxation.weights @ (own.max(axis=1) + prices.slot))
        for own in (np.where(planned, sizes, 0), sizes)
    )
    return (usual or any_state) / math.sqrt(problem.n_arms)


def inconsistent(problem: Problem, sums: EpisodeSums) -> diagnostics.Diagnostic | None:
    """Whether the reward and the loss miss the bound, which is the mean of their sum."""
    means, error = sums.means, sums.errors[_BOTH]
    chance = special.stdtrit(int(sums.n_episodes) - 1, 1 - _FALSE_ALARM / 2) * error
    if not abs(means[_BOTH] - problem.relaxation.bound) > chance:
        return None
    return diagnostics.inconsistent_exactly(
        problem, GapEstimate(means[_REWARD], 0, means[_GAP], 0, 0)
    )
