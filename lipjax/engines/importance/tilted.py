"""The `tilted` engine: importance sampling of the counts, for gaps too small to wait for.

A path starts at the fixed point with the noise of independent arms. Its steps are drawn with tilted
probabilities, and it carries the exact log likelihood ratio. The loss at its end times that ratio
is an unbiased estimate of that step's loss, which is the gap once the start is forgotten.

Each border that matters has its own paths, which count the losses from there to the next one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from lipjax import rows
from lipjax.engines.importance.branching import CHUNK, BorderTilts, programme
from lipjax.engines.interface import Footprint
from lipjax.engines.runtime import devices
from lipjax.engines.runtime.loop import Advance, Body, Loop, Replicates, Run, Stretch
from lipjax.policies import Policy, Problem
from lipjax.policies.ranking import Ranking, boundary
from lipjax.sampling import philox, tilted
from lipjax.sampling.fusion import barrier
from lipjax.sampling.select import add_up, gather
from lipjax.solve.priority_orders import Order, order_of

_TIE_BREAK = 1 << 16  # the branch of a step's stream. Those below are for the depths of the moves
_SLOTS_AT_ONCE = 1024  # about so many states and splits in all the trunks of a replicate's batch
_LANES_IN_CACHE, _BYTES_IN_CACHE = 512, 2**24
_LEAST_EFFORT = 0.1  # the share of the batches that an aim gets at least
_FAIR_SHARE = 0.02  # of the largest aim's part of the gap


class TiltedModel(NamedTuple):
    ranking: Ranking
    seats: np.ndarray  # [state]: its place among the states of its level
    tree: tilted.Tree
    row_losses: np.ndarray  # [row]: those that the aim counts
    slot_loss: np.ndarray


class Step(NamedTuple):
    """One position of a programme. The kernel takes a chunk of them."""

    tilts: Array  # [state]
    cumulants: Array  # [row]
    gains: Array  # [state]: from acting, less the charge
    chances: Array  # [depth, split]
    in_trunk: Array
    scored: Array


class TiltedPaths(NamedTuple):
    """On the host [replicate, trunk, ...], and in the kernel [..., lane]. Weights are in logs."""

    counts: Array  # int64 [state]
    weight: Array
    trunk_counts: Array  # where branches begin
    trunk_weight: Array
    total: Array  # of weight × loss, over the branches that have ended


class Chunk(NamedTuple):
    model: TiltedModel
    steps: Step
    first_trunk: np.int64  # numbers each replicate's trunks through all batches


def _loss(model: TiltedModel, counts: Array) -> Array:
    """[lane]: what all arms lose in this step, averaged over the tie-break."""
    level, left = boundary(model.ranking, counts)
    levels = model.ranking.levels[:, None]
    above, tied = jnp.where(levels < level, counts, 0), jnp.where(levels == level, counts, 0)
    size = tied.sum(axis=0)
    each = tied / jnp.maximum(size, 1)
    visits = rows.join(counts - above - tied + each * (size - left), above + each * left)
    unused = model.ranking.n_active - above.sum(axis=0) - left
    return tilted.lane_sums(visits * model.row_losses[:, None]) + model.slot_loss * unused


def _transition(
    n_seats: int, model: TiltedModel, step: Step, stream: Array, counts: Array
) -> tuple[Array, Array]:
    """The next counts [state, lane], and the log likelihood ratio of the step."""
    level, left = boundary(model.ranking, counts)
    levels = model.ranking.levels[:, None]
    tied = jnp.where((levels == level) & (left > 0), counts, 0)
    if n_seats > 1:
        seats, gains = jnp.asarray(model.seats), jnp.where(tied > 0, step.gains[:, None], 0)
        pool, gains = add_up(tied, seats, n_seats), add_up(gains, seats, n_seats)
        taken, ratio = tilted.choose(philox.branch(stream, _TIE_BREAK), pool, left, gains)
        chosen = jnp.minimum(tied, gather(taken, seats))
    else:
        chosen, ratio = jnp.minimum(tied, left), jnp.zeros(left.shape)
    active = jnp.where(levels < level, counts, chosen)
    visits = barrier(rows.join(counts - active, active))
    moved = barrier(tilted.move(model.tree, step.chances, stream, visits, len(counts)))
    terms = jnp.concatenate([visits * step.cumulants[:, None], -moved * step.tilts[:, None]])
    return moved, ratio + tilted.lane_sums(terms)


def _sampling(n_seats: int, stretch: Stretch, batch: Replicates) -> Body:
    """One chunk of a programme. The time is the position in it."""
    model, steps, first_trunk = stretch.shared
    replicates, trunks = batch.state.weight.shape
    origins = jnp.asarray(batch.streams)[:, None]
    streams = philox.bits(origins, first_trunk + jnp.arange(trunks)).ravel()

    def score(paths: TiltedPaths) -> TiltedPaths:
        total = jnp.logaddexp(paths.total, paths.weight + jnp.log(_loss(model, paths.counts)))
        return paths._replace(counts=paths.trunk_counts, weight=paths.trunk_weight, total=total)

    def take(position: Array, paths: TiltedPaths) -> tuple[TiltedPaths, None]:
        step = jax.tree.map(lambda table: gather(table, position - stretch.first), steps)
        stream = barrier(philox.bits(streams, position))
        counts, ratio = _transition(n_seats, model, step, stream, paths.counts)
        weight = paths.weight + ratio
        trunk_counts = jnp.where(step.in_trunk, counts, paths.trunk_counts)
        trunk_weight = jnp.where(step.in_trunk, weight, paths.trunk_weight)
        paths = TiltedPaths(counts, weight, trunk_counts, trunk_weight, paths.total)
        return lax.cond(step.scored, score, lambda same: same, paths), None

    def finish(lanes: TiltedPaths, _: None) -> Advance:
        paths = jax.tree.map(lambda x: x.T.reshape(replicates, trunks, *x.shape[:-1]), lanes)
        return Advance(paths, None)

    return Body(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]).T, batch.state), take, finish)


class LogSums(NamedTuple):
    """Over the finished trunks of each [aim, replicate]: logs, of their estimates of the gap."""

    total: np.ndarray
    squares: np.ndarray
    largest: np.ndarray


class _Totals(NamedTuple):
    batches: np.ndarray  # [aim]: those that are finished
    sums: LogSums


class Design:
    """All that a run of one policy at one N needs besides its streams. It simulates nothing.

    `centre` [flat state] is the fixed point, and paths are at least `horizon` steps long.
    It is `incomplete` if no aim leads to some border that may carry much of the gap.
    """

    def __init__(
        self,
        policy: Policy,
        problem: Problem,
        centre: np.ndarray,
        aims: list[BorderTilts],
        horizon: int,
        incomplete: bool = False,
    ) -> None:
        self.policy, self.problem, self.aims, self.incomplete = policy, problem, aims, incomplete
        bandit = problem.bandit
        weights = np.maximum(centre, 0) + (bandit.shares[bandit.type_of] == 0)
        self.law = weights / np.bincount(bandit.type_of, weights)[bandit.type_of]
        self.programmes = [programme(aim, horizon) for aim in aims]
        self.order = order_of(policy, problem.relaxation)
        self.seats = _seats(self.order)
        self.n_seats = int(self.seats.max()) + 1
        self.splits = tilted.Splits.of(bandit.kernel)
        fitting = _SLOTS_AT_ONCE // (bandit.n_states + self.splits.draws)
        self.trunks = int(np.clip(1 << max(fitting, 1).bit_length() - 1, 2, 32))
        shares = np.array([aim.share for aim in aims])
        efforts = np.maximum(shares, _LEAST_EFFORT)
        self.efforts = efforts / efforts.sum()
        variances = np.array([own.variance for own in self.programmes])
        lengths = np.array([len(own.times) for own in self.programmes])
        self.batch_steps = self.trunks * float(self.efforts @ lengths)  # of one replicate
        self.batch_variance = float((shares**2 * variances / self.efforts).sum()) / self.trunks

    @property
    def horizon(self) -> int:
        return min(own.horizon for own in self.programmes)

    @property
    def rarest_aim(self) -> BorderTilts:
        """Among those that carry a fair share of the gap. Plain simulation would wait for it."""
        fair = _FAIR_SHARE * max(aim.share for aim in self.aims)
        return max((aim for aim in self.aims if aim.share >= fair), key=lambda aim: aim.depth)

    def batches_for(self, relative_error: float, seeds: int) -> int:
        """The batches that are predicted to give this relative standard error."""
        needed = self.batch_variance / (seeds * relative_error**2)
        return max(int(np.ceil(needed)), len(self.aims))

    def step_cost(self) -> float:
        """Rough nanoseconds of one core for a step of one path. It is the same on any machine."""
        size = self.problem.bandit.n_states
        tied = int(np.bincount(self.order.levels[self.law > 0]).max()) - 1
        return 100.0 + 15 * size + 60 * self.splits.draws + 700 * tied

    def footprint(self, seeds: int) -> Footprint:
        size = self.problem.bandit.n_states
        working = 64 * self.trunks * (4 * size + 2 * self.splits.tree.parents.size)
        tables = sum(aim.tilts.nbytes for aim in self.aims) + 64 * CHUNK * self.splits.draws
        return Footprint(working, tables + 64 * seeds * self.trunks * size, "Use fewer seeds")

    def lengthened(self, horizon: int) -> "Design":
        """The same, with paths of at least so many steps."""
        if horizon <= self.horizon:
            return self
        return Design(self.policy, self.problem, self.law, self.aims, horizon, self.incomplete)


def _seats(order: Order) -> np.ndarray:
    """[state]: a tie-break then works on as many slots as the largest level has, not on all."""
    ranked = np.argsort(order.levels, kind="stable")
    seats = np.empty(len(ranked), np.int32)
    seats[ranked] = np.arange(len(ranked)) - order.levels[ranked].searchsorted(order.levels[ranked])
    return np.where(order.levels < order.n_eligible, seats, 0)


def fitted(design: Design, seeds: int) -> devices.Batching:
    """How the replicates are batched. Raises if they do not fit in memory."""
    footprint = design.footprint(seeds)
    what = f"policy {design.policy.name!r} with {seeds} seeds on the tilted engine"
    devices.check_fits(what, footprint)
    cached = min(_LANES_IN_CACHE // design.trunks, _BYTES_IN_CACHE // footprint.working)
    return devices.batching(seeds, footprint, cached)


class TiltedRun(Run[None]):
    """Independent replicates of a `Design`. Each runs one batch of trunks after another."""

    def __init__(self, design: Design, streams: np.ndarray) -> None:
        self.design, n_aims = design, len(design.aims)
        step_cost = len(streams) * design.trunks * design.step_cost()
        with devices.placed(step_cost):
            batching = fitted(design, len(streams))
        with jax.enable_x64():
            ranking = jax.tree.map(np.asarray, design.policy.prepare(design.problem))
        models = [_model(design, ranking, aim) for aim in design.aims]
        loop = Loop(_sampling, design.n_seats, CHUNK)
        super().__init__(loop, models, Replicates(streams, None), batching, step_cost)
        nothing = LogSums(*np.full((3, n_aims, len(streams)), -np.inf))
        self.totals = _Totals(np.zeros(n_aims, np.int64), nothing)
        self.state = self._fresh_paths()

    @property
    def batches(self) -> np.ndarray:
        """[aim]: those that are finished."""
        return self.totals.batches

    @property
    def finished(self) -> int:
        """Batches."""
        return int(self.batches.sum())

    @property
    def progress(self) -> float:
        """Batches, with the share of the running one that is done."""
        return self.finished + self.time / len(self.design.programmes[self._aim()].times)

    @property
    def steps(self) -> int:
        """Those of one replicate, over all its finished paths."""
        lengths = [len(own.times) for own in self.design.programmes]
        return self.design.trunks * int(self.batches @ lengths)

    def _aim(self) -> int:
        """That of the running batch: the one that is furthest behind its share of the effort."""
        return int((self.batches / self.design.efforts).argmin())

    def _fresh_paths(self) -> TiltedPaths:
        design, bandit = self.design, self.design.problem.bandit
        sizes, shape = bandit.type_counts(design.problem.n_arms), (len(self.streams), design.trunks)
        counts = np.empty((*shape, bandit.n_states), np.int64)
        for own, stream in zip(counts, self.streams.tolist(), strict=True):
            rng = np.random.Generator(np.random.Philox(key=stream + (self.finished << 64)))
            for block in bandit.blocks:
                drawn = design.trunks, len(block.types)
                own[:, block.flat] = rng.multinomial(
                    sizes[block.types], design.law[block.flat], drawn
                )
        nothing = np.full(shape, -np.inf)
        return TiltedPaths(counts, np.zeros(shape), counts, np.zeros(shape), nothing)  # type: ignore[arg-type]

    def stretch(self, steps: int) -> Stretch:
        aim, first_trunk = self._aim(), np.int64(self.finished * self.design.trunks)
        chunk = Chunk(self.shared[aim], _steps(self.design, aim, self.time), first_trunk)
        return super().stretch(steps)._replace(shared=chunk)

    def advance(self, steps: int = CHUNK) -> None:
        """Take one chunk of steps, which may finish a batch."""
        assert steps == CHUNK, "a programme is a whole number of chunks"
        super().advance(steps)
        aim = self._aim()
        own = self.design.programmes[aim]
        if self.time < len(own.times):
            return
        scale = np.log(own.branches) + np.log(self.design.problem.n_arms)
        estimates = self.state.total - scale
        self.totals = jax.tree.map(np.copy, self.totals)  # a snapshot may hold the old ones
        total, squares, largest = self.totals.sums
        total[aim] = np.logaddexp(total[aim], logsumexp(estimates, axis=1))
        squares[aim] = np.logaddexp(squares[aim], logsumexp(2 * estimates, axis=1))
        largest[aim] = np.maximum(largest[aim], estimates.max(axis=1))
        self.batches[aim] += 1
        self.time, self.state = 0, self._fresh_paths()

    def contributions(self) -> LogSums:
        """The sums, with each trunk scaled to what it adds to its replicate's estimate.

        Every aim must have finished a batch.
        """
        trunks = np.log(self.batches * self.design.trunks)[:, None]
        total, squares, largest = self.totals.sums
        return LogSums(total - trunks, squares - 2 * trunks, largest - trunks)


def _model(design: Design, ranking: Ranking, aim: BorderTilts) -> TiltedModel:
    slot_loss = np.array(aim.slot_loss, float)
    return TiltedModel(ranking, design.seats, design.splits.tree, aim.row_losses, slot_loss)


def _steps(design: Design, j: int, first: int) -> Step:
    """The chunk of aim j's programme that begins at the position `first`."""
    aim, own, bandit = design.aims[j], design.programmes[j], design.problem.bandit
    positions = np.arange(first, first + CHUNK)
    times = own.times[positions]
    begun = times >= 0
    tilts = np.where(begun[:, None], aim.tilts[np.maximum(times, 0)], 0.0)
    charges = np.where(begun, aim.charges[np.maximum(times, 0)], 0.0)
    # A constant within a type changes no probability, and times N it would cost digits.
    means = np.add.reduceat(tilts * design.law, bandit.offsets[:-1], axis=1)
    tilts -= means[:, bandit.type_of]
    cumulants = design.splits.cumulants(tilts)
    gains = cumulants[:, rows.ACTIVE] - cumulants[:, rows.PASSIVE] - charges[:, None]
    flags = own.in_trunk[positions], own.scored[positions]
    return Step(tilts, cumulants, gains, design.splits.chances(tilts), *flags)  # type: ignore[arg-type]
