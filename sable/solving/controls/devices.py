"""Tap changers, phase shifters and switched shunts: the *devices* of `grid.regulators`.

They are the outermost control. Each move gives new settings, with which every other control starts
afresh. `moves` says where a device goes next.

A continuous device that holds a target moves with every input, by whatever keeps its reading
unchanged. For derivatives that is an `InputBorder`, and the same border's K steers it there.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Bools, Floats, Ints, beside, namespace, own_rows, take_rows, to_host
from sable.branches import FLOWS
from sable.errors import CaseWarning, some_of, warn
from sable.grid.attachment import Attachment, attached
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.regulators import SETTINGS, Regulators
from sable.libraries import is_tensor
from sable.solving.border import InputBorder
from sable.solving.control import RestartControl
from sable.solving.controls.moves import Aims, ContinuousRule, DiscreteRule, StepHistory
from sable.solving.derivatives import linearise, schur_complement
from sable.solving.inputs import Inputs
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.power_flow import released_plants
from sable.solving.rows import put_rows
from sable.solving.view import Field, Slope, View, branch_on
from sable.status import Status

_NAME = "devices"

# Each device's steps and reversals are bounded too, but a large grid has many devices.
_MOST_ROUNDS = 1000
_MOST_NEWTON_STEPS = 40

# So many scenarios with equal positions repay a solve of their own, with one Ybus and its factors.
_FEWEST_ALIKE = 1000


class DeviceState(NamedTuple):
    """n counts the devices.

    All but the last two are on the host. It has to know after each round which scenarios move, so
    it reads the regulated values once, and decides there. On a device each branch of that decision
    would be a further wait.
    """

    start: Floats
    """(1|B, n): the positions that the given inputs imply. One row says that all scenarios were
    given the same settings, so that equal positions mean equal grids."""
    positions: Floats
    """(B, n)"""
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
    absorbed: Array
    """(B, n_setting, n): the share of a change in a given setting that the devices cancel.
    It is listed under one of the devices of that branch or bus."""
    moves: Array = None
    """(B, n_setting, n_continuous), for derivatives: the settings' changes over each continuous
    device's whole range; 0 unless it holds a target."""

    @property
    def history(self) -> StepHistory:
        return StepHistory(self.stride, self.last_way, self.reversals, self.turn)


class DeviceTables(NamedTuple):
    items: dict[str, Attachment]
    """For each setting that devices change, the branch or bus of every device."""
    writes: dict[str, Attachment]
    """The same for the continuous devices, like all that follows."""
    reads: dict[str, Attachment]
    """For each field that any regulates, the places that they read."""
    is_reading: dict[str, Array]
    """(n_continuous,): which of them read that field."""
    is_steering: dict[str, Array]
    """For each setting by which any regulates, which of them do."""
    identity: Array


def _given_slopes(name: str, view: View, state: DeviceState, slopes: list[Slope]) -> list[Slope]:
    """A setting that was given is only where some devices started."""
    items = view.tables.controls[_NAME].items
    if name not in items:
        return slopes
    follows = 1 - items[name].add(state.absorbed[:, list(items).index(name)])
    return [*(slope.times(follows) for slope in slopes), Slope(name, follows)]


def _positions(point: OperatingPoint, of_taps: bool) -> Array:
    """Without the control, they are where the scenarios' inputs put them."""
    model, setup = point.model, point.setup
    state = setup.states.get(_NAME)
    found = model.once(_regulators).start(_given(setup)) if state is None else state.positions
    n_taps = model.net.tap_changers.n_rows
    chosen = found[:, :n_taps] if of_taps else found[:, n_taps:]
    return beside(setup.like, own_rows(chosen, setup.size))


def _regulators(model: Model) -> Regulators:
    return Regulators(model.net)


def _given(setup: Setup) -> Inputs:
    """Those inputs that `Regulators` reads."""
    return {name: setup.given[name] for name in (*SETTINGS, "tap_to") if name in setup.given}


def hunting_devices(point: OperatingPoint, rows: Any = slice(None)) -> list[str]:
    """The names of the devices that found no rest in any of these scenarios."""
    state = point.setup.states.get(_NAME)
    if state is None:
        return []
    devices = np.flatnonzero(state.hunting[rows].any(axis=0))
    return [point.model.once(_regulators).name(device) for device in devices]


