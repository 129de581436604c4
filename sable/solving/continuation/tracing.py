"""The rounds of a continuation: how long each step is, and what ends each scenario."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.solving.continuation.bounds import (
    INPUT,
    LIMITS,
    NO_LIMIT,
    NOSE,
    REACHED,
    REACTIVE,
    Bounds,
)
from sable.solving.continuation.curve import Curves, size_of
from sable.solving.continuation.line import InputLine
from sable.solving.continuation.origin import find_origin
from sable.solving.continuation.stepping import Corrector
from sable.solving.controls.ranges import REACTIVE_LIMITS
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.rows import copy_rows, put_chosen
from sable.status import CONVERGED, Status

# The lengths of steps are moves of the voltages, as `size_of` measures them.
_FIRST_MOVE, _LONGEST_MOVE = 0.1, 0.25

# This close to the nose, λ is short by about the square of it and the gradient is off by itself.
_AT_THE_NOSE = 3e-5

# A step towards the nose leaves between these shares of the way, by how well the nose is known.
_LEAST_LEFT, _MOST_LEFT = 0.02, 0.5
_BEYOND_THE_PARABOLA = 1.6

# Two points closer than this show only their rounding errors, and no curvature.
_SHORTEST_FIT = 3e-6

# A step this short that still fails has met the end of the curve.
_SHORTEST_MOVE = 1e-9

# An input that has grown this far, in per unit, or a voltage this high, will meet no limit.
_ENDLESS_INPUT, _ENDLESS_VM = 1e6, 1e2
_MOST_ROUNDS = 400


class Traced(NamedTuple):
    """Where each scenario's continuation ended, on the host."""

    point: OperatingPoint
    """The last state on the operating branch. Its status says why a scenario has none."""
    value: Floats
    """(B,): λ there; infinite if nothing ends the curve, and NaN if it has no point."""
    limit: np.ndarray
    """(B,): one of `LIMITS`."""
    element: Ints
    """(B,): the column of the bus or the row of the branch whose limit it is, or -1."""
    tangent: Floats
    """(B, 2·n_bus): dθ/dλ, then dVm/dλ."""
    already: Bools
    """(B,): the scenario itself breaks that limit, and no way back along the line mends it."""
    line: InputLine
    first: Floats
    """(B,): the λ at which it began."""


@np.errstate(all="ignore")  # failed rows hold anything, and no limit is an infinite one
def trace(
    model: Model, setup: Setup, line: InputLine, bounds: Bounds, ignore_broken: bool = False
) -> Traced:
    """Follow each scenario of a host setup along the line."""
    return _Tracer(line, *find_origin(model, setup, line, bounds, ignore_broken)).run()


