"""The writers, on a report that no study made."""

import csv
import json
import re

import numpy as np
import openpyxl
import pytest

from sable import InputError
from sable.reports import Column, Report, Reportable, Room, Table
from sable.reports.csv_files import write_csv
from sable.reports.json_text import as_json
from sable.reports.model import COUNT, MW, PERCENT, lists_of

MARKUP = "<b>&\x1b"


class Plants(Reportable):
    def __init__(self, **settings):
        columns = [
            Column("plant", ["=north", MARKUP, "south"], name="plant"),
            Column("output", np.array([1234.5, 0.004, np.nan]), MW, "mw"),
            Column("limit", np.array([2000, np.inf, 30]), MW),
            Column("share", np.array([0.5, 0.0001, 0.25]), PERCENT, "share"),
            Column("trips", np.array([1200, 0, 3]), COUNT),
            Column("owner", ["", "", "city"]),
            Column("since", np.array(["2030-01-02T03", "NaT", "NaT"], "M8[ms]"), room=Room.PAGE),
            Column("zone", [7, None, 9], name="zone", room=Room.WORKBOOK, optional=True),
            Column("", range(3), name="row", convert=lambda row: row + 1),
        ]
        self.table = Table("Plants", columns, "A note.", remarks=[MARKUP], **settings)

    def to_report(self):
        empty = Table("Faults", [Column("fault", [])], if_empty="Not checked.")
        overview = [("topic", MARKUP)]
        tables = [self.table, empty]
        return Report(MARKUP, overview, tables, ["Last."], ["It holds."], findings=[MARKUP])


def test_the_terminal_shows_the_first_rows_and_the_columns_that_say_something():
    assert str(Plants(in_terminal=2)).splitlines() == [
        "<b>&?",
        "  It holds.",
        "",
        "  topic  <b>&?",
        "",
        "Plants",
        "  plant   output MW     limit   share  trips",
        "  =north   1,234.50  2,000.00  50.0 %  1,200",
        "  <b>&?        0.00            <0.1 %      0",
        "  and 1 more",
        "  note: <b>&?",
        "",
        "Last.",
    ]


def test_the_terminal_may_show_other_rows():
    assert "city" in Plants(in_terminal=2).text(top=3)
    assert "Plants" not in Plants().text(top=0) + Plants(in_terminal=0).text(top=3)
    digest = str(Plants(digest=np.array([2, 0])))
    assert re.findall("north|south|more", digest) == ["south", "north"]
    for top in (-1, 2.5):
        with pytest.raises(InputError, match="top"):
            Plants().text(top)


def test_a_page_opens_with_the_verdict_and_escapes_all_text(tmp_path):
    Plants(on_page=2).write_report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<b>" not in page
    texts = [text for text in re.findall(">([^<]+)<", page.partition("<body>")[2]) if text.strip()]
    escaped = "&lt;b&gt;&amp;?"
    assert texts == [
        *(escaped, "It holds.", "Last.", "Main findings", escaped),
        *("Plants", "The study in figures", "Plants", "A note."),
        *("plant", "output (MW)", "limit (MW)", "share (%)", "trips", "since"),
        *("=north", "1,234.50", "2,000.00", "50.0", "1200", "2030-01-02 03:00"),
        *(escaped, "0.004", "0.01", "0"),
        *("The first 2 of 3. An .xlsx report has them all.", f"Note: {escaped}."),
        *("Tables without rows", "Faults", "Not checked."),
        *("The study in figures", "topic", escaped),
    ]


def test_a_workbook_has_every_row_and_column_for_people(tmp_path):
    Plants(in_terminal=0, on_page=0).write_report(tmp_path / "r.xlsx")
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    assert book.sheetnames == ["Overview", "Plants", "Faults", "Options"]
    headings, *rows = book["Plants"].values
    assert headings[-3:] == ("owner", "since", "zone")
    assert rows[2] == ("south", None, 30, 25, 3, "city", None, 9)
    assert (book["Plants"]["A2"].value, book["Plants"]["A2"].data_type) == ("=north", "s")
    assert [text for _, text in book["Overview"].values][2:] == [
        *("It holds.", "<b>&?", "<b>&?", "Last.", "A note.", "<b>&?")
    ]


def test_programs_get_the_named_columns_unscaled(tmp_path):
    table = Plants().table
    assert json.loads(as_json(list(table.records()))) == [
        {"plant": "=north", "mw": 1234.5, "share": 0.5, "zone": 7, "row": 1},
        {"plant": MARKUP, "mw": 0.004, "share": 0.0001, "row": 2},
        {"plant": "south", "mw": None, "share": 0.25, "zone": 9, "row": 3},
    ]
    assert list(next(table.records(["row", "absent", "plant"]))) == ["row", "plant"]
    write_csv(
        tmp_path / "r.csv",
        ["plant", "zone", "mw"],
        table.records(),
        overwrite=False,
        format_version=1,
    )
    with (tmp_path / "r.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file)) == [
            ["plant", "zone", "mw", "format_version"],
            ["'=north", "7", "1234.5", "1"],
            [MARKUP, "", "0.004", "1"],
            ["south", "9", "", "1"],
        ]


def test_programs_may_get_a_list_for_each_column():
    owner, since, zone, row = Plants().table.columns[5:]
    columns = [owner, since._replace(name="since"), zone, row]
    assert lists_of(columns) == {
        "since": ["2030-01-02 03:00", None, None],
        "zone": [7, None, 9],
        "row": [1, 2, 3],
    }


@pytest.mark.parametrize("count", [0, 4096, 10_000])
def test_a_long_table_loses_no_row(count):
    table = Table("Long", [Column("n", np.arange(count), name="n")])
    assert [record["n"] for record in table.records()] == list(range(count))
