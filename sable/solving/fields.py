"""The table of a solve's results, which gives `Result`, the layer's `Output` and result files.

To add a field, give it a row here or in a control's `fields`, and a line in `Result`.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

from sable.arrays import Array, beside, own_rows
from sable.solving.controls import CONTROLS
from sable.solving.model import OperatingPoint
from sable.solving.view import Field, View, active_power, branch_on, reactive_power


def _parameter(name: str, view: View) -> Array:
    return view.changed_inputs([name]).get(name, getattr(view.tables.flows.circuit.case, name))


def _parameter_as_stored(name: str, point: OperatingPoint) -> Array:
    """What no scenario gave is the network's own value, also on a branch that is out of service."""
    setup = point.setup
    values = setup.view(point.model).changed_inputs([name]).get(name)
    if values is None:
        values = beside(setup.like, getattr(point.model.net, name)[None])
    return own_rows(values, setup.size)


def _setting(name: str, item: str, unit: str) -> Field:
    """One of the grid's inputs, as the controls left it."""
    formula, of_point = partial(_parameter, name), partial(_parameter_as_stored, name)
    return Field(item, unit, formula=formula, of_point=of_point)


def _mask(item: str, formula: Any) -> Field:
    """It follows from the graph, so it holds in a scenario that failed too."""
    return Field(item, "share", formula=formula, blank=None, dtype="bool")


def _record(dtype: str) -> Field:
    return Field(None, blank=None, dtype=dtype)


def fields_of(controls: Iterable[Any]) -> dict[str, Field]:
    return {name: field for control in controls for name, field in control.fields.items()}


FIELDS = {
    "va": Field("bus", "deg", "va_deg", differentiable=True),
    "vm": Field("bus", "pu", "vm_pu", differentiable=True),
    "pg": Field("generator", "MW", "pg_mw", differentiable=True, formula=active_power),
    "qg": Field("generator", "MVAr", "qg_mvar", differentiable=True, formula=reactive_power),
    "pf": Field("branch", "MW", "pf_mw", differentiable=True),
    "qf": Field("branch", "MVAr", "qf_mvar", differentiable=True),
    "pt": Field("branch", "MW", "pt_mw", differentiable=True),
    "qt": Field("branch", "MVAr", "qt_mvar", differentiable=True),
    "loading": Field("branch", "share", "loading", differentiable=True),
    "lost_load": Field(None, "MW", differentiable=True, blank=None),
    "lost_generation": Field(None, "MW", differentiable=True, blank=None),
    "status": _record("int8"),
    "converged": _record("bool"),
    "iterations": _record("int32"),
    "mismatch": _record("float64"),
    "fallback": _record("int8"),
    "doubtful": _record("bool"),
    "energised": _mask("bus", lambda view: view.energised),
    "gen_on": _mask("generator", lambda view: view.roles.running > 0),
    "branch_on": _mask("branch", branch_on),
    "tap": _setting("tap", "branch", "pu"),
    "shift": _setting("shift", "branch", "deg"),
    "gs": _setting("gs", "bus", "MW"),
    "bs": _setting("bs", "bus", "MVAr"),
    **fields_of(CONTROLS),
}

VOLTAGES = ("va", "vm")
LOST = ("lost_load", "lost_generation")
"""What `View.lost_power` gives. Like the `FLOWS`, they are computed together."""
RECORDS = ("status", "converged", "iterations", "mismatch", "fallback", "doubtful")
"""How each scenario's solve went."""

OUTPUTS = {
    name: field.item for name, field in FIELDS.items() if field.differentiable and field.item
}
"""The differentiable fields that have a value for each item, and that item."""

COLUMNS = {field.column: name for name, field in FIELDS.items() if field.column}
"""The outputs that result files store, and the field that each is."""
