"""PSS/E's contingency description (.con) files."""

import math
import re
from collections.abc import Iterator

from sable.errors import InputError
from sable.formats.limits import MAX_RAW_LINE_LENGTH
from sable.scenarios.contingencies.request import (
    DistinctNames,
    PowerRequest,
    Region,
    Request,
    Requests,
    Singles,
    bus_label,
)

Statement = tuple[str, list[str]]
"""Its place in the file, and its words."""

# A quoted text has a bounded length, or each quote that never closes would be sought to the end.
_WORD = re.compile(r"""'.{0,200}?'(?=[\s/]|$)|"[^"]{0,200}"|/.*|[^\s,/]+""")
_TEXT = r"""(?:'[^']*'|"[^"]*"|[^\s'"]+)"""
_NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:E[-+]?[0-9]+)?"
_OUT = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_AT = rf"(?: (?!FROM |AT )(?P<id>{_TEXT}))? (?:FROM|AT) BUS (?P<i>{_TEXT})"
_BRANCH = (
    rf"(?:BRANCH|LINE|TRANSFORMER|THREEWINDING) (?:FROM|AT) BUS (?P<i>{_TEXT})"
    rf" TO BUS (?P<j>{_TEXT})(?: TO BUS (?P<k>{_TEXT}))?(?: (?:CIRCUIT|CKT) (?P<id>{_TEXT}))?"
)
_AMOUNT = rf"(?P<amount>{_NUMBER}) ?(?P<unit>MW|MVAR|PERCENT|PCT|%)"
_OF = "(?P<of>GENERATION|GEN|(?:ACTIVE |REACTIVE )?LOAD)"
_SIGNS = dict.fromkeys(("CHANGE", "ALTER", "MODIFY", "INCREASE", "RAISE"), 1)
_SIGNS |= dict.fromkeys(("DECREASE", "REDUCE"), -1)
_VERB = rf"(?P<verb>SET|{'|'.join(_SIGNS)})"
_HOW_MUCH = rf"(?P<how>TO|BY) {_AMOUNT}(?P<dispatch> DISPATCH)?"
_TO_BUS = rf"FROM BUS (?P<i>{_TEXT}) TO BUS (?P<to>{_TEXT})"


