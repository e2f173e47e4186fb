"""Moves an arm to higher precision. python-flint is loaded only when an arm is moved."""

from typing import TYPE_CHECKING

import numpy as np

from lipjax.bandit import Arm

if TYPE_CHECKING:
    from lipjax.solve.multiprecision.ball_policy_iteration import BallMdp


def promoted(arm: Arm, most_work: float) -> "BallMdp | None":
    """The arm in higher precision, unless evaluating one policy takes more than `most_work`."""
    if np.count_nonzero(arm.transitions) > most_work:
        return None
    from lipjax.solve.multiprecision.ball_policy_iteration import BallMdp

    return BallMdp.within(arm, most_work)
