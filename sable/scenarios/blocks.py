"""From the cells below a scenario file's header, in whatever format, to checked numbers."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.errors import SableWarning, warn
from sable.scenarios.cells import (
    Missing,
    Row,
    cell_text,
    is_empty,
    is_total,
    is_words,
    outside_the_columns,
    shown,
)
from sable.scenarios.header import Header
from sable.scenarios.numerals import NumberReader
from sable.scenarios.table import Block
from sable.solving.inputs import OUTAGES

_BLOCK_CELLS = 100_000
_SWITCH_WORDS = {"true": "1", "false": "0"}


class BlockReader:
    """Checks consecutive blocks of one table's rows. A row goes by its number in messages."""

    def __init__(self, header: Header, decimal: str | None, separator: str = "") -> None:
        self.header = header
        self.numbers = NumberReader(header, decimal, separator)
        self._last_row = header.row or 0
        self._is_outage = np.isin(header.columns.argument, OUTAGES)
        self._outages = list(itertools.compress(header.numbers, self._is_outage))
        self._switches = list(
            itertools.compress(header.numbers, np.isin(header.columns.argument, ["closed"]))
        )
        self.undecided = dict(header.unknown)
        """The unknown columns that have been empty so far. Only `from_rows` judges them."""

    def from_rows(self, rows: Iterable[Row]) -> Iterator[Block]:
        """For cells of any type and spelling, which are read one at a time."""
        size = 1 + _BLOCK_CELLS // (len(self.header.names) + 10)
        remaining = iter(rows)
        while batch := list(itertools.islice(remaining, size)):
            table = {number: self._regular(number, cells) for number, cells in batch}
            values = np.array([self.numbers.read(*row) for row in table.items()])
            labels = [[cells[place] for cells in table.values()] for place in self.header.labels]
            yield self.from_numbers(list(table), values, labels)

    def from_numbers(
        self, rows: Sequence[int], values: Floats, label_columns: Sequence[Sequence[Any]]
    ) -> Block:
        """For (B, k) values that are numbers already. An empty cell is NaN."""
        labels = self._labels(rows, [list(map(cell_text, column)) for column in label_columns])
        values = np.where(self._is_outage & np.isnan(values), 0, values)
        fault = self.header.columns.first_fault(values)
        if fault:
            row, column, problem = fault
            raise self.header.error(rows[row], self.header.numbers[column], problem)
        return Block(self.header.columns, values, labels)

    def _regular(self, number: int, row: Sequence[Any]) -> list[Any]:
        """A cell under each of the header's, with digits for "no outage", TRUE and FALSE."""
        header, width = self.header, len(self.header.names)
        cells: list[Any] = [*row, *[None] * (width - len(row))]
        if Missing in map(type, cells):
            for position in sorted([*header.numbers, *header.labels]):
                if isinstance(cells[position], Missing):
                    raise header.error(number, position, cells[position].problem)
        for position in (*header.blank, *range(width, len(cells))):
            if not (is_empty(cells[position]) or self._is_remark(cells, position)):
                raise header.error(number, position, outside_the_columns(cells[position]))
        for position in [each for each in self.undecided if not is_empty(cells[each])]:
            problem = self.undecided.pop(position)
            if not is_words(cells[position]):
                raise header.error(number, position, problem)
            name = shown(header.names[position])
            warn(f"the column {name} holds words, and is not read", SableWarning)
        for position in self._outages:
            cell = cells[position]
            if is_empty(cell) or (isinstance(cell, float) and math.isnan(cell)):
                cells[position] = "0"
        for position in self._switches:
            cell = cells[position]
            cells[position] = _SWITCH_WORDS.get(str(cell).strip().lower(), cell)
        return cells

    def _is_remark(self, cells: Sequence[Any], position: int) -> bool:
        """Words beside the table, unless a number has slipped into the remarks before them.

        A decimal comma in a comma-separated file does that.
        """
        before = position - 1
        is_read = before in self.header.numbers or before in self.header.labels
        has_slipped = not (is_read or is_empty(cells[before]) or is_words(cells[before]))
        return is_words(cells[position]) and not has_slipped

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
