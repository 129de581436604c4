"""The same scenarios in two grids. They are written for the grid after the change."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import InputError, some_of
from sable.grid.matching import Matching, Rows, rows_by_key
from sable.grid.names import Names
from sable.grid.network import Network
from sable.scenarios.columns import Columns
from sable.scenarios.sampling import varied
from sable.solving.chronology import STATED
from sable.solving.inputs import BUSBAR, INPUTS, OUTAGES, Inputs, batch_size
from sable.solving.view import shares_of
from sable.store.parts import Part
from sable.studies.sources import (
    Chunk,
    DerivedSource,
    FollowingSource,
    Samples,
    SampleSource,
    Source,
    TableSource,
)

_POWERS = ("MW", "MVAr")
_DISPATCH = ("pg", "qg", "vg")
_ONE_ENDED = ("tap", "tap_to", "shift")
_OF_BEFORE = "before."
_ROUNDING = 1e-6

Maker = Callable[[Network], Inputs]


@dataclass(frozen=True)
class PairedInputs:
    """A chunk's `inputs`. Called as usual, it gives those of the grid after the change."""

    after: Maker
    before: Maker

    def __call__(self, net: Network) -> Inputs:
        return self.after(net)


class PairedSource(DerivedSource):
    """The chunks of two sources side by side. All else is that of the first."""

    def __init__(self, after: Source, before: Source) -> None:
        super().__init__(after)
        self._before = before

    def identity(self) -> dict[str, Any]:
        return self._before.identity() | self.source.identity()

    def chunks(self, size: int) -> Iterator[Chunk]:
        for after, before in zip(self.source.chunks(size), self._before.chunks(size), strict=True):
            yield after._replace(inputs=PairedInputs(after.inputs, before.inputs))

    def prepared(self, task: Chunk) -> Chunk:
        after, before = _apart(task)
        after, before = self.source.prepared(after), self._before.prepared(before)
        notes = {_OF_BEFORE + name: each for name, each in (before.notes or {}).items()}
        inputs = PairedInputs(after.inputs, before.inputs)
        return after._replace(inputs=inputs, notes=notes | (after.notes or {}))

    def pass_over(self, task: Chunk, part: Part) -> None:
        after, before = _apart(task)
        self.source.pass_over(after, part)
        names = [name for name in part if name.startswith(_OF_BEFORE)]
        self._before.pass_over(before, {k.removeprefix(_OF_BEFORE): part[k] for k in names})


def _apart(task: Chunk) -> tuple[Chunk, Chunk]:
    assert isinstance(task.inputs, PairedInputs)
    return task._replace(inputs=task.inputs.after), task._replace(inputs=task.inputs.before)


def carried_over(source: Source, matching: Matching, remarks: list[str]) -> Source:
    """The source for the grid before the change. What the user should know goes to `remarks`."""
    if isinstance(source, FollowingSource):
        return FollowingSource(matching.before, carried_over(source.source, matching, remarks))
    if isinstance(source, SampleSource):
        return _CarriedSamples(source, matching)
    if isinstance(source, TableSource):
        return _CarriedTable(source, matching, remarks)
    return _CarriedArrays(source, matching, remarks)


class _Carried(DerivedSource):
    def __init__(self, source: Source, matching: Matching) -> None:
        super().__init__(source)
        self._matching = matching


class _CarriedSamples(_Carried):
    """A bus has the same random factors in both grids."""

    source: SampleSource

    def chunks(self, size: int) -> Iterator[Chunk]:
        buses = self._matching.rows["bus"]
        own = self._matching.after.n_bus + np.cumsum(buses.in_after < 0) - 1
        columns = np.where(buses.in_after < 0, own, buses.in_after)
        for chunk in self.source.chunks(size):
            yield Chunk(chunk.rows, partial(_sample, self.source.samples, chunk.rows, columns))


def _sample(samples: Samples, rows: range, columns: Ints, net: Network) -> Inputs:
    ones = np.ones(columns.max() + 1)
    return {
        name: getattr(net, name)
        * varied(ones, samples.spread, samples.seed, rows, stream)[:, columns]
        for stream, name in enumerate(("pd", "qd"))
    }


class _CarriedTable(_Carried):
    """A scale multiplies each grid's own values. A column sets its element in each that has it."""

    def __init__(self, source: TableSource, matching: Matching, remarks: list[str]) -> None:
        super().__init__(source, matching)
        self._table, columns = source.table, source.table.columns
        given, target = np.array(columns.argument), columns.target.copy()
        self._factor, self._outages = np.ones(len(target)), {}
        for name in INPUTS.keys() & set(columns.argument):
            link, chosen = _Link.of(matching, name), given == name
            if name in OUTAGES:
                self._outages[name] = link
                continue
            rows = columns.target[chosen]
            link.check(rows)
            target[chosen] = link.in_before[rows]
            self._factor[chosen] = 1 if INPUTS[name].unit in _POWERS else link.factor
            remarks += _overridden(matching, name, rows[link.is_changed[rows]])
        self._kept = target >= 0
        arguments = tuple(given[self._kept].tolist())
        self._columns = columns._replace(argument=arguments, target=target[self._kept])

    def chunks(self, size: int) -> Iterator[Chunk]:
        for chunk, (values, _) in zip(
            self.source.chunks(size), self._table.read(size), strict=True
        ):
            own = (values * self._factor)[:, self._kept]
            yield Chunk(chunk.rows, partial(_from_table, self._columns, own, self._outages))

    def scheduled_generators(self) -> Bools:
        return self._columns.scheduled_generators(self._matching.before)


