"""Long runs of the simulating engines: the loop's bodies that count visits, or record each step."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lipjax import rows
from lipjax.engines import budgets, initial_states, losses
from lipjax.engines.budgets import Budget
from lipjax.engines.interface import Model, Simulator, State, StepLayout, Visits
from lipjax.engines.runtime import devices
from lipjax.engines.runtime.devices import Tree
from lipjax.engines.runtime.loop import INIT, Advance, Body, Loop, Replicates, Run, Stretch
from lipjax.errors import LipjaxError
from lipjax.policies import Policy, Problem, fingerprints
from lipjax.sampling import philox
from lipjax.sampling.fusion import barrier, vmap_or_loop

MAX_STEPS = 2**31 - 1
_CACHE_BYTES = 2**22  # a batch this large stays in a core's cache
_MOST_IN_A_BATCH = 128


class EngineKernel(NamedTuple):
    """A policy on an engine, without their data."""

    policy: Policy
    layout: StepLayout
    code: str  # what the policy's functions compute now, which an edit to a closure changes
    counts_budget: bool  # a priority order always spends a budget of exactly M, and needs no count

    @classmethod
    def of(cls, policy: Policy, problem: Problem, layout: StepLayout) -> "EngineKernel":
        counts_budget = policy.order is None or problem.bandit.at_most
        return cls(policy.traceable(), layout, fingerprints.of_code(policy, problem), counts_budget)

    def step_all(
        self, model: Model, streams: Array, time: Array, state: State
    ) -> tuple[State, Tree]:
        keys = philox.as_key(barrier(philox.bits(streams, time)))
        if self.policy.at_step is not None:
            model = model._replace(policy=self.policy.at_step(model.policy, time))
        if self.layout.replicates_last:
            return self.layout.step(self.policy, model, keys, state)
        return vmap_or_loop(
            lambda key, own: self.layout.step(self.policy, model, key, own), keys, state
        )

    def transposed(self, tree: State) -> State:
        """Between replicates first, as they are kept, and the order that `step_all` takes."""
        return jax.tree.map(jnp.transpose, tree) if self.layout.replicates_last else tree


class LongRunSetting(NamedTuple):
    """What all replicates share."""

    model: Model
    budget: Budget
    lossy: tuple[np.ndarray, ...]  # for each action, bool [flat state]
    window: np.int64  # losses within this many steps of a burst's first belong to that burst


class LongRunState(NamedTuple):
    arms: State
    quiet_from: ArrayLike  # the time from which a loss begins a new burst


class Tally(NamedTuple):
    """What one stretch saw, for each replicate. Integers, so sums are exact."""

    visits: np.ndarray  # [replicate, row]
    bursts: np.ndarray  # [replicate]
    broken: np.ndarray  # [replicate]: whether a step broke the budget


class Recording(NamedTuple):
    visits: np.ndarray  # [replicate, step, row]
    rows: np.ndarray  # [replicate, step, shown arm]


class _TallyCarry(NamedTuple):
    """In the layout's order of axes."""

    arms: State
    quiet_from: Array
    visits: Visits
    bursts: Array
    broken: Array


class _Recorder(NamedTuple):
    kernel: EngineKernel
    shown: int


def initial_state(kernel: EngineKernel, model: Model, batch: Replicates) -> State:
    """The engine's own state, for replicates that hold the starts which its layout drew."""
    init = kernel.layout.init
    if init is None:
        return batch.state
    keys = philox.as_key(philox.bits(batch.streams, INIT))
    return vmap_or_loop(lambda key, own: init(kernel.policy, model, key, own), keys, batch.state)


def _tallying(kernel: EngineKernel, stretch: Stretch, batch: Replicates) -> Body:
    """Add up the visits, and count the bursts of losses."""
    setting, streams = stretch.shared, jnp.asarray(batch.streams)
    along = 0 if kernel.layout.replicates_last else 1

    def step(time: Array, carry: _TallyCarry) -> tuple[_TallyCarry, None]:
        arms, visits = kernel.step_all(setting.model, streams, time, carry.arms)
        losing = [
            jnp.where(jnp.expand_dims(lossy, 1 - along), seen, 0)
            for lossy, seen in zip(setting.lossy, visits, strict=True)
        ]
        lost = reduce(jnp.bitwise_or, losing).max(axis=along) > 0
        broken = carry.broken
        if kernel.counts_budget:
            unspent, overspent = setting.budget.watch(visits, along)
            lost, broken = lost | unspent, broken | overspent
            broken |= reduce(jnp.bitwise_or, visits).min(axis=along) < 0
        new = lost & (time >= carry.quiet_from)
        quiet_from = jnp.where(new, time + setting.window, carry.quiet_from)
        total = tuple(map(jnp.add, carry.visits, visits))
        return _TallyCarry(arms, quiet_from, total, carry.bursts + new, broken), None

    def finish(end: _TallyCarry, _: None) -> Advance:
        visits = jax.vmap(rows.join)(*kernel.transposed(end.visits))
        tally = Tally._make([visits, end.bursts, end.broken])
        return Advance(LongRunState(kernel.transposed(end.arms), end.quiet_from), tally)

    no_visits = tuple(jnp.zeros((len(streams), len(own)), jnp.int64) for own in setting.lossy)
    start = _TallyCarry(
        arms=kernel.transposed(batch.state.arms),
        quiet_from=batch.state.quiet_from,
        visits=kernel.transposed(no_visits),
        bursts=jnp.zeros(len(streams), jnp.int64),
        broken=jnp.zeros(len(streams), bool),
    )
    return Body(start, step, finish)


