"""From importance weights, kept in logs, to a gap, its error, and how far to trust it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.engines.tilted import Sums

FEW_PATHS = 20  # an effective number of paths below this cannot show its own error
HEAVY_PATH = 0.15  # nor can an estimate of which one path carries this share


class Weighted(NamedTuple):
    log_gap: float  # natural logarithm; −∞ if no path lost anything
    relative_error: float  # the standard error over replicates, as a share of the gap
    effective_paths: float  # (Σw)² / Σw² over the trunks, which are independent
    heaviest: float  # the share of the estimate that one trunk carries

    @property
    def uneven(self) -> bool:
        """Whether a few paths carry the estimate."""
        return self.effective_paths < FEW_PATHS or self.heaviest > HEAVY_PATH


def summarise(contributions: Sums) -> Weighted:
    """Each replicate's estimate is the sum of its trunks' contributions over all aims."""
    replicates = special.logsumexp(contributions.total, axis=0)
    seeds, total = len(replicates), special.logsumexp(replicates)
    if total == -np.inf:
        return Weighted(-np.inf, np.nan, 0.0, np.nan)
    shares = np.exp(replicates - total)
    error = shares.std(ddof=1) * np.sqrt(seeds) if seeds > 1 else np.nan
    effective = np.exp(2 * total - special.logsumexp(contributions.squares))
    heaviest = np.exp(contributions.largest.max() - total)
    return Weighted(*map(float, (total - np.log(seeds), error, effective, heaviest)))
