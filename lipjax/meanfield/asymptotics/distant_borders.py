"""The cheapest way to a border that lies beyond others, which cost nothing to cross.

Each sequence of pieces that a path can visit has a cheapest path of its own, and sweeping finds one
near its first guess. The straight path is therefore challenged by many detours. If one wins, a
longer one often wins again, so no rate is given. That is a search and not a proof.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from lipjax.meanfield.asymptotics.borders import Border
from lipjax.meanfield.asymptotics.large_deviations import ActionMinimiser, RateBounds

_MAX_SEQUENCES = 27  # of the last steps: three steps among three levels, or four among two
_MAX_LEVELS = 5  # the nearest ones, among which those sequences run
_LONG_DETOURS = 4, 32  # steps
_CHANGED_STEPS = 6
_MAX_STEPS = 150_000  # of all detours' sweeps together, which take some ten seconds
_DISTINCT = 1e-3  # rates further apart than this, relative to their size, are of different paths
_HOPELESS = 4.0  # times the ceiling: if going straight costs more, no detour is tried
_UNKNOWN = RateBounds(0.0, None)

Levels = tuple[int, ...]  # [step]: the split levels of a path's last steps


def search(minimiser: ActionMinimiser, split: range, border: Border, ceiling: float) -> RateBounds:
    """`split` holds the levels that can be split without a loss."""
    region, field = minimiser.region, minimiser.field
    straight = minimiser.by_sweeps(border, _HOPELESS * ceiling)
    if straight.least > _HOPELESS * ceiling:
        return straight
    if not straight.route:
        return straight if straight.most == np.inf else _UNKNOWN
    route, held = straight.route, {*field.levels[region.occupied].tolist(), field.n_eligible}
    levels = sorted(level for level in held if level in split)
    long = [(level,) * steps for steps in _LONG_DETOURS for level in levels[:1] + levels[-1:]]
    guesses = [*long, *_sequences(levels, region.level), *_changes(route.levels, levels)]
    rival, limit = np.inf, minimiser.steps_followed + _MAX_STEPS
    for guess in dict.fromkeys(guesses):
        other = minimiser.by_sweeps(border, np.inf, guess)
        rate = other.least if other.route else other.most
        if rate < straight.least * (1 - _DISTINCT) or minimiser.steps_followed > limit:
            return _UNKNOWN
        if other.route and rate < route.rate:
            route = other.route
        if other.route and rate > straight.least * (1 + _DISTINCT):
            rival = min(rival, rate)
    return RateBounds(route.rate, route._replace(rival=rival))


def _sequences(levels: list[int], own: int) -> Iterator[Levels]:
    """All ways to spend the last few steps among the levels nearest to the fixed point's own."""
    nearest = sorted(levels, key=lambda level: abs(level - own))[:_MAX_LEVELS]
    steps = 1
    while len(nearest) > 1 and len(nearest) ** (steps + 1) <= _MAX_SEQUENCES:
        steps += 1
    return itertools.product(nearest, repeat=steps)


def _changes(path: Levels, levels: list[int]) -> Iterator[Levels]:
    """The path with one of its last steps left out, or put in a neighbouring piece."""
    for k in range(max(len(path) - _CHANGED_STEPS, 0), len(path)):
        yield path[:k] + path[k + 1 :]
        lower = [level for level in levels if level < path[k]]
        higher = [level for level in levels if level > path[k]]
        for level in lower[-1:] + higher[:1]:
            yield (*path[:k], level, *path[k + 1 :])
