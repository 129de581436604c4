"""How far taps and shunt steps can move, and what moves them, as the grid's device tables."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.formats.pandapower.controllers import ControlRequest, control_columns, remark
from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.elements import BranchElements, ShuntElements, TransformerElements
from sable.formats.pandapower.tables import (
    Characteristics,
    Strings,
    element_names,
    indices,
    numbers,
)
from sable.formats.pandapower.transformers import MOST_POSITIONS, TAP_PREFIXES, Transformers
from sable.grid.columns import stacked
from sable.grid.devices import ShuntSteps, SwitchedShunts, TapChangers, TapSteps
from sable.grid.tables import Branches

_POINTS_IN_A_STEP = 32  # The solver joins them by straight lines, but the ratio is a curve.
_GAPS = "its characteristic table lacks some positions of its range"


def read_tap_changers(
    converted: Conversion, connections: dict[str, BranchElements], branches: Branches
) -> tuple[TapChangers, TapSteps, dict[str, TransformerElements]]:
    """The changers that can move: in each table all first ones, and then all second ones."""
    changers, steps, transformers = [TapChangers.none()], [TapSteps.none()], {}
    for name, model in converted.transformers.items():
        elements = connections[name]
        rows = elements.row.reshape(model.sn_mva.shape)
        for which in (0, 1):
            first_row = sum(each.n_rows for each in changers)
            chosen, movable, listed = _tap_changers(converted, name, which, rows, branches)
            changers.append(movable)
            steps.append(replace(listed, changer=first_row + listed.changer))
            if which == 0:
                device = _device_rows(elements.n_rows, chosen, first_row)
                transformers[name] = TransformerElements(
                    **elements.columns(), model=model, device=device
                )
    return stacked(*changers), stacked(*steps), transformers


def _tap_changers(
    converted: Conversion, name: str, which: int, rows: Ints, branches: Branches
) -> tuple[Ints, TapChangers, TapSteps]:
    """The transformers of a table whose first or second changer can move, and those changers."""
    table, model, tap = converted.net[name], converted.transformers[name], TAP_PREFIXES[which]
    own = model.changers[which]
    ends = np.stack([numbers(table, f"{tap}_min"), numbers(table, f"{tap}_max")], axis=1)
    obstacle = np.where(_is_range(ends), own.why_idle, f"{tap}_min and {tap}_max give no range")
    obstacle = np.where(_has_gaps(own.table, ends, obstacle), _GAPS, obstacle)
    chosen = np.flatnonzero(obstacle == "")
    controls = _runnable(converted, name, obstacle) if which == 0 else []
    changes_impedance = model.short_circuit_steps.listed
    continuous = np.isin(chosen, [control.element for control in controls if control.continuous])
    in_a_step = np.where(continuous & ~changes_impedance[chosen], _POINTS_IN_A_STEP, 1)
    device, position = _every_position(ends[chosen], in_a_step)
    winding = own.side[chosen[device]] if name == "trafo3w" else np.zeros(len(device), np.int64)
    at_winding = partial(_at_positions, model, which, chosen[device], position, rows, branches)
    branch, parameters = at_winding(winding)
    lowest = np.searchsorted(device, np.arange(len(chosen)), side="left")
    highest = np.searchsorted(device, np.arange(len(chosen)), side="right") - 1
    extremes = np.stack([lowest, highest], axis=1)
    changers = TapChangers(
        branch=branch[lowest],
        position=np.where(np.isnan(own.position), own.neutral, own.position)[chosen],
        position_range=ends[chosen],
        tap_range=parameters["tap"][extremes],
        shift_range=parameters["shift"][extremes],
        name=element_names(name, indices(table)[chosen]),
        **control_columns(controls, chosen),
    )
    # A plain ratio at the from end moves in even steps, which its range describes in full.
    even = (own.side == 0) & (own.angle == 0) & ~own.ideal & ~own.at_star_point & ~changes_impedance
    steps = [TapSteps(device, position, **parameters).take(~even[chosen][device])]
    # A table of short-circuit voltages changes all three legs of a star.
    for further in range(1, rows.shape[1]):
        branch, parameters = at_winding((winding + further) % rows.shape[1])
        listed = TapSteps(device, position, branch=branch, **parameters)
        steps.append(listed.take(changes_impedance[chosen][device] & (which == 0)))
    return chosen, changers, stacked(*steps)


def _runnable(converted: Conversion, name: str, obstacle: Strings) -> list[ControlRequest]:
    """The controls of a table's elements. `obstacle` says why an element cannot move, if so."""
    controls = [control for control in converted.controls if control.table == name]
    for control in controls:
        if reason := obstacle[control.element]:
            index = converted.net[name].index[control.element]
            remark(control.owner, f"it cannot move {name} {index}, since {reason}")
    return [control for control in controls if not obstacle[control.element]]


