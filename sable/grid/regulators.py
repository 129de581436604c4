"""A grid's tap changers and then its switched shunts, as one list of devices with positions.

A *link* ties a device to one branch or bus that it changes. Each device has one, under its own
number. The further links follow, as from a tap changer to the other legs of its transformer.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, to_host
from sable.grid.busbars import source_row
from sable.grid.devices import Regulates
from sable.grid.network import Network

BRANCH_SETTINGS = ("tap", "shift", "r", "x", "b", "g")
BUS_SETTINGS = ("gs", "bs")
SETTINGS = (*BRANCH_SETTINGS, *BUS_SETTINGS)
LEADING = ("tap", "shift", "bs")
"""The settings from which a position is told. A device's other settings depend on its own one."""

_IN_PROPORTION = ("tap", "r", "x", "b", "g")
# The steps describe a branch without `tap_to`, which scales the section behind it by these powers.
_POWER_OF_TAP_TO = {"r": -2, "x": -2, "b": 2, "g": 2}
_ON_A_STEP = 1e-6  # a position this near a whole number is one
_PHASE_LEVEL, _TAP_LEVEL, _SHUNT_LEVEL = range(3)


class Adjustment(NamedTuple):
    """What moved devices make of one input."""

    items: Ints
    """(k,): the branch rows or bus columns that change."""
    links: Ints
    """(k,): one link to each."""
    values: Floats
    """(B, k)"""
    slope: Floats
    """(B, k): the derivative of `values` in the given ones, at fixed final positions."""


