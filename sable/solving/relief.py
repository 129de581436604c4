"""With `share_outages`, a slack takes an outage's change of losses only within its limits."""

from collections.abc import Callable

import numpy as np

from sable.arrays import Bools, shared_beside
from sable.solving.control import loops_of, with_started
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.rows import fetched, take_each
from sable.solving.shares import DISPATCH
from sable.solving.solve import Start, put_point, solve, with_settings
from sable.solving.view import active_power

# This is well above the sum of a solution's mismatches, and below what a report calls a violation.
_MARGIN = 5e-7


def solve_relieving_slacks(
    model: Model, prepared: Callable[[Bools | None], Setup], sharing: Bools | None, start: Start
) -> OperatingPoint:
    """As `solve`. Where a branch outage drives a lone slack beyond a limit, the units then share.

    `prepared` gives the batch's setup in which these scenarios share whatever their outages are,
    as those of `sharing` do. If the units cannot help, the first answer stands.
    """
    point = solve(model, prepared(sharing), start)
    if not model.options.share_outages:
        return point
    strained = _strained(point)
    rows = np.flatnonzero(strained)
    if not len(rows):
        return point
    also = False if sharing is None else sharing
    setup = prepared(strained | also)
    part = solve(model, setup.take(rows), take_each(start, rows))
    if not part.converged.any():
        return point
    if not part.converged.all():
        strained[rows] = part.converged
        setup, rows = prepared(strained | also), rows[part.converged]
        part = part.take(np.flatnonzero(part.converged))
    loops = model.once(loops_of)
    states = with_started(model, setup, loops.early).states | point.setup.states
    whole = point._replace(setup=setup._replace(states=states))
    put_point(whole, rows, part)
    return whole._replace(setup=with_settings(whole.setup, loops.restarts))


@np.errstate(invalid="ignore", over="ignore")  # failed rows hold anything
def _strained(point: OperatingPoint) -> Bools:
    """(B,): solved with a branch out and a lone slack, which that has driven beyond a limit."""
    model, setup = point.model, point.setup
    alone = point.converged & (setup.topology.outage >= 0).any(axis=1)
    if setup.shares:
        alone &= ~setup.shares.weight.any(axis=1)
    if not (model.options.p_limits and alone.any()):
        return np.zeros(setup.size, bool)
    slacks = np.flatnonzero(model.units.usual_slacks)
    output = active_power(setup.view(model, *point.solution[:4]))
    given = (setup.given.get(name, getattr(model.net.gens, name)[None]) for name in DISPATCH)
    at_slacks = tuple(each[:, shared_beside(each, slacks)] for each in (*given, output))
    before, low, high, after = fetched(at_slacks)
    was_beyond, is_beyond = ((pg < low - _MARGIN) | (pg > high + _MARGIN) for pg in (before, after))
    return np.asarray(alone & (is_beyond & ~was_beyond).any(axis=1))
