"""How threads share the work. Any launch shape gives the same answer.

In most kernels y runs over scenarios, and x over a scenario's buses or entries. In the LU's, a
*team* (one thread block) has a scenario to itself, so that its *workers* can meet at barriers.
"""

import numpy as np
from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array


@cuda.jit(device=True)
def my_scenarios(count: int) -> range:
    """This thread's share of `count` scenarios."""
    return _every(cuda.grid(2)[1], count, cuda.gridsize(2)[1])


@cuda.jit(device=True)
def my_items(count: int) -> range:
    """This thread's share of `count` items; its neighbour in the warp has the next ones."""
    return _every(cuda.grid(2)[0], count, cuda.gridsize(2)[0])


@cuda.jit(device=True)
def my_whole_scenarios(count: int) -> range:
    """The scenarios that this thread has to itself, in a kernel that has no items."""
    x, y = cuda.grid(2)
    width, height = cuda.gridsize(2)
    return _every(y * width + x, count, width * height)


@cuda.jit(device=True)
def team_scenarios(count: int) -> range:
    """The scenarios that this thread's team works on."""
    return _every(cuda.blockIdx.x, count, cuda.gridDim.x)


@cuda.jit(device=True)
def team_items(count: int) -> range:
    """This worker's share of `count` items of its team's scenario."""
    return _every(cuda.threadIdx.x, count, cuda.blockDim.x)


@cuda.jit(device=True)
def barrier() -> None:
    """Wait for the team, and see what it has written. The simulator's lone worker need not."""
    if cuda.blockDim.x > 1:
        cuda.syncthreads()


@register_jitable
def _every(first: int, end: int, stride: int) -> range:
    """A range divides to find its length, and a GPU's 64-bit division is a long subroutine."""
    return range(np.int32(first), np.int32(end), np.int32(stride))


@register_jitable
def row_of(array: Array, scenario: int) -> int:
    """A scenario's row in an array whose leading axis is `1|B`."""
    return scenario if array.shape[0] > 1 else 0
