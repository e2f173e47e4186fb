"""The normal equations of an episode's programme with many types, at a cost linear in the types.

Types are tied only by the budgets. Each type's own equations are banded in time, so all are
factored at once, and eliminating them leaves one dense system over the steps and resources.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lipjax.bandit import Block
from lipjax.solve.horizon.backward_induction import Stages

# From right sides [step, constraint] to the solution, likewise.
Solver = Callable[[np.ndarray], np.ndarray]

RIDGES = (1e-15, 1e-13, 1e-10)  # of the diagonal, tried in turn where the equations are singular
_PANEL = 16  # steps
_MOST_ENTRIES = 2e7  # of all types' blocks at all steps


def work(stages: Stages) -> float:
    """In the units of `interior_point.work`."""
    n_steps, n_prices = len(stages.weights), len(stages.weights) * len(stages.budgets)
    squares, cubes = (
        n_steps * sum(len(block.flat) * block.flat.shape[1] ** power for block in stages.blocks)
        for power in (2, 3)
    )
    if squares + n_prices**2 > _MOST_ENTRIES:
        return np.inf
    return cubes + squares * n_prices / 8 + n_prices**3 / 30


def _sheared(blocks: np.ndarray) -> np.ndarray:
    """A view [step, column, distance below the diagonal] of [step, column, row]."""
    count, size, _ = blocks.shape
    step, column, row = blocks.strides
    shape, strides = (count, size, 2 * size), (step, column + row, row)
    return np.lib.stride_tricks.as_strided(blocks, shape, strides)


def banded_cholesky(blocks: np.ndarray) -> np.ndarray | None:
    """LAPACK's banded factor of a block-tridiagonal matrix, or None if it is not definite.

    `blocks` is [step, column, row from the step's first on], and ends in a block of zeros, which
    lets a shear make the band.
    """
    from scipy.linalg import LinAlgError, cholesky_banded

    band = _sheared(blocks).reshape(-1, 2 * blocks.shape[1]).T
    diagonal = np.where(band[0] > 0, band[0], 1)
    for ridge in RIDGES:
        band[0] = diagonal * (1 + ridge)
        try:
            return np.asarray(cholesky_banded(band, lower=True, check_finite=False))
        except LinAlgError:
            continue
    return None


def banded_solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    from scipy.linalg import cho_solve_banded

    return cho_solve_banded((factor, True), right.ravel(), check_finite=False).reshape(right.shape)


class _Eliminated(NamedTuple):
    """Types of equal size: their factor, and how each step's budgets enter their equations."""

    flat: np.ndarray  # [type, state]
    factor: np.ndarray
    same_step: np.ndarray  # [step, resource, type and state]
    next_step: np.ndarray  # likewise

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For right sides [step, type and state]."""
        by_type = right.reshape(len(right), *self.flat.shape).swapaxes(0, 1)
        return banded_solve(self.factor, by_type).swapaxes(0, 1).reshape(right.shape)

    def to_budgets(self, values: np.ndarray) -> np.ndarray:
        found = self.same_step @ values[..., None]
        found[:-1] += self.next_step[:-1] @ values[1:, :, None]
        return found[..., 0]

    def from_budgets(self, prices: np.ndarray) -> np.ndarray:
        found = prices[:, None] @ self.same_step
        found[1:] += prices[:-1, None] @ self.next_step[:-1]
        return found[:, 0]


def factorise(stages: Stages, ratios: np.ndarray) -> Solver | None:
    """For shares ÷ losses [step, column], whose last columns are the unused budgets."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    n_steps, n_states, n_resources = len(ratios), len(stages.start), len(stages.budgets)
    weights = ratios[:, :-n_resources].reshape(n_steps, n_states, -1)
    costs = stages.costs.reshape(n_resources, -1)
    own = ratios[:, :-n_resources] @ (costs[:, None] * costs).reshape(n_resources**2, -1).T
    own[:, :: n_resources + 1] += ratios[:, -n_resources:]
    by_step = np.zeros((n_steps, n_resources, n_steps, n_resources))
    by_step[range(n_steps), :, range(n_steps)] = own.reshape(n_steps, n_resources, n_resources)
    schur = by_step.reshape(n_steps * n_resources, -1)
    diagonal = schur.diagonal().copy()
    parts = []
    for block in stages.blocks:
        part = _eliminate(stages, block, weights[:, block.flat].swapaxes(0, 1), schur)
        if part is None:
            return None
        parts.append(part)
    for ridge in RIDGES:
        try:
            factor = cho_factor(schur + np.diag(ridge * diagonal), lower=True, check_finite=False)
        except LinAlgError:
            continue
        break
    else:
        return None

    def solve(right: np.ndarray) -> np.ndarray:
        sides = [right[:, part.flat.ravel()] for part in parts]
        pairs = list(zip(parts, sides, strict=True))
        left = right[:, n_states:] - sum(part.to_budgets(part.solve(side)) for part, side in pairs)
        prices = cho_solve(factor, left.ravel(), check_finite=False).reshape(left.shape)
        found = np.empty_like(right)
        found[:, n_states:] = prices
        for part, side in pairs:
            found[:, part.flat.ravel()] = part.solve(side - part.from_budgets(prices))
        return found

    return solve


def _eliminate(
    stages: Stages, block: Block, weights: np.ndarray, schur: np.ndarray
) -> _Eliminated | None:
    """Factor these types, for `weights` [type, step, state, action], and take their part off the
    lower triangle of `schur`."""
    count, n_steps, size, _ = weights.shape
    onward = np.sqrt(stages.factor) * block.transitions  # [type, state, action, next]
    costs = np.moveaxis(stages.costs[:, block.flat], 0, -1)  # [type, state, action, resource]
    by_state = weights.swapaxes(1, 2)  # [type, state, step, action]
    by_row, moves = weights.reshape(count, n_steps, -1), onward.reshape(count, -1, size)

    blocks = np.zeros((count, n_steps, size, 3 * size))
    blocks[:, :-1, :, size : 2 * size] = -(by_state @ onward).swapaxes(1, 2)[:, :-1]
    arriving = (by_row[:, :, None] * moves.mT[:, None]).reshape(count, n_steps * size, -1)
    blocks[:, 1:, :, :size] = (arriving @ moves).reshape(count, n_steps, size, size)[:, :-1]
    np.einsum("ktii->kti", blocks[..., :size])[...] += weights.sum(axis=3)
    factor = banded_cholesky(blocks.reshape(-1, size, 3 * size))
    if factor is None:
        return None
    same_step = (by_state @ costs).transpose(2, 0, 1, 3)  # [step, type, state, resource]
    next_step = -(arriving @ costs.reshape(count, moves.shape[1], -1))
    next_step = next_step.reshape(count, n_steps, size, -1).swapaxes(0, 1)

    blocks[...] = 0
    _sheared(blocks.reshape(-1, size, 3 * size))[...] = factor.T.reshape(-1, size, 2 * size)
    lower = blocks.transpose(1, 0, 3, 2)  # [step, type, row, column]
    _subtract_gram(lower[:, :, :size], lower[:, :, size : 2 * size], same_step, next_step, schur)
    links = (own.reshape(n_steps, count * size, -1).mT.copy() for own in (same_step, next_step))
    return _Eliminated(block.flat, factor, *links)


def _subtract_gram(
    diagonal: np.ndarray,
    below: np.ndarray,
    same_step: np.ndarray,
    next_step: np.ndarray,
    schur: np.ndarray,
) -> None:
    """Take WᵀW off `schur`, where L·W = B. L has the blocks `diagonal` and `below`, and B those of
    `same_step` and `next_step`, all [step, type, row, column].

    After its first two steps each column of W just moves on by one matrix a step. So its later
    steps are summed once, backwards, and W is never formed.
    """
    n_steps, count, size, n_resources = same_step.shape
    inverse = _triangular_inverse(diagonal)
    first = inverse @ same_step
    second = inverse[1:] @ (next_step[:-1] - below[:-1] @ first[:-1])
    onward = -inverse[1:] @ below[:-1]
    facing, later = first.copy(), np.eye(size)
    for step in reversed(range(n_steps)):
        own = slice(step * n_resources, (step + 1) * n_resources)
        schur[own, own] -= _inner(first[step], first[step])
        if step < n_steps - 1:
            summed = later @ second[step]
            schur[own, own] -= _inner(second[step], summed)
            facing[step] += onward[step].mT @ summed
            later = np.eye(size) + onward[step].mT @ later @ onward[step]
    # W at one step, for the budgets of the steps before it. Columns from before a panel of steps
    # stay put, and are moved through it by one product, which keeps the work in large matrices.
    earlier = np.zeros((count, size, 0))
    for begin in range(1, n_steps, _PANEL):
        through, recent, faces = np.eye(size), np.zeros((count, size, 0)), []
        old = earlier.shape[2]
        for step in range(begin, min(begin + _PANEL, n_steps)):
            own = slice(step * n_resources, (step + 1) * n_resources)
            recent = np.concatenate([onward[step - 1] @ recent, second[step - 1]], axis=2)
            schur[own, old : own.start] -= _inner(facing[step], recent)
            through = onward[step - 1] @ through
            faces.append(through.mT @ facing[step])
        schur[begin * n_resources : own.stop, :old] -= _inner(np.dstack(faces), earlier)
        earlier = np.concatenate([through @ earlier, recent], axis=2)


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """leftᵀ·right, summed over the types."""
    count = left.shape[0] * left.shape[1]
    return left.reshape(count, left.shape[2]).T @ right.reshape(count, right.shape[2])


def _triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """By substitution over the whole batch. NumPy's `inv` is slow for many small matrices."""
    inverse = np.zeros(lower.shape)
    for j in range(lower.shape[-1]):
        inverse[..., j, :j] = -np.einsum(
            "...i,...ij->...j", lower[..., j, :j], inverse[..., :j, :j]
        )
        inverse[..., j, j] = 1
        inverse[..., j, : j + 1] /= lower[..., j, j, None]
    return inverse
