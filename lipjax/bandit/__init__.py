"""`Arm` and `Bandit`: validated, immutable data."""

from lipjax.bandit.arm import Arm
from lipjax.bandit.criteria import Criterion
from lipjax.bandit.population import MAX_ARMS, Bandit, Block, require_long_run, require_two_actions

__all__ = [
    "MAX_ARMS",
    "Arm",
    "Bandit",
    "Block",
    "Criterion",
    "require_long_run",
    "require_two_actions",
]
