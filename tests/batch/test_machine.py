"""Limits on memory and cores, from made-up control groups."""

import subprocess
import sys

import pytest

import lipjax as lj
from lipjax import machine
from lipjax.engines.runtime import devices
from lipjax.sweeps import dry_run

GB = 10**9


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr(machine, "installed_memory", lambda: 64 * GB)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(32), raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("ROOT", str(tmp_path)))

    return write


@pytest.mark.parametrize(
    ("files", "memory", "cores"),
    [
        ({}, 64, 32),
        ({"membership": "0::/", "memory.max": "max", "cpu.max": "max 100000"}, 64, 32),
        (
            {
                "membership": "0::/slurm/job/step",
                "slurm/job/step/memory.max": "max",
                "slurm/job/memory.max": 3 * GB,
                "slurm/memory.max": 9 * GB,
                "slurm/job/cpu.max": "250000 100000",
            },
            3,
            3,
        ),
        (
            {
                "membership": "5:memory:/job/step\n3:cpu,cpuacct:/job\n1:name=systemd:/",
                "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job/memory.limit_in_bytes": 2 * GB,
                "cpu,cpuacct/job/cpu.cfs_quota_us": 400000,
                "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
            2,
            4,
        ),
        (
            {
                "membership": "3:cpuacct,cpu:/job\n2:cpuset:/job",
                "cpu,cpuacct/job/cpu.cfs_quota_us": 500000,
                "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
            },
            64,
            5,
        ),
        # Mounted under any name, and from a group below the top.
        (
            {
                "membership": "3:cpu,memory:/pods/7/job",
                "mounts": r"30 25 0:26 /pods/7 ROOT/my\040limits rw - cgroup none rw,memory,cpu",
                "my limits/job/cpu.cfs_quota_us": 600000,
                "my limits/job/cpu.cfs_period_us": 100000,
                "my limits/memory.limit_in_bytes": 5 * GB,
            },
            5,
            6,
        ),
        (
            {
                "membership": "0::/job",
                "mounts": "30 25 0:26 / ROOT/unified rw shared:4 - cgroup2 cgroup2 rw",
                "unified/job/memory.max": 7 * GB,
            },
            7,
            32,
        ),
        # A container sees its own group at the top, under the name that the host gave it.
        ({"membership": "5:memory:/docker/1f", "memory/memory.limit_in_bytes": GB}, 1, 32),
    ],
)
def test_control_groups(groups, files, memory, cores):
    groups(files)
    assert (machine.memory(), machine.cores()) == (memory * GB, cores)


@pytest.mark.parametrize("cores", [1, 2, 32])
def test_more_cores_refuse_nothing_more_and_never_overfill(groups, cores):
    groups({"membership": "0::/", "memory.max": 4 * GB, "cpu.max": f"{cores} 1"})
    sweep = {"model": "cycle", "policy": "ftva", "n_arms": [10**4, 10**7, 10**8], "seeds": 8}
    cells = dry_run({"sweep": [sweep]})
    assert devices.concurrent_batches() == cores
    assert cells.status.str[:7].tolist() == ["to do", "to do", "refused"]
    assert cells.bytes.max() <= machine.allowance()


def test_the_exact_engine_is_held_to_the_limit_too(groups):
    groups({"membership": "0::/", "memory.max": 7 * GB // 10})
    with pytest.raises(lj.LipjaxError, match="exact engine needs about"):
        lj.sweep(lj.load("cycle"), "lip", 60, engine="exact")


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "policy", "n_arms", "seeds"),
    [("cycle", "ftva", 10**7, 4), ("deadline", "lip", 10**7, 2)],
)
def test_a_run_stays_within_its_estimate(model, policy, n_arms, seeds):
    sweep = {"model": model, "policy": policy, "n_arms": n_arms, "seeds": seeds, "engine": "arms"}
    study = {"sweep": [sweep | {"steps": 2, "burn_in": 0, "mean_field": False}]}
    script = (
        f"import re, lipjax; lipjax.run_study({study}); "
        "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    used, estimate = 1024 * int(done.stdout), dry_run(study).bytes.item() + machine.RUNTIME
    assert estimate / 3 < used <= estimate
