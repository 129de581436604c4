"""The power-flow equations on a tile: their mismatch, their Jacobian, and the voltages' update.

The second unknown of each bus is dVm/Vm. The voltages are kept in both polar and rectangular form.
"""

from sable import physics
from sable.backends.cpu.algebra import (
    SMALL_ANGLE,
    TINY_ANGLE,
    largest_part,
    later_terms,
    plus_complex_product,
    rectangular,
    transposed,
    turned,
)
from sable.backends.cpu.lanes import Lanes, any_lane, join, larger, split, where
from sable.backends.cpu.tiles import Tile, as_in, zero_pair
from sable.backends.cpu.workspace import CpuModel, TilePoint, Workspace
from sable.jit import call_at, inlined, subroutine

# This stands in for Vm = 0, where the derivative exists but dVm/Vm does not.
_ALMOST_ZERO = 1e-150


# Sizes are compared in the step's precision. FP32's rounding must not pass a mismatch that is
# above the tolerance, and its overflow must not look like an infinite input.
_ROUNDED_UP = 1 + 2.0**-23
_HUGE = 1e300


@inlined
def admittance(model: CpuModel, point: TilePoint, entry: int, precision: Tile) -> Lanes:
    if point.patched.rows > 1 and point.patch_of[entry]:
        return as_in(precision, point.patched[point.patch_of[entry]])
    return as_in(precision, model.admittance[entry])


@inlined
def rounding_floor(model: CpuModel, point: TilePoint, i: int, precision: Tile) -> Lanes:
    if point.floor.rows:
        return as_in(precision, point.floor[i])
    return as_in(precision, model.floor[i])


@inlined
def _current(y: Lanes, voltage: Lanes) -> Lanes:
    g, b = split(y)
    e, f = split(voltage)
    return join(physics.current(g, b, e, f))


@inlined
def _row_current(model: CpuModel, point: TilePoint, i: int, voltage: Tile) -> Lanes:
    """Row i of Ybus times `voltage`. The first loop is the second without its test for patches."""
    plan, total = model.plan, zero_pair(voltage)
    if point.patched.rows == 1:
        for entry in range(plan.start[i], plan.start[i + 1]):
            y = model.admittance[entry]
            total = plus_complex_product(total, y, voltage[plan.column[entry]])
    else:
        for entry in range(plan.start[i], plan.start[i + 1]):
            own = admittance(model, point, entry, voltage)
            total = plus_complex_product(total, own, voltage[plan.column[entry]])
    return total


@inlined
def _power(voltage: Lanes, current: Lanes) -> Lanes:
    e, f = split(voltage)
    real, imag = split(current)
    return join(physics.power(e, f, real, imag))


@inlined
def _zip_load(point: TilePoint, i: int) -> tuple[Lanes, Lanes, Lanes]:
    linear_p, linear_q, square_p, square_q = split(point.zip_load[i])
    return join((linear_p, linear_q)), join((square_p, square_q)), split(point.polar[i])[1]


@inlined
def coupling(near: Lanes, y: Lanes, far: Lanes) -> tuple[Lanes, Lanes]:
    """One entry's term of S_i, and its Jacobian block."""
    term = _power(near, _current(y, far))
    p, q = split(term)
    return term, join(physics.coupling_block(p, q))


@inlined
def diagonal(point: TilePoint, i: int, power: Lanes, precision: Tile) -> Lanes:
    """What bus i's diagonal block holds beyond its `coupling`."""
    p, q = split(power)
    a, b, c, d = physics.own_block(p, q)
    if point.zip_load.rows:
        linear, square, vm = _zip_load(point, i)
        slope_p, slope_q = split(as_in(precision, physics.zip_slope(linear, square, vm)))
        b, d = b + slope_p, d + slope_q
    return join((a, b, c, d))


@inlined
def bus_mismatch(model: CpuModel, work: Workspace, i: int) -> Lanes:
    point = work.point
    real, imag = split(_row_current(model, point, i, point.rectangular))
    mismatch = plus_complex_product(work.given[i], join((real, -imag)), point.rectangular[i])
    if point.zip_load.rows:
        linear, square, vm = _zip_load(point, i)
        mismatch += physics.zip_excess(linear, square, vm)
    return mismatch


