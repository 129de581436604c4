"""Block-aware indexing: the paper's Algorithm 2."""

from numba import cuda

from sable.arrays import Array
from sable.kernels.bundles import Activity, PositionMap
from sable.kernels.threads import my_items, my_scenarios, row_of
from sable.status import RUNNING

# The product of two such entries is still finite in FP32.
LARGEST_ENTRY = 1e18


@cuda.jit
def index_blocks(
    base: Array, positions: PositionMap, activity: Activity, masked: bool, values: Array
) -> None:
    """Scatter `base` (B, n_entries) into an operator's `values` (B, nnz), FP32 or FP64.

    The identity takes the place of a stopped scenario's block and, if `masked`, of the rows and
    columns that are not free. An entry that is huge or not finite is replaced too, and breaks its
    scenario. So the matrix that all scenarios share is always finite. A status below RUNNING
    leaves the scenario's values as they are.
    """
    position = positions.position
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] < RUNNING:
            continue
        running = activity.status[s] == RUNNING
        free, source, target = activity.free[row_of(activity.free, s)], base[s], values[s]
        for t in my_items(position.shape[0]):
            p = position[t]
            if p < 0:
                continue
            if running and (
                not masked or (free[positions.equation[t]] and free[positions.unknown[t]])
            ):
                value = source[t]
                if abs(value) <= LARGEST_ENTRY:
                    target[p] = value
                    continue
                activity.broken[s] = True
            target[p] = 1.0 if positions.equation[t] == positions.unknown[t] else 0.0
