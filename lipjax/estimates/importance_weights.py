"""From importance weights, kept in logs, to a gap, its error, and how far to trust it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.engines.importance.tilted import LogSums

FEW_PATHS = 20  # an effective number of paths below this cannot show its own error
HEAVY_PATH = 0.15  # nor can an estimate of which one path carries this share


class Weighted(NamedTuple):
    log_gap: float  # natural logarithm; −∞ if no path lost anything
    relative_error: float  # the standard error, as a share of the gap
    effective_paths: float  # (Σw)² / Σw² over the trunks, which are independent
    heaviest: float  # the share of the estimate that one trunk carries

    @property
    def uneven(self) -> bool:
        """Whether a few paths carry the estimate."""
        return self.effective_paths < FEW_PATHS or self.heaviest > HEAVY_PATH


def summarise(contributions: LogSums, trunks: np.ndarray) -> Weighted:
    """Each replicate's estimate is the sum of the contributions of its `trunks` [aim].

    The error is the larger of those over replicates and over trunks. A few replicates can agree by
    chance, and a run that stops at a tolerance would stop just then.
    """
    replicates = special.logsumexp(contributions.total, axis=0)
    seeds, total = len(replicates), special.logsumexp(replicates)
    if total == -np.inf:
        return Weighted(-np.inf, np.nan, 0.0, np.nan)
    shares = np.exp(replicates - total)
    by_aim = np.exp(special.logsumexp(contributions.total, axis=1) - total)
    squares = np.exp(special.logsumexp(contributions.squares, axis=1) - 2 * total)
    count = seeds * trunks
    over_trunks = ((count * squares - by_aim**2) / (count - 1)).sum()
    error = np.sqrt(max(seeds * shares.var(ddof=1), over_trunks)) if seeds > 1 else np.nan
    effective = 1 / squares.sum()
    heaviest = np.exp(contributions.largest.max() - total)
    return Weighted(*map(float, (total - np.log(seeds), error, effective, heaviest)))
