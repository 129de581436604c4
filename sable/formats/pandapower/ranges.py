"""How far taps and shunt steps can move, and what moves them, as the grid's device tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.formats.pandapower.controllers import ControlRequest, control_columns, remark
from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.shunts import Shunts
from sable.formats.pandapower.steps import Steps
from sable.formats.pandapower.tables import WINDINGS, numbers
from sable.formats.pandapower.transformers import MOST_POSITIONS, Transformers
from sable.grid.devices import ShuntSteps, SwitchedShunts, TapChangers, TapSteps
from sable.grid.elements import Elements
from sable.grid.tables import Branches

_Columns = dict[str, Any]
_POINTS_IN_A_STEP = 32  # The solver joins them by straight lines, but the ratio is a curve.
_GAPS = "its characteristic table lacks some positions of its range"


def tap_ranges(
    converted: Conversion, elements: dict[str, Elements], branches: Branches
) -> dict[str, Any]:
    """`tap_changers` and `tap_steps` for a `Network`. `elements` learn their `device`."""
    changers: list[_Columns] = []
    steps: list[_Columns] = []
    for name, which in ((name, which) for name in WINDINGS for which in (0, 1)):
        count, table = sum(len(each["branch"]) for each in changers), converted.net[name]
        model: Transformers = elements[name].model
        own, tap = model.changers[which], ("tap", "tap2")[which]
        ends = np.stack([numbers(table, f"{tap}_{end}") for end in ("min", "max")], axis=1)
        obstacle = np.where(_is_range(ends), own.why_idle, f"{tap}_min and {tap}_max give no range")
        obstacle = np.where(_has_gaps(own.table, ends, obstacle), _GAPS, obstacle)
        chosen = np.flatnonzero(obstacle == "")
        controls = _runnable(converted, name, obstacle) if which == 0 else []
        _warn_of_other_windings(controls, model)
        slides = np.isin(chosen, [control.element for control in controls if control.continuous])
        slides &= ~model.short_circuit_steps.listed[chosen]
        device, position = _every_position(ends[chosen], np.where(slides, _POINTS_IN_A_STEP, 1))
        rows = elements[name].row.reshape(model.sn_mva.shape)
        at = _at_positions(model, which, chosen[device], position, rows, branches)
        first = np.flatnonzero(np.diff(device, prepend=-1))
        extremes = np.stack([first, np.append(first, len(device))[1:] - 1], axis=1)
        changers.append(
            {
                "branch": at.pop("branch")[first],
                "position": np.where(np.isnan(own.position), own.neutral, own.position)[chosen],
                "position_range": ends[chosen],
                "tap_range": at["tap"][extremes],
                "shift_range": at["shift"][extremes],
                "name": _names(name, elements[name], chosen),
                **control_columns(controls, chosen, converted.column),
            }
        )
        even = (own.side == 0) & (own.angle == 0) & ~own.ideal & ~own.at_star_point
        listed = ~(even & ~model.short_circuit_steps.listed)[chosen][device]
        at |= {"changer": count + device, "position": position}
        steps.append({column: values[listed] for column, values in at.items()})
        if which == 0:
            elements[name] = _with_devices(elements[name], chosen, count)
    return {
        "tap_changers": TapChangers(**_joined(changers)),
        "tap_steps": TapSteps(**_joined(steps)),
    }


def _runnable(converted: Conversion, name: str, obstacle: Any) -> list[ControlRequest]:
    """The controls of a table's elements. `obstacle` says why an element cannot move, if so."""
    controls = [control for control in converted.controls if control.table == name]
    for control in controls:
        if reason := obstacle[control.element]:
            index = converted.net[name].index[control.element]
            remark(control.owner, f"it cannot move {name} {index}, since {reason}")
    return [control for control in controls if not obstacle[control.element]]


def _warn_of_other_windings(controls: list[ControlRequest], model: Transformers) -> None:
    for control in controls:
        if control.table == "trafo3w" and model.short_circuit_steps.listed[control.element]:
            remark(
                control.owner, "only the tapped winding's impedance follows the positions it takes"
            )


def _names(name: str, elements: Elements, chosen: Ints) -> Any:
    return np.array([f"{name} {index}" for index in elements.index[chosen]], object)


