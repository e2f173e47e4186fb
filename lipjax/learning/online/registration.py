"""The environment's name in Gymnasium's registry."""

import sys

ENVIRONMENT_ID = "lipjax/Bandit-v0"
ENTRY_POINT = "lipjax.learning.online.environment:Environment"


def register() -> None:
    """Only for those who have imported Gymnasium, so that nobody else pays for loading it."""
    gymnasium = sys.modules.get("gymnasium")
    # It has no registry while it is still being imported.
    if gymnasium and hasattr(gymnasium, "registry") and ENVIRONMENT_ID not in gymnasium.registry:
        defaults = {"bandit": "nonindexable", "n_arms": 100}
        gymnasium.register(ENVIRONMENT_ID, ENTRY_POINT, kwargs=defaults)
