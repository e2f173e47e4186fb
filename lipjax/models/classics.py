"""Small built-in models with known Whittle indices, on which learners are usually tried."""

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.models.builders import birth_death


def circulant(budget: float = 0.2) -> Bandit:
    """Four states on a ring (Fu, Nazarathy, Moka and Taylor, 2019).

    The arm stays with probability ½. Otherwise it steps up if active, and down if passive.
    """
    stay, rewards = np.eye(4), [-1, 0, 0, 1]
    passive, active = ((stay + np.roll(stay, step, axis=1)) / 2 for step in (-1, 1))
    arm = Arm.from_matrices(passive, active, rewards, rewards, name="circulant")
    return Bandit(arm, budget, name="circulant")


def restart_5(budget: float = 0.2) -> Bandit:
    """Five states, and acting leads back to the first (Avrachenkov and Borkar, 2022).

    In state k a passive arm earns 0.9ᵏ, and moves on with probability 0.9 or else back to state 1.
    An active arm earns nothing.
    """
    levels = np.arange(1, 6)
    active = np.tile(levels == 1, (5, 1))
    passive = 0.1 * active + 0.9 * (np.minimum(levels + 1, 5)[:, None] == levels)
    arm = Arm.from_matrices(
        passive, active, 0.9**levels, np.zeros(5), name="restart-5", states=levels.tolist()
    )
    return Bandit(arm, budget, name="restart-5")


def mentoring(budget: float = 0.2) -> Bandit:
    """Students on ten levels, who rise more often with a mentor (Fu et al., 2019).

    Level x earns √(x/10). A student goes up with probability 0.7 if active and 0.3 if passive, and
    otherwise down.
    """
    levels = np.arange(1, 11)
    transitions = birth_death(len(levels), up=(0.3, 0.7), down=(0.7, 0.3))
    arm = Arm(transitions, np.sqrt(levels / 10), name="mentoring", states=levels.tolist())
    return Bandit(arm, budget, name="mentoring")
