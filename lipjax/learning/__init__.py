"""The paper's four learning algorithms and their rivals, behind one interface."""

from typing import TYPE_CHECKING

from lipjax import lazy

if TYPE_CHECKING:
    from lipjax.learning.networks import network_index
    from lipjax.learning.online.agent import Agent
    from lipjax.learning.online.environment import Environment as Environment
    from lipjax.learning.settings import PowerDecay, Settings

# `Environment` is left out, so that `import *` works without Gymnasium.
__all__ = ["Agent", "PowerDecay", "Settings", "network_index"]
__getattr__ = lazy.loader(
    __name__,
    {
        "Agent": "online.agent",
        "Environment": "online.environment",
        "PowerDecay": "settings",
        "Settings": "settings",
        "network_index": "networks",
    },
)


def __dir__() -> list[str]:
    return __all__
