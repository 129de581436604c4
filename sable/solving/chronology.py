"""Scenarios that follow one another: each begins with the taps and shunts that the last one left.

A loop over the rows would lose the batch. So all are solved at once from guessed positions, and
then those whose guess was wrong are solved again, until every row began where the one before ended.

The guesses come from what the solved rows have shown. A device that had to rise to a position will
have to again from anywhere below it, and one that had to fall likewise. So a row clips each
position to a range, and a chain of clips is quick to evaluate. That is exact for a single device.
For several it is only a guess, which decides how many solves it takes but never the answer.
On a GPU the positions stay there, and the host reads only which rows began in the wrong place.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, own_rows, shared_beside, to_host
from sable.grid.labels import stated_positions
from sable.solving.controls.device_state import DEVICES
from sable.solving.controls.devices import TapsAndShunts, devices_of
from sable.solving.folding import split_at
from sable.solving.inputs import Inputs
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.rows import (
    all_converged,
    copy_rows,
    fetched_masks,
    put_rows,
    rows_among,
    take_each,
)
from sable.solving.solve import Start, put_point, solve, with_settings

ORIGIN, STATED = "devices' origin", "devices' stated positions"
"""The names under which `Setup.origin` and `Setup.stated` travel beside the scenarios' inputs."""

# Solving fewer rows than this at a time would hardly be quicker.
_SHORTEST_WINDOW = 64

# A continuous device is placed to about this many times the tolerance, as a share of its range.
_POSITION_TOLERANCE = 100


