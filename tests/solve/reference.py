"""An independent answer: plain discounted policy iteration, in 420-digit decimals.

At a discount of 1 − 1e-140, discounted results equal long-run ones to far more digits than a
double holds. Nothing here is shared with the solver: no gain or bias, no balls, no tolerances.
"""

from decimal import Context, Decimal, localcontext
from functools import wraps
from typing import NamedTuple

import numpy as np

LEAK = Decimal("1e-140")  # 1 − discount
NOISE = Decimal("1e-200")


def in_many_digits(method):
    @wraps(method)
    def wrapped(*arguments):
        with localcontext(Context(prec=420)):
            return method(*arguments)

    return wrapped


class Relaxed(NamedTuple):
    bound: float
    subsidy: float
    index: np.ndarray
    value: np.ndarray  # max_u Q, less that of the first state


class Discounted:
    @in_many_digits
    def __init__(self, arm):
        self.size = arm.n_states
        self.rewards = [[Decimal(r) for r in own] for own in arm.rewards.tolist()]
        self.rows = [
            [self._row(x, row) for row in own] for x, own in enumerate(arm.transitions.tolist())
        ]
        self.policy = (1,) * self.size
        self.solved = {}

    @staticmethod
    def _row(x, probabilities):
        row = {y: Decimal(p) for y, p in enumerate(probabilities) if p and y != x}
        row[x] = 1 - sum(row.values())
        return {y: (1 - LEAK) * p for y, p in row.items()}

    def _values(self, policy):
        """[state, 2]: from the rewards and from one unit of subsidy, by Gaussian elimination."""
        if policy in self.solved:
            return self.solved[policy]
        matrix = [{y: -p for y, p in self.rows[x][u].items()} for x, u in enumerate(policy)]
        right = np.array([[self.rewards[x][u], Decimal(1 - u)] for x, u in enumerate(policy)])
        for x, row in enumerate(matrix):
            row[x] += 1
        for x in reversed(range(self.size)):
            pivot = matrix[x].pop(x)
            matrix[x] = {y: a / pivot for y, a in matrix[x].items()}
            right[x] /= pivot
            for i in range(x):
                if factor := matrix[i].pop(x, 0):
                    right[i] -= factor * right[x]
                    for y, a in matrix[x].items():
                        matrix[i][y] = matrix[i].get(y, 0) - factor * a
        for x in range(self.size):
            for y, a in matrix[x].items():
                right[x] -= a * right[y]
        self.solved[policy] = right
        return right

    @in_many_digits
    def advantage(self, subsidy):
        """Q(x,1) − Q(x,0) of the optimal policy, which is left in `policy`."""
        subsidy = Decimal(subsidy)
        while True:
            value = self._values(self.policy) @ [1, subsidy]
            later = [
                [sum(p * value[y] for y, p in row.items()) for row in own] for own in self.rows
            ]
            q = np.array(self.rewards) + later
            advantage = q[:, 1] - q[:, 0] - subsidy
            pairs = zip(self.policy, advantage, strict=True)
            policy = tuple(u if abs(lead) < NOISE else int(lead > 0) for u, lead in pairs)
            if policy == self.policy:
                return advantage
            self.policy = policy

    @in_many_digits
    def relax(self, budget):
        """Minimises the dual from the first state, by cutting it with lines."""

        def line(policy):
            height, passive = LEAK * self._values(policy)[0]
            return height, passive - 1 + Decimal(budget)

        low, high = line((1,) * self.size), line((0,) * self.size)
        while True:
            subsidy = (low[0] - high[0]) / (high[1] - low[1])
            index = self.advantage(subsidy)
            cut = line(self.policy)
            bound = cut[0] + subsidy * cut[1]
            if bound - low[0] - subsidy * low[1] < NOISE:
                value = self._values(self.policy) @ [1, subsidy]
                value = (value - value[0]).astype(float)
                return Relaxed(float(bound), float(subsidy), index.astype(float), value)
            low, high = (cut, high) if cut[1] < 0 else (low, cut)
