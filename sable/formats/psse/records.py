"""One section of a PSS/E file as columns, each value knowing where it came from."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError
from sable.formats.psse.layouts import SECTION_TITLES, TEXT_FIELDS, may_be_infinite

_LARGEST = 1e15


class Records:
    """Fields go by their RAWX names. A field that is left out takes the default that is asked for.

    `unit` is what places count: lines of a RAW file, or rows of a RAWX table.
    """

    def __init__(self, section: str, unit: str = "line") -> None:
        self._title, self._unit = SECTION_TITLES.get(section, section), unit
        self._chunks: dict[str, list[Any]] = defaultdict(list)
        self._places: dict[str, list[Any]] = defaultdict(list)

    def __len__(self) -> int:
        return sum(map(len, next(iter(self._chunks.values()), ())))

    def add(self, fields: Sequence[str], rows: list[list[Any]], places: Sequence[int]) -> None:
        """Append rows of these fields. A short row is filled with None, and "_" is passed over."""
        width, where = len(fields), np.array(places, np.int32)
        filled = [row if len(row) >= width else row + [None] * (width - len(row)) for row in rows]
        for field, cells in zip(fields, zip(*filled, strict=False), strict=False):
            if field in TEXT_FIELDS:
                self._chunks[field].append(np.array([_text(cell) for cell in cells], object))
            elif field != "_":
                self._chunks[field].append(self._parsed(field, cells, places))
            self._places[field].append(where)

    def text(self, field: str, default: str = "") -> Any:
        values = self._column(field, "")
        return np.where(values == "", default, values)

    def number(self, field: str, default: Any = None) -> Floats:
        """Without a default, the field is required."""
        values = self._column(field, np.nan)
        if default is None:
            self.refuse(np.isnan(values), field, "is missing")
            return np.array(values, float)
        return np.asarray(np.where(np.isnan(values), default, values))

    def complex(self, real: str, imaginary: str) -> Any:
        return self.number(real, 0) + 1j * self.number(imaginary, 0)

    def integer(self, field: str, default: int | None = None) -> Ints:
        values = self.number(field, default)
        self.refuse(values % 1 != 0, field, "must be a whole number, not {}")
        return values.astype(np.int64)

    def code(self, field: str, allowed: Collection[int], default: int | None = None) -> Ints:
        values = self.integer(field, default)
        choices = ", ".join(map(str, allowed))
        self.refuse(~np.isin(values, list(allowed)), field, f"must be one of {choices}, not {{}}")
        return values

    def status(self) -> Bools:
        return np.asarray(self.code("stat", (0, 1), 1) == 1)

    def change(self, field: str, row: int, value: float) -> None:
        self._column(field, np.nan)[row] = value

    def repeat(self, rows: list[int]) -> None:
        """Append copies of these records."""
        for columns in (self._chunks, self._places):
            for chunks in columns.values():
                chunks.append(np.concatenate(chunks)[rows])

    def refuse(self, wrong: Any, field: str, problem: str) -> None:
        """Blame the first wrong record. `{}` in the problem stands for the field's value."""
        for row in np.flatnonzero(wrong)[:1]:
            value = self._column(field, np.nan)[row]
            shown = f"{value:.12g}" if isinstance(value, float) else repr(value)
            raise self._error(self._place(row, field), field, problem.replace("{}", shown))

    def where(self, row: Any) -> str:
        return f"{self._unit} {self._place(row, '')}"

    def _place(self, row: int, field: str) -> int:
        chunks = self._places.get(field) or next(iter(self._places.values()))
        chunks[:] = [np.concatenate(chunks)] if len(chunks) > 1 else chunks
        return int(chunks[0][row])

    def _error(self, place: int, field: str, problem: str) -> CaseError:
        return CaseError(f"{self._unit} {place} ({self._title} data): {label(field)} {problem}")

    def _column(self, field: str, absent: Any) -> Any:
        if not (chunks := self._chunks.get(field)):
            return np.full(len(self), absent, object if isinstance(absent, str) else float)
        chunks[:] = [np.concatenate(chunks)] if len(chunks) > 1 else chunks
        return chunks[0]

    def _parsed(self, field: str, cells: Sequence[Any], places: Sequence[int]) -> Floats:
        """NaN where a cell is empty."""
        largest = math.inf if may_be_infinite(field) else _LARGEST
        try:
            values = np.array(cells, float)
            if values.ndim == 1 and (abs(values) <= largest).sum() + cells.count(None) == len(
                cells
            ):
                return values
        except (ValueError, TypeError, OverflowError):
            pass
        numbers = []
        for cell, place in zip(cells, places, strict=True):
            text = _text(cell)
            try:
                numbers.append(float(text.lower().replace("d", "e")) if text else math.nan)
            except ValueError:
                numbers.append(math.nan)
            if text and not abs(numbers[-1]) <= largest:
                raise self._error(place, field, f"must be a finite number, not {text[:40]!r}")
        return np.array(numbers)


Case = defaultdict[str, Records]
"""A file's sections by their RAWX names. One that it lacks is empty."""


def empty_case() -> Case:
    return defaultdict(lambda: Records(""))


def label(field: str) -> str:
    """A field as PSS/E's manual spells it."""
    spellings = {"ibus": "I", "jbus": "J", "kbus": "K", "rpu": "R", "xpu": "X", "bpu": "B"}
    return spellings.get(field) or field.upper().replace("_", "-")


def _text(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return (cell[1:-1] if is_quoted else cell).strip()
