"""Scenarios that open ties. Which ties join their buses is a scenario's *wiring*.

Opening a tie moves branches and generators to another bus, so each wiring has a `Model` of its own.
All have the same rows and columns, and the opened ties are ordinary branches in them. A call whose
scenarios differ in their wiring is solved in parts, which a `PointInParts` then holds.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, beside, on_device, to_host
from sable.backends.seam import Solution
from sable.errors import InputError
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.grid.ties import JoinedNetwork, as_loaded
from sable.libraries import Bundle
from sable.solving.folding import folded, split_at, spread_model
from sable.solving.inputs import BUSBAR, DISCRETE, INPUTS, Inputs
from sable.solving.model import Model, OperatingPoint, Setup, rewired
from sable.solving.rows import copy_rows, placed, stitched, stitched_each, take_each

REWIRING = ("outage", "closed", "r", "x")
"""The inputs that `joining_of` reads."""


def joining_of(net: Network, inputs: Mapping[str, Array]) -> Bools:
    """(1|B, n_tie): which of `net.branches.ties` are closed, and still have no impedance."""
    rows, branches = net.branches.ties, net.branches

    def of_ties(name: str) -> Array:
        return to_host(inputs[name][:, beside(inputs[name], rows)])

    alive = net.buses.kind != BusKind.ISOLATED
    joining = (alive[branches.from_bus] & alive[branches.to_bus])[None, rows]
    joining = joining & (of_ties("closed") > 0 if "closed" in inputs else branches.on[rows])
    for name in inputs.keys() & {"r", "x"}:
        joining = joining & (of_ties(name) == 0)
    if "outage" in inputs:
        out = np.zeros((len(inputs["outage"]), net.n_branch + 1), bool)
        np.put_along_axis(out, inputs["outage"], True, axis=1)  # -1 lands in the spare column
        joining = joining & ~out[:, rows]
    return np.asarray(joining)


def check_wiring(model: Model, inputs: Inputs) -> None:
    """Refuse scenarios that need another model's wiring."""
    net = model.net
    if isinstance(net, JoinedNetwork) and not inputs.keys().isdisjoint(REWIRING):
        rows = net.source.branches.ties
        joins, wanted = net.joining[rows], joining_of(net.source, inputs)
        differs = (joins & ~wanted) | (wanted & ~net.branches.on[rows])
        for _, tie in np.argwhere(differs)[:1]:
            raise InputError(
                f"branch row {rows[tie]} is a tie, and some calls cannot switch a tie or give it "
                "an impedance, such as those under torch.compile or vmap; change the grid with "
                "net.edited instead"
            )