class Regulators:
    """Its arrays have a row for each device. `given` holds the `SETTINGS` and `tap_to` that a call
    passed, each (1|B, n), on the host or the device."""

    @np.errstate(all="ignore")  # a device without a range gives NaN, and cannot move
    def __init__(self, net: Network) -> None:
        taps, shunts = net.tap_changers, net.switched_shunts

        def column(name: str) -> Any:
            return np.concatenate([getattr(taps, name), getattr(shunts, name)])

        self.net, self.n_taps, self.steps = net, taps.n_rows, PositionSettings(net)
        self.item: Ints = np.append(taps.branch, shunts.bus).astype(np.int64)
        self.range, self.band = column("position_range"), column("band")
        self.continuous, self.increment = column("continuous"), column("increment")
        self.regulates, self.end = column("regulates"), np.append(taps.end, 0 * shunts.bus)
        self.is_tap = np.arange(len(self.item)) < self.n_taps
        self.owner = self.steps.owner
        self.target: Ints = np.append(self.item, self.steps.further_branches)
        """With `owner`: each link's branch or bus, and its device."""
        count = len(self.item)

        ends = np.stack([net.branches.from_bus, net.branches.to_bus])[taps.end, taps.branch]
        bus = column("regulated_bus")
        self.bus: Ints = np.where(bus >= 0, bus, np.append(ends, shunts.bus)).astype(np.int64)

        low, high = ({n: self._at(n, end)[:count] for n in LEADING} for end in self.range.T)
        rise = {name: np.nan_to_num(high[name] - low[name]) for name in LEADING}
        is_shifter = abs(rise["shift"]) > abs(rise["tap"])
        self.leading = np.where(self.is_tap, np.where(is_shifter, "shift", "tap"), "bs")
        """The setting from which a device's position is told."""
        self._can_move = np.any([change != 0 for change in rise.values()], axis=0)

        by_power = self.regulates == Regulates.ACTIVE_POWER
        flow = np.array(["pf", "qf", "pt", "qt"])[2 * self.end + ~by_power]
        self.reads = np.where(self.regulates == Regulates.VOLTAGE, "vm", flow)
        """The field that a device regulates, at its `bus` or its branch."""
        self.writes = np.where(self.is_tap, np.where(by_power, "shift", "tap"), "bs")
        """The setting by which it does so."""
        self.direction = self._directions(column("direction"), rise)
        self.is_blind = column("direction") != 0
        """Whether the source prescribes its step, which it then takes whatever the effect."""
        self.enabled = column("enabled") & (self.regulates != Regulates.NOTHING) & self._can_move
        self.enabled &= self.direction != 0
        self.enabled &= self.is_tap | (self.regulates == Regulates.VOLTAGE)
        usual = np.where(self.is_tap, np.where(by_power, _PHASE_LEVEL, _TAP_LEVEL), _SHUNT_LEVEL)
        self.level = np.where(np.isnan(column("level")), usual, column("level"))

        stored = column("position")
        self._stored = np.where(np.isnan(stored), self.range[:, 0], stored)
        self._reference = {name: self._at(name, self._stored) for name in SETTINGS}
        for name in BUS_SETTINGS:  # a stored shunt need not be any of its steps
            self._reference[name][self.n_taps : count] = getattr(shunts, name)
        self.case = {name: getattr(net, name) for name in SETTINGS if name != "g"}
        self.case |= {"g": net.branches.g, "tap_to": np.ones(net.n_branch)}
        self._first = self._inferred({})
        self._changes = {n: self.enabled[self.owner] & self.steps.sets(n) for n in SETTINGS}
        self.settings = tuple(name for name in SETTINGS if self._changes[name].any())
        """Those that the enabled devices change."""

    def _directions(self, stated: Ints, rise: Mapping[str, Floats]) -> Ints:
        """A higher tap raises the from side's voltage, and a higher tap or shift lowers the power
        that enters there."""
        at_from = np.where(self.end == 0, 1, -1)
        effect = np.select(
            [~self.is_tap, *(self.regulates == each for each in list(Regulates)[1:])],
            [rise["bs"], at_from * rise["tap"], -at_from * rise["shift"], -at_from * rise["tap"]],
        )
        return np.where(stated != 0, stated, np.sign(effect)).astype(np.int64)

    def name(self, device: int | np.intp) -> str:
        """What a message calls a device, with its branch's row from 1."""
        net, item = self.net, self.item[device]
        if self.is_tap[device]:
            ends = net.bus_ids[[net.branches.from_bus[item], net.branches.to_bus[item]]]
            kind = "phase shifter" if self.leading[device] == "shift" else "tap changer"
            own = net.tap_changers.name[device]
            place = f"of branch {source_row(net, item) + 1} ({ends[0]}-{ends[1]})"
        else:
            kind, own = "shunt", net.switched_shunts.name[device - self.n_taps]
            place = f"at bus {net.bus_ids[item]}"
        return f"{kind} {own!r} {place}" if own.strip() else f"{kind} {place}"

    def start(self, given: Mapping[str, Array]) -> Floats:
        """(1|B, n): the positions that give these taps, shifts and shunts, even between steps."""
        if given.keys().isdisjoint((*LEADING, "tap_to")):
            return self._first
        return self._inferred(given)

    @np.errstate(all="ignore")  # a scenario with an invalid input gets NaN
    def _inferred(self, given: Mapping[str, Array]) -> Floats:
        """Where devices share a branch or bus, shifters and enabled ones take up a change first."""
        reference, taps = self._reference, self.item[: self.n_taps]
        ratio = self.values(given, "tap", taps) / self.values(given, "tap_to", taps)
        shunt = self.values(given, "bs", self.item[self.n_taps :])
        size = max([1, *(len(given[name]) for name in given)])
        beyond = {  # what each device would have to add to its stored setting
            "tap": np.log(ratio / reference["tap"][: self.n_taps]),
            "shift": self.values(given, "shift", taps) - reference["shift"][: self.n_taps],
            "bs": shunt - self.case["bs"][self.item[self.n_taps :]],
        }
        positions = np.tile(self._stored, (size, 1))
        taken: dict[tuple[str, int], Floats] = {}
        for device in np.lexsort((~self.enabled, self.leading != "shift")):
            name, item = self.leading[device], self.item[device]
            change = beyond[name][:, device - self.n_taps * (name == "bs")]
            change = change - taken.get((name, item), 0)
            if not self._can_move[device] or not (abs(change) > 1e-13).any():
                continue
            stored = reference[name][device]
            wanted = stored * np.exp(change) if name == "tap" else stored + change
            found = self.steps.position_of(name, device, wanted)
            found = found.clip(*self.range[device]) if name == "bs" else found
            positions[:, device] = np.where(abs(change) > 1e-13, found, self._stored[device])
            for each in {name, *given.keys() & LEADING}:  # one that is not given follows
                now = self.steps.at(each, np.array([device]), positions[:, [device]])[:, 0]
                before = reference[each][device]
                done = np.nan_to_num(np.log(now / before) if each == "tap" else now - before)
                taken[each, item] = taken.get((each, item), 0) + done
        whole = positions.round()
        return np.where(abs(positions - whole) < _ON_A_STEP, whole, positions)

    @np.errstate(all="ignore")
    def applied(
        self, given: Mapping[str, Array], start: Floats, positions: Floats
    ) -> dict[str, Adjustment]:
        """The inputs that change when the devices go from `start` to these (B, n) positions.

        A branch's ratio, impedance and charging change in proportion and the rest by a difference,
        so that a scenario keeps whatever else it gave for that branch or bus. What it did not give
        follows the position, even that of a device which stays where the scenario put it.
        """
        moved = ((positions != start) & np.isfinite(start))[:, self.owner]
        displaced = ((start != self._first) & np.isfinite(start))[:, self.owner]
        found = {}
        for name in self.settings:
            acts = moved | (displaced & self._follows(given, name))
            links = np.flatnonzero(acts.any(axis=0) & self._changes[name])
            if len(links):
                first, last = (each[:, self.owner[links]] for each in (start, positions))
                found[name] = self._adjusted(given, name, links, first, last, acts[:, links])
        return found

    def _follows(self, given: Collection[str], name: str) -> Bools:
        """(n_link,): whether this setting follows a position that the scenario itself gives.

        Whoever gives `tap_to` describes the transformer in full.
        """
        is_open = name not in given and "tap_to" not in given
        return np.asarray(is_open & (self.leading[self.owner] != name))

    def _adjusted(
        self,
        given: Mapping[str, Array],
        name: str,
        links: Ints,
        start: Floats,
        positions: Floats,
        acts: Bools,
    ) -> Adjustment:
        devices, own = self.owner[links], self.target[links]
        new, stored = self.steps.at(name, links, positions), self._reference[name][links]
        old = np.where(start == self._stored[devices], stored, self.steps.at(name, links, start))
        leads, weight = self.leading[devices] == name, self._weight(given, name, links)
        if not _is_given(given, name):  # it is still that of the stored position
            old = np.where(leads, old, stored / weight)
        by_ratio = acts & self._in_proportion(name, links, old)
        factor = np.where(by_ratio, new / old, 1)
        added = np.where(acts & ~by_ratio, (new - old) * weight, 0)

        items, first, column = np.unique(own, return_index=True, return_inverse=True)
        values = np.broadcast_to(self.values(given, name, items), (len(new), len(items))).copy()
        slope = np.ones(values.shape)
        np.multiply.at(values.T, column, factor.T)
        np.add.at(values.T, column, added.T)
        np.multiply.at(slope.T, column, np.where(acts & leads, 0, factor).T)
        return Adjustment(items, links[first], values, slope)

    def _weight(self, given: Mapping[str, Array], name: str, links: Ints) -> Floats | float:
        if name not in _POWER_OF_TAP_TO:
            return 1.0
        power = _POWER_OF_TAP_TO[name] * (links == self.owner[links])
        return np.asarray(self.values(given, "tap_to", self.target[links]) ** power)

    def _in_proportion(self, name: str, links: Ints, listed: Floats) -> Bools:
        """A star's legs are sums of impedances, so a change of another leg adds."""
        return np.asarray((name in _IN_PROPORTION) & (listed != 0) & (links == self.owner[links]))

    def rates(self, settled: Mapping[str, Array], name: str, links: Ints, at: Floats) -> Floats:
        """(B, len(links)): how a setting's `settled` value varies with these positions."""
        items, listed = self.target[links], self.steps.at(name, links, at)
        scale = np.where(
            self._in_proportion(name, links, listed),
            self.values(settled, name, items) / listed,
            self._weight(settled, name, links),
        )
        return np.asarray(self.steps.slope(name, links, at) * scale)

    @np.errstate(all="ignore")
    def cross_slopes(
        self, given: Collection[str], settled: Mapping[str, Array], start: Floats, positions: Floats
    ) -> Floats:
        """(B, 2, n_setting, n_link): how `applied` varies with two inputs that tell the start.

        The first is the leading setting of the link's device, and the second is `tap_to`. `given`
        names the scenario's inputs, and `settled` has them as the devices left them.
        """
        found = np.zeros((len(positions), 2, len(self.settings), len(self.owner)))
        start = np.broadcast_to(start, positions.shape)
        pace = np.ones(start.shape)  # of each leading setting over the position
        for name in LEADING:
            own = np.flatnonzero(self.leading == name)
            pace[:, own] = self.steps.slope(name, own, start[:, own])

        for k, name in enumerate(self.settings):
            links = np.flatnonzero(self._changes[name])
            devices = self.owner[links]
            at, leading = start[:, devices], self.leading[devices]
            moved = positions[:, devices] != at
            # A given value counts as that of the start, and is changed by as much as lies between.
            way = (
                -1.0 * moved
                if _is_given(given, name)
                else ~moved * self._follows(given, name)[links]
            )
            by_leading = way * self.rates(settled, name, links, at) / pace[:, devices]
            found[:, 0, k, links] = np.where(leading == name, 0, by_leading)
            if name in BUS_SETTINGS:
                continue
            value = self.values(settled, name, self.target[links])
            if name == "tap":
                by_log = moved * value * (leading == "tap")
            elif name in given:
                by_log = -by_leading * self.steps.at("tap", devices, at) * (leading == "tap")
                by_log = by_log * self.values(settled, "tap_to", self.item[devices])
            else:
                by_log = moved * value * _POWER_OF_TAP_TO.get(name, 0) * (links == devices)
            found[:, 1, k, links] = by_log / self.values(settled, "tap_to", self.item[devices])
        return np.asarray(np.nan_to_num(found, posinf=0, neginf=0))

    def _at(self, name: str, positions: Floats) -> Floats:
        """(n_link,): a setting where the devices have these (n,) positions."""
        links = np.arange(len(self.owner))
        return np.asarray(self.steps.at(name, links, positions[None, self.owner])[0])

    def values(self, given: Mapping[str, Array], name: str, items: Ints) -> Floats:
        """(1|B, len(items)) on the host: a setting as given, or as in the case."""
        if name not in given:
            return np.asarray(self.case[name][None, items])
        return to_host(given[name][:, beside(given[name], items)])


