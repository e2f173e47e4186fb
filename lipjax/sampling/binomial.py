"""Binomial draws that are exact to double precision, for any n up to 10¹².

`binomial` needs no set-up. `from_tables` is several times faster where each p is fixed and n is
moderate: it adds one alias draw for each digit of n.

Arrays are [slot, ...] and streams are [...]: trailing axes, if any, run over replicates.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.sampling import philox
from lipjax.sampling.alias import alias_table
from lipjax.sampling.fusion import stored
from lipjax.sampling.select import blocks, gather, per_slot

TABLE_ENTRIES = 3_000_000
_SMALL_MEAN = 10  # BTRS holds from here on
_INVERSION_TERMS = 47  # a mean below 10 exceeds this with probability under 1e-17
_LANE = 32
_STIRLING = [
    math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - math.log(2 * math.pi) / 2
    for k in range(10)
]


def binomial(stream: Array, n: Array, p: Array) -> Array:
    """int64 [slot, ...]: independent Binomial(n, p) draws.

    Slots are dealt to a few lanes. Each lane works through its own, skipping those with nothing
    to draw and retrying where it is rejected, so the cost follows the slots with n > 0.
    """
    lanes = -(-len(n) // _LANE)
    least = jnp.minimum(p, 1 - p)
    lane = jnp.broadcast_to(per_slot(jnp.arange(lanes), n), (lanes, *n.shape[1:]))
    streams, width = jnp.broadcast_to(stream, lane.shape).ravel(), lane.size
    trials, rare, log_miss = (  # [turn, lane of any replicate]
        blocks(jnp.broadcast_to(part, n.shape), lanes).reshape(-1, width)
        for part in (n.astype(jnp.float64), least, stored(jnp.log1p(-least)))
    )
    turn_bits = jnp.uint32(1) << jnp.arange(len(trials), dtype=jnp.uint32)[:, None]

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        todo, drawn, tries = state
        current = todo & -todo
        turn = jnp.minimum(lax.population_count(current - 1), len(trials) - 1).astype(jnp.int32)
        slot = stored(turn * width + jnp.arange(width, dtype=jnp.int32))
        size, chance, log = stored([gather(x.ravel(), slot) for x in (trials, rare, log_miss)])
        u, v = (philox.uniform(streams, 2 * (tries * lanes + lane.ravel()) + j) for j in (0, 1))
        small = size * chance < _SMALL_MEAN
        k = jnp.where(
            small,
            lax.cond((small & (todo > 0)).any(), _inversion, _nothing, u, log, size, chance),
            lax.cond((~small & (todo > 0)).any(), _btrs, _nothing, u, v, size, chance),
        )
        drawn = jnp.where(turn_bits == current, k, drawn)
        return jnp.where(k >= 0, todo ^ current, todo), drawn, tries + 1

    todo = jnp.where((trials > 0) & (rare > 0), turn_bits, 0).sum(axis=0, dtype=jnp.uint32)
    start = todo, jnp.zeros_like(trials), jnp.int32(0)
    _, drawn, _ = lax.while_loop(lambda state: state[0].any(), attempt, start)
    k = drawn.reshape(-1, *n.shape[1:])[: len(n)].astype(jnp.int64)
    return stored(jnp.where(p > 0.5, n - k, k))


def _nothing(u: Array, *_: Array) -> Array:
    return u


def _inversion(u: Array, log_miss: Array, n: Array, p: Array) -> Array:
    """One try for a small mean and p ≤ ½: the draw, or −1."""
    odds, mass = p / (1 - p), jnp.exp(n * log_miss)
    k, scaled = jnp.zeros_like(u), (n + 1) * odds
    for j in range(1, _INVERSION_TERMS + 1):
        u = u - mass
        k = k + (u > 0)
        mass = mass * (scaled * (1 / j) - odds)
    return jnp.where((k <= n) & (k < _INVERSION_TERMS), k, -1)


def _btrs(u: Array, v: Array, n: Array, p: Array) -> Array:
    """One try for a large mean and p ≤ ½: the draw, or −1.

    Transformed rejection, from Hörmann, *The generation of binomial random variates* (1993).
    """
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    u = u - 0.5
    inverse = 1 / (0.5 - jnp.abs(u))
    k = stored(jnp.floor((2 * a * inverse + b) * u + n * p + 0.5))
    height = v * (2.83 + 5.1 / b) * spread / (a * inverse**2 + b)
    accepted = (k >= 0) & (k <= n) & (height <= jnp.exp(stored(log_ratio_to_mode(k, n, p))))
    return jnp.where(accepted, k, -1)


def log_ratio_to_mode(k: Array, n: Array, p: Array) -> Array:
    """log P(k) − log P(mode). Every logarithm is of a ratio near 1, so nothing large cancels."""
    mode = jnp.floor((n + 1) * p)
    shift, rest = k - mode, n - k + 1
    tilt = (rest * p - (k + 1) * (1 - p)) / ((k + 1) * (1 - p))
    logs = stored(jnp.log1p(stored(jnp.stack([shift / rest, shift / (mode + 1), tilt]))))
    errors = stored(_stirling(stored(jnp.stack([mode, n - mode, k, n - k]))))
    main = (n - mode + 0.5) * logs[0] - (mode + 0.5) * logs[1] + shift * logs[2]
    return main + (errors[0] + errors[1] - errors[2] - errors[3])


def _stirling(k: Array) -> Array:
    """log k! less Stirling's approximation at k + 1."""
    x = 1 / (k + 1)
    y = x * x
    error = x * (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188))))
    for j, exact in enumerate(_STIRLING):
        error = jnp.where(k == j, exact, error)
    return error


