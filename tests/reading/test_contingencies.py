"""A list of contingencies names the same elements in every format, or is refused with its place."""

import io

import numpy as np
import pandas
import pytest

import sable
from sable.grid.names import Names
from sable.scenarios.contingencies import read_contingencies
from tests.reading import psse

pytestmark = pytest.mark.filterwarnings("error::sable.SableWarning")


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    """Branches 0-4 are lines and 5-7 windings. Branch 8 ties bus 6 to bus 2."""
    parts = {name: text.format(stat=1) for name, text in psse.THREE_WINDINGS.items()}
    text = psse.ring(
        bus=parts["bus"] + "\n6,'BAR',230",
        line="1,2,'B',0.01,0.08\n6,1,'1',0.01,0.08\n2,6,'1',0,0",
        xf=parts["xf"],
        load="2,'M',1,1,1,20,30\n6,'1',1,1,1,100,50",
        gen="1,'W2',5,0,9,-9,1.02",
        shunt="3,'1',1,1,10\n3,'2',1,0,20",
        switched="3,1,0,1,1.05,0.95,0,100,'',5,2,5",
        vsc="'CABLE',1,2\n1,1,2,150,1\n3,2,2,10,1",
    )
    return psse.read(tmp_path_factory.mktemp("psse"), text)


EXPECTED = [
    ("Double", (0, 3), (), (), (), ()),
    ("O'Hare", (5, 6, 7), (1,), (), (), ()),
    ("Parts", (4,), (), ((1, 0.2, 0.6),), ((2, 0.25j),), (0,)),
]
CON = """/PSS(R)E 35
COM a comment
CONTINGENCY 'Double  '
 OPEN BRANCH FROM BUS 2 TO BUS 1 / circuit 1, not the one from bus 6
 trip line from bus 'NORTH       230.00' to bus 'EAST' ckt 'b '
END

CONTINGENCY 'O'Hare'
 DISCONNECT BRANCH FROM BUS 4 TO BUS 1 TO BUS 5 CIRCUIT 1
 REMOVE MACHINE W2 FROM BUS 1
END
CONTINGENCY Parts
 OPEN BRANCH FROM BUS 1 TO BUS 6 CKT 1
 REMOVE LOAD 'M ' FROM BUS 2
 REMOVE SHUNT 2 FROM BUS 3
 REMOVE SWSHUNT FROM BUS 3
END
END
"""
LONG = """contingency,kind,row,name,bus,to_bus,id,notes
Double,line,1,,,,,both circuits
O'Hare,transformer,,t3,,,,
O'Hare,generator,,,1,,W2,
DOUBLE ,branch,,,1,2,B,
Parts,branch,,,6,1,,
Parts,load,,,2,,M,
Parts,shunt,,,3,,2,
Parts,switched shunt,,,3,,,
"""


def as_workbook():
    book = io.BytesIO()
    pandas.read_csv(io.StringIO(LONG)).to_excel(book, index=False, startrow=2)
    return book.getvalue()


def read(net, folder, content, name="list.txt"):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_contingencies(net, path)


def flat(contingencies):
    return [
        (*each[:3], np.round(each[3], 9).tolist(), np.round(each[4], 9).tolist(), each[5])
        for each in contingencies
    ]


FILES = {
    "con": CON,
    "con from Windows": CON.replace("\n", "\r\n").encode("utf-16"),
    "csv": LONG,
    "csv with a title": "Winter list\n\n" + LONG.replace(",", ";").replace("to_bus", "To Bus"),
    "csv from pandas": pandas.read_csv(io.StringIO(LONG)).to_csv(index=False),
    "xlsx": as_workbook(),
}


@pytest.mark.parametrize("spelling", FILES)
def test_each_format_means_the_same(net, tmp_path, spelling):
    assert flat(read(net, tmp_path, FILES[spelling])) == flat(EXPECTED)


def test_a_dict_counts_rows_from_0_and_a_file_from_1(net, tmp_path):
    given = {
        "a": {"branches": [*np.arange(2), "T3", (1, 2, "B")], "generators": 2, "loads": [2, 3]},
        "b": {"buses": ["SOUTH"], "shunts": [3], "loads": [6, (2, "1"), (2, "M")]},
    }
    expected = [
        ("a", (0, 1, 5, 6, 7, 3), (2, 3), ((1, 1, 1), (2, 1, 1)), (), ()),
        ("b", (1, 2), (2, 3), ((1, 1, 1), (6, 1, 1)), ((2, 0.01 + 0.35j),), (0,)),
    ]
    assert flat(read_contingencies(net, given)) == flat(expected)
    text = (
        "name,branches,generators,loads,shunts,buses\na,1 2; T3; 1-2:B,3,2 3\nb,,,6 2:1 2:M,3,SOUTH"
    )
    assert flat(read(net, tmp_path, text)) == flat(expected)


