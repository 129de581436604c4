"""From rows of cells, of whatever format, to blocks of checked numbers."""

import datetime
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.errors import InputError, SableWarning, warn
from sable.io.scenarios.columns import Header, shown
from sable.io.scenarios.numerals import Numerals

MOST_TITLE_ROWS = 100
BLOCK_CELLS = 100_000

_HIGHEST_VG = 2.0
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "mean", "average")
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,eE]*")

Row = tuple[int, Sequence[Any]]
"""Its number from 1, as an editor shows it, and its cells."""


@dataclass(frozen=True)
class Missing:
    """A cell that was meant to hold a value, unlike one that is merely empty."""

    problem: str = "the cell is empty"


class Block(NamedTuple):
    header: Header
    values: Floats
    """(B, k), in the file's units."""
    labels: list[str]
    """(B,); empty strings where the file has no labels."""


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def check_titles(header: Header, titles: Iterable[Row]) -> None:
    """What stands above the header is passed over, so it must not be a scenario."""
    for number, cells in titles:
        if len(cells) > header.numbers[-1] and all(
            _LOOKS_NUMERIC.fullmatch(str(cells[position]).strip()) for position in header.numbers
        ):
            raise InputError(f"row {number} looks like a scenario, but stands above the header")


def scenario_rows(header: Header, header_row: int, rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not empty. Where that would move later scenarios up, it is refused.

    In a file of one column, an empty row cannot be told from a scenario whose value is missing.
    """
    previous = header_row
    for number, cells in rows:
        if all(map(is_empty, cells)):
            continue
        if number > previous + 1 and len(header.numbers) == 1:
            labels = [cells[position] for position in header.labels if position < len(cells)]
            if all(map(is_empty, labels)):
                problem = "the cell is empty; fill it in, or delete the row if it is no scenario"
                raise header.error(previous + 1, header.numbers[0], problem)
        previous = number
        yield number, cells


def read_blocks(
    header: Header, rows: Iterable[Row], numerals: Numerals, all_text: bool = False
) -> Iterator[Block]:
    width, size = len(header.names), 1 + BLOCK_CELLS // (len(header.numbers) + 10)
    small = [name in ("vg", "load_scale") for name in header.columns.argument]
    numbers: list[int] = []
    values: list[list[float]] = []
    labels: list[str] = []
    for number, cells in rows:
        if len(cells) < width:
            cells = [*cells, *[""] * (width - len(cells))]
        if Missing in map(type, cells):
            position = list(map(type, cells)).index(Missing)
            raise header.error(number, position, cells[position].problem)
        for position in (*header.blank, *range(width, len(cells))):
            if not is_empty(cells[position]):
                problem = f"{shown(cells[position])} stands in a column that has no name"
                raise header.error(number, position, problem)
        chosen = [cells[position] for position in header.numbers]
        row = (numerals.quickly(chosen) if all_text else None) or [
            numerals.read(cell, is_small, functools.partial(header.error, number, position))
            for cell, is_small, position in zip(chosen, small, header.numbers, strict=True)
        ]
        numbers.append(number)
        values.append(row)
        labels.append(label_of(header, number, [cells[position] for position in header.labels]))
        if len(values) == size:
            yield checked_block(header, numbers, np.array(values), labels)
            numbers, values, labels = [], [], []
    if values:
        yield checked_block(header, numbers, np.array(values), labels)


def label_of(header: Header, number: int, cells: Sequence[Any]) -> str:
    for position, cell in zip(header.labels, cells, strict=True):
        if is_empty(cell) and header.names[position]:
            raise header.error(number, position, "the cell is empty")
    label = " ".join(map(label_text, cells))
    if label.lower().rstrip(":") in _TOTALS:
        warn(f"row {number} is solved as a scenario, but is labelled {shown(label)}", SableWarning)
    return label


def checked_block(header: Header, numbers: Sequence[int], values: Floats, labels: Any) -> Block:
    is_vg = np.array(header.columns.argument) == "vg"
    wrong = ~np.isfinite(values) | (is_vg & ((values <= 0) | (values >= _HIGHEST_VG)))
    for row, k in np.argwhere(wrong)[:1]:
        value = values[row, k]
        problem = f"{value:g} is not a voltage in per unit, between 0 and {_HIGHEST_VG:g}"
        problem = problem if np.isfinite(value) else "the cell is empty or not a finite number"
        raise header.error(numbers[row], header.numbers[k], problem)
    return Block(header, values, labels)


def label_text(cell: Any) -> str:
    if isinstance(cell, tuple):  # of an index with several levels
        return " ".join(map(label_text, cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(cell).strip()
