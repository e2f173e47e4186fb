"""Real people and machines: a model from a log, and today's schedule. Nothing here loads JAX."""

from typing import TYPE_CHECKING

from lipjax import lazy

if TYPE_CHECKING:
    from lipjax.cohorts.estimation import estimate
    from lipjax.cohorts.scheduling import schedule

__all__ = ["estimate", "schedule"]
__getattr__ = lazy.loader(__name__, {"estimate": "estimation", "schedule": "scheduling"})