def _overridden(matching: Matching, name: str, rows: Ints) -> list[str]:
    """Refuse columns that would hide the change at these rows, or remark on harmless ones.

    A case with a new plant or load is often redispatched to balance it. The scenarios may replace
    that dispatch, since the new equipment is still there.
    """
    if not len(rows):
        return []
    columns = f"the scenarios set {name} of {_titles(matching.after, name, rows)}"
    has_other_equipment = any(
        (each.in_before < 0).any() or (each.in_after < 0).any() for each in matching.rows.values()
    )
    if name in _DISPATCH and has_other_equipment:
        return [f"{columns} in both grids, in place of the different dispatches of the two cases"]
    raise InputError(
        f"{columns}, which would hide the change there. Leave that column out, use a scale in its "
        "place, or put the new equipment at a bus of its own"
    )


def _from_table(
    columns: Columns, values: Floats, outages: dict[str, "_Link"], net: Network
) -> Inputs:
    inputs = columns.inputs(net, values) if columns.argument else {}
    inputs |= {name: link.outages(inputs[name]) for name, link in outages.items()}
    return _for_each(len(values), inputs, net)


class _CarriedArrays(_Carried):
    """An array has a value for every element, so it would also undo what the change does to them.

    So a value that is the case's own stays each grid's own, and a power keeps its proportion.
    """

    def __init__(self, source: Source, matching: Matching, remarks: list[str]) -> None:
        super().__init__(source, matching)
        self._links = {name: _Link.of(matching, name) for name in source.inputs}
        for name, link in self._links.items():
            if not link.is_power:
                continue
            if len(rows := np.flatnonzero(link.is_changed)):
                remarks.append(
                    f"the change alters {name} of {_titles(matching.after, name, rows)}, so for "
                    "the earlier grid the scenarios' values are scaled in the same ratio"
                )
            if len(rows := np.flatnonzero((link.in_after < 0) & (link.before != 0))):
                remarks.append(
                    f"the scenarios have no {name} for {_titles(matching.before, name, rows)} "
                    "before the change, so the case's value applies"
                )

    def chunks(self, size: int) -> Iterator[Chunk]:
        after, before, rows, _ = self._matching
        taps = rows["branch"].in_after[before.tap_changers.branch], after.tap_changers.branch
        shunts = rows["bus"].in_after[before.switched_shunts.bus], after.switched_shunts.bus
        has_same_devices = np.array_equal(*taps) and np.array_equal(*shunts)
        for chunk in self.source.chunks(size):
            given = chunk.inputs(after)
            if not has_same_devices:  # They then start at the positions nearest to their values.
                given = {name: each for name, each in given.items() if name != STATED}
            yield Chunk(chunk.rows, partial(_from_arrays, given, self._links))

    def scheduled_generators(self) -> Bools:
        scheduled = np.broadcast_to(self.source.scheduled_generators(), self._matching.after.n_gen)
        return np.append(scheduled, False)[self._matching.rows["generator"].in_after]


def _from_arrays(given: Inputs, links: dict[str, "_Link"], net: Network) -> Inputs:
    inputs = {name: values for name, values in given.items() if name not in links}
    for name, link in links.items():
        if name != "zip_load" and (link.in_after >= 0).any():
            inputs[name] = link.carried(given[name])
    if "zip_load" in given:
        inputs["zip_load"] = _zip_load(given, inputs, links["zip_load"], net)
    return _for_each(batch_size(given), inputs, net)


def _for_each(count: int, inputs: Inputs, net: Network) -> Inputs:
    """Scenarios that differ only in what is new must still be as many in the grid before."""
    if inputs and batch_size(inputs) == count:
        return inputs
    return inputs | {"pd": np.tile(inputs.get("pd", net.pd), (count, 1))}


def _zip_load(given: Inputs, carried: Inputs, link: "_Link", net: Network) -> Floats:
    """A bus whose load the change leaves alone has the given parts, and any other its shares."""
    shares = np.zeros((net.n_bus, 2, 2)) if net.buses.zip_share is None else net.buses.zip_share
    own = shares_of(shares, *(carried.get(n, getattr(net, n)[None]) for n in ("pd", "qd")))
    is_same = np.append(~link.is_changed, False)[link.in_after, None, None]
    return np.asarray(np.where(is_same, given["zip_load"][:, link.in_after] * link.factor, own))


