"""One gap on the `tilted` engine: how many paths are run, and what is made of them."""

import math
from collections.abc import Generator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax.batch.plan import Pause, Snapshot
from lipjax.engines import losses
from lipjax.engines.importance import tilted
from lipjax.engines.interface import Simulator
from lipjax.errors import LipjaxError
from lipjax.estimates import importance_design, importance_weights, run_lengths
from lipjax.estimates.intervals import GapEstimate, Measurement
from lipjax.meanfield.asymptotics.law import GapLaw
from lipjax.policies import Policy, Problem
from lipjax.sweeps.gap.options import Options

NAME = "tilted"
USUAL_ERROR = 0.05  # relative: engines are compared at this error, unless `rtol` is given
_FINEST_ERROR, _COARSEST_ERROR = 0.01, 0.1  # what a run without `steps` or `rtol` aims between
_FIRST_TRY = 1.3  # times `rtol`, as predicted errors tend to be that much too high
_SPARE = 1.1  # a run that is short of `rtol` goes on to this many times what it seems to need
_MOST_GROWTH = 4  # but by no more than this factor before it looks again
_MAX_TRUNKS = 2**32  # of one replicate: the positions in its stream


class Tilted(NamedTuple):
    """A row. The gap in `measurement` is 0 where it is too small for a float64."""

    measurement: Measurement
    log10_gap: float  # NaN if no path lost anything
    log10_gap_se: float
    effective_paths: float


def check(policy: Policy, law: GapLaw) -> None:
    """Refuse a policy whose law, at the bandit's own budget, is not exponential."""
    if law.law != "exponential":
        raise LipjaxError(
            f"the engine {NAME!r} needs a gap that falls exponentially, and the law of policy "
            f"{policy.name!r} is {law.law!r}. {law.evidence} Use the engine 'counts'"
        )


@lru_cache(maxsize=4)
def design(policy: Policy, problem: Problem) -> tilted.Design:
    """The tilts. The last few are remembered, since a cell is costed, sized and then run."""
    return importance_design.design(policy, problem)


def cost(policy: Policy, problem: Problem, seeds: int, error: float = USUAL_ERROR) -> float:
    """Rough nanoseconds of one core to reach a relative error, without compilation.

    It is infinite where this N's problem has no border to aim at.
    """
    own = design(policy, problem)
    if own.aims[0].depth == 0:
        return math.inf
    return own.batches_for(error, seeds) * seeds * own.batch_steps * own.step_cost()


def is_sooner(
    policy: Policy, problem: Problem, law: GapLaw, rival: Simulator, options: Options
) -> bool:
    """Whether tilting reaches the error that is asked for sooner than plain simulation does.

    Plain simulation sees a burst of losses with the probability of a normal tail, once in each
    stretch of steps that decides where a path ends. The sizes of bursts vary about exponentially.
    """
    if law.law != "exponential" or law.onset is None or problem.n_arms < law.onset:
        return False
    error = options.rtol or USUAL_ERROR
    ours = cost(policy, problem, options.seeds, error)
    if ours == math.inf:
        return False
    own = design(policy, problem)
    aim = own.aims[0]
    stretch = 1 + np.count_nonzero(aim.costs[::-1].cumsum() < 1 / 2)
    log_steps = math.log(2 * stretch / error**2) - special.log_ndtr(-aim.depth)
    log_steps = np.logaddexp(log_steps, math.log(options.seeds * own.horizon))
    return bool(math.log(ours) < log_steps + math.log(rival.step_cost(policy, problem)))


def memory(policy: Policy, problem: Problem, seeds: int) -> int:
    """The bytes that a cell needs. Raises if it cannot run on this machine."""
    own = design(policy, problem)
    return tilted.fitted(own, seeds).bytes(own.footprint(seeds))


