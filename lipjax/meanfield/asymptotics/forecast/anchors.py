"""Whose saddle points are computed. Most N differ from the model itself only by a little rounding,
so they share its saddle points, moved to their own budget and shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lipjax.bandit import Bandit
from lipjax.meanfield.asymptotics.borders import UPPER, Region
from lipjax.meanfield.asymptotics.forecast import saddle_points, tied_saddle
from lipjax.meanfield.asymptotics.forecast.saddle_points import Saddle
from lipjax.meanfield.asymptotics.forecast.systems import System, stacks
from lipjax.meanfield.asymptotics.large_deviations import ActionMinimiser, Route
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.policies import Policy
from lipjax.solve import relax

_NEARBY = 0.15  # of a margin or a share: a larger rounding needs a saddle point of its own
_HELD = 1e-14  # of all arms: a tied state with fewer is empty
_SHALLOW = 0.5  # cN
_LAW_SERVES = 5e3  # cN, up to which the law's own rate is exact enough
_FEW_STATES = 64
_ERROR = 1e-3  # of the gap, from that of a rate
_TOLERANCES = 1e-14, 1e-6  # of that rate


class Tail(NamedTuple):
    """What is known of the swings over one border."""

    least: float  # their rate is at least this. It is infinite if there are none
    saddle: Saddle | None = None
    at_edge: bool = False  # there are none, but another rounding could change that


@dataclass(eq=False)
class Anchor:
    """A policy's fixed point, which is the start of `system`, with the tails found so far."""

    bandit: Bandit
    policy: Policy
    system: System
    n_arms: int | None  # None for the model itself, with no rounding
    routes: Sequence[Route] = ()  # out of its piece, if the law has found them already
    tails: dict[int, Tail] = field(default_factory=dict)  # by side

    @cached_property
    def region(self) -> Region:
        sized = self.bandit if self.n_arms is None else self.bandit.at_size(self.n_arms)
        relaxation = relax(sized)
        return Region(field_of(relaxation, self.policy), relaxation, self.system.start)

    @cached_property
    def piece(self) -> tuple[int, float, float]:
        """The split level, and the margins to its upper and its lower border."""
        system = self.system
        over = np.bincount(system.levels, system.start)[: system.n_eligible].cumsum()
        over = np.concatenate([[0], over, [np.inf]]) - system.budget
        level = int(np.count_nonzero(over <= 0)) - 1
        return level, -over[level], over[level + 1]

    @cached_property
    def is_affine(self) -> bool:
        system, level = self.system, self.piece[0]
        split = np.count_nonzero((system.levels == level) & (system.start > _HELD))
        return level == system.n_eligible or split == 1

    @property
    def is_quick(self) -> bool:
        return self.is_affine and len(self.system.shares) <= _FEW_STATES

    def margin(self, side: int) -> float:
        return self.piece[1 if side == UPPER else 2]

    def stands_for(self, other: "Anchor", side: int) -> bool:
        """For the same states, order and index."""
        return (
            self.piece[0] == other.piece[0]
            and abs(other.margin(side) - self.margin(side)) < _NEARBY * self.margin(side)
            and np.abs(other.system.shares / self.system.shares - 1).max() < _NEARBY
        )


class Request(NamedTuple):
    own: Anchor
    model: Anchor | None  # if it has the same states, order and index
    side: int
    exponent: float  # cN, if the counts were normal
    tilt: float  # t, likewise

    @property
    def tolerance(self) -> float:
        return min(max(_ERROR / self.exponent, _TOLERANCES[0]), _TOLERANCES[1])


def tails(requests: Sequence[Request]) -> list[Tail]:
    """Each at the budget and shares of its own N."""
    anchors = [_anchor_of(request) for request in requests]
    _find(anchors, requests)
    found = []
    for anchor, request in zip(anchors, requests, strict=True):
        tail = anchor.tails[request.side]
        if tail.at_edge:  # the counts of its own N are whole, so there the edge holds
            _find([request.own], [request])
            tail = request.own.tails[request.side]
        elif tail.saddle and anchor is not request.own:
            tail = Tail(tail.least, tail.saddle.moved(anchor.system, request.own.system))
        found.append(tail)
    return found


def is_worthwhile(request: Request, is_likelier: bool) -> bool:
    """A slow search for one N alone is kept for the likelier side, and for deep swings."""
    matters = is_likelier and request.exponent > _SHALLOW
    return matters or request.own.is_quick or _anchor_of(request) is not request.own


def _anchor_of(request: Request) -> Anchor:
    own, model = request.own, request.model
    return model if model and model.stands_for(own, request.side) else own


def _find(anchors: Sequence[Anchor], requests: Sequence[Request]) -> None:
    """Each anchor's missing tails, as exactly as its deepest request needs them."""
    by_depth = sorted(zip(anchors, requests, strict=True), key=lambda pair: pair[1].exponent)
    missing = {(own, asked.side): asked for own, asked in by_depth if asked.side not in own.tails}
    for (anchor, side), request in missing.items():
        route = next((route for route in anchor.routes if route.border.side == side), None)
        if route and request.exponent < _LAW_SERVES and not anchor.is_quick:
            anchor.tails[side] = Tail(route.rate, tied_saddle.along(anchor.region, route))
    affine = [
        (anchor, request)
        for (anchor, side), request in missing.items()
        if anchor.is_affine and side not in anchor.tails
    ]
    for places, stack in stacks([anchor.system for anchor, _ in affine]):
        members = [affine[place] for place in places]
        settings = np.array([(own.side, own.tilt, own.tolerance) for _, own in members]).T
        if stack.size <= _FEW_STATES:
            # One guess and one tolerance, so that a value does not depend on the other N asked for.
            settings[1], settings[2] = 0.3, 1e-12
        saddles = saddle_points.affine(stack, *settings)
        for (anchor, request), saddle in zip(members, saddles, strict=True):
            if saddle:
                anchor.tails[request.side] = Tail(saddle.rate, saddle)
    for (anchor, side), request in missing.items():
        if side not in anchor.tails:
            anchor.tails[side] = _by_route(anchor.region, side, request.tolerance)


def _by_route(region: Region, side: int, tolerance: float) -> Tail:
    border = region.border(side, region.level + (side != UPPER))
    reach = region.reach(border, region.pieces)
    if reach != "maybe":
        return Tail(np.inf, at_edge=reach == "edge")
    bounds = ActionMinimiser(region, tolerance).search(border, np.inf)
    return Tail(bounds.least, bounds.route and tied_saddle.along(region, bounds.route))
