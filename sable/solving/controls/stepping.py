"""When and how far discrete tap changers and shunts move. Each scenario decides for itself."""

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.regulators import Regulators

# Devices that move together can overshoot a band that one alone would hit. So after this many
# changes of direction a device moves alone, and after the second number it is locked.
_REVERSALS_TOGETHER, _MOST_REVERSALS = 2, 6

# A device with more positions than this crosses its range in as many strides, and then halves them.
_MOST_STRIDES = 100

_BAND_MARGIN = 1e-9


class Stepper:
    """Made for one solve. Its arrays are (B, n) for the n `devices` that it moves."""

    def __init__(self, regulators: Regulators, devices: Ints, size: int) -> None:
        self._band, self._range = regulators.band[devices].T, regulators.range[devices].T
        self._direction = regulators.direction[devices]
        self._increment = np.maximum(regulators.increment[devices].round(), 1)
        levels, self._level = np.unique(regulators.level[devices], return_inverse=True)
        self._n_levels, self._turn = len(levels), np.zeros(size, np.int64)
        stride = np.ceil((self._range[1] - self._range[0]) / _MOST_STRIDES)
        self._stride = np.tile(np.maximum(stride, self._increment), (size, 1))
        self._last, self._reversals = np.zeros((2, size, len(devices)), np.int8)

    def wanted(self, values: Floats, positions: Floats) -> Ints:
        """1 or -1 for a device that is outside its band and has a position left that way."""
        low, high = values < self._band[0] - _BAND_MARGIN, values > self._band[1] + _BAND_MARGIN
        way = (low.astype(np.int8) - high) * self._direction
        return np.asarray(
            way * np.where(way > 0, positions < self._range[1], positions > self._range[0])
        )

    def step(self, rows: Ints, wanted: Ints, positions: Floats) -> Floats:
        """The next positions of these scenarios."""
        stride = self._stride[rows]
        reverses = wanted * self._last[rows] < 0
        refines = reverses & (stride > self._increment)
        reversals = self._reversals[rows] + (reverses & ~refines)
        moves = self._whose_turn(rows, (wanted != 0) & (reversals <= _MOST_REVERSALS), reversals)

        stride = np.where(moves & refines, np.maximum(stride // 2, self._increment), stride)
        self._stride[rows] = stride
        self._reversals[rows] = np.where(moves, reversals, self._reversals[rows])
        self._last[rows] = np.where(moves, wanted, self._last[rows])
        ahead = np.where(wanted > 0, np.floor(positions) + stride, np.ceil(positions) - stride)
        return np.where(moves, ahead.clip(*self._range), positions)

    def _whose_turn(self, rows: Ints, willing: Bools, reversals: Ints) -> Bools:
        """A level keeps the turn until it rests, and then hands it to the next that would move."""
        wait = np.where(
            willing, (self._level - self._turn[rows, None]) % self._n_levels, self._n_levels
        )
        shortest = wait.min(axis=1, keepdims=True)
        self._turn[rows] = (self._turn[rows] + shortest[:, 0]) % self._n_levels
        willing = willing & (wait == shortest)
        together = willing & (reversals <= _REVERSALS_TOGETHER)
        first = willing & (willing.cumsum(axis=1) == 1)
        return np.asarray(np.where(together.any(axis=1, keepdims=True), together, first))
