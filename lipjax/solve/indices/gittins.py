"""The discounted index of rested arms, by state elimination (Sonin, 2008), batched over types.

The state with the highest reward per discounted step has that ratio as its index. It is then
folded into the others, which pass through it without stopping. No probability is subtracted from
another, so a discount near 1 costs no digits. A rested arm is always indexable.
"""

import numpy as np

from lipjax.bandit import Block

_PANEL = 64  # eliminations that are held back and then applied as one matrix product


def are_rested(block: Block) -> np.ndarray:
    """[type]: whether a passive arm stays where it is, and earns the same everywhere."""
    stays = np.einsum("kii->ki", block.transitions[:, :, 0]) == 1
    rested = (stays & (block.rewards[..., 0] == block.rewards[:, :1, 0])).all(axis=1)
    moves = np.count_nonzero(block.transitions[rested, :, 0], axis=(1, 2))
    rested[rested] = moves == stays.shape[1]
    return np.asarray(rested)


def indices(transitions: np.ndarray, rewards: np.ndarray, discount: float) -> np.ndarray:
    """[type, state], from transitions [type, state, action, next] and their rewards."""
    count, size = rewards.shape[:2]
    each = np.arange(count)
    moves = discount * transitions[:, :, 1]
    earned, time = rewards[..., 1] - rewards[..., 0], np.ones((count, size))
    index, left = np.empty((count, size)), np.ones((count, size), bool)
    held_columns, held_rows = np.empty((2, count, min(_PANEL, size), size))
    for step in range(size):
        ratios = np.where(left, earned / time, -np.inf)
        x, held = ratios.argmax(axis=1), step % _PANEL
        index[each, x] = ratios[each, x]
        left[each, x] = False
        pending = held_columns[each, :held, x][:, None] @ held_rows[:, :held]
        row = np.where(left, moves[each, x] + pending[:, 0], 0)
        pending = held_rows[each, :held, x][:, None] @ held_columns[:, :held]
        leaving = row.sum(axis=1) + (1 - discount) * time[each, x]
        column = np.where(left, moves[each, :, x] + pending[:, 0], 0) / leaving[:, None]
        earned += column * earned[each, x, None]
        time += column * time[each, x, None]
        held_columns[:, held], held_rows[:, held] = column, row
        if held == _PANEL - 1:
            moves += held_columns.mT @ held_rows
    return index
