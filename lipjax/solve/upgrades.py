"""What each action is worth to an arm and what it costs, and the upgrades that follow from that."""

from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.solve.tolerances import TIE, input_rounding, merge_ties

_WORTHLESS = 10 * TIE  # of an action's priced cost: one that is worth less is not paid for


class Menu(NamedTuple):
    """What each action is worth to an arm, beyond action 0, and what it costs."""

    values: np.ndarray  # [flat state, action], −∞ where it is forbidden or gains nothing
    costs: np.ndarray  # [resource, flat state, action], 0 there

    @classmethod
    def of(cls, bandit: Bandit, values: np.ndarray, states: np.ndarray | None = None) -> "Menu":
        """An action is left out if another that costs no more is worth as much."""
        own_states = slice(None) if states is None else states
        values = np.where(bandit.allowed[own_states], values, -np.inf)
        costs, useful = bandit.costs[:, own_states], values > 0
        for action in range(1, bandit.n_actions):
            own, own_costs = values[:, action, None], costs[:, :, action, None]
            same = (own == values) & (own_costs == costs).all(axis=0)
            beaten = (own >= values) & (own_costs <= costs).all(axis=0)
            useful &= ~beaten | (same & (np.arange(bandit.n_actions) <= action))
        useful[:, 0] = True
        return cls(np.where(useful, values, -np.inf), np.where(useful, costs, 0.0))

    def among(self, states: np.ndarray) -> "Menu":
        return Menu(self.values[states], self.costs[:, states])


def priced(bandit: Bandit, advantage: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Q + λ·c [flat state, action], from the advantage and the prices of one step."""
    paid = np.tensordot(prices, bandit.costs, 1)
    return np.where(advantage + paid > _WORTHLESS * paid, advantage + paid, 0)


def myopic_menu(bandit: Bandit) -> Menu:
    rewards = np.where(bandit.allowed, bandit.rewards, bandit.rewards[:, :1])
    gains = rewards - rewards[:, :1]
    larger = np.maximum(np.abs(rewards), np.abs(rewards[:, :1]))
    tolerance = TIE * np.abs(gains) + np.where(gains == 0, 0, input_rounding(larger))
    return Menu.of(bandit, merge_ties(gains.ravel(), tolerance.ravel()).reshape(gains.shape))


class Upgrades(NamedTuple):
    """The steps along each state's upper concave hull of (cost, value), for one resource."""

    actions: np.ndarray  # [step + 1, state]: the best free action, then where each step leads
    costs: np.ndarray  # [step, state]: 0 past the state's last step
    gains: np.ndarray  # [step, state]
    order: np.ndarray  # [step·state]: by gain per cost, the best first

    @classmethod
    def of(cls, menu: Menu) -> "Upgrades":
        values, (costs,) = menu
        each, n_steps = np.arange(len(values)), values.shape[1] - 1
        now = np.where(costs == 0, values, -np.inf).argmax(axis=1)
        actions, slopes = [now], [np.full(len(values), np.inf)]
        for _ in range(n_steps):
            extra, gain = costs - costs[each, now, None], values - values[each, now, None]
            slope = np.divide(gain, extra, out=np.zeros(gain.shape), where=(extra > 0) & (gain > 0))
            best = slope.max(axis=1)
            # Of actions on one line the nearest comes first, so that the steps are small.
            nearest = np.where(slope >= (1 - TIE) * best[:, None], extra, np.inf).argmin(axis=1)
            now = np.where(best > 0, nearest, now)
            actions.append(now)
            slopes.append(np.minimum(best, slopes[-1]))
        path, flat = np.array(actions), np.ravel(slopes[1:])
        order = np.argsort(-merge_ties(flat, TIE * flat), kind="stable")
        step_costs, gains = (np.diff(own[each, path], axis=0) for own in (costs, values))
        return cls(path, step_costs, gains, order)


def alike(menu: Menu) -> tuple[Menu, np.ndarray]:
    """The distinct menus, in the order of their first states, and [flat state] which each has."""
    table = np.hstack([menu.values, *menu.costs]) + 0.0  # −0 is 0
    _, firsts, kind_of = np.unique(table, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return menu.among(firsts[order]), np.argsort(order)[kind_of.ravel()]
