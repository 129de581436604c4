"""`seam.Links` in the block LU: a held bus's magnitude gives its place to another unknown.

Where a link's source meets its held bus's magnitude, the Jacobian gains the link's power times a
very large stiffness. It is as if a controller with that gain held the bus. The ordinary part of
that column then vanishes in rounding, and a solve leaves in its place the new unknown divided by
the stiffness. To Newton's method that is no change of the magnitude at all.

The pivot of such a column is what arrives at the held bus from its sources. So these buses, and
those on the way, must be eliminated first. That takes a `linked_pattern`, analysed once.
"""

import numpy as np
import scipy.sparse as sp

from sable.arrays import Floats, Ints
from sable.backends.cpu.algebra import stretched
from sable.backends.cpu.lanes import Lanes, join, split, where
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.workspace import CpuModel, LinkRows, TilePoint
from sable.backends.seam import LINK_STIFFNESS
from sable.jit import as_argument, inlined, subroutine
from sable.sparse.elimination import EliminationPlan
from sable.sparse.ybus import find_entries

# An outage may cut the way on which a pivot was to arrive, and leave it below the first of these.
# The second then stands in for it. That is the square root of FP32's rounding, which balances the
# error that it makes against the growth that it allows.
_LOST_PIVOT, _SPARE_PIVOT = LINK_STIFFNESS * 2.0**-30, LINK_STIFFNESS * 2.0**-12


def link_rows(ybus: sp.csr_array, plan: EliminationPlan, source: Ints, held: Ints) -> LinkRows:
    row, held_row = plan.position[source], plan.position[held]
    count, order = np.bincount(held_row), np.argsort(row, kind="stable")
    tables = {
        "number": np.arange(len(row)),
        "row": row,
        "held": held_row,
        "slot": plan.slot[plan.entry_position[find_entries(ybus, source, held)]],
        "start": np.searchsorted(row[order], np.arange(len(plan.start))),
        "by_row": order,
        "buses": np.flatnonzero(count),
        "sharing": np.flatnonzero(count[held_row] > 1),
    }
    stiffness = as_argument(abs(ybus.diagonal()[source]))
    return LinkRows(
        **{n: as_argument(t, np.uint32) for n, t in tables.items()}, stiffness=stiffness
    )


@subroutine
def load_links(model: CpuModel, point: TilePoint, power: Floats, scenario: Ints) -> None:
    """Fill `point.links` and `point.is_held` from a (1|B, 2 n_link) array."""
    links = model.links
    for bus in links.buses:
        point.is_held[bus] = False
    for lane in range(len(scenario)):
        own = power[scenario[lane] if len(power) > 1 else 0]
        for k in range(len(links.row)):
            point.links[k, 0, lane], point.links[k, 1, lane] = own[2 * k], own[2 * k + 1]
            point.is_held[links.held[k], 0, lane] |= own[2 * k] != 0 or own[2 * k + 1] != 0


@inlined
def add_links(model: CpuModel, point: TilePoint, i: int, row: Tile) -> None:
    """Add the links whose source is row i to that row of the Jacobian."""
    links, zero = model.links, as_in(row, 0)
    for place in range(links.start[i], links.start[i + 1]):
        k = links.by_row[place]
        p, q = split(as_in(row, LINK_STIFFNESS * point.links[k]))
        row[links.slot[k]] += join((zero, p, zero, q))


@inlined
def firm_pivot(point: TilePoint, i: int, pivot: Lanes, precision: Tile) -> Lanes:
    a, b, c, d = split(pivot)
    is_lost = point.is_held[i] & (abs(b) + abs(d) < _LOST_PIVOT)
    return join((a, b, c, where(is_lost, as_in(precision, _SPARE_PIVOT), d)))


@subroutine
def scale_held(model: CpuModel, point: TilePoint, x: Tile, factor: float) -> None:
    """Multiply the entries in the places of the held magnitudes."""
    for bus in model.links.buses:
        x[bus] = where(point.is_held[bus], stretched(x[bus], as_in(x, factor)), x[bus])


@subroutine
def add_link_products(
    model: CpuModel, point: TilePoint, x: Tile, out: Tile, transpose: bool
) -> None:
    """Add the links' part of J x or Jᵀ x."""
    links = model.links
    for k in range(len(links.row)):
        i, bus = links.row[k], links.held[k]
        if transpose:
            p, q = split(point.links[k] * x[i])
            out[bus] += join((as_in(out, 0), p + q))
        else:
            out[i] += point.links[k] * split(x[bus])[1]