class TapsAndShunts(RestartControl[DeviceState]):
    """Discrete devices wait until the continuous ones rest. One that hunts makes its scenario
    UNSETTLED."""

    name = _NAME
    state_type = DeviceState
    on_host = DeviceState._fields[:-2]
    slopes: ClassVar = {name: partial(_given_slopes, name) for name in SETTINGS}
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
        self._regulators, self.replaces = regulators, regulators.settings
        self._continuous, self._discrete = ContinuousRule(regulators), DiscreteRule(regulators)
        self.tables = _tables_of(regulators, self._continuous.devices)

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        if not options.controls:
            return None
        regulators = Regulators(net)
        return cls(regulators) if regulators.enabled.any() else None

    def start(self, model: Model, setup: Setup) -> DeviceState:
        size, given = setup.size, _given(setup)
        start = self._regulators.start(given)
        if any(len(values) > 1 for values in given.values()):
            start = own_rows(start, size)
        count = start.shape[1]
        hunting, holding = np.zeros((2, size, count), bool)
        rounds, newton_steps = np.zeros((2, size), np.int64)
        absorbed = namespace(setup.like).zeros((size, len(self.replaces), count))
        history = self._discrete.no_history(size)
        positions = own_rows(start, size)
        return DeviceState(
            start, positions, hunting, holding, rounds, newton_steps, *history, absorbed
        )

    def update(self, point: OperatingPoint, state: DeviceState, rows: Ints) -> Ints:
        part = point if len(rows) == point.setup.size else point.take(rows)
        ahead, resting = state.positions[rows], np.ones(len(rows), bool)
        devices = self._continuous.devices
        if len(devices):
            ahead[:, devices], unmet = self._slide(part, state, rows)
            state.hunting[np.ix_(rows, devices)] = unmet
            resting[:] = ~unmet.any(axis=1)
        devices = self._discrete.devices
        if len(devices):
            now = ahead[:, devices]
            wanted = self._discrete.wanted(self._measured(part, devices), now) * resting[:, None]
            state.hunting[np.ix_(rows, devices)] = wanted != 0
            history = StepHistory._make(each[rows] for each in state.history)
            ahead[:, devices], history = self._discrete.step(history, wanted, now)
            put_rows(state.history, rows, history)

        state.rounds[rows] += 1
        differs = (ahead != state.positions[rows]) & np.isfinite(ahead)
        moved: Bools = np.asarray(differs.any(axis=1))
        moved &= state.rounds[rows] < _MOST_ROUNDS
        state.positions[rows[moved]] = ahead[moved]
        unsettled = rows[~moved & state.hunting[rows].any(axis=1)]
        point.solution.status[unsettled] = Status.UNSETTLED
        return rows[moved]

    def _slide(self, part: OperatingPoint, state: DeviceState, rows: Ints) -> tuple[Floats, Bools]:
        """The continuous devices' next positions, and which of them have not met their target."""
        rule, devices = self._continuous, self._continuous.devices
        tolerance = 10 * part.model.attempts.method.tol
        start = take_rows(state.start, rows)[:, devices]
        positions = state.positions[rows][:, devices]
        aims = rule.aims(self._measured(part, devices), start, positions, tolerance)
        state.holding[np.ix_(rows, devices)] = aims.holding
        # A step too small to change the solution was as near as the tolerance can resolve.
        resolved = (state.newton_steps[rows] > 0) & (part.solution.iterations == 0)
        unmet = abs(aims.error) > tolerance * np.where(resolved, 100, 1)[:, None]

        going = unmet.any(axis=1)
        state.newton_steps[rows] = np.where(going, state.newton_steps[rows] + 1, 0)
        chosen = np.flatnonzero(going & (state.newton_steps[rows] <= _MOST_NEWTON_STEPS))
        if len(chosen):
            used = np.flatnonzero(aims.holding[chosen].any(axis=0))
            place = np.ix_(chosen, used)
            slopes = self._sensitivities(part.take(chosen), used, positions[place])
            aims = Aims._make(each[place] for each in aims)
            positions[place] = rule.step(used, aims, slopes, positions[place])
        return positions, unmet

    def _sensitivities(self, point: OperatingPoint, used: Ints, positions: Floats) -> Floats:
        """(B, n, n): how the value of continuous device i changes with the position of device j.

        Only the setting by which a device regulates counts, which is near enough to steer by.
        """
        regulators, like = self._regulators, point.setup.like
        tables = point.model.tables_at(like).controls[_NAME]
        writes = [
            Slope(name, steers, writes=tables.writes[name])
            for name, steers in tables.is_steering.items()
        ]
        border = InputBorder(writes, _readings(tables, True), tables.identity)
        others = {name: state for name, state in point.setup.states.items() if name != _NAME}
        at_settings = point._replace(setup=point.setup._replace(states=others))
        moving = linearise(at_settings, as_given=False)
        by_setting = schur_complement(moving, border, tables.identity[beside(like, used)])
        devices, per_position = self._continuous.devices[used], np.zeros(positions.shape)
        for name in tables.is_steering:
            own = regulators.writes[devices] == name
            per_position[:, own] = regulators.steps.slope(name, devices[own], positions[:, own])
        return np.asarray(by_setting[:, used] * per_position[:, None])

    def _measured(self, point: OperatingPoint, devices: Ints) -> Floats:
        """(B, len(devices)): the voltage or power that each regulates; NaN where it must stay put.

        It must in a scenario that failed, out of service, and where a generator holds its voltage.
        """
        regulators, view, energised = self._regulators, point.view(), point.setup.topology.energised
        bus, item = regulators.bus[devices], regulators.item[devices]
        is_tap, reads = regulators.is_tap[devices], regulators.reads[devices]
        by_voltage, fields = reads == "vm", {"vm": view.vm}
        if not by_voltage.all():
            fields |= zip(FLOWS, point.model.flows(view.vm).at(view.flow_point()), strict=True)
        places, values = np.where(by_voltage, bus, item), np.empty((len(view.vm), len(devices)))
        for name in np.unique(reads):
            field, own = fields[name], reads == name
            values[:, own] = to_host(field[:, beside(field, places[own])])

        alive = energised[:, bus] & energised[:, np.where(is_tap, bus, item)]
        if is_tap.any():
            on = branch_on(view)
            alive = alive & (to_host(on[:, beside(on, item * is_tap)]) | ~is_tap)
        acts = alive & ~(by_voltage & _held(point, view, bus)) & point.converged[:, None]
        return np.where(acts, values, np.nan)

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
        """It also notes the `absorbed` of these settings in the state."""
        regulators, given, like = self._regulators, _given(setup), setup.like
        positions = state.positions
        if setup.size >= _FEWEST_ALIKE and len(state.start) == 1:
            positions = positions[:1] if (positions == positions[0]).all() else positions
        found, absorbed = {}, np.zeros((len(positions), *state.absorbed.shape[1:]))
        for name, adjusted in regulators.applied(given, state.start, positions).items():
            values = given[name] if name in given else beside(like, regulators.case[name][None])
            found[name] = own_rows(values, len(positions))
            found[name][:, beside(like, adjusted.items)] = beside(like, adjusted.values)
            absorbed[:, self.replaces.index(name), adjusted.devices] = 1 - adjusted.slope
        state.absorbed[...] = beside(like, absorbed)
        return found

    def for_derivatives(self, point: OperatingPoint, state: DeviceState) -> DeviceState:
        if len(self._continuous.devices):
            state = state._replace(moves=beside(point.setup.like, self._moves(point.setup, state)))
        unread: Any = dict.fromkeys(name for name in self.on_host if name != "holding")
        return state._replace(**unread)

    @np.errstate(all="ignore")  # failed rows hold anything
    def _moves(self, setup: Setup, state: DeviceState) -> Floats:
        regulators, devices = self._regulators, self._continuous.devices
        steps, at = regulators.steps, np.nan_to_num(state.positions[:, devices])
        given = _given(setup)
        found = np.zeros((setup.size, len(self.replaces), len(devices)))
        for k, name in enumerate(self.replaces):
            sets = steps.sets(name)[devices]
            slope, items = steps.slope(name, devices, at), regulators.item[devices] * sets
            if name in ("tap", "r", "x"):  # as in `Regulators.applied`, these change in proportion
                listed, now = steps.at(name, devices, at), regulators.values(given, name, items)
                slope = slope * np.where(listed != 0, now / listed, 1)
            elif name in ("b", "g"):
                slope = slope * regulators.values(given, "tap_to", items) ** 2
            found[:, k] = np.where(sets & state.holding[:, devices], slope, 0)
        return np.asarray(np.nan_to_num(found) * self._continuous.span)

    @staticmethod
    def border(view: View, state: DeviceState) -> InputBorder | None:
        # A compiler cannot branch on a tensor's values, so tensors always take the border.
        if state.moves is None or not (is_tensor(state.moves) or state.holding.any()):
            return None
        tables = view.tables.controls[_NAME]
        holding = (state.moves != 0).any(1) & view.converged
        writes = [
            Slope(name, state.moves[:, k] * holding, writes=place)
            for k, (name, place) in enumerate(tables.writes.items())
        ]
        return InputBorder(writes, _readings(tables, holding), tables.identity)

    @classmethod
    def warn_if_idle(cls, net: Network, options: Options) -> None:
        asked = np.append(net.tap_changers.enabled, net.switched_shunts.enabled)
        if not asked.any():
            if options.controls:
                warn(
                    f"controls=True has no effect, as {net.name} has no controls; "
                    "add some with net.with_tap_control or net.with_shunt_control",
                    CaseWarning,
                )
        elif options.controls:
            regulators = Regulators(net)
            idle = [regulators.name(k) for k in np.flatnonzero(asked & ~regulators.enabled)]
            if idle:
                message = "Sable cannot run the control of these, so they stay put"
                warn(f"{message}: {some_of(idle)}", CaseWarning)
        elif net.rules.warns_of_idle_controls:
            regulators = Regulators(net)
            idle = [regulators.name(k) for k in np.flatnonzero(regulators.enabled)]
            message = "controllers run only with controls=True, so these stay put"
            warn(f"{message}: {some_of(idle)}", CaseWarning)

    def explain(self, point: OperatingPoint, state: DeviceState) -> str:
        names = hunting_devices(point)
        return f"these hunt, and may need a wider band: {some_of(names)}" if names else ""


