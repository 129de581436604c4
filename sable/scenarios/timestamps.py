"""Read the scenarios' labels as times, in the forms that exports and spreadsheets give them.

Python reads ISO 8601 itself. In other labels a pattern finds the date, the time of day and the
zone. pandas reads those dates and knows the zones. It is imported only then, as that is slow.
Times are in seconds from the start of 1970. A wall time is what a local clock shows.
"""

import contextlib
import functools
import re
from calendar import FRIDAY, SUNDAY
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sable.arrays import Floats
from sable.errors import InputError

HOUR, DAY = 3600, 86400

# The hours by which each zone is ahead of UTC. pandas does not know these abbreviations.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11}

_EPOCH = datetime(1970, 1, 1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:|$)")
_STAMP = re.compile(
    r"""(?<![\w.:/-])
    (?P<date>
        (?P<year_first>\d{4})[-/.]\d\d?[-/.]\d\d?
      | \d\d?(?P<mark>[-/. ])(?P<middle>\d\d?|[a-z]{3})(?P=mark)(?P<year>\d{4}|\d\d)
    )
    (?:
        (?:,?\s+|T)(?P<time>\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?)?(?:\s*[ap]m)?)
        (?:\s*\(?(?P<zone>ZONES)\)?)?
        (?:\s?(?P<offset>[+-]\d\d:?(?:\d\d)?)(?![\w.:/-]))?
    )?
    (?![\w.:])""".replace("ZONES", "|".join(_ZONES)),
    re.VERBOSE | re.IGNORECASE,
)
_DAY_FIRST = ("%Y-%m-%d", "%d-%m-%Y", "%d-%m-%y", "%d-%b-%Y", "%d-%b-%y")
_MONTH_FIRST = ("%Y-%m-%d", "%m-%d-%Y", "%m-%d-%y", "%d-%b-%Y", "%d-%b-%y")


class Stamps(NamedTuple):
    wall: Floats
    """(B,): the wall time, or NaN for a label that is no time."""
    offset: Floats
    """(B,): the seconds by which it is ahead of UTC, or NaN if the label does not say."""


def has_date(label: str) -> bool:
    """A name such as "4-7-12" or "1001-2-1", for buses and a circuit, has none."""
    match = _STAMP.search(label)
    if not match or (match["mark"] == " " and match["middle"].isdigit()):
        return False
    year = match["year_first"] or match["year"]
    return ":" in (match["time"] or "") if len(year) == 2 else "1900" <= year < "2200"


def are_serial_dates(labels: list[str]) -> bool:
    """Whether they look like the days since 1900, with fractions, that a spreadsheet counts."""
    are_days = all(re.fullmatch(r"[3-7]\d{4}([.,]\d+)?", label) for label in labels)
    return are_days and not all(map(str.isdigit, labels))


def day_orders(label: str) -> tuple[bool, ...]:
    """The values of `day_first` that suit dates written like this one."""
    match = _STAMP.search(label)
    assert match is not None
    return (True, False) if match["mark"] in ("/", "-") and match["middle"].isdigit() else (True,)


def series_of(label: str) -> str:
    """What a label says beside its time, such as the name in a `scenario` column."""
    return _STAMP.sub("", label)


def read_stamps(labels: list[str], day_first: bool) -> Stamps:
    """Of a period, such as "01.01.2030 00:00 - 01.01.2030 01:00", the start counts."""
    if _ISO.match(labels[0]):
        with contextlib.suppress(ValueError, TypeError):  # A later label has another form.
            return _read_iso(labels)
    parts = [
        match.group("date", "time", "offset", "zone") if match else ("", None, None, None)
        for match in map(_STAMP.search, labels)
    ]
    dates = [date for date, _, _, _ in parts]
    times = [time or "00:00" for _, time, _, _ in parts]
    zones = [offset or zone or "" for _, _, offset, zone in parts]
    wall = _dates(dates, day_first) + _each_once(_time_of_day, times)
    return Stamps(wall, _each_once(_offset, zones))


def _read_iso(labels: list[str]) -> Stamps:
    """It raises a TypeError if only some of the labels have an offset."""
    times = list(map(datetime.fromisoformat, labels))
    if times[0].tzinfo is None:
        wall = [(time - _EPOCH).total_seconds() for time in times]
        return Stamps(np.array(wall), np.full(len(times), np.nan))
    ahead: Iterator[Any] = map(datetime.utcoffset, times)
    offset = np.fromiter(map(timedelta.total_seconds, ahead), float)
    return Stamps(np.fromiter(map(datetime.timestamp, times), float) + offset, offset)


