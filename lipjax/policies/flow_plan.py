"""A plan of the next steps' flows, for where LIP's own future is no guide: a cycle or a trap.

A gradient through an unstable closed loop grows with every step. The flows y[step, action, state]
obey linear equations instead, whatever LIP does. So the plan is a convex programme in them:

    minimise    the mean loss of the steps, and a Huber penalty for ending away from μ*
    subject to  y ≥ 0,  the mean field's balance,  and a budget of α + noise at each step

The noise of the budget stands for that of the counts. It takes a few equally likely values, with
flows for each, and their mean moves on. Douglas–Rachford splitting solves the programme: it
alternates between a projection on the equations, which is one fixed matrix, and clipping.

All is measured from the relaxed optimum, in units of today's distance from it. So a fixed number
of iterations leaves an error in proportion to that distance, and the gap keeps falling with N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax import rows
from lipjax.policies import whole_arms
from lipjax.policies.fluid_model import FluidModel, Noise

MAX_STATES = 48  # the projection has (2·steps·states)² entries
_NOISE = np.array([-1.37, -0.35, 0.35, 1.37])  # a normal law's means by quartile, at variance 1
_OVER_RELAXATION = 1.7
_SIGNS = np.array([-1.0, 1.0])[:, None]  # [action, 1]


class FlowPlan(NamedTuple):
    """The unknowns are the mean flows [step, action, state], and then the last mass [state]."""

    projection: Array  # [unknown, unknown]: on the equations, if today's mass were μ*
    response: Array  # [unknown, state]: what today's distance from μ* adds to that
    optimum: Array  # [action, state]: the relaxed flows, in arms
    cost: Array  # [action, state]
    shifts: Array  # [value of the noise, step]: of the budget, in arms
    n_arms: Array
    n_active: Array
    iterations: Array


def prepare(model: FluidModel, noise: Noise, steps: int, iterations: int) -> FlowPlan:
    size, n_arms = model.size, model.n_arms
    present = np.tile(np.eye(size), rows.N_ACTIONS)
    moves = np.concatenate(rows.apart(model.kernel.toarray())).T
    balance = np.kron(np.eye(steps + 1, steps), present)
    balance -= np.kron(np.eye(steps + 1, steps, -1), moves)
    ending = np.eye((steps + 1) * size, size, -steps * size)
    spent = np.kron(np.eye(steps), np.repeat([0, 1], size))
    equations = np.block([[balance, ending], [spent, np.zeros((steps, size))]])
    inverse = np.linalg.solve(equations @ equations.T, equations).T

    optimum, index = model.plan[0].T, model.indices[0] / model.price
    edges = model.levels.edges(0, optimum.sum(axis=0)[:, None]).ravel()
    variance = noise.variance[:steps].reshape(steps, -1)
    distance = np.where(variance.max(axis=0) > 1e-6 / n_arms, np.abs(edges - model.budget), np.inf)
    # No policy that holds the counts near μ* lets them vary more than independent arms do.
    deviation = np.sqrt(np.minimum(variance[:, distance.argmin()], 0.25 / n_arms))
    room = min(model.budget, 1 - model.budget)
    plan = (
        np.eye(len(inverse)) - inverse @ equations,
        inverse[:, :size],
        optimum * n_arms,
        np.maximum(-_SIGNS * index, 0),
        np.clip(np.outer(_NOISE, deviation), -room, room) * n_arms,
        float(n_arms),
        np.round(model.budget * n_arms),
        iterations,
    )
    return jax.tree.map(jnp.asarray, FlowPlan._make(plan))


def squared_distance(plan: FlowPlan, counts: Array) -> Array:
    """[population]: from μ*, in units in which independent arms have a mean below 1."""
    return jnp.square(counts - plan.optimum.sum(axis=0)[:, None]).sum(axis=0) / plan.n_arms


def allocate(plan: FlowPlan, counts: Array) -> Array:
    """The plan's first action [state, population], in whole arms."""
    size, optimum = len(counts), plan.optimum[..., None]
    unit = jnp.sqrt(plan.n_arms * (1 + squared_distance(plan, counts)))
    offset = plan.response @ (counts - optimum.sum(axis=0))
    cost = unit * plan.cost[..., None]

    def iterate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        flows, end = carry  # [value of the noise, step, action, state, population], and the last
        clipped = jnp.maximum(flows, -optimum)
        drawn_in = end - jnp.clip(end / 2, -unit, unit)
        mirrored = 2 * clipped - flows - cost
        mean = mirrored.mean(axis=0)
        unknowns = jnp.concatenate([mean.reshape(-1, counts.shape[1]), 2 * drawn_in - end])
        balanced = plan.projection @ unknowns + offset
        # Around their mean, the flows only trade actions, by as much as the budget differs.
        apart = mirrored - mean
        traded = (apart[:, :, 1] - apart[:, :, 0]) / 2
        traded += plan.shifts[..., None, None] / size - traded.mean(axis=2, keepdims=True)
        projected = balanced[:-size].reshape(mean.shape) + _SIGNS[..., None] * traded[:, :, None]
        return (
            flows + _OVER_RELAXATION * (projected - clipped),
            end + _OVER_RELAXATION * (balanced[-size:] - drawn_in),
        )

    begun = jnp.broadcast_to(-cost, (*plan.shifts.shape, *cost.shape)), jnp.zeros_like(counts)
    passive, active = lax.fori_loop(0, plan.iterations, iterate, begun)[0][0, 0] + optimum
    wanted = _nearest_action((counts + active - passive) / 2, counts, plan.n_active)
    return whole_arms.rounded(wanted, plan.n_active)


def _nearest_action(wanted: Array, counts: Array, total: Array) -> Array:
    """clip(wanted − ν, 0, counts), with the ν at which it adds up to `total`."""
    knots = jnp.concatenate([wanted, wanted - counts])
    spent = jnp.clip(wanted - knots[:, None], 0, counts).sum(axis=1)
    enough = spent >= total
    low, above = jnp.where(enough, knots, -jnp.inf).max(0), jnp.where(enough, spent, jnp.inf).min(0)
    high, below = jnp.where(enough, jnp.inf, knots).min(0), jnp.where(enough, 0, spent).max(0)
    return jnp.clip(wanted - low - (high - low) * (above - total) / (above - below), 0, counts)
