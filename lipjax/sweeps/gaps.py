"""The cell that measures one policy's gap at one N."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property

import xarray as xr

from lipjax import machine
from lipjax.bandit import Bandit
from lipjax.batch.plan import Snapshot, Work, key_of
from lipjax.engines import driver, registry, starts
from lipjax.engines.interface import Engine, Solver
from lipjax.errors import LipjaxError
from lipjax.estimates.intervals import Estimate, Measurement
from lipjax.policies import Policy, Problem, fingerprints, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve.orders import order_of
from lipjax.solve.relaxation import cap_note
from lipjax.sweeps.options import Options
from lipjax.sweeps.records import model_label, problem_of
from lipjax.sweeps.simulation import Simulation

_MOST_VISITS = 2**62  # N × steps, which the replicates count in int64


@dataclass(frozen=True, eq=False)
class GapCell:
    bandit: Bandit
    policy: Policy | None  # None is `optimal`
    n_arms: int
    engine: Engine
    options: Options

    @classmethod
    def plan(
        cls, bandit: Bandit, policy: Policy | None, n_arms: int, options: Options
    ) -> "GapCell":
        """Choose the engine, and refuse what no machine could run."""
        problem = problem_of(bandit, n_arms)
        starts.check(bandit, options.start)
        if policy is not None and policy.order is not None:
            order_of(policy, problem.relaxation)
        engine = registry.ENGINES.get(options.engine) or registry.choose(policy, problem)
        if isinstance(engine, Solver):
            engine.check(policy, problem)
        elif policy is None:
            raise LipjaxError("the policy 'optimal' needs the engine 'exact', or 'auto'")
        else:
            engine.check(policy, problem)
        if max(options.steps or 0, options.max_steps or 0) * n_arms >= _MOST_VISITS:
            raise LipjaxError(f"N × steps must be below {_MOST_VISITS:.1e}")
        return cls(bandit, policy, n_arms, engine, options)

    @property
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

    @cached_property
    def key(self) -> str:
        rule = self.policy and fingerprints.of(self.policy, self.problem)
        used = (
            {"start": self.options.start}
            if isinstance(self.engine, Solver)
            else asdict(self.options)
        )
        used["engine"] = self.engine.name
        return key_of("gap", self.bandit.digest, self.name, rule, self.n_arms, used)

    def memory(self) -> int:
        engine, policy, problem, seeds = self.engine, self.policy, self.problem, self.options.seeds
        if isinstance(engine, Solver):
            needed = engine.memory(policy, problem)
            what = f"N = {self.n_arms:,} on the {engine.name} engine"
            machine.check_fits(what, needed, "Use a smaller N, or the engine 'counts'")
            return needed
        assert policy is not None
        batching = driver.fitted(engine, policy, problem, seeds)
        return batching.bytes(engine.footprint(policy, problem, seeds))

    def run(self, saved: Snapshot | None) -> Work:
        engine, options = self.engine, self.options
        if isinstance(engine, Solver):
            reward, gap, law = engine.averages(self.policy, self.problem, options.start)
            return self._row(Measurement(Estimate(reward, 0.0, gap, 0.0, gap), law, []))
        assert self.policy is not None
        name = f"{self.bandit.digest}/{self.name}/{self.n_arms}"
        streams = replicate_streams(options.seed, name, options.seeds)
        simulation = Simulation(self.policy, self.problem, engine, options, streams)
        return self._row((yield from simulation.run(saved)))

    def _row(self, found: Measurement) -> xr.Dataset:
        values: dict[str, object] = {"n_active": self.problem.n_active, "engine": self.engine.name}
        values |= {"bound": self.problem.relaxation.bound, **found.estimate._asdict()}
        values |= {name: getattr(found, name) for name in ("steps", "burn_in", "seeds", "stopped")}
        notes = [*found.notes, *cap_note(self.bandit, found.law, "the run")]
        text = json.dumps([f"{self.name} at N = {self.n_arms:,}: {note}" for note in notes])
        return xr.Dataset(values, attrs={"notes": text})
