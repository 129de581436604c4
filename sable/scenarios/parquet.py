"""Scenarios in Parquet files, folders of them, and pandas tables.

Every row is a scenario, even one that is empty throughout. Rows count from 1, without the header.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pandas
import pyarrow
import pyarrow.dataset
import pyarrow.parquet

from sable.errors import InputError, SableWarning, some_of, warn
from sable.formats.catalog import natural_order
from sable.grid.network import Network
from sable.scenarios.blocks import BlockReader
from sable.scenarios.cells import reading
from sable.scenarios.header import is_column, is_label, read_header
from sable.scenarios.table import Block

_BATCH_CELLS = 1_000_000


def read_parquet(net: Network, file: IO[bytes], decimal: str | None) -> Iterator[Block]:
    with reading("Parquet file"):
        table = _ParquetTable(file, {})
        reader = BlockReader(read_header(net, None, table.names), decimal)
        yield from _blocks(reader, table.batches())
    reader.numbers.finish()


def read_frame(net: Network, frame: pandas.DataFrame) -> Iterator[Block]:
    with reading("table"):
        is_labelled = is_label(frame.index.name) and frame.index.name not in frame.columns
        table = pyarrow.Table.from_pandas(_unmixed(frame), preserve_index=is_labelled or None)
        reader = BlockReader(read_header(net, None, table.schema.names), None)
        yield from _blocks(reader, table.to_batches(_batch_size(table.num_columns)))
    reader.numbers.finish()


def read_folder(net: Network, folder: Path, decimal: str | None) -> Iterator[Block]:
    """The files of a dataset, as Arrow, Dask and Spark write it, in the order of their names."""
    parts = _parts_of(folder)
    first, reader = next(iter(parts)), None
    for part, keys in parts.items():
        try:
            with (folder / part).open("rb") as file, reading("Parquet file"):
                table = _ParquetTable(file, {key: keys[key] for key in keys if is_column(key)})
                if reader is None:
                    names = table.names
                    reader = BlockReader(read_header(net, None, names), decimal)
                if sorted(table.names) != sorted(names):
                    differing = some_of(sorted(set(names) ^ set(table.names)))
                    raise InputError(f"its columns differ from those of {first}: {differing}")
                yield from _blocks(reader, (batch.select(names) for batch in table.batches()))
        except InputError as error:
            raise InputError(f"{part}: {error}") from None
    assert reader is not None
    reader.numbers.finish()
    _warn_of_what_is_lost(folder, parts, labelled=bool(reader.header.labels))


def _parts_of(folder: Path) -> dict[str, dict[str, str]]:
    """Each file's path within the folder, with the values that folders named key=value give it."""
    if (folder / "_delta_log").exists():
        raise InputError("is a Delta table, whose files include deleted rows; export it first")
    folder = folder.resolve()
    with reading("folder of Parquet files"):
        # With a schema given, no file is opened yet, so a damaged one is later refused by name.
        files = pyarrow.dataset.dataset(folder, pyarrow.schema([]), "parquet").files
        parts = [Path(file).relative_to(folder).as_posix() for file in files]
        if not parts:
            raise InputError("is a folder with no Parquet files in it")
        return {part: _partition_keys(part) for part in sorted(parts, key=natural_order)}


def _partition_keys(part: str) -> dict[str, str]:
    """They are read as text, since a label such as 007 is no number."""
    names = re.findall("([^/=]+)=[^/]*/", part)
    schema = pyarrow.schema({unquote(name): pyarrow.string() for name in names})
    expression = pyarrow.dataset.HivePartitioning(schema).parse(part)
    return {
        key: value or "" for key, value in pyarrow.dataset.get_partition_keys(expression).items()
    }


