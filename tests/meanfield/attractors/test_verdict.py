import collections
import dataclasses

import jax
import numpy as np
import pytest

import lipjax as lj
from lipjax import meanfield
from lipjax.meanfield.attractors import cycles
from lipjax.meanfield.attractors.verdict import field_of
from lipjax.meanfield.dynamics import stability
from lipjax.models import random_arm
from lipjax.policies import get, priority
from tests import plain


def random_points(bandit, count, concentration=1.0):
    rng, pairs = np.random.default_rng(0), zip(bandit.arms, bandit.shares, strict=True)
    return np.hstack([s * rng.dirichlet([concentration] * a.n_states, count) for a, s in pairs])


@pytest.mark.parametrize("bandit", [plain.mixed(), plain.tied(), lj.load("deadline")])
def test_the_map_and_its_jacobian_against_a_plain_loop(bandit, x64):
    relaxation, points = lj.relax(bandit), random_points(bandit, 20)
    expected = plain.mean_field_step(bandit, relaxation.flat_index, points)
    found = jax.jit(jax.vmap(meanfield.step, (None, 0)))(meanfield.prepare(bandit), points)
    np.testing.assert_allclose(found, expected, atol=1e-14)
    field, nudge = field_of(relaxation, get("lip")), 1e-7 * (points[1] - points[0])
    np.testing.assert_allclose(field.step(points[0]), expected[0], atol=1e-14)
    change = plain.mean_field_step(bandit, relaxation.flat_index, points[0] + nudge) - expected[0]
    np.testing.assert_allclose(nudge @ field.jacobian(points[0]), change, atol=1e-13)


@pytest.mark.parametrize(("budget", "radius"), [(0.3, 0.5213), (0.5, 0.4753), (0.7, 0.4753)])
def test_nonindexable_is_proved(budget, radius):
    report = lj.check_attractor(lj.load("nonindexable", budget))
    assert (report.verdict, report.reaches_bound, report.degenerate) == ("proved", True, False)
    assert report.spectral_radius == pytest.approx(radius, abs=5e-5)


def test_nonindexable_has_two_stable_points_at_04():
    report = lj.check_attractor(lj.load("nonindexable", 0.4))
    assert (report.verdict, report.reaches_bound) == ("fails", False)
    assert report.spectral_radius == pytest.approx(1.2385, abs=5e-5)
    assert report.fixed_point == pytest.approx([0.231647, 0.534275, 0.234078], abs=5e-7)
    found = sorted([a.reward, *a.points[0]] for a in report.attractors)
    expected = [[0.275724, 0.102116, 0.624483, 0.273401], [0.2796, 0.431130, 0.387749, 0.181121]]
    np.testing.assert_allclose(found, expected, atol=5e-7)


def test_cycle_and_conveyor_fail():
    report = lj.check_attractor(lj.load("cycle"))
    (cycle,) = report.attractors
    assert (report.verdict, cycle.period, cycle.share) == ("fails", 2, 1)
    assert cycle.reward == pytest.approx(0.11420179, abs=5e-9)
    report = lj.check_attractor(lj.load("conveyor"))
    assert (report.verdict, report.degenerate) == ("fails", True)
    assert 0.75 < sum(a.share for a in report.attractors if abs(a.reward) < 1e-15) < 0.85


@pytest.mark.long
def test_slow_and_tied_models_are_supported():
    restart, deadline = (
        lj.check_attractor(lj.load(m), starts=100) for m in ("restart", "deadline")
    )
    assert restart.verdict == deadline.verdict == "supported"
    assert restart.reaches_bound is deadline.reaches_bound is True
    assert restart.spectral_radius == pytest.approx(0.99922, abs=5e-6)


