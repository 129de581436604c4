"""Numbers as people write them: with either decimal mark, and perhaps with grouped digits.

A lone mark is always read as the decimal mark, so no cell's value depends on a later one. What
the whole file shows only decides whether that reading is refused.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import pyarrow
import pyarrow.compute as pc

from sable.arrays import Bools, Floats
from sable.errors import InputError
from sable.scenarios.cells import shown

_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_SPACERS = " \xa0\u202f\u2009'’"
"""What groups digits, beside the mark that is not the decimal one."""
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_ADVICE = "say which is the decimal mark with --decimal point or --decimal comma"

Blame = Callable[[int, str], InputError]
"""Makes the error for a problem in the cell with this index."""


class NumberReader:
    """Reads the numbers of one file. `decimal` is the mark if the user named it."""

    def __init__(self, decimal: str | None, separator: str = "") -> None:
        self._named, self._separator = decimal is not None, separator
        self._mark = decimal
        self._example = ""
        """The first cell that showed the mark."""
        self._certain = self._named
        self._ambiguity: InputError | None = None
        self._saw_whole_number = self._saw_stored_number = False

    def read(self, cells: pyarrow.Array, large: Bools, blame: Blame) -> Floats:
        """The values of cells of text. `large` marks those that may be in the thousands."""
        values = self._read_plain(cells) if self._certain else None
        if values is None:
            values = self._read_any(cells, large, blame)
        if not np.isfinite(values).all():
            index = int(np.isfinite(values).argmin())
            text = cells[index].as_py()
            problem = f"{shown(text)} is not a finite number" if text else "the cell is empty"
            raise blame(index, problem)
        return values

    def note_stored(self, values: Floats, large: Bools) -> None:
        """Take note of cells that the file stores as numbers. The others are NaN."""
        self._saw_stored_number |= bool((large & (abs(values) > 0)).any())

    def finish(self) -> None:
        """Refuse a file in which every mark could as well group thousands."""
        if self._certain or self._ambiguity is None:
            return
        is_customary = self._mark == ("," if self._separator == ";" else ".")
        # A column of whole numbers with grouped digits looks like 950 and 1.234.
        looks_grouped = self._saw_whole_number and self._separator != ","
        # Text beside stored numbers is what the spreadsheet itself could not read as a number.
        if not is_customary or looks_grouped or self._saw_stored_number:
            raise self._ambiguity

    def _read_plain(self, cells: pyarrow.Array) -> Floats | None:
        """The values, or None unless all cells are numbers without grouped digits."""
        if self._mark == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        with contextlib.suppress(pyarrow.ArrowInvalid):
            return _as_floats(cells)
        return None

    def _read_any(self, cells: pyarrow.Array, large: Bools, blame: Blame) -> Floats:
        """The values, with NaN for a cell that is no number."""
        cells = pc.replace_substring(cells, "−", "-")
        fits = {mark: _matches(cells, _pattern_of_numbers(mark)) for mark in _OTHER}
        could_be_either = _matches(cells, _AMBIGUOUS)
        ambiguous = could_be_either & large
        # Only a mark that the user named turns 1.234 into a thousand.
        is_fraction = could_be_either & ~large if self._named else could_be_either
        for mark in _OTHER:
            fits[mark] &= ~(is_fraction & _matches(cells, f"[{_OTHER[mark]}]"))

        shows_mark = fits["."] != fits[","]
        if self._mark is None and shows_mark.any():
            first = int(shows_mark.argmax())
            self._mark, self._example = "." if fits["."][first] else ",", cells[first].as_py()
        mark = self._mark or "."
        disagrees = shows_mark & ~fits[mark]
        if disagrees.any():
            index = int(disagrees.argmax())
            raise blame(index, self._disagreement(cells[index].as_py(), mark))

        self._certain |= bool((shows_mark & ~ambiguous).any())
        if self._ambiguity is None and ambiguous.any():
            index = int(ambiguous.argmax())
            text = cells[index].as_py()
            problem = f"{shown(text)} is ambiguous: it may mean {text.replace(mark, '')}; {_ADVICE}"
            self._ambiguity = blame(index, problem)

        digits = pc.replace_substring_regex(cells, f"[{_OTHER[mark]}{_SPACERS}]", "")
        values = _as_floats(pc.if_else(fits[mark], pc.replace_substring(digits, ",", "."), "nan"))
        self._saw_whole_number |= bool((large & ~shows_mark & (values != 0)).any())
        return values

    def _disagreement(self, text: str, mark: str) -> str:
        if self._named:
            return f"{shown(text)} is not a number with a decimal {_NAME[mark]}"
        return (
            f"{shown(text)} and an earlier {shown(self._example)} disagree on the decimal mark; "
            f"correct one, or {_ADVICE}"
        )


def _pattern_of_numbers(mark: str) -> str:
    plain = rf"(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?"
    groups = rf"([{_OTHER[mark]}]\d{{3}})+|([{_SPACERS}]\d{{3}})+"
    grouped = rf"[1-9]\d{{0,2}}({groups})([{mark}]\d*)?"
    return f"^[-+]?({plain}|{grouped})$"


def _matches(cells: pyarrow.Array, pattern: str) -> Bools:
    return np.array(pc.match_substring_regex(cells, pattern), bool)


def _as_floats(cells: pyarrow.Array) -> Floats:
    return np.asarray(cells.cast(pyarrow.float64()))
