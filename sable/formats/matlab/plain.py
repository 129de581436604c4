"""The fast path: rows that hold only numbers, and lists of quoted names, bypass the tokens."""

import re
from array import array

import numpy as np

from sable.arrays import Floats
from sable.errors import CaseError
from sable.formats.limits import MAX_ROWS, Budget, CellBudget, check_array_size
from sable.formats.matlab.scanner import Scanner

_NUMBER_ROW = re.compile(r"([-+0-9.eEInfi, \t]{0,4000})(?:;[ \t]*\n?|(?:%[^\n]*)?\n)")
_NAME = re.compile(
    r"""[\s,;]*(?:(?P<name>(?:'[^'\n]*'){1,99}|"[^"\n]*")|(?P<close>})|(?:[%#]|\.\.\.)[^\n]*)"""
)
_TIGHT_COMMA = re.compile(r"\d,\d")
_BLANK_SEPARATOR = re.compile(r"\d[ \t]+-?\d")
_EMPTY_CELL = re.compile(r",[ \t]*,")


class PlainRows:
    """Reads from the scanner's current token, which starts a row, for as long as rows are plain."""

    def __init__(self, scanner: Scanner, cells: CellBudget) -> None:
        self._scanner, self._cells = scanner, cells
        self._rows = Budget(MAX_ROWS, "table rows")

    def numbers(self, width: int | None) -> Floats | None:
        """(rows, width), up to the first row of another width; None if there is no such row."""
        scanner = self._scanner
        position, numbers = scanner.start, array("d")
        while row := _NUMBER_ROW.match(scanner.text, position):
            scanner.start = position
            self._rows.spend()
            try:
                values = list(map(float, _cells_of(row[1])))
            except CaseError:
                raise
            except ValueError:
                break
            if values:
                width = width or len(values)
                if len(values) != width:
                    break
                numbers.fromlist(values)
                check_array_size(len(numbers))
            position = row.end()
        self._cells.spend(len(numbers))
        self._resume_at(position)
        return np.frombuffer(numbers).reshape(-1, width) if numbers and width else None

    def names(self, position: int) -> list[str]:
        """The quoted names from here to a `}`; none if anything else stands between them."""
        names: list[str] = []
        while found := _NAME.match(self._scanner.text, position):
            self._rows.spend()
            position = found.end()
            if found["close"]:
                return names
            if quoted := found["name"]:
                names.append(quoted[1:-1].replace(2 * quoted[0], quoted[0]))
        return []

    def _resume_at(self, position: int) -> None:
        if position >= self._scanner.stop:
            self._scanner.resume_at(position)


def _cells_of(row: str) -> list[str]:
    if "," not in row:
        return row.split()
    if _TIGHT_COMMA.search(row) and _BLANK_SEPARATOR.search(row):
        raise CaseError("this row seems to have decimal commas; write 1.5, not 1,5")
    if _EMPTY_CELL.search(row):
        raise CaseError("this row has an empty cell")
    return row.replace(",", " ").split()