class _Link(NamedTuple):
    """How one input's values reach the grid before the change."""

    name: str
    in_before: Ints
    in_after: Ints
    after: Floats
    """Its values in the case after the change."""
    before: Floats
    factor: float
    """From per unit after the change to per unit before it."""
    refusals: dict[int, str]
    """By its row, why the scenarios must leave an element as it is."""

    @classmethod
    def of(cls, matching: Matching, name: str) -> "_Link":
        row, nets = INPUTS[name], (matching.after, matching.before)
        case = INPUTS["pd"].case if name == "zip_load" else row.case
        after, before = (case(net) if case else np.zeros(0) for net in nets)
        rows = _rows_of(matching, str(row.item))
        if name == BUSBAR:
            after, before = np.zeros(len(rows.in_before)), np.zeros(len(rows.in_after))
        if after.shape[1:] != before.shape[1:] and (rows.in_after >= 0).any():
            raise InputError(f"the scenarios set {name}, whose curves have other points before")
        ratio = nets[0].base_mva / nets[1].base_mva
        factors = {"r": 1 / ratio, "x": 1 / ratio, "b": ratio, "g": ratio}
        factor = ratio if row.unit in _POWERS else factors.get(name, 1.0)
        whys = {"could be any of several in the other grid": rows.doubtful_after}
        if name in _ONE_ENDED:
            whys["has its ends reversed in the other grid"] = matching.is_reversed
        refusals = {
            k: f"the scenarios set {name} of {_titles(nets[0], name, np.array([k]))}, which {why}"
            for why, applies in whys.items()
            for k in np.flatnonzero(applies).tolist()
        }
        return cls(name, rows.in_before, rows.in_after, after, before, factor, refusals)

    @property
    def is_power(self) -> bool:
        return INPUTS[self.name].unit in _POWERS and not INPUTS[self.name].parts

    @property
    def is_changed(self) -> Bools:
        """For each element after: whether its value in the case was another before."""
        is_same = np.isclose(
            self.after * self.factor, self.before[self.in_before], _ROUNDING, 1e-12
        )
        return np.asarray(~is_same & (self.in_before >= 0))

    def check(self, rows: Ints) -> None:
        for row in sorted(self.refusals.keys() & set(np.unique(rows).tolist())):
            raise InputError(self.refusals[row])

    def outages(self, rows: Ints) -> Ints:
        self.check(rows)
        return np.asarray(np.append(self.in_before, -1)[rows])

    @np.errstate(all="ignore")
    def carried(self, values: Any) -> Any:
        if self.name in OUTAGES:
            return self.outages(values)
        if self.refusals:
            self.check(np.flatnonzero((values != self.after).any(axis=0)))
        given, case = values[:, self.in_after], self.after[self.in_after]
        found = given * self.factor
        if self.is_power:
            ratio = self.before / case
            scaled = np.where(case == 0, found + self.before, given * ratio)
            is_scalable = np.isfinite(case) & np.isfinite(self.before)
            found = np.where(self.is_changed[self.in_after] & is_scalable, scaled, found)
        found[:, self.in_after < 0] = self.before[self.in_after < 0]
        return np.where(given == case, self.before, found)


def _rows_of(matching: Matching, item: str) -> Rows:
    """A curve is the same if its generator is, and a busbar's terminal if its element is."""
    if item in matching.rows:
        return matching.rows[item]
    if item == "terminal":
        return rows_by_key(_terminals(matching, 0), _terminals(matching, 1))
    table = item.split()[0].replace("/", "_")
    after, before = (getattr(net, table).gen for net in (matching.after, matching.before))
    return rows_by_key(after.tolist(), matching.rows["generator"].numbers_before[before].tolist())


def _terminals(matching: Matching, side: int) -> list[tuple[Any, ...]]:
    """Keys for those of the grid after the change, or with 1 before it."""
    numbers = {
        item: rows.numbers_before if side else np.arange(len(rows.in_before))
        for item, rows in matching.rows.items()
    }
    terminals, keys = (matching.after, matching.before)[side].terminals, []
    uses: Counter[tuple[str, int]] = Counter()
    for kind, row, bus in zip(terminals.kind, terminals.row, terminals.bus, strict=True):
        item = {"from": "branch", "to": "branch", "gen": "generator"}.get(kind, kind)
        uses[item, bus] += 1  # Loads and shunts go by their order at the bus.
        keys.append(
            (item, numbers["bus"][bus], numbers[item][row] if item in numbers else uses[item, bus])
        )
    return keys


def _titles(net: Network, name: str, rows: Ints) -> str:
    title = getattr(Names(net), str(INPUTS[name].item))
    return some_of([title(row) for row in rows.tolist()], most=3)
