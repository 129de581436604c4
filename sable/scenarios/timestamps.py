"""Read the scenarios' labels as times, in the forms that exports and spreadsheets give them."""

import contextlib
import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from sable.arrays import Floats

EPOCH = datetime(1970, 1, 1)
HOUR, DAY = 3600, 86400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OFFSETS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_OFFSETS |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_OFFSETS |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11}
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:|$)")
_STAMP = re.compile(
    r"""(?<![\w.:/-])
    (?:(?P<iso_year>\d{4})[-/.](?P<iso_month>\d\d?)[-/.](?P<iso_day>\d\d?)
      |(?P<first>\d\d?)(?P<mark>[-/. ])(?P<second>\d\d?|[a-z]{3})(?P=mark)(?P<year>\d{4}|\d\d))
    (?:(?:,?\s+|T)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))?)?
      (?:\s*(?P<half>[ap])m)?
      (?:\s*\(?(?P<zone>ZONES)\)?)?
      (?:\s?(?P<sign>[+-])(?P<ahead>\d\d):?(?P<ahead_minutes>\d\d)?(?![\w.:/-]))?)?
    (?![\w.:])""".replace("ZONES", "|".join(_OFFSETS)),
    re.VERBOSE | re.IGNORECASE,
)


class Stamps(NamedTuple):
    wall: Floats
    """(B,): what the clock on the wall shows, in seconds from `EPOCH`."""
    offset: Floats
    """(B,): the seconds by which that clock is ahead of UTC; NaN if the label does not say."""
    series: list[str]
    """(B,): the rest of the label, such as a `scenario` column beside the `time`."""


class NotATime(ValueError):
    """Its argument is the label."""


def has_date(label: str) -> bool:
    """A name such as "4-7-12" or "1001-2-1", for buses and a circuit, is none."""
    if not (match := _STAMP.search(label)) or (match["mark"] == " " and match["second"].isdigit()):
        return False
    year = match["iso_year"] or match["year"]
    return bool(match["minute"]) if len(year) == 2 else "1900" <= year < "2200"


def day_orders(label: str) -> tuple[bool, ...]:
    """The values of `day_first` that suit dates written like this one."""
    match = _STAMP.search(label)
    assert match is not None
    return (True, False) if match["mark"] in ("/", "-") and match["second"].isdigit() else (True,)


def read_stamps(labels: list[str], day_first: bool) -> Stamps:
    """Of a period, such as "01.01.2030 00:00 - 01.01.2030 01:00", the start counts."""
    if _PLAIN_ISO.match(labels[0]):
        with contextlib.suppress(ValueError, TypeError):
            return _read_iso(labels)
    wall, offset, series = zip(*(_read(label, day_first) for label in labels), strict=True)
    return Stamps(np.array(wall), np.array(offset), list(series))


def _read_iso(labels: list[str]) -> Stamps:
    """Ten times as fast as `_read`."""
    times, offset = list(map(datetime.fromisoformat, labels)), np.full(len(labels), np.nan)
    if times[0].tzinfo:
        offset[:] = [timedelta.total_seconds(each.utcoffset()) for each in times]  # type: ignore[arg-type]
        times = [datetime.combine(each, each.time()) for each in times]
    return Stamps(
        np.array([(each - EPOCH).total_seconds() for each in times]), offset, [""] * len(times)
    )


def _read(label: str, day_first: bool) -> tuple[float, float, str]:
    if not (match := _STAMP.search(label)):
        raise NotATime(label)
    try:
        wall = (_date(match, day_first) - EPOCH).total_seconds() + _time_of_day(match)
    except ValueError:
        raise NotATime(label) from None
    offset = _OFFSETS[match["zone"].upper()] * HOUR if match["zone"] else np.nan
    if match["sign"]:
        offset = int(match["ahead"]) * HOUR + int(match["ahead_minutes"] or 0) * 60
        offset *= -1 if match["sign"] == "-" else 1
    return wall, offset, _STAMP.sub("", label)


def _date(match: re.Match[str], day_first: bool) -> datetime:
    if match["iso_year"]:
        return datetime(*map(int, match.group("iso_year", "iso_month", "iso_day")))  # type: ignore[arg-type]
    year, first, second = int(match["year"]), int(match["first"]), match["second"].lower()
    if len(match["year"]) == 2:
        year += 2000 if year < 70 else 1900
    if second.isalpha():
        return datetime(year, _MONTHS.index(second) + 1, first)
    return datetime(year, int(second), first) if day_first else datetime(year, first, int(second))


def _time_of_day(match: re.Match[str]) -> float:
    """24:00 is allowed, as files that label each hour by its end have it."""
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = hour * HOUR + minute * 60 + float((match["seconds"] or "0").replace(",", "."))
    if minute >= 60 or seconds > DAY:
        raise ValueError
    return seconds
