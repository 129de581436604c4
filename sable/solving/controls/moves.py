"""When and how far tap changers and switched shunts move. Each scenario decides for itself.

A discrete device takes a step while it is outside its band. A continuous one stays where it started
if its band is met there. Otherwise it holds the nearer edge of the band, or stops at the end of its
range. The continuous ones get there together, by Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Ints, namespace, own_rows
from sable.grid.regulators import Regulators
from sable.solving.rows import copy_rows, fetched_masks, put_rows, rows_among

# Devices that move together can overshoot a band that one alone would hit. So after this many
# changes of direction a device moves alone, and after the second number it is locked.
_REVERSALS_TOGETHER, _MOST_REVERSALS = 2, 6

# A device with more positions than this crosses its range in as many strides, and then halves them.
_MOST_STRIDES = 100

_BAND_MARGIN = 1e-9

# A continuous tap changer moves by at most this share of its range in a step. A shunt may cross all
# of its range, since its power is linear in its position.
_LONGEST_TAP_STEP = 0.25

LEAST_EFFECT = 1e-6  # of the whole range on the regulated value, per unit
LEAST_EFFECT_ON_VOLTAGE = 1e-4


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

    error: Array
    """The target less the value, for those that are `holding`; otherwise 0."""
    holding: Array
    """Away from its start or about to leave it, and not stopped by a limit."""
    lowest: Array
    """The lowest next position, like `highest`."""
    highest: Array


class ContinuousRule(NamedTuple):
    """As `DiscreteRule`. `low` and `high` are the very edges of the band."""

    devices: Array
    low: Array
    high: Array
    first: Array
    last: Array
    direction: Array
    longest: Array
    """How far each may move in one step."""

    def aims(self, values: Array, start: Array, positions: Array, tolerance: float) -> Aims:
        where, (_, low, high, first, last, direction, longest) = namespace(values).where, self
        start = start.clip(first, last)
        raised = direction * (positions - start)
        pulls_up = (raised > 0) | ((raised == 0) & (values < low))
        pulls_down = (raised < 0) | ((raised == 0) & (values > high))
        inside = np.minimum(2 * tolerance, (high - low) / 2)  # so that it ends in the band
        error = where(pulls_up, low + inside, high - inside) - values
        stopped = where(direction * error > 0, positions >= last, positions <= first)
        holding = (pulls_up | pulls_down) & np.isfinite(error) & ~stopped

        # Passing its start would change the edge that a device holds, so it stops there first.
        way = where(low < high, where(pulls_up, 1, -1) * direction, 0)
        reach = where(way > 0, start, first), where(way < 0, start, last)
        lowest, highest = (positions - longest).clip(*reach), (positions + longest).clip(*reach)
        return Aims(where(holding, error, 0), holding, lowest, highest)

    def step(
        self,
        aims: Aims,
        effects: Array,
        completed: Callable[[Ints, Array, Array, Array], Array],
        positions: Array,
    ) -> Array:
        """The next positions. `effects` and `completed` are those of a `Steering`.

        Where one device meets a bound, the others make up for it. One that gets no nearer to its
        target heads for its limit.
        """
        where, span = namespace(positions).where, self.last - self.first
        least, most = aims.lowest - positions, aims.highest - positions
        is_free = aims.holding & (self.direction * effects * span > LEAST_EFFECT)
        towards = (self.direction * span * np.sign(aims.error)).clip(least, most)
        step = where(aims.holding & ~is_free, towards, 0)
        rows: Ints = np.flatnonzero(fetched_masks(is_free.any(axis=1))[0])
        while len(rows):
            error, free, known, low, high = copy_rows(
                (aims.error, is_free, step, least, most), rows
            )
            found = completed(rows, error, free, known)
            beyond = free & ((found < low) | (found > high))
            free &= ~beyond
            put_rows((step, is_free), rows, (where(beyond, found.clip(low, high), found), free))
            (going,) = fetched_masks(beyond.any(axis=1) & free.any(axis=1))
            rows = rows_among(step, rows, np.flatnonzero(going))
        ahead = where(step >= most, aims.highest, positions + step)
        return where(aims.holding, where(step <= least, aims.lowest, ahead), positions)


def continuous_rule(regulators: Regulators) -> ContinuousRule:
    devices = np.flatnonzero(regulators.enabled & regulators.continuous)
    bounds = (each[devices, end] for each in (regulators.band, regulators.range) for end in (0, 1))
    low, high, first, last = bounds
    longest = np.where(regulators.is_tap[devices], _LONGEST_TAP_STEP, 1) * (last - first)
    return ContinuousRule(devices, low, high, first, last, regulators.direction[devices], longest)
