"""Results as CSV, safe to open in a spreadsheet."""

import contextlib
import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sable.atomic import atomic_file
from sable.store.labels import kept_as_text
from sable.store.layout import FIELDS, FORMAT_VERSION, Rows


@contextlib.contextmanager
def csv_table(path: Path) -> Iterator[Callable[[Sequence[str], Iterable[Sequence[Any]]], None]]:
    """Gives a function that appends rows under a header. The last column is the format version."""
    with atomic_file(path) as file:

        def append(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
            text = io.StringIO()
            writer = csv.writer(text)
            if not file.tell():
                text.write("\ufeff")  # or Excel takes the file for an 8-bit encoding
                writer.writerow([*header, "format_version"])
            writer.writerows([*map(_cell, row), FORMAT_VERSION] for row in rows)
            file.write(text.getvalue().encode())

        yield append


@contextlib.contextmanager
def csv_writer(path: Path, manifest: dict[str, Any]) -> Iterator[Callable[[Rows], None]]:
    """Gives a function that appends rows. The file appears when the block ends without error."""
    names = [f"{f}:{label}" for f in manifest["fields"] for label in manifest["axes"][FIELDS[f]]]
    with csv_table(path) as write:

        def append(rows: Rows) -> None:
            leading = rows.scenario_columns()
            columns = (np.asarray(column).tolist() for column in leading.values())
            fields = np.hstack([np.empty((len(rows.status), 0)), *rows.fields.values()])
            lines = zip(*columns, fields, strict=True)
            write([*leading, *names], ([*start, *rest.tolist()] for *start, rest in lines))

        yield append


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value if value == value else ""
    return kept_as_text(value)
