"""The schedule of a slack whose source gives it none."""

import numpy as np

from sable.arrays import Floats, own_rows, take_rows
from sable.grid.network import Network
from sable.solver import Solver, solve_quietly
from sable.solving.inputs import OUTAGES, Inputs, batch_size

_SCENARIOS_AT_ONCE = 256


def lacks_schedule(net: Network, inputs: Inputs) -> bool:
    """pandapower and PyPSA name their slacks, and leave their power at 0."""
    is_slack = net.gens.is_slack
    return is_slack is not None and bool((is_slack & (inputs.get("pg", net.pg) == 0)).any())


def with_slack_power(solver: Solver, inputs: Inputs) -> Floats:
    """`pg`, in which such slacks give what they do in each scenario's power flow with no outage."""
    net = solver.net
    intact = {name: values for name, values in inputs.items() if name not in OUTAGES}
    size = batch_size(intact)
    pg: Floats = own_rows(intact.get("pg", net.pg[None]), size)
    for first in range(0, size, _SCENARIOS_AT_ONCE):
        rows = np.arange(first, min(first + _SCENARIOS_AT_ONCE, size))
        own = {name: take_rows(values, rows) for name, values in intact.items()}
        flow = solve_quietly(solver, solve_islanded=True, **own)
        is_unscheduled = net.gens.is_slack & (pg[rows] == 0) & flow.converged[:, None]
        pg[rows] = np.where(is_unscheduled, flow.pg, pg[rows])
    return pg
