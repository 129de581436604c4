"""The elements that the three main tables sum up or stand for, and the devices that adjust them.

These tables say what could change. The grid as it stands is all in `buses`, `gens` and `branches`.
All values are per unit and radians.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.grid.columns import ColumnTable, Texts, optional


class Regulates(IntEnum):
    """What a tap changer or a switched shunt keeps within its band."""

    NOTHING = 0
    VOLTAGE = 1
    ACTIVE_POWER = 2
    REACTIVE_POWER = 3


@dataclass(frozen=True, eq=False, repr=False)
class TapChangers(ColumnTable):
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
class TapSteps(ColumnTable):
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
    branch: Ints = optional(-1)
    """-1 for the changer's own branch, or the row of another that its position changes, such as a
    further leg of a three-winding transformer."""


@dataclass(frozen=True, eq=False, repr=False)
class SwitchedShunts(ColumnTable):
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
class ShuntSteps(ColumnTable):
    """A switched shunt's whole admittance at each position, together and in ascending position."""

    shunt: Ints
    """The row in `SwitchedShunts`."""
    position: Floats = optional(np.nan)
    gs: Floats = optional(0.0)
    bs: Floats = optional(0.0)


@dataclass(frozen=True, eq=False, repr=False)
class DcLines(ColumnTable):
    """One row for each DC line. Its two ends are generator rows of the kind DC_TERMINAL."""

    from_gen: Ints
    to_gen: Ints
    name: Texts = optional("")
    p_min: Floats = optional(np.nan)
    p_max: Floats = optional(np.nan)
    """Bounds on its flow, or NaN if the source gives none. The flow is what the sending end draws,
    and is negative if that is the to end."""
    loss: Floats = optional(np.nan, 3)
    """(n, 3): the losses that vary with 1, P and P², where the from end draws P. If they are NaN,
    each end gives what a scenario says."""
    reverse_loss: Floats = optional(np.nan, 3)
    """The same where the to end draws P."""
    standby: Floats = optional(np.nan, 2)
    """(n, 2): what each end draws once it has lost the other, if it then goes on with its reactive
    power. NaN for one that stops."""
    q_per_p: Floats = optional(np.nan, 2, 2)
    """(n, 2, 2): for each end with a power factor, qg / pg while it draws and while it gives."""
    bridges: Floats = optional(np.nan, 2, 3)
    """(n, 2, 3): for each end whose reactive power follows the bridge equations, the constants of
    `converters.reactive_demand`."""
    droop: Floats = optional(0.0)
    """Unless this is 0, the line emulates an AC line. Within its bounds, its flow is
    p0 + droop·(va[from] - va[to])."""
    p0: Floats = optional(0.0)

    @property
    def gens(self) -> Ints:
        """(n, 2): `from_gen` and `to_gen`."""
        return np.stack([self.from_gen, self.to_gen], axis=1)

    @property
    def follows_voltages(self) -> Bools:
        """(n,): the lines whose power only a power flow can tell."""
        return np.asarray(np.isfinite(self.bridges).any(axis=(1, 2)) | (self.droop != 0))

    @property
    def derives_q(self) -> Bools:
        """(n, 2): the ends whose reactive power follows the bridge equations or a power factor."""
        return np.asarray(np.isfinite(self.bridges[..., 0]) | np.isfinite(self.q_per_p[..., 0]))

    @property
    def has_known_losses(self) -> Bools:
        return np.asarray(np.isfinite(self.loss + self.reverse_loss).all(axis=1))


@dataclass(frozen=True, eq=False, repr=False)
class CapabilityPoints(ColumnTable):
    """The points of the generators' capability curves, together and in ascending active power.

    Straight lines join them, and beyond the ends the limits stay level. A curve takes the place of
    its generator's `qg_min` and `qg_max`.
    """

    gen: Ints
    p: Floats = optional(0.0)
    q_min: Floats = optional(0.0)
    q_max: Floats = optional(0.0)


@dataclass(frozen=True, eq=False, repr=False)
class StandbyUnits(ColumnTable):
    """The SVCs that give nothing until the voltage that they regulate leaves a band."""

    gen: Ints
    band: Floats = optional(np.nan, 2)
    """(n, 2): the lowest and highest voltage at which it stays on standby."""
    vg: Floats = optional(np.nan, 2)
    """(n, 2): the set point that it then holds, if the voltage was too low or too high."""


@dataclass(frozen=True, eq=False, repr=False)
class Inverters(ColumnTable):
    """One row for each generator whose power follows curves under the option `controls`."""

    gen: Ints
    s_max: Floats = optional(np.inf)
    """The most apparent power."""
    keeps_p: Bools = optional(False)
    """Whether the reactive power gives way at `s_max`. Otherwise the active power does."""
    never_draws: Bools = optional(False)
    """Whether a negative schedule counts as 0, as in pandapower."""
    fault: Texts = optional("")
    """Why its source's curves are not known, if they are not. It then cannot be controlled."""


