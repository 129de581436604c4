"""The kernel that finds bad pivots, which cuDSS replaces without a word."""

from numba import cuda

from sable.arrays import Array
from sable.kernels.bundles import Activity
from sable.kernels.product import row_product
from sable.kernels.threads import my_items, my_scenarios
from sable.physics import BAD_STEP_RESIDUAL
from sable.sparse.operators import Csr
from sable.status import RUNNING


@cuda.jit
def check_step(
    pattern: Csr, values: Array, rhs: Array, solution: Array, activity: Activity
) -> None:
    """Break each running scenario whose `solution` (B, n_rows) misses its scaled `rhs`."""
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] != RUNNING:
            continue
        block, answer = values[s], solution[s]
        for r in my_items(rhs.shape[1]):
            if not abs(rhs[s, r] - row_product(pattern, block, r, answer)) <= BAD_STEP_RESIDUAL:
                activity.broken[s] = True
