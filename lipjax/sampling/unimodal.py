"""One binomial or hypergeometric draw for each element, exact to double precision.

Either law is that of a table of Poisson counts, given its margins: two cells for the binomial and
four for the hypergeometric. The draw is the count in the cell with the smallest mean. A small mean
is drawn by inversion. A larger one is drawn by rejection from a normal law, which fits so closely
that about one try in σ is lost, so that a whole array needs few rounds. For a wide law, a
polynomial decides nearly every try, and the exact weights are seldom computed.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lipjax.sampling import elementary, philox
from lipjax.sampling.elementary import Weight, log1p, poisson
from lipjax.sampling.fusion import barrier

SMALL_MEAN = 10
_TERMS = 47  # of an inversion: a mean below 10 exceeds this with probability under 1e-17
_WIDE = 20  # the σ from which no proposal is further from the mean than half of any cell
_REJECTED, _UNSURE = -1.0, -2.0


class Places(NamedTuple):
    """Where each element finds its random numbers, so that no draw depends on its neighbours."""

    streams: Array
    slots: Array  # distinct for the elements of one stream, and below 2³⁰

    def uniforms(self, turn: Array | int, count: int) -> Array:
        """[count, element ...], for a count of at most 4."""
        which = jnp.arange(count).reshape(-1, *[1] * self.slots.ndim)
        # Each turn has a key of its own. Callers branch their streams by the counter.
        own = philox.branch(self.streams, jnp.asarray(turn, jnp.uint64) << 32)
        return philox.uniform(own, 4 * self.slots + which)


class Cells(NamedTuple):
    """Each is [cell, element ...]. With a draw of k, a cell holds base ± k, by turns + and −."""

    base: Array
    mean: Array

    @classmethod
    def of(cls, bases: Sequence[Array | float], mean: Array) -> "Cells":
        base = _stack(bases, mean)
        return cls(base, base + _signs(base) * mean)

    def weight(self, k: Array) -> Weight:
        """In proportion to the probability of k, and about 1 at the mean."""
        own = poisson(self.base + _signs(self.base) * k, self.mean)
        return Weight(
            reduce(jnp.multiply, barrier(own.factor)), reduce(jnp.add, barrier(own.exponent))
        )


def _stack(parts: Sequence[Array | float], like: Array) -> Array:
    """`jnp.stack` by selects, which fuse with the arithmetic around them."""
    which = jnp.arange(len(parts)).reshape(-1, *[1] * like.ndim)
    stacked = jnp.zeros((len(parts), *like.shape))
    for j, part in enumerate(parts):
        stacked = jnp.where(which == j, part, stacked)
    return stacked


def _signs(cells: Array) -> Array:
    return (1.0 - 2 * (jnp.arange(len(cells)) & 1)).reshape(-1, *[1] * (cells.ndim - 1))


class Shape(NamedTuple):
    """A law's outline. Its constants come from the expansion of the log of `Cells.weight` about the
    mean, with room to spare, and the tests check both bounds from the smallest mean up."""

    mean: Array
    spread: Array  # σ
    skew: Array  # σ⁴·Σ ±1/m², over the cells' means m
    squares: Array  # σ⁴·Σ 1/m²
    cubes: Array  # σ⁶·Σ 1/m³

    @classmethod
    def of(cls, mean: Array, p: Array, q: Array | float) -> "Shape":
        """p and q are the smaller margins, as shares."""
        spread = jnp.sqrt(mean * (1 - p) * (1 - q))
        squares, cubes = ((1 - j * p * (1 - p)) * (1 - j * q * (1 - q)) for j in (2, 3))
        return cls(mean, spread, (1 - 2 * p) * (1 - 2 * q), squares, cubes)

    @property
    def width(self) -> Array:
        return self.spread + 0.27 + 1.25 * self.skew

    def proposal(self, z: Array) -> Array:
        """The count that a standard normal z proposes."""
        return jnp.floor(self.mean + self.width * z + 0.5)

    def ceiling(self, z: Array) -> Array:
        """A bound on the log of that count's weight, in proportion to z's own density."""
        return 0.27 * (1 / self.spread) - z * z / 2

    def log_weight(self, k: Array) -> tuple[Array, Array]:
        """To fourth order, and a bound on the error, which is infinite for a narrow law."""
        unit = 1 / self.spread
        z = (k - self.mean) * unit
        square, third = z * z, self.skew * z * (z * z / 6 - 0.5)
        fourth = square * (self.squares / 4 - self.cubes * square / 12) - 1 / 12
        error = (jnp.abs(z) * (square * (square / 8 + 0.5) + 0.25) + 0.1) * unit**3
        return (third + fourth * unit) * unit - square / 2, jnp.where(
            self.spread >= _WIDE, error, jnp.inf
        )


class Binomial(NamedTuple):
    """n trials, with p ≤ ½."""

    n: Array
    p: Array

    @property
    def mean(self) -> Array:
        return self.n * self.p

    @property
    def most(self) -> Array:
        return self.n

    def shape(self) -> Shape:
        return Shape.of(self.mean, self.p, 0.0)

    def cells(self) -> Cells:
        return Cells.of([0.0, self.n], self.mean)

    def none(self) -> Array:
        return jnp.exp(self.n * log1p(-self.p))

    def ratios(self) -> Callable[[int], Array]:
        """P(j)/P(j − 1)."""
        odds = self.p / (1 - self.p)
        return lambda j: (self.n + 1) * odds * (1 / j) - odds


class Hypergeometric(NamedTuple):
    """The marked items among those drawn. Neither are more than half of the total."""

    total: Array
    marked: Array
    drawn: Array

    @property
    def mean(self) -> Array:
        return self.marked * self.drawn * (1 / self.total)

    @property
    def most(self) -> Array:
        return jnp.minimum(self.marked, self.drawn)

    @property
    def _neither(self) -> Array:
        return self.total - self.marked - self.drawn

    def shape(self) -> Shape:
        share = 1 / self.total
        return Shape.of(self.mean, self.marked * share, self.drawn * share)

    def cells(self) -> Cells:
        return Cells.of([0.0, self.marked, self._neither, self.drawn], self.mean)

    def none(self) -> Array:
        total, marked, drawn = self
        counts = _stack([total, total - marked, total - drawn, self._neither], total)
        own = poisson(counts, counts + _stack([0.0, 0.0, 0.0, self.mean], total))
        factors, exponents = barrier(own)
        logs = barrier(log1p(_stack([marked, drawn], total) / -total))
        exponent = self.mean + drawn * logs[0] + marked * logs[1]
        exponent += exponents[0] - exponents[1] - exponents[2] + exponents[3]
        return factors[0] * factors[3] / (factors[1] * factors[2]) * jnp.exp(exponent)

    def ratios(self) -> Callable[[int], Array]:
        return lambda j: (
            (self.marked - (j - 1)) * (self.drawn - (j - 1)) / (j * (self._neither + j))
        )


Law = Binomial | Hypergeometric


def draw(law: Law, places: Places) -> Array:
    """float64. Work is done only if some element needs it."""
    mean = barrier(law.mean)

    def small_ones() -> Array:
        inverted = invert(law, places.uniforms(0, 1)[0], barrier(law.none()))
        return jnp.where(mean < SMALL_MEAN, inverted, _REJECTED)

    needed = ((mean > 0) & (mean < SMALL_MEAN)).any()
    found = lax.cond(needed, small_ones, lambda: jnp.where(mean > 0, _REJECTED, 0.0))
    return _reject(law, places, found)


def _reject(law: Law, places: Places, found: Array) -> Array:
    """Draws in place of those that are still rejected."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, turn = state
        u, shape = places.uniforms(turn, 3), law.shape()
        z = barrier(elementary.normal(u[0], u[1]))
        k = shape.proposal(z)
        height = barrier(shape.ceiling(z) + elementary.log(u[2]))
        guess, error = shape.log_weight(k)
        verdict = jnp.where(height < guess - error, k, _UNSURE)
        verdict = jnp.where((height > guess + error) | (k < 0) | (k > law.most), _REJECTED, verdict)
        found = jnp.where(found < 0, verdict, found)

        def exactly() -> Array:
            weight = barrier(law.cells()).weight(barrier(k))
            accepted = weight.factor > jnp.exp(height - weight.exponent)
            return jnp.where(found == _UNSURE, jnp.where(accepted, k, _REJECTED), found)

        return lax.cond((found == _UNSURE).any(), exactly, lambda: found), turn + 1

    return lax.while_loop(lambda state: (state[0] < 0).any(), attempt, (found, jnp.int32(1)))[0]


def exceeded(law: Law, u: Array, none: Array, terms: int) -> Array:
    """How many of the first `terms` cumulative probabilities are below u. `none` is the first."""
    k, mass, ratio = jnp.zeros_like(u), none, law.ratios()
    for j in range(1, terms + 1):
        u = u - mass
        k = k + (u > 0)
        mass = mass * ratio(j)
    return k


def invert(law: Law, u: Array, none: Array) -> Array:
    """The draw for a uniform u, if the mean is small."""
    k = exceeded(law, u, none, _TERMS)
    # Rounding can leave the masses 1e-15 short of 1. That sliver goes to 0.
    return jnp.where((k <= law.most) & (k < _TERMS), k, 0)
