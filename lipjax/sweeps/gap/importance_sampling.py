"""One gap on the `tilted` engine: how many paths are run, and what is made of them."""

import math
from collections.abc import Generator
from functools import lru_cache

import numpy as np
from scipy import special

from lipjax.batch.plan import Pause, Snapshot
from lipjax.engines import losses
from lipjax.engines.importance import tilted
from lipjax.engines.interface import Simulator
from lipjax.errors import LipjaxError
from lipjax.estimates import importance_design, importance_weights, run_lengths
from lipjax.estimates.intervals import GapEstimate
from lipjax.meanfield.asymptotics.law import GapLaw
from lipjax.policies import Policy, Problem
from lipjax.sweeps.gap.measurement import Measurement
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.gap.sequential import Look, StoppingRule

NAME = "tilted"
USUAL_ERROR = 0.05  # relative: engines are compared at this error, unless `rtol` is given
_FINEST_ERROR, _COARSEST_ERROR = 0.01, 0.1  # what a run without `steps` or `rtol` aims between
_FIRST_TRY = 1.3  # times `rtol`, as predicted errors tend to be that much too high
_SPARE = 1.1  # a run that is short of `rtol` goes on to this many times what it seems to need
_MOST_GROWTH = 4  # but by no more than this factor before it looks again
_MAX_TRUNKS = 2**32  # of one replicate: the positions in its stream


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
    if own.rarest_aim.depth == 0:
        return math.inf
    return own.batches_for(error, seeds) * seeds * own.batch_steps * own.step_cost()


def is_sooner(
    policy: Policy, problem: Problem, law: GapLaw, rival: Simulator, options: Options
) -> bool:
    """Whether tilting reaches the error that is asked for sooner than plain simulation does.

    Plain simulation sees a burst of losses with the probability of a normal tail, once in each
    stretch of steps that decides where a path ends. The sizes of bursts vary about exponentially.
    """
    if law.law != "exponential" or law.onset is None:
        return False
    if problem.n_arms < law.onset and not importance_design.prices_vary_widely(problem):
        return False
    error = options.rtol or USUAL_ERROR
    ours = cost(policy, problem, options.seeds, error)
    if ours == math.inf:
        return False
    own = design(policy, problem)
    aim = own.rarest_aim
    stretch = 1 + np.count_nonzero(aim.costs[::-1].cumsum() < 1 / 2)
    log_steps = math.log(2 * stretch / error**2) - special.log_ndtr(-aim.depth)
    log_steps = np.logaddexp(log_steps, math.log(options.seeds * own.horizon))
    return bool(math.log(ours) < log_steps + math.log(rival.step_cost(policy, problem)))


def memory(policy: Policy, problem: Problem, seeds: int) -> int:
    """The bytes that a cell needs. Raises if it cannot run on this machine."""
    own = design(policy, problem)
    return tilted.fitted(own, seeds).bytes(own.footprint(seeds))


class Tilting:
    """A `Sample` of weighted paths, whose size counts their batches."""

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
        self.size, most = (min(max(count, fewest), limit) for count in (first, most))
        self.rule = StoppingRule(
            rtol=options.rtol,
            unasked=None,
            largest=most if options.rtol else self.size,
            grown=self._projected_size,
        )

    def run(self) -> Generator[Pause, None, Look]:
        while self.replicates.finished < self.size:
            self.replicates.advance()
            yield Pause(self.replicates.progress / self.size, self._snapshot)
        trunks = self.replicates.batches * self.design.trunks
        weighted = importance_weights.summarise(self.replicates.contributions(), trunks)
        return Look(
            self._measurement(weighted),
            weighted.relative_error,
            replicates=weighted.effective_paths,
            work=f"{self.replicates.steps:,} steps",
            trusted=not weighted.uneven,
        )

    def extend(self, size: int) -> None:
        self.size = size

    def restore(self, saved: Snapshot) -> None:
        self.size = int(saved[0])
        self.replicates.restore(saved[1:])

    def _snapshot(self) -> Snapshot:
        return [np.array(self.size), *self.replicates.snapshot()]

    def _projected_size(self, size: int, look: Look) -> int:
        """Paths are independent, so an error that can be trusted says how many more are needed."""
        assert self.options.rtol is not None
        if not look.trusted:
            return 2 * size
        growth = _SPARE * (look.relative_error / self.options.rtol) ** 2
        return math.ceil(size * min(growth, _MOST_GROWTH))

    def _measurement(self, weighted: importance_weights.Weighted) -> Measurement:
        """Its gap is 0 where that is too small for a float64, and the logarithm holds it."""
        bandit, seen = self.problem.bandit, weighted.log_gap > -math.inf
        found = Measurement(
            self._estimate(weighted),
            self.design.law * bandit.shares[bandit.type_of],
            steps=self.replicates.steps,
            burn_in=self.design.horizon,
            seeds=self.options.seeds,
            log10_gap=weighted.log_gap / math.log(10) if seen else math.nan,
            log10_gap_se=weighted.relative_error / math.log(10),
        )
        contested = any(aim.contested for aim in self.design.aims)
        return found.noting(
            weighted.diagnostic,
            importance_weights.CONTESTED if contested else None,
            importance_weights.UNWEIGHED_BORDER if self.design.incomplete else None,
        )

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