def zone_named(name: Any) -> ZoneInfo:
    try:
        return name if isinstance(name, ZoneInfo) else ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f'timezone must be a name such as "Europe/Berlin" or "UTC", not {name!r}'
        ) from None


def offsets_in(zone: ZoneInfo, wall: Floats, previous: float) -> Floats:
    """The seconds by which wall times are ahead of UTC; NaN for a time that the zone skips.

    A repeated hour is in its first pass until time would run backwards. `previous` is the instant
    before the first of these times.
    """
    # pandas is slow at this, so each time is looked up only on the days when the offset changes.
    days, day_of_row = np.unique(wall // DAY, return_inverse=True)
    at_start, at_end = _both_offsets(zone, days * DAY), _both_offsets(zone, (days + 1) * DAY)
    changing = (at_start != at_end).any(axis=0)[day_of_row]
    both = at_start[:, day_of_row]
    both[:, changing] = _both_offsets(zone, wall[changing])
    second_pass, offsets = both
    for row in np.flatnonzero(second_pass < offsets):
        before = wall[row - 1] - offsets[row - 1] if row else previous
        if wall[row] - offsets[row] <= before < wall[row] - second_pass[row]:
            offsets[row] = second_pass[row]
    return np.asarray(offsets)


def may_follow_clock_change(wall: float) -> bool:
    """Whether this is in a night when clocks go forward: early on a Friday or Sunday in spring."""
    time = _EPOCH + timedelta(seconds=wall)
    in_either_spring = time.month in (3, 4, 9, 10)
    return in_either_spring and time.weekday() in (FRIDAY, SUNDAY) and time.hour <= 5


def _both_offsets(zone: ZoneInfo, wall: Floats) -> Floats:
    """(2, B): the smaller and the larger offset of each wall time. They differ where it repeats."""
    import pandas

    local = pandas.DatetimeIndex(wall.astype("datetime64[s]"))
    offsets = []
    for summer_time in (False, True):
        zoned = local.tz_localize(zone, np.full(len(wall), summer_time), nonexistent="NaT")
        offsets.append((local - zoned.tz_convert(None)).total_seconds())
    return np.sort(offsets, axis=0)


def _each_once(read: Callable[[str], float], texts: list[str]) -> Floats:
    """What `read` gives for each text. Most of them repeat, so it sees each only once."""
    return np.array(list(map(functools.cache(read), texts)))


def _dates(texts: list[str], day_first: bool) -> Floats:
    """The start of each day, by the first format that fits it, or NaN."""
    import pandas

    positions, distinct = pandas.factorize(np.array(texts, object))
    with_hyphens = [re.sub("[/. ]", "-", text) for text in distinct]
    seconds = np.full(len(distinct), np.nan)
    for form in _DAY_FIRST if day_first else _MONTH_FIRST:
        unread = np.isnan(seconds)
        if unread.any():
            days = pandas.to_datetime(with_hyphens, format=form, errors="coerce").to_numpy()
            seconds[unread] = (days[unread] - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.asarray(seconds[positions])


def _time_of_day(text: str) -> float:
    """The seconds since midnight, or NaN. Files that label each hour by its end have 24:00."""
    numbers = re.findall(r"[\d.]+", text.replace(",", "."))
    hour, minute, second = map(float, [*numbers, "0", "0"][:3])
    half = text[-2:].lower()
    if half in ("am", "pm"):
        hour = hour % 12 + (12 if half == "pm" else 0)
    seconds = hour * HOUR + minute * 60 + second
    return seconds if minute < 60 and seconds <= DAY else np.nan


def _offset(zone: str) -> float:
    """The seconds by which a zone such as CET, +01, -0330 or +05:30 is ahead; NaN for none."""
    if not zone.startswith(("+", "-")):
        return _ZONES.get(zone.upper(), np.nan) * HOUR
    seconds = int(zone[1:3]) * HOUR + int(zone[3:].lstrip(":") or 0) * 60
    return float(-seconds if zone[0] == "-" else seconds)
