"""Whittle indices and indexability, under average reward or a discount.

The subsidy is raised from −∞, where acting is best everywhere, through each value at which a
state's best action changes. The index of a state is where it turns passive, and the arm is
indexable if no state ever turns back. Three methods follow that path. An arm gets the first that
can vouch for its result:

    rank_one                one closed class under each policy, and no ties    O(S³) in all
    laurent                 several classes, or ties over a range of subsidies O(S³) an index
    laurent_multiprecision  anything, in higher precision                      a sparse solve each

A discount β is the average-reward problem of an arm that at each step, with probability 1 − β, is
sent to its first state: the two have the same Q-values but for a constant. The discounted index of
a rested arm is its Gittins index, as a reward per step, which `gittins` finds directly.
"""

from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np

from lipjax.bandit import Arm, Bandit, Block, Criterion, require_two_actions
from lipjax.bandit.arm import altered
from lipjax.bandit.criteria import checked_discount
from lipjax.errors import LipjaxError, warn
from lipjax.solve import memo
from lipjax.solve.indices import gittins
from lipjax.solve.indices.laurent import laurent_path
from lipjax.solve.indices.rank_one import rank_one_paths
from lipjax.solve.indices.subsidy_path import SubsidyPaths
from lipjax.solve.markov.policy_iteration import Mdps, PrecisionLoss
from lipjax.solve.multiprecision import work_limits
from lipjax.solve.multiprecision.promotion import promoted
from lipjax.solve.progress import Progress
from lipjax.solve.tolerances import ACCURACY, USELESS

_BYTES_A_STATE = 24  # of a path


class Witness(NamedTuple):
    """A state whose best action turns passive as the subsidy rises, and later active again."""

    state: str
    passive_from: float
    active_from: float

    def __str__(self) -> str:
        return (
            f"state {self.state!r} turns passive at subsidy {self.passive_from:.6g} "
            f"and active again at {self.active_from:.6g}"
        )


@dataclass(frozen=True, eq=False)
class Whittle:
    """`index` [state] is None for an arm that is not indexable, which has a `witness` instead.

    An index is infinite where one action is best at every subsidy.
    """

    index: np.ndarray | None
    witness: Witness | None = None

    @property
    def indexable(self) -> bool:
        """Whether a state that is passive at one subsidy is passive at every higher one."""
        return self.witness is None


@overload
def whittle_index(model: Arm, discount: float | None = None) -> Whittle: ...
@overload
def whittle_index(model: Bandit, discount: float | None = None) -> tuple[Whittle, ...]: ...
def whittle_index(
    model: Arm | Bandit, discount: float | None = None
) -> Whittle | tuple[Whittle, ...]:
    """The Whittle index of an arm, or of each type of a bandit in one batch.

    `discount` overrides a bandit's own criterion, and 1 is the long-run average.
    """
    if isinstance(model, Arm):
        return whittle_index(_alone(model), discount)[0]
    if not isinstance(model, Bandit):
        raise LipjaxError(f"expected an Arm or a Bandit, not {type(model).__name__}")
    if discount is not None:
        model = model.replace(horizon=None, discount=checked_discount(discount))
    results, notes = whittle_by_type(model)
    found = []
    for result in results:
        if isinstance(result, str):
            raise LipjaxError(result)
        found.append(result)
    for note in notes:
        warn(note)
    return tuple(found)


class WhittleByType(NamedTuple):
    results: list[Whittle | str]  # [type]: its result, or the reason why it has none
    notes: list[str]  # warnings


def _alone(arm: Arm) -> Bandit:
    """The arm as a bandit. The index does not depend on the budget."""
    budget = 0.5 if arm.costs is None else [0.5] * len(arm.costs)
    return Bandit(arm, budget, name=arm.name)


