"""For reactive limits: the plants' ranges, and how a solution stands towards them.

Arrays with a column for each plant are beside the voltages, so on a GPU they stay there. The host
reads only which scenarios have a plant to switch.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    namespace,
    on_device,
    shared_beside,
    take_rows,
    to_host,
)
from sable.backends.seam import Solution
from sable.grid.capability import keeps_to_curve
from sable.grid.tables import BusKind, GeneratorKind, Generators
from sable.solving.controls.capability import CAPABILITY, plant_limits
from sable.solving.controls.regulation import regulation_in
from sable.solving.controls.standby import STANDBY, sleeping_plants
from sable.solving.model import Constant, Model, OperatingPoint, Setup
from sable.solving.power_flow import schedule_of
from sable.solving.rows import copy_rows, put_rows, take_each
from sable.solving.topology import BatchTopology
from sable.status import CONVERGED, Status

REACTIVE_LIMITS = "reactive_limits"

BY_POWER_OF_VM = (GeneratorKind.STATCOM, GeneratorKind.SVC)

_SET_POINTS = {"vg", "set_point"}


class ReactiveState(NamedTuple):
    """The state of the reactive limits, each (B, n_plant)."""

    side: Array
    """int8: 1 at the upper limit, -1 at the lower, otherwise 0."""
    q: Array
    """The limit at which a plant is held, as in `Ranges`; otherwise 0."""


class Ranges(NamedTuple):
    """Arrays of shape (1|B, n_plant)."""

    low: Floats
    """Like `high`, at a voltage of 1 and without what capability curves add. It is infinite for a
    plant that is never limited."""
    high: Floats
    margin: float
    """By how much a plant may pass a limit."""
    varying: Floats | None
    """(1|B, 2, 2, n_plant), as `varying_limits`."""
    only_compensators: Bools
    """Whether no ordinary generator regulates there."""
    has_range: Bools
    """False for a plant whose two limits are always the same."""
    holds: Bools
    """Whether any generator regulates there."""
    island: Ints
    """The reference bus of each plant's island."""
    references: list[int]
    """All of those buses. There are none if slacks are never limited."""
    watched: Any = True
    """The plants that may switch."""

    def take(self, rows: Ints) -> "Ranges":
        return take_each(self, rows)

    def state_at(self, side: Ints) -> ReactiveState:
        """With these plants at their limits."""
        where = namespace(side).where
        return ReactiveState(side, where(side > 0, self.high, where(side < 0, self.low, 0)))

    def islands(self) -> Iterator[Bools]:
        """The regulating plants of each island in which all might reach a limit."""
        return (self.holds & (self.island == bus) for bus in self.references)

    def at(self, model: Model, setup: Setup, solution: Solution, rows: Ints) -> tuple[Floats, ...]:
        """For these rows of a solution: each plant's reactive power, and its two limits there."""
        q, low, high = take_rows(solution.extra_q, rows), self.low, self.high
        if self.varying is not None:
            vm = _at_buses(model, solution, rows, model.plants.bus)[:, None]
            growth = physics.zip_excess(self.varying[:, 0], self.varying[:, 1], vm)
            low, high = low + growth[:, 0], high + growth[:, 1]
        if CAPABILITY in setup.states:
            view = setup.take(rows).view(model, *take_each(solution[:3], rows))
            least, most = plant_limits(view)
            low, high = low + least, high + most
        return q, low, high


def is_compensator(gens: Generators) -> Bools:
    """An SVC or a STATCOM, whose reactive power at its limit varies with its voltage."""
    return np.isin(gens.kind, BY_POWER_OF_VM)


def varying_limits(gens: Generators) -> Floats | None:
    """(2, 2, n_gen): the parts that vary with (Vm, Vm²) of the (lower, upper) limits, if any."""
    if not (is_compensator(gens) & gens.on & gens.regulates).any():
        return None
    limits = np.nan_to_num(gens.enforced_q, posinf=0, neginf=0)
    return np.array([limits * (gens.kind == kind) for kind in BY_POWER_OF_VM])


