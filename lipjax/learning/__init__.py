"""The paper's four learning algorithms and their rivals, behind one interface."""

from lipjax.learning.settings import PowerDecay, Settings

__all__ = ["PowerDecay", "Settings"]
