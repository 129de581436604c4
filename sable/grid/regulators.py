"""A grid's tap changers and then its switched shunts, as one list of devices with positions.

A *link* ties a device to one branch or bus that it changes. Each device has one, under its own
number. The further links follow, as from a tap changer to the other legs of its transformer.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Floats, Ints, namespace, shared_beside, to_host
from sable.grid.busbars import source_row
from sable.grid.devices import Regulates
from sable.grid.network import Network

BRANCH_SETTINGS = ("tap", "shift", "r", "x", "b", "g")
BUS_SETTINGS = ("gs", "bs")
SETTINGS = (*BRANCH_SETTINGS, *BUS_SETTINGS)
LEADING = ("tap", "shift", "bs")
"""The settings from which a position is told. A device's other settings depend on its own one."""

_ON_A_STEP = 1e-6  # a position this near a whole number is one
_PHASE_LEVEL, _TAP_LEVEL, _SHUNT_LEVEL = range(3)


class Regulators:
    """Its arrays have a row for each device. `given` holds the `SETTINGS` and `tap_to` that a call
    passed, each (1|B, n), on the host or the device."""

    @np.errstate(all="ignore")  # a device without a range gives NaN, and cannot move
    def __init__(self, net: Network) -> None:
        taps, shunts = net.tap_changers, net.switched_shunts

        def column(name: str) -> Any:
            return np.concatenate([getattr(taps, name), getattr(shunts, name)])

        self.net, self.n_taps, self.steps = net, taps.n_rows, _position_settings(net)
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
        self.stored = np.where(np.isnan(stored), self.range[:, 0], stored)
        self.reference = {name: self._at(name, self.stored) for name in SETTINGS}
        """Each link's settings at the `stored` positions."""
        for name in BUS_SETTINGS:  # a stored shunt need not be any of its steps
            self.reference[name][self.n_taps : count] = getattr(shunts, name)
        self.case = {name: getattr(net, name) for name in SETTINGS if name != "g"}
        self.case |= {"g": net.branches.g, "tap_to": np.ones(net.n_branch)}
        self._first = self._inferred({})
        in_use = self.enabled[self.owner]
        self.settings = tuple(name for name in SETTINGS if self.steps.sets(name)[in_use].any())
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
        reference, taps = self.reference, self.item[: self.n_taps]
        ratio = self._values(given, "tap", taps) / self._values(given, "tap_to", taps)
        shunt = self._values(given, "bs", self.item[self.n_taps :])
        size = max([1, *(len(given[name]) for name in given)])
        beyond = {  # what each device would have to add to its stored setting
            "tap": np.log(ratio / reference["tap"][: self.n_taps]),
            "shift": self._values(given, "shift", taps) - reference["shift"][: self.n_taps],
            "bs": shunt - self.case["bs"][self.item[self.n_taps :]],
        }
        positions = np.tile(self.stored, (size, 1))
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
            positions[:, device] = np.where(abs(change) > 1e-13, found, self.stored[device])
            for each in {name, *given.keys() & LEADING}:  # one that is not given follows
                now = self.steps.at(each, np.array([device]), positions[:, [device]])[:, 0]
                before = reference[each][device]
                done = np.nan_to_num(np.log(now / before) if each == "tap" else now - before)
                taken[each, item] = taken.get((each, item), 0) + done
        whole = positions.round()
        return np.where(abs(positions - whole) < _ON_A_STEP, whole, positions)

    def _at(self, name: str, positions: Floats) -> Floats:
        """(n_link,): a setting where the devices have these (n,) positions."""
        links = np.arange(len(self.owner))
        return np.asarray(self.steps.at(name, links, positions[None, self.owner])[0])

    def _values(self, given: Mapping[str, Array], name: str, items: Ints) -> Floats:
        """(1|B, len(items)) on the host: a setting as given, or as in the case."""
        if name not in given:
            return np.asarray(self.case[name][None, items])
        return to_host(given[name][:, shared_beside(given[name], items)])


