"""Where a continuation begins: at the scenario itself if it can, otherwise back along the line."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Floats
from sable.solving.continuation.bounds import Bounds
from sable.solving.continuation.line import InputLine
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.solve import solve
from sable.status import Status

# How far back to look, in `InputLine.unit`s and in this order. By default 1 is no load at all.
_RETREATS = (1 / 4, 1 / 2, 3 / 4, 1 / 16, 9 / 10, 1, 1 / 64, 1 / 512, 2)


class FirstPoint(NamedTuple):
    point: OperatingPoint
    value: Floats
    """(B,): its λ. A row for which nothing better was found is the scenario itself."""
    bounds: Bounds


def find_origin(
    model: Model, setup: Setup, line: InputLine, bounds: Bounds, ignore_broken: bool
) -> FirstPoint:
    """Each scenario's first point that is solved, plausible and within the bounds.

    With `ignore_broken`, the bounds that a solved scenario breaks are dropped for it instead.
    """
    value, unit = np.zeros(setup.size), line.unit(setup.size)
    point = solve(model, line.at(model, setup, value))
    if ignore_broken:
        bounds = bounds.without(bounds.broken(bounds.room(point, value)) & point.converged[:, None])
    hopeless = np.isin(point.solution.status, (Status.ISLANDED, Status.INVALID_INPUT))
    rows = np.flatnonzero(~_serves(point, value, bounds) & ~hopeless & np.isfinite(unit))
    for retreat in _RETREATS:
        if not len(rows):
            break
        tried = -retreat * unit[rows]
        there = solve(model, line.take(rows).at(model, setup.take(rows), tried))
        served = _serves(there, tried, bounds.take(rows))
        value[rows[served]], rows = tried[served], rows[~served]
    if value.any():  # once more as one batch, whose controls then have one setup
        point = solve(model, line.at(model, setup, value))
    return FirstPoint(point, value, bounds)


@np.errstate(all="ignore")  # failed rows hold anything
def _serves(point: OperatingPoint, value: Floats, bounds: Bounds) -> np.ndarray:
    return point.converged & ~point.doubtful & ~bounds.broken(bounds.room(point, value)).any(axis=1)
