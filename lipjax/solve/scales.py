"""What counts as small: the scales of an arm's rewards, and the tolerances that follow them.

No scale here is set by the largest reward. A penalty of −1e18 that the best policy avoids, or the
cost of an age that is never reached, must not blur the states that matter.
"""

from typing import NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
TIE = 1e-10  # indices closer than this are equal, relative to their size and the subsidy's
ACCURACY = 1e-8  # the largest estimated error that passes, relative to a result's own scale
USELESS = 1e-2  # an error past this, on the same scale, is refused and not just warned of
_INPUT_ULPS = 4  # how far a reward may be from the number that its author meant
_RESIDUE = 16 * EPS  # what a sum like 1 − 0.8 − 0.2 leaves of zero, relative to the median reward
_PENALTY = 1e6  # a larger median may be a penalty, beside which true rewards look like residues


class Scales(NamedTuple):
    """Sizes of rewards, as they differ from the centre. Both are 0 if all rewards are equal."""

    centre: np.ndarray  # [type]: of each state's better reward, the one nearest to zero
    least: np.ndarray  # [type]: the smallest difference that is more than rounding
    typical: np.ndarray  # [type]: the median difference, unless the rewards grow geometrically

    @classmethod
    def of(cls, rewards: np.ndarray) -> "Scales":
        """From rewards [type, state, action]."""
        each = np.arange(len(rewards))
        best = np.maximum(rewards[..., 0], rewards[..., 1])
        centre = best[each, np.abs(best).argmin(axis=1)]
        differences = np.abs(rewards.reshape(len(rewards), -1) - centre[:, None])
        differences[differences <= input_rounding(centre)[:, None]] = 0
        differences.sort(axis=1)
        count = differences.shape[1]

        def least_and_median(above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            first = np.minimum((differences <= above[:, None]).sum(axis=1), count - 1)
            return differences[each, first], differences[each, (first + count - 1) // 2]

        _, median = least_and_median(np.zeros(len(rewards)))
        least, median = least_and_median(_RESIDUE * np.minimum(median, _PENALTY))
        return cls(centre, least, np.minimum(median, count * least))


def input_rounding(rewards: np.ndarray) -> np.ndarray:
    """Rewards were rounded at their own size before we saw them."""
    return _INPUT_ULPS * np.spacing(np.abs(rewards))


def tie_tolerance(rewards: np.ndarray, scores: np.ndarray, subsidy: float = 0.0) -> np.ndarray:
    """[type, state]: how near a score must be to another, or to zero, to be equal to it."""
    scales = Scales.of(rewards)
    passive, active = rewards[..., 0], rewards[..., 1]
    larger = np.maximum(np.abs(passive), np.abs(active))
    # Equal rewards cancel exactly, however large they are.
    given = np.where(passive == active, 0, input_rounding(larger))
    given += input_rounding(scales.centre)[:, None]
    own = np.where(np.isfinite(scores), np.abs(scores), 0)
    return TIE * own + TIE * abs(subsidy) + TIE * scales.least[:, None] + given


def merge_ties(scores: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Give scores that differ only by rounding one value, which is 0 for those near 0."""
    scores = np.where(np.abs(scores) <= tolerance, 0.0, scores)
    order = np.argsort(scores, kind="stable")
    ranked, slack = scores[order], tolerance[order]
    with np.errstate(invalid="ignore"):  # infinite scores tie by being equal
        new = np.append(True, np.diff(ranked) > np.minimum(slack[1:], slack[:-1]))
    scores[order] = ranked[new][np.cumsum(new) - 1]
    return scores
