"""Real Dask clusters on loopback, with the client made as the docs say: it is the default one."""

import threading
import warnings

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import lipjax as lj
from lipjax import machine
from lipjax.batch import cluster
from lipjax.batch.execution import execute
from lipjax.batch.plan import Job, Plan
from lipjax.learning.settings import ALGORITHMS
from lipjax.policies.named import BUILT_IN
from lipjax.sweeps import CellsFailed, open_results

pytestmark = pytest.mark.filterwarnings("ignore::lipjax.LipjaxWarning")


def local(**options):
    addresses = {"dashboard_address": None, "worker_dashboard_address": None}
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    options = {"protocol": "tcp://", "n_workers": 1, "threads_per_worker": 1} | options
    return LocalCluster(host="127.0.0.1", scheduler_kwargs=scheduler, **addresses, **options)


@pytest.fixture(scope="module")
def client():
    with local(memory_limit="2GB") as workers, Client(workers) as made:
        yield made


class Allowance:
    """A cell that knows no bandit. It reports the memory that it may use."""

    label = key = "allowance"

    def memory(self):
        return 0

    def run(self, saved):
        yield from ()
        return xr.Dataset({"bytes": machine.allowance()})


def allowance_on(client):
    job = Job(lambda about, cells: cells[0], xr.Dataset.to_dataframe)
    (result,) = execute(
        [Plan(job, {"kind": "own", "model": "-"}, [Allowance()])], None, client
    ).values()
    return result.bytes.item()


def test_results_are_stored_under_a_default_client_and_tasks_have_names(client, tmp_path):
    found = lj.sweep(lj.load("nonindexable"), "lip", 10, client=client, out=tmp_path)
    assert found.reward.item() == pytest.approx(0.2039656819, abs=5e-11)
    assert [result.identical(found) for result in open_results(tmp_path).values()] == [True]
    names = client.run_on_scheduler(lambda dask_scheduler: [*dask_scheduler.task_prefixes])
    assert any(name.startswith("nonindexable") and "lip_N_10" in name for name in names)
    assert "lambda" not in names


@pytest.mark.parametrize(
    "policy",
    [
        pytest.param(name, marks=[] if name == "lp-update" else [pytest.mark.long])
        for name in [*BUILT_IN, "optimal"]
    ],
)
@pytest.mark.long
def test_every_policy_gives_its_own_numbers_on_a_worker(client, policy):
    request = lj.load("cycle"), policy, 10 if policy == "optimal" else 100
    options = {"steps": 20, "seeds": 2, "mean_field": False}
    assert lj.sweep(*request, client=client, **options).identical(lj.sweep(*request, **options))


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_learner_gives_its_own_numbers_on_a_worker(client, algorithm, tmp_path):
    request = lj.load("restart", 0.5, p=0.9, w=1, cap=4), algorithm, 6
    found = lj.learn(*request, steps=50, seeds=1, client=client, out=tmp_path)
    assert found.identical(lj.learn(*request, steps=50, seeds=1))


@pytest.mark.long
def test_a_survey_and_the_tilted_engine_on_a_worker(client, tmp_path):
    bandits = [lj.load("nonindexable", budget) for budget in (0.5, 0.7)]
    for run in (
        lambda **where: lj.survey(bandits, "lip", [10, 100], steps=100, seeds=4, **where),
        lambda **where: lj.sweep(bandits[1], "lip", 5000, engine="tilted", rtol=0.1, **where),
    ):
        xr.testing.assert_identical(run(client=client, out=tmp_path), run())


def test_a_cell_past_the_workers_limit_is_refused_and_the_worker_lives(client):
    before = set(client.nthreads())
    with pytest.raises(CellsFailed, match=r"needs about [\d.]+ GB of memory, and 1.2 GB can be"):
        lj.sweep(lj.load("cycle"), "ftva", 2e7, seeds=4, steps=2, client=client)
    assert set(client.nthreads()) == before


def test_a_worker_of_another_version_is_refused(client, tmp_path):
    def pretend(version):
        import lipjax

        lipjax.__version__ = version

    client.run(pretend, "0.0.7")
    try:
        with pytest.raises(lj.LipjaxError, match=r"worker has lipjax 0.0.7, and this process has"):
            lj.sweep(lj.load("cycle"), "lip", 5, client=client, out=tmp_path)
    finally:
        client.run(pretend, lj.__version__)
    assert not list(tmp_path.glob("cells/*"))


def test_a_worker_with_another_jax_is_refused(client, monkeypatch):
    monkeypatch.setitem(cluster.plan.versions(), "jax", "0.0.1")
    with pytest.raises(lj.LipjaxError, match=r"this process has jax 0.0.1"):
        lj.sweep(lj.load("cycle"), "lip", 5, client=client)


def test_siblings_and_threads_share_the_machine():
    options = {"n_workers": 2, "threads_per_worker": 2, "processes": False, "memory_limit": None}
    with local(**options) as workers, Client(workers) as own:
        found = allowance_on(own)
    with machine.sharing(machine.Share(machine.memory() / 4)):
        assert found == machine.allowance()


def test_a_cluster_without_workers_says_that_it_waits(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.1)
    said = []
    with local(n_workers=0, processes=False) as workers, Client(workers) as own:

        def then_add_one(message, *_):
            said.append(str(message))
            threading.Thread(target=workers.scale, args=[1]).start()

        with warnings.catch_warnings(action="always", category=lj.LipjaxWarning):
            warnings.showwarning = then_add_one
            assert allowance_on(own) > 0
    assert any("no workers" in message for message in said)
