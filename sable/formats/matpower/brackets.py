"""Read what stands between square or curly brackets.

Nearly all of a large case is rows of plain numbers and lists of quoted names. Those are read by
regular expressions, which is far quicker than token by token.
"""

import re
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.errors import CaseError
from sable.formats.limits import MAX_ROWS, Budget, CellBudget, check_array_size
from sable.formats.matpower.matrices import Matrix, matrix
from sable.formats.matpower.scanner import Scanner

_NUMBER_ROW = re.compile(r"([-+0-9.eEInfi, \t]{0,4000})(?:;[ \t]*\n?|(?:%[^\n]*)?\n)")
_NAME = re.compile(
    r"""[\s,;]*(?:(?P<name>(?:'[^'\n]*'){1,99}|"[^"\n]*")|(?P<close>})|(?:[%#]|\.\.\.)[^\n]*)"""
)
_TIGHT_COMMA = re.compile(r"\d,\d")
_BLANK_SEPARATOR = re.compile(r"\d[ \t]+-?\d")
_EMPTY_CELL = re.compile(r",[ \t]*,")

IGNORED = ""
"""Stands for other cell arrays, and for joined text, which only name things."""


class Brackets:
    """`element` evaluates the expression in one cell."""

    def __init__(self, scanner: Scanner, cells: CellBudget, element: Callable[[], Any]) -> None:
        self._scanner, self._cells, self._element = scanner, cells, element
        self._rows = Budget(MAX_ROWS, "table rows")

    def cell_array(self) -> list[str] | str:
        """From `{` to after `}`: the names in it, unless it holds anything else."""
        scanner = self._scanner
        start = scanner.place()
        scanner.skip()
        return self._plain_names(start.stop) or IGNORED

    def table(self) -> Any:
        """From after `[` to after `]`."""
        scanner = self._scanner
        blocks: list[Matrix] = []
        size, has_text = 0, False
        while not scanner.accept("]"):
            width = blocks[0].shape[1] if blocks else None
            block = self._plain_rows(width)
            if block is None:
                start = scanner.start
                row = self._row()
                has_text |= any(isinstance(cell, str | list) for cell in row)
                parts = [] if has_text else [cell for cell in map(matrix, row) if cell.size]
                if not parts:
                    continue
                block = self._side_by_side(parts)
                if width not in (None, block.shape[1]):
                    scanner.start = start
                    raise CaseError(
                        f"this row has {block.shape[1]} values, but the rows above have {width}"
                    )
            size += block.size
            check_array_size(size)
            blocks.append(block)
        if has_text:
            return IGNORED
        return np.concatenate(blocks) if blocks else np.empty((0, 0))

    def _plain_rows(self, width: int | None) -> Floats | None:
        """The rows from here on that are plain and of one width, or None if there are none."""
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
        if position >= scanner.stop:
            scanner.resume_at(position)
        return np.frombuffer(numbers).reshape(-1, width) if numbers and width else None

    def _plain_names(self, position: int) -> list[str]:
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

    def _row(self) -> list[Any]:
        scanner, row = self._scanner, []
        while scanner.word != "]" and not scanner.accept(";", "\n"):
            if scanner.kind == "eof":
                raise scanner.unexpected("']'")
            row.append(self._element())
            if not (scanner.spaced or scanner.word in (",", ";", "\n", "]")):
                raise scanner.unexpected("a separator")
            scanner.accept(",")
        return row

    def _side_by_side(self, parts: list[Matrix]) -> Matrix:
        if len({len(part) for part in parts}) > 1:
            raise CaseError("the parts of this row differ in height")
        self._cells.allow(sum(part.size for part in parts))
        return np.concatenate(parts, axis=1)


def _cells_of(row: str) -> list[str]:
    if "," not in row:
        return row.split()
    if _TIGHT_COMMA.search(row) and _BLANK_SEPARATOR.search(row):
        raise CaseError("this row seems to have decimal commas; write 1.5, not 1,5")
    if _EMPTY_CELL.search(row):
        raise CaseError("this row has an empty cell")
    return row.replace(",", " ").split()
