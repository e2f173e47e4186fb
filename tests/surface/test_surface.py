"""A program written against any release keeps working. Each TOML file here lists what one added."""

import inspect
import shutil
import tomllib
from operator import attrgetter
from pathlib import Path

import pytest
import typer

import lipjax as lj
from lipjax.cli import app
from tests.plain import ROOT

RELEASES = [
    tomllib.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.toml"))
]


def each(section):
    entries = [entry for release in RELEASES for entry in release.get(section, {}).items()]
    return pytest.mark.parametrize(("name", "pinned"), entries, ids=[name for name, _ in entries])


def test_names():
    for name in (name for release in RELEASES for name in release.get("names", [])):
        assert attrgetter(name)(lj) is not None
    assert issubclass(lj.LipjaxError, ValueError)
    assert issubclass(lj.sweeps.CellsFailed, lj.LipjaxError)


@each("calls")
def test_calls(name, pinned):
    signature = inspect.signature(attrgetter(name)(lj))
    now = {key: own for key, own in signature.parameters.items() if key != "self"}
    words = pinned.split()
    if "**" in words:
        words.remove("**")
        assert any(own.kind == own.VAR_KEYWORD for own in now.values())
    positional = [word.rstrip("=") for word in words[: [*words, "*"].index("*")]]
    assert list(now)[: len(positional)] == positional
    assert all(now[key].kind == inspect.Parameter.POSITIONAL_OR_KEYWORD for key in positional)
    assert {word.rstrip("=") for word in words} - {"*"} <= now.keys()
    for key, own in now.items():
        if own.default is own.empty and own.kind != own.VAR_KEYWORD:
            assert key in words, f"{key} must have a default"


@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
@each("results")
def test_results(name, pinned):
    result = eval(
        name, {"lj": lj, "examples": ROOT / "examples", "bandit": lj.load("nonindexable")}
    )
    is_dataset = hasattr(result, "data_vars")
    assert set(pinned.split()) <= (
        {*result.variables, *result.dims} if is_dataset else {*dir(result)}
    )


@each("flags")
def test_flags(name, pinned):
    options = typer.main.get_command(app).commands[name].params
    assert set(pinned.split()) <= {
        flag for own in options for flag in own.opts + own.secondary_opts
    }


@each("json")
def test_json_keys(name, pinned, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "tests/sweeps/format-1", tmp_path / "stored")
    (tmp_path / "study.toml").write_text('[[sweep]]\nmodel = "nonindexable"\nn_arms = 5\n')
    monkeypatch.chdir(tmp_path)
    document = cli(*name.split(), "--json").json
    for place, keys in pinned.items():
        entries = document[place] if place else [document]
        assert entries
        assert all(set(keys.split()) <= entry.keys() for entry in entries)
