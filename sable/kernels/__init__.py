"""The CUDA kernels of Newton's method and of its derivatives, their tables, and how to launch them.

Importing this loads Numba's CUDA target, or its simulator under NUMBA_ENABLE_CUDASIM=1.
"""

from sable.kernels.loading import SIMULATED  # first: it imports numba.cuda for the others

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
from sable.kernels.current import inject_current
from sable.kernels.indexing import index_blocks
from sable.kernels.jacobian import update_jacobian
from sable.kernels.launch import bind, bind_teams
from sable.kernels.lu import factorise_blocks, solve_blocks
from sable.kernels.patches import patch_admittance
from sable.kernels.product import multiply_blocks
from sable.kernels.recovery import recover_generation
from sable.kernels.residual import evaluate_residual
from sable.kernels.right_side import gather_right_side
from sable.kernels.slack import balance_islands
from sable.kernels.step_check import check_step
from sable.kernels.stopping import judge_scenarios
from sable.kernels.threads import my_items, my_scenarios
from sable.kernels.update import update_state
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
    "patch_admittance",
    "recover_generation",
    "schedule_blocks",
    "solve_blocks",
    "update_jacobian",
    "update_state",
]
