"""Models in which every policy earns the same in the long run, so that no gap says anything.

By the gap identity, that is so if no policy can keep on taking an action that loses.
"""

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import listing
from lipjax.solve.average.checked_solution import AverageSolution
from lipjax.solve.markov.end_components import end_components
from lipjax.solve.markov.policy_iteration import action_losses


def indifference_note(bandit: Bandit, solution: AverageSolution) -> list[str]:
    """A warning that names the cause, if all policies tie."""
    present = bandit.shares > 0
    if solution.flat_index[bandit.offsets[:-1] + solution.anchors][present].any():
        return []
    if bandit.at_most and solution.subsidy > 0:
        return []  # a policy that leaves slots unused loses
    return all_tie_note(bandit, action_losses(solution.flat_index))


def all_tie_note(bandit: Bandit, losses: np.ndarray) -> list[str]:
    """The same, from the `losses` [flat state, action] where an unused budget loses nothing."""
    present = bandit.shares > 0
    counted = present[bandit.type_of]
    lasting = end_components(bandit, bandit.allowed).lasting
    if (lasting & (losses > 0))[counted].any():
        return []
    ends = lasting.any(axis=1) & counted
    if (ends == counted).all():
        return [
            "all policies tie in the long run, because acting is worth the same in every state. "
            "Every gap is 0, so this model cannot tell policies apart"
        ]
    labels = [label for arm in bandit.arms for label in arm.states]
    names = listing(dict.fromkeys(repr(labels[x]) for x in np.flatnonzero(ends)), 6)
    if np.count_nonzero(ends) == np.count_nonzero(present):
        where = f"an absorbing state ({names})"
    else:
        where = f"states where acting is worth the same ({names})"
    return [
        f"all policies tie in the long run, because every arm ends in {where} whatever is done. "
        f"Every gap is 0 and says nothing of what happens before that. To compare policies, give "
        f"a horizon or a discount, or add a transition back, as when an arm that leaves is replaced"
    ]
