"""Arms as researchers write them, and a seeded family of them."""

import numpy as np
from scipy import stats

import lipjax as lj


def birth_death(up, down):
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return matrix + np.diag(1 - matrix.sum(axis=1))


def queue(size, arrival=0.3, service=0.6, abandonment=0.0, power=1, overflow=0.0):
    """Acting serves the queue. It costs its length to some power, and more when it is full."""
    length, up = np.arange(size), np.full(size, arrival)
    leaving = abandonment * length / size
    cost = length.astype(float) ** power + overflow * (length == size - 1)
    passive, active = birth_death(up, leaving), birth_death(up, leaving + service)
    return lj.Arm.from_matrices(passive, active, -cost, -cost)


def admission(size, arrival, service, holding, penalty):
    """Acting admits an arrival, which pays 1. Admitting to a full queue is penalised."""
    down, cost = np.full(size, service), holding * np.arange(size)
    passive, active = (birth_death(np.full(size, up), down) for up in (0.0, arrival))
    paid = np.append(np.full(size - 1, arrival), -penalty)
    return lj.Arm.from_matrices(passive, active, -cost, paid - cost)


def age(cost, success):
    """Acting resets the age with some probability."""
    size = len(cost)
    older = np.eye(size)[np.minimum(np.arange(size) + 1, size - 1)]
    active = (1 - success) * older + success * np.eye(size)[0]
    return lj.Arm.from_matrices(older, active, -cost, -cost)


def replacement(size, wear, price, penalty):
    """A machine wears out, and running it in its last state is penalised. Acting renews it."""
    passive = birth_death(np.full(size, wear), np.zeros(size))
    output = np.append(np.linspace(1, 0, size)[:-1], -penalty)
    return lj.Arm.from_matrices(passive, np.eye(size)[[0] * size], output, np.full(size, -price))


def inventory(size, demand, batch, holding, penalty):
    """Acting orders a batch. Sales pay 1 each, and an empty shelf is penalised."""
    chances = stats.binom.pmf(np.arange(4), 3, demand)
    transitions, rewards = np.zeros((size, 2, size)), np.zeros((size, 2))
    for stock, action in np.ndindex(size, 2):
        shelf = min(stock + action * batch, size - 1)
        sold = np.minimum(np.arange(4), shelf)
        np.add.at(transitions[stock, action], shelf - sold, chances)
        rewards[stock, action] = chances @ sold - holding * stock - penalty * (shelf == 0)
    return lj.Arm(transitions, rewards)


def channel(depth, stay_good, turn_good):
    """Beliefs about a Gilbert-Elliott channel, by what was last seen and how long ago."""
    beliefs = [np.array([turn_good, stay_good])]
    for _ in range(depth - 1):
        beliefs.append(beliefs[-1] * stay_good + (1 - beliefs[-1]) * turn_good)
    belief, size = np.transpose(beliefs).ravel(), 2 * depth
    older = np.minimum(np.arange(depth) + 1, depth - 1)
    active = np.zeros((size, size))
    active[:, 0], active[:, depth] = 1 - belief, belief
    passive = np.eye(size)[np.append(older, older + depth)]
    return lj.Arm.from_matrices(passive, active, np.zeros(size), belief)


N_KINDS = 8


def member(seed, sizes=(8, 12, 20, 35, 60, 100)):
    """A bandit of the family. Its kind is `seed % N_KINDS`."""
    rng = np.random.default_rng(seed)
    size, uniform = int(rng.choice(sizes)), rng.uniform
    penalty = rng.choice([0, 1e3, 1e8, 1e18])
    ages = np.arange(1.0, size + 1)
    arrival, service = uniform(0.1, 0.4), uniform(0.2, 0.5)
    arm = [
        lambda: queue(size, arrival, service, 0, rng.choice([1, 2]), penalty),
        lambda: queue(size, arrival, service, uniform(0.01, 0.1), rng.choice([1, 2]), penalty),
        lambda: admission(size, arrival, service, uniform(0.001, 0.05), penalty),
        lambda: age(ages ** rng.choice([1, 2, 3, 6]), uniform(0.3, 1)),
        lambda: age(uniform(1.1, 2) ** ages, uniform(0.6, 1)),
        lambda: replacement(size, uniform(0.01, 0.5), uniform(0.1, 3), penalty),
        lambda: inventory(size, uniform(0.2, 0.6), rng.integers(2, 6), uniform(0, 0.05), penalty),
        lambda: channel(size // 2, uniform(0.05, 0.95), uniform(0.05, 0.95)),
    ][seed % N_KINDS]()
    return lj.Bandit(arm, rng.choice([0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9]))


def repair(running, repairing, wear):
    """A machine wears until it is broken, and acting renews it. Both have a cost in each state."""
    size = len(running)
    passive = birth_death(np.full(size, wear), np.zeros(size))
    costs = np.array([running, repairing], float)
    return lj.Arm.from_matrices(passive, np.eye(size)[[0] * size], *-costs)


def retention(joining, leaving, name="arm"):
    """A member earns 1 and stays while contacted. Only a contact makes anyone join."""
    passive, active = [[1, 0], [leaving, 1 - leaving]], [[1 - joining, joining], [0, 1]]
    return lj.Arm.from_matrices(passive, active, [0, 1], [0, 1], name=name)
