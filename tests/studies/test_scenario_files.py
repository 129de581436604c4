"""Scenario files, as people save them."""

import datetime
import io
import os
import re
import threading
import zipfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.scenarios.files import read_table

CLEAN = """scenario,pd_mw:3,qd_mvar:13,pg_mw:2,vg_pu:5,load_scale
night,60.5,-2,70.125,1.01,0.5
Zürich,1234.5,4.25,0,1.025,1
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(net, content, **options):
    """The inputs and labels of a small file."""
    if isinstance(content, str | bytes):
        Path("s").write_bytes(content.encode() if isinstance(content, str) else content)
        content = studies.ScenarioFile("s", **options)
    elif isinstance(content, Path):
        content = studies.ScenarioFile(content, **options)
    with ExitStack() as resources:
        table = read_table(net, content, resources, lambda rows: None)
        ((values, labels),) = table.read(table.count)
        return table.columns.inputs(net, values), labels


def assert_is_clean(net, content, **options):
    pd, qd, pg, vg = (np.tile(values, (2, 1)) for values in (net.pd, net.qd, net.pg, net.vg))
    pd[:, 2], qd[:, 12] = (0.605, 12.345), (-0.02, 0.0425)
    pg[:, 1], vg[:, 4] = (0.70125, 0), (1.01, 1.025)
    pd[0], qd[0] = pd[0] / 2, qd[0] / 2
    inputs, labels = read(net, content, **options)
    assert labels == ["night", "Zürich"]
    for name, expected in {"pd": pd, "qd": qd, "pg": pg, "vg": vg}.items():
        assert_allclose(inputs[name], expected, rtol=1e-15)


def frame():
    return pandas.read_csv(io.StringIO(CLEAN))


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def edited(book, pattern, replacement):
    source, content = zipfile.ZipFile(io.BytesIO(book)), io.BytesIO()
    assert any(re.search(pattern, source.read(name)) for name in source.namelist())
    with zipfile.ZipFile(content, "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(pattern, replacement, source.read(name)))
    return content.getvalue()


def with_gap(row):
    """A column that lacks one value, as pandas writes it, and the number of its first row."""
    table, book = pandas.DataFrame({"load_scale": [0.7, 0.8, 0.9]}), io.BytesIO()
    table.iloc[row] = np.nan
    table.to_excel(book, index=False, engine="openpyxl")
    text = table.astype("string").to_parquet()
    return (table.to_csv(index=False), 2), (book.getvalue(), 2), (table.to_parquet(), 1), (text, 1)


ROWS = [list(frame()), *frame().to_numpy().tolist()]
SPELLINGS = {
    "clean": CLEAN,
    "decimal commas": GERMAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "quoted decimal commas": "\n".join(f'"{x}"' for x in GERMAN.split()).replace(";", '" , "'),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-16", "utf-16-be", "utf-32", "utf-8-sig", "cp1252")
    },
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "letter case": CLEAN.replace("pd_mw", "Pd_MW").replace("scenario", "SCENARIO"),
    "spaces": CLEAN.replace(",", " ,\xa0").replace(":", " : "),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,,\n \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.split()),
    "ragged rows": CLEAN.replace("0.5\n", '0.5,,"", \n'),
    "quotes among spaces": CLEAN.replace(",", "  ").replace("night", '"night"'),
    "titles": 'sep=;\nTime\nWinter "24, load_scale in pu\nYear;2024\n\n' + GERMAN,
    "a title that lists columns": '"Has time, load_scale, and more"\n' + CLEAN,
    "grouped digits": GERMAN.replace("1234,5", "1.234,5"),
    "grouped by spaces": GERMAN.replace("1234,5", "1\u202f234,5"),
    "grouped in quotes": CLEAN.replace("1234.5", '"1,234.5"'),
    "other numerals": CLEAN.replace("-2", "−2.").replace(",0.5", ",+.5").replace("60.5", "6.05E1"),
    "pandas' index": frame().to_csv(),
    "labels in pandas' index": frame().set_index("scenario").rename_axis(None).to_csv(),
    "xlsx": workbook(notes=[["Scenario"]], loads=[["Title"], [], *([None, *r] for r in ROWS)]),
    "xlsx of text": workbook(loads=[line.split(";") for line in GERMAN.split()]),
    "Parquet": frame().to_parquet(),
    "Parquet with an index": frame().set_index("scenario").to_parquet(),
    "Parquet of text": frame().astype(str).to_parquet(),
    "DataFrame": frame(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_means_the_same(net, spelling):
    assert_is_clean(net, SPELLINGS[spelling])


@pytest.mark.parametrize(
    ("text", "decimal", "mw"),
    [
        ("pd_mw:3\n1.234\n", None, [1.234]),
        ("pd_mw:3\n1,5\n2\n", None, [1.5, 2]),
        ('pd_mw:3\t\n"1,5"\t\n', None, [1.5]),
        ("time,pd_mw:3\na,1.234\nb,950\n", None, [1.234, 950]),
        ("time;pd_mw:3\na;1,234\nb;2,500\n", None, [1.234, 2.5]),
        ("time;pd_mw:3\na;1.234\nb;950\nc;0.5\n", None, [1.234, 950, 0.5]),
        ("time;pd_mw:3\na;1.234\nb;950\n", "point", [1.234, 950]),
        ("time;pd_mw:3\na;1.234\nb;9,5\n", "comma", [1234, 9.5]),
        ("time\tpd_mw:3\na\t1,234\nb\t1,234,567\n", "point", [1234, 1234567]),
    ],
)
def test_the_decimal_mark_is_taken_from_the_file_or_the_user(net, text, decimal, mw):
    assert_allclose(100 * read(net, text, decimal=decimal)[0]["pd"][:, 2], mw)


REFUSALS = [
    ("", "found no header"),
    ("Load;Price\n1;2\n", "found no header.*the first row is 'Load;Price'"),
    ("load_scale\n", "no scenarios"),
    (CLEAN.replace("mw:3", "mw:99"), r"row 1, column 2 \('pd_mw:99'\): demo has no bus 99"),
    (CLEAN.replace("mw:2", "mw:0"), "column 4.*rows run from 1 to 5"),
    (CLEAN.replace("pu:5", "pu:6"), "column 5.*no generator row 6"),
    (CLEAN.replace("qd_mvar:13", "PD_MW: 03"), "column 3.*repeats column 2"),
    (CLEAN.replace("qd_mvar", "q_mvar"), "column 3.*did you mean qd_mvar"),
    (
        "title\n\n" + CLEAN.replace("4.25", " "),
        r"row 5, column 3 \('qd_mvar:13'\): the cell is empty",
    ),
    (CLEAN.replace("night", ""), "row 2, column 1.*empty"),
    (CLEAN + "noon,1,2\n", "row 4, column 4.*empty"),
    (CLEAN.replace("60.5", "60,5"), "row 2, column 7: '0.5' stands in a column that has no name"),
    ("load_scale,\n1,5\n", "row 2, column 2"),
    (CLEAN.replace("1.01", "101"), "row 2, column 5.*not a voltage in per unit"),
    (CLEAN.replace("night", '"night'), "row 2 has a quote"),
    (CLEAN.replace("4.25", '"4"25'), "row 3 has a quote"),
    (CLEAN.replace(",1\n", ',"1\n'), "row 3 has a quote"),
    (CLEAN.split("\n", 1)[1] + CLEAN, "row 1 looks like a scenario"),
    (CLEAN + CLEAN, "row 4, column 2.*not a finite number"),
    ("time;pd_mw:3\na;1.234\n", "row 2, column 2.*may mean 1234.*--decimal"),
    ("time\tpd_mw:3\na\t950\nb\t1.234\n", "row 3, column 2.*ambiguous"),
    ('time,pd_mw:3\na,"1,234"\n', "row 2, column 2.*ambiguous"),
    (GERMAN.replace("1234,5", "1.234"), "row 3, column 2.*disagree on the decimal mark"),
    *(
        (GERMAN.replace("4,25", cell), "row 3, column 3.*not a finite number")
        for cell in (
            "nan",
            "inf",
            "1e999",
            "1_0",
            "5 MW",
            "5%",
            "#N/A",
            "=1+1",
            "1,2,3",
            "1 2",
            "٣",
        )
    ),
    (b"\xd0\xcf\x11\xe0", "save it as plain .xlsx"),
    (b"PK\x03\x04junk", "not a readable xlsx"),
    (frame().to_parquet()[:-20], "not a readable Parquet"),
    (frame().replace(4.25, np.nan).to_parquet(), "row 2, column 3.*empty"),
    (frame().assign(load_scale=True).to_parquet(), "row 1, column 6.*'True'"),
    (workbook(a=[["load_scale"], [1], [], ["=A2"], [datetime.date(2024, 5, 1)]]), "column 1"),
    (workbook(a=[["time", "load_scale"], [1, "=A2"]]), "row 2, column 2.*empty"),
    (workbook(a=[["load_scale"], [1], ["=A2"]]), "row 3, column 1.*no saved value"),
    (workbook(a=[*ROWS, [f"={c}2" for c in "ABCDEF"]]), "row 4, column 1.*no saved value"),
    (
        edited(workbook(a=[["load_scale"], [0], ["=A2+1"]]), b"<v ?/>|<v></v>", b"<v>0</v>"),
        "row 3, column 1.*no saved value",
    ),
    (workbook(a=[["pd_mw:3"], ["1.250"], [950]]), "row 2, column 1.*'1.250' is ambiguous"),
    (workbook(a=[["pd_mw:3"], [950.5], ["1.250"]]), "row 3, column 1.*'1.250' is ambiguous"),
    *(
        (text, f"row {row}, column.*empty")
        for text, row in (
            ("load_scale\n1\n\n2\n", 3),
            ("load_scale\n\n1\n2\n", 2),
            ("Title\n\nload_scale\n1\n \n2\n", 5),
            (";load_scale;\n;1;\n;;\n;2;\n", 3),
            (workbook(a=[[None, "load_scale"], [None, 1], [], [None, 2]]), 3),
        )
    ),
    *(
        (content, f"row {row + offset}, column 1.*empty")
        for row in range(3)
        for content, offset in with_gap(row)
    ),
    (workbook(a=ROWS, b=ROWS), "sheets 'a', 'b'; choose one with --sheet"),
]


@pytest.mark.parametrize(("content", "words"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_refusal_names_the_place(net, content, words):
    with pytest.raises(sable.InputError, match=f"^s: .*{words}"):
        read(net, content)


def test_a_sheet_can_be_chosen(net):
    content = workbook(a=[["load_scale"], [3]], b=ROWS)
    assert_is_clean(net, content, sheet="b")
    with pytest.raises(sable.InputError, match="no sheet 'c'"):
        read(net, content, sheet="c")


def test_a_wrong_stored_size_cuts_no_rows_off(net):
    assert_is_clean(net, edited(workbook(a=ROWS), b'"A1:F3"', b'"A1:B2"'))


@pytest.mark.parametrize(
    "content",
    [
        "pd_mw:3\n1\n0\n\n \n",
        "time,pd_mw:3\n\na,1\n\n,\nb,0\n",
        ",pd_mw:3\n0,1\n\n1,0\n",
        workbook(a=[["time", "pd_mw:3"], ["a", 1], [], ["b", 0]]),
        edited(workbook(a=[["pd_mw:3"], ["=2-1"], [0]]), b"<v ?/>|<v></v>", b"<v>1</v>"),
        edited(
            edited(workbook(a=[["pd_mw:3"], [1], ["=A2-1"]]), b"<v ?/>|<v></v>", b"<v>0</v>"),
            b'fullCalcOnLoad="1"',
            b"",
        ),
        pandas.DataFrame({"scenario": ["a", 2], "pd_mw:3": ["1", 0]}),
    ],
    ids=range(7),
)
def test_empty_rows_that_shift_nothing_and_saved_formulas_are_accepted(net, content):
    assert_allclose(100 * read(net, content)[0]["pd"][:, 2], [1, 0])


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (pandas.period_range("2030-01", periods=2, freq="M"), ["2030-01", "2030-02"]),
        (pandas.period_range("2030-01", periods=2, freq="Q"), ["2030Q1", "2030Q2"]),
        (pandas.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (pandas.RangeIndex(5, 7), ["5", "6"]),
        (pandas.CategoricalIndex(["b", "a"]), ["b", "a"]),
    ],
)
def test_an_index_keeps_its_labels(net, index, labels):
    table = pandas.DataFrame({"load_scale": [1, 0.5]}, index.rename("time"))
    for content in (table, table.reset_index(), table.astype(str), table.to_parquet()):
        assert read(net, content)[1] == labels


@pytest.mark.filterwarnings("error")
def test_a_parquet_dataset_is_read_in_the_order_of_its_parts(net):
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    for k in range(12):
        part = pandas.DataFrame({"pd_mw:3": [k], "pd_mw:4": [-k]})
        part.iloc[:, :: (-1) ** k].to_parquet(f"parts/part.{k}.parquet")
    assert_allclose(100 * read(net, Path("parts"))[0]["pd"][:, 2], range(12))
    for content, words in (
        (frame().to_parquet(), "its columns differ from those of part.0.parquet"),
        (part.assign(**{"pd_mw:4": np.nan}).to_parquet(), "row 1, column 2.*empty"),
        (b"pd_mw:3\n1\n", "is not a readable Parquet"),
    ):
        Path("parts/part.5.parquet").write_bytes(content)
        with pytest.raises(sable.InputError, match=f"parts: part.5.parquet: {words}"):
            read(net, Path("parts"))


def test_partition_keys_are_columns_and_a_doubtful_order_is_pointed_out(net):
    frame().assign(scenario=["a b/c", "d"]).to_parquet("keyed", partition_cols=["scenario"])
    assert read(net, Path("keyed"))[1] == ["a b/c", "d"]
    frame().assign(scenario=["007", "010"]).to_parquet("padded", partition_cols=["scenario"])
    assert read(net, Path("padded"))[1] == ["007", "010"]
    frame().assign(outage=["3", None]).to_parquet("some", partition_cols=["outage"])
    assert read(net, Path("some"))[0]["outage"].tolist() == [[2], [-1]]
    for _ in range(2):
        pyarrow.parquet.write_to_dataset(pyarrow.table({"load_scale": [1.0]}), "appended")
    with pytest.warns(sable.SableWarning, match="order of the files' names"):
        read(net, Path("appended"))


def test_times_are_labelled_alike_in_every_format(net):
    times = pandas.date_range("2024-03-01", periods=2, freq="h", name="time")
    table, book = pandas.DataFrame({"load_scale": [1, 0.5]}, times), io.BytesIO()
    table.to_excel(book)
    for content in (table, table.to_csv(), table.to_parquet(), book.getvalue()):
        assert read(net, content)[1] == ["2024-03-01 00:00:00", "2024-03-01 01:00:00"]


def test_a_row_of_totals_is_pointed_out(net):
    with pytest.warns(sable.SableWarning, match="row 3 .* labelled 'Total'"):
        read(net, "time,load_scale\na,1\nTotal,1\n")


def test_a_late_bad_cell_is_found_before_anything_is_solved(net):
    Path("s.csv").write_text("load_scale\n" + "1.0\n" * 30_000 + "x\n")
    with pytest.raises(sable.InputError, match="row 30002"):
        studies.solve(net, "s.csv", out="run")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("last", "words"),
    [("1.5", "disagree on the decimal mark"), ("1.500", "disagree"), ("nan", "not a finite")],
)
def test_a_late_number_is_held_to_the_mark_of_the_first(net, last, words):
    with pytest.raises(sable.InputError, match=f"row 5002, column 2.*{words}"):
        read(net, "time;pd_mw:3\n" + "a;0,5\n" * 5000 + f"b;{last}\n")


def test_a_late_number_may_have_grouped_digits(net):
    inputs, _ = read(net, "time;pd_mw:3\n" + "a;0,5\n" * 5000 + "b;1.234,5\n")
    assert_allclose(100 * inputs["pd"][-2:, 2], [0.5, 1234.5])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
def test_the_encoding_may_show_only_late_in_a_file(net, encoding):
    text = "time,load_scale\n" + "Januar,1\n" * 20_000 + "März,1\n"
    assert read(net, text.encode(encoding))[1][-1] == "März"


def test_a_file_may_be_joined_from_exports_in_two_encodings(net):
    start = "time,load_scale\nMärz,1.0\n" + "April,1\n" * 20_000
    labels = read(net, start.encode() + "März,1\n".encode("cp1252"))[1]
    assert labels[0] == labels[-1] == "März"


LONG = "time,pd_mw:3,outage,closed:2\n" + "a,0.5,,TRUE\n" * 1000
"""So long that PyArrow reads the line that follows it."""


@pytest.mark.parametrize("line", ["b,2,3,FALSE", '"b","2",3,0', 'b, "2" ,3,fAlse,,', "b,2e0,3,0.0"])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_a_late_line_is_read_like_an_early_one(net, line, separator):
    inputs, labels = read(net, (LONG + line).replace(",", separator))
    assert labels[-2:] == ["a", "b"]
    assert inputs["pd"][-2:, 2].tolist() == [0.005, 0.02]
    assert inputs["outage"][-2:, 0].tolist() == [-1, 2]
    assert inputs["closed"][-2:, 1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('b,"4"25,3,TRUE', " has a quote"),
        ('"b\nc,2,3,TRUE', " has a quote"),
        ("b,2,nan,TRUE", ", column 3.*not a finite number"),
        ("b,,3,TRUE", ", column 2.*empty"),
        ("b,2,3,TRUE,5", ", column 5.*no name"),
    ],
)
def test_a_late_line_is_refused_like_an_early_one(net, line, words):
    with pytest.raises(sable.InputError, match=f"row 1002{words}"):
        read(net, LONG + line)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a named pipe")
def test_a_pipe_is_read_like_a_file(net):
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[CLEAN.encode()], daemon=True).start()
    assert_is_clean(net, Path("pipe"))


def test_labels_and_numbers_stay_together_across_blocks_and_chunks(net):
    scale = np.linspace(0.5, 1, 20_001)
    table = pandas.DataFrame(
        {"scenario": [f"s{k}" for k in range(len(scale))], "load_scale": scale}
    )
    table.to_csv("s.csv", index=False)
    summary = studies.solve(net, "s.csv", out="r.npz", fields="none", chunk_size=777)
    stored = studies.read_results("r.npz")["scenarios"]
    assert list(stored.index) == list(table.scenario)
    assert_allclose(stored.load_mw, 390 * scale)
    assert summary.worst["vm_min"][0].label == "s20000"


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_a_template_is_the_case_as_it_stands(net, name):
    studies.write_template(net, name)
    inputs, labels = read(net, Path(name))
    assert labels == ["base"]
    for argument in ("pd", "qd", "pg", "vg"):
        assert_allclose(inputs[argument][0], getattr(net, argument), rtol=1e-13)
    with pytest.raises(sable.InputError, match="exists"):
        studies.write_template(net, name)


@pytest.mark.filterwarnings("error")
def test_a_column_without_effect_is_pointed_out_and_is_in_no_template(net):
    with pytest.warns(sable.SableWarning, match="vg_pu:2 will have no effect.*last running"):
        summary = studies.solve(net, pandas.DataFrame({"vg_pu:2": [0.95, 1.05]}))
    assert_allclose(summary.vm.min, summary.vm.max)
    studies.write_template(net, "t.csv")
    studies.solve(net, "t.csv")


@pytest.mark.parametrize("dtype", ["Float64", "float64[pyarrow]"])
def test_nullable_floats_are_numbers(net, dtype):
    loads = pandas.DataFrame([net.pd, 0.5 * net.pd], columns=net.bus_ids)
    solver = sable.Solver(net)
    assert_allclose(solver.solve(pd=loads.astype(dtype)).vm, solver.solve(pd=loads).vm)
    assert studies.solve(net, {"pd": loads.astype(dtype)}).converged == 2