@pytest.mark.parametrize(("size", "arrival", "service"), [(200, 0.3, 0.6), (30, 0.01, 0.9)])
def test_the_radius_of_a_queue_is_that_of_the_closed_form(size, arrival, service):
    up, down = (np.eye(size)[np.clip(np.arange(size) + k, 0, size - 1)] for k in (1, -1))
    passive = arrival * up + (1 - arrival) * np.eye(size)
    active = passive + service * (down - np.eye(size))
    cost = np.arange(float(size))
    relaxation = lj.relax(lj.Bandit(lj.Arm.from_matrices(passive, active, -cost, -cost), 0.7))
    field, mu = field_of(relaxation, get("lip")), relaxation.flat_occupation.sum(axis=1)
    radius = 1 - arrival - service + 2 * np.sqrt(arrival * service) * np.cos(np.pi / size)
    assert stability.spectral_radius(field, mu) == pytest.approx(radius, abs=1e-9)


@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
@pytest.mark.parametrize("rounding", [0, 3.3e-17])
def test_a_bound_of_zero_is_reached_whatever_its_rounding(rounding, monkeypatch):
    passive = [[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0, 1]]
    active = [[0.95, 0.05, 0], [0.5, 0.45, 0.05], [0, 0, 1]]
    bandit = lj.Bandit(lj.Arm.from_matrices(passive, active, [1, 0.5, 0], [1, 0.5, 0]), 0.3)
    rounded = dataclasses.replace(lj.relax(bandit), bound=rounding)
    monkeypatch.setattr("lipjax.meanfield.attractors.verdict.relax", lambda _: rounded)
    assert lj.check_attractor(bandit).reaches_bound is True


def test_a_global_attractor_can_fall_short_of_the_bound():
    bandit = lj.load("nonindexable")
    report = lj.check_attractor(bandit, "random")
    assert (report.verdict, report.reaches_bound) == ("proved", False)
    chain = np.einsum("u,xuy->xy", [0.7, 0.3], bandit.arms[0].transitions)
    assert report.fixed_point == pytest.approx(np.linalg.matrix_power(chain, 256)[0])


@pytest.mark.parametrize("rate", [1e-7, 1e-12, 1e-16])
def test_an_orbit_that_only_looks_stuck_is_no_witness(rate):
    (arm,) = lj.load("nonindexable").arms
    slow = lj.Bandit(
        lj.Arm(rate * arm.transitions + (1 - rate) * np.eye(3)[:, None], arm.rewards), 0.3
    )
    assert lj.check_attractor(slow, starts=8).verdict != "fails"
    field = field_of(lj.relax(slow), get("lip"))
    found = cycles.find(field, np.array([0.6, 0.3, 0.1]))
    assert found is None or np.allclose(found, lj.relax(slow).flat_occupation.sum(axis=1))


def test_a_fast_type_does_not_hide_the_drift_of_a_slow_one():
    e, coin = 1e-10, [[0.5, 0.5]] * 2
    fast = lj.Arm.from_matrices(coin, coin, [0, 0], [0, 0])
    slow = lj.Arm.from_matrices(
        [[1 - e, e], [3 * e, 1 - 3 * e]], [[1 - 3 * e, 3 * e], [e, 1 - e]], [0, 1], [0, 1]
    )
    report = lj.check_attractor(lj.Bandit([fast, slow], 0.6), priority([2, 2, 1, 1]), starts=8)
    assert report.fixed_point == pytest.approx([0.25, 0.25, 0.325, 0.175])
    assert not report.reaches_bound


def test_neutral_cycles_are_confirmed_exactly():
    flip = [[0, 1], [1, 0]]
    report = lj.check_attractor(lj.Bandit(lj.Arm.from_matrices(flip, flip, [0, 0], [0, 1]), 0.3))
    assert report.verdict == "fails"
    assert 2 in {attractor.period for attractor in report.attractors}


