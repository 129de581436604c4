"""The Lagrangian's gradient, and the matrix of a step, with limits and units condensed into it.

A node's own block is [[H, Jᵀ], [J, -C]]. J is the power flow's Jacobian, H the curvature of flows
and limits, and C how much more the node's units give when its prices rise.
"""

from typing import Any

import numpy as np

from sable import physics
from sable.backends.cpu.algebra import largest_part, rectangular, transposed
from sable.backends.cpu.interior.ldl import own_block
from sable.backends.cpu.interior.limits import spring
from sable.backends.cpu.interior.pairs import diagonal, dot, exponential, outer
from sable.backends.cpu.interior.workspace import Arrangement, Scratch
from sable.backends.cpu.lanes import Lanes, join, larger, split, square_root, where
from sable.backends.cpu.tiles import as_in, zero_pair, zero_row
from sable.backends.nonlinear import Bounded
from sable.jit import inlined, subroutine

# A spring this stiff keeps a voltage where it is held.
HOLDING = 1e10

# A rating on a branch of tiny impedance must not be stiffer than this towards the voltages, or its
# rounding would swamp the rest of the matrix.
_STIFFEST = 1e14

# These keep the matrix regular where a node has no supply, or an output no cost and no limit.
_LEAST_COMPLIANCE = 1e-14
_LEAST_STIFFNESS = 1e-10

# Damping resists the change of voltage across each branch, in proportion to its admittance, since
# that is where the curvature lies. It also resists each unknown a little by itself.
_REACTIVE_DAMPING, _OWN_DAMPING = 0.3, 0.01

# A rating bounds the root of loading² + this. Without it, the root has a tip where no power flows.
_ROUNDING_OF_TIP = 0.1
_ROOT_AT_RATING = (1 + _ROUNDING_OF_TIP) ** 0.5

_ACTIVE_POWER, _, _CURRENT, _ANGLE = map(int, Bounded)


@subroutine
def linearise(layout: Arrangement, work: Scratch, damping: Lanes, fresh: Any) -> Any:
    """Fill `gradient` and `matrix`.

    Returns the largest errors of the limits and of the outputs' gradient, and the number of
    directions in which a unit's cost is concave.
    """
    limit_error = _nodes(layout, work, _OWN_DAMPING * damping, fresh)
    unit_error, output_error, concave = _units(layout, work, _OWN_DAMPING * damping, fresh)
    limit_error = larger(larger(limit_error, unit_error), _branches(layout, work, damping, fresh))
    return limit_error, output_error, concave


@inlined
def _limits_on_pair(layout: Arrangement, work: Scratch, pair: int, fresh: Any) -> Any:
    """The force and stiffness of the limits on a voltage or output, and their largest error."""
    force, stiffness, worst = zero_pair(work.x), zero_row(work.matrix), as_in(work.x, 0)
    for limit in range(np.int64(layout.limit_start[pair]), np.int64(layout.limit_start[pair + 1])):
        normal = as_in(work.x, layout.normal[limit])
        excess = dot(normal, work.x[pair]) - work.given.bound[limit]
        z, weight, error = spring(layout, work, limit, excess, 0.0, fresh)
        force += z * normal
        stiffness += outer(weight * normal, normal)
        worst = larger(worst, error)
    return force, stiffness, worst


