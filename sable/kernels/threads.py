"""How threads share the work. Any launch shape gives the same answer.

In most kernels y runs over scenarios, and x over a scenario's buses or entries. In the LU's, a
*team* (one thread block) has a scenario to itself, so that its *workers* can meet at barriers.
"""

from typing import Any

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.loading import SIMULATED
from sable.kernels.ranges import every, unsigned

WARP, MOST_WORKERS = 32, 512

TEAM_OPTIONS: dict[str, Any] = {} if SIMULATED else {"launch_bounds": (MOST_WORKERS, 2)}
"""For `cuda.jit`: keep to the 64 registers with which two of the largest teams fit on a
multiprocessor, so that one can work while the other waits at a barrier."""

_WHOLE_WARP = 0xFFFFFFFF


@cuda.jit(device=True)
def my_scenarios(count: int) -> range:
    """This thread's share of `count` scenarios."""
    return every(cuda.grid(2)[1], count, cuda.gridsize(2)[1])


@cuda.jit(device=True)
def my_items(count: int) -> range:
    """This thread's share of `count` items; its neighbour in the warp has the next ones."""
    return every(cuda.grid(2)[0], count, cuda.gridsize(2)[0])


@cuda.jit(device=True)
def my_whole_scenarios(count: int) -> range:
    """The scenarios that this thread has to itself, in a kernel that has no items."""
    x, y = cuda.grid(2)
    width, height = cuda.gridsize(2)
    return every(y * width + x, count, width * height)


@cuda.jit(device=True)
def team_scenarios(count: int) -> range:
    """The scenarios that this thread's team works on."""
    return every(cuda.blockIdx.x, count, cuda.gridDim.x)


@cuda.jit(device=True)
def team_items(first: int, end: int) -> range:
    """This worker's share of the items from `first` to `end` of its team's scenario."""
    return every(first + cuda.threadIdx.x, end, cuda.blockDim.x)


@cuda.jit(device=True)
def barrier() -> None:
    """Wait for the team, and see what it has written. The simulator's lone worker need not."""
    if cuda.blockDim.x > 1:
        cuda.syncthreads()


@cuda.jit(device=True)
def warp_maximum(value: int) -> int:
    """The largest of a warp's values in its first thread, and zero in the others.

    Values are not negative, and all threads of a scenario must call this together. If the rows of
    a block are not whole warps, a warp may span scenarios, so each thread gets its own value back.
    """
    if cuda.blockDim.x % WARP:
        return value
    for distance in (16, 8, 4, 2, 1):
        value = max(value, cuda.shfl_xor_sync(_WHOLE_WARP, value, distance))
    return 0 if cuda.threadIdx.x % WARP else value


@register_jitable
def row_of(array: Array, scenario: int) -> int:
    """A scenario's row in an array whose leading axis is `1|B`."""
    return unsigned(scenario if unsigned(array.shape[0]) > 1 else 0)
