"""The cheapest way to a border that lies beyond others, which cost nothing to cross.

Each sequence of pieces that a path can visit has a cheapest path of its own, and sweeping finds one
near its first guess. So several guesses are tried. If they end differently, the best sequence is
changed one step at a time until no change helps. That is a search and not a proof.
"""

from collections.abc import Iterator

import numpy as np

from lipjax.meanfield.borders import Border
from lipjax.meanfield.tilts import Route, Search, Tilter

_LENGTHS = 1, 4, 32  # steps that a first guess spends in another piece
_LONG_LENGTHS = 256, 512  # for a path that gets cheaper as it gets longer
_LAST_STEPS = 6  # those that are changed
_MAX_SEARCHES = 100
_DISTINCT = 1e-3  # rates further apart than this, relative to their size, are of different paths

Levels = tuple[int, ...]  # [step]: the split levels of a path's last steps


def search(tilter: Tilter, split: range, border: Border, ceiling: float) -> Search:
    """`split` holds the levels that can be split without a loss."""
    region = tilter.region
    held = [int(level) for level in np.unique(region.field.levels[region.occupied])]
    levels = [level for level in dict.fromkeys([*held, region.field.n_eligible]) if level in split]
    ends = sorted({*levels[:1], *levels[-1:]} - {region.level})
    tried: dict[Levels, Search] = {(): tilter.by_sweeps(border, ceiling)}
    lengths = _LENGTHS if tried[()].most == np.inf else _LONG_LENGTHS
    guesses = [(level,) * length for level in ends for length in lengths]
    while fresh := [guess for guess in dict.fromkeys(guesses) if guess not in tried]:
        if len(tried) + len(fresh) > _MAX_SEARCHES:
            return Search(0.0, None)
        tried |= {guess: tilter.by_sweeps(border, np.inf, guess) for guess in fresh}
        found = _routes(tried)
        if len(found) > 1 and found[-1].rate > found[0].rate * (1 + _DISTINCT):
            before = found[0].rate * (1 + _DISTINCT)
            first = next(one.route for one in tried.values() if one.route and one.least <= before)
            guesses = list(_changes(first.levels, levels))
    return _best(tried)


def _routes(tried: dict[Levels, Search]) -> list[Route]:
    return sorted((one.route for one in tried.values() if one.route), key=lambda route: route.rate)


def _changes(path: Levels, levels: list[int]) -> Iterator[Levels]:
    """The path with one of its last steps left out, or put in a neighbouring piece."""
    for k in range(max(len(path) - _LAST_STEPS, 0), len(path)):
        yield path[:k] + path[k + 1 :]
        lower = [level for level in levels if level < path[k]]
        higher = [level for level in levels if level > path[k]]
        for level in lower[-1:] + higher[:1]:
            yield (*path[:k], level, *path[k + 1 :])


def _best(tried: dict[Levels, Search]) -> Search:
    found, unsettled = _routes(tried), min(one.most for one in tried.values())
    if not found:
        return tried[()] if unsettled == np.inf else Search(0.0, None)
    best = found[0]
    if unsettled < best.rate * (1 - _DISTINCT):
        return Search(0.0, None)
    rivals = [route.rate for route in found if route.rate > best.rate * (1 + _DISTINCT)]
    return Search(best.rate, best._replace(rival=min(rivals, default=np.inf)))
