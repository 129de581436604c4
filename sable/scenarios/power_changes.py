"""Contingencies that set or move generation and load, applied to each scenario's own values."""

from collections.abc import Mapping, Sequence

import numpy as np

from sable.arrays import Array, Floats, Ints, own_rows, to_host
from sable.grid.network import Network
from sable.scenarios.contingencies import Contingency, PowerChange
from sable.scenarios.outages import in_service
from sable.solving.inputs import INPUTS, batch_size
from sable.solving.view import shares_of

_SCALED = {"load": [1, 1], "active load": [1, 0], "reactive load": [0, 1]}
"""Whether P and Q change."""


def with_power_changes(
    net: Network,
    contingencies: Sequence[Contingency],
    inputs: Mapping[str, Array],
    which: Ints,
    gen_outage: Ints | None,
) -> dict[str, Array]:
    """`inputs` and `which` are as for `applied`. `gen_outage` is the scenarios' own."""
    size = max(batch_size(inputs), len(which))
    powers = _Powers(net, inputs, size, gen_outage)
    for number in np.unique(which).tolist():
        rows = np.flatnonzero(np.broadcast_to(which == number, size))
        for change in contingencies[number].power_changes:
            powers.apply(change, rows)
    return dict(inputs) | powers.arrays


class _Powers:
    """The loads and the generation of a batch, which change in place."""

    def __init__(
        self, net: Network, inputs: Mapping[str, Array], size: int, gen_outage: Ints | None
    ) -> None:
        self._running = in_service(net.gens.on, gen_outage, size)
        self.arrays: dict[str, Floats] = {}
        for name in ("pd", "qd", "pg", "pg_min", "pg_max"):
            case = INPUTS[name].case
            assert case is not None
            self.arrays[name] = own_rows(to_host(inputs.get(name, case(net)[None])), size)
        # A load that moves takes its voltage dependence along.
        if "zip_load" in inputs:
            self.arrays["zip_load"] = own_rows(to_host(inputs["zip_load"]), size)
        elif net.buses.zip_share is not None:
            pd, qd = self.arrays["pd"], self.arrays["qd"]
            self.arrays["zip_load"] = shares_of(net.buses.zip_share, pd, qd)

    def apply(self, change: PowerChange, rows: Ints) -> None:
        if change.of == "generation":
            cells = np.ix_(rows, np.array(change.generators, np.int64))
            running = self._running[cells]
            rise = _rise(change, (self.arrays["pg"][cells] * running).sum(axis=1))
            rise = rise * running.any(axis=1)
            self._generate(rows, change.bus, change.generators, rise)
            lacking = -rise
        else:
            added = self._load_rise(change, rows)
            self._add_load(rows, change.bus, added)
            lacking = added[:, 0, 0]
            if change.is_move:
                self._add_load(rows, change.takers[0].bus, -added)
                return
        for taker in change.takers:
            self._generate(rows, taker.bus, taker.generators, taker.share * lacking)

    def _load_rise(self, change: PowerChange, rows: Ints) -> Floats:
        """(B, 3, 2): of the whole load and of its parts that vary, each for P and Q."""
        load = np.zeros((len(rows), 3, 2))
        load[:, 0] = np.c_[self.arrays["pd"][rows, change.bus], self.arrays["qd"][rows, change.bus]]
        if "zip_load" in self.arrays:
            load[:, 1:] = self.arrays["zip_load"][rows, change.bus]
        part = int(change.of == "reactive load")
        before = load[:, 0, part]
        rise = _rise(change, before)
        factor = np.divide(rise, before, out=np.full(len(rows), change.scale), where=before != 0)
        added = factor[:, None, None] * load * _SCALED[change.of]
        added[:, 0, part] = rise
        return np.asarray(added)

    def _add_load(self, rows: Ints, bus: int, added: Floats) -> None:
        self.arrays["pd"][rows, bus] += added[:, 0, 0]
        self.arrays["qd"][rows, bus] += added[:, 0, 1]
        if "zip_load" in self.arrays:
            self.arrays["zip_load"][rows, bus] += added[:, 1:]

    def _generate(self, rows: Ints, bus: int, generators: Sequence[int], rise: Floats) -> None:
        """The running units share the rise by their outputs. With none, it is a negative load."""
        cells = np.ix_(rows, np.array(generators, np.int64))
        running, pg = self._running[cells], self.arrays["pg"]
        weight = abs(pg[cells]) * running
        weight = np.where(weight.any(axis=1, keepdims=True), weight, running)
        total = weight.sum(axis=1, keepdims=True)
        pg[cells] += rise[:, None] * weight / np.where(total > 0, total, 1)
        self.arrays["pd"][rows, bus] -= rise * ~running.any(axis=1)
        # A unit that was told what to give must not take a share of the imbalance that this makes.
        self.arrays["pg_min"][cells] = self.arrays["pg_max"][cells] = pg[cells]


def _rise(change: PowerChange, before: Floats) -> Floats:
    """A fall by so many MW stops at zero, as a scenario may have less than the list expects."""
    rise = change.scale * before + change.amount
    return rise if change.scale else np.where(before >= 0, np.maximum(rise, -before), rise)