class Tilting:
    """Run batches of paths up to a target, and under `rtol` raise the target until it is met."""

    def __init__(
        self, policy: Policy, problem: Problem, options: Options, streams: np.ndarray
    ) -> None:
        self.problem, self.options = problem, options
        self.design = own = design(policy, problem).lengthened(options.burn_in or 0)
        self.replicates = tilted.TiltedRun(own, streams)
        batch_cost = options.seeds * own.batch_steps * own.step_cost()
        if options.max_steps:
            most = int(options.max_steps / own.batch_steps)
        else:
            most = int(run_lengths.CAP / batch_cost)
        if options.steps:
            first = math.ceil(options.steps / own.batch_steps)
        elif options.rtol:
            first = min(own.batches_for(_FIRST_TRY * options.rtol, options.seeds), most)
        else:
            finest, coarsest = (
                own.batches_for(error, options.seeds) for error in (_FINEST_ERROR, _COARSEST_ERROR)
            )
            first = min(max(int(run_lengths.EFFORT / batch_cost), coarsest), finest, most)
        fewest, limit = len(own.aims), _MAX_TRUNKS // own.trunks
        self.target, self.most = (min(max(count, fewest), limit) for count in (first, most))

    def run(self, saved: Snapshot | None) -> Generator[Pause, None, Tilted]:
        if saved:
            self.target = int(saved[0])
            self.replicates.restore(saved[1:])
        stopped = None
        while not stopped:
            while self.replicates.finished < self.target:
                self.replicates.advance()
                yield Pause(self.replicates.progress / self.target, self._snapshot)
            trunks = self.replicates.batches * self.design.trunks
            found = importance_weights.summarise(self.replicates.contributions(), trunks)
            stopped = self._go_on(found)
        return self._row(found, stopped)

    def _snapshot(self) -> Snapshot:
        return [np.array(self.target), *self.replicates.snapshot()]

    def _go_on(self, found: importance_weights.Weighted) -> str | None:
        """Why the run stops here, or None after raising its target."""
        rtol = self.options.rtol
        if rtol is None:
            return "steps"
        if found.relative_error <= rtol and not found.uneven:
            return "rtol"
        if self.target >= self.most:
            return "cap"
        growth = 2.0 if found.uneven else _SPARE * (found.relative_error / rtol) ** 2
        self.target = min(math.ceil(self.target * min(growth, _MOST_GROWTH)), self.most)
        return None

    def _row(self, found: importance_weights.Weighted, stopped: str) -> Tilted:
        options, steps = self.options, self.replicates.steps
        seen = found.log_gap > -math.inf
        contested = any(aim.contested for aim in self.design.aims)
        causes = {
            f"a few paths carry the estimate: it rests on about {found.effective_paths:.0f}, and "
            f"one has {found.heaviest:.0%} of it. It may be too low by more than its error. Use "
            f"more steps, or the engine 'counts' if that can see the gap": seen and found.uneven,
            "the arms have several ways to a loss that are about as likely, and the paths follow "
            "only the likeliest. The estimate may be too low": contested,
            "no path ended in a loss. Use more steps": not seen,
            f"stopped at the cap of {steps:,} steps, short of rtol = {options.rtol}. Raise "
            f"max-steps to go on": stopped == "cap",
            "one seed gives no standard error": options.seeds == 1,
        }
        notes = [note for note, applies in causes.items() if applies]
        law = self.design.law * self.problem.bandit.shares[self.problem.bandit.type_of]
        how = steps, self.design.horizon, options.seeds, stopped
        measurement = Measurement(self._estimate(found), law, notes, *how)
        log10_gap = found.log_gap / math.log(10) if seen else math.nan
        error = found.relative_error / math.log(10)
        return Tilted(measurement, log10_gap, error, found.effective_paths)

    def _estimate(self, found: importance_weights.Weighted) -> GapEstimate:
        """Tilted paths are not typical, so the reward is taken to be the bound less the gap."""
        problem = self.problem
        if found.log_gap == -math.inf:
            worst = losses.by_row(problem).max() + losses.by_slot(problem)
            return GapEstimate(math.nan, math.nan, math.nan, math.nan, float(worst))
        gap = math.exp(found.log_gap)
        error = gap * found.relative_error
        upper = gap + special.stdtrit(self.options.seeds - 1, 0.95) * error
        upper = np.maximum(upper, np.finfo(float).tiny)  # a gap that underflows is still not 0
        return GapEstimate(problem.relaxation.bound - gap, error, gap, error, float(upper))