def _is_given(given: Collection[str], name: str) -> bool:
    return name in given or (name == "tap" and "tap_to" in given)


class PositionSettings:
    """Each link's settings as piecewise-linear functions of the position, continued at the ends.

    Devices are numbered through the tap changers and then the shunts. A setting that a link leaves
    alone is NaN.
    """

    def __init__(self, net: Network) -> None:
        n_taps = net.tap_changers.n_rows
        count = n_taps + net.switched_shunts.n_rows
        own, further = (
            net.tap_steps.take((net.tap_steps.branch < 0) == is_own) for is_own in (True, False)
        )
        pairs, link = np.unique(
            further.changer * net.n_branch + further.branch, return_inverse=True
        )
        changers, self.further_branches = np.divmod(pairs, max(net.n_branch, 1))
        self.owner: Ints = np.append(np.arange(count), changers)
        parts = [
            *_points(net.tap_changers, own, own.changer, 0),
            *_points(net.switched_shunts, net.shunt_steps, net.shunt_steps.shunt, n_taps),
            further.columns() | {"device": count + link},
        ]

        def joined(name: str) -> Any:
            return np.concatenate([part.get(name, part["device"] * np.nan) for part in parts])

        order = np.lexsort((joined("position"), joined("device")))
        device, self._position = joined("device")[order], joined("position")[order]
        self._values = {name: joined(name)[order] for name in (*BRANCH_SETTINGS, *BUS_SETTINGS)}
        self._first = np.searchsorted(device, np.arange(len(self.owner) + 1))
        # Shifting each device's positions past those of the one before lets one search serve all.
        known = np.nan_to_num(self._position)
        self._spacing = 2 * abs(known).max(initial=0) + 1
        self._keys = known + self._spacing * device

    def at(self, name: str, devices: Ints, positions: Floats) -> Floats:
        """A setting at (B, len(devices)) positions."""
        below = self._segment(devices, positions)
        return _along_segment(self._position, self._values[name], below, positions)

    def slope(self, name: str, devices: Ints, positions: Floats) -> Floats:
        """The derivative of `at` in the positions. At a corner it is the mean of both sides."""
        values, slopes = self._values[name], []
        for side in (-_ON_A_STEP, _ON_A_STEP):
            below = self._segment(devices, positions + side)
            rise = values[below + 1] - values[below]
            slopes.append(rise / (self._position[below + 1] - self._position[below]))
        return np.asarray((slopes[0] + slopes[1]) / 2)

    def _segment(self, devices: Ints, positions: Floats) -> Ints:
        below = np.searchsorted(self._keys, positions + self._spacing * devices, "right") - 1
        return np.asarray(below.clip(self._first[devices], self._first[devices + 1] - 2))

    def sets(self, name: str) -> Any:
        """(n_link,): which links change this setting."""
        values, first = self._values[name], self._first[:-1]
        return np.maximum.reduceat(values, first) > np.minimum.reduceat(values, first)

    def position_of(self, name: str, device: int, values: Floats) -> Floats:
        """Where one device gives these values of a setting, which must vary with its position."""
        rows = slice(self._first[device], self._first[device + 1])
        known, first = np.unique(self._values[name][rows], return_index=True)
        below = (np.searchsorted(known, values, "right") - 1).clip(0, len(known) - 2)
        return _along_segment(known, self._position[rows][first], below, values)


def _along_segment(x: Floats, y: Floats, below: Ints, at: Floats) -> Floats:
    share = (at - x[below]) / (x[below + 1] - x[below])
    return np.asarray((1 - share) * y[below] + share * y[below + 1])  # exact at both ends


def _points(devices: Any, steps: Any, owner: Ints, first: int) -> list[dict[str, Any]]:
    """The listed steps, and the two ends of the range of each device that lists no two."""
    is_listed = np.bincount(owner, minlength=devices.n_rows) > 1
    listed = {name: values[is_listed[owner]] for name, values in steps.columns().items()}
    ends = {
        name.removesuffix("_range"): values[~is_listed].ravel()
        for name, values in devices.columns().items()
        if name.endswith("_range")
    }
    listed["device"] = first + owner[is_listed[owner]]
    ends["device"] = first + np.repeat(np.flatnonzero(~is_listed), 2)
    return [listed, ends]
