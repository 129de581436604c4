"""The rounds of a continuation: where each scenario begins, its steps, and what ends it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.backends.seam import HIGHEST_OWN_VM, LOWEST_OWN_VM
from sable.solving.continuation.bounds import (
    ACTIVE,
    INPUT,
    LIMITS,
    NO_LIMIT,
    NOSE,
    REACHED,
    REACTIVE,
    VOLTAGE,
    Bounds,
    bounds_of,
)
from sable.solving.continuation.curve import TracedCurves, size_of
from sable.solving.continuation.line import InputLine
from sable.solving.continuation.moving import MovingDevices
from sable.solving.continuation.stepping import SWITCHING, Corrector
from sable.solving.controls.active import ACTIVE_LIMITS, lacks_reserve, last_units
from sable.solving.controls.devices import devices_of
from sable.solving.controls.ranges import REACTIVE_LIMITS, strained_plants
from sable.solving.controls.regulation import regulation_in
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.solving.rows import copy_rows, put_chosen
from sable.solving.solve import solve
from sable.status import CONVERGED, Status

# How far back to look, in `InputLine.unit`s and in this order. By default 1 is no load at all.
_RETREATS = (1 / 4, 1 / 2, 3 / 4, 1 / 16, 9 / 10, 1, 1 / 64, 1 / 512, 2)

# A plant may also be locked because the load is too light, and the curve then begins further on.
_ADVANCES = (-1 / 64, -1 / 16, -1 / 4)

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

# The margin of a failure only explains it. Further digits would take half of the steps.
_PRECISION_FOR_FAILURES = 1e-5

# Power flows become unreliable this close to the voltages at which regulating plants give up.
_INSIDE_REACH = 1e-3


class Traced(NamedTuple):
    """Where each scenario's continuation ended, on the host."""

    point: OperatingPoint
    """The last state on the operating branch. Its status says why a scenario has none."""
    value: Floats
    """(B,): λ there; infinite if nothing ends the curve, and NaN if it has no point."""
    limit: np.ndarray
    """(B,): one of `LIMITS`."""
    element: Ints
    """(B,): the column of the bus, or the row of the branch or unit, whose limit it is; or -1."""
    tangent: Floats
    """(B, 2·n_bus): dθ/dλ, then dVm/dλ."""
    already: Bools
    """(B,): the scenario itself breaks that limit, and no way back along the line mends it."""
    line: InputLine
    first: Floats
    """(B,): the λ at which it began."""
    device: Ints
    """(B,): the tap changer or shunt whose next move would pass that limit, or -1."""


@np.errstate(all="ignore")  # failed rows hold anything, and no limit is an infinite one
def trace(
    model: Model, setup: Setup, line: InputLine, bounds: Bounds, ignore_broken: bool = False
) -> Traced:
    """Follow each scenario of a host setup along the line."""
    value = np.zeros(setup.size)
    point, bounds = _first_points(model, setup, line, bounds, value, ignore_broken)
    return _Tracer(setup, line, point, value, bounds).run()


@np.errstate(all="ignore")
def trace_failures(model: Model, setup: Setup, line: InputLine, status: Ints) -> Traced:
    """How far from a solution these scenarios are, which are known to fail with this status.

    They are not tried again as they stand, since a solve that fails is slow.
    """
    # A curve may go on below any voltage that a solve accepts, above all if loads fall with it.
    sags = (status == Status.DOUBTFUL) | ("zip_load" in setup.inputs)
    lowest = np.full(model.net.n_bus, LOWEST_PLAUSIBLE_VM) if sags.any() else None
    bounds, value = (
        bounds_of(lowest, None, None, None).without(~sags[:, None]),
        np.zeros(setup.size),
    )
    _retreat(model, setup, line, bounds, value, np.arange(setup.size), _RETREATS)
    point = solve(model, line.at(model, setup, value))
    return _Tracer(setup, line, point, value, bounds, _PRECISION_FOR_FAILURES).run()


