"""Active limits of a distributed slack: each generator gives clip(pg + weight·κ, Pmin, Pmax)."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, beside, own_rows, take_rows, to_host
from sable.backends.seam import Balance
from sable.errors import CaseError
from sable.grid.network import Network
from sable.libraries import mapped
from sable.solving import fields
from sable.solving.point import OperatingPoint, Setup
from sable.solving.slack import share_slack
from sable.status import CONVERGED, Status

if TYPE_CHECKING:
    from sable.solving.engine import Engine

# Only the losses change from one round to the next, so two or three are usual.
_MOST_ROUNDS = 20
_LEAST_MARGIN = 1e-10


def active_range(net: Network, weights: Floats) -> Floats:
    """(2, n_gen): the limits of the generators that have a weight; infinite for the others."""
    gens, none = net.gens, np.array([[-np.inf], [np.inf]])
    limits = np.where(
        (weights > 0) & ~np.isnan([gens.pg_min, gens.pg_max]), [gens.pg_min, gens.pg_max], none
    )
    for row in np.flatnonzero((limits[0] > limits[1]) | (limits == -none).any(axis=0))[:1]:
        raise CaseError(
            f"generator {row + 1} (at bus {net.bus_ids[gens.bus[row]]}) has no active output "
            "between its Pmin and Pmax, so p_limits cannot be enforced"
        )
    return limits


class Sharing(NamedTuple):
    """Host arrays of shape (B, n_gen), apart from the (n_gen,) limits."""

    schedule: Floats
    weight: Floats
    """0 for a generator that takes no part."""
    island: Ints
    """A number for each island of each scenario."""
    low: Floats
    high: Floats

    def wanted(self, output: Floats, side: Ints) -> Floats:
        """What each would give without limits, at the κ with which the free make up `output`."""
        given = np.where(side > 0, self.high, np.where(side < 0, self.low, self.schedule))
        missing = self._total((output - given) * (self.weight > 0))
        free = self._total(self.weight * (side == 0))
        return np.asarray(self.schedule + self.weight * missing / np.where(free > 0, free, np.inf))

    def excess(self, wanted: Floats) -> Floats:
        return np.asarray((wanted - wanted.clip(self.low, self.high)) * (self.weight > 0))

    def sides(self, output: Floats) -> Ints:
        """Who is at which limit if the islands' total outputs stay, by Bitran and Hax's method.

        An island's last generator to reach its limit stays free, as somebody has to balance.
        """
        side = np.zeros(output.shape, np.int8)
        while True:
            free = (side == 0) & (self.weight > 0)
            excess = self.excess(self.wanted(output, side)) * free
            # Clipping would leave a shortage or a surplus, and κ then moves further that way.
            direction = np.where(self._total(excess) >= 0, 1, -1)
            held = excess * direction > 0
            nobody_left = self._total(free & ~held) == 0
            beyond = np.divide(
                abs(excess), self.weight, out=np.full(held.shape, np.inf), where=held
            )
            least = np.full(self.island.max() + 1, np.inf)
            np.minimum.at(least, self.island, beyond)
            held &= ~(nobody_left & (beyond == least[self.island]))
            if not held.any():
                return side
            side[held] = direction[held]

    def _total(self, values: Floats | Bools) -> Floats:
        return np.asarray(np.bincount(self.island.ravel(), values.ravel()), float)[self.island]


class ActiveLimits:
    """A `Control`. A scenario that its generators cannot balance within limits is UNSETTLED."""

    def __init__(self, engine: "Engine", setup: Setup) -> None:
        self._rounds = np.zeros(setup.size, int)
        self._margin = max(engine.ladder.method.tol, _LEAST_MARGIN)

    def adjust(self, point: OperatingPoint, rows: Ints) -> tuple[Setup, Ints]:
        if not len(rows := rows[point.solution.status[rows] == CONVERGED]):
            return point.setup, rows
        output = to_host(take_rows(fields.active_power(point.view()), rows))
        assert point.setup.p_limited is not None
        sharing, side = _sharing(point, rows), point.setup.p_limited[rows]
        wanted = sharing.wanted(output, side)
        inside = np.where(side > 0, sharing.high - wanted, wanted - sharing.low)
        wrong = (np.where(side == 0, abs(sharing.excess(wanted)), inside) > self._margin).any(
            axis=1
        )
        if not len(rows := rows[wrong]):
            return point.setup, rows
        after = _sharing(point, rows).sides(output[wrong])
        self._rounds[rows] += 1
        stuck = (after == side[wrong]).all(axis=1) | (self._rounds[rows] > _MOST_ROUNDS)
        point.solution.status[rows[stuck]] = Status.UNSETTLED
        if len(rows := rows[~stuck]):
            point.setup.p_limited[rows] = after[~stuck]
            _share_anew(point, rows, after[~stuck] == 0)
        return point.setup, rows


def with_own_shares(setup: Setup) -> Setup:
    """With arrays in which `ActiveLimits` notes each scenario's limited generators and shares."""
    assert setup.balance
    roles = setup.roles._replace(p_share=own_rows(setup.roles.p_share, setup.size))
    balance = Balance(setup.balance.reference, own_rows(setup.balance.weight, setup.size))
    return setup._replace(
        roles=roles, balance=balance, p_limited=np.zeros(roles.p_share.shape, np.int8)
    )


def _share_anew(point: OperatingPoint, rows: Ints, free: Bools) -> None:
    engine, setup = point.engine, point.setup
    topology = mapped(setup.topology, lambda array: take_rows(array, rows))
    assert engine.options.distributed_slack is not None
    weights, shares = free * engine.options.distributed_slack, setup.roles.p_share
    roles, balance = share_slack(engine.net, engine.plants, topology, weights)
    assert balance
    assert setup.balance
    setup.balance.weight[rows] = balance.weight
    shares[beside(shares, rows)] = beside(shares, roles.p_share)


def _sharing(point: OperatingPoint, rows: Ints) -> Sharing:
    engine, topology, net = point.engine, point.setup.topology, point.engine.net
    tables = point.setup.inputs["pg"], topology.running, topology.reference[:, net.gens.bus].clip(0)
    schedule, running, reference = (
        own_rows(to_host(take_rows(x, rows)), len(rows)) for x in tables
    )
    buses, island = np.unique(reference, return_inverse=True)
    island = island.reshape(reference.shape) + len(buses) * np.arange(len(rows))[:, None]
    assert engine.tables.pg_range is not None
    return Sharing(
        schedule, running * engine.options.distributed_slack, island, *engine.tables.pg_range
    )


def shortage_hint(point: OperatingPoint) -> str:
    """A further line for a warning, if the generators cannot balance some scenario."""
    limits, rows = (
        point.engine.tables.pg_range,
        np.flatnonzero(point.solution.status == Status.UNSETTLED),
    )
    if limits is None or not len(rows):
        return ""
    output = to_host(take_rows(fields.active_power(point.view()), rows))
    excess = _sharing(point, rows).excess(output).sum(axis=1) * point.engine.net.base_mva
    if abs(worst := excess[row := abs(excess).argmax()]) < 1e-6:
        return ""
    gap = f"{abs(worst):.4g} MW " + (
        "more than their Pmax" if worst > 0 else "less than their Pmin"
    )
    return f"\n  in scenario {rows[row]} the generators would have to give {gap}"
