import warnings

import numpy as np
import pytest

import lipjax as lj
from lipjax.models import random_arm


def mortal(bonus=0.0, name="arm"):
    """Acting prolongs life, and pays `bonus` for ever."""
    passive, active = [[0.8, 0.2], [0, 1]], [[0.95, 0.05], [0, 1]]
    labels = {"name": name, "states": ["ok", "gone"]}
    return lj.Arm.from_matrices(passive, active, [1, 0], [1, bonus], **labels)


def notes(bandit):
    with warnings.catch_warnings(record=True, action="always") as caught:
        lj.relax(bandit)
    return [str(note.message) for note in caught]


def test_an_absorbing_state_is_named_once_in_every_call():
    bandit = lj.Bandit([mortal(name="a"), mortal(name="b")], 0.3)
    for _ in range(2):
        (note,) = notes(bandit)
        assert "all policies tie" in note
        assert "absorbing state ('gone')" in note


def test_a_closed_class_in_which_the_action_does_not_matter():
    passive, active = np.eye(3)[[1, 2, 1]], [[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]]
    arm = lj.Arm.from_matrices(passive, active, [5, 0, 1], [5, 0, 1], states="abc")
    (note,) = notes(lj.Bandit(arm, 0.3))
    assert "('b', 'c')" in note


def test_an_action_that_changes_nothing():
    p = random_arm(3).transitions[:, 0]
    (note,) = notes(lj.Bandit(lj.Arm.from_matrices(p, p, [0, 1, 2], [1, 2, 3]), 0.3))
    assert "the same in every state" in note


@pytest.mark.parametrize(
    "bandit",
    [
        lj.Bandit([mortal(), mortal(1)], 0.3),  # it matters which type is served
        lj.Bandit(mortal(1), 0.3, at_most=True),  # it matters that every slot is used
        lj.Bandit([mortal(), random_arm(3)], 0.3),
        # A policy that always acts in the first state stays there, and earns less.
        lj.Bandit(lj.Arm.from_matrices([[0, 1], [0, 1]], np.eye(2), [0, 1], [0, 1]), 0.3),
    ],
)
def test_no_warning_where_policies_differ(bandit):
    assert notes(bandit) == []


def test_a_type_with_no_arms_does_not_count():
    assert len(notes(lj.Bandit([mortal(), random_arm(3)], 0.3, shares=[1, 0]))) == 1
