"""A study honours each branch's own loading limit, and the labels that its arrays carry."""

import numpy as np
import pandas as pd
import pytest

import sable
from sable import studies
from sable.grid.labels import Origin, origin_of, with_origin

HOURS = pd.date_range("2030-01-01", periods=3, freq="h")


@pytest.fixture(scope="module")
def demo():
    return sable.load("demo")


@pytest.fixture(scope="module")
def limited(demo):
    """The least loaded branch may carry half of what it does, and the others any flow."""
    loading = sable.Solver(demo).solve().loading[0]
    branch = np.argmin(np.where(loading > 0, loading, np.inf))
    allowed = np.where(np.arange(demo.n_branch) == branch, loading / 2, 50)
    return demo.edited(branches={"max_loading": allowed}), branch


def test_a_summary_counts_overloads_against_each_branchs_limit(limited):
    net, branch = limited
    summary = studies.solve(net)
    assert np.flatnonzero(summary.overload_chance).tolist() == [branch]
    listed = str(summary).partition("Overloaded branches")[2].splitlines()
    assert "limit" in listed[1]
    assert listed[2].strip().startswith(f"branch {branch + 1} ")
    assert not studies.solve(net, max_loading=2.1).with_overload


def test_n1_reports_each_branchs_limit(limited):
    net, branch = limited
    report = studies.n1(net, branches="all")
    assert not len(report.overloads)
    assert report.base_overloads[["branch", "limit"]].tolist() == [
        (branch, net.max_loading[branch])
    ]
    assert "limit" in str(report).partition("Overloads already")[2].splitlines()[1]


def hourly(net):
    return with_origin({"pd": np.outer([0.5, 1.1, 0.8], net.pd)}, Origin(HOURS))


def test_labels_reach_the_summary_and_the_stored_results(demo, tmp_path):
    summary = studies.solve(demo, hourly(demo), out=tmp_path / "run", chunk_size=2)
    assert summary.worst["losses"][0].label == "2030-01-01 01:00:00"
    assert studies.read_results(tmp_path / "run")["vm_pu"].index.tolist() == list(map(str, HOURS))


def test_a_run_that_was_stored_without_labels_gets_none_by_resuming(demo, tmp_path):
    given, out = hourly(demo), tmp_path / "run"
    studies.solve(demo, {"pd": np.array(given["pd"])}, out=out, chunk_size=2)
    (out / "part-000001.parquet").unlink()
    with pytest.raises(sable.InputError, match="cannot be resumed: labels"):
        studies.solve(demo, given, out=out, resume=True)
    studies.solve(demo, {"pd": np.array(given["pd"])}, out=out, resume=True)
    assert studies.read_results(out)["vm_pu"].index.tolist() == [0, 1, 2]


def test_labels_follow_picked_rows_and_nothing_else(demo):
    loads = hourly(demo)["pd"]
    for rows in (slice(None, None, -1), [2, 0], np.array([True, False, True])):
        assert origin_of([loads[rows]], len(HOURS[rows])).labels.equals(HOURS[rows])
    for derived in (loads * 2, np.roll(loads, 1, axis=0), loads[::-1, :], np.sort(loads, axis=0)):
        assert origin_of([derived], 3).labels is None
    assert type(loads.sum()) is np.float64
    assert origin_of([loads, loads[::-1]], 3).labels is None


@pytest.mark.parametrize("label", ["ends in NUL\0", "ü\U0001f50c" * 10_000], ids=["NUL", "long"])
def test_a_label_is_kept_whole_and_widens_no_other(demo, tmp_path, label):
    labels = [label, *(f"s{k}" for k in range(39))]
    frame = pd.DataFrame({"load_scale": np.linspace(1.3, 1, 40)}, pd.Index(labels, dtype=object))
    for resume in (False, True):
        summary = studies.solve(demo, frame, out=tmp_path / "solve", resume=resume)
        assert summary.worst["losses"][0].label == label
        margins = studies.margins(demo, frame, out=tmp_path / "margins", resume=resume)
        assert margins.label.tolist() == labels
    assert studies.n1(demo, frame, branches=[0]).base.worst["losses"][0].label == label
    sizes = [path.stat().st_size for path in tmp_path.rglob("*.npz")]
    assert len(sizes) == 2
    assert max(sizes) < 20_000 + 10 * len(label)
