"""What each position of a tap changer or switched shunt sets its branch or bus to."""

from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.network import Network

BRANCH_SETTINGS = ("tap", "shift", "r", "x", "b", "g")
BUS_SETTINGS = ("gs", "bs")


class Steps:
    """Each device's settings as piecewise-linear functions of its position, continued at the ends.

    Devices are numbered through the tap changers and then the shunts. A setting that a device
    leaves alone is NaN.
    """

    def __init__(self, net: Network) -> None:
        n_taps, count = (
            net.tap_changers.n_rows,
            net.tap_changers.n_rows + net.switched_shunts.n_rows,
        )
        parts = [
            *_points(net.tap_changers, net.tap_steps, net.tap_steps.changer, 0),
            *_points(net.switched_shunts, net.shunt_steps, net.shunt_steps.shunt, n_taps),
        ]

        def joined(name: str) -> Any:
            return np.concatenate([part.get(name, part["device"] * np.nan) for part in parts])

        order = np.lexsort((joined("position"), joined("device")))
        device, self._position = joined("device")[order], joined("position")[order]
        self._values = {name: joined(name)[order] for name in (*BRANCH_SETTINGS, *BUS_SETTINGS)}
        self._first = np.searchsorted(device, np.arange(count + 1))
        # Shifting each device's positions past those of the one before lets one search serve all.
        known = np.nan_to_num(self._position)
        self._spacing = 2 * abs(known).max(initial=0) + 1
        self._keys = known + self._spacing * device

    def at(self, name: str, devices: Ints, positions: Floats) -> Floats:
        """A setting at (B, len(devices)) positions."""
        below = self._segment(devices, positions)
        return _along_segment(self._position, self._values[name], below, positions)

    def slope(self, name: str, devices: Ints, positions: Floats) -> Floats:
        """The derivative of `at` in the positions."""
        below, values = self._segment(devices, positions), self._values[name]
        rise = values[below + 1] - values[below]
        return np.asarray(rise / (self._position[below + 1] - self._position[below]))

    def _segment(self, devices: Ints, positions: Floats) -> Ints:
        below = np.searchsorted(self._keys, positions + self._spacing * devices, "right") - 1
        return np.asarray(below.clip(self._first[devices], self._first[devices + 1] - 2))

    def sets(self, name: str) -> Any:
        """(n,): which devices change this setting."""
        values, first = self._values[name], self._first[:-1]
        return np.maximum.reduceat(values, first) > np.minimum.reduceat(values, first)

    def position_of(self, name: str, device: int, values: Floats) -> Floats:
        """Where one device gives these values of a setting, which must vary with its position."""
        rows = slice(self._first[device], self._first[device + 1])
        known, first = np.unique(self._values[name][rows], return_index=True)
        below = (np.searchsorted(known, values, "right") - 1).clip(0, len(known) - 2)
        return _along_segment(known, self._position[rows][first], below, values)


def _along_segment(x: Floats, y: Floats, below: Ints, at: Floats) -> Floats:
    share = (at - x[below]) / (x[below + 1] - x[below])
    return np.asarray((1 - share) * y[below] + share * y[below + 1])  # exact at both ends


def _points(devices: Any, steps: Any, owner: Ints, first: int) -> list[dict[str, Any]]:
    """The listed steps, and the two ends of the range of each device that lists no two."""
    is_listed = np.bincount(owner, minlength=devices.n_rows) > 1
    listed = {name: values[is_listed[owner]] for name, values in steps.columns().items()}
    ends = {
        name.removesuffix("_range"): values[~is_listed].ravel()
        for name, values in devices.columns().items()
        if name.endswith("_range")
    }
    listed["device"] = first + owner[is_listed[owner]]
    ends["device"] = first + np.repeat(np.flatnonzero(~is_listed), 2)
    return [listed, ends]
