"""The command line in unusual surroundings, each in a process of its own."""

import os
import subprocess
import sys

import pytest

import lipjax as lj
from lipjax.cli import app, startup

SWEEP = "sweep cycle --n 100 --steps 10 --seeds 2 --engine arms --no-mean-field --json"


def run(command, setup="pass", **variables):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    script = f"{setup}\nfrom lipjax.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", script, *command.split()],
        env=environment | variables,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_help_on_an_old_code_page():
    names = [command.name for command in app.registered_commands]
    every = (
        "from lipjax.cli import main; import contextlib\n"
        f"for name in {names}:\n"
        "    with contextlib.suppress(SystemExit): main([name, '--help'])"
    )
    shown = run("--help", every, PYTHONIOENCODING="cp850").stdout
    assert shown.count(b"Usage") == len(names) + 1


@pytest.mark.long
def test_without_a_home_folder(tmp_path):
    homeless = "import os, pwd; os.environ.pop('HOME', 0); pwd.getpwuid = {}.__getitem__"
    run(f"sweep cycle --n 5 --out {tmp_path}", homeless, XDG_CACHE_HOME="")
    assert len(list(tmp_path.glob("sweep-*"))) == 4


@pytest.mark.long
def test_the_cache_is_used_mended_and_can_be_turned_off(tmp_path):
    place = {"XDG_CACHE_HOME": str(tmp_path)}
    expected = run(SWEEP, JAX_ENABLE_COMPILATION_CACHE="false", **place).stdout
    assert not list(tmp_path.iterdir())
    run(SWEEP, **place)
    entry = max(tmp_path.glob("lipjax/*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    for _ in range(2):
        again = run(SWEEP, **place)
        assert (again.stdout, b"warning" in again.stderr.lower()) == (expected, False)
    assert entry.stat().st_size > 100


def _tidied(entries, folder, monkeypatch):
    """The names that are left of `entries`, which are listed from the newest."""
    folder.mkdir()
    for age, (name, data) in enumerate(entries.items()):
        (folder / name).write_bytes(data)
        os.utime(folder / name, (1000 - age, 1000 - age))
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    monkeypatch.setattr(startup, "CACHE_BYTES", 2000)
    startup.tidy_cache()
    return [name for name in entries if (folder / name).exists()]


@pytest.mark.parametrize(
    ("folder", "left"),
    [
        ("lipjax", ["jit_lipjax_a"]),
        ("shared", ["jit_lipjax_a", "jit_train", "jit_lipjax_c"]),
    ],
)
def test_only_our_cut_off_and_old_entries_are_removed(folder, left, tmp_path, monkeypatch):
    from jax._src.compilation_cache import compress_executable

    whole, ending = compress_executable(os.urandom(1000)), f"-{'5e' * 32}-cache"
    kernels = {"lipjax_a": whole, "lipjax_b": whole[:500], "train": b"?", "lipjax_c": whole}
    entries = {f"jit_{name}{ending}": data for name, data in kernels.items()}
    found = _tidied(entries | {"thesis-cache": b"notes"}, tmp_path / folder, monkeypatch)
    assert found == [*(name + ending for name in left), "thesis-cache"]


@pytest.mark.long
def test_our_kernels_are_mended_in_a_folder_of_the_user(tmp_path):
    place = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    run(SWEEP, **place)
    entry = max(tmp_path.glob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    assert b"warning" not in run(SWEEP, **place).stderr.lower()
    assert entry.stat().st_size > 100


def test_a_whole_result_removes_only_our_own_partial_files(tmp_path):
    lj.sweep(lj.load("cycle"), "lip", 3, mean_field=False, out=tmp_path)
    (result,) = tmp_path.glob("*.nc")
    for suffix in "csv", "notes.txt", "xlsx":
        (tmp_path / f"{result.stem}-partial.{suffix}").write_text("x")
    lj.sweep(lj.load("cycle"), "lip", 3, mean_field=False, out=tmp_path)
    assert sorted(path.suffix for path in tmp_path.glob("*-partial.*")) == [".txt", ".xlsx"]


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("index cycle", "jax xarray matplotlib"),
        ("schedule examples/outreach.csv examples/today.csv --active 3", "jax xarray matplotlib"),
        ("sweep cycle --n 5", "optax flax matplotlib distributed highspy"),
    ],
)
@pytest.mark.long
def test_a_command_loads_only_what_it_uses(command, unused):
    report = "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))"
    assert not set(unused.split()) & set(run(command, report).stderr.decode().split())


def test_estimate_asks_for_one_thread_before_numpy_loads():
    setup = (
        "import atexit, os; os.environ.pop('OMP_NUM_THREADS', 0)\n"
        "atexit.register(lambda: print(os.environ.get('OMP_NUM_THREADS')))"
    )
    done = run("estimate examples/clinic.csv --budget 0.2", setup)
    assert done.stdout.split()[-1] == b"1"
