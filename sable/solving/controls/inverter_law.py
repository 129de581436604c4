"""What an inverter gives at a voltage. These formulas serve arrays, tensors and dual numbers.

1. A volt/watt curve lowers the scheduled active power.
2. A volt/var curve or a power factor takes the place of the scheduled reactive power.
3. The reactive power keeps to its ranges.
4. The apparent power keeps to its limit, at the cost of the active or of the reactive power.

Values are (1|B, n) for the n inverters, and a curve's points are (1|B, points, n).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints
from sable.grid.attachment import Attachment, attached
from sable.grid.capability import keeps_to_curve
from sable.grid.devices import InverterCurveKind, InverterPoints
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import Dual, is_tensor, library

CURVES = {"volt_var": "volt_var_q", "volt_watt": "volt_watt_share"}
"""The grid's tables of curves, and the input that holds each one's heights."""

_R_OVER_X = 0.05, 5.0  # The bounds on `Law.r_over_x`.
_UNLIMITED = 1e9  # An infinite limit would make gradients NaN, even where it does not bind.


class CurveOwners(NamedTuple):
    """Which of the inverters have a kind of curve. The others read the first curve, in vain."""

    curve: Attachment
    has_one: Array | None
    """(n,), or None if all have."""

    def take(self, points: Array) -> Array:
        """(..., curves, points) -> (..., points, n)"""
        return self.curve.take(points.swapaxes(-1, -2))

    def add(self, points: Array) -> Array:
        """The transpose of `take`."""
        return self.curve.add(points).swapaxes(-1, -2)

    def chosen(self, own: Any, otherwise: Any) -> Any:
        return own if self.has_one is None else where(self.has_one, own, otherwise)


class FixedCurves(NamedTuple):
    """One kind of `InverterPoints`."""

    by_voltage: bool
    members: CurveOwners
    x: Array
    low: Array
    high: Array


class Law(NamedTuple):
    """A grid's constants. What no inverter has is None."""

    members: dict[str, CurveOwners]
    """For those of the `CURVES` that the grid has."""
    rated: Array | None
    """What volt/watt gives a share of, or 0 where that is the schedule."""
    least_p: Array | None
    factors: tuple[FixedCurves, ...]
    ranges: tuple[FixedCurves, ...]
    q_range: Array | None
    """(2, n): the reactive limits, if the solve enforces them."""
    s_max: Array | None
    keeps_p: Array | bool
    """A boolean if all are alike."""
    r_over_x: float
    """That of the whole grid, which says how much active power counts towards a voltage."""

    @property
    def changes_p(self) -> bool:
        return "volt_watt" in self.members or self.least_p is not None or self.s_max is not None


def law_of(net: Network, plants: Plants, q_limits: bool | str) -> Law:
    inverters, points, curve = net.inverters, net.inverter_points, net.capability
    gens, keeps_p, kinds = inverters.gen, inverters.keeps_p, InverterCurveKind
    tables = {name: getattr(net, name) for name in CURVES}
    members = {name: _members(gens, each.gen) for name, each in tables.items() if each.n_rows}
    rated = None
    if np.isfinite(net.volt_watt.rated).any():
        rated = members["volt_watt"].curve.take(np.nan_to_num(net.volt_watt.rated, posinf=0))

    def fixed(*wanted: InverterCurveKind) -> list[FixedCurves]:
        tables = (points.take(points.kind == kind) for kind in wanted)
        return [_fixed_curves(gens, table) for table in tables if table.n_rows]

    ranges = fixed(kinds.RANGE_BY_POWER, kinds.RANGE_BY_VOLTAGE)
    curve = curve.take(keeps_to_curve(net, q_limits)[curve.gen] & np.isin(curve.gen, gens))
    if curve.n_rows:
        capability = InverterPoints(curve.gen, x=curve.p, low=curve.q_min, high=curve.q_max)
        ranges.append(_fixed_curves(gens, capability))
    r, x = (abs(each[net.branches.on]).sum() for each in (net.r, net.x))
    return Law(
        members=members,
        rated=rated,
        least_p=_limits(np.where(inverters.never_draws, 0, -np.inf)),
        factors=tuple(fixed(kinds.FACTOR_BY_POWER, kinds.FACTOR_BY_VOLTAGE)),
        ranges=tuple(ranges),
        q_range=None if plants.fixed_range is None else _limits(plants.fixed_range[:, gens]),
        s_max=_limits(inverters.s_max),
        keeps_p=bool(keeps_p[0]) if (keeps_p == keeps_p[0]).all() else keeps_p.copy(),
        r_over_x=float(np.clip(r / x, *_R_OVER_X)) if x else 1.0,
    )


