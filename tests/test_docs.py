"""The examples in the README, the docs and the notebooks run as they are written."""

import re
import shlex
import shutil

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import lipjax as lj
from lipjax.sweeps.study import plan_study
from tests.plain import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, cli, tmp_path, monkeypatch):
    text, names = page.read_text(), {}
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists(), target
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "json":
            (tmp_path / "model.json").write_text(code)
            assert lj.relax(lj.load("model.json")).bound > 0
        for command in re.findall(r"^lipjax (.*)", code, re.MULTILINE):
            outcome = cli(*shlex.split(command, comments=True))
            assert outcome.code == 0, outcome.err
    plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    shown = {
        kind
        for cell in notebook.cells
        for out in cell.get("outputs", [])
        for kind in out.get("data", {})
    }
    assert {"text/html", "image/png", "application/vnd.jupyter.widget-view+json"} <= shown


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/studies/*.toml")), ids=lambda path: path.name
)
def test_the_studies_can_be_planned(path):
    assert all(cell.memory() > 0 for plan in plan_study(path) for cell in plan.cells)
