"""Maximal end components: the largest sets of states in which some policy can stay for ever, and
visit each state again and again."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lipjax.bandit import Bandit


class EndComponents(NamedTuple):
    component: np.ndarray  # [flat state]: from 0. A state that is in none has a number to itself
    lasting: np.ndarray  # [flat state, action]: whether the action keeps an arm in its component


def end_components(bandit: Bandit, allowed: np.ndarray) -> EndComponents:
    """Those of the policies that take only `allowed` actions, bool [flat state, action].

    An action is dropped if it can leave its state's strong component, until none is left to drop.
    """
    entries = []
    for block in bandit.blocks:
        types = np.flatnonzero(allowed[block.flat].any(axis=(1, 2)))
        k, x, action, y = np.nonzero(block.transitions[types])
        entries.append([block.flat[types[k], x], action, block.flat[types[k], y]])
    source, action, target = np.hstack(entries)
    lasting = allowed.copy()
    while True:
        kept = lasting[source, action]
        source, action, target = source[kept], action[kept], target[kept]
        edges = np.ones(len(source), bool), (source, target)
        graph = sparse.csr_array(edges, shape=(bandit.n_states,) * 2)
        _, component = connected_components(graph, connection="strong")
        leaving = component[source] != component[target]
        if not leaving.any():
            return EndComponents(component, lasting)
        lasting[source[leaving], action[leaving]] = False
