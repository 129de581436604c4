"""How the values that taps and shunts regulate follow their positions, for Newton's method.

In general that is a dense matrix, which takes a solve for each device and the cube of their number
to invert. But a continuous device that holds a voltage needs no row in it. Such a device is
*linked*: its move takes the place of that voltage among the Jacobian's unknowns, as `seam.Links`
describes. So one solve steers any number of them.

The dense matrix is left for devices that regulate a flow, for those that hold one bus from
different places, and for those whose effect on their voltage is in doubt.

On a GPU the host reads only which devices need that matrix, in any of the scenarios.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sable.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    finite_or_zero,
    namespace,
    own_rows,
    shared_beside,
    to_host,
)
from sable.backends.seam import Conditions, Links, Point
from sable.grid.attachment import Attachment, attached
from sable.grid.regulators import SETTINGS, PositionSettings, Regulators
from sable.solving.border import InputBorder, least_norm_inverse, responses
from sable.solving.controls.base_case import base_point
from sable.solving.controls.moves import LEAST_EFFECT, LEAST_EFFECT_ON_VOLTAGE
from sable.solving.derivatives import LINK_MOVES, linearise, schur_complement
from sable.solving.jacobian import ArrayJacobian
from sable.solving.model import Constant, Model, OperatingPoint, Setup
from sable.solving.power_flow import prepare
from sable.solving.rows import copy_rows, fetched_masks
from sable.solving.slopes import HELD_VM, input_slopes
from sable.solving.view import Slope, View

# A device surely has an effect if it has this many times the least one.
_SURE_EFFECT = 3

# Beside linked devices, the dense matrix is formed anew whenever one reaches a bound. So it is
# quicker to link none if more than this share must be in it anyway. The grid decides that, not the
# batch, since parallel devices share their work a little differently when they are linked.
_MOST_UNLINKED = 0.5


class Readings(NamedTuple):
    """Where some devices read what they regulate."""

    places: dict[str, Attachment]
    """For each field that any of them regulates."""
    is_reading: dict[str, Array]
    """Which of them read that field."""

    def slopes(self, among: Array) -> list[Slope]:
        """From the fields to the values that the devices in this mask regulate."""
        return [
            Slope(name, self.is_reading[name] & among, reads=place)
            for name, place in self.places.items()
        ]


def readings_of(regulators: Regulators, devices: Ints) -> Readings:
    net, readings = regulators.net, Readings({}, {})
    for name in map(str, np.unique(regulators.reads[devices])):
        readings.is_reading[name] = own = regulators.reads[devices] == name
        if name == "vm":
            readings.places[name] = attached(regulators.bus[devices], net.n_bus)
        else:
            readings.places[name] = attached(regulators.item[devices] * own, net.n_branch)
    return readings


class _Linked(NamedTuple):
    """The k devices that can be linked. Each has a link at both its ends."""

    columns: Array
    """Their places among the n devices."""
    ends: Array
    """(k, 2): the buses at which each acts. A shunt has its own twice."""
    held: Array
    is_tap: Array
    branch: Array
    """0 for a shunt."""

    def take(self, chosen: Array) -> "_Linked":
        return _Linked._make(each[chosen] for each in self)


class _Tables(NamedTuple):
    """The constants of n devices: all the continuous ones, or all the discrete ones."""

    devices: Array
    steps: PositionSettings
    setting: Array
    """The number in `SETTINGS` of that by which each regulates."""
    writes: dict[str, tuple[Array, Attachment]]
    """For each of those settings, which devices move it, and where."""
    readings: Readings
    buses: Attachment
    """Those that they regulate."""
    is_tap: Array
    span: Array
    mean_slope: Array
    """Of its setting, over its whole range."""
    direction: Array
    least_effect: Array
    """What a device's whole range must do to its value, or it stays put."""
    linked: _Linked
    usual_effects: Array
    """How the voltage of one that can be linked follows its position in the base case, else 0."""

    def per_position(self, positions: Array) -> Array:
        """(B, n): how the setting by which each device regulates follows its position.

        Between two equal steps it is the `mean_slope`, or the device would seem to have no effect.
        """
        slopes = finite_or_zero(self.steps.slope(self.setting, self.devices, positions))
        return namespace(slopes).where(slopes == 0, self.mean_slope, slopes)

    def reach(self, effects: Array) -> Array:
        """What each one's whole range does to its voltage, in times of the least that counts."""
        return effects * self.direction * self.span / LEAST_EFFECT_ON_VOLTAGE


