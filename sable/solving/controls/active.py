"""Active limits of a shared slack: each generator gives clip(pg + weight·κ, Pmin, Pmax).

`sable.solving.shares` says which generators take part in a scenario.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints, namespace, own_rows, take_rows, to_host
from sable.backends.seam import Balance
from sable.errors import CaseError, CaseWarning, warn
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.control import EarlyControl
from sable.solving.controls.base_case import base_case
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import put_rows, take_each
from sable.solving.slack import island_numbers, island_totals, share_slack, totals_at
from sable.solving.view import Slope, View, active_power, limit_field
from sable.status import Status

ACTIVE_LIMITS = "active_limits"

# Only the losses change from one round to the next, so two or three are usual.
_MOST_ROUNDS = 20
_LEAST_MARGIN = 1e-10

# The mismatches of all buses add up in the last free unit. So it may pass its limit by this many
# times the tolerance before its island counts as beyond its means.
_LAST_UNITS_MARGIN = 100


class ActiveState(NamedTuple):
    side: Array
    """(B, n_gen) int8: 1 at Pmax, -1 at Pmin, otherwise 0."""
    held: Array
    """(B, n_gen): whether it gives `limit` in place of its schedule."""
    limit: Array
    p_share: Array
    """As in `Roles`, among the generators that are not at a limit."""
    slack_weight: Floats
    """As `Balance.weight`, for the same."""
    reference: Ints
    """As in `Balance`."""
    rounds: Ints
    """(B,)"""
    is_short: Bools
    """(B,): the generators cannot balance the scenario within their limits."""


def _schedule_slopes(view: View, state: ActiveState, slopes: list[Slope]) -> list[Slope]:
    """A generator at a limit no longer follows its schedule."""
    return [slope.times(~state.held) if slope.other in ("p", "pg") else slope for slope in slopes]


def _p_limited(view: View) -> Array | None:
    state = view.state(ACTIVE_LIMITS)
    return None if state is None else state.side


class ActiveLimits(EarlyControl[ActiveState]):
    """A scenario that its generators cannot balance within their limits is UNSETTLED."""

    name = ACTIVE_LIMITS
    state_type = ActiveState
    # The seam takes the balance on the host, which also decides when to give up.
    on_host = ("slack_weight", "reference", "rounds", "is_short")
    changes: ClassVar = {
        "pg": lambda view, state, pg: library(pg).where(state.held, state.limit, pg),
        "p_share": lambda view, state, usual: state.p_share,
        "balance": lambda view, state, usual: Balance(state.reference, state.slack_weight),
    }
    slopes: ClassVar = {"pg": _schedule_slopes}
    fields: ClassVar = {"p_limited": limit_field("generator", "Pmax", "Pmin", _p_limited)}

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        if options.distributed_slack is None:
            return cls() if options.share_outages or options.unit_rules else None
        if options.p_limits:
            _check_ranges(net, options.distributed_slack)
        return cls() if options.p_limits or options.unit_rules else None

    def acts_on(self, setup: Setup) -> bool:
        return setup.shares is not None

    def start(self, model: Model, setup: Setup) -> ActiveState:
        size, reference = setup.size, setup.topology.reference
        weight = setup.balance.weight if setup.balance else reference == np.arange(model.net.n_bus)
        p_share = own_rows(setup.roles.p_share, size)
        xp = namespace(p_share)
        return ActiveState(
            side=xp.zeros(p_share.shape, np.int8),
            held=xp.zeros(p_share.shape, bool),
            limit=xp.zeros(p_share.shape),
            p_share=p_share,
            slack_weight=own_rows(weight.astype(float), size),
            reference=own_rows(reference, size),
            rounds=np.zeros(size, np.int64),
            is_short=np.zeros(size, bool),
        )

    def anticipate(self, model: Model, setup: Setup, state: ActiveState) -> None:
        """Hold the units that will be at a limit if the losses are as in the base case."""
        rows = _limited(setup, np.flatnonzero(np.broadcast_to(setup.refusal == 0, setup.size)))
        if not len(rows):
            return
        topology, sharing = take_each(setup.topology, rows), _sharing(model, setup, rows)
        islands = topology.reference[:, model.net.gens.bus]
        pd = to_host(take_rows(setup.inputs["pd"], rows))
        load = totals_at(topology.reference, pd, islands) * (1 + model.once(_loss_ratio, setup))
        side = sharing.sides(
            load - totals_at(islands, sharing.schedule * topology.running, islands)
        )
        reached = side.any(axis=1)
        _hold(model, setup, state, rows[reached], side[reached])

    def update(self, point: OperatingPoint, state: ActiveState, rows: Ints) -> Ints:
        return move_units(point, state, rows, _LAST_UNITS_MARGIN)

    @classmethod
    def warn_if_idle(cls, net: Network, options: Options) -> None:
        if options.p_limits and options.distributed_slack is None and not options.share_outages:
            warn("p_limits=True has no effect without distributed_slack", CaseWarning)

    def explain(self, point: OperatingPoint, state: ActiveState) -> str:
        rows = np.flatnonzero(lacks_reserve(point))
        if not len(rows):
            return ""
        excess = _excess(point, rows).sum(axis=1)
        worst = abs(excess).argmax()
        side = "more than their Pmax" if excess[worst] > 0 else "less than their Pmin"
        # A diagnosis has one scenario, whose row says nothing of its place in the batch.
        where = f"in scenario {rows[worst]} " if point.setup.size > 1 else ""
        return (
            f"{where}the generators that share the slack would have to give "
            f"{abs(excess[worst]) * point.model.net.base_mva:.4g} MW {side}"
        )


def move_units(point: OperatingPoint, state: ActiveState, rows: Ints, last_margin: float) -> Ints:
    """Let units reach and leave their limits, and give the scenarios in which any did.

    An island's last free unit may pass its limit by `last_margin` times the tolerance.
    """
    model, setup = point.model, point.setup
    rows = _limited(setup, rows[point.converged[rows]])
    if not len(rows):
        return rows
    output, side = map(to_host, take_each((active_power(point.view()), state.side), rows))
    sharing = _sharing(model, setup, rows)
    need = sharing.need(output)
    wanted = sharing.wanted(need, side)
    inside = np.where(side > 0, sharing.high - wanted, wanted - sharing.low)
    error = np.where(side == 0, abs(sharing.excess(wanted)), inside).max(axis=1)
    margin = max(model.attempts.method.tol, _LEAST_MARGIN)
    wrong: Bools = error > margin
    rows = rows[wrong]
    if not len(rows):
        return rows

    after = _sharing(model, setup, rows).sides(need[wrong])
    state.rounds[rows] += 1
    stays: Bools = (after == side[wrong]).all(axis=1)
    state.is_short[rows] = stays & (error[wrong] > last_margin * margin)
    cycles = ~stays & (state.rounds[rows] > _MOST_ROUNDS)
    point.solution.status[rows[state.is_short[rows] | cycles]] = Status.UNSETTLED
    moves: Bools = ~stays & ~cycles
    _hold(model, setup, state, rows[moves], after[moves])
    return rows[moves]


def resume_units(model: Model, setup: Setup, state: ActiveState) -> None:
    """Carry a state over to other inputs, at which the same units are at their limits."""
    state.rounds[:] = 0
    rows = np.flatnonzero(((state.side != 0) & ~state.held).any(axis=1))
    _hold(model, setup, state, rows, state.side[rows])


def _excess(point: OperatingPoint, rows: Ints) -> Floats:
    """(rows, n_gen): by how much each unit that shares is above its Pmax, or below its Pmin."""
    output = to_host(take_rows(active_power(point.view()), rows))
    return _sharing(point.model, point.setup, rows).excess(output)


def last_units(point: OperatingPoint) -> Ints:
    """(B,): where a scenario `lacks_reserve`, the unit that was the last to have some; else -1."""
    found, rows = np.full(point.setup.size, -1), np.flatnonzero(lacks_reserve(point))
    if len(rows):
        found[rows] = abs(_excess(point, rows)).argmax(axis=1)
    return found


def lacks_reserve(point: OperatingPoint) -> Bools:
    """(B,): the scenarios that failed because their generators cannot balance them."""
    state = point.solved.setup.states.get(ACTIVE_LIMITS)
    failed = point.solution.status == Status.UNSETTLED
    return np.asarray(failed & (state is not None and state.is_short))


def _check_ranges(net: Network, weights: Floats) -> None:
    gens = net.gens
    empty = (gens.pg_min > gens.pg_max) | (gens.pg_min == np.inf) | (gens.pg_max == -np.inf)
    for row in np.flatnonzero(empty & (weights > 0))[:1]:
        raise CaseError(
            f"generator {row + 1} (at bus {net.bus_ids[gens.bus[row]]}) has no active output "
            "between its Pmin and Pmax, so p_limits cannot be enforced"
        )


def _loss_ratio(model: Model, setup: Setup) -> float:
    """The base case's losses as a share of its load."""
    voltages, supplied = base_case(model, setup), model.topologies.intact.energised[0]
    load = model.net.pd[supplied].sum()
    if voltages is None or load <= 0:
        return 0.0
    v = np.where(supplied, voltages.vm[0] * np.exp(1j * voltages.va[0]), 0)
    return float(np.vdot(model.net.ybus @ v, v).real / load)