def _form(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


_FORMS = [
    ("branch", _form(rf"(?:{_OUT}|(?P<closes>CLOSE)) {_BRANCH}")),
    ("generator", _form(rf"{_OUT} (?:MACHINE|UNIT){_AT}(?P<dispatch> DISPATCH)?")),
    ("load", _form(rf"{_OUT} LOAD{_AT}")),
    ("fixed shunt", _form(rf"{_OUT} SHUNT{_AT}")),
    ("switched shunt", _form(rf"{_OUT} (?:SWSHUNT|SWITCHED SHUNT){_AT}")),
    ("bus", _form(rf"{_OUT} BUS (?P<i>{_TEXT})")),
    ("DC line", _form(rf"BLOCK (?:TWOTERMDC|MULTITERMDC|VSCDC|DCLINE) (?P<name>{_TEXT})")),
    ("generator", _form(rf"BLOCK FACTS (?P<name>{_TEXT})")),
    ("bus", _form(rf"{_VERB} BUS (?P<i>{_TEXT}) {_OF} {_HOW_MUCH}")),
    ("bus", _form(rf"{_VERB} {_OF} AT BUS (?P<i>{_TEXT}) {_HOW_MUCH}")),
    ("generator", _form(rf"{_VERB} (?:MACHINE|UNIT){_AT}(?: ACTIVE| GENERATION)? {_HOW_MUCH}")),
    ("bus", _form(rf"(?P<verb>MOVE) {_AMOUNT}(?: OF)? {_OF} {_TO_BUS}")),
    ("generator", _form(rf"(?P<verb>MOVE) (?:MACHINE|UNIT) (?P<id>{_TEXT}) {_AMOUNT} {_TO_BUS}")),
]
_SHARE = _form(rf"BUS (?P<i>{_TEXT}) (?P<share>{_NUMBER})")
_SKIPPED = _form(
    rf"(?:FROM )?(?:BUS )?(?P<i>{_TEXT})(?: TO)?(?: BUS)? (?P<j>{_TEXT})"
    rf"(?: TO(?: BUS)? (?P<k>{_TEXT}))?(?:(?: CIRCUIT| CKT)? (?P<id>{_TEXT}))?"
)
_SINGLE_KINDS = {
    **dict.fromkeys(("BRANCH", "BRANCHES", "LINE", "LINES"), "branch"),
    **dict.fromkeys(("UNIT", "UNITS", "MACHINE", "MACHINES", "GENERATOR"), "generator"),
    **dict.fromkeys(("TIE", "TIES"), "tie"),
}
_REGION = "AREA|ZONE|KV|BUS|SUBSYSTEM|SYSTEM"
_SINGLE = _form(
    rf"SINGLE (?:OPEN )?(?P<kind>{'|'.join(_SINGLE_KINDS)})"
    rf" (?:IN|FROM|AT) (?P<by>{_REGION}) (?P<which>{_TEXT})"
    rf"(?: TO (?P<to_by>{_REGION}) (?P<to_which>{_TEXT}))?"
)
_NO_EFFECT = ("COM", "BUSNAMES", "BUSNUMBERS", "ECHO")
_ADVICE = {
    **dict.fromkeys(
        ("SET", *_SIGNS),
        "which is not of the form SET BUS 5 LOAD TO 20 MW or REDUCE BUS 5 GENERATION BY 10 PERCENT",
    ),
    "MOVE": "which is not of the form MOVE 50 PERCENT LOAD FROM BUS 5 TO BUS 6",
    "ADD": "as only a branch can be put into service",
    "SINGLE": "which is not of the form SINGLE BRANCH IN AREA 1, outside any CONTINGENCY",
    **dict.fromkeys(
        ("DOUBLE", "BUSDOUBLE", "PARALLEL"), "as it makes only SINGLE outages; list each pair"
    ),
}


def looks_like_con(text: str) -> bool:
    opening = re.search(r"(?im)^[ \t]*CONTINGENCY\b", text)
    has_block = opening and re.search(r"(?im)^[ \t]*END[ \t]*$", text[opening.end() :])
    return bool(has_block or re.search(r"(?im)^[ \t]*SINGLE[ \t]+\w+[ \t]+(IN|FROM)[ \t]", text))


def from_con(text: str) -> Requests:
    requests: Requests = {}
    names = DistinctNames()  # Labels are cut to twelve characters, so they may repeat.
    skipped: list[Request] = []
    statements = _statements(text)
    for place, words in statements:
        keyword = words[0].upper()
        if keyword == "CONTINGENCY":
            name = names.of(" ".join(map(_unquoted, words[1:])) or place)
            block = _block(statements, place, "contingency")
            requests[name] = [_request(*each, statements) for each in block]
        elif keyword == "SINGLE":
            requests[names.of(f"\n{place}")] = _singles(place, words, tuple(skipped))
        elif " ".join(words).upper() in ("SKIP", "SKIP BRANCH", "SKIP LINE"):
            for each in _block(statements, place, "SKIP"):
                parts = _parts(_SKIPPED, *each, "which names no branch, as 5 TO 6 CIRCUIT 1 does")
                skipped.append(Request(each[0], "branch", None, "", _buses(parts), _circuit(parts)))
        elif keyword != "END":  # One closes the file.
            is_pair = keyword in ("DOUBLE", "BUSDOUBLE", "PARALLEL")
            raise _not_read(place, words, _ADVICE[keyword] if is_pair else "outside a CONTINGENCY")
    return requests


def _statements(text: str) -> Iterator[Statement]:
    for number, line in enumerate(text.rstrip("\x1a").split("\n"), 1):
        place = f"line {number}"
        if len(line) > MAX_RAW_LINE_LENGTH:
            raise InputError(f"{place} passes the limit of {MAX_RAW_LINE_LENGTH:,} characters")
        words = [word for word in _WORD.findall(line) if word[0] != "/"]
        keyword = words[0].upper() if words else "COM"
        if keyword not in _NO_EFFECT and not keyword.startswith(("!", "@!", "#")):
            yield place, words


def _block(statements: Iterator[Statement], opened: str, what: str) -> Iterator[Statement]:
    """The statements up to the next END."""
    for place, words in statements:
        if words[0].upper() == "END":
            return
        if words[0].upper() == "CONTINGENCY":
            raise InputError(f"{place}: the {what} of {opened} has no END")
        yield place, words
    raise InputError(f"{opened}: this {what} has no END, so the file may be cut short")


def _request(place: str, words: list[str], following: Iterator[Statement]) -> Request:
    """One statement of a contingency, with the DISPATCH block that may follow it."""
    for kind, form in _FORMS:
        if not form.fullmatch(" ".join(words)):
            continue
        parts = _parts(form, place, words)
        buses = _buses(parts)
        if kind == "branch" and words[1].upper() == "THREEWINDING" and len(buses) < 3:
            break
        id_ = _circuit(parts) if kind == "branch" else parts.get("id", "")
        request = Request(place, kind, name=parts.get("name", ""), buses=buses, id=id_)
        if "verb" in parts:
            request = request._replace(action="change", power=_power(place, words, parts))
        if "dispatch" in parts:
            power = request.power or PowerRequest("generation", -1.0, 0.0)
            if power.of == "reactive load":
                raise _not_read(place, words, "as DISPATCH shares only active power")
            request = request._replace(power=power._replace(takers=_takers(place, following)))
        return request._replace(action="close") if "closes" in parts else request
    other = "which opens, closes or changes nothing that Sable knows"
    raise _not_read(place, words, _ADVICE.get(words[0].upper(), other))


def _power(place: str, words: list[str], parts: dict[str, str]) -> PowerRequest:
    verb, unit, amount = parts["verb"].upper(), parts["unit"].upper(), float(parts["amount"])
    of = parts.get("of", "GEN").lower()
    of = "generation" if of.startswith("gen") else of
    is_set = parts.get("how", "").upper() == "TO"
    if verb == "SET" and not is_set:
        raise _not_read(place, words, "as SET needs TO; CHANGE takes BY")
    if unit == "MVAR" and of == "load":
        of = "reactive load"
    if unit == ("MW" if of == "reactive load" else "MVAR"):
        raise _not_read(place, words, f"as {of} is not given in {unit}")
    may_be_negative = verb in ("SET", "CHANGE", "ALTER", "MODIFY")
    if not math.isfinite(amount) or (amount < 0 and not may_be_negative):
        raise _not_read(place, words, f"as {verb} needs a finite amount, which is not negative")
    amount *= 1 if is_set else _SIGNS.get(verb, -1)
    scale, mw = (0.0, amount) if unit in ("MW", "MVAR") else (amount / 100, 0.0)
    if scale < (0 if is_set else -1):
        raise _not_read(place, words, "which would take away more than 100 percent")
    takers = ((bus_label(parts["to"]), 1.0),) if verb == "MOVE" else ()
    return PowerRequest(of, scale - is_set, mw, takers, verb == "MOVE")


def _takers(opened: str, statements: Iterator[Statement]) -> tuple[tuple[int | str, float], ...]:
    """The buses of a DISPATCH block, with shares that add up to 1."""
    takers = []
    for place, words in _block(statements, opened, "DISPATCH"):
        why = "as a DISPATCH lists positive shares, such as BUS 5 0.4, up to its own END"
        parts = _parts(_SHARE, place, words, why)
        if not 0 < float(parts["share"]) < math.inf:
            raise _not_read(place, words, why)
        takers.append((bus_label(parts["i"]), float(parts["share"])))
    if not takers:
        raise InputError(f"{opened}: this DISPATCH lists no bus; without it, all units share")
    total = sum(share for _, share in takers)
    return tuple((bus, share / total) for bus, share in takers)


def _singles(place: str, words: list[str], skipped: tuple[Request, ...]) -> Singles:
    parts = _parts(_SINGLE, place, words, _ADVICE["SINGLE"])
    kind = _SINGLE_KINDS[parts["kind"].upper()]
    regions = [
        Region(parts[f"{side}by"].lower(), parts.get(f"{side}which", ""))
        for side in ("", "to_")
        if f"{side}by" in parts
    ]
    if any(region.by.endswith("system") for region in regions):
        raise _not_read(
            place,
            words,
            "which needs a subsystem from a .sub file. Write AREA n, ZONE n or KV x in its place, "
            "on a line for each; or leave the list out to study every single outage",
        )
    if kind != "tie" and len(regions) > 1:
        raise _not_read(place, words, "as only a TIE leads TO another place")
    if kind == "branch" and regions[0].by == "bus":
        kind = "tie"  # The branches of a bus are those that leave it.
    return Singles(place, kind, tuple(regions), skipped)


def _parts(form: re.Pattern[str], place: str, words: list[str], why: str = "") -> dict[str, str]:
    found = form.fullmatch(" ".join(words))
    if not found:
        raise _not_read(place, words, why)
    return {key: _unquoted(text) for key, text in found.groupdict().items() if text}


def _buses(parts: dict[str, str]) -> tuple[int | str, ...]:
    return tuple(bus_label(parts[key]) for key in "ijk" if key in parts)


def _circuit(parts: dict[str, str]) -> str:
    return parts.get("id", "1")


def _not_read(place: str, words: list[str], why: str) -> InputError:
    return InputError(f"{place}: Sable cannot use {' '.join(words)[:80]!r}, {why}")


def _unquoted(word: str) -> str:
    return word[1:-1].strip() if len(word) > 1 and word[0] == word[-1] in "'\"" else word
