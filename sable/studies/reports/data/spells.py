"""How long each element is beyond a limit, in all and at a stretch. Chunks come in time order."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.jit import as_argument, compiled

TOTAL, LONGEST, LONGEST_FROM, CURRENT, CURRENT_FROM = range(5)


def no_spells(n: int) -> Floats:
    """(5, n): seconds, and when the longest and the current spell began."""
    spells = np.zeros((5, n))
    spells[LONGEST_FROM] = np.nan
    return spells


def extend_spells(
    spells: Floats, elements: Ints, outside: Any, wall: Floats, seconds: Floats, follows: Bools
) -> None:
    """`outside` is (B, m) for these m elements; all others are within their limits."""
    chosen = spells.take(elements, axis=1)
    times = as_argument(wall), as_argument(seconds), as_argument(follows, np.bool_)
    _extend(chosen, as_argument(outside, np.uint8), *times)
    spells[CURRENT] = 0
    spells[:, elements] = chosen


@compiled
def _extend(spells: Floats, outside: Any, wall: Floats, seconds: Floats, follows: Bools) -> None:
    for row in range(len(outside)):
        for k in range(outside.shape[1]):
            if not outside[row, k]:
                spells[CURRENT, k] = 0
                continue
            if spells[CURRENT, k] == 0 or not follows[row]:
                spells[CURRENT, k], spells[CURRENT_FROM, k] = 0, wall[row]
            spells[CURRENT, k] += seconds[row]
            spells[TOTAL, k] += seconds[row]
            if spells[CURRENT, k] > spells[LONGEST, k]:
                spells[LONGEST, k] = spells[CURRENT, k]
                spells[LONGEST_FROM, k] = spells[CURRENT_FROM, k]
