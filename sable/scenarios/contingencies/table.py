"""A CSV or xlsx list: a row for each element, or a row for each contingency."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from sable.errors import InputError, SableWarning, warn
from sable.scenarios.cells import (
    REMARKS,
    HeaderRule,
    Missing,
    Row,
    cell_text,
    is_empty,
    is_total,
    outside_the_columns,
    shown,
)
from sable.scenarios.contingencies.request import (
    PLURALS,
    DistinctNames,
    Request,
    Requests,
    bus_label,
    spelled_alike,
)

_SPELLINGS = {
    "contingency": "contingency contingency_name label",
    "kind": "kind type element element_type",
    "row": "row",
    "name": "name element_name",
    "bus": "bus from_bus from",
    "to_bus": "to_bus to",
    "third_bus": "third_bus",
    "id": "id circuit ckt circuit_id",
    "notes": " ".join(REMARKS),
    **{plural: f"{plural} {singular}" for plural, singular in PLURALS.items() if singular != "bus"},
    "buses": "buses",
}
_COLUMNS = {spelling: column for column, text in _SPELLINGS.items() for spelling in text.split()}
_KINDS = {
    **{each: kind for plural, kind in PLURALS.items() for each in (plural, kind)},
    **dict.fromkeys(("line", "transformer", "trafo", "switch"), "branch"),
    **{each: each for each in ("fixed shunt", "switched shunt")},
    **dict.fromkeys(("gen", "machine", "unit"), "generator"),
    **dict.fromkeys(("dc line", "dc_line", "dcline", "hvdc", "link"), "DC line"),
}
_ELEMENT_COLUMNS = ("row", "name", "bus", "to_bus", "third_bus", "id")
_WHOLE_NUMBER = re.compile("[0-9]{1,18}")
_BY_BUSES = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18})(?:-([0-9]{1,18}))?)?(?: *: *(\S+))?")
# Left in a name by an export or a web page, these would split its contingency in two.
_INVISIBLE = re.compile("[\\x00\\u200b\\ufeff]")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:[,\s][0-9]{3})+")


def _score(cells: Sequence[Any]) -> int:
    """How many cells name a column; 0 unless they name both the contingency and its elements."""
    known = [column for column in map(_column, cells) if column]
    has_label = "contingency" in known or "name" in known
    return len(known) if has_label and {"kind", *PLURALS}.intersection(known) else 0


def _no_header(first_row: str) -> InputError:
    return InputError(
        "found no header such as 'contingency,kind,row,name,bus,to_bus,id' or "
        "'contingency,branches,generators,loads,shunts'"
    )


CONTINGENCY_HEADER = HeaderRule(_score, _no_header)


def from_table(header: Row, rows: Iterator[Row]) -> Requests:
    columns = _columns(*header)
    requests: dict[str, list[Request]] = {}
    names: dict[str, str] = {}
    distinct = DistinctNames()
    singular = [cell for cell in map(_text, header[1]) if cell.lower() in PLURALS.values()]
    singular = [cell for cell in singular if cell.lower() != "bus"]
    for number, cells in rows:
        record = _record(number, columns, cells)
        place = f"row {number}"
        label = record["contingency"]
        if not label:
            raise InputError(f"{place}: the contingency has no name; repeat it in each of its rows")
        found = [each for plural in PLURALS for each in _listed(place, plural, record[plural])]
        is_whole = bool(found)
        if not found or any(record[column] for column in ("kind", *_ELEMENT_COLUMNS)):
            found.append(_element(place, record))
        if is_total(label):
            warn(f"{place} is read as a contingency, but is labelled {shown(label)}", SableWarning)
        if is_whole and "kind" not in columns:  # The list has a row for each contingency.
            name = distinct.of(label)
            if name != label and singular:
                raise InputError(f"{place}: {_repeated(label, singular[0])}")
        else:  # A slip in its capitals must not split a double outage into two single ones.
            name = names.setdefault(spelled_alike(label), label)
        requests.setdefault(name, []).extend(found)
    return {**requests}


def _repeated(label: str, column: str) -> str:
    """A column "branch" suits a row for each element as well as a row for each contingency."""
    return (
        f"{shown(label)} repeats, which under {shown(column)} could mean one contingency or two; "
        "list what goes out together in one cell, or use different names"
    )


def _columns(number: int, cells: Sequence[Any]) -> list[str]:
    columns = list(map(_column, cells))
    if "contingency" not in columns:
        columns[columns.index("name")] = "contingency"
    for position, (column, cell) in enumerate(zip(columns, cells, strict=True), 1):
        place = f"row {number}, column {position} ({shown(cell)})"
        if not column and not is_empty(cell):
            raise InputError(f"{place}: is not one of {', '.join(_SPELLINGS)}")
        if column not in ("", "notes") and column in columns[: position - 1]:
            raise InputError(f"{place}: repeats column {columns.index(column) + 1}")
    return columns


def _record(number: int, columns: list[str], cells: Sequence[Any]) -> dict[str, str]:
    """A row's text in every column that a list may have."""
    record = dict.fromkeys(_SPELLINGS, "")
    for position, (column, cell) in enumerate(itertools.zip_longest(columns, cells), 1):
        if isinstance(cell, Missing):
            raise InputError(f"row {number}, column {position}: {cell.problem}")
        if column:
            record[column] = _text(cell)
        elif not is_empty(cell):
            raise InputError(f"row {number}, column {position}: {outside_the_columns(cell)}")
    return record


