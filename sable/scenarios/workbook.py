"""Tables in Excel workbooks. A formula gives its saved value, and is never evaluated."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any, NamedTuple

from sable.errors import InputError, require
from sable.forking import cached_property
from sable.scenarios.cells import HeaderRule, Missing, Row, is_empty, reading, split_at_header

WORKBOOK_START = b"PK\x03\x04"
MAX_COLUMNS = 16_384
_MAX_PART_BYTES = 128 * 2**20  # Every part but the sheets is unpacked into memory.
_MAX_ROWS = 1_048_576
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_UNCALCULATED = Missing(
    "the cell is empty, since its formula has no saved value; open the workbook in a "
    "spreadsheet program and save it"
)


class SheetTable(NamedTuple):
    titles: list[Row]
    header: Row
    rows: Iterator[Row]
    """Those below the header that are not empty."""


class Worksheet:
    """A sheet's rows, in which a formula that was never calculated is `Missing`."""

    def __init__(self, file: IO[bytes], title: str, values: Any) -> None:
        self._file, self._title, self._values = file, title, values
        self._formula_row: tuple[int, Any] = 0, ()

    def rows(self) -> Iterator[Row]:
        with reading("xlsx workbook"):
            for number, cells in enumerate(self._values.iter_rows(), 1):
                if number > _MAX_ROWS:
                    raise InputError(f"has more than the {_MAX_ROWS:,} rows of a worksheet")
                if cells:
                    yield number, [cell.value or self._nothing(cell, len(cells)) for cell in cells]

    def _nothing(self, cell: Any, width: int) -> Any:
        """What a cell without a value, or with a zero, stands for."""
        if not hasattr(cell, "row") or cell.data_type == "str":  # absent, or a formula gave ""
            return None
        if cell.data_type == "inlineStr" and width == 1:  # pandas writes a missing value so
            return Missing()
        # XlsxWriter saves 0 for every formula, and asks Excel to calculate them on opening.
        suspect = cell.value is None or self._awaits_calculation
        return _UNCALCULATED if suspect and self._is_formula(cell) else cell.value

    def _is_formula(self, cell: Any) -> bool:
        while self._formula_row[0] < cell.row:
            self._formula_row = next(self._formula_rows)
        return bool(self._formula_row[1][cell.column - 1].data_type == "f")

    @cached_property
    def _formula_rows(self) -> Iterator[tuple[int, Any]]:
        """A second pass, which runs only as far as there are cells to ask about."""
        return enumerate(_open_sheets(self._file, formulas=True)[self._title].iter_rows(), 1)

    @cached_property
    def _awaits_calculation(self) -> bool:
        archive = zipfile.ZipFile(self._file)
        parts = [name for name in archive.namelist() if name == "xl/workbook.xml"]
        return any(_AWAITS_CALCULATION.search(archive.read(name)) for name in parts)


def sheets_of(file: IO[bytes]) -> dict[str, Worksheet]:
    with reading("xlsx workbook"):
        for part in zipfile.ZipFile(file).infolist():
            if part.file_size > _MAX_PART_BYTES and not part.filename.startswith("xl/worksheets/"):
                raise InputError(
                    f"{part.filename!r} unpacks to more than {_MAX_PART_BYTES:,} bytes"
                )
        return {title: Worksheet(file, title, each) for title, each in _open_sheets(file).items()}


def tables_in(sheets: Mapping[str, Worksheet], rule: HeaderRule) -> dict[str, SheetTable]:
    """The table of each sheet that has a header, by title. At least one must have one."""
    tables = {}
    for title, sheet in sheets.items():
        top, body = split_at_header(sheet.rows(), lambda row: row[1], rule)
        if body is not None:
            rows = ((number, cells) for number, cells in body if not all(map(is_empty, cells)))
            tables[title] = SheetTable(top[:-1], top[-1], rows)
    if not tables:
        raise rule.not_found("")
    return tables


def _open_sheets(file: IO[bytes], formulas: bool = False) -> dict[str, Any]:
    """openpyxl's sheets by title. They show either the formulas or their saved values."""
    openpyxl = require("openpyxl", "studies")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
        book = openpyxl.load_workbook(
            file, read_only=True, data_only=not formulas, keep_links=False
        )
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers store a wrong size, which would cut rows off
    return {sheet.title: sheet for sheet in book.worksheets}
