"""What an N-1 study keeps beside its findings: its base cases, its generators and its hours.

A pair of an outage and a scenario is numbered `outage * scenarios + scenario`.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.grid.criteria import Band
from sable.grid.network import Network
from sable.result import Result
from sable.scenarios.clock import Clock
from sable.studies.reports.data.generation import Generation, generation_of
from sable.studies.reports.data.outputs import UNITS
from sable.studies.reports.data.peaks import (
    Peaks,
    Watched,
    merged_peaks,
    peaks_from_json,
    peaks_of,
)
from sable.studies.reports.data.screening import Screen, Screened
from sable.studies.reports.data.tally import Tally, tally_of
from sable.studies.reports.data.timeline import Timeline
from sable.studies.reports.data.trace import Trace, trace_of


class Observed(NamedTuple):
    """Of one task. Only the first for its scenarios has their base cases."""

    base: Tally | None
    base_trace: Trace | None
    worst_trace: Trace | None
    """Each scenario's worst over the task's contingencies."""
    generation: Generation
    peaks: dict[str, Peaks]

    def to_array(self) -> Any:
        parts = [each and each.to_json() for each in (self.base, self.base_trace, self.worst_trace)]
        text = json.dumps([*parts, [each.tolist() for each in self.generation], self.peaks])
        return np.frombuffer(text.encode(), np.uint8)

    @classmethod
    def from_array(cls, stored: Any, net: Network) -> "Observed":
        base, base_trace, worst_trace, generation, peaks = json.loads(stored.tobytes())
        return cls(
            base and Tally.from_json(base, net),
            base_trace and Trace.from_json(base_trace),
            worst_trace and Trace.from_json(worst_trace),
            Generation(*map(np.array, generation)),
            {name: peaks_from_json(each) for name, each in peaks.items()},
        )


class Observer:
    """One task: S of the study's `count` scenarios, with no outage and then under some."""

    def __init__(
        self, screen: Screen, base: Result, scenarios: range, count: int, timed: bool
    ) -> None:
        self._screen, self._base, self._scenarios, self._count = screen, base, scenarios, count
        self._timed, self._solved = timed, np.flatnonzero(base.converged)
        peaks: dict[str, Peaks] = {name: {} for name in UNITS}
        self.so_far = Observed(None, None, None, Generation.none(base.net.n_gen), peaks)
        self._extremes: dict[tuple[str, Any], Floats] = {}
        self._bands = {"loading": screen.after.loading_band, "vm": screen.after.vm_band}

    def add_base(self, labels: list[str] | None, pd: Floats) -> None:
        before = self._screen.before
        tally, _, trace = tally_of(self._scenarios, labels, pd, self._base, before, self._timed)
        self.so_far = self.so_far._replace(base=tally, base_trace=trace)

    def add(self, result: Result, contingencies: range, loading: Floats) -> None:
        """`result` holds the solved scenarios under one contingency after the other."""
        generation, watched, _ = generation_of(result)
        pairs = np.add.outer(np.array(contingencies) * self._count, self._solved).ravel()
        pairs += self._scenarios.start
        peaks = {name: peaks_of(each, pairs, None) for name, each in watched.items()}
        self.so_far = _with_generators(self.so_far, generation, peaks)
        if not self._timed:
            return
        self._bands |= {name: each.band for name, each in watched.items()}
        quantities = {"loading": loading, "vm": result.vm} | {
            n: w.values for n, w in watched.items()
        }
        for name, values in quantities.items():
            values = values.reshape(len(contingencies), len(self._solved), values.shape[-1])
            for fold in (np.fmax,) if name == "loading" else (np.fmin, np.fmax):
                worst = values[0] if len(values) == 1 else fold.reduce(values, axis=0)
                if (kept := self._extremes.get((name, fold))) is None:
                    self._extremes[name, fold] = worst.copy()
                else:
                    fold(kept, worst, out=kept)

    def observed(self) -> Observed:
        if not self._extremes:
            return self.so_far
        bands: dict[str, Band] = self._bands
        watched, high = {}, {name: self._of_all(name, np.fmax) for name in bands}
        low = {name: self._of_all(name, np.fmin) for name in bands if name != "loading"}
        for name, band in bands.items():
            values = (
                np.where(low[name] < band[0], low[name], high[name]) if name in low else high[name]
            )
            watched[name] = Watched.of(values, band)
        real = self._screen.after.of_watched
        series = {
            "loading_max": np.fmax.reduce(high["loading"], axis=1, initial=np.nan),
            "vm_min": np.fmin.reduce(real(low["vm"]), axis=1),
            "vm_max": np.fmax.reduce(real(high["vm"]), axis=1),
        }
        return self.so_far._replace(worst_trace=trace_of(series, watched))

    def _of_all(self, name: str, fold: Any) -> Floats:
        """With rows of NaN for the scenarios that have no base case."""
        if len(values := self._extremes[name, fold]) == len(self._scenarios):
            return values
        whole = np.full((len(self._scenarios), values.shape[1]), np.nan)
        whole[self._solved] = values
        return whole


class Aftermath:
    """All that the tasks have observed so far. They come in order, with the scenarios outermost."""

    total: Observed

    def __init__(self, net: Network, clock: Clock | None) -> None:
        self.base_time, self.time = (Timeline(net, clock) if clock else None for _ in range(2))
        peaks: dict[str, Peaks] = {name: {} for name in UNITS}
        self.total = Observed(None, None, None, Generation.none(net.n_gen), peaks)

    def add(self, part: Observed, is_last: bool) -> None:
        """`is_last` says that its scenarios have no further contingencies."""
        total = _with_generators(self.total, part.generation, part.peaks)
        if part.base:
            base = total.base.merged(part.base) if total.base else part.base
            total = part._replace(base=base, generation=total.generation, peaks=total.peaks)
        elif total.worst_trace and part.worst_trace:
            total = total._replace(worst_trace=total.worst_trace.worse(part.worst_trace))
        if is_last and self.time and self.base_time and (own := total.base_trace):
            worst = total.worst_trace or own  # none of these scenarios has a solution
            self.base_time.add(own)
            self.time.add(worst._replace(series=own.series | worst.series))
        self.total = total

    def close(self, found: Screened, count: int) -> set[int]:
        """Let go of the clock. Gives those of the `count` scenarios in which a generator peaks."""
        if self.time and self.base_time and self.total.base:
            self.base_time.close(self.total.base.numbers())
            self.time.close(
                {*found.overloads["scenario"].tolist(), *found.base_overloads["scenario"].tolist()}
            )
        return {peak.number % count for each in self.total.peaks.values() for peak in each.values()}


def _with_generators(
    earlier: Observed, generation: Generation, peaks: dict[str, Peaks]
) -> Observed:
    return earlier._replace(
        generation=earlier.generation.merged(generation),
        peaks={name: merged_peaks(earlier.peaks[name], peaks[name]) for name in UNITS},
    )