def _tables_of(
    continuous: bool, model: Model, regulators: Regulators, first: Setup
) -> Constant[_Tables]:
    devices = np.flatnonzero(regulators.enabled & (regulators.continuous == continuous))
    names, writes = regulators.writes[devices], {}
    for name in map(str, np.unique(names)):
        own = names == name
        writes[name] = own, attached(regulators.item[devices] * own, len(regulators.case[name]))
    least = np.where(regulators.reads[devices] == "vm", LEAST_EFFECT_ON_VOLTAGE, LEAST_EFFECT)
    setting = np.array([SETTINGS.index(name) for name in names])
    span = np.diff(regulators.range[devices])[:, 0]
    first_setting, last_setting = regulators.steps.at(setting, devices, regulators.range[devices].T)
    tables = _Tables(
        devices=devices,
        steps=regulators.steps,
        setting=setting,
        writes=writes,
        readings=readings_of(regulators, devices),
        buses=attached(_leaders(model)[regulators.bus[devices]], model.net.n_bus),
        is_tap=regulators.is_tap[devices],
        span=span,
        mean_slope=np.nan_to_num((last_setting - first_setting) / span),
        direction=regulators.direction[devices],
        least_effect=least * ~regulators.is_blind[devices],
        linked=_alone_at_their_buses(model, regulators, devices),
        usual_effects=np.zeros(len(devices)),
    )
    columns = tables.linked.columns
    if len(columns):
        middle = regulators.range[devices].mean(axis=1)[None]
        tables.usual_effects[columns] = _effects_in_base_case(model, tables, middle, first)
    has_effect = tables.reach(tables.usual_effects) > 1
    tables.usual_effects[~has_effect] = 0
    return Constant(tables._replace(linked=tables.linked.take(has_effect[columns])))


_OF_CONTINUOUS, _OF_DISCRETE = partial(_tables_of, True), partial(_tables_of, False)


def _alone_at_their_buses(model: Model, regulators: Regulators, devices: Ints) -> _Linked:
    """The continuous ones that hold a voltage, and share its bus only with parallel ones."""
    net, gens = model.net, model.net.gens
    columns = np.flatnonzero((regulators.continuous & (regulators.reads == "vm"))[devices])
    is_tap, item = regulators.is_tap[devices[columns]], regulators.item[devices[columns]]
    ends = np.stack([net.branches.from_bus, net.branches.to_bus], axis=1)[item * is_tap]
    ends = _leaders(model)[np.where(is_tap[:, None], ends, item[:, None])]
    held = _leaders(model)[regulators.bus[devices[columns]]]
    places = np.unique(np.c_[held, np.sort(ends)], axis=0)
    claims = np.append(places[:, 0], gens.held_bus[gens.held_bus != gens.bus])
    is_alone = np.bincount(claims, minlength=net.n_bus)[held] == 1
    return _Linked(columns, ends, held, is_tap, item * is_tap).take(is_alone)


def _effects_in_base_case(model: Model, tables: _Tables, positions: Floats, first: Setup) -> Floats:
    """(k,): how the voltage of each `linked` device follows its position."""
    linked, n_bus, voltages = tables.linked, model.net.n_bus, base_point(model, first).voltages
    view = prepare(model, {}, 1).view(model)._replace(va=voltages.va, vm=voltages.vm)
    view = view._replace(converged=np.ones((1, 1), bool))
    power = _power(view, linked, tables.per_position(positions), bool(linked.is_tap.any()))[0]
    conditions = Conditions(model.grid.usually_free[None], workload=first.workload)
    point = Point(*voltages, conditions)
    jacobian = ArrayJacobian(model.own_attempts, point, refine=False, strict=False)

    def own_rise(chosen: Ints) -> Floats:
        injected, each = np.zeros((1, len(chosen), n_bus, 2)), np.arange(len(chosen))
        for end in range(2):
            injected[0, each, linked.ends[chosen, end]] += power[chosen, end]
        return to_host(jacobian.solve(injected))[:, each, linked.held[chosen], 1]

    return np.asarray(responses(own_rise, np.arange(len(power)), n_bus)[0])


def _leaders(model: Model) -> Ints:
    """(n_bus,): the bus that stands for each in the equations."""
    ties = model.tables.ties
    return np.arange(model.net.n_bus) if ties is None else np.asarray(ties.at_leaders.bus)


