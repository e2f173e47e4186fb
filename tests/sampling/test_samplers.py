import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

from lipjax.rows import apart
from lipjax.sampling import binomial, flows, moves, philox, select, tables, unimodal
from lipjax.sampling.alias import alias_table
from tests.plain import fits

pytestmark = pytest.mark.usefixtures("x64")
STREAMS = philox.replicate_streams(0, "test", 200_000)
draw_binomials = jax.jit(binomial.binomial)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers of Random123 for philox2x32-10
        ((0, 0), 0, 0xFF1DAE59_6CD10DF2),
        ((0xFFFFFFFF, 0xFFFFFFFF), 0xFFFFFFFF, 0x2C3F628B_AB4FD7AD),
        ((0x243F6A88, 0x85A308D3), 0x13198A2E, 0xDD7CE038_F62A4C12),
    ],
)
def test_philox_known_answers(counter, key, expected):
    assert int(philox.bits(np.uint64(key << 32 | counter[1]), np.uint64(counter[0]))) == expected


def follows(draws, law):
    """Goodness of fit in bins that reach out to both tails."""
    tail = np.geomspace(3e-5, 0.5, 25)
    edges = np.unique(law.ppf(np.concatenate([tail, 1 - tail])))
    counts = np.bincount(edges.searchsorted(draws), minlength=len(edges) + 1)
    low, high = law.support()
    inside = low <= np.min(draws) and np.max(draws) <= high
    return inside and fits(counts, np.diff(law.cdf(edges), prepend=0, append=1))


@pytest.mark.parametrize("p", [0, 1e-9, 0.01, 0.3, 0.5, 0.97, 1])
def test_binomial(p):
    for n in 0, 1, 7, 19, 20, 21, 40, 333, 999, 1001, 10**6, 10**9, 10**12:
        draws = np.asarray(draw_binomials(STREAMS, np.full((1, len(STREAMS)), n), np.float64(p)))[0]
        assert (
            (draws == n * p).all() if n == 0 or p in (0, 1) else follows(draws, stats.binom(n, p))
        )


def test_binomial_slots_are_independent_and_may_be_empty():
    n = np.where(np.arange(70) % 3 == 0, 0, 10 ** (np.arange(70) % 5))
    draws = np.asarray(
        draw_binomials(STREAMS[:20_000], np.tile(n[:, None], 20_000), np.float64(0.2))
    )
    assert not draws[n == 0].any()
    assert follows(draws.sum(axis=0), stats.binom(n.sum(), 0.2))


def test_tables():
    p = np.array([0, 1e-9, 0.013, 0.5])
    built, slots = tables.build_tables(p, 10**6), np.arange(4)[:, None]
    sample = partial(jax.jit(tables.from_tables), built, unimodal.Places(STREAMS, slots), slots)
    for n in 0, 1, 31, 128, 12_345, 10**6:
        draws = np.asarray(sample(np.full((4, len(STREAMS)), n)))
        assert not draws[0].any()
        assert (
            all(follows(draws[j], stats.binom(n, p[j])) for j in (1, 2, 3))
            if n
            else not draws.any()
        )
    assert tables.build_tables(p, 10**9) is None


def test_alias_tables_hold_their_laws():
    weights = np.random.default_rng(0).dirichlet(np.full(37, 0.1), 50)
    keep, alias = alias_table(weights)
    rebuilt = keep + [np.bincount(a, 1 - k, 37) for a, k in zip(alias, keep, strict=True)]
    np.testing.assert_allclose(rebuilt / 37, weights, atol=1e-15)


@pytest.mark.parametrize("scale", [1, 8, 30, 1000, 10**8])
def test_hypergeometric(scale):
    counts, drawn, size = scale * np.array([3, 0, 5, 2]), 4 * scale, 50_000
    arguments = STREAMS[:size], np.tile(counts[:, None], size), np.full(size, drawn)
    draws = np.asarray(jax.jit(binomial.hypergeometric)(*arguments))
    assert (draws.sum(axis=0) == drawn).all()
    assert not draws[1].any()
    for colours in [0], [2], [0, 3]:
        own = counts[colours].sum()
        # SciPy's exact quantiles take minutes at 1e9, where the law is normal to within 1e-4.
        spread = np.sqrt(drawn * own / counts.sum() * (1 - own / counts.sum()) * 0.6)
        exact = stats.hypergeom(counts.sum(), own, drawn)
        assert follows(
            draws[colours].sum(axis=0), exact if scale < 10**8 else stats.norm(0.4 * own, spread)
        )


