"""One sparse Markov chain in ball arithmetic: its long-run averages, biases and limit law.

States are removed one at a time, and whatever entered a removed state is passed on to where it
would go next (Grassmann, Taksar and Heyman, 1985). Nothing is subtracted, so a probability is zero
only if the graph says so. A state that has nowhere left to go stands for a closed class.

The cost is that of the entries touched: O(S) for a queue or an age, and S³/3 for a dense chain.
"""

import heapq
from typing import NamedTuple

import numpy as np
from flint import arb

Row = dict[int, arb]  # probabilities by next state, without that of staying
Vector = list[arb]  # [state]

ZERO, ONE = arb(0), arb(1)


def elimination_order(edges: np.ndarray, most: float) -> tuple[list[int], int] | None:
    """An order of removal for a graph [state, next], and the multiplications that it takes.

    The state with the fewest pairs of a way in and a way out goes first (Markowitz's rule).
    Gives None as soon as the work is sure to pass `most`.
    """
    if np.count_nonzero(edges) > most:
        return None
    ahead = [set(np.flatnonzero(row).tolist()) - {x} for x, row in enumerate(edges)]
    behind: list[set[int]] = [set() for _ in ahead]
    for x, targets in enumerate(ahead):
        for y in targets:
            behind[y].add(x)

    def cost(x: int) -> int:
        return len(ahead[x]) * len(behind[x])

    # Among equals the last state goes first, as a model's first states tend to be the common ones.
    queue = [(cost(x), -x) for x in range(len(ahead))]
    heapq.heapify(queue)
    order: dict[int, None] = {}
    work = 0
    while queue:
        listed, negated = heapq.heappop(queue)
        x = -negated
        if x in order or listed != cost(x):
            continue
        order[x] = None
        work += listed
        if work > most:
            return None
        for source in behind[x]:
            ahead[source] |= ahead[x]
            ahead[source] -= {x, source}
        for target in ahead[x]:
            behind[target] |= behind[x]
            behind[target] -= {x, target}
        for y in ahead[x] | behind[x]:
            heapq.heappush(queue, (cost(y), -y))
    return list(order), work


class _Removal(NamedTuple):
    """A state, and its links with the states that were still there when it was removed."""

    state: int
    stay: arb  # the mean number of visits before it is left for one of those
    exits: list[tuple[int, arb]]  # where it is left for, with probabilities that sum to 1
    entries: list[tuple[int, arb]]  # the probability with which each of those moves to it


class GthFactors:
    def __init__(self, rows: list[Row], order: list[int]) -> None:
        rows = [dict(row) for row in rows]
        sources: list[set[int]] = [set() for _ in rows]
        for x, row in enumerate(rows):
            for y in row:
                sources[y].add(x)
        self.references: list[int] = []  # one state of each closed class
        self._removals: list[_Removal] = []
        for x in order:
            if not rows[x]:
                self.references.append(x)
                continue
            stay = ONE / sum(rows[x].values(), ZERO)
            if len(rows[x]) == 1:
                exits = [(y, ONE) for y in rows[x]]
            else:
                exits = [(y, p * stay) for y, p in rows[x].items()]
            entries = [(source, rows[source].pop(x)) for source in sorted(sources[x])]
            for source, weight in entries:
                row = rows[source]
                for y, p in exits:
                    row[y] = row.get(y, ZERO) + weight * p
                row.pop(source, None)
            for y, _ in exits:
                sources[y] |= sources[x]
                sources[y] -= {x, y}
            self._removals.append(_Removal(x, stay, exits, entries))
        self._durations = self._gather([ONE] * len(rows))

    @property
    def unichain(self) -> bool:
        return len(self.references) == 1

    def _gather(self, values: Vector) -> Vector:
        """What is collected from each state until a later one is reached, or in the case of a
        reference, until the return to it."""
        totals = list(values)
        for x, stay, _, entries in self._removals:
            total = totals[x] = totals[x] * stay
            for source, weight in entries:
                totals[source] += weight * total
        return totals

    def _spread(self, values: Vector) -> Vector:
        """Add to each state the mean over its exits, from the references backwards, in place."""
        for x, _, exits, _ in reversed(self._removals):
            total = values[x]
            for y, p in exits:
                total += p * values[y]
            values[x] = total
        return values

    def _average(self, totals: Vector) -> Vector:
        means = [totals[x] / self._durations[x] for x in self.references]
        if self.unichain:
            return means * len(totals)
        values = [ZERO] * len(totals)
        for x, mean in zip(self.references, means, strict=True):
            values[x] = mean
        return self._spread(values)

    def gain_and_bias(self, values: Vector) -> tuple[Vector, Vector]:
        """P* values and H values. With one closed class, the bias is off by a constant."""
        totals = self._gather(values)
        gain = self._average(totals)
        if self.unichain:
            excess = [t - gain[0] * d for t, d in zip(totals, self._durations, strict=True)]
        else:
            excess = self._gather([v - g for v, g in zip(values, gain, strict=True)])
        for x in self.references:
            excess[x] = ZERO
        bias = self._spread(excess)
        if not self.unichain:
            offsets = self._average(self._gather(bias))
            bias = [h - offset for h, offset in zip(bias, offsets, strict=True)]
        return gain, bias

    def limit(self, start: int) -> Vector:
        """The long-run share of time in each state, from the state `start`."""
        reached = [ZERO] * len(self._durations)
        reached[start] = ONE
        for x, _, exits, _ in self._removals:
            for y, p in exits:
                reached[y] += reached[x] * p
        law = [ZERO] * len(reached)
        for x in self.references:
            law[x] = reached[x] / self._durations[x]
        for x, stay, _, entries in reversed(self._removals):
            law[x] = stay * sum((law[source] * weight for source, weight in entries), ZERO)
        return law
