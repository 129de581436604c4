"""What the positions of taps and shunts make of a scenario's inputs, and the slopes of that.

A branch's ratio, impedance and charging change in proportion and the rest by a difference, so that
a scenario keeps whatever else it gave for that branch or bus. What it did not give follows the
position, even that of a device which stays where the scenario put it.

An *effect* is one setting that one link of `grid.regulators` changes. The formulas take all effects
at once, since on a GPU each operation costs about the same whatever its size.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, finite_or_zero, namespace, on_device, own_rows
from sable.grid.plants import plants_of
from sable.grid.regulators import SETTINGS, PositionSettings, Regulators
from sable.solving.inputs import Inputs

_IN_PROPORTION = ("tap", "r", "x", "b", "g")
# The steps describe a branch without `tap_to`, which scales the section behind it by these powers.
_POWER_OF_TAP_TO = {"r": -2, "x": -2, "b": 2, "g": 2}


class LinkEffects(NamedTuple):
    """Its arrays are (m,), for m effects."""

    setting: Array
    """Its number in `SETTINGS`."""
    link: Array
    place: Array
    """That in a flattened (n_setting, n_link) table of the settings that devices change."""
    target: Array
    """The link's branch or bus."""
    device: Array
    branch: Array
    """The device's own, or 0 for a shunt."""
    leading: Array
    """The number of the setting from which the device's position is told."""
    in_proportion: Array
    """A star's legs are sums of impedances, so this is false for another leg than the device's."""
    power: Array
    """That of `tap_to`."""
    stored: Array
    """The device's position in the grid."""
    reference: Array
    """The setting at that position."""

    @property
    def leads(self) -> Array:
        return self.setting == self.leading

    def among(self, names: Collection[str]) -> Array:
        """Whether each one's setting has one of these names. Bits spare a GPU an upload."""
        bits = sum(1 << k for k, name in enumerate(SETTINGS) if name in names)
        return np.right_shift(bits, self.setting) & 1 > 0

    def is_given(self, given: Collection[str]) -> Array:
        return self.among({*given, "tap"} if "tap_to" in given else given)

    def follows(self, given: Collection[str]) -> Array:
        """Whether it follows a position that the scenario itself gives.

        Whoever gives `tap_to` describes the transformer in full.
        """
        return ~(self.leads | self.among(SETTINGS if "tap_to" in given else given))

    def tap_to(self, inputs: Inputs) -> Array:
        return inputs["tap_to"][:, self.branch] if "tap_to" in inputs else 1.0

    def weight(self, inputs: Inputs) -> Array:
        return self.tap_to(inputs) ** self.power if "tap_to" in inputs else 1.0