def test_a_branch_at_a_joined_bus_is_called_as_the_file_calls_it(net):
    names = Names(net)
    assert names.branch_label(4) == "branch 5 (6-1 circuit 1)"
    assert names.branch_label(6) == "branch 7 (1-4-5 circuit 1, winding at 4)"
    assert names.facts("branch", 4)["from_bus"] == 6


def test_a_matpower_case_counts_its_circuits_and_machines(tmp_path):
    net = sable.load("demo")
    lines = [
        "CONTINGENCY A\nREMOVE UNIT 2 FROM BUS 2\nREMOVE LOAD 1 FROM BUS 3\n"
        "REMOVE SHUNT FROM BUS 9",
        "CONTINGENCY A\nOPEN BRANCH FROM BUS 2 TO BUS 1 CKT 1",
    ]
    first, second = read(net, tmp_path, "\nEND\n".join([*lines, ""]))
    assert first[1:5] == ((), (2,), ((2, 1, 1),), ((8, 0.1j),))
    assert second[:2] == ("A (2)", (0,))


def test_a_pandapower_net_goes_by_table_and_index():
    networks = pytest.importorskip("pandapower.networks")
    source = networks.example_simple()
    net = sable.load(source)
    groups = {"branches": ["line 3", "trafo 0"], "loads": ["load 0"], "shunts": ["shunt 0"]}
    (found,) = read_contingencies(net, {"x": groups})
    assert found.branches == (net.elements["line"].row[3], net.elements["trafo"].row[0])
    assert found.loads == ((net.bus_index(source.load.bus[0]), 1, 1),)
    assert found.shunts[0][1] == pytest.approx(-1j * source.shunt.q_mvar[0] / net.base_mva)


def one(action):
    return f"CONTINGENCY X\n{action}\nEND\nEND\n"


REFUSALS = [
    (
        one("OPEN BRANCH FROM BUS 1 TO BUS 2 CKT 7"),
        "line 2: .*buses 1 and 2 with id '7', only '1', 'B'",
    ),
    (one("OPEN BRANCH FROM BUS 1 TO BUS 99"), "line 2: .*no bus 99"),
    (one("OPEN BRANCH FROM BUS 6 TO BUS 3"), "line 2: .*no branch between buses 6 and 3"),
    (one("REMOVE MACHINE 9 FROM BUS 1"), "line 2: .*no generator at bus 1 with id '9'"),
    (one("REMOVE LOAD 9 FROM BUS 2"), "line 2: .*no load at bus 2 with id '9'"),
    (one("BLOCK VSCDC 'WIRE'"), "line 2: .*no DC line named 'WIRE'"),
    (one("INCREASE BUS 2 LOAD BY 5"), "line 2: Sable cannot use 'INCREASE.*TO 20 MW"),
    (one("INCREASE BUS 2 LOAD BY 1,200 MW"), "line 2: Sable cannot use"),
    (one("INCREASE BUS 2 LOAD BY -5 MW"), "line 2: .*not negative"),
    (one("INCREASE BUS 2 LOAD BY 1e999 MW"), "line 2: .*finite"),
    (one("REDUCE BUS 2 LOAD BY 120 PERCENT"), "line 2: .*more than 100 percent"),
    (one("SET BUS 2 LOAD BY 5 MW"), "line 2: .*SET needs TO"),
    (one("SET BUS 2 SHUNT TO 5 MVAR"), "line 2: Sable cannot use"),
    (one("SET BUS 1 GENERATION TO 5 MVAR"), "line 2: .*not given in MVAR"),
    (one("SET BUS 1 GENERATION TO 5 MW"), "line 2: bus 1 is the slack"),
    (one("SET BUS 2 GENERATION TO 5 MW"), "line 2: there is no running unit at bus 2"),
    (one("MOVE 5 MW LOAD FROM BUS 2 TO BUS 99"), "line 2: .*no bus 99"),
    (one("ADD MACHINE 1 TO BUS 1"), "line 2: .*only a branch"),
    (one("SET BUS 2 LOAD TO 5 MW DISPATCH"), "line 2: this DISPATCH lists no bus"),
    (one("SET BUS 2 LOAD TO 5 MW DISPATCH\nOPEN BUS 3"), "line 3: .*its own END"),
    (one("SET BUS 2 LOAD TO 5 MW\nREMOVE LOAD M FROM BUS 2"), "line 3: .*only one of the two"),
    (one("SINGLE BRANCH IN AREA 1"), "line 2: .*outside any CONTINGENCY"),
    ("SINGLE BRANCH IN AREA 7\nEND", "line 1: .*no area '7', only 1"),
    ("SINGLE BRANCH IN KV 7\nEND", "line 1: .*no bus in KV 7; it has .*230"),
    (one("") + "DOUBLE BRANCH IN AREA 1", "line 5: .*list each pair"),
    (one("") + "SKIP\n1 TO 2 CKT 7\nEND\nSINGLE LINE IN AREA 1", "line 6: .*with id '7'"),
    (one("CONTINGENCY Y"), "line 2: the contingency of line 1 has no END"),
    (one("") + "SINGLE BRANCH IN SUBSYSTEM A", "line 5: .*needs a subsystem.*Write AREA n"),
    (one("") + "CONTINGENCY Z\nDISCONNECT BUS 3", "line 5: .*cut short"),
    (LONG.replace("line,1", "line,10"), "row 2: .*no branch row 10; rows run from 1 to 9"),
    (LONG.replace("line,1", "line,1.5"), "row 2: the row must be a number"),
    (LONG.replace("t3", "t4"), "row 3: .*no branch named 't4'"),
    (LONG.replace("2,B", "2,"), "row 5: .*any of the rows 1, 4; give its id"),
    (LONG.replace("line,1,", "line,1,x"), "row 2: give the branch in one way"),
    ("contingency,kind,bus,to_bus\nA,line,1,", "row 2: a branch needs two or three buses, not 1"),
    (LONG.replace("Parts,load", "Parts,lod"), "row 7: the kind must be"),
    (LONG.replace("Parts,load", ",load"), "row 7: the contingency has no name"),
    (LONG.replace("notes", "status"), r"row 1, column 8 \('status'\): is not one of"),
    (LONG.replace(",notes", ""), "row 2, column 8: .*no name"),
    (LONG.partition("\n")[0], "no contingencies"),
    ("a,b\n1,2", "found no header"),
]