@pytest.mark.parametrize("most", [300, 10**9])
@pytest.mark.long
def test_flows_are_sums_of_multinomials(most):
    wide = np.array([0.1, 0.2, 0.3, 0.15, 0.25])
    rows = np.array(
        [wide, [0, 1, 0, 0, 0], wide, *np.eye(5), np.eye(5)[0], [0, 0, 0, 1e-9, 1 - 1e-9]]
    )
    plan, visits = (
        flows.build(sparse.csr_array(rows), most, np.ones(10)),
        np.zeros((10, 50_000), int),
    )
    assert plan.bins[2] == plan.bins[0]
    visits[[0, 1, 2]] = [[most // 3], [7], [most // 2]]
    moved = (
        np.asarray(jax.jit(flows.flow)(plan, STREAMS[:50_000], apart(visits)))
        - 7 * np.eye(5)[1][:, None]
    )
    for targets in [0], [1], [2], [3], [4], [0, 4], [1, 2]:
        law = stats.binom(most // 3 + most // 2, wide[targets].sum())
        assert follows(moved[targets].sum(axis=0), law)


@pytest.mark.parametrize(
    ("size", "width", "first"), [(3, 3, 0), (9, 2, 0), (9, 7, 0), (9, 7, 65_530)]
)
def test_moves_follow_their_rows(size, width, first):
    rng, rows = np.random.default_rng(0), np.zeros((4, first + size))
    for row in rows[:3]:
        row[first + rng.choice(size, width, replace=False)] = rng.dirichlet(np.ones(width))
    rows[3, -1] = 1
    which, tables = np.arange(400_001, dtype=np.int32) % 4, moves.build(sparse.csr_array(rows))
    moved = np.asarray(moves.move(tables, STREAMS[0], which, np.full_like(which, first)))
    for j, row in enumerate(rows):
        assert fits(np.bincount(moved[which == j], minlength=len(row)), row)


@pytest.mark.parametrize("size", [5, 33, 1000, 5001])
@pytest.mark.long
def test_selection_against_sorting(size):
    rng = np.random.default_rng(size)
    candidates, scores = (
        rng.random(size) < 0.4,
        rng.integers(-3, 4, size) * rng.choice([1, 0.5], size),
    )
    first, any_of, top = map(jax.jit, (select.first, select.any_of, select.top))
    for count in 0, 1, size // 4, int(candidates.sum()), size:
        assert (first(candidates, count) == candidates & (candidates.cumsum() <= count)).all()
        chosen = np.asarray(any_of(STREAMS[count], candidates, count))
        assert chosen.sum() == (chosen & candidates).sum() == min(count, candidates.sum())
        best = scores[np.asarray(top(STREAMS[count], scores, count))]
        assert sorted(best, reverse=True) == sorted(scores, reverse=True)[:count]
    for bins in 6, 50:
        index = rng.integers(bins, size=(3, size), dtype=np.int32)
        found = jax.jit(jax.vmap(select.histogram, (0, None)), static_argnums=1)(index, bins)
        assert (found == np.array([np.bincount(own, minlength=bins) for own in index])).all()


@pytest.mark.parametrize(("size", "scale"), [(2, 9), (5, 1), (17, 40), (68, 3), (300, 500)])
@pytest.mark.long
def test_hypergeometric_trees_of_any_size(size, scale):
    rng = np.random.default_rng(size)
    counts = scale * rng.integers(6, size=size) + (np.arange(size) < 2)
    total, count, draw = (
        counts.sum(),
        3000 if size > 100 else 20_000,
        jax.jit(binomial.hypergeometric),
    )
    for drawn in 0, total // 7, total - total // 3, total + 5:
        arguments = STREAMS[:count], np.tile(counts[:, None], count), np.full(count, drawn)
        draws = np.asarray(draw(*arguments))
        assert (draws.sum(axis=0) == min(drawn, total)).all()
        assert ((draws >= 0) & (draws <= counts[:, None])).all()
        for colours in ([0], [1], [0, *range(2, size, 3)]) if 0 < drawn < total else ():
            law = stats.hypergeom(total, counts[colours].sum(), drawn)
            assert follows(draws[colours].sum(axis=0), law)


@pytest.mark.parametrize("most", [2000, 10**9])
@pytest.mark.long
def test_flows_skip_only_what_is_empty(most):
    """Sixty rows that each split their arms between states 0 and 1, and are not full as planned."""
    p = np.linspace(0.1, 0.6, 60)
    kernel = sparse.csr_array(np.column_stack([p, 1 - p, np.zeros((60, 28))]))
    plan, flow = flows.build(kernel, most, -np.arange(60.0)), jax.jit(flows.flow)
    for row, n in (0, most), (20, 7), (59, most // 20):
        visits = np.zeros((60, 8000), int)
        visits[row, 1:] = n
        moved = np.asarray(flow(plan, STREAMS[:8000], apart(visits)))
        assert (moved.sum(axis=0) == visits[row]).all()
        assert follows(moved[0, 1:], stats.binom(n, p[row]))


@pytest.mark.parametrize("size", [1, 3, 16, 17, 256, 300])
def test_spending_against_a_running_sum(size):
    rng = np.random.default_rng(size)
    weights = rng.integers(3, size=(size, 200))
    amount = rng.integers(weights.sum(axis=0) + 3)
    place, left = map(np.asarray, jax.jit(select.spend)(weights, amount))
    covered = weights.cumsum(axis=0) <= amount
    assert (np.minimum(place, size) == covered.sum(axis=0)).all()
    assert (left == amount - (weights * covered).sum(axis=0)).all()


def test_every_subset_is_equally_likely():
    candidates = jnp.array([1, 0, 1, 1, 0, 1, 1], bool)
    chosen = jax.jit(jax.vmap(lambda stream: select.any_of(stream, candidates, 2)))(
        STREAMS[:50_000]
    )
    law = np.zeros(128)
    law[[2**a + 2**b for a, b in itertools.combinations([0, 2, 3, 5, 6], 2)]] = 0.1
    assert fits(np.bincount(np.asarray(chosen) @ 2 ** np.arange(7), minlength=128), law)