def whittle_by_type(bandit: Bandit) -> WhittleByType:
    require_two_actions(bandit, "the Whittle index")
    key = "whittle", memo.arms_fingerprint(bandit), bandit.discount
    by_block = memo.recall(key, lambda: _solve(bandit), _BYTES_A_STATE * bandit.n_states)
    results: dict[int, Whittle | str] = {}
    rough = []
    for block, (index, back, error) in zip(bandit.blocks, by_block, strict=True):
        results.update(zip(block.types.tolist(), map(Whittle, index.copy()), strict=True))
        for j in np.flatnonzero((back < np.inf).any(axis=1)):
            k, x = block.types[j], back[j].argmin()
            witness = Witness(bandit.arms[k].states[x], float(index[j, x]), float(back[j, x]))
            results[k] = Whittle(None, witness)
        for j in np.flatnonzero(~(error <= ACCURACY)):
            k = block.types[j]
            if error[j] < USELESS:
                rough.append((error[j], k))
            else:
                results[k] = work_limits.too_large(
                    bandit.arms[k], "its Whittle index cannot be had"
                )
    notes = horizon_note(bandit)
    if rough:
        worst, k = max(rough)
        consequence = f"its Whittle index may be off by {worst:.0e} of its size"
        notes.append(work_limits.too_large(bandit.arms[k], consequence))
    return WhittleByType([results[k] for k in range(len(bandit.arms))], notes)


def horizon_note(bandit: Bandit) -> list[str]:
    if bandit.horizon is None:
        return []
    return [
        f"the Whittle index knows no horizon. It is that of an endless run under "
        f"{Criterion(None, bandit.discount)}, and the same at every step"
    ]


@np.errstate(all="ignore")  # what overflows fails its check
def _solve(bandit: Bandit) -> list[SubsidyPaths]:
    with Progress() as progress:
        return [block_paths(bandit, block, bandit.discount, progress) for block in bandit.blocks]


def block_paths(
    bandit: Bandit, block: Block, discount: float | None, progress: Progress
) -> SubsidyPaths:
    """The paths of some of a bandit's types, under a discount or in the long run."""
    if discount is None:
        return _restless_paths(bandit, block, discount, progress)
    rested = gittins.are_rested(block)
    if not rested.any():
        return _restless_paths(bandit, block, discount, progress)
    paths = SubsidyPaths(
        np.empty(block.flat.shape), np.full(block.flat.shape, np.inf), np.zeros(len(rested))
    )
    own = block.transitions[rested], block.rewards[rested]
    paths.passive_from[rested] = gittins.indices(*own, discount)
    if not rested.all():
        others = Block._make(part[~rested] for part in block)
        paths.put(~rested, _restless_paths(bandit, others, discount, progress))
    return paths


def _restless_paths(
    bandit: Bandit, block: Block, discount: float | None, progress: Progress
) -> SubsidyPaths:
    transitions = block.transitions
    if discount is not None:
        transitions = discount * transitions
        transitions[..., 0] += 1 - discount
    mdps = Mdps.of(block.types, transitions, block.rewards)
    paths = rank_one_paths(mdps)
    for j in np.flatnonzero(~(paths.error <= ACCURACY)):
        arm = altered(bandit.arms[block.types[j]], transitions=transitions[j])
        own = _irregular_path(arm, mdps.take(np.array([j])), progress)
        # Past the size for higher precision, the rank-one path may still be the better one.
        if not own.error[0] > paths.error[j]:
            paths.put(np.array([j]), own)
    return paths


def _irregular_path(arm: Arm, mdp: Mdps, progress: Progress) -> SubsidyPaths:
    try:
        return laurent_path(arm, mdp, progress)
    except PrecisionLoss:
        precise = promoted(arm, work_limits.WHITTLE_WORK / arm.n_states)
    if precise is None:
        return laurent_path(arm, mdp._replace(last_resort=np.ones(1, bool)), progress)
    from lipjax.solve.indices.laurent_multiprecision import multiprecision_path

    return multiprecision_path(precise, progress)
