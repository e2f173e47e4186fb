"""Logarithms and Poisson weights from plain arithmetic, to double precision.

On a CPU, XLA takes a float64 logarithm or sine one number at a time. These vectorise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_ATANH = [1 / k for k in range(3, 25, 2)]  # enough for arguments up to 0.21
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_MANTISSA = 52


def _series(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


class _Ratio(NamedTuple):
    """log(x/y) = whole + 2·(w + rest), with w = (x − scaled)/(x + scaled)."""

    scaled: Array  # y, times the power of 2 that brings it nearest to x
    whole: Array  # the log of that power
    w: Array
    rest: Array  # atanh(w) − w

    @classmethod
    def of(cls, x: Array, y: Array, difference: Array) -> "_Ratio":
        x_bits, y_bits = (lax.bitcast_convert_type(part, jnp.int64) for part in (x, y))
        shift = (x_bits - y_bits + (1 << _MANTISSA - 1)) & -(1 << _MANTISSA)
        scaled = lax.bitcast_convert_type(y_bits + shift, jnp.float64)
        # The power as a float, by way of its bits: AVX2 cannot convert an int64.
        power = (
            lax.shift_right_logical(shift + (1 << 62), jnp.int64(_MANTISSA)) | 0x433 << _MANTISSA
        )
        whole = lax.bitcast_convert_type(power, jnp.float64) - (2.0**_MANTISSA + 1024)
        w = jnp.where(shift == 0, difference, x - scaled) / (x + scaled)
        return cls(scaled, whole * math.log(2), w, w * w * w * _series(_ATANH, w * w))

    @property
    def log(self) -> Array:
        return self.whole + 2 * (self.w + self.rest)


def log(x: Array) -> Array:
    """For positive x."""
    return _Ratio.of(x, jnp.ones_like(x), x - 1).log


def log1p(x: Array) -> Array:
    """For x > −1."""
    return _Ratio.of(1 + x, jnp.ones_like(x), x).log


def normal(u: Array, v: Array) -> Array:
    """A standard normal from two uniforms, by Box and Muller's transform."""
    angle = v - 0.5
    return jnp.sqrt(-2 * log(u)) * angle * _series(_SINE, angle * angle)


class Weight(NamedTuple):
    """The number factor·exp(exponent). A product of several needs only one `exp`."""

    factor: Array
    exponent: Array


def poisson(count: Array, mean: Array) -> Weight:
    """√(2π·mean) times the Poisson probability of a count ≥ 0, which is about 1 near the mean.

    Stirling's series is taken at count + 8, where it holds for every count. As in Loader's *Fast
    and accurate computation of binomial probabilities* (2000), nothing large is ever subtracted.
    """
    x = count + 8
    ratio, inverse = _Ratio.of(x, mean, x - mean), 1 / x
    deviance = x * (ratio.whole + 2 * ratio.rest) + (x - ratio.scaled) * ratio.w
    deviance += mean - ratio.scaled
    square = inverse * inverse
    exponent = 7.5 * ratio.log - deviance - inverse * _series(_STIRLING, square)
    pair = count * (count + 9)  # (count + j)(count + 9 − j) is this plus j(9 − j)
    rising = (pair + 8) * (pair + 14) * (pair + 18) * (pair + 20)
    return Weight(rising * square**4, exponent)
