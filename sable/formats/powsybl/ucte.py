"""Check the records of a UCTE-DEF file, since pypowsybl refuses one without saying where."""

import re
from typing import NamedTuple

from sable.errors import CaseError
from sable.formats.limits import MAX_ROWS, Budget


class _Field(NamedTuple):
    name: str
    first: int
    last: int
    """Columns, counted from 1 as in the format's definition."""
    pattern: str
    expected: str


def _numbers(**columns: tuple[int, int]) -> list[_Field]:
    pattern = r"([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)?"
    return [_Field(name, *where, pattern, "a number") for name, where in columns.items()]


def _integers(**columns: tuple[int, int]) -> list[_Field]:
    return [_Field(name, *at, r"([-+]?\d+)?", "a whole number") for name, at in columns.items()]


def _node(name: str, first: int) -> _Field:
    return _Field(name, first, first + 7, r"\S.{5}\d.?", "a code with a digit in its seventh place")


_ENDS = [_node("node 1", 1), _node("node 2", 10), _Field("order code", 19, 19, r"\S", "given")]
_STATUS = _Field("status", 21, 21, "[012789]", "0, 1, 2, 7, 8 or 9")
_RECORDS = {
    "N": [
        _node("node", 1),
        _Field("status", 23, 23, "[01]?", "0 or 1"),
        _Field("type", 25, 25, "[0-3]?", "0, 1, 2 or 3"),
        *_numbers(voltage=(27, 32), P_load=(34, 40), Q_load=(42, 48)),
        *_numbers(P_generation=(50, 56), Q_generation=(58, 64)),
        *_numbers(P_min=(66, 72), P_max=(74, 80), Q_min=(82, 88), Q_max=(90, 96)),
    ],
    "L": [*_ENDS, _STATUS, *_numbers(R=(23, 28), X=(30, 35), B=(37, 44)), *_integers(I=(46, 51))],
    "T": [
        *_ENDS,
        _STATUS,
        *_numbers(U1=(23, 27), U2=(29, 33), S=(35, 39), R=(41, 46), X=(48, 53), B=(55, 62)),
        *_numbers(G=(64, 69)),
        *_integers(I=(71, 76)),
    ],
    "R": [
        *_ENDS,
        *_numbers(ratio_step=(21, 25), U=(34, 38), phase_step=(40, 44), angle=(46, 50), P=(59, 63)),
        *_integers(
            ratio_taps=(27, 28), ratio_tap=(30, 32), phase_taps=(52, 53), phase_tap=(55, 57)
        ),
    ],
}


def check_ucte(text: str) -> None:
    """Refuse a broken record with its line and field."""
    block, rows = "", Budget(MAX_ROWS, "rows")
    rows.spend(text.count("\n"))
    nodes: set[str] = set()
    for number, line in enumerate(text.split("\n"), 1):
        if line.startswith("##Z"):  # A zone's heading comes among the nodes.
            block = "N"
        elif line.startswith("##"):
            block = "TT" if line.startswith("##TT") else line[2:3]
        elif line.strip() and block in _RECORDS:
            for field in _RECORDS[block]:
                value = line[field.first - 1 : field.last].strip()
                place = f"line {number}: {field.name.replace('_', ' ')}"
                if not re.fullmatch(field.pattern, value, re.ASCII):
                    columns = f"columns {field.first} to {field.last}"
                    raise CaseError(f"{place} ({columns}) must be {field.expected}, not {value!r}")
                if field.name == "node" and value in nodes:
                    raise CaseError(f"{place} {value!r} is listed twice")
                if field.name == "node":
                    nodes.add(value)
                elif field.name.startswith("node") and value not in nodes:
                    raise CaseError(f"{place} is {value!r}, which the ##N block does not list")
