"""Tables in text files, with any common separator, encoding and line end.

One line is one row. The lines are numbered here, so that a message names the row that an editor
shows, and `pyarrow.csv` splits them into cells one batch at a time.
"""

import functools
import io
import re
from collections.abc import Iterator, Sequence
from typing import IO, Any

import pyarrow
import pyarrow.csv

from sable.errors import InputError
from sable.formats.text import encoding_of
from sable.scenarios.cells import HeaderRule, Row, outside_the_columns, split_at_header

MAX_LINE_LENGTH = 16 * 2**20

_NO_SEPARATOR = "\x1f"
"""Stands in for the separator of a file of one column, whose cells may hold any of the others."""
_SEPARATORS = (_NO_SEPARATOR, ",", ";", "\t", "|", " ")

_SAMPLE_BYTES = 2**16
_FIRST_BATCH_CHARACTERS = 2**16
_BATCH_CHARACTERS = 2**21
_LARGEST_BATCH_CHARACTERS = 2**24

_QUOTED = '(?:"[^"]*")+'

Line = tuple[int, str]
"""Its number from 1, and its text."""


class TextTable:
    """The table below the header that `rule` finds in a seekable file. It can be read once."""

    separator: str
    header: Row
    titles: list[Row]

    def __init__(self, file: IO[bytes], rule: HeaderRule) -> None:
        as_header = functools.cache(lambda line: _as_header(line, rule))
        top, body = split_at_header(_lines(file), lambda line: as_header(line)[1], rule)
        if body is None:
            raise rule.not_found(top[0][1] if top else "")
        *titles, header = top
        self._body = body
        self.separator, names = as_header(header)
        self.header = header[0], names
        self.titles = [(title[0], _title_cells(title, self.separator)) for title in titles]

    def batches(self) -> Iterator[tuple[list[int], list[pyarrow.Array]]]:
        """The numbers of some rows that are not empty, and their text under each header cell."""
        width = len(self.header[1])
        for lines in self._batches_of_lines(width):
            yield [number for number, _ in lines], _columns(lines, self.separator, width)

    def rows(self) -> Iterator[Row]:
        for numbers, columns in self.batches():
            cells = zip(*(column.to_pylist() for column in columns), strict=True)
            yield from zip(numbers, cells, strict=True)

    def _batches_of_lines(self, width: int) -> Iterator[list[Line]]:
        """The first batch is small, as numbers are read faster once it has shown their form."""
        is_empty = re.compile(rf'(?:[\s{re.escape(self.separator)}]|"\s*")*').fullmatch
        # Each column of a batch takes time to set up, so a wide table gets larger batches.
        size = min(_BATCH_CHARACTERS + 1000 * width, _LARGEST_BATCH_CHARACTERS)
        batch, room = [], _FIRST_BATCH_CHARACTERS
        for number, text in self._body:
            # pandas writes a missing value as "" if it is alone in its row.
            if is_empty(text) and not (width == 1 and text == '""'):
                continue
            batch.append((number, text))
            # Each cell and each line takes memory, however short it is.
            room -= len(text) + width + 100
            if room < 0:
                yield batch
                batch, room = [], size
        if batch:
            yield batch


def _lines(file: IO[bytes]) -> Iterator[Line]:
    """The lines that hold anything."""
    encoding, number = encoding_of(_telling_sample(file)), 0
    try:
        with io.TextIOWrapper(file, encoding) as text:
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
                if len(line) == MAX_LINE_LENGTH:
                    raise InputError(
                        f"row {number} passes the limit of {MAX_LINE_LENGTH:,} characters"
                    )
                # DOS tools end a file with Ctrl-Z.
                line = line.removeprefix("\ufeff").rstrip("\n\x1a")
                if line.strip():
                    yield number, line
    except UnicodeError:
        raise InputError(
            f"is not {encoding} text throughout, from row {number + 1} or a little later; "
            "save it as UTF-8"
        ) from None


