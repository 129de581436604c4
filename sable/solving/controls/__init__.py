"""Controls: each looks at an operating point and changes the setup of some of its scenarios."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from sable.arrays import Ints
from sable.solving.fallbacks import put_rows
from sable.solving.point import OperatingPoint, Setup


class Control(Protocol):
    """Made for one solve, so it may remember earlier rounds."""

    def adjust(self, point: OperatingPoint, rows: Ints) -> tuple[Setup, Ints]:
        """The whole batch's next setup, and those of `rows` to solve again with it.

        `rows` were just solved, and may have failed. They go on from their voltages in
        `point.solution`, where a control may put an earlier state, or the status UNSETTLED.
        """


def settle(point: OperatingPoint, controls: Sequence[Control]) -> OperatingPoint:
    """Solve again, in place, until no control moves. Each waits for those before it to rest."""
    rows = np.arange(point.setup.size)
    while len(rows):
        resting = rows
        for control in controls:
            setup, moved = control.adjust(point, resting)
            point = point._replace(setup=setup)
            resting = np.setdiff1d(resting, moved, assume_unique=True)
        if len(rows := np.setdiff1d(rows, resting, assume_unique=True)):
            again = point.engine.solve_from(point.setup.take(rows), point.solution, rows)
            put_rows(point.solution, rows, again)
    return point
