"""What a page and a workbook both show."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION = 1

Row = dict[str, Any]
"""Cells by their column's heading, which ends in the unit. Those of a table have the same keys."""

_DIGITS = {"pu": 4, "%": 1, "h": 2, "MW": 2, "MVAr": 2, "MVA": 2}
_UNIT = re.compile(r"\((\S+)\)$")


class Detail(str):
    """The heading of a column to filter by, which the page has no room for."""


class Table(NamedTuple):
    title: str
    """Also its sheet's name, so at most 31 characters."""
    rows: Iterable[Row]
    """The worst first. They are made as they are written, so they can be read only once."""
    n_rows: int
    note: str = ""
    on_page: int = 100
    """The most rows that the page shows. With 0, only the workbook has the table."""
    if_empty: str = "None."


class Document(NamedTuple):
    title: str
    overview: Sequence[tuple[str, str]]
    unchecked: Sequence[str]
    tables: Sequence[Table]
    options: Sequence[tuple[str, str]]
    figure: Callable[[], Any]


def decimals(heading: str) -> int | None:
    """How many a number in this column is shown with."""
    return _DIGITS.get(unit[1]) if (unit := _UNIT.search(heading)) else None


def plain(cell: Any) -> Any:
    """Python's own type, with None for NaN, an infinite limit and NaT."""
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell
