"""What results, studies and commands say of the criterion, and what refuses it."""

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import lipjax as lj
from lipjax import learning, meanfield
from lipjax.sweeps import dry_run, open_results, table
from lipjax.sweeps.records import criterion_of
from tests.batch.test_cluster import local
from tests.plain import ROOT
from tests.solve.horizon import reference

REFUSAL = "is for the long-run average reward only"
RANDOM = {"name": "random", "n_states": 3, "budget": 0.4}


def test_studies_and_stored_results_carry_the_criterion(tmp_path):
    models = ["cycle", {"name": "random", "n_states": 3}]
    entry = {"model": models, "budget": 0.4, "horizon": [2, 3], "discount": 0.5, "n_arms": 4}
    study = {"sweep": entry | {"policy": "myopic"}}
    found = lj.run_study(study, tmp_path)
    stored = open_results(tmp_path)
    assert sorted(criterion_of(x.attrs) for x in stored.values()) == [(2, 0.5)] * 2 + [(3, 0.5)] * 2
    assert dry_run(study, tmp_path).status.tolist() == ["stored"] * 4
    for name, result in stored.items():
        assert result.equals(found[name])
        assert pd.read_csv(tmp_path / f"{name}.csv").discount.tolist() == [0.5]
    gaps, losses = lj.plot.figure(result).axes
    assert "discount 0.5" in gaps.get_title() and "discount 0.5" in losses.get_title()
    assert losses.lines[0].get_ydata().sum() == pytest.approx(result.gap.item())


def test_an_unfinished_sweep_opens_and_is_drawn(tmp_path):
    whole = lj.sweep(reference.degenerate(), "myopic", [4, 8], out=tmp_path)
    for path in *tmp_path.glob("sweep-*"), min(tmp_path.glob("cells/*")):
        path.unlink()
    (partial,) = open_results(tmp_path).values()
    (n_arms,) = table(partial).n_arms
    assert partial.loss.sel(n_arms=n_arms).equals(whole.loss.sel(n_arms=n_arms))
    assert lj.plot.figure(partial).axes[1].get_title().endswith(f"N = {n_arms}")
    assert lj.sweep(reference.degenerate(), "myopic", [4, 8], out=tmp_path).identical(whole)


@pytest.mark.long
def test_a_cluster_gives_the_same_episodes(tmp_path):
    request = reference.degenerate(), ["lip", "myopic"], [4, 10**4]
    with local(memory_limit="2GB") as workers, Client(workers) as client:
        found = lj.sweep(*request, client=client, out=tmp_path)
    assert set(found.engine.values.ravel()) == {"exact", "counts"}
    assert found.identical(lj.sweep(*request))


def test_results_of_the_first_release_are_for_the_long_run():
    results = open_results(ROOT / "tests/sweeps/format-1").values()
    assert {str(criterion_of(result.attrs)) for result in results} == {"average reward"}
    sweep = next(result for result in results if result.attrs["kind"] == "sweep")
    assert not {"horizon", "discount", "degenerate"} & set(table(sweep))
    with pytest.raises(lj.LipjaxError, match="with a horizon or a discount"):
        lj.plot.loss(sweep)


@pytest.mark.parametrize(
    "call",
    [
        lj.check_attractor,
        lj.gap_law,
        lj.survey,
        meanfield.prepare,
        meanfield.scan_budgets,
        lambda bandit: meanfield.dependence(bandit, [10]),
        lambda bandit: meanfield.path_distance(bandit, [10]),
        lambda bandit: lj.learn(bandit, steps=10),
        lambda bandit: learning.Environment(bandit, 10),
        lambda bandit: lj.sweep(bandit, engine="tilted"),
        lambda bandit: lj.sweep(bandit, "ftva"),
        lambda bandit: lj.sweep(bandit, "id"),
        lambda bandit: lj.simulate(bandit, "ftva"),
        lambda bandit: lj.run_study({"attractor": {"model": bandit}}),
        lambda bandit: lj.run_study({"learn": {"model": bandit}}),
        lambda bandit: lj.run_study({"survey": {"model": "cycle", **bandit.criterion.given}}),
        lambda bandit: lj.run_study({"attractor": {"model": RANDOM | bandit.criterion.given}}),
        lambda bandit: lj.policies.get("lip").prepare(lj.policies.Problem.of(bandit, 10)),
    ],
)
@pytest.mark.parametrize("aim", [{"horizon": 3}, {"discount": 0.5}])
def test_what_needs_the_long_run_says_so(call, aim):
    with pytest.raises(lj.LipjaxError, match=REFUSAL):
        call(lj.load("cycle", **aim))


@pytest.mark.parametrize("command", ["attractor", "law", "learn", "survey"])
def test_a_discount_in_a_file_is_never_ignored(command, cli, tmp_path):
    lj.save(lj.load("cycle", discount=0.9), tmp_path / "model.json")
    outcome = cli(command, tmp_path / "model.json")
    assert outcome.code == 2 and outcome.err.count("\n") == 1
    assert REFUSAL in outcome.err and "discount 0.9" in outcome.err
    assert REFUSAL in cli(command, "cycle", "--horizon", 5).err


def test_the_command_line(cli):
    sweep = "sweep", "cycle", "--horizon", 3, "--policy", "myopic", "--n", 5
    (row,) = cli(*sweep, "--json").json["rows"]
    assert row["horizon"] == 3 and row["degenerate"] in (True, False)
    assert "budget 0.4, horizon 3" in cli(*sweep).out
    for outcome in (
        cli(*sweep, "--burn-in", 5),
        cli(*sweep, "--start", "nowhere"),
        cli("law", "bernoulli"),
        cli("attractor", "cycle", "--discount", 0.9, "--scan"),
    ):
        assert outcome.code == 2 and outcome.err.count("\n") == 1


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ("4,8", "is degenerate, first at step 1"),
        ("5,9", "is not degenerate at any step"),
        ("4,5", "is degenerate at N = 4 (first at step 1), and not at the other N"),
    ],
)
def test_the_sweep_says_whether_the_plan_is_degenerate(sizes, words, cli, tmp_path):
    """A quarter of the arms move to state 0, which is the budget at N = 4 and 8, but not 5 or 9."""
    moves = [[0.25, 0.75], [0.25, 0.75]]
    arm = lj.Arm.from_matrices(moves, moves, [0, 0], [1, 0])
    bandit = lj.Bandit(arm, 0.25, horizon=2).started(np.array([1, 3]))
    lj.save(bandit, tmp_path / "model.json")
    assert words in cli("sweep", tmp_path / "model.json", "--policy", "myopic", "--n", sizes).out
