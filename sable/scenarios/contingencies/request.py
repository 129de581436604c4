"""An element as a list names it, before it is looked up in a grid."""

import unicodedata
from typing import Any, NamedTuple

PLURALS = {
    "branches": "branch",
    "generators": "generator",
    "loads": "load",
    "shunts": "shunt",
    "buses": "bus",
}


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


Requests = dict[str, list[Request]]
"""By the contingency's name."""


def spelled_alike(text: Any) -> str:
    """Names and ids match whatever their capitals, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).upper()
