"""Parquet files and pandas tables. Their rows count from 1, without the header."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from sable.errors import require
from sable.grid.network import Network
from sable.scenarios.columns import LABELS, Header, read_header
from sable.scenarios.foreign import reading
from sable.scenarios.numerals import Numerals
from sable.scenarios.rows import Block, checked_block, label_of, read_blocks

_BATCH_CELLS = 1_000_000


def read_parquet(net: Network, file: Any, decimal: str | None) -> Iterator[Block]:
    numerals = Numerals(decimal)
    with reading("Parquet file"):
        table = ParquetTable(file, {})
        header = read_header(net, table.names, None)
        yield from batch_blocks(header, table.batches(), numerals)
    numerals.finish()


def read_frame(net: Network, frame: Any) -> Iterator[Block]:
    arrow, numerals = require("pyarrow", "studies"), Numerals(None)
    with reading("table"):
        is_labelled = _is_label(frame.index.name) and frame.index.name not in frame.columns
        table = arrow.Table.from_pandas(_unmixed(frame), preserve_index=is_labelled or None)
        header = read_header(net, table.schema.names, None)
        yield from batch_blocks(header, table.to_batches(_batch_size(header.names)), numerals)
    numerals.finish()


class ParquetTable:
    """A file's columns, then its pandas index if that counts the labels, then the `constants`."""

    def __init__(self, file: Any, constants: Mapping[str, str]) -> None:
        parquet = require("pyarrow.parquet", "studies")
        # With buffer_size, a row group is read page by page instead of whole.
        self._file = parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
        schema = self._file.schema_arrow
        if any(b"ARROW:extension:name" in (field.metadata or {}) for field in schema):
            # Converting one teaches Arrow pandas' periods and intervals, else bare numbers.
            pandas = require("pandas", "studies")
            require("pyarrow", "studies").array(pandas.array([], "period[D]"))
            self._file = parquet.ParquetFile(file, buffer_size=2**14, pre_buffer=False)
        ranges = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(index, dict) and _is_label(index["name"])
        }
        self._ranges = {
            name: labels
            for name, labels in ranges.items()
            if name not in schema.names and len(labels) == self._file.metadata.num_rows
        }
        self._constants = {name: v for name, v in constants.items() if name not in schema.names}
        self.names: list[str] = [*schema.names, *self._ranges, *self._constants]

    def batches(self) -> Iterator[Any]:
        arrow, first = require("pyarrow", "studies"), 0
        for batch in self._file.iter_batches(_batch_size(self.names), use_threads=False):
            added = [labels[first : first + len(batch)] for labels in self._ranges.values()]
            constant = [[value] * len(batch) for value in self._constants.values()]
            first += len(batch)
            yield arrow.record_batch(
                [*batch.columns, *map(arrow.array, [*added, *constant])], self.names
            )


def batch_blocks(header: Header, batches: Iterable[Any], numerals: Numerals) -> Iterator[Block]:
    """Every row is a scenario, even one that is empty throughout."""
    types, first = require("pyarrow", "studies").types, 1
    for batch in batches:
        numbers, first = range(first, first + len(batch)), first + len(batch)
        columns = [batch.column(position) for position in header.numbers]
        if header.blank or not all(
            types.is_floating(each.type) or types.is_integer(each.type) for each in columns
        ):
            cells = zip(*map(_cells, batch.columns), strict=True)
            yield from read_blocks(header, zip(numbers, cells, strict=True), numerals)
            continue
        values = np.stack([each.to_numpy(zero_copy_only=False) for each in columns], axis=1)
        texts = [_cells(batch.column(position)) for position in header.labels]
        labels = [label_of(header, n, row) for n, *row in zip(numbers, *texts, strict=True)]
        yield checked_block(header, numbers, values.astype(np.float64, copy=False), labels)


def _cells(column: Any) -> list[Any]:
    """A column's values, with periods and intervals as pandas prints them."""
    column = column.dictionary_decode() if hasattr(column, "dictionary") else column
    if not getattr(column.type, "extension_name", "").startswith("pandas."):
        return list(column.to_pylist())
    valid = column.is_valid().to_pylist()
    return [str(cell) if ok else None for cell, ok in zip(column.to_pandas(), valid, strict=True)]


def _unmixed(frame: Any) -> Any:
    """Arrow wants one type in a column, so a column of numbers and text becomes text."""
    infer = require("pandas", "studies").api.types.infer_dtype
    frame = frame.copy(deep=False)
    for position in np.flatnonzero([dtype == np.dtype(object) for dtype in frame.dtypes]):
        column = frame.iloc[:, position]
        if infer(column) in ("mixed", "mixed-integer"):
            frame.isetitem(position, column.map(str, na_action="ignore"))
    return frame


def _is_label(name: Any) -> bool:
    return str(name).strip().lower() in LABELS


def _batch_size(names: list[str]) -> int:
    return 1 + _BATCH_CELLS // (len(names) + 20)