@dataclass(frozen=True, eq=False, repr=False)
class VoltVar(ColumnTable):
    """One row for each volt/var curve. It is straight between its points, and level beyond them."""

    gen: Ints
    vm: Floats
    """(n, points), rising."""
    q: Floats
    """(n, points): the generator's reactive power there."""


@dataclass(frozen=True, eq=False, repr=False)
class VoltWatt(ColumnTable):
    """The same for the active power."""

    gen: Ints
    vm: Floats
    share: Floats
    """(n, points): the share of its schedule that the generator gives."""
    rated: Floats = optional(np.nan)
    """Unless this is NaN, the generator gives its schedule, but at most that share of this."""


class InverterCurveKind(IntEnum):
    """A range of reactive power or a power factor, and what it follows.

    A power factor runs from 0 to 2. Below 1 the inverter delivers reactive power, and above 1 it
    absorbs it, so that 1.05 stands for 0.95 absorbing.
    """

    RANGE_BY_POWER = 0
    RANGE_BY_VOLTAGE = 1
    FACTOR_BY_POWER = 2
    FACTOR_BY_VOLTAGE = 3

    @property
    def by_voltage(self) -> bool:
        return self.name.endswith("VOLTAGE")


@dataclass(frozen=True, eq=False, repr=False)
class InverterPoints(ColumnTable):
    """The points of the inverters' curves that are no inputs. Each curve's are in ascending `x`."""

    gen: Ints
    kind: Ints = optional(InverterCurveKind.RANGE_BY_POWER)
    x: Floats = optional(0.0)
    """An active power or a voltage. Two points at the same one make a jump."""
    low: Floats = optional(0.0)
    """The lowest reactive power, or the power factor."""
    high: Floats = optional(0.0)


class PartKind(IntEnum):
    LOAD = 0
    FIXED_SHUNT = 1
    SWITCHED_SHUNT = 2


@dataclass(frozen=True, eq=False, repr=False)
class BusParts(ColumnTable):
    """The single loads and shunts, as the source lists them. `assemble` sums them into `Buses`.

    Once a bus's load has been changed, each of its loads still stands for the same share of it.
    """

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
    terms: Floats = optional(0.0, 3, 2)
    """(n, 3, 2): a load's power that varies with 1, Vm and Vm², each for (P, Q); 0 for a shunt.
    If this is left out, every load has a constant power."""

    def _derived(self, left_out: set[str]) -> dict[str, Any]:
        if "terms" not in left_out:
            return {}
        power = np.where(self.kind == PartKind.LOAD, self.value, 0)
        terms = np.zeros((self.n_rows, 3, 2))
        terms[:, 0] = np.c_[power.real, power.imag]
        return {"terms": terms}


class LimitKind(IntEnum):
    """What a limit bounds."""

    ACTIVE_POWER = 0
    APPARENT_POWER = 1
    CURRENT = 2


@dataclass(frozen=True, eq=False, repr=False)
class Limits(ColumnTable):
    """One row for each limit of a branch."""

    branch: Ints
    value: Floats = optional(np.inf)
    kind: Ints = optional(LimitKind.APPARENT_POWER)
    end: Ints = optional(-1)
    """0 for the from end, 1 for the to end, and -1 for both."""
    duration: Floats = optional(np.nan)
    """For how many seconds a flow may stay up to it: infinite if for ever, and NaN if not said."""
    rating_set: Ints = optional(0)
    """1 to 3 for ratings A, B and C, more for a source's further sets, and otherwise 0."""


@dataclass(frozen=True, eq=False, repr=False)
class SourceTable(ColumnTable):
    """Where the elements of a pandapower or PyPSA table lie in the grid, in that table's order."""

    index: Any
    """pandapower's indices or PyPSA's names."""
    row: Ints
    """Each one's bus column, generator row or branch row. A second axis lists several."""


DEVICE_TABLES: dict[str, type[ColumnTable]] = {
    "tap_changers": TapChangers,
    "tap_steps": TapSteps,
    "switched_shunts": SwitchedShunts,
    "shunt_steps": ShuntSteps,
    "dc_lines": DcLines,
    "bus_parts": BusParts,
    "further_limits": Limits,
    "capability": CapabilityPoints,
    "standby": StandbyUnits,
    "inverters": Inverters,
    "volt_var": VoltVar,
    "volt_watt": VoltWatt,
    "inverter_points": InverterPoints,
}
"""The tables that a grid may lack, by their names in `Equipment`."""
