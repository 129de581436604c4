"""Excel workbooks. A formula gives the value that was saved with it, and is never evaluated."""

import operator
import zipfile
from collections.abc import Iterator
from typing import Any

from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.network import Network
from sable.scenarios.columns import may_be_a_title, no_header, read_header
from sable.scenarios.foreign import reading
from sable.scenarios.numerals import Numerals
from sable.scenarios.rows import (
    Block,
    check_titles,
    read_blocks,
    scenario_rows,
    up_to_header,
)
from sable.scenarios.worksheet import Sheet, open_sheets

MAX_COLUMNS = 16_384
_MAX_PART_BYTES = 128 * 2**20  # every part but the sheets is unpacked into memory


def read_workbook(
    net: Network, file: Any, decimal: str | None, sheet: str | None
) -> Iterator[Block]:
    sheets = sheets_of(file)
    if sheet is not None and sheet not in sheets:
        raise InputError(f"has no sheet {sheet!r}, only {_listed(sheets)}")
    tables = (
        (title, *up_to_header(each.rows(), operator.itemgetter(1)))
        for title, each in sheets.items()
        if sheet in (None, title)
    )
    found = {title: (top, rest) for title, top, rest in tables if rest is not None}
    doubtful = {title: top for title, (top, _) in found.items() if may_be_a_title(top[-1][1])}
    if doubtful and len(doubtful) < len(found):
        passed = f"the outages on the sheet {_listed(doubtful)} are not read"
        warn(f"{passed}; --sheet chooses it", SableWarning)
        found = {title: table for title, table in found.items() if title not in doubtful}
    if not found:
        raise no_header(None)
    if len(found) > 1:
        raise InputError(f"has scenarios on the sheets {_listed(found)}; choose one with --sheet")
    (((*titles, (number, cells)), rows),) = found.values()
    header, numerals = read_header(net, cells, number), Numerals(decimal)
    check_titles(header, titles)
    yield from read_blocks(header, scenario_rows(header, number, rows), numerals)
    numerals.finish()


def sheets_of(file: Any) -> dict[str, Sheet]:
    with reading("xlsx workbook"):
        for part in zipfile.ZipFile(file).infolist():
            if part.file_size > _MAX_PART_BYTES and not part.filename.startswith("xl/worksheets/"):
                raise InputError(
                    f"{part.filename!r} unpacks to more than {_MAX_PART_BYTES:,} bytes"
                )
        return {title: Sheet(file, title, each) for title, each in open_sheets(file).items()}


def _listed(sheets: dict[str, Any]) -> str:
    return some_of([repr(title) for title in sheets])
