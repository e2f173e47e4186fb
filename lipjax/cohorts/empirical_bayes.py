"""How each id departs from what was expected of it, by empirical Bayes.

In each state an id has a *baseline*: its departure under the action that was seen more often there.
Under the other action it departs by a slope times that, plus an *effect* of its own:

    departure under the usual action = b        under the other = slope·b + e

Departures are in standard deviations of one observation. The variances of b and e, and the slope,
are fitted to all ids, and each id gets its best linear prediction. So someone who did well without
calls is expected to do well with them, and differs in effect only as far as people are seen to.
For transitions the line slope·b is bent, as a change in the odds would bend it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from lipjax.cohorts.pooled import ratio

# A baseline's variance is 1/(κ + 1), for a Dirichlet of strength κ. κ is the posterior mean of its
# logarithm over these values. A maximum would be arbitrary where the log says little of it.
_STRENGTHS = np.geomspace(0.1, 1e4, 51)
# Draws take the spread between ids, 1/√(κ + 1), to be uniform beforehand. Equal weights would
# favour the many values at which ids are all alike, and give errors that are too small.
_EVEN_SPREAD = _STRENGTHS / (_STRENGTHS + 1) ** 1.5
_MOST_IDS = 5000  # that κ is fitted to, which settle it well enough
_SLOPE_PRECISION = 4.0  # of its normal prior, around 1
_MOST_VARIANCE = 0.99  # of an observation's, that can lie between ids
_UNKNOWN_VARIANCE = 0.1  # the most that the error of a variance is taken to be
_LEAST_KEPT = 0.02  # of an expected probability
_LEAST_RISE = 0.1  # of the odds' curve against the baseline. A flatter one has no shape to lend
_ROUNDS = 3  # of fitting the variances and the centre in turn


class _Residuals(NamedTuple):
    """Standardised. The usual action comes first, and an observation has k components."""

    visits: np.ndarray  # [id, state, action, 1]
    sums: np.ndarray  # [id, state, action, k]
    squares: np.ndarray  # the same, summed over single observations
    weights: np.ndarray  # [state, action, k]: how the components are averaged

    def of_action(self, u: int) -> "_Residuals":
        return _Residuals(*(own[..., u, :] for own in self))

    def less(self, shift: np.ndarray) -> "_Residuals":
        squares = self.squares - 2 * shift * self.sums + self.visits * shift**2
        return self._replace(sums=self.sums - self.visits * shift, squares=squares)

    def averaged(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * values).sum(axis=-1, keepdims=True)


class _Estimate(NamedTuple):
    value: np.ndarray  # [state, 1]
    error: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.value, self.error)

    def beyond_doubt(self) -> np.ndarray:
        """A variance, shrunk to 0 where it is within its error."""
        return np.maximum(self.value - ratio(self.error**2, self.value), 0)


class _Spread(NamedTuple):
    """Between ids. Each is [state, 1]."""

    baseline: np.ndarray  # a variance
    slope: np.ndarray
    effect: np.ndarray  # a variance

    def precisions(self, visits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[id, state, 1]: of the mean residual under each action, given b and e."""
        other = np.minimum(self.slope**2 * self.baseline + self.effect, _MOST_VARIANCE)
        return visits[:, :, 0] / (1 - self.baseline), visits[:, :, 1] / (1 - other)

    def predicted(self, seen: _Residuals, noise: np.ndarray | None = None) -> np.ndarray:
        """[id, state, action, k]: the posterior mean of the departures, or with standard normal
        `noise` of that shape a draw."""
        means = ratio(seen.sums, seen.visits)
        usual, other = self.precisions(seen.visits)
        through = other / (1 + self.effect * other)  # the other action's, when e is unknown
        variance = self.baseline / (1 + self.baseline * (usual + self.slope**2 * through))
        b = variance * (usual * means[:, :, 0] + self.slope * through * means[:, :, 1])
        if noise is not None:
            b = b + np.sqrt(variance) * noise[:, :, 0]
        e = self.effect * through * (means[:, :, 1] - self.slope * b)
        if noise is not None:
            e = e + np.sqrt(self.effect / (1 + self.effect * other)) * noise[:, :, 1]
        return np.stack([b, self.slope * b + e], axis=2)

    def centre(self, seen: _Residuals) -> np.ndarray:
        """[state, action, k]: how far the average id lies from the average observation.

        They differ because those who tend to stay in a state are seen in it more often. It is the
        generalised least-squares mean, in which an id's repeats count for less.
        """
        seen = seen.less(ratio(seen.sums.sum(axis=0), seen.visits.sum(axis=0)))
        precision = np.stack(self.precisions(seen.visits), axis=2)

        def pull(residuals: _Residuals) -> np.ndarray:
            rest = ratio(residuals.sums, seen.visits) - self.predicted(residuals)
            return (precision * rest).sum(axis=0)

        units = [seen._replace(sums=seen.visits * unit[:, None]) for unit in np.eye(2)]
        return np.linalg.pinv(np.concatenate([pull(unit) for unit in units], axis=2)) @ pull(seen)


