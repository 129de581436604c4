"""A net's DERControllers as the grid's inverters.

pandapower's JSON keeps only the name of a Q model or an area, and for some a single number. So
`sable.pandapower.to_json` adds what `described` makes of them, under the attribute `KEPT`.
"""

import re
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pandapower.control.controller.DERController import PQVAreas

from sable.arrays import Floats, Ints
from sable.errors import CaseError, some_of
from sable.formats.pandapower.controllers import DER, Controller, controllers_of, remark
from sable.formats.pandapower.elements import Injections
from sable.formats.pandapower.tables import numbers
from sable.grid.columns import stacked
from sable.grid.devices import InverterCurveKind, InverterPoints, Inverters, VoltVar
from sable.grid.equipment import Equipment
from sable.grid.inverters import not_rising, with_curves, with_fault
from sable.grid.unmodelled import leave_out

KEPT = "sable_models"
MODELS = ("q_model", "pqv_area")

_WITH_A_NUMBER = re.compile(r"(QModel(?:ConstQ|Cosphi(?:P|PQ|Sn)))\((\w+)=([-+.0-9eE]+)\)")
_NAMED_IN_FULL = ("PQVArea4110", "PQArea4110", "QVArea4110")
_NAMED_BUT_FOR_VERSION = ("PQVArea4120V1", "PQVArea4120V2", "PQVArea4120V3")

# An area includes its edges, on which an inverter at its rated power lies, whatever the rounding.
_EDGE = 1e-12

_Model = dict[str, Any]
_Points = tuple[InverterCurveKind, Any, Any, Any]
"""A kind of curve with its `x`, `low` and `high`, where powers are shares of sn_mva."""


class _NotHeld(Exception):
    """Why a controller cannot be run exactly."""


class _Found(NamedTuple):
    inverters: Inverters
    volt_var: VoltVar
    points: InverterPoints


def described(model: Any) -> Any:
    """A Q model or an area as plain data: its attributes, and its class under "kind"."""
    if isinstance(model, Controller):
        parts = {name: described(part) for name, part in model.attributes.items()}
        return parts | {"kind": model.kind}
    module, kind = type(model).__module__, type(model).__name__
    if module.startswith("pandapower."):
        parts = {name: part for name, part in vars(model).items() if name != "polygon"}
        return described(Controller(module, kind, parts))
    if model is None or isinstance(model, str):
        return model
    try:
        return np.asarray(model, float).tolist()
    except (TypeError, ValueError):
        return {"kind": f"{module}.{kind}"}


def with_inverters(equipment: Equipment, net: Any) -> Equipment:
    """`net` has the user's indices. A controller that cannot be run leaves a `fault` behind."""
    sgens = equipment.elements["sgen"]
    assert isinstance(sgens, Injections)
    found = [_Found(Inverters.none(), VoltVar.none(), InverterPoints.none())]
    faults: list[tuple[Ints, str]] = []
    owners: dict[int, str] = {}
    for owner, controller, _ in controllers_of(net):
        if not controller.is_one_of(DER):
            continue
        name = f"controller {owner}"
        try:
            gens = _generators(equipment, net, controller)
            shared = [owners[gen] for gen in gens.tolist() if gen in owners]
            owners |= dict.fromkeys(gens.tolist(), name)
            if shared:
                raise _NotHeld(f"{shared[0]} already acts on one of its sgens")
            found.append(_read(net, sgens, controller, name))
        except _NotHeld as reason:
            leave_out(f"{name} is not run, since {reason}")
            faults.append((gens, f"{name} cannot be run, since {reason}"))
            if not shared:  # Its limit and area still serve a curve that the user gives later.
                bare = replace(controller, attributes=controller.attributes | {"q_model": None})
                with suppress(_NotHeld, KeyError, TypeError, ValueError):
                    found.append(_read(net, sgens, bare, name))
        except (KeyError, TypeError, ValueError) as error:
            problem = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise CaseError(f"{name}: {problem}") from None
    if not owners:
        return equipment
    tables, curves, points = zip(*found, strict=True)
    inverters = stacked(*tables)
    for gens, fault in faults:
        inverters = with_fault(inverters, gens, fault)
    return replace(
        equipment,
        inverters=inverters,
        volt_var=reduce(with_curves, [each for each in curves if each.n_rows], VoltVar.none()),
        inverter_points=stacked(*points),
    )


def _generators(equipment: Equipment, net: Any, controller: Controller) -> Ints:
    """The rows of those of a controller's elements that are generators."""
    if controller.table not in ("sgen", "storage", "gen"):
        return np.empty(0, np.int64)
    is_own = net[controller.table].index.isin(np.ravel(controller.get("element_index")))
    return np.asarray(equipment.elements[controller.table].row[is_own])


