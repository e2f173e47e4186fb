"""What counts as small: the scales of an arm's rewards, and the tolerances that follow them.

No scale here is set by the largest reward. A penalty of −1e18 that the best policy avoids, or the
cost of an age that is never reached, must not blur the states that matter.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
TIE = 1e-10  # indices closer than this are equal, relative to their size and the subsidy's
ACCURACY = 1e-8  # the largest estimated error that passes, relative to a result's own scale
USELESS = 1e-2  # an error past this, on the same scale, is refused and not just warned of
NEAR_ZERO = 1e4  # an index within this multiple of its error needs more proof than a typical one
_WORTHLESS = 10 * TIE  # a slot worth less is not used, relative to the subsidy
_SELDOM = 100  # a typical reward counts for no more than this multiple of the gain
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
        centre = _centre(rewards)
        differences = np.abs(rewards.reshape(len(rewards), -1) - centre[:, None])
        differences[differences <= input_rounding(centre)[:, None]] = 0
        differences.sort(axis=1)
        count = differences.shape[1]

        def first_above(size: np.ndarray) -> np.ndarray:
            return np.minimum((differences <= size[:, None]).sum(axis=1), count - 1)

        upper_median = differences[each, (first_above(np.zeros(len(rewards))) + count) // 2]
        first = first_above(_RESIDUE * np.minimum(upper_median, _PENALTY))
        least, median = differences[each, first], differences[each, (first + count - 1) // 2]
        return cls(centre, least, np.minimum(median, count * least))


def input_rounding(rewards: np.ndarray) -> np.ndarray:
    """Rewards were rounded at their own size before we saw them."""
    return _INPUT_ULPS * np.spacing(np.abs(rewards))


def _centre(rewards: np.ndarray) -> np.ndarray:
    best = reduce(np.maximum, np.moveaxis(rewards, -1, 0))  # far quicker than `max` on that axis
    return best[np.arange(len(best)), np.abs(best).argmin(axis=1)]


def effective_reward(typical: np.ndarray, gain: np.ndarray, rarest: np.ndarray) -> np.ndarray:
    """[type]: the typical reward, or less if it is seldom met, as when only an overflow costs.

    `gain` is without the centre. It may be truly 0, but cannot be tiny unless `rarest` is: a lower
    bound on the chance of any passage between states.
    """
    return np.minimum(typical, _SELDOM * np.maximum(np.abs(gain), typical * rarest))


def rarest_passage(transitions: np.ndarray) -> np.ndarray:
    """[type]: the product over states of each one's least probability."""
    rows = transitions.reshape(*transitions.shape[:2], -1)
    return np.asarray(rows.min(axis=2, where=rows > 0, initial=1).prod(axis=1))


def residues(rewards: np.ndarray) -> np.ndarray:
    """[type, state]: what rounding may have left of a difference of rewards meant to be zero."""
    size = _RESIDUE * np.minimum(Scales.of(rewards).typical, _PENALTY)
    return np.where(rewards[..., 0] == rewards[..., 1], 0, size[:, None])


def tie_tolerance(rewards: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """[type, state]: how near a score must be to another, or to zero, to be equal to it."""
    passive, active = rewards[..., 0], rewards[..., 1]
    larger = np.maximum(np.abs(passive), np.abs(active))
    # Equal rewards cancel exactly, however large they are.
    given = np.where(passive == active, 0, input_rounding(larger))
    given += input_rounding(_centre(rewards))[:, None]
    own = np.where(np.isfinite(scores), np.abs(scores), 0)
    return TIE * own + given


def score_tolerance(rewards: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """`tie_tolerance` for a Whittle or myopic score, which has no subsidy to set its scale."""
    return tie_tolerance(rewards, scores) + residues(rewards)


def worth_a_slot(index: np.ndarray, subsidy: np.ndarray | float) -> np.ndarray:
    """An unused slot forgoes λ* and acting forgoes −index, so a slot is worth index + λ*."""
    return index + subsidy > _WORTHLESS * np.abs(subsidy)


def merge_ties(scores: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Give scores that differ only by rounding one value, which is 0 for those near 0."""
    scores = np.where(np.abs(scores) <= tolerance, 0.0, scores)
    order = np.argsort(scores, kind="stable")
    ranked, slack = scores[order], tolerance[order]
    with np.errstate(invalid="ignore"):  # infinite scores tie by being equal
        new = np.append(True, np.diff(ranked) > np.minimum(slack[1:], slack[:-1]))
    scores[order] = ranked[new][np.cumsum(new) - 1]
    return scores


def advantage_over_first(losses: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """[state, action]: Q(x,u) − Q(x,0) with its ties merged, from max_v Q(x,v) − Q(x,u).

    All actions of a state have one `tolerance` [state], so that those which tie stay tied.
    """
    advantage = losses[:, :1] - losses
    finite = np.isfinite(advantage)
    slack = tolerance[:, None] + _RESIDUE * np.abs(advantage)
    if finite.any():  # or all has overflowed, which the caller's checks find
        advantage[finite] = merge_ties(advantage[finite], slack[finite])
    return advantage
