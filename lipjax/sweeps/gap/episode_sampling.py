"""A gap under a horizon or a discount by plain simulation: independent episodes."""

from collections.abc import Generator

import numpy as np

from lipjax.batch.plan import Pause, Snapshot
from lipjax.engines import registry
from lipjax.engines.interface import Simulator
from lipjax.engines.runtime import episodes
from lipjax.estimates import diagnostics, episodic, run_lengths
from lipjax.estimates.episodic import EpisodeSums
from lipjax.policies import Policy, Problem
from lipjax.sweeps.gap import sequential
from lipjax.sweeps.gap.measurement import Measurement
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.gap.sequential import Look, StoppingRule

RECORDED = 2**21  # steps of all the episodes between two pauses
_PAUSE = run_lengths.EFFORT / 4  # nanoseconds between two pauses, by the cost model
_MOST_EPISODES = 2**31
_FEWEST = 1024  # episodes before a run may stop early, as fewer can all miss a rare loss


def episode_cost(policy: Policy, problem: Problem, engine: Simulator) -> float:
    return problem.bandit.criterion.n_steps * engine.step_cost(policy, problem)


def most_episodes(problem: Problem, cost: float, options: Options) -> int:
    """As in the long run, `max_steps` is for each of the first `seeds` replicates."""
    if options.max_steps:
        most = options.seeds * (options.max_steps // problem.bandit.criterion.n_steps)
    else:
        most = int((run_lengths.CAP if options.rtol else run_lengths.EFFORT) / cost)
    return min(max(most, options.seeds), _MOST_EPISODES)


class EpisodeSample:
    """A `Sample` whose size counts its episodes."""

    def __init__(
        self,
        policy: Policy,
        problem: Problem,
        engine: Simulator,
        options: Options,
        stream: np.uint64,
    ) -> None:
        self.problem, self.engine = problem, engine
        self.player = episodes.Episodes(policy, problem, engine, stream)
        self.certain = episodes.all_alike(policy, problem)
        cost = episode_cost(policy, problem, engine)
        chunk = min(_PAUSE / cost, RECORDED / problem.bandit.criterion.n_steps)
        self.chunk = max(2 ** int(np.log2(max(chunk, 1))), 2)
        self.fewest = min(_FEWEST, run_lengths.EFFORT / cost)
        self.size = options.seeds
        self.sums: EpisodeSums | None = None
        self.rule = StoppingRule(
            rtol=options.rtol,
            unasked=sequential.USUAL_TOLERANCE,
            largest=most_episodes(problem, cost, options),
            grown=lambda size, _: 2 * size,
        )

    @property
    def _done(self) -> int:
        return 0 if self.sums is None else int(self.sums.n_episodes)

    def run(self) -> Generator[Pause, None, Look]:
        while self._done < self.size:
            played = self.player.play(self._done, min(self.chunk, self.size - self._done))
            self.sums = EpisodeSums.of(self.problem, played, self.sums)
            snapshot = [np.array(self.size), *self.sums]
            yield Pause(self._done / self.rule.largest, snapshot.copy)
        assert self.sums is not None
        return self._look(self.sums)

    def extend(self, size: int) -> None:
        self.size = size

    def restore(self, saved: Snapshot) -> None:
        self.size, self.sums = int(saved[0]), EpisodeSums(*saved[1:])

    def _look(self, sums: EpisodeSums) -> Look:
        problem, bandit = self.problem, self.problem.bandit
        estimate = episodic.estimate(problem, sums, self.certain)
        law = np.zeros(bandit.n_states)  # only the caps are counted
        law[episodes.caps(bandit)] = sums.capped / sums.n_episodes
        inconsistent = episodic.inconsistent(problem, sums)
        found = Measurement(estimate, law, steps=bandit.criterion.n_steps, seeds=self.size)
        found = found.noting(inconsistent)
        if resolution := registry.RESOLUTIONS.get(self.engine.name):
            planned = problem.relaxation.flat_occupation.ravel()
            found = found.noting(diagnostics.coarse(problem, resolution, planned, estimate))
        enough = self.size >= self.fewest and not inconsistent
        return Look(
            found,
            sequential.relative_error(estimate),
            replicates=self.size,
            work=f"{self.size:,} episodes",
            trusted=self.certain or enough or self.size >= self.rule.largest,
        )