@pytest.mark.parametrize(("text", "words"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_file_is_refused_with_its_line(net, tmp_path, text, words):
    with pytest.raises(sable.InputError, match=rf"list\.txt: .*{words}"):
        read(net, tmp_path, text)


@pytest.mark.parametrize("mark", ["\0", " \0\0", "\u200b", "\ufeff"])
def test_an_invisible_character_does_not_split_a_contingency(net, tmp_path, mark):
    (found,) = read(net, tmp_path, f"contingency,kind,row\nBoth{mark},line,1{mark}\nBoth,line,4")
    assert (found.name, found.branches) == ("Both", (0, 3))


def test_a_row_of_totals_gets_a_warning(net, tmp_path):
    with pytest.warns(sable.SableWarning, match="row 4 is read as a contingency, but .*'Total'"):
        read(net, tmp_path, "contingency,branches\nA,1\nB,2\nTotal,3")


@pytest.fixture(scope="module")
def chain():
    """Buses 1 to 1,101, joined by branches 1 to 1,100."""
    bus = [[k, 3 if k == 1 else 1, 1, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for k in range(1, 1102)]
    branch = [[k, k + 1, 0, 1e-4, 0, 0, 0, 0, 0, 0, 1, 0, 0] for k in range(1, 1101)]
    gen = [[1, 0, 0, 9, -9, 1, 100, 1, 9, 0]]
    return sable.load({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch})


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *(("branches", cell) for cell in ("1,100", "1\xa0100", "7 1,100", "1 001", "9,001")),
        *((column, "1,101") for column in ("loads", "buses")),
    ],
)
def test_a_number_with_grouped_digits_is_not_taken_for_two(chain, tmp_path, column, cell):
    with pytest.raises(sable.InputError, match=r"row 2: .* could be the one number \d{4} or"):
        read(chain, tmp_path, f'contingency,{column}\nA,"{cell}"')


@pytest.mark.parametrize("cell", ["1,101", "1 100", "1, 100", "1,100,7", "1,10"])
def test_numbers_that_cannot_be_one_are_a_list(chain, tmp_path, cell):
    (found,) = read(chain, tmp_path, f'contingency,branches\nA,"{cell}"')
    assert found.branches == tuple(int(each) - 1 for each in cell.replace(",", " ").split())


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([[1, 2]], "must be a dict"),
        ({"a": [1, 2]}, "contingency 'a' must be a dict"),
        ({"a": {"lines": [1]}}, "has the key 'lines'"),
        ({"a": {"branches": [[1, 2]]}}, "a branch is given as"),
        ({"a": {"branches": [-1]}}, "contingency 'a': .*rows run from 0 to 8"),
        ({"a": {"generators": [True]}}, "a generator is given as"),
        ({"a": {"shunts": [1]}}, "no shunt at bus 1"),
    ],
)
def test_a_wrong_dict_is_refused(net, given, words):
    with pytest.raises(sable.InputError, match=words):
        read_contingencies(net, given)


def test_a_contingency_without_effect_is_pointed_out(net):
    with pytest.warns(sable.SableWarning, match="'a' takes out nothing"):
        read_contingencies(net.edited(closed=np.arange(9) > 0), {"a": {"branches": [0]}})
