"""Members of a cohort whose long run depends on where they start.

Per-person estimates often have several closed classes, say for someone who was never seen to
change. Such a model has no one bound, but a schedule knows where each arm is today:

- States that the arm cannot reach are led to today's state, so that they count for nothing.
- If what it can reach still has several ends, it is sent back to today's state with a small
  probability at each step. That is the discounted problem, with a discount of 1 − `RETURN`.

Both keep every state and label, so that flat states still mean what they did.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from lipjax.bandit import Arm, Bandit
from lipjax.errors import LipjaxError, listing, warn
from lipjax.solve import Relaxation, relax
from lipjax.solve.markov.chain import closed_classes

RETURN = 1e-6  # per step: far beyond any programme's horizon, and well within double precision

# From the possible moves [type, state, action, next] to a flag for each type.
_Test = Callable[[np.ndarray], np.ndarray]


class _Cohort(NamedTuple):
    bandit: Bandit  # in the cohort's own shares
    flat: np.ndarray  # [arm]: today's flat states
    confined: np.ndarray  # [arm]: whether it was cut down to what it can reach
    discounted: np.ndarray  # [arm]: whether it also returns to today's state


def relax_today(
    bandit: Bandit, flat: np.ndarray, ids: Sequence[str]
) -> tuple[Relaxation, np.ndarray]:
    """The relaxation of the arms in these flat states, and their flat states in its bandit."""
    cohort = _mended(bandit, flat, _has_several_classes)
    try:
        relaxation = relax(cohort.bandit)
    except LipjaxError:
        # Whether staying clear of the one closed class pays depends on the rewards and the
        # subsidy, which only the solve can tell.
        wider = _mended(bandit, flat, _has_several_ends)
        if wider.bandit == cohort.bandit:
            raise
        cohort, relaxation = wider, relax(wider.bandit)
    if cohort.confined.any():
        warn(_warning(cohort, ids))
    return relaxation, cohort.flat


def _warning(cohort: _Cohort, ids: Sequence[str]) -> str:
    def listed(flags: np.ndarray) -> str:
        return listing(repr(ids[j]) for j in np.flatnonzero(flags).tolist())

    count = int(cohort.confined.sum())
    who = "1 arm has" if count == 1 else f"{count:,} arms have"
    message = (
        f"{who} several closed classes, so that the long run depends on the start: "
        f"{listed(cohort.confined)}. Each was solved in the part that it can reach from today's "
        f"state"
    )
    if cohort.discounted.any():
        message += (
            f". For {listed(cohort.discounted)} that part has several ends too, so the index is "
            f"that of a discount of {1 - RETURN}, and is very large where acting changes the end"
        )
    return message


def _has_several_classes(moves: np.ndarray) -> np.ndarray:
    """[type]: whether more than one class of states is closed under all actions."""
    classes = closed_classes(moves.max(axis=2))
    return np.asarray(((classes >= 0) & (classes != classes.max(axis=1, keepdims=True))).any(1))


def _has_several_ends(moves: np.ndarray) -> np.ndarray:
    """[type]: whether some policy can stay out of a closed class for ever."""
    classes = closed_classes(moves.max(axis=2))
    outside = classes != classes.max(axis=1, keepdims=True)
    while True:
        leaks = (moves & ~outside[:, None, None]).any(axis=3)
        staying = outside & ~leaks.all(axis=2)
        if (staying == outside).all():
            return np.asarray(outside.any(axis=1))
        outside = staying


def _moves(transitions: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """bool [..., state, action, next]: the possible ones. A forbidden action has action 0's."""
    moves = transitions > 0
    return moves if allowed.all() else np.where(allowed[..., None], moves, moves[..., :1, :])


def _flagged(bandit: Bandit, test: _Test) -> np.ndarray:
    flags = np.zeros(len(bandit.arms), bool)
    for block in bandit.blocks:
        # Nothing can stay clear of a state that is one step from everywhere.
        unsure = ~(block.transitions[..., 0] > 0).all(axis=(1, 2))
        if unsure.any():
            allowed = bandit.allowed[block.flat[unsure]]
            flags[block.types[unsure]] = test(_moves(block.transitions[unsure], allowed))
    return flags


def _mended(bandit: Bandit, flat: np.ndarray, test: _Test) -> _Cohort:
    """Each flagged type is replaced by one for each part that its members can reach."""
    types = bandit.type_of[flat]
    flags = _flagged(bandit, test)
    confined, discounted = flags[types], np.zeros(len(flat), bool)
    if not flags.any():
        shares = np.bincount(types, minlength=len(bandit.arms))
        return _Cohort(bandit.replace(shares=shares), flat, confined, discounted)
    arms, local = list(bandit.arms), flat - bandit.offsets[types]
    # A type with no member today has no weight, but must still be solvable.
    for k in np.setdiff1d(np.flatnonzero(flags), types):
        arms[k] = _seen_from(arms[k], 0, np.zeros(arms[k].n_states, bool), returns=False)
    starts, start_of = np.unique(flat[confined], return_inverse=True)
    new_types, returning = np.empty(len(starts), int), np.empty(len(starts), bool)
    made: dict[int, dict[bytes | int, int]] = {}  # by old type and part: the new type
    parts: dict[tuple[bytes, int], tuple[np.ndarray, bool]] = {}  # many types have like moves
    for j, start in enumerate(starts.tolist()):
        k = int(bandit.type_of[start])
        arm, x = bandit.arms[k], int(start - bandit.offsets[k])
        moves = _moves(arm.transitions, arm.allowed)
        pattern = moves.tobytes(), x
        if pattern not in parts:
            part = _reachable(moves, x)
            parts[pattern] = part, test(moves[part][None, ..., part])[0]
        part, returning[j] = parts[pattern]
        key, own = x if returning[j] else part.tobytes(), made.setdefault(k, {})
        if key not in own:
            mended = _seen_from(arm, x, part, returning[j])
            if own:
                own[key] = len(arms)
                arms.append(mended)
            else:
                own[key] = k
                arms[k] = mended
        new_types[j] = own[key]
    types[confined], discounted[confined] = new_types[start_of], returning[start_of]
    shares = np.bincount(types, minlength=len(arms))
    cohort = Bandit(arms, bandit.budget, shares=shares, at_most=bandit.at_most, name=bandit.name)
    return _Cohort(cohort, cohort.offsets[types] + local, confined, discounted)


def _reachable(moves: np.ndarray, start: int) -> np.ndarray:
    """[state]: whether some policy leads there from `start`."""
    graph = sparse.csr_array(moves.any(axis=1))
    part = np.zeros(len(moves), bool)
    part[breadth_first_order(graph, start, return_predecessors=False)] = True
    return part


def _seen_from(arm: Arm, start: int, part: np.ndarray, returns: bool) -> Arm:
    transitions, rewards = arm.transitions.copy(), arm.rewards.copy()
    if returns:
        transitions *= 1 - RETURN
        transitions[:, :, start] += RETURN
    transitions[~part] = np.arange(arm.n_states) == start
    rewards[~part] = rewards[start, 0]
    priced: dict[str, Any] = {}
    if arm.costs is not None:
        priced = {"costs": arm.costs, "allowed": arm.allowed, "actions": arm.actions}
    return Arm(transitions, rewards, name=arm.name, states=arm.states, capped=arm.capped, **priced)
