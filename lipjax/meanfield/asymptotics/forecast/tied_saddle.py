"""The saddle point of a route on which a tied level is split, from the normal law around its path.

Under the route's tilts, arms act freely with the tilted chances π, given that M of them do. Let
v₁ be the variance of that total, and v₀ the same without a tilt. One step's cumulant then has the
factor √(v₀/v₁), and a curvature in the shares of rank two:

    u₀·u₀ᵀ/v₀ − u₁·u₁ᵀ/v₁

where u holds each state's chance of acting, without and with the tilt. The covariance is carried
along the path through these factors, as in a Kalman filter. Their determinants multiply to 1/g².
"""

import numpy as np
from scipy import sparse, special

from lipjax import rows
from lipjax.meanfield.asymptotics.borders import Region
from lipjax.meanfield.asymptotics.forecast.saddle_points import Saddle
from lipjax.meanfield.asymptotics.large_deviations import Route

_MOST_STATES = 1500  # that hold arms. The covariance is dense
_DENSE = 150  # states up to which dense products are the quicker


def along(region: Region, route: Route) -> Saddle | None:
    """None if the route is no strict minimum of the cost, or the model is too large."""
    variance, log_factor = (route.variance, 0.0) if route.variance else _filtered(region, route)
    if not (variance > 0 and np.isfinite(log_factor)):
        return None
    # One more step back, the tilt has died out to a constant in each type.
    field, acting = region.field, region.acting
    rested, acted = rows.apart(field.kernel @ np.exp(route.tilts[0]))
    theta = np.log((1 - acting) * rested + acting * acted * np.exp(-route.charges[0]))
    by_share = -theta * region.mu / field.shares[field.type_of]
    by_budget = route.border.side * route.tilt - route.charges.sum()
    return Saddle(route.rate, route.tilt, variance, log_factor, by_budget, by_share)


def _filtered(region: Region, route: Route) -> tuple[float, float]:
    """K″ and log g."""
    field, held = region.field, np.flatnonzero(region.reachable)
    if len(held) > _MOST_STATES:
        return np.nan, np.nan
    kernel = field.kernel[rows.join(region.reachable, region.reachable)][:, held]
    if len(held) <= _DENSE:
        kernel = kernel.toarray()
    passive, active = rows.apart(kernel)
    types, mu = field.type_of[held], region.mu[held]
    law = mu / field.shares[types]
    covariance = np.diag(mu) - (types[:, None] == types) * np.outer(mu, law)
    log_factor, sign = 0.0, 1.0
    for theta, charge, level in zip(route.tilts[:, held], route.charges, route.levels, strict=True):
        weights = np.exp(theta - theta.max())
        rested, acted = passive @ weights, active @ weights
        above = field.levels[held] < level
        tied = (field.levels[held] == level) & (level < field.n_eligible)
        chance = (field.budget - mu[above].sum()) / mu[tied].sum() if tied.any() else 0.0
        odds = special.logit(chance) + np.log(acted / rested) - charge
        plain, tilted = (np.where(tied, own, above) for own in (chance, special.expit(odds)))
        undecided = mu * tilted * (1 - tilted)
        v0, v1 = mu @ (plain * (1 - plain)), undecided.sum()
        chain = (_scaled(passive, (1 - tilted) / rested) + _scaled(active, tilted / acted)).T
        chain, effect = _scaled(chain, weights), np.zeros(len(held))
        if tied.any():
            effect = weights * ((undecided / acted) @ active - (undecided / rested) @ passive) / v1
            covariance, determinant = _bent(covariance, plain, tilted, v0, v1)
            log_factor += np.log(v0 / v1 / abs(determinant)) / 2
            sign *= np.sign(determinant)
        pushed = covariance @ tilted
        cross = chain @ pushed - (tilted @ pushed - v1) / 2 * effect
        covariance = chain @ (chain @ (covariance - np.diag(mu))).T
        mu = chain @ mu
        covariance += np.diag(mu) - np.outer(cross, effect) - np.outer(effect, cross)
    border = route.border.weights[held]
    return sign * float(border @ covariance @ border), log_factor


def _scaled(matrix: np.ndarray | sparse.sparray, factors: np.ndarray) -> np.ndarray:
    """Each row times its factor."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    return sparse.diags_array(factors) @ matrix


def _bent(
    covariance: np.ndarray, plain: np.ndarray, tilted: np.ndarray, v0: float, v1: float
) -> tuple[np.ndarray, float]:
    """(C⁻¹ − curvature)⁻¹ and det(I − curvature·C), by Woodbury's formula."""
    directions = np.column_stack([plain, tilted])
    pushed = covariance @ directions
    (a, b), (_, d) = np.diag([v0, -v1]) - directions.T @ pushed
    determinant = a * d - b * b
    inverse = np.array([[d, -b], [-b, a]]) / determinant
    return covariance + pushed @ inverse @ pushed.T, determinant / (-v0 * v1)
