"""Scenarios that follow one another: each begins with the taps and shunts that the last one left.

A loop over the rows would lose the batch. So all are solved at once from guessed positions, and
then those whose guess was wrong are solved again, until every row began where the one before ended.

The guesses come from what the solved rows have shown. A device that had to rise to a position will
have to again from anywhere below it, and one that had to fall likewise. So a row clips each
position to a range, and a chain of clips is quick to evaluate. That is exact for a single device.
For several it is only a guess, which decides how many solves it takes but never the answer.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.labels import stated_positions
from sable.solving.controls.devices import DEVICES, TapsAndShunts, devices_of
from sable.solving.folding import split_at
from sable.solving.inputs import Inputs
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.rows import take_each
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

    def solved(rows: Ints, origin: Floats) -> OperatingPoint:
        own = setup if len(rows) == setup.size else setup.take(rows)
        point = solve(model, own._replace(origin=origin), take_each(start, rows))
        chain.learn(rows, point)
        return point

    # The stored positions may be far from those of the series, so the first row goes ahead.
    origin = chain.first[None]
    if setup.size > _SHORTEST_WINDOW:
        origin = np.repeat(_for_every_copy(solved(everyone[:1], origin)), setup.size, axis=0)
        origin[0] = chain.first
    whole = solved(everyone, origin)
    state = whole.setup.states[DEVICES]

    # The rows before `front` are final. The window shrinks where guesses keep going wrong.
    front, carried, length, tried = 0, chain.first, setup.size, everyone[:0]
    while front < setup.size:
        window = everyone[front : front + length]
        origins = chain.origins(window, carried)
        wrong = np.flatnonzero(~chain.holds(window, origins))
        went_well = 2 * np.isin(window[wrong], tried).sum() <= len(tried)
        length = min(2 * length, setup.size) if went_well else max(length // 2, _SHORTEST_WINDOW)
        tried = window[wrong]
        if not len(wrong):
            front, carried = front + len(window), chain.after(window[-1], origins[-1])
            continue
        front, carried = int(tried[0]), origins[wrong[0]]
        guessed = state._replace(positions=origins)
        for rows, _ in control.groups(guessed, wrong):
            put_point(whole, window[rows], solved(window[rows], origins[rows]))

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


def passed_on(point: OperatingPoint) -> Floats:
    """(B, n): where each scenario leaves the devices. One that failed leaves them as they were."""
    state, busbar = point.setup.states[DEVICES], point.setup.topology.busbar
    found: Floats = np.where(point.converged[:, None], state.positions, state.origin)
    return found if busbar is None else split_at(point.model, busbar).fold("device", found)


def _for_every_copy(point: OperatingPoint) -> Floats:
    """`passed_on` in the point's own rows, as a device keeps its position on another busbar."""
    found, tables = passed_on(point), point.model.tables.busbars
    return found if tables is None else np.asarray(tables.copies["devices"].origin.take(found))


class _Chain:
    """What each row does to the positions, as far as its solves have shown. Arrays are (B, n)."""

    def __init__(
        self, model: Model, control: TapsAndShunts, setup: Setup, begins: Bools | None
    ) -> None:
        regulators = control.regulators
        self._begins = np.zeros(setup.size, bool) if begins is None else begins[: setup.size]
        stated = control.start(model, setup._replace(origin=None)).origin
        # A row whose own settings are not numbers must not pass that on.
        self._stated = np.where(np.isfinite(stated), stated, regulators.start({}))
        is_fresh = setup.origin is None or self._begins[0]
        self.first: Floats = np.asarray(self._stated if is_fresh else setup.origin)[0]

        self._enabled = regulators.enabled
        slides = regulators.enabled & regulators.continuous
        share = _POSITION_TOLERANCE * model.attempts.method.tol
        self._tolerance = np.where(slides, share * np.diff(regulators.range)[:, 0], 0)
        self._has_set_point = slides & (regulators.band[:, 0] == regulators.band[:, 1])
        self._all_discrete = not slides.any()
        self._origin, self._end = np.zeros((2, *stated.shape))
        self._low, self._high = np.full(stated.shape, -np.inf), np.full(stated.shape, np.inf)

    def learn(self, rows: Ints, point: OperatingPoint) -> None:
        """Fit the ranges so that they take each origin to where this solve left it."""
        origin, end = point.setup.states[DEVICES].origin, _for_every_copy(point)
        self._origin[rows], self._end[rows] = origin, end
        moved = self._enabled & (end != origin) & np.isfinite(origin)
        is_pinned = moved & self._has_set_point
        low, high = np.fmin(self._low[rows], end), np.fmax(self._high[rows], end)
        self._low[rows] = np.where(is_pinned | (moved & (end > origin)), end, low)
        self._high[rows] = np.where(is_pinned | (moved & (end < origin)), end, high)

    def after(self, row: int, origin: Floats) -> Floats:
        return np.asarray(origin.clip(self._low[row], self._high[row]))

    def origins(self, rows: Ints, carried: Floats) -> Floats:
        """Where each of these consecutive rows should begin, if the first gets `carried`."""
        # Entry k is the clip that leads to row k. A new series ignores what came before.
        low, high = (np.vstack([carried, each[rows[:-1]]]) for each in (self._low, self._high))
        fresh = self._begins[rows]
        low[fresh] = high[fresh] = self._stated[rows[fresh]]
        # Two clips in a row are one clip, so each pass doubles how far back an entry reaches.
        reach = 1
        while reach < len(rows):
            later = low[reach:], high[reach:]
            low[reach:], high[reach:] = low[:-reach].clip(*later), high[:-reach].clip(*later)
            reach *= 2
        return low

    def holds(self, rows: Ints, origins: Floats) -> Bools:
        """Whether each row's answer is the one from these origins."""

        def agree(positions: Floats) -> Bools:
            differs = abs(origins - positions[rows]) > self._tolerance
            return np.asarray(~(differs & self._enabled).any(axis=1))

        # Discrete devices that begin where they came to rest stay there.
        return agree(self._origin) | (agree(self._end) & self._all_discrete)