@subroutine
def _nodes(layout: Arrangement, work: Scratch, damping: Lanes, fresh: Any) -> Lanes:
    """Start each node's rows with its loads and its own limits."""
    matrix, n = work.matrix, work.vm.rows
    prices, zero = work.x.rows - n, as_in(work.x, 0)
    worst = zero
    for i in range(n):
        angle, log_vm = split(work.x[i])
        work.vm[i] = vm = exponential(log_vm)
        work.phasor[i] = join(rectangular(angle, vm))
        varying = split(work.given.varying_load[i])
        linear, square = join((varying[0], varying[1])), join((varying[2], varying[3]))
        slope, price = physics.zip_slope(linear, square, vm), work.x[prices + i]
        curvature = dot(price, slope + 2 * square * vm * vm)

        force, stiffness, error = _limits_on_pair(layout, work, i, fresh)
        worst = larger(worst, error)
        work.gradient[i] = force + join((zero, dot(price, slope)))
        work.gradient[prices + i] = work.given.load[i] + vm * (linear + square * vm)
        held, own = work.given.held[i], own_block(layout.plan, i)
        added = where(held == held, HOLDING, join((damping, damping + curvature)))
        p_slope, q_slope = split(slope)
        matrix[own] = stiffness + diagonal(added)
        matrix[own + 2] = join((zero, p_slope, zero, q_slope))
        matrix[own + 3] = diagonal(zero_pair(matrix) - _LEAST_COMPLIANCE)
        for row in range(own + 4, own_block(layout.plan, i + 1)):
            matrix[row] = 0
    return worst


@subroutine
def _units(layout: Arrangement, work: Scratch, damping: Lanes, fresh: Any) -> Any:
    """Add what each unit gives, and how it follows its node's prices."""
    matrix, n = work.matrix, work.vm.rows
    prices, zero = work.x.rows - n, as_in(work.x, 0)
    limit_error, output_error, concave = zero, zero, zero
    for unit in range(work.modes.rows):
        i, far = np.int64(layout.unit_node[unit]), np.int64(layout.dc_node[unit])
        output, price, own = work.x[n + unit], work.x[prices + i], own_block(layout.plan, i)
        force, stiffness, error = _limits_on_pair(layout, work, n + unit, fresh)
        slope, curvature = _cost(work, unit, output)
        stiffness += diagonal(curvature + damping + _LEAST_STIFFNESS)
        factor, drawn = join((zero + 1, zero + 1)), zero_pair(matrix)
        if layout.vm_power[unit]:
            factor = join((zero + 1, _follow_voltage(layout, work, unit)))
        if far != i:
            p, dc_price = split(output)[0], split(work.x[prices + far])[0]
            linear, square = layout.dc_share[unit, 0], layout.dc_share[unit, 1]
            drawn = join((linear + 2 * square * p, zero))
            work.gradient[prices + far] += join(((linear + square * p) * p, zero))
            force += drawn * dc_price
            stiffness += join((2 * square * dc_price, zero, zero, zero))
        work.terminals[2 * unit], work.terminals[2 * unit + 1] = factor, drawn
        held = work.given.held[n + unit]
        modes, compliance = _modes(stiffness, ~(held == held), layout.q_per_p[unit])
        work.modes[unit], work.compliance[unit] = modes, compliance

        work.gradient[prices + i] -= factor * output
        force += slope - factor * price
        yielding = modes @ diagonal(compliance) @ transposed(modes)
        matrix[own + 3] -= yielding * outer(factor, factor)
        if far != i:
            matrix[own_block(layout.plan, far) + 3] -= yielding * outer(drawn, drawn)
            between = outer(factor, drawn) if i < far else outer(drawn, factor)
            matrix[4 * np.int64(layout.dc_block[unit]) + 3] += yielding * between
        work.gradient[n + unit] = force

        limit_error = larger(limit_error, error)
        p_force, q_force = split(force)
        along = join((p_force + layout.q_per_p[unit] * q_force, q_force))
        output_error = larger(output_error, largest_part(where(held == held, 0, along)))
        negative = split(as_in(matrix, compliance < 0))
        concave += negative[0] + negative[1]
    return limit_error, output_error, concave


@inlined
def _cost(work: Scratch, unit: int, output: Lanes) -> tuple[Lanes, Lanes]:
    """The slope and the curvature of a unit's polynomials, by Horner's rule."""
    n_term = work.given.cost.rows // work.modes.rows
    value, slope, curvature = zero_pair(work.x), zero_pair(work.x), zero_pair(work.x)
    for term in range(unit * n_term, (unit + 1) * n_term):
        curvature = curvature * output + 2 * slope
        slope = slope * output + value
        value = value * output + work.given.cost[term]
    return slope, curvature


