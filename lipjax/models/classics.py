"""Small built-in models from the literature, on which learners and policies are usually tried."""

import numpy as np

from lipjax.bandit import Arm, Bandit
from lipjax.errors import checked_integer
from lipjax.models.builders import MAX_STATES, birth_death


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


def gears(budget: float = 21 / 64, cap: int = 48) -> Bandit:
    """Ages that three gears of rising cost reset (Niño-Mora, multigear-bandits-replication).

    The reward is minus the age. An arm leaves age 0 with probability 1/8, and only the low gear is
    allowed there. Later the gears reset the age with probabilities 1/8, 1/4 and 1/2, and cost 0,
    33/32 and 105/32. Otherwise the age grows, up to `cap`.
    """
    ages = np.arange(checked_integer("gears: cap", cap, 1, MAX_STATES - 1) + 1)
    resets = np.where(ages[:, None] > 0, [1 / 8, 1 / 4, 1 / 2], 7 / 8)
    transitions = np.zeros((len(ages), 3, len(ages)))
    transitions[:, :, 0] = resets
    transitions[ages, :, np.minimum(ages + 1, ages[-1])] = 1 - resets
    arm = Arm(
        transitions,
        np.repeat(-ages[:, None], 3, axis=1),
        name="gears",
        costs=[0, 33 / 32, 105 / 32],
        allowed=(ages[:, None] > 0) | [True, False, False],
        actions=["low", "medium", "high"],
    )
    return Bandit(arm, budget, name="gears")
