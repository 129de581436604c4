"""Start each row of a time series from the case's solution at that row's level of load.

Over a day the load moves far from the base case's, where the base case's factors gain less than a
digit in a step. So the range of the total load is cut into *bands*. When a row first falls into a
band, the case is solved at a few levels within it, the *nodes*. A polynomial through these
solutions gives the starts of the band's rows, which share the factors of its middle. Their steps
then have only to find what each row has of its own.

The nodes come from the case alone. So no row has any effect on another, as it would if it started
from its neighbours in time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from sable.arrays import Floats, Ints
from sable.backends.seam import Band, Batch, Levels
from sable.solving.controls.base_case import base_case, base_point
from sable.solving.controls.ranges import REACTIVE_LIMITS
from sable.solving.fallbacks import Attempts
from sable.solving.inputs import PARAMETERS
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.plausibility import SOUND, check
from sable.solving.power_flow import loads_of, newton, prepare

# Band k has its middle at k times this share of the case's load. Narrower bands would save half a
# step, and lose as much through the spare lanes of their last tiles.
_WIDTH, _HIGHEST = 0.1, 15

# Where the nodes lie in a band, from -1 to 1. One of them is the middle.
_NODES = chebyshev.chebpts1(9)

# The nodes are solved this much more closely than the rows, since their errors add up.
_NODE_TOLERANCE = 0.03

# A row's level is judged by about this many loads.
_JUDGED_LOADS = 48

# Bands leave lanes spare, which only this many rows can repay. They also take time in Python, which
# needs this many more buses times rows.
_FEWEST_ROWS, _LEAST_WORK = 48, 28_000

SolveNodes = Callable[[Model, Setup], OperatingPoint]


def attempts_for(model: Model, setup: Setup) -> Attempts:
    """For a first power flow from the base case, without reactive limits."""
    levels = levels_of(model, setup, _without_limits)
    if levels is None:
        return model.attempts
    return replace(model.attempts, method=model.attempts.method._replace(levels=levels))


def levels_of(model: Model, setup: Setup, solve_nodes: SolveNodes) -> Levels | None:
    """`Method.levels`, if the setup is a series that gains by them."""
    if not setup.workload.in_order or model.backend.shortcuts or base_case(model, setup) is None:
        return None
    if setup.size < _FEWEST_ROWS + _LEAST_WORK / model.net.n_bus:
        return None
    is_the_cases_grid = setup.topology.keeps_buses and setup.given.keys().isdisjoint(PARAMETERS)
    varying = tuple(name for name in ("pd", "qd", "pg") if len(setup.inputs[name]) > 1)
    if "pd" not in varying or setup.switched_apart or not is_the_cases_grid:
        return None
    known, key = model.once(_known_bands), (solve_nodes, varying)

    def band(number: int) -> Band | None:
        if (key, number) not in known:
            nodes = _nodes(model, setup, varying, number)
            known[key, number] = _band_through(solve_nodes(model, nodes), number)
        return known[key, number]

    return partial(_by_band, *model.once(_judged_loads), band)


def _known_bands(_: Model) -> dict[tuple[object, int], Band | None]:
    return {}


def _judged_loads(model: Model) -> tuple[Ints, Floats]:
    """Some buses, and weights by which their loads add up to 1 in the case."""
    pd = loads_of(model, prepare(model, {}, 1))[0][0]
    buses = np.flatnonzero(pd)
    buses = buses[:: 1 + len(buses) // _JUDGED_LOADS]
    return buses, np.sign(pd[buses]) / abs(pd[buses]).sum()


def _by_band(
    buses: Ints, weights: Floats, band: Callable[[int], Band | None], batch: Batch, rows: Ints
) -> tuple[Floats, list[tuple[Band | None, Ints]]]:
    """Implements `seam.Levels`."""
    # Unlike a matrix product, this rounds alike wherever a row is in the batch.
    level = (batch.pd.take(buses, axis=1) * weights).sum(axis=1) / _WIDTH
    level = np.broadcast_to(level, batch.size)
    middle = np.rint(level)
    numbers = np.where((middle >= 1) & (middle <= _HIGHEST), middle, 0)[rows]
    found = [(band(int(k)) if k else None, rows[numbers == k]) for k in np.unique(numbers)]
    return 2 * (level - middle), found


def _nodes(model: Model, series: Setup, varying: tuple[str, ...], number: int) -> Setup:
    """The case at a band's nodes. Only those of its powers are scaled that vary in the series."""
    levels = _WIDTH * (number + _NODES[:, None] / 2)
    given = {name: levels * model.tables.case[name] for name in varying}
    workload = replace(series.workload, in_order=False)
    return prepare(model, given, len(levels))._replace(workload=workload)


def _without_limits(model: Model, nodes: Setup) -> OperatingPoint:
    start, usual = base_case(model, nodes), model.own_attempts
    assert start is not None
    closer = replace(usual, method=usual.method._replace(tol=_NODE_TOLERANCE * usual.method.tol))
    return OperatingPoint(model, nodes, newton(model, nodes, start, True, closer))


def _band_through(nodes: OperatingPoint, number: int) -> Band | None:
    """None unless every node is an operating point. The band's rows then start as usual."""
    model, setup, solution = nodes
    if not nodes.converged.all():
        return None
    if (check(model, setup, solution, base_point(model, setup), mend=False) != SOUND).any():
        return None
    voltages = np.stack([solution.va.T, solution.vm.T], axis=2)
    # Fitting only the small changes from the middle keeps the rounding errors small too.
    middle = voltages[:, len(_NODES) // 2]
    terms = np.linalg.inv(np.vander(_NODES)) @ (voltages - middle[:, None])
    terms[:, -1] += middle
    terms = np.ascontiguousarray(terms)
    limited = setup.states.get(REACTIVE_LIMITS)
    side = None if limited is None else limited.side
    return Band(number, _NODES, solution.va, solution.vm, terms, side)