def _element(place: str, record: dict[str, str]) -> Request:
    kind = _KINDS.get(record["kind"].lower())
    if kind is None:
        expected = f"the kind must be one of {', '.join(PLURALS.values())}"
        raise InputError(f"{place}: {expected}, not {shown(record['kind'])}")
    buses = tuple(
        bus_label(record[each]) for each in ("bus", "to_bus", "third_bus") if record[each]
    )
    ways = bool(record["row"]) + bool(record["name"]) + bool(buses)
    if ways != 1 or (record["id"] and not buses):
        raise InputError(f"{place}: give the {kind} in one way: by row, by name, or by bus and id")
    if buses and len(buses) not in ((2, 3) if kind == "branch" else (1,)):
        needed = "two or three buses" if kind == "branch" else "one bus"
        raise InputError(f"{place}: a {kind} needs {needed}, not {len(buses)}")
    if record["row"]:
        if kind not in ("branch", "generator"):
            raise InputError(f"{place}: a {kind} has no row; give its bus")
        if not _WHOLE_NUMBER.fullmatch(record["row"]):
            raise InputError(f"{place}: the row must be a number, not {shown(record['row'])}")
        return Request(place, kind, row=int(record["row"]))
    if kind == "bus" and not buses:
        return Request(place, kind, buses=(record["name"],))
    return Request(place, kind, name=record["name"], buses=buses, id=record["id"])


def _listed(place: str, plural: str, cell: str) -> Iterator[Request]:
    """A cell such as "3 4", or "101-102:2; North tie"."""
    kind = PLURALS[plural]
    for group in filter(None, map(str.strip, cell.split(";"))):
        words = re.split(r"[\s,]+", group)
        is_list = all(map(_BY_BUSES.fullmatch, words))
        # A plain blank is the usual separator, so it groups digits only as in "1 001".
        grouped = filter(_GROUPED.fullmatch, re.split(",? +(?!0)", group) if is_list else ())
        request = partial(Request, place, kind, grouped=tuple(grouped))
        for item in words if is_list else [group]:
            found = _BY_BUSES.fullmatch(item)
            buses = tuple(int(each) for each in found.groups()[:3] if each) if found else ()
            if _WHOLE_NUMBER.fullmatch(item) and kind in ("branch", "generator"):
                yield request(row=int(item))
            elif found and (len(buses) > 1) == (kind == "branch"):
                yield request(buses=buses, id=found[4] or "")
            else:
                yield request(name=item, buses=(item,) if kind == "bus" else ())


def _column(cell: Any) -> str:
    return _COLUMNS.get(re.sub(r"[\s_-]+", "_", _text(cell).lower()), "")


def _text(cell: Any) -> str:
    text = _INVISIBLE.sub("", cell_text(cell)).strip()
    # pandas writes 3 as 3.0 in a column that has empty cells.
    return re.sub(r"^([0-9]+)\.0$", r"\1", text)
