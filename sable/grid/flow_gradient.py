"""The gradient of a weighted sum of one branch's flows and loading, on the CPU or a GPU.

Admittances are (g, b) pairs and voltages (e, f) pairs. A gradient is a pair too: the slopes by
a bus's θ and by its log Vm.
"""

import math
from typing import Any

from numba.extending import register_jitable

from sable import physics
from sable.physics import Real


@register_jitable(forceinline=True)
def branch_gradient(
    y: Any, at_from: Any, at_to: Any, per_rating: Any, by_current: Real, weights: Any
) -> tuple[Real, Real, Real, Real]:
    """At the from bus, then at the to bus. `weights` are for pf, qf, pt, qt and loading."""
    from_flow, from_squared = loaded_flow(y[0], y[1], at_from, at_to, per_rating[0], by_current)
    to_flow, to_squared = loaded_flow(y[3], y[2], at_to, at_from, per_rating[1], by_current)
    # Loading follows the fuller end, where its log is log |S| - by_current·log Vm + a constant.
    by_log = weights[4] * math.sqrt(max(from_squared, to_squared))
    from_log = by_log * (from_squared >= to_squared)
    to_log = by_log - from_log
    a = _end_gradient(y[1], at_from, at_to, from_flow, (weights[0], weights[1]), from_log)
    b = _end_gradient(y[2], at_to, at_from, to_flow, (weights[2], weights[3]), to_log)
    return (
        a[0] + b[2],
        a[1] + b[3] - by_current * from_log,
        a[2] + b[0],
        a[3] + b[1] - by_current * to_log,
    )


@register_jitable(forceinline=True)
def loaded_flow(
    own: Any, mutual: Any, near: Any, far: Any, per_rating: Real, by_current: Real
) -> Any:
    """One end's (P, Q), and its squared loading."""
    p, q = physics.end_flow(own, mutual, near, far)
    vm_squared = near[0] * near[0] + near[1] * near[1]
    return (p, q), physics.squared_loading(p, q, vm_squared, per_rating, by_current)


@register_jitable(forceinline=True)
def _end_gradient(mutual: Any, near: Any, far: Any, flow: Any, weights: Any, by_log: Real) -> Any:
    """Of weights·flow + by_log·log |flow|, at the near bus and then at the far one."""
    p, q = flow
    size = p * p + q * q
    along = by_log / (size + (size == 0))
    weights = weights[0] + along * p, weights[1] + along * q
    real, imag = physics.current(mutual[0], mutual[1], far[0], far[1])
    far_p, far_q = physics.power(near[0], near[1], real, imag)
    own = _pulled(physics.own_block(p, q), weights)
    by_near = _pulled(physics.coupling_block(p - far_p, q - far_q), weights)
    by_far = _pulled(physics.coupling_block(far_p, far_q), weights)
    return own[0] + by_near[0], own[1] + by_near[1], by_far[0], by_far[1]


@register_jitable(forceinline=True)
def _pulled(block: Any, weights: Any) -> tuple[Real, Real]:
    """A 2x2 block's transpose, times a pair."""
    by_p, by_q = weights
    return block[0] * by_p + block[2] * by_q, block[1] * by_p + block[3] * by_q
