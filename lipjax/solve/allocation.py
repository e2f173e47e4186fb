"""The allocation with the least loss: the actions for whole arms that are worth most.

One step loses Σ (max_v Q(x,v) − Q(x,u)) + λ·(budget − cost), so the least loss is the most
Σ (Q + λ·c)(x,u). That is a multiple-choice knapsack problem (Kellerer, Pferschy and Pisinger,
*Knapsack Problems*, chapter 11). With two actions that cost 0 and 1, its answer is the top M.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError
from lipjax.solve.horizon.linear_programme import (
    COLD_START,
    HighsOptions,
    LinearProgramme,
    is_solved,
)
from lipjax.solve.priority_orders import quotas
from lipjax.solve.relaxation import Relaxation, Staged
from lipjax.solve.tolerances import TIE
from lipjax.solve.upgrades import Menu, Upgrades, alike, myopic_menu, priced

if TYPE_CHECKING:
    import highspy

_FAVOUR = 100 * TIE  # of its value, for an action that the relaxed plan takes
_CORE = 150  # states nearest to the border, among which whole arms are placed exactly
_MANY_STATES = 2000  # past which the simplex method is the slower
_WHOLE = 1e-7  # of an arm
_SOLVER_SLACK = 1e-8  # of the largest cost: more than HiGHS lets an integer solution overspend
_SEARCH: HighsOptions = {
    "solver": "choose",
    "mip_max_nodes": 2000,  # a count and not a time, so that every machine gives the same answer
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
}


def lagrangian(relaxation: Relaxation) -> Menu:
    """LIP's. Under a horizon or a discount, it is that of step 0."""
    bandit = relaxation.bandit
    return Menu.of(bandit, priced(bandit, relaxation.flat_advantage, relaxation.prices))


class PlannedMenu(NamedTuple):
    """A group holds those of a state's arms whose number is from `low` up to `high`."""

    menu: Menu  # over the groups
    states: np.ndarray  # [group]
    low: np.ndarray  # [group]
    high: np.ndarray  # [group]


def planned(relaxation: Staged, n_arms: int, step: int = 0) -> PlannedMenu:
    """LIP's at one step of an episode, where the relaxed plan y breaks ties.

    If several actions are best in a state, ⌊N·y(x,u)⌋ of its arms value action u a little more.
    """
    bandit, advantage, plan = (
        relaxation.bandit,
        relaxation.step_advantage[step],
        relaxation.plan[step],
    )
    values = priced(bandit, advantage, relaxation.step_prices[step])
    best = advantage == advantage.max(axis=1, keepdims=True)
    shares = np.where(best & (best.sum(axis=1, keepdims=True) > 1), plan, 0)[:, :0:-1]
    quota = quotas(shares, n_arms)
    state, column = np.nonzero(quota)
    action, ends = bandit.n_actions - 1 - column, quota.cumsum(axis=1)
    own = values[state, action]
    favoured = values[state]
    least = values[values > 0].min(initial=np.inf) if values.any() else 1.0
    favoured[np.arange(len(state)), action] += _FAVOUR * np.where(own > 0, own, least)

    states = np.append(state, np.arange(bandit.n_states))
    low = np.append((ends - quota)[state, column], ends[:, -1])
    high = np.append(ends[state, column], np.full(bandit.n_states, n_arms))
    order = np.argsort(-plan[states, 1:].sum(axis=1), kind="stable")
    menu = Menu.of(bandit, np.vstack([favoured, values]), states).among(order)
    return PlannedMenu(menu, states[order], low[order], high[order])


def myopic(relaxation: Relaxation) -> Menu:
    return myopic_menu(relaxation.bandit)


class DivisibleAllocation(NamedTuple):
    amounts: np.ndarray  # [state, action]
    prices: np.ndarray  # [resource]


