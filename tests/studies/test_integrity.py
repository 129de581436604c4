"""Damage to stored results is never read as results, and two runs never mix."""

import errno
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import sable
from sable import datasets, studies
from sable.store import folder
from sable.store.parts import open_table, read_part, write_part
from tests.studies.helpers import (
    assert_same_report,
    assert_same_results,
    interruptible,
    parts,
    wait_for,
)

RUN = {"scenarios": studies.Samples(12, seed=4), "chunk_size": 4, "fields": "vm_pu,loading"}


def flipped(content, place):
    changed = bytearray(content)
    changed[place] ^= 1 << place % 8
    return bytes(changed)


def test_a_change_to_any_byte_of_a_part_is_noticed(net):
    studies.solve(net, out="run", **RUN)
    content = parts("run/_bus")[0].read_bytes()
    assert open_table(content).read().num_rows == 4 * net.n_bus
    for place in range(len(content)):
        for damaged in (flipped(content, place), content[:place]):
            with pytest.raises((ValueError, OSError)):
                open_table(damaged)


@pytest.mark.parametrize("table", ["", "_bus", "_branch"])
@pytest.mark.parametrize("how", ["a bit", "another chunk", "another table"])
def test_a_damaged_part_is_refused_and_then_solved_again(net, table, how):
    whole = studies.solve(net, out="whole", **RUN)
    shutil.copytree("whole", "run")
    first, victim, _ = parts(Path("run", table))
    other = first if how == "another chunk" else parts("run" if table else "run/_bus")[1]
    victim.write_bytes(flipped(victim.read_bytes(), 150) if how == "a bit" else other.read_bytes())
    with pytest.raises(sable.InputError, match=r"part-000001\.parquet is damaged.*--resume"):
        studies.read_results("run")
    with pytest.warns(sable.SableWarning, match="4 scenarios are left out"):
        sound = studies.read_results("run", partial=True)["vm_pu"]
    assert sound.equals(studies.read_results("whole")["vm_pu"].drop(range(4, 8)))
    assert_same_report(studies.solve(net, out="run", resume=True, **RUN), whole)
    assert_same_results("run", "whole")


def test_a_damaged_partial_result_is_solved_again(net):
    whole = studies.solve(net, out="run", **RUN)
    first, victim, _ = sorted(Path("run/_partial").iterdir())
    content, kept = victim.read_bytes(), first.stat().st_mtime_ns
    places = np.random.default_rng(0).choice(len(content), 4).tolist()
    ending = content.rindex(b"PK\x05\x06")
    damage = [flipped(content, place) for place in (*places, *range(ending - 40, ending + 22, 8))]
    for damaged in (*damage, content[:-100], first.read_bytes()):
        victim.write_bytes(damaged)
        assert_same_report(studies.solve(net, out="run", resume=True, **RUN), whole)
    assert (victim.read_bytes(), first.stat().st_mtime_ns) == (content, kept)


def test_a_partial_result_keeps_every_kind_of_array():
    part = {
        "number": np.array(np.nan),
        "transposed": np.arange(6, dtype=np.int8).reshape(2, 3).T,
        "empty": np.empty((4, 0), bool),
        "texts": np.array(["", "Zürich"]),
        "records": np.array([(1, [2, 3j])], [("row", "i4"), ("ends", "c16", (2,))]),
    }
    with Path("part.npz").open("wb") as file:
        write_part(file, part, {"first": 0})
    found = read_part(Path("part.npz"), {"first": 0})
    assert list(found) == list(part)
    for name, array in part.items():
        np.testing.assert_array_equal(found[name], array, strict=True)
        assert found[name].flags.writeable
    assert read_part(Path("part.npz"), {"first": 1}) is None


def test_a_manifest_cannot_name_a_file_outside_its_folder(net):
    studies.n1(net, branches=[0], out="run")
    Path("mine.csv").write_text("mine")
    manifest = Path("run/_manifest.json")
    manifest.write_text(manifest.read_text().replace("findings.csv", "../mine.csv"))
    with pytest.raises(sable.InputError, match="not the name of a report"):
        studies.n1(net, branches=[0], out="run", resume=True)
    studies.n1(net, branches=[0], out="run", overwrite=True)
    assert Path("mine.csv").read_text() == "mine"


def test_damaged_labels_in_the_manifest_are_refused_and_then_restored(net):
    studies.solve(net, out="run", **RUN)
    manifest = Path("run/_manifest.json")
    manifest.write_text(manifest.read_text().replace('"bus": [1, 2,', '"bus": [2, 1,'))
    with pytest.raises(sable.InputError, match="each bus's label"):
        studies.read_results("run")
    studies.solve(net, out="run", resume=True, **RUN)
    assert json.loads(manifest.read_text())["axes"]["bus"] == net.bus_ids.tolist()


