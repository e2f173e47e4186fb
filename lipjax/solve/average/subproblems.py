"""A bandit's types as the search for the subsidy sees them: batches in double precision, and
single arms in higher precision, behind one interface."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, likewise, listing
from lipjax.solve.markov import policy_iteration
from lipjax.solve.markov.chain import closed_classes
from lipjax.solve.markov.policy_iteration import Mdps, OptimalValues, PolicyValues
from lipjax.solve.progress import Progress
from lipjax.solve.tolerances import rarest_passage

if TYPE_CHECKING:
    from flint import arb

    from lipjax.solve.multiprecision.ball_policy_iteration import BallMdp, BallValues

# A ball wherever a type is in higher precision: its index can move 2^S times as fast as λ does.
Number: TypeAlias = "float | arb"


class EvaluatedPolicy(NamedTuple):
    """One policy for each type of a part. Gains are affine pairs, without the centre."""

    values: "PolicyValues | BallValues"
    active: np.ndarray  # [type, state]
    gain: np.ndarray  # [type, 2], from the anchor
    gain_error: np.ndarray  # [type, 2]
    exact_gain: "tuple[arb, arb] | None" = None


class Subproblem(Protocol):
    types: np.ndarray  # [type]: positions in `Bandit.arms`
    flat: np.ndarray  # [type, state]: flat state numbers
    centre: np.ndarray  # [type]: what was taken off the rewards
    typical: np.ndarray  # [type]: see `Scales`
    rarest: np.ndarray  # [type]: see `effective_reward`

    def always(self, acting: bool) -> EvaluatedPolicy:
        """The policy that takes one action everywhere."""

    def optimise(self, start: EvaluatedPolicy, subsidy: Number) -> EvaluatedPolicy:
        """An optimal policy at `subsidy`."""

    def gains(self, solved: EvaluatedPolicy) -> np.ndarray:
        """[type, state, 2]: the gain from every state."""

    def optimal_values(self, solved: EvaluatedPolicy, subsidy: Number) -> OptimalValues:
        """An optimal policy's results."""

    def limit(self, which: np.ndarray, active: np.ndarray) -> np.ndarray:
        """[type, state]: long-run laws from the anchor, for the types at these positions."""


class DoubleBatch:
    """Types of equal size, in double precision."""

    def __init__(
        self, mdps: Mdps, flat: np.ndarray, anchors: np.ndarray, rarest: np.ndarray
    ) -> None:
        self.types, self.flat, self.rarest = mdps.types, flat, rarest
        self.centre, self.typical = mdps.centre, mdps.typical
        self._mdps, self._anchors = mdps, anchors

    def _solved(self, values: PolicyValues) -> EvaluatedPolicy:
        gain = values.gain[np.arange(len(self._anchors)), self._anchors]
        return EvaluatedPolicy(values, values.active, gain, values.gain_error)

    @staticmethod
    def _values(solved: EvaluatedPolicy) -> PolicyValues:
        assert isinstance(solved.values, PolicyValues)
        return solved.values

    def always(self, acting: bool) -> EvaluatedPolicy:
        return self._solved(
            policy_iteration.cached_evaluate(self._mdps, np.full(self.flat.shape, acting))
        )

    def optimise(self, start: EvaluatedPolicy, subsidy: Number) -> EvaluatedPolicy:
        return self._solved(
            policy_iteration.optimise(self._mdps, self._values(start), float(subsidy))
        )

    def gains(self, solved: EvaluatedPolicy) -> np.ndarray:
        return self._values(solved).gain

    def optimal_values(self, solved: EvaluatedPolicy, subsidy: Number) -> OptimalValues:
        return policy_iteration.optimal_values(self._mdps, self._values(solved), float(subsidy))

    def limit(self, which: np.ndarray, active: np.ndarray) -> np.ndarray:
        start = np.arange(active.shape[1]) == self._anchors[which, None]
        return self._mdps.take(which).chains(active).limit(start.astype(float))


