"""How large an arm may be for higher precision, and what to tell the user past that.

*Work* is the number of multiplications that it takes to evaluate one policy, in `gth_elimination`.
"""

import numpy as np

from lipjax.bandit import Arm
from lipjax.solve.tolerances import Scales

RELAX_WORK = 1e7  # over all types: one dense arm of 295 states
WHITTLE_WORK = 6e8  # for one arm, times its states: 195 dense states, or 3,800 of a queue
MOST_BITS = 2**17
SPARSE_FROM = 700  # states. Smaller arms are quicker as dense matrices, however sparse they are
_WIDE_REWARDS = 1e6  # the largest reward over the typical one, from which rewards get the blame


def dense_work(size: int) -> float:
    """The work that takes as long as evaluating a policy with dense matrices of doubles."""
    return size**2 / 10


def too_large(arm: Arm, consequence: str) -> str:
    """Why double precision fails for this arm, what follows, and what would help."""
    scales = Scales.of(arm.rewards[None])
    sizes = np.abs(arm.rewards - scales.centre[0])
    if sizes.max() > _WIDE_REWARDS * scales.typical[0]:
        state, action = np.unravel_index(sizes.argmax(), sizes.shape)
        cause = (
            f"Its reward of {arm.rewards[state, action]:.3g} in state {arm.states[state]!r} swamps "
            f"differences of {scales.typical[0]:.3g}. Use a smaller penalty or cap the cost"
        )
    else:
        cause = (
            "Under some policy it has groups of states that it very rarely leaves. Lower the cap "
            "of a queue or an age, raise the rarest probabilities"
        )
    return (
        f"arm {arm.name!r}: {consequence}, as double precision is not enough and the model is too "
        f"large for more ({arm.n_states:,} states, {np.count_nonzero(arm.transitions):,} "
        f"transitions). {cause}, or use fewer states"
    )


def out_of_bits(name: str) -> str:
    return (
        f"arm {name!r} has events so rare that {MOST_BITS:,} bits cannot resolve it. Use fewer "
        f"states, or set its smallest probabilities to zero"
    )


def overflows(name: str) -> str:
    return (
        f"arm {name!r}: its Q-values are beyond 1e308, the largest number that can be returned. "
        f"Scale its rewards down, or use fewer states"
    )
