"""From rows of cells, of whatever format, to blocks of checked numbers."""

import datetime
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sable.arrays import Floats
from sable.errors import InputError, SableWarning, warn
from sable.scenarios.columns import Header, header_score, may_be_a_title, shown
from sable.scenarios.numerals import Numerals
from sable.solving.inputs import OUTAGES

MOST_TITLE_ROWS = 100
BLOCK_CELLS = 100_000

_TRUTH = {"true": "1", "false": "0"}
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "mean", "average")
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,eE]*")

Row = tuple[int, Sequence[Any]]
"""Its number from 1, as an editor shows it, and its cells."""

_Line = TypeVar("_Line")


@dataclass(frozen=True)
class Missing:
    """A cell that was meant to hold a value, unlike one that is merely empty."""

    problem: str = "the cell is empty"


Score = Callable[[Sequence[Any]], int]
"""How many of a row's cells name a column; 0 if the row is no header."""


class Block(NamedTuple):
    header: Header
    values: Floats
    """(B, k), in the file's units."""
    labels: list[str]
    """(B,); empty strings where the file has no labels."""


def is_total(label: str) -> bool:
    """Whether a row with this label probably sums up the others."""
    return label.lower().rstrip(":") in _TOTALS


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def up_to_header(
    lines: Iterator[_Line], cells_of: Callable[[_Line], Sequence[Any]]
) -> tuple[list[_Line], Iterator[_Line] | None]:
    """The titles with the header as their last, and the lines below; None if there is no header."""
    seen, doubtful = [], 0
    for line in itertools.islice(lines, MOST_TITLE_ROWS + 1):
        seen.append(line)
        if header_score(cells := cells_of(line)):
            if not may_be_a_title(cells):
                return seen, lines
            doubtful = doubtful or len(seen)
    return (seen[:doubtful], itertools.chain(seen[doubtful:], lines)) if doubtful else (seen, None)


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
    In one of outages alone, it cannot be told from the scenario that has none.
    """
    previous, only_outages = header_row, set(header.columns.argument) <= set(OUTAGES)
    remedy = "write 0 for no outage" if only_outages else "fill it in"
    for number, cells in rows:
        if all(map(is_empty, cells)):
            continue
        if number > previous + 1 and (len(header.numbers) == 1 or only_outages):
            labels = [cells[position] for position in header.labels if position < len(cells)]
            if all(map(is_empty, labels)):
                problem = f"the cell is empty; {remedy}, or delete the row if it is no scenario"
                raise header.error(previous + 1, header.numbers[0], problem)
        previous = number
        yield number, cells


def read_blocks(
    header: Header, rows: Iterable[Row], numerals: Numerals, all_text: bool = False
) -> Iterator[Block]:
    width, size = len(header.names), 1 + BLOCK_CELLS // (len(header.numbers) + 10)
    small, arguments = header.columns.small, header.columns.argument
    worded = [(k, name) for k, name in enumerate(arguments) if name in (*OUTAGES, "closed")]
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
        for k, name in worded:
            chosen[k] = _in_digits(name, chosen[k])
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


def _in_digits(argument: str, cell: Any) -> Any:
    """No outage may be an empty cell, and a switch may be TRUE or FALSE."""
    if argument in OUTAGES:
        return "0" if is_empty(cell) or cell != cell else cell
    return _TRUTH.get(str(cell).strip().lower(), cell)


def label_of(header: Header, number: int, cells: Sequence[Any]) -> str:
    for position, cell in zip(header.labels, cells, strict=True):
        if is_empty(cell) and header.names[position]:
            raise header.error(number, position, "the cell is empty")
    label = " ".join(map(label_text, cells))
    if is_total(label):
        warn(f"row {number} is solved as a scenario, but is labelled {shown(label)}", SableWarning)
    return label


def checked_block(header: Header, numbers: Sequence[int], values: Floats, labels: Any) -> Block:
    if (of_outages := np.isin(header.columns.argument, OUTAGES)).any():
        values = np.where(of_outages & np.isnan(values), 0, values)  # how pandas holds "none"
    if fault := header.columns.first_fault(values):
        row, k, problem = fault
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
