"""The case's own operating point, from which scenarios start and against which they are judged."""

from typing import TYPE_CHECKING

import numpy as np

from sable.solving.controls import settle
from sable.solving.controls.ranges import ranges_of
from sable.solving.controls.reactive import OneWayLimits
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.solving.point import OperatingPoint
from sable.solving.starts import Voltages
from sable.status import CONVERGED, Status

if TYPE_CHECKING:
    from sable.solving.engine import Engine


def solve_base_case(engine: "Engine") -> Voltages | None:
    """From the stored voltages, then DC angles, then flat. It is judged from the idle grid."""
    setup, reviewer = engine.prepare({}, 1), engine.idle_reviewer
    for start in ("case", "dc", "flat"):
        solution = engine.newton(setup, engine.voltages(start, setup), True, engine.own_ladder)
        point = OperatingPoint(engine, setup, solution, np.zeros(1, bool))
        if solution.status[0] == Status.UNSETTLED:  # a remote set point is out of reach
            limits = OneWayLimits(ranges_of(engine, setup)._replace(watched=True), only_stuck=True)
            point = settle(point._replace(setup=engine.unlimited(setup)), [limits])
        found = Voltages(solution.va.copy(), solution.vm.copy())
        reviewer.review(engine, point.setup, solution, mend=True)
        # A walk from so far may fail by itself, which is no reason to doubt the case.
        if solution.status[0] == CONVERGED and solution.vm.min() >= LOWEST_PLAUSIBLE_VM:
            # Files often store angles between ±180°, and their owners expect them back so.
            as_stored = engine.starts.has_stored_state and np.array_equal(solution.vm, found.vm)
            as_stored &= bool(abs(found.va - engine.starts.case.va).max() < np.pi)
            return found if as_stored and start == "case" else Voltages(solution.va, solution.vm)
    return None
