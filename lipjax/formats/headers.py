"""The names of columns, keys and arrays: other spellings, and those that should not go unread."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from lipjax.errors import listing, warn

# Tried in this order, for a column that the header does not have under its own name.
_ALIASES = {
    "id": ("armid", "arm"),
    "type": ("armtype", "arm", "armid"),
    "state": ("from", "fromstate", "statefrom", "currentstate"),
    "next_state": ("next", "to", "tostate", "stateto", "statenext", "newstate"),
    "probability": ("prob", "probabilities", "transitionprobability"),
}
# Words by which people mean to change a model or a schedule, alone or within a longer name.
_MEANINGFUL = frozenset(
    {"cost", "penalty", "weight", "proportion", "population", "utility", "payoff", "capacity"}
    | {"horizon", "discount", "gamma", "beta", "initial", "eligible", "available", "priority"}
)
# Our own names, which mean something even where they are not read.
_OURS = frozenset({"share", "budget", "atmost", "reward", "arm", "type"})


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).lower())


def column_names(row: Sequence[str], known: Sequence[str]) -> list[str]:
    """[cell]: the known name that it spells, or "". Case, spacing, punctuation and a plural s
    make no difference."""
    spellings = {_squeezed(name) + s: name for name in known for s in ("", "s")}
    squeezed = [_squeezed(cell) for cell in row]
    names = [spellings.get(cell, "") for cell in squeezed]
    for name in known:
        for alias in _ALIASES.get(name, ()):
            if name in names:
                break
            for place, cell in enumerate(squeezed):
                if cell == alias and not names[place]:
                    names[place] = name
    return names


def _is_meaningful(name: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
    singular = {word.lower().removesuffix("s") for word in words}
    return bool(singular & _MEANINGFUL) or _squeezed(name).removesuffix("s") in _OURS


def warn_ignored(
    place: object, kind: str, unread: Iterable[str], read: Iterable[str], advice: str = ""
) -> None:
    """One warning for those `unread` names that look as if they should change the result."""
    names = [repr(name.strip()) for name in dict.fromkeys(unread) if _is_meaningful(name)]
    if names:
        what = f"{kind} {names[0]} was" if len(names) == 1 else f"{kind}s {listing(names)} were"
        warn(f"{place}: the {what} ignored. Only these are read: {listing(read, 20)}{advice}")