def _with_reach_of_plants(point: OperatingPoint, bounds: Bounds) -> Bounds:
    """A plant gives up a remote set point at some voltage of its own, where the curve ends."""
    regulation = regulation_in(point.model, point.setup)
    if regulation is None:
        return bounds
    buses = regulation[0].bus
    sign = np.repeat([-1.0, 1.0], len(buses))
    level = np.repeat([-LOWEST_OWN_VM, HIGHEST_OWN_VM], len(buses)) - _INSIDE_REACH
    return Bounds(
        limit=np.append(bounds.limit, [VOLTAGE] * len(sign)),
        element=np.concatenate([bounds.element, buses, buses]),
        sign=np.append(bounds.sign, sign),
        level=np.hstack([bounds.level, np.tile(level, (len(bounds.level), 1))]),
    )


def _first_points(
    model: Model, setup: Setup, line: InputLine, bounds: Bounds, value: Floats, ignore_broken: bool
) -> tuple[OperatingPoint, Bounds]:
    """Each scenario's first point that is solved, plausible and within the bounds.

    That is the scenario itself if it serves, or if no other point along the line does. Otherwise
    its λ is put in `value`. With `ignore_broken`, the bounds that a solved scenario breaks are
    dropped for it instead.
    """
    point = solve(model, line.at(model, setup, value))
    if ignore_broken:
        bounds = bounds.without(bounds.broken(bounds.room(point, value)) & point.converged[:, None])
    hopeless = np.isin(point.solution.status, (Status.ISLANDED, Status.INVALID_INPUT))
    hopeless |= lacks_reserve(point)  # Its reserve, and not the grid, is what it lacks.
    rows: Ints = np.flatnonzero(~_serves(point, value, bounds) & ~hopeless)
    is_strained = point.converged & ~bounds.broken(bounds.room(point, value)).any(axis=1)
    rows = _retreat(model, setup, line, bounds, value, rows, _RETREATS)
    _retreat(model, setup, line, bounds, value, rows[is_strained[rows]], _ADVANCES)
    if value.any():  # once more as one batch, whose controls then have one setup
        point = solve(model, line.at(model, setup, value))
    return point, bounds


def _retreat(
    model: Model,
    setup: Setup,
    line: InputLine,
    bounds: Bounds,
    value: Floats,
    rows: Ints,
    distances: Sequence[float],
) -> Ints:
    """Put in `value` the first λ that serves each of these rows, and return those without one."""
    unit = line.unit(setup.size)
    rows = rows[np.isfinite(unit[rows])]
    for distance in distances:
        if not len(rows):
            break
        tried = -distance * unit[rows]
        there = solve(model, line.take(rows).at(model, setup.take(rows), tried))
        served = _serves(there, tried, bounds.take(rows))
        value[rows[served]], rows = tried[served], rows[~served]
    return rows


@np.errstate(all="ignore")  # failed rows hold anything
def _serves(point: OperatingPoint, value: Floats, bounds: Bounds) -> Bools:
    serves = point.converged & ~bounds.broken(bounds.room(point, value)).any(axis=1)
    rows = np.flatnonzero(serves)
    if REACTIVE_LIMITS in point.setup.states and len(rows):
        # A state that needed a rule of last resort lies beyond the end of the curve.
        _, excess, overshoot = strained_plants(point, rows)
        serves[rows] = ~(excess + overshoot).any(axis=1)
    return serves


class _Step(NamedTuple):
    """One step that some scenarios have tried. Each array has a row for each of them."""

    point: OperatingPoint
    value: Floats
    """The λ at its end."""
    rise: Floats
    """How far λ rose."""
    voltages: Floats
    tangent: Floats
    speed: Floats
    room: Floats
    closing: Floats
    switched: Ints
    """The first plant that reached or left a reactive limit, or -1."""
    smooth: Bools
    """Whether a cubic may be fitted across it."""
    solved: Bools
    """Whether it ended on the same branch of the curve."""
    jumped: Ints
    """A discrete device that moved at its end, or -1."""


