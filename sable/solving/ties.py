"""The formulas of a joined grid, for arrays and tensors alike. `grid.ties` explains that grid.

Scenarios give loads and shunts at every bus, and `as_solved` moves them to the leaders. After the
solve, each follower's *surplus* is what its own generators, loads, shunts and branches leave over.
The ties' flows are fixed sums of those surpluses.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Array, Floats, Ints, on_device
from sable.branches import FLOWS, FlowPoint, loading_of
from sable.grid.attachment import Attachment, attached
from sable.grid.network import Network
from sable.grid.ratings import is_rated
from sable.grid.ties import NOT_OF_TIES, JoinedNetwork, flow_shares
from sable.libraries import Dual, is_tensor, library
from sable.solving.inputs import Inputs
from sable.solving.view import Slope, View, active_power, reactive_power

AT_BUSES = ("pd", "qd", "zip_load", "gs", "bs")
"""The inputs that `as_solved` moves."""

_POWERS = FLOWS[:4]


class TieTables(NamedTuple):
    at_leaders: Attachment
    """Of the buses."""
    follower: Attachment
    """The followers' own buses. Surpluses are in this order."""
    leader: Attachment
    """Their leaders."""
    joining: Array
    """(n_branch,) booleans"""
    is_tie: Array
    """(n_branch,) booleans, with the ties that are ordinary branches in this model."""
    charging: Array
    """(2, n_bus): the conductance and susceptance of `JoinedNetwork.charging`."""
    row: Attachment
    """The rows of the joining ties, which the next three describe."""
    bus: Attachment
    own_power: Array
    """(4, n_joining): the pf, qf, pt and qt that their charging draws at 1 per unit."""
    is_charged: bool
    """Whether any of that is not zero."""
    rated: Attachment
    """Those of the joining ties that have a limit of any rating."""
    carried: Slope
    """From surpluses to what they carry."""
    brought: tuple[Slope, Slope, Slope]
    """To surpluses, from the generators' power and from that into the from and the to ends."""


def tie_tables(net: Network) -> TieTables | None:
    if not isinstance(net, JoinedNetwork):
        return None
    branches, rows = net.source.branches, np.flatnonzero(net.joining)
    followers = np.flatnonzero(net.leader != np.arange(net.n_bus))
    place = np.full(net.n_bus, -1)
    place[followers] = np.arange(len(followers))

    def to_surplus(bus: Ints, counts: Any, sign: float) -> Slope:
        items = np.flatnonzero((place[bus] >= 0) & counts)
        return Slope(
            "", sign, attached(items, len(bus)), attached(place[bus[items]], len(followers))
        )

    shares, drawn = flow_shares(net), branches.end_shunt[rows].conj().T
    reads, writes = attached(place[shares.col], len(followers)), attached(shares.row, len(rows))
    has_limit = is_rated(net.end_limits)[rows] | np.isin(rows, net.limits.branch)
    return TieTables(
        at_leaders=attached(net.leader, net.n_bus),
        follower=attached(followers, net.n_bus),
        leader=attached(net.leader[followers], net.n_bus),
        joining=net.joining,
        is_tie=branches.is_tie,
        charging=np.array([net.charging.real, net.charging.imag]),
        row=attached(rows, net.n_branch),
        bus=attached(branches.from_bus[rows], net.n_bus),
        own_power=np.array([drawn[0].real, drawn[0].imag, drawn[1].real, drawn[1].imag]),
        is_charged=bool(drawn.any()),
        rated=attached(np.flatnonzero(has_limit), len(rows)),
        carried=Slope("", shares.data, reads, writes),
        brought=(
            to_surplus(net.source.gens.bus, True, 1.0),
            to_surplus(branches.from_bus, ~net.joining, -1.0),
            to_surplus(branches.to_bus, ~net.joining, -1.0),
        ),
    )


def as_solved(tables: Any, inputs: Mapping[str, Array]) -> Inputs:
    """These inputs as the equations of a joined grid take them. It has these `Tables`."""
    ties, found = tables.ties, dict(inputs)
    if ties is None:
        return found
    for name, part in (("gs", 0), ("bs", 1)):
        if name in found:
            found[name] = found[name] + ties.charging[part]
    for name in AT_BUSES:
        if name in found:
            found[name] = _at_leaders(ties, found[name])
    for name in NOT_OF_TIES:
        if name in found:
            usual = getattr(tables.flows.circuit.case, name)
            found[name] = library(usual).where(ties.joining, usual, found[name])
    if "x" in found:
        is_short = ties.is_tie & (found["x"] == 0)
        if "r" in found:
            is_short = is_short & (found["r"] == 0)
        found["x"] = library(is_short).where(is_short, tables.flows.circuit.case.x, found["x"])
    return found


