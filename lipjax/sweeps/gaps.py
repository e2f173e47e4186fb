"""The cell that measures one policy's gap at one N."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from lipjax.bandit import Bandit
from lipjax.engines import costs, exact, losses, starts
from lipjax.engines.driver import MAX_STEPS, Run
from lipjax.errors import LipjaxError, unknown, whole
from lipjax.policies import Policy, Problem, named
from lipjax.sampling.philox import replicate_streams
from lipjax.solve import orders
from lipjax.solve.relaxation import cap_note
from lipjax.sweeps import estimates, lengths
from lipjax.sweeps.estimates import Estimate
from lipjax.sweeps.plan import Pause, Snapshot, Work, key_of, model_label

_RESTARTS = 3  # times that a run whose halves disagree is taken as burn-in for one twice as long


@dataclass(frozen=True)
class Options:
    engine: str = "auto"
    steps: int | None = None
    burn_in: int | None = None
    seeds: int = 32
    seed: int = 0
    rtol: float | None = None
    max_steps: int | None = None
    start: str = "stationary"

    def __post_init__(self) -> None:
        if self.engine not in costs.ENGINES:
            raise unknown("engine", self.engine, costs.ENGINES)
        checked: dict[str, Any] = {"start": str(self.start), "seed": whole("seed", self.seed, 0)}
        checked["seeds"] = whole("seeds", self.seeds, 1 if self.rtol is None else 2, 10**7)
        for name, least in ("steps", 1), ("burn_in", 0), ("max_steps", 1):
            if (value := getattr(self, name)) is not None:
                checked[name] = whole(name, value, least, MAX_STEPS // 2)
        if self.rtol is not None and not (isinstance(self.rtol, float) and 0 < self.rtol < 1):
            raise LipjaxError(f"rtol must be between 0 and 1, not {self.rtol!r}")
        vars(self).update(checked)


@lru_cache(maxsize=16)
def _problem(digest: str, bandit: Bandit, n_arms: int) -> Problem:
    return Problem.of(bandit, n_arms)


def problem_of(bandit: Bandit, n_arms: int) -> Problem:
    """Shared by the cells of all policies at one N."""
    return _problem(bandit.digest, bandit, n_arms)


def fingerprint(policy: Policy, problem: Problem) -> str:
    """What a policy does, not what it is called: an edited policy never finds an old result."""
    if named.BUILT_IN.get(policy.name) is policy:
        return policy.name
    with jax.enable_x64():
        params, key = policy.prepare(problem), jax.random.key(0)
        states = jax.ShapeDtypeStruct((min(problem.n_arms, 2**20),), jnp.int32)

        def everything(states: Any, counts: Any) -> Any:
            memory, active = policy.step(params, key, policy.init(params, key, states), states)
            if jnp.shape(active) != states.shape:
                raise LipjaxError(f"policy {policy.name!r}: step must give one action for each arm")
            by_counts = policy.allocate and policy.allocate(params, key, counts)
            return policy.observe(params, key, memory, states, active, states), active, by_counts

        traced = jax.make_jaxpr(everything)(states, jnp.zeros(problem.bandit.n_states, jnp.int64))
        hashed = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced)).encode())
        for leaf in jax.tree.leaves((params, [c for c in traced.consts if c is not key])):
            hashed.update(np.asarray(leaf).tobytes())
    return hashed.hexdigest()


@dataclass(frozen=True, eq=False)
class GapCell:
    bandit: Bandit
    policy: Policy | None  # None is `optimal`
    n_arms: int
    engine: str
    options: Options

    @classmethod
    def plan(
        cls, bandit: Bandit, policy: Policy | None, n_arms: int, options: Options
    ) -> "GapCell":
        """Choose the engine, and refuse what no machine could run."""
        problem, engine = problem_of(bandit, n_arms), options.engine
        starts.check(bandit, options.start)
        if policy is None and engine not in ("auto", "exact"):
            raise LipjaxError("the policy 'optimal' needs the engine 'exact', or 'auto'")
        if engine == "auto":
            engine = "exact" if policy is None else costs.choose(policy, problem)
        if engine == "exact":
            exact.check_size(problem.bandit, n_arms, optimal=policy is None)
        if policy and (engine == "exact" or policy.order is not None):
            orders.order_of(policy, problem.relaxation, "the exact engine")
        if max(options.steps or 0, options.max_steps or 0) * n_arms >= 2**62:
            raise LipjaxError(f"N × steps must be below {2**62:.1e}")
        return cls(bandit, policy, n_arms, engine, options)

    @property
    def name(self) -> str:
        return self.policy.name if self.policy else named.OPTIMAL

    @property
    def label(self) -> str:
        return f"{model_label(self.bandit)}, {self.name}, N = {self.n_arms:,}"

    @cached_property
    def key(self) -> str:
        rule = self.policy and fingerprint(self.policy, problem_of(self.bandit, self.n_arms))
        options = asdict(self.options) | {"engine": self.engine}
        used = self.options.start if self.engine == "exact" else options
        return key_of("gap", self.bandit.digest, self.name, rule, self.n_arms, used)

    def memory(self) -> int:
        if self.engine == "exact" or self.policy is None:
            size = exact.n_placements(self.bandit, self.n_arms)
            return int(64 * size**2 + 16 * exact.MAX_DECISION_ENTRIES * (self.policy is None))
        seeds = self.options.seeds
        return costs.check_simulation(self.engine, self.policy, self.bandit, self.n_arms, seeds)

    def run(self, saved: Snapshot | None) -> Work:
        problem, start = problem_of(self.bandit, self.n_arms), self.options.start
        if self.policy and self.engine != "exact":
            return (yield from _Simulation(self, self.policy, problem).run(saved))
        if self.policy:
            order = orders.order_of(self.policy, problem.relaxation, "the exact engine")
            reward, gap, law = exact.priority_averages(problem, order, start)
        else:
            reward, gap, law = exact.optimal_averages(problem, start)
        found = Estimate(reward, 0.0, gap, 0.0, gap)
        return self.row(problem, found, law, [], steps=0, burn_in=0, seeds=0, stopped="exact")

    def row(
        self, problem: Problem, found: Estimate, law: np.ndarray, notes: list[str], **how: Any
    ) -> xr.Dataset:
        values = {"n_active": problem.n_active, "engine": self.engine}
        values |= {"bound": problem.relaxation.bound, **found._asdict(), **how}
        notes = [*notes, *cap_note(self.bandit, law, "the run")]
        text = json.dumps([f"{self.name} at N = {self.n_arms:,}: {note}" for note in notes])
        return xr.Dataset(values, attrs={"notes": text})


class _Simulation:
    """Burn in, then count two halves. To go on, the run so far becomes the first half.

    `edges` are the times at which counting begins, the second half begins, and it ends.
    """

    def __init__(self, cell: GapCell, policy: Policy, problem: Problem) -> None:
        self.cell, self.problem, options = cell, problem, cell.options
        self.lengths = usual = lengths.defaults(
            policy, problem, cell.engine, options.start, options.seeds
        )
        self.most = options.max_steps or usual.most
        first_try = max(usual.steps // 8, usual.window, 100) if options.rtol else usual.steps
        steps = options.steps or min(first_try, self.most)
        burn_in = usual.burn_in if options.burn_in is None else options.burn_in
        name = f"{cell.bandit.digest}/{policy.name}/{cell.n_arms}"
        streams = replicate_streams(options.seed, name, options.seeds)
        self.replicates = Run(policy, problem, cell.engine, streams, options.start, usual.window)
        self.edges = burn_in + np.array([0, steps // 2, steps])
        self.visits = np.zeros((2, options.seeds, 2 * problem.bandit.n_states), np.int64)
        self.bursts, self.restarts = np.zeros((), np.int64), np.zeros((), np.int64)

    def _own(self) -> Snapshot:
        return [self.edges, self.visits, self.bursts, self.restarts]

    def run(self, saved: Snapshot | None) -> Work:
        if saved:
            self.edges, self.visits, self.bursts, self.restarts = (x.copy() for x in saved[:4])
            self.replicates.restore(saved[4:])
        stopped = None
        while not stopped:
            while (time := self.replicates.time) < self.edges[2]:
                phase = np.count_nonzero(self.edges <= time)
                if time == self.edges[0]:  # a burst of the burn-in must not hide a counted one
                    self.replicates.quiet_from[:] = 0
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
        options, (begin, _, end) = self.cell.options, self.edges.tolist()
        causes = {
            "the two halves of the run disagree by more than chance allows, so it has not "
            "settled. Use a longer burn-in": drifting,
            "the replicates disagree by more than chance allows, so they may be held by different "
            "attractors. The figures average over them": split,
            f"stopped at the cap of {self.most:,} steps, short of rtol = {options.rtol}. Raise "
            f"max-steps to go on": stopped == "cap",
            "one seed gives no standard error": options.seeds == 1,
        }
        law = self.visits.sum(axis=(0, 1), dtype=float).reshape(-1, 2).sum(axis=1)
        how = {"steps": end - begin, "burn_in": begin, "seeds": options.seeds, "stopped": stopped}
        notes = [note for note, applies in causes.items() if applies]
        return self.cell.row(self.problem, found, law / law.sum(), notes, **how)

    def _assess(self) -> tuple[Estimate, bool, bool]:
        """The estimate, and whether the halves and the replicates disagree."""
        spans, problem = np.diff(self.edges).tolist(), self.problem
        means = losses.reward_and_loss(problem, self.visits.sum(axis=0), sum(spans))
        found = estimates.estimate(
            problem, means, int(self.bursts), sum(spans), self.lengths.window
        )
        if not spans[0]:
            return found, False, False
        pairs = zip(self.visits, spans, strict=True)
        halves = np.stack([losses.reward_and_loss(problem, *pair) for pair in pairs], axis=1)
        # Rare losses are far from normal, so the tests on them need several in each half.
        halves = halves[..., : 2 if self.bursts >= 4 * len(halves) else 1]
        return found, estimates.halves_disagree(halves), estimates.replicates_disagree(halves)

    def _go_on(self, found: Estimate, drifting: bool) -> str | None:
        """Why the run stops here, or None after setting up its next stretch."""
        options, (begin, _, end) = self.cell.options, self.edges.tolist()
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
