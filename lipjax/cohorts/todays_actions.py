"""Which action each arm of a real cohort takes now, where actions have costs."""

from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.solve import allocation, upgrades
from lipjax.solve.relaxation import Relaxation, Staged


class Choice(NamedTuple):
    actions: np.ndarray  # [arm]
    scores: np.ndarray  # [arm]: what the policy makes of that action


def lagrangian(relaxation: Relaxation, flat: np.ndarray, lots: np.ndarray, n_arms: int) -> Choice:
    """The allocation with the least loss, among arms in the `flat` states of a cohort of `n_arms`.

    Among equals, low `lots` go first.
    """
    menu, groups = allocation.lagrangian(relaxation), flat
    if isinstance(relaxation, Staged):
        planned = allocation.planned(relaxation, n_arms)
        by_state, number = np.lexsort([lots, flat]), np.empty(len(flat), np.int64)
        number[by_state] = np.arange(len(flat)) - flat[by_state].searchsorted(flat[by_state])
        firsts = planned.states * (n_arms + 1) + planned.low
        order = np.argsort(firsts)
        menu = planned.menu
        groups = order[firsts[order].searchsorted(flat * (n_arms + 1) + number, "right") - 1]
    actions = allocation.actions_of(menu, groups, relaxation.bandit.capacity(n_arms), lots)
    return Choice(actions, relaxation.flat_advantage[flat, actions])


def myopic(bandit: Bandit, flat: np.ndarray, lots: np.ndarray, n_arms: int) -> Choice:
    menu = upgrades.myopic_menu(bandit)
    actions = allocation.actions_of(menu, flat, bandit.capacity(n_arms), lots)
    return Choice(actions, menu.values[flat, actions])


def at_random(
    bandit: Bandit, flat: np.ndarray, lots: np.ndarray, n_arms: int, rng: np.random.Generator
) -> Choice:
    """Each asks for one of its other actions, and is served by its lot until one does not fit."""
    draws = (1 + rng.random((len(flat), bandit.n_actions))) * bandit.allowed[flat]
    draws[:, 0] = 0
    actions, order = draws.argmax(axis=1), np.argsort(lots)
    spent = bandit.costs[:, flat[order], actions[order]].cumsum(axis=1)
    actions[order[(spent > bandit.capacity(n_arms)[:, None]).any(axis=0)]] = 0
    return Choice(actions, np.zeros(len(flat)))
