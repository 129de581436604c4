"""Turn scenarios for single elements into the arguments of `Solver.solve`."""

from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.elements import bus_demand, per_unit
from sable.grid.network import Network
from sable.grid.origin import Origin, with_origin
from sable.pandapower.equipment import in_service, move_taps, step_shunts, switch
from sable.pandapower.given import Given, overwritten
from sable.pandapower.indices import table_of

_SAME_VOLTAGE = 1e-8


def scenarios(
    grid: Network,
    *,
    load_p_mw: Any = None,
    load_q_mvar: Any = None,
    sgen_p_mw: Any = None,
    sgen_q_mvar: Any = None,
    storage_p_mw: Any = None,
    storage_q_mvar: Any = None,
    gen_p_mw: Any = None,
    gen_vm_pu: Any = None,
    ext_grid_vm_pu: Any = None,
    trafo_tap_pos: Any = None,
    trafo_tap2_pos: Any = None,
    trafo3w_tap_pos: Any = None,
    shunt_step: Any = None,
    line_in_service: Any = None,
    trafo_in_service: Any = None,
    trafo3w_in_service: Any = None,
    impedance_in_service: Any = None,
) -> dict[str, Floats]:
    """Keywords for `solver.solve(**...)`, as if each row were written into the net's tables.

    Each argument is a DataFrame (scenarios by element indices), a dict or Series from index to
    a value or a sequence, or an array of shape (batch, n) or (n,) in the table's order. Elements
    left out keep their values, and `scaling` and `in_service` apply as in `runpp`.

    The arrays carry the tables' row labels on to `results` and to a study.
    """
    table_of(grid, "bus")
    given = Given(grid)
    arguments: dict[str, Floats] = {}
    kept: dict[str, Floats] = {}
    if load_p_mw is not None or load_q_mvar is not None:
        kept["load_p_mw"], kept["load_q_mvar"] = given.power("load", load_p_mw, load_q_mvar)
        arguments |= _loads(grid, kept["load_p_mw"], kept["load_q_mvar"])
    for table, p, q in (
        ("sgen", sgen_p_mw, sgen_q_mvar),
        ("storage", storage_p_mw, storage_q_mvar),
        ("gen", gen_p_mw, None),
    ):
        elements = grid.elements[table]
        for name, values, power in zip(("pg", "qg"), (p, q), given.power(table, p, q), strict=True):
            if values is not None:
                old = arguments.get(name, getattr(grid.gens, name)[None])
                arguments[name] = overwritten(old, elements.row, per_unit(elements, power))
    set_points = {
        table: given.column(table, "vm_pu", vm, grid.vg[grid.elements[table].row])
        for table, vm in (("gen", gen_vm_pu), ("ext_grid", ext_grid_vm_pu))
        if vm is not None
    }
    if set_points:
        arguments["vg"] = _set_points(grid, set_points)
    if "pg" in arguments:
        _warn_of_idle_powers(grid, arguments["pg"])
    for table, taps in (
        ("trafo", {"tap_pos": trafo_tap_pos, "tap2_pos": trafo_tap2_pos}),
        ("trafo3w", {"tap_pos": trafo3w_tap_pos, "tap2_pos": None}),
    ):
        if any(values is not None for values in taps.values()):
            pairs = zip(taps.items(), grid.elements[table].model.changers, strict=True)
            positions = [given.column(table, *tap, stored.position) for tap, stored in pairs]
            kept[f"{table}_tap_pos"] = positions[0]
            move_taps(grid, table, positions, arguments)
    if shunt_step is not None:
        stored = grid.elements["shunt"].model.step
        kept["shunt_step"] = given.column("shunt", "step", shunt_step, stored)
        arguments |= step_shunts(grid, kept["shunt_step"])
    for table, values in (
        ("line", line_in_service),
        ("trafo", trafo_in_service),
        ("trafo3w", trafo3w_in_service),
        ("impedance", impedance_in_service),
    ):
        if values is not None:
            stored = in_service(grid, table).astype(float)
            switch(grid, table, given.column(table, "in_service", values, stored), arguments)
    return with_origin(arguments, Origin(given.labels, kept))


def _loads(grid: Network, p_mw: Floats, q_mvar: Floats) -> dict[str, Floats]:
    pd, qd, parts = bus_demand(grid.n_bus, grid.elements, p_mw, q_mvar)
    stored = np.asarray(grid.elements["load"].power)[None]
    old_pd, old_qd, _ = bus_demand(grid.n_bus, grid.elements, stored.real, stored.imag)
    pd += grid.pd - old_pd  # what `grid.edited` changed
    qd += grid.qd - old_qd
    return {"pd": pd, "qd": qd} | ({} if parts is None else {"zip_load": parts})


def _set_points(grid: Network, given: dict[str, Floats]) -> Floats:
    """Generators at one bus hold one voltage, so a new set point for one of them counts for all."""
    gens, vg = grid.gens, grid.vg[None]
    for table, values in given.items():
        vg = overwritten(vg, grid.elements[table].row, values)
    holding = gens.on & gens.regulates
    moved = holding & (vg != grid.vg).any(axis=0)
    shared = np.bincount(gens.bus[holding], minlength=grid.n_bus) > 1
    for bus in np.unique(gens.bus[moved & shared[gens.bus]]):
        wanted = vg[:, moved & (gens.bus == bus)]
        for scenario in np.flatnonzero(np.ptp(wanted, axis=1) > _SAME_VOLTAGE)[:1]:
            raise InputError(
                f"the generators at bus {grid.bus_ids[bus]} get different values of vm_pu in "
                f"scenario {scenario}: {some_of(wanted[scenario])}"
            )
        vg[:, holding & ~moved & (gens.bus == bus)] = wanted[:, :1]
    return vg


def _warn_of_idle_powers(grid: Network, pg: Floats) -> None:
    def remark(table: str, concerned: Any, text: str) -> None:
        elements = grid.elements[table]
        rows = elements.row[concerned]
        moved = (pg[:, rows] != grid.pg[rows]).any(axis=0) & grid.gens.on[rows]
        if moved.any():
            warn(f"{table} {some_of(elements.index[concerned][moved])}: {text}", SableWarning)

    is_slack = np.asarray(grid.gens.is_slack)[grid.elements["gen"].row]
    remark("gen", is_slack, "it is a slack, so gen_p_mw has an effect only with distributed_slack")
    for table in ("gen", "sgen"):
        if (has_curve := grid.elements[table].has_curve) is not None:
            text = "its reactive limits stay those of its capability curve at the net's own p_mw"
            remark(table, has_curve, text)
