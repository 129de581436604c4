"""Active limits of a shared slack: each generator gives clip(pg + weight·κ, Pmin, Pmax).

`sable.solving.shares` says which generators take part in a scenario.
"""

from collections.abc import Iterator
from itertools import count
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    namespace,
    on_device,
    own_rows,
    take_rows,
    to_host,
)
from sable.backends.seam import Balance
from sable.errors import CaseError, CaseWarning, warn
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.libraries import library
from sable.solving.control import EarlyControl
from sable.solving.controls.base_case import base_case
from sable.solving.islands import IslandSums, islands_of
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import copy_rows, fetched, put_rows, take_each
from sable.solving.view import Slope, View, active_power, limit_field
from sable.status import Status

ACTIVE_LIMITS = "active_limits"

# Only the losses change from one round to the next, so two or three are usual.
_MOST_ROUNDS = 20
_LEAST_MARGIN = 1e-10

# The mismatches of all buses add up in the last free unit. So it may pass its limit by this many
# times the tolerance before its island counts as beyond its means.
_LAST_UNITS_MARGIN = 100

# On a GPU, asking whether `Sharing.looks` has finished makes the host wait. A spare turn of its
# loop changes nothing and costs less, so it asks only this often.
_TURNS_BETWEEN_LOOKS = 6

# Units whose limits lie within this share of each other count as reaching them together.
_TIE = 1e-9


class ActiveState(NamedTuple):
    side: Array
    """(B, n_gen) int8: 1 at Pmax, -1 at Pmin, otherwise 0."""
    held: Array
    """(B, n_gen): whether it gives `limit` in place of its schedule."""
    limit: Array
    p_share: Array
    """As in `Roles`, among the generators that are not at a limit."""
    slack_weight: Array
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
    # The host knows the islands, and decides when to give up.
    on_host = ("reference", "rounds", "is_short")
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
        weight = setup.copy_of("slack_weight", weight.astype(float, copy=False))
        p_share = own_rows(setup.roles.p_share, size)
        xp = namespace(p_share)
        return ActiveState(
            side=xp.zeros(p_share.shape, np.int8),
            held=xp.zeros(p_share.shape, bool),
            limit=xp.zeros(p_share.shape),
            p_share=p_share,
            slack_weight=own_rows(model.shared_beside(p_share, weight), size),
            reference=own_rows(reference, size),
            rounds=np.zeros(size, np.int64),
            is_short=np.zeros(size, bool),
        )

    def anticipate(self, model: Model, setup: Setup, state: ActiveState) -> None:
        """Hold the units that will be at a limit if the losses are as in the base case."""
        rows = _limited(setup, np.flatnonzero(np.broadcast_to(setup.refusal == 0, setup.size)))
        if not len(rows):
            return
        sharing = _sharing(model, setup, rows)
        pd, running = take_each((setup.inputs["pd"], setup.roles.running), rows)
        load = sharing.islands.total_of_buses(pd) * (1 + model.once(_loss_ratio, setup))
        scheduled = sharing.islands.total(own_rows(sharing.schedule * running, len(rows)))
        # A device is not asked whether it has finished, since `update` mends any guess.
        side, _ = next(sharing.looks(load - scheduled))
        if not on_device(side):  # There, picking the rows would cost more than it saves.
            reached = side.any(axis=1)
            rows, side = rows[reached], side[reached]
        _hold(model, setup, state, rows, side)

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
    outputs = active_power(setup.view(model, *point.solution[:4]))
    output, side = copy_rows((outputs, state.side), rows)
    where = namespace(side).where
    sharing = _sharing(model, setup, rows)
    wanted = sharing.wanted(sharing.need(output), side)
    inside = where(side > 0, sharing.high - wanted, wanted - sharing.low)
    error = to_host(where(side == 0, abs(sharing.excess(wanted)), inside).max(axis=1))
    margin = max(model.attempts.method.tol, _LEAST_MARGIN)
    wrong: Bools = error > margin
    rows = rows[wrong]
    if not len(rows):
        return rows

    output, side = copy_rows((outputs, state.side), rows)
    sharing = _sharing(model, setup, rows)
    for after, moving in sharing.looks(sharing.need(output)):
        stays, goes_on = fetched(((after == side).all(axis=1), moving))
        if not goes_on.any():
            break
    state.rounds[rows] += 1
    state.is_short[rows] = stays & (error[wrong] > last_margin * margin)
    cycles = ~stays & (state.rounds[rows] > _MOST_ROUNDS)
    point.solution.status[rows[state.is_short[rows] | cycles]] = Status.UNSETTLED
    moves: Bools = ~stays & ~cycles
    _hold(model, setup, state, rows[moves], copy_rows(after, np.flatnonzero(moves)))
    return rows[moves]