def _at_leaders(ties: TieTables, values: Array) -> Array:
    """(1|B, n_bus, ...) values, with each follower's added to its leader's."""
    if is_tensor(values):
        return ties.at_leaders.add(values.swapaxes(1, -1)).swapaxes(1, -1)
    followers, leaders = ties.follower.bus, ties.leader
    if not on_device(values):  # Most followers are bare switchgear, with nothing to move.
        has_any = values.any(axis=0).reshape(values.shape[1], -1).any(axis=1)[followers]
        followers, leaders = followers[has_any], attached(leaders.bus[has_any], leaders.n_bus)
    if not len(followers):
        return values
    summed, groups = values.copy(), leaders.groups
    assert groups is not None
    summed[:, groups.bus] += groups.total(values[:, followers].swapaxes(1, -1)).swapaxes(1, -1)
    summed[:, followers] = 0
    return summed


class _Then(NamedTuple):
    """Like an `Attachment`: adds through one, and then through another."""

    first: Any
    second: Attachment

    def take(self, values: Array) -> Array:
        return self.first.take(self.second.take(values))

    def add(self, values: Array) -> Array:
        return self.second.add(self.first.add(values))


def slopes_as_solved(ties: TieTables, name: str, slopes: list[Slope]) -> list[Slope]:
    """An input's slopes with `as_solved` in them. A tie that joins has no parameters to vary."""
    if name in NOT_OF_TIES:
        varies = ~ties.joining
        return [
            slope.times(varies if slope.reads is None else slope.reads.take(varies))
            for slope in slopes
        ]
    if name not in AT_BUSES:
        return slopes

    def moved(slope: Slope) -> Slope:
        writes = ties.at_leaders if slope.writes is None else _Then(slope.writes, ties.at_leaders)
        return slope._replace(writes=writes)

    own = [each._replace(other=f"own {each.other}") for each in slopes if each.other in ("p", "q")]
    return [*(moved(each) if each.other in ("p", "q") else each for each in slopes), *own]


def own_loads(view: View) -> tuple[Array, Array]:
    """The followers' pd and qd, as a fresh copy."""
    inputs, follower = view.changed_inputs(("pd", "qd")), view.tables.ties.follower
    return follower.take(inputs["pd"]), follower.take(inputs["qd"])


def _varying_power(view: View, vm: Any) -> list[Any]:
    """The P and Q that followers draw at these magnitudes of theirs, beyond their `own_loads`."""
    ties, case = view.tables.ties, view.tables.flows.circuit.case
    inputs, found = view.changed_inputs(("zip_load", "gs", "bs")), []
    for part, (name, sign) in enumerate((("gs", 1), ("bs", -1))):
        shunt = inputs.get(name, getattr(case, name)) + ties.charging[part]
        power = vm * vm * _solved_only(view, sign * ties.follower.take(shunt))
        if "zip_load" in inputs:
            terms = [ties.follower.take(inputs["zip_load"][..., law, part]) for law in (0, 1)]
            linear, square = (_solved_only(view, each) for each in terms)
            power = power + physics.zip_excess(linear, square, vm)
        found.append(power)
    return found


def _solved_only(view: View, values: Array) -> Array:
    """A failed scenario's NaN would survive a gradient of zero."""
    return values if view.converged is None else library(values).where(view.converged, values, 0)


def tie_flows(view: View, flows: Sequence[Array], loads: Sequence[Array] = ()) -> list[Array]:
    """The `FLOWS` of the joining ties, each (B, n_joining), from those of the other branches."""
    ties, xp = view.tables.ties, library(view.vm)
    from_generators, from_first, from_second = ties.brought
    varying = _varying_power(view, ties.follower.take(view.vm))
    loads, carried = loads or own_loads(view), []
    for part, generated in enumerate((active_power(view), reactive_power(view))):
        surplus = from_generators.push(generated) - loads[part] - varying[part]
        surplus = surplus + from_first.push(flows[part]) + from_second.push(flows[2 + part])
        carried.append(ties.carried.push(surplus))

    available = ties.row.take(view.available)
    pf, qf = (xp.where(available, power, 0) for power in carried)
    powers = [pf, qf, 0 - pf, 0 - qf]
    if ties.is_charged:
        squared = xp.where(available, ties.bus.take(view.vm) ** 2, 0)
        powers = [power + ties.own_power[k] * squared for k, power in enumerate(powers)]
    return [*powers, _loading(view, powers)]


