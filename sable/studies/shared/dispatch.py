"""The dispatch that a contingency meets: what the units give before it, not their schedule."""

from typing import Any

import numpy as np

from sable.grid.inverters import is_inverter
from sable.result import Result, point_of
from sable.solver import Solver, solve_quietly
from sable.solving.inputs import OUTAGES, Inputs
from sable.solving.rows import fetched
from sable.solving.shares import IDLE_MW

_SWITCHES = (*OUTAGES, "closed")


def _starts_from_outputs(solver: Solver) -> bool:
    """Weights of the user's own share the whole imbalance anew, from the schedule."""
    options = solver.options
    by_source = solver.net.rules.shares_slack and options.distributed_slack is not None
    return options.share_outages or (by_source and options.unit_rules)


def as_dispatched(solver: Solver, given: Inputs, before: Result) -> Inputs:
    """These scenarios, with each running unit scheduled at what it gives in their solution."""
    if not _starts_from_outputs(solver):
        return given
    schedule = given.get("pg", solver.net.pg)
    output, is_on = fetched((before.pg, before.gen_on))
    # A unit that its share has driven to zero still runs, so it must not look idle.
    idle = IDLE_MW / solver.net.base_mva
    output = np.where((output == 0) & (abs(schedule) > idle), 1.01 * idle, output)
    known = is_on & point_of(before).converged[:, None]
    if solver.options.controls:  # An inverter's curves would curtail its output a second time.
        known &= ~is_inverter(solver.net)
    return given | {"pg": np.where(known, output, schedule)}


def before_own_outages(solver: Solver, given: Inputs, start: Any = "auto") -> Inputs:
    """These scenarios. Those that have outages of their own meet them as dispatched without."""
    if not _starts_from_outputs(solver):
        return given
    switched = np.array(["closed" in given])
    for name in given.keys() & OUTAGES:
        switched = switched | (given[name] >= 0).any(axis=1)
    if not switched.any():
        return given
    intact = {name: values for name, values in given.items() if name not in _SWITCHES}
    pg = as_dispatched(solver, intact, solve_quietly(solver, start, **intact))["pg"]
    return given | {"pg": np.where(switched[:, None], pg, given.get("pg", solver.net.pg))}
