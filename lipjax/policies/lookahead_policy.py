"""Lookahead: LIP, corrected for the subsidies that today's counts foretell.

`prepare` looks at LIP's mean field and at the noise of N arms, and keeps only what can help:

    every border is far beyond the noise    LIP itself
    a border is within reach                `rollout` improves LIP's action
    LIP has a cycle or a trap               `flow_plan` takes over far from μ*, or everywhere if
                                            it wins a short seeded trial
    and another fixed order has none        that order, if it wins such a trial against both

Under a horizon or a discount, the rollout improves the time-varying LIP.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax import rows
from lipjax.bandit import require_long_run
from lipjax.errors import checked_integer, warn
from lipjax.policies import (
    counts_to_arms,
    flow_plan,
    fluid_model,
    rollout,
    steady_orders,
    time_varying_lip,
    whole_arms,
)
from lipjax.policies.decisions import DecisionRule
from lipjax.policies.fluid_model import FluidModel, Levels, Noise
from lipjax.policies.interface import Policy, Problem

HORIZON = 10
ROUNDS = 3
_ITERATIONS = 20  # of the plan, for each round
_OUT_OF_REACH = 6  # deviations
_LASTING = 1e-3  # of the price of √N arms: a mean field that loses less has come to rest at μ*
_ABOVE_NOISE = 2  # times the loss that noise causes: such a cycle or trap shows in a trial
_STUCK = 0.5  # of its loss: a policy that still loses as much has not got out
_FAR = 9.0  # the `squared_distance` from which the plan takes over
_TRIAL_SEEDS = 8, 32  # the fewest and the most
_TRIAL_STATES = 400  # of all seeds together, within those limits
_TRIAL_BURN_IN = 30, 100  # steps, the fewest and the most. Three times as many are then counted
_STEP_COST = 3000.0  # nanoseconds for each state, at the usual effort
_LEVELS_OFF = (
    "LIP's mean field has a cycle or a trap here, and {}, so its gap may level off as N grows. "
    "Compare it with {}"
)


class FixedOrder(NamedTuple):
    """LIP in the long run, with a tied level's slots shared in proportion to its counts."""

    order: Array  # [place]: the state there
    bounds: Array  # [edge, state]: the first place of the state's level, and the next level's


class LookaheadParams(NamedTuple):
    lip: FixedOrder | time_varying_lip.TimeVaryingParams
    rollout: rollout.Rollout | None
    plan: flow_plan.FlowPlan | None
    far: Array
    n_active: Array
    states: Array  # [flat state], for its length
    idle: Array  # [1] under a budget of at most M, and else [0]: the arms of the extra state


def _lip(params: LookaheadParams, key: Array, counts: Array) -> Array:
    lip = params.lip
    if not isinstance(lip, FixedOrder):
        own = counts[: len(params.states)].astype(lip.n_active.dtype)
        active = time_varying_lip.allocate(lip, key, own).astype(counts.dtype)
        unused = params.n_active - active.sum(axis=0, keepdims=True)
        return jnp.concatenate([active, unused])[: len(counts)]
    ahead, through = jnp.pad(counts[lip.order].cumsum(axis=0), ((1, 0), (0, 0)))[lip.bounds]
    share = jnp.clip((params.n_active - ahead) / jnp.maximum(through - ahead, 1), 0, 1)
    return whole_arms.rounded(counts * share, params.n_active)


def allocate(params: LookaheadParams, key: Array, counts: Array) -> Array:
    """The active counts. Trailing axes of `counts` run over replicates."""
    given = counts.reshape(len(counts), -1).astype(jnp.float64)
    idle = jnp.broadcast_to(params.idle[:, None], (len(params.idle), given.shape[1]))
    every, plan = jnp.concatenate([given, idle]), params.plan
    active = _lip(params, key, every)
    if params.rollout is not None:
        active = rollout.improve(params.rollout, every, active)
    if plan is not None:
        far = flow_plan.squared_distance(plan, every) >= params.far
        planned = lax.cond(far.any(), partial(flow_plan.allocate, plan), jnp.zeros_like, every)
        active = jnp.where(far, planned, active)
    return active[: len(counts)].astype(counts.dtype).reshape(counts.shape)


def _n_states(params: LookaheadParams) -> int:
    return len(params.states)


step = partial(counts_to_arms.step, allocate, _n_states)


