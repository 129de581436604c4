"""A report as one HTML file, laid out by `page.html`. It has no script, and loads nothing."""

import base64
import datetime
import io
import warnings
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

from sable.errors import MissingExtraError
from sable.reports.model import FORMAT_VERSION, Column, Report, Room, Table, Unit
from sable.reports.words import printable, time_text

_LONGEST_UNBROKEN = 26
_DOTS_PER_INCH = 150


class _PageColumn(NamedTuple):
    title: str
    is_numeric: bool
    cells: list[tuple[str, str]]
    """The CSS class and the text of each."""


def write_page(report: Report, file: BinaryIO) -> None:
    import jinja2  # It is slow to import, and few studies write a page.

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sable.reports", "."),
        autoescape=True,
        # A macro of the template gives markup, whose texts have been through this already.
        finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    image, why_no_image = "", ""
    if report.figure:
        try:
            image = _as_png(report.figure)
        except MissingExtraError as error:
            why_no_image = str(error)
    tables = [(table, _columns(table)) for table in report.tables if table.on_page]
    page = templates.get_template("page.html").render(
        report=report,
        tables=[(table, columns) for table, columns in tables if columns],
        empty=[(table.title, table.if_empty) for table, columns in tables if not columns],
        image=image,
        why_no_image=why_no_image,
        format_version=FORMAT_VERSION,
    )
    file.write(page.encode())


def _columns(table: Table) -> list[_PageColumn]:
    """Those that are not empty in the rows that the page shows."""
    positions = range(min(table.n_rows, table.on_page))
    columns = []
    for column in table.columns_in(Room.PAGE):
        values = [column.shown(cell) for cell in column.cells(positions)]
        if any(value is not None for value in values):
            is_numeric = any(isinstance(value, int | float) for value in values)
            cells = [_cell(column, value) for value in values]
            columns.append(_PageColumn(column.title, is_numeric, cells))
    return columns


def _cell(column: Column, value: Any) -> tuple[str, str]:
    if isinstance(value, float):
        return "number", _number(value, column.unit)
    if isinstance(value, int):
        return "number", str(value)
    if isinstance(value, datetime.datetime):
        value = time_text(value)
    text = value or ""
    return "long" if len(text) > _LONGEST_UNBROKEN else "short", text


def _number(value: float, unit: Unit | None) -> str:
    """What is not zero never shows as zero."""
    if unit is None:
        return f"{value:.6g}"
    if 1e-7 < abs(value) < 10 ** (1 - unit.decimals):
        return f"{value:.2g}"
    return f"{value:z,.{unit.decimals}f}"


def _as_png(draw: Callable[[], Any]) -> str:
    """In base64."""
    figure, content = draw(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables have the whole name.
        figure.savefig(content, format="png", dpi=_DOTS_PER_INCH)
    return base64.b64encode(content.getvalue()).decode()
