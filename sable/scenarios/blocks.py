"""From the cells below a scenario file's header, in whatever format, to checked numbers."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute as pc

from sable.arrays import Floats
from sable.errors import InputError, SableWarning, warn
from sable.scenarios.cells import (
    Missing,
    Row,
    cell_text,
    is_empty,
    is_total,
    outside_the_columns,
    shown,
)
from sable.scenarios.header import Header
from sable.scenarios.numerals import NumberReader
from sable.scenarios.table import Block
from sable.solving.inputs import OUTAGES

_BLOCK_CELLS = 100_000


class BlockReader:
    """Checks consecutive blocks of one table's rows. A row goes by its number in messages."""

    def __init__(self, header: Header, decimal: str | None, separator: str = "") -> None:
        self.header = header
        self._numbers = NumberReader(decimal, separator)
        self._last_row = header.row or 0
        self._large = header.columns.may_be_thousands
        self._is_outage = np.isin(header.columns.argument, OUTAGES)
        self._is_switch = np.isin(header.columns.argument, ["closed"])

    def from_text(
        self, rows: Sequence[int], columns: Sequence[pyarrow.Array], stored: Floats | None = None
    ) -> Block:
        """`columns` has the text under each header cell.

        `stored` is (B, k): the values that the file holds as numbers, and NaN where it has text.
        """
        header = self.header
        for position in header.blank:
            for row, text in zip(rows, _stripped(columns[position]), strict=True):
                if text:
                    raise header.error(row, position, outside_the_columns(text))

        def blame(index: int, problem: str) -> InputError:
            row, column = divmod(index, len(header.numbers))
            return header.error(rows[row], header.numbers[column], problem)

        cells = self._number_cells(columns)
        if stored is not None:
            self._numbers.note_stored(stored, self._large)
            cells = pc.if_else(np.isnan(stored).ravel(), cells, "0")
        values = self._numbers.read(cells, np.tile(self._large, len(rows)), blame)
        values = values.reshape(len(rows), -1)
        if stored is not None:
            values = np.where(np.isnan(stored), values, stored)
        labels = self._labels(rows, [_stripped(columns[position]) for position in header.labels])
        return self._checked(rows, values, labels)

    def from_rows(self, rows: Iterable[Row]) -> Iterator[Block]:
        """For rows in which each cell has a type of its own, as in a worksheet."""
        size = 1 + _BLOCK_CELLS // (len(self.header.names) + 10)
        remaining = iter(rows)
        while batch := list(itertools.islice(remaining, size)):
            table = [self._full_row(number, cells) for number, cells in batch]
            columns = [
                pyarrow.array(map(_text, column), pyarrow.string(), size=len(table))
                for column in zip(*table, strict=True)
            ]
            stored = [[_stored_number(cells[k]) for k in self.header.numbers] for cells in table]
            yield self.from_text([number for number, _ in batch], columns, np.array(stored))

    def from_numbers(
        self, rows: Sequence[int], values: Floats, label_columns: Sequence[Sequence[Any]]
    ) -> Block:
        """For a table that holds all of its (B, k) values as numbers."""
        labels = self._labels(rows, [list(map(cell_text, column)) for column in label_columns])
        # pandas holds an empty cell as NaN, which in a column of outages means none.
        values = np.where(self._is_outage & np.isnan(values), 0, values)
        return self._checked(rows, values, labels)

    def finish(self) -> None:
        """Refuse what only the whole table shows to be wrong."""
        self._numbers.finish()

    def _full_row(self, number: int, cells: Sequence[Any]) -> list[Any]:
        """One cell for each of the header's."""
        width = len(self.header.names)
        for position, cell in enumerate(cells):
            if isinstance(cell, Missing):
                raise self.header.error(number, position, cell.problem)
            if position >= width and not is_empty(cell):
                raise self.header.error(number, position, outside_the_columns(cell))
        return [*cells[:width], *[None] * (width - len(cells))]

    def _number_cells(self, columns: Sequence[pyarrow.Array]) -> pyarrow.Array:
        """The text of the columns of numbers, row after row, with words put in digits."""
        chosen = [columns[position] for position in self.header.numbers]
        count = len(chosen[0])
        by_row = np.arange(len(chosen) * count).reshape(len(chosen), count).T.ravel()
        cells = pc.utf8_trim_whitespace(pyarrow.concat_arrays(chosen).take(by_row))
        for applies, word, digit in (
            (self._is_outage, "", "0"),
            (self._is_switch, "false", "0"),
            (self._is_switch, "true", "1"),
        ):
            if applies.any():
                is_word = pc.equal(pc.ascii_lower(cells), word)
                cells = pc.if_else(pc.and_(is_word, np.tile(applies, count)), digit, cells)
        return cells

    def _labels(self, rows: Sequence[int], columns: Sequence[list[str]]) -> list[str]:
        header = self.header
        labels = list(map(" ".join, zip(*columns, strict=True))) if columns else [""] * len(rows)
        self._check_skipped_rows(rows, labels)
        for position, texts in zip(header.labels, columns, strict=True):
            if header.names[position] and "" in texts:
                raise header.error(rows[texts.index("")], position, "the cell is empty")
        for row, label in zip(rows, labels, strict=True):
            if is_total(label):
                message = f"row {row} is solved as a scenario, but is labelled {shown(label)}"
                warn(message, SableWarning)
        return labels

    def _check_skipped_rows(self, rows: Sequence[int], labels: list[str]) -> None:
        """Refuse an empty row that may be a scenario, as skipping it would move the later ones.

        In a file of one column, it cannot be told from a scenario whose value is missing. In one
        of outages alone, it cannot be told from the scenario that has none.
        """
        previous, self._last_row = np.append(self._last_row, rows[:-1]), rows[-1]
        only_outages = self._is_outage.all()
        if len(self.header.numbers) > 1 and not only_outages:
            return
        for index in np.flatnonzero(np.asarray(rows) > previous + 1):
            if is_empty(labels[index]):
                remedy = "write 0 for no outage" if only_outages else "fill it in"
                problem = f"the cell is empty; {remedy}, or delete the row if it is no scenario"
                raise self.header.error(int(previous[index]) + 1, self.header.numbers[0], problem)

    def _checked(self, rows: Sequence[int], values: Floats, labels: list[str]) -> Block:
        fault = self.header.columns.first_fault(values)
        if fault:
            row, column, problem = fault
            raise self.header.error(rows[row], self.header.numbers[column], problem)
        return Block(self.header.columns, values, labels)


def _stripped(column: pyarrow.Array) -> list[str]:
    return list(map(str.strip, column.to_numpy(zero_copy_only=False)))


def _text(cell: Any) -> str:
    """pandas holds an empty cell as NaN."""
    return "" if isinstance(cell, float) and math.isnan(cell) else cell_text(cell)


def _stored_number(cell: Any) -> float:
    """NaN for a cell that is no number. A whole number too large for a float is infinite."""
    is_number = isinstance(cell, int | float | Decimal) and not isinstance(cell, bool)
    return float(str(cell)) if is_number else math.nan
