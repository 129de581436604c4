"""MAT-files give the same grid as their tables; damaged ones are refused."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sable
from sable.formats import limits
from sable.formats.matpower import matfile
from sable.formats.matpower.matfile import read_variables
from sable.formats.matpower.variables import find_case
from tests.reading.samples import assert_same_grid, demo_dict, load_content


def saved(variables, **options):
    file = io.BytesIO()
    scipy.io.savemat(file, variables, **options)
    return file.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["mpc", "results", None])
def test_a_struct_of_any_name_or_separate_tables(tmp_path, name, compressed):
    extras = {"names": np.array(["a", "b"], object), "A": sp.eye(2), "order": {"v": 1j}, "e": []}
    case = demo_dict() | extras | {"baseMVA": np.uint8(100)}
    content = saved({name: case} if name else case, do_compression=compressed)
    assert_same_grid(load_content(tmp_path, content, "case.mat"), sable.load("demo"))


def test_files_written_by_matlab_in_both_byte_orders():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    files = [*folder.glob("testmatrix_[67]*.mat"), *folder.glob("teststructnest_[67]*.mat")]
    if not files:
        pytest.skip("this SciPy ships without its test data")
    for file in files:
        ((name, ours),) = read_variables(io.BytesIO(file.read_bytes())).items()
        theirs = scipy.io.loadmat(file, simplify_cells=True)[name]
        if isinstance(ours, dict):
            ours, theirs = ours["one"], theirs["one"]
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", r"7\.3.*-v7"),
        (b"# Created by Octave", "-v7"),
        (saved({"a": demo_dict(), "b": demo_dict()}), "several cases"),
        (saved({"mpc": demo_dict() | {"bus": demo_dict()["bus"] * 1j}}), "real numbers"),
        (saved({"mpc": demo_dict()})[:-9], "cut short"),
        (saved({"mpc": demo_dict()}, do_compression=True)[:-9], "cut short"),
        (saved(demo_dict()).replace(struct.pack("ii", 13, 13), b"\xff\xff\xff\x7f" * 2), "limit"),
    ],
    ids=["v7.3", "text", "two", "complex", "short", "short-packed", "huge"],
)
def test_refusals(tmp_path, content, words):
    with pytest.raises(sable.CaseError, match=words):
        load_content(tmp_path, content, "case.mat")


def with_names():
    return demo_dict() | {"bus_name": np.array([f"Mölnå {k}" for k in range(13)], object)}


@pytest.mark.parametrize(
    "options",
    [{}, {"squeeze_me": True}, {"struct_as_record": False}, {"simplify_cells": True}],
    ids=str,
)
def test_what_loadmat_returns_is_a_case(tmp_path, options):
    content = saved({"mpc": with_names()})
    variables, expected = (
        scipy.io.loadmat(io.BytesIO(content), **options),
        load_content(tmp_path, content, "case.mat"),
    )
    assert_same_grid(sable.load(variables), expected)
    assert_same_grid(sable.load(variables["mpc"]), expected)
    assert find_case(variables)["bus_name"] == list(with_names()["bus_name"])
    ours = read_variables(io.BytesIO(content))
    assert ours["mpc"]["bus_name"] == list(with_names()["bus_name"])


@pytest.mark.parametrize("compressed", [False, True])
def test_the_rest_of_a_workspace_counts_towards_no_limit(tmp_path, monkeypatch, compressed):
    monkeypatch.setattr(matfile, "MAX_FILE_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100_000)
    monkeypatch.setattr(limits, "MAX_ARRAY_CELLS", 1_000)
    large = np.random.default_rng(0).random((200, 100))
    case = demo_dict() | {"profiles": large[:20]}
    workspace = {"a": large, "mpc": case, "b": {"c": large}, "d": np.array([large, 1], object)}
    content = saved(workspace, do_compression=compressed)
    assert_same_grid(load_content(tmp_path, content, "case.mat"), sable.load("demo"))


def save_v73(path, variables):
    """In the layout of MATLAB's -v7.3: transposed, with UTF-16 text and cells by reference."""
    h5py = pytest.importorskip("h5py")

    def write(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, each in value.items():
                write(item, field, each)
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            item, kind = group.create_dataset(name, data=codes), "char"
        elif not np.size(value):
            item, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
            item.attrs["MATLAB_empty"] = np.uint8(1)
        elif np.asarray(value).dtype == object:
            cells = group.file.require_group("#refs#")
            refs = [[write(cells, str(k), each).ref for k, each in enumerate(value)]]
            item, kind = group.create_dataset(name, data=refs, dtype=h5py.ref_dtype), "cell"
        else:
            data = np.atleast_2d(value).T
            item, kind = group.create_dataset(name, data=data, compression="gzip"), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
        file.create_dataset("profiles", (10**6, 10**6), float, chunks=(10, 10))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


@pytest.mark.parametrize("name", ["mpc", "grid", None])
def test_version_7_3_gives_the_same_grid(tmp_path, name):
    case = with_names() | {"dcline": []}
    path = save_v73(tmp_path / "new.mat", {name: case} if name else case)
    assert_same_grid(sable.load(path), load_content(tmp_path, saved(case), "old.mat"))


def test_version_7_3_never_reads_another_file_or_a_huge_table(tmp_path):
    h5py = pytest.importorskip("h5py")
    other = save_v73(tmp_path / "other.mat", demo_dict())
    outside = {"external": [(str(other), 0, 8 * 169)]}
    for words, shape, options in (
        ("no bus", None, {}),
        ("MATLAB does not use", (13, 13), outside),
        ("limit", (13, 10**7), {"chunks": (1, 10)}),
    ):
        path = save_v73(tmp_path / "case.mat", demo_dict())
        with h5py.File(path, "r+") as file:
            del file["bus"]
            if shape:
                file.create_dataset("bus", shape, float, **options).attrs["MATLAB_class"] = "double"
            else:
                file["bus"] = h5py.ExternalLink(str(other), "bus")
        with pytest.raises(sable.CaseError, match=words):
            sable.load(path)


@pytest.mark.parametrize("version", [{"version": "1"}, {"version": 1}, {}])
def test_version_1_has_flows_where_version_2_has_angle_limits(tmp_path, version):
    case = {name: table for name, table in demo_dict().items() if name != "version"}
    case["branch"] = np.c_[case["branch"][:, :11], np.tile([71.0, 27, -70, -20], (17, 1))]
    content = saved({"mpc": case | version})
    for net in (
        load_content(tmp_path, content, "old.mat"),
        sable.load(scipy.io.loadmat(io.BytesIO(content))),
    ):
        assert np.isinf(net.branches.angle_min).all()
    assert np.isfinite(sable.load(case | {"version": "2"}).branches.angle_min).all()