def _with_devices(elements: Elements, chosen: Ints, first: int) -> Elements:
    device = np.full(len(elements.index), -1)
    device[chosen] = first + np.arange(len(chosen))
    return replace(elements, device=device)


def _at_positions(
    model: Transformers,
    which: int,
    elements: Ints,
    position: Floats,
    rows: Ints,
    branches: Branches,
) -> _Columns:
    """The tapped branch's parameters, with any ratio at its to end moved to its from end."""
    positions = [changers.position[elements] for changers in model.changers]
    positions[which] = position
    winding = model.changers[which].side[elements] * (rows.shape[1] == 3)
    at_from, at_to, shift, factor, added_b = (
        part[np.arange(len(elements)), winding] for part in model.change(elements, *positions)
    )
    row = rows[elements, winding]
    impedance = (branches.r[row] + 1j * branches.x[row]) * factor * at_to**2
    return {
        "branch": row,
        "tap": branches.tap[row] * at_from / at_to,
        "shift": branches.shift[row] + shift,
        "r": impedance.real,
        "x": impedance.imag,
        "b": (branches.b[row] + added_b) / at_to**2,
        "g": branches.g[row] / at_to**2,
    }


def shunt_ranges(converted: Conversion, elements: dict[str, Elements]) -> dict[str, Any]:
    """`switched_shunts` and `shunt_steps` for a `Network`. `elements` learn their `device`."""
    shunts = elements["shunt"]
    model: Shunts = shunts.model
    highest = numbers(converted.net.shunt, "max_step")
    ends = np.stack([np.zeros_like(highest), highest], axis=1)
    reasons = ["it is out of service", "max_step gives no range"]
    obstacle = np.select([model.scale == 0, ~_is_range(ends)], reasons, "")
    obstacle = np.where(_has_gaps(model.steps, ends.clip(1), obstacle), _GAPS, obstacle)
    controls = _runnable(converted, "shunt", obstacle)
    controlled = np.isin(np.arange(len(ends)), [control.element for control in controls])
    chosen = np.flatnonzero((obstacle == "") & (controlled | (highest > 1)))
    elements["shunt"] = _with_devices(shunts, chosen, 0)
    regulation = control_columns(controls, chosen, converted.column)
    del regulation["end"]
    stored = model.power(chosen, model.step[chosen]).conj()
    extremes = model.power(chosen[:, None], ends[chosen]).conj()
    device, position = _every_position(ends[chosen])
    tabled = model.steps.listed[chosen][device]
    device, position = device[tabled], position[tabled]
    listed = model.power(chosen[device], position).conj()
    return {
        "switched_shunts": SwitchedShunts(
            bus=shunts.row[chosen],
            gs=stored.real,
            bs=stored.imag,
            position=model.step[chosen],
            position_range=ends[chosen],
            gs_range=extremes.real,
            bs_range=extremes.imag,
            name=_names("shunt", shunts, chosen),
            **regulation,
        ),
        "shunt_steps": ShuntSteps(shunt=device, position=position, gs=listed.real, bs=listed.imag),
    }


def _is_range(ends: Floats) -> Bools:
    span = ends[:, 1] - ends[:, 0]
    return (span >= 1) & (span < MOST_POSITIONS)


def _has_gaps(steps: Steps, ends: Floats, obstacle: Any) -> Bools:
    listed = np.flatnonzero(steps.listed & (obstacle == ""))
    device, position = _every_position(ends[listed])
    missing = np.isnan(steps.at(listed[device], position)).any(axis=1)
    return np.isin(np.arange(len(ends)), listed[device[missing]])


def _every_position(ends: Floats, in_a_step: Any = 1) -> tuple[Ints, Floats]:
    """Each device's number, repeated for each of its positions, and those."""
    in_a_step = np.broadcast_to(in_a_step, len(ends))
    counts = (ends[:, 1] - ends[:, 0]).astype(np.int64) * in_a_step + 1
    device = np.repeat(np.arange(len(ends)), counts)
    place = np.arange(len(device)) - (np.cumsum(counts) - counts)[device]
    return device, ends[device, 0] + place / in_a_step[device]


def _joined(parts: list[_Columns]) -> _Columns:
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}
