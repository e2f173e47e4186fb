"""Sequential estimation: run, look, grow the sample or stop, and warn.

Every gap that is not solved for is measured here. A `Sample` says what is drawn and what it shows,
and its `StoppingRule` how far it may grow.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol

from lipjax.batch.plan import Pause, Snapshot
from lipjax.estimates import diagnostics
from lipjax.estimates.intervals import GapEstimate
from lipjax.sweeps.gap.measurement import Measurement

USUAL_TOLERANCE = 0.01  # of the gap: the standard error at which a run of no given length stops
FEWEST_TO_STOP = 8  # replicates. With fewer, a run stops when its error is too small by chance


class Look(NamedTuple):
    """What the sample shows so far."""

    found: Measurement
    relative_error: float  # the standard error, as a share of the gap
    replicates: float  # the independent values that this error rests on
    work: str  # such as "1,000 steps"
    trusted: bool  # nothing suggests that the error is too small
    futile: bool = False  # a larger sample would show no more


class StoppingRule(NamedTuple):
    """Sizes are in the sample's own unit: steps, batches of paths, or episodes."""

    rtol: float | None  # as the user asked. A sample that falls short of it is warned of
    unasked: float | None  # the tolerance without `rtol`, or None to run to the largest size
    largest: int
    grown: Callable[[int, Look], int]  # the next size, which is then cut to the largest


class Sample(Protocol):
    rule: StoppingRule

    @property
    def size(self) -> int:
        """What it has after `run`."""

    def run(self) -> Generator[Pause, None, Look]: ...

    def extend(self, size: int) -> None: ...

    def restore(self, saved: Snapshot) -> None: ...


def measure(sample: Sample, saved: Snapshot | None) -> Generator[Pause, None, Measurement]:
    rule = sample.rule
    if saved:
        sample.restore(saved)
    while True:
        look = yield from sample.run()
        if stopped := _reason_to_stop(rule, look, sample.size):
            break
        sample.extend(min(rule.grown(sample.size, look), rule.largest))
    found = look.found._replace(stopped=stopped)
    stopped_early = stopped == "rtol" and sample.size < rule.largest
    if stopped_early and look.replicates < FEWEST_TO_STOP and look.relative_error > 0:
        found = found.noting(diagnostics.few_replicates(found.seeds, FEWEST_TO_STOP))
    if stopped == "cap":
        found = found.noting(diagnostics.capped(look.work, rule.rtol))
    if found.seeds == 1 and math.isnan(found.estimate.reward_se):
        found = found.noting(diagnostics.ONE_SEED)
    return found


def _reason_to_stop(rule: StoppingRule, look: Look, size: int) -> str | None:
    if look.futile:
        return "steps"
    tolerance = rule.rtol or rule.unasked
    if tolerance and look.trusted and look.relative_error <= tolerance:
        return "rtol"
    if size >= rule.largest:
        return "cap" if rule.rtol else "steps"
    return None


def relative_error(found: GapEstimate) -> float:
    """NaN for a gap below resolution, and 0 for one that is certainly 0."""
    if found.gap > 0:
        return float(found.gap_se / found.gap)
    return 0.0 if found.gap == found.gap_se == 0 else math.nan