@inlined
def _modes(stiffness: Lanes, free: Lanes, q_per_p: float) -> tuple[Lanes, Lanes]:
    """The inverse of a unit's stiffness, as modes · diag(compliance) · modesᵀ.

    The factors stay apart, since their product would round away the stiff direction of a
    capability curve that binds.
    """
    pp, _, pq, qq = split(stiffness)
    p_free, q_free = split(free)
    across = pq + q_per_p * qq
    first = where(p_free, 1 / (pp + q_per_p * (pq + across)), 0)
    lean = across * first
    second = where(q_free, 1 / (qq - lean * across), 0)
    one = 1 + 0 * first
    return join((one, -lean, one * q_per_p, one - lean * q_per_p)), join((first, second))


@subroutine
def _follow_voltage(layout: Arrangement, work: Scratch, unit: int) -> Lanes:
    """A compensator's power varies with Vm as a load's does. Returns the factor on its q.

    The curvature between its q and Vm is left out. That is a multiple of the price of Q, which is
    zero wherever q is free to move.
    """
    n, i, power = work.vm.rows, np.int64(layout.unit_node[unit]), layout.vm_power[unit]
    own, zero, vm = own_block(layout.plan, i), as_in(work.x, 0), work.vm[i]
    factor = vm if power == 1 else vm * vm
    slope = -power * factor * split(work.x[n + unit])[1]
    force = slope * split(work.x[work.x.rows - n + i])[1]
    work.gradient[i] += join((zero, force))
    work.matrix[own] += join((zero, zero, zero, power * force))
    work.matrix[own + 2] += join((zero, zero, zero, slope))
    return factor


@subroutine
def _branches(layout: Arrangement, work: Scratch, damping: Lanes, fresh: Any) -> Lanes:
    worst = as_in(work.x, 0)
    for end in range(len(layout.end_node)):
        worst = larger(worst, _end(layout, work, end, damping, fresh))
    return worst