def _tables_of(regulators: Regulators, continuous: Ints) -> DeviceTables:
    net, steps = regulators.net, regulators.steps
    items, writes, is_steering = {}, {}, {}
    for name in regulators.settings:
        places, count = regulators.item * steps.sets(name), len(regulators.case[name])
        items[name], writes[name] = attached(places, count), attached(places[continuous], count)
        steers = (steps.sets(name) & (regulators.writes == name))[continuous]
        if steers.any():
            is_steering[name] = steers
    reads, is_reading = {}, {}
    for name in map(str, np.unique(regulators.reads[continuous])):
        is_reading[name] = regulators.reads[continuous] == name
        if name == "vm":
            reads[name] = attached(regulators.bus[continuous], net.n_bus)
        else:
            reads[name] = attached(regulators.item[continuous] * is_reading[name], net.n_branch)
    return DeviceTables(items, writes, reads, is_reading, is_steering, np.eye(len(continuous)))


def _readings(tables: DeviceTables, among: Array) -> list[Slope]:
    """From the fields to the values that the continuous devices in this mask regulate."""
    return [
        Slope(name, tables.is_reading[name] & among, reads=place)
        for name, place in tables.reads.items()
    ]


def _held(point: OperatingPoint, view: View, buses: Ints) -> Bools:
    """(1|B, len(buses)): whether a generator that is not at a limit sets the voltage there."""
    net = point.model.net
    gens = net.gens
    # pandapower's controllers give way only to a slack.
    outranks = gens.regulates if gens.is_slack is None else gens.is_slack
    target = np.where(gens.regulated_bus >= 0, gens.regulated_bus, gens.bus)
    rows = np.flatnonzero(outranks & np.isin(target, buses))
    if not len(rows):
        return np.zeros((1, len(buses)), bool)
    holding, released = point.setup.topology.running[:, rows], released_plants(view)
    if released is not None:
        holding = holding & ~released[:, point.model.plants.of_gen[rows]]
    places = target[rows], np.arange(len(rows))
    at_buses = sp.csr_array((np.ones(len(rows)), places), (net.n_bus, len(rows)))
    return np.asarray((at_buses[buses] @ holding.T).T > 0)
