"""A file is read, or named, by what it is; compressed ones open directly."""

import bz2
import gzip
import io
import pickle
import zipfile

import numpy as np
import pytest

import sable
from sable.formats.limits import check_xml
from sable.formats.table import FORMATS, FileFormat, starts_with
from sable.grid.assemble import assemble
from sable.grid.equipment import Equipment, fixed_units
from sable.grid.tables import Branches, Buses, BusKind, GeneratorKind
from tests.reading.samples import DEMO, assert_same_grid, load_content

CASE = DEMO.read_bytes()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("demo.txt", CASE),
        ("demo.m.gz", gzip.compress(CASE)),
        ("demo.m", gzip.compress(CASE)),
        ("a.zip", zipped({"x/demo.m": CASE, "README": "Hello", "__MACOSX/x/._demo.m": "\0"})),
        ("a.zip", zipped({"b.zip": zipped({"demo.m.gz": gzip.compress(CASE)})})),
    ],
    ids=range(5),
)
def test_a_renamed_or_compressed_case_is_read(tmp_path, name, content):
    net = load_content(tmp_path, content, name)
    assert net.name == "demo"
    assert_same_grid(net, sable.load("demo"))


def read_feeder(file):
    """A toy format: a reactance, and the load at its far end."""
    x, load = map(float, file.text().removeprefix("FEEDER").split())
    ones = np.ones(2)
    buses = Buses(
        id=[1, 2],
        kind=[BusKind.SLACK, BusKind.PQ],
        pd=[0, load],
        qd=0 * ones,
        shunt=0j * ones,
        vm=ones,
        va=0 * ones,
        vm_min=0.9 * ones,
        vm_max=1.1 * ones,
        base_kv=20 * ones,
    )
    gens = fixed_units(GeneratorKind.GENERATOR, [0], regulates=True)
    branches = Branches(from_bus=[0], to_bus=[1], on=[True], x=[x])
    return assemble(Equipment(file.stem, 100.0, buses, gens, branches, source_format="feeder"))


@pytest.fixture
def feeder_format():
    row = FileFormat("feeders", read_feeder, recognises=starts_with("FEEDER"), suffixes=(".fdr",))
    FORMATS.append(row)
    yield
    FORMATS.remove(row)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("town.FDR", "0.1 2"),
        ("town.m", "FEEDER 0.1 2".encode("utf-16")),
        ("a.zip", zipped({"README": "Hello", "town.fdr": "0.1 2"})),
    ],
    ids=["by suffix", "by content", "in an archive"],
)
def test_a_new_format_is_its_reader_and_one_row(tmp_path, feeder_format, name, content):
    net = load_content(tmp_path, content, name)
    assert (net.name, net.source_format) == ("town", "feeder")
    # With no reactive load, P x = sin(2 angle) / 2.
    np.testing.assert_allclose(sable.Solver(net).solve().va[0, 1], -np.arcsin(0.4) / 2, atol=1e-8)
    with pytest.raises(sable.CaseError, match=r"Sable reads MATPOWER \.m, .*, feeders$"):
        load_content(tmp_path, "Dear reader,", "notes.txt")


OTHERS = [
    ("grid.epc", "title\n!", "PSLF"),
    ("grid.PWB", b"\x98\x3a\0\0", "PowerWorld"),
    ("grid.dss", "New Circuit.a", "OpenDSS"),
    ("grid.sav", b"\0", "saved case"),
    ("grid.xlsx", zipped({"xl/workbook.xml": "<a/>"}), "spreadsheet"),
    ("ieee14cdf.txt", " 08/19/93 UW\nBUS DATA FOLLOWS   14 ITEMS\n", "Common Data Format"),
    ("case.m", "\n<!DOCTYPE html><html>", "web page"),
    ("case.m", "version https://git-lfs.github.com/spec/v1", "Git LFS"),
    ("case.m", pickle.dumps({}), "pickle"),
    ("case.m", b"%PDF-1.7\n", "PDF"),
    ("case.m.bz2", bz2.compress(CASE), "bzip2"),
    ("grid", b"\x89HDF\r\n", "netCDF or HDF5"),
    ("grid.dat", b"\7\6\5\4\0\3", "binary file"),
    ("notes.txt", "Dear reader,", "text file of an unknown format"),
    ("grid.json", '{"per_unit": true}', "PowerModels"),
    ("grid.json", '{\n"node": [{"u_rated": 1}]}', "power-grid-model"),
    ("grid.json", '{"baseMVA": 100}', "tables as JSON"),
    ("a.zip", zipped({"grid.epc": ""}), "grid.epc: this is a PSLF"),
    ("a.zip", zipped({"a.m": CASE, "b.m": CASE}), r"several cases \(a.m, b.m\)"),
    ("a.zip", zipped({}), "no case"),
    ("a.zip", zipped({"a.m": CASE})[:-30], "cut short"),
    ("a.zip", zipped({"a.m": CASE}, zipfile.ZIP_BZIP2), "unpack the archive"),
    ("a.m.gz", gzip.compress(CASE)[:-30], "cut short"),
    ("a.gz", gzip.compress(gzip.compress(gzip.compress(gzip.compress(CASE)))), "3 archives"),
]


@pytest.mark.parametrize(("name", "content", "words"), OTHERS, ids=range(len(OTHERS)))
def test_another_format_is_named(tmp_path, name, content, words):
    with pytest.raises(sable.CaseError, match=words):
        load_content(tmp_path, content, name)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("<a>\n" * 33, "line 33: nesting"),
        ('\n<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "line 2: .*DOCTYPE"),
        ("<a>\n</b>", "line 2: mismatched tag"),
        ('<?xml version="1.0" encoding="nonesuch"?><a/>', "line 1"),
    ],
)
def test_xml_is_checked_before_a_library_sees_it(content, words):
    check_xml(("<a>" * 32 + "</a>" * 32).encode())
    with pytest.raises(sable.CaseError, match=words):
        check_xml(content.encode())
