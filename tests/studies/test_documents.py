"""The page and the workbook, read back by a browser and by pandas."""

import dataclasses
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
from numpy.testing import assert_allclose

import sable
from sable import studies
from sable.reports import workbook
from tests.studies.browser import seen_in_browser

NAMES = [
    *("<script>document.title='x'</script>", "<img src=x onerror=alert(1)>", "</td></table><h1>"),
    *("=1+1", "+1", "-A1", "@SUM(A1)", "#N/A", "007", "&amp; \"Süd\" 'x'", "$\\x$", "a\x00\x1bb"),
    "_x0041_",
]
TIGHT = {"vm_limits": (1.04, 1.1), "max_loading": 0.1}
TAGS = (
    "html head meta title style body header h1 h2 table thead tbody tr th td nav p a section ul li "
    "img div"
)
ATTRIBUTES = "lang charset http-equiv content name scope href id class alt src tabindex"


@pytest.fixture(scope="module")
def named(net):
    ratings = net.branches.ratings * (np.arange(17) != 2)[:, None]
    grid = net.edited(
        buses={"name": NAMES},
        gens={"name": NAMES[:5], "pg_max": np.r_[0.5, net.gens.pg_max[1:]]},
        branches={"name": (NAMES * 2)[:17], "ratings": ratings},
    )
    return dataclasses.replace(grid, name="</title>" + NAMES[0])


@pytest.fixture(scope="module")
def summary(named):
    times = pandas.date_range("2030", periods=4, freq="2h")
    year = pandas.DataFrame({"scenario": "=<b>", "time": times, "load_scale": [1, 1.3, 50, 1.1]})
    with pytest.warns(sable.ConvergenceWarning):
        return studies.solve(named, year, **TIGHT)


def table_in(page, title):
    heading, *rows = page["sections"][title]["rows"]
    return pandas.DataFrame(rows, columns=heading)


def assert_sound(page):
    assert set(page["tags"]) <= set(TAGS.split())
    assert set(page["attributes"]) <= set(ATTRIBUTES.split())
    assert page["title"].startswith("</title>" + NAMES[0])
    assert (page["fetched"], page["dead_links"], page["too_wide"]) == ([], 0, False)
    assert [width > 1000 for width in page["images"]] == [True]


def sheets_of(path):
    """Also checks that no cell is a formula or an error."""
    kinds = {
        cell.data_type for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row
    }
    assert kinds <= set("snd")
    with zipfile.ZipFile(path) as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())
    return pandas.read_excel(path, None, dtype=object, keep_default_na=False)


def test_a_browser_shows_a_summary_with_names_as_text(named, summary):
    summary.write_report("r.html")
    assert_sound(page := seen_in_browser("r.html"))
    buses = "\n".join(table_in(page, "Voltage violations")["bus"])
    assert [name for name in NAMES if f'"{name}"' not in buses] == ["a\x00\x1bb"]
    first, row = table_in(page, "Overloads").iloc[0], summary.loading.max.argmax()
    assert first["branch"].startswith(f"branch {row + 1} (")
    assert first["highest (%)"] == f"{100 * summary.loading.max[row]:.1f}"
    assert (first["worst in"], first["beyond the limit (h)"]) == (
        "=<b> 2030-01-01 02:00:00",
        "6.00",
    )
    assert float(first["from kV"]) == named.buses.base_kv[named.branches.from_bus[row]]
    assert ["vm_limits", "1.04 to 1.1"] in page["sections"]["Options"]["rows"]
    unchecked = page["sections"]["Not checked"]["text"]
    assert "1 scenario (2 h) without a solution" in unchecked
    assert "1 of 17 branches without a rating: branch 3 (" in unchecked


