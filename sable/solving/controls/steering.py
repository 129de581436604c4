"""How the values that taps and shunts regulate follow their positions, for Newton's method.

In general that is a dense matrix, which takes a solve for each device and the cube of their number
to invert. But a continuous device that holds a voltage needs no row in it. Such a device is
*linked*: its move takes the place of that voltage among the Jacobian's unknowns, as `seam.Links`
describes. So one solve steers any number of them.

The dense matrix is left for devices that regulate a flow, for those that hold one bus from
different places, and for those whose effect on their voltage is in doubt.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, to_host
from sable.backends.seam import Conditions, Links, Point
from sable.grid.attachment import Attachment, attached
from sable.grid.regulators import Regulators
from sable.solving.border import InputBorder, least_norm_inverse, responses
from sable.solving.controls.base_case import base_point
from sable.solving.controls.moves import LEAST_EFFECT_ON_VOLTAGE
from sable.solving.derivatives import LINK_MOVES, linearise, schur_complement
from sable.solving.jacobian import ArrayJacobian
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.power_flow import prepare
from sable.solving.rows import fetched, placed
from sable.solving.slopes import HELD_VM, input_slopes
from sable.solving.view import Slope, View

# A device surely has an effect if it has this many times the least one.
_SURE_EFFECT = 3

# Beside linked devices, the dense matrix is formed anew whenever one reaches a bound. So it is
# quicker to link none if more than this share must be in it anyway.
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


def local_shunts(regulators: Regulators) -> Ints:
    """The continuous shunts that have their bus to themselves, and change only its susceptance."""
    gens, bus, n_bus = regulators.net.gens, regulators.bus, regulators.net.n_bus
    sliding = regulators.enabled & regulators.continuous
    shunts, remote = sliding & ~regulators.is_tap, gens.held_bus != gens.bus
    claims = [
        bus[sliding & (regulators.reads == "vm")],
        regulators.item[shunts & (regulators.item != bus)],
        gens.bus[remote],
        gens.held_bus[remote],
    ]
    is_alone = np.bincount(np.concatenate(claims), minlength=n_bus)[bus] == 1
    is_lossless = ~regulators.steps.sets("gs")[: len(bus)]
    return np.flatnonzero(shunts & (regulators.item == bus) & is_alone & is_lossless)


class _Linked(NamedTuple):
    """The n devices that can be linked. Each has a link at both its ends."""

    devices: Ints
    ends: Ints
    """(n, 2): the buses at which each acts. A shunt has its own twice."""
    held: Ints
    effects: Floats
    """How each one's voltage follows its position in the base case."""

    def take(self, chosen: Array) -> "_Linked":
        return _Linked._make(each[chosen] for each in self)


def _linked_devices(model: Model, regulators: Regulators, first: Setup) -> _Linked:
    """Those that share their bus only with parallel ones, and have an effect in the base case."""
    net, gens = model.net, model.net.gens
    sliding = regulators.enabled & regulators.continuous
    devices = np.flatnonzero(sliding & (regulators.reads == "vm"))
    is_tap, item = regulators.is_tap[devices], regulators.item[devices]
    ends = np.stack([net.branches.from_bus, net.branches.to_bus], axis=1)[item * is_tap]
    ends = _leaders(model)[np.where(is_tap[:, None], ends, item[:, None])]
    held = _leaders(model)[regulators.bus[devices]]
    places = np.unique(np.c_[held, np.sort(ends)], axis=0)
    claims = np.append(places[:, 0], gens.held_bus[gens.held_bus != gens.bus])
    is_alone = np.bincount(claims, minlength=net.n_bus)[held] == 1
    found = _Linked(devices, ends, held, np.zeros(len(devices))).take(is_alone)
    if not len(found.devices):
        return found

    voltages = base_point(model, first).voltages
    view = prepare(model, {}, 1).view(model)._replace(va=voltages.va, vm=voltages.vm)
    view = view._replace(converged=np.ones((1, 1), bool))
    middle = regulators.range[found.devices].mean(axis=1)[None]
    power = _power(view, regulators, found, _per_position(regulators, found.devices, middle))[0]
    conditions = Conditions(model.grid.usually_free[None], workload=first.workload)
    point = Point(*voltages, conditions)
    jacobian = ArrayJacobian(model.own_attempts, point, refine=False, strict=False)

    def own_rise(chosen: Ints) -> Floats:
        injected, each = np.zeros((1, len(chosen), net.n_bus, 2)), np.arange(len(chosen))
        for end in range(2):
            injected[0, each, found.ends[chosen, end]] += power[chosen, end]
        return to_host(jacobian.solve(injected))[:, each, found.held[chosen], 1]

    effects = responses(own_rise, np.arange(len(power)), net.n_bus)[0]
    return found._replace(effects=effects).take(_reach(regulators, found.devices, effects) > 1)