class _Tracer:
    def __init__(
        self, line: InputLine, point: OperatingPoint, value: Floats, bounds: Bounds
    ) -> None:
        size = point.setup.size
        self.line, self.point, self.value = line, point, value
        self.corrector, self.pace = Corrector(point.model), line.pace(size)
        self.limit = np.full(size, NO_LIMIT, np.array(LIMITS).dtype)
        self.element, self.endless = np.full(size, -1), np.zeros(size, bool)
        self.going = point.converged.copy()

        self.room = bounds.room(point, value)
        self.already = bounds.broken(self.room).any(axis=1) & self.going
        self.bounds = bounds._replace(level=bounds.level - self.room.clip(max=0))
        if self.already.any():
            self._end_at_bound(np.flatnonzero(self.already), self.room[self.already].argmin(axis=1))
        self.room = self.room.clip(min=0)
        for values, placeholder in ((point.solution.va, 0), (point.solution.vm, 1)):
            point.fill(values, placeholder)
        tangent, self.closing = self.corrector.slopes(point, line, self.bounds)
        self.curves = Curves(np.hstack([point.solution.va, point.solution.vm]), tangent)
        self.speed = size_of(tangent)
        self._end(np.flatnonzero(self.going & ~np.isfinite(self.speed)), NOSE)

        self.reach = np.full(size, _FIRST_MOVE)
        """The longest move that the next step may make."""
        self.ceiling = np.full(size, np.inf)
        """The lowest λ at which a step has failed, unless a later one has passed it."""
        self.successes = np.zeros(size, int)
        """In a row."""
        self.crossing = np.full(size, np.inf)
        """Where the last step put the first bound, if it passed one."""

    def run(self) -> Traced:
        first = self.value.copy()
        for _ in range(_MOST_ROUNDS):
            self._end_arrivals(np.flatnonzero(self.going))
            if not len(rows := np.flatnonzero(self.going)):
                break
            self._step(rows, self._lengths(rows))
        status = self.point.solution.status
        status[self.going] = Status.MAX_ITERATIONS
        setup = self.line.at(self.point.model, self.point.setup, self.value)
        value = np.where(status == CONVERGED, np.where(self.endless, np.inf, self.value), np.nan)
        ending = (
            self.limit,
            self.element,
            self.curves.tangent.copy(),
            self.already,
            self.line,
            first,
        )
        return Traced(self.point._replace(setup=setup), value, *ending)

    def _end(self, rows: Ints, limit: object, element: object = -1) -> None:
        self.going[rows], self.limit[rows], self.element[rows] = False, limit, element

    def _end_at_bound(self, rows: Ints, bound: Ints) -> None:
        self._end(rows, self.bounds.limit[bound], self.bounds.element[bound])

    def _end_arrivals(self, rows: Ints) -> None:
        reached = (self.room[rows] <= REACHED) & (
            self.closing[rows] > REACHED * self.speed[rows, None]
        )
        if (at_bound := reached.any(axis=1)).any():
            self._end_at_bound(rows[at_bound], reached[at_bound].argmax(axis=1))
        rows = rows[~at_bound]
        at_nose = self.curves.rise(rows).nose() * self.speed[rows] <= _AT_THE_NOSE
        self._end(rows[at_nose], NOSE)
        rows = rows[~at_nose]
        endless = (self.pace[rows] == 0) | (self.value[rows] * self.pace[rows] > _ENDLESS_INPUT)
        endless |= self.point.solution.vm.max(axis=1)[rows] > _ENDLESS_VM
        self._end(rows[endless], NO_LIMIT)
        self.endless[rows[endless]] = True

    def _lengths(self, rows: Ints) -> Floats:
        """Each scenario's next σ."""
        rise, crude = self.curves.rise(rows), self.curves.cruder_rise(rows)
        value, speed = self.value[rows], self.speed[rows]
        # Where the voltages stand still, as when a generator takes up the change, the inputs lead.
        by_inputs = np.maximum(1 / self.pace[rows], 4 * abs(value))
        sigma = np.minimum(self.reach[rows] / speed, np.where(speed > 0, np.inf, by_inputs))
        sigma = np.minimum(sigma, 1e3 * by_inputs)

        # λ falls short of the nose by the square of the share of the way that is left.
        nose = rise.nose()
        to_nose, at_least = rise.peak(), crude.peak()
        doubt = abs(at_least / to_nose - 1)
        left = np.clip(np.nan_to_num(np.sqrt(doubt / 2), nan=1), _LEAST_LEFT, _MOST_LEFT)
        left = np.fmax(left, _AT_THE_NOSE / 2 / (nose * speed))
        sigma = np.minimum(sigma, nose * (1 - left))

        # Bisect below a failure, but now and then try beyond it: the step may just have been long.
        gap = self.ceiling[rows] - value
        most = np.where(self.successes[rows] >= 2, 1.5 * gap, gap / 2)
        most[(self.successes[rows] > 0) & (to_nose < gap)] = np.inf  # the nose explains it
        # Before a nose takes shape the cubic sees none, while the parabola puts it too near.
        most = np.minimum(most, _BEYOND_THE_PARABOLA * at_least)
        closing = self.closing[rows]
        to_bound = np.where(closing > 0, (self.room[rows] - REACHED / 2) / closing, np.inf)
        to_bound = np.where(self.room[rows] > REACHED, to_bound, np.inf).min(axis=1, initial=np.inf)
        sigma = np.where(self.bounds.limit.size > 0, np.minimum(sigma, 2 * to_bound), sigma)
        return rise.inverse(
            np.minimum(np.minimum(most, to_bound), self.crossing[rows] - value), sigma
        )

    def _step(self, rows: Ints, sigma: Floats) -> None:
        line, bounds, held = (
            self.line.take(rows),
            self.bounds.take(rows),
            self.point.setup.take(rows),
        )
        rise = self.curves.rise(rows)(sigma)
        value, setup = self.value[rows] + rise, held
        limits = self.point.setup.states.get(REACTIVE_LIMITS)
        if limits is not None:  # the step overwrites them, and may yet fail
            setup = held.with_state(REACTIVE_LIMITS, copy_rows(limits, rows))
        predicted = self.curves.predict(rows, sigma)
        trial, switched = self.corrector.solve(line.at(self.point.model, setup, value), predicted)

        found = np.hstack([trial.solution.va, trial.solution.vm])
        tangent, closing = self.corrector.slopes(trial, line, bounds)
        speed, move = size_of(tangent), sigma * self.speed[rows]
        # Past the nose the tangent points backwards. A far answer may be on another branch.
        onwards = np.einsum("ij,ij->i", tangent, self.curves.tangent[rows]) >= 0
        near = size_of(found - predicted) <= np.where(
            switched >= 0, _LONGEST_MOVE, move + _FIRST_MOVE
        )
        solved = trial.converged & np.isfinite(speed) & near & (onwards | (switched >= 0))
        if (switched >= 0).any():
            before = held.states[REACTIVE_LIMITS].side
            solved &= ~self.corrector.turns_back(trial, before, line, value, tangent)
        room = bounds.room(trial, value)
        passed = solved & (room < -REACHED / 10).any(axis=1)
        good = solved & ~passed

        self.crossing[rows] = np.inf
        if passed.any():  # regula falsi, aiming just inside
            before = self.room[rows]
            share = np.where(room < 0, (before - REACHED / 2) / (before - room), 1).min(axis=1)
            self.crossing[rows[passed]] = (self.value[rows] + share.clip(min=0.01) * rise)[passed]
        self._fail(rows[~solved], value[~solved], trial.solution.status[~solved], switched[~solved])
        if not good.any():
            return
        moved, every = rows[good], slice(None) if good.all() else good
        trial.solution.iterations[...] += self.point.solution.iterations[rows]
        trial.solution.fallback[...] = self.point.solution.fallback[rows]
        put_chosen(self.point.solution, rows, trial.solution, good)
        if limits is not None:
            put_chosen(limits, rows, setup.states[REACTIVE_LIMITS], good)
        smooth = (switched < 0) & (move > _SHORTEST_FIT)
        self.curves.extend(moved, found[every], tangent[every], rise[good], smooth[good])
        self.value[moved], self.speed[moved] = value[good], speed[good]
        self.room[moved], self.closing[moved] = room[every], closing[every]
        self.successes[moved] += 1
        self.ceiling[moved] = np.where(value >= self.ceiling[rows], np.inf, self.ceiling[rows])[
            good
        ]
        longest = _LONGEST_MOVE * np.maximum(1, trial.solution.vm.max(axis=1)[good])
        self.reach[moved] = np.minimum(2 * self.reach[moved], longest)

    def _fail(self, rows: Ints, value: Floats, status: Ints, switched: Ints) -> None:
        """Note the steps that failed, and end the scenarios whose step could not be shorter."""
        self.ceiling[rows], self.successes[rows] = np.minimum(self.ceiling[rows], value), 0
        gap = value - self.value[rows]
        stuck = gap * np.maximum(self.speed[rows], 1e-3 * self.pace[rows]) <= _SHORTEST_MOVE
        stuck |= gap <= 1e-12 * abs(value)
        limit = np.select([status == Status.INVALID_INPUT, switched >= 0], [INPUT, REACTIVE], NOSE)
        bus = np.where(switched >= 0, self.point.model.plants.bus[switched], -1)
        self._end(rows[stuck], limit[stuck], bus[stuck])
        if len(at_limit := np.flatnonzero(stuck & (limit == REACTIVE))):
            # The plant is both at its limit and at its set point. Derivatives need the second view.
            places = rows[at_limit], switched[at_limit]
            limits = self.point.setup.states[REACTIVE_LIMITS]
            limits.side[places] = limits.q[places] = 0