def _at_step(params: LookaheadParams, time: Array) -> LookaheadParams:
    assert params.rollout is not None and not isinstance(params.lip, FixedOrder)
    lip = time_varying_lip.at_step(params.lip, time)
    return params._replace(lip=lip, rollout=rollout.at_step(params.rollout, time))


def _only_lip(
    problem: Problem, lip: FixedOrder | time_varying_lip.TimeVaryingParams
) -> LookaheadParams:
    n_active, bandit = jnp.float64(problem.n_active), problem.bandit
    states, idle = jnp.zeros(bandit.n_states, bool), jnp.full(int(bandit.at_most), n_active)
    return LookaheadParams(lip, None, None, jnp.float64(_FAR), n_active, states, idle)


def _prepare_over_time(horizon: int, rounds: int, problem: Problem) -> LookaheadParams:
    model, criterion = FluidModel.of(problem), problem.bandit.criterion
    noise = fluid_model.noise(model, criterion.n_steps)
    steps = max(1, min(horizon, criterion.n_steps - 1))
    own = rollout.prepare(model, noise, steps, rounds, criterion.factor)
    return _only_lip(problem, time_varying_lip.prepare(problem))._replace(rollout=own)


def _prepare(horizon: int, rounds: int, problem: Problem) -> LookaheadParams:
    require_long_run(problem.bandit, "lookahead without the step's number")
    params, note = _design(horizon, rounds, problem)
    if note:
        warn(note)
    return jax.tree.map(jnp.asarray, params)


def _by_order(problem: Problem, levels: Levels) -> LookaheadParams:
    order, first, last = (jnp.asarray(part[0]) for part in levels)
    return _only_lip(problem, FixedOrder(order, jnp.stack([first, last])))


@lru_cache(maxsize=8)
def _design(horizon: int, rounds: int, problem: Problem) -> tuple[LookaheadParams, str]:
    """The parameters, on the host, and a warning if they will not do."""
    model, note = FluidModel.of(problem), ""
    noise, orbits = fluid_model.noise(model, horizon + 1), fluid_model.orbits(model, problem.bandit)
    negligible = _LASTING * model.price / np.sqrt(problem.n_arms)
    fails = orbits.loss > negligible
    lasts = np.append(fails[0], (fails & orbits.at_rest)[1:])  # any other orbit may only be slow
    params, can_plan = _by_order(problem, model.levels), model.size <= flow_plan.MAX_STATES
    calm = not fails[0] and _is_calm(model, noise, orbits.end[:, :1])
    if not calm or (fails.any() and not can_plan):
        params = params._replace(rollout=rollout.prepare(model, noise, horizon, rounds, 1.0))
    if not (fails if can_plan else lasts).any():
        return jax.device_get(params), note

    trial, losses = partial(_trial, problem, _burn_in(model)), None
    if can_plan:
        params = params._replace(
            plan=flow_plan.prepare(model, noise, horizon, _ITERATIONS * rounds)
        )
        if not calm:
            params, losses = _better_of(params, trial)
    levels = steady_orders.find(model, problem, negligible)
    steady = None if levels is None else _by_order(problem, levels)
    if (
        steady
        and not calm
        and _is_clear((trial(params) if losses is None else losses) - trial(steady))
    ):
        return jax.device_get(steady), note

    # A trial from μ* may end before the arms have strayed, so another starts where LIP ends.
    worst = np.where(lasts, orbits.loss, 0).argmax()
    end, loss = orbits.end[: problem.bandit.n_states, worst], orbits.loss[worst]
    if lasts.any() and (steady or can_plan) and loss > _ABOVE_NOISE * noise.loss.max():
        losses = trial(params, end)
        if losses.mean() > _STUCK * loss:
            if steady and _is_clear(losses - trial(steady, end)):
                return jax.device_get(steady), note
            note = _LEVELS_OFF.format("lookahead did not get out of it in a trial", "'id'")
    if not can_plan:
        cause = f"with more than {flow_plan.MAX_STATES} states lookahead cannot plan its way out"
        note = _LEVELS_OFF.format(cause, "'lp-update' and 'id'")
    if params.far == 0:
        params = params._replace(rollout=None)
    return jax.device_get(params), note