def _reach(regulators: Regulators, devices: Ints, effects: Floats) -> Floats:
    """What each one's whole range does to its voltage, in times of the least that counts."""
    rise = effects * regulators.direction[devices] * _span(regulators, devices)
    return np.asarray(rise / LEAST_EFFECT_ON_VOLTAGE)


def _leaders(model: Model) -> Ints:
    """(n_bus,): the bus that stands for each in the equations."""
    ties = model.tables.ties
    return np.arange(model.net.n_bus) if ties is None else np.asarray(ties.at_leaders.bus)


def _span(regulators: Regulators, devices: Ints) -> Floats:
    return np.diff(regulators.range[devices])[:, 0]


def _per_position(regulators: Regulators, devices: Ints, positions: Floats) -> Floats:
    """(B, n): how the setting by which each device regulates follows its position."""
    found = np.zeros(positions.shape)
    for name in map(str, np.unique(regulators.writes[devices])):
        own = regulators.writes[devices] == name
        found[:, own] = regulators.steps.slope(name, devices[own], positions[:, own])
    return np.nan_to_num(found)


def _power(view: View, regulators: Regulators, linked: _Linked, per_position: Floats) -> Floats:
    """(B, n, 2, 2) on the host: the P and Q that one position more injects at each end."""
    is_tap, item = regulators.is_tap[linked.devices], regulators.item[linked.devices]
    of_shunts, of_taps = view.vm[:, beside(view.vm, linked.ends[~is_tap, 0])] ** 2, []
    if is_tap.any():
        branches = beside(view.vm, item[is_tap])
        slopes = input_slopes(view, "tap", ("p", "q"), as_given=False)
        of_taps = [each.weight[:, branches] for each in slopes]
    of_shunts, *of_taps = fetched((of_shunts, *of_taps))
    power = np.zeros((*per_position.shape, 4))
    power[:, ~is_tap, 1] = of_shunts
    for part, values in enumerate(of_taps):
        power[:, is_tap, part] = values
    return np.nan_to_num(power * per_position[..., None]).reshape(*power.shape[:2], 2, 2)


