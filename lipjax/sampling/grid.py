"""Binomial draws for any p and a small n, from one set of tables that all models share.

Tables of a model's own probabilities take longer to build than a short run takes to use them. So p
is cut at a grid: the successes below the cut come from the tables, and the few more among the
other trials come from a short inversion.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lipjax.sampling import unimodal
from lipjax.sampling.fusion import barrier
from lipjax.sampling.tables import BinomialTables, build_tables, from_tables

CUTS = 256  # in the range from 0 to 1
SIZES = (127, 1023)  # the largest n of each set of tables: the rest's mean stays below 10
_USUAL_TERMS = 12  # of the inversion, which a mean of 1 passes once in a billion draws


@cache
def tables(most: int) -> BinomialTables:
    """For every n up to `most`, which is one of `SIZES`."""
    built = build_tables(np.arange(CUTS // 2 + 1) / CUTS, most)
    assert built is not None
    return built


def binomial(shared: BinomialTables, places: unimodal.Places, n: Array, p: Array) -> Array:
    """int32: draws for p ≤ ½. Each slot uses its own random numbers of turns 0 and 1."""
    cut = jnp.floor(p * CUTS)
    below = barrier(from_tables(shared, places, cut.astype(jnp.int32), n))
    rest = unimodal.Binomial(
        (n - below).astype(jnp.float64), barrier((p * CUTS - cut) / (CUTS - cut))
    )
    u, none = places.uniforms(1, 1)[0], barrier(rest.none())

    def in_full(state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, own = barrier((state, (rest, u, none)))  # or XLA would lift the work out of the loop
        return unimodal.invert(*own), jnp.array(False)

    # A loop that runs at most once, since under `vmap` a `cond` would always run both branches.
    more = barrier(unimodal.exceeded(rest, u, none, _USUAL_TERMS))
    unsettled = ((more == _USUAL_TERMS) | (more > rest.n)).any()
    return below + lax.while_loop(lambda s: s[1], in_full, (more, unsettled))[0].astype(n.dtype)
