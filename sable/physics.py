"""The power-flow formulas, the rule for reactive limits and the stopping rule, each written once.

Every function here runs as plain Python, inside `njit`, and inside a CUDA kernel. Those made of
arithmetic alone also take NumPy arrays, torch tensors and the CPU's SIMD lanes.

Symbols: V = e + jf = Vm·exp(jθ), Y = g + jb, and S = P + jQ = V·conj(Y V).
"""

import math
from typing import Any, TypeAlias

from numba.extending import register_jitable

from sable.status import CONVERGED, DIVERGED, INVALID_INPUT, MAX_ITERATIONS, RUNNING

Real: TypeAlias = Any
"""A number, or an array, tensor or lane of numbers."""

EPSILON = 2.0**-52

# A mismatch sums terms as large as the row of |Ybus|, each rounded a few times.
ROUNDING_FLOOR = 2 * EPSILON
HIGHEST_FLOOR = 1e-6

# Below this impedance, rounding would swamp the power at a branch's buses.
LEAST_IMPEDANCE = 1e-11
_SHORT_SQUARED = 0.99 * LEAST_IMPEDANCE**2  # an impedance at the limit must pass despite rounding

# Newton's mismatch may rise once or twice on its way to a solution, but seldom more.
MOST_RISES = 2
HOPELESS_MISMATCH = 1e12

# A refined linear solve ends when its residual is this share of its right-hand side.
LINEAR_TOLERANCE = 1e-10
MOST_REFINEMENTS = 6

# A Newton step that leaves more than this share of its right-hand side met a bad pivot.
BAD_STEP_RESIDUAL = 1e-4

# A plant switches only when its reactive power passes a limit by this much, as in MATPOWER, and
# switches back only when its voltage passes the set point by this much.
Q_MARGIN_MVAR = 5e-6
VOLTAGE_MARGIN = 1e-9


@register_jitable
def current(g: Real, b: Real, e: Real, f: Real) -> tuple[Real, Real]:
    """Y·V, as its real and imaginary parts."""
    return g * e - b * f, g * f + b * e


@register_jitable
def power(e: Real, f: Real, i_real: Real, i_imag: Real) -> tuple[Real, Real]:
    """V·conj(I), as P and Q."""
    return e * i_real + f * i_imag, f * i_real - e * i_imag


@register_jitable
def pi_model(
    r: Real,
    x: Real,
    b: Real,
    g: Real,
    tap: Real,
    tap_to: Real,
    turn: Any,
    closed: Real,
    extras: Any,
) -> tuple[Any, Any, Any, Any]:
    """A branch's y_ff, y_ft, y_tf and y_tt, as (g, b) pairs.

    A π section, of series impedance r + jx and half of g + jb at each end, lies between ideal
    transformers of ratio tap·turn at the from end and `tap_to` at the to end. `turn` is the cosine
    and sine of the phase shift, and `closed` scales all four. `extras` holds the real and imaginary
    parts of `Branches`' two end shunts, magnetising admittance, asymmetry and skew.
    """
    forward_g, forward_b = reciprocal(r, x)
    backward_g, backward_b = reciprocal(r + extras[6], x + extras[7])
    per_tap, per_tap_to = 1.0 / tap, 1.0 / tap_to
    at_from, at_to = closed * per_tap * per_tap, closed * per_tap_to * per_tap_to
    across = -closed * per_tap * per_tap_to
    cos, sin = across * turn[0], across * turn[1]
    more_g, more_b = current(g, b, extras[8], extras[9])
    y_ff = (
        (forward_g + 0.5 * g + more_g + extras[0]) * at_from + closed * extras[4],
        (forward_b + 0.5 * b + more_b + extras[1]) * at_from + closed * extras[5],
    )
    y_tt = (
        (backward_g + 0.5 * g - more_g + extras[2]) * at_to,
        (backward_b + 0.5 * b - more_b + extras[3]) * at_to,
    )
    y_ft, y_tf = current(forward_g, forward_b, cos, sin), current(backward_g, backward_b, cos, -sin)
    return y_ff, y_ft, y_tf, y_tt


@register_jitable
def reciprocal(real: Real, imag: Real) -> tuple[Real, Real]:
    """1 / (real + j imag)"""
    scale = 1.0 / (real * real + imag * imag)
    return real * scale, -imag * scale


@register_jitable
def is_short(r: Real, x: Real) -> Any:
    """Whether an impedance is too small for a closed branch."""
    return r * r + x * x < _SHORT_SQUARED


@register_jitable
def is_usable(
    r: Real, x: Real, b: Real, g: Real, tap: Real, tap_to: Real, shift: Real, closed: Real
) -> Any:
    """Whether a branch's parameters are finite, with positive taps and an impedance if closed."""
    finite = 0.0 * (r + x + b + g + tap + tap_to + shift + closed) == 0.0
    conducts = (closed > 0.0) & (r * r + x * x > _SHORT_SQUARED)
    return finite & (tap > 0.0) & (tap_to > 0.0) & (conducts | (closed == 0.0))


