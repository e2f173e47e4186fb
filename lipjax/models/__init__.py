"""Built-in models and their closed forms."""

from collections.abc import Callable

from lipjax.bandit import Bandit
from lipjax.models import restart_form
from lipjax.models.builtin import (
    conveyor,
    cycle,
    deadline,
    deadline_mixed,
    deadline_whittle,
    nonindexable,
    random_arm,
    restart,
)

BUILT_IN: dict[str, Callable[..., Bandit]] = {
    "nonindexable": nonindexable,
    "restart": restart,
    "deadline": deadline,
    "deadline-mixed": deadline_mixed,
    "cycle": cycle,
    "conveyor": conveyor,
}

__all__ = [
    "conveyor",
    "cycle",
    "deadline",
    "deadline_mixed",
    "deadline_whittle",
    "nonindexable",
    "random_arm",
    "restart",
    "restart_form",
]
