"""Tell the operating point from the other solutions of the power-flow equations.

The operating point is the solution that the grid reaches when it moves gradually from its base
case to the scenario. Most solutions are so near the base case that a `Screen` vouches for them.
For the others that move is made, and its end is compared with what Newton's method found.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, take_rows, to_host
from sable.backends import find_strained
from sable.backends.seam import Batch, Screen, Solution, Strides
from sable.grid.network import Network
from sable.solving.control import loops_of
from sable.solving.fallbacks import FROM_ANOTHER_START, Attempts
from sable.solving.model import Constant, Model, Setup, on_cpu
from sable.solving.power_flow import anchored, newton, solve_from
from sable.solving.rows import fetched, put_chosen, take_each
from sable.solving.starts import Voltages
from sable.solving.walking import FIRST_STEP, MOST_STEPS, path_from, walk
from sable.status import CONVERGED, SINGULAR

# The verdicts of `check`. UNREACHED says that the walk ended before the scenario.
SOUND, UNREACHED, WRONG = range(3)

# No grid operates below this, however it got there.
LOWEST_PLAUSIBLE_VM = 0.5

# Two solutions meet at the limit of what a grid can carry, and by then some voltage has sagged or
# some branch has a wide angle. A screen's bounds stop well short of that.
_USUAL_VM = 0.85
_USUAL_ANGLE = 0.7

# Where the base case is itself beyond them, a scenario may go this much further.
_VM_ROOM = 0.05
_ANGLE_ROOM = 0.1

# A step that moves a magnitude or a branch's angle further may have jumped to another solution.
_LONGEST_VM_STEP = 0.1
_LONGEST_ANGLE_STEP = 0.3
_SHORTEST_STEP = 2.0**-9
_STRIDES = Strides(FIRST_STEP, _SHORTEST_STEP, MOST_STEPS, _LONGEST_VM_STEP, _LONGEST_ANGLE_STEP)

# Voltages this close are one solution, unless the tolerance is too loose to place them so well.
_SAME_VOLTAGE = 1e-4


class KnownPoint(NamedTuple):
    """An operating point against which others are checked."""

    voltages: Voltages
    """(1, n_bus), on the host."""
    screen: Constant[Screen]


def screen_around(net: Network, usual: Voltages) -> Screen:
    """A screen that these (1, n_bus) host voltages pass."""
    branches, va = net.branches, usual.va[0]
    ends = np.stack([branches.from_bus, branches.to_bus])[:, branches.on]
    across = va[ends[0]] - va[ends[1]]
    angle = (across - branches.shift[branches.on] + np.pi) % (2 * np.pi) - np.pi
    widest = np.maximum(_USUAL_ANGLE, abs(angle) + _ANGLE_ROOM)
    room = widest - abs(angle)
    order = np.argsort(room)
    return Screen(
        usual_va=va.copy(),
        lowest_vm=np.minimum(_USUAL_VM, usual.vm[0] - _VM_ROOM),
        ends=np.ascontiguousarray(ends[:, order]),
        branch=np.flatnonzero(branches.on)[order],
        idle_angle=(across - angle)[order],
        widest_angle=widest[order],
        room=room[order].tolist(),
    )


def idle_point(model: Model) -> KnownPoint:
    """The grid with hardly any flow. Use `model.once(idle_point)`."""
    return KnownPoint(model.starts.idle, Constant(screen_around(model.net, model.starts.idle)))


def suspects(model: Model, setup: Setup, solution: Solution, known: KnownPoint) -> Bools:
    """(B,): the converged rows that the screen around a known point does not vouch for."""
    failures = np.count_nonzero(solution.status)  # CONVERGED is 0.
    if failures == setup.size:
        return np.zeros(setup.size, bool)
    screen, outage = (
        known.screen.beside(solution.vm),
        setup.copy_of("outage", setup.topology.outage),
    )
    strained = find_strained(screen, solution.va, solution.vm, outage, model.options.threads)
    if setup.topology.busbar is not None and strained.any():
        rows = np.flatnonzero(strained)
        strained[rows] = _strained_where_closed(screen, setup, solution, rows)
    return strained & (solution.status == CONVERGED) if failures else strained


def _strained_where_closed(screen: Screen, setup: Setup, solution: Solution, rows: Ints) -> Bools:
    """The screen's own verdict on these rows, but only by the branches that are `_in_use`."""
    va, vm = Voltages.of(solution, rows)
    is_wide = abs(screen.across(va) - screen.idle_angle) > screen.widest_angle
    is_wide &= _in_use(screen, setup, rows)
    return to_host(is_wide.any(axis=1) | (vm < screen.lowest_vm).any(axis=1))


