"""What a report holds: a title, sentences, tables with typed columns, and a figure.

A study lists each column once. Its heading and unit are for people, who get it in the terminal, on
a page or in a workbook. Its name is for programs, which get it through `records` or `lists_of`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Ints
from sable.reports.words import hours, percent, time_text

FORMAT_VERSION = 2
"""That of pages and workbooks."""

_ROWS_AT_ONCE = 4096

Positions = range | Ints
"""Rows of a table, from 0."""


class Unit(NamedTuple):
    symbol: str
    decimals: int
    scale: float = 1
    """People see the value times this. Programs get the value itself."""
    text: Callable[[float], str] | None = None
    """Words a value with its symbol. The terminal then leaves the symbol out of the heading."""


MW = Unit("MW", 2)
MWH = Unit("MWh", 2)
MVAR = Unit("MVAr", 2)
MVA = Unit("MVA", 2)
PU = Unit("pu", 4)
PERCENT = Unit("%", 1, scale=100, text=percent)
HOURS = Unit("h", 2, text=hours)
COUNT = Unit("", 0)


class Room(IntEnum):
    """The places that show tables, from the one with room for the fewest columns."""

    TERMINAL = 0
    PAGE = 1
    WORKBOOK = 2


class Column(NamedTuple):
    """A cell is a number, a text or a time. None, NaN and infinity leave it empty for people."""

    heading: str
    """Without the unit. A column that has no heading is for programs alone."""
    values: Sequence[Any] | NDArray[Any]
    unit: Unit | None = None
    name: str = ""
    """Its key in JSON and CSV. A column that has no name is for people alone."""
    room: Room = Room.TERMINAL
    """It is shown there, and in every place with more room."""
    convert: Callable[[Any], Any] | None = None
    """Makes a cell of a value, such as a branch's name of its row. Only cells in use are made."""
    text: str | Callable[[Any], str] | None = None
    """A format or a function for the terminal, in place of the unit's."""
    optional: bool = False
    """Whether JSON leaves the key out where the cell is None."""

    @property
    def title(self) -> str:
        """The heading with the unit."""
        if self.unit and self.unit.symbol:
            return f"{self.heading} ({self.unit.symbol})"
        return self.heading

    def cells(self, positions: Positions) -> list[Any]:
        """Those of these rows, in Python's own types."""
        if isinstance(self.values, np.ndarray):
            if isinstance(positions, range):
                positions = np.arange(positions.start, positions.stop, positions.step)
            values = self.values[positions].tolist()
        else:
            values = [self.values[position] for position in positions]
        return list(map(self.convert, values)) if self.convert else values

    def shown(self, cell: Any) -> Any:
        """A cell as people see it: in the column's unit, and None if it is empty."""
        if isinstance(cell, np.generic):
            cell = cell.item()
        if cell is None or cell == "" or (isinstance(cell, float) and not math.isfinite(cell)):
            return None
        return cell * self.unit.scale if self.unit else cell


class Table(NamedTuple):
    """Its rows come worst first, since most places show only the first."""

    title: str
    """It also names a sheet, so it has at most 31 characters."""
    columns: Sequence[Column]
    note: str = ""
    """How to read it. The terminal has no room for that."""
    in_terminal: int = 10
    """The most rows that the terminal shows. With 0 it leaves the table out."""
    on_page: int = 100
    """Likewise for a page. A workbook has every table in full."""
    if_empty: str = "None."
    """What stands in for the rows. The terminal leaves an empty table out."""
    remarks: Sequence[str] = ()
    """Sentences on what the rows show, which follow them everywhere."""
    long_title: str = ""
    """For the terminal, where the title has to explain the table without the note."""
    digest: Positions | None = None
    """The rows that the terminal may list, in its order. By default they are all."""

    @property
    def n_rows(self) -> int:
        return len(self.columns[0].values)

    def columns_in(self, room: Room) -> list[Column]:
        return [column for column in self.columns if column.heading and column.room <= room]

    def records(self, names: Sequence[str] | None = None) -> Iterator[dict[str, Any]]:
        """Each row by the names of its columns. `names` chooses among them and orders them."""
        by_name = {column.name: column for column in self.columns if column.name}
        columns = [by_name[name] for name in names or by_name if name in by_name]
        keys = [column.name for column in columns]
        optional = [column.name for column in columns if column.optional]
        for row in rows_of(columns, range(self.n_rows)):
            record = dict(zip(keys, row, strict=True))
            for key in optional:
                if record[key] is None:
                    del record[key]
            yield record


def rows_of(columns: Sequence[Column], positions: Positions) -> Iterator[tuple[Any, ...]]:
    """The cells of these rows. They are made a block at a time, as there may be millions."""
    for first in range(0, len(positions), _ROWS_AT_ONCE):
        block = positions[first : first + _ROWS_AT_ONCE]
        yield from zip(*(column.cells(block) for column in columns), strict=True)


def lists_of(columns: Sequence[Column]) -> dict[str, list[Any]]:
    """All the cells of each column that has a name, for JSON. A time becomes text."""
    lists = {}
    for column in columns:
        if column.name:
            cells = column.cells(range(len(column.values)))
            is_time = isinstance(column.values, np.ndarray) and column.values.dtype.kind == "M"
            lists[column.name] = list(map(time_text, cells)) if is_time else cells
    return lists


class Report(NamedTuple):
    title: str
    overview: Sequence[tuple[str, str]] = ()
    """Topics, each with what was found. A page has them last, so they are no place for news."""
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    """Sentences on the result as a whole."""
    verdict: Sequence[str] = ()
    """The sentences that it opens with. The first one answers the reader's question."""
    findings: Sequence[str] = ()
    """The few that decide the verdict, in sentences. The terminal shows its tables instead."""
    unchecked: Sequence[str] = ()
    """What the result does not cover. The terminal has no room for this and the next two."""
    options: Sequence[tuple[str, str]] = ()
    figure: Callable[[], Any] | None = None
    """Draws a Matplotlib figure."""