@inlined
def _end(layout: Arrangement, work: Scratch, end: int, damping: Lanes, fresh: Any) -> Lanes:
    """Add the power into one end of a branch, and the limits there.

    That power is `own` + `across`, which vary as exp(2 u) and as exp(u + v + jδ). Here u and v are
    log Vm at this end and at the other, and δ is the angle between them. Gradients are by (δ, u, v)
    and curvatures by (δδ, δu, δv, uu, uv, vv).
    """
    matrix, gradient, prices = work.matrix, work.gradient, work.x.rows - work.vm.rows
    i, j = np.int64(layout.end_node[end]), np.int64(layout.end_node[end ^ 1])
    own_g, own_b, mutual_g, mutual_b = split(work.given.admittance[end])
    near, far, vm_squared = split(work.phasor[i]), split(work.phasor[j]), work.vm[i] * work.vm[i]
    current = physics.current(mutual_g, mutual_b, far[0], far[1])
    across_p, across_q = physics.power(near[0], near[1], current[0], current[1])
    own, across = join((own_g, -own_b)) * vm_squared, join((across_p, across_q))
    power, slopes = own + across, (join((-across_q, across_p)), 2 * own + across, across)

    # `worth` is what a unit of that power costs, at the node's prices and at the limits.
    worth, zero = work.x[prices + i], as_in(work.x, 0)
    force = dot(worth, slopes[0]), dot(worth, slopes[1]), dot(worth, slopes[2])
    drag = damping * (abs(mutual_g) + _REACTIVE_DAMPING * abs(mutual_b))
    curvature, worst = (drag, zero, zero, drag, -drag, drag), zero
    first_on_end = np.int64(layout.limit_start[prices])
    for limit in range(
        np.int64(layout.limit_start[prices + end]), np.int64(layout.limit_start[prices + end + 1])
    ):
        bound, bounded = work.given.bound[limit], layout.bounded[limit]
        if bounded == _ANGLE:
            excess = split(work.x[i] - work.x[j])[0] - bound
            z, weight, error = spring(layout, work, limit, excess, 0.0, fresh)
            normal = zero + 1, zero, zero
        else:
            # The loading² is power·(counted·power), and `steep` is the excess's slope by that.
            scale = 1 / (bound * bound * vm_squared if bounded == _CURRENT else bound * bound)
            counted = join((scale, zero if bounded == _ACTIVE_POWER else scale))
            loading = dot(power, counted * power)
            root = square_root(loading + _ROUNDING_OF_TIP)
            excess = bound * _ROOT_AT_RATING * (root - _ROOT_AT_RATING)
            give = dot(across, across) * (1 / _STIFFEST)
            z, weight, error = spring(layout, work, limit, excess, give, fresh)
            per_root = 1 / root
            counted *= bound * _ROOT_AT_RATING * per_root
            along = counted * power
            normal = dot(along, slopes[0]), dot(along, slopes[1]), dot(along, slopes[2])
            worth += z * along
            curvature = _with_products(curvature, z * counted, slopes)
            if bounded == _CURRENT:
                normal, curvature = _per_vm(normal, curvature, dot(along, power), z)
            weight -= z * per_root / (bound * _ROOT_AT_RATING)
        row = 2 * (limit - first_on_end)
        work.normals[row] = join((normal[0], normal[1]))
        work.normals[row + 1] = join((-normal[0], normal[2]))
        force = force[0] + z * normal[0], force[1] + z * normal[1], force[2] + z * normal[2]
        curvature = _with_square(curvature, weight, normal)
        worst = larger(worst, error)

    dd, du, dv, uu, uv, vv = curvature
    stretching, turning = dot(worth, across), dot(worth, slopes[0])
    dd, du, dv = dd - stretching, du + turning, dv + turning
    uu, uv, vv = uu + stretching + 4 * dot(worth, own), uv + stretching, vv + stretching

    gradient[i] += join((force[0], force[1]))
    gradient[j] += join((-force[0], force[2]))
    gradient[prices + i] += power
    by_far = join(physics.coupling_block(across_p, across_q))
    own_p, own_q = split(2 * own)
    at_i, at_j = own_block(layout.plan, i), own_block(layout.plan, j)
    matrix[at_i] += join((dd, du, du, uu))
    matrix[at_j] += join((dd, -dv, -dv, vv))
    matrix[at_i + 2] += join((-across_q, across_p + own_p, across_p, across_q + own_q))
    between, block = join((-dd, dv, -du, uv)), 4 * np.int64(layout.branch_block[end >> 1])
    if i <= j:
        matrix[block] += between
        matrix[block + 2] += by_far
    if i >= j:
        matrix[block] += transposed(between)
        matrix[block + 1] += transposed(by_far)
    return worst


@inlined
def _with_square(curvature: Any, weight: Lanes, normal: Any) -> Any:
    """Add weight · normal · normalᵀ."""
    dd, du, dv, uu, uv, vv = curvature
    d, u, v = normal
    wd, wu = weight * d, weight * u
    return dd + wd * d, du + wd * u, dv + wd * v, uu + wu * u, uv + wu * v, vv + weight * v * v


@inlined
def _with_products(curvature: Any, weights: Lanes, slopes: Any) -> Any:
    """Add the squares of the gradients of P and of Q, with this pair of weights."""
    d, u, v = split(slopes[0]), split(slopes[1]), split(slopes[2])
    p_weight, q_weight = split(weights)
    curvature = _with_square(curvature, p_weight, (d[0], u[0], v[0]))
    return _with_square(curvature, q_weight, (d[1], u[1], v[1]))


@inlined
def _per_vm(normal: Any, curvature: Any, size: Lanes, z: Lanes) -> Any:
    """What changes for a current, whose square has the further factor exp(-2 u)."""
    dd, du, dv, uu, uv, vv = curvature
    d, u, v = normal
    bent = dd, du - 2 * z * d, dv, uu + 2 * z * (size - 2 * u), uv - 2 * z * v, vv
    return (d, u - size, v), bent
