# FORWARD: assemble does this.
from dataclasses import replace

from sable.grid import estimates
from sable.grid.network import Network


def with_dc_angles(grid: Network) -> Network:
    return replace(grid, buses=replace(grid.buses, va=estimates.dc_angles(grid)))
