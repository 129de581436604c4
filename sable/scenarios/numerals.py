"""Numbers as people write them: with either decimal mark, and perhaps with grouped digits.

A lone mark is always read as the decimal mark, so no cell's value depends on a later one. What
the whole file shows only decides whether that reading is refused.
"""

import contextlib
import math
import re
from collections.abc import Sequence
from typing import Any

from sable.errors import InputError
from sable.scenarios.cells import shown
from sable.scenarios.header import Header

_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_ONLY_PLAIN = {mark: re.compile(f"[-+0-9eE ;{mark}]*") for mark in _OTHER}
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")
_LOOKALIKES = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_ADVICE = "say which is the decimal mark with --decimal point or --decimal comma"


class NumberReader:
    """Reads the numbers of one file. `decimal` is the mark if the user named it."""

    certain_mark: str | None
    """The decimal mark, once no further cell can put it in doubt."""

    def __init__(self, header: Header, decimal: str | None, separator: str = "") -> None:
        self._header, self._separator = header, separator
        large = header.columns.may_be_thousands.tolist()
        self._large = dict(zip(header.numbers, large, strict=True))
        self._named = self._mark = self.certain_mark = decimal
        self._example = ""
        """The first cell that showed the mark."""
        self._ambiguity: InputError | None = None
        self._saw_whole_number = self._saw_stored_number = False

    def read(self, row: int, cells: Sequence[Any]) -> list[float]:
        """The values in a row's columns of numbers."""
        if self.certain_mark:
            # Most rows hold only plain numbers as text, and so have nothing more to show.
            with contextlib.suppress(TypeError, ValueError):
                text = ";".join([cells[position] for position in self._large])
                values = list(map(float, text.replace(",", ".").split(";", len(self._large) - 1)))
                if _ONLY_PLAIN[self.certain_mark].fullmatch(text) and math.isfinite(sum(values)):
                    return values
        return self._read_each(row, cells)

    def _read_each(self, row: int, cells: Sequence[Any]) -> list[float]:
        values = []
        for position, large in self._large.items():
            cell = cells[position]
            text = "" if cell is None else str(cell).strip()
            plain = self._plainly(text, row, position) if isinstance(cell, str) else text
            try:
                value = float(plain)
            except ValueError:
                value = math.nan
            if not math.isfinite(value):
                problem = f"{shown(text)} is not a finite number" if text else "the cell is empty"
                raise self._header.error(row, position, problem)
            if large and value and not isinstance(cell, str):
                self._saw_stored_number = True
            values.append(value)
        return values

    def finish(self) -> None:
        """Refuse a file in which every mark could as well group thousands."""
        if self.certain_mark or self._ambiguity is None:
            return
        is_customary = self._mark == ("," if self._separator == ";" else ".")
        # A column of whole numbers with grouped digits looks like 950 and 1.234.
        # Text beside stored numbers is what the spreadsheet itself could not read as a number.
        if not is_customary or self._saw_whole_number or self._saw_stored_number:
            raise self._ambiguity

    def _plainly(self, text: str, row: int, position: int) -> str:
        """A number as Python writes it; "nan" for a text that is none."""
        text, large = text.translate(_LOOKALIKES), self._large[position]
        plain, grouped = _PLAIN.fullmatch(text), _GROUPED.fullmatch(text)
        mark = "." if "." in text else "," if "," in text else None
        # Only a mark that the user named turns 1.234 into a thousand.
        if grouped and (not plain or (large and self._named not in (None, mark))):
            digits, mark = text.replace(grouped[1], ""), grouped[2] or _OTHER.get(grouped[1])
            is_ambiguous = False
        elif plain:
            digits, is_ambiguous = text, large and bool(grouped)
        else:
            return "nan"
        if mark:
            self._note_mark(mark, text, is_ambiguous, row, position)
        elif large and float(digits):
            self._saw_whole_number = True
        return digits.replace(",", ".")

    def _note_mark(self, mark: str, text: str, is_ambiguous: bool, row: int, position: int) -> None:
        if self._mark is None:
            self._mark, self._example = mark, text
        if mark != self._mark:
            problem = (
                f"is not a number with a decimal {_NAME[self._mark]}"
                if self._named
                else f"and an earlier {shown(self._example)} disagree on the decimal mark; "
                f"correct one, or {_ADVICE}"
            )
            raise self._header.error(row, position, f"{shown(text)} {problem}")
        # Between commas a point is the decimal mark, however the numbers look.
        if not is_ambiguous or (self._separator, mark) == (",", "."):
            self.certain_mark = mark
        elif self._ambiguity is None:
            problem = f"{shown(text)} is ambiguous: it may mean {text.replace(mark, '')}; {_ADVICE}"
            self._ambiguity = self._header.error(row, position, problem)
