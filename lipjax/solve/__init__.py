"""One arm's MDP, the relaxation, and the Lagrangian and Whittle indices."""

from lipjax.solve.indices.whittle import Whittle, Witness, whittle_index
from lipjax.solve.relaxation import Relaxation, relax

__all__ = ["Relaxation", "Whittle", "Witness", "relax", "whittle_index"]
