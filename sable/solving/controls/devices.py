"""Tap changers, phase shifters and switched shunts: the *devices* of `grid.regulators`.

They are the outermost control. Each move gives new settings, with which every other control starts
afresh. `moves` says where a device goes next. They begin where the scenario's inputs put them, or
at the setup's `origin`.

A continuous device that holds a target moves with every input, by whatever keeps its reading
unchanged. For derivatives a shunt that holds its own bus pins it, as `steering` explains. The other
continuous devices are an `InputBorder`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from sable.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    beside,
    namespace,
    own_rows,
    shared_beside,
)
from sable.branches import FLOWS
from sable.errors import CaseWarning, some_of, warn
from sable.grid.attachment import Attachment, attached
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.regulators import LEADING, SETTINGS, Regulators
from sable.libraries import is_tensor
from sable.solving.border import InputBorder
from sable.solving.busbars import present_in
from sable.solving.control import RestartControl
from sable.solving.controls.moves import (
    Aims,
    ContinuousRule,
    DiscreteRule,
    StepHistory,
    has_no_effect,
)
from sable.solving.controls.steering import Readings, Steering, local_shunts, readings_of
from sable.solving.inputs import Inputs
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import fetched, placed, put_rows
from sable.solving.slopes import input_slopes
from sable.solving.view import Field, Slope, View, branch_on
from sable.status import Status

DEVICES = "devices"

_READ = (*SETTINGS, "tap_to")

# Each device's steps and reversals are bounded too, but a large grid has many devices.
_MOST_ROUNDS = 1000
_MOST_NEWTON_STEPS = 40

# So many scenarios with equal positions repay a solve of their own, with one Ybus and its factors.
_FEWEST_ALIKE = 1000


class DeviceState(NamedTuple):
    """n counts the devices.

    All but the last four are on the host, which has to know after each round what moves. A GPU
    tells it which values are outside their bands, and gets the new settings back.
    """

    start: Floats
    """(1|B, n): the positions that the given inputs imply. One row says that all scenarios were
    given the same settings, so that equal positions mean equal grids."""
    is_given: Bools
    """(1, len(_READ)): which settings the scenarios gave."""
    origin: Floats
    """(B, n): where they began to move."""
    positions: Floats
    """(B, n)"""
    idle: Bools
    """(B, n): the discrete ones that were found to have no effect."""
    hunting: Bools
    """(B, n): a device that wants to move counts as hunting, until a round finds it at rest."""
    holding: Bools
    """(B, n): the continuous ones that hold a target."""
    rounds: Ints
    """(B,)"""
    newton_steps: Ints
    """(B,): those that the continuous devices have taken since they last rested."""
    stride: Floats
    """With the next three, the `StepHistory`."""
    last_way: Ints
    reversals: Ints
    turn: Ints
    cancelled: Floats
    """(B, n_setting, n_link): the share of a change in a given setting that the devices cancel.
    It is listed under one of the links to that branch or bus."""
    absorbed: Array = None
    """For derivatives: `cancelled`, where the voltages are."""
    crossed: Array = None
    """For derivatives: `Regulators.cross_slopes`."""
    moves: Array = None
    """(B, n_setting, n_sliding_link), for derivatives: the settings' changes over the whole range
    of each device in the border; 0 unless it holds a target."""
    pinned: Array = None
    """(B, n_bus), for derivatives: the buses that their own shunts hold."""

    @property
    def history(self) -> StepHistory:
        return StepHistory(self.stride, self.last_way, self.reversals, self.turn)


class DeviceTables(NamedTuple):
    items: dict[str, Attachment]
    """For each setting that devices change, the branch or bus of every link."""
    sources: dict[str, Attachment]
    """For each input that tells a start, the branch or bus of every link's device."""
    crossings: dict[str, dict[str, Array]]
    """For each such input and each setting that depends on it, the links through which it does."""
    writes: dict[str, Attachment]
    """As `items`, for the devices in the border, like all that follows."""
    owners: Attachment
    """The device of each of their links."""
    readings: Readings
    identity: Array


