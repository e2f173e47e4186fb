"""A log's rewards: from its column, or as the user gives them by state."""

import math
import numbers
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from lipjax import rows
from lipjax.errors import LipjaxError, listing, unknown
from lipjax.formats.logs import labels
from lipjax.formats.tabular import cells
from lipjax.formats.tabular.columns import Table

Rewards: TypeAlias = Mapping[str, float] | Mapping[int, float]

LARGEST = 1e100  # of a reward or a count, so that sums of squares stay finite
GIVE_REWARDS = "Add a column 'reward', or give rewards by state, as in --rewards well=1,ill=0"


def column(table: Table) -> np.ndarray:
    if "reward" not in table.columns:
        raise LipjaxError(f"it gives no rewards. {GIVE_REWARDS}")
    reward = table.numbers(["reward"])["reward"]
    if (bad := np.abs(reward) > LARGEST).any():
        raise table.fail_all(bad, "the reward is too large")
    return reward


def checked(rewards: Rewards) -> dict[str, float]:
    if not hasattr(rewards, "items"):
        raise LipjaxError("rewards must give a number for each state, as in {'well': 1, 'ill': 0}")
    for state, reward in rewards.items():
        if not (isinstance(reward, numbers.Real) and math.fabs(reward) <= LARGEST):
            raise LipjaxError(f"the reward of state {state!r} is {reward!r}, not a finite number")
    return {labels.plain(state): float(reward) for state, reward in rewards.items()}


def by_state(
    given: dict[str, float], states: list[tuple[str, ...]], exit: str | None, notes: list[str]
) -> np.ndarray:
    if exit is not None:
        given = {labels.plain(exit): 0.0} | given
    flat = [label for own in states for label in own]
    known = {cells.as_whole(label): label for label in flat}
    strangers = [state for state in given if state not in known]
    if lacking := [repr(label) for state, label in known.items() if state not in given]:
        if strangers:
            raise unknown("state in the rewards:", strangers[0], known.values())
        raise LipjaxError(
            f"the rewards leave out the states {listing(lacking)}. Give each a reward, or if it "
            f"stands for a missing value, name it in --missing"
        )
    if strangers:
        names = listing(map(repr, strangers))
        notes.append(f"the log never shows the states {names}, so they are left out")
    return np.array([given[cells.as_whole(label)] for label in flat])


def mean_by_state(state: np.ndarray, reward: np.ndarray, count: int) -> np.ndarray:
    return pd.Series(reward).groupby(state).mean().reindex(range(count)).to_numpy()


def realigned(
    reward: np.ndarray, state: np.ndarray, written: np.ndarray, action: np.ndarray
) -> np.ndarray:
    """The rewards of `action`, if a row's state and its `written` action decide them exactly.

    That is how a cost of acting shows, and it must move with the action. All are [row].
    """
    known = (written >= 0) & ~np.isnan(reward)
    n_actions = max(int(written.max()) + 1, rows.N_ACTIONS)
    pair = rows.of(state, written, n_actions)[known]
    table = np.full(rows.count(state.max() + 1, n_actions), np.nan)
    table[pair] = reward[known]
    by_state = table.reshape(-1, n_actions)
    has_cost = (np.fmax.reduce(by_state, axis=1) > np.fmin.reduce(by_state, axis=1)).any()
    if not has_cost or (table[pair] != reward[known]).any():
        return reward
    return table[rows.of(state, np.maximum(action, 0), n_actions)]