class Tables(NamedTuple):
    """Alias tables of Binomial(digit·baseᵖˡᵃᶜᵉ, p), for each distinct p, place and digit."""

    shifts: Array  # [place]: the bit at which it starts
    base: Array
    spans: Array  # int64 [p·place·digit]: first entry, width and least outcome, 21 or 22 bits each
    entries: Array  # float64: the alias, plus the probability of keeping the column


def build_tables(p: np.ndarray, most: int) -> Tables | None:
    """Tables for probabilities p ≤ ½ and every n up to `most`, unless they would be too large."""
    length = max(most.bit_length(), 1)
    for places in range(-(-length // 8), 5 if length < 21 else 0):
        bits = -(-length // places)
        if len(p) * places << bits > TABLE_ENTRIES:
            continue
        shifts = bits * np.arange(places)
        sizes = np.arange(1 << bits) << shifts[:, None]
        n, chance = np.broadcast_arrays(np.where(sizes <= most, sizes, 0).ravel(), p[:, None])
        n, chance = n.ravel(), chance.ravel()
        reach = 9.2 * np.sqrt(n * chance * (1 - chance)) + 16  # leaves out less than 1e-18
        low = np.maximum(n * chance - reach, 0).astype(np.int64)
        needed = np.minimum(n * chance + reach, n).astype(np.int64) - low + 1
        step = 2 ** np.maximum(np.log2(needed).astype(int) - 1, 0)  # few distinct widths
        widths = -(-needed // step) * step
        if widths.sum() <= TABLE_ENTRIES:
            starts = widths.cumsum() - widths
            entries = np.zeros(1 << int(widths.sum()).bit_length())  # padded to share compilations
            for width in np.unique(widths):
                own = (widths == width, None)
                keep, alias = alias_table(_pmf(low[own] + np.arange(width), n[own], chance[own]))
                packed = np.where(alias + keep >= alias + 1, np.arange(width), alias + keep)
                entries[starts[own] + np.arange(width)] = packed
            spans = starts << 42 | widths << 21 | low
            return Tables(*map(jnp.asarray, (shifts, np.int64(1 << bits), spans, entries)))
    return None


def _pmf(k: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """In proportion along each row. Ratios of neighbours keep digits that log-gammas would lose."""
    ratios = np.maximum(n - k + 1, 0) / np.maximum(k, 1) * (p / (1 - p))
    ratios[:, 0] = 1
    return ratios.cumprod(axis=1)


def from_tables(tables: Tables, stream: Array, n: Array, which: Array) -> Array:
    """int64 [slot, ...]: independent draws of Binomial(n, p[which[slot]])."""
    places, total = len(tables.shifts), jnp.zeros(n.shape, jnp.int32)
    for place in range(places):
        digit = (n >> tables.shifts[place]) & (tables.base - 1)
        table = per_slot((which * places + place) * tables.base, n) + digit
        span = stored(gather(tables.spans, stored(table.astype(jnp.int32))))
        start, width, low = (
            (span >> shift & 2**length - 1).astype(jnp.int32)
            for shift, length in ((42, 22), (21, 21), (0, 21))
        )
        scaled = philox.uniform(stream, per_slot(jnp.arange(len(n)) * places + place, n)) * width
        column = jnp.minimum(jnp.floor(scaled), width - 1)
        entry = stored(gather(tables.entries, stored(start + column.astype(jnp.int32))))
        alias = jnp.floor(entry)
        total += low + jnp.where(scaled - column < entry - alias, column, alias).astype(jnp.int32)
    return stored(total.astype(jnp.int64))


def hypergeometric(stream: Array, counts: Array, drawn: Array) -> Array:
    """int64 [colour, ...]: the colours of `drawn` items taken without replacement.

    Give every item a uniform ticket and take the lowest. The numbers of tickets below a threshold
    are binomial. If they are too few, all are taken and the search goes on among the others; if
    too many, it goes on among them. What is left to draw shrinks like its square root each time.
    """

    def undecided(pool: Array, left: Array) -> Array:
        return (left > 0) & (jnp.maximum(left, pool.max(axis=0)) < pool.sum(axis=0))

    def narrow(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        taken, pool, left, turn = state
        share = jnp.where(undecided(pool, left), left / jnp.maximum(pool.sum(axis=0), 1), 0)
        below = binomial(stored(philox.bits(stream, turn)), pool, share)
        fits = below.sum(axis=0) <= left
        accepted, pool = jnp.where(fits, below, 0), jnp.where(fits, pool - below, below)
        return taken + accepted, pool, left - accepted.sum(axis=0), turn + 1

    start = jnp.zeros_like(counts), counts, jnp.asarray(drawn, counts.dtype), jnp.int32(0)
    taken, pool, left, _ = lax.while_loop(lambda s: undecided(s[1], s[2]).any(), narrow, start)
    return taken + jnp.minimum(pool, left)
