"""The table of a solve's results, which gives `Result`, the layer's `Output` and result files.

To add a field, give it a row here or in a control's `fields`.
"""

from functools import partial
from typing import Any

from sable.arrays import Array, own_rows
from sable.solving.controls import CONTROLS
from sable.solving.inputs import INPUTS
from sable.solving.model import OperatingPoint
from sable.solving.view import Field, View, active_power, branch_on, reactive_power


def _parameter(name: str, view: View) -> Array:
    return view.changed_inputs([name]).get(name, getattr(view.tables.flows.circuit.case, name))


def _parameter_as_stored(name: str, point: OperatingPoint) -> Array:
    """What no scenario gave is the network's own value, also on a branch that is out of service."""
    setup = point.setup
    values = setup.view(point.model).changed_inputs([name]).get(name)
    if values is None:
        values = point.model.shared_beside(setup.like, getattr(point.model.net, name)[None])
    return own_rows(values, setup.size)


def _output(item: str, unit: str, column: str, about: str, formula: Any = None) -> Field:
    return Field(item, about, unit, column, differentiable=True, formula=formula)


def _lost(about: str) -> Field:
    return Field(None, about, "MW", differentiable=True, blank=None)


def _record(dtype: str, about: str) -> Field:
    return Field(None, about, blank=None, dtype=dtype)


def _mask(item: str, about: str, formula: Any) -> Field:
    """It follows from the graph, so it holds in a scenario that failed too."""
    return Field(item, about, "share", formula=formula, blank=None, dtype="bool")


def _setting(name: str) -> Field:
    formula, of_point = partial(_parameter, name), partial(_parameter_as_stored, name)
    item, unit, about = INPUTS[name].item, INPUTS[name].unit, "the input, as the controls left it"
    return Field(item, about, unit, formula=formula, of_point=of_point)


FIELDS = {
    "va": _output("bus", "deg", "va_deg", "the voltage's angle"),
    "vm": _output("bus", "pu", "vm_pu", "the voltage's magnitude"),
    "pg": _output("generator", "MW", "pg_mw", "active power", active_power),
    "qg": _output("generator", "MVAr", "qg_mvar", "reactive power", reactive_power),
    "pf": _output("branch", "MW", "pf_mw", "active power into the from end"),
    "qf": _output("branch", "MVAr", "qf_mvar", "reactive power into the from end"),
    "pt": _output("branch", "MW", "pt_mw", "active power into the to end"),
    "qt": _output("branch", "MVAr", "qt_mvar", "reactive power into the to end"),
    "loading": _output("branch", "share", "loading", "the fuller end over its rating; 0 with none"),
    "lost_load": _lost("active load at the buses that an outage cut off"),
    "lost_generation": _lost("scheduled active power of the generators at those buses"),
    "status": _record("int8", "a `Status` value"),
    "converged": _record("bool", "whether that is CONVERGED"),
    "iterations": _record("int32", "steps of the last attempt, summed over the controls' rounds"),
    "mismatch": _record("float64", "the largest power mismatch at the last step"),
    "fallback": _record("int8", "0 where the first attempt served, otherwise which later one did"),
    "doubtful": _record("bool", "whether the status is DOUBTFUL"),
    "energised": _mask("bus", "connected to a slack", lambda view: view.energised),
    "gen_on": _mask("generator", "in service, with supply", lambda view: view.roles.running > 0),
    "branch_on": _mask("branch", "closed, between buses with supply", branch_on),
    **{name: _setting(name) for name in ("tap", "shift", "gs", "bs")},
    **{name: field for control in CONTROLS for name, field in control.fields.items()},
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
