"""How each lane chooses its barrier, which is the s·z that a step aims at, and its damping.

There is no line search. Where the problem is not convex, or steps are cut short, the damping does
its work: it makes the next step shorter, as a trust region would.
"""

from typing import Any, NamedTuple

from sable.backends.cpu.interior.pairs import smaller
from sable.backends.cpu.lanes import Lanes, larger, split, square_root, where
from sable.jit import inlined

# A step of less than this share of its full length is blocked, and one of more than that is free.
_BLOCKED, _FREE = 0.1, 0.8

_FIRST_DAMPING, _LEAST_DAMPING = 0.03, 1e-6
_LIGHT_DAMPING = 0.01


class Errors(NamedTuple):
    """How far each lane is from a solution."""

    primal: Lanes
    """The largest mismatch, or error of a slack."""
    dual: Lanes
    """The largest part of the Lagrangian's gradient, over the mean price if that is above 1."""
    gap: Lanes
    """The mean of s·z."""
    widest_gap: Lanes
    highest: Lanes
    """The largest multiplier."""


@inlined
def predicted_aim(tally: Any, errors: Errors, damping: Lanes, last_reach: Lanes) -> Any:
    """Mehrotra's rule, from the tally of a step that aimed at s·z = 0.

    Returns the barrier, and how much of that step's error of second order to make up.
    """
    lost, sums = tally
    forward, back = split(1 / larger(lost, 1))
    now, by_slack, by_multiplier, by_both = split(sums)
    left = (now + forward * by_slack + back * by_multiplier + forward * back * by_both) / now
    left = smaller(larger(left, 0.1), 1)
    barrier = errors.gap * left * left * left

    # A damped step is short, so its success does not show that the barrier may fall.
    slowly = errors.dual * smaller(damping, 1e-3)
    barrier = larger(barrier, smaller(slowly, errors.gap))
    # Two blocked steps in a row show that the point is too near to limits that it must leave.
    reach = smaller(forward, back)
    raised = smaller(30 * errors.gap, 0.01 * errors.primal)
    barrier = where(larger(reach, last_reach) < _BLOCKED, larger(barrier, raised), barrier)
    return barrier, smaller(3 * reach, 1)


@inlined
def staged_barrier(barrier: Lanes, errors: Errors) -> Lanes:
    """Fiacco and McCormick's rule: the barrier falls only once its own problem is nearly solved."""
    error = larger(errors.primal, 0.01 * errors.dual)
    for _ in range(3):
        is_near = larger(error, abs(errors.gap - barrier)) < 10 * barrier
        barrier = where(is_near, smaller(0.2 * barrier, barrier * square_root(barrier)), barrier)
    return barrier


@inlined
def next_damping(damping: Lanes, is_convex: Lanes, reach: Lanes, is_ending: Lanes) -> Lanes:
    """`is_ending` marks the lanes that lack only their balances.

    Those must not wander along directions in which the objective is flat, as each such move leaves
    a new mismatch.
    """
    after_step = where(reach > _FREE, damping / 3, where(reach < _BLOCKED, 2 * damping, damping))
    after_step = where(after_step > _LEAST_DAMPING, after_step, 0)
    after_step = where(is_ending, larger(10 * damping, _LIGHT_DAMPING), after_step)
    return where(is_convex, after_step, larger(8 * damping, _FIRST_DAMPING))
