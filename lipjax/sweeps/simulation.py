"""One gap by simulation: how long the replicates run, and what is made of them."""

from collections.abc import Generator

import numpy as np

from lipjax import rows
from lipjax.batch.plan import Pause, Snapshot
from lipjax.engines import losses
from lipjax.engines.driver import Run
from lipjax.engines.interface import Simulator
from lipjax.estimates import intervals, lengths
from lipjax.estimates.intervals import Estimate, Measurement
from lipjax.policies import Policy, Problem
from lipjax.sweeps.options import Options

_RESTARTS = 3  # times that a run whose halves disagree is taken as burn-in for one twice as long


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
    ) -> None:
        self.problem, self.options = problem, options
        self.lengths = usual = lengths.defaults(
            policy, problem, engine, options.start, options.seeds
        )
        self.most = options.max_steps or usual.most
        first_try = max(usual.steps // 8, usual.window, 100) if options.rtol else usual.steps
        steps = options.steps or min(first_try, self.most)
        burn_in = usual.burn_in if options.burn_in is None else options.burn_in
        self.replicates = Run(policy, problem, engine, streams, options.start, usual.window)
        self.edges = burn_in + np.array([0, steps // 2, steps])
        self.visits = np.zeros((2, options.seeds, rows.count(problem.bandit.n_states)), np.int64)
        self.bursts, self.restarts = np.zeros((), np.int64), np.zeros((), np.int64)

    def _own(self) -> Snapshot:
        return [self.edges, self.visits, self.bursts, self.restarts]

    def run(self, saved: Snapshot | None) -> Generator[Pause, None, Measurement]:
        if saved:
            self.edges, self.visits, self.bursts, self.restarts = (x.copy() for x in saved[:4])
            self.replicates.restore(saved[4:])
        stopped = None
        while not stopped:
            while (time := self.replicates.time) < self.edges[2]:
                phase = np.count_nonzero(self.edges <= time)
                if time == self.edges[0]:  # a burst of the burn-in must not hide a counted one
                    self.replicates.forget_bursts()
                tally = self.replicates.advance(
                    int(min(self.lengths.chunk, self.edges[phase] - time))
                )
                if phase:
                    self.visits[phase - 1] += tally.visits
                    self.bursts += tally.bursts.sum()
                done = self.replicates.time / self.edges[2]
                yield Pause(done, lambda: [*self._own(), *self.replicates.snapshot()])
            found, drifting, split = self._assess()
            stopped = self._go_on(found, drifting)
        options, (begin, _, end) = self.options, self.edges.tolist()
        causes = {
            "the two halves of the run disagree by more than chance allows, so it has not "
            "settled. Use a longer burn-in": drifting,
            "the replicates disagree by more than chance allows, so they may be held by different "
            "attractors. The figures average over them": split,
            f"stopped at the cap of {self.most:,} steps, short of rtol = {options.rtol}. Raise "
            f"max-steps to go on": stopped == "cap",
            "one seed gives no standard error": options.seeds == 1,
        }
        law = rows.by_state(self.visits.sum(axis=(0, 1), dtype=float))
        notes = [note for note, applies in causes.items() if applies]
        return Measurement(
            found, law / law.sum(), notes, end - begin, begin, options.seeds, stopped
        )

    def _assess(self) -> tuple[Estimate, bool, bool]:
        """The estimate, and whether the halves and the replicates disagree."""
        spans, problem = np.diff(self.edges).tolist(), self.problem
        means = losses.reward_and_loss(problem, self.visits.sum(axis=0), sum(spans))
        found = intervals.estimate(
            problem, means, int(self.bursts), sum(spans), self.lengths.window
        )
        if not spans[0]:
            return found, False, False
        pairs = zip(self.visits, spans, strict=True)
        halves = np.stack([losses.reward_and_loss(problem, *pair) for pair in pairs], axis=1)
        # Rare losses are far from normal, so the tests on them need several in each half.
        halves = halves[..., : 2 if self.bursts >= 4 * len(halves) else 1]
        return found, intervals.halves_disagree(halves), intervals.replicates_disagree(halves)

    def _go_on(self, found: Estimate, drifting: bool) -> str | None:
        """Why the run stops here, or None after setting up its next stretch."""
        options, (begin, _, end) = self.options, self.edges.tolist()
        steps = end - begin
        free = options.steps is None and options.burn_in is None and self.restarts < _RESTARTS
        if drifting and free and 2 * steps <= self.most:
            self.edges = end + steps * np.arange(3)
            self.visits[:], self.bursts[...] = 0, 0
            self.restarts += 1
            return None
        if options.rtol is None:
            return "steps"
        if found.gap_se <= options.rtol * found.gap:
            return "rtol"
        if steps >= self.most:
            return "cap"
        longer = self.most if 3 * steps > self.most else 2 * steps
        self.edges = np.array([begin, end, begin + longer])
        self.visits[0] += self.visits[1]
        self.visits[1] = 0
        return None
