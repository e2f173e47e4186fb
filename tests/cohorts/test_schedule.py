import numpy as np
import pytest

import lipjax as lj
from tests import plain


def test_the_relaxation_is_that_of_the_cohort():
    bandit, rng = plain.mixed(), np.random.default_rng(0)
    types = np.array([0] * 17 + [1] * 3)
    states = rng.integers(types + 2)
    cohort = {"id": range(20), "type": [bandit.arms[k].name for k in types], "state": states}
    chosen = lj.schedule(bandit, cohort, 6)
    index = lj.relax(lj.Bandit(bandit.arms, 0.3, shares=[17, 3])).index
    own = np.array([index[k][x] for k, x in zip(types, states, strict=True)])
    assert chosen["index"].tolist() == sorted(own, reverse=True)[:6]
    assert own[chosen["id"].astype(int)].tolist() == chosen["index"].tolist()


def test_ties_are_seeded_and_uniform():
    cohort, bandit = {"id": list("abcde"), "state": [1] * 5}, lj.load("cycle")
    picks = [lj.schedule(bandit, cohort, 1, seed=seed)["id"][0] for seed in range(200)]
    assert picks[7] == lj.schedule(bandit, cohort, 1, seed=7)["id"][0]
    assert plain.fits(np.array([picks.count(name) for name in "abcde"]), np.full(5, 0.2))


def test_ids_stay_text(tmp_path, cli):
    (tmp_path / "s.csv").write_text("ID;State\n007;0\n7;1\nNA;0\n1e3;2\n")
    chosen = cli("schedule", "cycle", tmp_path / "s.csv", "--active", 2, "--json").json
    assert sorted(chosen["active"]) == ["007", "NA"]


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [
        ("cycle", "id,state\na,0\n\nb,1\na,2\n", "s.csv, line 5: duplicate id 'a'.*line 2"),
        ("cycle", "id,state\na,0\nb,9\n", "s.csv, line 3: unknown state '9'"),
        ("cycle", "id,state\na,0\n,1\n", "line 3: the id is empty"),
        ("restart", "id,state\na,1\nb,2\n", "column 'type' is needed"),
        ("deadline-mixed", "id,state,type\na,T0B0,c=0.1\nb,T0B0,c=2\n", "line 3: unknown type"),
    ],
)
def test_errors_have_a_line(tmp_path, model, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(lj.LipjaxError, match=message):
        lj.schedule(model, tmp_path / "s.csv", 1)