def ranges_of(model: Model, topology: BatchTopology, like: Array = None) -> Ranges:
    """In the memory where `like` is. Without `q_limits`, only SVCs and STATCOMs are watched."""
    intact = model.once(_intact_ranges)
    if topology.keeps_generators:
        return Ranges(**intact.beside(like))
    ranges = _ranges(model, topology)
    if not on_device(like):
        return ranges
    if not ranges.references:  # Nothing reads the islands then.
        ranges = ranges._replace(island=intact.host["island"])
    tables = {name: part for name, part in ranges._asdict().items() if type(part) is np.ndarray}
    return ranges._replace(**intact.varied(like, tables))


def _intact_ranges(model: Model) -> Constant[dict[str, Any]]:
    return Constant(_ranges(model, model.topologies.intact)._asdict())


def _ranges(model: Model, topology: BatchTopology) -> Ranges:
    gens, plants = model.net.gens, model.plants
    regulating = topology.running & gens.regulates
    curved = keeps_to_curve(model.net, model.options.q_limits)

    def total(values: Floats | Bools) -> Floats:
        return np.asarray(plants.total(np.where(regulating, values, 0)))

    varying = model.tables.controls[REACTIVE_LIMITS].varying
    if varying is not None:
        varying = np.stack([np.stack([*map(total, part)], axis=1) for part in varying], axis=1)
    only_compensators = total(~is_compensator(gens)) == 0
    holds, kind = total(regulating) > 0, topology.kind[:, plants.bus]
    may_float = (kind == BusKind.SLACK) & _keeps_limits_as_slack(model)
    is_limited = (kind == BusKind.PV) | (may_float & holds)
    low, high = (total(np.where(curved, 0, limit)) for limit in gens.enforced_q)
    low, high = np.where(is_limited, low, -np.inf), np.where(is_limited, high, np.inf)
    island = topology.reference[:, plants.bus]
    return Ranges(
        low=low,
        high=high,
        margin=physics.Q_MARGIN_MVAR / model.net.base_mva,
        varying=varying,
        only_compensators=only_compensators,
        has_range=(low < high) | (total(curved) > 0),
        holds=holds,
        island=island,
        references=np.unique(island).tolist() if may_float.any() else [],
        watched=bool(model.options.q_limits) or only_compensators,
    )


def _keeps_limits_as_slack(model: Model) -> Bools:
    """(1, n_plant): a plant that takes over from a lost slack is still the same machines."""
    is_machine = model.topologies.intact.kind[:, model.plants.bus] != BusKind.SLACK
    is_reversible = model.options.q_limits == "reversible"
    return np.asarray((is_machine | model.net.rules.limits_slack_q) & is_reversible)


def lacks_support(ranges: Ranges, side: Ints) -> Bools:
    """(B,): whether any island is left without a plant that holds a voltage."""
    lacks: Bools = namespace(side).zeros(len(side), bool)
    for own in ranges.islands():
        lacks |= own.any(axis=1) & ~(own & (side == 0)).any(axis=1)
    return lacks


def _last_supports(model: Model, ranges: Ranges, side: Ints, wanted: Ints, awake: Any) -> Bools:
    """The plants that stay at their set points, as their islands would have no other that does."""
    found: Bools = namespace(side).zeros(side.shape, bool)
    holding, leaving = (wanted == 0) & awake, (side == 0) & (wanted != 0)
    merit = model.shared_beside(side, model.once(_merit)) + side.shape[1] * ranges.has_range
    for own in ranges.islands():
        last = own & leaving & ~(own & holding).any(axis=1, keepdims=True)
        found |= last & (merit == (merit * last).max(axis=1, keepdims=True))
    return found


def _merit(model: Model) -> Ints:
    """(1, n_plant): each plant's rank as its island's last support, from 1 upwards.

    OpenLoadFlow keeps the one at the highest voltage level, and then the one that exports most.
    """
    net, plants = model.net, model.plants
    kv = np.zeros(len(plants.bus))
    kv[plants.of_gen] = net.buses.base_kv[net.gens.held_bus]
    export = plants.total(net.pg * net.gens.on) - net.pd[plants.bus]
    return 1 + np.argsort(np.lexsort((-plants.bus, export, kv)))[None]


