"""Generators, and the STATCOMs among the FACTS devices."""

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseWarning, some_of, warn
from sable.formats.psse.buses import BusList
from sable.formats.psse.records import Case, Records
from sable.grid.capability import listed_points
from sable.grid.devices import CapabilityPoints
from sable.grid.equipment import fixed_units
from sable.grid.tables import BusKind, GeneratorKind, Generators

_NO_LIMIT = 9999  # PSS/E's default, in MW or Mvar


def read_machines(records: Records, buses: BusList) -> Generators:
    bus, base = buses.rows(records, "ibus"), buses.base_mva
    kind, pg, qg = buses.table.kind[bus], records.number("pg", 0), records.number("qg", 0)
    running = records.status()
    idle = running & (kind == BusKind.PQ) & ((pg != 0) | (qg != 0))
    if idle.any():
        warn(
            f"bus {some_of(np.unique(buses.table.id[bus[idle]]))} is of type 1, so its generators "
            f"are off; they are scheduled for {pg[idle].sum():,.1f} MW",
            CaseWarning,
        )
    on = running & np.isin(kind, (BusKind.PV, BusKind.SLACK))

    q_max, q_min = records.number("qt", _NO_LIMIT), records.number("qb", -_NO_LIMIT)
    mode = records.code("wmod", range(5), 0)
    by_factor = (mode == 2) | (mode == 3)  # Wind machines: 2 has a range, and 3 a fixed output.
    q = at_power_factor(records, "wpf", pg, on & by_factor)
    q_max = np.select([mode == 2, mode == 3], [abs(q), q], q_max)
    q_min = np.select([mode == 2, mode == 3], [-abs(q), q], q_min)
    has_range = (q_max != q_min) | ((mode == 2) & (abs(records.number("wpf", 1)) < 1))
    plant_has_range = np.bincount(bus, on & has_range, buses.table.n_rows)[bus] > 0
    regulates = has_range | plant_has_range | (kind == BusKind.SLACK)
    vg = records.number("vs", 1)
    records.refuse(on & regulates & (vg <= 0), "vs", "must be positive, not {}")
    in_plant = np.maximum(np.bincount(bus, on, buses.table.n_rows)[bus], 1)
    return Generators(
        bus=bus,
        on=on,
        regulates=regulates,
        pg=pg / base,
        qg=np.where(has_range | ((kind == BusKind.SLACK) & (mode != 3)), qg, q_max) / base,
        vg=vg,
        pg_min=records.number("pb", -_NO_LIMIT) / base,
        pg_max=records.number("pt", _NO_LIMIT) / base,
        qg_min=q_min / base,
        qg_max=q_max / base,
        text_id=records.text("machid", "1"),
        regulated_bus=remote_buses(records, "ireg", buses, bus, on & regulates),
        q_share=records.number("rmpct", 100) / in_plant,  # RMPCT is the whole plant's.
        participates=records.integer("baslod", 0) == 0,  # A base-load unit keeps its output.
    )


def refuse_voltage_droop(case: Case) -> None:
    """PSS/E would not hold VS at such a machine."""
    machines, controls = case["generator"], case["voltagedroop"]
    acting = controls.text("name")[controls.integer("status", 1) != 0]
    has_droop = machines.status() & np.isin(machines.text("droopname"), acting[acting != ""])
    problem = "names the voltage droop control {}, which Sable does not model; switch that off"
    machines.refuse(has_droop, "droopname", problem)


def read_wind_curves(records: Records, base_mva: float) -> CapabilityPoints:
    """The limits that wind machines' power factors set, for the rows of `read_machines`."""
    mode = records.code("wmod", range(5), 0)
    ratio = at_power_factor(records, "wpf", np.ones(len(mode)), np.zeros(len(mode), bool))
    p, curves = np.array([-1, 0, 1]) * _NO_LIMIT / base_mva, {}
    for row in np.flatnonzero(np.isin(mode, (2, 3)) & (ratio != 0)).tolist():
        q = ratio[row] * p
        curves[row] = np.c_[p, -abs(q), abs(q)] if mode[row] == 2 else np.c_[p, q, q]
    return listed_points(curves)


def read_statcoms(records: Records, buses: BusList) -> Generators:
    """The FACTS devices that have no series element."""
    on = records.code("mode", range(9), 1) > 0
    is_shunt = records.integer("jbus", 0) == 0
    bus, vg = buses.rows(records, "ibus"), records.number("vset", 1)
    records.refuse(is_shunt & on & (vg <= 0), "vset", "must be positive, not {}")
    limit = abs(records.number("shmx", _NO_LIMIT)) / buses.base_mva
    devices = fixed_units(
        GeneratorKind.STATCOM,
        bus,
        on=on & buses.alive[bus],
        regulates=limit > 0,
        vg=vg,
        qg_min=-limit,
        qg_max=limit,
        name=records.text("name"),
        regulated_bus=remote_buses(records, "fcreg", buses, bus, on & is_shunt),
        q_share=records.number("rmpct", 100),
    )
    return devices.take(is_shunt)


def swing_sources(machines: Generators, buses: BusList) -> Generators:
    """A row for each swing bus that has no machine, which holds its stored voltage all the same."""
    table = buses.table
    bare = np.setdiff1d(np.flatnonzero(table.kind == BusKind.SLACK), machines.bus)
    if len(bare):
        listed = some_of(table.id[bare])
        warn(f"swing bus {listed} has no machine, so it holds its stored voltage", CaseWarning)
    return fixed_units(
        GeneratorKind.EQUIVALENT,
        bare,
        regulates=True,
        vg=np.where(table.vm[bare] > 0, table.vm[bare], 1),
        pg_min=-np.inf,
        pg_max=np.inf,
        name="swing",
    )


def at_power_factor(records: Records, field: str, p: Floats, used: Bools) -> Floats:
    """The reactive power that goes with `p`: of the opposite sign if the factor is negative."""
    factor = records.number(field, 1)
    valid = (factor != 0) & (abs(factor) <= 1)
    records.refuse(used & ~valid, field, "must be a power factor, not {}")
    return np.where(valid, p * np.sqrt(1 - factor**2) / factor, 0)


def remote_buses(records: Records, field: str, buses: BusList, own: Ints, used: Bools) -> Ints:
    """The bus that each device regulates, or -1 for its own."""
    numbers = records.integer(field, 0)
    remote = buses.find(numbers)
    unknown = used & (numbers != 0) & (remote < 0)
    if unknown.any():
        places = [f"{numbers[k]} ({records.where(k)})" for k in np.flatnonzero(unknown)]
        warn(
            f"the regulated bus {some_of(places)} is not in the bus data, so the device holds "
            "its own",
            CaseWarning,
        )
    return np.where(remote == own, -1, remote)
