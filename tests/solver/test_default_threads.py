"""The default number of threads on a shared machine."""

import json
import os
import subprocess
import sys

import joblib
import pytest

import sable
from sable.backends.cpu import threads
from sable.cli import main
from sable.solver import model_of

NO_GPU = {"unavailable": "not looked for", "devices": []}


@pytest.fixture
def machine(monkeypatch):
    def make(quota, variable):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
        monkeypatch.setattr(joblib, "cpu_count", lambda: quota)
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
        monkeypatch.setattr("sable.cli.doctor.check_cuda", lambda *_: NO_GPU)
        threads._cores_within_quota.cache_clear()

    yield make
    threads._cores_within_quota.cache_clear()


@pytest.mark.parametrize(
    ("quota", "variable", "count", "reason"),
    [
        (16, "", 16, "one for each usable core"),
        (3, "", 3, "the CPU quota of 3 cores"),
        (1, "8", 1, "the CPU quota of 1 core"),
        (4, "2", 2, "OMP_NUM_THREADS=2"),
        (4, "4", 4, "OMP_NUM_THREADS=4"),
        (16, " 5,2", 5, "OMP_NUM_THREADS=5,2"),
        (16, "32", 16, "one for each usable core"),
    ],
)
def test_the_least_limit_applies_and_doctor_names_it(
    machine, capsys, quota, variable, count, reason
):
    machine(quota, variable)
    net = sable.load("demo")
    assert model_of(sable.Solver(net)).backend.threads == count
    assert model_of(sable.Solver(net, threads=7)).backend.threads == 7
    main(["doctor"])
    assert f"{count} ({reason})" in capsys.readouterr().out
    main(["doctor", "--json"])
    cpu = json.loads(capsys.readouterr().out)["cpu"]
    assert (cpu["threads"], cpu["threads_reason"]) == (count, reason)


@pytest.mark.parametrize("variable", ["many", "0", "-2", "1.5"])
def test_a_variable_that_is_no_count_is_not_ignored_silently(machine, variable):
    machine(16, variable)
    with pytest.warns(sable.SableWarning, match=f"OMP_NUM_THREADS={variable}"):
        assert threads.default_threads().number == 16
    with pytest.warns(sable.SableWarning, match=f"OMP_NUM_THREADS={variable}"):
        sable.Solver(sable.load("demo"))


def test_only_a_call_that_is_worth_sharing_waits_for_joblib():
    program = """
import sys, sable
net = sable.load("demo")
solver = sable.Solver(net)
for size in (3, 1000):
    solver.solve(*sable.sample_loads(net, size)).loading
    print("joblib" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "True"], done.stderr


def test_the_count_follows_the_cores_that_the_process_may_use(machine, monkeypatch):
    machine(16, "")
    monkeypatch.setattr(joblib, "cpu_count", threads.usable_cores)
    for cores in (1, 4):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: range(cores))
        assert threads.default_threads() == (cores, "one for each usable core")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_while_joblib_is_being_imported_does_not_hang():
    program = """
import os, signal, sys, threading, time
from sable.backends import default_threads
importing = threading.Thread(target=default_threads)
importing.start()
while "joblib" not in sys.modules:
    time.sleep(0.001)
if not os.fork():
    signal.alarm(20)
    default_threads()
    os._exit(0)
importing.join()
sys.exit(os.wait()[1] != 0)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
