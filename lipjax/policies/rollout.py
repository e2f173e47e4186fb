"""A step of policy improvement on LIP: today's action, valued by LIP's smoothed mean field.

Let S be the share of arms down to some level of LIP's order. Then (S − α)⁺ of them are passive,
and the mean field and its loss are linear in these hinges. Among N arms S is noisy, so the rollout
takes each hinge's mean under that noise. The gradient of the losses to come, with respect to
today's action, corrects the Lagrangian index for the subsidies that today's counts foretell.

Arms then trade actions in the order of the corrected index, as many as a line search finds best.
Every candidate is in whole arms, and LIP's action stays unless one is valued higher.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax import rows
from lipjax.policies import whole_arms
from lipjax.policies.fluid_model import FluidModel, Noise
from lipjax.sampling.flows import distinct_rows

_FADE = 0.88  # the weight of a step against the one before: the forecast gets worse with each
_DENSE = 32  # states, up to which a step of the rollout is one matrix
_TRIES = 6  # of a line search, each half the size of the one before
_MOST_TRADES = 2.0  # in one round, in units of √N
_LATTICE = 1 / 6  # arms²: whole numbers smooth a hinge as a normal of this much less variance does
_LEAST_DEVIATION = 0.1  # arms
_SUPPORT = 3  # deviations, of the triweight law


class RolloutSteps(NamedTuple):
    """What the rollout knows of each step."""

    indices: Array  # [step, state], in units of the model's price
    order: Array  # [step, place]
    bounds: Array  # [step, edge, state]: the first place of the state's level, and the next level's
    variance: Array  # [step, edge, state], in arms²
    fresh: Array  # the part of that which the last move adds
    sure: Array  # [step, edge, state]: whether no noise carries that edge across the budget
    tilt: Array | None  # [step, state], in arms
    pivot: Array | None  # [step, state]: the share of the state's level that the plan has passive


class SparseKernel(NamedTuple):
    """Rows that are identical are added up first."""

    merged: Array  # [row]: the first row that is identical to it
    sources: Array  # [entry]: such a row
    targets: Array  # [entry]: a state
    chances: Array  # [entry]


class Rollout(NamedTuple):
    today: Array  # [state]: the index
    stages: RolloutSteps  # of the steps to come
    weights: Array  # [step]
    kernel: Array | SparseKernel  # [action, state, next state] if it is dense
    n_active: Array
    most_trades: Array
    rounds: Array


def prepare(model: FluidModel, noise: Noise, steps: int, rounds: int, factor: float) -> Rollout:
    """Under a horizon or a discount, `stages` has the whole episode until `at_step` cuts it."""
    levels, n_arms = model.levels, model.n_arms
    index, bounds = model.indices / model.price, np.stack([levels.first, levels.last], axis=1)
    variance, fresh = noise.variance * float(n_arms) ** 2, noise.fresh * float(n_arms) ** 2
    if model.long_run:
        repeated = (part.repeat(steps, axis=0) for part in (index, levels.order, bounds))
        parts = [*repeated, variance[1:], fresh[1:], model.sure.repeat(steps, axis=0), None, None]
    else:
        ties = [model.tilt * n_arms, model.pivot] if model.tilt.any() else [None, None]
        parts = [index, levels.order, bounds, variance, fresh, model.sure, *ties]
    weights = factor * (factor * _FADE) ** np.arange(steps)
    most_trades = np.ceil(_MOST_TRADES * np.sqrt(n_arms))
    numbers = np.round(model.budget * n_arms), most_trades, rounds
    rollout = index[0], RolloutSteps._make(parts), weights, _kernel(model), *numbers
    return jax.tree.map(jnp.asarray, Rollout._make(rollout))


def _kernel(model: FluidModel) -> np.ndarray | SparseKernel:
    if model.size <= _DENSE:
        return np.stack(rows.apart(model.kernel.toarray()))
    distinct, merged = np.unique(distinct_rows(model.kernel), return_inverse=True)
    entries = model.kernel[distinct].tocoo()
    merged = np.concatenate(rows.apart(merged))
    numbers = (part.astype(np.int32) for part in (merged, entries.row, entries.col))
    return SparseKernel._make([*numbers, entries.data])


def at_step(rollout: Rollout, time: Array) -> Rollout:
    """The steps after `time` of an episode."""
    lead = jnp.arange(1, len(rollout.weights) + 1)
    last = len(rollout.stages.indices) - 1
    stages = jax.tree.map(lambda part: part[jnp.minimum(time + lead, last)], rollout.stages)
    # Only the noise after today is unknown. It builds up as in an autoregression of order 1.
    total = jnp.maximum(stages.variance, stages.fresh)
    kept = 1 - stages.fresh / jnp.maximum(total, _LEAST_DEVIATION**2)
    return rollout._replace(
        today=rollout.stages.indices[time],
        stages=stages._replace(variance=total * (1 - kept ** lead[:, None, None])),
        weights=jnp.where(time + lead <= last, rollout.weights, 0),
    )


def hinge(excess: Array, deviation: Array) -> Array:
    """E(excess + noise)⁺. The triweight law is close to the normal, but a polynomial, and it ends:
    so far from every border the correction is exactly 0."""
    reach = _SUPPORT * deviation
    t = jnp.clip(excess / reach, -1, 1)
    s = t * t
    inside = t / 2 + (35 + s * (140 + s * (-70 + s * (28 - 5 * s)))) / 256
    return jnp.where(s < 1, reach * inside, jnp.maximum(excess, 0))


def _matrices(kernel: Array, stages: RolloutSteps) -> Array:
    """[step, 5·state, 2·state]: from the flows to the next counts, to the arms ahead of each edge,
    and to the variance of those."""
    moves = jnp.concatenate(kernel).T
    places = jnp.argsort(stages.order, axis=1)
    is_ahead = places[:, None, :] < stages.bounds.reshape(len(places), -1, 1)
    chances = is_ahead.astype(moves.dtype) @ moves
    every = jnp.broadcast_to(moves, (len(places), *moves.shape))
    return jnp.concatenate([every, chances, chances * (1 - chances)], axis=1)


def _move(
    kernel: Array | SparseKernel, stage: RolloutSteps, matrix: Array | None, flows: Array
) -> tuple[Array, Array, Array]:
    """The mean counts after these flows [2·state, path], and the edges' means and variances."""
    size, variance = len(stage.indices), stage.variance[..., None]
    if not isinstance(kernel, SparseKernel):
        assert matrix is not None
        # With few arms, the noise of a move depends much on where they are.
        moved = (matrix @ flows).reshape(5, size, -1)
        return moved[0], moved[1:3], moved[3:] + jnp.maximum(variance - stage.fresh[..., None], 0)
    merged = jax.ops.segment_sum(flows, kernel.merged, len(flows), mode="promise_in_bounds")
    leaving = kernel.chances[:, None] * _rows(merged, kernel.sources)
    counts = jax.ops.segment_sum(leaving, kernel.targets, size, mode="promise_in_bounds")
    sums = jnp.pad(_rows(counts, stage.order).cumsum(axis=0), ((1, 0), (0, 0)))
    return counts, _rows(sums, stage.bounds), variance


