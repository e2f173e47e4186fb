"""The steps of a relaxed plan at which the noise of the counts costs reward of the order of 1/√N.

The budget must end exactly between two states, so that none is split and can take up the noise
(Zhang and Frazier, arXiv:2107.11853). That alone loses nothing. An arm must also be forced against
an index that is not 0, and the number of arms ahead of that border must be random.
"""

import numpy as np
from scipy import sparse

from lipjax import rows
from lipjax.solve.horizon.backward_induction import Stages

_SPLIT = 1e-9  # the least share of all arms that counts as taking an action
_EMPTY = -1  # the group of a state that holds no arms


def unsplit_steps(stages: Stages, plan: np.ndarray) -> np.ndarray:
    """bool [step]: a plan [step, flat state, action] spends the whole budget and splits no state.
    Step 0 has no noise, and does not count."""
    has_room = (plan.min(axis=2) > _SPLIT).any(axis=1)
    if stages.at_most:
        has_room |= plan[..., 1].sum(axis=1) < stages.budget - _SPLIT
    has_room[0] = True
    return ~has_room


def degenerate_steps(
    stages: Stages, plan: np.ndarray, index: np.ndarray, subsidies: np.ndarray
) -> np.ndarray:
    """Those of the unsplit steps at which something can be lost. `index` is [step, flat state].

    The arrays may stop short of the last step.
    """
    unsplit, tied = unsplit_steps(stages, plan), index == 0
    # States of index 0 give up slots or take them for nothing.
    tied_passive, tied_active = (plan * tied[..., None]).sum(axis=1).T
    surplus_loses = unsplit & (tied_active <= _SPLIT)
    shortfall_loses = unsplit & (tied_passive <= _SPLIT)
    if stages.at_most:
        shortfall_loses &= subsidies > 0

    # The number of arms in each group of states is certain. At first each state is its own group.
    groups = np.where(stages.start > 0, np.arange(len(stages.start)), _EMPTY)
    found = []
    last = np.flatnonzero(surplus_loses | shortfall_loses).max(initial=-1)
    for step in range(last + 1):
        positive, negative = index[step] > 0, index[step] < 0
        surplus, shortfall = _is_random(groups, positive), _is_random(groups, negative)
        possible = np.column_stack([~positive, ~negative])  # [flat state, action]
        as_planned = np.zeros_like(positive)
        if (surplus and surplus_loses[step]) or (shortfall and shortfall_loses[step]):
            found.append(step)
            possible[:] = True
        elif not (surplus or shortfall or _shares_a_group(groups)[tied[step]].any()):
            as_planned = tied[step]  # no noise reaches them, so each action's count is certain
            possible[as_planned] = plan[step, as_planned] > _SPLIT
        groups = _next_groups(stages, groups, possible, apart=as_planned)
    return np.array(found, int)


def _is_random(groups: np.ndarray, states: np.ndarray) -> bool:
    """Whether the number of arms in these states can vary: a group lies partly in them."""
    held = groups != _EMPTY
    return bool(np.isin(groups[held & states], groups[held & ~states]).any())


def _shares_a_group(groups: np.ndarray) -> np.ndarray:
    """bool [flat state]."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return (groups != _EMPTY) & (sizes[group] > 1)


def _next_groups(
    stages: Stages, groups: np.ndarray, possible: np.ndarray, apart: np.ndarray
) -> np.ndarray:
    """States are joined if the arms of one group can move to both, by the `possible` actions
    [flat state, action]. In the states that are `apart`, each action is a group of its own."""
    from scipy.sparse.csgraph import connected_components

    size = len(groups)
    state, action = np.nonzero(possible & (groups != _EMPTY)[:, None])
    source = rows.of(groups[state], action * apart[state])
    moves = stages.kernel[rows.of(state, action)].tocoo()
    # The graph's nodes are the next states, and then the sources.
    nodes = size + rows.count(int(groups.max()) + 1)
    edges = size + source[moves.row], moves.col
    graph = sparse.coo_array((np.ones(moves.nnz), edges), shape=(nodes, nodes))
    _, component = connected_components(graph, directed=False)
    following = np.full(size, _EMPTY)
    following[moves.col] = np.unique(component[moves.col], return_inverse=True)[1]
    return following
