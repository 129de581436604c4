"""Studies on a real local Dask cluster."""

import contextlib
import json
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import pandas
import psutil
import pytest

import sable
from sable import studies
from sable.studies.cluster import ClusterExecutor, local_client
from sable.studies.executors import ClusterError, Workers
from sable.studies.sources import Chunk, split
from tests.studies.helpers import (
    assert_same_report,
    assert_same_results,
    interruptible,
    parts,
    python,
    wait_for,
)
from tests.studies.own_study import sags


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def left_behind(client):
    scheduler = client.cluster.scheduler
    on_workers = client.run(lambda dask_worker: [*dask_worker.plugins, *dask_worker.data])
    names = [*scheduler.plugins, *scheduler.worker_plugins, *scheduler.tasks, *on_workers.values()]
    return [name for name in map(str, names) if "sable" in name]


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
    assert not hasattr(client.cluster.scheduler, "bokeh_app")


@pytest.mark.parametrize("suffix", ["", ".npz"])
def test_a_file_gives_the_same_bits_as_in_one_process(net, client, suffix):
    table = pandas.DataFrame({"time": range(100, 140), "pd_mw:3": range(50, 90)})
    table.to_csv("s.csv", index=False)
    options = {"chunk_size": 7, "q_limits": True, "distributed_slack": "pmax"}
    there = studies.solve(net, "s.csv", out=f"there{suffix}", client=client, **options)
    assert_same_report(there, studies.solve(net, "s.csv", out=f"here{suffix}", **options))
    assert_same_results(f"there{suffix}", f"here{suffix}")


def test_n1_gives_the_same_bits_as_in_one_process(net, client):
    options = {"chunk_size": 5, "vm_limits": (1, 1.06)}
    assert_same_report(studies.n1(net, client=client, **options), studies.n1(net, **options))
    options |= {"scenarios": studies.Samples(11, 0.3), "follow_load": True}
    there = studies.n1(net, client=client, out="run", **options)
    assert_same_report(there, studies.n1(net, **options))


def test_a_comparison_gives_the_same_bits_as_in_one_process(net, client):
    after = net.added(gens={"bus": 13, "pg": 0.5})
    options = {"against": net, "branches": [6, 9, 12], "chunk_size": 5}
    there = studies.n1(after, studies.Samples(11), client=client, **options)
    assert len(there.impact)
    assert_same_report(there, studies.n1(after, studies.Samples(11), **options))


def test_margins_give_the_same_bits_as_in_one_process(net, client):
    for study, options in (
        (studies.margins, {"scenarios": studies.Samples(5), "chunk_size": 2}),
        (studies.hosting_capacity, {"buses": [3, 4, 13], "chunk_size": 2}),
        (
            studies.hosting_capacity,
            {"buses": [9], "scenarios": studies.Samples(3), "branches": [2, 4], "chunk_size": 2},
        ),
        (studies.transfer_capability, {"from_buses": [2], "to_buses": [13]}),
    ):
        computed = client.cluster.scheduler.n_tasks
        assert_same_report(study(net, client=client, **options), study(net, **options))
        assert client.cluster.scheduler.n_tasks > computed


def test_a_workers_margins_warn_on_the_client(net, client):
    with pytest.warns(sable.SableWarning, match="max_loading has no effect"):
        studies.hosting_capacity(net.edited(ratings=0), [3], client=client)


def test_a_study_from_outside_the_package_is_distributed_and_resumed_here(net, client):
    samples, options = studies.Samples(20, 0.3), {"chunk_size": 3, "below": 1.01}
    there = sags(net, samples, out="run", client=client, **options)
    assert there.processes <= set(client.run(os.getpid).values())
    min(Path("run/_partial").iterdir()).unlink()
    resumed = sags(net, samples, out="run", resume=True, **options)
    assert os.getpid() in resumed.processes
    assert there.counts == resumed.counts == sags(net, samples, **options).counts


