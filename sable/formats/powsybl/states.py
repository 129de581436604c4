"""Refuse CGMES files that describe several states of a grid, which pypowsybl would mix."""

import re
from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import PurePosixPath
from typing import NamedTuple

from sable.errors import CaseError, some_of
from sable.formats.text import decode

_HEADER_BYTES = 2**16
_SAME_MOMENT = timedelta(minutes=5)  # Snapshots of neighbouring areas are seldom taken at once.
_MOST_LISTED = 48
_PROFILES = {"SteadyStateHypothesis": "SSH", "StateVariables": "SV", "/Topology[/-]": "TP"}
_DESCRIBED = re.compile(r""":about=["']((?:#|urn:uuid:)[^"']+)""")


class _Header(NamedTuple):
    path: str
    model: str
    profile: str
    """SSH, TP or SV, and empty for one that does not change by the hour."""
    authority: str
    time: datetime | None
    supersedes: list[str]


def one_state(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """The files, without copies and those that a later one supersedes."""
    first_paths = {content: path for path, content in reversed(list(files.items()))}
    headers = [_header(path, files[path]) for path in files if first_paths[files[path]] == path]
    superseded = {model for each in headers for model in each.supersedes if model != each.model}
    headers = [each for each in headers if each.model not in superseded]

    # All areas need set points of one moment, but their other profiles may be older.
    groups: dict[tuple[str, str], list[_Header]] = defaultdict(list)
    for each in headers:
        if each.profile:
            groups[each.profile, "" if each.profile == "SSH" else each.authority].append(each)
    set_points = groups.pop(("SSH", ""), [])
    for group in (set_points, *groups.values()):
        times = [each.time for each in group if each.time]
        if times and max(times) - min(times) > _SAME_MOMENT:
            raise _several(group)
    # Two versions of one moment show in the equipment that they describe.
    known: set[str] = set()
    for each in set_points if len(set_points) > 1 else ():
        described = set(_DESCRIBED.findall(decode(files[each.path])))
        if 2 * len(described & known) > len(described):
            raise _several(set_points)
        known |= described
    return {each.path: files[each.path] for each in headers}


def _header(path: str, content: bytes) -> _Header:
    text = decode(content[:_HEADER_BYTES])

    def values(field: str) -> list[str]:
        return re.findall(rf"<\w+:Model\.{field}>\s*([^<\s]+)", text)

    profiles = " ".join(values("profile"))
    model = re.search(r""":FullModel\s[^>]{0,1000}?about=["']([^"']+)""", text)
    return _Header(
        path,
        model[1] if model else "",
        next((name for words, name in _PROFILES.items() if re.search(words, profiles)), ""),
        "".join(values("modelingAuthoritySet")),
        _time("".join(values("scenarioTime"))),
        re.findall(r""":Model\.Supersedes\s[^>]{0,1000}?resource=["']([^"']+)""", text),
    )


def _time(text: str) -> datetime | None:
    try:
        time = datetime.fromisoformat(text)
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None


def _several(headers: list[_Header]) -> CaseError:
    names = defaultdict(list)
    for each in headers:
        time = f"{each.time:%Y-%m-%dT%H:%M:%SZ}" if each.time else "no time"
        names[time].append(PurePosixPath(each.path).name)
    states = [f"{time} ({some_of(names[time], 3)})" for time in sorted(names)]
    return CaseError(
        f"the archive holds several states of the grid: {some_of(states, _MOST_LISTED)}. Pack the "
        "SSH, TP and SV files of one state with the EQ and boundary files"
    )