def _limited(setup: Setup, rows: Ints) -> Ints:
    """Those of these scenarios in which a unit may reach a limit."""
    assert setup.shares
    return rows[np.broadcast_to(setup.shares.limited, setup.size)[rows]]


def _sharing(model: Model, setup: Setup, rows: Ints) -> "Sharing":
    assert setup.shares
    weight, low, high = take_each(setup.shares, rows)
    weight = own_rows(weight, len(rows))
    reference = take_rows(setup.topology.reference, rows)[:, model.net.gens.bus]
    schedule = to_host(take_rows(setup.inputs["pg"], rows))
    return Sharing(schedule, weight, island_numbers(reference, weight.shape), low, high)


def _hold(model: Model, setup: Setup, state: ActiveState, rows: Ints, side: Ints) -> None:
    """Put these scenarios' units at these sides, and share the slack among the others."""
    if not len(rows):
        return
    sharing, topology = _sharing(model, setup, rows), take_each(setup.topology, rows)
    roles, balance = share_slack(model.net, model.plants, topology, sharing.weight * (side == 0))
    assert balance
    limit, held = sharing.given(side), side != 0
    if model.options.distributed_slack is None:
        # After an outage, a unit that was beyond a limit stops at its schedule, and follows that.
        held &= limit != sharing.schedule
    put_rows(state[:5], rows, (side, held, limit * held, roles.p_share, balance.weight))