def _rows(values: Array, numbers: Array) -> Array:
    return values.at[numbers].get(mode="promise_in_bounds")


def _passive(stage: RolloutSteps, counts: Array, excess: Array, variance: Array) -> Array:
    """The mean passive counts under LIP, from each edge's mean `excess` over the budget."""
    over = hinge(excess, jnp.sqrt(jnp.maximum(variance - _LATTICE, _LEAST_DEVIATION**2)))
    over = jnp.where(stage.sure[..., None], jnp.maximum(excess, 0), over)
    in_level, resting = excess[1] - excess[0], over[1] - over[0]
    share = jnp.clip(resting / jnp.maximum(in_level, _LEAST_DEVIATION), 0, 1)
    tied = (stage.bounds[1] - stage.bounds[0])[:, None]
    passive = counts * share + (resting - in_level * share) / tied
    if stage.tilt is None or stage.pivot is None:
        return passive
    pivot = jnp.clip(stage.pivot[:, None], 1e-9, 1 - 1e-9)
    return passive + stage.tilt[:, None] * jnp.minimum(share / pivot, (1 - share) / (1 - pivot))


def losses_to_come(rollout: Rollout, matrices: Array | None, counts: Array, active: Array) -> Array:
    """[path]: the weighted losses of all arms under LIP, after this action [state, path] today."""

    def step(flows: Array, own: tuple[RolloutSteps, Array | None]) -> tuple[Array, Array]:
        stage, matrix = own
        counts, edges, variance = _move(rollout.kernel, stage, matrix, flows)
        passive = _passive(stage, counts, edges - rollout.n_active, variance)
        flows = jnp.concatenate([passive, counts - passive])
        return flows, jnp.maximum(jnp.concatenate([stage.indices, -stage.indices]), 0) @ flows

    first = jnp.concatenate([counts - active, active])
    return rollout.weights @ lax.scan(step, first, (rollout.stages, matrices))[1]


def improve(rollout: Rollout, counts: Array, active: Array) -> Array:
    """An action [state, population] that is valued no lower than LIP's, which is `active`."""
    kernel = rollout.kernel
    matrices = None if isinstance(kernel, SparseKernel) else _matrices(kernel, rollout.stages)
    halvings = np.arange(_TRIES)[:, None]

    def trade(active: Array, value: Array, ahead: Array, most: Array) -> Array:
        """The best passive arms change places with as many of the worst active ones."""
        top = jnp.minimum(most, rollout.most_trades)
        trades = jnp.maximum(jnp.ceil(top / 2.0**halvings), jnp.minimum(_TRIES - halvings, top))
        below = rollout.n_active - ahead[..., 1] - active
        raised = jnp.clip(trades - ahead[:, None, :, 0], 0, (counts - active)[:, None])
        change = raised - jnp.clip(trades - below[:, None], 0, active[:, None])
        tries = (active[:, None] + change).reshape(len(counts), -1)
        later = losses_to_come(rollout, matrices, jnp.tile(counts, _TRIES), tries)
        gains = value - later.reshape(trades.shape) + jnp.tensordot(rollout.today, change, 1)
        gains = whole_arms.coarse(gains)
        best = jnp.take_along_axis(change, gains.argmax(axis=0)[None, None], axis=1)[:, 0]
        return active + jnp.where(gains.max(axis=0) > 0, best, 0)

    def one_round(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, active = carry
        value, pull = jax.vjp(lambda own: losses_to_come(rollout, matrices, counts, own), active)
        index = whole_arms.coarse(rollout.today[:, None] - pull(jnp.ones_like(value))[0])
        ahead = whole_arms.ahead(index, jnp.stack([counts - active, active], axis=-1))
        greedy = jnp.clip(rollout.n_active - ahead.sum(axis=-1), 0, counts)
        most = jnp.maximum(greedy - active, 0).sum(axis=0)
        better = lax.cond(most.any(), trade, lambda own, *_: own, active, value, ahead, most)
        return jnp.where((better != active).any(), left - 1, 0), better

    return lax.while_loop(lambda carry: carry[0] > 0, one_round, (rollout.rounds, active))[1]
