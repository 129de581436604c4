"""Shunts and static var compensators, and what they draw at each step or firing angle."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.formats.pandapower.tables import (
    Characteristics,
    bus_kv,
    flags,
    mention,
    numbers,
    read_characteristics,
    refuse,
    running,
)

_BISECTIONS = 50


class Shunts(NamedTuple):
    """One entry for each row of `net.shunt`."""

    step: Floats
    per_step: Complexes
    """p_mw + j q_mvar at the rated voltage."""
    steps: Characteristics
    """p_mw and q_mvar of those with a characteristic table."""
    scale: Floats
    """From those to per unit at 1 p.u. It is 0 for what is out of service."""

    def power(self, elements: Ints, step: Floats) -> Complexes:
        """What these draw at 1 p.u., per unit; NaN at a step that their table lacks."""
        listed = self.steps.at(elements, step) @ [1, 1j]
        listed = np.where((step == 0) & np.isnan(listed), 0, listed)
        power = np.where(self.steps.listed[elements], listed, step * self.per_step[elements])
        return np.where(self.scale[elements] != 0, power * self.scale[elements], 0)

    def all_power(self, step: Floats) -> Complexes:
        """The same for the whole table."""
        return self.power(np.arange(len(self.step)), step)


def take_over_shunts(net: Any) -> Shunts:
    """Read the table, and rewrite each shunt as one plain step.

    pandapower would mix those with a characteristic table and those without wrongly.
    """
    table, on = net.shunt, running(net, "shunt")
    steps = read_characteristics(net, "shunt", "step_dependency_table", "step", ["p_mw", "q_mvar"])
    for column in ("p_mw", "q_mvar"):
        wrong = on & ~steps.listed & ~np.isfinite(numbers(table, column))
        refuse("shunt", table.index, wrong, f"{column} must be a finite number")
    unused = np.isfinite(numbers(table, "id_characteristic_table"))
    unused &= on & ~flags(table, "step_dependency_table")
    remark = "id_characteristic_table has no effect unless step_dependency_table is True"
    mention("shunt", table.index, unused, remark)
    base_kv = bus_kv(net, table.bus)
    rated_kv = numbers(table, "vn_kv", base_kv)
    refuse("shunt", table.index, on & ~(rated_kv > 0), "vn_kv must be positive")
    shunts = Shunts(
        step=numbers(table, "step"),
        per_step=numbers(table, "p_mw") + 1j * numbers(table, "q_mvar"),
        steps=steps,
        scale=np.where(on, (base_kv / rated_kv) ** 2 / net.sn_mva, 0),
    )
    power = shunts.all_power(shunts.step) * net.sn_mva
    net.shunt = net.shunt.filter(["name", "bus", "max_step", "in_service"]).assign(
        p_mw=power.real, q_mvar=power.imag, step=1, vn_kv=np.nan
    )
    return shunts


class Svcs(NamedTuple):
    """One entry for each row of `net.svc`, per unit and radians.

    Each is a capacitor beside a reactor whose thyristors fire at some angle.
    """

    x_reactor: Floats
    x_capacitor: Floats
    angle: Floats
    angle_range: Floats
    """(2, n)"""
    on: Bools
    regulates: Bools

    def susceptance(self, angle: Floats) -> Floats:
        """Positive where it supplies reactive power. It rises with the angle."""
        conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
        return np.asarray(-conducting / self.x_reactor - 1 / self.x_capacitor)

    @property
    def fixed_power(self) -> Complexes:
        """What it draws at 1 p.u. if it is not controllable, and so a fixed shunt."""
        return np.where(self.on & ~self.regulates, -1j * self.susceptance(self.angle), 0)

    def angle_for(self, susceptance: Floats) -> Floats:
        low, high = self.angle_range
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = self.susceptance(middle) < susceptance
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return np.where(self.regulates, low, self.angle)


def take_over_svcs(net: Any) -> Svcs:
    """Read the table, and take it out of service so that pandapower leaves it alone."""
    table, on = net.svc, running(net, "svc")
    base_ohm = bus_kv(net, table.bus) ** 2 / net.sn_mva
    ends = numbers(table, "min_angle_degree", 90), numbers(table, "max_angle_degree", 180)
    svcs = Svcs(
        x_reactor=numbers(table, "x_l_ohm") / base_ohm,
        x_capacitor=numbers(table, "x_cvar_ohm") / base_ohm,
        angle=np.deg2rad(numbers(table, "thyristor_firing_angle_degree")),
        angle_range=np.deg2rad(ends),
        on=on,
        regulates=on & flags(table, "controllable", True),
    )
    for wrong, reason in (
        (on & (svcs.x_capacitor == 0), "x_cvar_ohm cannot be 0"),
        (svcs.regulates & ~(ends[0] <= ends[1]), "min_angle_degree exceeds max_angle_degree"),
        (svcs.regulates & ~(numbers(table, "set_vm_pu") > 0), "set_vm_pu must be positive"),
    ):
        refuse("svc", table.index, wrong, reason)
    table["in_service"] = False
    return svcs
