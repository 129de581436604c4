"""When and how far tap changers and switched shunts move. Each scenario decides for itself.

A discrete device takes a step while it is outside its band. A continuous one stays where it started
if its band is met there. Otherwise it holds the nearer edge of the band, or stops at the end of its
range. The continuous ones get there together, by Newton's method.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.regulators import Regulators
from sable.solving.border import least_norm_inverse

# Devices that move together can overshoot a band that one alone would hit. So after this many
# changes of direction a device moves alone, and after the second number it is locked.
_REVERSALS_TOGETHER, _MOST_REVERSALS = 2, 6

# A device with more positions than this crosses its range in as many strides, and then halves them.
_MOST_STRIDES = 100

_BAND_MARGIN = 1e-9

_LONGEST_STEP = 0.25  # as a share of the range
_LEAST_EFFECT = 1e-6  # of the whole range on the regulated value, per unit
_LEAST_EFFECT_ON_VOLTAGE = 1e-4


def has_no_effect(regulators: Regulators, devices: Ints, slopes: Floats) -> Bools:
    """(B, n): the devices that stay put, since their whole range would not change their value.

    `slopes` (B, n, n) says how the value of device i changes with the position of device j.
    """
    effect = np.diagonal(slopes, axis1=1, axis2=2) * np.diff(regulators.range[devices])[:, 0]
    least = np.where(regulators.reads[devices] == "vm", _LEAST_EFFECT_ON_VOLTAGE, _LEAST_EFFECT)
    return np.asarray((abs(effect) < least) & ~regulators.is_blind[devices])


class StepHistory(NamedTuple):
    """What the n discrete devices remember of their earlier steps."""

    stride: Floats
    """(B, n)"""
    last_way: Ints
    reversals: Ints
    turn: Ints
    """(B,): the level whose turn it is."""


class DiscreteRule:
    """Its arrays are (B, n) for the n `devices` that it moves."""

    def __init__(self, regulators: Regulators) -> None:
        self.devices = devices = np.flatnonzero(regulators.enabled & ~regulators.continuous)
        self._band, self._range = regulators.band[devices].T, regulators.range[devices].T
        self._direction = regulators.direction[devices]
        self._increment = np.maximum(regulators.increment[devices].round(), 1)
        levels, self._level = np.unique(regulators.level[devices], return_inverse=True)
        self._n_levels = len(levels)

    def no_history(self, size: int) -> StepHistory:
        stride = np.ceil((self._range[1] - self._range[0]) / _MOST_STRIDES)
        last_way, reversals = np.zeros((2, size, len(self.devices)), np.int8)
        strides = np.tile(np.maximum(stride, self._increment), (size, 1))
        return StepHistory(strides, last_way, reversals, np.zeros(size, np.int64))

    def needed(self, values: Floats) -> Ints:
        """1 or -1 for a device that is outside its band."""
        low, high = values < self._band[0] - _BAND_MARGIN, values > self._band[1] + _BAND_MARGIN
        return np.asarray((low.astype(np.int8) - high) * self._direction)

    def wanted(self, values: Floats, positions: Floats) -> Ints:
        """As `needed`, for a device that has a position left that way."""
        way = self.needed(values)
        return np.asarray(
            way * np.where(way > 0, positions < self._range[1], positions > self._range[0])
        )

    def step(
        self, history: StepHistory, wanted: Ints, positions: Floats
    ) -> tuple[Floats, StepHistory]:
        """The next positions, and the history after that step."""
        reverses = wanted * history.last_way < 0
        refines = reverses & (history.stride > self._increment)
        reversals = history.reversals + (reverses & ~refines)
        willing = (wanted != 0) & (reversals <= _MOST_REVERSALS)
        moves, turn = self._whose_turn(history.turn, willing, reversals)

        halved = np.maximum(history.stride // 2, self._increment)
        stride = np.where(moves & refines, halved, history.stride)
        ahead = np.where(wanted > 0, np.floor(positions) + stride, np.ceil(positions) - stride)
        last_way = np.where(moves, wanted, history.last_way)
        after = StepHistory(stride, last_way, np.where(moves, reversals, history.reversals), turn)
        return np.where(moves, ahead.clip(*self._range), positions), after

    def _whose_turn(self, turn: Ints, willing: Bools, reversals: Ints) -> tuple[Bools, Ints]:
        """A level keeps the turn until it rests, and then hands it to the next that would move."""
        wait = np.where(willing, (self._level - turn[:, None]) % self._n_levels, self._n_levels)
        shortest = wait.min(axis=1, keepdims=True)
        willing = willing & (wait == shortest)
        together = willing & (reversals <= _REVERSALS_TOGETHER)
        first = willing & (willing.cumsum(axis=1) == 1)
        moves = np.where(together.any(axis=1, keepdims=True), together, first)
        return moves, (turn + shortest[:, 0]) % self._n_levels


class Aims(NamedTuple):
    """What the n continuous devices are after, each (B, n)."""

    error: Floats
    """The target less the value, for those that are `holding`; otherwise 0."""
    holding: Bools
    """Away from its start or about to leave it, and not stopped by a limit."""
    lowest: Floats
    """The lowest next position, like `highest`."""
    highest: Floats


class ContinuousRule:
    """Its arrays are (B, n) for the n `devices` that it moves."""

    def __init__(self, regulators: Regulators) -> None:
        self.devices = devices = np.flatnonzero(regulators.enabled & regulators.continuous)
        self._band, self._range = regulators.band[devices].T, regulators.range[devices].T
        self._direction = regulators.direction[devices]
        self.span: Floats = self._range[1] - self._range[0]

    def aims(self, values: Floats, start: Floats, positions: Floats, tolerance: float) -> Aims:
        (low, high), (first, last) = self._band, self._range
        start = start.clip(first, last)
        raised = self._direction * (positions - start)
        pulls_up = (raised > 0) | ((raised == 0) & (values < low))
        pulls_down = (raised < 0) | ((raised == 0) & (values > high))
        inside = np.minimum(2 * tolerance, (high - low) / 2)  # so that it ends in the band
        error = np.where(pulls_up, low + inside, high - inside) - values
        stopped = np.where(self._direction * error > 0, positions >= last, positions <= first)
        holding = (pulls_up | pulls_down) & np.isfinite(error) & ~stopped

        # Passing its start would change the edge that a device holds, so it stops there first.
        way = np.where(low < high, np.where(pulls_up, 1, -1) * self._direction, 0)
        reach = np.where(way > 0, start, first), np.where(way < 0, start, last)
        longest = _LONGEST_STEP * self.span
        lowest, highest = (positions - longest).clip(*reach), (positions + longest).clip(*reach)
        return Aims(np.where(holding, error, 0), holding, lowest, highest)

    def step(self, used: Ints, aims: Aims, slopes: Floats, positions: Floats) -> Floats:
        """The next positions of the devices `used`. All arguments are of those only.

        `slopes` (B, n, n) says how the value of device i changes with the position of device j.
        """
        span = self.span[used]
        least, most = (aims.lowest - positions) / span, (aims.highest - positions) / span
        direction = self._direction[used]
        shares = _newton_step(slopes * span, aims.error, aims.holding, direction, least, most)
        return np.select(
            [~aims.holding, shares <= least, shares >= most],
            [positions, aims.lowest, aims.highest],
            positions + span * shares,
        )


def _newton_step(
    slopes: Floats, error: Floats, holding: Bools, direction: Ints, low: Floats, high: Floats
) -> Floats:
    """(B, n) shares of the ranges. Where one meets `low` or `high`, the others make up for it.

    A device that gets no nearer to its target heads for its limit.
    """
    slopes = np.nan_to_num(slopes)
    own = direction * np.diagonal(slopes, axis1=1, axis2=2)
    free = holding & (own > _LEAST_EFFECT)
    step = np.where(holding & ~free, (direction * np.sign(error)).clip(low, high), 0)
    scale = 1 / np.where(free, own, 1)
    while True:
        system = np.where(free[:, :, None] & free[:, None, :], slopes * scale[:, :, None], 0)
        left = error - (slopes @ np.where(free, 0, step)[:, :, None])[:, :, 0]
        found = least_norm_inverse(system) @ (left * scale)[:, :, None]
        step = np.where(free, found[:, :, 0], step)
        beyond = free & ((step < low) | (step > high))
        if not beyond.any():
            return step
        step, free = np.where(beyond, step.clip(low, high), step), free & ~beyond