def _read(net: Any, sgens: Injections, controller: Controller, owner: str) -> _Found:
    if controller.table != "sgen":
        raise _NotHeld("Sable runs it only on sgens")
    indices = np.ravel(controller.get("element_index"))
    places = net.sgen.index.get_indexer(indices)
    if (places < 0).any():
        raise _NotHeld(f"net.sgen has no {some_of(indices[places < 0])}")

    def setting(name: str, default: Any) -> Floats:
        return np.broadcast_to(np.array(controller.get(name, default), float), indices.shape)

    # pandapower applies an sgen's scaling to whatever the controller writes.
    scale, p_mw = sgens.scale[places], numbers(net.sgen, "p_mw")[places]
    size = setting("sn_mva", numbers(net.sgen, "sn_mva")[places]) * scale
    s_max = np.nan_to_num(setting("saturate_sn_mva", np.nan), nan=np.inf, posinf=np.inf)
    runs = scale != 0
    if not (size[runs] > 0).all() or (scale < 0).any() or (s_max <= 0).any():
        raise _NotHeld("its sgens need a positive sn_mva, scaling and saturate_sn_mva")

    q_model, area = (_model_of(controller, name, owner) for name in MODELS)
    curves = [*_factors(q_model), *_ranges(area)]
    vm, q = _volt_var(q_model, len(indices))
    if controller.get("p_profile") is not None or not np.allclose(setting("p_mw", p_mw), p_mw):
        remark(owner, "it takes its power from net.sgen or a scenario, not from its own p_mw")

    gens, size = sgens.row[places][runs], size[runs, None]
    every = np.ones(len(gens), bool)
    keeps_p = every & (not controller.get("q_prio", True))
    inverters = Inverters(gens, s_max[runs] * scale[runs], keeps_p, never_draws=every)
    volt_var = VoltVar.none()
    if len(vm) and len(gens):
        volt_var = VoltVar(gens, np.tile(vm, (len(gens), 1)), q[runs] * size)
    tables = [_for_each(gens, size, *each) for each in curves]
    return _Found(inverters, volt_var, stacked(InverterPoints.none(), *tables))


def _for_each(
    gens: Any, size: Floats, kind: InverterCurveKind, x: Any, low: Any, high: Any
) -> InverterPoints:
    ones = np.ones_like(size)
    height = size if kind.name.startswith("RANGE") else ones
    columns = (ones if kind.by_voltage else size) * x, height * low, height * high
    owners = np.repeat(gens, len(x))
    return InverterPoints(owners, np.full(len(owners), kind), *(each.ravel() for each in columns))


def _model_of(controller: Controller, name: str, owner: str) -> _Model | None:
    model = described(controller.get(name))
    if not isinstance(model, str):
        return model  # type: ignore[no-any-return]
    kept = controller.get(KEPT, {}).get(name)
    if kept is not None:
        return dict(kept)
    if number := _WITH_A_NUMBER.fullmatch(model):
        return {"kind": number[1], "q_pu" if number[2] == "q" else "cosphi": float(number[3])}
    if model not in (*_NAMED_IN_FULL, *_NAMED_BUT_FOR_VERSION):
        raise _NotHeld(
            f"pandapower's to_json has not saved the numbers of its {model:.40}; "
            "load the net itself, or save it with sable.pandapower.to_json"
        )
    if model in _NAMED_BUT_FOR_VERSION:
        leave_out(f"{owner}: the file lacks the version of its {model}, so 2018's is taken")
    try:
        return dict(described(getattr(PQVAreas, model)()))
    except ImportError:
        raise _NotHeld(f"pandapower needs shapely for its {model}") from None


def _curve(x: Any, y: Any, name: str) -> tuple[Floats, Floats]:
    """A point that is listed twice counts once."""
    points = np.array([x, y], float)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(f"its curve needs a finite value for each of its {name}")
    x, y = points[:, np.append(True, np.diff(points).any(axis=0))]
    if (np.diff(x) <= 0).any():
        raise ValueError(f"its {name} {not_rising(x)}")
    return (x, y) if len(x) > 1 else (x + np.array([0, 0.1]), np.repeat(y, 2))


def _volt_var(model: _Model | None, count: int) -> tuple[Floats, Floats]:
    """The voltages and the (count, points) heights. A constant is a level curve."""
    kind = model and model["kind"]
    if model and kind == "QModelQVCurve":
        curve = model["qv_curve"]
        if curve["kind"] != "QVCurve":
            raise _NotHeld(f"Sable does not know its curve, {curve['kind']:.80}")
        vm, q = _curve(curve["vm_points_pu"], curve["q_points_pu"], "vm_points_pu")
        return vm, np.tile(q, (count, 1))
    if model and kind in ("QModelConstQ", "QModelCosphiSn"):
        # The second takes its `cosphi` for the share of sn_mva.
        q = np.array(model["q_pu" if kind == "QModelConstQ" else "cosphi"], float)
        return np.array([0.9, 1.1]), np.broadcast_to(q.reshape(-1, 1), (count, 2))
    return np.empty(0), np.empty((count, 0))


