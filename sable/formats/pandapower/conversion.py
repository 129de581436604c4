"""Run pandapower's own conversion, as `runpp` does before it solves.

This module holds every use of pandapower's private functions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.auxiliary import _add_dcline_gens, _init_runpp_options
from pandapower.build_bus import _get_motor_pq, _get_symmetric_pq_of_unsymetric_element
from pandapower.build_gen import _calculate_qmin_qmax_from_q_capability_characteristics
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import F_BUS, T_BUS

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseError, CaseWarning, warn
from sable.formats.pandapower.checks import checked_copy, warn_of_ignored
from sable.formats.pandapower.controllers import ControlRequest, read_controls
from sable.formats.pandapower.shunts import Shunts, Svcs, take_over_shunts, take_over_svcs
from sable.formats.pandapower.tables import BUS_COLUMNS, flags, numbers, refuse
from sable.formats.pandapower.transformers import Transformers, take_over_transformers

_MODEL_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
    "voltage_depend_loads": True,
}
"""runpp's defaults, which `net.user_pf_options` may override."""
_LIMIT_OPTIONS = {
    "enforce_q_lims": False,
    "enforce_p_lims": False,
    "distributed_slack": False,
    "delta_q": 0.0,
}
"""As those, but Sable applies them itself, after the conversion."""
_SOLVER_OPTIONS = {"tolerance_mva": "tol", "max_iteration": "max_iter"}
_METHOD_OPTIONS = (
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "check_connectivity", "recycle"),
    *("numba", "lightsim2grid", "use_umfpack", "permc_spec", "v_debug", "only_v_results"),
)
"""These say how pandapower finds the answer, not what it is."""


@dataclass(frozen=True)
class Conversion:
    """pandapower's bus and branch matrices, without the rows that fusing leaves unused.

    A node is a bus before closed switches join any. The buses of the net come first, then the inner
    buses of its xwards, then star points and the open ends of branches.
    """

    source: Any
    """The user's net, read only for its indices."""
    net: Any
    """The working copy. Two generators for each DC line follow the user's."""
    options: dict[str, Any]
    bus: Floats
    branch: Floats
    closed: Bools
    """Which rows of `branch` are in service."""
    column: Ints
    """The row of `bus` for each node."""
    branch_rows: dict[str, Ints]
    """The rows of `branch` for each table that has any."""
    shunts: Shunts
    transformers: dict[str, Transformers]
    svcs: Svcs
    controls: list[ControlRequest]

    @property
    def first_node(self) -> Ints:
        """For each row of `bus`, the node that gives it its label and name."""
        return np.unique(self.column, return_index=True)[1]

    @property
    def place(self) -> Ints:
        """Each node's column in the grid: the first nodes in their order, and then the others."""
        follows = ~np.isin(np.arange(len(self.column)), self.first_node)
        return np.where(follows, len(self.bus) + np.cumsum(follows) - 1, self.column)

    @property
    def tie_switches(self) -> Any:
        """The closed switches without impedance, which join their buses."""
        return self.net.switch[self.net._fused_bb_switches]

    @property
    def branch_switches(self) -> Any:
        """The closed switches between two buses that have an impedance, and so are branches."""
        return self.net.switch[self.net._impedance_bb_switches.astype(bool)]

    def power(self, table: str) -> Complexes:
        """The scaled power of each motor or asymmetric element, in MW + j MVAr."""
        if table == "motor":
            p, q = _get_motor_pq(self.net)
        else:
            p, q = _get_symmetric_pq_of_unsymetric_element(self.net, table)
        return np.asarray(p + 1j * q, complex)

    def apply_capability_curves(self, name: str) -> None:
        """Set reactive limits from the curves, at the scheduled power."""
        table = self.net[name]
        if "q_capability_characteristic" not in self.net:
            return
        curved = flags(table, "reactive_capability_curve") & flags(table, "in_service")
        if curved.any():
            ids = numbers(table, "id_q_capability_characteristic")
            unknown = curved & ~np.isin(ids, self.net.q_capability_characteristic.index)
            reason = "its id_q_capability_characteristic is not in net.q_capability_characteristic"
            index = self.source[name].index
            refuse(name, index, unknown[: len(index)], reason)
            table["reactive_capability_curve"] = curved
            curves = _calculate_qmin_qmax_from_q_capability_characteristics(self.net, name)
            for limit in curves:
                table[limit] = curves[limit].reindex(table.index).fillna(table.get(limit, np.nan))


