"""Choose the reader for a scenario file by its content."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sable.arguments import one_of
from sable.errors import InputError
from sable.grid.network import Network
from sable.scenarios.columnar import read_frame, read_parquet
from sable.scenarios.dataset import read_dataset
from sable.scenarios.delimited import read_delimited
from sable.scenarios.rows import Block
from sable.scenarios.table import ScenarioTable
from sable.scenarios.workbook import read_workbook

_MARKS = {None: None, "point": ".", "comma": ","}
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


def read_file(net: Network, source: ScenarioFile) -> Iterator[Block]:
    decimal = _MARKS[one_of("decimal", source.decimal, list(_MARKS))]
    path = os.path.expanduser(source.path)
    try:
        if os.path.isdir(path) and source.sheet is None:
            yield from read_dataset(net, Path(path), decimal)
            return
        with open(path, "rb") as file:
            start = file.peek(4)[:4]
            for mark, problem in _OTHER_FORMATS.items():
                if start.startswith(mark):
                    raise InputError(problem)
            if start == b"PK\x03\x04":
                yield from read_workbook(net, file, decimal, source.sheet)
            elif source.sheet is not None:
                raise InputError("is not a workbook, so it has no sheets")
            elif start == b"PAR1":
                yield from read_parquet(net, file, decimal)
            else:
                yield from read_delimited(net, file, decimal)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error


def read_table(
    net: Network, source: Any, resources: ExitStack, advance: Callable[[int], Any]
) -> ScenarioTable:
    """Check a `ScenarioFile` or a DataFrame in full. `advance` is told of each block's rows."""
    if isinstance(source, ScenarioFile):
        name, blocks = str(source.path), read_file(net, source)
    else:
        name, blocks = "scenarios", read_frame(net, source)
    return ScenarioTable(name, _counted(blocks, advance), resources)


def _counted(blocks: Iterator[Block], advance: Callable[[int], Any]) -> Iterator[Block]:
    for block in blocks:
        advance(len(block.values))
        yield block
