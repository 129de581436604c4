"""Where the interior-point method starts. No start depends on a batch, so no answer does."""

from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from sable.arrays import Floats
from sable.backends.nonlinear import PrimalDual, Strategy
from sable.grid.connectivity import leading_buses
from sable.grid.ties import RATED_REACTANCE
from sable.optimum.cases import Cases
from sable.optimum.posing import Posed
from sable.status import CONVERGED

StartName = Literal["warm", "idle", "stored"]

# A start from no solution has this barrier, and at least these slacks on pairs and at branches.
# The method raises each slack to the room that its limit leaves, if that is more.
_FIRST_BARRIER, _LEAST_SLACKS = 0.1, (1e-3, 0.1)

# It keeps away from each limit by this share of the range.
_ROOM = 0.05

# A first dispatch guesses that this share of the load is lost.
LOSS_GUESS = 0.02
_STEPS_TO_A_START = 100
_RESTORING_BARRIER = 1e-5


def start_of(posed: Posed, name: StartName) -> PrimalDual:
    if name not in posed.starts:
        posed.starts[name] = {"warm": _warm, "idle": _idle, "stored": _stored}[name](posed)
    return posed.starts[name]


def _warm(posed: Posed) -> PrimalDual:
    """The case's own solution for the goal's `warm_barrier`, or the idle start if it has none."""
    method, values = _to_barrier(posed, posed.goal.warm_barrier), posed.values(posed.intact)
    names: list[StartName] = ["idle", "stored"]
    for name in names:
        found = posed.method.solve(1, values, start_of(posed, name), method)
        if found.status[0] == CONVERGED:
            return found.point
    return start_of(posed, "idle")


def restored(posed: Posed, cases: Cases) -> PrimalDual:
    """For each scenario, a point well within its limits. Steps from outside them can get stuck."""
    elastic, idle, n_chosen = posed.elastic, start_of(posed, "idle"), posed.structure.n_chosen
    method = _to_barrier(elastic, _RESTORING_BARRIER)
    found = elastic.method.solve(
        cases.size, elastic.values(cases), start_of(elastic, "warm"), method
    )
    x = np.repeat(idle.x, cases.size, axis=0)
    x[:, :n_chosen] = found.point.x[:, :n_chosen]
    return PrimalDual(x, idle.slack * 0.1)


def _to_barrier(posed: Posed, barrier: float) -> Strategy:
    """It ends near the solution for this barrier."""
    scaled, steps = posed.scale * barrier, _STEPS_TO_A_START
    return Strategy(10 * scaled, 1000 * barrier, steps, scaled, False, 1e9, steps)


def _idle(posed: Posed) -> PrimalDual:
    """Voltages that drive little current, and all units at one share of their ranges."""
    net, intact = posed.model.net, posed.intact
    voltage = _idle_voltages(posed)
    slacks = np.flatnonzero(intact.holds_angle[0])
    turn = np.zeros(net.n_bus)
    turn[slacks] = net.buses.va[slacks] - np.angle(voltage[slacks])
    va = np.angle(voltage) + turn[posed.model.topologies.intact.reference[0]]

    low, high = _useful_ranges(posed)
    needed = (1 + LOSS_GUESS) * net.pd[intact.energised[0]].sum() - low[:, 0].sum()
    share = np.clip(needed / ((high - low)[:, 0].sum() or 1), 0.1, 0.9), 0.5
    return _inside(posed, va, abs(voltage), low + share * (high - low))


def _stored(posed: Posed) -> PrimalDual:
    """The voltages and outputs that the case has."""
    buses, gens = posed.model.net.buses, posed.model.net.gens
    vm = np.where(buses.vm > 0, buses.vm, 1.0)
    return _inside(posed, np.nan_to_num(buses.va), vm, np.nan_to_num(np.c_[gens.pg, gens.qg]))


def _inside(posed: Posed, va: Floats, vm: Floats, outputs: Floats) -> PrimalDual:
    """The start at these values, moved inside their ranges."""

    def moved(values: Floats, low: Floats, high: Floats) -> Floats:
        room = _ROOM * (high - low)
        return np.clip(values, low + room, high - room)

    structure = posed.structure
    x = np.zeros((structure.n_chosen + structure.n_node, 2))
    x[: len(va)] = np.c_[va, np.log(moved(vm, *_useful_band(posed)))]
    x[posed.pair_of_gen[posed.gens]] = moved(outputs, *_useful_ranges(posed))[posed.gens]
    x[structure.n_chosen :, 0] = 0 if posed.is_elastic else 1
    counts = len(structure.pair), len(structure.end) + structure.soft.sum()
    least = posed.scale * np.repeat(_LEAST_SLACKS, counts)
    return PrimalDual(x[None], np.c_[least, posed.scale * _FIRST_BARRIER / least][None])


def _useful_ranges(posed: Posed) -> tuple[Floats, Floats]:
    """The ranges of the outputs, which no longer reach far beyond all the load."""
    low, high = posed.intact.low[0], posed.intact.high[0]
    nearest_zero = np.clip(0, low, high)
    most = posed.total_power
    return np.maximum(low, nearest_zero - most), np.minimum(high, nearest_zero + most)


def _useful_band(posed: Posed) -> tuple[Floats, Floats]:
    """Tied buses get the band that they have in common. If their starts differed, even by a
    little, a vast flow between them would send the first steps far away."""
    net, low, high = posed.model.net, posed.intact.vm_min[0], posed.intact.vm_max[0]
    leader = leading_buses(net, net.branches.on & (np.hypot(net.r, net.x) <= RATED_REACTANCE))
    lowest, highest = np.clip(0.8, low, high), np.clip(1.2, low, high)
    np.maximum.at(lowest, leader, lowest.copy())
    np.minimum.at(highest, leader, highest.copy())
    return np.clip(lowest[leader], low, high), np.clip(highest[leader], low, high)


def _idle_voltages(posed: Posed) -> Any:
    """Near the middle of their bands, with little drop across any branch's impedance."""
    net, case = posed.model.net, posed.intact.parameters
    ratio = np.exp(-1j * case.shift[0]) / case.tap[0]
    entries = np.append(ratio, np.full(net.n_branch, -1))
    rows = np.tile(np.arange(net.n_branch), 2)
    columns = np.append(net.branches.from_bus, net.branches.to_bus)
    drop = sp.csr_array((entries, (rows, columns)), (net.n_branch, net.n_bus))
    weight = abs(net.branches.admittance[:, 1]) * case.closed[0]
    matrix = drop.conj().T @ (drop * weight[:, None]) + sp.eye_array(net.n_bus)
    return spsolve(sp.csc_array(matrix), np.mean(_useful_band(posed), axis=0) + 0j)
