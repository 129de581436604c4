"""PSS/E's rules on which buses have a supply, and on who holds which voltage."""

from dataclasses import replace

import numpy as np

from sable.errors import CaseWarning, some_of, warn
from sable.grid.tables import Branches, Buses, BusKind, GeneratorKind, Generators
from sable.grid.validation import islands


def without_dead_islands(
    buses: Buses, gens: Generators, branches: Branches, base_mva: float
) -> Buses:
    """Isolate what no swing bus supplies. If that is most of the grid, `Network` refuses it."""
    island, alive = islands(buses.n_rows, branches), buses.kind != BusKind.ISOLATED
    swings = gens.bus[gens.on & (buses.kind[gens.bus] == BusKind.SLACK)]
    dead = alive & ~np.isin(island, island[swings])
    if not dead.any() or 2 * dead.sum() > alive.sum():
        return buses
    if len(named := buses.id[dead & (buses.id > 0)]):
        warn(
            f"no swing bus supplies bus {some_of(named)}, so it is isolated, with "
            f"{buses.pd[dead].sum() * base_mva:,.1f} MW of load and "
            f"{gens.pg[gens.on & dead[gens.bus]].sum() * base_mva:,.1f} MW of generation",
            CaseWarning,
        )
    return replace(buses, kind=np.where(dead, BusKind.ISOLATED, buses.kind))


def with_one_target(buses: Buses, gens: Generators, branches: Branches) -> tuple[Buses, Generators]:
    """All that regulate from one bus follow its last running machine, or else its last device.

    A swing holds its own bus, as does a plant whose remote bus is a swing or out of its reach.
    """
    holding = gens.on & gens.regulates & (buses.kind[gens.bus] != BusKind.ISOLATED)
    rows = np.flatnonzero(holding)
    rows = rows[np.argsort(gens.kind[rows] == GeneratorKind.GENERATOR, kind="stable")]
    leader = np.full(buses.n_rows, -1)
    leader[gens.bus[rows]] = rows
    follows = np.where(holding, leader[gens.bus], np.arange(gens.n_rows))
    vg, remote = gens.vg[follows], gens.regulated_bus[follows]
    if len(differing := np.unique(buses.id[gens.bus[vg != gens.vg]])):
        warn(
            f"the machines and devices at bus {some_of(differing)} differ in their voltage set "
            "points; the last running machine's holds",
            CaseWarning,
        )
    island, is_swing = islands(buses.n_rows, branches), buses.kind == BusKind.SLACK
    own = is_swing[gens.bus] | is_swing[remote] | (remote == gens.bus)
    own |= island[remote] != island[gens.bus]
    kind = np.where((leader >= 0) & ~is_swing, BusKind.PV, buses.kind)
    return replace(buses, kind=kind), replace(gens, vg=vg, regulated_bus=np.where(own, -1, remote))
