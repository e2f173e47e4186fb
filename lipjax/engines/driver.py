"""The one loop that scans, batches and shards the simulating engines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.engines import arms, costs, counts, devices, losses, packed, starts
from lipjax.errors import LipjaxError
from lipjax.policies import Policy, Problem
from lipjax.sampling import philox
from lipjax.sampling.fusion import stored

MAX_STEPS = 2**31 - 1
_INIT = 2**32 - 1  # the position in a replicate's stream that seeds its policy; step t uses t


class Kernel(NamedTuple):
    """What is compiled. It holds no data, so cells of the same shape share one compilation."""

    policy: Policy
    init: Callable[..., Any]
    step: Callable[..., Any]

    def step_all(self, model: Any, streams: Array, state: Any) -> tuple[Any, Array]:
        keys = philox.as_key(streams)
        if self.step is counts.step:
            return self.step(self.policy, model, keys, state)
        return jax.vmap(lambda key, own: self.step(self.policy, model, key, own))(keys, state)

    def turn(self, tree: Any) -> Any:
        """Between replicates first, as they are kept, and the layout that `step_all` takes."""
        return jax.tree.map(jnp.transpose, tree) if self.step is counts.step else tree


class Watch(NamedTuple):
    """What the loop looks for in each step."""

    lossy: Array  # bool [row]
    fewest: Array  # active arms that the budget allows
    most: Array
    enough: Array  # active arms that leave no valuable slot unused
    window: Array  # losses within this many steps of a burst's first belong to that burst


class Tally(NamedTuple):
    """What one call of `Run.advance` saw, for each replicate. Integers, so sums are exact."""

    visits: Any  # [replicate, row]
    bursts: Any  # [replicate]
    breaches: Any  # [replicate]: steps that broke the budget


def _start(kernel: Kernel, model: Any, batch: tuple[Array, Array]) -> Any:
    keys = philox.as_key(philox.bits(batch[0], _INIT))
    return jax.vmap(lambda key, own: kernel.init(kernel.policy, model, key, own))(keys, batch[1])


def _advance(kernel: Kernel, shared: Any, batch: Any) -> Any:
    (model, watch, first, last), (streams, state, quiet_from) = shared, batch

    def step(time: Array, carry: Any) -> Any:
        state, quiet_from, (total, bursts, breaches) = carry
        state, visits = kernel.step_all(model, stored(philox.bits(streams, time)), state)
        visits = stored(visits)
        seen = kernel.turn(visits)
        active = seen[:, 1::2].sum(axis=1)
        lost = ((seen > 0) & watch.lossy).any(axis=1) | (active < watch.enough)
        broken = (active < watch.fewest) | (active > watch.most)
        if kernel.policy.order is None:
            broken |= (seen < 0).any(axis=1)
        new = lost & (time >= quiet_from)
        quiet_from = jnp.where(new, time + watch.window, quiet_from)
        return state, quiet_from, (total + visits, bursts + new, breaches + broken)

    none = jnp.zeros_like(quiet_from)
    total = kernel.turn(jnp.zeros((len(streams), len(watch.lossy)), jnp.int64))
    carry = kernel.turn(state), quiet_from, (total, none, none)
    state, quiet_from, (total, bursts, breaches) = lax.fori_loop(first, last, step, carry)
    return kernel.turn(state), quiet_from, Tally(kernel.turn(total), bursts, breaches)


def _record(static: tuple[Kernel, int], shared: Any, batch: Any) -> Any:
    (kernel, shown), (model, watch, times), (streams, state) = static, shared, batch

    def step(state: Any, time: Array) -> tuple[Any, Any]:
        state, seen = kernel.step_all(model, stored(philox.bits(streams, time)), state)
        if kernel.step is not arms.step:
            return state, (kernel.turn(seen), jnp.zeros((len(streams), 0), jnp.int32))
        visits = jax.vmap(lambda rows: jnp.bincount(rows, length=len(watch.lossy)))(seen)
        return state, (visits, seen[:, :shown])

    state, series = lax.scan(step, kernel.turn(state), times)
    return kernel.turn(state), jax.tree.map(lambda x: x.swapaxes(0, 1), series)


class Run:
    """Independent replicates of one policy at one N, on the `arms` or the `counts` engine.

    `shown` is how many arms `record` follows one by one. `window` is that of `Watch`.
    """

    def __init__(
        self,
        policy: Policy,
        problem: Problem,
        engine: str,
        streams: np.ndarray,
        start: str = "stationary",
        window: int = 1,
        shown: int = 0,
    ) -> None:
        self.problem, self.streams, self.name, self.shown = problem, streams, policy.name, shown
        bandit, n_arms, n_active = problem.bandit, problem.n_arms, problem.n_active
        costs.check_simulation(engine, policy, bandit, n_arms, len(streams))
        working = costs.working_bytes(engine, bandit, n_arms)
        self.batch = devices.batch_size(len(streams), working, min(128, 2**22 // working))
        module: Any = counts if engine == "counts" else arms
        if engine == "arms" and not shown and packed.suits(policy, problem):
            module = packed
        bare = policy._replace(name="", prepare=_no_order, order=policy.order and _no_order)
        step = module.step if shown or module is counts else module.counted_step
        self.kernel = Kernel(bare, module.init, step)
        enough = n_active if losses.by_slot(problem) > 0 else 0
        limits = 0 if bandit.at_most else n_active, n_active, enough, window
        with jax.enable_x64():
            self.model = module.prepare(policy, problem)
            self.watch = Watch(jnp.asarray(losses.by_row(problem) > 0), *map(jnp.int64, limits))
        draw = starts.draw_counts if engine == "counts" else starts.draw_states
        first = draw(bandit, n_arms, starts.law(problem.relaxation, start), streams)
        self.state = self._map(_start, self.kernel, self.model, (streams, first))
        self.time, self.quiet_from = 0, np.zeros(len(streams), np.int64)

    def _map(self, function: Callable[..., Any], static: Any, shared: Any, own: Any) -> Any:
        return devices.map_replicates(function, static, shared, own, self.batch)

    def advance(self, steps: int) -> Tally:
        """Take `steps` steps, in memory that does not grow with them."""
        shared = self.model, self.watch, np.int64(self.time), np.int64(self.time + steps)
        own = self.streams, self.state, self.quiet_from
        self.state, self.quiet_from, tally = self._map(_advance, self.kernel, shared, own)
        self.time += steps
        self._check_budget(tally.breaches.any())
        return tally

    def record(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Take `steps` steps: the visits [replicate, step, row], and the shown arms' rows."""
        shared = self.model, self.watch, self.time + np.arange(steps)
        static, own = (self.kernel, self.shown), (self.streams, self.state)
        self.state, (visits, rows) = self._map(_record, static, shared, own)
        self.time += steps
        active = visits[..., 1::2].sum(axis=-1)
        allowed = (int(self.watch.fewest) <= active) & (active <= self.problem.n_active)
        self._check_budget(not allowed.all() or (visits < 0).any())
        return visits, rows

    def _check_budget(self, broken: bool) -> None:
        if broken:
            rule = "at most" if self.problem.bandit.at_most else "exactly"
            raise LipjaxError(
                f"policy {self.name!r} broke the budget: it must activate {rule} "
                f"{self.problem.n_active} of the {self.problem.n_arms} arms at every step"
            )

    def snapshot(self) -> list[np.ndarray]:
        return jax.tree.leaves((np.int64(self.time), self.quiet_from, self.state))

    def restore(self, arrays: list[np.ndarray]) -> None:
        structure = jax.tree.structure((0, 0, self.state))
        time, self.quiet_from, self.state = jax.tree.unflatten(structure, arrays)
        self.time = int(time)


def _no_order(relaxation: Any) -> Any:
    """Stands in for every priority order in a `Kernel`, where the order is data."""
