"""Energy, hours beyond limits and spells, from scenarios that have timestamps."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.grid.network import Network
from sable.scenarios.clock import Clock
from sable.scenarios.timestamps import HOUR
from sable.studies.reports.data.curves import Distribution, Envelope
from sable.studies.reports.data.spells import LONGEST, LONGEST_FROM, TOTAL, extend_spells, no_spells
from sable.studies.reports.data.trace import LEVELS, Trace

_POWERS = ("load_mw", "losses_mw", "slack_mw", "lost_load_mw")
_PLOTTED = ("load_mw", "slack_mw", "loading_max", "vm_min", "vm_max")


class Spells(NamedTuple):
    """The time that elements spend beyond a limit."""

    hours: Floats
    """(n,): in all."""
    longest: Floats
    """(n,): the hours of the longest unbroken spell."""
    longest_from: Any
    """(n,) `datetime64`: when that spell begins, by the labels' clock; NaT if there is none."""
    hours_of_any: float
    """The hours in which at least one element is beyond a limit."""

    def columns(self, prefix: str, chosen: Any = slice(None)) -> dict[str, list[Any]]:
        """For JSON."""
        return {
            f"{prefix}_hours": self.hours[chosen].tolist(),
            f"{prefix}_longest_hours": self.longest[chosen].tolist(),
            f"{prefix}_longest_from": [time_text(each) for each in self.longest_from[chosen]],
        }


class Timeline:
    """Only solved scenarios count in energy, and one that failed ends every spell."""

    start: Any
    """A `datetime64` by the labels' clock, as is `end`."""
    end: Any

    def __init__(self, net: Network, clock: Clock) -> None:
        self._clock: Clock | None = clock
        self.start, self.end = as_time(clock.first), as_time(clock.last)
        self.series, self.gaps, self.clock_changes = clock.series, clock.gaps, clock.changes
        self.assumptions = clock.assumptions
        sizes = {"vm": net.n_bus, "loading": net.n_branch, "pg": net.n_gen, "qg": net.n_gen}
        self._spells = {name: no_spells(n) for name, n in sizes.items()}
        self._sums: dict[str, float] = defaultdict(float)
        self._levels: dict[int, Floats] = {}
        self._envelope = Envelope(clock.first, clock.last, list(_PLOTTED))
        self._distributions = {name: Distribution() for name in _PLOTTED}
        self._done = 0

    @property
    def hours(self) -> float:
        return self._sums["all"] / HOUR

    @property
    def unsolved_hours(self) -> float:
        return self._sums["unsolved"] / HOUR

    @property
    def load_mwh(self) -> float:
        return self._sums["load_mw"] / HOUR

    @property
    def losses_mwh(self) -> float:
        return self._sums["losses_mw"] / HOUR

    @property
    def slack_mwh(self) -> float:
        return self._sums["slack_mw"] / HOUR

    @property
    def lost_load_mwh(self) -> float:
        """The part of `load_mwh` that outages left without supply."""
        return self._sums["lost_load_mw"] / HOUR

    @property
    def overloads(self) -> Spells:
        return self._spells_of("loading")

    @property
    def violations(self) -> Spells:
        return self._spells_of("vm")

    @property
    def p_violations(self) -> Spells:
        return self._spells_of("pg")

    @property
    def q_violations(self) -> Spells:
        return self._spells_of("qg")

    def __repr__(self) -> str:
        return f"<Timeline: {self.hours:g} h from {time_text(self.start)}>"

    def add(self, trace: Trace) -> None:
        """Take in the next scenarios."""
        assert self._clock is not None
        failed = np.isnan(trace.series["load_mw"])
        rows = range(self._done, self._done + len(failed))
        steps, self._done = self._clock.steps(rows), rows.stop
        sums: dict[str, Any] = {"all": 1, "unsolved": failed}
        sums |= {name: trace.series[name] for name in _POWERS}
        for name, (elements, bits) in trace.outside.items():
            outside = np.unpackbits(bits, axis=0, count=len(rows))
            extend_spells(self._spells[name], elements, outside, *steps)
            sums[name] = outside.any(axis=1)
        for name, values in sums.items():
            self._sums[name] += float(np.nansum(values * steps.seconds))
        for row, levels in zip(trace.levels.elements.tolist(), trace.levels.values.T, strict=True):
            seconds = np.asarray(np.bincount(levels, steps.seconds, LEVELS), float)
            self._levels[row] = self._levels.get(row, 0) + seconds
        self._envelope.add(steps, trace.series, failed)
        for name, distribution in self._distributions.items():
            distribution.add(trace.series[name], steps.seconds)

    def close(self, scenarios: set[int]) -> None:
        """Let go of the clock, but keep the times of these scenarios."""
        assert self._clock is not None
        self._times = {k: as_time(self._clock.wall(k)) for k in scenarios}
        self._clock = None

    def to_dict(self) -> dict[str, Any]:
        numbers = ("hours", "unsolved_hours", *(f"{power}h" for power in _POWERS))
        return {
            "start": time_text(self.start),
            "end": time_text(self.end),
            **{name: getattr(self, name) for name in (*numbers, "series", "gaps", "clock_changes")},
            **{
                f"{name}_hours": getattr(self, f"{name}s").hours_of_any
                for name in ("overload", "violation", "p_violation", "q_violation")
            },
        }

    def _spells_of(self, name: str) -> Spells:
        spells = self._spells[name]
        hours = spells[TOTAL] / HOUR, spells[LONGEST] / HOUR
        return Spells(*hours, as_time(spells[LONGEST_FROM]), self._sums[name] / HOUR)


def as_time(wall: Any) -> Any:
    """Seconds from 1970 as `datetime64`, with NaT for NaN."""
    return np.round(np.asarray(wall) * 1000).astype("datetime64[ms]")[()]


def time_text(time: Any) -> str | None:
    if np.isnat(time):
        return None
    return str(time).replace("T", " ").removesuffix(".000").removesuffix(":00")
