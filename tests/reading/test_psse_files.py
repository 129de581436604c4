"""Every version and spelling of a RAW file gives one grid, and a broken one names its place."""

import gzip
import json
import random
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sable
from sable.formats.psse.raw import LineReader, _plain_fields
from tests.reading.psse import ORDER, RING, raw, read, region, region_rawx, ring, samples, voltages
from tests.reading.samples import assert_same_grid, load_content

pytestmark = pytest.mark.filterwarnings("error")
V33 = region(33)
TITLED = re.sub(r"(?m)^0$", "0 / END OF DATA, isn't it", V33)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return read(tmp_path_factory.mktemp("psse"), V33)


@pytest.mark.parametrize("version", sorted(ORDER))
def test_each_version_means_the_same(tmp_path, expected, version):
    net = read(tmp_path, region(version))
    assert_same_grid(net, expected)
    for table in ("tap_changers", "tap_steps", "switched_shunts", "shunt_steps"):
        ours, theirs = (getattr(each, table).columns() | {"name": 0} for each in (net, expected))
        np.testing.assert_equal(ours, theirs)


SPELLINGS = {
    "rawx": region_rawx(),
    "blanks": V33.replace(",", "  "),
    "tabs and commas": V33.replace(",", " ,\t"),
    "double quotes": V33.replace("'", '"'),
    "comments": re.sub(r"(?m)(?<=\d)$", " / it's 1,2 \"", TITLED),
    "headings": "@!IC,SBASE\n" + V33.replace("\n0\n", "\n0\n@! I,'NAME\n\n / note\n"),
    "empty fields": V33.replace("2,'1',1,1,1,80", "2,,,, ,80"),
    "Fortran's numbers": V33.replace("0.08,", ".8D-1,").replace("900", "9.E+2"),
    "no Q": V33.removesuffix("0\n0\nQ\n"),
    "an early Q": V33.removesuffix("0\n0\n0\nQ\n") + "Q\nanything",
    "DOS": V33.replace("\n", "\r\n").removesuffix("Q\r\n") + "\x1a",
    "doubled returns": V33.replace("\n", "\r\r\n"),
    "UTF-16": V33.encode("utf-16"),
    "gzip": gzip.compress(V33.encode()),
    "version in a comment": region(29).replace(", 29, 0, 1, 50.0", " / PSS/E-29.0"),
    "sections left out": re.sub(
        r"(?m)^(0\n){7}", "0 / END OF TABLES, BEGIN SWITCHED SHUNT DATA\n", V33, count=1
    ),
    "sections that start": re.sub(
        r"(?m)^(0\n){7}", "0 / Start of Switched Shunt Data\n", V33, count=1
    ),
    "other zeros": V33.replace("\n0\n", "\n0.0,\n"),
    "extended bus names": V33.replace("\n2,'1',1,1,1,80", "\n'east 230.00','1',1,1,1,80").replace(
        "1,-2,'A'", "'NORTH       230','-EAST 230','A'"
    ),
    "codes for a boundary": V33.replace("230,2", "230,6").replace("230,3", "230,7"),
    "codes of zero": V33.replace("'T',1,1,1", "'T',0,0,0"),
    "no system-wide data": region(35).replace("Title\n\n0\n", "Title\n\n"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_means_the_same(tmp_path, expected, spelling):
    net = load_content(tmp_path, SPELLINGS[spelling], "grid.dat")
    assert np.array_equal(net.buses.name, expected.buses.name)
    for name in ("pd", "qd", "pg", "vg", "bs"):
        np.testing.assert_allclose(getattr(net, name), getattr(expected, name), err_msg=name)
    np.testing.assert_allclose(net.gens.qg, expected.gens.qg)
    np.testing.assert_allclose(net.ybus.toarray(), expected.ybus.toarray())


@pytest.mark.parametrize("version", [29, 30, 33])
def test_a_file_that_states_no_version(tmp_path, expected, version):
    net = read(tmp_path, region(version).replace(f", {version}, 0, 1, 50.0", ""))
    np.testing.assert_allclose(net.ybus.toarray(), expected.ybus.toarray())


NAMES = [
    "O'HARE",
    "A, B / C",
    'THE "Y"',
    "Zürich",
    "0",
    "KINGS' MILL",
    "KINGS'",
    "10' A'S",
    "'T ZAND",
]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("delimiter", [",", " , ", " "])
def test_names_may_hold_anything(tmp_path, name, delimiter):
    text = ring().replace(",", delimiter).replace("EAST", f"{name:12}")
    net = read(tmp_path, text.encode("cp1252"))
    assert net.bus_index(name) == 1
    assert net.buses.base_kv[1] == 230


STALE = {
    "load": "77,'1',0,1,1,50",
    "shunt": "77,'1',0,0,50",
    "gen": "77,'1',50,0,9,-9,1,0,100,0,1,0,0,1,0",
    "line": "2,-77,'1',0.02,0.08,0,0,0,0,0,0,0,0,0",
    "xf": "2,3,77,'1',1,1,1,0,0,2,'T',0\n0,0.1,100,0,0.1,100,0,0.1,100\n1\n1\n1",
    "lcc": "'DC',0,5,200,500\n2,2,90,5,0,10,230\n77,2,90,5,0,10,230",
    "vsc": "'DC',0,1\n2,1,2,200\n77,2,2,30",
    "facts": "'F',77,0,0",
    "switched": "77,1,0,0,1.05,0.95,0,100,'',50,1,50",
}


@pytest.mark.parametrize("section", STALE)
def test_what_is_out_of_service_may_name_a_bus_that_is_gone(tmp_path, section):
    with pytest.warns(sable.CaseWarning, match=r"line \d+ is passed over: it is out of service"):
        net = read(tmp_path, ring(**{section: STALE[section]}))
    assert_same_grid(net, read(tmp_path, ring()))


@pytest.mark.parametrize(
    ("section", "earlier"),
    [("bus", "1,'OLD',110,1"), ("load", "2,'1 ',1,1,1,999"), ("gen", "1,'1',50,0,9,-9,0.9")],
)
def test_a_later_record_replaces_one_with_its_bus_and_id(tmp_path, section, earlier):
    with pytest.warns(sable.CaseWarning, match="a later record"):
        net = read(tmp_path, raw(**RING | {section: f"{earlier}\n{RING[section]}"}))
    assert_same_grid(net, read(tmp_path, ring()))


def test_a_swing_without_a_machine_holds_its_stored_voltage(tmp_path):
    plant = {"bus": RING["bus"].replace("SOUTH',230,1", "SOUTH',230,2")}
    machine = "3,'1',30,0,900,-900,1.01"
    with pytest.warns(sable.CaseWarning, match="swing bus 1 has no machine"):
        found = voltages(read(tmp_path, raw(**RING | plant | {"gen": machine})))
    expected = voltages(read(tmp_path, raw(**RING | plant | {"gen": f"{RING['gen']}\n{machine}"})))
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_names_ratings_and_ranges_are_kept(expected):
    buses, gens, branches = expected.buses, expected.gens, expected.branches
    assert (buses.area.tolist(), buses.zone[0]) == ([1, 1, 2, 2], 5)
    assert expected.area_names == {1: "COAST", 2: "HILLS"}
    assert gens.text_id[:2].tolist() == ["G1", "G2"]
    assert gens.name[expected.dc_lines.to_gen].tolist() == ["LINK", "CABLE"]
    assert (branches.circuit.tolist(), branches.name[4]) == (["A", "1", "1", "1", "T"], "MAIN")
    np.testing.assert_allclose(branches.ratings[[0, 4]], [[2, 2.2, 2.4], [0.9, 1, 1.1]])
    assert branches.rated_by_current.tolist() == [True] * 4 + [False]

    taps, steps = expected.tap_changers, expected.tap_steps
    assert (taps.branch[0], taps.regulated_bus[0], taps.end[0], taps.enabled[0]) == (4, 3, 1, True)
    found = np.r_[taps.position, taps.position_range[0], taps.tap_range[0], taps.band[0]]
    np.testing.assert_allclose(found, [11, 1, 17, 0.9, 1.1, 0.99, 1.03])
    np.testing.assert_allclose(steps.x[[0, 10, 16]], [0.08, branches.x[4], 0.12])
    assert branches.x[4] == pytest.approx(0.105)

    shunts = expected.switched_shunts
    assert (shunts.position[0], shunts.bs[0], buses.shunt[3]) == (1.5, 0.075, 0.075j)
    assert expected.shunt_steps.bs.tolist() == [-0.1, 0, 0.05, 0.1, 0.15]


def changed_rawx(table, **changes):
    content = json.loads(region_rawx())
    content["network"][table] |= changes
    return json.dumps(content)


REFUSALS = [
    (V33.replace("80,20", "8O,20"), r"line 9 \(load data\): PL must be a finite number, not '8O'"),
    (V33.replace("80,20", "80,nan"), "line 9 .*QL must be a finite"),
    (V33.replace("80,20", "1e999,20"), "line 9 .*PL must be a finite"),
    (V33.replace("230,2", "230,9"), "line 6 .*IDE must be one of 1, 2, 3, 4, not 9"),
    (V33.replace("1,-2,'A'", "1,'WEST 230','A'"), "line 19 .*J must be a finite number"),
    (V33.replace("4,'TOWN'", "4.5,'TOWN'"), "line 7 .*I must be a whole number"),
    (V33.replace("'TOWN'", "'TOWN"), "line 7: the quote in field 2 is not closed"),
    (V33.replace("1,-2,'A'", "1,-9,'A'"), r"line 19 \(branch data\): J names bus -9"),
    (ring(line="1,2,'2',0.01"), r"line 17 \(branch data\): X is missing"),
    (V33.replace("1.025,0,0", "x,0,0"), r"line 26 \(transformer data\): WINDV1"),
    (V33.replace("0.002,0.1,100", "0,0,100"), "line 25 .*X1-2 and R1-2 are both 0"),
    (V33.replace("'T',1,1,1", "'T',1,4,1"), "line 24 .*CZ must be one of"),
    (V33.replace("\n1.0,0\n0\n", "\n0 / END\n"), "line 27: the last transformer record lacks"),
    (V33.replace("'CABLE',1,2", "'CABLE',1,2000"), "line 36 .*RDC is 2000 ohms"),
    (V33.replace("\n4,2,2,10", "\n4,1,2,10"), "line 38 .*TYPE2"),
    (V33[: V33.index("0.002,0.1")], "line 24: the file ends within its transformer data"),
    (V33[: V33.index("0\n1,-2")], "ends within its generator data"),
    (V33.removesuffix("0\n0\n0\nQ\n"), "ends within its switched shunt data"),
    (V33.replace("Q\n", "1,2,3\n"), "after the last section of version 33"),
    (V33.replace(", 33,", ", 26,"), "line 1: REV is 26, but Sable reads RAW versions 29 to 35"),
    (V33.replace("100.0, 33", "0, 33"), "line 1 .*SBASE must be positive"),
    ("Dear reader", "line 1: not a PSS/E RAW file"),
    ("", "cut short"),
    (raw(), "no buses"),
    (raw(**RING | {"gen": "1,'1',0,0,9,-9,0"}), "line 12 .*VS must be positive"),
    (changed_rawx("load", data=[[2, 1], [4, "x"]]), r"row 2 \(load data\): PL must be a finite"),
    (changed_rawx("load", data=[[2, [1]]]), "row 1 .*PL must be a finite"),
    (changed_rawx("load", data=[[2] * 9]), 'row 1 of "load" does not fit'),
    (changed_rawx("load", fields=None), '"load" needs the lists'),
    (region_rawx()[:-9], "line 1 is not valid JSON"),
]


@pytest.mark.parametrize(("text", "words"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_broken_file_is_refused_with_its_line_and_field(tmp_path, text, words):
    with pytest.raises(sable.CaseError, match=words):
        read(tmp_path, text)


def test_a_long_section_keeps_its_line_numbers(tmp_path):
    loads = "".join(f"2,'{k}',1,1,1,0.001\n" for k in range(25_000))
    text = raw(**RING | {"load": loads + "9,'1'"})
    with pytest.raises(sable.CaseError, match=r"line 25008 .*I names bus 9"):
        read(tmp_path, text)
    assert read(tmp_path, text.replace("9,'1'\n", "")).pd[1] == pytest.approx(0.25)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(["1", "-.5", "'", "'A B'", "''", ",", ", ", " ", "\t"]), max_size=9)
)
def test_the_fast_path_cuts_a_line_as_the_general_one_does(pieces):
    """A comment sends a line down the general path."""
    text = "1 " + "".join(pieces)
    if fields := _plain_fields(text):
        assert fields == LineReader(text + " /").next().fields


ODD_VALUES = [
    "0",
    "-1",
    "2",
    "3",
    "4",
    "99",
    "1e15",
    "-1e15",
    "1e-300",
    "0.5",
    "",
    "inf",
    "'x'",
    "null",
]


def damaged(seed):
    """A sample with a few fields replaced."""
    rng = random.Random(seed)
    pieces = re.split(r"(\n|, ?)", rng.choice([*samples("raw"), *samples("rawx")]))
    for _ in range(rng.randint(1, 6)):
        pieces[rng.randrange(0, len(pieces), 2)] = rng.choice(ODD_VALUES)
    return "".join(pieces)


def test_a_damaged_file_gives_a_grid_or_a_case_error(tmp_path):
    refused = 0
    for seed in range(100):
        try:
            with warnings.catch_warnings(action="ignore", category=sable.SableWarning):
                assert np.isfinite(read(tmp_path, damaged(seed)).ybus.data).all()
        except sable.CaseError:
            refused += 1
    assert 10 < refused < 90


def test_rawx_may_hold_anything_in_its_unused_ratings(tmp_path):
    content = json.loads(region_rawx())
    lines = content["network"]["acline"]
    lines["fields"] = ["rate4", "rate5", "rate5", *lines["fields"]]
    lines["data"] = [["none", 7, 8, *row] for row in lines["data"]]
    net = load_content(tmp_path, json.dumps(content), "case.rawx")
    assert set(net.limits.rating_set) == {1, 2, 3}


def version_36(droop=0, bypass=0):
    twelve = ",".join("0" * 12)
    return f"""0, 100, 36 / PSS(R)E-36.1


SWDRATNAM, 1, "RATE1 ", 0, "MVA", "SET 1"
0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA
1,'A',110,3
2,'B',110,1
3,'C',110,1
0 / END OF BUS DATA, BEGIN LOAD DATA
3,'1',1,1,1,80,10,0,0,0,0,1,1,0,0,0,0,'HOMES','TOWN'
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
0 / END OF FIXED SHUNT DATA, BEGIN VOLTAGE DROOP CONTROL DATA
'SLOPE',{droop},1,0,-10,10,0.99,1.01,0.95,1.05
0 / END OF VOLTAGE DROOP CONTROL DATA, BEGIN GENERATOR DATA
1,'1',0,0,99,-99,1.02,0,0,100,0,1,0,0,1,1,100,200,0,0,1,1,0,1,0,1,0,1,0,1,'SLOPE','UNIT'
0 / END OF GENERATOR DATA, BEGIN SWITCHING DEVICE RATING SET DATA
'SF6','BREAKERS',{twelve}
0 / END OF SWITCHING DEVICE RATING SET DATA, BEGIN BRANCH DATA
1,2,'1',0.01,0.1,0,'LINE',{twelve},0,0,0,0,1,{bypass},1,20
0 / END OF BRANCH DATA, BEGIN SYSTEM SWITCHING DEVICE DATA
2,3,'1',0.0001,'SF6',1,1,1,2,'CLOSED'
1,3,'1',0.0001,'',0,1,1,2,'OPEN'
0 / END OF SYSTEM SWITCHING DEVICE DATA, BEGIN TRANSFORMER DATA
0 / END OF TRANSFORMER DATA, BEGIN SWITCHED SHUNT DATA
2,'1',1,0,1,1.05,0.95,0,0,100,'',10,'BANK',1,3,5
0 / END OF SWITCHED SHUNT DATA, BEGIN LOAD TYPE DATA
'HOMES','RESIDENTIAL'
0 / END OF LOAD TYPE DATA, BEGIN INTERFACE DATA
'EAST',1,1
0 / END OF INTERFACE DATA, BEGIN INTERFACE ELEMENT DATA
0 / END OF INTERFACE ELEMENT DATA, BEGIN SUBSTATION DATA
0 / END OF SUBSTATION DATA
Q
"""


def test_version_36_has_new_sections_and_fields(tmp_path):
    (tmp_path / "grid.raw").write_text(version_36())
    with pytest.warns(sable.CaseWarning, match="rating sets of switching devices"):
        net = sable.load(tmp_path / "grid.raw")
    closed = dict(zip(net.branches.name, net.branches.on, strict=True))
    assert closed == {"LINE": True, "CLOSED": True, "OPEN": False}
    assert (net.pd.sum(), net.gens.pg_max[0], net.bs.sum()) == pytest.approx((0.8, 2, 0.1))
    assert net.switched_shunts.n_rows == 1
    assert sable.Solver(net, controls=True).solve().converged[0]


@pytest.mark.parametrize(
    ("change", "words"), [("droop", "line 15 .*droop control 'SLOPE'"), ("bypass", "line 19 .*BP")]
)
def test_what_version_36_would_solve_otherwise_is_refused(tmp_path, change, words):
    (tmp_path / "grid.raw").write_text(version_36(**{change: 1}))
    with pytest.raises(sable.CaseError, match=words):
        sable.load(tmp_path / "grid.raw")
