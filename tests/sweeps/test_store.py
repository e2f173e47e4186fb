import shutil
from pathlib import Path

import pytest
import xarray as xr

import lipjax as lj
from lipjax.batch.plan import finish
from lipjax.batch.store import Store
from lipjax.policies import Policy, priority, ranking
from lipjax.sweeps import CellsFailed, dry_run, open_results, table
from lipjax.sweeps.gap.options import Options
from lipjax.sweeps.jobs.learn.job import plan_learning
from lipjax.sweeps.jobs.sweep import plan_sweep

BANDIT, FIXTURE = lj.load("nonindexable"), Path(__file__).parent / "format-1"


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("cells/*.nc")}


def test_only_what_is_new_is_computed_and_nothing_is_replaced(tmp_path):
    first, before = lj.sweep(BANDIT, "lip", [5, 6], out=tmp_path), stamps(tmp_path)
    lj.sweep(BANDIT, "lip", [5, 6, 7], out=tmp_path)
    assert len(stamps(tmp_path).items() - before.items()) == 1
    (arm,) = BANDIT.arms
    other = lj.Bandit(
        lj.Arm(arm.transitions, 2 * arm.rewards, name=arm.name), 0.3, name=BANDIT.name
    )
    assert lj.sweep(other, "lip", 5, out=tmp_path).reward.item() == pytest.approx(
        2 * first.reward[0, 0]
    )
    assert before.items() <= stamps(tmp_path).items()
    assert sum(result.identical(first) for result in open_results(tmp_path).values()) == 1
    assert len(list(tmp_path.glob("*.csv"))) == 3
    assert BANDIT in [lj.load(path) for path in tmp_path.glob("models/*.npz")]


def test_a_changed_setting_or_policy_has_another_key():
    def key(policy="lip", **options):
        return plan_sweep(BANDIT, policy, 500, Options(**options)).cells[0].key

    def custom(sign):
        prepare = lj.policies.get("lip").prepare
        return Policy(
            "mine", lambda p: prepare(p), lambda p, k, m, x: ranking.step(p, k, m, x * sign)
        )

    changes = {
        "steps": 9,
        "burn_in": 9,
        "seeds": 9,
        "seed": 9,
        "rtol": 0.1,
        "start": "0",
        "engine": "arms",
    }
    policies = priority([1, 2, 3]), priority([3, 2, 1]), custom(0), custom(1)
    keys = [key(), *(key(**{k: v}) for k, v in changes.items()), *map(key, policies)]
    assert len(set(keys)) == len(keys)
    assert key(custom(1)) == keys[-1]


@pytest.mark.parametrize("keep", [0, 0.5, 0.99])
def test_a_truncated_cell_is_computed_again(tmp_path, keep):
    first = lj.sweep(BANDIT, "lip", 5, mean_field=False, out=tmp_path)
    (path,) = tmp_path.glob("cells/*.nc")
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    with pytest.warns(lj.LipjaxWarning, match="damaged"):
        assert lj.sweep(BANDIT, "lip", 5, mean_field=False, out=tmp_path).identical(first)
    assert xr.load_dataset(path).reward == first.reward.item()


@pytest.mark.parametrize(
    "plan",
    [
        lambda: plan_sweep(BANDIT, "ftva", 50, Options(steps=100, rtol=0.004)),
        lambda: plan_learning(BANDIT, "dqn", 5, steps=400, seeds=1, hidden=[4], buffer_size=100),
    ],
)
def test_a_checkpoint_continues_to_the_same_result(tmp_path, plan):
    cell, store = plan().cells[0], Store(tmp_path)
    work = cell.run(None)
    store.put_checkpoint(cell.key, [next(work) for _ in range(4)][-1].snapshot())
    assert finish(cell.run(store.checkpoint(cell.key))).identical(finish(work))


