"""Cut a RAW file into lines of fields, which commas or blanks separate."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from sable.errors import CaseError
from sable.formats.limits import MAX_RAW_LINE_LENGTH, MAX_RAW_LINES

_FIELD = re.compile(
    r"""[^\s,/'"]+
    | '.{0,200}?'(?![^\s,/]) | '[^']*' | "[^"]*"   # 'O'HARE' is one name
    | ,(?=\s*,)                                    # an empty field
    | /.* | ['"]""",
    re.VERBOSE,
)


class Line(NamedTuple):
    number: int
    fields: list[Any]
    """Text, with its quotes; None for an empty field."""
    comment: str

    def field(self, position: int) -> Any:
        return self.fields[position] if position < len(self.fields) else None

    def how_many(self, position: int, name: str) -> int:
        """A field that says how much more of the record follows."""
        text = self.field(position) or "0"
        if not re.fullmatch(r"\+?[0-9]{1,6}", text):
            raise CaseError(f"line {self.number}: {name} must be a count, not {text[:40]!r}")
        return int(text)


class LineReader:
    def __init__(self, text: str) -> None:
        if text.count("\n") > MAX_RAW_LINES:
            raise CaseError(f"the file passes the limit of {MAX_RAW_LINES:,} lines")
        lines = text.rstrip("\x1a\0 \n").split("\n")  # DOS tools end a file with Ctrl-Z.
        self._lines: Iterator[tuple[int, str]] = enumerate(lines, 1)
        self._returned: Line | None = None
        self.count = len(lines)

    def next(self) -> Line | None:
        """The next line that has any fields, or None at the end of the file."""
        if line := self._returned:
            self._returned = None
            return line
        for number, text in self._lines:
            if not text.lstrip().startswith("@!") and (line := _split(number, text)).fields:
                return line
        return None

    def give_back(self, line: Line | None) -> None:
        self._returned = line

    def skip_titles(self) -> None:
        """The two lines of free text, which may be empty."""
        for _ in range(2):
            next((text for _, text in self._lines if not text.startswith("@!")), None)


def _plain_fields(text: str) -> list[str] | None:
    """The fast path, for a line with no comment, no empty field and only simple quotes."""
    if '"' in text or "/" in text or ",," in "," + "".join(text.split()):
        return None
    first, *parts = text.split("'")
    fields = first.replace(",", " ").split()
    while parts:
        if len(parts) < 2 or not (parts[1].startswith((",", " ")) or parts[1:] == [""]):
            return None
        fields += [f"'{parts[0]}'", *parts[1].replace(",", " ").split()]
        del parts[:2]
    return fields


def _split(number: int, text: str) -> Line:
    if len(text) > MAX_RAW_LINE_LENGTH:
        raise CaseError(f"line {number} passes the limit of {MAX_RAW_LINE_LENGTH:,} characters")
    if plain := _plain_fields(text):
        return Line(number, plain, "")
    fields: list[Any] = _FIELD.findall(text)
    comment = fields.pop() if fields and fields[-1][0] == "/" else ""
    if "'" in fields or '"' in fields:
        position = next(k for k, field in enumerate(fields, 1) if field in ("'", '"'))
        if fields[0] != "0":  # What follows the zero that ends a section is free text.
            raise CaseError(f"line {number}: the quote in field {position} is not closed")
    if text.lstrip().startswith(","):
        fields.insert(0, ",")
    if "," in fields:
        fields = [None if field == "," else field for field in fields]
    return Line(number, fields, comment)
