"""The criterion and the initial laws, in models and files."""

import numpy as np
import pandas as pd
import pytest

import lipjax as lj
from tests.plain import ROOT
from tests.solve.horizon.reference import small

P, R = [[[0.5, 0.5], [0.1, 0.9]], [[0.3, 0.7], [1, 0]]], [0, 1]
ORDER = "state,action,next"


def test_a_model_without_them_keeps_the_digest_of_the_first_release():
    stored = {path.stem for path in ROOT.glob("tests/sweeps/format-1/models/*.npz")}
    assert {lj.load("nonindexable", budget).digest[:32] for budget in (0.3, 0.4, 0.5)} & stored


def test_the_criterion_is_part_of_the_model():
    plain = lj.models.nonindexable()
    started = lj.Bandit(
        lj.Arm(plain.arms[0].transitions, plain.rewards, name="nonindexable", initial=[1, 0, 0]),
        0.3,
    )
    others = [plain.replace(horizon=5), plain.replace(discount=0.9), started]
    others += [others[0].replace(discount=0.9), others[0].replace(horizon=6)]
    models = [plain, *others]
    assert len({model.digest for model in models}) == len(models)
    assert [models.index(model) for model in models] == list(range(len(models)))
    assert others[3].replace(budget=0.5).criterion == (5, 0.9)
    assert others[0].replace(horizon=None).digest == plain.digest
    assert others[0].replace(discount=1) == others[0]
    assert "horizon 5, discount 0.9" in repr(others[3])


@pytest.mark.parametrize(
    "settings",
    [{"horizon": x} for x in (0, 2.5, "3", True, np.inf)]
    + [{"discount": x} for x in (0, 1, 1.01, 95, "0.9", np.nan, True)],
)
def test_a_bad_criterion_is_refused(settings):
    with pytest.raises(lj.LipjaxError, match=next(iter(settings))):
        lj.models.cycle().replace(**settings)


@pytest.mark.parametrize("law", [[1], [0.5, 0.6], [-0.5, 1.5], [np.nan, 1], ["a", "b"], 0])
def test_a_bad_initial_law_is_refused(law):
    with pytest.raises(lj.LipjaxError, match="initial"):
        lj.Arm(P, R, order=ORDER, initial=law)


def test_initial_laws_follow_their_labels():
    arm = lj.Arm(P, R, order=ORDER, states=["a", "b"], initial=pd.Series({"b": 0.25, "a": 0.75}))
    assert arm.initial.tolist() == [0.75, 0.25]
    laws = pd.DataFrame([[0.1, 0.9], [0.2, 0.8], [0, 1]], ["z", "y", "x"], ["b", "a"])
    arms = lj.Arm.batch([P] * 3, R, names="xyz", states="ab", order=f"arm,{ORDER}", initial=laws)
    assert [arm.initial[0] for arm in arms] == [1, 0.8, 0.9]


def test_the_start_is_in_whole_arms():
    arm = lj.Arm(P, R, order=ORDER, initial=[0.26, 0.74])
    bandit = lj.Bandit([arm, lj.models.random_arm(3)], 0.5, shares=[1, 2], horizon=3)
    sized = bandit.at_size(14)  # 5 and 9 arms
    assert sized.initial * sized.shares[sized.type_of] * 14 == pytest.approx([1, 4, 3, 3, 3])
    assert sized.at_size(14) == sized
    assert bandit.replace(horizon=None).at_size(14).arms == bandit.arms


@pytest.mark.parametrize("each", [1, 2, 3])
@pytest.mark.parametrize(
    "laws",
    [([0.5, 0.5, 0],) * 2, ([0.6, 0.3, 0.1], [0.1, 0.3, 0.6]), ([0.2, 0, 0.8], [0.25] * 4)],
)
def test_a_cohort_of_few_arms_a_type_starts_as_its_laws_say(laws, each):
    """Two kinds take turns in the list, and each kind follows its own law."""
    kinds = [lj.models.random_arm(len(law), seed) for seed, law in enumerate(laws)]
    arms = [
        lj.Arm(kind.transitions, kind.rewards, initial=law)
        for kind, law in zip(kinds, laws, strict=True)
    ]
    bandit, n_arms = lj.Bandit(arms * 30, 0.2, horizon=2), 60 * each
    counts = bandit.initial_counts(n_arms)
    assert (np.abs(counts - each * bandit.initial) < 1).all()
    assert (np.bincount(bandit.type_of, counts) == each).all()
    for k, law in enumerate(laws):
        assert sum(bandit.by_type(counts)[k::2]) == pytest.approx(30 * each * np.array(law), abs=1)
    assert (bandit.at_size(n_arms).initial_counts(n_arms) == counts).all()


def test_a_whole_number_of_arms_is_kept_though_its_product_falls_short():
    """In floating point, 0.29 × 100 is below 29."""
    laws = [0.58, 0.205, 0.215], [0.415, 0.2925, 0.2925], [0.29, 0.355, 0.355], [0.57, 0.215, 0.215]
    arms = [lj.Arm(np.full((3, 2, 3), 1 / 3), [0, 1, 2], initial=law) for law in laws]
    counts = lj.Bandit(arms, 0.2, horizon=2).initial_counts(400).reshape(4, 3)
    assert counts[[0, 2, 3], 0].tolist() == [58, 29, 57]
    assert (counts.sum(axis=1) == 100).all()


@pytest.mark.parametrize("suffix", [".json", ".npz", ".csv"])
@pytest.mark.parametrize(
    "aim", [{"horizon": 7}, {"discount": 0.95}, {"horizon": 3, "discount": 0.5}]
)
def test_files_keep_the_criterion(suffix, aim, tmp_path):
    arms = [*small(0).arms, lj.models.random_arm(3)]
    bandit, path = lj.Bandit(arms, 0.4, **aim), tmp_path / f"model{suffix}"
    lj.save(bandit, path)
    assert lj.load(path).digest == bandit.digest
    assert lj.load(path, horizon=9).criterion == (9, bandit.discount)


def test_matlab_and_toml_files_give_the_criterion(tmp_path):
    from scipy.io import savemat

    p = np.array(P)
    arrays = {"P0": p[:, 0], "P1": p[:, 1], "R0": R, "R1": R, "initial": [0.25, 0.75]}
    savemat(tmp_path / "a.mat", arrays | {"budget": 0.5, "horizon": 4, "discount": 0.9})
    lines = [f"{key} = {np.array(value).tolist()}" for key, value in arrays.items()]
    top = 'budget = 0.5\nhorizon = 4\ndiscount = "9/10"\n[[arms]]\n'
    (tmp_path / "a.toml").write_text(top + "\n".join(lines))
    for name in "a.mat", "a.toml":
        bandit = lj.load(tmp_path / name)
        assert (bandit.criterion, bandit.initial.tolist()) == ((4, 0.9), [0.25, 0.75])


def test_the_bernoulli_states_follow_the_horizon():
    assert lj.load("bernoulli").n_states == 120
    bandit = lj.load("bernoulli", horizon=3, prior=[2, 1])
    (arm,) = bandit.arms
    assert arm.states == ("W0L0", "W1L0", "W0L1", "W2L0", "W1L1", "W0L2")
    assert arm.transitions[2, 1].tolist() == [0, 0, 0, 0, 0.5, 0.5]
    assert arm.rewards[:2, 1] == pytest.approx([2 / 3, 3 / 4])