def _limits(values: Floats) -> Floats | None:
    return values.clip(-_UNLIMITED, _UNLIMITED) if np.isfinite(values).any() else None


def _members(gens: Ints, owners: Ints) -> CurveOwners:
    is_own: Bools = np.isin(gens, owners)
    row = np.zeros(max(gens.max(), owners.max()) + 1, np.int64)
    row[owners] = np.arange(len(owners))
    return CurveOwners(attached(row[gens], len(owners)), None if is_own.all() else is_own)


def _fixed_curves(gens: Ints, table: InverterPoints) -> FixedCurves:
    """A curve with fewer points than others repeats its last."""
    owners, count = np.unique(table.gen, return_counts=True)
    place = np.minimum(np.arange(max(count.max(), 2)), count[:, None] - 1)
    rows = np.argsort(table.gen, kind="stable")[(np.cumsum(count) - count)[:, None] + place]
    members = _members(gens, owners)
    columns = (members.take(each[rows][None]) for each in (table.x, table.low, table.high))
    return FixedCurves(InverterCurveKind(table.kind[0]).by_voltage, members, *columns)


def value_of(x: Any) -> Array:
    return x.value if isinstance(x, Dual) else x


def slope_of(x: Any) -> Any:
    return x.slope if isinstance(x, Dual) else 0.0


def where(chosen: Array, a: Any, b: Any) -> Any:
    select = library(chosen).where
    value = select(chosen, value_of(a), value_of(b))
    if not isinstance(a, Dual) and not isinstance(b, Dual):
        return value
    return Dual(value, select(chosen, slope_of(a), slope_of(b)))


def _least(a: Any, b: Any) -> Any:
    return where(value_of(b) < value_of(a), b, a)


def _most(a: Any, b: Any) -> Any:
    return where(value_of(b) > value_of(a), b, a)


def _root(squared: Any) -> Any:
    """With a slope of 0 at 0, where the true one is infinite."""
    value = value_of(squared)
    xp, is_positive = library(value), value > 0
    root = xp.sqrt(xp.where(is_positive, value, 1))
    if isinstance(squared, Dual):
        return Dual(root * is_positive, squared.slope * is_positive / (2 * root))
    return root * is_positive


def interpolated(x: Array, y: Array, at: Any) -> Any:
    """Straight between the points, and level beyond them. Two at the same x make a jump."""
    xp, place = library(x), value_of(at)
    run = x[:, 1:] - x[:, :-1]
    slopes = xp.where(run > 0, y[:, 1:] - y[:, :-1], 0) / xp.where(run > 0, run, 1)
    level = 0 * slopes[:, :1]
    offsets = xp.concatenate(
        [y[:, :1] + level, y[:, :-1] - slopes * x[:, :-1], y[:, -1:] + level], 1
    )
    slopes = xp.concatenate([level, slopes, level], 1)
    # Each value's piece of its curve is found by counting, and then looked up in the flat tables.
    batch, pieces, count = slopes.shape
    index = xp.arange(batch * count, **({"device": x.device} if is_tensor(x) else {}))
    index = index.reshape(batch, count) * pieces
    passed = place >= x[:, 0]
    passed = passed.long() if is_tensor(x) else passed.astype(np.int16)
    for k in range(1, x.shape[1]):
        passed = passed + (place >= x[:, k])
    index = index + passed
    slope, offset = (table.swapaxes(1, 2).reshape(-1)[index] for table in (slopes, offsets))
    return at * slope + offset


