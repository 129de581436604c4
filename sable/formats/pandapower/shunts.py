"""Shunts, and what they draw at each step."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Complexes, Floats, Ints
from sable.formats.pandapower.errors import mention, refuse
from sable.formats.pandapower.steps import Steps, read_steps
from sable.formats.pandapower.tables import flags, numbers, running


class Shunts(NamedTuple):
    """One entry for each row of `net.shunt`."""

    step: Floats
    per_step: Complexes
    """p_mw + j q_mvar at the rated voltage."""
    steps: Steps
    """p_mw and q_mvar of those with a characteristic table."""
    scale: Floats
    """From those to per unit at 1 p.u. It is 0 for what is out of service."""

    def power(self, elements: Ints, step: Floats) -> Complexes:
        """What these draw at 1 p.u., per unit; NaN at a step that their table lacks."""
        listed = self.steps.at(elements, step) @ [1, 1j]
        listed = np.where((step == 0) & np.isnan(listed), 0, listed)
        power = np.where(self.steps.listed[elements], listed, step * self.per_step[elements])
        return np.where(self.scale[elements] != 0, power * self.scale[elements], 0)


def read_shunts(net: Any) -> Shunts:
    table, on = net.shunt, running(net, "shunt")
    steps = read_steps(net, "shunt", "step_dependency_table", "step", ["p_mw", "q_mvar"])
    for column in ("p_mw", "q_mvar"):
        wrong = on & ~steps.listed & ~np.isfinite(numbers(table, column))
        refuse("shunt", table.index, wrong, f"{column} must be a finite number")
    unused = np.isfinite(numbers(table, "id_characteristic_table"))
    unused &= on & ~flags(table, "step_dependency_table")
    remark = "id_characteristic_table has no effect unless step_dependency_table is True"
    mention("shunt", table.index, unused, remark)
    bus_kv = net.bus.vn_kv.loc[table.bus].to_numpy(float)
    rated_kv = numbers(table, "vn_kv", bus_kv)
    refuse("shunt", table.index, on & ~(rated_kv > 0), "vn_kv must be positive")
    return Shunts(
        step=numbers(table, "step"),
        per_step=numbers(table, "p_mw") + 1j * numbers(table, "q_mvar"),
        steps=steps,
        scale=np.where(on, (bus_kv / rated_kv) ** 2 / net.sn_mva, 0),
    )


def write_as_one_step(net: Any, shunts: Shunts) -> None:
    """Leave pandapower no table to look up, since it mixes tabled and plain shunts wrongly."""
    power = shunts.power(np.arange(len(shunts.step)), shunts.step) * net.sn_mva
    net.shunt = net.shunt.filter(["name", "bus", "max_step", "in_service"]).assign(
        p_mw=power.real, q_mvar=power.imag, step=1, vn_kv=np.nan
    )
