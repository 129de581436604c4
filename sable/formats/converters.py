"""The case's own power of the converters that follow the voltages.

A power flow does not read that power, but an optimiser holds it.
"""

import warnings
from dataclasses import replace

import numpy as np

from sable.arrays import Floats
from sable.errors import SableWarning
from sable.grid.network import Network


def with_solved_converters(net: Network) -> tuple[Network, Floats | None]:
    """Also the solution's magnitudes, if the grid has such converters and a solution."""
    lines, gens = net.dc_lines, net.gens
    rows = lines.gens[lines.follows_voltages & gens.on[lines.gens].all(axis=1)].ravel()
    if not len(rows):
        return net, None
    from sable.solver import Solver  # Reading any other grid needs no compiled code.

    with warnings.catch_warnings(action="ignore", category=SableWarning):
        result = Solver(net).solve()
        if not result.converged[0]:
            return net, None
        is_own = np.isin(np.arange(net.n_gen), rows)
        emulates = np.isin(np.arange(net.n_gen), lines.gens[lines.droop != 0]) & is_own
        columns = {
            name: np.where(emulates, result.pg[0], getattr(gens, name))
            for name in ("pg", "pg_min", "pg_max")
        }
        qg = np.where(is_own & ~gens.regulates, result.qg[0], gens.qg)
        return replace(net, gens=replace(gens, qg=qg, **columns)), result.vm[0]
