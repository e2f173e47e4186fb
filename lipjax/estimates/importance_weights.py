"""From importance weights, kept in logs, to a gap, its error, and how far to trust it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.engines.importance.tilted import LogSums
from lipjax.estimates.diagnostics import Diagnostic

FEW_PATHS = 20  # an effective number of paths below this cannot show its own error
HEAVY_PATH = 0.15  # nor can an estimate of which one path carries this share
_MAY_MISS = "paths may miss losses"

NO_LOSS = Diagnostic(_MAY_MISS, "no path ended in a loss. Use more steps")
CONTESTED = Diagnostic(
    _MAY_MISS,
    "the arms have several ways to a loss that are about as likely, and the paths follow only the "
    "likeliest. The estimate may be too low",
)
UNWEIGHED_BORDER = Diagnostic(
    _MAY_MISS,
    "some losses are far dearer than the common ones, and no path was found that leads to them. "
    "The estimate may be too low",
)


class Weighted(NamedTuple):
    log_gap: float  # natural logarithm; −∞ if no path lost anything
    relative_error: float  # the standard error, as a share of the gap
    effective_paths: float  # (Σw)² / Σw² over the trunks, which are independent
    heaviest: float  # the share of the estimate that one trunk carries

    @property
    def uneven(self) -> bool:
        """Whether a few paths carry the estimate."""
        return self.effective_paths < FEW_PATHS or self.heaviest > HEAVY_PATH

    @property
    def diagnostic(self) -> Diagnostic | None:
        if self.log_gap == -np.inf:
            return NO_LOSS
        if not self.uneven:
            return None
        note = (
            f"a few paths carry the estimate: it rests on about {self.effective_paths:.0f}, and "
            f"one has {self.heaviest:.0%} of it. It may be too low by more than its error. Use "
            f"more steps, or the engine 'counts' if that can see the gap"
        )
        return Diagnostic(_MAY_MISS, note)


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
