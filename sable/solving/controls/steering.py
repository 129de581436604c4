"""How the values that taps and shunts regulate follow their positions, for Newton's method.

In general that is a dense matrix, which takes a solve for each device and the cube of their number
to invert. But a continuous shunt that holds its own bus makes that a PV bus. Such a *local* shunt
needs no row in the matrix: its bus is *pinned* in the Jacobian, and the shunt gives whatever
reactive power that takes. So one solve steers any number of them.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, to_host
from sable.backends.seam import Conditions, Point
from sable.grid.attachment import Attachment, attached
from sable.grid.regulators import Regulators
from sable.solving.border import InputBorder, least_norm_inverse, responses
from sable.solving.controls.base_case import base_point
from sable.solving.controls.moves import LEAST_EFFECT_ON_VOLTAGE
from sable.solving.derivatives import linearise, schur_complement
from sable.solving.jacobian import ArrayJacobian
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.rows import placed
from sable.solving.slopes import PINNED_VM
from sable.solving.view import Slope

# A local shunt surely has an effect in every scenario if it has this many times the least one in
# the base case. Outages and reactive limits only add to it.
_SURE_EFFECT = 3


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


def _sure_effects(model: Model, regulators: Regulators, setup: Setup) -> Floats:
    """(n_device,): how each local shunt's voltage follows its position in the base case.

    It is NaN for the other devices, and for a shunt of which a scenario may find that it has none.
    """
    found, devices = np.full(len(regulators.bus), np.nan), local_shunts(regulators)
    if not len(devices):
        return found
    conditions = Conditions(model.grid.usually_free[None], workload=setup.workload)
    point = Point(*base_point(model, setup).voltages, conditions)
    jacobian = ArrayJacobian(model.own_attempts, point, refine=False, strict=False)

    def own_rise(buses: Ints) -> Floats:
        injected = np.zeros((1, len(buses), model.net.n_bus, 2))
        place = 0, np.arange(len(buses)), buses, 1
        injected[place] = 1
        return to_host(jacobian.solve(injected)[place][None])

    ends = regulators.range[devices].T
    lowest, highest = (regulators.steps.at("bs", devices, end) for end in ends)
    rise = responses(own_rise, regulators.bus[devices], model.net.n_bus)[0] * (highest - lowest)
    is_sure = regulators.direction[devices] * rise > _SURE_EFFECT * LEAST_EFFECT_ON_VOLTAGE
    found[devices] = np.where(is_sure, rise / (ends[1] - ends[0]), np.nan)
    return found


class Steering:
    """For n devices at a point whose states leave theirs out. Arrays are (B, n), on the host.

    Only the setting by which a device regulates counts, which is near enough to steer by.
    """

    def __init__(
        self, regulators: Regulators, point: OperatingPoint, devices: Ints, positions: Floats
    ) -> None:
        self._regulators, self._point, self._devices = regulators, point, devices
        self._per_position = np.zeros(positions.shape)
        for name in map(str, np.unique(regulators.writes[devices])):
            own = regulators.writes[devices] == name
            slope = regulators.steps.slope(name, devices[own], positions[:, own])
            self._per_position[:, own] = np.nan_to_num(slope)
        sure = point.model.once(_sure_effects, regulators, point.setup)[devices]
        self._is_local, self._others = np.isfinite(sure), np.flatnonzero(np.isnan(sure))
        no_pins = np.zeros(positions.shape, bool)
        self._slopes = self._responses(np.arange(len(positions)), no_pins, None)[0]
        self.effects = np.tile(sure, (len(positions), 1))
        """How each one's value changes with its own position."""
        self.effects[:, self._others] = self._slopes[:, self._others, np.arange(len(self._others))]

    def completed(self, rows: Ints, error: Floats, free: Bools, step: Floats) -> Floats:
        """These scenarios' `step`, with the moves of the `free` devices that remove their `error`.

        Devices that serve one value move as little as they can, in shares of their ranges.
        """
        others, pinned = self._others, free & self._is_local
        known = np.where(free, error * pinned, step)
        if self._is_local.any():
            slopes, found = self._responses(rows, pinned, known)
        else:
            slopes = self._slopes[rows]
            found = (slopes @ known[..., None])[..., 0]
        moving = free[:, others]
        if moving.any():
            span = np.diff(self._regulators.range[self._devices[others]])[:, 0]
            scale = 1 / np.where(moving, abs(self.effects[rows][:, others]) * span, np.inf)
            system = slopes[:, others] * scale[..., None] * (span * moving)[:, None]
            left = (error - found)[:, others] * scale
            moves = span * moving * (least_norm_inverse(system) @ left[..., None])[..., 0]
            found += (slopes @ moves[..., None])[..., 0]
            found[:, others] = moves
        return np.where(free, found, step)

    def _responses(self, rows: Ints, pinned: Bools, known: Floats | None) -> tuple[Floats, Floats]:
        """The values' (B, n, n_other) slopes in the others' positions, and their `known` change.

        A pinned shunt has the two exchanged: it is given its voltage, and answers with its move.
        """
        slopes, change = np.zeros((*pinned.shape, 0)), np.zeros(pinned.shape)
        if known is None and not len(self._others):
            return slopes, change
        point = self._point if len(rows) == self._point.setup.size else self._point.take(rows)
        like, per_position = point.setup.like, self._per_position[rows]
        buses = attached(self._regulators.bus[self._devices], point.model.net.n_bus)
        border = placed(like, self._border(buses, pinned, per_position))
        at_buses = beside(like, buses.add(pinned.astype(np.int8)) > 0) if pinned.any() else None
        derivatives = linearise(point, as_given=False, pinned=at_buses)
        if len(self._others):
            steps = beside(like, np.equal.outer(self._others, np.arange(pinned.shape[1])) * 1.0)
            slopes = schur_complement(derivatives, border, steps)
        if known is not None:
            read = [each.other for each in border.reads]
            answer = derivatives.push(border.response(beside(like, known[None])), read)
            change = to_host(border.errors(answer))[0]
        return np.nan_to_num(slopes), np.nan_to_num(change)

    def _border(self, buses: Attachment, pinned: Bools, per_position: Floats) -> InputBorder:
        regulators, devices = self._regulators, self._devices
        writes, reads = [], readings_of(regulators, devices).slopes(~pinned)
        for name in map(str, np.unique(regulators.writes[devices])):
            own = regulators.writes[devices] == name
            place = attached(regulators.item[devices] * own, len(regulators.case[name]))
            writes.append(Slope(name, per_position * (own & ~pinned), writes=place))
        if pinned.any():
            writes.append(Slope(PINNED_VM, pinned, writes=buses))
            per_bs = np.divide(1, per_position, np.zeros(pinned.shape), where=per_position != 0)
            reads.append(Slope("bs", per_bs * pinned, reads=buses))
        return InputBorder(tuple(writes), tuple(reads), None)