def by_wiring(
    net: Network, inputs: Mapping[str, Array], in_order: bool = False
) -> list[tuple[Bools, Ints | None]]:
    """Each wiring, as `JoinedNetwork.joining`, and its scenarios, or None if it has them all.

    With `in_order`, the scenarios of each entry follow one another.
    """
    own = joining_of(net, inputs)
    changes = np.append(False, (own[1:] != own[:-1]).any(axis=1))
    if not changes.any():
        groups: list[Ints | None] = [None]
    else:
        label = np.cumsum(changes)
        if not in_order:
            label = np.unique(np.packbits(own, axis=1), axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(label, kind="stable")
        groups = [*np.split(order, np.flatnonzero(np.diff(label[order])) + 1)]
    found = []
    for rows in groups:
        joining = net.branches.is_tie & net.branches.on
        if len(own):
            joining[net.branches.ties] = own[0 if rows is None else rows[0]]
        found.append((joining, rows))
    return found


class Wired(NamedTuple):
    """Those of a call's scenarios that one model solves."""

    model: Model
    size: int
    rows: Ints | None = None
    """None for all."""
    busbar: Ints | None = None
    """The whole call's, if it has any. The model is then that of the spread grid."""

    def take(self, bundle: Bundle) -> Bundle:
        return bundle if self.rows is None else take_each(bundle, self.rows)

    def inputs(self, given: Inputs) -> Inputs:
        """A tie that is given only a resistance must lose the reactance that stands in for it."""
        net = self.model.net
        if self.busbar is not None:
            given = _spread(self.model, given)
        if isinstance(net, JoinedNetwork) and "r" in given and "x" not in given:
            given = given | {"x": beside(given["r"], net.source.x[None])}
        return self.take(given)

    def changes(self, along: Inputs | None) -> Inputs | None:
        """Of the inputs, on the host."""
        if along is not None and self.busbar is not None:
            split = split_at(self.model, self.busbar)
            along = {name: split.spread(name, change) for name, change in along.items()}
        return self.take(along)

    def positions(self, positions: Mapping[str, Floats | None]) -> dict[str, Any]:
        """Of the taps and shunts, from `split_positions`."""
        found, tables = dict(positions), self.model.tables.busbars
        for name, values in positions.items():
            if values is not None and tables is not None:
                found[name] = tables.copies["devices"].origin.take(values)
        return self.take(found)


def _spread(model: Model, given: Inputs) -> Inputs:
    """The outages stay on the host, wherever the other inputs are."""
    like = next(filter(on_device, given.values()), None)
    on_host, busbar = {name: given[name] for name in DISCRETE if name in given}, given[BUSBAR]
    split = split_at(model, busbar)
    found = {name: split.spread(name, rows) for name, rows in on_host.items()}
    values = {name: array for name, array in given.items() if name not in on_host}
    if like is not None:
        split, values = split_at(model, busbar, like), placed(like, values)
    return split.inputs(values) | found


def wirings(model: Model, inputs: Inputs, size: int, in_order: bool = False) -> Iterator[Wired]:
    """One at a time, since there may be more models than fit in memory."""
    busbar = inputs.get(BUSBAR)
    if busbar is not None:
        model = model.once(spread_model)
        if model.tables.ties is not None:
            inputs = _spread(model, {n: inputs[n] for n in (*REWIRING, BUSBAR) if n in inputs})
    if model.tables.ties is None or inputs.keys().isdisjoint(REWIRING):
        yield Wired(model, size, None, busbar)
        return
    for joining, rows in by_wiring(as_loaded(model.net), inputs, in_order):
        yield Wired(rewired(model, joining), size if rows is None else len(rows), rows, busbar)


def model_for(model: Model, scenario: Inputs) -> Model:
    """The model that has one scenario's wiring."""
    return next(wirings(model, scenario, 1)).model


class Part(NamedTuple):
    """The scenarios of a batch that have one wiring. Their model is made again if it is needed."""

    rows: Ints
    joining: Bools
    setup: Setup
    solution: Solution


class PointInParts(OperatingPoint):
    """A batch whose scenarios open different ties.

    The whole has its inputs, topology, roles and voltages, but no `view`, no extra power and no
    states of controls. `pieces` and `each` get at those.
    """

    parts: Sequence[Part]

    def pieces(self) -> Iterator[tuple[Ints, OperatingPoint]]:
        """The `parts`, each with its rows."""
        for rows, joining, setup, solution in self.parts:
            yield rows, OperatingPoint(rewired(self.model, joining), setup, solution)

    def each(self, compute: Callable[[OperatingPoint], Any]) -> Any:
        """`compute` gives arrays with the batch first, or a list or dict of them."""
        return self.whole([compute(piece) for _, piece in self.pieces()])

    def whole(self, found: Sequence[Any]) -> Any:
        """What the parts gave, put together."""
        return stitched_each([part.rows for part in self.parts], found)

    def take(self, rows: Ints) -> OperatingPoint:
        parts = []
        for part in self.parts:
            places = np.flatnonzero(np.isin(rows, part.rows))
            if len(places) or not len(rows):
                own = np.searchsorted(part.rows, rows[places])
                setup, solution = part.setup.take(own), copy_rows(part.solution, own)
                parts.append(Part(places, part.joining, setup, solution))
        if len(parts) == 1 or not len(rows):
            return OperatingPoint(rewired(self.model, parts[0].joining), *parts[0][2:])
        return _in_parts(super().take(rows), parts)

    def moved_to(self, like: Array) -> OperatingPoint:
        pairs = zip(self.parts, self.pieces(), strict=True)
        parts = [Part(*part[:2], *piece.moved_to(like)[1:]) for part, (_, piece) in pairs]
        return _in_parts(super().moved_to(like), parts)

    def detached(self) -> OperatingPoint:
        """Its arrays are copies already."""
        return self

    def loading_and_losses(self, limits: Floats | None = None) -> Sequence[Array]:
        return list(self.each(lambda piece: piece.loading_and_losses(limits)))

    def view(self) -> NoReturn:
        raise NotImplementedError("only the parts of this batch have a view")


def _in_parts(whole: OperatingPoint, parts: Sequence[Part]) -> PointInParts:
    point = PointInParts(*whole)
    point.parts = parts
    return point


def gathered(model: Model, solved: Iterable[tuple[Wired, OperatingPoint]]) -> OperatingPoint:
    """The point of a whole call, from those of its `wirings`."""
    parts = []
    for wiring, point in solved:
        if wiring.rows is None:
            return folded(model, point)
        assert isinstance(point.model.net, JoinedNetwork)
        own = point.detached()
        parts.append(Part(wiring.rows, point.model.net.joining, own.setup, own.solution))
    is_split = parts[0].setup.topology.busbar is not None
    return folded(model, _whole(model.once(spread_model) if is_split else model, parts))


def _whole(model: Model, parts: Sequence[Part]) -> PointInParts:
    rows, setups = [part.rows for part in parts], [part.setup for part in parts]
    like, topologies = setups[0].like, [setup.topology for setup in setups]

    def given(name: str) -> Array:
        case = INPUTS[name].case
        usual = None if case is None else beside(like, case(as_loaded(model.net))[None])
        return stitched(rows, [setup.given.get(name, usual) for setup in setups])

    def of_topology(name: str) -> Array:
        return stitched(rows, [getattr(each, name) for each in topologies])

    width = max(each.outage.shape[1] for each in topologies)
    outages = [
        np.pad(each.outage, [(0, 0), (0, width - each.outage.shape[1])], constant_values=-1)
        for each in topologies
    ]
    masks = ("kind", "reference", "running", "stranded", "heirs", "busbar", "empty")
    topology = topologies[0]._replace(
        **{name: of_topology(name) for name in masks},
        outage=stitched(rows, outages),
        keeps_buses=False,
        keeps_generators=False,
    )
    size = len(topology.kind)
    setup = setups[0]._replace(
        size=size,
        case=model.tables_at(like).case,
        given={name: given(name) for name in {name for each in setups for name in each.given}},
        topology=topology,
        roles=stitched_each(rows, [each.roles for each in setups]),
        balance=None,
        refusal=stitched(rows, [each.refusal for each in setups]),
        states={},
        invalid=None,
        shares=None,
        copies=None,
        origin=None,
    )
    # The parts differ in their plants, so the whole has no extra power.
    solutions = [
        part.solution._replace(extra_p=part.solution.vm[:, :0], extra_q=part.solution.vm[:, :0])
        for part in parts
    ]
    return _in_parts(OperatingPoint(model, setup, stitched_each(rows, solutions)), parts)
