"""Models in which every policy earns the same in the long run, so that no gap says anything.

By the gap identity, that is so if no policy can keep on taking an action that loses.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lipjax.bandit import Bandit
from lipjax.errors import listing
from lipjax.solve.average.checked_solution import AverageSolution


def indifference_note(bandit: Bandit, solution: AverageSolution) -> str | None:
    """A warning that names the cause, if all policies tie."""
    present = bandit.shares > 0
    if solution.flat_index[bandit.offsets[:-1] + solution.anchors][present].any():
        return None
    if bandit.at_most and solution.subsidy > 0:
        return None  # a policy that leaves slots unused loses
    index = np.where(present[bandit.type_of], solution.flat_index, 0)
    lasting = _lasting(bandit)
    if (lasting[:, 0] & (index > 0)).any() or (lasting[:, 1] & (index < 0)).any():
        return None
    counted = present[bandit.type_of]
    ends = lasting.any(axis=1) & counted
    if (ends == counted).all():
        return (
            "all policies tie in the long run, because acting is worth the same in every state. "
            "Every gap is 0, so this model cannot tell policies apart"
        )
    labels = [label for arm in bandit.arms for label in arm.states]
    names = listing(dict.fromkeys(repr(labels[x]) for x in np.flatnonzero(ends)), 6)
    if np.count_nonzero(ends) == np.count_nonzero(present):
        where = f"an absorbing state ({names})"
    else:
        where = f"states where acting is worth the same ({names})"
    return (
        f"all policies tie in the long run, because every arm ends in {where} whatever is done. "
        f"Every gap is 0 and says nothing of what happens before that. To compare policies, give "
        f"a horizon or a discount, or add a transition back, as when an arm that leaves is replaced"
    )


def _lasting(bandit: Bandit) -> np.ndarray:
    """[flat state, action]: whether some policy takes this action here again and again.

    An action is dropped if it can leave its state's strong component, until none is left to drop.
    """
    entries = []
    for block in bandit.blocks:
        k, x, action, y = np.nonzero(block.transitions)
        entries.append([block.flat[k, x], action, block.flat[k, y]])
    source, action, target = np.hstack(entries)
    lasting = np.ones((bandit.n_states, 2), bool)
    while True:
        edges = np.ones(len(source), bool), (source, target)
        graph = sparse.csr_array(edges, shape=(bandit.n_states,) * 2)
        _, component = connected_components(graph, connection="strong")
        leaving = component[source] != component[target]
        if not leaving.any():
            return lasting
        lasting[source[leaving], action[leaving]] = False
        kept = lasting[source, action]
        source, action, target = source[kept], action[kept], target[kept]