def resume_units(model: Model, setup: Setup, state: ActiveState) -> None:
    """Carry a state over to other inputs, at which the same units are at their limits."""
    state.rounds[:] = 0
    rows = np.flatnonzero(to_host(((state.side != 0) & ~state.held).any(axis=1)))
    _hold(model, setup, state, rows, copy_rows(state.side, rows))


def _excess(point: OperatingPoint, rows: Ints) -> Floats:
    """(rows, n_gen): by how much each unit that shares is above its Pmax, or below its Pmin."""
    output = take_rows(active_power(point.view()), rows)
    return to_host(_sharing(point.model, point.setup, rows).excess(output))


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
    shares = take_each(tuple(map(setup.copy_of, setup.shares._fields, setup.shares)), rows)
    weight, low, high = (model.shared_beside(setup.like, each) for each in shares)
    islands = islands_of(model, setup, rows)
    schedule = take_rows(setup.inputs["pg"], rows)
    return Sharing(schedule, own_rows(weight, len(rows)), islands, low, high)


def _hold(model: Model, setup: Setup, state: ActiveState, rows: Ints, side: Array) -> None:
    """Put these scenarios' units at these sides, and share the slack among the others."""
    if not len(rows):
        return
    sharing, xp = _sharing(model, setup, rows), namespace(side)
    plants = model.tables_at(side).plants
    limit, held = sharing.given(side), side != 0
    weight = sharing.weight * ~held
    in_island = sharing.islands.total(weight)
    share = weight / xp.where(in_island > 0, in_island, 1)
    in_plant = plants.total(share)
    # An island in which nobody shares keeps its slack.
    p_share, at_buses = copy_rows((state.p_share, state.slack_weight), rows)
    own = share / xp.where(in_plant > 0, in_plant, 1)[:, plants.of_gen]
    p_share = xp.where(in_island > 0, own, p_share)
    is_shared = in_island[:, plants.ranks[0]] > 0
    at_buses[:, plants.bus] = xp.where(is_shared, in_plant, at_buses[:, plants.bus])
    if model.options.distributed_slack is None:
        # After an outage, a unit that was beyond a limit stops at its schedule, and follows that.
        held &= limit != sharing.schedule
    put_rows(state[:5], rows, (side, held, limit * held, p_share, at_buses))


class Sharing(NamedTuple):
    """Arrays of shape (B, n_gen), beside the voltages. The schedule and limits may have one row."""

    schedule: Array
    weight: Array
    """0 for a generator that takes no part."""
    islands: IslandSums
    low: Array
    high: Array

    def need(self, output: Array) -> Array:
        """What each one's island gives beyond the schedule, with these outputs."""
        where = namespace(output).where
        return self.islands.total(where(self.weight > 0, output - self.schedule, 0))

    def given(self, side: Array) -> Array:
        """What each gives at these sides before the free ones take their shares."""
        where = namespace(side).where
        return where(side > 0, self.high, where(side < 0, self.low, self.schedule))

    def wanted(self, need: Array, side: Array) -> Array:
        """What each would give without limits, at the κ with which the free ones meet the need."""
        missing = need - self.need(self.given(side))
        free = self.islands.total(self.weight * (side == 0))
        return self.schedule + self.weight * missing / namespace(free).where(free > 0, free, np.inf)

    def excess(self, wanted: Array) -> Array:
        excess = wanted - wanted.clip(self.low, self.high)
        return namespace(wanted).where(self.weight > 0, excess, 0)

    def looks(self, need: Array) -> Iterator[tuple[Array, Array]]:
        """Who is at which limit when the islands meet this need, by Bitran and Hax's method.

        It gives the sides so far, and the (B,) scenarios that may not have finished. The host has
        finished at the first look, and a device takes a few turns before each.

        An island's last generator to reach its limit stays free, as somebody has to balance.
        """
        xp, total = namespace(need), self.islands.total
        side = xp.zeros(self.weight.shape, np.int8)
        for turn in count(1):
            free = (side == 0) & (self.weight > 0)
            excess = self.excess(self.wanted(need, side)) * free
            if xp is np and not excess.any():
                break
            # Clipping would leave a shortage or a surplus, and κ then moves further that way.
            direction = xp.where(total(excess) >= 0, 1, -1).astype(np.int8)
            held = excess * direction > 0
            nobody_left = total(free & ~held) == 0
            beyond = xp.where(held, abs(excess) / xp.where(held, self.weight, 1), np.inf)
            # Units that reach their limits together all stay, or rounding would swap them forever.
            is_last = beyond <= (1 + _TIE) * self.islands.least(beyond)
            held &= ~(nobody_left & is_last)
            if xp is np and not held.any():
                break
            side += direction * held
            if xp is not np and turn % _TURNS_BETWEEN_LOOKS == 0:
                yield side, held.any(axis=1)
        yield side, np.zeros(len(side), bool)
