"""The continuous devices that derivatives follow: what each reads, and what it changes."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sable.arrays import Array, Floats, beside, to_host
from sable.grid.attachment import Attachment, attached
from sable.grid.regulators import Regulators

if TYPE_CHECKING:
    from sable.solving.point import Setup


class Followers(NamedTuple):
    """The n enabled continuous devices."""

    writes: dict[str, Attachment]
    """For each of `Tables.settings`, their branches or buses."""
    reads: dict[str, Attachment]
    """For each field that any regulates, the places that they read."""
    is_reading: dict[str, Array]
    """(n,): which of them read that field."""
    identity: Array
    """(n, n)"""


def followers_of(regulators: Regulators) -> Followers | None:
    net, devices = regulators.net, np.flatnonzero(regulators.enabled & regulators.continuous)
    if not len(devices):
        return None
    item, bus, reads = regulators.item[devices], regulators.bus[devices], regulators.reads[devices]
    writes = {
        name: attached(item * regulators.steps.sets(name)[devices], len(regulators.case[name]))
        for name in regulators.settings
    }
    is_reading = {name: reads == name for name in map(str, np.unique(reads))}
    places = {
        name: attached(bus, net.n_bus) if name == "vm" else attached(item * own, net.n_branch)
        for name, own in is_reading.items()
    }
    return Followers(writes, places, is_reading, np.eye(len(devices)))


@np.errstate(all="ignore")  # failed rows hold anything
def setting_slopes(regulators: Regulators, setup: "Setup") -> Floats:
    """(B, n_setting, n): the settings' changes for each device's whole range; 0 unless it holds."""
    assert setup.positions is not None
    assert setup.holding is not None
    devices = np.flatnonzero(regulators.enabled & regulators.continuous)
    at, steps = np.nan_to_num(setup.positions[:, devices]), regulators.steps
    found = np.zeros((setup.size, len(regulators.settings), len(devices)))

    def now(name: str, items: Any) -> Floats:
        values = setup.inputs.get(name, regulators.case[name][None])
        return to_host(values[:, beside(values, items)])

    for k, name in enumerate(regulators.settings):
        sets = steps.sets(name)[devices]
        slope, items = steps.slope(name, devices, at), regulators.item[devices] * sets
        if name in ("tap", "r", "x"):  # as in `Regulators.applied`, these change in proportion
            listed = steps.at(name, devices, at)
            slope = slope * np.where(listed != 0, now(name, items) / listed, 1)
        elif name in ("b", "g"):
            slope = slope * now("tap_to", items) ** 2
        found[:, k] = np.where(sets & setup.holding[:, devices], slope, 0)
    return np.asarray(np.nan_to_num(found) * np.diff(regulators.range[devices])[:, 0])