@register_jitable
def end_flow(own: Any, mutual: Any, near: Any, far: Any) -> tuple[Real, Real]:
    """P and Q into one end of a branch. Admittances are (g, b) pairs and voltages (e, f) pairs."""
    own_real, own_imag = current(own[0], own[1], near[0], near[1])
    far_real, far_imag = current(mutual[0], mutual[1], far[0], far[1])
    return power(near[0], near[1], own_real + far_real, own_imag + far_imag)


@register_jitable
def squared_loadings(p: Real, q: Real, vm_squared: Real, per_limit: Any) -> tuple[Real, Real, Real]:
    """One end's active power, apparent power and current, each over its limit and squared.

    `per_limit` has the reciprocals of those three limits, with 0 where there is none.
    """
    apparent = p * p + q * q
    return (
        p * p * (per_limit[0] * per_limit[0]),
        apparent * (per_limit[1] * per_limit[1]),
        apparent * (per_limit[2] * per_limit[2] / (vm_squared + (vm_squared == 0))),
    )


@register_jitable
def coupling_block(p: Real, q: Real) -> tuple[Real, Real, Real, Real]:
    """How the term p + jq = V_i·conj(Y_ij V_j) of S_i moves with bus j.

    Turning V_j by dθ multiplies the term by -j dθ, and stretching it multiplies it by dVm/Vm.
    Returns ∂P/∂θ, Vm ∂P/∂Vm, ∂Q/∂θ and Vm ∂Q/∂Vm.
    """
    return q, p, -p, q


@register_jitable
def own_block(p: Real, q: Real) -> tuple[Real, Real, Real, Real]:
    """What the diagonal adds to `coupling_block`, as V_i is a factor of all of S_i = p + jq."""
    return -q, p, p, q


@register_jitable
def zip_excess(linear: Real, square: Real, vm: Real) -> Real:
    """The load at `vm` less that at 1, where these parts of it vary with Vm and with Vm²."""
    return (vm - 1.0) * (linear + square * (vm + 1.0))


@register_jitable
def zip_slope(linear: Real, square: Real, vm: Real) -> Real:
    """Vm ∂/∂Vm of `zip_excess`."""
    return vm * (linear + 2.0 * square * vm)


@register_jitable
def slack_step(mismatch: Real, along_step: Real, along_weights: Real, weight: Real) -> Real:
    """Newton's change dκ to an island's shared imbalance, by the scalar Schur complement.

    The mismatch is F - wκ. With a = J⁻¹(F - wκ) and c = J⁻¹w the voltages move by -a + c dκ.
    The reference bus's own P row r, with its `mismatch` and `weight`, then demands
    mismatch - r·a + (r·c - weight) dκ = 0, where r·a is `along_step` and r·c `along_weights`.
    """
    return (along_step - mismatch) / (along_weights - weight)


@register_jitable(forceinline=True)
def wanted_side(
    side: Real,
    q: Real,
    low: Real,
    high: Real,
    above_set_point: Real,
    margin: Real,
    voltage_margin: Real,
) -> Real:
    """The rule for PV/PQ switching: the `side` on which each plant belongs.

    A side is 1 at the upper reactive limit, -1 at the lower, and 0 while the plant holds its
    voltage. A plant whose power `q` leaves its range by more than `margin` goes to that limit. It
    returns when its voltage passes the set point by more than `voltage_margin`: upwards from the
    upper limit, or downwards from the lower. An infinite margin forbids that kind of move.
    """
    holds_voltage = 1 - abs(side)
    reaches = holds_voltage * (q - high > margin) - holds_voltage * (low - q > margin)
    returns = side * above_set_point > voltage_margin
    # A plant without a range cannot hold a voltage, so it goes straight on to its other limit.
    crosses = returns & (low == high)
    return side + reaches - side * returns - side * crosses


@register_jitable
def verdict(norm: float, within_tolerance: bool, rises: int, steps: int, max_steps: int) -> int:
    """The stopping rule: a scenario's status after `steps` steps, or RUNNING.

    `norm` is its largest mismatch and must be NaN or infinite if any mismatch is.
    `rises` counts the steps with fresh factors after which the norm did not fall.
    """
    if not math.isfinite(norm):
        return INVALID_INPUT if steps == 0 else DIVERGED
    if within_tolerance:
        return CONVERGED
    if rises > MOST_RISES or (steps > 0 and norm > HOPELESS_MISMATCH):
        return DIVERGED
    return MAX_ITERATIONS if steps >= max_steps else RUNNING
