"""How far taps and shunt steps can move, as the grid's device tables."""

from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.devices import ShuntSteps, SwitchedShunts, TapChangers, TapSteps
from sable.grid.elements import Elements
from sable.grid.tables import Branches
from sable.io.pandapower.shunts import Shunts
from sable.io.pandapower.tables import WINDINGS, numbers, texts
from sable.io.pandapower.transformers import MOST_POSITIONS, Transformers

_Columns = dict[str, Any]


def tap_ranges(net: Any, elements: dict[str, Elements], branches: Branches) -> dict[str, Any]:
    """`tap_changers` and `tap_steps` for a `Network`."""
    changers: list[_Columns] = []
    steps: list[_Columns] = []
    for name in WINDINGS:
        model: Transformers = elements[name].model
        rows = elements[name].row.reshape(model.sn_mva.shape)
        for which, tap in enumerate(("tap", "tap2")):
            own = model.changers[which]
            ends = np.stack([numbers(net[name], f"{tap}_{end}") for end in ("min", "max")], axis=1)
            chosen = np.flatnonzero((own.why_idle == "") & _is_range(ends))
            device, position = _every_position(ends[chosen])
            at = _at_positions(model, which, chosen[device], position, rows, branches)
            first = np.flatnonzero(np.diff(device, prepend=-1))
            extremes = np.stack([first, np.append(first, len(device))[1:] - 1], axis=1)
            count = sum(len(each["branch"]) for each in changers)
            changers.append(
                {
                    "branch": at.pop("branch")[first],
                    "position": own.position[chosen],
                    "position_range": ends[chosen],
                    "tap_range": at["tap"][extremes],
                    "shift_range": at["shift"][extremes],
                    "name": texts(net[name], "name")[chosen],
                }
            )
            even = (own.side == 0) & (own.angle == 0) & ~own.ideal & ~own.at_star_point
            listed = ~(even & ~model.short_circuit_steps.listed)[chosen][device]
            at |= {"changer": count + device, "position": position}
            steps.append({column: values[listed] for column, values in at.items()})
    return {
        "tap_changers": TapChangers(**_joined(changers)),
        "tap_steps": TapSteps(**_joined(steps)),
    }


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


def shunt_ranges(net: Any, shunts: Elements) -> dict[str, Any]:
    """`switched_shunts` and `shunt_steps` for a `Network`."""
    model: Shunts = shunts.model
    highest = numbers(net.shunt, "max_step")
    ends = np.stack([np.zeros_like(highest), highest], axis=1)
    chosen = np.flatnonzero((model.scale != 0) & _is_range(ends) & (highest > 1))
    stored = model.power(chosen, model.step[chosen]).conj()
    extremes = model.power(chosen[:, None], ends[chosen]).conj()
    device, position = _every_position(ends[chosen])
    device, position = (each[model.steps.listed[chosen][device]] for each in (device, position))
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
            name=texts(net.shunt, "name")[chosen],
        ),
        "shunt_steps": ShuntSteps(shunt=device, position=position, gs=listed.real, bs=listed.imag),
    }


def _is_range(ends: Floats) -> Any:
    span = ends[:, 1] - ends[:, 0]
    return (span >= 1) & (span < MOST_POSITIONS)


def _every_position(ends: Floats) -> tuple[Ints, Floats]:
    """Each device's number, repeated for each of its positions, and those."""
    counts = (ends[:, 1] - ends[:, 0]).astype(np.int64) + 1
    device = np.repeat(np.arange(len(ends)), counts)
    return device, ends[device, 0] + np.arange(len(device)) - (np.cumsum(counts) - counts)[device]


def _joined(parts: list[_Columns]) -> _Columns:
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}
