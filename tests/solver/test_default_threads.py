"""The default number of threads on a shared machine."""

import json
import os

import pytest

import sable
from sable.backends.cpu import threads
from sable.backends.cpu.quota import cpu_quota
from sable.cli import main

V1 = "cpu,cpuacct"
LAYOUTS = {
    "a container, version 2": ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
    "no limit, version 2": ("0::/", {"cpu.max": "max 100000\n"}, None),
    "a job whose parent is tighter": (
        "0::/jobs/7/step",
        {"jobs/cpu.max": "200000 100000", "jobs/7/step/cpu.max": "400000 50000"},
        2,
    ),
    "a neighbour's limit": ("0::/mine", {"other/cpu.max": "100000 100000"}, None),
    "a container that sees its host's name for the group, version 1": (
        f"5:memory:/docker/a\n4:{V1}:/docker/a",
        {f"{V1}/cpu.cfs_quota_us": "300000", f"{V1}/cpu.cfs_period_us": "100000"},
        3,
    ),
    "no limit, version 1": (
        "1:cpu:/",
        {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
        None,
    ),
    "nonsense": ("nonsense", {"cpu.max": "1 0"}, None),
    "not Linux": (None, {}, None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_quota_is_the_tightest_of_this_processs_groups(layout, tmp_path):
    membership, files, quota = LAYOUTS[layout]
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == quota


@pytest.fixture
def machine(monkeypatch):
    def make(quota, variable):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
        monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
        monkeypatch.setattr("sable.cli.doctor.check_cuda", lambda *_: NO_GPU)

    return make


NO_GPU = {"unavailable": "not looked for", "devices": []}


@pytest.mark.parametrize(
    ("quota", "variable", "count", "reason"),
    [
        (None, "", 16, "one for each usable core"),
        (2.5, "", 3, "the CPU quota of 2.5 cores"),
        (0.1, "8", 1, "the CPU quota of 0.1 cores"),
        (4, "2", 2, "OMP_NUM_THREADS=2"),
        (None, " 5,2", 5, "OMP_NUM_THREADS=5,2"),
        (64, "32", 16, "one for each usable core"),
    ],
)
def test_the_least_limit_applies_and_doctor_names_it(
    machine, capsys, quota, variable, count, reason
):
    machine(quota, variable)
    net = sable.load("demo")
    assert sable.Solver(net)._engine.backend.threads == count
    assert sable.Solver(net, threads=7)._engine.backend.threads == 7
    main(["doctor"])
    assert f"{count} ({reason})" in capsys.readouterr().out
    main(["doctor", "--json"])
    cpu = json.loads(capsys.readouterr().out)["cpu"]
    assert (cpu["threads"], cpu["threads_reason"]) == (count, reason)


@pytest.mark.parametrize("variable", ["many", "0", "-2", "1.5"])
def test_a_variable_that_is_no_count_is_not_ignored_silently(machine, variable):
    machine(None, variable)
    with pytest.warns(sable.SableWarning, match=f"OMP_NUM_THREADS={variable}"):
        assert threads.default_threads().number == 16
