"""Read what stands between square or curly brackets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sable.errors import CaseError
from sable.formats.limits import CellBudget, check_array_size
from sable.formats.matlab.arithmetic import Matrix, matrix
from sable.formats.matlab.plain import PlainRows
from sable.formats.matlab.scanner import Scanner

IGNORED = ""
"""Stands for other cell arrays, and for joined text, which only name things."""


class Brackets:
    def __init__(self, scanner: Scanner, cells: CellBudget, element: Callable[[], Any]) -> None:
        self._scanner, self._cells, self._element = scanner, cells, element
        self._plain = PlainRows(scanner, cells)

    def cell_array(self) -> list[str] | str:
        """From `{` to after `}`: the names in it, unless it holds anything else."""
        scanner = self._scanner
        start = scanner.place()
        scanner.skip()
        return self._plain.names(start.stop) or IGNORED

    def table(self) -> Any:
        """From after `[` to after `]`."""
        scanner = self._scanner
        blocks: list[Matrix] = []
        size, has_text = 0, False
        while not scanner.accept("]"):
            width = blocks[0].shape[1] if blocks else None
            block = self._plain.numbers(width)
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
