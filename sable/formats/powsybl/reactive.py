"""What makes a unit's reactive power depend on the scenario: its curve, or a standby automaton."""

from dataclasses import replace

import numpy as np

from sable.arrays import Bools, Floats
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import BASE_MVA, Frame, IidmTables, leave_out_of
from sable.grid.capability import listed_points
from sable.grid.devices import StandbyUnits
from sable.grid.equipment import Equipment
from sable.grid.tables import GeneratorKind, Generators

_NO_POWER = 1e-4 / BASE_MVA  # OpenLoadFlow takes less for none
_VAST = 1e4  # stands in for a missing limit, which a curve cannot have


def with_curves(equipment: Equipment, source: IidmTables) -> Equipment:
    """A unit that has not been started gets a curve too, which holds it at its target at 0 MW."""
    gens, curves = equipment.gens, {}
    rows = {name: row for row, name in enumerate(gens.text_id)}
    limits = np.column_stack(gens.enforced_q)
    # A range too narrow to hold a voltage has given way to the unit's target.
    is_pinned = (limits != np.c_[gens.qg_min, gens.qg_max]).any(axis=1) & np.isfinite(limits[:, 0])
    for name, points in source["reactive_capability_curve_points"].groupby(level="id"):
        values = points[["p", "min_q", "max_q"]].sort_values("p").to_numpy(float) / BASE_MVA
        if name in rows and not is_pinned[rows[name]] and np.ptp(values[:, 1:], axis=0).any():
            curves[rows[name]] = values.clip(-_VAST, _VAST)

    stopped = _not_started(gens, source) & ~is_pinned
    for row in np.flatnonzero(stopped).tolist():
        level = np.array([[0, *limits[row].clip(-_VAST, _VAST)]])
        curves[row] = _from_standstill(curves.get(row, level), gens.qg[row])
    if stopped.any():
        gens = replace(gens, q_limits=np.where(stopped[:, None], gens.qg[:, None], limits))
    return replace(equipment, gens=gens, capability=listed_points(curves))


def _not_started(gens: Generators, source: IidmTables) -> Bools:
    """As in OpenLoadFlow, a unit that is scheduled at 0 below its Pmin holds no voltage."""
    always_run = source["generators"].query("condenser or fictitious").index
    is_machine = (gens.kind == GeneratorKind.GENERATOR) & ~np.isin(gens.text_id, always_run)
    is_idle = (abs(gens.pg) < _NO_POWER) & (gens.pg_min > _NO_POWER)
    return np.asarray(is_machine & is_idle & gens.on & gens.regulates)


def _from_standstill(points: Floats, target: float) -> Floats:
    """The curve with a step from no range at no power to the unit's own."""
    p, low, high = points.T
    started = [2 * _NO_POWER, *(np.interp(2 * _NO_POWER, p, limit) for limit in (low, high))]
    return np.vstack([[_NO_POWER, target, target], started, points[p > 2 * _NO_POWER]])


def with_standby(equipment: Equipment, source: IidmTables, units: Frame, nodes: Nodes) -> Equipment:
    """Let the SVCs on standby regulate, as far as OpenLoadFlow would wake them."""
    automata = source.extension("standbyAutomaton").query("standby")
    svcs = source.attached("static_var_compensators")
    wanted = svcs.index[svcs["on"] & svcs["regulating"] & (svcs["regulation_mode"] == "VOLTAGE")]
    waits = units.index.isin(wanted.intersection(automata.index))
    if not waits.any():
        return equipment
    gens, (bus, held) = equipment.gens, units[["bus", "held"]].to_numpy(np.int64).T
    holding = gens.on & gens.regulates
    acts = waits & (held == bus) & ~np.isin(bus, np.append(bus[holding], held[holding]))
    leave_out_of(
        units.index[waits & ~acts],
        "SVC {} stays on standby, as in OpenLoadFlow, since it watches a remote bus or another "
        "unit holds the voltage of its own",
    )
    # Several at one bus regulate from the start.
    rows = np.flatnonzero(acts & (np.bincount(bus, acts)[bus] == 1))
    own, kv = automata.loc[units.index[rows]], nodes.kv[bus[rows], None]
    standby = StandbyUnits(
        gen=rows,
        band=own[["low_voltage_threshold", "high_voltage_threshold"]].to_numpy(float) / kv,
        vg=own[["low_voltage_setpoint", "high_voltage_setpoint"]].to_numpy(float) / kv,
    )
    own_limits = np.column_stack([gens.qg_min, gens.qg_max])
    limits = np.where(acts[:, None], own_limits, np.column_stack(gens.enforced_q))
    gens = replace(gens, regulates=gens.regulates | acts, q_limits=limits)
    return replace(equipment, gens=gens, standby=standby)
