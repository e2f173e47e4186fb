"""Arrays in every accepted form, through Python and through files."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.io import savemat

import lipjax as lj
from lipjax.models import random_arm

pytestmark = pytest.mark.filterwarnings("error::lipjax.LipjaxWarning")

P0, P1 = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([[0.3, 0.7], [0.2, 0.8]])
BY_ACTION, R = np.array([P0, P1]), np.array([[0.0, 0], [1, 1]])
STATES = ["off", "on"]
BASE = lj.Arm(BY_ACTION.swapaxes(0, 1), R)
LABELLED = lj.Arm(BASE.transitions, R, states=STATES)


def cells(items):
    array = np.empty(len(items), object)
    for j, item in enumerate(items):
        array[j] = item
    return array


def frame(matrix):
    return pd.DataFrame(matrix, STATES, STATES)


@pytest.fixture
def load(tmp_path):
    def written(suffix=".npz", order=None, **arrays):
        path = tmp_path / f"m{suffix}"
        savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
        return lj.load(path, 0.3, order=order)

    return written


def test_the_base_arm_has_the_known_values():
    assert lj.relax(lj.Bandit(BASE, 0.3)).bound == pytest.approx(0.56)
    assert lj.whittle_index(BASE).index == pytest.approx([1.2, 2 / 9])


def test_frames_are_aligned_by_their_labels():
    passive, active = frame(P0)[["on", "off"]], frame(P1).loc[["on", "off"]]
    reward = pd.Series({"on": 1, "off": 0})
    assert lj.Arm.from_matrices(passive, active, reward, reward) == LABELLED
    assert lj.Arm.from_matrices(passive, P1, [0, 1], pd.Series([0, 1])) == LABELLED
    assert lj.Arm([passive, active], reward) == LABELLED
    assert lj.Arm([passive, P1], reward.to_frame()) == LABELLED
    turned = lj.Arm.from_matrices(passive, active, reward, reward, states=["on", "off"])
    assert (turned.transitions == BASE.transitions[::-1, :, ::-1]).all()
    assert turned.rewards.tolist() == [[1, 1], [0, 0]]


def test_numbered_labels_are_aligned_with_unlabelled_data():
    reward = pd.Series([1, 0], index=[1.0, 0.0])
    assert lj.Arm.from_matrices(P0, P1, reward, reward) == BASE
    swapped = pd.DataFrame(P0[:, ::-1], columns=["1", "0"])
    assert lj.Arm.from_matrices(swapped, P1, [0, 1], [0, 1]) == BASE


def test_actions_are_aligned_too():
    rewards = pd.DataFrame({"Active": [0.5, -0.5], "Passive": [1, 0]}, index=["on", "off"])
    for given in rewards, rewards.T:
        assert lj.Arm([frame(P0), frame(P1)], given).rewards.tolist() == [[0, -0.5], [1, 0.5]]
    with pytest.warns(lj.LipjaxWarning, match="'wait' was read as passive and 'call' as active"):
        lj.Arm([frame(P0), frame(P1)], rewards.set_axis(["wait", "call"], axis=1))


def test_a_multi_index_is_unfolded():
    index = pd.MultiIndex.from_product([[0, 1], STATES], names=["action", "state"])
    wide = pd.DataFrame(np.vstack(BY_ACTION), index, pd.Index(STATES, name="next_state"))
    assert lj.Arm(wide, [0, 1]) == LABELLED
    assert lj.Arm(wide.stack().iloc[[4, 7, 0, 1, 2, 3, 6, 5]], [0, 1]) == LABELLED


def test_xarray_names_its_axes_and_its_arms():
    coords = {"arm": ["a", "b"], "action": ["passive", "active"], "state": STATES, "to": STATES}
    p = xr.DataArray([BY_ACTION, BY_ACTION[::-1]], coords, list(coords))
    r = xr.DataArray([[5, 0], [1, 0]], {"arm": ["b", "a"], "state": ["on", "off"]})
    first, second = lj.Arm.batch(p.T.isel(action=[1, 0], to=[1, 0]), r)
    assert first == lj.Arm(BASE.transitions, R, name="a", states=STATES)
    assert second == lj.Arm(BASE.transitions[:, ::-1], 5 * R, name="b", states=STATES)
    shares = pd.Series({"b": 3, "a": 1})
    assert lj.Bandit([first, second], 0.3, shares=shares).shares.tolist() == [0.25, 0.75]
    with pytest.raises(lj.LipjaxError, match=r"the axes \[arm, action, state, next\]"):
        lj.Arm.batch(p, r, order="state,action,next")


@pytest.mark.parametrize(
    ("active", "reward", "message"),
    [
        (frame(P1), pd.Series({"off": 0, "ON": 1}), "R0: .*Missing: 'on'. Unknown: 'ON'"),
        (frame(P1).rename(columns={"on": "up"}), [0, 1], "P1: .*next states.*Unknown: 'up'"),
        (frame(P1).rename(index={"on": "off"}), [0, 1], "the label 'off' is used twice"),
        (frame(P1)[["on"]], [0, 1], r"labels \[off, on\] by \[on\]"),
    ],
)
def test_labels_that_do_not_match_are_listed(active, reward, message):
    with pytest.raises(lj.LipjaxError, match=message):
        lj.Arm.from_matrices(frame(P0), active, reward, reward)


def test_sparse_matrices_and_lists():
    matrices = [sparse.csr_matrix(P0), sparse.coo_array(P1)]
    assert lj.Arm.from_matrices(*matrices, [0, 1], [0, 1]) == BASE
    assert lj.Arm(matrices, [0, 1]) == BASE
    assert lj.Arm.batch([matrices] * 3, [0, 1]) == [BASE] * 3
    with pytest.warns(lj.LipjaxWarning, match='For .*use order="action,state,next"'):
        assert (lj.Arm([P0, P1], [0, 1]).transitions == BY_ACTION).all()


def test_order_in_python():
    assert lj.Arm(BY_ACTION, [0, 1], order="action,state,next") == BASE
    assert lj.Arm(BY_ACTION[None], R, order="arm,action,state,next:state,action") == BASE
    assert lj.Arm.batch([BY_ACTION] * 3, [0, 1], order="action,state,next") == [BASE] * 3
    assert lj.Arm.from_matrices(P0.T, P1.T, [0, 1], [0, 1], order="next,state") == BASE
    with pytest.raises(lj.LipjaxError, match="unknown order"):
        lj.Arm(BY_ACTION, R, order="action,state")
    with pytest.raises(lj.LipjaxError, match=r"3 arms\. Use Arm\.batch"):
        lj.Arm([BASE.transitions] * 3, [R] * 3)


def test_two_by_two_rewards_say_how_they_were_read(load):
    order, costly = "action,state,next", np.array([[0, -0.5], [1, 0.5]])
    with pytest.warns(lj.LipjaxWarning, match=r"as \[state, action\].*next:action,state"):
        assert load(P=BY_ACTION, R=R, order=order).arms == (BASE,)
    with pytest.warns(lj.LipjaxWarning, match=r"as \[action, state\].*next:state,action"):
        assert (load(P=BY_ACTION, R=costly.T, order=order).rewards == costly).all()
    assert (load(P=BY_ACTION, R=costly, order=order + ":state,action").rewards == costly).all()


def test_rewards_by_arm_and_state_are_not_taken_for_rewards_by_action(load):
    p, r = [random_arm(3, seed).transitions for seed in (0, 1)], [[1, 0.5, 0], [4, 3, 0]]
    with pytest.raises(lj.LipjaxError, match=r"ambiguous.*:arm,state"):
        load(P=p, R=r)
    assert load(P=p, R=r, order=":arm,state").rewards[:, 1].tolist() == [1, 0.5, 0, 4, 3, 0]


def test_rewards_by_transition_are_averaged(load):
    r = np.array([[[1, 0], [1, 0]], [[2, 12], [2, 12]]])
    expected = np.array([[0.9, 9], [0.4, 10]])
    assert load(P=BY_ACTION, R=r, order="action,state,next").rewards == pytest.approx(expected)
    assert load(P0=P0, P1=P1, R0=r[0], R1=r[1]).rewards == pytest.approx(expected)
    impossible = [[1, np.nan], [-np.inf, 2]]
    assert lj.Arm.from_matrices(np.eye(2), P1, impossible, [0, 0]).rewards[:, 0].tolist() == [1, 2]


def test_matlab_cells_and_pages(load):
    matrices = cells([sparse.csc_array(P0), P1])
    assert load(".mat", P=matrices, R=[0, 1]).arms == (BASE,)
    assert load(".mat", P=matrices, R=cells([np.array([0, 1])] * 2)).arms == (BASE,)
    pages = np.stack([P0, P1], axis=2)
    with pytest.raises(lj.LipjaxError, match=r"--order state,next,action.*only as \[state, next,"):
        load(".mat", P=pages, R=[0, 1])
    assert load(".mat", P=pages, R=[0, 1], order="state,next,action").arms == (BASE,)
    with pytest.raises(lj.LipjaxError, match="not text or a struct"):
        load(".mat", P=cells([P0, "text"]), R=[0, 1])


def test_a_saved_model_with_as_many_arms_as_states_loads_without_a_note(tmp_path):
    bandit = lj.Bandit([random_arm(3, seed) for seed in range(3)], 0.3)
    lj.save(bandit, tmp_path / "m.npz")
    assert lj.load(tmp_path / "m.npz") == bandit


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_meaningful_array_is_not_ignored_in_silence(load, suffix):
    with pytest.warns(lj.LipjaxWarning, match="the array 'cost' was ignored"):
        load(suffix, P0=P0, P1=P1, R0=[0, 1], R1=[0, 1], cost=0.9, author=7)


def test_an_error_counts_and_lists_the_arms():
    p = np.full((20, 2, 2, 2), 0.5)
    p[5:, 0, 0, 0] = 0.2
    with pytest.raises(lj.LipjaxError, match="15 arms have such a row: '5', '6', '7'"):
        lj.Arm.batch(p, np.zeros((20, 2, 2)), names=range(20))


# The property: a random model in a random form loads equal, or raises our error.

FULL = ["arm", "state", "action", "next"]
JOINT = [["state", "action", "next"], ["action", "state", "next"], ["state", "next", "action"]]


def turned(values, axes):
    """From [arm, state, action, next] to these axes. The values are constant along the others."""
    kept = values[tuple(slice(None) if axis in axes else 0 for axis in FULL)]
    present = [axis for axis in FULL if axis in axes]
    return kept.transpose([present.index(axis) for axis in axes])


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_case(rng):
    size = pick(rng, 2, 2, 3, 4)
    count = pick(rng, 1, 2, size, 3)
    inner, last = pick(rng, *JOINT), pick(rng, False, True)

    def with_arms(axes):
        return [*axes, "arm"] if last else ["arm", *axes]

    p_axes = with_arms(inner) if count > 1 else inner
    r_axes = pick(rng, ["state"], ["state", "action"], ["action", "state"], inner)
    if count > 1 and pick(rng, False, True):
        r_axes = with_arms(r_axes)
    p = rng.dirichlet(np.ones(size), (count, size, 2))
    shape = [n if axis in r_axes else 1 for n, axis in zip(p.shape, FULL, strict=True)]
    return p, np.broadcast_to(rng.normal(size=shape), p.shape), p_axes, r_axes


def shuffled(rng, values, axes):
    """As xarray, with the labels of each axis in an order of its own."""
    prefix = {"arm": "a", "state": "s", "next": "s", "action": ""}
    sizes = dict(zip(axes, values.shape, strict=True))
    coords = {axis: [f"{prefix[axis]}{j}" for j in range(n)] for axis, n in sizes.items()}
    order = {axis: rng.permutation(n) for axis, n in sizes.items()}
    return xr.DataArray(values, coords, axes).isel(order)


def test_a_random_model_in_a_random_form_loads_equal_or_is_refused(load):
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(600):
        p, r, p_axes, r_axes = random_case(rng)
        way = pick(rng, "python", "xarray", ".npz", ".mat")
        arrays = {"P": turned(p, p_axes), "R": turned(r, r_axes)}
        if way.startswith(".") and pick(rng, False, True):
            p_axes, r_axes = ([x for x in axes if x != "action"] for axes in (p_axes, r_axes))
            arrays = {f"P{u}": turned(p[:, :, [u]], p_axes) for u in (0, 1)}
            arrays |= {f"R{u}": turned(r[:, :, [u]], r_axes) for u in (0, 1)}
        full = f"{','.join(p_axes)}:{','.join(r_axes)}"
        order = pick(rng, None, ",".join(p_axes), full)
        if way == "python" and order is None and p_axes not in (FULL, FULL[1:]):
            order = full  # without one, the signature states the order
        if way == "python" and p_axes in (FULL, FULL[1:]) and r_axes != p_axes[:-1]:
            order = full if arrays["R"].shape == arrays["P"].shape[:-1] else order

        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                if way == "xarray":
                    given = shuffled(rng, arrays["P"], p_axes), shuffled(rng, arrays["R"], r_axes)
                    names = [f"a{k}" for k in range(len(p))]
                    states = [f"s{x}" for x in range(p.shape[1])]
                    arms = lj.Arm.batch(*given, names=names, states=states)
                elif way == "python":
                    arms = lj.Arm.batch(arrays["P"], arrays["R"], order=order)
                else:
                    arms = load(way, order, **arrays).arms
            except lj.LipjaxError as error:
                assert way != "xarray" and order != full and "Name it" in str(error)
                outcomes.append("refused")
                continue
        found_p = np.array([arm.transitions for arm in arms])
        found_r = np.array([arm.rewards for arm in arms])
        if np.array_equal(found_p, p) and np.allclose(found_r, (p * r).sum(axis=-1), atol=1e-14):
            outcomes.append("equal")
            continue
        # The shape has a documented reading, and this is not it. The note must offer the right one.
        assert order != full
        offered = re.findall(r'use (?:--order |order=")([a-z,:]+)', str(notes[0].message))
        assert full in offered or ",".join(p_axes) in offered
        outcomes.append("told")
    assert outcomes.count("equal") > 450 and "refused" in outcomes
