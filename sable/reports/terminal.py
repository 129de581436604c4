"""A report as plain text."""

import datetime
from collections.abc import Sequence
from typing import Any

from sable.reports.model import Column, Report, Room, Table, Unit
from sable.reports.words import printable, time_text


def as_text(report: Report, most_rows: int | None = None) -> str:
    """`most_rows` takes the place of each table's own number of rows."""
    lines = [printable(report.title)]
    lines += [f"  {printable(sentence)}" for sentence in report.verdict]
    if report.verdict and report.overview:
        lines.append("")
    lines += aligned(report.overview, "<<")
    for table in report.tables:
        lines += table_lines(table, most_rows)
    for note in report.notes:
        lines += ["", printable(note)]
    return "\n".join(lines)


def table_lines(table: Table, most_rows: int | None = None) -> list[str]:
    """An empty line, the title and the first rows; or nothing, if there are no rows to show."""
    listed = range(table.n_rows) if table.digest is None else table.digest
    shown = listed[: table.in_terminal if most_rows is None else most_rows]
    if not table.in_terminal or not len(shown):
        return []
    columns, align, last_unit = [], "", None
    for column in table.columns_in(Room.TERMINAL):
        cells = column.cells(shown)
        texts = [_cell_text(column, cell) for cell in cells]
        if any(texts):
            columns.append([_heading(column, last_unit), *texts])
            last_unit = column.unit
            align += "<" if any(isinstance(cell, str) for cell in cells) else ">"
    lines = ["", printable(table.long_title or table.title)]
    lines += aligned(list(zip(*columns, strict=True)), align)
    if len(listed) > len(shown):
        lines.append(f"  and {len(listed) - len(shown):,} more")
    return lines + [f"  note: {printable(remark)}" for remark in table.remarks]


def aligned(rows: Sequence[Sequence[Any]], align: str) -> list[str]:
    """Indented lines. `align` has a "<" or ">" for each column."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  " + "  ".join(map("{:{}{}}".format, row, align, widths)).rstrip() for row in cells]


def _heading(column: Column, last_unit: Unit | None) -> str:
    """To save room, a unit is not repeated from the column before."""
    unit = column.unit
    if unit is None or unit.text or not unit.symbol or unit == last_unit:
        return column.heading
    return f"{column.heading} {unit.symbol}"


def _cell_text(column: Column, cell: Any) -> str:
    if callable(column.text):
        return column.text(cell)
    value, unit = column.shown(cell), column.unit
    if value is None:
        return ""
    if column.text:
        return format(value, column.text)
    if unit:
        return unit.text(cell) if unit.text else f"{value:z,.{unit.decimals}f}"
    if isinstance(value, datetime.datetime):
        return time_text(value) or ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)