def _recording(recorder: _Recorder, stretch: Stretch, batch: Replicates) -> Body:
    """Keep each step's visits, and the rows of the arms that are shown."""
    kernel, setting, streams = recorder.kernel, stretch.shared, jnp.asarray(batch.streams)
    n_rows = sum(map(len, setting.lossy))

    def step(time: Array, arms: State) -> tuple[State, tuple[Array, Array]]:
        arms, seen = kernel.step_all(setting.model, streams, time, arms)
        if kernel.layout.by_arm:
            visits = jax.vmap(lambda own: jnp.bincount(own, length=n_rows))(seen)
            return arms, (visits, seen[:, : recorder.shown])
        visits = jax.vmap(rows.join)(*kernel.transposed(seen))
        return arms, (visits, jnp.zeros((len(streams), 0), jnp.int32))

    def finish(arms: State, records: tuple[Array, Array]) -> Advance:
        recording = Recording._make(part.swapaxes(0, 1) for part in records)
        return Advance(batch.state._replace(arms=kernel.transposed(arms)), recording)

    return Body(kernel.transposed(batch.state.arms), step, finish)


def cached_replicates(working: int) -> int:
    """How many replicates of so many bytes make a batch on a CPU."""
    return min(_MOST_IN_A_BATCH, _CACHE_BYTES // working)


def fitted(engine: Simulator, policy: Policy, problem: Problem, seeds: int) -> devices.Batching:
    """How a simulation is batched on this machine. Raises if it cannot run here."""
    engine.check(policy, problem)
    footprint = engine.footprint(policy, problem, seeds)
    what = f"policy {policy.name!r} at N = {problem.n_arms:,} with {seeds} seeds"
    with devices.placed(seeds * engine.step_cost(policy, problem)):
        devices.check_fits(f"{what} on the {engine.name} engine", footprint)
        return devices.batching(seeds, footprint, cached_replicates(footprint.working))


class SimulationRun(Run[Tally]):
    """Independent replicates of one policy at one N.

    `start` is a name for `initial_states.law`, or the laws [replicate, flat state] to draw from.
    `shown` is how many arms `record` follows one by one. `window` is that of `LongRunSetting`.
    """

    def __init__(
        self,
        policy: Policy,
        problem: Problem,
        engine: Simulator,
        streams: np.ndarray,
        start: str | np.ndarray = "stationary",
        window: int = 1,
        shown: int = 0,
    ) -> None:
        self.problem, self.name, self.shown = problem, policy.name, shown
        batching = fitted(engine, policy, problem, len(streams))
        self.footprint = engine.footprint(policy, problem, len(streams))
        layout = engine.following if shown else engine.layout(policy, problem)
        if layout is None:
            raise LipjaxError(
                f"the {engine.name} engine has no single arms to follow. Use the engine 'arms'"
            )
        self.kernel = EngineKernel.of(policy, problem, layout)
        step_cost = len(streams) * engine.step_cost(policy, problem)
        with jax.enable_x64(), devices.placed(step_cost):
            setting = LongRunSetting(
                model=layout.prepare(policy, problem),
                budget=budgets.of(problem),
                lossy=rows.apart(losses.by_row(problem) > 0, problem.bandit.n_actions),
                window=np.int64(window),
            )
        law = initial_states.law(problem.relaxation, start) if isinstance(start, str) else start
        arms = layout.draw(problem.bandit, problem.n_arms, law, streams)
        loop = Loop(_tallying, self.kernel)
        super().__init__(loop, setting, Replicates(streams, arms), batching, step_cost)
        if layout.init is not None:
            arms = self.map(initial_state, self.kernel, setting.model)
        self.state = LongRunState(arms, np.zeros(len(streams), np.int64))

    def accept(self, steps: int, advance: Advance) -> Tally:
        if advance.result.broken.any():
            raise budgets.broken(self.name, self.problem, advance.result.visits)
        return super().accept(steps, advance)

    def record(self, steps: int) -> Recording:
        """Take `steps` steps, and keep each. The memory of `advance` does not grow with them."""
        advance = self.attempt(steps, Loop(_recording, _Recorder(self.kernel, self.shown), steps))
        visits = advance.result.visits
        if not self.shared.budget.admits(visits) or (visits < 0).any():
            raise budgets.broken(self.name, self.problem, visits)
        super().accept(steps, advance)
        return advance.result

    def forget_bursts(self) -> None:
        """The next loss begins a new burst."""
        self.state = self.state._replace(quiet_from=np.zeros_like(self.state.quiet_from))
