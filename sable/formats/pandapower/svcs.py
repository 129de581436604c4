"""Static var compensators: a capacitor beside a reactor whose thyristors fire at some angle."""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats
from sable.formats.pandapower.errors import refuse
from sable.formats.pandapower.tables import flags, numbers, running

_BISECTIONS = 50


class Svcs(NamedTuple):
    """One entry for each row of `net.svc`, per unit and radians."""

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

    def angle_for(self, susceptance: Floats) -> Floats:
        low, high = self.angle_range
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = self.susceptance(middle) < susceptance
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return np.where(self.regulates, low, self.angle)


def read_svcs(net: Any) -> Svcs:
    table, on = net.svc, running(net, "svc")
    base_ohm = net.bus.vn_kv.loc[table.bus].to_numpy(float) ** 2 / net.sn_mva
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
    return svcs
