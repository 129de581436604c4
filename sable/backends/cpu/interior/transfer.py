"""Move scenarios between the seam's arrays and the lanes of a tile."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.jit import subroutine


class Transfer(NamedTuple):
    """Arrays of the seam, each beside the tile that holds it and the `Places` of its rows."""

    arrays: tuple[Floats, ...]
    """Each (1|B, rows, parts)."""
    tiles: tuple[Floats, ...]
    places: tuple[Ints, ...]


@subroutine
def load(transfer: Transfer, field: int, scenario: int, k: int) -> None:
    """Put one of a scenario's arrays in lane k."""
    array, tile, place = transfer.arrays[field], transfer.tiles[field], transfer.places[field]
    own = np.uint64(scenario if len(array) > 1 else 0)
    for row in range(len(place)):
        for part in range(tile.shape[1]):
            tile[row, part, np.uint64(k)] = array[own, place[row], part]


@subroutine
def store(transfer: Transfer, scenario: int, k: int) -> None:
    """Fill all of a scenario's arrays from lane k."""
    for field in range(len(transfer.arrays)):
        array, tile, place = transfer.arrays[field], transfer.tiles[field], transfer.places[field]
        for row in range(len(place)):
            for part in range(tile.shape[1]):
                array[np.uint64(scenario), place[row], part] = tile[row, part, np.uint64(k)]
