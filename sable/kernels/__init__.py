"""The CUDA kernels of Newton's method and of its derivatives, and how to launch them.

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
from sable.kernels.launch import bind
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

__all__ = [
    "SIMULATED",
    "Activity",
    "Findings",
    "PositionMap",
    "Progress",
    "Schedule",
    "Slack",
    "State",
    "Step",
    "Topology",
    "balance_islands",
    "bind",
    "check_step",
    "evaluate_residual",
    "gather_right_side",
    "index_blocks",
    "inject_current",
    "judge_scenarios",
    "multiply_blocks",
    "my_items",
    "my_scenarios",
    "patch_admittance",
    "recover_generation",
    "update_jacobian",
    "update_state",
]