class _Tracer:
    """The state of each scenario's continuation. Its arrays have a row for each scenario.

    `speed` is how far the voltages move for a unit of λ, and `pace` how far the inputs do. `room`
    is what is left to each bound, and `closing` how much of it a unit of λ uses up.
    """

    def __init__(
        self,
        asked: Setup,
        line: InputLine,
        point: OperatingPoint,
        value: Floats,
        bounds: Bounds,
        precision: float = 0.0,
    ) -> None:
        """A scenario ends once its margin is known to this `precision`, or else to rounding."""
        size, self.precision = asked.size, precision
        control, bounds = devices_of(point.model), _with_reach_of_plants(point, bounds)
        moving = None if control is None else MovingDevices(control, asked, line, point)
        self.line, self.point, self.value = line, point, value
        self.corrector, self.pace = Corrector(point.model), line.pace(size)
        self.limit = np.full(size, NO_LIMIT, np.array(LIMITS).dtype)
        self.element, self.endless = np.full(size, -1), np.zeros(size, bool)
        self.going = point.converged.copy()
        self.moving, self.device, self.resolution = moving, np.full(size, -1), REACHED
        if moving is not None:
            bounds, self.resolution = moving.eased(bounds), moving.resolution

        self.room = bounds.room(point, value)
        self.already = bounds.broken(self.room).any(axis=1) & self.going
        self.bounds = bounds._replace(level=bounds.level - self.room.clip(max=0))
        if self.already.any():
            self._end_at_bound(np.flatnonzero(self.already), self.room[self.already].argmin(axis=1))
        self.room = self.room.clip(min=0)
        for values, placeholder in ((point.solution.va, 0), (point.solution.vm, 1)):
            point.fill(values, placeholder)
        tangent, self.closing = self.corrector.slopes(point, line, self.bounds)
        self.curves = TracedCurves(np.hstack([point.solution.va, point.solution.vm]), tangent)
        self.speed = size_of(tangent)
        self._end(np.flatnonzero(self.going & ~np.isfinite(self.speed)), NOSE)

        self.reach = np.full(size, _FIRST_MOVE)
        """The longest move that the next step may make."""
        self.ceiling = np.full(size, np.inf)
        """The lowest λ at which a step has failed, unless a later one has passed it."""
        self.successes = np.zeros(size, int)
        """The steps that have succeeded since the last failure."""
        self.crossing = np.full(size, np.inf)
        """Where the last step put the first bound, if it passed one."""

    def run(self) -> Traced:
        first = self.value.copy()
        for _ in range(_MOST_ROUNDS):
            self._end_arrivals(np.flatnonzero(self.going))
            if not self.going.any():
                break
            self._advance(np.flatnonzero(self.going))
        status = self.point.solution.status
        status[self.going] = Status.MAX_ITERATIONS
        if self.moving is None:
            setup = self.line.at(self.point.model, self.point.setup, self.value)
        else:
            setup = self.moving.final(self.point.setup, self.value)
        value = np.where(status == CONVERGED, np.where(self.endless, np.inf, self.value), np.nan)
        point, tangent = self.point._replace(setup=setup), self.curves.tangent.copy()
        return Traced(
            point,
            value,
            self.limit,
            self.element,
            tangent,
            self.already,
            self.line,
            first,
            self.device,
        )

    def _end(self, rows: Ints, limit: object, element: object = -1) -> None:
        self.going[rows], self.limit[rows], self.element[rows] = False, limit, element

    def _end_at_bound(self, rows: Ints, bound: Ints) -> None:
        self._end(rows, self.bounds.limit[bound], self.bounds.element[bound])

    def _end_arrivals(self, rows: Ints) -> None:
        """End those of these scenarios that are at a bound, at the nose, or will meet neither."""
        approaching = self.closing[rows] > REACHED * self.speed[rows, None]
        reached = approaching & (self.room[rows] <= self.resolution)
        at_bound = reached.any(axis=1)
        if at_bound.any():
            self._end_at_bound(rows[at_bound], reached[at_bound].argmax(axis=1))
        rows = rows[~at_bound]
        rise = self.curves.rise(rows)
        at_nose = (rise.nose() * self.speed[rows] <= _AT_THE_NOSE) | (rise.peak() <= self.precision)
        self._end(rows[at_nose], NOSE)
        rows = rows[~at_nose]
        endless = (self.pace[rows] == 0) | (self.value[rows] * self.pace[rows] > _ENDLESS_INPUT)
        endless |= self.point.solution.vm.max(axis=1)[rows] > _ENDLESS_VM
        self._end(rows[endless], NO_LIMIT)
        self.endless[rows[endless]] = True

    def _lengths(self, rows: Ints) -> Floats:
        """The length of each scenario's next step, in the parameter σ of its curve."""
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
        most = np.minimum.reduce([most, to_bound, self.crossing[rows] - value])
        return rise.inverse(most, sigma)

    def _advance(self, rows: Ints) -> None:
        """Try one step in these scenarios, and keep those that solve within the bounds."""
        step = self._try_step(rows, self._lengths(rows))
        passed = step.solved & (step.room < -REACHED / 10).any(axis=1)
        self.crossing[rows] = np.inf
        if passed.any():  # Interpolate to where the bound lies, and aim just inside it.
            before = self.room[rows]
            shares = np.where(step.room < 0, (before - REACHED / 2) / (before - step.room), 1)
            crossing = self.value[rows] + shares.min(axis=1).clip(min=0.01) * step.rise
            self.crossing[rows[passed]] = crossing[passed]
        if self.moving is not None:
            # No straight line leads to a bound that a device defended until its range ran out.
            bent = passed & self.moving.has_turned(rows, step.point)
            self.crossing[rows[bent]], self.successes[rows[bent]] = np.inf, 0
            self.ceiling[rows[bent]] = np.minimum(self.ceiling[rows[bent]], step.value[bent])
        self._fail(rows, step, ~step.solved)
        good = step.solved & ~passed
        if self.moving is not None:
            step = self._with_jumps(self.moving, rows, step, good)
            good &= ~self._reject_jumps(rows, step)
        if good.any():
            self._keep(rows, step, good)

    def _with_jumps(self, moving: MovingDevices, rows: Ints, step: _Step, good: Bools) -> _Step:
        """The step after the discrete devices of its `good` scenarios have moved."""
        point, device = moving.jump(rows, step.point, step.value, np.flatnonzero(good))
        if not (device >= 0).any():
            return step
        bounds = self.bounds.take(rows)
        tangent, closing = self.corrector.slopes(point, self.line.take(rows), bounds)
        speed = size_of(tangent)
        onwards = np.einsum("ij,ij->i", tangent, step.tangent) >= 0
        return step._replace(
            point=point,
            voltages=np.hstack([point.solution.va, point.solution.vm]),
            tangent=tangent,
            speed=speed,
            room=bounds.room(point, step.value),
            closing=closing,
            smooth=step.smooth & (device < 0),
            solved=point.converged
            & np.isfinite(speed)
            & (onwards | moving.has_turned(rows, point)),
            jumped=device,
        )

    def _reject_jumps(self, rows: Ints, step: _Step) -> Bools:
        """Fail the steps whose devices left no solution or broke a bound, and say which those are.

        A device moved somewhere within the step, so a bound must hold all the way back.
        """
        least_room = step.room + step.closing.clip(max=0) * step.rise[:, None]
        breaks = step.solved & (least_room < -REACHED / 10).any(axis=1)
        rejected = (step.jumped >= 0) & (breaks | ~step.solved)
        self._fail(rows, step._replace(switched=np.full(len(rows), -1)), rejected)
        ended = rejected & ~self.going[rows]
        self.device[rows[ended]] = step.jumped[ended]
        if (ended & breaks).any():
            self._end_at_bound(rows[ended & breaks], least_room[ended & breaks].argmin(axis=1))
        return np.asarray(rejected)

    def _try_step(self, rows: Ints, sigma: Floats) -> _Step:
        line, bounds = self.line.take(rows), self.bounds.take(rows)
        setup = before = self.point.setup.take(rows)
        for name in setup.states.keys() & SWITCHING:  # the step overwrites them, and may yet fail
            setup = setup.with_state(name, copy_rows(self.point.setup.states[name], rows))
        rise = self.curves.rise(rows)(sigma)
        value, predicted = self.value[rows] + rise, self.curves.predict(rows, sigma)
        if self.moving is None:
            point, switched = self.corrector.solve(
                line.at(self.point.model, setup, value), predicted
            )
            has_turned = switched >= 0
        else:
            point, switched = self.moving.held(rows, setup, value, predicted)
            has_turned = (switched >= 0) | self.moving.has_turned(rows, point)
        if ACTIVE_LIMITS in setup.states:
            sides = (each.states[ACTIVE_LIMITS].side for each in (before, point.setup))
            has_turned |= np.not_equal(*sides).any(axis=1)

        voltages = np.hstack([point.solution.va, point.solution.vm])
        tangent, closing = self.corrector.slopes(point, line, bounds)
        speed, move = size_of(tangent), sigma * self.speed[rows]
        # Past the nose the tangent points backwards. A far answer may be on another branch.
        onwards = np.einsum("ij,ij->i", tangent, self.curves.tangent[rows]) >= 0
        furthest = np.where(has_turned, _LONGEST_MOVE, move + _FIRST_MOVE)
        near = size_of(voltages - predicted) <= furthest
        solved = point.converged & np.isfinite(speed) & near & (onwards | has_turned)
        # Under a load of constant current the equations go on through zero volts.
        solved &= ((point.solution.vm > 0) | ~point.setup.topology.energised).all(axis=1)
        if (switched >= 0).any():
            sides = before.states[REACTIVE_LIMITS].side
            solved &= ~self.corrector.turns_back(point, sides, line, value, tangent)
        room, smooth = bounds.room(point, value), ~has_turned & (move > _SHORTEST_FIT)
        jumped = np.full(len(rows), -1)
        return _Step(
            point,
            value,
            rise,
            voltages,
            tangent,
            speed,
            room,
            closing,
            switched,
            smooth,
            solved,
            jumped,
        )

    def _keep(self, rows: Ints, step: _Step, good: Bools) -> None:
        """Move the scenarios whose step is `good` to its end."""
        moved, solution = rows[good], step.point.solution
        solution.iterations[...] += self.point.solution.iterations[rows]
        solution.fallback[...] = self.point.solution.fallback[rows]
        put_chosen(self.point.solution, rows, solution, good)
        for name in self.point.setup.states.keys() & SWITCHING:
            put_chosen(self.point.setup.states[name], rows, step.point.setup.states[name], good)
        if self.moving is not None:
            self.moving.keep(rows, step.point, good)

        kept = slice(None) if good.all() else good  # a slice spares copies of the large arrays
        self.curves.extend(
            moved, step.voltages[kept], step.tangent[kept], step.rise[kept], step.smooth[kept]
        )
        self.value[moved], self.speed[moved] = step.value[kept], step.speed[kept]
        self.room[moved], self.closing[moved] = step.room[kept], step.closing[kept]
        self.successes[moved] += 1
        self.ceiling[moved[self.value[moved] >= self.ceiling[moved]]] = np.inf
        longest = _LONGEST_MOVE * np.maximum(1, solution.vm.max(axis=1)[kept])
        self.reach[moved] = np.minimum(2 * self.reach[moved], longest)

    def _fail(self, rows: Ints, step: _Step, failed: Bools) -> None:
        """Note the steps that failed, and end the scenarios whose step could not be shorter."""
        rows, value, switched = rows[failed], step.value[failed], step.switched[failed]
        self.ceiling[rows], self.successes[rows] = np.minimum(self.ceiling[rows], value), 0
        gap = value - self.value[rows]
        stuck = gap * np.maximum(self.speed[rows], 1e-3 * self.pace[rows]) <= _SHORTEST_MOVE
        stuck |= gap <= np.maximum(self.precision, 1e-12 * abs(value))
        if not stuck.any():
            return
        is_invalid = step.point.solution.status[failed] == Status.INVALID_INPUT
        unit = last_units(step.point)[failed]
        limit = np.select([is_invalid, unit >= 0, switched >= 0], [INPUT, ACTIVE, REACTIVE], NOSE)
        bus = self.point.model.plants.bus[switched]
        element = np.select([unit >= 0, switched >= 0], [unit, bus], -1)
        self._end(rows[stuck], limit[stuck], element[stuck])
        at_limit = np.flatnonzero(stuck & (limit == REACTIVE))
        if len(at_limit):
            # The plant is both at its limit and at its set point. The margin's gradient needs it
            # to count as holding its set point.
            places = rows[at_limit], switched[at_limit]
            limits = self.point.setup.states[REACTIVE_LIMITS]
            limits.side[places] = limits.q[places] = 0