def divisible(menu: Menu, counts: np.ndarray, capacity: np.ndarray) -> DivisibleAllocation:
    """The best allocation if arms could be split: a linear programme."""
    if len(capacity) > 1:
        return _by_highs(menu, counts, capacity)
    actions, costs, gains, order = Upgrades.of(menu)
    wanted = (costs * counts).ravel()[order]
    left = np.empty(len(order))
    left[order] = capacity[0] - (wanted.cumsum() - wanted)
    served = np.divide(left.reshape(costs.shape), costs, out=np.zeros(costs.shape), where=costs > 0)
    reached = np.vstack([counts, np.clip(served, 0, counts), 0 * counts])
    amounts = np.zeros(menu.values.shape)
    np.add.at(amounts, (np.arange(len(counts)), actions), -np.diff(reached, axis=0))
    short = (costs > 0) & (served < counts)
    return DivisibleAllocation(amounts, np.array([(gains[short] / costs[short]).max(initial=0)]))


class StepProgramme(NamedTuple):
    """Over the open (state, action) pairs, in units that suit HiGHS's absolute tolerances."""

    pairs: tuple[np.ndarray, ...]
    unit: float  # of value
    units: np.ndarray  # [resource]
    highs: "highspy.Highs"

    @classmethod
    def of(cls, menu: Menu, counts: np.ndarray, capacity: np.ndarray) -> "StepProgramme":
        state, action = pairs = np.nonzero(np.isfinite(menu.values))
        values, costs = menu.values[pairs], menu.costs[:, state, action]
        unit = float(np.median(values[values > 0])) if values.any() else 1.0
        units = np.where(costs.any(axis=1), costs.max(axis=1), 1.0)
        sums = sparse.csr_array((np.ones(len(state)), (state, np.arange(len(state)))))
        programme = LinearProgramme(
            sparse.vstack([sums, sparse.csr_array(costs / units[:, None])]).tocsc(),
            lower=np.append(counts, np.full(len(units), -np.inf)),
            upper=np.append(counts, capacity / units),
            cost=-values / unit,
        )
        return cls(pairs, unit, units, programme.solver(COLD_START))

    def amounts(self, menu: Menu) -> np.ndarray:
        amounts = np.zeros(menu.values.shape)
        amounts[self.pairs] = self.highs.getSolution().col_value
        return amounts


def _by_highs(menu: Menu, counts: np.ndarray, capacity: np.ndarray) -> DivisibleAllocation:
    scale = max(counts.max(), 1)
    own = StepProgramme.of(menu, counts / scale, capacity / scale)
    own.highs.setOptionValue("solver", "ipm" if len(counts) > _MANY_STATES else "simplex")
    own.highs.run()
    if not is_solved(own.highs):
        raise LipjaxError(f"the allocation: HiGHS ended with {own.highs.getModelStatus().name}")
    duals = np.abs(own.highs.getSolution().row_dual[len(counts) :])
    return DivisibleAllocation(
        np.maximum(own.amounts(menu), 0) * scale, duals * own.unit / own.units
    )