class _TwoSlopes(NamedTuple):
    """Two `Slope`s, one after the other."""

    first: Slope
    then: Slope

    @property
    def other(self) -> str:
        return self.then.other

    @property
    def reads(self) -> Any:
        return self.first.reads

    def times(self, factor: Array) -> "_TwoSlopes":
        return self._replace(first=self.first.times(factor))

    def push(self, change: Array) -> Array:
        return self.then.push(self.first.push(change))

    def pull(self, gradient: Array) -> Array:
        return self.first.pull(self.then.pull(gradient))


def _given_slopes(name: str, view: View, state: DeviceState, slopes: list[Slope]) -> list[Any]:
    """A setting that was given is only where some devices started, and others may follow it."""
    tables = view.tables.controls[DEVICES]
    found: list[Any] = list(slopes)
    settings = list(tables.items)
    if name in settings:
        follows = 1 - tables.items[name].add(state.absorbed[:, settings.index(name)])
        found = [*(slope.times(follows) for slope in slopes), Slope(name, follows)]
    wanted = [slope.other for slope in slopes]
    for other, links in tables.crossings.get(name, {}).items():
        weight = state.crossed[:, int(name == "tap_to"), settings.index(other)] * links
        first = Slope(other, weight, reads=tables.sources[name], writes=tables.items[other])
        effects = input_slopes(view, other, wanted, as_given=False)
        found += [first, *(_TwoSlopes(first, effect) for effect in effects)]
    return found


def _positions(point: OperatingPoint, of_taps: bool) -> Array:
    """Without the control, they are where the scenarios' inputs put them."""
    model, setup = point.model, point.setup
    state = setup.states.get(DEVICES)
    found = _start(model.once(regulators_of), setup) if state is None else state.positions
    n_taps = model.net.tap_changers.n_rows
    chosen = found[:, :n_taps] if of_taps else found[:, n_taps:]
    return beside(setup.like, own_rows(chosen, setup.size))


def regulators_of(model: Model) -> Regulators:
    return Regulators(model.net)


def _start(regulators: Regulators, setup: Setup) -> Floats:
    inferred = regulators.start(_given(setup))
    if setup.stated is None:
        return inferred
    return np.where(np.isnan(setup.stated), inferred, setup.stated)


def _given(setup: Setup) -> Inputs:
    """Those inputs that `Regulators` reads."""
    return {name: setup.given[name] for name in _READ if name in setup.given}


def hunting_devices(point: OperatingPoint, rows: Any = slice(None)) -> list[str]:
    """The names of the devices that found no rest in any of these scenarios."""
    state = point.setup.states.get(DEVICES)
    if state is None:
        return []
    devices = np.flatnonzero(state.hunting[rows].any(axis=0))
    return [point.model.once(regulators_of).name(device) for device in devices]


