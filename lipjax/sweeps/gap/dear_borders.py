"""Whether a plain run has missed a rare but dear border, behind one that is almost free.

Where two indices almost tie, a run sees many tiny losses and measures their sum well. Nothing in
it shows the losses beyond the next border, so those are taken from the `tilted` engine's routes.
"""

import math

import numpy as np
from scipy import special

from lipjax import rows
from lipjax.engines import losses
from lipjax.engines.importance.branching import BorderTilts
from lipjax.estimates import importance_design
from lipjax.estimates.diagnostics import Diagnostic
from lipjax.estimates.intervals import GapEstimate
from lipjax.policies import Policy, Problem
from lipjax.solve.priority_orders import order_of
from lipjax.sweeps.gap import importance_sampling

_FEW_LOSSES = 10  # too few to show the variance that they add


def unseen(
    policy: Policy, problem: Problem, visits: np.ndarray, found: GapEstimate
) -> Diagnostic | None:
    """Whether such a border, which the visits [row] lack, moves the gap by more than its error."""
    if policy.order is None or problem.bandit.has_costs:
        return None
    resolved = not math.isnan(found.gap)
    allowed = found.gap_se if resolved else found.gap_upper
    total = visits.sum()
    unused = round(total / problem.n_arms) * problem.n_active - rows.total_active(visits)
    # These arrays run over the rows, and then an unused slot.
    counts = np.append(visits, unused)
    prices = np.append(losses.by_row(problem), losses.by_slot(problem))
    dear = _past_a_jump(prices, counts)
    if not dear.any() or not (prices * _most_shares(policy, problem, visits))[dear].sum() > allowed:
        return None
    design = importance_sampling.design(policy, problem)
    missed = sum(_missed(aim, dear, counts, problem.n_arms, total) for aim in design.aims)
    if not (missed > allowed or design.incomplete):
        return None
    amount = f"would add roughly {missed:.0e} to" if missed > allowed else "may carry"
    note = (
        f"the likeliest losses are almost free, and the run saw too few of some rarer and far "
        f"dearer ones. Those {amount} the gap, so it has no bound. Use the engine 'tilted', or "
        f"more steps"
    )
    return Diagnostic("rare losses unseen" if resolved else "", note, unbounded=True)


def _past_a_jump(prices: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which losses lie above a wide step in price, from the dearest that was often seen on."""
    steps = np.sort(prices[prices >= prices[counts >= _FEW_LOSSES].max(initial=0)])
    is_wide = (steps[:-1] > 0) & (steps[1:] > importance_design.DEAR * steps[:-1])
    return prices >= steps[1:][is_wide].min(initial=np.inf)


def _most_shares(policy: Policy, problem: Problem, visits: np.ndarray) -> np.ndarray:
    """Generously, the share of all arms in each row that only a swing fills, and of unused slots.

    It spares most runs the search for routes. Rows that need no swing get 0.
    """
    order, shares = order_of(policy, problem.relaxation), visits / visits.sum()
    mass = shares @ problem.bandit.kernel
    by_level = np.bincount(order.levels, mass, order.n_eligible + 1)
    over = by_level.cumsum() - problem.n_active / problem.n_arms  # with this level active too
    ahead = over - by_level
    to_act = np.where(order.levels < order.n_eligible, ahead[order.levels], 0)
    margins = np.append(rows.join(-over[order.levels], to_act), ahead[-1])
    chances = np.exp(-2 * problem.n_arms * margins**2 / importance_design.DEPENDENCE)
    return np.where(margins > 0, np.minimum(chances, np.append(rows.join(mass, mass), 1)), 0)


def _missed(
    aim: BorderTilts, dear: np.ndarray, counts: np.ndarray, n_arms: int, total: float
) -> float:
    """Roughly the part of the gap that is missing at an aim's border, if its count were normal."""
    prices = np.append(aim.row_losses, aim.slot_loss)
    own = prices > 0
    if not own.any() or not dear[own].all() or aim.depth == 0:
        return 0.0
    overshoot = max(math.sqrt(n_arms) / 2 / (1 + aim.depth), 1)
    expected = prices[own].min() * special.ndtr(-aim.depth) * overshoot / n_arms
    return max(float(expected - prices @ counts / total), 0.0)
