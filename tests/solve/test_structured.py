"""Queues, ages, stocks and beliefs, against a solve in hundreds of digits."""

import warnings

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import lipjax as lj
from tests.solve import structured
from tests.solve.reference import Discounted

CLOSE = 1e-8  # relative to a value's own size, the subsidy's and 1


def n_classes(arm, occupation):
    flows = np.einsum("xu,xuy->xy", occupation, arm.transitions) > 0
    _, component = connected_components(flows, connection="strong")
    return len(set(component[occupation.any(axis=1)]))


def check_relaxation(bandit, reference):
    found, expected = lj.relax(bandit), reference.relax(bandit.budget)
    (arm,), occupation = bandit.arms, found.flat_occupation
    assert found.bound == pytest.approx(expected.bound, rel=CLOSE, abs=CLOSE)
    floor = CLOSE * (1 + abs(found.subsidy))
    first, last = found.subsidy_range
    q = found.flat_q_values
    later = arm.transitions @ q.max(axis=1)
    residual = found.gain[0] + q - (arm.rewards + np.array([found.subsidy, 0]) + later)
    size = np.abs(q) + np.abs(arm.rewards) + arm.transitions @ np.abs(q.max(axis=1))
    assert (np.abs(residual) <= CLOSE * size + floor).all()
    if n_classes(arm, occupation) > 1:  # each class may shift its Q-values, so any solution will do
        assert first - floor <= expected.subsidy <= last + floor
    elif first < last:  # the dual is flat to rounding, and the index is that of the midpoint
        assert first - floor <= expected.subsidy <= last + floor
        index = reference.advantage(found.subsidy).astype(float)
        assert found.flat_index == pytest.approx(index, rel=CLOSE, abs=floor)
    else:
        assert found.subsidy == pytest.approx(expected.subsidy, abs=floor)
        assert found.flat_index == pytest.approx(expected.index, rel=CLOSE, abs=floor)
        value = found.flat_q_values.max(axis=1)
        assert value == pytest.approx(expected.value, rel=CLOSE, abs=floor)
    inflow = np.einsum("xu,xuy->y", occupation, arm.transitions)
    assert inflow == pytest.approx(occupation.sum(axis=1), abs=1e-12)
    assert occupation.sum(axis=0) == pytest.approx([1 - bandit.budget, bandit.budget], abs=1e-11)
    assert (occupation * arm.rewards).sum() == pytest.approx(expected.bound, rel=CLOSE, abs=CLOSE)


def check_whittle(arm, reference):
    """Just below and just above each index, exactly the states of higher index must act."""
    found = lj.whittle_index(arm)
    if found.witness:
        state, *turns = found.witness
        for turn, acts_above in zip(turns, [False, True], strict=True):
            if np.isfinite(turn):
                step = min(CLOSE * (1 + abs(turn)), (turns[1] - turns[0]) / 3)
                below, above = (reference.advantage(turn + d)[int(state)] for d in (-step, step))
                assert (below > 0, above > 0) == (not acts_above, acts_above)
        return
    finite = np.unique(found.index[np.isfinite(found.index)])
    steps = CLOSE * (1 + np.abs(finite))
    for probe in np.sort([-1e100, *(finite - steps), *(finite + steps), 1e100]):
        clear = ~np.isclose(found.index, probe, rtol=CLOSE / 2, atol=CLOSE / 2)
        acts = reference.advantage(probe) > 0
        assert acts[clear].tolist() == (found.index > probe)[clear].tolist(), probe


def check(bandit):
    reference = Discounted(bandit.arms[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "all policies tie")
        warnings.filterwarnings("ignore", ".*Q and the Lagrangian index are not unique")
        check_relaxation(bandit, reference)
        check_whittle(bandit.arms[0], reference)


@pytest.mark.parametrize("seed", range(3 * structured.N_KINDS))
def test_small_structured_arms(seed):
    check(structured.member(seed, sizes=(8, 14, 24)))


@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 100 + 15 * structured.N_KINDS))
def test_the_family_of_structured_arms(seed):
    check(structured.member(seed))