class TapsAndShunts(RestartControl[DeviceState]):
    """Discrete devices wait until the continuous ones rest. One that hunts makes its scenario
    UNSETTLED."""

    name = DEVICES
    state_type = DeviceState
    on_host = DeviceState._fields[:-4]
    changes: ClassVar = {"pinned": lambda view, state, usual: state.pinned}
    slopes: ClassVar = {name: partial(_given_slopes, name) for name in _READ}
    fields: ClassVar = {
        "tap_position": Field(
            "tap changer",
            "where each ended, in the source's numbering",
            of_point=partial(_positions, of_taps=True),
        ),
        "shunt_position": Field(
            "switched shunt", "where each ended", of_point=partial(_positions, of_taps=False)
        ),
    }

    def __init__(self, regulators: Regulators) -> None:
        self.regulators, self.replaces = regulators, regulators.settings
        self._continuous, self._discrete = ContinuousRule(regulators), DiscreteRule(regulators)
        self._local = local_shunts(regulators)
        bordered = np.setdiff1d(self._continuous.devices, self._local)
        self._sliding_links = np.flatnonzero(np.isin(regulators.owner, bordered))
        self.tables = _tables_of(regulators, bordered, self._sliding_links)

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        if not options.controls:
            return None
        regulators = Regulators(net)
        return cls(regulators) if regulators.enabled.any() else None

    def start(self, model: Model, setup: Setup) -> DeviceState:
        size, given = setup.size, _given(setup)
        start = _start(self.regulators, setup)
        if any(len(values) > 1 for values in given.values()):
            start = own_rows(start, size)
        origin = own_rows(start, size)
        if setup.origin is not None:
            np.copyto(
                origin, setup.origin, where=self.regulators.enabled & np.isfinite(setup.origin)
            )
        idle, hunting, holding = np.zeros((3, *origin.shape), bool)
        rounds, newton_steps = np.zeros((2, size), np.int64)
        shape = size, len(self.replaces), len(self.regulators.owner)
        return DeviceState(
            start=start,
            is_given=np.array([[name in given for name in _READ]]),
            origin=origin,
            positions=origin.copy(),
            idle=idle,
            hunting=hunting,
            holding=holding,
            rounds=rounds,
            newton_steps=newton_steps,
            cancelled=np.zeros(shape),
            **self._discrete.no_history(size)._asdict(),
        )

    def update(self, point: OperatingPoint, state: DeviceState, rows: Ints) -> Ints:
        part = point if len(rows) == point.setup.size else point.take(rows)
        ahead, resting = state.positions[rows], np.ones(len(rows), bool)
        devices = self._continuous.devices
        if len(devices):
            ahead[:, devices], unmet = self._slide(part, state, rows)
            state.hunting[np.ix_(rows, devices)] = unmet
            resting[:] = ~unmet.any(axis=1)
        if len(self._discrete.devices):
            self._step(part, state, rows, ahead, resting)
        if point.setup.origin is None and not part.converged.all():
            self._support_failures(point, state, rows, ahead)

        state.rounds[rows] += 1
        differs = (ahead != state.positions[rows]) & np.isfinite(ahead)
        moved: Bools = np.asarray(differs.any(axis=1))
        moved &= state.rounds[rows] < _MOST_ROUNDS
        state.positions[rows[moved]] = ahead[moved]
        unsettled = rows[~moved & state.hunting[rows].any(axis=1)]
        point.solution.status[unsettled] = Status.UNSETTLED
        return rows[moved]

    def _step(
        self, part: OperatingPoint, state: DeviceState, rows: Ints, ahead: Floats, resting: Bools
    ) -> None:
        """Write the discrete devices' next positions into `ahead`."""
        rule, devices = self._discrete, self._discrete.devices
        place, now = np.ix_(rows, devices), ahead[:, devices]
        outside, acts = self._read(part, devices, rule.outside)
        needed = rule.needed(outside * (acts & ~state.idle[place]))
        wanted = rule.wanted(needed, now) * resting[:, None]
        state.hunting[place] = wanted != 0
        history = StepHistory._make(each[rows] for each in state.history)
        ahead[:, devices], history = rule.step(history, wanted, now)
        put_rows(state.history, rows, history)

        # A device without effect runs to its end stop. Asking only there spares the other scenarios
        # a solve with the Jacobian. If it has none, the scenario begins again without it.
        at_rest = resting & (ahead[:, devices] == now).all(axis=1)
        stopped = (needed != wanted) & (now != state.origin[place])
        stopped &= at_rest[:, None] & ~self.regulators.is_blind[devices]
        chosen, used = np.flatnonzero(stopped.any(axis=1)), np.flatnonzero(stopped.any(axis=0))
        if len(chosen):
            among = np.ix_(chosen, used)
            effects = self._steering(part.take(chosen), devices[used], now[among]).effects
            idle = stopped[among] & has_no_effect(self.regulators, devices[used], effects)
            state.idle[np.ix_(rows[chosen], devices[used])] |= idle
            again = chosen[idle.any(axis=1)]
            ahead[again] = state.origin[rows[again]]
            put_rows(state.history, rows[again], rule.no_history(len(again)))

    def _support_failures(
        self, point: OperatingPoint, state: DeviceState, rows: Ints, ahead: Floats
    ) -> None:
        """Where the first power flow failed, try with every device raising its voltage all it can.

        The positions were only a start, and a heavy load may need the devices to have a solution.
        """
        regulators, solution = self.regulators, point.solution
        hopeless = np.isin(solution.status[rows], (Status.ISLANDED, Status.INVALID_INPUT))
        failed = np.flatnonzero(~point.converged[rows] & ~hopeless & (state.rounds[rows] == 0))
        if not len(failed):
            return
        devices = np.flatnonzero(regulators.enabled & (regulators.reads == "vm"))
        highest = regulators.range[devices, (regulators.direction[devices] > 0).astype(int)]
        place = np.ix_(failed, devices)
        part = point.take(rows[failed])
        can_act = self._in_service(part.setup, devices, fetched(self._closed(part.view(), devices)))
        raised = can_act & (ahead[place] != highest) & ~regulators.is_blind[devices]
        ahead[place] = np.where(raised, highest, ahead[place])
        # A failure's voltages are no start for the next power flow.
        put_rows([solution.vm], rows[failed[raised.any(axis=1)]], [np.array(np.nan)])

    def _slide(self, part: OperatingPoint, state: DeviceState, rows: Ints) -> tuple[Floats, Bools]:
        """The continuous devices' next positions, and which of them have not met their target."""
        rule, devices = self._continuous, self._continuous.devices
        tolerance = 10 * part.model.attempts.method.tol
        origin, positions = state.origin[rows][:, devices], state.positions[rows][:, devices]
        aims = rule.aims(self.measured(part, devices), origin, positions, tolerance)
        # A step too small to change the solution was as near as the tolerance can resolve.
        resolved = (state.newton_steps[rows] > 0) & (part.solution.iterations == 0)
        unmet = abs(aims.error) > tolerance * np.where(resolved, 100, 1)[:, None]

        has_steps_left = state.newton_steps[rows] < _MOST_NEWTON_STEPS
        chosen = np.flatnonzero(unmet.any(axis=1) & has_steps_left)
        if len(chosen):
            used = np.flatnonzero(aims.holding[chosen].any(axis=0))
            place = np.ix_(chosen, used)
            steering = self._steering(part.take(chosen), devices[used], positions[place])
            aims.holding[place] &= ~has_no_effect(self.regulators, devices[used], steering.effects)
            unmet &= aims.holding
            own = Aims._make(each[place] for each in aims)
            ahead = rule.step(used, own, steering.effects, steering.completed, positions[place])
            positions[place] = np.where(
                unmet[chosen].any(axis=1, keepdims=True), ahead, positions[place]
            )
        state.holding[np.ix_(rows, devices)] = aims.holding
        state.newton_steps[rows] = np.where(unmet.any(axis=1), state.newton_steps[rows] + 1, 0)
        return positions, unmet

    def _steering(self, point: OperatingPoint, devices: Ints, positions: Floats) -> Steering:
        others = {name: state for name, state in point.setup.states.items() if name != DEVICES}
        at_settings = point._replace(setup=point.setup._replace(states=others))
        return Steering(self.regulators, at_settings, devices, positions)

    def measured(self, point: OperatingPoint, devices: Ints) -> Floats:
        """(B, len(devices)): the voltage or power that each regulates; NaN where it must stay put.

        It must in a scenario that failed, out of service, and where a generator holds its voltage.
        """
        values, acts = self._read(point, devices, lambda values: values)
        return np.where(acts, values, np.nan)

    def _read(
        self, point: OperatingPoint, devices: Ints, reduced: Callable[[Array], Array]
    ) -> tuple[Array, Bools]:
        """On the host, after one wait: the `reduced` values, and which devices may act on them."""
        regulators, view = self.regulators, point.view()
        bus, item, reads = (
            regulators.bus[devices],
            regulators.item[devices],
            regulators.reads[devices],
        )
        by_voltage, fields = reads == "vm", {"vm": view.vm}
        if not by_voltage.all():
            fields |= zip(FLOWS, point.model.flows(view.vm).at(view.flow_point()), strict=True)
        places = np.where(by_voltage, bus, item)
        values = namespace(view.vm).empty((len(view.vm), len(devices)))
        for name in np.unique(reads):
            own = np.flatnonzero(reads == name)
            columns, sources = (shared_beside(values, each) for each in (own, places[own]))
            values[:, columns] = fields[name][:, sources]
        holders, released = _holders(point.model.net, bus), view.changed("released", None)
        if released is not None:
            released = released[:, shared_beside(released, point.model.plants.of_gen[holders])]
        values, closed, released = fetched((reduced(values), self._closed(view, devices), released))
        held = by_voltage & _held(point, holders, released, bus)
        acts = self._in_service(point.setup, devices, closed) & ~held
        return values, acts & point.converged[:, None]

    def _closed(self, view: View, devices: Ints) -> Array | None:
        """(1|B, len(devices)): whether each tap changer's branch is closed. None without any."""
        is_tap = self.regulators.is_tap[devices]
        if not is_tap.any():
            return None
        on = branch_on(view)
        return on[:, shared_beside(on, self.regulators.item[devices] * is_tap)]

    def _in_service(self, setup: Setup, devices: Ints, closed: Bools | None) -> Bools:
        """(1|B, len(devices)): with supply, and on a `closed` branch."""
        regulators, energised = self.regulators, setup.topology.energised
        bus, item, is_tap = (
            regulators.bus[devices],
            regulators.item[devices],
            regulators.is_tap[devices],
        )
        alive = energised[:, bus] & energised[:, np.where(is_tap, bus, item)]
        if setup.topology.busbar is not None:
            alive = alive & self._present(setup)[:, devices]
        return np.asarray(alive if closed is None else alive & (closed | ~is_tap))

    def _present(self, setup: Setup) -> Bools:
        """(1|B, n): in a spread grid, the copies of the devices that the scenarios keep."""
        assert setup.topology.busbar is not None
        return present_in(self.regulators.net, setup.topology.busbar, "device")

    def groups(self, state: DeviceState, rows: Ints) -> list[tuple[Ints, bool]]:
        """Each large group of rows with equal positions, and then all the other rows."""
        if len(rows) < _FEWEST_ALIKE or len(state.start) > 1:
            return [(rows, False)]
        positions = state.positions[rows]
        order = np.lexsort(positions.T)
        firsts = np.flatnonzero(np.diff(positions[order], axis=0, prepend=np.nan).any(axis=1))
        ends = np.append(firsts[1:], len(rows))
        groups, left = [], np.ones(len(rows), bool)
        for k in np.flatnonzero(ends - firsts >= _FEWEST_ALIKE):
            alike = order[firsts[k] : ends[k]]
            groups.append((rows[alike], True))
            left[alike] = False
        return [*groups, (rows[left], False)] if left.any() else groups

    def settings(self, setup: Setup, state: DeviceState) -> Inputs:
        """It also notes the `cancelled` of these settings in the state."""
        regulators, given, like = self.regulators, _given(setup), setup.like
        positions = state.positions
        if setup.topology.busbar is not None:
            positions = np.where(self._present(setup), positions, state.start)
        may_share = setup.size >= _FEWEST_ALIKE or setup.origin is not None
        if len(state.start) == 1 and (may_share or not state.rounds.any()):
            positions = positions[:1] if (positions == positions[:1]).all() else positions
        applied = regulators.applied(given, state.start, positions)
        found, state.cancelled[...] = {}, 0
        for name, new in placed(like, {n: each.values for n, each in applied.items()}).items():
            adjusted = applied[name]
            values = given[name] if name in given else regulators.case[name][None]
            found[name] = own_rows(shared_beside(like, values), len(positions))
            found[name][:, shared_beside(like, adjusted.items)] = new
            state.cancelled[:, self.replaces.index(name), adjusted.links] = 1 - adjusted.slope
        return found

    def for_derivatives(self, point: OperatingPoint, state: DeviceState) -> DeviceState:
        like, settled = point.setup.like, _given(point.setup)
        given = [name for name, is_given in zip(_READ, state.is_given[0], strict=True) if is_given]
        crossed = self.regulators.cross_slopes(given, settled, state.start, state.positions)
        absorbed, crossed = placed(like, (state.cancelled, crossed))
        state = state._replace(absorbed=absorbed, crossed=crossed)
        if len(self._sliding_links):
            state = state._replace(moves=beside(like, self._moves(settled, state)))
        if len(self._local):
            pinned = np.zeros((len(state.holding), point.model.net.n_bus), bool)
            pinned[:, self.regulators.bus[self._local]] = state.holding[:, self._local]
            state = state._replace(pinned=beside(like, pinned & point.converged[:, None]))
        unread: Any = dict.fromkeys(name for name in self.on_host if name != "holding")
        return state._replace(**unread)

    @np.errstate(all="ignore")  # failed rows hold anything
    def _moves(self, settled: Inputs, state: DeviceState) -> Floats:
        regulators, links = self.regulators, self._sliding_links
        devices = regulators.owner[links]
        at = np.nan_to_num(state.positions[:, devices])
        found = np.zeros((len(at), len(self.replaces), len(links)))
        for k, name in enumerate(self.replaces):
            sets = regulators.steps.sets(name)[links]
            found[:, k, sets] = regulators.rates(settled, name, links[sets], at[:, sets])
        span = np.diff(regulators.range[devices])[:, 0]
        return np.asarray(np.nan_to_num(found) * (state.holding[:, devices] * span)[:, None])

    @staticmethod
    def border(view: View, state: DeviceState) -> InputBorder | None:
        # A compiler cannot branch on a tensor's values, so tensors always take the border.
        if state.moves is None or not (is_tensor(state.moves) or state.holding.any()):
            return None
        tables = view.tables.controls[DEVICES]
        moves = state.moves * view.converged[:, None]
        holding = tables.owners.add(abs(moves).sum(1)) > 0
        writes = [
            Slope(name, moves[:, k], reads=tables.owners, writes=place)
            for k, (name, place) in enumerate(tables.writes.items())
        ]
        return InputBorder(writes, tables.readings.slopes(holding), tables.identity)

    @classmethod
    def warn_if_idle(cls, net: Network, options: Options) -> None:
        asked = np.append(net.tap_changers.enabled, net.switched_shunts.enabled)
        if not asked.any():
            if options.controls and not net.inverters.n_rows:
                warn(
                    f"controls=True has no effect, as {net.name} has no controls; "
                    "add some with net.with_tap_control, with_shunt_control or with_volt_var",
                    CaseWarning,
                )
        elif options.controls:
            regulators = Regulators(net)
            idle = [regulators.name(k) for k in np.flatnonzero(asked & ~regulators.enabled)]
            if idle:
                message = "Sable cannot run these devices' kind of control, so they stay put"
                warn(f"{message}: {some_of(idle)}", CaseWarning)
        elif net.rules.warns_of_idle_controls:
            regulators = Regulators(net)
            idle = [regulators.name(k) for k in np.flatnonzero(regulators.enabled)]
            message = "controllers run only with controls=True, so these stay put"
            warn(f"{message}: {some_of(idle)}", CaseWarning)

    def explain(self, point: OperatingPoint, state: DeviceState) -> str:
        names = hunting_devices(point)
        if not names:
            return ""
        return f"these devices keep moving back and forth, so try a wider band: {some_of(names)}"