def point_weights(x: Array, vm: Array) -> Array:
    """(B, points, n): how much of each point's height `interpolated` takes at these voltages."""
    xp, at = library(x), vm[:, None]
    passed = ((at - x[:, :-1]) / (x[:, 1:] - x[:, :-1])).clip(0, 1)
    ones = xp.ones_like(passed[:, :1])
    return xp.concatenate([ones, passed], 1) - xp.concatenate([passed, 0 * ones], 1)


def curve_height(law: Law, name: str, inputs: Mapping[str, Array], vm: Any) -> Any:
    """Of one of the `CURVES`, at these voltages."""
    members = law.members[name]
    return interpolated(members.take(inputs[f"{name}_vm"]), members.take(inputs[CURVES[name]]), vm)


def outputs(law: Law, vm: Any, p: Any, q: Any, heights: Mapping[str, Any]) -> tuple[Any, Any]:
    """The active and reactive power, from the schedule and each `curve_height`."""
    if law.least_p is not None:
        p = _most(p, law.least_p)
    if "volt_watt" in heights:
        lowered = where(value_of(p) > 0, heights["volt_watt"] * p, p)
        if law.rated is not None:
            lowered = where(law.rated > 0, _least(p, heights["volt_watt"] * law.rated), lowered)
        p = law.members["volt_watt"].chosen(lowered, p)

    if "volt_var" in heights:
        q = law.members["volt_var"].chosen(heights["volt_var"], q)
    for each in law.factors:
        factor = interpolated(each.x, each.low, vm if each.by_voltage else p)
        q = each.members.chosen(p * _reactive_ratio(factor), q)

    q = _within_ranges(law, vm, p, q)
    return (p, q) if law.s_max is None else _within_circle(law, p, q)


def _reactive_ratio(factor: Any) -> Any:
    """Q over P, for a power factor as `InverterCurveKind` describes it."""
    absorbs = value_of(factor) > 1
    cosine = where(absorbs, factor - 2, factor)
    return _root(1 - cosine * cosine) / cosine


def _within_ranges(law: Law, vm: Any, p: Any, q: Any) -> Any:
    if law.ranges:
        low, high = -_UNLIMITED, _UNLIMITED
        for each in law.ranges:
            at, chosen = vm if each.by_voltage else p, each.members.chosen
            low = _most(low, chosen(interpolated(each.x, each.low, at), -_UNLIMITED))
            high = _least(high, chosen(interpolated(each.x, each.high, at), _UNLIMITED))
        overlap = value_of(low) <= value_of(high)
        q = where(overlap, _least(_most(q, low), high), (low + high) * 0.5)
    return q if law.q_range is None else _least(_most(q, law.q_range[0]), law.q_range[1])


def _within_circle(law: Law, p: Any, q: Any) -> tuple[Any, Any]:
    s_max, keeps_p = law.s_max, law.keeps_p
    if isinstance(keeps_p, bool):
        return _giving_way(s_max, p, q) if keeps_p else _giving_way(s_max, q, p)[::-1]
    kept, other = _giving_way(s_max, where(keeps_p, p, q), where(keeps_p, q, p))
    return where(keeps_p, kept, other), where(keeps_p, other, kept)


def _giving_way(s_max: Array, kept: Any, other: Any) -> tuple[Any, Any]:
    kept = _within(kept, s_max)
    return kept, _within(other, _root(s_max * s_max - kept * kept))


def _within(x: Any, most: Any) -> Any:
    value = value_of(x)
    return where(abs(value) > value_of(most), most * library(value).sign(value), x)
