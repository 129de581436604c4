"""The CUDA kernels of Newton's method and of its derivatives, their tables, and how to launch them.

`bind` prepares a launch with a thread for each item of each scenario, and `bind_teams` one with a
thread block for each scenario. Inside a kernel, `my_scenarios` and `my_items` loop over a thread's
share. An iteration launches these kernels, and allocates nothing:

    job                          linear_solver="blocks"      "cudss"
    I = Y V                      inject_current              the same
    the mismatch and its norm    evaluate_residual           the same
    the stopping rule            judge_and_choose_factors    judge_scenarios
    the Jacobian's values        update_jacobian             the same
    their places in the LU       index_blocks                the same
    Newton's step                find_step                   gather_right_side, then cuDSS
    the new voltages             update_state                the same

With cuDSS, a distributed slack adds `balance_islands`, and a retry adds `check_step`. `rounds.py`
has the kernels that reactive limits and walks add. After the loop, `recover_generation` gives the
slack's P and the generators' Q. Derivatives use `factorise_blocks`, `solve_blocks` and
`multiply_blocks`.

`base_template`, `embed_coo` and `embed_csr` give the Jacobian's pattern. `j1`, `j2_transposed` and
`j3_transposed` give the paper's operators, and `schedule_blocks` the tables of the block LU.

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
