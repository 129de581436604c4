"""A run that stops for any reason is finished with the same results."""

import dataclasses
import errno
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import sable
from sable import studies
from sable.backends.cpu import CpuBackend
from tests.grids import UNLIMITED
from tests.studies.helpers import (
    assert_same_report,
    assert_same_results,
    interruptible,
    parts,
    wait_for,
)

SAMPLES = studies.Samples(50, seed=4)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGINT", "SIGKILL"])
def test_after_a_signal(net, how):
    line = "solve demo --samples 800 --chunk-size 8 --fields vm_pu --threads 2 --out run"
    with interruptible(line) as process:
        wait_for(lambda: len(parts("run")) >= 3 or process.poll() is not None)
        process.send_signal(getattr(signal, how))
        errors = process.communicate()[1]
    if how == "SIGINT":
        assert process.returncode == 130
        assert "continue with --resume" in errors
        assert "Traceback" not in errors
    done = {path: path.stat().st_mtime_ns for path in parts("run")}
    assert 3 <= len(done) < 100
    assert len(pandas.read_parquet("run")) == 8 * len(done)

    samples = studies.Samples(800)
    resumed = studies.solve(net, samples, out="run", fields="vm_pu", resume=True)
    whole = studies.solve(net, samples, out="whole", fields="vm_pu", chunk_size=8)
    assert {path: path.stat().st_mtime_ns for path in done} == done
    assert_same_report(resumed, whole)
    assert_same_results("run", "whole")
    assert not list(Path("run").rglob(".*"))


def test_after_a_full_disk(net, cli, monkeypatch):
    def fill_up(_):
        if len(parts("run")) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    line = "solve demo --samples 50 --seed 4 --chunk-size 8 --threads 1 --out run"
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        code, _, errors = cli(line)
    assert code == 2
    assert all(words in errors for words in ("No space left", "part-000002", "--resume"))
    assert not list(Path("run").rglob(".*"))
    with pytest.raises(sable.InputError, match="2 of its 7 parts"):
        studies.read_results("run")
    assert len(studies.read_results("run", partial=True)["vm_pu"]) == 16
    assert cli(f"{line} --resume")[0] == 0
    studies.solve(net, SAMPLES, out="whole", chunk_size=8)
    assert_same_results("run", "whole")


def test_a_damaged_or_foreign_part_is_solved_again(net):
    whole = studies.solve(net, SAMPLES, out="whole", chunk_size=8)
    studies.solve(net, SAMPLES, out="run", chunk_size=8, resume=True)
    studies.solve(net, studies.Samples(50), out="other", chunk_size=8)
    parts("run")[1].write_bytes(parts("run")[1].read_bytes()[:-100])
    parts("run")[3].write_bytes(parts("other")[3].read_bytes())
    parts("run/_bus")[4].write_bytes(parts("other/_bus")[4].read_bytes())
    parts("run/_branch")[5].unlink()
    assert_same_report(studies.solve(net, SAMPLES, out="run", resume=True, threads=3), whole)
    assert_same_results("run", "whole")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"scenarios": studies.Samples(50, seed=5)}, "seed was 4 and is now 5"),
        ({"scenarios": studies.Samples(60, seed=4)}, "count was 50"),
        ({"q_limits": True}, "q_limits was False"),
        ({"distributed_slack": "pmax"}, "distributed_slack was None"),
        ({"max_loading": 0.9}, "max_loading"),
        ({"vm_limits": (0.9, 1.1)}, "vm_limits"),
        ({"start": "flat"}, "start"),
        ({"chunk_size": 4}, "chunk_size was 8"),
        ({"fields": "all"}, "fields"),
    ],
)
def test_changed_options_are_refused(net, change, words):
    studies.solve(net, SAMPLES, out="run", chunk_size=8)
    with pytest.raises(sable.InputError, match=words):
        studies.solve(net, **{"scenarios": SAMPLES} | change, out="run", resume=True)
    assert len(parts("run")) == 7


def test_the_inputs_count_by_their_meaning(net):
    def resume(text, grid=net):
        Path("s.csv").write_text(text)
        return studies.solve(grid, "s.csv", out="run", resume=True)

    resume("time,pd_mw:3\na,80.5\n")
    assert (
        resume("Time;PD_MW:3\na;80,50\n", dataclasses.replace(net, name="renamed")).converged == 1
    )
    for text in ("time,pd_mw:3\na,80.6\n", "time,pd_mw:4\na,80.5\n", "time,pd_mw:3\nb,80.5\n"):
        with pytest.raises(sable.InputError, match="the scenarios changed"):
            resume(text)
    edited = dataclasses.replace(net, gens=dataclasses.replace(net.gens, vg=net.vg + 1e-9))
    with pytest.raises(sable.InputError, match="the case changed"):
        resume("time,pd_mw:3\na,80.5\n", edited)


@pytest.mark.parametrize("study", [studies.solve, studies.n1])
def test_a_run_gets_its_hours_when_it_is_resumed_with_a_time_zone(net, study):
    times = [f"2030-10-27 0{hour}:00" for hour in (0, 1, 2, 2, 2, 3)]
    times[4] = "2030-10-27 02:30"
    table = pandas.DataFrame({"time": times, "load_scale": [1, 1.5, 1.6, 1.5, 1, 1]})
    with pytest.warns(sable.SableWarning, match="give the zone"):
        assert study(net, table, out="run", chunk_size=4).time is None
    zone = {"timezone": "Europe/Berlin", "chunk_size": 4}
    resumed = study(net, table, out="run", resume=True, **zone)
    assert resumed.time.overloads.hours.any()
    assert_same_report(resumed, study(net, table, **zone))


def test_fallbacks_are_counted_across_a_resume(net, cli, monkeypatch):
    solve = CpuBackend.solve

    def fail_at_first(backend, batch, method):
        solution = solve(backend, batch, method)
        if not method.careful:
            heavy = np.broadcast_to(batch.pd[:, 2] > net.pd[2], batch.size)
            solution.status[heavy | (batch.start.conditions.outage is not None)] = 2
        return solution

    assert "fallback" not in cli("solve demo --samples 24")[1] + cli("n1 demo")[1]
    monkeypatch.setattr(CpuBackend, "solve", fail_at_first)
    expected = np.count_nonzero(sable.sample_loads(net, 24)[0][:, 2] > net.pd[2])
    line = "solve demo --samples 24 --chunk-size 8 --out run --resume"
    assert f"solved {expected} scenarios" in cli(line)[1]
    parts("run")[1].unlink()
    assert 8 < json.loads(cli(f"{line} --json")[1])["fallbacks"] == expected < 24
    report = studies.n1(net, branches=[0, 1, 2], chunk_size=2, **UNLIMITED)
    assert report.to_dict()["fallbacks"] == 3
    assert "solved 3 outages" in str(report)
    with pytest.warns(sable.ConvergenceWarning):
        assert studies.solve(net, {"pd": 50 * net.pd}).fallbacks == 0