def convert(source: Any) -> Conversion:
    net = checked_copy(source)
    options = _options(source.get("user_pf_options") or {})
    if not (net.ext_grid.in_service.any() or (net.gen.in_service & net.gen.slack).any()):
        raise CaseError("the net has no ext_grid or slack gen in service")
    warn_of_ignored(net, options)
    controls = read_controls(net)
    shunts = take_over_shunts(net)
    svcs = take_over_svcs(net)
    transformers = take_over_transformers(net, options)
    _renumber(net)
    ppc, internal = _run_conversion(source, net, options)

    # Number the buses that are in use in the order in which the nodes first name them.
    lookups, branch = net._pd2ppc_lookups, ppc["branch"].real.copy()
    named = lookups["bus"][: len(net.bus) + len(net.xward)]
    ends = branch[:, [F_BUS, T_BUS]].astype(np.int64)
    used = np.concatenate([named, ends.ravel()])
    kept = used[np.sort(np.unique(used, return_index=True)[1])]
    column = np.zeros(len(ppc["bus"]), np.int64)
    column[kept] = np.arange(len(kept))
    branch[:, [F_BUS, T_BUS]] = column[ends]
    unnamed = np.arange(column[named].max() + 1, len(kept))
    return Conversion(
        source=source,
        net=net,
        options=options,
        bus=ppc["bus"][kept],
        branch=branch,
        closed=internal["internal"]["branch_is"],
        column=np.append(column[named], unnamed),
        branch_rows={table: np.arange(*span) for table, span in lookups["branch"].items()},
        shunts=shunts,
        transformers=transformers,
        svcs=svcs,
        controls=controls,
    )


def _renumber(net: Any) -> None:
    """Number buses and generators from 0, in place.

    pandapower sizes arrays by the largest index, and reads them unchecked in compiled code.
    """
    positions, switch = net.bus.index.get_indexer, net.switch
    elements = np.where(switch.et == "b", positions(switch.element), switch.element)
    switch["element"] = elements.astype(np.int64)
    for name, columns in BUS_COLUMNS.items():
        for column in columns:
            net[name][column] = positions(net[name][column])
    for name in ("bus", "gen", "ext_grid", "xward"):
        net[name] = net[name].reset_index(drop=True)


def _run_conversion(source: Any, net: Any, options: dict[str, Any]) -> Any:
    """pandapower's case with every element, and the one with only those in service."""
    of_model = {name: options[name] for name in _MODEL_OPTIONS}
    _init_runpp_options(
        net,
        algorithm="nr",
        init="auto",
        max_iteration="auto",
        tolerance_mva=1e-8,
        enforce_p_lims=False,
        enforce_q_lims=False,
        check_connectivity=True,
        numba=False,
        lightsim2grid=False,
        **(of_model | {"voltage_depend_loads": False}),  # Each load keeps its own dependence.
    )
    _add_dcline_gens(net)
    try:
        return _pd2ppc(net)
    except UserWarning:
        _refuse_differing_set_points(source, net)
        raise


def _refuse_differing_set_points(source: Any, net: Any) -> None:
    """pandapower refuses these too, but does not say where they are."""
    lookup = net._pd2ppc_lookups.get("bus")
    if lookup is None:
        return
    ends = [f"dcline {index}" for index in net.dcline.index for _ in range(2)]
    for column, tables in (("vm_pu", ("ext_grid", "gen")), ("va_degree", ("ext_grid",))):
        first: dict[int, tuple[str, float]] = {}
        for name in tables:
            names = [f"{name} {index}" for index in source[name].index] + ends
            for k in np.flatnonzero(net._is_elements[name]):
                value = net[name][column].iloc[k]
                other, held = first.setdefault(lookup[net[name].bus.iloc[k]], (names[k], value))
                if not np.isclose(value, held):
                    raise CaseError(
                        f"{names[k]}: its {column} of {value:g} differs from the {held:g} of "
                        f"{other}, which holds the same bus"
                    )


def _options(chosen: dict[str, Any]) -> dict[str, Any]:
    if chosen.get("tdpf"):
        raise CaseError("Sable cannot model tdpf, which net.user_pf_options sets")
    chosen = dict(chosen)
    if "delta" in chosen:  # This is pandapower's inner name for it, and comes first.
        chosen["delta_q"] = chosen.pop("delta")
    defaults = _MODEL_OPTIONS | _LIMIT_OPTIONS
    for name, value in chosen.items():
        if value and name not in (*defaults, *_METHOD_OPTIONS):
            ours = _SOLVER_OPTIONS.get(name)
            remedy = f"; pass {ours} to the Solver for that" if ours else ", which has no effect"
            warn(f"user_pf_options sets {name!s:.40}{remedy}", CaseWarning)
    options = {name: chosen.get(name, default) for name, default in defaults.items()}
    if options["trafo_loading"] not in ("current", "power"):
        raise CaseError("trafo_loading must be 'current' or 'power'")
    options["delta_q"] = float(options["delta_q"] or 0)
    return options
