import csv
import sys

import pytest

import lipjax as lj
from tests.plain import ROOT


@pytest.mark.long
def test_the_json_keys_of_the_contract(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [model["name"] for model in cli("models", "--json").json["models"]]
    assert names[:6] == [
        "nonindexable",
        "restart",
        "deadline",
        "deadline-mixed",
        "cycle",
        "conveyor",
    ]
    index = cli("index", "nonindexable", "--budget", "0.4", "--json").json
    assert index["subsidy_range"] == pytest.approx([index["subsidy"]] * 2)
    assert index["bound"] == pytest.approx(0.28229365)
    assert index["types"][0].keys() >= {"name", "states", "lagrangian", "whittle", "indexable"}
    assert (index["types"][0]["whittle"], index["types"][0]["indexable"]) == (None, False)
    flags = "--budget 0.5 --n 10,1e4 --steps 1e2 --burn-in 10 --seeds 4 --seed 1 --start uniform"
    small, large = cli("sweep", "nonindexable", *flags.split(), "--json").json["rows"]
    keys = "policy n_arms n_active engine bound reward reward_se gap gap_se gap_upper"
    assert list(small)[:10] == keys.split()
    assert (large["n_active"], large["gap"], large["gap_se"]) == (5000, None, None)
    assert large["gap_upper"] > 0
    report = cli("attractor", "cycle", "--json").json
    assert report.keys() >= {"verdict", "reaches_bound", "spectral_radius", "fixed_point"}
    assert report["attractors"][0].keys() >= {"period", "reward", "share"}
    learned = cli(
        "learn", "nonindexable", "--algorithm", "relaxed", "--steps", 400, "--seeds", 2, "--json"
    ).json
    assert learned["exact_subsidy"] == pytest.approx(0.6941347)
    assert len(learned["subsidy"]) == len(learned["reward"]) == len(learned["index"]) == 2
    assert len(learned["index"][0][0]) == 3
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("index restar", "Did you mean 'restart'"),
        ("index missing.json", "missing.json: cannot be read"),
        ("index cycle --budget 1.5", "between 0 and 1"),
        ("index restart --budget 0", "between 0 and 1"),
        ("sweep cycle --budget 0.95 --n 10", "M = N"),
        ("sweep cycle --n 10,abc", "--n: 'abc' is not a whole number"),
        ("sweep cycle --n 2.5", "not a whole number"),
        ("sweep cycle --policy lipp", "Did you mean 'lip'"),
        ("sweep cycle --engine count", "Did you mean 'counts'"),
        ("sweep cycle --start unifrom", "Did you mean 'uniform'"),
        ("sweep cycle --rtol 0", "rtol must be"),
        ("sweep cycle --seeds 0", "seeds must be"),
        ("sweep cycle --n 5 --workers 2 --scheduler x", "not both"),
        ("sweep nonindexable --policy lip,whittle --n 5", "not indexable"),
        ("attractor cycle --policy ftva", "needs a priority policy"),
        ("learn cycle --tables arms", "Did you mean 'arm'"),
        ("plot nowhere", "not a folder"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, command, message):
    outcome = cli(*command.split())
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err


def test_every_command_takes_a_built_in_models_parameters(cli):
    small = [
        "restart",
        "--set",
        "cap=12",
        "--set",
        "p=0.9",
        "--set",
        "w=1",
        "--budget",
        "0.3",
        "--json",
    ]
    assert len(cli("index", *small).json["types"][0]["states"]) == 12
    assert len(cli("attractor", *small).json["fixed_point"]) == 12
    assert cli("sweep", *small, "--n", 2, "--no-mean-field").json["rows"][0]["engine"] == "exact"


def test_an_error_about_arms_counts_them():
    stuck = lj.Arm.from_matrices([[1, 0], [0, 1]], [[1, 0], [0, 1]], [0, 1], [0, 1], name="s")
    with pytest.raises(lj.LipjaxError, match="holds for 20 arms: 's 0', 's 1'"):
        lj.relax(lj.Bandit([stuck] * 20, 0.5))
    with pytest.raises(lj.LipjaxError, match="holds for 3 arms: 'nonindexable 0'"):
        lj.sweep(lj.Bandit(lj.load("nonindexable").arms * 3, 0.5), "whittle", 6)


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "'cluster' extra" in cli("sweep", "cycle", "--n", 5, "--workers", 2).err
    assert "'excel' extra" in cli("index", ROOT / "examples/machine.xlsx").err


def test_labels_stay_text_in_the_terminal_in_tables_and_in_file_names(cli, tmp_path):
    (arm,), labels = lj.load("cycle").arms, ["=1+1", "[red]", "\x1b[2J"]
    odd = lj.Arm(arm.transitions, arm.rewards, name="@x", states=labels)
    lj.save(lj.Bandit(odd, 0.4, name="../../[b]$x^$"), tmp_path / "m.json")
    shown = cli("index", tmp_path / "m.json", "--out", tmp_path / "out").out
    assert all(text in shown for text in ("=1+1", "[red]", r"\x1b[2J", "[b]$x^$"))
    (path,) = (tmp_path / "out").iterdir()
    assert list(csv.reader(path.read_text().splitlines()))[1][:2] == ["'@x", "'=1+1"]
    assert cli("sweep", tmp_path / "m.json", "--n", 5, "--out", tmp_path / "out").code == 0
    assert len(list(tmp_path.glob("out/sweep-b_x-*"))) == 4


def test_a_failed_cell_shows_in_the_exit_code(cli, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('[[sweep]]\nmodel = "nonindexable"\npolicy = ["whittle", "lip"]\nn_arms = 5\n')
    assert "refused" in cli("run", study, "--dry-run").out
    outcome = cli("run", study, "--out", tmp_path)
    assert (outcome.code, "1 of 3 cells failed" in outcome.err) == (1, True)
    assert len(list(tmp_path.glob("sweep-*-partial.*"))) == 4