def _in_use(screen: Screen, setup: Setup, rows: Ints) -> Array:
    """Any angle may lie across a copy of a branch that a scenario with busbars leaves out."""
    if setup.topology.busbar is None:
        return True
    return take_rows(setup.given["closed"], rows)[:, screen.branch] > 0


def check(
    model: Model,
    setup: Setup,
    solution: Solution,
    known: KnownPoint,
    *,
    mend: bool,
    among: Bools | bool = True,
) -> Ints:
    """(B,) verdicts on the converged rows in the mask `among`, against a known point.

    Whole turns are taken out of `solution`'s angles. With `mend`, a row that is another solution
    is replaced by the operating point.
    """
    verdict = np.zeros(setup.size, int)  # all SOUND
    strained = suspects(model, setup, solution, known)
    if not np.count_nonzero(strained):
        return verdict
    rows = np.flatnonzero(strained & among)
    if not len(rows):
        return verdict

    setup, found = setup.take(rows), take_each(solution, rows)
    walked, arrived = walk_to(model, setup, known)
    xp, supplied = namespace(walked.va), model.tables_at(walked.va).energised
    if not setup.topology.keeps_buses:
        supplied = setup.beside("energised", setup.topology.energised)
    va = found.va + 2 * np.pi * xp.rint((walked.va - found.va) / (2 * np.pi))
    apart = xp.where(supplied, xp.maximum(abs(walked.va - va), abs(walked.vm - found.vm)), 0)
    sagging = ((supplied & (vm < LOWEST_PLAUSIBLE_VM)).any(axis=1) for vm in (found.vm, walked.vm))
    apart, low, walked_low = fetched((apart.max(axis=1), *sagging))
    same = arrived & (apart <= max(_SAME_VOLTAGE, model.options.tol**0.5))
    put_chosen(solution, rows, found._replace(va=va), same)
    if mend:
        walked.fallback[:] = FROM_ANOTHER_START
        put_chosen(solution, rows, walked, arrived & ~same)
        low = np.where(arrived & ~same, walked_low, low)
    verdict[rows] = np.select([low, ~arrived, same | mend], [WRONG, UNREACHED, SOUND], WRONG)
    return verdict


def walk_to(model: Model, setup: Setup, known: KnownPoint) -> tuple[Solution, Bools]:
    """Each scenario's operating point, and whether the walk got there."""
    if not model.backend.shortcuts:
        return _walk_in_steps(model, setup, known)
    own, origin = model.own_attempts, model.starts.turned(known.voltages, setup.given.get("shift"))
    walking = _WalkOnDevice(own.grid, own.backend, own.method, known.screen.beside(setup.like))
    walked = newton(model, setup, anchored(model, setup, origin), attempts=walking)
    arrived = walked.status == CONVERGED
    # The CPU's steps can fall back on pivoting and on the controls' own means, and know busbars.
    is_plain = not model.once(loops_of).equations and setup.topology.busbar is None
    rows = np.flatnonzero(walked.status == SINGULAR if is_plain else ~arrived)
    if len(rows):
        again, arrived[rows] = _walk_in_steps(on_cpu(model), setup.take(rows).on_host(model), known)
        put_chosen(walked, rows, again, arrived[rows])
    return walked, arrived


def _walk_in_steps(model: Model, setup: Setup, known: KnownPoint) -> tuple[Solution, Bools]:
    path = path_from(model, model.starts.turned(known.voltages, setup.given.get("shift")), setup)
    reached, screen = path.start, known.screen.host

    def step(rows: Ints, t: Floats) -> Bools:
        here = Voltages.of(reached, rows)
        there = solve_from(model, path.at(rows, t), reached, rows, model.own_attempts)
        turned = _largest(screen.across(there.va - here.va) * _in_use(screen, setup, rows))
        moved = (there.status == CONVERGED) & (turned <= _LONGEST_ANGLE_STEP)
        # A plant that is cut off jumps to a placeholder, which is no move of the grid.
        supplied = take_rows(setup.beside("energised", setup.topology.energised), rows)
        moved &= _largest((there.vm - here.vm) * supplied) <= _LONGEST_VM_STEP
        put_chosen(reached, rows, there, moved)
        return np.asarray(moved)

    return reached, walk(setup.size, step, _SHORTEST_STEP)


@dataclass(frozen=True)
class _WalkOnDevice(Attempts):
    """Solves a batch by a walk from its start, with no step at which the host must wait."""

    screen: Screen
    retries = False

    def first(self, batch: Batch) -> Solution:
        assert self.backend.shortcuts
        # Few scenarios walk, so they can afford the method of the second attempt at once.
        careful = self.method._replace(precision="double", careful=True)
        return self.backend.shortcuts.walk(batch, careful, self.screen, _STRIDES)


def _largest(values: Array) -> Floats:
    """(B, n) -> (B,)"""
    return np.asarray(abs(values).max(axis=1, initial=0))
