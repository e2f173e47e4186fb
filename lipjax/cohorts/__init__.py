"""Real people and machines: today's schedule. Nothing here loads JAX."""

from lipjax.cohorts.today import schedule

__all__ = ["schedule"]
