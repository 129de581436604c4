"""Lists of contingencies: from Python, from CSV or xlsx, or from a PSS/E .con file.

Each form of list becomes the requests of `request.py`, which `lookup.py` finds in the grid.
"""

import io
import os
from collections.abc import Callable, Mapping
from typing import Any

from sable.errors import CaseError, InputError, some_of
from sable.formats.limits import read_bytes
from sable.formats.text import decode
from sable.grid.network import Network
from sable.scenarios.contingencies.con import from_con, looks_like_con
from sable.scenarios.contingencies.contingency import (
    Contingency,
    PowerChange,
    able_to_trip,
    has_effect,
    whole_branch,
    whole_generator,
)
from sable.scenarios.contingencies.lookup import find_contingencies
from sable.scenarios.contingencies.request import Requests, from_mapping
from sable.scenarios.contingencies.table import CONTINGENCY_HEADER, from_table
from sable.scenarios.delimited import TextTable
from sable.scenarios.workbook import WORKBOOK_START, sheets_of, tables_in

__all__ = [
    "Contingency",
    "PowerChange",
    "able_to_trip",
    "find_contingencies",
    "has_effect",
    "read_contingencies",
    "whole_branch",
    "whole_generator",
]


def read_contingencies(
    net: Network, source: Any, find: Callable[..., list[Contingency]] = find_contingencies
) -> list[Contingency]:
    """From a dict, whose rows count from 0, or a file, whose rows count from 1."""
    if isinstance(source, Mapping):
        return find(net, from_mapping(source), first_row=0)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            'contingencies must be a dict, as in {"name": {"branches": [3, 4]}}, or the path of a '
            f"CSV, xlsx or .con file, not {type(source).__name__}"
        )
    try:
        return find(net, _from_file(os.path.expanduser(source)), first_row=1)
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from error
    except (InputError, CaseError) as error:
        raise InputError(f"{source}: {error}") from None


def _from_file(path: str) -> Requests:
    with open(path, "rb") as file:
        content = read_bytes(file)
    if content.startswith(WORKBOOK_START):
        tables = tables_in(sheets_of(io.BytesIO(content)), CONTINGENCY_HEADER)
        if len(tables) > 1:
            raise InputError(f"has contingencies on the sheets {some_of(list(tables))}; keep one")
        (sheet,) = tables.values()
        return from_table(sheet.header, sheet.rows)
    if path.lower().endswith(".con") or looks_like_con(decode(content[: 2**16])):
        return from_con(decode(content))
    table = TextTable(io.BufferedReader(io.BytesIO(content)), CONTINGENCY_HEADER)
    return from_table(table.header, table.rows(table.lines))
