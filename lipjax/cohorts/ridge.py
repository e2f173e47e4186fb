"""Ridge regressions on people's terms, with strengths chosen by cross-validation over ids.

Each (state, action) has coefficients of its own: a baseline, plus an effect if it is active. Both
have a part that all states share and a part for each state. Every part has its own strength, so a
feature that only shifts people's baselines is not taken to change what a call does for them.
The libraries' logistic regressions have one strength, no offsets and no Hessian, so none serves.

A strength is written as the variance of a normal prior. 0 leaves the part out. After those of the
parts comes a factor for each feature, on the variances of the effects that involve it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert
from scipy.special import log_softmax

from lipjax import rows
from lipjax.cohorts.design_matrix import TermKinds

N_FOLDS = 5

_VARIANCES = (0, *np.geomspace(1e-3, 4, 7))
_FACTORS = (0, 0.2, 1)
_STRAIGHT, _BENT, _EFFECTS = (0, 1, 2, 3), (4, 5), (5, 2, 3)  # places among the variances
_PILOT = (0.1, 0.1, 0.1, 0.1, 0, 0)  # variances of the fit around which the loss is expanded
_ENTRY_FEE = 1.5  # the held-out log-likelihood that a part must add, or else it is left out
_CLEAR = 4.0  # what all parts must add beyond their fees, times the dispersion
_INTERCEPT = 10.0  # its prior variance
_MOST_STEPS, _CONVERGED = 30, 0.02  # of Newton's method, and a gain in log-likelihood that ends it


class PairSample(NamedTuple):
    """What was seen in one (state, action), with a row for each id that was there."""

    terms: np.ndarray  # [id, term]
    person: np.ndarray  # [id]: places in `Regression.fold`
    # From linear predictors [id, k] to the log-likelihood, its gradient [id, k] in them, and its
    # curvature [id, k, k].
    likelihood: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def contrasts(seen: np.ndarray) -> np.ndarray:
    """[next, k]: a basis of the logits that sum to 0 over the `seen` next states."""
    basis = np.zeros((len(seen), seen.sum() - 1))
    basis[seen] = helmert(seen.sum()).T / np.sqrt(2)
    return basis


def multinomial(
    terms: np.ndarray, person: np.ndarray, counts: np.ndarray, p: np.ndarray, basis: np.ndarray
) -> PairSample:
    """Counts [id, next], whose logits depart from those of `p` [next] along the `basis`."""
    possible = p > 0
    counts, offset, basis = counts[:, possible], np.log(p[possible]), basis[possible]
    visits, squares = counts.sum(axis=1, keepdims=True), basis[:, :, None] * basis[:, None]

    def likelihood(linear: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        # With ids along the last axis, sums over a few next states are quick.
        logs = log_softmax(offset[:, None] + basis @ linear.T, axis=0).T
        chances = np.exp(logs)
        mean = chances @ basis
        spread = np.tensordot(chances, squares, 1) - mean[:, :, None] * mean[:, None]
        return (counts * logs).sum(), counts @ basis - visits * mean, visits[..., None] * spread

    return PairSample(terms, person, likelihood)


def normal(
    terms: np.ndarray, person: np.ndarray, sums: np.ndarray, visits: np.ndarray
) -> PairSample:
    """Each id's sum of so many values, which have variance 1."""
    sums, visits = sums[:, None], visits[:, None]

    def likelihood(linear: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value = (linear * (sums - visits * linear / 2)).sum()
        return value, sums - visits * linear, visits[..., None]

    return PairSample(terms, person, likelihood)


class RidgeFit(NamedTuple):
    coefficients: np.ndarray  # [sample, k, term]
    variances: tuple[float, ...]
    dual: np.ndarray  # the used coefficients, times the inverse of their prior covariance
    root: np.ndarray  # of their posterior covariance
    used: np.ndarray  # bool [term]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Other coefficients, by the normal approximation."""
        noise = np.zeros_like(self.coefficients)
        drawn = self.root @ rng.normal(size=len(self.root))
        noise[..., self.used] = drawn.reshape(*noise.shape[:2], -1)
        noise[..., 0] = 0  # the pooled arm's own draws stand for the doubt in the intercepts
        return self.coefficients + noise


class _Expansion(NamedTuple):
    """A log-likelihood to second order: linear·θ − θ·curvature·θ/2."""

    linear: np.ndarray  # [..., coefficient]
    curvature: np.ndarray  # [..., coefficient, coefficient]

    def within(self, kept: np.ndarray) -> "_Expansion":
        return _Expansion(self.linear[..., kept], self.curvature[..., kept[:, None], kept])


class Regression(NamedTuple):
    samples: Sequence[PairSample]  # [row], for some of the states
    kinds: TermKinds
    width: int  # linear predictors
    fold: np.ndarray  # [person]: below `N_FOLDS`, or equal to it for one who is never held out

    def fit(self, earlier: RidgeFit | None) -> RidgeFit:
        """An `earlier` fit gives the variances and a first guess. Without it they are chosen."""
        if earlier is not None:
            return self._fit(earlier.variances, earlier.dual)
        pilot = self._fit(_PILOT + (1.0,) * self.kinds.uses.shape[1], None)
        return self._fit(self._cross_validated(pilot.coefficients.ravel()), None)

    def _fit(self, variances: tuple[float, ...], guess: np.ndarray | None) -> RidgeFit:
        used = self._shaped(self._prior(variances).diagonal()).sum(axis=(0, 1)) > 0
        samples = [sample._replace(terms=sample.terms[:, used]) for sample in self.samples]
        lean = self._replace(samples=samples, kinds=self.kinds.take(used))
        prior = lean._prior(variances)
        if guess is None or len(guess) != len(prior):  # a part of a log may show fewer states
            guess = np.zeros(len(prior))
        dual, curvature = lean._maximum(prior, guess)
        values, vectors = np.linalg.eigh(np.linalg.solve(_system(prior, curvature), prior))
        root = vectors * np.sqrt(np.maximum(values, 0))
        best = np.zeros((len(self.samples), self.width, len(used)))
        best[..., used] = lean._shaped(prior @ dual)
        return RidgeFit(best, variances, dual, root, used)

    def _shaped(self, theta: np.ndarray) -> np.ndarray:
        return theta.reshape(len(self.samples), self.width, len(self.kinds.degrees))

    def _prior(self, variances: Sequence[float]) -> np.ndarray:
        """The covariance of all coefficients."""
        row = np.arange(len(self.samples))
        same_state = rows.state_of(row)[:, None] == rows.state_of(row)
        both_active = np.outer(rows.is_active(row), rows.is_active(row))
        base, own_base, effect, own_effect, bent_base, bent_effect, *factors = variances
        relevance = np.where(self.kinds.uses, factors, 1).prod(axis=1)
        constant, straight, bent = (self.kinds.degrees == k for k in range(3))
        parts = (  # a covariance between rows, and its weight on each term
            (_INTERCEPT * np.eye(len(row)), constant),
            (base + own_base * same_state, straight),
            (both_active * (effect + own_effect * same_state), straight * relevance),
            (bent_base * (1 + same_state) / 2, bent),
            (both_active * bent_effect * (1 + same_state) / 2, bent * relevance),
        )
        blocks = [np.kron(own, np.diag(np.tile(weight, self.width))) for own, weight in parts]
        return np.sum(blocks, axis=0)

    def _log_likelihood(self, theta: np.ndarray) -> float:
        pairs = zip(self.samples, self._shaped(theta), strict=True)
        return sum(sample.likelihood(sample.terms @ own.T)[0] for sample, own in pairs)

    def _expanded(self, theta: np.ndarray, fold: int | None = None) -> _Expansion:
        gradients, blocks = [], []
        for sample, own in zip(self.samples, self._shaped(theta), strict=True):
            _, gradient, curvature = sample.likelihood(sample.terms @ own.T)
            kept = slice(None) if fold is None else self.fold[sample.person] == fold
            terms, curvature = sample.terms[kept], curvature[kept]
            gradients.append((gradient[kept].T @ terms).ravel())
            by_predictor = [
                terms.T @ (curvature[:, k, :, None] * terms[:, None]).reshape(len(terms), own.size)
                for k in range(self.width)
            ]
            blocks.append(np.vstack(by_predictor))
        whole = block_diag(*blocks)
        return _Expansion(np.concatenate(gradients) + whole @ theta, whole)

    def _maximum(self, prior: np.ndarray, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The penalised maximum by Newton's method, and the curvature near it.

        It works with θ = prior·dual, as a prior that leaves a part out has no inverse.
        """

        def objective(dual: np.ndarray) -> float:
            return self._log_likelihood(prior @ dual) - dual @ prior @ dual / 2

        value = objective(dual)
        for _ in range(_MOST_STEPS):
            linear, curvature = self._expanded(prior @ dual)
            step = np.linalg.solve(_system(curvature, prior), linear) - dual
            while (gain := objective(dual + step) - value) < -_CONVERGED:
                step /= 2
            dual, value = dual + step, value + gain
            if not gain > _CONVERGED:
                break
        return dual, curvature

    def _cross_validated(self, theta: np.ndarray) -> tuple[float, ...]:
        """The variances that predict held-out ids best, by a search along each in turn.

        With the log-likelihood expanded around `theta`, a fold's refit is one linear solve.
        """
        parts = [self._expanded(theta, fold) for fold in range(N_FOLDS + 1)]
        by_fold = _Expansion(*map(np.array, zip(*parts, strict=True)))
        held_out = _Expansion(*(own[:N_FOLDS] for own in by_fold))
        training = _Expansion(*(own.sum(axis=0) - own[:N_FOLDS] for own in by_fold))
        scores: dict[tuple[float, ...], float] = {}

        def score(variances: tuple[float, ...]) -> float:
            if variances not in scores:
                prior = self._prior(variances)
                kept = np.flatnonzero(prior.diagonal())
                prior = prior[kept[:, None], kept]
                seen, unseen = training.within(kept), held_out.within(kept)
                dual = np.linalg.solve(_system(seen.curvature, prior), seen.linear[..., None])
                fits = prior @ dual
                value = (fits * (unseen.linear[..., None] - unseen.curvature @ fits / 2)).sum()
                scores[variances] = value - _ENTRY_FEE * np.count_nonzero(variances[: len(_PILOT)])
            return scores[variances]

        def searched(best: tuple[float, ...], places: Iterable[int]) -> tuple[float, ...]:
            for k in places:
                values = _VARIANCES if k < len(_PILOT) else _FACTORS
                best = max([best, *((*best[:k], x, *best[k + 1 :]) for x in values)], key=score)
            return best

        none = (0.0,) * len(_PILOT) + (1.0,) * self.kinds.uses.shape[1]
        best = searched(none, 2 * _STRAIGHT)
        best = searched(best, _BENT)
        best = searched(best, range(len(_PILOT), len(none)))
        best = searched(best, _EFFECTS)
        # Features that only seem to matter still do harm: they send all calls to the same people.
        is_clear = score(best) - score(none) > _CLEAR * self._dispersion(theta)
        return best if is_clear else none

    def _dispersion(self, theta: np.ndarray) -> float:
        """How much more ids scatter than if those with the same features were alike."""
        by_person, squares, expected = np.zeros((len(self.fold), self.width)), 0.0, 0.0
        for sample, own in zip(self.samples, self._shaped(theta), strict=True):
            _, gradient, curvature = sample.likelihood(sample.terms @ own.T)
            by_person[sample.person] += gradient
            squares += (gradient**2).sum()
            expected += np.einsum("ikk->", curvature)
        return max(squares, (by_person**2).sum(), expected) / expected if expected > 0 else 1.0


def _system(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.eye(left.shape[-1]) + left @ right
