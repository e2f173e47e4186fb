"""What can make an estimate miss by more than its error bar, and how each fault shows."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from lipjax import rows
from lipjax.engines import losses
from lipjax.estimates.intervals import GapEstimate
from lipjax.estimates.run_lengths import Mixing
from lipjax.policies import Policy, Problem
from lipjax.solve.priority_orders import Order, order_of

_FALSE_ALARM = 1e-4  # of the comparison with bound − reward
_ROUNDING = 1e-9  # of the size of the rewards that are earned: how well the bound is known
_BOUND_ROUNDING = 1e-14  # of the rewards' median size, for an optimum that earns nothing
_FEW_LOSSES, _MANY_LOSSES = 100, 10_000  # of one arm in one step
_DOMINANT = 0.25  # of the gap
_FEW_VISITS = 10  # too few to show a share of them, or the variance that they add


class Diagnostic(NamedTuple):
    brief: str  # for the row. It is empty if the figures can still be taken at their word
    note: str  # for the warning
    unbounded: bool = False  # no upper bound on the gap can be given


DRIFTING = Diagnostic(
    "not settled",
    "the two halves of the run disagree by more than chance allows, so it has not settled. Use a "
    "longer burn-in",
)
SCATTERED = Diagnostic(
    "replicates disagree",
    "the replicates disagree by more than chance allows, so they may be held by different "
    "attractors. The figures average over them",
)
ONE_SEED = Diagnostic("", "one seed gives no standard error")


def capped(work: str, rtol: float | None) -> Diagnostic:
    note = f"stopped at the cap of {work}, short of rtol = {rtol}. Raise max-steps to go on"
    return Diagnostic("", note)


def few_replicates(count: int, enough: int) -> Diagnostic:
    """For a run that stopped because an error from `count` replicates met the tolerance."""
    note = (
        f"the run stopped when the error from only {count} replicates met the tolerance, which "
        f"tends to happen when that error is too small by chance. Use at least {enough} seeds, or "
        f"a given number of steps"
    )
    return Diagnostic("error may be too small", note)


def unmixed(mixing: Mixing, burn_in: int, steps: int) -> Diagnostic | None:
    """The slowest mode must have faded by the middle of the counted steps."""
    if burn_in + steps / 2 >= mixing.needed:
        return None
    if math.isfinite(mixing.needed):
        cause = f"the model's relaxation time is about {mixing.slowest:,.0f} steps"
        advice = f"It needs a burn-in of {math.ceil(mixing.needed):,} steps"
    else:
        cause = "the model's relaxation time is too long to compute"
        advice = "Raise its smallest probabilities"
    note = (
        f"{cause}, so a run of {burn_in + steps:,} has not forgotten its start, and gives no bound "
        f"on the gap. {advice}"
    )
    return Diagnostic("too short to mix", note, unbounded=True)


def from_one_start(start: str, gaps: np.ndarray) -> Diagnostic:
    """For replicates that were not spread over the mean field's attractors, which have `gaps`."""
    note = (
        f"the mean field has several attractors, with gaps from {gaps.min():.4g} to "
        f"{gaps.max():.4g}, and all replicates began at {start!r}. The figures hold for that "
        f"start, and may not be those of the long run"
    )
    return Diagnostic("from one start", note)


def by_basin(each: list[GapEstimate]) -> Diagnostic:
    """For replicates that are still held by the attractors which they started from."""
    gaps = ", ".join(
        f"< {own.gap_upper:.1e}" if math.isnan(own.gap) else f"{own.gap:.3e} ± {own.gap_se:.1e}"
        for own in each
    )
    note = (
        f"the replicates disagree. They started from {len(each)} attractors of the mean field, "
        f"and the gaps in their basins are {gaps}. The run saw too few passages between them to "
        f"weigh them"
    )
    return Diagnostic(f"by basin: {gaps}", note)


def heavy_tailed(problem: Problem, visits: np.ndarray) -> Diagnostic | None:
    """Whether a few of the many losses in the visits [row] carry their sum.

    Still rarer and larger ones may then be missing.
    """
    loss = losses.by_row(problem)
    costliest = np.argsort(-loss)[: np.count_nonzero(loss)]
    count, size = visits[costliest], loss[costliest]
    if count.sum() < _MANY_LOSSES:
        return None
    among_few = np.diff(np.minimum(count.cumsum(), _FEW_LOSSES), prepend=0)
    if among_few @ size < _DOMINANT * (count @ size):
        return None
    note = (
        "a few visits to rare and costly states carry the gap, so it may be far larger than "
        "measured, and has no bound. Use more steps"
    )
    return Diagnostic("rare losses dominate", note, unbounded=True)


