"""The cell that measures one policy's gap at one N, under a horizon or a discount.

Replicates are whole episodes, and their number doubles until the gap is known well enough.
"""

import json
from collections.abc import Generator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from lipjax import machine
from lipjax.bandit import Bandit, require_long_run
from lipjax.batch.plan import Duration, Pause, Snapshot, Work, key_of
from lipjax.engines import registry
from lipjax.engines.exact import finite_horizon, long_run
from lipjax.engines.interface import Simulator
from lipjax.engines.runtime import episodes
from lipjax.errors import LipjaxError
from lipjax.estimates import diagnostics, episodic, run_lengths
from lipjax.estimates.episodic import EpisodeSums
from lipjax.estimates.intervals import GapEstimate, Measurement
from lipjax.policies import Policy, Problem, fingerprints, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve import priority_orders
from lipjax.solve.indices.whittle import horizon_note
from lipjax.solve.relaxation import cap_note, staged
from lipjax.sweeps.gap.monte_carlo import KNOWN
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.records import bandit_label, problem_of

_NANOSECONDS = 1e9  # in a second
_PAUSE = run_lengths.EFFORT / 4  # nanoseconds between two pauses, by the cost model
_RECORDED = 2**21  # steps of all the episodes between two pauses
_MOST_EPISODES = 2**31
_FEWEST = 1024  # episodes before a run may stop early, as fewer can all miss a rare loss


