"""How threads share the work. Any launch shape gives the same answer.

In most kernels y runs over scenarios, and x over a scenario's buses or entries. In the LU's, a
*team* (one thread block) has a scenario to itself, so that its *workers* can meet at barriers.

Importing this loads `numba.cuda`, or raises a `DeviceError` that says what to install.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from sable.arrays import Array
from sable.cuda_setup import import_numba_cuda

cuda: Any = import_numba_cuda()

SIMULATED: bool = ".simulator" in cuda.jit.__module__
"""Whether NUMBA_ENABLE_CUDASIM=1 was set when Numba was imported."""

WARP, MOST_WORKERS = 32, 512

TEAM_OPTIONS: dict[str, Any] = {} if SIMULATED else {"launch_bounds": (MOST_WORKERS, 2)}
"""For `cuda.jit`: keep to the 64 registers with which two of the largest teams fit on a
multiprocessor, so that one can work while the other waits at a barrier."""

_WHOLE_WARP = 0xFFFFFFFF


def every(first: int, end: int, stride: int) -> range:
    """`range(first, end, stride)` for numbers from 0 to 2³¹, in a form that is cheap on a GPU.

    Numba's `range` counts in 64 bits, which takes a GPU two instructions, and divides to find its
    length. Its values are signed too, so each use as an index is tested for being negative. This
    counts in unsigned 32-bit integers, with one addition and one comparison for each turn.
    """
    return range(first, end, stride)


@register_jitable
def unsigned(index: int) -> int:
    """Mark an index as not negative, so that compiled code need not test for that."""
    return np.uint32(index)  # type: ignore[return-value]


class _Every(types.SimpleIteratorType):
    """What `every` gives in compiled code."""

    def __init__(self) -> None:
        super().__init__("sable.every", types.uint32)


_EVERY = _Every()


@register_model(_Every)
class _EveryModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        bounds = [(name, types.uint32) for name in ("first", "end", "stride")]
        counter = "counter", types.CPointer(types.uint32)
        super().__init__(manager, kind, [*bounds, counter])


@type_callable(every)
def _type_of_call(context: Any) -> Any:
    return lambda first, end, stride: _EVERY


@lower_builtin(every, types.Integer, types.Integer, types.Integer)
def _make(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    loop = context.make_helper(builder, _EVERY)
    loop.first, loop.end, loop.stride = (
        context.cast(builder, value, kind, types.uint32)
        for value, kind in zip(arguments, signature.args, strict=True)
    )
    return loop._getvalue()


@lower_builtin("getiter", _EVERY)
def _begin(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The counter is made here, in the function that loops, so `every` can be returned."""
    loop = context.make_helper(builder, _EVERY, arguments[0])
    first = loop.first
    with builder.goto_entry_block():  # where LLVM turns it into a register
        counter = builder.alloca(first.type)
    builder.store(first, counter)
    loop.counter = counter
    return loop._getvalue()


@lower_builtin("iternext", _EVERY)
def _advance(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Gives the next value, and whether it is still within the loop."""
    loop = context.make_helper(builder, _EVERY, arguments[0])
    turn = context.make_helper(builder, signature.return_type)
    value = builder.load(loop.counter)
    turn.first, turn.second = value, builder.icmp_unsigned("<", value, loop.end)
    builder.store(builder.add(value, loop.stride), loop.counter)
    return turn._getvalue()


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
