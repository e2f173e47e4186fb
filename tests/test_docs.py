"""The manual's examples run as they are written, and print what it shows.

A `console` block holds commands after `$ ` and their output, and a `text` block straight after a
`python` one holds what that prints. A line of `…` stands for any lines. A figure with `±` must
agree within its error, and any other to its last digit, or to X after a line `<!-- within X -->`.
With LIPJAX_REWRITE_DOCS=1 an output that differs is replaced in its page. `make docs` runs the
notebooks.
"""

import math
import os
import re
import shlex
import shutil
from decimal import Decimal
from operator import attrgetter

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import lipjax as lj
from lipjax.sweeps.jobs.study import plan_study
from tests.plain import ROOT

README = ROOT / "README.md"
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]
MAKEFILE = (ROOT / "Makefile").read_text()

BLOCK = re.compile(
    r"(?:<!-- within (?P<within>\S+) -->\n)?```(?P<language>\w*)\n(?P<code>.*?)```"
    r"(?:\n\n```text\n(?P<printed>.*?)```)?",
    re.DOTALL,
)
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
FIGURE = re.compile(rf"({NUMBER})(?: ± ({NUMBER})(%?))?")
# What a run, a machine or a release may change, and what stands in its place.
SHAPES = {
    r"\d+ × [\d,]+( \((rtol met|1% met|cap)\))?": "RUN",
    r"-[0-9a-f]{8}\b": "-HASH",
    r"[\d.]+ [kMG]?B\b": "BYTES",
    r"--+": "--",
    r"\s+": " ",
}


def page_id(page):
    return str(page.relative_to(ROOT))


def figures_agree(shown, printed, within):
    """Each is (value, error, "%" or ""). Decimals hold what a float64 cannot."""

    def read(value, error, percent):
        value, error = Decimal(value.replace(",", "")), Decimal(error or 0)
        return value, abs(value) * error / 100 if percent else error

    (a, a_error), (b, b_error) = read(*shown), read(*printed)
    if a_error or b_error:
        alike = a_error <= 3 * b_error and b_error <= 3 * a_error
        return alike and (a - b) ** 2 <= 4**2 * (a_error**2 + b_error**2)
    if "." not in shown[0] + printed[0]:
        return a == b
    last_digit = Decimal(10) ** min(a.as_tuple().exponent, b.as_tuple().exponent)
    return abs(a - b) <= max(last_digit, Decimal(within or 0))


def lines_agree(shown, printed, within):
    for pattern, shape in SHAPES.items():
        shown, printed = (re.sub(pattern, shape, line).strip() for line in (shown, printed))
    if FIGURE.sub("#", shown) != FIGURE.sub("#", printed):
        return False
    pairs = zip(FIGURE.findall(shown), FIGURE.findall(printed), strict=True)
    return all(figures_agree(*pair, within) for pair in pairs)


def agree(shown, printed, within=None):
    def rest(ours, theirs):
        if not ours:
            return not theirs
        if ours[0] == "…":
            return any(rest(ours[1:], theirs[k:]) for k in range(len(theirs) + 1))
        first = bool(theirs) and lines_agree(ours[0], theirs[0], within)
        return first and rest(ours[1:], theirs[1:])

    return rest(shown.strip().splitlines(), printed.strip().splitlines())


