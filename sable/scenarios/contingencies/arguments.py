"""Contingencies as a dict: {"name": {"branches": [3, 4], "generators": [1]}}."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from sable.errors import InputError
from sable.scenarios.contingencies.request import PLURALS, Request, Requests


def from_mapping(contingencies: Mapping[Any, Any]) -> Requests:
    requests: Requests = {}
    for key, groups in contingencies.items():
        place, keys = f"contingency {key!r}", ", ".join(map(repr, PLURALS))
        if not isinstance(groups, Mapping):
            raise InputError(f"{place} must be a dict with any of {keys}, not {groups!r:.60}")
        if str(key) in requests:
            raise InputError(f"{place} is there twice")
        requests[str(key)] = []
        for plural, items in groups.items():
            if plural not in PLURALS:
                raise InputError(f"{place} has the key {plural!r}, but takes {keys}")
            if isinstance(items, str) or not isinstance(items, Iterable):
                items = [] if items is None else [items]
            requests[str(key)] += [_request(place, PLURALS[plural], _plain(each)) for each in items]
    return requests


def _request(place: str, kind: str, item: Any) -> Request:
    has_rows = kind in ("branch", "generator")
    if isinstance(item, Integral) and not isinstance(item, bool):
        return (
            Request(place, kind, row=int(item)) if has_rows else Request(place, kind, buses=(item,))
        )
    if isinstance(item, str):
        return (
            Request(place, kind, buses=(item,))
            if kind == "bus"
            else Request(place, kind, name=item)
        )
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
