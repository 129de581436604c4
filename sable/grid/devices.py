"""Equipment that spans or adjusts rows of the three main tables, per unit and radians.

These tables say what could change. The grid as it stands is all in `buses`, `gens` and `branches`.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.grid.columns import Table, Texts, check_rows, optional


class Regulates(IntEnum):
    """What a tap changer or a switched shunt keeps within its band."""

    NOTHING = 0
    VOLTAGE = 1
    ACTIVE_POWER = 2
    REACTIVE_POWER = 3


@dataclass(frozen=True, eq=False, repr=False)
class TapChangers(Table):
    """One row for each tap changer or phase shifter. A branch may have several."""

    branch: Ints
    position: Floats = optional(np.nan)
    """The stored one, in the source's numbering. It may lie between two steps."""
    position_range: Floats = optional(np.nan, 2)
    """(n, 2): the lowest and the highest. The steps are 1 apart."""
    tap_range: Floats = optional(np.nan, 2)
    """(n, 2): the branch's `tap` at those two positions; NaN if this device leaves it alone.
    The steps between are even, unless `TapSteps` lists them."""
    shift_range: Floats = optional(np.nan, 2)
    """(n, 2): the same for `shift`."""
    regulates: Ints = optional(Regulates.NOTHING)
    enabled: Bools = optional(False)
    """Whether the source lets it move by itself."""
    continuous: Bools = optional(False)
    band: Floats = optional(np.nan, 2)
    """(n, 2): the lowest and highest voltage or power that it accepts."""
    regulated_bus: Ints = optional(-1)
    """The column of the bus whose voltage it regulates, or -1."""
    end: Ints = optional(1)
    """0 for the from end and 1 for the to end: the side on which the regulated bus lies, or
    where the power into the branch is measured."""
    name: Texts = optional("")
    direction: Ints = optional(0)
    """1 or -1: the step in position that raises what it regulates. 0 leaves that to Sable."""
    level: Floats = optional(np.nan)
    """Devices of one level move together, the lowest first. NaN leaves the order to Sable."""
    increment: Floats = optional(1.0)
    """How many positions it moves at a time."""


@dataclass(frozen=True, eq=False, repr=False)
class TapSteps(Table):
    """A branch's parameters at each position, where the steps are uneven or change the impedance.

    A changer's rows are together and in ascending position. NaN leaves a parameter alone.
    """

    changer: Ints
    """The row in `TapChangers`."""
    position: Floats = optional(np.nan)
    tap: Floats = optional(np.nan)
    shift: Floats = optional(np.nan)
    r: Floats = optional(np.nan)
    x: Floats = optional(np.nan)
    b: Floats = optional(np.nan)
    g: Floats = optional(np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class SwitchedShunts(Table):
    """One row for each shunt in service that has steps or a range."""

    bus: Ints
    gs: Floats = optional(0.0)
    bs: Floats = optional(0.0)
    """Its stored admittance, which is part of `Buses.shunt`."""
    position: Floats = optional(np.nan)
    position_range: Floats = optional(np.nan, 2)
    """(n, 2): the lowest and the highest. The steps are 1 apart."""
    gs_range: Floats = optional(0.0, 2)
    bs_range: Floats = optional(np.nan, 2)
    """(n, 2): at those positions. The steps between are even, unless `ShuntSteps` lists them."""
    regulates: Ints = optional(Regulates.NOTHING)
    enabled: Bools = optional(False)
    """Whether the source lets it move by itself."""
    continuous: Bools = optional(False)
    band: Floats = optional(np.nan, 2)
    """(n, 2): the lowest and highest voltage that it accepts."""
    regulated_bus: Ints = optional(-1)
    """The column of the bus whose voltage it regulates, or -1 for its own."""
    name: Texts = optional("")
    direction: Ints = optional(0)
    """With `level` and `increment`, as in `TapChangers`."""
    level: Floats = optional(np.nan)
    increment: Floats = optional(1.0)


@dataclass(frozen=True, eq=False, repr=False)
class ShuntSteps(Table):
    """A switched shunt's whole admittance at each position, together and in ascending position."""

    shunt: Ints
    """The row in `SwitchedShunts`."""
    position: Floats = optional(np.nan)
    gs: Floats = optional(0.0)
    bs: Floats = optional(0.0)


@dataclass(frozen=True, eq=False, repr=False)
class DcLines(Table):
    """One row for each DC line. Its two ends are generator rows of the kind DC_TERMINAL."""

    from_gen: Ints
    to_gen: Ints
    name: Texts = optional("")


class PartKind(IntEnum):
    LOAD = 0
    FIXED_SHUNT = 1
    SWITCHED_SHUNT = 2


@dataclass(frozen=True, eq=False, repr=False)
class BusParts(Table):
    """The single loads and shunts whose sums are in `Buses`, if the source tells them apart."""

    bus: Ints
    kind: Ints = optional(PartKind.LOAD)
    value: Complexes = optional(0j)
    """A load's power at 1 per unit, or a shunt's admittance; 0 if it is out of service."""
    bus_id: Ints = optional(-1)
    """As `Generators.bus_id`."""
    text_id: Texts = optional("")
    name: Texts = optional("")
    switched_shunt: Ints = optional(-1)
    """Its row in `SwitchedShunts`, or -1."""


DEVICE_TABLES: dict[str, type[Table]] = {
    "tap_changers": TapChangers,
    "tap_steps": TapSteps,
    "switched_shunts": SwitchedShunts,
    "shunt_steps": ShuntSteps,
    "dc_lines": DcLines,
    "bus_parts": BusParts,
}
"""By their names in `Network`."""

_POINTERS = (  # table, column, the table that it points into, its lowest value
    ("tap_changers", "branch", "branches", 0),
    ("tap_changers", "regulated_bus", "buses", -1),
    ("tap_steps", "changer", "tap_changers", 0),
    ("switched_shunts", "bus", "buses", 0),
    ("switched_shunts", "regulated_bus", "buses", -1),
    ("shunt_steps", "shunt", "switched_shunts", 0),
    ("dc_lines", "from_gen", "gens", 0),
    ("dc_lines", "to_gen", "gens", 0),
    ("bus_parts", "bus", "buses", 0),
    ("bus_parts", "switched_shunt", "switched_shunts", -1),
)


def check_devices(net: Any) -> None:
    """Refuse a device that names a row which the grid does not have."""
    for table, column, target, lowest in _POINTERS:
        rows = getattr(getattr(net, table), column)
        check_rows(f"{table}.{column}", rows, getattr(net, target).n_rows, lowest)