class Sharing(NamedTuple):
    """Host arrays of shape (B, n_gen). The schedule and the limits may have a single row."""

    schedule: Floats
    weight: Floats
    """0 for a generator that takes no part."""
    island: Ints
    """As from `island_numbers`."""
    low: Floats
    high: Floats

    def need(self, output: Floats) -> Floats:
        """What each one's island gives beyond the schedule, with these outputs."""
        return island_totals(self.island, np.where(self.weight > 0, output - self.schedule, 0))

    def given(self, side: Ints) -> Floats:
        """What each gives at these sides before the free ones take their shares."""
        return np.where(side > 0, self.high, np.where(side < 0, self.low, self.schedule))

    def wanted(self, need: Floats, side: Ints) -> Floats:
        """What each would give without limits, at the κ with which the free ones meet the need."""
        missing = need - self.need(self.given(side))
        free = island_totals(self.island, self.weight * (side == 0))
        return np.asarray(self.schedule + self.weight * missing / np.where(free > 0, free, np.inf))

    def excess(self, wanted: Floats) -> Floats:
        return np.where(self.weight > 0, wanted - wanted.clip(self.low, self.high), 0)

    def sides(self, need: Floats) -> Ints:
        """Who is at which limit when the islands meet this need, by Bitran and Hax's method.

        An island's last generator to reach its limit stays free, as somebody has to balance.
        """
        side = np.zeros(self.weight.shape, np.int8)
        while True:
            free = (side == 0) & (self.weight > 0)
            excess = self.excess(self.wanted(need, side)) * free
            if not excess.any():
                return side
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
