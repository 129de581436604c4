"""How well the voltages and outputs that a case stores solve its own power flow."""

import numpy as np

from sable import physics
from sable.arrays import Complexes
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.grid.validation import floating_slacks


def stored_mismatch(net: Network) -> Complexes:
    """(n_bus,): the power that each bus sends out or consumes, less what its generators store.

    It is zero at an isolated bus.
    """
    buses, gens = net.buses, net.gens
    alive = buses.kind != BusKind.ISOLATED
    vm, va = np.where(alive, buses.vm, 0.0), np.where(alive, buses.va, 0.0)
    voltage, load = vm * np.exp(1j * va), np.c_[buses.pd, buses.qd]
    if (share := buses.zip_share) is not None:
        load = load * (1 + physics.zip_excess(share[:, 0], share[:, 1], vm[:, None]))
    mismatch = voltage * np.conj(net.ybus @ voltage) + load @ [1, 1j]
    np.subtract.at(mismatch, gens.bus[gens.on], (gens.pg + 1j * gens.qg)[gens.on])
    return np.where(alive, mismatch, 0)


def scheduled_part(net: Network, mismatch: Complexes) -> Complexes:
    """Without what a solve leaves to the generators: P at a slack, and Q where they regulate."""
    kind = net.buses.kind
    fixed_q = (kind == BusKind.PQ) | floating_slacks(net.buses, net.gens)
    return np.asarray(mismatch.real * (kind != BusKind.SLACK) + 1j * mismatch.imag * fixed_q)
