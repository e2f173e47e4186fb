"""The cell that measures one policy's gap at one N."""

import json
from dataclasses import asdict, dataclass
from functools import cached_property

import xarray as xr

from lipjax import machine
from lipjax.bandit import Bandit
from lipjax.batch.plan import Forecast, Snapshot, Work, key_of
from lipjax.engines import driver, registry, starts
from lipjax.engines.interface import Engine, Solver
from lipjax.errors import LipjaxError
from lipjax.estimates import doubts, lengths
from lipjax.estimates.intervals import Estimate, Measurement
from lipjax.policies import Policy, Problem, fingerprints, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve.orders import order_of
from lipjax.solve.relaxation import cap_note
from lipjax.sweeps.options import Options
from lipjax.sweeps.records import model_label, problem_of
from lipjax.sweeps.simulation import Simulation

_NANOSECONDS = 1e9  # in a second
_MOST_VISITS = 2**62  # N × steps, which the replicates count in int64


@dataclass(frozen=True, eq=False)
class GapCell:
    bandit: Bandit
    policy: Policy | None  # None is `optimal`
    n_arms: int
    engine: Engine
    options: Options
    model_notes: tuple[str, ...] = ()  # the warnings of `relax`, which the result keeps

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

    def forecast(self) -> Forecast:
        """By the cost model, for a run that does not stop early."""
        engine, policy, problem, options = self.engine, self.policy, self.problem, self.options
        if isinstance(engine, Solver):
            cost = 0.0 if policy is None else engine.cost(policy, problem)
            return Forecast(cost / _NANOSECONDS, f"the chain of counts at N = {self.n_arms:,}")
        assert policy is not None
        step_cost = engine.step_cost(policy, problem)
        usual = lengths.defaults(policy, problem, engine, options.start, options.seeds)
        burn_in = usual.burn_in if options.burn_in is None else options.burn_in
        most = options.max_steps or usual.most
        steps = most if options.rtol else options.steps or min(usual.steps, most)
        cause = f"{options.seeds:,} seeds × {burn_in + steps:,} steps"
        if options.burn_in is None and burn_in > steps:
            cause += ", most of them burn-in for a model that mixes slowly"
        elif options.rtol:
            cause += ", unless rtol is met sooner"
        if policy.step_cost:
            cause += f", in which {policy.name} plans ahead"
        elif engine.name == "arms":
            cause += f", which each move all {self.n_arms:,} arms"
        cores = min(machine.cores(), options.seeds)
        return Forecast(options.seeds * (burn_in + steps) * step_cost / cores / _NANOSECONDS, cause)

    def run(self, saved: Snapshot | None) -> Work:
        engine, options = self.engine, self.options
        if isinstance(engine, Solver):
            reward, gap, law = engine.averages(self.policy, self.problem, options.start)
            found = Measurement(Estimate(reward, 0.0, gap, 0.0, gap), law, [])
            if doubt := doubts.inconsistent_exactly(self.problem, found.estimate):
                found = found._replace(notes=[doubt.note], warning=doubt.brief)
            return self._row(found)
        assert self.policy is not None
        name = f"{self.bandit.digest}/{self.name}/{self.n_arms}"
        streams = replicate_streams(options.seed, name, options.seeds)
        simulation = Simulation(self.policy, self.problem, engine, options, streams)
        return self._row((yield from simulation.run(saved)))

    def _row(self, found: Measurement) -> xr.Dataset:
        values: dict[str, object] = {"n_active": self.problem.n_active, "engine": self.engine.name}
        values |= {"bound": self.problem.relaxation.bound, **found.estimate._asdict()}
        for name in "steps", "burn_in", "seeds", "stopped", "warning":
            values[name] = getattr(found, name)
        notes = [*found.notes, *cap_note(self.bandit, found.law, "the run")]
        placed = [f"{self.name} at N = {self.n_arms:,}: {note}" for note in notes]
        text = json.dumps([*self.model_notes, *placed])
        return xr.Dataset(values, attrs={"notes": text})
