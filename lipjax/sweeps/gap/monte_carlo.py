"""A long-run gap by plain simulation: independent replicates, each with its burn-in."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax import rows
from lipjax.batch.plan import Pause, Snapshot
from lipjax.engines import losses, registry
from lipjax.engines.interface import Simulator
from lipjax.engines.runtime.driver import SimulationRun
from lipjax.engines.runtime.stacked_runs import Wanted
from lipjax.estimates import basins, diagnostics, intervals, run_lengths
from lipjax.estimates.diagnostics import Diagnostic
from lipjax.estimates.intervals import GapEstimate
from lipjax.policies import Policy, Problem
from lipjax.sweeps.gap import dear_borders, sequential
from lipjax.sweeps.gap.measurement import Measurement
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.gap.sequential import Look, StoppingRule

_RESTARTS = 3  # times that a whole run which has not settled is the burn-in of one twice as long
_STEADY_BURSTS = 4  # in each replicate, before its losses are near enough to normal to be tested
_MEMORY = 2  # relaxation times
_UNDERESTIMATE = 0.05  # the chance that a standard error is too small by more than is allowed for
_ROUND = 120  # steps. Each half of a multiple holds whole periods of any short cycle
_OWN_ARRAYS = 4  # at the front of a snapshot


class _Settling(NamedTuple):
    """Whether the replicates have forgotten their start."""

    means: np.ndarray  # [replicate, 2]: the reward and the loss
    drifting: bool = False  # its halves disagree
    scattered: bool = False  # its replicates disagree
    held: bool = False  # they have not forgotten which attractor they started from


class Simulation:
    """A `Sample` whose size is the counted steps of each replicate, which are in two halves.

    When it is extended, the run so far becomes the first half. `edges` are the times at which
    counting begins, the second half begins, and it ends.
    """

    def __init__(
        self,
        policy: Policy,
        problem: Problem,
        engine: Simulator,
        options: Options,
        streams: np.ndarray,
        seeks_attractors: bool = True,
    ) -> None:
        self.policy, self.problem, self.engine, self.options = policy, problem, engine, options
        most_basins = max(min(basins.MOST, options.seeds // 2), 2)
        found = basins.find(policy, problem.relaxation, most_basins) if seeks_attractors else None
        self.attractors = found
        # A start that the user named is part of the question, and a group needs two replicates.
        self.basins = found if options.start == "stationary" and options.seeds >= 4 else None
        self.lengths = usual = run_lengths.defaults(
            policy, problem, engine, options.start, options.seeds, found.slowest if found else 0.0
        )
        self.most = options.max_steps or usual.most
        self.whole = options.steps or min(usual.steps, self.most)
        start = self.basins.laws[self.basins.origins(options.seeds)] if self.basins else None
        self.replicates = SimulationRun(
            policy,
            problem,
            engine,
            streams,
            options.start if start is None else start,
            usual.window,
        )
        burn_in = usual.burn_in if options.burn_in is None else options.burn_in
        self.rule = self._stopping_rule()
        steps = self._first_try()
        self.edges = burn_in + np.array([0, steps // 2, steps])
        self.visits = np.zeros((2, options.seeds, problem.bandit.rewards.size), np.int64)
        self.bursts, self.restarts = np.zeros(options.seeds, np.int64), np.zeros((), np.int64)

    def _first_try(self) -> int:
        """Without a given length, about one mixing time."""
        options, usual = self.options, self.lengths
        if options.steps or not (options.rtol or self.rule.unasked):
            return self.whole
        if options.rtol:
            return min(max(usual.steps // 8, usual.window, run_lengths.FEWEST_STEPS), self.most)
        return _doubled(_ROUND * math.ceil(usual.window / _ROUND) // 2, self.whole)

    def _stopping_rule(self) -> StoppingRule:
        options = self.options
        largest = self.most if options.rtol else self.whole
        return StoppingRule(
            rtol=options.rtol,
            unasked=None if options.steps else _usual_tolerance(options.seeds),
            largest=largest,
            grown=lambda steps, _: _doubled(steps, largest),
        )

    @property
    def size(self) -> int:
        return int(self.edges[2] - self.edges[0])

    def run(self) -> Generator[Pause, None, Look]:
        while True:
            yield from self._advance()
            settling = self._settling()
            if not self._needs_restart(settling):
                return self._look(settling)
            self._restart()

    def extend(self, size: int) -> None:
        begin, _, end = self.edges.tolist()
        self.edges = np.array([begin, end, begin + size])
        self.visits[0] += self.visits[1]
        self.visits[1] = 0

    def restore(self, saved: Snapshot) -> None:
        own = (array.copy() for array in saved[:_OWN_ARRAYS])
        self.edges, self.visits, self.bursts, self.restarts = own
        self.replicates.restore(saved[_OWN_ARRAYS:])

    def _snapshot(self) -> Snapshot:
        return [self.edges, self.visits, self.bursts, self.restarts, *self.replicates.snapshot()]

    def _advance(self) -> Generator[Pause, None, None]:
        while (time := self.replicates.time) < self.edges[2]:
            phase = np.count_nonzero(self.edges <= time)
            if time == self.edges[0]:  # a burst of the burn-in must not hide a counted one
                self.replicates.forget_bursts()
            wanted = Wanted(self.replicates, int(min(self.lengths.chunk, self.edges[phase] - time)))
            done = time / max(self.edges[2], self.edges[0] + self.whole)
            yield Pause(done, self._snapshot, wanted)
            tally = wanted.take()
            if phase:
                self.visits[phase - 1] += tally.visits
                self.bursts += tally.bursts

    @property
    def _all_visits(self) -> np.ndarray:
        """[row]"""
        return self.visits.sum(axis=(0, 1), dtype=float)

    def _estimate(self, means: np.ndarray, bursts: np.ndarray) -> GapEstimate:
        count, window = int(bursts.sum()), self.lengths.window
        found = intervals.estimate(self.problem, means, count, self.size, window)
        if not count and not losses.can_follow(self.problem, self._all_visits > 0):
            return found._replace(gap=0.0, gap_se=0.0, gap_upper=0.0)
        return found

    def _settling(self) -> _Settling:
        spans, problem = np.diff(self.edges).tolist(), self.problem
        means = losses.reward_and_loss(problem, self.visits.sum(axis=0), self.size)
        if not spans[0]:
            return _Settling(means, held=self.basins is not None)
        pairs = zip(self.visits, spans, strict=True)
        halves = np.stack([losses.reward_and_loss(problem, *pair) for pair in pairs], axis=1)
        held = self.basins is not None and self.basins.remembered(self.visits, means[:, 1])
        slack = np.zeros(2)
        if not self.lengths.mixing.at_rest:
            slack[0] = 2 * diagnostics.swing(problem, self._all_visits) / spans[0]
        if self.bursts.mean() < _STEADY_BURSTS:
            slack[1] = np.inf
        drifting = intervals.halves_disagree(halves, slack)
        # Halves that are shorter than the chain's memory are alike for that reason alone.
        comparable = spans[0] >= _MEMORY * self.lengths.mixing.slowest
        scattered = comparable and intervals.replicates_disagree(halves, slack)
        return _Settling(means, drifting, scattered, held)

    def _needs_restart(self, settling: _Settling) -> bool:
        """Whether the start still shows, and a longer burn-in is both allowed and of use."""
        options = self.options
        if options.steps is not None or options.burn_in is not None or 2 * self.size > self.most:
            return False
        if self.size < self.whole:
            return settling.drifting or settling.held
        if self.restarts == _RESTARTS:
            return False
        return settling.drifting or (settling.held and self._passages() > 0)

    def _restart(self) -> None:
        """Take the run so far as the burn-in of one twice as long."""
        if self.size < self.whole:
            longer = _doubled(self.size, self.whole)
        else:
            longer = 2 * self.size
            self.restarts += 1
        self.edges = self.edges[2] + np.array([0, longer // 2, longer])
        self.visits[:], self.bursts[:] = 0, 0

    def _passages(self) -> int:
        """The replicates that are no longer held where they started."""
        assert self.basins is not None
        origins = self.basins.origins(self.options.seeds)
        return int(np.count_nonzero(self.basins.holding(self.visits[1]) != origins))

    def _look(self, settling: _Settling) -> Look:
        options, visits = self.options, self._all_visits
        estimate = self._estimate(settling.means, self.bursts)
        unseen = diagnostics.unseen(self.policy, self.problem, visits, estimate)
        doubts = self._diagnostics(settling, estimate, unseen)
        # A tolerance that the user named ends the run despite a warning, unless more steps are
        # the remedy. The usual one only cuts short a run that has none.
        trusted = not unseen if options.rtol else not doubts and self.size < self.whole
        if settling.held:
            estimate, by_basin = self._by_basin(settling.means)
            doubts.insert(0, by_basin)
        elif self.attractors and not self.basins and self.attractors.unequal:
            doubts.append(diagnostics.from_one_start(options.start, self.attractors.gaps))
        law = rows.by_state(visits, self.problem.bandit.n_actions)
        steps = self.size * options.seeds
        found = Measurement(
            estimate,
            law / law.sum(),
            steps=self.size,
            burn_in=int(self.edges[0]),
            seeds=options.seeds,
            unspent=float(losses.of_unspent(self.problem, visits, steps) / visits.sum()),
        )
        return Look(
            found.noting(*doubts),
            sequential.relative_error(estimate),
            replicates=options.seeds,
            work=f"{self.size:,} steps",
            trusted=trusted,
            # No length brings replicates together that show no sign of leaving their attractors.
            futile=settling.held and self.size >= self.whole,
        )

    def _diagnostics(
        self, settling: _Settling, estimate: GapEstimate, unseen: Diagnostic | None
    ) -> list[Diagnostic]:
        problem, mixing, visits = self.problem, self.lengths.mixing, self._all_visits
        found = [
            diagnostics.unmixed(mixing, int(self.edges[0]), self.size),
            diagnostics.DRIFTING if settling.drifting else None,
            diagnostics.SCATTERED if settling.scattered and not settling.held else None,
            diagnostics.heavy_tailed(problem, visits)
            or unseen
            or dear_borders.unseen(self.policy, problem, visits, estimate),
            diagnostics.inconsistent(problem, settling.means, visits, self.size, mixing.at_rest),
        ]
        if resolution := registry.RESOLUTIONS.get(self.engine.name):
            found.append(diagnostics.coarse(problem, resolution, visits, estimate))
        return [doubt for doubt in found if doubt]

    def _by_basin(self, means: np.ndarray) -> tuple[GapEstimate, Diagnostic]:
        """No one gap or reward, but the gap of each basin. The long run lies between them.

        A mean over the replicates would only show how many were started in each.
        """
        assert self.basins is not None
        origins = self.basins.origins(self.options.seeds)
        stayed = self.basins.holding(self.visits.sum(axis=0)) == origins
        each = []
        for basin in range(len(self.basins.gaps)):
            own = origins == basin
            if np.count_nonzero(own & stayed) > 1:
                own &= stayed
            each.append(self._estimate(means[own], self.bursts[own]))
        upper = max(own.gap_upper for own in each)
        return GapEstimate(np.nan, np.nan, np.nan, np.nan, upper), diagnostics.by_basin(each)


def _doubled(steps: int, most: int) -> int:
    """Twice as many, or `most` if little would be left of it."""
    return most if 3 * steps > most else 2 * steps


def _usual_tolerance(seeds: int) -> float | None:
    """Of several looks, the one that stops the run tends to have too small an error.

    That matters with few seeds, so those must get further below the mark.
    """
    if seeds < sequential.FEWEST_TO_STOP:
        return None
    caution = max(_understatement(seeds) / _understatement(Options.seeds), 1)
    return sequential.USUAL_TOLERANCE / caution


def _understatement(seeds: int) -> float:
    """The factor by which a standard error from so many replicates may be too small."""
    return math.sqrt((seeds - 1) / special.chdtri(seeds - 1, 1 - _UNDERESTIMATE))
