from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lipjax as lj
from lipjax.engines.kernels import arms
from lipjax.engines.registry import ENGINES
from lipjax.engines.runtime import devices, driver, loop
from lipjax.meanfield import prepare, step
from lipjax.policies import Problem, get, priority
from lipjax.sampling import binomial, flows, fusion, select
from lipjax.sampling.philox import replicate_streams
from tests import plain

STREAMS = replicate_streams(0, "test", 5)


@pytest.mark.parametrize(
    ("bandit", "policy", "n_arms"),
    [
        (lj.load("nonindexable"), "lip", 20),
        (lj.load("nonindexable", 0.8, at_most=True), priority([1, -1, 2]), 20),
        (plain.mixed(), "lip", 9),
        (plain.mixed(), priority([1, 0, 1, 1, 0]), 9),
        (plain.mixed(0.7, at_most=True), "lip", 9),
        (plain.tied(0.2), "lip", 10),
    ],
)
@pytest.mark.long
def test_the_three_engines_agree(bandit, policy, n_arms):
    options = {"steps": 4000, "mean_field": False}
    exact = lj.sweep(bandit, policy, n_arms, engine="exact", **options)
    for engine in "arms", "counts":
        found = lj.sweep(bandit, policy, n_arms, engine=engine, **options)
        assert found.engine.item() == engine
        assert plain.agrees(found.reward, found.reward_se, exact.reward)
        assert plain.agrees(found.gap, found.gap_se, exact.gap, 1e-15)


def long_run_whittle(relaxation):
    return [own.index.round(9) for own in lj.whittle_index(relaxation.bandit)]


# The reference values for deadlines break ties of the long-run index at random.
UNIFORM_TIES = lj.policies.priority(long_run_whittle)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "n_arms", "engine", "expected"),
    [
        ("restart", 100, "arms", {"lip": (-2.2195, 3e-4), "whittle": (-2.2198, 2e-4)}),
        ("restart", 100, "counts", {"lip": (-2.2195, 3e-4)}),
        ("deadline", 5, "arms", {"lip": (-0.1812, 3e-4), UNIFORM_TIES: (-0.1912, 2e-4)}),
        ("deadline", 5, "arms", {"random": (-0.3827, 4e-4)}),
        ("deadline", 5, "counts", {"lip": (-0.1812, 3e-4)}),
        ("deadline-mixed", 20, "arms", {"lip": (-0.0077, 4e-4), UNIFORM_TIES: (-0.0147, 2e-4)}),
        ("deadline-mixed", 20, "arms", {"random": (-0.2650, 3e-4)}),
        ("cycle", 100, "counts", {"lip": (0.115431, 4.2e-5)}),
        ("cycle", 1000, "arms", {"lip": (0.114234, 7e-6)}),
        ("cycle", 1000, "arms", {"ftva": (0.12202, 2e-5), "id": (0.12234, 2e-5)}),
        ("conveyor", 1000, "arms", {"ftva": (0.01195, 3e-5), "id": (0.01211, 2e-5)}),
    ],
)
def test_reference_rewards(model, n_arms, engine, expected):
    options = {"engine": engine, "steps": 5000, "seeds": 16, "mean_field": False}
    found = lj.sweep(lj.load(model), list(expected), n_arms, **options).squeeze("n_arms")
    values, errors = np.transpose(list(expected.values()))
    assert plain.agrees(found.reward, found.reward_se, values, errors)
    assert plain.agrees(found.bound - found.gap, found.gap_se, values, errors)


@pytest.mark.long
@pytest.mark.parametrize(
    ("budget", "n_arms", "gaps", "errors"),
    [
        (0.3, [100, 1000, 10_000], [2.300e-3, 1.846e-4, 5.309e-6], [2e-6, 3e-7, 1e-8]),
        (0.5, [100, 1000, 3000], [4.256e-3, 3.550e-4, 2.844e-5], [4e-6, 6e-7, 1e-7]),
    ],
)
def test_reference_gaps(budget, n_arms, gaps, errors):
    for engine, steps in ("counts", 20_000), ("arms", 1500):
        found = lj.sweep(lj.load("nonindexable", budget), "lip", n_arms, engine=engine, steps=steps)
        assert plain.agrees(found.gap[0], found.gap_se[0], gaps, errors)


@pytest.mark.filterwarnings("ignore:all policies tie")
@pytest.mark.long
def test_a_billion_arms_have_the_right_spread():
    """Under `random` the actions ignore the states, so with P0 = P1 each count is binomial."""
    (arm,) = lj.load("cycle").arms
    p = arm.transitions[:, 0]
    bandit = lj.Bandit(lj.Arm.from_matrices(p, p, [0, 0, 0], [1, 1, 1]), 0.4)
    counts = lj.simulate(bandit, "random", 10**9, steps=4, seeds=2000)["count"].values[:, -1]
    law = np.linalg.matrix_power(p, 512)[0]
    z = (counts - 1e9 * law) / np.sqrt(1e9 * law * (1 - law))
    assert (counts.sum(axis=1) == 10**9).all()
    assert plain.agrees(z.mean(axis=0), 2000**-0.5, 0)
    assert plain.agrees(z.var(axis=0), (2 / 2000) ** 0.5, 1)


