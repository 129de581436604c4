"""Tables as CSV that is safe to open in a spreadsheet, which must not run or alter any text."""

import contextlib
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from sable.atomic import atomic_file, check_destination

Append = Callable[[Sequence[str], Iterable[Sequence[Any]]], None]
"""Takes a header and some rows."""

_FORMULA = re.compile(r"\s*[=+\-@'＝＋－＠]|[\t\r\n]")
# Where the list separator is a semicolon or tab, what follows one starts a cell of its own.
_AFTER_SEPARATOR = re.compile(r"(?<=[;\t\r\n])(?=[\s\"]*[=+\-@])")
# These keep their meaning in every locale. From 12 digits on, a number is shown and saved rounded.
_UNHARMED = re.compile(
    r"0|[1-9][0-9]{0,10}|[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}[0-9:.+Z-]*)?"
)
_CONSTANT = re.compile(
    r"true|false|wahr|falsch|vrai|faux|verdadero|falso|vero|#(n/a|[a-z/0]+[!?])", re.IGNORECASE
)
_MONTHS = (
    "january february march april may june july august september october november december "
    "januar februar märz mrz mai juni juli oktober dezember "
    "janvier février mars avril juin juillet août septembre octobre novembre décembre "
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre"
)
_MONTH_WORDS = {month[:n] for month in _MONTHS.split() for n in (3, 4, None)}
# The letters of an exponent, a time of day, an East Asian date and a currency.
_PART_OF_A_NUMBER = re.compile(
    r"(?<=[\d.,])e(?=[+-]?\d)|(?<=\d)t(?=\d)|(?<=\d)\s*[ap]m\b|(?<=\d)\s[ap]$|(?<=\d)[年月日]"
    r"|\b(chf|eur|kr|zł|kč)\b|\br\$"
)
_WORD = re.compile(r"[^\W\d]+")


@contextlib.contextmanager
def csv_table(path: Path, format_version: int = 1) -> Iterator[Append]:
    """Gives a function that appends rows. The last column is the format version."""
    with atomic_file(path) as file:

        def append(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
            text = io.StringIO()
            writer = csv.writer(text)
            if not file.tell():
                text.write("\ufeff")  # Without this mark, Excel assumes an 8-bit encoding.
                writer.writerow([*header, "format_version"])
            writer.writerows([*map(_cell, row), format_version] for row in rows)
            file.write(text.getvalue().encode())

        yield append


def write_csv(
    path: Path,
    names: Sequence[str],
    records: Iterable[dict[str, Any]],
    overwrite: bool,
    format_version: int,
) -> None:
    """A column for each of the names, which is empty where a record lacks it."""
    check_destination(path, overwrite)
    with csv_table(path, format_version) as append:
        append(names, ([record.get(name) for name in names] for record in records))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return kept_as_text(value)
    return value if value == value else ""  # NaN differs from itself.


def kept_as_text(text: str) -> str:
    """With a leading apostrophe if it would become a formula, a number, a date or a time."""
    is_altered = _FORMULA.match(text) or _CONSTANT.fullmatch(text.strip()) or _is_a_value(text)
    text = _AFTER_SEPARATOR.sub("'", text)
    return f"'{text}" if is_altered else text


def _is_a_value(text: str) -> bool:
    """Locales have too many forms to list, so any digit with no ordinary word beside it counts."""
    if _UNHARMED.fullmatch(text):
        return False
    text = unicodedata.normalize("NFKC", text).strip().lower()
    words = _WORD.findall(_PART_OF_A_NUMBER.sub(" ", text))
    return any(map(str.isdigit, text)) and _MONTH_WORDS.issuperset(words)
