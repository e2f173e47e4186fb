"""Tilted draws against SciPy's multinomial and hypergeometric laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

from lipjax.sampling import tilted
from lipjax.sampling.philox import replicate_streams
from tests.plain import agrees, fits

STREAMS = replicate_streams(0, "tilted", 20_000)
KERNEL = np.array(
    [
        [0.1, 0.2, 0.3, 0.15, 0.25],
        [0, 0, 1, 0, 0],
        [0.7, 0, 0, 0.3, 0],
        [0.1, 0.2, 0.3, 0.15, 0.25],
        [0, 0.5, 0.4, 0, 0.1],
    ]
)


def test_cumulants_keep_their_digits_at_both_ends():
    splits, theta = tilted.Splits.of(sparse.csr_array(KERNEL)), np.array([1.0, -2, -1, 0.5, 3])
    tiny, huge = splits.cumulants(np.outer([1e-14, 50], theta))
    assert tiny == pytest.approx(1e-14 * KERNEL @ theta, rel=1e-9, abs=0)
    assert huge == pytest.approx(np.log(KERNEL @ np.exp(50 * theta)))


@pytest.mark.long
def test_moves_follow_the_tilted_rows(x64):
    splits, theta = tilted.Splits.of(sparse.csr_array(KERNEL)), np.array([1.0, -2, -1, 0.5, 2])
    expected = KERNEL * np.exp(theta)
    expected /= expected.sum(axis=1, keepdims=True)
    move = jax.jit(tilted.move, static_argnums=4)
    for row, chances in enumerate(expected):
        visits = np.zeros((5, len(STREAMS)), np.int64)
        visits[row] = 7
        moved = np.asarray(move(splits.tree, splits.chances(theta[None])[0], STREAMS, visits, 5))
        assert (moved.sum(axis=0) == 7).all()
        assert fits(moved.sum(axis=1), chances)


@pytest.mark.long
def test_a_weighted_choice_is_hypergeometric_and_its_weights_stay_even(x64):
    def choose(counts, drawn):
        lanes = np.tile(np.array(counts)[:, None], len(STREAMS))
        return map(
            np.asarray, kernel(STREAMS, lanes, jnp.full(len(STREAMS), drawn), gains[:, None])
        )

    kernel, gains = jax.jit(tilted.choose), np.array([0.5, 0.0, -0.3, 9.0])
    taken, log_ratio = choose([4, 5, 3, 0], 5)
    assert (taken.sum(axis=0) == 5).all()
    for outcome in np.unique(taken, axis=1).T:
        weights = np.exp(log_ratio) * (outcome == taken.T).all(axis=1)
        chance = stats.multivariate_hypergeom.pmf(outcome, [4, 5, 3, 0], 5)
        assert agrees(weights.mean(), weights.std() / np.sqrt(len(STREAMS)), chance)

    # Ideal tilts would make this constant. Its spread must not grow with the number of arms.
    # As in the engine, the gains are charged what leaves the expected number of marks as it is.
    def marks(charge):
        return special.expit(special.logit(5 / 12) + gains - charge) @ [4, 5, 3, 0] - 5

    gains, spreads = gains - optimize.brentq(marks, -1, 1), []
    for size in 10**4, 10**10:
        taken, log_ratio = choose([4 * size, 5 * size, 3 * size, 0], 5 * size)
        spreads.append((log_ratio + gains @ taken).std())
    assert max(spreads) < 1  # one round of tilts would leave about N^1/4 times the gains' spread