def test_hours_and_spells_are_those_of_one_process(net, client):
    times = pandas.date_range("2030", periods=24, freq="h")
    year = pandas.DataFrame({"load_scale": 0.9 + 0.1 * (times.hour % 8)}, times)
    for study in (studies.solve, studies.n1):
        here, there = (study(net, year, chunk_size=5, client=each) for each in (None, client))
        assert here.time.overloads.longest.max() > 1
        assert_same_report(here, there)


def test_a_worker_may_be_killed_midway(net, client):
    samples, options = studies.Samples(640), {"chunk_size": 8, "fields": "vm_pu"}
    victim = psutil.Process(min(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(studies.solve, net, samples, out="there", client=client, **options)
        wait_for(lambda: len(parts("there")) >= 10 or run.done())
        victim.kill()
        assert len(parts("there")) < 80
    assert_same_report(run.result(), studies.solve(net, samples, out="here", **options))
    assert_same_results("there", "here")
    client.wait_for_workers(2, timeout=180)


def test_an_error_on_a_worker_arrives_and_nothing_is_left_behind(net, client):
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(studies.solve, net, studies.Samples(10**9), out="run", client=client)
        wait_for(lambda: Path("run/_manifest.json").exists() or run.done())
        Path("run/_manifest.json").unlink()
    with pytest.raises(sable.InputError, match="not shared with every worker"):
        run.result()
    scheduler = client.cluster.scheduler
    wait_for(lambda: not scheduler.tasks)
    assert not left_behind(client)
    shutil.rmtree("run", ignore_errors=True)


def test_only_the_workers_need_the_device(net, client, monkeypatch):
    here = studies.solve(net, studies.Samples(2)), studies.n1(net, branches=[0, 1])
    monkeypatch.setattr("sable.backends.cuda.CudaBackend", None)
    options = {"device": "cuda", "linear_solver": "blocks", "client": client}
    summary = studies.solve(net, studies.Samples(2), out="run", **options)
    assert summary.vm.min == pytest.approx(here[0].vm.min, abs=1e-8)
    assert json.loads(Path("run/_manifest.json").read_text())["options"]["device"] == "cuda"
    report = studies.n1(net, branches=[0, 1], **options)
    assert report.outages["vm_min"] == pytest.approx(here[1].outages["vm_min"], abs=1e-8)


def test_a_client_lost_between_chunks_is_a_cluster_error(net, client):
    own = distributed.Client(client.scheduler.address, set_as_default=False)
    with own, ClusterExecutor(net, {}, None, own).start(None, None, True) as workers:
        own.close()
        with pytest.raises(ClusterError, match="scheduler is gone"):
            workers.window()
        with pytest.raises(ClusterError, match="scheduler is gone"):
            workers.submit(Chunk.of_arrays(range(1), {}))


def test_few_chunks_are_in_flight():
    submitted = []
    with ThreadPoolExecutor(2) as pool:

        def submit(chunk):
            submitted.append(chunk)
            return pool.submit(lambda: chunk.rows.start).result

        chunks = (Chunk.of_arrays(rows, {}) for rows in split(50, 1))
        results = Workers(submit, lambda: 4).results(chunks, stored=lambda chunk: None)
        ahead = [len(submitted) - done for done in results]
    assert ahead == [4] * 47 + [3, 2, 1]


def test_the_command_uses_a_running_scheduler(net, client, cli):
    computed = client.cluster.scheduler.n_tasks
    address = client.scheduler.address
    code, output, _ = cli(f"solve demo --samples 40 --chunk-size 8 --json --scheduler {address}")
    assert (code, client.cluster.scheduler.n_tasks - computed) == (0, 5)
    here = studies.solve(net, studies.Samples(40), chunk_size=8)
    assert json.loads(output)["buses"] == here.to_dict()["buses"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_the_command_and_its_own_workers_quietly():
    line = "solve demo --samples 1000000000 --fields none --out run --workers 1"
    with interruptible(line, start_new_session=True) as process:
        try:
            wait_for(lambda: parts("run") or process.poll() is not None)
        finally:
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        errors = process.communicate(timeout=120)[1]  # ends when the workers have closed it too
    assert process.returncode == 130
    assert "Traceback" not in errors


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL"])
def test_a_run_that_is_ended_leaves_nothing_on_a_shared_scheduler(client, how):
    line = "solve demo --samples 1000000000 --fields none --out run --scheduler "
    with interruptible(line + client.scheduler.address) as process:
        try:
            wait_for(lambda: parts("run") or process.poll() is not None)
            assert left_behind(client)
        finally:
            process.send_signal(getattr(signal, how))
        errors = process.communicate(timeout=120)[1]
    wait_for(lambda: not left_behind(client), seconds=30)
    if how == "SIGTERM":
        assert process.returncode == 143
        assert errors.startswith("sable: terminated; the finished parts are in")


WITHOUT_SABLE = "import sys; sys.modules['sable'] = None; import dask.__main__ as d; d.main()"


@contextlib.contextmanager
def dask_without_sable(*words):
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with python("-c", WITHOUT_SABLE, *words, *loopback, stdout=None, stderr=None) as process:
        try:
            yield
        finally:
            process.terminate()


def test_a_scheduler_without_sable_is_named_in_one_line(cli):
    with dask_without_sable("scheduler", "--port", "0", "--scheduler-file", "s.json"):
        wait_for(lambda: Path("s.json").exists() and Path("s.json").read_text().endswith("}"))
        address = json.loads(Path("s.json").read_text())["address"]
        code, _, errors = cli(f"solve demo --out run --scheduler {address}")
    assert (code, errors.count("\n")) == (2, 1)
    assert f"scheduler {address} has no Sable; install" in errors
    assert not Path("run").exists()


def test_a_worker_without_sable_can_join_and_is_named(net, client):
    known, endless = set(client.nthreads()), {"fields": "none", "out": "run", "client": client}
    with ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as stack:
        stack.callback(Path("run/_manifest.json").unlink)  # ends the run, whatever happens
        run = pool.submit(studies.solve, net, studies.Samples(10**9), chunk_size=512, **endless)
        wait_for(lambda: parts("run") or run.done())
        words = "worker", client.scheduler.address, "--nthreads", "1", "--no-nanny"
        stack.enter_context(dask_without_sable(*words))
        with pytest.raises(ClusterError) as midway:
            run.result(timeout=180)
        with pytest.raises(ClusterError) as at_the_start:
            studies.n1(net, client=client)
        (late,) = set(client.nthreads()) - known
        for caught in (midway, at_the_start):
            assert str(caught.value).startswith(f"worker {late} has no Sable; install")
    wait_for(lambda: set(client.nthreads()) == known and not left_behind(client))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [("__version__", "0.0.1", "has Sable 0.0.1"), ("__path__", ["elsewhere"], "has other code")],
)
def test_another_version_is_refused_before_results_are_replaced(net, client, name, value, words):
    def set_on_one_worker(value):
        client.run(lambda: setattr(sys.modules["sable"], name, value), workers=[worker])

    worker = min(client.nthreads())
    studies.solve(net, out="run", client=client)
    set_on_one_worker(value)
    try:
        with pytest.raises(ClusterError, match=f"^worker {worker} {words}"):
            studies.solve(net, studies.Samples(2), out="run", overwrite=True, client=client)
    finally:
        set_on_one_worker(getattr(sable, name))
    assert len(studies.read_results("run")["scenarios"]) == 1


def test_a_local_cluster_leaves_the_environment_as_it_was(monkeypatch):
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    before = dict(os.environ)
    with local_client(1):
        assert os.environ["OMP_NUM_THREADS"] == "1"
    assert {n: v for n, v in os.environ.items() if n in before or "DASK" not in n} == before


@pytest.mark.filterwarnings("ignore::sable.SableWarning")
def test_taps_carry_over_between_the_workers_chunks(client, tmp_path):
    from tests.studies.test_chronological import assert_taps, expected, taps

    assert_taps(taps(tmp_path / "run", chunk_size=2, client=client), expected())
