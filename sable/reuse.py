"""When a scenario may step with old factors instead of new ones, on the CPU and on the GPU.

A step with old factors costs a fraction of a factorisation, but it only divides the mismatch by a
fixed ratio. So old factors are reused for as long as the mismatch keeps falling quickly. Each
scenario decides from its own history, so its answer does not depend on the rest of the batch.
These functions run as plain Python, inside `njit`, and inside a CUDA kernel.
"""

import math
from typing import NamedTuple

from numba.extending import register_jitable

from sable.physics import Real

# The factors that a step uses: made for it, made for an earlier step of the same scenario, or
# made once at the start that the whole batch has in common.
NEW, OWN, SHARED = -1, -2, -3

# How many further steps with old factors are cheaper than factorising again. Steps with the
# shared factors cost less, and avoid a whole series of factorisations.
_PATIENCE = 3
_SHARED_PATIENCE = 10

# Old factors are given up when a step leaves this share of the mismatch.
_SLOWEST_RATE = 0.5

# Near the solution, slow steps do no harm, so both limits are wider. Far from it, slow steps could
# lead to another solution of the equations.
_NEAR_SHARED_PATIENCE = 14
_NEAR_SLOWEST_RATE = 0.7

# The first steps with shared factors gain much less than the later ones, and the very first may
# even raise a small mismatch. So near the solution this many are taken on trust.
_TRIAL_STEPS = 3

# This many of `max_iter` are saved for true Newton steps, in case old factors do not converge.
_RESERVE = 2

# Above this mismatch a scenario is too far from its solution for factors to serve twice.
_NEAR_MISMATCH = 1.0


class Goal(NamedTuple):
    """The parts of `seam.Method` that compiled code needs."""

    tol: float
    max_iter: int
    careful: bool


@register_jitable
def is_near(mismatch: Real) -> Real:
    """Whether the next step will be small, and leave the Jacobian almost as it is."""
    return mismatch < _NEAR_MISMATCH


@register_jitable
def serves_again(goal: Goal, mismatch: float) -> bool:
    """Whether factors made at this mismatch are worth keeping for a second step."""
    return not goal.careful and is_near(mismatch)


@register_jitable
def next_factors(goal: Goal, used: int, before: float, now: float, steps: int) -> int:
    """The factors for the next step, after those `used` took the mismatch from `before` to `now`.

    Old factors are kept if the mismatch, falling at that rate, would soon be within the tolerance.
    """
    near = is_near(now)
    spare = goal.max_iter - steps - _RESERVE
    shared_patience = _NEAR_SHARED_PATIENCE if near else _SHARED_PATIENCE
    trial = near and used == SHARED and steps <= _TRIAL_STEPS and spare >= shared_patience
    if trial and (now < before or steps == 1):
        return SHARED
    slowest = _NEAR_SLOWEST_RATE if near else _SLOWEST_RATE
    if not now < slowest * before or (used == NEW and not serves_again(goal, before)):
        return NEW
    needed = math.log(goal.tol / now) / math.log(now / before)
    if needed > (shared_patience if used == SHARED else _PATIENCE) or needed > spare:
        return NEW
    return SHARED if used == SHARED else OWN
