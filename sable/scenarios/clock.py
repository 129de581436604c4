"""When each scenario begins and how long it lasts. The times wait in a temporary file.

A scenario lasts until the next begins. One with no next, at the end of a series or before a gap,
lasts as long as the one before it.
"""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sable.arrays import Bools, Floats
from sable.errors import InputError, SableWarning, warn
from sable.scenarios.clock_changes import KnownZone, UnknownZone, zone_named
from sable.scenarios.timestamps import DAY, NotATime, day_orders, has_date, read_stamps

Labels = Callable[[int], Iterator[list[str]]]
"""Gives the labels in blocks of this size, from the first on; nothing if there are none."""

_BLOCK = 4096
_TIME = np.dtype([("wall", "<f8"), ("instant", "<f8"), ("restarts", "?")])
_GAP_RATIO = 4
"""A step is a gap if it is over a day long, and over this many times the steps beside it."""


class Steps(NamedTuple):
    """(B,) each."""

    wall: Floats
    """When it begins by its label, in seconds from `timestamps.EPOCH`."""
    seconds: Floats
    follows: Bools
    """Whether it begins as the one before it ends."""


class _Untimed(ValueError):
    """Why labels that look like times cannot be used."""


class Clock:
    """The times of a study's scenarios."""

    count: int
    first: float
    """The earliest `wall`."""
    last: float
    """The latest end of a step, by the same clock."""
    series: int
    """How often time starts anew, under another name."""
    gaps: int
    changes: int
    """How often the clock changes."""
    assumptions: list[str]

    def __init__(
        self, labels: Labels, file: IO[bytes], zone: ZoneInfo | None, day_first: bool
    ) -> None:
        self._file, self.count, self.changes, self.assumptions = file, 0, 0, []
        self._write(labels, zone, day_first)
        self.first, self.last, self.series, pieces = np.inf, -np.inf, 0, 0
        self.shortest = np.inf
        for first in range(0, self.count, _BLOCK):
            steps = self.steps(rows := range(first, min(first + _BLOCK, self.count)))
            if np.isnan(steps.seconds).any():
                scenario = first + np.isnan(steps.seconds).argmax()
                raise _Untimed(f"scenario {scenario} is alone in its series, so it has no length")
            self.first = min(self.first, steps.wall.min())
            self.last = max(self.last, (steps.wall + steps.seconds).max())
            self.shortest = min(self.shortest, steps.seconds.min())
            self.series += int(self._read(rows)["restarts"].sum())
            pieces += int((~steps.follows).sum())
        self.gaps = pieces - self.series

    def steps(self, rows: range) -> Steps:
        """A step depends on its neighbours' times alone, so chunks may end anywhere."""
        times = self._read(range(rows.start - 2, rows.stop + 2))
        to_next = np.where(times["restarts"][1:], np.nan, np.diff(times["instant"]))
        beside, to_next = np.maximum(to_next[:-2], to_next[2:]), to_next[1:-1]
        to_next = np.where((to_next > DAY) & (to_next > _GAP_RATIO * beside), np.nan, to_next)
        before, own = to_next[:-1], to_next[1:]
        return Steps(times["wall"][2:-2], np.where(np.isnan(own), before, own), ~np.isnan(before))

    def wall(self, scenario: int) -> float:
        self._file.seek(scenario * _TIME.itemsize)
        return float(np.frombuffer(self._file.read(_TIME.itemsize), _TIME)["wall"][0])

    def _read(self, rows: range) -> Any:
        """Rows beyond either end have no time."""
        times = np.array([(np.nan, np.nan, True)], _TIME).repeat(len(rows))
        start, stop = max(rows.start, 0), min(rows.stop, self.count)
        self._file.seek(start * _TIME.itemsize)
        stored = np.frombuffer(self._file.read((stop - start) * _TIME.itemsize), _TIME)
        times[start - rows.start : stop - rows.start] = stored
        return times

    def _write(self, labels: Labels, zone: ZoneInfo | None, day_first: bool) -> None:
        local = KnownZone(zone) if zone else UnknownZone()
        instant, offset, name, label, has_offsets = np.inf, np.nan, None, "", None
        for block in labels(_BLOCK):
            try:
                wall, offsets, names = read_stamps(block, day_first)
            except NotATime as error:
                raise _Untimed(f"the label {error.args[0]!r:.60} is not a time") from None
            has_offsets = not np.isnan(offsets[0]) if has_offsets is None else has_offsets
            for row in np.flatnonzero(np.isnan(offsets) == has_offsets)[:1]:
                raise _Untimed(f"from {block[row]!r:.60} on, only some labels give a time zone")
            offsets = offsets if has_offsets else local.offsets(wall)
            for row in np.flatnonzero(np.isnan(offsets))[:1]:
                raise _Untimed(f"clocks in {zone} skip {block[row]!r:.60}")
            instants = wall - offsets
            restarts = np.diff(instants, prepend=instant) <= 0
            for row in np.flatnonzero(restarts).tolist():
                if names[row] == (names[row - 1] if row else name):
                    earlier = block[row - 1] if row else label
                    raise _Untimed(
                        f"{block[row]!r:.60} does not come after {earlier!r:.60}; sort the rows by "
                        "time, or give the timezone if the clock changes there"
                    )
            self.changes += int(((abs(np.diff(offsets, prepend=offset)) > 0) & ~restarts).sum())
            self._file.write(np.rec.fromarrays([wall, instants, restarts], _TIME).tobytes())
            instant, offset, name, label = instants[-1], offsets[-1], names[-1], block[-1]
            self.count += len(block)
        if self.changes and not (has_offsets or zone):
            self.assumptions.append("the clock changes are inferred, as no time zone is given")


def open_clock(labels: Labels, timezone: Any, resources: ExitStack) -> tuple[Clock | None, str]:
    """The clock, which lasts until `resources` closes; or None, and why there is none."""
    zone = None if timezone is None else zone_named(timezone)
    first = list(itertools.chain.from_iterable(itertools.islice(labels(1), 2)))
    if len(first) < 2 or not has_date(first[0]):
        if zone:
            raise InputError("timezone needs two or more scenarios that are labelled with times")
        return None, "the scenarios have no timestamps"
    try:
        return _best_reading(labels, zone, day_orders(first[0]), resources), ""
    except _Untimed as error:
        if zone:
            raise InputError(f"the scenarios' times cannot be used: {error}") from None
        warn(f"the study gives no hours or energy, since {error}", SableWarning)
        return None, str(error)


def _best_reading(
    labels: Labels, zone: ZoneInfo | None, orders: tuple[bool, ...], resources: ExitStack
) -> Clock:
    """Where 01/02/2030 could be either date, the reading without leaps of a month is right."""
    clocks = []
    errors: list[tuple[int, bool, int, _Untimed]] = []
    for day_first in orders:
        file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        try:
            clocks.append(clock := Clock(labels, file, zone, day_first))
        except _Untimed as error:
            errors.append((file.tell(), "not a time" not in str(error), len(errors), error))
            continue
        if len(orders) > 1:
            clock.assumptions.append(
                f"dates are read as {'day/month' if day_first else 'month/day'}"
            )
    if not clocks:
        raise max(errors)[-1]  # that of the reading that got furthest
    if len(clocks) > 1 and min(clock.shortest for clock in clocks) >= DAY:
        raise _Untimed("the dates could be day/month or month/day; write them as in 2030-01-31")
    return min(clocks, key=lambda clock: clock.last - clock.first)
