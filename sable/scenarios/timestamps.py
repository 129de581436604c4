"""Read the scenarios' labels as times, in the forms that exports and spreadsheets give them.

A pattern finds the date, the time of day and the zone in a label, and pandas reads each of them.
Times are in seconds from the start of 1970. A wall time is what a local clock shows.
"""

import re
from collections.abc import Callable, Sequence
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
_TIMES = [
    f"{hour}{rest}{half}"
    for hour, half in (("%H", ""), ("%I", "%p"), ("%H", "%p"))  # The last is for "13:00 PM".
    for rest in (":%M:%S", ":%M", ":%M:%S.%f", "")
]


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
    parts = [
        match.group("date", "time", "offset", "zone") if match else ("", None, None, None)
        for match in map(_STAMP.search, labels)
    ]
    dates = [date for date, _, _, _ in parts]
    times = [time or "00:00" for _, time, _, _ in parts]
    zones = [offset or zone or "" for _, _, offset, zone in parts]
    wall = _each_once(dates, lambda texts: _dates(texts, day_first)) + _each_once(times, _times)
    return Stamps(wall, _each_once(zones, lambda texts: np.array(list(map(_offset, texts)))))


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
    import pandas

    time = pandas.Timestamp(wall, unit="s")
    in_either_spring = time.month in (3, 4, 9, 10)
    return in_either_spring and time.day_name() in ("Friday", "Sunday") and time.hour <= 5


def _both_offsets(zone: ZoneInfo, wall: Floats) -> Floats:
    """(2, B): the smaller and the larger offset of each wall time. They differ where it repeats."""
    import pandas

    local = pandas.DatetimeIndex(wall.astype("datetime64[s]"))
    offsets = []
    for summer_time in (False, True):
        zoned = local.tz_localize(zone, np.full(len(wall), summer_time), nonexistent="NaT")
        offsets.append((local - zoned.tz_convert(None)).total_seconds())
    return np.sort(offsets, axis=0)


def _each_once(texts: list[str], read: Callable[[list[str]], Floats]) -> Floats:
    """What `read` gives for the texts. Most of them repeat, so it sees each only once."""
    import pandas

    positions, distinct = pandas.factorize(np.array(texts, object))
    return np.asarray(read(distinct.tolist())[positions])


def _dates(texts: list[str], day_first: bool) -> Floats:
    with_hyphens = [re.sub("[/. ]", "-", text) for text in texts]
    return _parsed(with_hyphens, _DAY_FIRST if day_first else _MONTH_FIRST)


def _times(texts: list[str]) -> Floats:
    """The seconds since midnight. Files that label each hour by its end have 24:00."""
    texts = ["".join(text.split()).replace(",", ".") for text in texts]
    is_end_of_day = [re.fullmatch("24[:.0]*", text) is not None for text in texts]
    on_first_day = [f"1970 {text}" for text in texts]
    seconds = _parsed(on_first_day, [f"%Y {each}" for each in _TIMES])
    return np.where(is_end_of_day, DAY, seconds)


def _offset(zone: str) -> float:
    """The seconds by which a zone such as CET, +01, -0330 or +05:30 is ahead; NaN for none."""
    if not zone.startswith(("+", "-")):
        return _ZONES.get(zone.upper(), np.nan) * HOUR
    seconds = int(zone[1:3]) * HOUR + int(zone[3:].lstrip(":") or 0) * 60
    return float(-seconds if zone[0] == "-" else seconds)


def _parsed(texts: list[str], formats: Sequence[str]) -> Floats:
    """Each text's time by the first format that fits it, or NaN."""
    import pandas

    seconds = np.full(len(texts), np.nan)
    for each in formats:
        unread = np.isnan(seconds)
        if unread.any():
            times = pandas.to_datetime(texts, format=each, errors="coerce").to_numpy()
            since_1970 = times.astype("datetime64[us]") - np.datetime64(0, "us")
            seconds[unread] = since_1970[unread] / np.timedelta64(1, "s")
    return seconds
