import matplotlib.pyplot as plt
import numpy as np
import pytest

import lipjax as lj
from lipjax.plot.figures import encode


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_gaps_bounds_and_limits(ax):
    result = lj.sweep(lj.load("nonindexable", 0.5), ["lip", "myopic"], [10, 10_000], steps=100)
    assert lj.plot.gap(result, ax=ax) is ax
    measured, bounded = (container.lines[0].get_xydata() for container in ax.containers[:2])
    assert measured.tolist() == [[10, result.gap[0, 0].item()]]
    assert bounded.tolist() == [[10_000, result.gap_upper[0, 1].item()]]
    assert legend(ax) == [
        "lip, mean-field limit 0",
        "lip, forecast (approximate)",
        "lip, law: exp(−0.000682 N) from N ≈ 1,500",
        "myopic",
        "myopic, forecast (approximate)",
        "myopic, mean-field limit",
        "below resolution: 95% upper bound",
    ]
    alone = lj.plot.figure(result.sel(policy="myopic")).axes[0]
    assert alone.containers[0].lines[0].get_color() == ax.containers[2].lines[0].get_color()


@pytest.mark.parametrize("sizes", [[30], [20, 500]])
def test_a_short_range_of_n_gets_labels_that_do_not_collide(ax, sizes):
    lj.plot.gap(lj.sweep(lj.load("cycle"), "lip", sizes, steps=100, mean_field=False), ax=ax)
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    labels = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    assert boxes
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_labels_stay_text():
    (arm,) = lj.load("cycle").arms
    odd = lj.Arm(arm.transitions, arm.rewards, states=["$x^$", "[red]", "=1+1"])
    bandit = lj.Bandit(odd, 0.4, name="$x^$")
    policies = [lj.policies.priority([1, 2, 3], name=name) for name in ("$x^$", "_mine")]
    drawn = lj.plot.figure(lj.sweep(bandit, policies, 5))
    assert {r"\$x^\$", " _mine"} <= set(legend(drawn.axes[0]))
    for figure in drawn, lj.plot.figure(lj.check_attractor(bandit)):
        assert [data[:4] for data in encode(figure).values()] == [b"\x89PNG", b"%PDF"]


def test_learning_has_a_band_and_the_exact_value(ax):
    with pytest.warns(lj.LipjaxWarning):
        result = lj.learn(lj.load("nonindexable"), "relaxed", steps=400, seeds=4)
    median, exact = lj.plot.learning(result, ax=ax).lines
    np.testing.assert_allclose(median.get_ydata(), result.subsidy_trace.median("seed"))
    assert (exact.get_ydata()[0], len(ax.collections)) == (result.exact_subsidy, 1)


def test_the_budget_scan(ax):
    lj.plot.budgets(lj.meanfield.scan_budgets(lj.load("nonindexable"), [0.3, 0.4]), ax)
    assert legend(ax) == ["proved", "fails"]
    with pytest.raises(lj.LipjaxError, match="three states"):
        lj.plot.simplex(lj.check_attractor(lj.load("conveyor")), ax)


def test_a_budget_that_whole_arms_round_up_is_named(ax):
    lj.plot.gap(lj.sweep(lj.load("cycle", 0.15), "lip", [10, 20], mean_field=False), ax=ax)
    assert ax.get_xlabel().endswith("whole arms make the budget 0.2 at N = 10")