def test_a_study_goes_on_past_a_failed_cell(tmp_path):
    study = {
        "sweep": [{"model": ["nonindexable", "cycle"], "policy": "whittle", "n_arms": [5, 6]}],
        "attractor": [{"model": {"name": "random", "n_states": 3, "count": 120}, "budget": 0.5}],
    }
    assert dry_run(study).status.str.contains("refused: .*not indexable").sum() == 2
    with pytest.raises(CellsFailed, match=r"2 of 7 cells failed.*not indexable") as caught:
        lj.run_study(study, tmp_path)
    sweep, survey = caught.value.results.values()
    assert sweep.equals(lj.sweep(lj.load("cycle"), "whittle", [5, 6]))
    assert table(survey).arm.tolist() == [f"random-{seed}" for seed in range(120)]
    assert (dry_run(study, tmp_path).status == "stored").sum() == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[[sweep]]\nmodel = 'cycle'\nn_arm = 5",
            r"study.toml: \[\[sweep\]\] number 1: .* 'n_arms'",
        ),
        ("[[swep]]\nmodel = 'cycle'", "Did you mean 'sweep'"),
        ("[[sweep]]\nmodel = {name = 'restart', q = 1}", "unknown parameter of restart"),
        ("[[sweep]]\nmodel = 'cycle'\nseeds = 'many'", "seeds must be a whole number"),
        ("[[learn]]\nmodel = 'cycle'\nalgorithm = 'x'", "unknown algorithm"),
        ("[[sweep]\n", "line 1"),
        ("# nothing\n", "no .* section"),
    ],
)
def test_bad_studies(tmp_path, text, message):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(lj.LipjaxError, match=message):
        lj.run_study(tmp_path / "study.toml")


def test_format_version_1_opens_whole(tmp_path, cli):
    """The fixture was written by lipjax 0.1.0, and must never be regenerated."""
    folder = shutil.copytree(FIXTURE, tmp_path / "results")
    found = {result.attrs["kind"]: result for result in open_results(folder).values()}
    assert found["sweep"].reward.sel(n_arms=10).item() == pytest.approx(0.2039656819, abs=5e-11)
    assert found["learn"].subsidy_trace.shape == (2, 20)
    assert found["attractor"].verdict.values.tolist() == ["proved", "fails"]
    assert len(cli("plot", folder, "--json").json["files"]) == 6
    assert BANDIT in [lj.load(path) for path in folder.glob("models/*.npz")]
    next(folder.glob("sweep-*.nc")).unlink()
    assert any(result.identical(found["sweep"]) for result in open_results(folder).values())


def test_what_release_0_2_0_stored_opens_whole(tmp_path, cli):
    """Its new kinds of result and of model, also in format 1. Never regenerate this fixture."""
    folder = shutil.copytree(FIXTURE.with_name("format-1-from-0.2.0"), tmp_path / "results")
    stored = open_results(folder)
    found = {(own.attrs["kind"], own.attrs["model"]): own for own in stored.values()}
    tilted = found["sweep", "nonindexable"].squeeze()
    assert (tilted.engine, tilted.law) == ("tilted", "exponential")
    assert tilted.log10_gap == pytest.approx(-303.32, abs=0.05)
    episodes = found["sweep", "dropout"].squeeze()
    assert episodes.attrs["horizon"] == 12
    assert episodes.loss @ episodes.weight == pytest.approx(episodes.gap.item())
    assert found["survey", "nonindexable"].verdict.values.ravel().tolist() == ["proved", "fails"]
    assert lj.learning.network_index(found["learn", "machine"], [0.1, 0.9]).shape == (1, 2)
    assert len(cli("plot", folder, "--json").json["files"]) == 8
    models = [lj.load(path) for path in [folder / "dropout.json", *folder.glob("models/*.npz")]]
    assert models[0].horizon == 12 and models[0] in models[1:]
    assert models[0].arms[0].initial is not None
    for name, result in stored.items():
        (folder / f"{name}.nc").unlink()
        assert open_results(folder)[name].identical(result)


def test_a_later_format_is_refused(tmp_path):
    xr.Dataset(attrs={"format_version": 99}).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(lj.LipjaxError, match="Upgrade lipjax"):
        open_results(tmp_path)
