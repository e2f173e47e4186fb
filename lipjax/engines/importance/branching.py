"""How the `tilted` engine spends its steps: long trunks, each of which forks into short branches.

A path needs several mixing times to forget its start, but whether it ends just over the border is
mostly decided in its last steps. So those are drawn again and again from one trunk. Each branch is
an unbiased estimate, and so is their mean.
"""

from typing import NamedTuple

import numpy as np

CHUNK = 32  # steps in one call of the kernel. All runs on a model share its compilation
_MAX_BRANCHES = 256
_UNEXPLAINED = 0.05  # the relative variance allowed for what the tilts miss along a trunk


class BorderTilts(NamedTuple):
    """Tilts that steer the counts to one border. Any tilts give an unbiased estimate."""

    row_losses: np.ndarray  # [row]: those that it counts. Each loss is counted by one aim
    slot_loss: float
    tilts: np.ndarray  # [step, flat state]: θ for each step's targets, in forward order
    charges: np.ndarray  # [step]: the gain from acting at which a tied arm's odds stay as they are
    costs: np.ndarray  # [step]: its share of the variance of where the path ends
    depth: float  # how many standard deviations away the border is
    share: float  # of the gap, as far as is known beforehand
    contested: bool = False  # another way to the same border is about as likely


class Programme(NamedTuple):
    """What one trunk and its branches do, a whole number of chunks long."""

    times: np.ndarray  # [position]: the step of the aim. Negative ones come before it, untilted
    in_trunk: np.ndarray  # bool [position]
    scored: np.ndarray  # bool [position]: a branch ends here
    variance: float  # of the trunk's estimate, relative to its mean squared, as predicted

    @property
    def branches(self) -> int:
        return int(self.scored.sum())

    @property
    def horizon(self) -> int:
        """The steps from a trunk's start to the end of a branch."""
        return int(self.times[-1] - self.times[0] + 1)


def programme(aim: BorderTilts, horizon: int) -> Programme:
    """The fork that gives the least variance for the work, on paths of at least `horizon` steps.

    The variances are those of a normal end point. A trunk that fixes a share f of that point's
    variance has the relative variance 1/√(1 − f²) − 1 if the border is far, and about 2f if near.
    """
    steps = len(aim.tilts)
    horizon = max(horizon, steps)
    tails = np.unique(np.geomspace(1, steps, 64).astype(int))[:, None]
    fixed = np.clip(1 - aim.costs[::-1].cumsum()[tails - 1], 0, 1)
    whole = 2 + np.sqrt(2 * np.pi) * aim.depth / 4
    far = 1 / np.sqrt(np.maximum(1 - fixed**2, whole**-2)) - 1
    trunk = np.minimum(far + 2 * fixed / (1 + aim.depth), whole) + _UNEXPLAINED
    branches = np.arange(1, _MAX_BRANCHES + 1)
    variances = trunk + whole / branches
    lengths = -(-(horizon + (branches - 1) * tails) // CHUNK) * CHUNK
    i, j = np.unravel_index((variances * lengths).argmin(), lengths.shape)
    tail, length = int(tails[i, 0]), int(lengths[i, j])
    fork, trunk_steps = steps - tail, length - int(branches[j]) * tail
    times = np.append(np.arange(fork - trunk_steps, fork), np.tile(np.arange(fork, steps), j + 1))
    return Programme(times, times < fork, times == steps - 1, float(variances[i, j]))
