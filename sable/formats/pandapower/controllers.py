"""A net's tap and shunt controllers as settings of the grid's devices. Others are only named."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.formats.pandapower.tables import WINDINGS, flags, numbers, texts
from sable.grid.devices import Regulates
from sable.grid.unmodelled import leave_out

_TAPS, _SHUNT = ("DiscreteTapControl", "ContinuousTapControl"), "DiscreteShuntController"
DER = "DERController"
_EARLIER_NAMES = {
    "element": ("trafotable", "output_element"),
    "element_index": ("tid", "transformer_index", "shunt_index", "output_element_index"),
    "vm_set_pu": ("u_set",),
    "vm_lower_pu": ("u_lower",),
    "vm_upper_pu": ("u_upper",),
}


@dataclass(frozen=True)
class Controller:
    """All that is read of a controller, so that a file's need not be built."""

    module: str
    kind: str
    attributes: dict[str, Any]

    def get(self, name: str, default: Any = None) -> Any:
        names = (name, *_EARLIER_NAMES.get(name, ()))
        return next((self.attributes[each] for each in names if each in self.attributes), default)

    def is_one_of(self, *kinds: str) -> bool:
        """A user's subclass is none of them, since it may do anything."""
        return self.module.startswith("pandapower.") and self.kind in kinds

    @property
    def table(self) -> Any:
        return "shunt" if self.kind == _SHUNT else self.get("element")

    def __str__(self) -> str:
        index = self.get("element_index")
        if not isinstance(self.table, str) or index is None:
            return self.kind
        listed = some_of(np.ravel(np.array(index, object)), 3)
        return f"{self.kind} of {self.table:.30} {listed:.60}"


class ControlRequest(NamedTuple):
    """What one controller asks of one transformer or shunt."""

    owner: str
    """How messages name the controller."""
    table: str
    element: int
    """A position in its table, as `regulated_bus` is."""
    regulated_bus: int
    band: tuple[float, float]
    continuous: bool
    end: int
    direction: int
    increment: float
    level: float


def controllers_of(net: Any) -> Iterator[tuple[str, Controller, Any]]:
    """Those in service, each with its name in messages and its level."""
    rows = net.controller[flags(net.controller, "in_service")]
    objects = rows.get("object", rows.get("controller", rows.index))  # its name before 2.2
    levels = rows.get("level", [0] * len(rows))
    for index, given, level in zip(rows.index, objects, levels, strict=True):
        controller = given if isinstance(given, Controller) else _summary(given)
        yield f"{index} ({controller})", controller, level


def read_controls(net: Any) -> list[ControlRequest]:
    """`net` is checked, and has the user's indices."""
    others = []
    controls: dict[tuple[str, int], ControlRequest] = {}
    for owner, controller, level in controllers_of(net):
        if controller.is_one_of(DER):  # `inverters` reads those.
            continue
        if not controller.is_one_of(*_TAPS, _SHUNT):
            others.append(owner)
            continue
        try:
            found = list(_controls_of(net, controller, f"controller {owner}", level))
        except (TypeError, ValueError) as error:
            raise CaseError(f"controller {owner}: {error}") from None
        for each in found:
            first = controls.setdefault((each.table, each.element), each)
            if first is not each:
                remark(each.owner, f"it is not run where {first.owner} already acts")
    if others:
        kinds = f"{', '.join(_TAPS)}, {_SHUNT} and {DER}"
        leave_out(f"controller {some_of(others)}: controllers other than {kinds} are not run")
    return list(controls.values())


def remark(owner: str, text: str) -> None:
    warn(f"{owner}: {text}", CaseWarning)


def _summary(controller: Any) -> Controller:
    kind = type(controller)
    return Controller(kind.__module__, kind.__name__, getattr(controller, "__dict__", {}))


def _controls_of(
    net: Any, controller: Controller, owner: str, level: Any
) -> Iterator[ControlRequest]:
    name = controller.table
    if name not in (*WINDINGS, "shunt"):
        raise ValueError("its element must be trafo or trafo3w")
    table, indices = net[name], np.ravel(controller.get("element_index"))
    elements = table.index.get_indexer(indices)

    def setting(attribute: str, default: Any = None) -> Floats:
        values = np.broadcast_to(np.array(controller.get(attribute, default), float), indices.shape)
        if np.isnan(values).any():
            raise ValueError(f"its {attribute} must be a number")
        return values

    if controller.kind == "DiscreteTapControl":
        low, high = setting("vm_lower_pu"), setting("vm_upper_pu")
    else:
        width = setting("tol") if name == "shunt" else 0
        low, high = setting("vm_set_pu") - width, setting("vm_set_pu") + width
    if (low > high).any():
        raise ValueError("its lower voltage is above its upper one")
    if not (controller.get("check_tap_bounds", True) and controller.get("check_step_bounds", True)):
        remark(owner, "it stays within its element's lowest and highest position all the same")
    side, increment = controller.get("side", "lv"), setting("increment", 1)
    if name != "shunt" and side not in WINDINGS[name]:
        raise ValueError(f"its side must be {' or '.join(WINDINGS[name])}")
    slack_buses = net.ext_grid.bus[net.ext_grid.in_service].to_numpy()
    for k, element in enumerate(elements.tolist()):
        if element < 0:
            remark(owner, f"net.{name} has no {indices[k]}")
            continue
        row = table.iloc[element : element + 1]
        bus = controller.get("controlled_bus") if name == "shunt" else row[f"{side}_bus"].item()
        if bus not in net.bus.index:
            raise ValueError("its bus is not in net.bus")
        if bus in slack_buses:
            remark(owner, f"it does nothing, since an ext_grid holds bus {bus}")
            continue
        if controller.get("reset_at_init") and numbers(row, "step").any():
            remark(owner, "reset_at_init has no effect; set the shunt's step to 0")
        yield ControlRequest(
            owner=owner,
            table=name,
            element=element,
            regulated_bus=net.bus.index.get_loc(bus),
            band=(low[k], high[k]),
            continuous=controller.kind == "ContinuousTapControl",
            end=int(side != "hv"),
            direction=_direction(row, name, side),
            increment=increment[k],
            level=float(np.min(level)),
        )


def _direction(row: Any, name: str, side: str) -> int:
    """The step that pandapower takes to raise the voltage."""
    if name == "shunt":
        return -int(np.sign(numbers(row, "q_mvar", 0)[0]))
    reversals = (
        texts(row, "tap_side")[0] == "hv",
        side == "hv",
        numbers(row, "tap_step_percent")[0] < 0,
        np.cos(np.deg2rad(numbers(row, "tap_step_degree", 0)[0])) < 0,
    )
    return -1 if sum(reversals) % 2 else 1


def control_columns(controls: list[ControlRequest], devices: Ints) -> dict[str, Any]:
    """Columns of a device table, whose rows stand for these elements of the controls' table."""
    count = len(devices)
    row_of = {element: row for row, element in enumerate(devices.tolist())}
    columns: dict[str, Any] = {
        "regulates": np.full(count, Regulates.NOTHING),
        "enabled": np.zeros(count, bool),
        "continuous": np.zeros(count, bool),
        "band": np.full((count, 2), np.nan),
        "regulated_bus": np.full(count, -1),
        "end": np.ones(count, np.int64),
        "direction": np.zeros(count, np.int64),
        "increment": np.ones(count),
        "level": np.full(count, np.nan),
    }
    for control in controls:
        values = control._asdict() | {"regulates": Regulates.VOLTAGE, "enabled": True}
        for name, column in columns.items():
            column[row_of[control.element]] = values[name]
    return columns
