"""An operating point as named arrays of known shapes, and back, for the layer's operators.

A torch operator takes and gives only tensors, and a compiler must know their shapes in advance.
A control's state travels as "control.field", and an input that it replaces under its own name.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, own_rows, to_host
from sable.backends.seam import Balance, Conditions, Point, Workload
from sable.grid.attachment import Attachment
from sable.grid.plants import Roles
from sable.grid.tables import BusKind
from sable.libraries import Bundle
from sable.solving.control import loops_of, with_started
from sable.solving.controls import CONTROLS
from sable.solving.derivatives import holding, states_for_derivatives
from sable.solving.inputs import INPUTS, parameters_of
from sable.solving.jacobian import ArrayJacobian, Jacobian
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.power_flow import free_coordinates, prepare, released_plants
from sable.solving.rows import blank_solution, fetched
from sable.solving.topology import distinct_rows
from sable.solving.view import Formulas, Tables, View
from sable.status import CONVERGED

SWITCHING = ("kind", "stranded", "available", "roles", "reference", "weight")
"""What outages make of the grid, so that nothing later needs to search the graph again. `roles` is
`Roles`, stacked. The last two are the `Balance`, and exist only with a distributed slack."""

_ISOLATED = int(BusKind.ISOLATED)


class Slot(NamedTuple):
    """What is known of an array before the solve."""

    shape: tuple[int, ...]
    """Without the batch's axis."""
    dtype: str
    on_host: bool = False
    """Whether it stays on the host wherever the voltages are."""
    differentiable: bool = False


def layout(model: Model, switched: bool) -> dict[str, Slot]:
    """What `control_arrays` gives for any batch, in its order."""
    loops = model.once(loops_of)
    setup = with_started(model, prepare(model, {}, 1), [*loops.rounds, *loops.restarts])
    point = OperatingPoint(model, setup, blank_solution(model.grid, 1, None))
    on_host = {_key(control, name) for control in model.controls for name in control.on_host}
    return {
        key: Slot(array.shape[1:], array.dtype.name, key in on_host, key in INPUTS)
        for key, array in control_arrays(point, switched).items()
    }


def control_arrays(point: OperatingPoint, switched: bool) -> dict[str, Array]:
    """All that the controls add to a point, each fresh and with a row for each scenario.

    The inputs that they replace are results of the solve, so that the flows and the Jacobian
    depend on them in the ordinary way, to any order. `switched` says that the call has outages.
    """
    model, setup = point.model, point.setup
    if switched or model.balance:  # Other batches of this kind may need the early controls.
        idle = [each for each in model.once(loops_of).early if each.name not in setup.states]
        point = point._replace(setup=with_started(model, setup, idle))
    case, found = model.tables_at(setup.like).flows.circuit.case, {}
    for outer in model.once(loops_of).restarts:
        for name in outer.replaces:
            found[name] = setup.inputs[name] if name in setup.inputs else getattr(case, name)
    for control, state in model.started(states_for_derivatives(point)):
        for name, values in state._asdict().items():
            if values is not None:
                found[_key(control, name)] = values
    return {key: own_rows(values, setup.size) for key, values in found.items()}


def switching_layout(model: Model) -> dict[str, Slot]:
    """What `switching_arrays` gives for any batch, in its order."""
    arrays = switching_arrays(model, prepare(model, {}, 1))
    return {key: Slot(array.shape[1:], array.dtype.name) for key, array in arrays.items()}


def switching_arrays(model: Model, setup: Setup) -> dict[str, Array]:
    """`SWITCHING` on the host, each fresh and with a row for each scenario."""
    topology = setup.topology
    found = {
        "kind": topology.kind,
        "stranded": topology.stranded,
        "available": model.topologies.available(topology),
        "roles": np.stack(np.broadcast_arrays(*map(to_host, setup.roles)), axis=1),
    }
    if setup.balance is not None and model.balance is not None:
        found |= setup.balance._asdict()
    return {key: own_rows(values, setup.size) for key, values in found.items()}