def _is_calm(model: FluidModel, noise: Noise, rest: np.ndarray) -> bool:
    """Whether the counts never stray from where they `rest` to where another level is split."""
    distance = np.abs(model.levels.edges(0, rest)[..., 0] - model.budget)
    deviation = np.sqrt(noise.variance.max(axis=0)) + 1 / model.n_arms
    return bool((distance > _OUT_OF_REACH * deviation).all())


def _better_of(
    params: LookaheadParams, trial: Callable[[LookaheadParams], np.ndarray]
) -> tuple[LookaheadParams, np.ndarray]:
    """Where the noise blurs LIP's cycle, the rollout does better than the plan. The N at which
    that ends differs much between models, so it is measured. A close call goes to the rollout."""
    always = params._replace(far=jnp.float64(0))  # with its rollout, to share a compilation
    mixed, planned = trial(params), trial(always)
    return (always, planned) if _is_clear(mixed - planned) else (params, mixed)


def _is_clear(gain: np.ndarray) -> bool:
    """Whether the mean of the seeds' gains is over two errors."""
    return bool(gain.mean() > 2 * gain.std() / np.sqrt(len(gain)))


def _burn_in(model: FluidModel) -> int:
    if model.size > flow_plan.MAX_STATES:  # the eigenvalues would take too long
        return _TRIAL_BURN_IN[1]
    return int(np.clip(3 * _relaxation_time(model), *_TRIAL_BURN_IN))


def _relaxation_time(model: FluidModel) -> float:
    """Steps in which the slowest mode of one arm fades by e, under the relaxed policy."""
    mass = model.plan[0].sum(axis=1)
    kept = np.flatnonzero(mass > 1e-12)
    by_action = np.stack(rows.apart(model.kernel.toarray()), axis=1)[kept][..., kept]
    chain = np.einsum("su,sut->st", model.plan[0, kept] / mass[kept, None], by_action)
    moduli = np.abs(np.linalg.eigvals(chain))
    return float(1 / (1 - moduli[moduli < 1 - 1e-9].max(initial=0)))


def _trial(
    problem: Problem, burn_in: int, params: LookaheadParams, law: np.ndarray | None = None
) -> np.ndarray:
    """[seed]: the loss for each arm and step, from this `law` of the states, or else from μ*."""
    bandit, relaxation = problem.bandit, problem.relaxation
    rng = np.random.Generator(np.random.Philox(0))
    law = relaxation.flat_occupation.sum(axis=1) if law is None else law
    laws = bandit.by_type(law.clip(1e-300))
    sizes = bandit.type_counts(problem.n_arms)
    seeds = int(np.clip(_TRIAL_STATES // bandit.n_states, *_TRIAL_SEEDS))
    drawn = zip(sizes, laws, strict=True)
    counts = np.hstack([rng.multinomial(n, own / own.sum(), seeds) for n, own in drawn])
    index, losses = relaxation.flat_index, np.zeros(seeds)
    for time in range(4 * burn_in):
        active = DecisionRule(policy, params).active(counts, batch=seeds)
        if time >= burn_in:
            losses += (counts - active) @ index.clip(0) + active @ (-index).clip(0)
            losses += relaxation.subsidy * (problem.n_active - active.sum(axis=1))
        flows = np.stack([counts - active, active], axis=rows.N_ACTIONS)
        for block in bandit.blocks:
            moved = rng.multinomial(flows[:, block.flat], block.transitions)
            counts[:, block.flat] = moved.sum(axis=(2, 3))
    return losses / (3 * burn_in * problem.n_arms)


def _policy(horizon: int, rounds: int, name: str) -> Policy:
    cost = _STEP_COST * horizon / HORIZON * rounds / ROUNDS
    form = partial(
        Policy, name, step=step, allocate=allocate, step_cost=cost, deterministic=True, stacked=True
    )
    over_time = form(partial(_prepare_over_time, horizon, rounds), at_step=_at_step)
    return form(partial(_prepare, horizon, rounds), over_time=over_time)


def lookahead(horizon: int = HORIZON, rounds: int = ROUNDS, name: str = "lookahead") -> Policy:
    """Lookahead with another effort: it sees `horizon` steps ahead, and improves its action in
    so many `rounds`. The time of a step is about in proportion to both."""
    horizon = checked_integer("the horizon", horizon, 1, 50)
    return _policy(horizon, checked_integer("the number of rounds", rounds, 1, 100), name)


policy = lookahead()
