"""Tables in text files, with any common separator, encoding and line end.

A row keeps the number that a spreadsheet shows. `pyarrow.csv` reads whole batches
of ordinary lines as numbers. Any line can also be split into cells of text, which is slower.
"""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from sable.arrays import Floats
from sable.errors import InputError
from sable.formats.text import unicode_encoding
from sable.scenarios.cells import HeaderRule, Missing, Row, split_at_header
from sable.scenarios.header import Header

MAX_LINE_LENGTH = 16 * 2**20

_MOST_LINES_IN_A_CELL = 100
_NO_SEPARATOR = "\x1f"
"""Stands in for the separator of a file of one column, whose cells may hold any of the others."""
_SEPARATORS = (_NO_SEPARATOR, ",", ";", "\t", "|", " ")
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")
_WORD = re.compile(r'(?:"[^"]*")+|\S+')

Line = tuple[int, str]
"""Its number from 1, and its text."""


class TextTable:
    """The table below the header that `rule` finds in a file. It can be read once."""

    separator: str
    header: Row
    titles: list[Row]
    lines: Iterator[Line]
    """Those below the header that are not empty."""

    def __init__(self, file: io.BufferedReader, rule: HeaderRule) -> None:
        top, body = split_at_header(_lines(file), lambda line: _as_header(line, rule)[1], rule)
        if body is None:
            raise rule.not_found(top[0][1] if top else "")
        *titles, header = top
        self.separator, names = _as_header(header, rule)
        self.header = header[0], names
        self.titles = [(title[0], _title_cells(title, self.separator)) for title in titles]
        is_empty = re.compile(rf'(?:[\s{re.escape(self.separator)}]|"\s*")*').fullmatch
        rows = _with_whole_cells(body, self.separator)
        self.lines = (line for line in rows if not is_empty(line[1]) or self._is_missing(line))

    def next_lines(self, characters: int) -> list[Line]:
        """About so much of the table, and at least one line until it ends."""
        batch, width = [], len(self.header[1])
        for line in self.lines:
            batch.append(line)
            # Each cell and each line takes memory, however short it is.
            characters -= len(line[1]) + width + 100
            if characters < 0:
                break
        return batch

    def rows(self, lines: Iterable[Line]) -> Iterator[Row]:
        for line in lines:
            yield line[0], [Missing()] if self._is_missing(line) else _cells(line, self.separator)

    def _is_missing(self, line: Line) -> bool:
        """pandas writes a missing value as "" if it is alone in its row."""
        return line[1] == '""' and len(self.header[1]) == 1


def parse_ordinary(
    lines: list[Line], separator: str, header: Header, mark: str
) -> tuple[Floats, list[list[str]]] | None:
    """The (B, k) numbers, with NaN for empty cells, and the columns of labels.

    It gives None if a line has anything unusual, such as grouped digits, a stray quote or an error.
    """
    import pyarrow.csv

    content = _ordinary_text([text for _, text in lines], separator)
    if content is None:
        return None
    types = {
        "number": pyarrow.float64(),
        "switch": pyarrow.bool_(),
        "text": pyarrow.string(),
        "blank": pyarrow.null(),
    }
    kinds = _kinds_of_columns(header, _cells(lines[0], separator))
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=kinds, block_size=len(content), use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                decimal_point=mark,
                null_values=[""],
                quoted_strings_can_be_null=False,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    (batch,) = table.combine_chunks().to_batches()
    numbers = batch.select(header.numbers)
    if "switch" in kinds:
        numbers = numbers.cast(pyarrow.schema([(n, types["number"]) for n in numbers.column_names]))
    # Unlike a column's own to_numpy, a tensor's does not import pandas.
    values = numbers.to_tensor(null_to_nan=True).to_numpy()
    if (~np.isfinite(values)).sum() > sum(column.null_count for column in numbers.columns):
        return None  # PyArrow takes "nan" and "inf" for numbers.
    return values, [batch.column(position).to_pylist() for position in header.labels]