def may_have_any(mask: Array) -> bool:
    """Whether some work is needed. A GPU does it anyway, which costs less than asking."""
    return on_device(mask) or bool(np.any(mask))


def with_sides(setup: Setup, ranges: Ranges, side: Ints) -> Setup:
    """The setup with these plants at their limits."""
    return setup.with_state(REACTIVE_LIMITS, ranges.state_at(side))


def holds_power_flow(model: Model, setup: Setup, status: Ints) -> Bools:
    """A scenario does so too where remote regulation could not reach its set points."""
    if regulation_in(model, setup) is None:
        return np.asarray(status == CONVERGED)
    return np.asarray((status == CONVERGED) | (status == Status.UNSETTLED))


class PlantStanding(NamedTuple):
    """How some scenarios' plants stand towards their limits, each (len(rows), n_plant)."""

    wanted: Ints
    """The side where `physics.wanted_side` puts it."""
    excess: Floats
    """How far one that is to reach a limit is beyond it; otherwise 0."""
    overshoot: Floats
    """How far one that is to return has passed its set point; otherwise 0."""


def standing_of(
    model: Model,
    setup: Setup,
    ranges: Ranges,
    solution: Solution,
    rows: Ints,
    side: Ints,
    may_return: Bools | bool,
    may_exceed: bool = True,
) -> PlantStanding:
    """For these rows of a setup and its solution. `ranges` and `side` are of those rows only.

    The last plant that holds a voltage in an island stays even below its range, and above it too
    if it `may_exceed`.
    """
    q, low, high = ranges.at(model, setup, solution, rows)
    where = namespace(q).where
    awake: Any = True
    if STANDBY in setup.states:
        awake = ~take_rows(sleeping_plants(setup.view(model)), rows)
    regulation = regulation_in(model, setup)
    stuck = solution.status[rows, None] == Status.UNSETTLED
    blames = regulation is not None and stuck.any()
    above: Any = 0.0
    if blames or (may_have_any(may_return) and may_have_any(side)):
        above = above_set_point(model, setup, solution, rows, side)
    margin = _margin_where(ranges.watched & awake, ranges.margin)
    voltage_margin = _margin_where(may_return, physics.VOLTAGE_MARGIN)
    wanted = physics.wanted_side(side, q, low, high, above, margin, voltage_margin)
    if ranges.references:
        stays = _last_supports(model, ranges, side, wanted, awake)
        wanted *= ~(stays & (may_exceed | (wanted < 0)))
    excess = where((side == 0) & (wanted != 0), abs(q - q.clip(low, high)), 0)
    overshoot = where((side != 0) & (wanted == 0), side * above, 0)

    # Where remote regulation has failed, the plants that strain hardest are to blame, and the
    # others may only be reacting to them. They get the limit towards their set point.
    if regulation is not None and blames:
        strain, members = namespace(q).zeros(q.shape), _columns(model, q, regulation[0].plant)
        strain[:, members] = excess[:, members]
        towards = (above < 0).astype(np.int8) - (above > 0)
        blamed = (strain > 0) & (towards != 0) & (2 * strain >= strain.max(axis=1, keepdims=True))
        blamed &= abs(where(towards > 0, ranges.high, ranges.low)) < np.inf
        stuck = shared_beside(q, stuck)
        wanted = where(stuck, where(blamed, towards, side), wanted)
        excess = where(stuck, strain * blamed, excess)
    return PlantStanding(wanted, excess, overshoot)


def _margin_where(mask: Bools | bool, margin: float) -> Array:
    """Elsewhere it is infinite, which forbids the move. One boolean gives one number."""
    return namespace(mask).where(mask, margin, np.inf)[()]


def solved_rows(point: OperatingPoint, rows: Ints) -> Ints:
    return rows[holds_power_flow(point.model, point.setup, point.solution.status[rows])]


def ranges_and_sides(
    point: OperatingPoint, state: ReactiveState, rows: Ints
) -> tuple[Ranges, Ints]:
    ranges = ranges_of(point.model, take_each(point.setup.topology, rows), state.side)
    return ranges, copy_rows(state.side, rows)


