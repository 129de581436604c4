"""A line-commutated converter's reactive power follows its active power and its voltage.

In a power flow it is the tangent to that curve at some voltage: a constant, and a load that varies
with Vm. The next power flow takes the tangent where the last one ended, which is Newton's method.
At a solution the tangent gives the Jacobian its right slope.
"""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array
from sable.grid.attachment import Attachment, attached
from sable.grid.converters import reactive_demand
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import Dual, library
from sable.solving.control import IteratingControl, highest_floor
from sable.solving.controls.dc_lines import Converters, converters_at, ignoring
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.starts import Voltages
from sable.solving.view import Slope, View

_NAME = "line_commutation"

# The tangent must be this near to the curve, as a share of `tol`.
_TOLERANCE = 0.1


class BridgeTables(NamedTuple):
    converters: Converters
    constants: Array
    """(3, n), as in `DcLines.bridges`."""
    in_zip_load: Attachment
    """To a flattened `zip_load`: the Q that varies with Vm at each one's bus."""


class DemandTangent(NamedTuple):
    """The tangents to the converters' curves, each (1|B, n)."""

    power: Array
    vm: Array
    demand: Array
    slope: Array
    """Of the demand, in the voltage."""


class Commutation(NamedTuple):
    runs: Array
    """(1|B, n)"""
    held: Any = None
    """The `DemandTangent` that one power flow holds. A solution has its own voltages."""


def _power(view: View, state: Commutation) -> Array:
    """A converter that does not run has none."""
    rows = view.tables.controls[_NAME].converters.rows
    return rows.take(view.changed("pg", view.inputs["pg"])) * state.runs


def _voltages(view: View, state: Commutation) -> Array:
    """A converter that does not run stands at 1 per unit. So does any before a solve."""
    converters = view.tables.controls[_NAME].converters
    if view.vm is None:
        return 0 * converters.rows.take(view.tables.case["pg"]) + 1
    vm = converters.buses.take(view.vm)
    return library(vm).where(state.runs & (vm > 0), vm, 1)


def _tangent(view: View, state: Commutation) -> DemandTangent:
    held: DemandTangent | None = state.held
    return _tangent_at(view, _power(view, state), _voltages(view, state)) if held is None else held


def _tangent_at(view: View, power: Array, vm: Array) -> DemandTangent:
    demand = reactive_demand(view.tables.controls[_NAME].constants, power, Dual(vm, 1.0))
    return DemandTangent(power, vm, demand.value, demand.slope)


def _reactive_power(view: View, state: Commutation, qg: Array) -> Array:
    return view.tables.controls[_NAME].converters.replaced(qg, -_tangent(view, state).demand)


def _with_slope(view: View, state: Commutation, zip_load: Array | None) -> Array:
    flat = view.tables.controls[_NAME].in_zip_load.add(_tangent(view, state).slope)
    load = flat.reshape(flat.shape[0], view.tables.counts["bus"], 2, 2)
    return load if zip_load is None else zip_load + load


def _with_offset(view: View, state: Commutation, q: Array) -> Array:
    """The load that varies vanishes at 1 per unit, but it should at the tangent's voltage."""
    tangent = _tangent(view, state)
    offset = view.tables.controls[_NAME].converters.rows.add(tangent.slope * (tangent.vm - 1))
    return q + view.tables.plants.total(offset)


def _power_slopes(view: View, state: Commutation, slopes: list[Slope]) -> list[Slope]:
    tables, power, vm = view.tables.controls[_NAME], _power(view, state), _voltages(view, state)
    by_power = reactive_demand(tables.constants, Dual(power, 1.0), vm).slope
    return [*slopes, *tables.converters.reactive_slopes(-by_power * state.runs)]


def _reactive_slopes(view: View, state: Commutation, slopes: list[Slope]) -> list[Slope]:
    return ignoring(slopes, view.tables.controls[_NAME].converters.rows)


def _voltage_slopes(view: View, state: Commutation, slopes: list[Slope]) -> list[Slope]:
    converters, slope = view.tables.controls[_NAME].converters, _tangent(view, state).slope
    return [*slopes, Slope("vm", -slope, reads=converters.buses, writes=converters.rows)]


class LineCommutation(IteratingControl[Commutation]):
    name = _NAME
    state_type = Commutation
    changes: ClassVar = {"qg": _reactive_power, "zip_load": _with_slope, "plant_q": _with_offset}
    slopes: ClassVar = {"pg": _power_slopes, "qg": _reactive_slopes, "fixed_q": _voltage_slopes}

    def __init__(self, tables: BridgeTables) -> None:
        self.tables = tables

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        lines, gens = net.dc_lines, net.gens
        chosen = np.isfinite(lines.bridges).all(axis=2) & (gens.on & ~gens.regulates)[lines.gens]
        if not chosen.any():
            return None
        converters = converters_at(net, lines.gens[chosen])
        in_zip_load = attached(4 * converters.buses.bus + 1, 4 * net.n_bus)
        return cls(BridgeTables(converters, lines.bridges[chosen].T.copy(), in_zip_load))

    def start(self, model: Model, setup: Setup) -> Commutation:
        rows = model.tables_at(setup.like).controls[_NAME].converters.rows
        return Commutation(rows.take(setup.roles.running) > 0)

    def assume(
        self, model: Model, setup: Setup, state: Commutation, start: Voltages
    ) -> Commutation:
        view = setup.view(model, vm=model.shared_beside(setup.like, start.vm))
        return state._replace(held=_tangent(view, state))

    def compare(
        self, point: OperatingPoint, state: Commutation, tol: float
    ) -> tuple[Commutation, Array]:
        model, setup, solution = point
        view, held = setup.view(model, vm=solution.vm), state.held
        found = _tangent_at(view, held.power, _voltages(view, state))
        error = found.demand - held.demand - held.slope * (found.vm - held.vm)
        tolerance = _TOLERANCE * max(tol, model.once(highest_floor))
        return state._replace(held=found), abs(error).max(axis=1) > tolerance