def run(cli, command):
    """What a command prints, with its warnings and without its progress."""
    program, *words = shlex.split(command, comments=True)
    if program == "make":  # CI runs these itself, and `demo` below
        assert re.search(rf"^{words[0]}:", MAKEFILE, re.MULTILINE), command
        return ""
    assert program == "lipjax", f"no test runs {command!r}"
    outcome = cli(*words)
    assert outcome.code == 0, outcome.err
    return re.sub(r"^(\[\d+/\d+\]|Wrote) .*\n", "", outcome.err, flags=re.MULTILINE) + outcome.out


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")
@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(page, marks=pytest.mark.long) for page in PAGES[1:])],
    ids=page_id,
)
def test_examples(page, cli, clone, capsys):
    text, names = page.read_text(), {"__name__": "__main__"}
    stale = []  # (start, end, what is printed)

    def check(start, end, printed, within):
        if not agree(text[start:end], printed, within):
            stale.append((start, end, printed))

    for block in BLOCK.finditer(text):
        language, code = block["language"], block["code"]
        if language == "python":
            capsys.readouterr()
            exec(code, names)
            if block["printed"] is not None:
                check(*block.span("printed"), capsys.readouterr().out, block["within"])
            continue
        assert block["printed"] is None, "show a command's output in a `console` block"
        if language == "console":
            session = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
            for entry in session.finditer(text, *block.span("code")):
                check(*entry.span(2), run(cli, entry[1]), block["within"])
        elif language in ("sh", "bash"):
            for command in code.replace("\\\n", "").splitlines():
                if command.strip() and not command.startswith("#"):
                    run(cli, command)
        elif language == "json":
            (clone / "model.json").write_text(code)
            assert math.isfinite(lj.relax(lj.load("model.json")).bound)
        else:
            assert language in ("csv", "toml"), f"no test runs a block of {language!r}"
            files = clone.glob(f"examples/*.{language}")
            assert any(code in file.read_text() for file in files), "it is in no example file"
    if stale and os.environ.get("LIPJAX_REWRITE_DOCS"):
        for start, end, printed in reversed(stale):
            text = text[:start] + printed + text[end:]
        page.write_text(text)
    assert not stale, "\n".join(f"{page_id(page)} should show:\n{entry[2]}" for entry in stale)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("gap  0.50 ± 0.01  32 × 100", "gap 0.53 ± 0.012 32 × 1,600 (rtol met)", True),
        ("gap 0.50 ± 0.01", "gap 0.60 ± 0.01", False),
        ("gap 0.50 ± 0.01", "gap 0.50 ± 0.1", False),
        ("4.80e-404 ± 1.0%", "4.90e-404 ± 1.0%", True),
        ("4.80e-404 ± 1.0%", "4.80e-405 ± 1.0%", False),
        ("bound 0.5", "bound 0.59", False),
        ("N 1,000", "N 1,001", False),
        ("proved", "fails", False),
        ("a\n…\nd", "a\nb\nc\nd", True),
        ("a", "a\nb", False),
    ],
)
def test_a_stale_output_is_noticed(shown, printed, same):
    assert agree(shown, printed) == same


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links(page):
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)', text):
        target = page.parent / path if path else page
        assert target.is_file(), path  # the site cannot link to a folder
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.long
def test_the_demo_follows_the_law_and_is_the_study_that_draws_its_picture(cli, clone):
    command = re.search(r"^demo:.*\n\t\$\(BIN\)/lipjax (.*)", MAKEFILE, re.MULTILINE)[1]
    document = cli(*command.split(), "--json").json
    (law,), last = document["policies"], document["rows"][-1]
    n_arms = last["n_arms"]
    expected = math.log(law["law_prefactor"] * n_arms**-1.5) - law["law_rate"] * n_arms
    assert abs(last["log10_gap"] - expected / math.log(10)) < 4 * last["log10_gap_se"]
    assert len(list(clone.glob("results/demo/*.png"))) == 1
    drawn = plan_study(ROOT / "experiments/studies/regimes.toml")[0]
    assert (clone / "results/demo" / f"{drawn.name}.nc").exists()


def test_the_api_page_names_only_what_exists():
    table = (ROOT / "docs/api.md").read_text().partition("## Subpackages")[2]
    rows = re.findall(r"^\| `lj\.(\w+)` \| (.*)", table, re.MULTILINE)
    assert len(rows) == 7
    for package, cell in rows:
        for name in re.findall(r"`([\w.]+)`", cell):
            assert attrgetter(f"{package}.{name}")(lj) is not None


@pytest.mark.long
def test_a_notebook_shows_progress_tables_and_pictures():
    code = (
        "import lipjax as lj\n"
        "result = lj.sweep(lj.load('nonindexable'), 'lip', 5, mean_field=False)\n"
        "lj.plot.gap(result)\n"
        "lj.relax(lj.load('nonindexable'))"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    (cell,) = NotebookClient(notebook, timeout=300).execute().cells
    shown = {kind for output in cell.outputs for kind in output.get("data", {})}
    assert {"text/html", "image/png", "application/vnd.jupyter.widget-view+json"} <= shown


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/studies/*.toml")), ids=lambda path: path.name
)
def test_the_studies_can_be_planned(path):
    assert all(cell.memory() > 0 for plan in plan_study(path) for cell in plan.cells)