def test_a_workbook_has_a_summary_with_names_as_text(named, summary):
    summary.write_report("r.xlsx")
    sheets, r = sheets_of("r.xlsx"), sable.Solver(named).solve(1.3 * named.pd, 1.3 * named.qd)
    buses = sheets["Voltage violations"].set_index("bus id").sort_index()
    assert buses["bus name"].tolist()[:12] == [*NAMES[:11], "a??b"]
    assert buses["bus name"].tolist()[12] in ("_x0041_", "_x005F_x0041_")  # as Excel escapes it
    assert buses["kV"].tolist() == named.buses.base_kv.tolist()
    first = sheets["Overloads"].iloc[0]
    row = first["branch row"] - 1
    mva = 100 * np.hypot([r.pf, r.pt], [r.qf, r.qt])[:, 0, row].max()
    found = first[["highest flow (MVA)", "rating (MVA)", "longest spell (h)"]].tolist()
    assert_allclose(found, [mva, 100 * named.branches.ratings[row, 0], 4], 1e-6)
    assert first["spell from"] == pandas.Timestamp("2030")
    slack = sheets["Generators beyond P limits"].iloc[0]
    assert_allclose([slack["worst (MW)"], slack["upper limit (MW)"]], [100 * r.pg[0, 0], 50], 1e-6)
    assert sheets["Unsolved"]["scenario"].tolist() == ["=<b> 2030-01-01 04:00:00"]
    assert dict(sheets["Options"].to_numpy())["max_loading"] == "0.1"


def test_what_was_not_checked_does_not_read_as_all_clear(net):
    studies.solve(net.edited(ratings=0 * net.branches.ratings)).write_report("unrated.xlsx")
    assert list(sheets_of("unrated.xlsx")["Overloads"]) == ["Not checked."]
    with pytest.warns(sable.ConvergenceWarning):
        studies.solve(net, {"pd": 50 * net.pd}).write_report("failed.xlsx")
    sheets = sheets_of("failed.xlsx")
    for title in ("Overloads", "Voltage violations", "Generators beyond Q limits", "Lost supply"):
        assert list(sheets[title]) == ["Not checked."]


def test_a_sheet_that_is_cut_says_so(summary, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 14)
    with pytest.warns(sable.SableWarning, match="only the worst 14 of 16"):
        summary.write_report("r.xlsx")
    sheets = sheets_of("r.xlsx")
    assert len(sheets["Branches"]) == 14
    assert "14 of 16" in dict(sheets["Overview"].to_numpy())["Branches"]


