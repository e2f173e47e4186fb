"""The cell that measures one policy's gap at one N, under a horizon or a discount."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from lipjax import machine
from lipjax.bandit import Bandit, require_long_run
from lipjax.batch.plan import Duration, Snapshot, Work, key_of
from lipjax.engines import registry
from lipjax.engines.exact import finite_horizon, long_run
from lipjax.engines.interface import Simulator
from lipjax.engines.runtime import episodes
from lipjax.errors import LipjaxError
from lipjax.estimates.diagnostics import Diagnostic
from lipjax.policies import Policy, Problem, fingerprints, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve import priority_orders
from lipjax.solve.indices.whittle import horizon_note
from lipjax.solve.relaxation import staged
from lipjax.sweeps.gap import durations, forecasting, measurement, sequential
from lipjax.sweeps.gap.episode_sampling import RECORDED, EpisodeSample
from lipjax.sweeps.gap.measurement import Measurement
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.records import bandit_label, problem_of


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
            policy = named.for_model(policy, bandit)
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
        return episodes.memory(self.simulator, self.policy, self.problem, RECORDED)

    def duration(self) -> Duration:
        """By the cost model, for a run that does not stop early."""
        if self.simulator is None:
            cost = 0.0 if self.policy is None else finite_horizon.cost(self.policy, self.problem)
            return durations.of_chain(cost, self.n_arms)
        assert self.policy is not None
        return durations.of_episodes(self.policy, self.problem, self.simulator, self.options)

    def run(self, saved: Snapshot | None) -> Work:
        problem = self.problem
        if self.simulator is None:
            reward, loss, law = finite_horizon.course(self.policy, problem)
            gap = float(staged(problem.relaxation).weights @ loss)
            found = measurement.exact(problem, reward, gap, law)
            return self._dataset(found, loss, np.zeros(len(loss)))
        assert self.policy is not None
        name = f"{self.bandit.digest}/{self.name}/{self.n_arms}"
        (stream,) = replicate_streams(self.options.seed, name, 1)
        sample = EpisodeSample(self.policy, problem, self.simulator, self.options, stream)
        found = yield from sequential.measure(sample, saved)
        assert sample.sums is not None
        return self._dataset(found, *sample.sums.by_step())

    def _dataset(self, found: Measurement, loss: np.ndarray, loss_se: np.ndarray) -> xr.Dataset:
        relaxation = staged(self.problem.relaxation)
        planned = (relaxation.plan * np.abs(self.bandit.rewards)).sum(axis=(1, 2))
        for note in self.bandit.criterion.cut_off_note(planned + loss):
            found = found.noting(Diagnostic("cut off too soon", note))
        row = found.row(self.problem, self.engine_name)
        values: dict[str, object] = {**row.values, **forecasting.withheld(forecasting.NO_LONG_RUN)}
        if not self.bandit.has_costs:
            values["degenerate_step"] = next(iter(relaxation.degenerate_steps.tolist()), -1)
        values |= {"loss": ("time", loss), "loss_se": ("time", loss_se)}
        model_notes = list(self.model_notes)
        if self.policy is not None and self.policy.order is priority_orders.whittle:
            model_notes += horizon_note(self.bandit)
        notes = measurement.stored_notes(model_notes, self.name, self.n_arms, row.notes)
        return xr.Dataset(values, attrs=notes)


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
    added: dict[str, object] = {}
    if all(cell is None or "degenerate_step" in cell for cell in cells):  # not known with costs
        firsts = np.array([-1 if cell is None else cell.degenerate_step.item() for cell in cells])
        added["degenerate"] = result.gap.dims, firsts.reshape(shape) >= 0
        added["degenerate_step"] = result.gap.dims, firsts.reshape(shape)
    for name in "loss", "loss_se":
        values = np.array([unknown if cell is None else cell[name].values for cell in cells])
        added[name] = (*result.gap.dims, "time"), values.reshape(*shape, -1)
    return result.assign(added).assign_coords(
        time=np.arange(len(weights)), weight=("time", weights)
    )
