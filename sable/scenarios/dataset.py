"""A folder of Parquet files that make one table, as Arrow, Dask and Spark write them."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from sable.errors import InputError, SableWarning, some_of, warn
from sable.formats.catalog import natural_order
from sable.grid.network import Network
from sable.scenarios.columnar import ParquetTable, batch_blocks
from sable.scenarios.columns import is_column, read_header
from sable.scenarios.foreign import reading
from sable.scenarios.numerals import Numerals
from sable.scenarios.rows import Block

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def read_dataset(net: Network, folder: Path, decimal: str | None) -> Iterator[Block]:
    """The parts in the order of their names. A folder named `key=value` adds a column."""
    parts, numerals, header = _parts(folder), Numerals(decimal), None
    names: list[str] = []
    for part in parts:
        keys = {key: value for key, value in _keys(part).items() if is_column(key)}
        try:
            with (folder / part).open("rb") as file, reading("Parquet file"):
                table = ParquetTable(file, keys)
                names = names or table.names
                header = header or read_header(net, names, None)
                if sorted(table.names) != sorted(names):
                    differing = some_of(sorted(set(names) ^ set(table.names)))
                    raise InputError(f"its columns differ from those of {parts[0]}: {differing}")
                batches = (batch.select(names) for batch in table.batches())
                yield from batch_blocks(header, batches, numerals)
        except InputError as error:
            raise InputError(f"{part}: {error}") from None
    numerals.finish()
    _warn_of_what_is_lost(folder, parts, labelled=bool(header and header.labels))


def _parts(folder: Path) -> list[Path]:
    if (folder / "_delta_log").exists():
        raise InputError("is a Delta table, whose files include deleted rows; export it first")
    found: list[Path] = []
    waiting = [folder]
    while waiting:  # Names that start with _ or . hold metadata, by these tools' convention.
        for path in waiting.pop().iterdir():
            if not path.name.startswith(("_", ".")):
                (waiting if path.is_dir() else found).append(path)
    if not found:
        raise InputError("is a folder with no Parquet files in it")
    return sorted((path.relative_to(folder) for path in found), key=lambda p: natural_order(str(p)))


def _keys(part: Path) -> dict[str, str]:
    pairs = (name.partition("=") for name in part.parts[:-1] if "=" in name)
    return {unquote(key): unquote(value).replace(_NULL_KEY, "") for key, _, value in pairs}


def _warn_of_what_is_lost(folder: Path, parts: list[Path], labelled: bool) -> None:
    if others := sorted({key for part in parts for key in _keys(part) if not is_column(key)}):
        warn(f"{folder}: the partition key {some_of(others)} only orders the files", SableWarning)
    partitioned = any(map(_keys, parts))
    numbered = len({re.sub(r"\d+", "", str(part)) for part in parts}) == 1
    if len(parts) > 1 and not labelled and (partitioned or not numbered):
        warn(
            f"{folder}: the scenarios have no labels, and are numbered in the order of the files' "
            "names, which may not be the order in which they were written",
            SableWarning,
        )