def test_a_page_needs_no_matplotlib(summary, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    summary.write_report("r.html")
    assert "matplotlib.figure is not installed" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize("command", ["solve", "n1"])
def test_a_report_is_refused_before_the_study(cli, command):
    studies.write_template(sable.load("demo"), "s.xlsx")
    assert cli(f"{command} demo --report r.xlsx --report R.HTML")[0] == 0
    kept = Path("R.HTML").read_bytes(), Path("s.xlsx").read_bytes()
    for flags, words in (
        ("--report R.HTML", "pass --overwrite"),
        ("--report r.pdf", "must end in .html or .xlsx"),
        ("--report none/r.html", "there is no folder"),
        ("--scenarios s.xlsx --report s.xlsx --overwrite", "is an input"),
    ):
        code, output, errors = cli(f"{command} demo {flags}")
        assert (code, output, words in errors) == (2, "", True)
    assert (Path("R.HTML").read_bytes(), Path("s.xlsx").read_bytes()) == kept


@pytest.fixture(scope="module")
def findings(named):
    year = pandas.DataFrame({"load_scale": [1, 1.3, 50]}, pandas.date_range("2030", periods=3))
    listed = {name: {"branches": [row]} for row, name in enumerate(NAMES[:8], 9)}
    listed["unit"] = {"generators": [3]}
    with pytest.warns(sable.ConvergenceWarning):
        return studies.n1(named, year, contingencies=listed, vm_limits=(0.99, 1.1), max_loading=0.8)


def test_a_browser_shows_findings_with_names_as_text(findings):
    findings.write_report("r.html")
    assert_sound(page := seen_in_browser("r.html"))
    shown = table_in(page, "New overloads")
    assert shown["outage"].tolist() == list(map(findings.name, findings.overloads["outage"]))
    assert shown["loading (%)"].tolist() == [
        f"{100 * x:.1f}" for x in findings.overloads["loading"]
    ]
    assert table_in(page, "Lost supply")["outage"].tolist() == [NAMES[7]]
    assert "The outage of 9 of 17 branches" in page["sections"]["Not checked"]["text"]


def test_a_page_opens_with_its_verdict_and_ends_with_how_it_was_run(findings):
    findings.write_report("r.html")
    text = Path("r.html").read_text("utf-8").partition("<body>")[2]
    parts = ["<h1>", "The grid is not secure.", "Main findings", "<table>", "solved with"]
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_a_workbook_has_a_sheet_for_each_kind_of_finding(named, findings):
    findings.write_report("r.xlsx")
    sheets, found = sheets_of("r.xlsx"), findings.to_dict()
    for title, kind in (
        ("New overloads", "overloads"),
        ("New voltage violations", "voltage_violations"),
        ("Base overloads", "base_overloads"),
        ("Base voltage violations", "base_voltage_violations"),
        ("Lost supply", "lost_supply"),
        ("Unsolved scenarios", "unsolved_scenarios"),
    ):
        assert sheets[title]["outage"].tolist() == [each["outage"] for each in found[kind]] != []
    assert sheets["Contingencies"]["outage"].tolist() == [*NAMES[:8], "unit"]
    first = sheets["Critical branches"].iloc[0]
    row = first["branch row"] - 1
    assert first["loading (%)"] == pytest.approx(100 * findings.outages["loading_max"].max())
    assert first["flow (MVA)"] == pytest.approx(
        first["loading (%)"] * named.branches.ratings[row, 0]
    )
    assert first["beyond the limit (h)"] == findings.time.overloads.hours[row] > 0


def test_a_workbook_repeats_the_remarks_of_the_terminal(net):
    report = studies.n1(net, q_limits=False, distributed_slack=None, max_loading=0.75)
    report.write_report("r.xlsx")
    remark = str(report).partition("note: ")[2].splitlines()[0]
    assert "the slack alone" in remark
    assert remark in sheets_of("r.xlsx")["Overview"]["result"].tolist()


def test_each_peak_keeps_its_label_whatever_chunk_it_was_in(net):
    """Some buses have their lowest voltage in scenarios that are in no ranking of the worst."""
    loads = np.flatnonzero(net.buses.kind == 1)
    pd = np.tile(net.pd, (36, 1))
    pd[10 + np.arange(len(loads)), loads] += 0.2
    pd[20:, -1] += np.linspace(0.3, 0.35, 16)
    frame = pandas.DataFrame(
        100 * pd, [f"s{k}" for k in range(36)], [f"pd_mw:{k}" for k in net.bus_ids]
    )
    summary = studies.solve(net, frame, chunk_size=4, vm_limits=(1.1, 1.2))
    summary.write_report("r.xlsx")
    found = sheets_of("r.xlsx")["Voltage violations"].set_index("bus id")["worst in"]
    lowest = sable.Solver(net).solve(pd).vm.argmin(axis=0)[loads]
    assert set(lowest) - {each.number for ranked in summary.worst.values() for each in ranked}
    assert found[net.bus_ids[loads]].tolist() == [f"s{k}" for k in lowest]


def test_margins_have_a_page_and_a_workbook(named):
    report = studies.hosting_capacity(named, [4, 13])
    report.write_report("r.xlsx")
    table, order = sheets_of("r.xlsx")["Lowest first"], report.mw.argsort()
    assert table["entry"].str.split().str[1].tolist() == ["13", "4"]
    assert_allclose(table["power (MW)"].tolist(), report.mw[order])
    report.write_report("r.html")
    assert_sound(page := seen_in_browser("r.html"))
    assert table_in(page, "Lowest first")["power (MW)"].tolist() == [
        f"{mw:.2f}" for mw in report.mw[order]
    ]