def unseen(
    policy: Policy, problem: Problem, visits: np.ndarray, found: GapEstimate
) -> Diagnostic | None:
    """Whether losses that the run was too short to see would move the gap by more than its error.

    The model says how many arms the visits [row] send to each state, however few arrived.
    """
    if policy.order is None:
        return None
    index, order = problem.relaxation.flat_index, order_of(policy, problem.relaxation)
    seen = np.where(index > 0, visits[rows.PASSIVE], visits[rows.ACTIVE])
    most, least = _served(order, visits)
    expected = (visits @ problem.bandit.kernel) * np.where(index > 0, 1 - most, least)
    missed = np.where(seen < _FEW_VISITS, expected - seen, 0) @ np.abs(index) / visits.sum()
    if not missed > (found.gap_upper if math.isnan(found.gap) else found.gap_se):
        return None
    note = (
        f"the run saw too few losses in some rare and costly states. The missing ones would add "
        f"about {missed:.2g} or more to the gap, so it has no bound. Use more steps"
    )
    return Diagnostic("rare losses unseen", note, unbounded=True)


def _served(order: Order, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[flat state]: the most and the least chance of acting that the visits [row] allow.

    A level with few visits is served no more than those before it, and no less than those after.
    """
    count = order.n_eligible + 1
    seen = np.bincount(order.levels, rows.by_state(visits), count)
    served = np.bincount(order.levels, visits[rows.ACTIVE], count) / np.maximum(seen, 1)
    most = np.minimum.accumulate(np.where(seen < _FEW_VISITS, 1, served))
    least = np.maximum.accumulate(np.where(seen < _FEW_VISITS, 0, served)[::-1])[::-1]
    most[order.n_eligible] = 0
    own = np.where(seen < _FEW_VISITS, [most, least], served)[:, order.levels]
    return own[0], own[1]


def inconsistent(
    problem: Problem, means: np.ndarray, visits: np.ndarray, steps: int, at_rest: bool
) -> Diagnostic | None:
    """Compare the gap with bound − reward, from means [replicate, 2] and all visits [row].

    Their difference is a martingale, plus the change in the arms' values over the run. The model
    gives its variance even where the run is too short to show it. The change in value averages
    out unless the mean field keeps swinging, and all replicates stop in the same phase.
    """
    seeds, arm_steps = len(means), visits.sum()
    shares = visits / arm_steps
    differences = problem.relaxation.bound - means.sum(axis=1)
    error = math.sqrt(shares @ _variance_of_next_value(problem) / arm_steps)
    if seeds > 1:
        error = max(error, differences.std(ddof=1) / math.sqrt(seeds))
    chance = special.stdtrit(max(seeds - 1, 1), 1 - _FALSE_ALARM / 2) * error
    if not at_rest or seeds == 1:
        chance += swing(problem, visits) / steps
    reward, gap = means.mean(axis=0)
    return _mismatch(problem, reward, gap, chance)


def inconsistent_exactly(problem: Problem, found: GapEstimate) -> Diagnostic | None:
    """The same for averages that were solved for."""
    return _mismatch(problem, found.reward, found.gap, 0.0)


def _mismatch(problem: Problem, reward: float, gap: float, chance: float) -> Diagnostic | None:
    relaxation, rewards = problem.relaxation, np.abs(problem.bandit.rewards)
    size = (
        (rewards * relaxation.flat_occupation).sum() + losses.price_scale(relaxation) + abs(reward)
    )
    typical = np.median(rewards[rewards > 0]) if rewards.any() else 0.0
    rounding = _ROUNDING * size + _BOUND_ROUNDING * typical
    plain = relaxation.bound - reward
    if abs(plain - gap) <= chance + rounding:
        return None
    note = (
        f"bound − reward is {plain:.4g} and the losses give a gap of {gap:.4g}, which differ by "
        f"more than chance allows. The run has not settled, or it misses rare moves that matter"
    )
    return Diagnostic("gap is not bound − reward", note)


def _variance_of_next_value(problem: Problem) -> np.ndarray:
    """[row]: the variance of max_u Q in the state that one arm moves to."""
    entries, deviations = losses.surprises(problem)
    return np.bincount(entries.row, entries.data * deviations**2, entries.shape[0])


def swing(problem: Problem, visits: np.ndarray) -> float:
    """How far a sum of rewards can move with the phase of a cycle that made the visits [row].

    That is twice the mean distance of an arm's value, max_u Q, from its type's mean.
    """
    law = rows.by_state(visits / visits.sum(), problem.bandit.n_actions)
    types, value = problem.bandit.type_of, problem.relaxation.flat_q_values.max(axis=1)
    masses = np.bincount(types, law)
    typical = np.bincount(types, law * value) / np.where(masses > 0, masses, 1)
    return 2 * float(law @ np.abs(value - typical[types]))


def coarse(
    problem: Problem, resolution: float, visits: np.ndarray, found: GapEstimate
) -> Diagnostic | None:
    """Whether an engine's rounding of probabilities could show in the visits [row]."""
    bias = losses.rounding_bias(problem, resolution, visits / visits.sum())
    if not bias > found.reward_se:
        return None
    note = (
        f"this engine rounds probabilities to {resolution:.0e}, which may move the reward by "
        f"{bias:.1e}. The engine 'counts' does not"
    )
    return Diagnostic("probabilities rounded", note)