class MultiprecisionArm:
    """One type, in higher precision."""

    def __init__(
        self, bandit: Bandit, k: int, arm: "BallMdp", anchor: int, progress: Progress
    ) -> None:
        self.types = np.array([k])
        self.flat = bandit.offsets[k] + np.arange(arm.size)[None]
        self.centre, self.typical = np.zeros(1), arm.scales.typical
        self.rarest = rarest_passage(bandit.arms[k].transitions[None])
        self._arm, self._anchor, self._progress = arm, anchor, progress

    def _solved(self, values: "BallValues") -> EvaluatedPolicy:
        worth, slope = (column[self._anchor] for column in values.gain)
        gain = self._arm.rounded([worth, slope])[None]
        return EvaluatedPolicy(
            values, np.array([values.policy]), gain, np.zeros((1, 2)), (worth, slope)
        )

    @staticmethod
    def _values(solved: EvaluatedPolicy) -> "BallValues":
        assert not isinstance(solved.values, PolicyValues)
        return solved.values

    def always(self, acting: bool) -> EvaluatedPolicy:
        return self._solved(self._arm.evaluate((acting,) * self._arm.size))

    def optimise(self, start: EvaluatedPolicy, subsidy: Number) -> EvaluatedPolicy:
        values = self._arm.optimise(self._values(start), self._arm.ball(subsidy), self._progress)
        return start if values is start.values else self._solved(values)

    def gains(self, solved: EvaluatedPolicy) -> np.ndarray:
        return np.stack([self._arm.rounded(own) for own in self._values(solved).gain], -1)[None]

    def optimal_values(self, solved: EvaluatedPolicy, subsidy: Number) -> OptimalValues:
        return self._arm.optimal_values(self._values(solved), self._arm.ball(subsidy))

    def limit(self, which: np.ndarray, active: np.ndarray) -> np.ndarray:
        return self._arm.limit(active[0], self._anchor)[None]


def split_by_precision(
    bandit: Bandit,
    anchors: np.ndarray,
    precise: "dict[int, BallMdp]",
    last_resort: set[int],
    progress: Progress,
) -> Sequence[Subproblem]:
    parts: list[Subproblem] = []
    moved, stuck = np.zeros((2, len(bandit.arms)), bool)
    moved[list(precise)] = True
    stuck[list(last_resort)] = True
    for block in bandit.blocks:
        keep = ~moved[block.types]
        if keep.any():
            which = slice(None) if keep.all() else keep
            types = block.types[which]
            mdps = Mdps.of(types, block.transitions[which], block.rewards[which]).cached()
            mdps = mdps._replace(last_resort=stuck[types])
            rarest = rarest_passage(block.transitions[which])
            parts.append(DoubleBatch(mdps, block.flat[which], anchors[types], rarest))
    for k in sorted(precise):
        parts.append(MultiprecisionArm(bandit, k, precise[k], int(anchors[k]), progress))
    return parts


def find_anchors(bandit: Bandit) -> np.ndarray:
    """[type]: its *anchor*, a state of the one class that no action leaves."""
    anchors = np.zeros(len(bandit.arms), int)
    divided: dict[int, np.ndarray] = {}
    for block in bandit.blocks:
        allowed = bandit.allowed[block.flat] if bandit.has_costs else True
        unsure = np.flatnonzero(
            ~((block.transitions[..., 0] * allowed).sum(axis=2) > 0).all(axis=1)
        )
        if not len(unsure):
            continue
        possible = (block.transitions[unsure] > 0) & bandit.allowed[block.flat[unsure], :, None]
        classes = closed_classes(possible.any(axis=2))
        found = classes.max(axis=1)
        anchors[block.types[unsure]] = found
        several = ((classes >= 0) & (classes != found[:, None])).any(axis=1)
        divided.update(zip(block.types[unsure[several]].tolist(), classes[several], strict=True))
    if divided:
        k = min(divided)
        raise LipjaxError(
            f"arm {bandit.arms[k].name!r}: its long-run reward depends on where it starts, "
            f"because no action leads out of the closed classes "
            f"{describe_classes(bandit, k, divided[k])}. "
            f"Make each class a type of its own, with its share of the arms"
            + likewise([bandit.arms[k].name for k in sorted(divided)])
        )
    return anchors


def uneven_gain_error(bandit: Bandit, uneven: np.ndarray, actions: np.ndarray) -> LipjaxError:
    """For the types, bool [type], whose best policy [flat state] earns more from some states."""
    k = int(uneven.argmax())
    arm = bandit.arms[k]
    own = actions[bandit.offsets[k] : bandit.offsets[k + 1]].astype(int)
    (classes,) = closed_classes(arm.transitions[np.arange(arm.n_states), own][None] > 0)
    return LipjaxError(
        f"arm {arm.name!r}: its long-run reward depends on where it starts. The best policy has "
        f"the closed classes {describe_classes(bandit, k, classes)}, and the better ones cannot "
        f"be reached from every state"
        + likewise([bandit.arms[j].name for j in np.flatnonzero(uneven)])
    )


def describe_classes(bandit: Bandit, k: int, classes: np.ndarray) -> str:
    """The closed classes of type k, by their state labels."""
    labels = np.array(bandit.arms[k].states, dtype=object)
    members = (labels[classes == first] for first in np.unique(classes[classes >= 0]))
    return listing((f"{{{listing(states, 8)}}}" for states in members), 6)
