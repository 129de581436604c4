"""The CUDA kernels of Newton's method and of its derivatives, their tables, and how to launch them.

Importing this loads Numba's CUDA target, or its simulator under NUMBA_ENABLE_CUDASIM=1.
"""

from sable.kernels.threads import SIMULATED, my_items, my_scenarios  # this loads numba.cuda first

# isort: split
from sable.kernels.bundles import (
    Activity,
    Findings,
    PositionMap,
    Progress,
    Schedule,
    Slack,
    State,
    Step,
    Topology,
)
from sable.kernels.jacobian import index_blocks, multiply_blocks, update_jacobian
from sable.kernels.launch import bind, bind_teams
from sable.kernels.lu import factorise_blocks, solve_blocks
from sable.kernels.mismatch import evaluate_residual, judge_scenarios, recover_generation
from sable.kernels.state import inject_current, update_state
from sable.kernels.step import balance_islands, check_step, gather_right_side
from sable.sparse.operators import (
    base_template,
    embed_coo,
    embed_csr,
    j1,
    j2_transposed,
    j3_transposed,
)
from sable.sparse.schedule import Sweep, schedule_blocks
from sable.status import RUNNING

__all__ = [
    "RUNNING",
    "SIMULATED",
    "Activity",
    "Findings",
    "PositionMap",
    "Progress",
    "Schedule",
    "Slack",
    "State",
    "Step",
    "Sweep",
    "Topology",
    "balance_islands",
    "base_template",
    "bind",
    "bind_teams",
    "check_step",
    "embed_coo",
    "embed_csr",
    "evaluate_residual",
    "factorise_blocks",
    "gather_right_side",
    "index_blocks",
    "inject_current",
    "j1",
    "j2_transposed",
    "j3_transposed",
    "judge_scenarios",
    "multiply_blocks",
    "my_items",
    "my_scenarios",
    "recover_generation",
    "schedule_blocks",
    "solve_blocks",
    "update_jacobian",
    "update_state",
]
