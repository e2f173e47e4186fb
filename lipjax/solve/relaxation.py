"""The relaxed problem, in which the budget holds on average: its bound, subsidy and index.

λ is a subsidy paid to the passive action:

    g + Q(x,u) = r(x,u) + (1 − u)·λ + Σ_y p(y|x,u) max_v Q(y,v)        index(x) = Q(x,1) − Q(x,0)
    bound = min over λ of  Σ_types share·g(λ) − (1 − α)·λ              (λ ≥ 0 for "at most")
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, warn
from lipjax.solve.dual import FLAT, Dual, Line, describe_classes
from lipjax.solve.mdp import at

if TYPE_CHECKING:
    import pandas as pd

TIE = 1e-10  # indices closer than this, relative to the rewards, are equal
_TOO_SLOW = (
    "has groups of states that it leaves so rarely (about once in 1e12 steps or less) that double "
    "precision cannot solve it. Raise those probabilities, or make each group a type of its own"
)


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation:
    """The solution of the relaxed problem. Rewards are per arm and per step.

    `index`, `q_values` and `occupation` hold one array for each type. Their `flat_` forms run over
    the flat states. Tied indices are exactly equal, and those that are zero are exactly 0.
    """

    bandit: Bandit
    bound: float
    subsidy: float  # the midpoint of `subsidy_range`
    subsidy_range: tuple[float, float]
    gain: np.ndarray  # [type], subsidy included
    flat_index: np.ndarray  # [flat state]
    flat_q_values: np.ndarray  # [flat state, action], with max_u Q = 0 in each type's first state
    flat_occupation: np.ndarray  # [flat state, action]: shares of all arms, summing to 1

    @cached_property
    def index(self) -> tuple[np.ndarray, ...]:
        """[type][state]: the Lagrangian index."""
        return self.bandit.by_type(self.flat_index)

    @cached_property
    def q_values(self) -> tuple[np.ndarray, ...]:
        """[type][state, action]."""
        return self.bandit.by_type(self.flat_q_values)

    @cached_property
    def occupation(self) -> tuple[np.ndarray, ...]:
        """[type][state, action]: the long-run share of all arms. Each type sums to its share."""
        return self.bandit.by_type(self.flat_occupation)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each state: its index, and the shares of all arms passive and active there."""
        import pandas as pd

        labels = [(arm.name, state) for arm in self.bandit.arms for state in arm.states]
        return pd.DataFrame(
            np.column_stack([self.flat_index, self.flat_occupation]),
            index=pd.MultiIndex.from_tuples(labels, names=["type", "state"]),
            columns=["index", "passive", "active"],
        )

    def __repr__(self) -> str:
        return f"Relaxation(bound={self.bound:.10g}, subsidy={self.subsidy:.10g})"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.to_dataframe().to_html(max_rows=20)}"


def check_bandit(bandit: Bandit) -> Bandit:
    if not isinstance(bandit, Bandit):
        raise LipjaxError(f"expected a Bandit, not {type(bandit).__name__}: see Bandit and load")
    return bandit


def relax(bandit: Bandit) -> Relaxation:
    """Solve the relaxed problem exactly.

    Chains may be periodic, reducible or rested, as long as the best long-run reward is the same
    from every state. Otherwise there is no one bound, and the error names the closed classes.
    """
    check_bandit(bandit)
    if not min(bandit.budget, 1 - bandit.budget) >= 10 * FLAT:
        raise LipjaxError(f"the budget {bandit.budget!r} is too close to 0 or 1 to solve for")
    dual = Dual(bandit)
    first, low, high = dual.crossing(-FLAT)
    last = first if high.slope > FLAT else max(first, dual.crossing(FLAT)[0])
    slack = bandit.at_most and last < 0
    if bandit.at_most:
        first, last = max(first, 0.0), max(last, 0.0)
    if first < last:
        flat = dual.solve((first + last) / 2, high)
        first = dual.narrow(first, last, flat)
        last = dual.narrow(last, first, flat)
    subsidy = (first + last) / 2
    if abs(subsidy) < 1e-13 * (last - first):
        subsidy = 0.0
    line = dual.solve(subsidy, high)
    _check_one_gain(dual, line, subsidy)
    gain, q_values, index = _q_values(dual, line, subsidy)
    occupation: np.ndarray | None
    if slack:
        occupation = _occupation(dual, index > 0)
        if occupation[:, 1].sum() > bandit.budget or not _earns(dual, occupation, line, subsidy):
            occupation = _occupation(dual, _flat_policy(bandit, line))
    else:
        occupation = _even_split(dual, index)
        if occupation is None or not _earns(dual, occupation, line, subsidy):
            weight = np.clip(high.slope / (high.slope - low.slope), 0, 1)
            ends = [_occupation(dual, _flat_policy(bandit, end)) for end in (low, high)]
            occupation = weight * ends[0] + (1 - weight) * ends[1]
    if not _earns(dual, occupation, line, subsidy, 1e-6):
        raise LipjaxError(f"the bound failed its own check, as some arm {_TOO_SLOW}")
    for array in (gain, index, q_values, occupation):
        array.flags.writeable = False
    for note in cap_note(bandit, occupation.sum(axis=1), "the relaxed optimum"):
        warn(note)
    bound = dual.value(line, subsidy)
    return Relaxation(bandit, bound, subsidy, (first, last), gain, index, q_values, occupation)


