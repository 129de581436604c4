"""When and how far tap changers and switched shunts move. Each scenario decides for itself.

A discrete device takes a step while it is outside its band. A continuous one stays where it started
if its band is met there. Otherwise it holds the nearer edge of the band, or stops at the end of its
range. The continuous ones get there together, by Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, own_rows
from sable.grid.regulators import Regulators

# Devices that move together can overshoot a band that one alone would hit. So after this many
# changes of direction a device moves alone, and after the second number it is locked.
_REVERSALS_TOGETHER, _MOST_REVERSALS = 2, 6

# A device with more positions than this crosses its range in as many strides, and then halves them.
_MOST_STRIDES = 100

_BAND_MARGIN = 1e-9

_LONGEST_STEP = 0.25  # as a share of the range
_LEAST_EFFECT = 1e-6  # of the whole range on the regulated value, per unit
LEAST_EFFECT_ON_VOLTAGE = 1e-4


def has_no_effect(regulators: Regulators, devices: Ints, effects: Floats) -> Bools:
    """(B, n): the devices that stay put, since their whole range would not change their value.

    `effects` says how each one's value changes with its position.
    """
    effect = effects * np.diff(regulators.range[devices])[:, 0]
    least = np.where(regulators.reads[devices] == "vm", LEAST_EFFECT_ON_VOLTAGE, _LEAST_EFFECT)
    return np.asarray((abs(effect) < least) & ~regulators.is_blind[devices])


class StepHistory(NamedTuple):
    """What the n discrete devices remember of their earlier steps."""

    stride: Array
    """(B, n)"""
    last_way: Array
    reversals: Array
    turn: Array
    """(B,): the level whose turn it is."""


class DiscreteRule(NamedTuple):
    """The constants of the n `devices` that it moves, in the same memory as its (B, n) arrays."""

    devices: Array
    low: Array
    """The lowest value that counts as in the band, like `high`."""
    high: Array
    first: Array
    """The lowest position, like `last`."""
    last: Array
    direction: Array
    increment: Array
    first_stride: Array
    is_blind: Array
    level: Array
    """Numbered from 0."""
    n_levels: int

    def no_history(self, size: int) -> StepHistory:
        xp = namespace(self.devices)
        last_way, reversals = (xp.zeros((size, len(self.devices)), np.int8) for _ in range(2))
        stride = own_rows(self.first_stride[None], size)
        return StepHistory(stride, last_way, reversals, xp.zeros(size, np.int64))

    def needed(self, values: Array) -> Array:
        """The way that would bring each device back into its band, or 0 if its value is NaN."""
        return ((values < self.low).astype(np.int8) - (values > self.high)) * self.direction

    def wanted(self, needed: Array, positions: Array) -> Array:
        """As `needed`, for a device that has a position left that way."""
        where = namespace(needed).where
        return needed * where(needed > 0, positions < self.last, positions > self.first)

    def step(
        self, history: StepHistory, wanted: Array, positions: Array
    ) -> tuple[Array, StepHistory]:
        """The next positions, and the history after that step."""
        where = namespace(wanted).where
        reverses = wanted * history.last_way < 0
        refines = reverses & (history.stride > self.increment)
        reversals = history.reversals + (reverses & ~refines)
        willing = (wanted != 0) & (reversals <= _MOST_REVERSALS)
        moves, turn = self._whose_turn(history.turn, willing, reversals)

        halved = np.maximum(history.stride // 2, self.increment)
        stride = where(moves & refines, halved, history.stride)
        ahead = where(wanted > 0, np.floor(positions) + stride, np.ceil(positions) - stride)
        last_way = where(moves, wanted, history.last_way)
        after = StepHistory(stride, last_way, where(moves, reversals, history.reversals), turn)
        return where(moves, ahead.clip(self.first, self.last), positions), after

    def _whose_turn(self, turn: Array, willing: Array, reversals: Array) -> tuple[Array, Array]:
        """A level keeps the turn until it rests, and then hands it to the next that would move."""
        xp = namespace(willing)
        wait = xp.where(willing, (self.level - turn[:, None]) % self.n_levels, self.n_levels)
        shortest = wait.min(axis=1, keepdims=True)
        willing = willing & (wait == shortest)
        together = willing & (reversals <= _REVERSALS_TOGETHER)
        first = willing & (xp.arange(len(self.devices)) == willing.argmax(axis=1)[:, None])
        moves = xp.where(together.any(axis=1, keepdims=True), together, first)
        return moves, (turn + shortest[:, 0]) % self.n_levels


def discrete_rule(regulators: Regulators) -> DiscreteRule:
    devices = np.flatnonzero(regulators.enabled & ~regulators.continuous)
    (low, high), (first, last) = regulators.band[devices].T, regulators.range[devices].T.copy()
    increment = np.maximum(regulators.increment[devices].round(), 1)
    levels, level = np.unique(regulators.level[devices], return_inverse=True)
    return DiscreteRule(
        devices=devices,
        low=low - _BAND_MARGIN,
        high=high + _BAND_MARGIN,
        first=first,
        last=last,
        direction=regulators.direction[devices].astype(np.int8),
        increment=increment,
        first_stride=np.maximum(np.ceil((last - first) / _MOST_STRIDES), increment),
        is_blind=regulators.is_blind[devices],
        level=level,
        n_levels=len(levels),
    )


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

    def step(
        self,
        used: Ints,
        aims: Aims,
        effects: Floats,
        completed: Callable[[Ints, Floats, Bools, Floats], Floats],
        positions: Floats,
    ) -> Floats:
        """The next positions of the devices `used`. All arguments are of those only.

        `effects` and `completed` are those of a `Steering`. Where one device meets a bound, the
        others make up for it. One that gets no nearer to its target heads for its limit.
        """
        direction, span = self._direction[used], self.span[used]
        least, most = aims.lowest - positions, aims.highest - positions
        free = aims.holding & (direction * effects * span > _LEAST_EFFECT)
        towards = (direction * span * np.sign(aims.error)).clip(least, most)
        step, rows = np.where(aims.holding & ~free, towards, 0), np.flatnonzero(free.any(axis=1))
        while len(rows):
            found = completed(rows, aims.error[rows], free[rows], step[rows])
            beyond = free[rows] & ((found < least[rows]) | (found > most[rows]))
            step[rows] = np.where(beyond, found.clip(least[rows], most[rows]), found)
            free[rows] &= ~beyond
            rows = rows[beyond.any(axis=1) & free[rows].any(axis=1)]
        return np.select(
            [~aims.holding, step <= least, step >= most],
            [positions, aims.lowest, aims.highest],
            positions + step,
        )