def _loading(view: View, powers: Sequence[Array]) -> Array:
    """A grid may have thousands of switches, and few of them a rating."""
    ties, tables = view.tables.ties, view.tables.flows
    rows, buses = ties.rated.take(ties.row.bus), ties.rated.take(ties.bus.bus)
    scale = view.inputs.get("rating_scale")
    at = FlowPoint(None, view.vm, None, None, None if scale is None else scale[:, rows])
    own = tables._replace(from_bus=buses, to_bus=buses, per_limit=tables.per_limit[..., rows])
    return ties.rated.add(loading_of(own, at, tuple(map(ties.rated.take, powers))))


def with_tie_flows(view: View, flows: Sequence[Array], loads: Sequence[Array] = ()) -> list[Array]:
    """The `FLOWS` of a joined grid, with those of the ties put in. Arrays are changed in place."""
    ties, found = view.tables.ties, list(flows)
    for k, values in enumerate(() if ties is None else tie_flows(view, flows, loads)):
        if is_tensor(values):
            found[k] = found[k].index_copy(-1, ties.row.bus, values)
        else:
            found[k][..., ties.row.bus] = values
    return found


def matter(ties: TieTables, limits: Floats, given: Inputs) -> bool:
    """Whether the backend's loading and losses need the ties' own flows. These are on the host."""
    has_losses = ties.charging[0].any() or not given.keys().isdisjoint(NOT_OF_TIES)
    return bool(has_losses or is_rated(limits[ties.row.bus]).any())


def tie_slopes(view: View, flows: Sequence[Array] | None) -> dict[str, list[Slope]]:
    """How "tie pf" and the like follow the other outputs, and the "own p" and "own q" of inputs.

    Each quantity follows only from those before it. The loading needs the `tie_flows`.
    """
    ties, xp = view.tables.ties, library(view.vm)
    vm = ties.follower.take(view.vm)
    varying, found = _varying_power(view, Dual(vm, xp.ones_like(vm))), {}
    for kind, drawn in zip("pq", varying, strict=True):
        found[f"surplus {kind}"] = [
            *(
                each._replace(other=kind + end)
                for each, end in zip(ties.brought, "gft", strict=True)
            ),
            Slope(f"own {kind}", 1.0, reads=ties.follower),
            Slope("vm", -drawn.slope, reads=ties.follower),
        ]
    vm, supplied = ties.bus.take(view.vm), ties.row.take(view.available)
    for kind in "pq":
        found[f"carried {kind}"] = [ties.carried._replace(other=f"surplus {kind}")]
    for k, name in enumerate(_POWERS):
        found[f"tie {name}"] = [
            Slope(f"carried {name[0]}", supplied * (1.0 if k < 2 else -1.0)),
            Slope("vm", 2 * ties.own_power[k] * vm * supplied, reads=ties.bus),
        ]
    if flows is not None:
        found["tie loading"] = _loading_slopes(view, flows, vm)
    return found


def _loading_slopes(view: View, flows: Sequence[Array], vm: Array) -> list[Slope]:
    ties = view.tables.ties
    limits, (*powers, loading) = ties.row.take(view.tables.flows.per_limit), flows
    by_log = []
    for varied in range(len(powers) + 1):
        pf, qf, pt, qt, v = (Dual(x, float(k == varied)) for k, x in enumerate((*powers, vm)))
        at_from = physics.squared_loadings(pf, qf, v * v, limits[0])
        squared = largest([*at_from, *physics.squared_loadings(pt, qt, v * v, limits[1])])
        by_log.append(squared.slope / (2 * squared.value + (squared.value == 0)))
    scale = view.inputs.get("rating_scale")
    return [
        *(Slope(f"tie {name}", loading * by_log[k]) for k, name in enumerate(_POWERS)),
        Slope("vm", loading * by_log[-1], reads=ties.bus),
        Slope("own scale", -loading / (1 if scale is None else ties.row.take(scale)), ties.row),
    ]


def largest(duals: Sequence[Dual]) -> Dual:
    """For each item, the first of these that has the largest value."""
    found, *others = duals
    for other in others:
        where, wins = library(other.value).where, other.value > found.value
        found = Dual(where(wins, other.value, found.value), where(wins, other.slope, found.slope))
    return found
