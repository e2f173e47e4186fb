"""The command line in unusual surroundings, each in a process of its own."""

import os
import subprocess
import sys

import pytest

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


def test_cut_off_and_old_entries_are_removed(tmp_path, monkeypatch):
    from jax._src.compilation_cache import compress_executable

    whole, folder = compress_executable(os.urandom(1000)), tmp_path / "lipjax"
    folder.mkdir()
    for age, (name, data) in enumerate({"a": whole, "b": whole[:500], "c": whole}.items()):
        (folder / f"{name}-cache").write_bytes(data)
        os.utime(folder / f"{name}-cache", (1000 - age, 1000 - age))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
    monkeypatch.setattr(startup, "CACHE_BYTES", 2000)
    startup.tidy_cache()
    assert [path.name for path in folder.glob("*-cache")] == ["a-cache"]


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
