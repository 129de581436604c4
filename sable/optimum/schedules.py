"""What an optimum takes from the power flow: its schedule, and the power of some converters."""

from collections.abc import Iterator

import numpy as np

from sable.arrays import Bools, Floats, Ints, own_rows, take_rows
from sable.grid.network import Network
from sable.optimum.attempts import Call
from sable.optimum.cases import take_inputs
from sable.optimum.fallback import solve_with_fallback
from sable.optimum.freedom import Freedom
from sable.optimum.optima import Optima, blank_optima, put_optima
from sable.result import Result
from sable.scenarios.columns import COST_SCALE
from sable.solver import Solver, solve_quietly
from sable.solving.inputs import OUTAGES, Inputs, batch_size
from sable.status import Status

_SCENARIOS_AT_ONCE = 256

# The converters have settled when they are within this many times `tol` of the power flow's.
_SETTLED, _MOST_ROUNDS = 10, 60


def unscheduled_slacks(net: Network, inputs: Inputs) -> Bools:
    """(1|B, n_gen). pandapower and PyPSA name their slacks, and leave their power at 0."""
    is_slack = net.gens.is_slack
    return np.asarray((inputs.get("pg", net.pg[None]) == 0) & (is_slack is not None and is_slack))


def before_outages(solver: Solver, freedom: Freedom, inputs: Inputs, whole: bool) -> Inputs:
    """Set points from each scenario's power flow with no outage, where that converges.

    They are the `whole` state, or else only the power of the `unscheduled_slacks`.
    """
    net, gens = solver.net, solver.net.gens
    intact = {name: values for name, values in inputs.items() if name not in OUTAGES}
    size = batch_size(intact)
    pg, vg = (own_rows(intact.get(name, getattr(gens, name)[None]), size) for name in ("pg", "vg"))
    takes_pg = (whole | unscheduled_slacks(net, {"pg": pg})) & ~freedom.scheduled[:, 0]
    takes_vg = whole & gens.regulates & ~freedom.keeps_voltage
    for rows, flow in _flows(solver, intact, np.arange(size)):
        is_solved, vm = flow.converged[:, None], flow.vm[:, gens.held_bus]
        pg[rows] = np.where(is_solved & takes_pg[rows], flow.pg, pg[rows])
        # A unit at a reactive limit is off its set point, and need not be brought back to it.
        vg[rows] = np.where(is_solved & takes_vg & (vm > 0), vm, vg[rows])
    return {"pg": pg, "vg": vg}


def following_converters(net: Network) -> Ints:
    """The generator rows of the DC lines whose power follows the state of the grid."""
    lines = net.dc_lines
    follows = lines.derives_q.any(axis=1) | lines.follows_voltages
    return np.asarray(lines.gens[follows & net.gens.on[lines.gens].all(axis=1)].ravel())


def solve_with_converters(call: Call, solver: Solver) -> tuple[Call, Optima]:
    """The optima of a grid with `following_converters`, and the call with their powers in it.

    The method holds such a converter's power. So it solves again with the power that the converter
    has in a power flow at the answer's set points, until the two agree.
    """
    net, ends = solver.net, following_converters(solver.net)
    q_ends = ends[call.posed.freedom.scheduled[ends, 1]]
    pg, qg = (call.inputs.get(name, getattr(net.gens, name)[None]) for name in ("pg", "qg"))
    pg, qg = own_rows(pg, call.size), own_rows(qg, call.size)
    call = call._replace(inputs=call.inputs | {"pg": pg, "qg": qg})
    optima = blank_optima(net, call.size)

    def gaps(rows: Ints, set_points: Inputs) -> Floats:
        """What the converters give in the power flows, less what is held. NaN if a flow fails."""
        found = np.full((call.size, len(ends) + len(q_ends)), np.nan)
        for part, flow in _flows(solver, call.inputs | set_points, rows):
            found[part] = np.c_[(flow.pg - pg[part])[:, ends], (flow.qg - qg[part])[:, q_ends]]
        return found[rows]

    def move(rows: Ints, steps: Floats) -> None:
        pg[np.ix_(rows, ends)] += steps[:, : len(ends)]
        qg[np.ix_(rows, q_ends)] += steps[:, len(ends) :]

    rows = np.arange(call.size)
    last = np.nan_to_num(gaps(rows, {}))
    move(rows, last)
    share, has_settled = np.ones(call.size), np.zeros(call.size, bool)
    anchor: Inputs = {}
    for number in range(_MOST_ROUNDS):
        own = take_inputs(call.inputs | anchor, rows)
        found = solve_with_fallback(call._replace(inputs=own, size=len(rows)))
        found.iterations[:] += optima.iterations[rows]
        put_optima(optima, rows, found)
        rows = rows[found.converged]
        vg = np.nan_to_num(optima.vm[:, net.gens.held_bus], nan=1.0)
        gap = gaps(rows, {"pg": optima.pg, "qg": optima.qg, "vg": vg})
        widest = abs(gap).max(axis=1)
        has_settled[rows] = widest <= _SETTLED * call.tol
        is_open = widest > _SETTLED * call.tol
        rows, gap = rows[is_open], gap[is_open]
        if not len(rows):
            break
        if number:
            # A redispatch could otherwise jump between set points that move equally few MW.
            anchor = {"vg": vg}
            share[rows] = _relaxed(share[rows], last[rows], gap)
        last[rows] = gap
        move(rows, share[rows, None] * gap)

    rows = np.flatnonzero(optima.converged & ~has_settled)
    unsettled = blank_optima(net, len(rows))
    unsettled.status[:], unsettled.iterations[:] = Status.UNSETTLED, optima.iterations[rows]
    put_optima(optima, rows, unsettled)
    return call, optima


def _relaxed(share: Floats, last: Floats, gap: Floats) -> Floats:
    """The share of each gap to close next, by Aitken's secant rule. Whole steps may swing."""
    change = gap - last
    secant = -share * (last * change).sum(axis=1) / ((change * change).sum(axis=1) + 1e-300)
    return np.asarray(np.where(secant > 0, secant, 2 * share).clip(max=2))


def _flows(solver: Solver, inputs: Inputs, rows: Ints) -> Iterator[tuple[Ints, Result]]:
    """The power flows of these scenarios, a few at a time."""
    for first in range(0, len(rows), _SCENARIOS_AT_ONCE):
        part = rows[first : first + _SCENARIOS_AT_ONCE]
        own = {name: take_rows(each, part) for name, each in inputs.items() if name != COST_SCALE}
        yield part, solve_quietly(solver, solve_islanded=True, **own)