class PositionSettings(NamedTuple):
    """Each link's settings as piecewise-linear functions of the position, continued at the ends.

    Devices are numbered through the tap changers and then the shunts. A setting that a link leaves
    alone is NaN. `at` and `slope` also work on a GPU, once these arrays are there.
    """

    owner: Array
    """(n_link,): each link's device."""
    further_branches: Array
    """Those of the links that come after the devices' own."""
    position: Array
    """Of every link's points, in their order."""
    values: Array
    """(len(SETTINGS), n_point)"""
    first: Array
    """(n_link + 1,): where each link's points begin."""
    spacing: float
    keys: Array
    """The positions, each link's `spacing` further than the last, so that one search serves all."""

    def at(self, setting: str | Array, links: Array, positions: Array) -> Array:
        """A setting at (B, len(links)) positions. Numbers in `SETTINGS` give each link its own."""
        return _along_segment(positions, *self._segment(setting, links, positions))

    def slope(self, setting: str | Array, links: Array, positions: Array) -> Array:
        """The derivative of `at` in the positions. At a corner it is the mean of both sides."""
        sides = (self._segment(setting, links, positions + by) for by in (-_ON_A_STEP, _ON_A_STEP))
        below, above = ((y1 - y0) / (x1 - x0) for x0, x1, y0, y1 in sides)
        return (below + above) / 2

    def _segment(self, setting: str | Array, links: Array, positions: Array) -> list[Array]:
        """The positions of the points on either side, and then the setting at both."""
        keys = positions + self.spacing * links
        above = namespace(keys).searchsorted(self.keys, keys, "right")
        above = above.clip(self.first[links] + 1, self.first[links + 1] - 1)
        row = SETTINGS.index(setting) if isinstance(setting, str) else setting
        ends, values = (above - 1, above), self.values.reshape(-1)
        offset = row * len(self.keys)
        return [*(self.position[end] for end in ends), *(values[end + offset] for end in ends)]

    def sets(self, name: str) -> Any:
        """(n_link,): which links change this setting."""
        values, first = self.values[SETTINGS.index(name)], self.first[:-1]
        return np.maximum.reduceat(values, first) > np.minimum.reduceat(values, first)

    def position_of(self, name: str, device: int, values: Floats) -> Floats:
        """Where one device gives these values of a setting, which must vary with its position."""
        rows = slice(self.first[device], self.first[device + 1])
        known, first = np.unique(self.values[SETTINGS.index(name), rows], return_index=True)
        below = (np.searchsorted(known, values, "right") - 1).clip(0, len(known) - 2)
        ends = np.stack([below, below + 1])
        return np.asarray(_along_segment(values, *known[ends], *self.position[rows][first][ends]))


def _along_segment(at: Array, x0: Array, x1: Array, y0: Array, y1: Array) -> Array:
    share = (at - x0) / (x1 - x0)
    return (1 - share) * y0 + share * y1  # exact at both ends


def _position_settings(net: Network) -> PositionSettings:
    n_taps = net.tap_changers.n_rows
    count = n_taps + net.switched_shunts.n_rows
    own, further = (
        net.tap_steps.take((net.tap_steps.branch < 0) == is_own) for is_own in (True, False)
    )
    pairs, link = np.unique(further.changer * net.n_branch + further.branch, return_inverse=True)
    changers, further_branches = np.divmod(pairs, max(net.n_branch, 1))
    owner = np.append(np.arange(count), changers)
    parts = [
        *_points(net.tap_changers, own, own.changer, 0),
        *_points(net.switched_shunts, net.shunt_steps, net.shunt_steps.shunt, n_taps),
        further.columns() | {"device": count + link},
    ]

    def joined(name: str) -> Any:
        return np.concatenate([part.get(name, part["device"] * np.nan) for part in parts])

    order = np.lexsort((joined("position"), joined("device")))
    device, position = joined("device")[order], joined("position")[order]
    known = np.nan_to_num(position)
    spacing = float(2 * abs(known).max(initial=0) + 1)
    return PositionSettings(
        owner=owner,
        further_branches=further_branches,
        position=position,
        values=np.stack([joined(name)[order] for name in SETTINGS]),
        first=np.searchsorted(device, np.arange(len(owner) + 1)),
        spacing=spacing,
        keys=known + spacing * device,
    )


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
