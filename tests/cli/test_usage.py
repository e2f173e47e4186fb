import shlex
import shutil

import pytest
import typer

from lipjax.cli import app, usage
from tests.plain import ROOT

EXAMPLES = {name: own for group in usage.COMMANDS.values() for name, own in group.items()}


def test_help_groups_the_flags_and_ends_with_an_example(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert typer.main.get_command(app).commands.keys() == EXAMPLES.keys()
    for name in EXAMPLES:
        assert f"Example: lipjax {name} " in cli(name, "--help").out
    shown = cli("sweep", "--help").out
    places = [shown.index(word) for word in ("--policy", "The problem", "--at-most", "Cluster")]
    assert places == sorted(places)


@pytest.mark.long
def test_the_examples_run(cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for name, example in EXAMPLES.items():
        outcome = cli(name, *shlex.split(example))
        assert outcome.code == 0 and outcome.out, outcome.err
