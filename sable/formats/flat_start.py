"""Stored angles for a source that holds no solution."""

from dataclasses import replace

import numpy as np

from sable.grid.dc import DcFlow
from sable.grid.network import Network
from sable.grid.tables import BusKind


def with_dc_angles(grid: Network) -> Network:
    """Transformers often shift by 150°, so flat angles lead nowhere or to a false solution."""
    generation = np.bincount(grid.gens.bus, grid.pg * grid.gens.on, grid.n_bus)
    with np.errstate(all="ignore"):
        angles = DcFlow(grid).angles((generation - grid.pd)[None])
    if angles is None or not np.isfinite(angles).all():
        return grid
    va = np.where(grid.buses.kind == BusKind.ISOLATED, np.nan, angles[0])
    return replace(grid, buses=replace(grid.buses, va=va))
