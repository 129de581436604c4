"""What plots need of a series of any length, in fixed memory."""

import numpy as np

from sable.arrays import Floats
from sable.scenarios.clock import Steps

_BINS = 2048
_DROPPED_BITS = 10  # of a float32, which leaves values right to about 0.01 %


class Envelope:
    """The lowest and highest of several series in equal bins of time, so no peak is lost."""

    def __init__(self, first: float, last: float, names: list[str]) -> None:
        self._first, self.width = first, (last - first) / _BINS
        self.start, self.end = np.full(_BINS, np.nan), np.full(_BINS, np.nan)
        self.low = {name: np.full(_BINS, np.nan) for name in names}
        self.high = {name: np.full(_BINS, np.nan) for name in names}
        self.failed = np.zeros(_BINS, bool)

    def add(self, steps: Steps, series: dict[str, Floats], failed: np.ndarray) -> None:
        bins = np.minimum((steps.wall - self._first) // self.width, _BINS - 1).astype(np.int64)
        self.failed[bins[failed]] = True
        runs = np.flatnonzero(np.diff(bins, prepend=-1))
        for extreme, kept, values in (
            (np.fmin, self.start, steps.wall),
            (np.fmax, self.end, steps.wall + steps.seconds),
            *((np.fmin, self.low[name], series[name]) for name in self.low),
            *((np.fmax, self.high[name], series[name]) for name in self.high),
        ):
            extreme.at(kept, bins[runs], extreme.reduceat(values, runs))


class Distribution:
    """The seconds that a series spends at each value."""

    def __init__(self) -> None:
        self.values, self.seconds = np.empty(0, np.float32), np.empty(0)

    def add(self, values: Floats, seconds: Floats) -> None:
        known = ~np.isnan(values)
        bits = values[known].astype(np.float32).view(np.uint32) + (1 << _DROPPED_BITS - 1)
        rounded = (bits >> _DROPPED_BITS << _DROPPED_BITS).view(np.float32)
        self.values, places = np.unique(np.append(self.values, rounded), return_inverse=True)
        self.seconds = np.asarray(
            np.bincount(places, np.append(self.seconds, seconds[known])), float
        )
