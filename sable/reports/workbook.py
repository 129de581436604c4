"""A report as an .xlsx workbook, with a sheet for each table. Text is never a formula."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, BinaryIO

from sable.errors import SableWarning, require, warn
from sable.reports.model import FORMAT_VERSION, Column, Report, Room, Table, rows_of

MOST_ROWS = 2**20 - 1
"""Excel's limit, less the heading."""
_SAMPLED_ROWS, _WIDEST, _WIDEST_ALONE, _WIDTH_OF_A_FLOAT = 50, 60, 120, 10
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# A spreadsheet reads _x0041_ as "A", unless its first underscore is written in that way too.
_LIKE_AN_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")


def write_workbook(report: Report, file: BinaryIO) -> None:
    overview = [("study", report.title)]
    overview += [("verdict", sentence) for sentence in report.verdict]
    overview += [("finding", sentence) for sentence in report.findings]
    overview += report.overview
    overview += [("note", note) for note in report.notes]
    for table in report.tables:
        overview += [(table.title, note) for note in _notes(table)]
    options = [*report.options, ("format_version", str(FORMAT_VERSION))]

    book = _Workbook()
    book.add("Overview", _pairs("item", "result", overview))
    if report.unchecked:
        book.add("Not checked", [Column("not checked", report.unchecked)])
    for table in report.tables:
        columns = table.columns_in(Room.WORKBOOK) if table.n_rows else [Column(table.if_empty, [])]
        book.add(table.title, columns, MOST_ROWS)
    book.add("Options", _pairs("option", "value", options))
    book.save(file)


def _pairs(left: str, right: str, rows: Sequence[tuple[str, str]]) -> list[Column]:
    names, values = zip(*rows, strict=True)
    return [Column(left, names), Column(right, values)]


def _notes(table: Table) -> list[str]:
    """A sheet holds nothing but its rows, so these go to the overview."""
    if not table.n_rows:
        return []
    note = table.note
    if table.n_rows > MOST_ROWS:
        cut = f"The sheet holds only the worst {MOST_ROWS:,} of {table.n_rows:,} rows."
        warn(f"{table.title}: {cut} A .csv file has no such limit", SableWarning)
        note = f"{note} {cut}".strip()
    return [note, *table.remarks] if note else list(table.remarks)


class _Workbook:
    def __init__(self) -> None:
        self._openpyxl = require("openpyxl", "studies")
        self._book = self._openpyxl.Workbook(write_only=True)
        self._book.properties.creator = "Sable"

    def add(self, title: str, columns: Sequence[Column], most_rows: int | None = None) -> None:
        sheet = self._book.create_sheet(title)
        letter = self._openpyxl.utils.get_column_letter
        positions = range(len(columns[0].values))[:most_rows]
        widest = _WIDEST if len(columns) > 2 else _WIDEST_ALONE
        for number, column in enumerate(columns, 1):
            width = _width(column, positions[:_SAMPLED_ROWS])
            sheet.column_dimensions[letter(number)].width = min(width, widest)
        sheet.freeze_panes = "A2"
        headings = [self._text(sheet, column.title) for column in columns]
        for heading in headings:
            heading.font = self._openpyxl.styles.Font(bold=True)
        sheet.append(headings)
        for row in rows_of(columns, positions):
            sheet.append([self._cell(sheet, *each) for each in zip(columns, row, strict=True)])
        if len(columns) > 2:
            sheet.auto_filter.ref = f"A1:{letter(len(columns))}{len(positions) + 1}"

    def save(self, file: BinaryIO) -> None:
        self._book.save(file)

    def _cell(self, sheet: Any, column: Column, content: Any) -> Any:
        value = column.shown(content)
        if value is None or isinstance(value, int):
            return value
        if isinstance(value, str):
            return self._text(sheet, value)
        cell = self._openpyxl.cell.WriteOnlyCell(sheet, value)
        if isinstance(value, datetime.datetime):
            cell.number_format = "yyyy-mm-dd hh:mm"
        elif column.unit and column.unit.decimals:
            further = 2 if 0 < abs(value) < 0.1 else 0
            cell.number_format = "#,##0." + "0" * (column.unit.decimals + further)
        return cell

    def _text(self, sheet: Any, text: str) -> Any:
        cell = self._openpyxl.cell.WriteOnlyCell(sheet)
        cell.value = _LIKE_AN_ESCAPE.sub("_x005F_", _NOT_XML.sub("?", text))
        # The type keeps "=A1" and "#N/A" text when opened, and the prefix when edited.
        cell.data_type, cell.quotePrefix = "s", True
        return cell


def _width(column: Column, positions: range) -> int:
    """In characters, with room for the heading's filter button."""
    lengths = [len(column.title) + 2]
    for value in map(column.shown, column.cells(positions)):
        lengths.append(_WIDTH_OF_A_FLOAT if isinstance(value, float) else len(str(value)))
    return max(lengths) + 2
