"""Text files, with any common separator, encoding and line end. One line is one row."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

from sable.errors import InputError
from sable.formats.text import encoding_of
from sable.grid.network import Network
from sable.scenarios.columns import header_score, no_header, read_header
from sable.scenarios.numerals import Numerals
from sable.scenarios.rows import (
    MOST_TITLE_ROWS,
    Block,
    Missing,
    Row,
    Score,
    check_titles,
    read_blocks,
    scenario_rows,
    up_to_header,
)

MAX_LINE_LENGTH = 16 * 2**20

_SEPARATORS = (",", ";", "\t", "|", " ")
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_delimited(net: Network, file: Any, decimal: str | None) -> Iterator[Block]:
    top, lines = up_to_header(_lines(file), lambda line: _as_header(*line)[1])
    if lines is None:
        raise no_header(top[0][1] if top else "")
    *titles, (number, line) = top
    separator, cells = _as_header(number, line)
    header = read_header(net, cells, number)
    check_titles(header, _readable(titles, separator))
    numerals = Numerals(decimal, separator)
    # pandas writes a missing value as "" if it is alone in its row, even in the last one.
    rows = scenario_rows(
        header,
        number,
        (
            (row, [Missing()] if line == '""' and len(cells) == 1 else _split(row, line, separator))
            for row, line in lines
        ),
    )
    yield from read_blocks(header, rows, numerals, all_text=True)
    numerals.finish()


def table_in_text(file: Any, score: Score) -> tuple[Row, Iterator[Row]] | None:
    """The first line that `score` takes for a header, and the rows below it."""
    lines = _lines(file)
    for number, line in itertools.islice(lines, MOST_TITLE_ROWS + 1):
        separator, cells = _as_header(number, line, score)
        if score(cells):
            return (number, cells), ((row, _split(row, text, separator)) for row, text in lines)
    return None


def _lines(file: Any) -> Iterator[tuple[int, str]]:
    """The lines that hold anything, with their numbers."""
    encoding = encoding_of(file.peek(4)[:4])
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    with io.TextIOWrapper(file, encoding, errors) as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
            if len(line) == MAX_LINE_LENGTH:
                raise InputError(f"row {number} passes the limit of {MAX_LINE_LENGTH:,} characters")
            if not line.isascii() and _UNDECODED.search(line):  # Excel's "CSV" is not UTF-8
                line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
            if (line := line.rstrip("\n\x1a")).strip():  # DOS tools end a file with Ctrl-Z
                yield number, line


def _as_header(number: int, line: str, score: Score = header_score) -> tuple[str, list[str]]:
    """The separator that reveals the most column names, and the cells; none for a lone column."""
    readings = [
        (separator, list(cells))
        for separator in ("", *_SEPARATORS)
        for _, cells in _readable([(number, line)], separator)
    ]
    separator, cells = max(readings, key=lambda reading: score(reading[1]), default=("", []))
    # A sentence that mentions a column is still a title.
    return separator, cells if separator != " " or score(cells) == len(cells) else []


def _readable(lines: list[tuple[int, str]], separator: str) -> Iterator[Row]:
    for number, line in lines:
        with contextlib.suppress(InputError):
            yield number, _split(number, line, separator)


def _split(number: int, line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator.strip(" ") or None) if separator else [line]
    if separator != " ":
        line = re.sub(rf'" +(?={re.escape(separator) or "$"}|$)', '"', line)
    try:
        reader = csv.reader([line], delimiter=separator or "\t", skipinitialspace=True, strict=True)
        return next(reader)
    except csv.Error as error:
        raise InputError(
            f"row {number} has a quote that does not enclose one cell on one line ({error})"
        ) from None
