"""A two-winding transformer is one branch. Three windings are three, which meet at a star bus."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Complexes, Ints
from sable.formats.psse.buses import BusList
from sable.formats.psse.corrections import Corrections
from sable.formats.psse.lines import rated_by_current, ratings
from sable.formats.psse.records import Case
from sable.formats.psse.taps import Taps
from sable.formats.psse.windings import Windings
from sable.grid.devices import TapChangers, TapSteps
from sable.grid.tables import Branches, BranchKind, Buses, BusKind

_LEAST_LEG = 1e-7
"""The reactance that stands in for a star leg of zero, so that its winding still has a flow."""


class Transformers(NamedTuple):
    branches: Branches
    stars: Buses
    """They follow the file's own buses."""
    tap_changers: TapChangers
    tap_steps: TapSteps


def read_transformers(case: Case, buses: BusList, first_branch: int) -> Transformers:
    records = case["transformer"]
    windings = Windings(records, buses)
    three = windings.has_three
    row, leg = np.nonzero(three[:, None] | (np.arange(3) == 0))  # of each branch
    taps = Taps(windings, row, leg, Corrections(case["impcor"]))

    pairs, factors = windings.pair_impedances(), taps.stored_factors()
    records.refuse(windings.in_service & ~three & (pairs[:, 0] == 0), "x1_2", "and R1-2 are both 0")
    between_buses = (records.code("zcod", (0, 1), 0) == 1)[:, None] & three[:, None]
    pairs = pairs * np.where(between_buses, factors, 1)
    legs = pairs.sum(axis=1, keepdims=True) / 2 - pairs[:, [1, 2, 0]]
    legs = np.where(abs(legs) < _LEAST_LEG, 1j * _LEAST_LEG, legs)
    # A second ratio moves to the first winding's side, and takes the impedance with it.
    uncorrected = np.where(three[:, None], legs, pairs * windings.ratio[:, [1]] ** 2)[row, leg]
    impedance = uncorrected * np.where(between_buses, 1, factors)[row, leg]

    star, numbers = np.cumsum(three) - 1, buses.table.id[windings.bus]
    all_ratings = np.stack([ratings(records, f"wdg{k}", buses.base_mva) for k in (1, 2, 3)], axis=1)
    branches = Branches(
        from_bus=windings.bus[row, leg],
        to_bus=np.where(three, buses.table.n_rows + star, windings.bus[:, 1])[row],
        bus_ids=np.c_[numbers[row, leg], np.where(three, -1, numbers[:, 1])[row]],
        on=windings.on[row, leg],
        r=impedance.real,
        x=impedance.imag,
        tap=windings.ratio[row, leg] / taps.second_ratio,
        shift=windings.shift[row, leg],
        magnetising=np.where(leg == 0, windings.magnetising()[row], 0),
        ratings=all_ratings[row, leg],
        rated_by_current=np.full(len(row), rated_by_current(case, "xfrrat")),
        name=records.text("name")[row],
        circuit=records.text("ckt", "1")[row],
        kind=np.full(len(row), BranchKind.TRANSFORMER),
        group=np.where(three, star, -1)[row],
    )
    stars = _stars(windings, buses.table, branches, np.flatnonzero(three[row]).reshape(-1, 3))
    stepped = np.where(between_buses[row, 0], np.nan, uncorrected)
    return Transformers(branches, stars, *taps.changers(buses, first_branch, stepped))


def _stars(windings: Windings, buses: Buses, branches: Branches, legs: Ints) -> Buses:
    """`legs` (n_star, 3) are each star's branches."""
    three, count = windings.has_three, len(legs)
    voltage = _star_voltages(buses, branches, legs)
    first = windings.bus[three, 0]
    return Buses(
        id=-1 - np.arange(count),
        kind=np.where(windings.in_service[three], BusKind.PQ, BusKind.ISOLATED),
        pd=np.zeros(count),
        qd=np.zeros(count),
        shunt=np.zeros(count, complex),
        vm=np.abs(voltage),
        va=buses.va[first] + np.angle(voltage * np.exp(-1j * buses.va[first])),
        vm_min=np.zeros(count),
        vm_max=np.full(count, np.inf),
        base_kv=buses.base_kv[first],
        area=buses.area[first],
        zone=buses.zone[first],
    )


def _star_voltages(buses: Buses, branches: Branches, legs: Ints) -> Complexes:
    """Those that balance the stored voltages around them, since VMSTAR is often stale."""
    around = (buses.vm * np.exp(1j * buses.va))[branches.from_bus[legs]]
    y_tf, y_tt = branches.admittance[legs, 2], branches.admittance[legs, 3]
    voltage = -(y_tf * around).sum(axis=1) / y_tt.sum(axis=1)
    return np.where(np.isfinite(voltage), voltage, 1)
