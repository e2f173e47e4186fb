"""The one loop that scans, batches and shards the simulating engines."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lipjax import rows
from lipjax.engines import initial_states, losses
from lipjax.engines.interface import Model, Simulator, State, StepLayout
from lipjax.engines.runtime import devices
from lipjax.engines.runtime.devices import Tree
from lipjax.errors import LipjaxError
from lipjax.policies import Policy, Problem, fingerprints
from lipjax.sampling import philox
from lipjax.sampling.fusion import barrier, repeat, vmap_or_loop

MAX_STEPS = 2**31 - 1
INIT = 2**32 - 1  # the position in a replicate's stream that seeds its start; step t uses t
_CACHE_BYTES = 2**22  # a batch this large stays in a core's cache
_MOST_IN_A_BATCH = 128


class EngineKernel(NamedTuple):
    """What is compiled. It holds no data, so cells of the same shape share one compilation."""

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

    def turn(self, tree: State) -> State:
        """Between replicates first, as they are kept, and the order that `step_all` takes."""
        return jax.tree.map(jnp.transpose, tree) if self.layout.replicates_last else tree


class Watch(NamedTuple):
    """What the loop looks for in each step."""

    lossy: np.ndarray  # bool [row]
    fewest: np.int64  # active arms that the budget allows
    most: np.int64
    enough: np.int64  # active arms that leave no valuable slot unused
    window: np.int64  # losses within this many steps of a burst's first belong to that burst

    @classmethod
    def of(cls, problem: Problem, window: int) -> "Watch":
        return cls(
            lossy=losses.by_row(problem) > 0,
            fewest=np.int64(0 if problem.bandit.at_most else problem.n_active),
            most=np.int64(problem.n_active),
            enough=np.int64(problem.n_active if losses.by_slot(problem) > 0 else 0),
            window=np.int64(window),
        )


class Stretch(NamedTuple):
    """What all replicates share in one call."""

    model: Model
    watch: Watch
    first: ArrayLike  # the time of its first step
    last: ArrayLike  # and of the one after its last


class Replicates(NamedTuple):
    """Replicates between calls. Each field has a leading replicate axis."""

    streams: ArrayLike
    state: State
    quiet_from: ArrayLike  # the time from which a loss begins a new burst


class Tally(NamedTuple):
    """What one call of `Run.advance` saw, for each replicate. Integers, so sums are exact."""

    visits: np.ndarray  # [replicate, row]
    bursts: np.ndarray  # [replicate]
    broken: np.ndarray  # [replicate]: whether a step broke the budget


class Advance(NamedTuple):
    batch: Replicates
    tally: Tally


class Recording(NamedTuple):
    visits: np.ndarray  # [replicate, step, row]
    rows: np.ndarray  # [replicate, step, shown arm]


class _Carry(NamedTuple):
    """A batch inside the loop, in the layout's order of axes."""

    state: State
    quiet_from: Array
    visits: rows.Pair[Array]
    bursts: Array
    broken: Array


class _Record(NamedTuple):
    kernel: EngineKernel
    steps: int
    shown: int


def begin(kernel: EngineKernel, model: Model, batch: Replicates) -> State:
    """Here the batch's states are still the starts that the layout drew."""
    keys, init = philox.as_key(philox.bits(batch.streams, INIT)), kernel.layout.init
    assert init is not None
    return vmap_or_loop(lambda key, own: init(kernel.policy, model, key, own), keys, batch.state)


def scan(kernel: EngineKernel, stretch: Stretch, batch: Replicates) -> Advance:
    """The loop itself, for one batch of replicates."""
    watch, streams = stretch.watch, jnp.asarray(batch.streams)
    lossy, along = rows.apart(watch.lossy), 0 if kernel.layout.replicates_last else 1

    def step(time: Array, carry: _Carry) -> _Carry:
        state, visits = kernel.step_all(stretch.model, streams, time, carry.state)
        passive, active = (
            jnp.where(jnp.expand_dims(own, 1 - along), seen, 0)
            for own, seen in zip(lossy, visits, strict=True)
        )
        lost, broken = (passive | active).max(axis=along) > 0, carry.broken
        if kernel.counts_budget:
            spent = visits.active.sum(axis=along)
            lost |= spent < watch.enough
            broken |= (spent < watch.fewest) | (spent > watch.most)
            broken |= (visits.passive | visits.active).min(axis=along) < 0
        new = lost & (time >= carry.quiet_from)
        quiet_from = jnp.where(new, time + watch.window, carry.quiet_from)
        total = jax.tree.map(jnp.add, carry.visits, visits)
        return _Carry(state, quiet_from, total, carry.bursts + new, broken)

    none = kernel.turn(jax.tree.map(lambda x: jnp.zeros((len(streams), len(x)), jnp.int64), lossy))
    quiet_from = jnp.asarray(batch.quiet_from)
    begun = _Carry(kernel.turn(batch.state), quiet_from, none, 0 * quiet_from, quiet_from < 0)
    end = repeat(stretch.first, stretch.last, step, begun)
    tally = Tally._make([jax.vmap(rows.join)(*kernel.turn(end.visits)), end.bursts, end.broken])
    return Advance(Replicates(streams, kernel.turn(end.state), end.quiet_from), tally)