def _telling_sample(file: IO[bytes]) -> bytes:
    """The first piece of a file that is not ASCII, which all encodings but the wide ones share."""
    sample = file.read(_SAMPLE_BYTES)
    if sample.isascii():
        pieces = iter(lambda: file.read(_SAMPLE_BYTES), b"")
        sample = next((piece for piece in pieces if not piece.isascii()), sample)
    file.seek(0)
    return sample


def _as_header(line: Line, rule: HeaderRule) -> tuple[str, Sequence[str]]:
    """The separator that reveals the most column names, and the line's cells with it."""
    readings = {separator: _title_cells(line, separator) for separator in _SEPARATORS}
    separator = max(readings, key=lambda each: rule.score(readings[each]))
    cells = readings[separator]
    if separator == " " and rule.score(cells) < len(cells):
        return separator, []  # A sentence that mentions a column is still a title.
    return separator, cells


def _title_cells(line: Line, separator: str) -> Sequence[str]:
    """All the cells of a line that may be a title; none if its quotes are not in order."""
    try:
        text = _regular(*line, separator)
    except InputError:
        return []
    if '"' not in text:
        return text.split(separator)
    _, other_widths = _parse([text], separator, width=1)
    return [column[0].as_py() for column in _columns([line], separator, other_widths.get(0, 1))]


def _columns(lines: Sequence[Line], separator: str, width: int) -> list[pyarrow.Array]:
    """The text of these lines in `width` columns. A short line ends in empty cells."""
    texts = [_regular(number, text, separator) for number, text in lines]
    table, other_widths = _parse(texts, separator, width)
    if other_widths:
        for index, found in other_widths.items():
            texts[index] = _resized(lines[index][0], texts[index], separator, found, width)
        table, _ = _parse(texts, separator, width)
    return list(table.combine_chunks().to_batches()[0].columns)


def _parse(texts: list[str], separator: str, width: int) -> tuple[pyarrow.Table, dict[int, int]]:
    """The lines of `width` cells as a table of text, and the widths of the others by index."""
    other_widths: dict[int, int] = {}

    def set_aside(row: Any) -> str:
        other_widths[row.number - 1] = row.actual_columns
        return "skip"

    content = "\n".join([*texts, ""]).encode()
    table = pyarrow.csv.read_csv(
        pyarrow.BufferReader(content),
        pyarrow.csv.ReadOptions(
            column_names=["cell"] * width, block_size=len(content) + 1, use_threads=False
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        pyarrow.csv.ConvertOptions(column_types={"cell": pyarrow.string()}, check_utf8=False),
    )
    return table, other_widths


def _resized(number: int, text: str, separator: str, found: int, width: int) -> str:
    """A line of `found` cells, with empty cells added or removed to make `width`."""
    if found < width:
        return text + separator * (width - found)
    kept, *beyond = text.rsplit(separator, found - width)
    for column, cell in enumerate(beyond, width + 1):
        if cell.strip() not in ("", '""'):
            raise InputError(f"row {number}, column {column}: {outside_the_columns(cell)}")
    return kept


def _regular(number: int, text: str, separator: str) -> str:
    """A line as PyArrow expects it: no padding around quotes, and one space as a separator."""
    if '"' not in text:
        return " ".join(text.split()) if separator == " " else text
    if separator == " ":
        text = " ".join(re.findall(r'(?:"[^"]*"|\S)+', text))
    whole_line, padded_cell = _quoting_patterns(separator)
    if whole_line.fullmatch(text):
        return text
    text = padded_cell.sub(r"\1\2", text)
    if not whole_line.fullmatch(text):
        raise InputError(f"row {number} has a quote that does not enclose one cell on one line")
    return text


@functools.cache
def _quoting_patterns(separator: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """A line whose quotes each enclose a whole cell, and a quoted cell with spaces around it."""
    mark = re.escape(separator)
    cell = f'(?:{_QUOTED}|(?! *")[^{mark}]*)'
    whole_line = f"{cell}(?:{mark}{cell})*"
    padded_cell = f"(^|{mark}) *({_QUOTED}) *(?={mark}|$)"
    return re.compile(whole_line), re.compile(padded_cell)
