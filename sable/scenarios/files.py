"""Read a table of scenarios from a DataFrame or a file, whose content decides its format.

`parquet.py` is imported only when it is needed, since it loads PyArrow and pandas.
"""

import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from sable.arguments import one_of
from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.network import Network
from sable.scenarios.blocks import BlockReader
from sable.scenarios.delimited import MAX_LINE_LENGTH, TextTable, parse_ordinary
from sable.scenarios.header import SCENARIO_HEADER, read_header
from sable.scenarios.table import Block, ScenarioTable
from sable.scenarios.workbook import WORKBOOK_START, SheetTable, sheets_of, tables_in

DECIMAL_MARKS = {"point": ".", "comma": ","}

_FIRST_CHARACTERS = 2**16
_BATCH_CHARACTERS = 2**21
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file; save it as plain .xlsx or .csv",
    b"\x1f\x8b": "is compressed with gzip; unpack it first",
}


@dataclass(frozen=True)
class ScenarioFile:
    """A scenario file that needs more than its path.

    Args:
        path: A CSV, xlsx or Parquet file, or the folder of a Parquet dataset.
        decimal: "point" or "comma", if the file does not show which is its decimal mark.
        sheet: The worksheet, if several hold scenarios.
    """

    path: str | os.PathLike[str]
    decimal: str | None = None
    sheet: str | None = None


def read_table(
    net: Network, source: Any, resources: ExitStack, advance: Callable[[int], Any]
) -> ScenarioTable:
    """Check a `ScenarioFile` or a DataFrame in full. `advance` is told of each block's rows."""
    if isinstance(source, ScenarioFile):
        name, blocks = str(source.path), _read_file(net, source)
    else:
        from sable.scenarios.parquet import read_frame

        name, blocks = "scenarios", read_frame(net, source)
    return ScenarioTable(name, blocks, resources, advance)


def _read_file(net: Network, source: ScenarioFile) -> Iterator[Block]:
    named = one_of("decimal", source.decimal, [None, *DECIMAL_MARKS])
    decimal = DECIMAL_MARKS[named] if named else None
    path = Path(os.path.expanduser(source.path))
    try:
        if path.is_dir() and source.sheet is None:
            from sable.scenarios.parquet import read_folder

            yield from read_folder(net, path, decimal)
            return
        with path.open("rb") as file:
            yield from _read_open_file(net, file, decimal, source.sheet)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error


def _read_open_file(
    net: Network, file: io.BufferedReader, decimal: str | None, sheet: str | None
) -> Iterator[Block]:
    start = file.peek(4)[:4]
    for signature, problem in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(problem)
    if start == WORKBOOK_START:
        return _read_workbook(net, file, decimal, sheet)
    if sheet is not None:
        raise InputError("is not a workbook, so it has no sheets")
    if start == b"PAR1":
        from sable.scenarios.parquet import read_parquet

        return read_parquet(net, file, decimal)
    return _read_text(net, file, decimal)


def _read_text(net: Network, file: io.BufferedReader, decimal: str | None) -> Iterator[Block]:
    """PyArrow takes over once the first rows have shown the decimal mark.

    A batch that it does not read is read cell by cell, which names any error's place.
    """
    table = TextTable(file, SCENARIO_HEADER)
    header = read_header(net, *table.header, table.titles)
    reader = BlockReader(header, decimal, table.separator)
    # Each column of a batch takes time to set up, so a wide table gets larger batches.
    full_batch = min(_BATCH_CHARACTERS + 1000 * len(header.names), MAX_LINE_LENGTH)
    mark = None
    while lines := table.next_lines(full_batch if mark else _FIRST_CHARACTERS):
        parsed = parse_ordinary(lines, table.separator, header, mark) if mark else None
        if parsed:
            yield reader.from_numbers([number for number, _ in lines], *parsed)
        else:
            yield from reader.from_rows(table.rows(lines))
        mark = None if reader.undecided else reader.numbers.certain_mark
    reader.numbers.finish()


def _read_workbook(
    net: Network, file: IO[bytes], decimal: str | None, sheet: str | None
) -> Iterator[Block]:
    table = _chosen_sheet(file, sheet)
    reader = BlockReader(read_header(net, *table.header, table.titles), decimal)
    yield from reader.from_rows(table.rows)
    reader.numbers.finish()


def _chosen_sheet(file: IO[bytes], title: str | None) -> SheetTable:
    """The sheet with this title, or else the one that holds scenarios."""
    sheets = sheets_of(file)
    if title is not None:
        if title not in sheets:
            raise InputError(f"has no sheet {title!r}, only {_listed(sheets)}")
        sheets = {title: sheets[title]}
    tables = tables_in(sheets, SCENARIO_HEADER)
    doubtful = [name for name in tables if SCENARIO_HEADER.may_be_a_title(tables[name].header[1])]
    if 0 < len(doubtful) < len(tables):
        passed_over = f"the outages on the sheet {_listed(doubtful)} are not read"
        warn(f"{passed_over}; --sheet chooses it", SableWarning)
        tables = {name: table for name, table in tables.items() if name not in doubtful}
    if len(tables) > 1:
        raise InputError(f"has scenarios on the sheets {_listed(tables)}; choose one with --sheet")
    return next(iter(tables.values()))


def _listed(titles: Iterable[str]) -> str:
    return some_of([repr(title) for title in titles])
