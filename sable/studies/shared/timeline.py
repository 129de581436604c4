"""Energy, hours beyond limits and spells, from scenarios that have timestamps."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Bools, Floats, Ints, shared_beside
from sable.grid.network import Network
from sable.reports.words import time_text
from sable.scenarios.clock import Clock, TimeSteps
from sable.scenarios.timestamps import HOUR
from sable.store.parts import Records, records_of
from sable.studies.shared.extremes import Watched
from sable.studies.shared.scan import HIGHEST, OUTSIDE, extend_spells, no_spells

FLOOR, LEVEL, LEVELS = 0.8, 0.01, 256
"""A branch's duration curve is kept from this share of its limit up, in so many such steps."""

_POWERS = ("load_mw", "losses_mw", "slack_mw", "lost_load_mw")
_PLOTTED = ("load_mw", "slack_mw", "loading_max", "vm_min", "vm_max")
_BINS = 2048
_DROPPED_BITS = 10  # A float32 without them is still right to about 0.01 %.


class SparseBytes(NamedTuple):
    """A table of bytes with a column for each element, without the columns that are all zero."""

    elements: Ints
    values: NDArray[np.uint8]

    def united(self, other: "SparseBytes", fold: np.ufunc) -> "SparseBytes":
        elements = np.union1d(self.elements, other.elements)
        values = np.zeros((2, len(self.values), len(elements)), np.uint8)
        for table, each in zip(values, (self, other), strict=True):
            table[:, np.searchsorted(elements, each.elements)] = each.values
        return SparseBytes(elements, fold(*values))


class Trace(NamedTuple):
    """What a timeline needs of one chunk. It holds no times, so a stored one suits any zone."""

    series: Records
    """(B,): each scenario's totals and extremes; NaN where it failed."""
    vm: SparseBytes
    """Whether each is beyond a limit, with eight scenarios to a byte. So are the next three."""
    loading: SparseBytes
    pg: SparseBytes
    qg: SparseBytes
    levels: SparseBytes
    """Each loading, in `LEVEL`s above `FLOOR`, rounded up."""
    curtailing: Ints = np.zeros(0, np.int64)
    """The rows of the generators whose curves curtail them in any of these scenarios."""
    curtailed_mw: Floats = np.zeros((0, 0))
    """(B, n) for those."""

    @classmethod
    def of(cls, series: Mapping[str, Floats], watched: Mapping[str, Watched]) -> "Trace":
        outside: dict[str, Any] = {quantity: _outside(each) for quantity, each in watched.items()}
        return cls(records_of(series), **outside, levels=_levels(watched["loading"]))

    def worse(self, other: "Trace") -> "Trace":
        """The worse of two outcomes of the same scenarios, whose series are all extremes."""
        series = self.series.copy()
        for name in series.dtype.names or ():
            fold = np.fmin if name == "vm_min" else np.fmax
            series[name] = fold(series[name], other.series[name])
        return Trace(
            series,
            self.vm.united(other.vm, np.bitwise_or),
            self.loading.united(other.loading, np.bitwise_or),
            self.pg.united(other.pg, np.bitwise_or),
            self.qg.united(other.qg, np.bitwise_or),
            self.levels.united(other.levels, np.maximum),
        )

    def completed_by(self, other: "Trace") -> "Trace":
        """With those series of the other that this one lacks."""
        series = other.series.copy()
        for name in self.series.dtype.names or ():
            series[name] = self.series[name]
        return self._replace(series=series)


def _outside(watched: Watched) -> SparseBytes:
    elements, values = watched.chosen(watched.scan.columns[OUTSIDE] > 0)
    low, high = watched.band
    is_outside = (values < low[elements]) | (values > high[elements])
    return SparseBytes(elements, np.packbits(is_outside, axis=0))


def _levels(loading: Watched) -> SparseBytes:
    limit, highest = loading.band[1], loading.scan.columns[HIGHEST]
    elements, values = loading.chosen(highest > shared_beside(highest, FLOOR * limit))
    levels = np.ceil((values / limit[elements] - FLOOR) / LEVEL)
    return SparseBytes(elements, np.minimum(np.fmax(levels, 0), LEVELS - 1).astype(np.uint8))


