"""Numbers as people write them: with either decimal mark, and perhaps grouped digits.

A lone mark is always read as the decimal mark, so no cell's value depends on a later one. What
the whole file shows only decides whether that reading is refused.
"""

import math
import re
from typing import Any

from sable.errors import InputError
from sable.scenarios.columns import shown

_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_PLAIN = re.compile(r"[+-]?([0-9]+[.,]?|[.,][0-9]+|[0-9]+[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '])[0-9]{3}(?:\1[0-9]{3})*([.,][0-9]*)?")
_LOOKALIKES = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_ADVICE = "say which is the decimal mark with --decimal point or --decimal comma"


class Numerals:
    """Reads the numbers of one file. `decimal` is the mark if the user named it."""

    def __init__(self, decimal: str | None, separator: str = "") -> None:
        self._given, self._separator = decimal, separator
        self._mark, self._proved = decimal, decimal is not None
        self._example, self._saw_integer, self._saw_number = "", False, False
        self._doubt: InputError | None = None

    def quickly(self, cells: list[str]) -> list[float] | None:
        """A row of plain numbers that tell nothing new about the file, or None."""
        text = "\n".join(cells)
        if not self._proved or self._mark is None or _OTHER[self._mark] in text:
            return None
        if "_" in text or not text.isascii():  # Python's float would take both
            return None
        try:
            values = list(map(float, text.replace(",", ".").split("\n") if "," in text else cells))
        except ValueError:
            return None
        return values if math.isfinite(sum(values)) else None

    def read(self, cell: Any, small: bool, blame: Any) -> float:
        """`small` says that the value cannot be in the thousands. `blame(problem)` is the error."""
        text = "" if cell is None else str(cell).strip()
        if not text:
            raise blame("the cell is empty")
        if isinstance(cell, str):
            text = self._spelled_plainly(text.translate(_LOOKALIKES), small, blame)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise blame(f"{shown(cell)} is not a finite number")
        self._saw_number |= not isinstance(cell, str) and not small and value != 0
        return value

    def finish(self) -> None:
        """Refuse a file in which every mark could as well group thousands."""
        if self._proved or self._doubt is None:
            return
        customary = self._mark == ("," if self._separator == ";" else ".")
        # Only a column of whole numbers is written as 950 and 1.234.
        # Text beside true numbers is what the spreadsheet itself could not read as one.
        if not customary or self._saw_number or (self._saw_integer and self._separator != ","):
            raise self._doubt

    def _spelled_plainly(self, text: str, small: bool, blame: Any) -> str:
        plain, grouped = _PLAIN.fullmatch(text), _GROUPED.fullmatch(text)
        mark = "." if "." in text else "," if "," in text else None
        if grouped and (not plain or (self._given not in (None, mark) and not small)):
            group, fraction = grouped[1], grouped[2] or ""
            if fraction.startswith(group):
                return "nan"
            mark, doubtful = fraction[:1] or _OTHER.get(group), False
            digits = text.replace(group, "")
        elif plain:
            digits, doubtful = text, bool(grouped) and not small
        else:
            return "nan"
        if mark is None:
            self._saw_integer |= not small and bool(digits.strip("+-0"))
            return digits
        if self._mark is None:
            self._mark, self._example = mark, text
        if mark != self._mark:
            if self._given:
                raise blame(f"{shown(text)} is not a number with a decimal {_NAME[self._mark]}")
            raise blame(
                f"{shown(text)} and an earlier {shown(self._example)} disagree on the decimal "
                f"mark; correct one, or {_ADVICE}"
            )
        self._proved |= not doubtful
        if doubtful and self._doubt is None:
            whole = text.replace(mark, "")
            self._doubt = blame(f"{shown(text)} is ambiguous: it may mean {whole}; {_ADVICE}")
        return digits.replace(",", ".")