class SettingRule(NamedTuple):
    """A grid's constants. They must be in the same memory as the arguments of the methods.

    `given` holds the settings and the `tap_to` that a call passed, and `settled` has them as the
    devices left them. The n devices go from a (1|B, n) `start` to (B, n) `positions`.
    """

    effects: LinkEffects
    layers: list[tuple[str, slice]]
    """The effects on each setting. It has several layers where devices share a branch or bus."""
    steps: PositionSettings
    case: Inputs
    """The settings that devices change."""
    case_start: Array
    """(1, n): the start of a scenario that gives no setting."""

    @np.errstate(all="ignore")
    def applied(
        self, names: Collection[str], given: Inputs, start: Array, positions: Array
    ) -> Inputs:
        """These settings at the positions. The host leaves out those that no device has changed."""
        if not names:
            return {}
        own, acts = self._acting(given, start, positions)
        layers = [each for each in own._layers() if each[0] in names]
        inputs, changed = self.case | given, {name for name, _, _ in layers}
        found = {name: own_rows(inputs[name], len(positions)) for name in names if name in changed}
        if layers:
            factor, added = own._changes(given, given, start, positions, acts)
            for name, layer, targets in layers:
                if name in _IN_PROPORTION:
                    found[name][:, targets] *= factor[:, layer]
            for name, layer, targets in layers:
                found[name][:, targets] += added[:, layer]
        return found

    def following(self, given: Collection[str], start: Array) -> set[str]:
        """The settings that change although no device leaves this `start`, which is on the host."""
        if start is self.case_start:
            return set()
        return {name for name, _ in self._acting(given, start, start)[0].layers}

    @np.errstate(all="ignore")
    def cancelled(
        self, given: Collection[str], settled: Inputs, start: Array, positions: Array
    ) -> Array:
        """(B, n_setting, n_link): the share of a change in a given setting that devices cancel.

        The shares of the links to one branch or bus add up.
        """
        xp, (own, acts) = namespace(positions), self._acting(given, start, positions)
        factor = own._changes(given, settled, start, positions, acts)[0]
        factor, found = xp.where(acts & own.effects.leads, 0, factor), xp.empty(acts.shape)
        left = {name: xp.ones((len(acts), self.case[name].shape[1])) for name in dict(own.layers)}
        for name, layer, targets in own._layers():
            before = left[name][:, targets]
            left[name][:, targets] = after = before * factor[:, layer]
            found[:, layer] = before - after
        return own._by_link(found)

    @np.errstate(all="ignore")
    def rates(self, settled: Inputs, positions: Array) -> Array:
        """(B, n_setting, n_link): how the `settled` values vary with these positions."""
        values = self._values(settled, len(positions))
        return self._by_link(self._rates(settled, values, positions[:, self.effects.device]))

    @np.errstate(all="ignore")
    def cross_slopes(
        self, given: Collection[str], settled: Inputs, start: Array, positions: Array
    ) -> Array:
        """(B, 2, n_setting, n_link): how `applied` varies with two inputs that tell the start.

        The first is the leading setting of the link's device, and the second is `tap_to`.
        """
        xp, effects, tap = namespace(positions), self.effects, SETTINGS.index("tap")
        at, values = start[:, effects.device], self._values(settled, len(positions))
        moved, tap_leads = positions[:, effects.device] != at, effects.leading == tap
        # A given value counts as that of the start, and is changed by as much as lies between.
        way = xp.where(effects.is_given(given), -1.0 * moved, ~moved & effects.follows(given))
        pace = self.steps.slope(effects.leading, effects.device, at)
        by_leading = way * self._rates(settled, values, at) / pace

        tap_to = effects.tap_to(settled)
        by_log = xp.where(
            effects.among(given) & (effects.setting != tap),
            -by_leading * self.steps.at("tap", effects.device, at) * tap_leads * tap_to,
            moved * values * xp.where(effects.setting == tap, tap_leads, effects.power),
        )
        both = xp.where(effects.leads, 0, by_leading), by_log / tap_to
        return xp.stack([self._by_link(each) for each in both], 1)

    def _acting(
        self, given: Collection[str], start: Array, positions: Array
    ) -> tuple["SettingRule", Array]:
        """These constants, and (B, m) whether each of their effects changes its setting.

        The host drops the effects that never do. A GPU keeps them, as looking would cost a wait.
        """
        effects, is_known = self.effects, namespace(start).isfinite(start)
        acts = ((positions != start) & is_known)[:, effects.device]
        if start is not self.case_start:
            displaced = ((start != self.case_start) & is_known)[:, effects.device]
            acts |= displaced & effects.follows(given)
        if on_device(acts):
            return self, acts
        used, layers = np.flatnonzero(acts.any(axis=0)), []
        for name, layer in self.layers:
            first, end = used.searchsorted((layer.start, layer.stop))
            if first < end:
                layers.append((name, slice(first, end)))
        effects = LinkEffects._make(each[used] for each in effects)
        return self._replace(effects=effects, layers=layers), acts[:, used]

    def _changes(
        self, given: Collection[str], inputs: Inputs, start: Array, positions: Array, acts: Array
    ) -> tuple[Array, Array]:
        """(B, m): by what each effect multiplies its setting, and what it then adds.

        Of the `inputs` it reads only `tap_to`, which no device changes.
        """
        xp, effects, weight = namespace(acts), self.effects, self.effects.weight(inputs)
        at = xp.concatenate([start, positions])[:, effects.device]
        listed = self.steps.at(effects.setting, effects.link, at)
        first, old, new = at[: len(start)], listed[: len(start)], listed[len(start) :]
        old = xp.where(first == effects.stored, effects.reference, old)
        # A setting that neither was given nor leads is still that of the stored position.
        old = xp.where(effects.is_given(given) | effects.leads, old, effects.reference / weight)
        by_ratio = acts & effects.in_proportion & (old != 0)
        return xp.where(by_ratio, new / old, 1), xp.where(acts & ~by_ratio, (new - old) * weight, 0)

    def _rates(self, settled: Inputs, values: Array, at: Array) -> Array:
        effects = self.effects
        listed = self.steps.at(effects.setting, effects.link, at)
        by_ratio = effects.in_proportion & (listed != 0)
        scale = namespace(at).where(by_ratio, values / listed, effects.weight(settled))
        return self.steps.slope(effects.setting, effects.link, at) * scale

    def _layers(self) -> Iterator[tuple[str, slice, Array]]:
        """Each with its branches or buses."""
        return ((name, layer, self.effects.target[layer]) for name, layer in self.layers)

    def _values(self, settled: Inputs, size: int) -> Array:
        """(size, m): each effect's setting at its branch or bus."""
        found = namespace(self.case_start).empty((size, len(self.effects.link)))
        for name, layer, targets in self._layers():
            found[:, layer] = (self.case | settled)[name][:, targets]
        return found

    def _by_link(self, values: Array) -> Array:
        """(B, m) -> (B, n_setting, n_link), with 0 for whatever is not a number."""
        xp, shape = namespace(values), (len(values), len(self.case), len(self.steps.owner))
        found = xp.zeros((len(values), shape[1] * shape[2]))
        found[:, self.effects.place] = finite_or_zero(values)
        return found.reshape(shape)


def settings_of(regulators: Regulators) -> SettingRule:
    """For the devices that are enabled."""
    names, layers, owner = [], [], regulators.owner
    for name in regulators.settings:
        links = np.flatnonzero(regulators.enabled[owner] & regulators.steps.sets(name))
        for rank in plants_of(regulators.target[links]).ranks:
            names.append(name)
            layers.append(links[rank])

    def effects_of(name: str, links: Array) -> LinkEffects:
        devices, is_own = owner[links], owner[links] == links
        return LinkEffects(
            setting=np.full(len(links), SETTINGS.index(name)),
            link=links,
            place=regulators.settings.index(name) * len(owner) + links,
            target=regulators.target[links],
            device=devices,
            branch=(regulators.item * regulators.is_tap)[devices],
            leading=np.array([SETTINGS.index(each) for each in regulators.leading[devices]]),
            in_proportion=is_own & (name in _IN_PROPORTION),
            power=is_own * _POWER_OF_TAP_TO.get(name, 0),
            stored=regulators.stored[devices],
            reference=regulators.reference[name][links],
        )

    bounds = np.cumsum([0, *map(len, layers)]).tolist()
    return SettingRule(
        effects=LinkEffects._make(
            map(np.concatenate, zip(*map(effects_of, names, layers), strict=True))
        ),
        layers=[(name, slice(*ends)) for name, ends in zip(names, pairwise(bounds), strict=True)],
        steps=regulators.steps,
        case={name: regulators.case[name][None] for name in regulators.settings},
        case_start=regulators.start({}),
    )
