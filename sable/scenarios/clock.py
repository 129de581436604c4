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
from numpy.typing import NDArray

from sable.arrays import Bools, Floats
from sable.errors import InputError, SableWarning, warn
from sable.scenarios import timestamps
from sable.scenarios.timestamps import DAY, HOUR

Labels = Callable[[int], Iterator[list[str]]]
"""Gives the labels in blocks of this size, from the first on; nothing if there are none."""

_BLOCK = 16_384
_TIME = np.dtype([("wall", "<f8"), ("instant", "<f8"), ("restarts", "?")])
_GAP_RATIO = 4
"""A step is a gap if it is over a day long, and over this many times the steps beside it."""
_GIVE_THE_ZONE = "give the zone with timezone= or --timezone"


class TimeSteps(NamedTuple):
    """The times of some consecutive scenarios, as arrays of shape (B,)."""

    wall: Floats
    """When it begins by its label, in seconds from the start of 1970."""
    seconds: Floats
    follows: Bools
    """Whether it begins as the one before it ends."""


class _UnusableTimes(ValueError):
    """Why labels that look like times cannot be used."""


class Clock:
    """The times of a study's scenarios."""

    count: int
    first: float
    """The earliest `wall`."""
    last: float
    """The latest end of a step, by the same clock."""
    shortest: float
    """The seconds of the shortest step."""
    series: int
    """How often time starts anew, under another name."""
    gaps: int
    changes: int
    """How often the clock changes."""
    assumptions: list[str]

    def __init__(
        self, labels: Labels, file: IO[bytes], zone: ZoneInfo | None, day_first: bool
    ) -> None:
        self._file = file
        self.count = self.changes = self.series = 0
        self.assumptions = []
        self._knows_zone = zone is not None
        self._write(labels, zone, day_first)
        self.first, self.last, self.shortest = np.inf, -np.inf, np.inf
        unbroken_runs = 0
        for rows in self._blocks():
            steps = self.steps(rows)
            if np.isnan(steps.seconds).any():
                alone = rows[int(np.isnan(steps.seconds).argmax())]
                raise _UnusableTimes(
                    f"scenario {alone} is the only one in its time series, so its length is unknown"
                )
            self.first = min(self.first, steps.wall.min())
            self.last = max(self.last, (steps.wall + steps.seconds).max())
            self.shortest = min(self.shortest, steps.seconds.min())
            unbroken_runs += int((~steps.follows).sum())
        self.gaps = unbroken_runs - self.series

    def steps(self, rows: range) -> TimeSteps:
        """A step depends on its neighbours' times alone, so chunks may end anywhere."""
        times = self._read(range(rows.start - 2, rows.stop + 2))
        to_next = np.where(times["restarts"][1:], np.nan, np.diff(times["instant"]))
        beside, to_next = np.maximum(to_next[:-2], to_next[2:]), to_next[1:-1]
        to_next = np.where((to_next > DAY) & (to_next > _GAP_RATIO * beside), np.nan, to_next)
        before, own = to_next[:-1], to_next[1:]
        return TimeSteps(
            times["wall"][2:-2], np.where(np.isnan(own), before, own), ~np.isnan(before)
        )

    def wall(self, scenario: int) -> float:
        return float(self._read(range(scenario, scenario + 1))["wall"][0])

    def check_skipped_hours(self) -> None:
        """Refuse times without a zone whose even steps skip an hour when clocks go forward.

        Only the zone tells whether that hour never happened or is missing from the file.
        """
        if self._knows_zone:
            return
        for rows in self._blocks():
            wall = self._read(range(rows.start - 2, rows.stop + 1))["wall"]
            steps = np.diff(wall)
            before, arriving, after = steps[:-2], steps[1:-1], steps[2:]
            usual = np.where(np.isnan(before), after, before)
            skips = (arriving - HOUR == usual) & (usual > 0) & (usual <= HOUR)
            for time in wall[2:-1][skips]:
                if timestamps.may_follow_clock_change(time):
                    raise _UnusableTimes(
                        f"the times skip an hour before {np.datetime64(int(time), 's')}, when the "
                        f"clock may have changed; {_GIVE_THE_ZONE} (UTC if the clock never changes)"
                    )

    def _blocks(self) -> Iterator[range]:
        for first in range(0, self.count, _BLOCK):
            yield range(first, min(first + _BLOCK, self.count))

    def _read(self, rows: range) -> NDArray[np.void]:
        """Rows beyond either end have no time."""
        times = np.array([(np.nan, np.nan, True)], _TIME).repeat(len(rows))
        start, stop = max(rows.start, 0), min(rows.stop, self.count)
        self._file.seek(start * _TIME.itemsize)
        stored = np.frombuffer(self._file.read((stop - start) * _TIME.itemsize), _TIME)
        times[start - rows.start : stop - rows.start] = stored
        return times

    def _write(self, labels: Labels, zone: ZoneInfo | None, day_first: bool) -> None:
        last_instant, last_offset, last_label = np.inf, np.nan, None
        for block in labels(_BLOCK):
            wall, offsets = timestamps.read_stamps(block, day_first)
            _refuse(block, np.isnan(wall), "the label {} is not a time")
            if last_label is None:
                labels_give_zone = not np.isnan(offsets[0])
                self._knows_zone |= labels_give_zone
            differs = np.isnan(offsets) == labels_give_zone
            _refuse(block, differs, "from {} on, only some labels give a time zone")
            if not self._knows_zone:
                offsets = np.zeros(len(block))
            elif zone and not labels_give_zone:
                offsets = timestamps.offsets_in(zone, wall, last_instant)
                _refuse(block, np.isnan(offsets), f"clocks in {zone} skip {{}}")

            instants = wall - offsets
            restarts = np.diff(instants, prepend=last_instant) <= 0
            for row in np.flatnonzero(restarts).tolist():
                _check_new_series(block[row], block[row - 1] if row else last_label)
            offset_changes = abs(np.diff(offsets, prepend=last_offset)) > 0
            self.changes += int((offset_changes & ~restarts).sum())
            self.series += int(restarts.sum())
            self.count += len(block)
            self._file.write(np.rec.fromarrays([wall, instants, restarts], _TIME).tobytes())
            last_instant, last_offset, last_label = instants[-1], offsets[-1], block[-1]


