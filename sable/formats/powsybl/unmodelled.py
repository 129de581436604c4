"""The equipment of a pypowsybl network that Sable does not model."""

import contextlib
from dataclasses import replace

import numpy as np
from pypowsybl import PyPowsyblError

from sable.formats.held import HeldDevice, check_solution, stand_ins, with_stored_power
from sable.formats.powsybl.dc import emulated_ac_lines
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.source import BASE_MVA, Frame, Source, warn_of
from sable.grid.network import Network
from sable.grid.stored_state import stored_mismatch
from sable.grid.tables import BusKind, Generators

_CONVERTERS = ("LINE_COMMUTATED_CONVERTER", "VOLTAGE_SOURCE_CONVERTER")
_UNIT_TABLES = ("generators", "batteries", "static_var_compensators", "vsc_converter_stations")


def with_unmodelled_devices(net: Network, source: Source, nodes: Nodes) -> Network:
    """Hold DC grids and AC emulation at their stored power, or refuse them by name."""
    _warn_of_what_is_left_out(source)

    def device(kind: str, name: str, buses: Frame) -> HeldDevice:
        columns = nodes.column_in_view(buses)
        columns = columns[(columns >= 0) & (net.buses.kind[columns] != BusKind.ISOLATED)]
        place = f"at bus {' and '.join(nodes.names(columns))}"
        return HeldDevice(f"{kind} {name!r}", place, columns.tolist(), passive=True)

    kinds = source.network.get_identifiables()["type"]
    converters = [
        device("DC grid's converter", name, source["terminals"].loc[[name], "bus_id"])
        for name in kinds.index[kinds.isin(_CONVERTERS)]
    ]
    if converters := [each for each in converters if each.buses]:
        held = stand_ins(converters)
        solved = with_stored_power(_with_rows(_as_solved(net, source), held), converters).gens
        last = {name: column[net.n_gen :] for name, column in solved.columns().items()}
        net = _with_rows(net, Generators(**last))

    lines = emulated_ac_lines(source)
    emulating = [device("AC emulation of DC line", name, ends) for name, *ends in _ends(lines)]
    if emulating := [each for each in emulating if each.buses]:
        solved_net = _as_solved(net, source)
        check_solution(solved_net, emulating, stored_mismatch(solved_net))
        warn_of(
            lines.index,
            "Sable does not model the AC emulation of DC line {}, and holds it at the power that "
            "the stored voltages imply",
        )
    return net


def _ends(lines: Frame) -> Frame:
    return lines[["bus1", "bus2"]].itertuples()


def _as_solved(net: Network, source: Source) -> Network:
    """With the units' stored outputs, which a distributed slack has moved from their schedules."""
    pg, qg = net.gens.pg.copy(), net.gens.qg.copy()
    for table in _UNIT_TABLES:
        drawn = source[table][["p", "q"]].reindex(net.gens.text_id).to_numpy(float).T / BASE_MVA
        for values, stored in zip((pg, qg), drawn, strict=True):
            np.copyto(values, -stored, where=np.isfinite(stored))
    return replace(net, gens=replace(net.gens, pg=pg, qg=qg))


def _with_rows(net: Network, rows: Generators) -> Network:
    first, second = net.gens.columns(), rows.columns()
    joined = {name: np.concatenate([first[name], second[name]]) for name in first}
    return replace(net, gens=Generators(**joined))


def _warn_of_what_is_left_out(source: Source) -> None:
    grounds = source["grounds"]
    warn_of(grounds.index[grounds["bus_id"] != ""], "the connected ground {} is left out")
    with contextlib.suppress(PyPowsyblError):  # which is how it says that there are none
        zones = source.network.get_extensions("secondaryVoltageControl", "zones")
        warn_of(zones.index, "the secondary voltage control of zone {} is left out")
