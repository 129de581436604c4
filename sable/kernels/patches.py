"""Small changes to Ybus, for programs that launch the kernels themselves."""

from numba import cuda

from sable.arrays import Array
from sable.kernels.threads import my_whole_scenarios, row_of


@cuda.jit
def patch_admittance(entry: Array, change: Array, admittance: Array) -> None:
    """Add `change` (1|B, k, 2) to `admittance` (B, nnz, 2) at `entry` (1|B, k).

    One thread takes a whole scenario, since several patches may name one entry.
    """
    for s in my_whole_scenarios(admittance.shape[0]):
        r = row_of(entry, s)
        for k in range(entry.shape[1]):
            admittance[s, entry[r, k], 0] += change[r, k, 0]
            admittance[s, entry[r, k], 1] += change[r, k, 1]