def cap_note(bandit: Bandit, law: np.ndarray, who: str) -> list[str]:
    """A warning, if a law over flat states reaches a state that stands for an unbounded tail."""
    mass = float(law[bandit.offsets[1:] - 1] @ [arm.capped for arm in bandit.arms])
    return [
        f"{who} puts a share {mass:.2g} of the arms on the cap, the last state, which stands for "
        f"all later ones. Build the model with a higher cap"
    ] * (mass > 1e-10)


def merge_ties(scores: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Give scores that differ only by rounding one value, which is 0 for those near 0."""
    scores = np.where(np.abs(scores) <= tolerance, 0.0, scores)
    order = np.argsort(scores, kind="stable")
    ranked, slack = scores[order], tolerance[order]
    new = np.append(True, np.diff(ranked) > np.minimum(slack[1:], slack[:-1]))
    scores[order] = ranked[new][np.cumsum(new) - 1]
    return scores


def _flat_policy(bandit: Bandit, line: Line) -> np.ndarray:
    active = np.empty(bandit.n_states, bool)
    for block, values in zip(bandit.blocks, line.values, strict=True):
        active[block.flat] = values.active
    return active


def _check_one_gain(dual: Dual, line: Line, subsidy: float) -> None:
    for block, mdps, values in zip(dual.bandit.blocks, dual.mdps, line.values, strict=True):
        gain = at(values.gain, subsidy)
        uneven = np.ptp(gain, axis=1) > 1e-9 * at(values.size[:, :, 1], abs(subsidy)).min(axis=1)
        if uneven.any():
            j = np.flatnonzero(uneven)[:1]
            k, classes = block.types[j[0]], mdps.take(j).chains(values.active[j]).classes[0]
            raise LipjaxError(
                f"arm {dual.bandit.arms[k].name!r}: its long-run reward depends on where it "
                f"starts. The best policy has the closed classes "
                f"{describe_classes(dual.bandit, k, classes)}, and the better ones cannot be "
                f"reached from every state"
            )


def _q_values(dual: Dual, line: Line, subsidy: float) -> tuple[np.ndarray, ...]:
    """The gain of each type, and Q and the index over flat states."""
    bandit = dual.bandit
    gain = at(line.gain, subsidy)
    value, index, tolerance = np.empty((3, bandit.n_states))
    for block, mdps, values in zip(bandit.blocks, dual.mdps, line.values, strict=True):
        gain[block.types] += mdps.centre
        bias = at(values.bias, subsidy)
        value[block.flat] = bias - bias[:, :1]
        index[block.flat] = at(values.advantage[:, :, 1], subsidy)
        # Rewards with a large constant were already rounded at its size when they were given.
        given = 4 * np.spacing(np.abs(mdps.centre))[:, None]
        tolerance[block.flat] = at(values.tolerance(TIE)[:, :, 1], abs(subsidy)) + given
        noise, size = (at(part[:, :, 1], abs(subsidy)) for part in (values.noise, values.size))
        if not (rough := (noise / np.maximum(size, 1e-300)).max(axis=1)).max() < 1e-5:
            name = bandit.arms[block.types[rough.argmax()]].name
            if not rough.max() < 1e-2:
                raise LipjaxError(f"arm {name!r} {_TOO_SLOW}")
            warn(
                f"arm {name!r} mixes so slowly that rounding may move its index and the bound by "
                f"up to {noise[rough.argmax()].max():.0e}"
            )
    index = merge_ties(index, tolerance)
    return gain, value[:, None] - np.maximum(np.outer(index, [1, -1]), 0), index


def _occupation(dual: Dual, active: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """The occupation measure of a policy over flat states, which may be randomised.

    With the measure of another such policy `known`, only the types that randomise are solved.
    """
    bandit = dual.bandit
    law = np.empty(bandit.n_states) if known is None else known.sum(axis=1)
    for block, mdps, anchors in zip(bandit.blocks, dual.mdps, dual.anchors, strict=True):
        own = active[block.flat]
        j = np.flatnonzero((own % 1 > 0).any(axis=1) | (known is None))
        if len(j):
            limit = mdps.take(j).chains(own[j]).limit(np.eye(own.shape[1])[anchors[j]])
            law[block.flat[j]] = (
                limit * (bandit.shares[block.types[j]] / limit.sum(axis=1))[:, None]
            )
    return law[:, None] * np.stack([1.0 - active, active], axis=1)


def _even_split(dual: Dual, index: np.ndarray) -> np.ndarray | None:
    """Among optimal measures, LIP's own: all states of index 0 act with one probability.

    With fewer than two such states there is nothing to choose.
    """
    if np.count_nonzero(index == 0) < 2:
        return None
    known = _occupation(dual, np.where(index == 0, 0.5, index > 0))

    def measure(probability: float) -> np.ndarray:
        return _occupation(dual, np.where(index == 0, probability, index > 0), known)

    def excess(probability: float) -> float:
        return float(measure(probability)[:, 1].sum() - dual.bandit.budget)

    ends = (1e-13, 1 - 1e-13)
    if excess(ends[0]) * excess(ends[1]) > 0:
        return None
    occupation = measure(brentq(excess, *ends, xtol=1e-16, maxiter=500))
    return occupation if abs(occupation[:, 1].sum() - dual.bandit.budget) < 1e-12 else None


def _earns(
    dual: Dual, occupation: np.ndarray, line: Line, subsidy: float, within: float = 1e-9
) -> bool:
    """Whether a measure earns the bound."""
    earned = occupation * dual.bandit.rewards
    size = np.abs(earned).sum() + 1e-4 * (abs(subsidy) + np.abs(dual.bandit.rewards).max())
    return bool(abs(earned.sum() - dual.value(line, subsidy)) <= within * size)