def test_a_damaged_npz_file_is_refused_or_reads_the_same(net):
    table = pandas.DataFrame({"scenario": ["a", "b"], "load_scale": [0.9, 1]})
    studies.solve(net, table, out="whole.npz", fields="vm_pu")
    content, refused = Path("whole.npz").read_bytes(), 0
    places = np.random.default_rng(0).choice(len(content), 100).tolist()
    for place in (*places, content.rindex(b"label.npy"), content.rindex(b"vm_pu.npy")):
        Path("run.npz").write_bytes(flipped(content, place))
        try:
            assert_same_results("run.npz", "whole.npz")
        except sable.InputError:
            refused += 1
    assert refused > 50


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_folder_in_use_is_refused_until_its_run_is_killed(net, cli):
    line = "solve demo --samples 100000000 --chunk-size 8 --fields vm_pu --threads 1 --out run"
    with interruptible(line) as process:
        try:
            wait_for(lambda: parts("run") or process.poll() is not None)
            process.send_signal(signal.SIGSTOP)
            manifest = Path("run/_manifest.json").read_text()
            for flag in ("--resume", "--overwrite --seed 2"):
                code, _, errors = cli(f"{line} {flag}")
                assert (code, "run is in use by another run" in errors) == (2, True)
            assert Path("run/_manifest.json").read_text() == manifest
        finally:
            process.kill()
    studies.solve(net, out="run", overwrite=True, **RUN)
    assert len(pandas.read_parquet("run")) == 12
    assert not list(Path("run").rglob(".*"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"])
def test_a_file_system_without_locks_takes_a_run(net, monkeypatch, code):
    """Lustre without its option flock gives the first code, and NFS without its daemon the next."""

    def refuse(*_):
        raise OSError(getattr(errno, code), os.strerror(getattr(errno, code)))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    whole = studies.solve(net, out="run", **RUN)
    assert not list(Path("run").rglob(".*"))
    parts("run")[1].unlink()
    assert_same_report(studies.solve(net, out="run", resume=True, **RUN), whole)
    assert len(studies.read_results("run")["vm_pu"]) == 12


def test_verifying_a_finished_folder_changes_no_file(net):
    def times():
        return {path: path.stat().st_mtime_ns for path in Path("run").rglob("*.*")}

    studies.solve(net, out="run", **RUN)
    before = times()
    studies.solve(net, out="run", resume=True, **RUN)
    assert times() == before


def test_earlier_findings_do_not_outlast_a_damaged_manifest(net):
    studies.n1(net, branches=[0], out="run")
    Path("run/_manifest.json").write_text("{")
    with pytest.raises(sable.ConvergenceError):
        studies.n1(net, {"pd": 50 * net.pd}, branches=[0], out="run", overwrite=True)
    assert not Path("run/findings.csv").exists()


def test_a_data_set_of_another_version_is_not_resumed(net, monkeypatch):
    datasets.write(net, "data", 3)
    monkeypatch.setattr("sable.datasets.writing.DATASET_VERSION", 9)
    with pytest.raises(sable.InputError, match="dataset_version was 3 and is now 9"):
        datasets.write(net, "data", 3, resume=True)


@pytest.mark.parametrize("moment", ["before its draft", "while it writes"])
def test_a_worker_left_from_an_earlier_run_cannot_write(net, monkeypatch, moment):
    """Its run was killed, so it holds no lock."""
    studies.solve(net, studies.Samples(40), out="run", chunk_size=4, fields="none")
    stale, write = folder.Folder.open(Path("run")), folder.write_table

    def take_over(*arguments):
        monkeypatch.setattr(folder, "write_table", write)
        studies.solve(net, out="run", overwrite=True, **RUN)
        return arguments and write(*arguments)

    if moment == "while it writes":
        monkeypatch.setattr(folder, "write_table", take_over)
    else:
        take_over()
    with pytest.raises(sable.InputError, match="another run has taken over"):
        stale.write(range(20, 24), {}, {"scenarios": {"scenario": np.arange(20, 24)}})
    assert pandas.read_parquet("run").scenario.tolist() == list(range(12))
    assert len(list(Path("run/_partial").iterdir())) == 3


def test_resuming_removes_the_parts_of_another_run_before_it_adds_any(net):
    """A run that is killed just as it begins to overwrite leaves them."""
    studies.solve(net, studies.Samples(40), out="run", chunk_size=4)
    studies.solve(net, out="new", **RUN)
    shutil.copy("new/_manifest.json", "run")
    with pytest.raises(sable.InputError, match="from another run"):
        studies.read_results("run")
    studies.solve(net, out="run", resume=True, **RUN)
    assert len(pandas.read_parquet("run")) == 12
    assert pandas.read_parquet("run/_bus").equals(pandas.read_parquet("new/_bus"))
    assert not parts("run/_generator")