def devices_of(model: Model) -> TapsAndShunts | None:
    """The control, if it acts on this grid."""
    controls: Any = model.controls
    return next((each for each in controls if each.name == DEVICES), None)


def _tables_of(regulators: Regulators, continuous: Ints, sliding_links: Ints) -> DeviceTables:
    steps, owner = regulators.steps, regulators.owner
    items, writes = {}, {}
    for name in regulators.settings:
        places, count = regulators.target * steps.sets(name), len(regulators.case[name])
        items[name], writes[name] = attached(places, count), attached(places[sliding_links], count)
    sources, crossings = {}, {}
    for name in (*LEADING, "tap_to"):
        told = regulators.is_tap if name == "tap_to" else regulators.leading == name
        links = (told & regulators.enabled)[owner]
        sources[name] = attached(regulators.item[owner] * links, len(regulators.case[name]))
        through = {other: links & steps.sets(other) for other in items if other != name}
        crossings[name] = {other: mask for other, mask in through.items() if mask.any()}
    owners = attached(np.searchsorted(continuous, owner[sliding_links]), len(continuous))
    readings, identity = readings_of(regulators, continuous), np.eye(len(continuous))
    return DeviceTables(items, sources, crossings, writes, owners, readings, identity)


def _holders(net: Network, buses: Ints) -> Ints:
    """The generators that may set the voltage at any of these buses."""
    gens = net.gens
    # pandapower's controllers give way only to a slack.
    outranks = gens.regulates if gens.is_slack is None else gens.is_slack
    return np.flatnonzero(outranks & np.isin(gens.held_bus, buses))


def _held(point: OperatingPoint, rows: Ints, released: Bools | None, buses: Ints) -> Bools:
    """(1|B, len(buses)): whether a generator of `rows` sets the voltage there, not `released`."""
    if not len(rows):
        return np.zeros((1, len(buses)), bool)
    net, holding = point.model.net, point.setup.topology.running[:, rows]
    if released is not None:
        holding = holding & ~released
    places = net.gens.held_bus[rows], np.arange(len(rows))
    at_buses = sp.csr_array((np.ones(len(rows)), places), (net.n_bus, len(rows)))
    return np.asarray((at_buses[buses] @ holding.T).T > 0)
