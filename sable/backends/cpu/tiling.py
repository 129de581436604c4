"""How wide a call's tiles are, and how many of them a thread takes at a time.

Both are matters of speed alone: no scenario's answer depends on them.
"""

import threading
from collections.abc import Iterator

from sable.arrays import Ints
from sable.backends.cpu.processor import has_fast_last_cache, tile_width
from sable.sparse.elimination import Plan

# Buses times scenarios in one compiled call: long enough to hide the call, short enough for Ctrl-C.
_SMALLEST_PIECE, _LARGEST_PIECE = 5_000, 400_000

# A few scenarios go in a narrow tile, on grids large enough to repay compiling for it.
_NARROW_WIDTH = 4
_FEWEST_BUSES_FOR_NARROW = 500
_COSTLY_BUSES = 2000

# Beyond this many buses 16 lanes outgrow a core's own cache. If the next cache is slow, 8 are then
# up to a third faster.
_MEDIUM_WIDTH = 8
_MOST_BUSES_FOR_WIDE = 1800

# With reactive limits, 8 lanes are a fifth faster from about 6,000 buses, whatever the cache.
_MOST_FILL_FOR_WIDE = 13_000


def batch_width(n_bus: int) -> int:
    """The scenarios in a tile, for a large batch on a grid of this size."""
    wide = n_bus <= _MOST_BUSES_FOR_WIDE or has_fast_last_cache()
    return tile_width() if wide else min(tile_width(), _MEDIUM_WIDTH)


class _Call(threading.local):
    size = 0
    """How many scenarios this thread last asked for."""


class Tiling:
    """The choices for one grid."""

    def __init__(self, plan: Plan, threads: int) -> None:
        self._n_bus, self._fill, self._threads = len(plan.position), len(plan.lower_column), threads
        self.width = batch_width(self._n_bus)
        self.call = _Call()
        self.expects_batches = False
        """Whether small calls, too, go in wide tiles."""

    def width_for(self, size: int, sweeps: int) -> int:
        """A few scenarios within a large call take its width, and so need no code of their own.

        That is unless they cost much. `sweeps` weighs their work, and is 0 for the base case.
        """
        alone = self.call.size <= _NARROW_WIDTH and not self.expects_batches
        repays = alone or sweeps * self._n_bus >= _COSTLY_BUSES
        narrow = repays and size <= _NARROW_WIDTH and self._n_bus >= _FEWEST_BUSES_FOR_NARROW
        return min(self.width, _NARROW_WIDTH) if narrow else self.width

    def switching_width(self, width: int) -> int:
        """Each round factorises, so the factors of a wide tile must not outgrow the cache."""
        return min(width, _MEDIUM_WIDTH) if self._fill > _MOST_FILL_FOR_WIDE else width

    def is_one_piece(self, size: int, width: int) -> bool:
        """Whether sharing these scenarios out would take as long as solving them."""
        return size <= width or size * self._n_bus <= _SMALLEST_PIECE

    def pieces(self, rows: Ints, width: int) -> Iterator[Ints]:
        """Whole tiles. The pieces shrink as the work runs out, so that threads finish together."""
        tile_size = self._n_bus * width
        shares = 1 if self._threads == 1 else 2 * self._threads
        while len(rows):
            fair = -(-len(rows) // (width * shares))
            tiles = min(max(fair, _SMALLEST_PIECE // tile_size), _LARGEST_PIECE // tile_size)
            size = width * max(1, tiles)
            yield rows[:size]
            rows = rows[size:]
