"""The capability curves of gens and sgens."""

from collections.abc import Mapping

import numpy as np
from pandapower.control.util.characteristic import Characteristic

from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.tables import flags, numbers
from sable.grid.capability import listed_points
from sable.grid.devices import CapabilityPoints, SourceTable

_POINTS_OF_A_SPLINE = 65


def read_curves(converted: Conversion, elements: Mapping[str, SourceTable]) -> CapabilityPoints:
    """As in `runpp`, a curve is in the unscaled power, and `scaling` acts on an sgen's limits."""
    net, curves = converted.net, {}
    if "q_capability_characteristic" not in net:
        return CapabilityPoints.none()
    for name in ("gen", "sgen"):
        table, scaling = net[name], numbers(net[name], "scaling", 1)
        curved = flags(table, "reactive_capability_curve") & flags(table, "in_service")
        for k in np.flatnonzero(curved & (scaling != 0)):
            unit = table.iloc[k]
            pair = net.q_capability_characteristic.loc[unit.id_q_capability_characteristic]
            functions = pair.q_min_characteristic, pair.q_max_characteristic
            p = np.union1d(*(each.x_vals for each in functions))
            if any(type(each) is not Characteristic for each in functions):
                p = np.union1d(np.linspace(p[0], p[-1], _POINTS_OF_A_SPLINE), [*p, unit.p_mw])
            q = np.stack([each(p) for each in functions], axis=1)
            if name == "gen":
                q = q + converted.options["delta_q"] * np.array([-1, 1])
            else:
                q = np.sort(q * scaling[k], axis=1)
            if np.isfinite(q).all():  # Otherwise its limits are those in its own row.
                curves[elements[name].row[k]] = np.c_[p * scaling[k], q] / net.sn_mva
    return listed_points(curves)
