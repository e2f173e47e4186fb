"""Walker's alias tables, built for many distributions at once."""

import numpy as np


def alias_table(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For laws [law, outcome]: pick a column uniformly, keep it with probability `keep`, and
    otherwise take its `alias`. Returns (keep, alias).

    One sweep fills the smallest open column from the largest. When the largest has given away
    more than its surplus, it is itself filled from the next.
    """
    count, width = weights.shape
    order = np.argsort(weights, axis=1, kind="stable")
    mass = np.take_along_axis(weights, order, axis=1) * (width / weights.sum(axis=1))[:, None]
    mass, donor = mass.ravel(), np.arange(count * width)
    small = np.arange(count) * width
    large = small + width - 1
    for _ in range(width - 1):
        spent = mass[large] < 1
        filled = np.where(spent, large, small)
        large, small = large - spent, small + ~spent
        donor[filled] = large
        mass[large] -= 1 - mass[filled]
    mass[large] = 1
    keep, alias = np.empty(weights.shape), np.empty(weights.shape, np.int64)
    np.put_along_axis(keep, order, np.clip(mass, 0, 1).reshape(count, width), axis=1)
    np.put_along_axis(alias, order, order.ravel()[donor].reshape(count, width), axis=1)
    return keep, alias