def view_from(tables: Tables, arrays: Mapping[str, Array], zip_share: bool = False) -> View:
    """From arrays or tensors: inputs, voltages, and any other results of a solve."""
    view = View(
        tables=tables,
        inputs={**tables.case, **{name: arrays[name] for name in INPUTS if name in arrays}},
        va=arrays["va"],
        vm=arrays["vm"],
        available=arrays.get("available", tables.available),
        roles=tables.roles,
        extra_p=arrays.get("extra_p"),
        extra_q=arrays.get("extra_q"),
        converged=arrays["converged"][:, None] if "converged" in arrays else None,
        energised=tables.energised,
        stranded=arrays.get("stranded"),
        zip_share=zip_share,
    )
    if "roles" in arrays:
        roles = Roles(*[arrays["roles"][:, k] for k in range(len(Roles._fields))])
        view = view._replace(roles=roles, energised=arrays["kind"] != _ISOLATED)
    if not tables.controls:
        return view
    listed = [control for control in CONTROLS if control.name in tables.controls]
    return view._replace(controls=_started(listed, arrays)).with_slack_shares()


def jacobian_from(
    model: Model, size: int, arrays: Mapping[str, Array], refine: bool, invertible: bool
) -> Jacobian:
    """The Jacobian at a point that has travelled as arrays.

    It reads the voltages, the inputs that are `IN_JACOBIAN` as the controls changed them, and
    "outage". With "status", failed scenarios give zero and solves share the slack. Only one that
    is `invertible` reads "kind", the balance and the controls' states, as a product masks nothing.
    """
    wanted = ("outage", "status", "kind", "reference", "weight")[: None if invertible else 2]
    host = {name: to_host(arrays[name]) for name in wanted if name in arrays}
    started = _started(model.controls, arrays) if invertible else []
    view = View(model.tables_at(arrays["vm"]), {}, None, None, None, controls=started)

    free = free_coordinates(model, host.get("kind"), released_plants(view), size)
    outage = distinct_rows(host.get("outage"))
    conditions = Conditions(
        free,
        arrays.get("zip_load"),
        outage if outage.size else None,
        parameters_of(arrays),
        Workload(size, model.expects_batches),
    )
    balance, converged = None, None
    if "status" in host:
        converged = own_rows(host["status"] == CONVERGED, size)
        balance = Balance(host["reference"], host["weight"]) if "weight" in host else model.balance
        balance = fetched(view.changed("balance", balance))
    if balance is not None and model.balance is None and not (balance.weight * free[..., 0]).any():
        balance = None  # Only slacks balance, which needs no border.
    point = Point(arrays["va"], arrays["vm"], holding(conditions, view.changed("pinned", None)))
    inner = ArrayJacobian(model.attempts, point, balance, converged, refine)
    states = {control.name: state for control, state in started}
    return model.once(loops_of).jacobian(model, states, inner)


def for_tensors(bundle: Bundle) -> Bundle:
    """Tables without the groups of their attachments, since tensors add by `index_add`."""
    found: Any = bundle
    if isinstance(bundle, Attachment):
        found = bundle._replace(groups=None)
    elif isinstance(bundle, dict):
        found = {name: for_tensors(part) for name, part in bundle.items()}
    elif isinstance(bundle, tuple):
        parts = [for_tensors(part) for part in bundle]
        found = tuple(parts) if type(bundle) is tuple else type(bundle)(*parts)
    return found  # type: ignore[no-any-return]


def _key(control: Formulas, field: str) -> str:
    return f"{control.name}.{field}"


def _started(controls: Any, arrays: Mapping[str, Array]) -> list[tuple[Formulas, Any]]:
    """Those of the controls whose state is among the arrays, each with it."""
    found = []
    for control in controls:
        parts = [arrays.get(_key(control, name)) for name in control.state_type._fields]
        if any(part is not None for part in parts):
            found.append((control, control.state_type(*parts)))
    return found