def _device_rows(count: int, chosen: Ints, first_row: int) -> Ints:
    device = np.full(count, -1)
    device[chosen] = first_row + np.arange(len(chosen))
    return device


def _at_positions(
    model: Transformers,
    which: int,
    elements: Ints,
    position: Floats,
    rows: Ints,
    branches: Branches,
    winding: Ints,
) -> tuple[Ints, dict[str, Any]]:
    """A winding's branch and its parameters, with any ratio at its to end moved to its from end."""
    positions = [changers.position[elements] for changers in model.changers]
    positions[which] = position
    at_from, at_to, shift, factor, added = (
        part[np.arange(len(elements)), winding] for part in model.change(elements, *positions)
    )
    row = rows[elements, winding]
    impedance = (branches.r[row] + 1j * branches.x[row]) * factor * at_to**2
    return row, {
        "tap": branches.tap[row] * at_from / at_to,
        "shift": branches.shift[row] + shift,
        "r": impedance.real,
        "x": impedance.imag,
        "b": (branches.b[row] + added.imag) / at_to**2,
        "g": (branches.g[row] + added.real) / at_to**2,
    }


def read_switched_shunts(converted: Conversion) -> tuple[SwitchedShunts, ShuntSteps, ShuntElements]:
    """The shunts that have a controller or more than one step, and where all shunts lie."""
    table, model = converted.net.shunt, converted.shunts
    bus = table.bus.to_numpy(np.int64)
    highest = numbers(table, "max_step")
    ends = np.stack([np.zeros_like(highest), highest], axis=1)
    reasons = ["it is out of service", "max_step gives no range"]
    obstacle = np.select([model.scale == 0, ~_is_range(ends)], reasons, "")
    obstacle = np.where(_has_gaps(model.steps, ends.clip(1), obstacle), _GAPS, obstacle)
    controls = _runnable(converted, "shunt", obstacle)
    controlled = np.isin(np.arange(len(ends)), [control.element for control in controls])
    chosen = np.flatnonzero((obstacle == "") & (controlled | (highest > 1)))

    regulation = control_columns(controls, chosen)
    del regulation["end"]
    stored = model.power(chosen, model.step[chosen]).conj()
    extremes = model.power(chosen[:, None], ends[chosen]).conj()
    switched = SwitchedShunts(
        bus=bus[chosen],
        gs=stored.real,
        bs=stored.imag,
        position=model.step[chosen],
        position_range=ends[chosen],
        gs_range=extremes.real,
        bs_range=extremes.imag,
        name=element_names("shunt", indices(table)[chosen]),
        **regulation,
    )
    device, position = _every_position(ends[chosen])
    admittance = model.power(chosen[device], position).conj()
    steps = ShuntSteps(device, position, admittance.real, admittance.imag)
    elements = ShuntElements(
        indices(table),
        converted.place[bus],
        bus=bus,
        shunt=model.all_power(model.step),
        model=model,
        device=_device_rows(len(table), chosen, 0),
    )
    return switched, steps.take(model.steps.listed[chosen][device]), elements


def _is_range(ends: Floats) -> Bools:
    span = ends[:, 1] - ends[:, 0]
    return (span >= 1) & (span < MOST_POSITIONS)


def _has_gaps(steps: Characteristics, ends: Floats, obstacle: Strings) -> Bools:
    listed = np.flatnonzero(steps.listed & (obstacle == ""))
    device, position = _every_position(ends[listed])
    missing = np.isnan(steps.at(listed[device], position)).any(axis=1)
    return np.isin(np.arange(len(ends)), listed[device[missing]])


def _every_position(ends: Floats, in_a_step: Ints | int = 1) -> tuple[Ints, Floats]:
    """Each device's number, repeated for each of its positions, and those."""
    points = np.broadcast_to(in_a_step, len(ends))
    counts = (ends[:, 1] - ends[:, 0]).astype(np.int64) * points + 1
    device = np.repeat(np.arange(len(ends)), counts)
    place = np.arange(len(device)) - (np.cumsum(counts) - counts)[device]
    return device, ends[device, 0] + place / points[device]
