"""Move scenarios between batch-first arrays in file order and tiles in elimination order."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.backends.cpu.assembly import Changes
from sable.backends.cpu.lanes import join, split
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.transposing import read_four, row_of, rows_in_lanes, write_four
from sable.backends.cpu.workspace import CpuModel, Workspace
from sable.backends.seam import Point
from sable.jit import as_argument, call_at, subroutine

# Buses moved at a time, so that their tile rows stay in the first-level cache for every lane.
_RUN = 64


class PointArrays(NamedTuple):
    """A `Point` in one fixed type: flat rows, and empty arrays for what is absent."""

    va: Floats
    vm: Floats
    free: Bools
    zip_load: Floats
    changes: Changes


def point_arrays(point: Point, changes: Changes) -> PointArrays:
    free, zip_load = point.conditions.free, point.conditions.zip_load
    return PointArrays(
        as_argument(point.va),
        as_argument(point.vm),
        as_argument(free.reshape(len(free), -1), bool),
        as_argument(np.empty((1, 0)) if zip_load is None else zip_load.reshape(len(zip_load), -1)),
        changes,
    )


@subroutine
def assign_lanes(scenario: Ints, rows: Ints, first: int) -> int:
    """Put the next rows into the lanes, and return how many there are."""
    used = min(len(scenario), len(rows) - first)
    for lane in range(len(scenario)):
        scenario[lane] = rows[first + lane if lane < used else first]
    return used


@subroutine
def load_pairs(tile: Tile, position: Ints, first: Floats, second: Floats, scenario: Ints) -> None:
    """Fill a tile of pairs from two (1|B, n) arrays."""
    n = len(position)
    if len(first) == 1 and len(second) == 1:
        for bus in range(n):
            tile[position[bus]] = join((as_in(tile, first[0, bus]), as_in(tile, second[0, bus])))
        return
    rows, others = rows_in_lanes(tile, first, scenario), rows_in_lanes(tile, second, scenario)
    for bus in range(0, n - 3, 4):
        a, b = split(read_four(first, rows, bus)), split(read_four(second, others, bus))
        for k in range(4):
            tile[position[bus + k]] = join((a[k], b[k]))
    for bus in range(n - n % 4, n):
        for lane in range(len(rows)):
            tile[position[bus], 0, lane] = first[rows[lane], bus]
            tile[position[bus], 1, lane] = second[others[lane], bus]


@subroutine
def store_pairs(tile: Tile, position: Ints, first: Floats, second: Floats, scenario: Ints) -> None:
    """Write a tile of pairs to two (B, n) arrays. Spare lanes are overwritten by the first."""
    n, rows = len(position), rows_in_lanes(tile, first, scenario)
    for bus in range(0, n - 3, 4):
        a, b = split(tile[position[bus]]), split(tile[position[bus + 1]])
        c, d = split(tile[position[bus + 2]]), split(tile[position[bus + 3]])
        write_four(first, rows, bus, join((a[0], b[0], c[0], d[0])))
        write_four(second, rows, bus, join((a[1], b[1], c[1], d[1])))
    for bus in range(n - n % 4, n):
        for lane in range(len(rows) - 1, -1, -1):
            first[rows[lane], bus] = tile[position[bus], 0, lane]
            second[rows[lane], bus] = tile[position[bus], 1, lane]


@subroutine
def load_vector(tile: Tile, position: Ints, values: Floats, scenario: Ints) -> None:
    """Fill a tile of pairs from a (1|B, 2n) array."""
    n, rows = len(position), rows_in_lanes(tile, values, scenario)
    for bus in range(0, n - 1, 2):
        a, b, c, d = split(read_four(values, rows, 2 * bus))
        tile[position[bus]], tile[position[bus + 1]] = join((a, b)), join((c, d))
    for lane in range(len(rows) * (n % 2)):
        tile[position[n - 1], 0, lane] = values[rows[lane], 2 * n - 2]
        tile[position[n - 1], 1, lane] = values[rows[lane], 2 * n - 1]


@subroutine
def store_vector(tile: Tile, position: Ints, values: Floats, scenario: Ints) -> None:
    """Write a tile of pairs to a (B, 2n) array."""
    n, rows = len(position), rows_in_lanes(tile, values, scenario)
    for bus in range(0, n - 1, 2):
        (a, b), (c, d) = split(tile[position[bus]]), split(tile[position[bus + 1]])
        write_four(values, rows, 2 * bus, join((a, b, c, d)))
    for lane in range(len(rows) * (n % 2) - 1, -1, -1):
        values[rows[lane], 2 * n - 2] = tile[position[n - 1], 0, lane]
        values[rows[lane], 2 * n - 1] = tile[position[n - 1], 1, lane]


@subroutine
def load_interleaved(tile: Tile, position: Ints, values: Any, scenario: Ints) -> None:
    """Fill a tile from a (1|B, n · parts) array."""
    n = len(position)
    parts = len(split(tile[0]))
    for run in range(0, n, _RUN):
        for lane in range(len(scenario)):
            row = row_of(values, scenario[lane])
            for bus in range(np.uint32(run), np.uint32(min(run + _RUN, n))):
                for part in range(parts):
                    tile[position[bus], part, lane] = values[row, parts * bus + part]


@subroutine
def load_point(model: CpuModel, work: Workspace, arrays: PointArrays) -> None:
    """Load all of a point but its rectangular voltages."""
    position, point, scenario = model.plan.position, work.point, work.scenario
    load_pairs(point.polar, position, arrays.va, arrays.vm, scenario)
    if len(arrays.free) == 1:
        for bus in range(len(position)):
            angle, magnitude = arrays.free[0, 2 * bus], arrays.free[0, 2 * bus + 1]
            point.free[position[bus]] = join(
                (as_in(point.free, angle), as_in(point.free, magnitude))
            )
    else:
        load_interleaved(point.free, position, arrays.free, scenario)
    if point.zip_load.rows:
        load_interleaved(point.zip_load, position, arrays.zip_load, scenario)
    if point.floor.rows:
        call_at(work.features.load_changes, model, point, arrays.changes, scenario)
