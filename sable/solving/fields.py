"""The outputs of a solved batch, from one formula each for NumPy, CuPy and torch."""

from typing import Any, NamedTuple

from sable.arrays import Array
from sable.grid.flows import FLOWS, FlowPoint
from sable.grid.plants import active_outputs, reactive_outputs
from sable.libraries import library
from sable.solving.inputs import PARAMETERS, Inputs, parameters_of
from sable.solving.tables import Tables

OUTPUTS = {
    **dict.fromkeys(("va", "vm"), "bus"),
    **dict.fromkeys(("pg", "qg"), "generator"),
    **dict.fromkeys(FLOWS, "branch"),
}
"""The differentiable fields that have a value for each item, and that item."""

LOST = ("lost_load", "lost_generation")
"""The differentiable fields that have one value for each scenario."""


class View(NamedTuple):
    """An operating point with all its arrays in one library and on one device.

    Each has one row or a row for each scenario. What a caller's formulas do not read may be None.
    """

    tables: Tables
    inputs: Inputs
    va: Array
    vm: Array
    available: Array
    """As in `FlowPoint`."""
    roles: Any = None
    extra_p: Array = None
    """(B, n_plant), as in `seam.Solution`."""
    extra_q: Array = None
    converged: Array = None
    """(B, 1)"""
    energised: Array = None
    stranded: Array = None
    """As in `Topology`; None if no bus can be lost."""
    limited: Array = None
    """As in `Setup`."""
    zip_share: bool = False
    """As in `Setup`."""
    p_limited: Array = None
    """As in `Setup`."""
    holds: Array = None
    """(1|B, n_gen), with remote regulation: see `regulation.groups.AS_USUAL`."""
    follows: Inputs | None = None
    """As in `Setup`."""

    def flow_point(self) -> FlowPoint:
        return FlowPoint(self.va, self.vm, self.available, parameters_of(self.inputs))

    def finite(self) -> "View":
        """With the case's branches in failed scenarios, where a NaN would survive a zero weight."""
        if self.converged is None:
            return self
        where, case = library(self.converged).where, self.tables.flows.circuit.case
        own = {name: self.inputs[name] for name in PARAMETERS if name in self.inputs}
        for name, values in own.items():  # one row stays one row, which spares most of the work
            used = self.converged.any() if values.shape[0] == 1 else self.converged
            own[name] = where(used, values, getattr(case, name))
        return self._replace(inputs={**self.inputs, **own})

    def cut_off(self) -> Array:
        """(1|B, n_bus): supplied in the case, but not in the scenario."""
        return self.tables.energised & ~self.energised


def active_power(view: View) -> Array:
    pg = view.tables.scheduled(view.inputs["pg"], view.p_limited)
    return active_outputs(view.tables.plants, view.roles, pg, view.extra_p)


def reactive_power(view: View) -> Array:
    fixed = view.tables.fixed_output(view.inputs["qg"])
    return reactive_outputs(view.tables.plants, view.roles, fixed, view.extra_q)


def branch_on(view: View) -> Array:
    """(1|B, n_branch)"""
    closed: Array = view.inputs.get("closed", view.tables.flows.circuit.case.closed)
    return view.available & (closed > 0)


def lost_power(view: View) -> list[Array]:
    """The `LOST` fields, each (1|B,), of a view that has `stranded` and its loads."""
    xp = library(view.vm)
    pairs = (view.inputs["pd"], view.cut_off()), (view.inputs["pg"], view.stranded)
    return [xp.where(lost & xp.isfinite(power), power, 0).sum(1) for power, lost in pairs]