class Steering:
    """For n devices at a point whose states leave theirs out. Arrays are (B, n), on the host.

    Only the setting by which a device regulates counts, which is near enough to steer by.
    """

    def __init__(
        self, regulators: Regulators, point: OperatingPoint, devices: Ints, positions: Floats
    ) -> None:
        self._regulators, self._point, self._devices = regulators, point, devices
        self._per_position = _per_position(regulators, devices, positions)
        self._span, self._rows = _span(regulators, devices), np.arange(len(positions))
        model, net = point.model, point.model.net
        self._buses = attached(_leaders(model)[regulators.bus[devices]], net.n_bus)
        self.effects = np.zeros(positions.shape)
        """How each one's value changes with its own position."""
        self._is_linked = nothing = np.zeros(positions.shape, bool)
        is_known = self._link() if regulators.continuous[devices].all() else nothing
        others = np.flatnonzero(~is_known.all(axis=0))
        if (~self._is_linked.all(axis=0)).mean() > _MOST_UNLINKED:
            self._is_linked, is_known, others = nothing, nothing, np.arange(len(devices))
        self._slopes = self._responses(self._rows, nothing, others)[0]
        own = self._slopes[:, others, np.arange(len(others))]
        self.effects[:, others] = np.where(is_known[:, others], self.effects[:, others], own)
        self._is_linked = self._is_linked & (_reach(regulators, devices, self.effects) > 1)

    def _link(self) -> Bools:
        """Note the devices that can be linked. Returns those that keep the base case's effect."""
        point = self._point
        self._table = table = point.model.once(_linked_devices, self._regulators, point.setup)
        found = np.intersect1d(table.devices, self._devices, return_indices=True)
        self._places, self._columns = found[1:]
        linked, columns = table.take(self._places), self._columns
        if not len(columns):
            return self._is_linked
        self._power = _power(point.view(), self._regulators, linked, self._per_position[:, columns])
        self.effects[:, columns] = linked.effects
        self._is_linked = self._is_linked.copy()
        self._is_linked[:, columns] = point.setup.topology.energised[:, linked.ends].all(axis=2)
        is_sure = _reach(self._regulators, self._devices, self.effects) > _SURE_EFFECT
        if not self._may_lose_effect(linked):
            return np.asarray(self._is_linked & is_sure)
        # A device is in doubt if it must go far for a change of voltage too small to count, or if a
        # tap must go the wrong way. The changes are irregular, or its neighbours might make them.
        bus = self._buses.bus
        change = LEAST_EFFECT_ON_VOLTAGE * (-1) ** bus * (1.5 + np.sin(bus) / 2)
        moves = self._responses(self._rows, self._is_linked, bus[:0], change * self._is_linked)[1]
        is_reversed = self._regulators.is_tap[self._devices] & (moves * change * self.effects < 0)
        is_sure &= (_SURE_EFFECT * abs(moves) < self._span) & ~is_reversed
        return np.asarray(self._is_linked & is_sure)

    def _may_lose_effect(self, linked: _Linked) -> bool:
        """A tap changer needs a voltage behind it. A shunt needs only a way to its bus."""
        setup = self._point.setup
        if self._regulators.is_tap[linked.devices].any():
            return True
        is_rewired = setup.topology.outage.size or setup.given.keys() & {"closed", "x"}
        return bool(is_rewired and (linked.ends[:, 0] != linked.held).any())

    def completed(self, rows: Ints, error: Floats, free: Bools, step: Floats) -> Floats:
        """These scenarios' `step`, with the moves of the `free` devices that remove their `error`.

        Devices that serve one value move as little as they can, in shares of their ranges.
        """
        linked = free & self._is_linked[rows]
        others, known = np.arange(len(self._devices)), np.where(free, error * linked, step)
        if self._slopes.shape[2] < len(others) or linked.any():
            others = np.flatnonzero((free & ~linked).any(axis=0))
            slopes, found = map(np.nan_to_num, self._responses(rows, linked, others, known))
        else:
            slopes = self._slopes[rows]
            found = (slopes @ known[..., None])[..., 0]
        moving = (free & ~linked)[:, others]
        if moving.any():
            span = self._span[others]
            scale = 1 / np.where(moving, abs(self.effects[rows][:, others]) * span, np.inf)
            system = slopes[:, others] * scale[..., None] * (span * moving)[:, None]
            left = (error - found)[:, others] * scale
            moves = span * moving * (least_norm_inverse(system) @ left[..., None])[..., 0]
            found += (slopes @ moves[..., None])[..., 0]
            found[:, others] = np.where(moving, moves, found[:, others])
        return np.where(free, found, step)

    def _responses(
        self, rows: Ints, linked: Bools, others: Ints, known: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The values' (B, n, n_other) slopes in the `others`' positions, and their `known` change.

        A `linked` device has the two exchanged: it is given its voltage, and answers with its move.
        """
        slopes, change = np.zeros((*linked.shape, 0)), np.zeros(linked.shape)
        if known is None and not len(others):
            return slopes, change
        point = self._point if len(rows) == self._point.setup.size else self._point.take(rows)
        like, links = point.setup.like, None
        is_other = np.isin(np.arange(linked.shape[1]), others)
        is_moved = is_other if known is None else is_other | (known != 0)
        border = self._border(self._per_position[rows] * (is_moved & ~linked), is_other & ~linked)
        if linked.any():
            links, moves = self._links(rows, linked)
            count = self._buses.take(self._buses.add(linked * 1.0))
            writes = Slope(HELD_VM, linked / count.clip(1), writes=self._buses)
            reads = Slope(LINK_MOVES, moves, reads=self._buses)
            border = InputBorder((*border.writes, writes), (*border.reads, reads), None)
        border = placed(like, border)
        # Only a dense matrix, whose rank must be told, needs more than the factors' own precision.
        refine = len(others) > 0
        derivatives = linearise(point, refine=refine, strict=False, as_given=False, links=links)
        if len(others):
            steps = beside(like, np.equal.outer(others, np.arange(linked.shape[1])) * 1.0)
            slopes = np.nan_to_num(schur_complement(derivatives, border, steps))
        if known is not None:
            changes = border.response(beside(like, known[None]))
            answer = derivatives.push(changes, [each.other for each in border.reads])
            errors = border.errors(answer)
            change = change if errors is None else to_host(errors)[0]
        return slopes, change

    def _border(self, per_position: Floats, is_read: Bools) -> InputBorder:
        """Of the devices that are not linked. It leaves out a setting that none of them moves."""
        regulators, devices = self._regulators, self._devices
        writes = []
        for name in map(str, np.unique(regulators.writes[devices][per_position.any(axis=0)])):
            own = regulators.writes[devices] == name
            place = attached(regulators.item[devices] * own, len(regulators.case[name]))
            writes.append(Slope(name, per_position * own, writes=place))
        reads = readings_of(regulators, devices).slopes(is_read) if is_read.any() else []
        return InputBorder(tuple(writes), tuple(reads), None)

    def _links(self, rows: Ints, linked: Bools) -> tuple[Links, Floats]:
        """The links of these devices, and how far each moves with its held bus's unknown.

        Parallel devices have one unknown, which moves them as little as it can.
        """
        table, columns, buses = self._table, self._columns, self._buses
        size = np.zeros(linked.shape)
        size[:, columns] = abs(self._power[rows]).max(axis=(2, 3))
        moves = linked * self._span**2 * self.effects[rows]
        whole = buses.take(buses.add(abs(moves) * size))
        moves /= np.where(whole > 0, whole, 1)
        # Every device has its links in each call, so that one pattern serves them all.
        power = np.zeros((len(rows), len(table.devices), 2, 2))
        power[:, self._places] = self._power[rows] * moves[:, columns, None, None]
        source, held = table.ends.reshape(1, -1), np.repeat(table.held, 2)[None]
        return Links(source, held, power.reshape(len(rows), -1, 2)), -moves