@pytest.mark.long
def test_no_verdict_is_contradicted_by_brute_force():
    rng, verdicts = np.random.default_rng(0), collections.Counter()
    for seed in range(60, 120):
        concentration = (1, 0.2, 0.1, 0.05)[seed % 4]
        sizes = [4, 3] if seed % 5 == 0 else [(3, 6)[seed % 3 > 0]]
        arms = [random_arm(size, seed + 1000 * k, concentration) for k, size in enumerate(sizes)]
        bandit = lj.Bandit(arms, rng.uniform(0.1, 0.9))
        scores = lj.relax(bandit).flat_index if seed % 7 else rng.integers(3, size=sum(sizes))
        report = lj.check_attractor(bandit, priority(scores), starts=40)
        verdicts[report.verdict] += 1
        if report.verdict == "proved" and report.spectral_radius < 0.98:
            points = random_points(bandit, 100, 0.2)
            for _ in range(1000):
                points = plain.mean_field_step(bandit, scores, points)
            assert np.abs(points - report.fixed_point).max() < 1e-6, seed
        if report.verdict == "fails":
            witnesses = [
                a for a in report.attractors if np.abs(a.points - report.fixed_point).max() > 1e-7
            ]
            assert witnesses, seed
            for witness in witnesses:
                after = plain.mean_field_step(bandit, scores, witness.points)
                expected = np.roll(witness.points, -1, axis=0)
                np.testing.assert_allclose(
                    after[: witness.period or -1], expected[: witness.period or -1], atol=1e-9
                )
                mu = witness.start
                for _ in range(4000):
                    mu = plain.mean_field_step(bandit, scores, mu)
                assert not witness.period or np.abs(witness.points - mu).sum(axis=1).min() < 1e-4, (
                    seed
                )
    assert verdicts["proved"] > 25
    assert verdicts["fails"] > 1


def test_dense_arms_are_nearly_all_proved():
    bandits = [
        lj.Bandit(random_arm(3 + seed % 8, seed), 0.1 + seed % 9 / 10) for seed in range(200)
    ]
    assert [lj.check_attractor(bandit).verdict for bandit in bandits].count("proved") >= 190


def test_large_models_get_the_same_radius_without_matrices(monkeypatch):
    bandit = lj.Bandit([random_arm(3, seed) for seed in range(30)], 0.3)
    dense = lj.check_attractor(bandit, starts=8).spectral_radius
    monkeypatch.setattr(stability, "DENSE", 10)
    assert lj.check_attractor(bandit, starts=8).spectral_radius == pytest.approx(dense, rel=1e-6)


@pytest.mark.long
def test_the_budget_scan_finds_the_failing_range():
    scan = meanfield.scan_budgets(lj.load("nonindexable"))
    failing = scan.budget[scan.verdict == "fails"]
    assert failing.values == pytest.approx([0.36, 0.38, 0.4, 0.42, 0.44, 0.46])


def test_the_path_distance_falls_like_one_over_root_n():
    found = meanfield.path_distance(lj.load("nonindexable"), [10**4, 10**6], steps=10, seeds=400)
    scaled, error = (x * np.sqrt(found.n_arms) for x in (found.distance, found.distance_se))
    assert plain.agrees(scaled[0], error[0], scaled[1], error[1])
    assert plain.agrees(scaled[:, 0], error[:, 0], 3 * np.sqrt(2 / 9 * 2 / np.pi))


@pytest.mark.long
def test_dependence_vanishes_only_under_a_global_attractor():
    holds = meanfield.dependence(lj.load("nonindexable", 0.7), [1000, 10_000], steps=500)
    scaled, error = holds.dependence * holds.n_arms, holds.dependence_se * holds.n_arms
    assert plain.agrees(scaled[0].item(), error[0].item(), scaled[1].item(), error[1].item())
    cycling = meanfield.dependence(lj.load("cycle"), [10**6], steps=100, seeds=4)
    first, second = lj.check_attractor(lj.load("cycle")).attractors[0].points
    assert cycling.dependence.item() == pytest.approx(
        np.abs(first - second).sum() ** 2 / 8, rel=0.01
    )