def _refuse(labels: list[str], wrong: Bools, message: str) -> None:
    """Raise the message with the first of the `wrong` labels in it, if there is one."""
    if wrong.any():
        raise _UnusableTimes(message.format(f"{labels[wrong.argmax()]!r:.60}"))


def _check_new_series(label: str, earlier: str | None) -> None:
    """Time may start anew only under another name."""
    if earlier is not None and timestamps.series_of(label) == timestamps.series_of(earlier):
        raise _UnusableTimes(
            f"{label!r:.60} does not come after {earlier!r:.60}; sort the rows by time or, if the "
            f"clock changes there, {_GIVE_THE_ZONE}"
        )


def open_clock(labels: Labels, timezone: Any, resources: ExitStack) -> tuple[Clock | None, str]:
    """The clock, which lasts until `resources` closes; or None, and why there is none."""
    zone = None if timezone is None else timestamps.zone_named(timezone)
    first = list(itertools.chain.from_iterable(itertools.islice(labels(1), 2)))
    if len(first) < 2 or not timestamps.has_date(first[0]):
        if zone:
            raise InputError("timezone needs two or more scenarios that are labelled with times")
        if timestamps.are_serial_dates(first):
            warn(
                f"the study gives no hours or energy, since the label {first[0]!r} looks like a "
                "spreadsheet's number for a date; give that column a date format",
                SableWarning,
            )
        return None, "the scenarios have no timestamps"
    try:
        clock = _best_reading(labels, zone, timestamps.day_orders(first[0]), resources)
        clock.check_skipped_hours()
    except _UnusableTimes as error:
        if zone:
            raise InputError(f"the scenarios' times cannot be used: {error}") from None
        warn(f"the study gives no hours or energy, since {error}", SableWarning)
        return None, str(error)
    return clock, ""


def _best_reading(
    labels: Labels, zone: ZoneInfo | None, orders: tuple[bool, ...], resources: ExitStack
) -> Clock:
    """Where 01/02/2030 could be either date, the reading without leaps of a month is right."""
    clocks = []
    errors: dict[tuple[int, bool], _UnusableTimes] = {}
    for day_first in orders:
        file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        try:
            clock = Clock(labels, file, zone, day_first)
        except _UnusableTimes as error:
            progress = file.tell(), "not a time" not in str(error)
            errors[progress] = error
            continue
        if len(orders) > 1:
            order = "day/month" if day_first else "month/day"
            clock.assumptions.append(f"dates are read as {order}")
        clocks.append(clock)
    if not clocks:
        raise errors[max(errors)]  # The reading that got furthest is the likelier one.
    if len(clocks) > 1 and min(clock.shortest for clock in clocks) >= DAY:
        raise _UnusableTimes(
            "the dates could be day/month or month/day; write them as in 2030-01-31"
        )
    return min(clocks, key=lambda clock: clock.last - clock.first)