def _covariance(seen: _Residuals, known: np.ndarray | float, guess: np.ndarray) -> _Estimate:
    """Between two observations of one id and action, beyond what is `known`, by moments."""
    pairs = np.maximum(seen.visits * (seen.visits - 1), 0)
    products = np.where(pairs > 0, seen.averaged(seen.sums**2 - seen.squares), 0) - pairs * known
    weight = 1 / (1 + np.maximum(seen.visits - 1, 0) * guess) ** 2
    total = (weight * pairs).sum(axis=0)
    value = ratio((weight * products).sum(axis=0), total)
    scatter = np.sqrt(((weight * (products - pairs * value)) ** 2).sum(axis=0))
    # A few ids can agree by chance, so the error is at least that of normal noise.
    error = ratio(np.maximum(scatter, np.sqrt(2 * (weight**2 * pairs).sum(axis=0))), total, np.inf)
    return _Estimate(value, error)


def _of_other_action(
    seen: _Residuals, baseline: np.ndarray, guess: np.ndarray
) -> tuple[_Estimate, _Estimate]:
    """The slope and the effects' variance, from what the usual action predicts of the other."""
    usual, other = seen.of_action(0), seen.of_action(1)
    trust = baseline / (1 + (usual.visits - 1) * baseline)
    b, doubt = trust * usual.sums, trust * (1 - baseline)
    weight = 1 / (1 + np.maximum(other.visits - 1, 0) * (guess + doubt))
    precision = _SLOPE_PRECISION + (weight * other.visits * other.averaged(b**2)).sum(axis=0)
    slope = (_SLOPE_PRECISION + (weight * other.averaged(b * other.sums)).sum(axis=0)) / precision
    effect = _covariance(other.less(slope * b), slope**2 * doubt, guess + doubt)
    return _Estimate(slope, precision**-0.5), effect


class _Model(NamedTuple):
    spread: _Spread
    slope: _Estimate
    effect: _Estimate

    @classmethod
    def of(cls, seen: _Residuals, baseline: np.ndarray, guess: np.ndarray) -> "_Model":
        slope, effect = _of_other_action(seen, baseline, guess)
        return cls(_Spread(baseline, slope.value, effect.beyond_doubt()), slope, effect)

    def draw(self, rng: np.random.Generator, baseline: np.ndarray) -> _Spread:
        return _Spread(baseline, self.slope.draw(rng), _drawn_variance(rng, self.effect))


def _drawn_variance(rng: np.random.Generator, variance: _Estimate) -> np.ndarray:
    bounded = _Estimate(
        np.maximum(variance.value, 0), np.minimum(variance.error, _UNKNOWN_VARIANCE)
    )
    return np.minimum(np.abs(bounded.draw(rng)), _MOST_VARIANCE)


class Departures(NamedTuple):
    usual: np.ndarray  # [id, state, action, ...]: to add to what was expected
    draw: Callable[[np.random.Generator], np.ndarray]


