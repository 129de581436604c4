"""A line-commutated converter's reactive power follows its active power and its voltage.

In a power flow it is the tangent to that curve at some voltage: a constant, and a load that varies
with Vm. The next power flow takes the tangent where the last one ended, which is Newton's method.
At a solution the tangent gives the Jacobian its right slope.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, beside, to_host
from sable.backends.seam import Solution
from sable.grid.attachment import Attachment, attached
from sable.grid.converters import reactive_demand
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import Dual, library
from sable.solving.control import IteratingControl, PowerFlow
from sable.solving.controls.dc_lines import Converters, converters_at, ignoring
from sable.solving.fallbacks import Attempts
from sable.solving.model import Model, Setup
from sable.solving.options import Options
from sable.solving.rows import continued, put_rows
from sable.solving.starts import Voltages
from sable.solving.view import Slope, View
from sable.status import CONVERGED, Status

_NAME = "line_commutation"

_MOST_STEPS = 20

# The tangent must be this near to the curve, as a share of `tol`.
_TOLERANCE = 0.1


class BridgeTables(NamedTuple):
    converters: Converters
    constants: Array
    """(3, n), as in `DcLines.bridges`."""
    in_zip_load: Attachment
    """To a flattened `zip_load`: the Q that varies with Vm at each one's bus."""


class Commutation(NamedTuple):
    runs: Array
    """(1|B, n)"""
    vm: Array | None = None
    """(1|B, n): where one power flow takes the tangent. A solution has its own voltages."""


def _power_and_voltage(view: View, state: Commutation) -> tuple[Array, Array]:
    """A converter that does not run has no power, at 1 per unit. So has any before a solve."""
    converters, vm = view.tables.controls[_NAME].converters, state.vm
    power = converters.rows.take(view.changed("pg", view.inputs["pg"])) * state.runs
    if vm is None:
        vm = 0 * power + 1 if view.vm is None else converters.buses.take(view.vm)
    return power, library(vm).where(state.runs & (vm > 0), vm, 1)


def _tangent(view: View, state: Commutation) -> tuple[Dual, Array]:
    """The demand with its slope in the voltage, and that voltage."""
    power, vm = _power_and_voltage(view, state)
    return reactive_demand(view.tables.controls[_NAME].constants, power, Dual(vm, 1.0)), vm


def _reactive_power(view: View, state: Commutation, qg: Array) -> Array:
    tables = view.tables.controls[_NAME]
    demand = reactive_demand(tables.constants, *_power_and_voltage(view, state))
    return tables.converters.replaced(qg, -demand)


def _with_slope(view: View, state: Commutation, zip_load: Array | None) -> Array:
    flat = view.tables.controls[_NAME].in_zip_load.add(_tangent(view, state)[0].slope)
    load = flat.reshape(flat.shape[0], view.tables.counts["bus"], 2, 2)
    return load if zip_load is None else zip_load + load


def _with_offset(view: View, state: Commutation, q: Array) -> Array:
    """The load that varies vanishes at 1 per unit, but it should at the tangent's voltage."""
    demand, vm = _tangent(view, state)
    offset = view.tables.controls[_NAME].converters.rows.add(demand.slope * (vm - 1))
    return q + view.tables.plants.total(offset)


def _power_slopes(view: View, state: Commutation, slopes: list[Slope]) -> list[Slope]:
    tables, (power, vm) = view.tables.controls[_NAME], _power_and_voltage(view, state)
    by_power = reactive_demand(tables.constants, Dual(power, 1.0), vm).slope
    return [*slopes, *tables.converters.reactive_slopes(-by_power * state.runs)]


def _reactive_slopes(view: View, state: Commutation, slopes: list[Slope]) -> list[Slope]:
    return ignoring(slopes, view.tables.controls[_NAME].converters.rows)


def _voltage_slopes(view: View, state: Commutation, slopes: list[Slope]) -> list[Slope]:
    converters, demand = view.tables.controls[_NAME].converters, _tangent(view, state)[0]
    return [*slopes, Slope("vm", -demand.slope, reads=converters.buses, writes=converters.rows)]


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
        return Commutation(self.tables.converters.rows.take(setup.topology.running))

    def iterate(
        self,
        inner: PowerFlow,
        model: Model,
        setup: Setup,
        start: Voltages,
        common: bool,
        attempts: Attempts,
    ) -> Solution:
        tolerance = _TOLERANCE * max(attempts.method.tol, attempts.grid.rounding_floor().max())
        part = _with_tangent_at(model, setup, start.vm)
        solution = again = inner(model, part, start, common, attempts)
        rows = np.arange(setup.size)
        for _ in range(_MOST_STEPS):
            error = _departure(model, part, again.vm)
            rows = rows[(again.status == CONVERGED) & (error > tolerance)]
            if not len(rows):
                break
            last = Voltages.of(solution, rows)
            part = _with_tangent_at(model, setup.take(rows), last.vm)
            again = inner(model, part, last, False, attempts)
            put_rows(solution, rows, continued(again, solution, rows))
        solution.status[rows[solution.status[rows] == CONVERGED]] = Status.UNSETTLED
        return solution


def _with_tangent_at(model: Model, setup: Setup, vm: Array) -> Setup:
    own = model.tables_at(vm).controls[_NAME].converters.buses.take(vm)
    return setup.with_state(_NAME, setup.states[_NAME]._replace(vm=beside(setup.like, own)))


@np.errstate(all="ignore")  # Failed rows hold anything.
def _departure(model: Model, setup: Setup, vm: Array) -> Array:
    """(B,) on the host: how far the setup's tangents are from the curves at these voltages."""
    view, state = setup.view(model, vm=vm), setup.states[_NAME]
    tangent, touches = _tangent(view, state)
    demand, reached = _tangent(view, state._replace(vm=None))
    error = demand.value - tangent.value - tangent.slope * (reached - touches)
    return to_host(abs(error).max(axis=1))
