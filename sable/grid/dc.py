"""The DC power flow, as a start for Newton's method."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sable.arrays import Floats
from sable.grid.network import Network
from sable.grid.tables import BusKind


class DcFlow:
    """Angles from active power, with lossless branches and their phase shifts."""

    def __init__(self, net: Network) -> None:
        branches, kind = net.branches, net.buses.kind
        closed = np.flatnonzero(branches.on & (branches.admittance[:, 1] != 0))
        shift = branches.shift[closed]
        impedance = -np.exp(1j * shift) / branches.admittance[closed, 1]
        resistive = abs(impedance.imag) < 1e-6 * abs(impedance)
        susceptance = 1 / np.where(resistive, abs(impedance), impedance.imag)
        ends = np.append(branches.from_bus[closed], branches.to_bus[closed])
        incidence = sp.csc_array(
            (np.repeat([1.0, -1.0], len(closed)), (np.tile(np.arange(len(closed)), 2), ends)),
            shape=(len(closed), net.n_bus),
        )
        laplacian = (incidence.T @ sp.diags_array(susceptance) @ incidence).tocsr()

        self._closed, self._per_shift = closed, incidence.T @ sp.diags_array(susceptance)
        self._free = np.flatnonzero(np.isin(kind, (BusKind.PQ, BusKind.PV)))
        self._fixed_angles = np.where(kind == BusKind.SLACK, net.buses.va, 0.0)
        self._constant = (
            incidence.T @ (susceptance * shift)
            - net.buses.shunt.real
            - laplacian @ self._fixed_angles
        )
        try:
            self._factors = splu(laplacian[self._free][:, self._free].tocsc())
        except RuntimeError:  # series capacitors can cancel exactly
            self._factors = None

    def angles(self, injection: Floats) -> Floats | None:
        """(B, n_bus) angles from net injections, or None if the DC model is singular."""
        if self._factors is None:
            return None
        va = np.tile(self._fixed_angles, (len(injection), 1))
        for row, power in zip(va, injection, strict=True):  # together, their rounding would mix
            row[self._free] = self._factors.solve((power + self._constant)[self._free])
        return va

    def turn(self, shift_change: Floats) -> Floats:
        """(n_bus,): how the angles move with these (n_branch,) changes of the phase shifts."""
        va = np.zeros(len(self._fixed_angles))
        if self._factors is not None:
            power = self._per_shift @ shift_change[self._closed]
            va[self._free] = self._factors.solve(power[self._free])
        return va
