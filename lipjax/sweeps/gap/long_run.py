"""The cell that measures one policy's gap at one N."""

import math
from collections.abc import Generator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import xarray as xr

from lipjax import machine
from lipjax.bandit import Bandit
from lipjax.batch.plan import Duration, Pause, Snapshot, Work, key_of
from lipjax.engines import initial_states, registry
from lipjax.engines.interface import Engine, Sampler, Simulator, Solver
from lipjax.engines.runtime import driver, episodes
from lipjax.errors import LipjaxError
from lipjax.estimates import basins, run_lengths
from lipjax.estimates.diagnostics import Diagnostic
from lipjax.meanfield.asymptotics.law import GapLaw
from lipjax.policies import Policy, Problem, fingerprints, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve.priority_orders import order_of
from lipjax.sweeps.gap import durations, forecasting, importance_sampling, measurement, sequential
from lipjax.sweeps.gap.mean_field_limit import FIXED_SEED, verdict_and_law
from lipjax.sweeps.gap.measurement import GapRow
from lipjax.sweeps.gap.monte_carlo import Simulation
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.records import model_label, problem_of

_USEFUL_ERROR = 0.25  # of the gap
_MOST_UNASKED = run_lengths.CAP / 3  # nanoseconds that `auto` may tilt for, without `rtol`
_MOST_VISITS = 2**62  # N × steps, which the replicates count in int64
_TOO_SLOW_TO_TILT = Diagnostic(
    "",
    "the gap is below resolution. The engine 'tilted' can measure it, but needs more work here "
    "than 'auto' allows",
)

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class GapCell:
    bandit: Bandit
    policy: Policy | None  # None is `optimal`
    n_arms: int
    engine: Engine
    options: Options
    model_notes: tuple[str, ...] = ()  # the warnings of `relax`, which the result keeps
    seeks_attractors: bool = True  # or else the question is only what happens from the start
    forecast_sizes: tuple[int, ...] = ()  # all N of its sweep, if its row is to have a forecast

    @classmethod
    def plan(
        cls, bandit: Bandit, policy: Policy | None, n_arms: int, options: Options
    ) -> "GapCell":
        """Choose the engine, and refuse what no machine could run."""
        problem = problem_of(bandit, n_arms)
        initial_states.check(bandit, options.start)
        if policy is not None:
            policy = named.for_model(policy, bandit)
            if policy.order is not None:
                order_of(policy, problem.relaxation)
            elif bandit.has_costs:
                episodes.check(policy, problem)
        engine = registry.ENGINES.get(options.engine) or registry.choose(policy, problem)
        if isinstance(engine, Solver):
            engine.check(policy, problem)
        elif policy is None:
            raise LipjaxError("the policy 'optimal' needs the engine 'exact', or 'auto'")
        elif isinstance(engine, Sampler):
            _check_tilted(bandit, policy, problem, options)
        else:
            engine.check(policy, problem)
        if max(options.steps or 0, options.max_steps or 0) * n_arms >= _MOST_VISITS:
            raise LipjaxError(f"N × steps must be below {_MOST_VISITS:.1e}")
        return cls(bandit, policy, n_arms, engine, options)

    @cached_property
    def problem(self) -> Problem:
        return problem_of(self.bandit, self.n_arms)

    @property
    def name(self) -> str:
        return self.policy.name if self.policy else named.OPTIMAL

    @property
    def label(self) -> str:
        return (
            f"{model_label(self.bandit.name, self.bandit.budget)}, {self.name}, N = {self.n_arms:,}"
        )

    @property
    def _may_tilt(self) -> bool:
        """Whether `auto` may still take `tilted`. A given length or start asks for a plain run.

        That is decided only as the cell runs, so that planning or resuming computes no law.
        """
        options = self.options
        plain = options.steps, options.burn_in, options.max_steps
        return (
            options.engine == registry.AUTO
            and isinstance(self.engine, Simulator)
            and self.policy is not None
            and self.policy.order is not None
            and all(setting is None for setting in plain)
            and options.start == Options.start
        )

    @cached_property
    def key(self) -> str:
        rule = self.policy and fingerprints.of(self.policy, self.problem)
        used: dict[str, object] = (
            {"start": self.options.start}
            if isinstance(self.engine, Solver)
            else asdict(self.options)
        )
        used["engine"] = registry.AUTO if self._may_tilt else self.engine.name
        used["forecast"] = bool(self.forecast_sizes)
        return key_of("gap", self.bandit.digest, self.name, rule, self.n_arms, used)

    def memory(self) -> int:
        engine, policy, problem, seeds = self.engine, self.policy, self.problem, self.options.seeds
        if isinstance(engine, Solver):
            needed = engine.memory(policy, problem)
            what = f"N = {self.n_arms:,} on the {engine.name} engine"
            machine.check_fits(what, needed, "Use a smaller N, or the engine 'counts'")
            return needed
        assert policy is not None
        if isinstance(engine, Sampler):
            return importance_sampling.memory(policy, problem, seeds)
        batching = driver.fitted(engine, policy, problem, seeds)
        return batching.bytes(engine.footprint(policy, problem, seeds))

    def duration(self) -> Duration:
        """By the cost model, for a run that does not stop early."""
        engine, policy, problem, options = self.engine, self.policy, self.problem, self.options
        if isinstance(engine, Solver):
            return durations.of_solver(policy, problem, engine)
        assert policy is not None
        if isinstance(engine, Sampler):
            return durations.of_tilting(policy, problem, options)
        return durations.of_simulation(policy, problem, engine, options)

    def run(self, saved: Snapshot | None) -> Work:
        row = yield from self.measure(saved)
        notes = measurement.stored_notes(self.model_notes, self.name, self.n_arms, row.notes)
        forecast = forecasting.fields_at(self.bandit, self.policy, self.n_arms, self.forecast_sizes)
        return xr.Dataset(row.values | forecast, attrs=notes)

    def measure(self, saved: Snapshot | None) -> Generator[Pause, None, GapRow]:
        engine, problem, options = self.engine, self.problem, self.options
        if isinstance(engine, Solver):
            averages = engine.averages(self.policy, problem, options.start)
            return measurement.exact(problem, *averages).row(problem, engine.name)
        assert self.policy is not None
        streams = replicate_streams(
            options.seed, f"{self.bandit.digest}/{self.name}/{self.n_arms}", options.seeds
        )
        # A snapshot begins with whether it is one of the tilted engine.
        tilts = bool(saved[0]) if saved else self._tilts_at_once()
        saved = saved[1:] if saved else None
        if isinstance(engine, Simulator) and not tilts:
            simulation = Simulation(
                self.policy, problem, engine, options, streams, self.seeks_attractors
            )
            found = yield from _marked(False, sequential.measure(simulation, saved))
            below_resolution = np.isnan(found.estimate.gap) and not found.warning
            if not (below_resolution and self._is_exponential()):
                return found.row(problem, engine.name)
            if not self._affords_tilting():
                advice = _TOO_SLOW_TO_TILT if math.isfinite(self._cost_of_tilting()) else None
                return found.noting(advice).row(problem, engine.name)
            saved = None
        paths = importance_sampling.Tilting(
            self.policy, problem, self._options_for_tilting(), streams
        )
        found = yield from _marked(True, sequential.measure(paths, saved))
        return found.row(problem, registry.TILTED.name)

    def _law(self) -> GapLaw | None:
        """The law, where `auto` may tilt and a short search does not already rule that out."""
        if not self._may_tilt:
            return None
        assert self.policy is not None
        if not basins.converges(self.policy, self.problem.relaxation):
            return None
        return verdict_and_law(self.bandit, self.policy, FIXED_SEED)[1]

    def _tilts_at_once(self) -> bool:
        engine = self.engine
        if not isinstance(engine, Simulator):
            return True
        # With fewer arms than states, losses are seldom rare, and the law may be costly.
        if self.n_arms < self.bandit.n_states or (law := self._law()) is None:
            return False
        assert self.policy is not None
        sooner = importance_sampling.is_sooner(self.policy, self.problem, law, engine, self.options)
        return sooner and self._affords_tilting()

    def _is_exponential(self) -> bool:
        law = self._law()
        return law is not None and law.law == "exponential"

    def _affords_tilting(self) -> bool:
        return self._cost_of_tilting() <= (run_lengths.CAP if self.options.rtol else _MOST_UNASKED)

    def _cost_of_tilting(self) -> float:
        """For a useful answer. It is infinite if this N has no border to aim at."""
        assert self.policy is not None
        return importance_sampling.cost(
            self.policy, self.problem, self.options.seeds, _USEFUL_ERROR
        )

    def _options_for_tilting(self) -> Options:
        """Left to itself the engine may work up to the cap, which is too long for a default."""
        options = self.options
        if options.engine != registry.AUTO or options.rtol:
            return options
        assert self.policy is not None
        cost = options.seeds * importance_sampling.design(self.policy, self.problem).step_cost()
        return replace(
            options, max_steps=min(math.ceil(_MOST_UNASKED / cost), driver.MAX_STEPS // 2)
        )


def _marked(tilted: bool, work: Generator[Pause, None, T]) -> Generator[Pause, None, T]:
    """The same work, with snapshots that say which engine they belong to."""

    def snapshot(pause: Pause) -> Snapshot:
        return [np.array(tilted), *pause.snapshot()]

    while True:
        try:
            pause = next(work)
        except StopIteration as end:
            return end.value
        yield pause._replace(snapshot=partial(snapshot, pause))


def _check_tilted(bandit: Bandit, policy: Policy, problem: Problem, options: Options) -> None:
    order_of(policy, problem.relaxation, "the tilted engine")
    if options.start != Options.start:
        raise LipjaxError(
            f"the tilted engine starts at the attractor, and cannot start at {options.start!r}. "
            f"Use the engine 'counts'"
        )
    importance_sampling.check(policy, verdict_and_law(bandit, policy, FIXED_SEED)[1])
