"""Let a branch's tap or a bus's shunt regulate. The public functions are methods of `Network`."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from sable.arguments import one_of, whole_number
from sable.arrays import Floats, Ints
from sable.errors import InputError
from sable.grid.columns import stacked
from sable.grid.devices import Regulates
from sable.grid.equipment import AnyGrid, Equipment

_USUAL_TAPS = 0.9, 1.1
_USUAL_POSITIONS = 33


def with_tap_control(
    net: AnyGrid,
    /,
    branch: int,
    *,
    vm: ArrayLike | None = None,
    pf: ArrayLike | None = None,
    bus: int | str | None = None,
    limits: ArrayLike | None = None,
    positions: int | None = None,
    continuous: bool = False,
) -> AnyGrid:
    """A new grid in which this branch row regulates, under `Solver(controls=True)`.

    Args:
        vm: The lowest and highest voltage at `bus`, held by `tap`. By default that is the bus
            at the to end.
        pf: Instead, the lowest and highest active power into the from end, held by `shift`.
        limits: The lowest and highest tap or shift. By default those of the branch's own tap
            changer, or for a tap 0.9 and 1.1.
        positions: How many lie evenly over `limits`; 33 by default.
        continuous: Whether it may stop between positions.
    """
    row = whole_number("branch", branch, least=0, most=net.n_branch - 1)
    if (vm is None) == (pf is None) or (pf is not None and bus is not None):
        raise InputError("give either vm, perhaps with bus, or pf")
    if pf is None:
        column = net.branches.to_bus[row] if bus is None else _one_bus(net, bus)
        control = {"regulates": Regulates.VOLTAGE, "band": _voltage_band(vm)}
        control |= {"regulated_bus": column, "end": _nearer_end(net, row, column)}
    else:
        control = {"regulates": Regulates.ACTIVE_POWER, "band": _band("pf", pf), "end": 0}
    name = "tap" if pf is None else "shift"
    table = net.tap_changers
    shift_span = abs(np.nan_to_num(np.diff(table.shift_range)[:, 0]))
    tap_span = abs(np.nan_to_num(np.diff(table.tap_range)[:, 0]))
    is_shifter = shift_span > tap_span
    known = np.flatnonzero((table.branch == row) & (is_shifter == (name == "shift")))
    if limits is not None or positions is not None or not len(known):
        if limits is None and name == "shift":
            raise InputError("a phase shifter needs limits: its lowest and highest shift")
        span = _span(_USUAL_TAPS if limits is None else limits)
        if name == "tap" and span[0] <= 0:
            raise InputError(f"limits are ratios, so they must be positive, not {limits!r}")
        if name == "shift" and abs(span).max() > np.pi:
            raise InputError(f"limits={limits!r} look like degrees, but angles are in radians")
        control |= {"branch": row, "tap_range": np.nan, "shift_range": np.nan}
        control |= _even_steps(name, span, positions, getattr(net.branches, name)[row])
    return _with_device(net, "tap_changers", "tap_steps", known, control, continuous)


def with_shunt_control(
    net: AnyGrid,
    /,
    bus: int | str,
    *,
    vm: ArrayLike,
    regulated_bus: int | str | None = None,
    limits: ArrayLike | None = None,
    positions: int | None = None,
    continuous: bool = False,
) -> AnyGrid:
    """As `with_tap_control`, for the shunt at this bus. `limits` bound its `bs`."""
    column, table = _one_bus(net, bus), net.switched_shunts
    remote = -1 if regulated_bus is None else _one_bus(net, regulated_bus)
    control = {"regulates": Regulates.VOLTAGE, "band": _voltage_band(vm), "regulated_bus": remote}
    known = np.flatnonzero(table.bus == column)
    if limits is None and (positions is not None or not len(known)):
        raise InputError("this shunt needs limits: the lowest and highest bs of its bus")
    if limits is not None:
        own = net.buses.shunt[column].imag - table.bs[known[1:]].sum()
        control |= {"bus": column, "bs": own, "gs": 0.0, "gs_range": 0.0}
        control |= _even_steps("bs", _span(limits), positions, own)
    return _with_device(net, "switched_shunts", "shunt_steps", known, control, continuous)


def _with_device(
    net: AnyGrid, devices: str, steps: str, known: Ints, columns: dict[str, Any], continuous: bool
) -> AnyGrid:
    """Write these columns into the first `known` row of the table `devices`, or into a new one."""
    table, listed = getattr(net, devices), getattr(net, steps)
    columns |= {"enabled": True, "direction": 0}
    columns["continuous"] = one_of("continuous", continuous, (False, True))
    row = known[0] if len(known) else table.n_rows
    if not len(known):
        table = stacked(table, type(table)(np.zeros(1, np.int64)))
    changed = {name: getattr(table, name).copy() for name in columns}
    for name, value in columns.items():
        changed[name][row] = value
    if "position_range" in columns:  # The steps that it listed were for another range.
        owner = listed.changer if steps == "tap_steps" else listed.shunt
        listed = listed.take(owner != row)
    tables: dict[str, Any] = {devices: replace(table, **changed), steps: listed}
    return replace(net, **tables)


def _even_steps(name: str, span: Floats, positions: Any, stored: float) -> dict[str, Any]:
    count = _USUAL_POSITIONS if positions is None else whole_number("positions", positions, least=2)
    position = (stored - span[0]) / (span[1] - span[0]) * (count - 1)
    return {f"{name}_range": span, "position_range": (0, count - 1), "position": position}


def _one_bus(net: Equipment, label: Any) -> int:
    if np.ndim(label):
        raise InputError(f"expected one bus, not {label!r}")
    return int(net.bus_index(label))


def _band(name: str, given: Any) -> Floats:
    try:
        low, high = band = np.broadcast_to(np.asarray(given, float), 2)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= high and low < np.inf and high > -np.inf):
        raise InputError(f"{name} must be one number or (lowest, highest), not {given!r}")
    return band


def _voltage_band(given: Any) -> Floats:
    band = _band("vm", given)
    if band[0] > 2 or band[1] <= 0:
        raise InputError(f"vm must be in per unit, not {given!r}")
    return band


def _span(limits: Any) -> Floats:
    span = _band("limits", limits)
    if not 0 < span[1] - span[0] < np.inf:
        raise InputError(f"limits must be two finite numbers that differ, not {limits!r}")
    return span


def _nearer_end(net: Equipment, row: int, column: int) -> int:
    """0 if, without this branch, the bus is fewer branches from the from end; otherwise 1."""
    branches = net.branches
    ends = [branches.from_bus[row], branches.to_bus[row]]
    others = branches.on & (np.arange(net.n_branch) != row)
    edges = branches.from_bus[others], branches.to_bus[others]
    graph = sp.csr_array((np.ones(others.sum()), edges), (net.n_bus, net.n_bus))
    hops = shortest_path(graph, directed=False, unweighted=True, indices=column)[ends]
    return int(hops[1] <= hops[0])
