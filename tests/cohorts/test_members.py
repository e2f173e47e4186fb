"""Cohorts as programmes hold them: stuck members, unnamed types and odd ids."""

import subprocess
import sys

import numpy as np
import pytest

import lipjax as lj
from tests import plain

P0, P1 = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([[0.3, 0.7], [0.2, 0.8]])


def arm(name, passive, active, rewards):
    return lj.Arm.from_matrices(passive, active, rewards, rewards, name=name)


def indices(arms, types, states, active, policy="lip"):
    cohort = {"id": list("uvwxyz"[: len(types)]), "type": list(types), "state": states}
    chosen = lj.schedule(lj.Bandit(arms, 0.5), cohort, active, policy)
    return dict(zip(chosen["id"], chosen["index"], strict=True))


BASE = arm("a", P0, P1, [0, 1])


@pytest.mark.parametrize("policy", ["lip", "whittle"])
def test_an_arm_with_several_classes_is_solved_where_it_is(policy):
    other = np.array([[0.5, 0.5], [0.1, 0.9]])
    both = [np.block([[x, 0 * x], [0 * x, y]]) for x, y in ((P0, P0), (P1, other))]
    split, frozen = arm("s", *both, [0, 1, 0, 3]), arm("f", np.eye(2), np.eye(2), [0, 1])
    with pytest.warns(lj.LipjaxWarning, match="4 arms have .*: 'v', 'w', 'x', 'y'. Each") as caught:
        found = indices([BASE, split, frozen], "asssf", [0, 1, 2, 3, 1], 3, policy)
    assert len(caught) == 1
    parts = [BASE, arm("t", P0, other, [0, 3]), arm("f", [[1]], [[1]], [1])]
    assert found == pytest.approx(indices(parts, "aattf", [0, 1, 0, 1, 0], 3, policy))


@pytest.mark.filterwarnings("error")
def test_a_stuck_type_with_no_member_today_changes_nothing():
    frozen = arm("f", np.eye(2), np.eye(2), [0, 1])
    expected = indices([BASE], "aaa", [0, 1, 1], 1)
    assert indices([frozen, BASE], "aaa", [0, 1, 1], 1) == pytest.approx(expected)


@pytest.mark.parametrize(("cure", "helps"), [(0.3, True), (0.05, False)])
def test_an_arm_whose_end_is_still_open_is_served_if_that_improves_it(cure, helps):
    ill = [[[0.9 - chance, chance, 0.1], [0, 1, 0], [0, 0, 1]] for chance in (0.1, cure)]
    with pytest.warns(lj.LipjaxWarning, match="For 'u' that part has several ends"):
        found = indices([BASE, arm("p", *ill, [0, 1, 0])], "paaa", [0, 0, 0, 1], 1 if helps else 3)
    assert ("u" in found) == helps


def test_an_arm_that_can_avoid_its_one_class_does_not_stop_the_cohort():
    # It never dropped out while it was called, and never came back once it had.
    dropout = arm("d", [[1, 0], [0.2, 0.8]], np.eye(2), [0, 1])
    with pytest.raises(lj.LipjaxError, match="depends on where it starts"):
        lj.relax(lj.Bandit([BASE, dropout], 0.25))
    with pytest.warns(lj.LipjaxWarning, match="2 arms .*'u', 'v'. Each .*For 'v' that"):
        assert next(iter(indices([BASE, dropout], "ddaaaa", [0, 1, 1, 1, 1, 1], 2))) == "v"


def test_unnamed_types_go_by_their_number(tmp_path):
    np.savez(tmp_path / "m.npz", P0=[P0] * 3, P1=[P1] * 3, R0=[0, 1], R1=[0, 1])
    cohort = {"id": ["x", "y", "z"], "type": [0, 1, 2], "state": [1.0, 0.0, 1.0]}
    assert lj.schedule(tmp_path / "m.npz", cohort, 1)["id"].tolist() == ["y"]


def test_arms_that_are_types_of_their_own_need_no_second_column():
    bandit = lj.Bandit([BASE, arm("b", P0, P1, [0, 9])], 0.5)
    assert lj.schedule(bandit, {"Arm": ["b", "a"], "State": [0, 0]})["id"].tolist() == ["b"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,0\n#N/A,1\nb,1\n", "line 3: the id is #N/A, a spreadsheet's error value"),
        ("a,0\nb,9\nc,1\nd,8\n", "line 3: unknown state '9'.*2 lines have such a fault: 3, 5"),
    ],
)
def test_faults_are_counted(tmp_path, text, message):
    (tmp_path / "s.csv").write_text("id,state\n" + text)
    with pytest.raises(lj.LipjaxError, match=message):
        lj.schedule("cycle", tmp_path / "s.csv", 1)


def test_the_command_loads_no_jax():
    script = """
import sys, lipjax.cli
try:
    lipjax.cli.main("schedule examples/outreach.csv examples/today.csv --active 3".split())
finally:
    assert not {"jax", "xarray", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=plain.ROOT, capture_output=True)
