"""Devices, clusters, interruptions and disks, each with real processes."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import xarray as xr

pytestmark = pytest.mark.long

SWEEP = "sweep nonindexable --n 10,200,3000 --engine auto --steps 300000 --seeds 7 --json"
LEARN = "learn nonindexable --algorithm relaxed --steps 40000 --seeds 3 --json"


def start(command, out=None, setup=None, **variables):
    """`setup` is a line of Python that the process runs first."""
    launch = ["-c", f"{setup}; from lipjax.cli import main; main()"] if setup else ["-m", "lipjax"]
    arguments = [sys.executable, *launch, *command.split(), *(["--out", str(out)] if out else [])]
    environment = os.environ | {"LIPJAX_CHECKPOINT_SECONDS": "0.05"} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(arguments, env=environment, **pipes)


def result_of(process):
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return json.loads(out)


def wait_for(process, condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def cells(folder):
    return {
        path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("cells/*.nc")
    }


def midway(folder):
    return cells(folder) and any(folder.glob("checkpoints/*.nc"))


@pytest.fixture(scope="module")
def undisturbed():
    return result_of(start(SWEEP))


def test_four_devices_give_the_same_numbers(undisturbed):
    four = {"JAX_NUM_CPU_DEVICES": "4"}
    assert len(result_of(start("devices --json", **four))["devices"]) == 4
    assert result_of(start(SWEEP, **four)) == undisturbed
    by_arms = "sweep conveyor --n 30 --policy lip,ftva --steps 50 --seeds 5 --no-mean-field --json"
    tilted = "sweep nonindexable --budget 0.5 --n 1e5 --engine tilted --rtol 0.1 --seeds 5 --json"
    survey = "survey --random 11 --states 3 --n 100 --steps 200 --seeds 5 --json"
    for command in by_arms, tilted, survey:
        assert result_of(start(command, **four)) == result_of(start(command))


@pytest.mark.parametrize(("signal_", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_an_interrupted_sweep_resumes(tmp_path, undisturbed, cli, signal_, code):
    # A shell that runs the tests in the background hands SIGINT down as ignored.
    process = start(
        SWEEP, tmp_path, "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    )
    wait_for(process, lambda: midway(tmp_path))
    process.send_signal(signal_)
    _, err = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in err) == (code, False)
    finished = cells(tmp_path)
    assert "-partial.png" in cli("plot", tmp_path).out
    assert result_of(start(SWEEP, tmp_path)) == undisturbed
    assert finished.items() < cells(tmp_path).items()
    assert not [*tmp_path.glob("checkpoints/*.nc"), *tmp_path.glob("*partial*")]


def test_a_killed_learning_run_resumes(tmp_path):
    process = start(LEARN, tmp_path)
    wait_for(process, lambda: any(tmp_path.glob("checkpoints/*.nc")))
    process.kill()
    process.communicate()
    assert not cells(tmp_path)
    assert result_of(start(LEARN, tmp_path)) == result_of(start(LEARN))


def test_a_cluster_survives_the_death_of_a_worker(tmp_path, undisturbed):
    process = start(f"{SWEEP} --workers 2", tmp_path, LIPJAX_CHECKPOINT_SECONDS="0.2")
    wait_for(process, lambda: midway(tmp_path))
    finished, parent = cells(tmp_path), psutil.Process(process.pid)
    workers = [child for child in parent.children() if "spawn_main" in " ".join(child.cmdline())]
    sockets = [own for member in (parent, *workers) for own in member.net_connections()]
    assert {own.laddr.ip for own in sockets if own.status == "LISTEN"} == {"127.0.0.1"}
    assert len(workers) == 2
    max(workers, key=lambda worker: worker.cpu_times().user).kill()
    assert result_of(process) == undisturbed
    assert finished.items() < cells(tmp_path).items()


def test_a_running_scheduler_and_a_client(cli):
    import lipjax as lj
    from lipjax.batch.cluster import connect

    request = lj.load("cycle"), [lj.policies.priority([1, 3, 2]), "lip"], [5, 6]
    with connect(workers=1) as client:
        assert lj.sweep(*request, client=client).identical(lj.sweep(*request))
        command = "sweep", "cycle", "--n", 7, "--json"
        assert cli(*command, "--scheduler", client.scheduler.address).json == cli(*command).json


def test_two_runs_can_share_a_folder(tmp_path, undisturbed):
    processes = [start(SWEEP, tmp_path) for _ in range(2)]
    assert [result_of(process) for process in processes] == [undisturbed] * 2
    (path,) = tmp_path.glob("*.nc")
    assert xr.load_dataset(path).gap.values[0].tolist() == [
        row["gap"] for row in undisturbed["rows"]
    ]


def test_a_full_or_unwritable_disk_leaves_earlier_results_whole(tmp_path, cli):
    cli("sweep", "cycle", "--n", 5, "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    process = start("sweep cycle --n 5,6", tmp_path, limit)
    _, err = process.communicate(timeout=120)
    assert (process.returncode, "Traceback" in err) == (1, False)
    assert "error: cannot write" in err
    assert all(path.read_bytes() == data for path, data in before.items())
    assert not list(tmp_path.rglob("*.part"))
    blocked = cli("sweep", "cycle", "--n", 5, "--out", next(iter(before)) / "below-a-file")
    assert (blocked.code, "error: cannot write" in blocked.err) == (1, True)


@pytest.mark.parametrize(
    ("command", "gigabytes"),
    [("--n 1e9 --steps 2000", 1), ("--n 1e6 --seeds 8 --engine arms --steps 20", 2)],
)
def test_peak_memory(command, gigabytes):
    """A child's peak starts at its parent's size, so a small process in between measures it."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    sweep = [sys.executable, "-m", "lipjax", "sweep", "nonindexable", *command.split()]
    out = subprocess.run(
        [sys.executable, "-c", measure, *sweep], capture_output=True, text=True, check=True
    ).stdout
    assert "below resolution" in out
    assert int(out.split()[-1]) * (1 if sys.platform == "darwin" else 1024) < gigabytes * 1e9


def test_linear_solves_on_every_core_do_not_deadlock():
    script = (
        "import lipjax as lj; from lipjax.machine import cores; "
        "from lipjax.learning import driver, settings; "
        "problem = lj.policies.Problem.of(lj.load('restart'), 5); "
        "streams = lj.sampling.philox.replicate_streams(0, '', 4 * cores()); "
        "run = driver.Training('model', settings.choose('model'), problem, streams); "
        "assert run.advance(100).subsidy.all()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
