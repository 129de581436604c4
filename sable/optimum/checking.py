"""By how much a point misses its balances and limits, worked out as a power flow would.

Nothing here reads the interior-point method's program or its state, only the answer.
"""

import numpy as np

from sable import physics
from sable.arrays import Floats
from sable.backends import open_flows
from sable.branches import FlowPoint
from sable.grid.dc_lines import delivered
from sable.optimum.cases import Cases, capability_of
from sable.optimum.freedom import Freedom
from sable.optimum.posing import ENDS, Candidate
from sable.solving.inputs import parameters_of
from sable.solving.model import Model


def check(
    model: Model, freedom: Freedom, cases: Cases, point: Candidate
) -> tuple[Floats, dict[str, Floats]]:
    """The branches' loading, and the violations as `Optima.violations` has them."""
    net, tables, inputs = model.net, model.tables, cases.inputs
    pg, qg, vm, va = point
    at = FlowPoint(va, vm, cases.available, parameters_of(inputs), inputs.get("rating_scale"))
    pf, qf, pt, qt, loading = open_flows(tables.flows, 1).at(at)

    found = {}
    balances = ("pd", pg, cases.parameters.gs, pf, pt), ("qd", qg, -cases.parameters.bs, qf, qt)
    for part, (name, given, shunt, at_from, at_to) in enumerate(balances):
        taken = inputs[name] + shunt * vm**2
        if "zip_load" in inputs:
            linear, square = np.moveaxis(inputs["zip_load"][..., part], 2, 0)
            taken += physics.zip_excess(linear, square, vm)
        taken += tables.at_ends[0].add(at_from) + tables.at_ends[1].add(at_to)
        found[name] = (taken - tables.at_generators.add(given)) * cases.energised
    found["vm"] = _outside(vm, cases.vm_min, cases.vm_max)
    found |= _of_generators(model, freedom, cases, point)

    ends = net.branches.from_bus, net.branches.to_bus
    overloaded = np.nonzero(loading > net.max_loading)
    scale = np.broadcast_to(inputs.get("rating_scale", 1.0), loading.shape)[overloaded]
    for end, (bus, p, q) in enumerate(zip(ends, (pf, pt), (qf, qt), strict=True)):
        size = np.hypot(p[overloaded], q[overloaded])
        flows = np.c_[abs(p[overloaded]), size, size / vm[overloaded[0], bus[overloaded[1]]]]
        over = flows - scale[:, None] * net.allowed_limits[overloaded[1], end]
        found[ENDS[end]] = np.zeros(loading.shape)
        found[ENDS[end]][overloaded] = over.max(axis=1, initial=0)
    angle = _outside(
        va[:, ends[0]] - va[:, ends[1]], net.branches.angle_min, net.branches.angle_max
    )
    return loading, found | {"angle": angle * (cases.parameters.closed > 0)}


def _of_generators(
    model: Model, freedom: Freedom, cases: Cases, point: Candidate
) -> dict[str, Floats]:
    net, links, pg, qg = model.net, freedom.links, point.pg, point.qg
    (p_low, q_low), (p_high, q_high) = np.moveaxis(cases.low, 2, 0), np.moveaxis(cases.high, 2, 0)
    curves = model.once(capability_of)
    if curves is not None:
        on_curve = curves.has_curve & cases.running & (q_low < q_high)
        q_low, q_high = np.where(on_curve, curves.at(pg)[0], np.array([q_low, q_high]))
    if freedom.vm_power.any():
        qg = qg / point.vm[:, net.gens.bus] ** freedom.vm_power
    p_excess = _outside(pg, p_low, p_high)
    arriving = delivered(links.loss, -pg[:, links.sender])[0]
    p_excess[:, links.receiver] += (pg[:, links.receiver] - arriving) * cases.linked
    return {"pg": p_excess, "qg": _outside(qg - freedom.q_per_p * pg, q_low, q_high)}


def _outside(values: Floats, low: Floats, high: Floats) -> Floats:
    """Positive above the range, and negative below it."""
    return np.asarray(values - np.minimum(np.maximum(values, low), high))