def _warn_of_what_is_lost(
    folder: Path, parts: Mapping[str, Mapping[str, str]], labelled: bool
) -> None:
    unused = sorted({key for keys in parts.values() for key in keys if not is_column(key)})
    if unused:
        problem = f"the partition key {some_of(unused)} is no scenario column"
        warn(f"{folder}: {problem}, so it only decides the order of the files", SableWarning)
    partitioned = any(parts.values())
    numbered = len({re.sub(r"\d+", "", part) for part in parts}) == 1
    if len(parts) > 1 and not labelled and (partitioned or not numbered):
        warn(
            f"{folder}: the scenarios have no labels, and are numbered in the order of the files' "
            "names, which may not be the order in which they were written",
            SableWarning,
        )


class _ParquetTable:
    """A file's columns, then its pandas index if that counts the labels, then the `constants`."""

    def __init__(self, file: IO[bytes], constants: Mapping[str, str]) -> None:
        # Converting a period teaches Arrow pandas' periods and intervals, or they read as numbers.
        pyarrow.array(pandas.array([], "period[D]"))
        # With buffer_size, a row group is read page by page instead of whole.
        self._file = pyarrow.parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
        schema = self._file.schema_arrow
        # pandas stores a range index as its bounds, not as a column.
        ranges = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(index, dict) and is_label(index["name"])
        }
        self._ranges = {
            name: labels
            for name, labels in ranges.items()
            if name not in schema.names and len(labels) == self._file.metadata.num_rows
        }
        self._constants = {name: v for name, v in constants.items() if name not in schema.names}
        self.names: list[str] = [*schema.names, *self._ranges, *self._constants]

    def batches(self) -> Iterator[pyarrow.RecordBatch]:
        first = 0
        for batch in self._file.iter_batches(_batch_size(len(self.names)), use_threads=False):
            counted = [labels[first : first + len(batch)] for labels in self._ranges.values()]
            constant = [[value] * len(batch) for value in self._constants.values()]
            added = map(pyarrow.array, [*counted, *constant])
            yield pyarrow.record_batch([*batch.columns, *added], self.names)
            first += len(batch)


def _blocks(reader: BlockReader, batches: Iterable[pyarrow.RecordBatch]) -> Iterator[Block]:
    header, rows = reader.header, range(1, 1)
    for batch in filter(len, batches):
        rows = range(rows.stop, rows.stop + len(batch))
        numbers = [batch.column(position) for position in header.numbers]
        if not (header.blank or reader.undecided) and all(map(_is_numeric, numbers)):
            values = np.stack([each.to_numpy(zero_copy_only=False) for each in numbers], axis=1)
            labels = [_cells(batch.column(position)) for position in header.labels]
            yield reader.from_numbers(rows, values.astype(np.float64, copy=False), labels)
        else:
            cells = zip(*map(_cells, batch.columns), strict=True)
            yield from reader.from_rows(zip(rows, cells, strict=True))


def _is_numeric(column: pyarrow.Array) -> bool:
    return bool(pyarrow.types.is_floating(column.type) or pyarrow.types.is_integer(column.type))


def _cells(column: pyarrow.Array) -> list[Any]:
    """A column's values, with periods and intervals as pandas prints them."""
    if pyarrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if not getattr(column.type, "extension_name", "").startswith("pandas."):
        return list(column.to_pylist())
    return [None if pandas.isna(cell) else str(cell) for cell in column.to_pandas()]


def _unmixed(frame: pandas.DataFrame) -> pandas.DataFrame:
    """Arrow wants one type in a column, so a column of numbers and text becomes text."""
    frame = frame.copy(deep=False)
    for position in np.flatnonzero([dtype == np.dtype(object) for dtype in frame.dtypes]):
        column = frame.iloc[:, position]
        if pandas.api.types.infer_dtype(column) in ("mixed", "mixed-integer"):
            frame.isetitem(position, column.map(str, na_action="ignore"))
    return frame


def _batch_size(n_columns: int) -> int:
    return 1 + _BATCH_CELLS // (n_columns + 20)
