"""Philox-2×32-10 (Salmon, Moraes, Dror and Shaw, *Parallel random numbers: as easy as 1, 2, 3*).

It is written inline because `jax.random` runs as a loop of its own on a CPU, which costs more
than the rest of a step. A *stream* is a uint64: the Philox key, then the high word of the counter.
The low word of the counter is the position in the stream.
"""

import hashlib

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lipjax.errors import LipjaxError
from lipjax.sampling.fusion import barrier

LOW = np.uint64(0xFFFFFFFF)


def bits(stream: ArrayLike, position: ArrayLike) -> Array:
    """The 64 random bits at a position below 2³². They can also serve as a new stream."""
    word = jnp.asarray(stream, jnp.uint64)
    key, left, right = word >> 32, jnp.asarray(position).astype(jnp.uint64), word
    for _ in range(10):  # only the low halves matter, and they are masked where they are used
        product = (left & LOW) * np.uint64(0xD256D193)
        left, right = (product >> 32) ^ key ^ right, product
        key = key + np.uint64(0x9E3779B9)
    return (left << 32) | (right & LOW)


def words(stream: ArrayLike, count: int) -> Array:
    """uint32 [count]."""
    pairs = barrier(bits(stream, jnp.arange(-(-count // 2), dtype=jnp.uint64)))
    return barrier(jax.lax.bitcast_convert_type(pairs, jnp.uint32).ravel()[:count])


def uniform(stream: ArrayLike, position: ArrayLike) -> Array:
    """A float64 strictly between 0 and 1, with 52 random bits."""
    one_to_two = (bits(stream, position) >> 12) | np.uint64(0x3FF << 52)
    return barrier(jax.lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53))


def branch(stream: ArrayLike, number: ArrayLike) -> Array:
    """Another stream, at no cost: it differs in the counter. Branch 0 is the stream itself."""
    return jnp.asarray(stream, jnp.uint64) + jnp.asarray(number).astype(jnp.uint64)


def as_stream(key: Array) -> Array:
    """The stream for a JAX key."""
    if jax.dtypes.canonicalize_dtype(np.uint64) != np.uint64:
        raise LipjaxError("lipjax's kernels need 64-bit types: call them `with jax.enable_x64():`")
    data = jax.random.key_data(key).astype(jnp.uint64)
    return (data[..., 0] << 32) | data[..., 1]


def as_key(stream: Array) -> Array:
    """The JAX key for a stream."""
    data = jnp.stack([stream >> 32, stream & LOW], axis=-1).astype(jnp.uint32)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def replicate_streams(seed: int, cell: str, count: int) -> np.ndarray:
    """uint64 [count]: the stream of replicate k depends on the seed, the cell and k alone."""
    texts = (f"{seed}/{cell}/{k}".encode() for k in range(count))
    return np.array([int(hashlib.sha256(text).hexdigest()[:16], 16) for text in texts], np.uint64)
