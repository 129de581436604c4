"""From times on the wall, which skip and repeat an hour, to instants that only move forward."""

import contextlib
import functools
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from sable.arrays import Floats
from sable.errors import InputError
from sable.scenarios.timestamps import DAY, EPOCH, HOUR

# Between them they change their clocks at every local time at which a large grid does.
_USUAL_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York"),
    *("America/Santiago", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem"),
)


def zone_named(name: Any) -> ZoneInfo:
    try:
        return name if isinstance(name, ZoneInfo) else ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(
            f'timezone must be a name such as "Europe/Berlin" or "UTC", not {name!r}. '
            "Windows knows these names only after `pip install tzdata`"
        ) from None


class KnownZone:
    """Takes consecutive blocks of times. Of a repeated hour, the first pass comes first."""

    def __init__(self, zone: ZoneInfo) -> None:
        self._zone, self._previous = zone, -np.inf

    def offsets(self, wall: Floats) -> Floats:
        """The seconds ahead of UTC; NaN for a time that the zone skips."""
        offsets = np.empty(len(wall))
        for row, seconds in enumerate(wall.tolist()):
            before, after = (_offset(self._zone, seconds, fold) for fold in (0, 1))
            second_pass = seconds - before <= self._previous < seconds - after
            offsets[row] = np.nan if before < after else after if second_pass else before
            self._previous = seconds - offsets[row]
        return offsets


class UnknownZone:
    """Takes a step for a clock change if it is off by an hour in a night when clocks do change."""

    def __init__(self) -> None:
        self._recent, self._ahead, self._changed_at = np.full(2, np.nan), 0.0, -np.inf

    def offsets(self, wall: Floats) -> Floats:
        """The seconds by which the clock has been put forward since the first time."""
        times = np.concatenate([self._recent, wall])
        steps = np.diff(times, append=np.nan)
        step, usual = steps[1:-1], np.where(np.isnan(steps[:-2]), steps[2:], steps[:-2])
        skips = (step - HOUR == usual) & (usual > 0) & (usual <= HOUR)
        repeats = (step > -HOUR) & (step <= 0)
        changes = np.zeros(len(wall))
        for row in np.flatnonzero(skips | repeats):
            change, start = HOUR if skips[row] else -HOUR, times[row + 1]
            if abs(start - self._changed_at) > DAY and _clocks_change(start, wall[row], change):
                changes[row], self._changed_at = change, start
        offsets = self._ahead + np.cumsum(changes)
        self._recent, self._ahead = times[-2:], offsets[-1]
        return offsets


def _clocks_change(start: float, end: float, change: int) -> bool:
    """The hour to spare on each side serves files that label a step by its end."""
    return any(
        _offset(zone, max(start, end) + HOUR, 1) - _offset(zone, min(start, end) - HOUR, 0)
        == change
        for zone in _usual_zones()
    )


def _offset(zone: ZoneInfo, wall: float, fold: int) -> float:
    time: datetime = EPOCH + timedelta(seconds=wall)
    return (zone.utcoffset(time.replace(fold=1) if fold else time) or timedelta()).total_seconds()


@functools.cache
def _usual_zones() -> list[ZoneInfo]:
    zones = []
    for name in _USUAL_ZONES:
        with contextlib.suppress(KeyError):  # a system without the time zone database
            zones.append(ZoneInfo(name))
    return zones
