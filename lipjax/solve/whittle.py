"""Whittle indices and indexability, under average reward.

The subsidy is raised from −∞, where acting is best everywhere, through each value at which a
state's best action changes. The index of a state is where it turns passive, and the arm is
indexable if no state ever turns back. Gast, Gaujal and Khun (arXiv:2203.05207) show that each
change is a rank-one update, so the whole path costs O(S³).

That path needs policies with one closed class and no ties over a range of subsidies. Arms that
have either (rested arms, the deadline model) follow the same path by policy iteration on the
Laurent series, which gives the limit of the discounted index as the discount tends to 1. It costs
O(S³) for each distinct index.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.errors import LipjaxError
from lipjax.solve.mdp import Mdps, Values, at, evaluate, leading_sign

_PANEL = 64  # rank-one updates that are held back and then applied as one matrix product
_ZERO = 1e-9
_TERMS = 4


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
        return self.witness is None


@overload
def whittle_index(model: Arm) -> Whittle: ...
@overload
def whittle_index(model: Bandit) -> tuple[Whittle, ...]: ...
def whittle_index(model: Arm | Bandit) -> Whittle | tuple[Whittle, ...]:
    """The Whittle index of an arm, or of each type of a bandit in one batch."""
    if isinstance(model, Arm):
        return whittle_index(Bandit(model, 0.5))[0]
    if not isinstance(model, Bandit):
        raise LipjaxError(f"expected an Arm or a Bandit, not {type(model).__name__}")
    results: dict[int, Whittle] = {}
    for block in model.blocks:
        mdps = Mdps.of(block)
        index, back, irregular = _rank_one_path(mdps)
        for j in np.flatnonzero(irregular):
            index[j], back[j] = _careful_path(model, int(block.types[j]), mdps.take(np.array([j])))
        results.update(zip(block.types.tolist(), map(Whittle, index), strict=True))
        for j in np.flatnonzero(np.isfinite(back).any(axis=1)):
            k, x = block.types[j], back[j].argmin()
            witness = Witness(model.arms[k].states[x], float(index[j, x]), float(back[j, x]))
            results[k] = Whittle(None, witness)
    return tuple(results[k] for k in range(len(model.arms)))


@np.errstate(all="ignore")  # arms that go wrong here are flagged, and solved by the other path
def _rank_one_path(mdps: Mdps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each state turns passive and active again [type, state], and the types to redo.

    With A the matrix of `chain` and X = (P1 − P0)·A⁻¹, the advantage is worth − λ·cost. Turning
    x passive divides column x of X by 1 + X[x, x], and takes that column off all else.
    """
    count, size = mdps.speed.shape
    each = np.arange(count)
    irregular = ~mdps.chains(np.ones((count, size), bool)).plain
    unit = np.maximum(mdps.speed.max(axis=1), 1e-300)[:, None, None]
    matrix = 1 / size - mdps.rates[:, 1] / unit
    matrix[irregular] = np.eye(size)
    columns = np.linalg.solve(matrix.mT, mdps.change.mT / unit)  # [type, column, row] of X
    r0, r1 = mdps.rewards[..., 0], mdps.rewards[..., 1]
    worth, cost = r1 - r0 + (r1[:, None] @ columns)[:, 0], np.ones((count, size))
    tiny = _ZERO * np.abs(mdps.rewards).max(axis=(1, 2))
    index, back = np.full((2, count, size), np.inf)
    active = np.ones((count, size), bool)
    held_columns, held_rows = np.empty((2, count, min(_PANEL, size), size))
    for step in range(size):
        roots = np.where(active & (cost > _ZERO), worth / cost, np.inf)
        x = roots.argmin(axis=1)
        subsidy = roots[each, x]
        live = np.isinf(back).all(axis=1)
        turned = ~active & (worth - subsidy[:, None] * cost > tiny[:, None]) & live[:, None]
        if turned.any():
            back[turned] = (worth / cost)[turned]
        held = step % _PANEL
        column = (
            columns[each, x] - (held_rows[each, :held, x][:, None] @ held_columns[:, :held])[:, 0]
        )
        row = (
            columns[each, :, x]
            - (held_columns[each, :held, x][:, None] @ held_rows[:, :held])[:, 0]
        )
        pivot = 1 + column[each, x]
        singular = ~(np.abs(pivot) > 1e-5)  # the next policy has several closed classes
        irregular |= live & (singular | np.isinf(subsidy) | (np.abs(cost).min(axis=1) < _ZERO))
        irregular |= live & (np.abs(cost).max(axis=1) > 1e6)  # too few digits are left
        if (irregular | ~live).all():
            break
        index[each, x], active[each, x] = subsidy, False
        column /= pivot[:, None]
        worth -= column * worth[each, x, None]
        cost -= column * cost[each, x, None]
        held_columns[:, held], held_rows[:, held] = column, row
        if held == _PANEL - 1:
            columns -= held_rows.mT @ held_columns
    return index, back, irregular


