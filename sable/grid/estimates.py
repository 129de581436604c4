"""Voltages without Newton's method: estimates to start from, and how well the stored ones fit."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sable import physics
from sable.arrays import Complexes, Floats
from sable.grid.equipment import Equipment
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.grid.ties import merged
from sable.grid.validation import floating_slacks

_SWEEPS = 8  # of Gauss-Seidel, for buses that each hang on a few stiff branches


class DcFlow:
    """The DC power flow: angles from active power, with lossless branches and phase shifts.

    At the buses where `is_free`, `laplacian` times the free angles is the injection and `constant`.
    """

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
        self.laplacian, self.is_free = laplacian, np.isin(kind, (BusKind.PQ, BusKind.PV))
        self._free = np.flatnonzero(self.is_free)
        self.fixed_angles = np.where(kind == BusKind.SLACK, net.buses.va, 0.0)
        self.constant = (
            incidence.T @ (susceptance * shift)
            - net.buses.shunt.real
            - laplacian @ self.fixed_angles
        )
        try:
            self._factors = splu(laplacian[self._free][:, self._free].tocsc())
        except RuntimeError:  # series capacitors can cancel exactly
            self._factors = None

    @property
    def is_singular(self) -> bool:
        return self._factors is None

    def angles(self, injection: Floats) -> Floats | None:
        """(B, n_bus) angles from net injections, or None if the DC model is singular."""
        if self._factors is None:
            return None
        va = np.tile(self.fixed_angles, (len(injection), 1))
        for row, power in zip(va, injection, strict=True):  # together, their rounding would mix
            row[self._free] = self._factors.solve((power + self.constant)[self._free])
        return va

    def turn(self, shift_change: Floats) -> Floats:
        """(n_bus,): how the angles move with these (n_branch,) changes of the phase shifts."""
        va = np.zeros(len(self.fixed_angles))
        if self._factors is not None:
            power = self._per_shift @ shift_change[self._closed]
            va[self._free] = self._factors.solve(power[self._free])
        return va


def dc_angles(net: Network) -> Floats:
    """(n_bus,) angles to store for a source that holds no solution, or else those that it has.

    Transformers often shift by 150°, so flat angles lead nowhere or to a false solution.
    """
    generation = np.bincount(net.gens.bus, net.pg * net.gens.on, net.n_bus)
    with np.errstate(all="ignore"):
        angles = DcFlow(net).angles((generation - net.pd)[None])
    if angles is None or not np.isfinite(angles).all():
        return net.buses.va
    return np.where(net.buses.in_service, angles[0], np.nan)


def filled_voltages(equipment: Equipment) -> dict[str, Floats]:
    """`vm` and `va`, with a value in place of each NaN at a bus that is not isolated.

    An auxiliary bus gets the voltage that balances it, and any other a flat start.
    """
    buses, branches = equipment.buses, equipment.branches
    voltage = np.where(buses.vm > 0, buses.vm * np.exp(1j * buses.va), np.nan)
    wanted = (buses.id < 0) & np.isnan(voltage)
    y_ff, y_ft, y_tf, y_tt = branches.admittance[branches.on].T
    ends = np.stack([branches.from_bus[branches.on], branches.to_bus[branches.on]])
    near, far = ends.ravel(), ends[::-1].ravel()
    own, mutual = np.append(y_ff, y_tt), np.append(y_ft, y_tf)
    for _ in range(_SWEEPS if wanted.any() else 0):
        known = ~np.isnan(voltage[far])
        with np.errstate(invalid="ignore", divide="ignore"):
            current = np.nan_to_num(np.conj((buses.pd + 1j * buses.qd) / voltage))
        admittance = np.zeros(buses.n_rows, complex)
        np.add.at(current, near[known], (mutual * voltage[far])[known])
        np.add.at(admittance, near[known], own[known])
        ready = wanted & (admittance != 0)
        voltage[ready] = -current[ready] / admittance[ready]
    vm = np.where(wanted, abs(voltage), buses.vm)
    va = np.where(wanted, np.angle(voltage), buses.va)
    alive = buses.in_service
    return {
        "vm": np.where(alive & np.isnan(vm), 1.0, vm),
        "va": np.where(alive & np.isnan(va), 0.0, va),
    }


def stored_mismatch(net: Network) -> Complexes:
    """(n_bus,): the power that each bus sends out or consumes, less what its generators store.

    It is zero at an isolated bus. Of buses that ties join, the leader has the sum.
    """
    net = merged(net)
    buses, gens = net.buses, net.gens
    alive = buses.in_service
    vm, va = np.where(alive, buses.vm, 0.0), np.where(alive, buses.va, 0.0)
    voltage, load = vm * np.exp(1j * va), np.c_[buses.pd, buses.qd]
    share = buses.zip_share
    if share is not None:
        load = load * (1 + physics.zip_excess(share[:, 0], share[:, 1], vm[:, None]))
    mismatch = voltage * np.conj(net.ybus @ voltage) + load @ [1, 1j]
    np.subtract.at(mismatch, gens.bus[gens.on], (gens.pg + 1j * gens.qg)[gens.on])
    return np.where(alive, mismatch, 0)


def scheduled_part(net: Network, mismatch: Complexes) -> Complexes:
    """Without what a solve leaves to the generators: P at a slack, and Q where they regulate."""
    kind = net.buses.kind
    fixed_q = (kind == BusKind.PQ) | floating_slacks(net.buses, net.gens)
    return np.asarray(mismatch.real * (kind != BusKind.SLACK) + 1j * mismatch.imag * fixed_q)