@dataclass(frozen=True, eq=False)
class EpisodeCell:
    bandit: Bandit  # with the sweep's start as its initial laws
    policy: Policy | None  # None is `optimal`
    n_arms: int
    simulator: Simulator | None  # None is the exact engine
    options: Options
    model_notes: tuple[str, ...] = ()

    @classmethod
    def plan(
        cls, bandit: Bandit, policy: Policy | None, n_arms: int, options: Options
    ) -> "EpisodeCell":
        """Choose the engine, and refuse what no machine could run."""
        if options.steps is not None or options.burn_in is not None:
            raise LipjaxError(
                f"with {bandit.criterion}, replicates are whole episodes, so steps and burn-in "
                f"have no meaning. Set the work with seeds, rtol or max-steps"
            )
        if options.engine not in (registry.AUTO, long_run.engine.name, *registry.SIMULATORS):
            require_long_run(bandit, f"the {options.engine} engine")
        bandit = episodes.started(bandit, options.start)
        problem = problem_of(bandit, n_arms)
        if policy is not None:
            policy = named.for_criterion(policy, bandit)
            episodes.check(policy, problem)
        simulator = _simulator(policy, problem, options.engine)
        if simulator is None:
            finite_horizon.check(policy, problem)
        elif policy is None:
            raise LipjaxError("the policy 'optimal' needs the engine 'exact', or 'auto'")
        else:
            simulator.check(policy, problem)
        return cls(bandit, policy, n_arms, simulator, options)

    @property
    def problem(self) -> Problem:
        return problem_of(self.bandit, self.n_arms)

    @property
    def name(self) -> str:
        return self.policy.name if self.policy else named.OPTIMAL

    @property
    def engine_name(self) -> str:
        return (self.simulator or long_run.engine).name

    @property
    def label(self) -> str:
        return f"{bandit_label(self.bandit)}, {self.name}, N = {self.n_arms:,}"

    @cached_property
    def key(self) -> str:
        rule = self.policy and fingerprints.of(self.policy, self.problem)
        used = self.simulator and asdict(replace(self.options, engine=self.engine_name))
        return key_of("episodes", self.bandit.digest, self.name, rule, self.n_arms, used)

    def memory(self) -> int:
        if self.simulator is None:
            needed = finite_horizon.memory(self.policy, self.problem)
            what = f"N = {self.n_arms:,} on the exact engine"
            machine.check_fits(what, needed, "Use a smaller N, or the engine 'counts'")
            return needed
        assert self.policy is not None
        return episodes.memory(self.simulator, self.policy, self.problem, _RECORDED)

    @cached_property
    def _episode_cost(self) -> float:
        assert self.simulator is not None and self.policy is not None
        return self.bandit.criterion.n_steps * self.simulator.step_cost(self.policy, self.problem)

    @property
    def _most(self) -> int:
        """Episodes. As in the long run, `max_steps` is for each of the first `seeds` replicates."""
        options = self.options
        if options.max_steps:
            most = options.seeds * (options.max_steps // self.bandit.criterion.n_steps)
        else:
            most = int(
                (run_lengths.CAP if options.rtol else run_lengths.EFFORT) / self._episode_cost
            )
        return min(max(most, options.seeds), _MOST_EPISODES)

    def forecast(self) -> Duration:
        """By the cost model, for a run that does not stop early."""
        if self.simulator is None:
            cost = 0.0 if self.policy is None else finite_horizon.cost(self.policy, self.problem)
            return Duration(cost / _NANOSECONDS, f"the chain of counts at N = {self.n_arms:,}")
        seconds = self._most * self._episode_cost / machine.cores() / _NANOSECONDS
        steps = self.bandit.criterion.n_steps
        return Duration(seconds, f"up to {self._most:,} episodes × {steps:,} steps")

    def run(self, saved: Snapshot | None) -> Work:
        if self.simulator is not None:
            found, sums = yield from self._simulated(self.simulator, saved)
            return self._row(found, *sums.by_step())
        reward, loss, law = finite_horizon.course(self.policy, self.problem)
        gap = float(staged(self.problem.relaxation).weights @ loss)
        found = Measurement(GapEstimate(reward, 0.0, gap, 0.0, gap), law, [])
        if doubt := diagnostics.inconsistent_exactly(self.problem, found.estimate):
            found = found._replace(notes=[doubt.note], warning=doubt.brief)
        return self._row(found, loss, np.zeros(len(loss)))

    def _simulated(
        self, engine: Simulator, saved: Snapshot | None
    ) -> Generator[Pause, None, tuple[Measurement, EpisodeSums]]:
        assert self.policy is not None
        problem, options, most = self.problem, self.options, self._most
        name = f"{self.bandit.digest}/{self.name}/{self.n_arms}"
        (stream,) = replicate_streams(options.seed, name, 1)
        player = episodes.Episodes(self.policy, problem, engine, stream)
        chunk = min(_PAUSE / self._episode_cost, _RECORDED / self.bandit.criterion.n_steps)
        chunk = max(2 ** int(np.log2(max(chunk, 1))), 2)
        wanted, sums = (int(saved[0]), EpisodeSums(*saved[1:])) if saved else (options.seeds, None)
        certain = episodes.all_alike(self.policy, problem)
        fewest = min(_FEWEST, run_lengths.EFFORT / self._episode_cost)
        while True:
            while (done := 0 if sums is None else int(sums.n_episodes)) < wanted:
                sums = EpisodeSums.of(problem, player.play(done, min(chunk, wanted - done)), sums)
                state = [np.array(wanted), *sums]
                yield Pause(int(sums.n_episodes) / most, state.copy)
            assert sums is not None
            found = episodic.estimate(problem, sums, certain)
            trusted = certain or (wanted >= fewest and not episodic.inconsistent(problem, sums))
            if (trusted or wanted >= most) and found.gap_se <= (options.rtol or KNOWN) * found.gap:
                return self._measurement(found, sums, "rtol"), sums
            if wanted >= most:
                return self._measurement(found, sums, "cap" if options.rtol else "steps"), sums
            wanted = min(2 * wanted, most)

    def _measurement(self, found: GapEstimate, sums: EpisodeSums, stopped: str) -> Measurement:
        problem, causes = self.problem, [episodic.inconsistent(self.problem, sums)]
        if resolution := registry.RESOLUTIONS.get(self.engine_name):
            planned = problem.relaxation.flat_occupation.ravel()
            causes.append(diagnostics.coarse(problem, resolution, planned, found))
        notes = [doubt.note for doubt in causes if doubt]
        if stopped == "cap":
            notes.append(
                f"stopped at the cap of {self._most:,} episodes, short of rtol = "
                f"{self.options.rtol}. Raise max-steps to go on"
            )
        law = np.zeros(self.bandit.n_states)  # only the caps are counted
        law[episodes.caps(self.bandit)] = sums.capped / sums.n_episodes
        return Measurement(
            found,
            law,
            notes,
            steps=self.bandit.criterion.n_steps,
            seeds=int(sums.n_episodes),
            stopped=stopped,
            warning="; ".join(doubt.brief for doubt in causes if doubt),
        )

    def _row(self, found: Measurement, loss: np.ndarray, loss_se: np.ndarray) -> xr.Dataset:
        relaxation = staged(self.problem.relaxation)
        planned = (relaxation.plan * np.abs(self.bandit.rewards)).sum(axis=(1, 2))
        if cut := self.bandit.criterion.cut_off_note(planned + loss):
            warning = "; ".join(filter(None, [found.warning, "cut off too soon"]))
            found = found._replace(notes=found.notes + cut, warning=warning)
        values: dict[str, object] = {"n_active": self.problem.n_active, "engine": self.engine_name}
        values |= {"bound": relaxation.bound, **found.estimate._asdict()}
        for name in "steps", "burn_in", "seeds", "stopped", "warning":
            values[name] = getattr(found, name)
        values["degenerate_step"] = next(iter(relaxation.degenerate_steps.tolist()), -1)
        values |= {"loss": ("time", loss), "loss_se": ("time", loss_se)}
        notes = [*found.notes, *cap_note(self.bandit, found.law, "the run")]
        placed = [f"{self.name} at N = {self.n_arms:,}: {note}" for note in notes]
        if self.policy is not None and self.policy.order is priority_orders.whittle:
            placed += horizon_note(self.bandit)
        return xr.Dataset(values, attrs={"notes": json.dumps([*self.model_notes, *placed])})


def _simulator(policy: Policy | None, problem: Problem, engine: str) -> Simulator | None:
    if engine != registry.AUTO:
        return registry.SIMULATORS.get(engine)
    if policy is None or finite_horizon.cost(policy, problem) < registry.START_UP:
        return None
    return registry.simulator(policy, problem)


def with_time(
    result: xr.Dataset, cells: Sequence[xr.Dataset | None], weights: np.ndarray
) -> xr.Dataset:
    """A sweep's result, with what only episodes have. `cells` are its policies × N."""
    shape, unknown = result.gap.shape, np.full(len(weights), np.nan)
    firsts = np.array([-1 if cell is None else cell.degenerate_step.item() for cell in cells])
    added: dict[str, object] = {
        "degenerate": (result.gap.dims, firsts.reshape(shape) >= 0),
        "degenerate_step": (result.gap.dims, firsts.reshape(shape)),
    }
    for name in "loss", "loss_se":
        values = np.array([unknown if cell is None else cell[name].values for cell in cells])
        added[name] = (*result.gap.dims, "time"), values.reshape(*shape, -1)
    return result.assign(added).assign_coords(
        time=np.arange(len(weights)), weight=("time", weights)
    )