def solve_in_order(
    model: Model, setup: Setup, start: Start = "auto", begins: Bools | None = None
) -> OperatingPoint:
    """As `solve`, but each row's devices begin where the last converged row left them.

    The first row begins at the setup's `origin` of one row, if it has one. A row that `begins` a
    new series begins where its own inputs put the devices.
    """
    control = devices_of(model)
    setup = setup._replace(workload=replace(setup.workload, in_order=True))
    if control is None or not setup.size:
        return solve(model, setup, start)
    chain = _Chain(model, control, setup, begins)
    everyone = np.arange(setup.size)

    def solved(rows: Ints, origin: Array) -> OperatingPoint:
        own = setup if len(rows) == setup.size else setup.take(rows)
        point = solve(model, own._replace(origin=origin), take_each(start, rows))
        chain.learn(rows, point)
        return point

    # The stored positions may be far from those of the series, so the first row goes ahead.
    origin = chain.first[None]
    if setup.size > _SHORTEST_WINDOW:
        origin = own_rows(_for_every_copy(solved(everyone[:1], origin)), setup.size)
        origin[0] = chain.first
    whole = solved(everyone, origin)
    state = whole.setup.states[DEVICES]

    # The rows before `front` are final. The window shrinks where guesses keep going wrong.
    front, carried, length, tried = 0, chain.first, setup.size, everyone[:0]
    while front < setup.size:
        span = slice(front, front + length)
        window, origins = everyone[span], chain.origins(span, carried)
        wrong = np.flatnonzero(fetched_masks(~chain.holds(span, origins))[0])
        went_well = 2 * np.isin(window[wrong], tried).sum() <= len(tried)
        length = min(2 * length, setup.size) if went_well else max(length // 2, _SHORTEST_WINDOW)
        tried = window[wrong]
        if not len(wrong):
            front, carried = front + len(window), chain.after(int(window[-1]), origins[-1])
            continue
        front, carried = int(tried[0]), origins[int(wrong[0])]
        guessed = state._replace(positions=origins)
        for rows, _ in control.groups(guessed, wrong):
            again = rows_among(origins, window, rows)
            put_point(whole, again, solved(again, copy_rows(origins, rows)))

    settled = setup._replace(states=whole.setup.states, origin=state.origin)
    return whole._replace(setup=with_settings(settled, [control]))


def split_positions(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The true inputs, and the fields of `Setup` that came with them."""
    inputs = dict(given)
    origin, stated = inputs.pop(ORIGIN, None), inputs.pop(STATED, None)
    return inputs, {
        "origin": origin,
        "stated": stated_positions(inputs) if stated is None else stated,
    }


def with_stated(model: Model, given: Inputs) -> Inputs:
    """These inputs, such that a later change of `bs` is no move of a switched shunt."""
    control = devices_of(model)
    if control is None:
        return given
    return {STATED: control.regulators.start(given)} | given


def passed_on(point: OperatingPoint, rows: slice = slice(None)) -> Floats:
    """(B, n): where each scenario leaves the devices. One that failed leaves them as they were."""
    return to_host(_left_at(point)[rows])


def _left_at(point: OperatingPoint) -> Array:
    """`passed_on`, beside the voltages."""
    state, busbar = point.setup.states[DEVICES], point.setup.topology.busbar
    found = state.positions
    if not all_converged(point.solution):
        converged = shared_beside(found, point.converged)
        found = namespace(found).where(converged[:, None], found, state.origin)
    return found if busbar is None else split_at(point.model, busbar, found).fold("device", found)


def _for_every_copy(point: OperatingPoint) -> Array:
    """`_left_at` in the point's own rows, as a device keeps its position on another busbar."""
    found = _left_at(point)
    tables = point.model.tables_at(found).busbars
    return found if tables is None else tables.copies["devices"].origin.take(found)


class _Chain:
    """What each row does to the positions, as far as its solves have shown. Arrays are (B, n)."""

    def __init__(
        self, model: Model, control: TapsAndShunts, setup: Setup, begins: Bools | None
    ) -> None:
        regulators, like, xp = control.regulators, setup.like, namespace(setup.like)
        slides = regulators.enabled & regulators.continuous
        share = _POSITION_TOLERANCE * model.attempts.method.tol
        tolerance = np.where(slides, share * np.diff(regulators.range)[:, 0], 0)
        has_set_point = slides & (regulators.band[:, 0] == regulators.band[:, 1])
        constants = regulators.start({})[0], regulators.enabled, tolerance, has_set_point
        usual, self._enabled, self._tolerance, self._has_set_point = (
            model.shared_beside(like, row[None]) for row in constants
        )
        self._all_discrete = not slides.any()

        stated = control.start(model, setup._replace(origin=None)).origin
        # A row whose own settings are not numbers must not pass that on.
        self._stated = xp.where(xp.isfinite(stated), stated, usual)
        is_fresh = setup.origin is None or (begins is not None and begins[0])
        self.first = self._stated[0] if is_fresh else shared_beside(like, setup.origin)[0]
        self._begins = None if begins is None else shared_beside(like, begins[: setup.size, None])
        self._origin, self._end = xp.zeros((2, *stated.shape))
        self._low, self._high = xp.full(stated.shape, -np.inf), xp.full(stated.shape, np.inf)

    def learn(self, rows: Ints, point: OperatingPoint) -> None:
        """Fit the ranges so that they take each origin to where this solve left it."""
        origin, end = point.setup.states[DEVICES].origin, _for_every_copy(point)
        xp, (low, high) = namespace(end), copy_rows((self._low, self._high), rows)
        moved = self._enabled & (end != origin) & xp.isfinite(origin)
        is_pinned = moved & self._has_set_point
        low = xp.where(is_pinned | (moved & (end > origin)), end, np.fmin(low, end))
        high = xp.where(is_pinned | (moved & (end < origin)), end, np.fmax(high, end))
        put_rows((self._origin, self._end, self._low, self._high), rows, (origin, end, low, high))

    def after(self, row: int, origin: Array) -> Array:
        return origin.clip(self._low[row], self._high[row])

    def origins(self, rows: slice, carried: Array) -> Array:
        """Where each of these rows should begin, if the first gets `carried`."""
        # Entry k is the clip that leads to row k. A new series ignores what came before.
        xp = namespace(carried)
        low, high = (xp.concatenate([carried[None], x[rows][:-1]]) for x in (self._low, self._high))
        if self._begins is not None:
            for each in (low, high):
                xp.copyto(each, self._stated[rows], where=self._begins[rows])
        # Two clips in a row are one clip, so each pass doubles how far back an entry reaches.
        reach = 1
        while reach < len(low):
            later = low[reach:], high[reach:]
            low[reach:], high[reach:] = low[:-reach].clip(*later), high[:-reach].clip(*later)
            reach *= 2
        return low

    def holds(self, rows: slice, origins: Array) -> Array:
        """Whether each row's answer is the one from these origins."""

        def agree(positions: Array) -> Array:
            differs = abs(origins - positions[rows]) > self._tolerance
            return ~(differs & self._enabled).any(axis=1)

        # Discrete devices that begin where they came to rest stay there.
        return agree(self._origin) | (agree(self._end) & self._all_discrete)