def _ordinary_text(texts: list[str], separator: str) -> bytes | None:
    """The lines for PyArrow; None unless each pair of quotes encloses one whole cell."""
    content = "\n".join(texts)
    inside_a_cell = f"[^{re.escape(separator)}\n]"
    quoted_cell = f'"(?<!{inside_a_cell}")[^"\n]*"(?:"[^"\n]*")*(?!{inside_a_cell})'
    if '"' in content and '"' in re.sub(quoted_cell, "", content):
        return None
    if separator == " ":  # Spaces may align the columns.
        words_of = _WORD.findall if '"' in content else str.split
        content = "\n".join(" ".join(words_of(text)) for text in texts)
    return f"{content}\n".encode()


def _kinds_of_columns(header: Header, cells: list[str]) -> list[str]:
    """What each column holds, in lines like the one that has these cells."""
    kinds = ["text"] * len(header.names) + ["blank"] * (len(cells) - len(header.names))
    for position in header.blank:
        kinds[position] = "blank"
    for position, argument in zip(header.numbers, header.columns.argument, strict=True):
        is_word = position < len(cells) and cells[position].isalpha()
        kinds[position] = "switch" if argument == "closed" and is_word else "number"
    return kinds


def _lines(file: io.BufferedReader) -> Iterator[Line]:
    """The lines that hold anything."""
    encoding = unicode_encoding(file.peek())
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    with io.TextIOWrapper(file, encoding, errors) as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
            if len(line) == MAX_LINE_LENGTH:
                raise InputError(
                    f"row {number} is longer than the limit of {MAX_LINE_LENGTH:,} characters"
                )
            # Each line is judged alone, since files are joined from the exports of several tools.
            if not line.isascii() and _NOT_UTF_8.search(line):
                line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            # DOS tools end a file with Ctrl-Z.
            line = line.removeprefix("\ufeff").rstrip("\n\x1a")
            if line.strip():
                yield number, line


def _with_whole_cells(lines: Iterator[Line], separator: str) -> Iterator[Line]:
    """Join the lines of a quoted cell, as a spreadsheet writes a remark with line breaks."""
    is_cut = re.compile(rf'(?:^|{re.escape(separator)})"(?:[^"]|"")*+$').search
    joined = 0
    for line, text in lines:
        number = line - joined
        if text.count('"') % 2 and is_cut(text):
            for last, more in itertools.islice(lines, _MOST_LINES_IN_A_CELL):
                text, joined = f"{text} {more}", last - number
                if text.count('"') % 2 == 0 or len(text) > MAX_LINE_LENGTH:
                    break
        yield number, text


def _as_header(line: Line, rule: HeaderRule) -> tuple[str, list[str]]:
    """The separator that reveals the most column names, and the line's cells with it."""
    readings = {separator: _title_cells(line, separator) for separator in _SEPARATORS}
    separator = max(readings, key=lambda each: rule.score(readings[each]))
    cells = readings[separator]
    if separator == " " and rule.score(cells) < len(cells):
        return separator, []  # A sentence that mentions a column is still a title.
    return separator, cells


def _title_cells(line: Line, separator: str) -> list[str]:
    """A title may have stray quotes, and then it has no cells."""
    with contextlib.suppress(InputError):
        return _cells(line, separator)
    return []


def _cells(line: Line, separator: str) -> list[str]:
    number, text = line
    if '"' not in text:
        return text.split() if separator == " " else text.split(separator)
    if separator == _NO_SEPARATOR:  # A spreadsheet may leave tabs after a lone column.
        separator = "\t"
    if separator != " ":  # The csv module allows spaces before a quoted cell, but none after it.
        text = re.sub(f'" +(?={re.escape(separator)}|$)', '"', text)
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        problem = "has a quote that is not closed, or that stands in the middle of a cell"
        raise InputError(f"row {number} {problem}") from None