def _factors(model: _Model | None) -> list[_Points]:
    if model is None or model["kind"] in ("QModelQVCurve", "QModelConstQ", "QModelCosphiSn"):
        return []
    kind, follows = model["kind"], InverterCurveKind.FACTOR_BY_POWER
    if kind in ("QModelCosphiP", "QModelCosphiPQ"):
        x, cosphi, name = [0.0], [model["cosphi"]], "cosphi"
        if kind == "QModelCosphiP":  # Its Q over P is the sine, where one expects the tangent.
            cosphi = [np.sign(cosphi[0]) / np.sqrt(2 - cosphi[0] ** 2) or 1.0]
    elif kind == "QModelCosphiPCurve" and model["cosphi_p_curve"]["kind"] == "CosphiPCurve":
        curve, name = model["cosphi_p_curve"], "p_points_pu"
        x, cosphi = curve[name], curve["cosphi_points"]
    elif kind == "QModelCosphiVCurve" and model["cosphi_v_curve"]["kind"] == "CosphiVCurve":
        curve, name = model["cosphi_v_curve"], "vm_points_pu"
        x, cosphi, follows = (
            curve[name],
            curve["cosphi_points"],
            InverterCurveKind.FACTOR_BY_VOLTAGE,
        )
    else:
        raise _NotHeld(f"Sable does not know its Q model, {kind:.80}")
    at, signed = _curve(x, cosphi, name)
    if not ((signed != 0) & (abs(signed) <= 1)).all():
        raise ValueError("its power factors must be from -1 to 1, and not 0")
    return [(follows, at, signed % 2, signed % 2)]


def _ranges(area: _Model | None) -> list[_Points]:
    if area is None:
        return []
    kind = area["kind"]
    by_power, by_voltage = InverterCurveKind.RANGE_BY_POWER, InverterCurveKind.RANGE_BY_VOLTAGE
    if re.fullmatch(r"PQVArea(POLYGON|4105|4110|41[23]0(V[123]|Base))", kind):
        return [*_ranges(area["pq_area"]), *_ranges(area["qv_area"])]
    if re.fullmatch(r"PQArea(POLYGON|4105|4110)", kind):
        return [(by_power, *_slices(area["p_points_pu"], area["q_points_pu"]))]
    if re.fullmatch(r"QVArea(POLYGON|4105|4110)", kind):
        return [(by_voltage, *_slices(area["vm_points_pu"], area["q_points_pu"]))]
    if kind not in ("PQAreaSTATCOM", "PQArea4120", "PQArea4130", "QVArea4120", "QVArea4130"):
        raise _NotHeld(f"Sable does not know its area, {kind:.80}")

    least, most = area["min_q_pu"], area["max_q_pu"]
    if kind == "PQAreaSTATCOM":
        return [(by_power, [0.0], [least], [most])]
    if kind.startswith("PQ"):
        first, full = area["p_points_pu"]
        x = [first - _EDGE, first - _EDGE, full]
        return [(by_power, x, [-0.05, -0.1, least], [area["q_max_under_p_point"], 0.1, most])]
    if kind == "QVArea4120":
        lowest, highest, ramp = area["min_vm_pu"], area["max_vm_pu"], area["delta_vm_pu"]
        x = [lowest, lowest + ramp, highest - ramp, highest]
        return [(by_voltage, x, [most, least, least, least], [most, most, most, least])]
    edges = [(area[f"{end}_vm_points_pu"], area[f"{end}_q_points_pu"]) for end in ("min", "max")]
    vm = np.union1d(edges[0][0], edges[1][0])
    return [(by_voltage, vm, np.interp(vm, *edges[0]), np.interp(vm, *edges[1]))]


def _slices(x: Any, q: Any) -> tuple[Floats, Floats, Floats]:
    """A polygon's lower and upper edge. Beyond its ends pandapower allows no reactive power."""
    corners = np.array([x, q], float)
    if not np.isfinite(corners).all() or abs(corners[1]).max() > 1:
        raise _NotHeld("its polygon reaches beyond a reactive power of sn_mva")
    (x0, q0), (x1, q1) = corners, np.roll(corners, -1, axis=1)
    places = np.unique(x0)
    points = [(places[0], 0.0, 0.0)]
    for left, right in pairwise(places):
        spans = (np.minimum(x0, x1) <= left) & (np.maximum(x0, x1) >= right)
        if spans.sum() != 2:
            raise _NotHeld("its polygon allows several ranges of reactive power at once")
        for at in (left, right):
            heights = q0[spans] + (q1 - q0)[spans] * (at - x0[spans]) / (x1 - x0)[spans]
            points.append((at, heights.min(), heights.max()))
    at, low, high = np.array([*dict.fromkeys([*points, (places[-1], 0.0, 0.0)])]).T
    return at + _EDGE * (at == places[-1]) - _EDGE * (at == places[0]), low, high
