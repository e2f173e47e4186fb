"""The ways to spell an action, or a yes or a no: the same in arrays, models and logs."""

import re

ANSWERS = {"no": 0, "n": 0, "f": 0, "yes": 1, "y": 1, "t": 1}  # which often label states too
_TRUTH = ANSWERS | {"false": 0, "0": 0, "true": 1, "1": 1}
# P0 and R0 are the names of the passive action's arrays, which often label a stack of them.
_ACTIONS = _TRUTH | {"passive": 0, "p0": 0, "r0": 0, "active": 1, "p1": 1, "r1": 1}
_DECIMAL = re.compile(r"[+-]?\d+([.,]\d*)?(e[+-]?\d+)?", re.ASCII)

ACTION_CHOICES = "0 or 1, passive or active, no or yes, false or true"  # for messages


def action_of(label: str) -> int | None:
    """0 for the passive action, 1 for the active one, and None if the label spells neither."""
    return _ACTIONS.get(_word(label))


def truth_of(label: str) -> int | None:
    """0 for a no, 1 for a yes, and None if the label spells neither."""
    return _TRUTH.get(_word(label))


def _word(label: str) -> str:
    word = label.strip().lower()
    if _DECIMAL.fullmatch(word) and (number := float(word.replace(",", "."))) in (0, 1):
        return str(int(number))
    return word