def _careful_path(bandit: Bandit, k: int, mdp: Mdps) -> tuple[np.ndarray, np.ndarray]:
    """An arm with very rare transitions has true terms that a coarse zero would hide."""
    for zero in 1e-12, 1e-9, 1e-15:
        with suppress(_Cycling):
            return _laurent_path(mdp, zero)
    raise LipjaxError(
        f"arm {bandit.arms[k].name!r}: double precision cannot resolve its Whittle index, as some "
        f"of its transitions are too rare"
    )


class _Cycling(Exception):
    """Rounding keeps policy iteration from settling."""


def _laurent_path(mdp: Mdps, zero: float) -> tuple[np.ndarray, np.ndarray]:
    """Where each state of one arm turns passive, and where the first to do so turns active."""
    size = mdp.speed.shape[1]
    index, back = np.full((2, size), np.inf)
    subsidy, values = -np.inf, evaluate(mdp, np.ones((1, size), bool), _TERMS)
    while subsidy < np.inf:
        before, values = values.active[0], _best_above(mdp, values, subsidy, zero)
        index[before & ~values.active[0]] = subsidy
        turned = ~before & values.active[0]
        brief = turned & np.isclose(index, subsidy, rtol=1e-9, atol=0)  # passive only by rounding
        index[brief], turned = np.inf, turned & ~brief
        if turned.any():
            back[turned] = subsidy
            break
        # A state's action next changes at the root of its first term that is not always zero.
        pairs = np.where(np.abs(values.advantage) > values.tolerance(zero), values.advantage, 0)[0]
        worth, slope = pairs[np.arange(size), pairs.any(axis=2).argmax(axis=1)].T
        heading = np.where(values.active[0], slope < 0, slope > 0)
        roots = -worth[heading] / slope[heading] + 0.0
        subsidy = roots[roots > subsidy].min(initial=np.inf)
    return index, back


def _best_above(mdp: Mdps, values: Values, subsidy: float, zero: float) -> Values:
    """The policy that is best just above `subsidy`, for discounts close enough to 1."""
    for _ in range(100 + 4 * mdp.speed.size):
        pairs, tolerance = values.advantage, values.tolerance(zero)
        if subsidy == -np.inf:
            terms, limits = pairs[..., ::-1] * [-1, 1], tolerance[..., ::-1]
        else:
            terms = np.stack([at(pairs, subsidy), pairs[..., 1]], axis=-1)
            limits = np.stack([at(tolerance, abs(subsidy)), tolerance[..., 1]], axis=-1)
        shape = (*values.active.shape, -1)
        sign = leading_sign(terms.reshape(shape), limits.reshape(shape))
        active = np.where(sign == 0, values.active, sign > 0)
        if (active == values.active).all():
            return values
        values = evaluate(mdp, active, _TERMS)
    raise _Cycling
