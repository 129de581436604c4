"""A document as an .xlsx workbook, with a sheet for each table. Text is never a formula."""

import datetime
import itertools
import re
from collections.abc import Iterable
from typing import Any, BinaryIO

from sable.errors import SableWarning, require, warn
from sable.studies.reports.documents.model import (
    FORMAT_VERSION,
    Document,
    Row,
    Table,
    decimals,
    plain,
)

MOST_ROWS = 2**20 - 1
"""Excel's limit, less the heading."""
_SAMPLED_ROWS, _WIDEST, _WIDEST_ALONE = 50, 60, 120
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# A spreadsheet reads _x0041_ as "A", unless its first underscore is written in that way too.
_LIKE_AN_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")


def write_workbook(document: Document, file: BinaryIO) -> None:
    book = require("openpyxl", "studies").Workbook(write_only=True)
    book.properties.creator = "Sable"
    notes = [(table.title, note) for table in document.tables if (note := _note(table))]
    overview = [("study", document.title), *document.overview, *notes]
    options = [*document.options, ("format_version", str(FORMAT_VERSION))]
    _Sheet(book, "Overview").fill({"item": a, "result": b} for a, b in overview)
    _Sheet(book, "Not checked").fill({"not checked": each} for each in document.unchecked)
    for table in document.tables:
        rows = itertools.islice(table.rows, MOST_ROWS) if table.n_rows else [{table.if_empty: None}]
        _Sheet(book, table.title).fill(rows)
    _Sheet(book, "Options").fill({"option": a, "value": b} for a, b in options)
    book.save(file)


def _note(table: Table) -> str:
    if table.n_rows <= MOST_ROWS:
        return table.note if table.n_rows else ""
    cut = f"The sheet holds only the worst {MOST_ROWS:,} of {table.n_rows:,} rows."
    warn(f"{table.title}: {cut} A .csv file has no such limit", SableWarning)
    return f"{table.note} {cut}".strip()


class _Sheet:
    def __init__(self, book: Any, title: str) -> None:
        self._openpyxl, self._sheet = require("openpyxl", "studies"), book.create_sheet(title)

    def fill(self, rows: Iterable[Row]) -> None:
        sheet, letter, rows = self._sheet, self._openpyxl.utils.get_column_letter, iter(rows)
        if not (first := list(itertools.islice(rows, _SAMPLED_ROWS))):
            return
        headings, count = list(first[0]), 1
        for k, heading in enumerate(headings, 1):
            lengths = (_width(plain(row[heading])) for row in first)
            widest = _WIDEST if len(headings) > 2 else _WIDEST_ALONE
            sheet.column_dimensions[letter(k)].width = min(
                max(len(heading) + 2, *lengths) + 2, widest
            )
        sheet.freeze_panes = "A2"
        sheet.append([self._heading(heading) for heading in headings])
        digits = list(map(decimals, headings))
        for row in itertools.chain(first, rows):
            sheet.append([self._cell(row[key], n) for key, n in zip(headings, digits, strict=True)])
            count += 1
        if len(headings) > 2:
            sheet.auto_filter.ref = f"A1:{letter(len(headings))}{count}"

    def _heading(self, text: str) -> Any:
        cell = self._cell(text, None)
        cell.font = self._openpyxl.styles.Font(bold=True)
        return cell

    def _cell(self, value: Any, digits: int | None) -> Any:
        if (value := plain(value)) is None or value == "":
            return None
        if isinstance(value, int):
            return value
        cell = self._openpyxl.cell.WriteOnlyCell(self._sheet)
        if isinstance(value, str):
            cell.value = _LIKE_AN_ESCAPE.sub("_x005F_", _NOT_XML.sub("?", value))
            # The type keeps "=A1" and "#N/A" text when opened, and the prefix when edited.
            cell.data_type, cell.quotePrefix = "s", True
            return cell
        cell.value = value
        if isinstance(value, datetime.datetime):
            cell.number_format = "yyyy-mm-dd hh:mm"
        elif digits:
            cell.number_format = "#,##0." + "0" * (digits + 2 * (0 < abs(value) < 0.1))
        return cell


def _width(value: Any) -> int:
    return 10 if isinstance(value, float) else len(str(value))