def _usual_first(visits: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What swaps the actions of [id, state, action, k] in some states, and also back again."""
    swapped = (np.diff(visits.sum(axis=0), axis=1) > 0).reshape(-1, 1, 1)
    return lambda values: np.where(swapped, values[:, :, ::-1], values)


def _strengths(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """[value, state]: the posterior of κ, from counts [id, state, next] that are
    Dirichlet-multinomial."""
    every = -(-len(counts) // _MOST_IDS)
    counts, expected = counts[::every], expected[::every]
    entries = np.nonzero(counts)
    hits, chances, visits = counts[entries], expected[entries], counts.sum(axis=2)
    likelihood = []
    for kappa in _STRENGTHS:
        moves = gammaln(hits + kappa * chances) - gammaln(kappa * chances)
        totals = (gammaln(visits + kappa) - gammaln(kappa)).sum(axis=0)
        likelihood.append(np.bincount(entries[1], moves, counts.shape[1]) - totals)
    return softmax(likelihood, axis=0)


def shifted(p: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Probabilities [..., next] plus a change, as far as they stay probabilities."""
    p = np.maximum(p + change, _LEAST_KEPT * p)
    return p / p.sum(axis=-1, keepdims=True)


def _bend(p: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """[id, state, next]: what to add to the baselines, before the slope, for the other action.

    A straight line promises the full effect of a call to people who hardly ever move. They would
    then rank first, as they would keep the gain longest. Calls that multiply the odds do little
    for them, and a log can seldom tell the two apart. Wrongly trusting the odds only forgoes some
    gain, so their curve is taken, less its own line, which the data have settled.
    """
    usual, other = p[:, :, 0], p[:, :, 1]
    own = shifted(usual, baseline * np.sqrt(usual * (1 - usual)))
    odds = other * ratio(own, usual, 1)
    curve = ratio(odds, odds.sum(axis=2, keepdims=True)) - other
    curve = ratio(curve, np.sqrt(other * (1 - other)))
    curve, centred = curve - curve.mean(axis=0), baseline - baseline.mean(axis=0)
    rise = ratio((curve * centred).sum(axis=0), (centred**2).sum(axis=0))
    return np.where(rise > _LEAST_RISE, ratio(curve, rise) - centred, 0)


def of_transitions(counts: np.ndarray, expected: np.ndarray) -> Departures:
    """Both are [id, state, action, next]."""
    swap = _usual_first(counts.sum(axis=3))
    counts, expected = swap(counts), swap(expected)
    visits, totals = counts.sum(axis=3, keepdims=True), counts.sum(axis=0)
    # As in Pearson's χ², over the next states that were seen.
    weights = np.where(totals > 0, 1 - ratio(totals, totals.sum(axis=2, keepdims=True)), 0)
    weights = ratio(weights, weights.sum(axis=2, keepdims=True))

    def residuals(p: np.ndarray) -> _Residuals:
        variance = p * (1 - p)
        squares = ratio(counts * (1 - 2 * p) + visits * p**2, variance)
        return _Residuals(visits, ratio(counts - visits * p, np.sqrt(variance)), squares, weights)

    p, guess = expected, np.zeros((counts.shape[1], 1))
    for last in np.arange(_ROUNDS) == _ROUNDS - 1:
        posterior, seen = _strengths(counts[:, :, 0], p[:, :, 0]), residuals(p)
        kappa = np.exp(np.log(_STRENGTHS) @ posterior)[:, None]
        model = _Model.of(seen, 1 / (kappa + 1), guess)
        guess = model.spread.effect
        if not last:
            centre = model.spread.centre(residuals(expected))
            p = shifted(expected, centre * np.sqrt(expected * (1 - expected)))
    scale = np.sqrt(p * (1 - p))

    def departures(spread: _Spread, noise: np.ndarray | None = None) -> np.ndarray:
        standard = spread.predicted(seen, noise)
        standard[:, :, 1] += spread.slope * _bend(p, standard[:, :, 0])
        return swap(p - expected + scale * standard)

    def draw(rng: np.random.Generator) -> np.ndarray:
        sums = (_EVEN_SPREAD[:, None] * posterior).cumsum(axis=0)
        kappa = _STRENGTHS[(sums[:-1] < sums[-1] * rng.random(sums.shape[1])).sum(axis=0)]
        # Noise with the correlations of one multinomial draw, so that a row still sums to 1.
        noise = np.sqrt(p) * rng.normal(size=p.shape)
        noise = ratio(noise - p * noise.sum(axis=3, keepdims=True), scale)
        return departures(model.draw(rng, 1 / (kappa[:, None] + 1)), noise)

    return Departures(departures(model.spread), draw)


def of_rewards(visits: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> Departures:
    """From the number of residuals, their sum and their sum of squares [id, state, action]."""
    swap = _usual_first(visits)
    scale = np.sqrt(ratio(squares.sum(axis=(0, 2)), visits.sum(axis=(0, 2))))[:, None]
    parts = visits, ratio(sums, scale), ratio(squares, scale**2)
    visits, sums, squares = (swap(part[..., None]) for part in parts)
    seen = _Residuals(visits, sums, squares, np.ones(visits.shape[1:]))
    baseline = guess = np.zeros_like(scale)
    for _ in range(_ROUNDS):
        between = _covariance(seen.of_action(0), 0, baseline)
        baseline = np.minimum(between.beyond_doubt(), _MOST_VARIANCE)
        model = _Model.of(seen, baseline, guess)
        guess = model.spread.effect

    def draw(rng: np.random.Generator) -> np.ndarray:
        spread = model.draw(rng, _drawn_variance(rng, between))
        return scale * swap(spread.predicted(seen, rng.normal(size=sums.shape)))[..., 0]

    return Departures(scale * swap(model.spread.predicted(seen))[..., 0], draw)
