"""Sampling cannot see an error of 1e-9 or a tail of 1e-15, so the sampler's parts are checked."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from lipjax.sampling import elementary
from lipjax.sampling.unimodal import SMALL_MEAN, Binomial, Hypergeometric

pytestmark = pytest.mark.usefixtures("x64")
FURTHEST = np.sqrt(-2 * np.log(2.0**-53))  # that `elementary.normal` can go


def laws(count, least, spread):
    """Means from `least` up, with margins that are balanced, lopsided and in between."""
    rng = np.random.default_rng(0)
    mean = least * np.exp(np.minimum(rng.exponential(spread, count), 14))
    p, q = np.where(
        rng.random((2, count)) < 0.7,
        rng.uniform(0.01, 0.55, (2, count)),
        0.5 * 0.01 ** rng.random((2, count)),
    ).clip(max=0.5)
    total = 2 * np.ceil(mean / p / q / 2)
    return Binomial(np.ceil(mean / p), p), Hypergeometric(
        total, np.ceil(total * p), np.ceil(total * q)
    )


def log_mass(law, k):
    """In 40 digits."""
    with mpmath.workdps(40):
        if isinstance(law, Binomial):
            n, p = map(mpmath.mpf, law)
            return mpmath.log(mpmath.binomial(n, k) * p**k * (1 - p) ** (n - k))
        total, marked, drawn = map(mpmath.mpf, law)
        ways = mpmath.binomial(marked, k) * mpmath.binomial(total - marked, drawn - k)
        return mpmath.log(ways / mpmath.binomial(total, drawn))


@jax.jit
def log_weight(law, k):
    weight = jax.vmap(law.cells().weight)(k)
    return jax.numpy.log(weight.factor) + weight.exponent


def test_elementary_functions():
    rng = np.random.default_rng(0)
    x, (u, v) = np.exp(rng.uniform(-40, 30, 5000)), rng.random((2, 5000))
    np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), 1e-15)
    small = -x / (1 + 2 * x)
    np.testing.assert_allclose(jax.jit(elementary.log1p)(small), np.log1p(small), 1e-15)
    expected = np.sqrt(-2 * np.log(u)) * np.sin(np.pi * (v - 0.5))
    np.testing.assert_allclose(jax.jit(elementary.normal)(u, v), expected, atol=1e-14)
    assert stats.norm.sf(FURTHEST) < 1e-17


@pytest.mark.parametrize("law", laws(8000, SMALL_MEAN, 2.5), ids=["binomial", "hypergeometric"])
@pytest.mark.long
def test_the_proposal_covers_the_law_and_the_expansion_keeps_its_bound(law):
    shape = law.shape()
    k = np.asarray(shape.proposal(np.linspace(-FURTHEST, FURTHEST, 401)[:, None]))
    possible, exact = (k >= 0) & (k <= law.most), np.asarray(log_weight(law, k))
    # The ceiling is lowest at the far end of the z that give each count.
    far = np.minimum((np.abs(k - shape.mean) + 0.5) / shape.width, FURTHEST)
    lowest = np.asarray(shape.ceiling(far))
    assert (exact < lowest)[possible].all()
    guess, error = map(np.asarray, shape.log_weight(k))
    assert (np.abs(exact - guess) < error + 1e-13 * (1 + shape.spread / 10))[possible].all()


@pytest.mark.parametrize("law", [*laws(40, SMALL_MEAN, 5), *laws(40, 0.1, 1)])
def test_weights_and_first_masses_against_high_precision(law):
    shape = law.shape()
    k = np.clip(np.round(shape.mean + shape.spread * np.linspace(-8, 8, 5)[:, None]), 0, law.most)
    found, none = np.asarray(log_weight(law, k)), np.asarray(jax.jit(type(law).none)(law))
    for j, own in enumerate(map(type(law)._make, zip(*law, strict=True))):
        if own.mean < SMALL_MEAN:
            assert none[j] == pytest.approx(float(mpmath.exp(log_mass(own, 0))), rel=1e-13)
        else:
            expected = [float(log_mass(own, x) - log_mass(own, k[2, j])) for x in k[:, j]]
            # A mean is only known to 1e-16 of itself, which tilts a wide law by that much a count.
            assert found[:, j] - found[2, j] == pytest.approx(
                expected, abs=1e-13 + 5e-15 * float(shape.spread[j])
            )
