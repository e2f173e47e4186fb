"""One arm's MDP, the relaxation, and the Lagrangian and Whittle indices."""

from lipjax.solve.relaxation import Relaxation, relax
from lipjax.solve.whittle import Whittle, Witness, whittle_index

__all__ = ["Relaxation", "Whittle", "Witness", "relax", "whittle_index"]
