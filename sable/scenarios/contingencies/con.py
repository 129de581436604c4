"""PSS/E's contingency description (.con) files, as far as they take elements out of service."""

import re

from sable.errors import InputError
from sable.formats.limits import MAX_RAW_LINE_LENGTH
from sable.scenarios.contingencies.request import DistinctNames, Request, Requests, bus_label

# A quoted text has a bounded length, or each quote that never closes would be sought to the end.
_WORD = re.compile(r"""'.{0,200}?'(?=[\s/]|$)|"[^"]{0,200}"|/.*|[^\s,/]+""")
_TEXT = r"""(?:'[^']*'|"[^"]*"|[^\s'"]+)"""
_OUT = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_AT = rf"(?: (?!FROM |AT )(?P<id>{_TEXT}))? (?:FROM|AT) BUS (?P<i>{_TEXT})"
_FORMS = [
    (kind, re.compile(pattern, re.IGNORECASE))
    for kind, pattern in (
        (
            "branch",
            rf"{_OUT} (?:BRANCH|LINE|TRANSFORMER|THREEWINDING) (?:FROM|AT) BUS (?P<i>{_TEXT})"
            rf" TO BUS (?P<j>{_TEXT})(?: TO BUS (?P<k>{_TEXT}))?"
            rf"(?: (?:CIRCUIT|CKT) (?P<id>{_TEXT}))?",
        ),
        ("generator", rf"{_OUT} (?:MACHINE|UNIT){_AT}"),
        ("load", rf"{_OUT} LOAD{_AT}"),
        ("fixed shunt", rf"{_OUT} SHUNT{_AT}"),
        ("switched shunt", rf"{_OUT} (?:SWSHUNT|SWITCHED SHUNT){_AT}"),
        ("bus", rf"{_OUT} BUS (?P<i>{_TEXT})"),
        ("DC line", rf"BLOCK (?:TWOTERMDC|MULTITERMDC|VSCDC|DCLINE) (?P<name>{_TEXT})"),
        ("generator", rf"BLOCK FACTS (?P<name>{_TEXT})"),
    )
]
_NO_EFFECT = ("COM", "BUSNAMES", "BUSNUMBERS", "ECHO")


def looks_like_con(text: str) -> bool:
    opening = re.search(r"(?im)^[ \t]*CONTINGENCY\b", text)
    return bool(opening and re.search(r"(?im)^[ \t]*END[ \t]*$", text[opening.end() :]))


def from_con(text: str) -> Requests:
    requests: Requests = {}
    names = DistinctNames()  # Labels are cut to twelve characters, so they may repeat.
    name, opened = None, 0
    for number, line in enumerate(text.rstrip("\x1a").split("\n"), 1):
        place = f"line {number}"
        if len(line) > MAX_RAW_LINE_LENGTH:
            raise InputError(f"{place} passes the limit of {MAX_RAW_LINE_LENGTH:,} characters")
        words = [word for word in _WORD.findall(line) if word[0] != "/"]
        keyword = words[0].upper() if words else "COM"
        if keyword in _NO_EFFECT or keyword.startswith(("!", "@!", "#")):
            continue
        if keyword == "END":  # One closes each contingency, and another the file.
            name = None
        elif keyword == "CONTINGENCY":
            if name is not None:
                raise InputError(f"{place}: the contingency of line {opened} has no END")
            label = " ".join(map(_unquoted, words[1:])) or f"line {number}"
            name, opened = names.of(label), number
            requests[name] = []
        elif name is None:
            raise _not_read(place, words, "outside a CONTINGENCY")
        else:
            requests[name].append(_request(place, words))
    if name is not None:
        raise InputError(
            f"line {opened}: this contingency has no END, so the file may be cut short"
        )
    return requests


def _request(place: str, words: list[str]) -> Request:
    statement = " ".join(words)
    for kind, form in _FORMS:
        found = form.fullmatch(statement)
        if not found:
            continue
        parts = {key: _unquoted(text) for key, text in found.groupdict().items() if text}
        buses = tuple(bus_label(parts[key]) for key in "ijk" if key in parts)
        if kind == "branch" and words[1].upper() == "THREEWINDING" and len(buses) < 3:
            break
        id_ = parts.get("id", "1" if kind == "branch" else "")
        return Request(place, kind, name=parts.get("name", ""), buses=buses, id=id_)
    raise _not_read(place, words, "which takes no branch, machine, load, shunt, bus or DC line out")


def _not_read(place: str, words: list[str], why: str) -> InputError:
    if words[0].upper() in ("SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL"):
        why = "which needs a subsystem; leave the list out to study every single outage"
    return InputError(f"{place}: Sable cannot use {' '.join(words)[:80]!r}, {why}")


def _unquoted(word: str) -> str:
    return word[1:-1].strip() if len(word) > 1 and word[0] == word[-1] in "'\"" else word
