"""The derivatives of a solve in which taps and shunts have moved.

A discrete device stays where it is, so it cancels a change of the setting that it moved.

A continuous device that holds a target moves with every input, by whatever keeps its reading
unchanged. For derivatives a shunt that holds its own bus *pins* it, which makes that a PV bus.
The other continuous devices are an `InputBorder`.
"""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Ints, namespace
from sable.grid.attachment import Attachment, attached
from sable.grid.regulators import LEADING, Regulators
from sable.libraries import is_tensor
from sable.solving.border import InputBorder
from sable.solving.controls.device_state import DEVICES, READ, DeviceState, given_settings
from sable.solving.controls.settings import SettingRule
from sable.solving.controls.steering import Readings, readings_of
from sable.solving.model import OperatingPoint
from sable.solving.slopes import input_slopes
from sable.solving.view import Slope, View


class DeviceTables(NamedTuple):
    items: dict[str, Attachment]
    """For each setting that devices change, the branch or bus of every link."""
    sources: dict[str, Attachment]
    """For each input that tells a start, the branch or bus of every link's device."""
    crossings: dict[str, dict[str, Array]]
    """For each such input and each setting that depends on it, the links through which it does."""
    local: Array
    """The continuous shunts that pin their buses."""
    local_buses: Array
    sliding_links: Array
    """Those of the devices in the border. All that follows is of these."""
    spans: Array
    """The whole range of each link's device."""
    writes: dict[str, Attachment]
    """As `items`."""
    owners: Attachment
    """The device of each of their links."""
    readings: Readings
    identity: Array


class _TwoSlopes(NamedTuple):
    """Two `Slope`s, one after the other."""

    first: Slope
    then: Slope

    @property
    def other(self) -> str:
        return self.then.other

    @property
    def reads(self) -> Any:
        return self.first.reads

    def times(self, factor: Array) -> "_TwoSlopes":
        return self._replace(first=self.first.times(factor))

    def push(self, change: Array) -> Array:
        return self.then.push(self.first.push(change))

    def pull(self, gradient: Array) -> Array:
        return self.first.pull(self.then.pull(gradient))


def given_slopes(name: str, view: View, state: DeviceState, slopes: list[Slope]) -> list[Any]:
    """A setting that was given is only where some devices started, and others may follow it."""
    tables = view.tables.controls[DEVICES]
    found: list[Any] = list(slopes)
    settings = list(tables.items)
    if name in settings:
        follows = 1 - tables.items[name].add(state.absorbed[:, settings.index(name)])
        found = [*(slope.times(follows) for slope in slopes), Slope(name, follows)]
    wanted = [slope.other for slope in slopes]
    for other, links in tables.crossings.get(name, {}).items():
        weight = state.crossed[:, int(name == "tap_to"), settings.index(other)] * links
        first = Slope(other, weight, reads=tables.sources[name], writes=tables.items[other])
        effects = input_slopes(view, other, wanted, as_given=False)
        found += [first, *(_TwoSlopes(first, effect) for effect in effects)]
    return found


def with_slopes(settings: SettingRule, point: OperatingPoint, state: DeviceState) -> DeviceState:
    """The state with only what the derivatives read."""
    like, settled = point.setup.like, given_settings(point.setup)
    given = list(compress(READ, state.is_given[0]))
    found = DeviceState._make([None] * len(state))._replace(
        holding=state.holding,
        absorbed=settings.cancelled(given, settled, state.start, state.counted_positions),
        crossed=settings.cross_slopes(given, settled, state.start, state.positions),
    )
    tables = point.model.tables_at(like).controls[DEVICES]
    if len(tables.sliding_links):
        rates = settings.rates(settled, state.positions)[:, :, tables.sliding_links]
        span = state.holding[:, settings.steps.owner[tables.sliding_links]] * tables.spans
        found = found._replace(moves=rates * span[:, None])
    if len(tables.local):
        pinned = namespace(like).zeros((len(state.holding), point.model.net.n_bus), bool)
        pinned[:, tables.local_buses] = state.holding[:, tables.local]
        found = found._replace(pinned=point.blank(pinned, False))
    return found


def border_of(view: View, state: DeviceState) -> InputBorder | None:
    # A compiler cannot branch on a tensor's values, so tensors always take the border.
    if state.moves is None or not (is_tensor(state.moves) or state.holding.any()):
        return None
    tables = view.tables.controls[DEVICES]
    moves = state.moves * view.converged[:, None]
    holding = tables.owners.add(abs(moves).sum(1)) > 0
    writes = [
        Slope(name, moves[:, k], reads=tables.owners, writes=place)
        for k, (name, place) in enumerate(tables.writes.items())
    ]
    return InputBorder(writes, tables.readings.slopes(holding), tables.identity)


def _local_shunts(regulators: Regulators) -> Ints:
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


def tables_of(regulators: Regulators) -> DeviceTables:
    steps, owner, local = regulators.steps, regulators.owner, _local_shunts(regulators)
    bordered = np.setdiff1d(np.flatnonzero(regulators.enabled & regulators.continuous), local)
    sliding_links = np.flatnonzero(np.isin(owner, bordered))
    items, writes = {}, {}
    for name in regulators.settings:
        places, count = regulators.target * steps.sets(name), len(regulators.case[name])
        items[name], writes[name] = attached(places, count), attached(places[sliding_links], count)
    sources, crossings = {}, {}
    for name in (*LEADING, "tap_to"):
        told = regulators.is_tap if name == "tap_to" else regulators.leading == name
        links = (told & regulators.enabled)[owner]
        sources[name] = attached(regulators.item[owner] * links, len(regulators.case[name]))
        through = {other: links & steps.sets(other) for other in items if other != name}
        crossings[name] = {other: mask for other, mask in through.items() if mask.any()}
    return DeviceTables(
        items=items,
        sources=sources,
        crossings=crossings,
        local=local,
        local_buses=regulators.bus[local],
        sliding_links=sliding_links,
        spans=np.diff(regulators.range[owner[sliding_links]])[:, 0],
        writes=writes,
        owners=attached(np.searchsorted(bordered, owner[sliding_links]), len(bordered)),
        readings=readings_of(regulators, bordered),
        identity=np.eye(len(bordered)),
    )
