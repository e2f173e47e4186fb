"""Built-in models, their closed forms, and builders of the standard arms."""

from collections.abc import Callable

from lipjax.bandit import Bandit
from lipjax.models import restart_form
from lipjax.models.bayesian import bernoulli
from lipjax.models.builders import age_arm, belief_arm, machine_arm, queue_arm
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
from lipjax.models.classics import circulant, gears, mentoring, restart_5

BUILT_IN: dict[str, Callable[..., Bandit]] = {
    "nonindexable": nonindexable,
    "restart": restart,
    "deadline": deadline,
    "deadline-mixed": deadline_mixed,
    "cycle": cycle,
    "conveyor": conveyor,
    "circulant": circulant,
    "restart-5": restart_5,
    "mentoring": mentoring,
    "bernoulli": bernoulli,
    "gears": gears,
}

__all__ = [
    "age_arm",
    "belief_arm",
    "bernoulli",
    "circulant",
    "conveyor",
    "cycle",
    "deadline",
    "deadline_mixed",
    "deadline_whittle",
    "gears",
    "machine_arm",
    "mentoring",
    "nonindexable",
    "queue_arm",
    "random_arm",
    "restart",
    "restart_5",
    "restart_form",
]
