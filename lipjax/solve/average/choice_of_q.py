"""Which solution of the optimality equation gives LIP its index, where there are several.

All give the same bound and the same gap identity, but not the same order. The relaxed optimum then
keeps its arms in several classes, between which chance moves them, and LIP is good only if its
spare slots and its shortages move them back. That depends on the whole order, and the best solution
may be at either end of the range or inside it. So candidates are tried in the mean field.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.bandit import Bandit
from lipjax.errors import likewise
from lipjax.solve.average.checked_solution import AverageSolution
from lipjax.solve.average.optimality_equation import QFunction, SolutionSet
from lipjax.solve.average.priced_solution import PricedSolution
from lipjax.solve.average.subproblems import describe_classes
from lipjax.solve.markov.end_components import EndComponents, end_components
from lipjax.solve.markov.policy_iteration import action_losses
from lipjax.solve.tolerances import EPS, worth_a_slot
from lipjax.solve.upgrades import Menu, Upgrades, priced

_BETWEEN = (0.25, 0.5, 0.75)  # the candidates inside the range, as shares of its length
_CLEARLY = 0.99  # a candidate must lose less than this share of an earlier one to replace it
_STEPS = 500
_LEAST_STEPS = 50  # a large model takes fewer steps, but not fewer than this
_WORK = 1e7  # transitions that one candidate's steps may take, beyond the least steps
_NEGLIGIBLE = 1e-3  # of all arms. For so few, trying the candidates is not worth its time

Solution = AverageSolution | PricedSolution
_Serve = Callable[[np.ndarray], np.ndarray]  # from shares [flat state, start] to [row, start]


class ChosenQ(NamedTuple):
    flat_index: np.ndarray  # [flat state], or with costs the advantages [flat state, action]
    q_values: np.ndarray  # [flat state, action]
    classes: np.ndarray  # [flat state]: a number for its class if its type has several, or −1


@np.errstate(all="ignore")  # what overflows fails its check
def choose_q(bandit: Bandit, solution: Solution) -> ChosenQ:
    chosen = QFunction(solution.flat_index, solution.q_values)
    components = _lossless_components(bandit, solution)
    classes = _classes_of_free_types(bandit, components)
    is_free = np.logical_or.reduceat(classes >= 0, bandit.offsets[:-1])  # [type]
    if bandit.shares[is_free].sum() >= _NEGLIGIBLE:
        free = is_free[bandit.type_of]
        extremes = _extreme_classes(bandit, solution, components, classes)
        scale = solution.paid if isinstance(solution, PricedSolution) else solution.subsidy
        solutions = SolutionSet(bandit, scale, chosen, components, free)
        candidates = [chosen, *_candidates(solutions, components, classes, extremes)]
        spreads = [*(np.isin(classes, ends) for ends in extremes), free]
        starts = [_start(bandit, solution, spread, free) for spread in spreads]
        chosen = _least_losing(bandit, solution, candidates, np.stack(starts, axis=1))
    for array in chosen:
        array.flags.writeable = False
    return ChosenQ(*chosen, classes)


def not_unique_note(bandit: Bandit, classes: np.ndarray) -> list[str]:
    """A warning that names the classes, if Q is not unique. `classes` is as in `ChosenQ`."""
    types = np.unique(bandit.type_of[classes >= 0]).tolist()
    if not types:
        return []
    k = types[0]
    own = classes[bandit.offsets[k] : bandit.offsets[k + 1]]
    index, price = ("advantages", "prices") if bandit.has_costs else ("Lagrangian index", "subsidy")
    return [
        f"arm {bandit.arms[k].name!r}: Q and the {index} are not unique, because the "
        f"closed classes {describe_classes(bandit, k, own)} earn the same at the optimal "
        f"{price}. The bound is the same for every solution, but the gap of 'lip' may not be"
        + likewise([bandit.arms[k].name for k in types])
    ]


def _lossless_components(bandit: Bandit, solution: Solution) -> EndComponents:
    lossless = action_losses(solution.flat_index) == 0
    # A type with just one optimal policy, and one closed class under it, needs no search.
    has_a_tie = np.logical_or.reduceat(lossless.sum(axis=1) > 1, bandit.offsets[:-1])
    searched = (has_a_tie | ~solution.unichain) & (bandit.shares > 0)
    for block in bandit.blocks:  # nor does one with a state that every move can lead to
        searched[block.types] &= ~np.any(np.all(block.transitions, axis=(1, 2)), axis=1)
    return end_components(bandit, lossless & searched[bandit.type_of, None])


def _classes_of_free_types(bandit: Bandit, components: EndComponents) -> np.ndarray:
    """[flat state]: the first state of its class, if its type has several classes. Else −1."""
    first = np.unique(components.component, return_index=True)[1][components.component]
    in_a_class = components.lasting.any(axis=1)
    n_classes = np.bincount(bandit.type_of, in_a_class & (first == np.arange(bandit.n_states)))
    return np.where(in_a_class & (n_classes[bandit.type_of] > 1), first, -1)


def _extreme_classes(
    bandit: Bandit, solution: Solution, components: EndComponents, classes: np.ndarray
) -> list[np.ndarray]:
    """For each free type, the class whose actions cost the most on average, and that whose actions
    cost the least. Only classes that every state can reach are counted."""
    in_a_class = classes >= 0
    whole = np.isin(bandit.type_of, bandit.type_of[in_a_class])
    reach = end_components(bandit, whole[:, None] & bandit.allowed).component
    anchor = (bandit.offsets[:-1] + solution.anchors)[bandit.type_of]
    firsts = np.unique(classes[in_a_class & (reach == reach[anchor])])
    spent, count = (
        np.bincount(classes[in_a_class], own.sum(axis=1)[in_a_class])[firsts]
        for own in (components.lasting * _one_resource(bandit, solution)[0], components.lasting)
    )
    ranked = firsts[np.lexsort([spent / count, bandit.type_of[firsts]])]
    types = bandit.type_of[ranked]
    return [ranked[np.diff(types, append=-1) != 0], ranked[np.diff(types, prepend=-1) != 0]]


def _one_resource(bandit: Bandit, solution: Solution) -> tuple[np.ndarray, float]:
    """Costs [flat state, action] and a budget. Several resources are added up at their prices."""
    weights = np.ones(1)
    if isinstance(solution, PricedSolution) and len(solution.prices) > 1:
        weights = solution.prices if solution.prices.any() else 1 / bandit.budgets
    return np.tensordot(weights, bandit.costs, 1), float(weights @ bandit.budgets)


def _candidates(
    solutions: SolutionSet,
    components: EndComponents,
    classes: np.ndarray,
    extremes: list[np.ndarray],
) -> list[QFunction]:
    """The two solutions in which every state has a lossless way to one extreme class, and some
    solutions between them."""

    def nodes_of(states: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(solutions.n_nodes), components.component[states])

    first, last = (solutions.drops(nodes_of(own), np.zeros(solutions.n_nodes)) for own in extremes)
    all_classes = nodes_of(classes >= 0)
    between = [solutions.drops(all_classes, (1 - t) * first + t * last) for t in _BETWEEN]
    return [solutions.solution(drops) for drops in [first, last, *between]]


def _start(bandit: Bandit, solution: Solution, spread: np.ndarray, free: np.ndarray) -> np.ndarray:
    """[flat state]: the relaxed optimum, but with the free types spread evenly over some states."""
    each = bandit.shares / np.maximum(np.bincount(bandit.type_of, spread), 1)
    return np.where(free, spread * each[bandit.type_of], solution.occupation.sum(axis=1))


def _least_losing(
    bandit: Bandit, solution: Solution, candidates: list[QFunction], starts: np.ndarray
) -> QFunction:
    flows = _flows(bandit)
    steps = int(np.clip(_WORK / (flows.nnz * starts.shape[1]), _LEAST_STEPS, _STEPS))
    losses = np.where(bandit.allowed, action_losses(solution.flat_index), 0).ravel()
    costs = bandit.costs.reshape(len(bandit.costs), -1)
    best, least, tried = candidates[0], np.inf, set()
    for candidate in candidates:
        order, serve = _fluid_lip(bandit, solution, candidate.flat_index)
        if order in tried:
            continue
        tried.add(order)
        visits = _mean_field_visits(flows, serve, starts, steps)
        # Every candidate is charged by the gap identity of one solution, so the sums compare.
        loss = losses @ visits
        if isinstance(solution, PricedSolution):
            loss += max(solution.paid - solution.prices @ costs @ visits, 0)
        elif bandit.at_most:
            loss += solution.subsidy * max(bandit.budget - visits[rows.ACTIVE].sum(), 0)
        if loss < _CLEARLY * least:
            best, least = candidate, loss
    return best


def _flows(bandit: Bandit) -> sparse.csr_array:
    """[next flat state, row]: the transitions. A model that seldom moves is sped up, so that a few
    hundred steps show where it goes."""
    size = rows.count(bandit.n_states, bandit.n_actions)
    entries = np.ones(size), (np.arange(size), rows.state_of(np.arange(size), bandit.n_actions))
    staying = sparse.csr_array(entries, shape=bandit.kernel.shape)
    moving = bandit.kernel - bandit.kernel * staying
    leaving = moving.sum(axis=1)
    speed = max(1, 0.5 / max(leaving.max(), EPS))
    return sparse.csr_array((speed * moving + staying * (1 - speed * leaving)[:, None]).T)


def _fluid_lip(bandit: Bandit, solution: Solution, index: np.ndarray) -> tuple[Hashable, _Serve]:
    """LIP on divisible arms under one candidate, and a key that equal policies share.

    `meanfield` has the same map, but it is built on the relaxation and cannot be used here.
    """
    if isinstance(solution, PricedSolution):
        costs, budget = _one_resource(bandit, solution)
        values = Menu.of(bandit, priced(bandit, index, solution.prices)).values
        ladder = Upgrades.of(Menu(values, np.where(np.isfinite(values), costs, 0)[None]))
        key = ladder.actions.tobytes(), ladder.order.tobytes()
        return key, partial(_serve_upgrades, ladder, budget)
    eligible = worth_a_slot(index, solution.subsidy) | (not bandit.at_most)
    levels = np.unique(-index, return_inverse=True)[1]
    members = sparse.csr_array((eligible.astype(float), (levels, np.arange(len(levels)))))

    def serve(shares: np.ndarray) -> np.ndarray:
        by_level = members @ shares
        slots = bandit.budget - (by_level.cumsum(axis=0) - by_level)
        served = np.where(by_level > 0, np.clip(slots / by_level, 0, 1), 0)
        active = shares * served[levels] * eligible[:, None]
        return rows.join(shares - active, active)

    return (levels.tobytes(), eligible.tobytes()), serve


def _serve_upgrades(ladder: Upgrades, budget: float, shares: np.ndarray) -> np.ndarray:
    costs = ladder.costs[..., None]  # [step, flat state, 1]
    wanted = (costs * shares).reshape(-1, shares.shape[1])[ladder.order]
    left = np.empty_like(wanted)
    left[ladder.order] = budget - (wanted.cumsum(axis=0) - wanted)
    served = np.where(costs > 0, np.clip(left.reshape(-1, *shares.shape) / costs, 0, shares), 0)
    stopping = -np.diff(served, axis=0, prepend=shares[None], append=0)
    found = np.zeros((len(shares), len(ladder.actions), shares.shape[1]))
    np.add.at(found, (np.arange(len(shares)), ladder.actions), stopping)
    return found.reshape(-1, shares.shape[1])


def _mean_field_visits(
    flows: sparse.csr_array, serve: _Serve, shares: np.ndarray, steps: int
) -> np.ndarray:
    """[row]: a policy's mean shares of all arms, from the `shares` [flat state, start]."""
    visits = np.zeros((flows.shape[1], shares.shape[1]))
    for _ in range(steps):
        by_row = serve(shares)
        visits += by_row
        shares = flows @ by_row
    return visits.mean(axis=1) / steps
