"""The case's own operating point, from which scenarios start and against which they are checked.

No control moves for it, unless remote regulation has no solution without a reactive limit.
"""

import numpy as np

from sable.backends.seam import Solution, Workload
from sable.solving.controls.ranges import REACTIVE_LIMITS, ranges_of, switch_one_way, with_sides
from sable.solving.controls.regulation import regulation_in
from sable.solving.model import Constant, Model, OperatingPoint, Setup
from sable.solving.plausibility import (
    LOWEST_PLAUSIBLE_VM,
    KnownPoint,
    check,
    idle_point,
    screen_around,
)
from sable.solving.power_flow import named_start, newton, prepare, solve_from
from sable.solving.rows import put_rows
from sable.solving.starts import Starts, Voltages
from sable.status import CONVERGED, Status

# Files round their voltages and powers, so a stored solution is only this near an exact one.
_ROUNDING = 5e-3


def base_case(model: Model, setup: Setup) -> Voltages | None:
    """Its voltages, if it has any. The `setup` that needs them says only which code is quickest."""
    return model.once(_solve_base_case, setup.workload)


def base_point(model: Model, setup: Setup) -> KnownPoint:
    """The base case, or the idle grid if that has no solution."""
    return model.once(_base_point, setup)


def _base_point(model: Model, setup: Setup) -> KnownPoint:
    voltages = base_case(model, setup)
    if voltages is None:
        return model.once(idle_point)
    return KnownPoint(voltages, Constant(screen_around(model.net, voltages)))


def _solve_base_case(model: Model, workload: Workload) -> Voltages | None:
    """From the stored voltages, then DC angles, then flat.

    A stored state that solves the equations is the user's word on where the grid operates. Any
    other solution is checked against the idle grid.
    """
    setup, starts = prepare(model, {}, 1)._replace(workload=workload), model.starts
    for start in ("case", "dc", "flat"):
        solution = newton(model, setup, named_start(model, setup, start), True, model.own_attempts)
        settled = setup
        if solution.status[0] == Status.UNSETTLED and regulation_in(model, setup):
            settled = _limit_stuck_plants(model, setup, solution)
        if model.tables.busbars is not None:  # A second busbar starts from its first one.
            for part in (solution.va, solution.vm):
                part[:, model.tables.busbars.second.bus] = model.tables.busbars.first.take(part)
        found = Voltages(solution.va.copy(), solution.vm.copy())
        if not _is_stored_state(starts, found):
            check(model, settled, solution, model.once(idle_point), mend=True)
        # A walk from so far may fail by itself, which is no reason to doubt the case.
        if solution.status[0] == CONVERGED and solution.vm.min() >= LOWEST_PLAUSIBLE_VM:
            # Files often store angles between ±180°, and their owners expect them back so.
            as_stored = starts.has_stored_state and np.array_equal(solution.vm, found.vm)
            as_stored &= bool(abs(found.va - starts.case.va).max() < np.pi)
            return found if as_stored and start == "case" else Voltages(solution.va, solution.vm)
    return None


def _is_stored_state(starts: Starts, found: Voltages) -> bool:
    apart = max(abs(own - stored).max() for own, stored in zip(found, starts.case, strict=True))
    return starts.has_stored_state and bool(apart < _ROUNDING)


def _limit_stuck_plants(model: Model, setup: Setup, solution: Solution) -> Setup:
    """Hold the plants that cannot reach their set points at a limit, and solve again in place."""
    ranges, row = ranges_of(model, setup.topology), np.arange(1)
    setup = with_sides(setup, ranges, np.zeros(ranges.low.shape, np.int8))
    point = OperatingPoint(model, setup, solution)
    state = setup.states[REACTIVE_LIMITS]
    while solution.status[0] == Status.UNSETTLED:
        if not len(switch_one_way(point, state, row, with_compensators=True)):
            break
        put_rows(solution, row, solve_from(model, setup, solution, row))
    return setup
