"""Results in, Matplotlib axes out. Each function takes `ax=` and returns the axes."""

from lipjax.plot.attractors import budgets, distance, simplex, survey
from lipjax.plot.figures import figure
from lipjax.plot.gaps import gap
from lipjax.plot.losses import loss
from lipjax.plot.traces import learning

__all__ = ["budgets", "distance", "figure", "gap", "learning", "loss", "simplex", "survey"]
