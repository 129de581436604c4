"""The elements that a list names, before they are looked up in a grid, and the list as a dict.

The dict has the form {"name": {"branches": [3, 4], "generators": [1]}}.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from sable.errors import InputError

PLURALS = {
    "branches": "branch",
    "generators": "generator",
    "loads": "load",
    "shunts": "shunt",
    "buses": "bus",
}


class PowerRequest(NamedTuple):
    """A power is to rise by `scale` times itself, and by `mw`."""

    of: str
    """It is "generation", "load", "active load" or "reactive load"."""
    scale: float
    mw: float
    takers: tuple[tuple[Any, float], ...] = ()
    """The buses that make up for it, each with its share."""
    is_move: bool = False
    """Whether they take a load over. Otherwise they change their generation."""


class Request(NamedTuple):
    """One of `row`, `name` and `buses` is given."""

    place: str
    """For messages, such as "line 12"."""
    kind: str
    """One of the values of `PLURALS`, or "fixed shunt", "switched shunt" or "DC line"."""
    row: int | None = None
    name: str = ""
    buses: tuple[Any, ...] = ()
    """Numbers, text ids or names."""
    id: str = ""
    """The circuit of a branch, or what tells the generators, loads or shunts at a bus apart."""
    grouped: tuple[str, ...] = ()
    """Texts in its cell, such as "1,200", that were read as lists but look like one number."""
    action: str = "open"
    """Or "close" for a branch, or "change" for the power of a bus or generator."""
    power: PowerRequest | None = None

    def describe(self) -> str:
        """Such as "branch between buses 1 and 2 with id '3'"."""
        if not self.buses:
            return f"{self.kind} named {self.name[:60]!r}"
        *first, last = map(str, self.buses)
        where = f"between buses {', '.join(first)} and {last}" if first else f"at bus {last}"
        return f"{self.kind} {where}" + (f" with id {self.id[:20]!r}" if self.id else "")


class Region(NamedTuple):
    by: str
    """It is "area", "zone", "kv" or "bus"."""
    which: str


class Singles(NamedTuple):
    """A contingency for each element of one kind in a region."""

    place: str
    kind: str
    """It is "generator", "branch" for those inside, or "tie" for the branches that lead out."""
    regions: tuple[Region, ...]
    """A second one is where the ties must lead."""
    skipped: tuple[Request, ...]


Requests = dict[str, list[Request] | Singles]
"""By the contingency's name."""


class DistinctNames:
    """Gives a name that is taken a number, as in "A (2)"."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def of(self, label: str) -> str:
        name = label
        while self._uses[name]:
            self._uses[label] += 1
            name = f"{label} ({self._uses[label]})"
        self._uses[name] = 1
        return name


def spelled_alike(text: Any) -> str:
    """Names and ids match whatever their capitals, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).upper()


def bus_label(text: str) -> int | str:
    """A bus's number, or else its name."""
    return int(text) if re.fullmatch("[0-9]{1,18}", text) else text


def from_mapping(contingencies: Mapping[Any, Any]) -> Requests:
    requests: Requests = {}
    for key, groups in contingencies.items():
        place, keys = f"contingency {key!r}", ", ".join(map(repr, PLURALS))
        if not isinstance(groups, Mapping):
            raise InputError(f"{place} must be a dict with any of {keys}, not {groups!r:.60}")
        if str(key) in requests:
            raise InputError(f"{place} is there twice")
        requests[str(key)] = listed = []
        for plural, items in groups.items():
            if plural not in PLURALS:
                raise InputError(f"{place} has the key {plural!r}, but takes {keys}")
            if isinstance(items, str) or not isinstance(items, Iterable):
                items = [] if items is None else [items]
            listed += [_request(place, PLURALS[plural], _plain(each)) for each in items]
    return requests


def _request(place: str, kind: str, item: Any) -> Request:
    if isinstance(item, Integral) and not isinstance(item, bool):
        if kind in ("branch", "generator"):
            return Request(place, kind, row=int(item))
        return Request(place, kind, buses=(item,))
    if isinstance(item, str):
        if kind == "bus":
            return Request(place, kind, buses=(item,))
        return Request(place, kind, name=item)
    # For each length of a tuple, how many of its entries are buses. Then comes the id.
    shapes = {"branch": {2: 2, 3: 2, 4: 3}, "bus": {}}.get(kind, {1: 1, 2: 1})
    if isinstance(item, tuple) and len(item) in shapes:
        count, parts = shapes[len(item)], tuple(map(_plain, item))
        if all(isinstance(part, int | str) for part in parts):
            return Request(place, kind, buses=parts[:count], id="".join(map(str, parts[count:])))
    forms = {
        "branch": "a row, a name, or a tuple (bus, bus[, third bus][, circuit])",
        "generator": "a row, a name, or a tuple (bus[, id])",
        "bus": "a number or a name",
    }.get(kind, "a bus number, a name, or a tuple (bus, id)")
    raise InputError(f"{place}: a {kind} is given as {forms}, not {item!r:.60}")


def _plain(item: Any) -> Any:
    return item.item() if isinstance(item, np.generic) else item
