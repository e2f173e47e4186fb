"""The search for the subsidy λ* that minimises the dual, Σ share·g(λ) − (1 − α)·λ.

The dual is convex and piecewise linear: each policy gives one line below it. Intersecting a
falling line with a rising one, and solving the MDPs there, either finds a new line or proves
that the intersection is the minimum. So the search is exact after finitely many steps.
"""

from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.errors import LipjaxError, listing
from lipjax.solve.chain import closed_classes
from lipjax.solve.mdp import EPS, Mdps, Values, at, evaluate, optimise

FLAT = 2e-13  # a slope below this is zero; M/N moves by more for every N that we accept


class Line(NamedTuple):
    """One policy for every type, and the line that it puts under the dual."""

    values: list[Values]  # by block
    gain: np.ndarray  # [type, 2], from a state of the type's closed class
    slope: float


class Dual:
    def __init__(self, bandit: Bandit) -> None:
        self.bandit = bandit
        self.mdps = [Mdps.of(block) for block in bandit.blocks]
        self.anchors = [_anchors(bandit, block.types, block.transitions) for block in bandit.blocks]
        self._lines = [
            self._line([evaluate(mdps, np.full(mdps.speed.shape, on)) for mdps in self.mdps])
            for on in (True, False)
        ]

    def _line(self, values: list[Values]) -> Line:
        gain = np.empty((len(self.bandit.arms), 2))
        for block, anchors, own in zip(self.bandit.blocks, self.anchors, values, strict=True):
            gain[block.types] = own.gain[np.arange(len(anchors)), anchors]
        passive = float(np.sum(self.bandit.shares * gain[:, 1]))
        return Line(values, gain, passive - (1 - self.bandit.budget))

    def solve(self, subsidy: float, start: Line) -> Line:
        """The line that touches the dual at `subsidy`."""
        pairs = zip(self.mdps, start.values, strict=True)
        return self._line([optimise(mdps, values, subsidy) for mdps, values in pairs])

    def value(self, line: Line, subsidy: float) -> float:
        centre = sum(
            self.bandit.shares[block.types] @ mdps.centre
            for block, mdps in zip(self.bandit.blocks, self.mdps, strict=True)
        )
        return float(np.sum(self.bandit.shares * line.gain[:, 0]) + centre + subsidy * line.slope)

    def crossing(self, slope: float) -> tuple[float, Line, Line]:
        """Where the dual's slope passes `slope`, and the lines that meet there."""
        shares, lines = self.bandit.shares, self._lines
        low = max((line for line in lines[::-1] if line.slope <= slope), key=lambda x: x.slope)
        high = min((line for line in lines[::-1] if line.slope > slope), key=lambda x: x.slope)
        latest, tried = lines[-1], set()
        for _ in range(500):
            # Differences are taken type by type, where those with one policy cancel exactly.
            rise, run = shares @ (high.gain - low.gain)
            subsidy = float(-rise / run) + 0.0
            latest = self.solve(subsidy, latest)
            self._lines = [*lines[:2], low, high, latest]
            if subsidy in tried or any(self._level(latest, end, subsidy) for end in (low, high)):
                return subsidy, low, high
            tried.add(subsidy)
            low, high = (latest, high) if latest.slope <= slope else (low, latest)
        raise LipjaxError("the search for the subsidy did not settle")

    def narrow(self, end: float, other: float, flat: Line) -> float:
        """Move one end of the dual's flat stretch inwards, past the subsidies at which a state
        outside the closed class would earn more by staying outside."""
        for _ in range(100):
            roots = []
            for block, values in zip(self.bandit.blocks, self.solve(end, flat).values, strict=True):
                lead = values.gain - flat.gain[block.types, None]
                ahead = at(lead, end) > 1e-9 * at(values.size[:, :, 1], abs(end))
                ahead &= lead[..., 1] * (other - end) < 0
                roots += (-lead[ahead, 0] / lead[ahead, 1] + 0.0).tolist()
            if not roots:
                break
            end = min(max(roots), other) if end < other else max(min(roots), other)
        return end

    def _level(self, line: Line, other: Line, subsidy: float) -> bool:
        """Whether two lines are equally high at `subsidy`, to rounding."""
        weight = self.bandit.shares * (line.gain != other.gain).any(axis=1)
        size = weight @ at(np.abs(line.gain), abs(subsidy))
        return bool(weight @ at(line.gain - other.gain, subsidy) <= 4 * EPS * size)


def describe_classes(bandit: Bandit, k: int, classes: np.ndarray) -> str:
    """The closed classes of type k, by their state labels."""
    labels = np.array(bandit.arms[k].states, dtype=object)
    members = (labels[classes == first] for first in np.unique(classes[classes >= 0]))
    return listing((f"{{{listing(states, 8)}}}" for states in members), 6)


def _anchors(bandit: Bandit, types: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """[type]: a state of the one class that no action leaves."""
    edges = transitions.sum(axis=2) > 0
    anchors = np.zeros(len(types), int)
    unsure = np.flatnonzero(~edges[:, :, 0].all(axis=1))
    if len(unsure):
        classes = closed_classes(edges[unsure])
        anchors[unsure] = classes.max(axis=1)
        several = ((classes >= 0) & (classes != anchors[unsure, None])).any(axis=1)
        if several.any():
            k = types[unsure[several.argmax()]]
            raise LipjaxError(
                f"arm {bandit.arms[k].name!r}: its long-run reward depends on where it starts, "
                f"because no action leads out of the closed classes "
                f"{describe_classes(bandit, k, classes[several.argmax()])}. "
                f"Make each class a type of its own, with its share of the arms"
            )
    return anchors
