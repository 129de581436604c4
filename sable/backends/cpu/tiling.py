"""How wide a call's tiles are, and how many of them a thread takes at a time.

Both are matters of speed alone, and change no bit of an answer.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from numba.core.registry import cpu_target

from sable.arrays import Ints
from sable.backends.seam import Workload
from sable.sparse.elimination import EliminationPlan

# A *piece* is the work of one compiled call, counted in buses times scenarios. A large piece hides
# the cost of the call, and a small one lets Ctrl-C through promptly.
_SMALLEST_PIECE, _LARGEST_PIECE = 5_000, 400_000

# A few scenarios go in a narrow tile, on grids large enough to repay compiling for it.
_NARROW_WIDTH = 4
_FEWEST_BUSES_FOR_NARROW = 500

# A few scenarios within a large call do so only from this many buses times right-hand sides.
_COSTLY_BUSES = 2000

# Beyond this many buses 16 lanes outgrow a core's own cache. If the next cache is slow, 8 are then
# up to a third faster.
_MEDIUM_WIDTH = 8
_MOST_BUSES_FOR_WIDE = 1800

# With reactive limits, 8 lanes are a fifth faster from about 6,000 buses, whatever the cache.
_MOST_FILL_FOR_WIDE = 13_000

Call = tuple[Ints, tuple[Any, ...]]
"""Some rows, and the other arguments with which compiled code takes them."""


@functools.cache
def _features() -> list[str]:
    """The features of the processor that Numba compiles for."""
    return list(cpu_target.target_context.codegen().magic_tuple()[2].split(","))


def vector_bits() -> int:
    if "+avx512f" in _features():
        return 512
    return 256 if "+avx" in _features() else 128


def has_fast_last_cache() -> bool:
    """Whether a tile that spills from a core's own cache loses little.

    That is so on AMD's processors, whose cores share the last cache in small groups, but not on
    Intel's Xeons. Only AMD has SSE4a, which tells even where a virtual machine hides the model.
    """
    return "+sse4a" in _features()


def tile_width() -> int:
    """Scenarios in a tile: one register of FP32 numbers, so that an update's blocks never spill."""
    return vector_bits() // 32


def batch_width(n_bus: int) -> int:
    """The scenarios in a tile, for a large batch on a grid of this size."""
    wide = n_bus <= _MOST_BUSES_FOR_WIDE or has_fast_last_cache()
    return tile_width() if wide else min(tile_width(), _MEDIUM_WIDTH)


class Tiling:
    """The choices for one grid."""

    def __init__(self, plan: EliminationPlan) -> None:
        self._n_bus, self._fill = len(plan.position), len(plan.lower_column)
        self.width = batch_width(self._n_bus)

    def width_for(self, size: int, sides: int, workload: Workload) -> int:
        """The width for `size` scenarios, each of which costs about `sides` right-hand sides.

        A few scenarios within a large call take its width, so that they need no code of their own,
        unless they cost much. A first attempt from a common start counts as no sides at all.
        """
        if size > _NARROW_WIDTH or self._n_bus < _FEWEST_BUSES_FOR_NARROW:
            return self.width
        is_small_call = workload.size <= _NARROW_WIDTH and not workload.expects_batches
        is_costly = sides * self._n_bus >= _COSTLY_BUSES
        return min(self.width, _NARROW_WIDTH) if is_small_call or is_costly else self.width

    def switching_width(self, width: int) -> int:
        """Each round factorises, so the factors of a wide tile must not outgrow the cache."""
        return min(width, _MEDIUM_WIDTH) if self._fill > _MOST_FILL_FOR_WIDE else width

    def is_one_piece(self, size: int, width: int) -> bool:
        """Whether sharing these scenarios out would take as long as solving them."""
        return size <= width or size * self._n_bus <= _SMALLEST_PIECE

    def pieces(self, calls: Sequence[Call], width: int, threads: int) -> Iterator[Call]:
        """Whole tiles. The pieces shrink as the work runs out, so that threads finish together."""
        tile_size = self._n_bus * width
        shares = 1 if threads == 1 else 2 * threads
        left = sum(len(rows) for rows, _ in calls)
        for rows, arguments in calls:
            while len(rows):
                fair = math.ceil(left / (width * shares))
                tiles = min(max(fair, _SMALLEST_PIECE // tile_size), _LARGEST_PIECE // tile_size)
                piece = rows[: width * max(1, tiles)]
                yield piece, arguments
                rows, left = rows[len(piece) :], left - len(piece)
