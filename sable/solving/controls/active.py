"""Active limits of a distributed slack: each generator gives clip(pg + weight·κ, Pmin, Pmax)."""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, own_rows, take_rows, to_host
from sable.errors import CaseError, CaseWarning, warn
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.control import Control
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import put_rows, take_each
from sable.solving.slack import island_numbers, island_totals, share_slack
from sable.solving.view import Slope, View, active_power, limit_field
from sable.status import Status

_NAME = "active_limits"

# Only the losses change from one round to the next, so two or three are usual.
_MOST_ROUNDS = 20
_LEAST_MARGIN = 1e-10


class ActiveState(NamedTuple):
    side: Array
    """(B, n_gen) int8: 1 at Pmax, -1 at Pmin, otherwise 0."""
    p_share: Array
    """As in `Roles`, among the generators that are not at a limit."""
    slack_weight: Floats
    """As `Balance.weight`, for the same."""
    rounds: Ints
    """(B,)"""


class ActiveRange(NamedTuple):
    """(n_gen,): Pmin and Pmax of the generators that have a weight; infinite for the others."""

    low: Array
    high: Array


def _within_limits(view: View, state: ActiveState, pg: Array) -> Array:
    where, limits = library(pg).where, view.tables.controls[_NAME]
    return where(state.side > 0, limits.high, where(state.side < 0, limits.low, pg))


def _schedule_slopes(view: View, state: ActiveState, slopes: list[Slope]) -> list[Slope]:
    """A generator at a limit no longer follows its schedule."""
    free = state.side == 0
    return [slope.times(free) if slope.other in ("p", "pg") else slope for slope in slopes]


def _p_limited(view: View) -> Array | None:
    state = view.state(_NAME)
    return None if state is None else state.side


class ActiveLimits(Control[ActiveState]):
    """A scenario that its generators cannot balance within their limits is UNSETTLED."""

    name = _NAME
    state_type = ActiveState
    # The seam takes the weights on the host, which also decides when to give up.
    on_host = ("slack_weight", "rounds")
    changes: ClassVar = {
        "pg": _within_limits,
        "p_share": lambda view, state, usual: state.p_share,
        "slack_weight": lambda view, state, usual: state.slack_weight,
    }
    slopes: ClassVar = {"pg": _schedule_slopes}
    fields: ClassVar = {"p_limited": limit_field("generator", "Pmax", "Pmin", _p_limited)}

    def __init__(self, net: Network, weights: Floats) -> None:
        self._weights = weights
        self.tables = ActiveRange(*_active_range(net, weights))

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        if not options.p_limits or options.distributed_slack is None:
            return None
        return cls(net, options.distributed_slack)

    def start(self, model: Model, setup: Setup) -> ActiveState:
        assert setup.balance
        p_share = own_rows(setup.roles.p_share, setup.size)
        return ActiveState(
            side=namespace(p_share).zeros(p_share.shape, np.int8),
            p_share=p_share,
            slack_weight=own_rows(setup.balance.weight, setup.size),
            rounds=np.zeros(setup.size, np.int64),
        )

    def update(self, point: OperatingPoint, state: ActiveState, rows: Ints) -> Ints:
        model, status = point.model, point.solution.status
        rows = rows[point.converged[rows]]
        if not len(rows):
            return rows
        output, side = map(to_host, take_each((active_power(point.view()), state.side), rows))
        sharing = self._sharing(point, rows)
        wanted = sharing.wanted(output, side)
        inside = np.where(side > 0, sharing.high - wanted, wanted - sharing.low)
        error = np.where(side == 0, abs(sharing.excess(wanted)), inside)
        margin = max(model.attempts.method.tol, _LEAST_MARGIN)
        wrong = np.flatnonzero((error > margin).any(axis=1))
        rows = rows[wrong]
        if not len(rows):
            return rows

        after = self._sharing(point, rows).sides(output[wrong])
        state.rounds[rows] += 1
        stuck: Bools = (after == side[wrong]).all(axis=1) | (state.rounds[rows] > _MOST_ROUNDS)
        status[rows[stuck]] = Status.UNSETTLED
        rows, after = rows[~stuck], after[~stuck]
        if len(rows):
            topology, weights = take_each(point.setup.topology, rows), (after == 0) * self._weights
            roles, balance = share_slack(model.net, model.plants, topology, weights)
            assert balance
            put_rows(state[:3], rows, (after, roles.p_share, balance.weight))
        return rows

    def _sharing(self, point: OperatingPoint, rows: Ints) -> "Sharing":
        topology, net = point.setup.topology, point.model.net
        tables = point.setup.inputs["pg"], topology.running, topology.reference[:, net.gens.bus]
        schedule, running, reference = (to_host(take_rows(table, rows)) for table in tables)
        weight = own_rows(running * self._weights, len(rows))
        return Sharing(schedule, weight, island_numbers(reference, weight.shape), *self.tables)

    @classmethod
    def warn_if_idle(cls, net: Network, options: Options) -> None:
        if options.p_limits and options.distributed_slack is None and not options.share_outages:
            warn("p_limits=True has no effect without distributed_slack", CaseWarning)

    def explain(self, point: OperatingPoint, state: ActiveState) -> str:
        rows = np.flatnonzero(point.solution.status == Status.UNSETTLED)
        if not len(rows):
            return ""
        output = to_host(take_rows(active_power(point.view()), rows))
        excess = self._sharing(point, rows).excess(output).sum(axis=1) * point.model.net.base_mva
        worst = abs(excess).argmax()
        if abs(excess[worst]) < 1e-6:
            return ""
        side = "more than their Pmax" if excess[worst] > 0 else "less than their Pmin"
        return (
            f"in scenario {rows[worst]} the generators would have to give "
            f"{abs(excess[worst]):.4g} MW {side}"
        )


def _active_range(net: Network, weights: Floats) -> Floats:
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
    """Host arrays of shape (B, n_gen), apart from the (n_gen,) limits and a shared schedule."""

    schedule: Floats
    weight: Floats
    """0 for a generator that takes no part."""
    island: Ints
    """As from `island_numbers`."""
    low: Floats
    high: Floats

    def wanted(self, output: Floats, side: Ints) -> Floats:
        """What each would give without limits, at the κ with which the free make up `output`."""
        given = np.where(side > 0, self.high, np.where(side < 0, self.low, self.schedule))
        missing = island_totals(self.island, (output - given) * (self.weight > 0))
        free = island_totals(self.island, self.weight * (side == 0))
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
            direction = np.where(island_totals(self.island, excess) >= 0, 1, -1)
            held = excess * direction > 0
            nobody_left = island_totals(self.island, free & ~held) == 0
            beyond = np.divide(
                abs(excess), self.weight, out=np.full(held.shape, np.inf), where=held
            )
            least = np.full(self.island.max() + 1, np.inf)
            np.minimum.at(least, self.island, beyond)
            held &= ~(nobody_left & (beyond == least[self.island]))
            if not held.any():
                return side
            side[held] = direction[held]
