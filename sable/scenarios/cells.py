"""Rows of cells, as text files and worksheets give them, and the search for their header."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from sable.errors import InputError, SableError

MOST_TITLE_ROWS = 100

REMARKS = ("notes", "note", "comments", "comment", "remarks", "remark", "description")
"""Names of columns that are for people, and are not read."""

_WORD = re.compile(r"(?!true|false|nan|inf)\b[^\W\d_]{2}", re.IGNORECASE)
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}

Row = tuple[int, Sequence[Any]]
"""Its number from 1, as an editor shows it, and its cells."""

Line = TypeVar("Line")


@dataclass(frozen=True)
class Missing:
    """A cell that was meant to hold a value, unlike one that is merely empty."""

    problem: str = "the cell is empty"


class HeaderRule(NamedTuple):
    """How to tell the header of one kind of table from the titles above it."""

    score: Callable[[Sequence[Any]], int]
    """How many of a row's cells name a column; 0 if the row is no header."""
    not_found: Callable[[str], InputError]
    """The error for a file without a header, given its first row."""
    may_be_a_title: Callable[[Sequence[Any]], bool] = lambda cells: False
    """Whether a row with a score is the header only if no clearer one follows."""


def split_at_header(
    lines: Iterator[Line], cells_of: Callable[[Line], Sequence[Any]], rule: HeaderRule
) -> tuple[list[Line], Iterator[Line] | None]:
    """The lines down to the header, and the lines below it, or None if there is no header."""
    top: list[Line] = []
    doubtful_header = 0
    for line in itertools.islice(lines, MOST_TITLE_ROWS + 1):
        top.append(line)
        cells = cells_of(line)
        if not rule.score(cells):
            continue
        if not rule.may_be_a_title(cells):
            return top, lines
        doubtful_header = doubtful_header or len(top)
    if doubtful_header:
        return top[:doubtful_header], itertools.chain(top[doubtful_header:], lines)
    return top, None


def is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_words(cell: Any) -> bool:
    """Whether this is text for people, and so no number, switch or time."""
    return isinstance(cell, str) and not cell.lstrip()[:1].isdigit() and bool(_WORD.search(cell))


def is_total(label: str) -> bool:
    """Whether a row with this label probably sums up the others."""
    return label.lower().rstrip(":") in _TOTALS


def cell_text(cell: Any) -> str:
    """A cell as text that is the same in whichever format it was saved."""
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, tuple):  # A pandas index may have several levels.
        return " ".join(map(cell_text, cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(sep=" ")
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(cell).strip()


def shown(cell: Any) -> str:
    """A cell's content, short and harmless enough for a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def outside_the_columns(cell: Any) -> str:
    """What is wrong with a value that has no column name above it."""
    return f"{shown(cell)} stands in a column that has no name"


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Give an InputError for a damaged file, on which openpyxl and PyArrow raise anything."""
    try:
        yield
    except (SableError, Warning):
        raise
    except Exception as error:
        raise InputError(f"is not a readable {kind}: {error or type(error).__name__}") from error
