"""Damage to stored results is never read as results, and two runs never mix."""

import json
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import sable
from sable import studies
from sable.store import folder
from sable.store.manifest import read_manifest
from sable.store.parts import open_part
from tests.studies.helpers import (
    STORED,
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
    assert open_part(content, needs_checksum=True).read().num_rows == 4 * net.n_bus
    for place in range(len(content)):
        for damaged in (flipped(content, place), content[:place]):
            with pytest.raises((ValueError, OSError)):
                open_part(damaged, needs_checksum=True)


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


def test_a_part_without_a_checksum_is_still_checked_for_sense():
    shutil.copytree(STORED / "run", "run")
    victim = parts("run/_bus")[0]
    victim.write_bytes(b"PAR1" + bytes(40) + victim.read_bytes()[44:])
    stored = folder.Folder(Path("run"), read_manifest(Path("run")))
    assert [stored.note_of(rows) is None for rows in stored.chunks()] == [True, False]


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


@pytest.mark.parametrize("moment", ["before its draft", "while it writes"])
def test_a_worker_left_from_an_earlier_run_cannot_write(net, monkeypatch, moment):
    """Its run was killed, so it holds no lock."""
    studies.solve(net, studies.Samples(40), out="run", chunk_size=4, fields="none")
    stale, write = folder.Folder(Path("run"), read_manifest(Path("run"))), folder.write_part

    def take_over(*arguments):
        monkeypatch.setattr(folder, "write_part", write)
        studies.solve(net, out="run", overwrite=True, **RUN)
        return arguments and write(*arguments)

    if moment == "while it writes":
        monkeypatch.setattr(folder, "write_part", take_over)
    else:
        take_over()
    rows = folder.Rows(np.arange(20, 24), None, np.zeros(4, int), {}, {})
    with pytest.raises(sable.InputError, match="another run has taken over"):
        stale.write_parts(rows, None)
    assert pandas.read_parquet("run").scenario.tolist() == list(range(12))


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