@subroutine
def evaluate(model: CpuModel, work: Workspace, tol: float) -> tuple[Lanes, Lanes]:
    """Put the mismatch in `work.step`. Return its norm, and whether every bus is solved."""
    norm = above_floor = as_in(work.step, 0)
    poison = as_in(work.given, 0)  # NaN if any mismatch is not finite, which `larger` would ignore
    for i in range(work.step.rows):
        mismatch = bus_mismatch(model, work, i)
        p, q = split(mismatch)
        poison += 0 * (p + q)
        if work.plants.norm.rows:
            work.plants.q[work.plants.in_row[i]] = q
        work.step[i] = rounded = where(work.equations[i], as_in(work.step, mismatch), 0)
        size = largest_part(rounded)
        norm = larger(norm, size)
        floor = rounding_floor(model, work.point, i, work.step)
        above_floor = larger(above_floor, where(size > floor, size, 0))
    norm, above_floor = as_in(work.given, norm), as_in(work.given, above_floor)
    if work.regulation.largest.rows:
        work.regulation.largest[0] = join((norm, above_floor))
        call_at(work.features.evaluate_sharing, model, work)
        norm, above_floor = split(work.regulation.largest[0])
    return where(norm < _HUGE, norm, _HUGE) + poison, above_floor * _ROUNDED_UP <= tol


@inlined
def row_product(model: CpuModel, point: TilePoint, i: int, x: Tile) -> Lanes:
    """Bus i's rows of J, times x."""
    power = total = zero_pair(point.polar)
    for entry in range(model.plan.start[i], model.plan.start[i + 1]):
        j, y = model.plan.column[entry], admittance(model, point, entry, point.polar)
        term, block = coupling(point.rectangular[i], y, point.rectangular[j])
        power += term
        total += block @ x[j]
    return total + diagonal(point, i, power, point.polar) @ x[i]


@subroutine
def multiply(model: CpuModel, point: TilePoint, x: Tile, out: Tile, transpose: bool) -> None:
    """out = J x or Jᵀ x, unmasked and in FP64."""
    if not transpose:
        for i in range(out.rows):
            out[i] = row_product(model, point, i, x)
        return
    for i in range(out.rows):
        out[i] = 0
    for i in range(out.rows):
        power = zero_pair(out)
        for entry in range(model.plan.start[i], model.plan.start[i + 1]):
            j, y = model.plan.column[entry], admittance(model, point, entry, point.polar)
            term, block = coupling(point.rectangular[i], y, point.rectangular[j])
            power += term
            out[j] += transposed(block) @ x[i]
        out[i] += transposed(diagonal(point, i, power, out)) @ x[i]


@subroutine
def advance(work: Workspace, factor: Lanes, turning: bool, small: Lanes) -> Lanes:
    """Take `factor` times the step in the moving lanes. Return those where a Vm reached zero.

    With `turning`, the lanes that expect a `small` step turn their rectangular voltages instead of
    computing them anew, and so drift from the polar ones by a rounding error.
    """
    point, moving = work.point, work.moving[0]
    deepest_fall = as_in(work.step, 0)
    limit = where(moving & ~small, as_in(work.step, -1), SMALL_ANGLE)
    for i in range(work.step.rows):
        angle, fall = split(where(moving, factor * work.step[i], 0))
        before, vm = split(point.polar[i])
        va = before - angle
        point.polar[i] = join((va, vm - vm * fall))
        deepest_fall = larger(deepest_fall, fall)
        if turning:
            e, f = split(point.rectangular[i])
            turn, wide, later = va - before, abs(angle) > TINY_ANGLE, zero_pair(point.polar)
            if any_lane(wide):
                later = where(wide, join(later_terms(turn)), 0)
            growth = -as_in(point.polar, fall)
            point.rectangular[i] = join(turned(e, f, turn, growth, split(later)))
            far = abs(angle) > limit
            if any_lane(far):
                refresh_lanes(point, i, far)
    if not turning:
        for i in range(work.step.rows):
            point.rectangular[i] = _exact(point, i)
    return ~(deepest_fall < 1)


@subroutine
def refresh_rectangular(point: TilePoint) -> None:
    for i in range(point.polar.rows):
        refresh_bus(point, i)


@inlined
def refresh_bus(point: TilePoint, i: int) -> None:
    va, vm = split(point.polar[i])
    point.polar[i] = join((va, where(vm == 0, _ALMOST_ZERO, vm)))
    point.rectangular[i] = _exact(point, i)


@inlined
def refresh_lanes(point: TilePoint, i: int, lanes: Lanes) -> None:
    point.rectangular[i] = where(lanes, _exact(point, i), point.rectangular[i])


@inlined
def _exact(point: TilePoint, i: int) -> Lanes:
    va, vm = split(point.polar[i])
    return join(rectangular(va, vm))