def least_loss(menu: Menu, counts: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """int [state, action]: how many of the `counts` [state] take each action.

    It is exact unless the search is too long. Then it is the best that was found, which falls
    short of the linear programme by less than one arm's worth for each resource.
    """
    amounts, prices = divisible(menu, counts, capacity)
    taken = rounded_down(amounts, counts, menu.costs, capacity)
    reduced = np.sort(menu.values - np.tensordot(prices, menu.costs, 1), axis=1)
    nearness = np.where(counts > 0, reduced[:, -1] - reduced[:, -2], np.inf)
    core = np.argsort(nearness, kind="stable")[: min(_CORE, np.isfinite(nearness).sum())]
    if len(core):
        left = capacity - np.tensordot(menu.costs, taken)
        taken[core] = _improved(menu.among(core), taken[core], left)
    return taken


def rounded(
    amounts: np.ndarray, counts: np.ndarray, costs: np.ndarray, capacity: np.ndarray
) -> np.ndarray:
    """`rounded_down`, and then one arm more for each largest remainder that still fits."""
    taken = rounded_down(amounts, counts, costs, capacity)
    remainders, left = amounts - taken, capacity - np.tensordot(costs, taken)
    state, action = np.nonzero(remainders > _WHOLE)
    for j in np.argsort(-remainders[state, action], kind="stable"):
        x, u = state[j], action[j]
        if u and taken[x, 0] and (costs[:, x, u] <= left).all():
            taken[x, [0, u]] += -1, 1
            left -= costs[:, x, u]
    return taken


def rounded_down(
    amounts: np.ndarray, counts: np.ndarray, costs: np.ndarray, capacity: np.ndarray
) -> np.ndarray:
    """Whole arms [state, action] within the budgets, from a solver's. The others take action 0."""
    taken = np.floor(np.maximum(amounts, 0) + _WHOLE).astype(np.int64)
    taken[:, 0] = 0
    for state in np.flatnonzero(taken.sum(axis=1) > counts):  # only the solver's tolerance
        taken[state] = taken[state] * (counts[state] / taken[state].sum())
    while ((excess := np.tensordot(costs, taken) - capacity) > 0).any():
        own = costs[excess.argmax()]
        fullest = np.unravel_index((own * taken).argmax(), taken.shape)
        taken[fullest] -= min(int(np.ceil(excess.max() / own[fullest])), taken[fullest])
    taken[:, 0] = counts - taken.sum(axis=1)
    return taken


def _improved(menu: Menu, taken: np.ndarray, left: np.ndarray) -> np.ndarray:
    """By branch and bound on the changes, which stay small numbers however many arms there are."""
    for slack in 0.0, _SOLVER_SLACK:
        own = StepProgramme.of(
            menu, np.zeros(len(taken)), left - slack * menu.costs.max(axis=(1, 2))
        )
        highs, count = own.highs, len(own.pairs[0])
        for option, value in _SEARCH.items():
            highs.setOptionValue(option, value)
        highs.changeColsBounds(count, np.arange(count), -taken[own.pairs], np.full(count, np.inf))
        highs.changeColsIntegrality(count, np.arange(count), np.ones(count, np.uint8))
        highs.run()
        if not highs.getSolution().value_valid:
            break
        change = np.round(own.amounts(menu)).astype(np.int64)
        if (np.tensordot(menu.costs, change) <= left).all():
            return taken + change * (menu.values[own.pairs] @ change[own.pairs] > 0)
    return taken


def splits(total: int, limits: np.ndarray) -> np.ndarray:
    """[way, bin]: all ways to put `total` items in bins that hold at most `limits`, in order."""
    ways, left = np.zeros((1, 0), np.int64), np.array([total])
    for limit, later in zip(limits, limits.sum() - limits.cumsum(), strict=True):
        low = np.maximum(left - later, 0)
        choices = np.minimum(left, limit) - low + 1
        parent = np.repeat(np.arange(len(ways)), choices)
        put = low[parent] + np.arange(len(parent)) - (choices.cumsum() - choices)[parent]
        ways, left = np.column_stack([ways[parent], put]), left[parent] - put
    return ways


def affordable(bandit: Bandit, counts: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """int [way, flat state, action]: every allocation of the `counts` within the budgets."""
    occupied = np.flatnonzero(counts)
    ways, left = np.zeros((1, len(occupied), bandit.n_actions), np.int64), capacity[None]
    ways[0, :, 0] = counts[occupied]
    for place, action in np.argwhere(bandit.allowed[occupied, 1:]) + np.array([0, 1]):
        costs = bandit.costs[:, occupied[place], action]
        moved = np.arange(counts[occupied[place]] + 1)
        after = left[:, None] - moved[:, None] * costs
        parent, count = np.nonzero((moved <= ways[:, place, :1]) & (after >= 0).all(axis=2))
        ways, left = ways[parent], after[parent, count]
        ways[:, place, action] = count
        ways[:, place, 0] -= count
    whole = np.zeros((len(ways), *bandit.allowed.shape), np.int64)
    whole[:, occupied] = ways
    return whole


def actions_of(menu: Menu, flat: np.ndarray, capacity: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """[arm]: the action of each arm in the `flat` states. Among equals, low `lots` go first."""
    kinds, kind_of = alike(menu)
    own = kind_of[flat]
    taken = least_loss(kinds, np.bincount(own, minlength=len(kinds.values)), capacity)
    best_first = np.argsort(-kinds.values, axis=1, kind="stable")
    dealt = best_first.ravel().repeat(np.take_along_axis(taken, best_first, axis=1).ravel())
    actions = np.empty(len(flat), np.int64)
    actions[np.lexsort([lots, own])] = dealt
    return actions