def switch_one_way(
    point: OperatingPoint, state: ReactiveState, rows: Ints, with_compensators: bool = False
) -> Ints:
    """Hold every plant that is beyond its range there for good. Returns the rows that changed."""
    rows = solved_rows(point, rows)
    if not len(rows):
        return rows
    ranges, side = ranges_and_sides(point, state, rows)
    ranges = ranges._replace(watched=with_compensators or ~ranges.only_compensators)
    model, setup, solution = point
    wanted = standing_of(model, setup, ranges, solution, rows, side, may_return=False).wanted
    changed = np.flatnonzero(to_host((wanted != side).any(axis=1)))
    if len(changed):
        put_rows(state, rows[changed], copy_rows(ranges.state_at(wanted), changed))
    return rows[changed]


def above_set_point(
    model: Model, setup: Setup, solution: Solution, rows: Ints, side: Ints
) -> Floats:
    """(len(rows), n_plant): by how much the voltage that each plant is to hold is too high.

    While others hold it, a limited plant counts instead how much its own is above its share's.
    """
    # The other controls change only the powers of the schedule, which are dear to work out.
    started = model.started(setup.states)
    states = {each.name: state for each, state in started if each.changes.keys() & _SET_POINTS}
    set_point = schedule_of(model, setup._replace(states=states)).set_point
    set_point = take_rows(set_point, rows)
    above: Floats = _at_buses(model, solution, rows, model.plants.bus) - set_point
    regulation = regulation_in(model, setup)
    if regulation is None:
        return above
    members, groups = regulation
    xp, plants = namespace(side), _columns(model, side, members.plant)
    groups = take_each(groups, rows)
    bus, weight = (model.shared_beside(side, part) for part in (groups.bus, groups.weight))
    held = solution.vm[shared_beside(side, rows)[:, None], bus]
    q, limited = take_rows(solution.extra_q, rows)[:, plants], side[:, plants] != 0
    if groups.droop is not None:
        held = held + shared_beside(q, members.droops(groups)) * q
    place = model.shared_beside(side, np.searchsorted(members.watched, groups.bus))
    excess = _beyond_share(place, len(members.watched), weight, limited, q)
    excess /= stiffness(model, side)[:, plants]
    above[:, plants] = xp.where(limited & xp.isfinite(excess), excess, held - set_point[:, plants])
    return above


def _beyond_share(group: Ints, count: int, weight: Floats, limited: Bools, q: Floats) -> Floats:
    """By how much the members' `q` exceeds their share at the level of those that regulate.

    The groups are numbered below `count`. It is NaN where none of the group regulates.
    """
    xp, active = namespace(q), (weight > 0) & ~limited
    places = xp.arange(len(q))[:, None], group
    power, whole = xp.zeros((2, len(q), count))
    xp.add.at(power, places, q * active)
    xp.add.at(whole, places, weight * active)
    excess: Floats = q - weight * power[places] / xp.where(whole > 0, whole, np.nan)[places]
    return excess


def strained_plants(point: OperatingPoint, rows: Ints) -> PlantStanding:
    """How these converged scenarios stand without the rules of last resort.

    A plant that is locked has an `overshoot`, and an island's last support may have an `excess`.
    """
    model, setup, solution = point
    ranges, side = ranges_and_sides(point, setup.states[REACTIVE_LIMITS], rows)
    may_return = (model.options.q_limits == "reversible") | ranges.only_compensators
    return standing_of(model, setup, ranges, solution, rows, side, may_return, may_exceed=False)


def stiffness(model: Model, like: Array) -> Array:
    """(1, n_plant): roughly the reactive power that it takes to raise each plant's voltage by 1."""
    return model.shared_beside(like, abs(model.grid.ybus.diagonal()[None, model.plants.bus]))


def _at_buses(model: Model, solution: Solution, rows: Ints, buses: Ints) -> Array:
    return take_rows(solution.vm[:, _columns(model, solution.vm, buses)], rows)


def _columns(model: Model, like: Array, numbers: Ints) -> Array:
    return model.shared_beside(like, numbers[None])[0]
