"""Newton's method on the positions of continuous tap changers, phase shifters and shunts.

Such a device stays where it started if its band is met there. Otherwise it holds the nearer edge
of the band, or stops at the end of its range.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, take_rows
from sable.grid.regulators import Regulators
from sable.solving.controls.readings import sensitivities
from sable.solving.point import OperatingPoint

_MOST_STEPS = 40
_LONGEST_STEP = 0.25  # as a share of the range
_LEAST_EFFECT = 1e-6  # of the whole range on the regulated value, per unit
_RANK_TOLERANCE = 1e-7  # devices that regulate one bus are not independent, and share the step


class Aims(NamedTuple):
    """(B, n) for the n devices."""

    error: Floats
    """The target less the value, for those that are `holding`; otherwise 0."""
    holding: Bools
    """Away from its start or about to leave it, and not stopped by a limit."""
    side: Ints
    """1 for one that raises its value to the lower edge, and -1 for the reverse."""


class Slider:
    """Made for one solve, in which its `devices` start at (1|B, n) positions."""

    def __init__(
        self, regulators: Regulators, devices: Ints, start: Floats, size: int, tol: float
    ) -> None:
        self._regulators, self._devices, self._tolerance = regulators, devices, 10 * tol
        self._range, self._direction = regulators.range[devices].T, regulators.direction[devices]
        self._start, self._steps = start.clip(*self._range), np.zeros(size, np.int64)
        self._band = low, high = regulators.band[devices].T
        inside = np.minimum(2 * self._tolerance, (high - low) / 2)  # so that it ends in the band
        self._targets = low + inside, high - inside

    def aims(self, rows: Ints, values: Floats, positions: Floats) -> Aims:
        raised = self._direction * (positions - take_rows(self._start, rows))
        pulls_up = (raised > 0) | ((raised == 0) & (values < self._band[0]))
        pulls_down = (raised < 0) | ((raised == 0) & (values > self._band[1]))
        error = np.where(pulls_up, *self._targets) - values
        way = self._direction * error
        stopped = np.where(way > 0, positions >= self._range[1], positions <= self._range[0])
        holding = (pulls_up | pulls_down) & np.isfinite(error) & ~stopped
        return Aims(np.where(holding, error, 0), holding, np.where(pulls_up, 1, -1))

    def unmet(self, point: OperatingPoint, rows: Ints, aims: Aims) -> Bools:
        """(B, n). A step too small to change the solution was as near as `tol` can resolve."""
        resolved = (self._steps[rows] > 0) & (point.solution.iterations == 0)
        allowed = self._tolerance * np.where(resolved, 100, 1)
        return np.asarray(abs(aims.error) > allowed[:, None])

    def step(
        self, point: OperatingPoint, rows: Ints, aims: Aims, unmet: Bools, positions: Floats
    ) -> Floats:
        """The next positions of these scenarios, of which `point` holds the solutions."""
        going = unmet.any(axis=1)
        self._steps[rows] = np.where(going, self._steps[rows] + 1, 0)
        if not len(chosen := np.flatnonzero(going & (self._steps[rows] <= _MOST_STEPS))):
            return positions
        used = np.flatnonzero(aims.holding[chosen].any(axis=0))
        place, span = np.ix_(chosen, used), (self._range[1] - self._range[0])[used]
        now, (low, high) = positions[place], (x[place] for x in self._reach(rows, aims, positions))
        slopes = sensitivities(point.take(chosen), self._regulators, self._devices[used], now)
        own = aims.error[place], aims.holding[place], self._direction[used]
        shares = _newton_step(slopes * span, *own, (low - now) / span, (high - now) / span)
        ahead = positions.copy()
        ahead[place] = np.select(
            [~aims.holding[place], shares <= (low - now) / span, shares >= (high - now) / span],
            [now, low, high],
            now + span * shares,
        )
        return ahead

    def _reach(self, rows: Ints, aims: Aims, positions: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest next positions.

        Passing its start would change the edge that a device holds, so it stops there first.
        """
        start, longest = (
            take_rows(self._start, rows),
            _LONGEST_STEP * (self._range[1] - self._range[0]),
        )
        side = np.where(self._band[0] < self._band[1], aims.side * self._direction, 0)
        low, high = (
            np.where(side > 0, start, self._range[0]),
            np.where(side < 0, start, self._range[1]),
        )
        return (positions - longest).clip(low, high), (positions + longest).clip(low, high)


def _newton_step(
    slopes: Floats, error: Floats, holding: Bools, direction: Ints, low: Floats, high: Floats
) -> Floats:
    """(B, n) shares of the ranges. Where one meets `low` or `high`, the others make up for it.

    A device that achieves nothing heads for its limit.
    """
    slopes = np.nan_to_num(slopes)
    own = direction * np.diagonal(slopes, axis1=1, axis2=2)
    free = holding & (own > _LEAST_EFFECT)
    step = np.where(holding & ~free, (direction * np.sign(error)).clip(low, high), 0)
    scale = 1 / np.where(free, own, 1)
    while True:
        system = np.where(free[:, :, None] & free[:, None, :], slopes * scale[:, :, None], 0)
        left = error - (slopes @ np.where(free, 0, step)[:, :, None])[:, :, 0]
        found = np.linalg.pinv(system, _RANK_TOLERANCE) @ (left * scale)[:, :, None]
        step = np.where(free, found[:, :, 0], step)
        if not (beyond := free & ((step < low) | (step > high))).any():
            return step
        step, free = np.where(beyond, step.clip(low, high), step), free & ~beyond
