"""A grid's branches and shunts in the form in which scenarios vary them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sable import physics
from sable.arrays import Array, Bools, Floats, Ints
from sable.grid.admittance import entry_rows, find_entries, stamp_positions
from sable.grid.network import Network
from sable.grid.tables import BusKind


class Parameters(NamedTuple):
    """Each is (1|B, n_branch), or (1|B, n_bus) for `gs` and `bs`. None stands for the case's.

    `physics.pi_model` says what they mean, and `physics.is_usable` which values are allowed.
    """

    r: Array | None = None
    x: Array | None = None
    b: Array | None = None
    g: Array | None = None
    tap: Array | None = None
    tap_to: Array | None = None
    shift: Array | None = None
    closed: Array | None = None
    gs: Array | None = None
    bs: Array | None = None


class Circuit(NamedTuple):
    """What the case gives to every scenario."""

    case: Parameters
    """Each with one row."""
    extras: Array
    """(8, n_branch): the `extras` of `physics.pi_model`."""
    closable: Array
    """(n_branch,): 0 for a branch at an isolated bus, which stays open; otherwise 1."""
    rows: Ints
    """(n_branch, 4): the Ybus row of each of a branch's four admittances, or *stamps*."""
    columns: Ints

    def completed(self, parameters: Parameters | None) -> Parameters:
        """These parameters, with the case's in place of None."""
        pairs = zip(parameters or Parameters(), self.case, strict=True)
        return Parameters(*(case if given is None else given for given, case in pairs))


def circuit_of(net: Network) -> Circuit:
    branches, alive = net.branches, net.buses.kind != BusKind.ISOLATED

    def known(values: Any, otherwise: float = 0.0) -> Any:
        """An open branch may hold anything, which must not fail a scenario that leaves it open."""
        return np.where(np.isfinite(values), values, otherwise)

    tap = known(np.where(net.tap == 0, 1.0, net.tap), 1.0)
    case = Parameters(
        r=known(net.r),
        x=known(net.x),
        b=known(net.b),
        g=known(branches.g),
        tap=abs(tap),
        tap_to=np.ones(net.n_branch),
        shift=known(net.shift) + np.pi * (tap < 0),
        closed=branches.on.astype(float),
        gs=net.gs * alive,
        bs=net.bs * alive,
    )
    extras = known(np.array([*branches.end_shunt.T, branches.magnetising, branches.asymmetry]))
    return Circuit(
        Parameters(*(np.ascontiguousarray(values, float)[None] for values in case)),
        np.stack([extras.real, extras.imag], axis=1).reshape(8, -1),
        (alive[branches.from_bus] & alive[branches.to_bus]).astype(float),
        *stamp_positions(branches),
    )


def branch_admittances(circuit: Circuit, parameters: Parameters | None, xp: Any = np) -> Any:
    """y_ff, y_ft, y_tf and y_tt as (g, b) pairs of (1|B, n_branch) arrays.

    `xp` is NumPy, CuPy or torch, whichever holds the circuit and the parameters.
    """
    r, x, b, g, tap, tap_to, shift, closed, _, _ = circuit.completed(parameters)
    x = x + physics.is_short(r, x)  # allowed while it is open, so it must give 0 and not NaN
    turn, closed = (xp.cos(shift), xp.sin(shift)), closed * circuit.closable
    return physics.pi_model(r, x, b, g, tap, tap_to, turn, closed, circuit.extras)


def closable_pattern(ybus: sp.csr_array, circuit: Circuit) -> sp.csr_array:
    """Ybus with explicit zeros for the branches that a scenario could close; itself if it has."""
    missing = ~_in_pattern(ybus, circuit.rows, circuit.columns)[1] & (circuit.closable[:, None] > 0)
    if not missing.any():
        return ybus
    rows = np.append(entry_rows(ybus), circuit.rows[missing])
    columns = np.append(ybus.indices, circuit.columns[missing])
    wider = sp.csr_array(
        (np.append(ybus.data, np.zeros(missing.sum())), (rows, columns)), ybus.shape
    )
    wider.sum_duplicates()
    return wider


class Wiring(NamedTuple):
    """Which stamps add up to which entries of a Ybus pattern. Stamp 4 k + j is branch k's j-th."""

    entry: Ints
    """(4 n_branch,): each stamp's entry. One outside the pattern is zero, and names a diagonal."""
    diagonal: Ints
    """(n_bus,): each bus's own entry, to which its shunt adds."""
    start: Ints
    """(nnz + 1,): entry e is the sum of `stamp[start[e] : start[e + 1]]`."""
    stamp: Ints


def wiring_of(ybus: sp.csr_array, circuit: Circuit, renumbered: Ints | None = None) -> Wiring:
    """`renumbered` (nnz,) gives each entry's number, if it is not its place in `ybus.data`."""
    number = np.arange(ybus.nnz) if renumbered is None else renumbered.astype(np.int64)
    entry, present = _in_pattern(ybus, circuit.rows.ravel(), circuit.columns.ravel())
    entry = number[entry]
    stamps, buses = np.flatnonzero(present), np.arange(ybus.shape[0])
    start = np.append(0, np.cumsum(np.bincount(entry[stamps], minlength=ybus.nnz)))
    by_entry = stamps[np.argsort(entry[stamps], kind="stable")]
    diagonal = number[find_entries(ybus, buses, buses)]
    return Wiring(
        np.where(present, entry, diagonal[circuit.rows.ravel()]), diagonal, start, by_entry
    )


def _in_pattern(ybus: sp.csr_array, rows: Ints, columns: Ints) -> tuple[Ints, Bools]:
    entry = find_entries(ybus, rows, columns).clip(max=ybus.nnz - 1)
    return entry, (entry_rows(ybus)[entry] == rows) & (ybus.indices[entry] == columns)


@np.errstate(all="ignore")
def scenario_ybus(circuit: Circuit, parameters: Parameters | None, outage: Ints) -> sp.csr_array:
    """One scenario's Ybus on the host, all NaN if a parameter is not usable. Ignores outage -1."""
    given: Any = circuit.completed(parameters)  # no None is left
    r, x, b, g, tap, tap_to, shift, closed, gs, bs = given
    closed = closed * circuit.closable * ~np.isin(np.arange(closed.shape[1]), outage)
    pairs = branch_admittances(circuit, given._replace(closed=closed))
    stamps: Floats = np.stack([real[0] + 1j * imag[0] for real, imag in pairs], axis=1)
    buses = np.arange(gs.shape[1])
    places = np.append(circuit.rows, buses), np.append(circuit.columns, buses)
    ybus = sp.csr_array((np.append(stamps, gs + 1j * bs), places), (len(buses), len(buses)))
    ybus.sum_duplicates()
    if not physics.is_usable(r, x, b, g, tap, tap_to, shift, closed).all():
        ybus.data[:] = np.nan
    return ybus
