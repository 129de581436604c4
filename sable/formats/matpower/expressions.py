"""Evaluate an expression as it is read, by precedence climbing."""

from typing import Any

from sable.errors import CaseError
from sable.formats.limits import CellBudget
from sable.formats.matpower.brackets import Brackets
from sable.formats.matpower.matrices import (
    CONSTANTS,
    FUNCTIONS,
    Matrix,
    call,
    extent,
    floats,
    matrix,
    operate,
    read_part,
    scalar,
    span,
)
from sable.formats.matpower.scanner import Scanner
from sable.formats.matpower.workspace import OTHER_FIELDS, known_value

_LEVELS = ("||", "&&", "|", "&", "< <= > >= == ~= !=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}
_PREFIXES = ("+", "-", "~", "!")


class Expressions:
    """A value is a matrix, a struct (a dict), text or a list of names."""

    def __init__(self, scanner: Scanner, variables: dict[str, Any], cells: CellBudget) -> None:
        self._scanner, self._variables, self._cells = scanner, variables, cells
        self._brackets = Brackets(scanner, cells, lambda: self.evaluate(in_table=True))
        self._indexed: list[tuple[Matrix, int]] = []
        """Each matrix whose subscripts are being read, and which subscript: `end` needs both."""

    def evaluate(self, in_table: bool = False, lowest: int = 0) -> Any:
        """`in_table` says that blanks separate cells."""
        scanner = self._scanner
        value = self._signed(in_table)
        while (level := _PRECEDENCE.get(scanner.word, -1)) >= lowest:
            sign = scanner.word
            if in_table and sign in "+-" and scanner.spaced and not scanner.space_follows():
                break  # [12 -3] has two cells
            scanner.advance()
            operands = [value, self.evaluate(in_table, level + 1)]
            if sign != ":":
                value = operate(sign, value, operands[1], self._cells)
                continue
            if scanner.accept(":"):
                operands.append(self.evaluate(in_table, level + 1))
            value = span(operands, self._cells)
        return value

    def arguments(self, indexed: Matrix | None = None) -> list[Any]:
        """From `(` to after `)`: a function's arguments, or the subscripts of `indexed`."""
        scanner = self._scanner
        values: list[Any] = []
        scanner.expect("(")
        with scanner.nested():
            while not scanner.accept(")"):
                if values:
                    scanner.expect(",")
                if indexed is None:
                    values.append(self.evaluate())
                    continue
                self._indexed.append((indexed, len(values)))
                try:
                    values.append(None if scanner.accept(":") else self.evaluate())
                finally:
                    self._indexed.pop()
        return values

    def _signed(self, in_table: bool, exponent: bool = False) -> Any:
        """-2^2 is -4, 2^-1 is 0.5 and 2^3^2 is 64."""
        scanner, signs = self._scanner, []
        while scanner.word in _PREFIXES:
            signs.append(scanner.advance())
        value = self._operand(in_table)
        while not exponent and scanner.word in ("^", ".^", "'", ".'"):
            sign = scanner.advance()
            if "'" in sign:
                value = value if isinstance(value, list) else matrix(value).T
            else:
                value = operate(sign, value, self._signed(in_table, exponent=True), self._cells)
        for sign in reversed(signs):
            self._cells.allow(matrix(value).size)
            if sign in "~!":
                value = value == 0
            else:
                factor = -1 if sign == "-" else 1
                value = floats(value) * factor
        return value

    def _operand(self, in_table: bool) -> Any:
        scanner = self._scanner
        if scanner.kind == "number":
            return scalar(float(scanner.advance().lower().replace("d", "e")))
        if scanner.kind == "string":
            return scanner.string()
        if scanner.kind == "name":
            return self._named(in_table)
        if scanner.word == "{":
            return self._brackets.cell_array()
        with scanner.nested():
            if scanner.accept("["):
                return self._brackets.table()
            if not scanner.accept("("):
                raise scanner.unexpected("a value")
            value = self.evaluate()
            scanner.expect(")")
            return value

    def _named(self, in_table: bool) -> Any:
        scanner = self._scanner
        name = scanner.name()
        if name == "end" and self._indexed:
            indexed, position = self._indexed[-1]
            return scalar(extent(indexed, position, last=not scanner.comma_follows()))
        if name not in self._variables:
            if name in CONSTANTS:
                return scalar(CONSTANTS[name])
            if name == "struct":
                return _struct(self.arguments() if scanner.word == "(" else [])
            if name in FUNCTIONS:
                return call(name, self.arguments(), self._cells)
            raise CaseError(f"'{name}' is not a variable, nor a function that Sable evaluates")
        value = known_value(self._variables, name)
        while scanner.accept("."):
            field = scanner.name()
            if not isinstance(value, dict) or not (field in value or OTHER_FIELDS in value):
                raise CaseError(f"'{name}' has no field '{field}'")
            name, value = field, known_value(value, field)
        if scanner.word == "(" and not (in_table and scanner.spaced):
            return read_part(value, self.arguments(matrix(value)), self._cells)
        return value


def _struct(arguments: list[Any]) -> dict[str, Any]:
    names, values = arguments[::2], arguments[1::2]
    plain = not any(isinstance(value, list) for value in values)  # Cells make an array of structs.
    if len(names) != len(values) or not plain or not all(isinstance(each, str) for each in names):
        raise CaseError("these arguments of struct are not supported")
    return dict(zip(names, values, strict=True))
