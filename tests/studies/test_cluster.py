"""Studies on a real local Dask cluster."""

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
from sable.studies.run.chunks import Chunk, split
from sable.studies.run.cluster import cluster_runner, local_client
from sable.studies.run.runner import ClusterError, Runner
from tests.studies.helpers import (
    assert_same_report,
    assert_same_results,
    interruptible,
    parts,
    wait_for,
)


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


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
    client.wait_for_workers(2)


def test_an_error_on_a_worker_arrives_and_nothing_is_left_behind(net, client):
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(studies.solve, net, studies.Samples(10**9), out="run", client=client)
        wait_for(lambda: Path("run/_manifest.json").exists() or run.done())
        Path("run/_manifest.json").unlink()
    with pytest.raises(sable.InputError, match="not shared with every worker"):
        run.result()
    scheduler = client.cluster.scheduler
    wait_for(lambda: not scheduler.tasks)
    assert not [name for name in scheduler.worker_plugins if name.startswith("sable")]
    shutil.rmtree("run", ignore_errors=True)


def test_only_the_workers_need_the_device(net, client, monkeypatch):
    here = studies.solve(net, studies.Samples(2)), studies.n1(net, branches=[0, 1])
    monkeypatch.setattr("sable.backends.cuda.CudaBackend", None)
    options = {"device": "cuda", "client": client}
    summary = studies.solve(net, studies.Samples(2), out="run", **options)
    assert summary.vm.min == pytest.approx(here[0].vm.min, abs=1e-8)
    assert json.loads(Path("run/_manifest.json").read_text())["options"]["device"] == "cuda"
    report = studies.n1(net, branches=[0, 1], **options)
    assert report.outages["vm_min"] == pytest.approx(here[1].outages["vm_min"], abs=1e-8)


def test_a_client_lost_between_chunks_is_a_cluster_error(net, client):
    own = distributed.Client(client.scheduler.address, set_as_default=False)
    with own, cluster_runner(None, net, sable.Solver(net)._engine.options, own) as runner:
        own.close()
        with pytest.raises(ClusterError, match="scheduler is gone"):
            runner.window()
        with pytest.raises(ClusterError, match="scheduler is gone"):
            runner.submit(Chunk.of_arrays(range(1), {}))


def test_few_chunks_are_in_flight():
    submitted = []
    with ThreadPoolExecutor(2) as pool:

        def submit(chunk):
            submitted.append(chunk)
            return pool.submit(lambda: chunk.rows.start)

        chunks = (Chunk.of_arrays(rows, {}) for rows in split(50, 1))
        ahead = [len(submitted) - done for done in Runner(submit, lambda: 4).results(chunks)]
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