def _record(record: _Record, stretch: Stretch, batch: Replicates) -> tuple[State, Recording]:
    kernel, streams = record.kernel, jnp.asarray(batch.streams)

    def step(state: State, time: Array) -> tuple[State, tuple[Array, Array]]:
        state, seen = kernel.step_all(stretch.model, streams, time, state)
        if not kernel.layout.by_arm:
            return state, (
                jax.vmap(rows.join)(*kernel.turn(seen)),
                jnp.zeros((len(streams), 0), jnp.int32),
            )
        visits = jax.vmap(lambda own: jnp.bincount(own, length=len(stretch.watch.lossy)))(seen)
        return state, (visits, seen[:, : record.shown])

    times = jnp.arange(record.steps) + stretch.first
    state, series = lax.scan(step, kernel.turn(batch.state), times)
    return kernel.turn(state), Recording._make(part.swapaxes(0, 1) for part in series)


def cached(working: int) -> int:
    """How many replicates of so many bytes make a batch on a CPU."""
    return min(_MOST_IN_A_BATCH, _CACHE_BYTES // working)


def fitted(engine: Simulator, policy: Policy, problem: Problem, seeds: int) -> devices.Batching:
    """How a simulation is batched on this machine. Raises if it cannot run here."""
    engine.check(policy, problem)
    footprint = engine.footprint(policy, problem, seeds)
    what = f"policy {policy.name!r} at N = {problem.n_arms:,} with {seeds} seeds"
    with devices.placed(seeds * engine.step_cost(policy, problem)):
        devices.check_fits(f"{what} on the {engine.name} engine", footprint)
        return devices.batching(seeds, footprint, cached(footprint.working))


def broken_budget(name: str, problem: Problem) -> LipjaxError:
    rule = "at most" if problem.bandit.at_most else "exactly"
    return LipjaxError(
        f"policy {name!r} broke the budget: it must activate {rule} {problem.n_active} of the "
        f"{problem.n_arms} arms at every step"
    )


class SimulationRun:
    """Independent replicates of one policy at one N.

    `start` is a name for `starts.law`, or the laws [replicate, flat state] to draw from.
    `shown` is how many arms `record` follows one by one. `window` is that of `Watch`.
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
        self.problem, self.name, self.shown, self.time = problem, policy.name, shown, 0
        self.batching = fitted(engine, policy, problem, len(streams))
        self.footprint = engine.footprint(policy, problem, len(streams))
        layout = engine.following if shown else engine.layout(policy, problem)
        if layout is None:
            raise LipjaxError(
                f"the {engine.name} engine has no single arms to follow. Use the engine 'arms'"
            )
        self.kernel = EngineKernel.of(policy, problem, layout)
        self.step_cost = len(streams) * engine.step_cost(policy, problem)
        with jax.enable_x64(), devices.placed(self.step_cost):
            self.model, self.watch = layout.prepare(policy, problem), Watch.of(problem, window)
        law = initial_states.law(problem.relaxation, start) if isinstance(start, str) else start
        first = layout.draw(problem.bandit, problem.n_arms, law, streams)
        drawn = Replicates(streams, first, np.zeros(len(streams), np.int64))
        self.batch = drawn
        if layout.init is not None:
            self.batch = drawn._replace(state=self._map(begin, self.kernel, self.model, drawn))

    def _map(
        self, function: Callable[..., Tree], static: Hashable, shared: Tree, own: Replicates
    ) -> Tree:
        with devices.placed(self.step_cost):
            return devices.map_replicates(function, static, shared, own, *self.batching)

    def stretch(self, steps: int) -> Stretch:
        return Stretch(self.model, self.watch, np.int64(self.time), np.int64(self.time + steps))

    def attempt(self, steps: int) -> Advance:
        """What `steps` more steps come to. The run itself stays where it is."""
        return self._map(scan, self.kernel, self.stretch(steps), self.batch)

    def accept(self, steps: int, advance: Advance) -> Tally:
        self._check_budget(bool(advance.tally.broken.any()))
        self.batch, self.time = advance.batch, self.time + steps
        return advance.tally

    def advance(self, steps: int) -> Tally:
        """Take `steps` steps, in memory that does not grow with them."""
        return self.accept(steps, self.attempt(steps))

    def record(self, steps: int) -> Recording:
        """Take `steps` steps, and keep each."""
        record = _Record(self.kernel, steps, self.shown)
        state, found = self._map(_record, record, self.stretch(steps), self.batch)
        self.batch, self.time = self.batch._replace(state=state), self.time + steps
        active = found.visits[..., rows.ACTIVE].sum(axis=-1)
        allowed = (int(self.watch.fewest) <= active) & (active <= self.problem.n_active)
        self._check_budget(not allowed.all() or bool((found.visits < 0).any()))
        return found

    def forget_bursts(self) -> None:
        """The next loss begins a new burst."""
        self.batch = self.batch._replace(quiet_from=np.zeros_like(self.batch.quiet_from))

    def _check_budget(self, broken: bool) -> None:
        if broken:
            raise broken_budget(self.name, self.problem)

    def snapshot(self) -> list[np.ndarray]:
        return jax.tree.leaves((np.int64(self.time), self.batch))

    def restore(self, arrays: list[np.ndarray]) -> None:
        time, self.batch = jax.tree.unflatten(jax.tree.structure((0, self.batch)), arrays)
        self.time = int(time)
