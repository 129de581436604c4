"""How small a mismatch must be for a grid whose base power is far above its loads."""

import numpy as np

from sable.grid.network import Network
from sable.grid.tables import Buses, Generators

DEFAULT_TOL = 1e-8
_SHARE_OF_A_LOAD, _FINEST_MVA = 1e-6, 1e-8


def resolution_of(buses: Buses, gens: Generators, base_mva: float) -> float:
    """A small share of the typical power at any voltage level, per unit."""
    power = np.abs(np.append(buses.pd + 1j * buses.qd, (gens.pg + 1j * gens.qg) * gens.on))
    level = np.append(buses.base_kv, buses.base_kv[gens.bus])[power > 0]
    typical = [np.median(power[power > 0][level == kv]) for kv in np.unique(level)]
    return float(max(_SHARE_OF_A_LOAD * min(typical, default=0), _FINEST_MVA / base_mva))


def working_tolerance(net: Network, tol: float) -> float:
    """`tol`, lowered to the grid's resolution unless the user asked for less than the default."""
    return tol if tol > DEFAULT_TOL else min(tol, net.resolution)