def _power(view: View, linked: _Linked, per_position: Array, with_taps: bool) -> Array:
    """(B, k, 2, 2): the P and Q that one position more injects at each end."""
    xp = namespace(per_position)
    power = xp.zeros((len(per_position), len(linked.columns), 4))
    power[..., 1] = view.vm[:, linked.ends[:, 0]] ** 2
    if with_taps:
        for part, slope in enumerate(input_slopes(view, "tap", ("p", "q"), as_given=False)):
            xp.copyto(power[..., part], slope.weight[:, linked.branch], where=linked.is_tap)
    power = finite_or_zero(power * per_position[:, linked.columns, None])
    return power.reshape(*power.shape[:2], 2, 2)


class Steering:
    """For the n continuous or the n discrete devices, at a point whose states leave theirs out.

    Arrays are (B, n), beside the voltages. Only the devices that the (n,) host mask calls `used`
    get answers. Only the setting by which a device regulates counts, which is near enough to steer
    by.
    """

    def __init__(
        self,
        regulators: Regulators,
        point: OperatingPoint,
        positions: Array,
        used: Bools,
        *,
        continuous: bool,
    ) -> None:
        of_kind = _OF_CONTINUOUS if continuous else _OF_DISCRETE
        constants = point.model.once(of_kind, regulators, point.setup)
        self._on_host, self._tables = constants.host, constants.beside(positions)
        self._point, self._xp = point, namespace(positions)
        self._used, self._rows = np.flatnonzero(used), np.arange(len(positions))
        self._per_position = self._tables.per_position(positions)
        self.effects = own_rows(self._tables.usual_effects[None], len(positions))
        """How each one's value changes with its own position."""
        self._is_linked = is_known = self._xp.zeros(positions.shape, bool)
        others = self._used
        linked = self._on_host.linked.take(used[self._on_host.linked.columns])
        unlinked = 1 - len(self._on_host.linked.columns) / len(used)
        if len(linked.columns) and unlinked <= _MOST_UNLINKED:
            is_used = self._xp.zeros(len(used), bool)
            is_used[shared_beside(is_used, self._used)] = True
            self._is_linked, is_known = self._link(linked, is_used)
            others = np.flatnonzero(fetched_masks(is_used & ~is_known.all(axis=0))[0])
        self._slopes = self._responses(self._rows, None, others)[0]
        if len(others):
            columns = shared_beside(positions, others)
            own = self._slopes[:, columns, self._xp.arange(len(others))]
            known = is_known[:, columns]
            self.effects[:, columns] = self._xp.where(known, self.effects[:, columns], own)
        self._is_linked &= self._tables.reach(self.effects) > 1

    @property
    def has_no_effect(self) -> Array:
        """The devices that stay put, since their whole range would not change their value."""
        return abs(self.effects * self._tables.span) < self._tables.least_effect

    def _link(self, used: _Linked, is_used: Array) -> tuple[Array, Array]:
        """The devices that can be linked, and those of them that keep the base case's effect."""
        point, tables, xp = self._point, self._tables, self._xp
        view, linked = point.view(), tables.linked
        self._power = _power(view, linked, self._per_position, bool(used.is_tap.any()))
        is_linked = xp.zeros(self.effects.shape, bool)
        is_linked[:, linked.columns] = view.energised[:, linked.ends].all(axis=2)
        is_linked &= is_used
        is_sure = is_linked & (tables.reach(self.effects) > _SURE_EFFECT)
        if self._may_lose_effect(used):
            # A device is in doubt if it must go far for a change of voltage too small to count, or
            # if a tap must go the wrong way. The changes are irregular, or its neighbours might
            # make them.
            bus = tables.buses.bus
            change = LEAST_EFFECT_ON_VOLTAGE * (1 - bus % 2 * 2) * (1.5 + xp.sin(bus * 1.0) / 2)
            moves = self._responses(self._rows, is_linked, self._used[:0], change * is_linked)[1]
            is_reversed = tables.is_tap & (moves * change * self.effects < 0)
            is_sure &= (_SURE_EFFECT * abs(moves) < tables.span) & ~is_reversed
        return is_linked, is_sure

    def _may_lose_effect(self, linked: _Linked) -> bool:
        """A tap changer needs a voltage behind it. A shunt needs only a way to its bus."""
        setup = self._point.setup
        if linked.is_tap.any():
            return True
        is_rewired = setup.topology.outage.size or setup.given.keys() & {"closed", "x"}
        return bool(is_rewired and (linked.ends[:, 0] != linked.held).any())

    def completed(self, rows: Ints, error: Array, free: Array, step: Array) -> Array:
        """These scenarios' `step`, with the moves of the `free` devices that remove their `error`.

        Devices that serve one value move as little as they can, in shares of their ranges.
        """
        xp, (is_linked, effects) = self._xp, copy_rows((self._is_linked, self.effects), rows)
        linked, unlinked = free & is_linked, free & ~is_linked
        known = xp.where(free, error * linked, step)
        masks = (each.any(axis=0) for each in (unlinked, linked, ~free & (step != 0)))
        is_other, has_links, is_pushed = fetched_masks(*masks)
        if self._slopes.shape[2] < len(self._used) or has_links.any():
            others, linked = np.flatnonzero(is_other), linked if has_links.any() else None
            found = self._responses(rows, linked, others, known, np.flatnonzero(is_pushed))
            slopes, found = map(finite_or_zero, found)
        else:
            others, slopes = self._used, copy_rows(self._slopes, rows)
            found = (slopes @ known[:, shared_beside(known, others), None])[..., 0]
        if is_other.any():
            others = shared_beside(known, others)
            moving, span = unlinked[:, others], self._tables.span[others]
            scale = 1 / xp.where(moving, abs(effects[:, others]) * span, np.inf)
            system = slopes[:, others] * scale[..., None] * (span * moving)[:, None]
            left = (error - found)[:, others] * scale
            moves = span * moving * (least_norm_inverse(system) @ left[..., None])[..., 0]
            found += (slopes @ moves[..., None])[..., 0]
            found[:, others] = xp.where(moving, moves, found[:, others])
        return xp.where(free, found, step)

    def _responses(
        self,
        rows: Ints,
        linked: Array | None,
        others: Ints,
        known: Array | None = None,
        pushed: Ints | None = None,
    ) -> tuple[Array, Array]:
        """The values' (B, n, n_other) slopes in the `others`' positions, and their `known` change.

        A `linked` device has the two exchanged: it is given its voltage, and answers with its move.
        Of the rest, only those that are `pushed` have a known move.
        """
        xp, tables, count = self._xp, self._tables, len(self._tables.span)
        slopes, change = xp.zeros((len(rows), count, 0)), xp.zeros((len(rows), count))
        if known is None and not len(others):
            return slopes, change
        point = self._point if len(rows) == self._point.setup.size else self._point.take(rows)
        steps = shared_beside(change, others)[:, None] == xp.arange(count)
        unlinked = True if linked is None else ~linked
        moved = others if pushed is None else np.append(others, pushed)
        per_position = copy_rows(self._per_position, rows) * unlinked
        writes = [
            Slope(name, per_position * own, writes=place)
            for name, (own, place) in tables.writes.items()
            if self._on_host.writes[name][0][moved].any()
        ]
        is_read = steps.any(axis=0) & unlinked
        reads = [
            each
            for each in tables.readings.slopes(is_read)
            if self._on_host.readings.is_reading[each.other][others].any()
        ]
        links = None
        if linked is not None:
            links, moves = self._links(rows, linked)
            sharing = tables.buses.take(tables.buses.add(linked * 1.0))
            writes.append(Slope(HELD_VM, linked / sharing.clip(1, None), writes=tables.buses))
            reads.append(Slope(LINK_MOVES, moves, reads=tables.buses))
        border = InputBorder(writes, reads, None)
        # Only a dense matrix, whose rank must be told, needs more than the factors' own precision.
        refine = len(others) > 0
        derivatives = linearise(point, refine=refine, strict=False, as_given=False, links=links)
        if len(others):
            slopes = finite_or_zero(schur_complement(derivatives, border, steps * 1.0))
        if known is not None:
            answer = derivatives.push(border.response(known[None]), [s.other for s in reads])
            errors = border.errors(answer)
            change = change if errors is None else errors[0]
        return slopes, change

    def _links(self, rows: Ints, linked: Array) -> tuple[Links, Array]:
        """The links of these devices, and how far each moves with its held bus's unknown.

        Parallel devices have one unknown, which moves them as little as it can.
        """
        xp, tables, on_host = self._xp, self._tables, self._on_host.linked
        power, effects = copy_rows((self._power, self.effects), rows)
        size = xp.zeros(linked.shape)
        size[:, tables.linked.columns] = abs(power).max(axis=(2, 3))
        moves = linked * tables.span**2 * effects
        whole = tables.buses.take(tables.buses.add(abs(moves) * size))
        moves /= xp.where(whole > 0, whole, 1)
        # Every device has its links in each call, so that one pattern serves them all.
        power *= moves[:, tables.linked.columns, None, None]
        source, held = on_host.ends.reshape(1, -1), np.repeat(on_host.held, 2)[None]
        return Links(source, held, power.reshape(len(rows), -1, 2)), -moves
