"""`Arm` and `Bandit`: validated, immutable data."""

from lipjax.bandit.arm import Arm
from lipjax.bandit.population import MAX_ARMS, Bandit, Block

__all__ = ["MAX_ARMS", "Arm", "Bandit", "Block"]