def test_ties_are_uniform_over_arms():
    run = lj.simulate(lj.load("nonindexable"), "lip", 10, steps=1, seeds=4000, start="1", follow=10)
    assert plain.fits(run.arm_active.sum(["seed", "time"]).values, np.full(10, 0.1))


@pytest.mark.parametrize(
    ("engine", "n_arms"), [("arms", 9), pytest.param("counts", 10**8, marks=pytest.mark.long)]
)
@pytest.mark.long
def test_batches_chunks_and_other_seeds_change_nothing(engine, n_arms):
    request = get("random"), Problem.of(plain.mixed(), n_arms), ENGINES[engine]
    whole, pieces = (
        driver.SimulationRun(*request, STREAMS),
        driver.SimulationRun(*request, STREAMS[:3]),
    )
    pieces.batching = pieces.batching._replace(size=1)
    expected = whole.advance(50).visits[:3]
    assert (pieces.advance(13).visits + pieces.advance(37).visits == expected).all()


def test_cells_of_one_shape_share_a_compilation(monkeypatch):
    options, traced, advance = (
        {"engine": "arms", "steps": 10, "mean_field": False},
        [],
        loop.scan,
    )
    monkeypatch.setattr(loop, "scan", lambda *given: traced.append(1) or advance(*given))
    lj.sweep(lj.load("nonindexable"), "lip", 77, **options)
    first = len(traced)
    lj.sweep(lj.load("cycle", 0.2), "whittle", 77, seed=1, **options)
    assert len(traced) == first > 0


def test_the_pure_functions_compose(x64):
    policy, problem = get("ftva"), Problem.of(lj.load("cycle"), 50)
    model = arms.prepare(policy, problem)

    @jax.jit
    @jax.vmap
    def rows(key):
        state = arms.init(policy, model, key, jnp.zeros(50, jnp.int32))
        keys = jax.random.split(key, 7)
        return jax.lax.scan(lambda state, key: arms.step(policy, model, key, state), state, keys)[1]

    assert ((rows(jax.random.split(jax.random.key(0), 3)) % 2).sum(axis=2) == 20).all()


def test_what_cannot_fit_is_refused_with_a_way_out():
    with pytest.raises(lj.LipjaxError, match=r"needs about [\d,.]+ GB.*engine 'counts'"):
        lj.sweep(lj.load("cycle"), "lip", 10**9, engine="arms")
    with pytest.raises(lj.LipjaxError, match="tells arms apart"):
        lj.sweep(lj.load("cycle"), "ftva", 100, engine="counts")


def lowered(function, static, *arguments):
    jitted = jax.jit(lambda *arguments: function(static, *arguments))
    with jax.enable_x64():
        exported = jax.export.export(jitted, platforms=["cuda", "tpu"])(*arguments)
    assert exported.platforms == ("cuda", "tpu")
    return exported.mlir_module()


@pytest.mark.parametrize(
    ("model", "policy", "engine", "n_arms"),
    [
        ("cycle", "lip", "arms", 200),
        ("conveyor", "lip", "arms", 200),
        ("deadline", "lip", "arms", 200),
        ("cycle", "ftva", "arms", 200),
        ("cycle", "id", "arms", 200),
        ("cycle", "lip", "counts", 200),
        ("cycle", "random", "counts", 10**9),
    ],
)
@pytest.mark.long
def test_engines_lower_for_accelerators_without_a_sort(model, policy, engine, n_arms):
    run = driver.SimulationRun(
        get(policy), Problem.of(lj.load(model), n_arms), ENGINES[engine], STREAMS
    )
    text = lowered(loop.scan, run.loop, run.stretch(5), run.replicates)
    assert not any(word in text for word in ("stablehlo.sort", "top_k", "callback"))


@pytest.mark.parametrize(
    ("engine", "n_arms"), [pytest.param("counts", 10**9, marks=pytest.mark.long), ("arms", 50)]
)
@pytest.mark.long
def test_the_accelerators_form_gives_the_same_numbers(engine, n_arms, monkeypatch):
    """Blocks of fixed length and no skipping, run here on the CPU."""
    bandit = lj.load("deadline", max_time=6, max_work=4)
    request = get("lip"), Problem.of(bandit, n_arms), ENGINES[engine], STREAMS
    expected = driver.SimulationRun(*request).advance(2 * fusion.BLOCK + 5).visits
    for module in fusion, flows, binomial, select:
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    run = driver.SimulationRun(*request)
    with jax.enable_x64():
        advance = jax.jit(partial(loop.scan, run.loop))
        arguments = run.stretch(2 * fusion.BLOCK + 5), run.replicates
        assert f"length={fusion.BLOCK}" in str(advance.trace(*arguments).jaxpr)
        assert (advance(*arguments)[1].visits == expected).all()


def test_a_small_cell_stays_on_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for cost, platform in (1e3, "cpu"), (1e7, "gpu"):
        with devices.placed(cost):
            assert fusion.platform() == platform


def test_the_mean_field_lowers_for_accelerators():
    assert lowered(lambda _, *a: step(*a), None, prepare(lj.load("cycle")), np.full(3, 1 / 3))
