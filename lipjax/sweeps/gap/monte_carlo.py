"""One gap by simulation: how long the replicates run, and what is made of them."""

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
from lipjax.estimates.intervals import GapEstimate, Measurement
from lipjax.policies import Policy, Problem
from lipjax.sweeps.gap.options import Options

KNOWN = 0.01  # of the gap: the standard error at which a run of no given length stops
_FEWEST_TO_STOP = 8  # seeds. With fewer, a run stops early when its error is too small by chance
_RESTARTS = 3  # times that a whole run which has not settled is the burn-in of one twice as long
_STEADY_BURSTS = 4  # in each replicate, before its losses are near enough to normal to be tested
_MEMORY = 2  # relaxation times
_UNDERESTIMATE = 0.05  # the chance that a standard error is too small by more than is allowed for
_ROUND = 120  # steps. Each half of a multiple holds whole periods of any short cycle
_OWN_ARRAYS = 4  # at the front of a snapshot


class _Look(NamedTuple):
    """What the run so far shows."""

    found: GapEstimate
    means: np.ndarray  # [replicate, 2]: the reward and the loss
    drifting: bool = False  # its halves disagree
    scattered: bool = False  # its replicates disagree
    held: bool = False  # they have not forgotten which attractor they started from


class Simulation:
    """Burn in, then count two halves. To go on, the run so far becomes the first half.

    `edges` are the times at which counting begins, the second half begins, and it ends.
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
        steps = self._first_try()
        self.edges = burn_in + np.array([0, steps // 2, steps])
        self.visits = np.zeros((2, options.seeds, rows.count(problem.bandit.n_states)), np.int64)
        self.bursts, self.restarts = np.zeros(options.seeds, np.int64), np.zeros((), np.int64)

    def _first_try(self) -> int:
        """Without a given length, about one mixing time."""
        options, usual = self.options, self.lengths
        if options.steps or (options.seeds < _FEWEST_TO_STOP and not options.rtol):
            return self.whole
        if options.rtol:
            return min(max(usual.steps // 8, usual.window, run_lengths.FEWEST_STEPS), self.most)
        return _doubled(_ROUND * math.ceil(usual.window / _ROUND) // 2, self.whole)

    def _own(self) -> Snapshot:
        return [self.edges, self.visits, self.bursts, self.restarts]

    def run(self, saved: Snapshot | None) -> Generator[Pause, None, Measurement]:
        if saved:
            own = (array.copy() for array in saved[:_OWN_ARRAYS])
            self.edges, self.visits, self.bursts, self.restarts = own
            self.replicates.restore(saved[_OWN_ARRAYS:])
        while True:
            yield from self._advance()
            look = self._look()
            if stopped := self._go_on(look):
                return self._measurement(look, stopped)

    def _advance(self) -> Generator[Pause, None, None]:
        while (time := self.replicates.time) < self.edges[2]:
            phase = np.count_nonzero(self.edges <= time)
            if time == self.edges[0]:  # a burst of the burn-in must not hide a counted one
                self.replicates.forget_bursts()
            wanted = Wanted(self.replicates, int(min(self.lengths.chunk, self.edges[phase] - time)))
            done = time / max(self.edges[2], self.edges[0] + self.whole)
            yield Pause(done, lambda: [*self._own(), *self.replicates.snapshot()], wanted)
            tally = wanted.take()
            if phase:
                self.visits[phase - 1] += tally.visits
                self.bursts += tally.bursts

    @property
    def _steps(self) -> int:
        return int(self.edges[2] - self.edges[0])

    def _estimate(self, means: np.ndarray, bursts: np.ndarray) -> GapEstimate:
        count, window = int(bursts.sum()), self.lengths.window
        found = intervals.estimate(self.problem, means, count, self._steps, window)
        if not count and not losses.can_follow(
            self.problem, self.visits.sum(axis=(0, 1), dtype=float) > 0
        ):
            return found._replace(gap=0.0, gap_se=0.0, gap_upper=0.0)
        return found

    def _look(self) -> _Look:
        spans, problem = np.diff(self.edges).tolist(), self.problem
        means = losses.reward_and_loss(problem, self.visits.sum(axis=0), self._steps)
        found = self._estimate(means, self.bursts)
        if not spans[0]:
            return _Look(found, means, held=self.basins is not None)
        pairs = zip(self.visits, spans, strict=True)
        halves = np.stack([losses.reward_and_loss(problem, *pair) for pair in pairs], axis=1)
        held = self.basins is not None and self.basins.remembered(self.visits, means[:, 1])
        slack = np.zeros(2)
        if not self.lengths.mixing.at_rest:
            slack[0] = (
                2 * diagnostics.swing(problem, self.visits.sum(axis=(0, 1), dtype=float)) / spans[0]
            )
        if self.bursts.mean() < _STEADY_BURSTS:
            slack[1] = np.inf
        drifting = intervals.halves_disagree(halves, slack)
        # Halves that are shorter than the chain's memory are alike for that reason alone.
        comparable = spans[0] >= _MEMORY * self.lengths.mixing.slowest
        scattered = comparable and intervals.replicates_disagree(halves, slack)
        return _Look(found, means, drifting, scattered, held)

    def _go_on(self, look: _Look) -> str | None:
        """Why the run stops here, or None after setting up its next stretch."""
        options, steps = self.options, self._steps
        if self._restart(look):
            return None
        if options.steps and not options.rtol:
            return "steps"
        # No length brings replicates together that show no sign of leaving their attractors.
        if look.held and steps >= self.whole:
            return "steps"
        if not look.held and self._is_known(look):
            return "rtol"
        most = self.most if options.rtol else self.whole
        if steps >= most:
            return "cap" if options.rtol else "steps"
        begin, _, end = self.edges.tolist()
        self.edges = np.array([begin, end, begin + _doubled(steps, most)])
        self.visits[0] += self.visits[1]
        self.visits[1] = 0
        return None

    def _restart(self, look: _Look) -> bool:
        """If the start still shows, take the run so far as the burn-in of one twice as long."""
        options, steps = self.options, self._steps
        if options.steps is not None or options.burn_in is not None or 2 * steps > self.most:
            return False
        if not (look.drifting or look.held):
            return False
        if steps >= self.whole:
            if self.restarts == _RESTARTS or not (look.drifting or self._passages()):
                return False
            self.restarts += 1
        longer = 2 * steps if steps >= self.whole else _doubled(steps, self.whole)
        self.edges = self.edges[2] + np.array([0, longer // 2, longer])
        self.visits[:], self.bursts[:] = 0, 0
        return True

    def _passages(self) -> int:
        """The replicates that are no longer held where they started."""
        assert self.basins is not None
        origins = self.basins.origins(self.options.seeds)
        return int(np.count_nonzero(self.basins.holding(self.visits[1]) != origins))

    def _is_known(self, look: _Look) -> bool:
        found, options = look.found, self.options
        if options.rtol:
            return bool(found.gap_se <= options.rtol * found.gap) and not self._unseen(look)
        if self._steps >= self.whole or self._doubts(look):
            return False
        # Of several looks, the one that stops the run tends to have too small an error. That
        # matters with few seeds, so those must get further below the mark.
        caution = max(_understatement(options.seeds) / _understatement(Options.seeds), 1)
        return bool(caution * found.gap_se <= KNOWN * found.gap)

    def _unseen(self, look: _Look) -> Diagnostic | None:
        visits = self.visits.sum(axis=(0, 1), dtype=float)
        return diagnostics.unseen(self.policy, self.problem, visits, look.found)

    def _doubts(self, look: _Look) -> list[Diagnostic]:
        problem, mixing, steps = self.problem, self.lengths.mixing, self._steps
        visits = self.visits.sum(axis=(0, 1), dtype=float)
        found = [diagnostics.unmixed(mixing, int(self.edges[0]), steps)]
        if look.drifting:
            found.append(diagnostics.DRIFTING)
        if look.scattered and not look.held:
            found.append(diagnostics.SCATTERED)
        found.append(diagnostics.heavy_tailed(problem, visits) or self._unseen(look))
        found.append(diagnostics.inconsistent(problem, look.means, visits, steps, mixing.at_rest))
        if resolution := registry.RESOLUTIONS.get(self.engine.name):
            found.append(diagnostics.coarse(problem, resolution, visits, look.found))
        return [doubt for doubt in found if doubt]

    def _by_basin(self, look: _Look) -> tuple[GapEstimate, Diagnostic]:
        """No one gap, but that of each basin. The long run lies between them."""
        assert self.basins is not None
        origins = self.basins.origins(self.options.seeds)
        stayed = self.basins.holding(self.visits.sum(axis=0)) == origins
        each = []
        for basin in range(len(self.basins.gaps)):
            own = origins == basin
            if np.count_nonzero(own & stayed) > 1:
                own &= stayed
            each.append(self._estimate(look.means[own], self.bursts[own]))
        gaps = ", ".join(map(_in_words, each))
        note = (
            f"the replicates disagree. They started from {len(each)} attractors of the mean field, "
            f"and the gaps in their basins are {gaps}. The run saw too few passages between them "
            f"to weigh them"
        )
        upper = max(own.gap_upper for own in each)
        found = GapEstimate(look.found.reward, np.nan, np.nan, np.nan, upper)
        return found, Diagnostic(f"by basin: {gaps}", note)

    def _measurement(self, look: _Look, stopped: str) -> Measurement:
        options, found, causes = self.options, look.found, self._doubts(look)
        if look.held:
            found, doubt = self._by_basin(look)
            causes.insert(0, doubt)
        elif self.attractors and not self.basins and self.attractors.unequal:
            causes.append(diagnostics.from_one_start(options.start, self.attractors.gaps))
        if any(doubt.unbounded for doubt in causes):
            found = found._replace(gap_upper=np.nan)
        notes = [doubt.note for doubt in causes]
        if stopped == "cap":
            notes.append(
                f"stopped at the cap of {self.most:,} steps, short of rtol = {options.rtol}. Raise "
                f"max-steps to go on"
            )
        if options.seeds == 1:
            notes.append("one seed gives no standard error")
        law = rows.by_state(self.visits.sum(axis=(0, 1), dtype=float))
        return Measurement(
            found,
            law / law.sum(),
            notes,
            steps=self._steps,
            burn_in=int(self.edges[0]),
            seeds=options.seeds,
            stopped=stopped,
            warning="; ".join(doubt.brief for doubt in causes),
        )


def _doubled(steps: int, most: int) -> int:
    """Twice as many, or `most` if little would be left of it."""
    return most if 3 * steps > most else 2 * steps


def _understatement(seeds: int) -> float:
    """The factor by which a standard error from so many replicates may be too small."""
    return math.sqrt((seeds - 1) / special.chdtri(seeds - 1, 1 - _UNDERESTIMATE))


def _in_words(found: GapEstimate) -> str:
    if math.isnan(found.gap):
        return f"< {found.gap_upper:.1e}"
    return f"{found.gap:.3e} ± {found.gap_se:.1e}"
