import csv

import matplotlib.pyplot as plt
import numpy as np
import pytest

import lipjax as lj
from lipjax.batch.plan import finish
from lipjax.batch.store import Store
from lipjax.models import random_arm
from lipjax.sweeps import open_results, table
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.jobs import survey
from tests import plain

QUICK = {"steps": 400, "seeds": 16}
BANDITS = [lj.Bandit(random_arm(3, seed), 0.4, name=f"arm {seed}") for seed in range(11)]
pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")


def test_rows_agree_with_the_exact_chain_the_verdict_and_the_law():
    bandits = [lj.load("nonindexable", 0.5), lj.load("cycle"), *BANDITS[:2]]
    found = lj.survey(bandits, "lip", [10, 45], **QUICK).squeeze("policy")
    assert found.engine.values[0].tolist() == ["exact", "counts"]
    assert found.law_rate[0].item() == pytest.approx(6.817408e-4, rel=1e-4)
    assert (found.verdict[1], found.law[1]) == ("fails", "plateau")
    for case, bandit in enumerate(bandits):
        own = found.isel(case=case)
        exact = lj.sweep(bandit, "lip", [10, 45], engine="exact").squeeze()
        assert (own.model, own.verdict, own.law) == (bandit.name, exact.verdict, exact.law)
        assert plain.agrees(own.reward, own.reward_se, exact.reward, 1e-14)
        seen = ~np.isnan(own.gap.values)
        assert plain.agrees(own.gap[seen], own.gap_se[seen], exact.gap[seen], 1e-14)
        assert (own.gap_upper[~seen] > exact.gap[~seen]).all()


@pytest.mark.long
def test_a_models_numbers_do_not_depend_on_its_neighbours(monkeypatch):
    together = lj.survey(BANDITS, "lip", [50, 100], **QUICK)
    monkeypatch.setattr(survey, "_MOST_MODELS", 2)
    apart = lj.survey([BANDITS[9], plain.mixed(), BANDITS[2]], "lip", 100, **QUICK)
    assert apart.isel(case=[0, 2]).equals(together.isel(case=[9, 2], n_arms=[1]))


def test_one_that_fails_does_not_stop_the_rest():
    stuck = lj.Arm.from_matrices(np.eye(2), np.eye(2), [0, 1], [0, 1])
    bandits = [lj.Bandit(stuck, 0.5, name="stuck"), lj.load("nonindexable"), lj.load("cycle")]
    with pytest.warns(lj.LipjaxWarning, match="3 of 6 rows failed, of stuck, nonindexable"):
        rows = table(lj.survey(bandits, ["lip", "whittle"], 10))
    assert (rows.stopped == "failed").tolist() == [True, True, False, True, False, False]
    assert "closed classes" in rows.note[0]
    assert "not indexable" in rows.note[3]
    assert rows.reward[2] == pytest.approx(0.2039656819, abs=5e-11)


def test_policies_that_do_not_stack_are_the_sweeps_own():
    bandit, policies = lj.load("cycle"), ["id", lj.policies.priority([1, 1, 0])]
    found = lj.survey(bandit, policies, 100, steps=50, seeds=4).squeeze("case")
    swept = lj.sweep(bandit, policies, 100, steps=50, seeds=4)
    assert (found.reward == swept.reward).all()
    assert found.verdict.values.tolist() == swept.verdict.values.tolist()


@pytest.mark.long
def test_a_checkpoint_continues_to_the_same_result(tmp_path):
    (cell,) = survey.plan_survey(BANDITS, [], "lip", [50, 100], Options(**QUICK)).cells
    work, store, saved = cell.run(None), Store(tmp_path), []
    try:
        while True:
            saved.append([np.copy(part) for part in next(work).snapshot()])
    except StopIteration as end:
        expected = end.value
    for share in 0.2, 0.7:
        store.put_checkpoint("key", saved[int(share * len(saved))])
        assert finish(cell.run(store.checkpoint("key"))).identical(expected)


def test_the_command_stores_one_dataset_one_table_and_one_figure(cli, tmp_path):
    flags = ["--random", 14, "--states", 3, "--n", 100, "--steps", 400, "--seeds", 16]
    command = "survey", "cycle", *flags, "--budgets", "0.4,0.5", "--out", tmp_path
    rows = cli(*command, "--json").json["rows"]
    keys = "model budget policy n_arms bound gap gap_se gap_upper verdict law law_rate"
    assert rows[0].keys() >= set(keys.split())
    assert [(row["model"], row["budget"]) for row in rows[1:3]] == [
        ("cycle", 0.5),
        ("random-0", 0.4),
    ]
    assert rows[2]["bound"] == pytest.approx(plain.linear_programme(BANDITS[0])[0])
    assert sorted(path.suffix for path in tmp_path.glob("survey-*")) == [
        ".csv",
        ".nc",
        ".pdf",
        ".png",
    ]
    (path,) = tmp_path.glob("*.csv")
    assert len(list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))) == len(rows) == 30
    again = cli(*command)
    assert ("already stored" in again.err, "random-13" in again.out) == (True, True)
    (stored,) = open_results(tmp_path).values()
    assert len(lj.plot.survey(stored).patches) > 0
    plt.close("all")


def test_a_study_can_hold_a_survey():
    models = [{"name": "random", "n_states": 3, "count": 2}, "cycle"]
    entry = {"model": models, "budget": 0.4, "n_arms": 100, **QUICK}
    (found,) = lj.run_study({"survey": [entry]}).values()
    assert found.model.values.tolist() == ["cycle", "random-0", "random-1"]
    assert (found.reward[1:] == lj.survey(BANDITS[:2], "lip", 100, **QUICK).reward).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "at least one MODEL"),
        ("cycle --budget 0.3 --budgets 0.4", "not both"),
        ("--random 0", "count of random arms"),
        ("--random 2 --concentration -1", "concentration must be positive"),
        ("cycle --policy lipp", "Did you mean 'lip'"),
    ],
)
def test_bad_requests(cli, flags, message):
    outcome = cli("survey", *flags.split())
    assert (outcome.code, message in outcome.err) == (2, True)