class Envelope:
    """The lowest and highest of the plotted series in equal bins of time, so no peak is lost."""

    def __init__(self, first: float, last: float) -> None:
        self._first, self._width = first, (last - first) / _BINS
        self.start, self.end = np.full(_BINS, np.nan), np.full(_BINS, np.nan)
        self.low = {name: np.full(_BINS, np.nan) for name in _PLOTTED}
        self.high = {name: np.full(_BINS, np.nan) for name in _PLOTTED}
        self.failed = np.zeros(_BINS, bool)

    def add(self, steps: TimeSteps, series: Records, failed: Bools) -> None:
        bins = np.minimum((steps.wall - self._first) // self._width, _BINS - 1).astype(np.int64)
        self.failed[bins[failed]] = True
        runs = np.flatnonzero(np.diff(bins, prepend=-1))

        def keep(extreme: np.ufunc, kept: Floats, values: Floats) -> None:
            extreme.at(kept, bins[runs], extreme.reduceat(values, runs))

        keep(np.fmin, self.start, steps.wall)
        keep(np.fmax, self.end, steps.wall + steps.seconds)
        for name in _PLOTTED:
            keep(np.fmin, self.low[name], series[name])
            keep(np.fmax, self.high[name], series[name])


class DurationCurve:
    """The seconds that a series spends at each value. Values are rounded, so there are few."""

    def __init__(self) -> None:
        self.values, self.seconds = np.empty(0, np.float32), np.empty(0)

    def add(self, values: Floats, seconds: Floats) -> None:
        known = ~np.isnan(values)
        bits = values[known].astype(np.float32).view(np.uint32) + (1 << _DROPPED_BITS - 1)
        rounded = (bits >> _DROPPED_BITS << _DROPPED_BITS).view(np.float32)
        self.values, places = np.unique(np.append(self.values, rounded), return_inverse=True)
        weights = np.append(self.seconds, seconds[known])
        self.seconds = np.asarray(np.bincount(places, weights), float)


class Spells(NamedTuple):
    """The time that elements spend beyond a limit."""

    hours: Floats
    """(n,): in all."""
    longest: Floats
    """(n,): the hours of the longest unbroken spell."""
    longest_from: NDArray[np.datetime64]
    """(n,): when that spell begins, by the labels' clock; NaT if there is none."""
    hours_of_any: float
    """The hours in which at least one element is beyond a limit."""


class Timeline:
    """Only solved scenarios count in energy, and one that failed ends every spell.

    Hours, energy and spells are there once `close` has been called.
    """

    start: np.datetime64
    """By the labels' clock, as is `end`."""
    end: np.datetime64
    hours: float
    unsolved_hours: float
    load_mwh: float
    losses_mwh: float
    slack_mwh: float
    lost_load_mwh: float
    """The part of `load_mwh` that outages left without supply."""
    curtailed_mwh: float
    """What inverters held back."""
    curtailed_mwh_by_gen: Floats
    """(n_gen,)"""
    spells: dict[str, Spells]
    """For "loading", "vm", "pg" and "qg". The next four are the same under other names."""
    overloads: Spells
    violations: Spells
    p_violations: Spells
    q_violations: Spells
    seconds_by_level: dict[int, Floats]
    """For each branch that passes `FLOOR`, the (`LEVELS`,) seconds that it spends at each."""
    moments: dict[int, np.datetime64]
    """When each of the scenarios begins that `close` was given."""

    def __init__(self, net: Network, clock: Clock) -> None:
        self._clock: Clock | None = clock
        self.start, self.end = as_time(clock.first), as_time(clock.last)
        self.series, self.gaps, self.clock_changes = clock.series, clock.gaps, clock.changes
        self.assumptions = clock.assumptions
        self.envelope = Envelope(clock.first, clock.last)
        self.duration_curves = {name: DurationCurve() for name in _PLOTTED}
        self.seconds_by_level, self.moments = {}, {}
        sizes = {"loading": net.n_branch, "vm": net.n_bus, "pg": net.n_gen, "qg": net.n_gen}
        self._spells = {quantity: no_spells(n) for quantity, n in sizes.items()}
        self._integrals: dict[str, float] = defaultdict(float)  # Their time is in seconds.
        self._done = 0
        self.curtailed_mwh_by_gen = np.zeros(net.n_gen)

    def __repr__(self) -> str:
        return f"<Timeline: {self.hours:g} h from {time_text(self.start)}>"

    def add(self, trace: Trace, partly_unsolved: Bools | bool = False) -> None:
        """Take in the next scenarios. Plots mark those that failed, and the `partly_unsolved`."""
        assert self._clock is not None
        failed = np.isnan(trace.series["load_mw"])
        rows = range(self._done, self._done + len(failed))
        steps, self._done = self._clock.steps(rows), rows.stop
        integrands: dict[str, Any] = {"all": 1, "unsolved": failed}
        integrands |= {name: trace.series[name] for name in _POWERS}
        for quantity, spells in self._spells.items():
            elements, bits = getattr(trace, quantity)
            outside = np.unpackbits(bits, axis=0, count=len(rows))
            extend_spells(spells, elements, outside, *steps)
            integrands[quantity] = outside.any(axis=1)
        for name, values in integrands.items():
            self._integrals[name] += float(np.nansum(values * steps.seconds))
        for row, levels in zip(trace.levels.elements.tolist(), trace.levels.values.T, strict=True):
            seconds = np.asarray(np.bincount(levels, steps.seconds, LEVELS), float)
            self.seconds_by_level[row] = self.seconds_by_level.get(row, 0) + seconds
        if len(trace.curtailing):
            energy = np.nansum(trace.curtailed_mw.T * steps.seconds, axis=1) / HOUR
            self.curtailed_mwh_by_gen[trace.curtailing] += energy
        self.envelope.add(steps, trace.series, failed | partly_unsolved)
        for name, curve in self.duration_curves.items():
            curve.add(trace.series[name], steps.seconds)

    def close(self, scenarios: Iterable[int]) -> None:
        """Sum up, and let go of the clock, but keep the times of these scenarios."""
        assert self._clock is not None
        self.moments = {number: as_time(self._clock.wall(number)) for number in scenarios}
        self._clock = None
        sums = {name: integral / HOUR for name, integral in self._integrals.items()}
        self.hours, self.unsolved_hours = sums["all"], sums["unsolved"]
        self.load_mwh, self.lost_load_mwh = sums["load_mw"], sums["lost_load_mw"]
        self.losses_mwh, self.slack_mwh = sums["losses_mw"], sums["slack_mw"]
        self.curtailed_mwh = float(self.curtailed_mwh_by_gen.sum())
        self.spells = {
            quantity: Spells(total / HOUR, longest / HOUR, as_time(longest_from), sums[quantity])
            for quantity, (total, longest, longest_from, _, _) in self._spells.items()
        }
        self.overloads, self.violations, self.p_violations, self.q_violations = self.spells.values()

    def to_dict(self) -> dict[str, Any]:
        numbers = ("hours", "unsolved_hours", *(f"{power}h" for power in _POWERS), "curtailed_mwh")
        return {
            "start": time_text(self.start),
            "end": time_text(self.end),
            **{name: getattr(self, name) for name in (*numbers, "series", "gaps", "clock_changes")},
            "overload_hours": self.overloads.hours_of_any,
            "violation_hours": self.violations.hours_of_any,
            "p_violation_hours": self.p_violations.hours_of_any,
            "q_violation_hours": self.q_violations.hours_of_any,
        }


def as_time(wall: float | Floats) -> Any:
    """Seconds from 1970 as `datetime64`, with NaT for NaN."""
    return np.round(np.asarray(wall) * 1000).astype("datetime64[ms]")[()]
