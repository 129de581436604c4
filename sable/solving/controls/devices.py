"""Tap changers, phase shifters and switched shunts: the *devices* of `grid.regulators`.

They are the outermost control. Each move gives new settings, with which every other control starts
afresh. `gauges` says what a device measures, `moves` where it goes next, and `settings` what that
makes of the inputs. They begin where the scenario's inputs put them, or at the setup's `origin`.

On a GPU all that happens there. The host reads only which scenarios go on.
"""

from functools import partial
from itertools import compress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import (
    Array,
    Floats,
    Ints,
    namespace,
    on_device,
    one_row_if_alike,
    own_rows,
    shared_beside,
    to_host,
)
from sable.errors import CaseWarning, some_of, warn
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.regulators import Regulators
from sable.solving.border import InputBorder
from sable.solving.busbars import present_in
from sable.solving.control import RestartControl
from sable.solving.controls.device_slopes import border_of, given_slopes, tables_of, with_slopes
from sable.solving.controls.device_state import DEVICES, READ, DeviceState, given_settings
from sable.solving.controls.gauges import Gauges, gauges_of
from sable.solving.controls.moves import (
    ContinuousRule,
    DiscreteRule,
    continuous_rule,
    discrete_rule,
)
from sable.solving.controls.settings import SettingRule, settings_of
from sable.solving.controls.steering import Steering
from sable.solving.inputs import Inputs
from sable.solving.model import Constant, Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.rows import (
    all_converged,
    blank_solution,
    copy_rows,
    fetched_masks,
    put_rows,
    rows_among,
)
from sable.solving.view import Field, View
from sable.status import Status

# Each device's steps and reversals are bounded too, but a large grid has many devices.
_MOST_ROUNDS = 1000
_MOST_NEWTON_STEPS = 40

# So many scenarios with equal positions repay a solve of their own, with one Ybus and its factors.
_FEWEST_ALIKE = 1000


class _Rules(NamedTuple):
    """The constants that a solve reads. The layer's formulas read the `DeviceTables` instead."""

    gauges: Gauges
    discrete: DiscreteRule
    continuous: ContinuousRule
    settings: SettingRule
    enabled: Array
    highest: Array
    """(n,): where each one raises its voltage most, or NaN if it does not help a failed flow."""


def _positions(point: OperatingPoint, of_taps: bool) -> Array:
    """Without the control, they are where the scenarios' inputs put them."""
    model, setup = point.model, point.setup
    state = setup.states.get(DEVICES)
    found = _start(model.once(regulators_of), setup) if state is None else state.positions
    n_taps = model.net.tap_changers.n_rows
    chosen = found[:, :n_taps] if of_taps else found[:, n_taps:]
    return own_rows(model.shared_beside(setup.like, chosen), setup.size)


def regulators_of(model: Model) -> Regulators:
    return Regulators(model.net)


def _start(regulators: Regulators, setup: Setup) -> Floats:
    inferred = regulators.start(given_settings(setup))
    if setup.stated is None:
        return inferred
    return np.where(np.isnan(setup.stated), inferred, setup.stated)


def hunting_devices(point: OperatingPoint, rows: Any = slice(None)) -> list[str]:
    """The names of the devices that found no rest in any of these scenarios."""
    state = point.setup.states.get(DEVICES)
    if state is None:
        return []
    devices = np.flatnonzero(to_host(state.hunting)[rows].any(axis=0))
    return [point.model.once(regulators_of).name(device) for device in devices]


class TapsAndShunts(RestartControl[DeviceState]):
    """Discrete devices wait until the continuous ones rest. One that hunts makes its scenario
    UNSETTLED."""

    name = DEVICES
    state_type = DeviceState
    on_host = DeviceState._fields[:3]
    changes: ClassVar = {"pinned": lambda view, state, usual: state.pinned}
    slopes: ClassVar = {name: partial(given_slopes, name) for name in READ}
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

    def __init__(self, regulators: Regulators, plants: Plants) -> None:
        self.regulators, self.replaces = regulators, regulators.settings
        self._rules = _rules_of(regulators, plants)
        self.tables = tables_of(regulators)

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        if not options.controls:
            return None
        regulators = Regulators(net)
        return cls(regulators, plants) if regulators.enabled.any() else None

    def start(self, model: Model, setup: Setup) -> DeviceState:
        size, given, like = setup.size, given_settings(setup), setup.like
        xp, rules = namespace(like), self._rules.beside(like)
        start = _start(self.regulators, setup)
        following = self._rules.host.settings.following(given, start)
        is_usual = start is self._rules.host.settings.case_start
        start = rules.settings.case_start if is_usual else model.shared_beside(like, start)
        if any(len(values) > 1 for values in given.values()):
            start = own_rows(start, size)
        origin = own_rows(start, size)
        if setup.origin is not None:
            wanted = shared_beside(like, setup.origin)
            origin = xp.where(rules.enabled & xp.isfinite(wanted), wanted, origin)
        unsolved = OperatingPoint(model, setup, blank_solution(model.grid, 0, like))
        in_service, present = rules.gauges.in_service(unsolved.view()), None
        if setup.topology.busbar is not None:
            present = shared_beside(like, present_in(model.net, setup.topology.busbar, "device"))
            in_service = in_service & present
        return DeviceState(
            is_given=np.array([[name in given for name in READ]]),
            follows=np.array([[name in following for name in self.replaces]]),
            rounds=np.zeros(size, np.int64),
            holding=xp.zeros(origin.shape, bool),
            newton_steps=xp.zeros(size, np.int64),
            start=start,
            present=present,
            in_service=in_service,
            origin=origin,
            positions=origin.copy(),
            idle=xp.zeros(origin.shape, bool),
            hunting=xp.zeros(origin.shape, bool),
            **rules.discrete.no_history(size)._asdict(),
        )

    def update(self, point: OperatingPoint, state: DeviceState, rows: Ints) -> Ints:
        if len(rows) == point.setup.size:
            return self._move(point, state)
        part = point.take(rows)
        moved = self._move(part, part.setup.states[DEVICES])
        put_rows(_written(point), rows, _written(part))
        return rows[moved]

    def _move(self, point: OperatingPoint, state: DeviceState) -> Ints:
        """`update` for all the scenarios of a point."""
        xp, rules = namespace(state.positions), self._rules.beside(state.positions)
        values, ahead = self.measured(point), state.positions.copy()
        resting, stopped = True, state.idle[:, :0]
        if len(rules.continuous.devices):
            resting = ~self._slide(point, state, values, ahead).any(axis=1, keepdims=True)
        if len(rules.discrete.devices):
            stopped = _step(rules.discrete, state, values, ahead, resting)
        if point.setup.origin is None and not all_converged(point.solution):
            _support_failures(rules.highest, point, state, ahead)

        differs = ((ahead != state.positions) & xp.isfinite(ahead)).any(axis=1)
        moved, hunts, has_stopped = fetched_masks(
            differs, state.hunting.any(axis=1), stopped.any(axis=1)
        )
        state.rounds[:] += 1
        moved &= state.rounds < _MOST_ROUNDS
        if has_stopped.any():
            again = self._drop_idle(point, state, stopped, ahead)
            moved[again] = state.rounds[again] < _MOST_ROUNDS
        point.solution.status[~moved & hunts] = Status.UNSETTLED
        rows = np.flatnonzero(moved)
        if len(rows):
            put_rows([state.positions], rows, [copy_rows(ahead, rows)])
        return rows

    def _drop_idle(
        self, point: OperatingPoint, state: DeviceState, stopped: Array, ahead: Array
    ) -> Ints:
        """Find the `stopped` devices that have no effect. Their scenarios begin again without them.

        Such a device runs to its end stop. Asking only there spares the other scenarios a solve
        with the Jacobian.
        """
        xp, rule = namespace(ahead), self._rules.beside(ahead).discrete
        chosen, steering = self._steering(point, state.positions[:, rule.devices], stopped, False)
        idle = xp.zeros((len(chosen), ahead.shape[1]), bool)
        idle[:, rule.devices] = copy_rows(stopped, chosen) & steering.has_no_effect
        places = np.flatnonzero(fetched_masks(idle.any(axis=1))[0])
        again = rows_among(ahead, chosen, places)
        if len(again):
            origin, earlier = copy_rows((state.origin, state.idle), again)
            fresh = origin, earlier | copy_rows(idle, places), *rule.no_history(len(again))
            put_rows((ahead, state.idle, *state.history), again, fresh)
        return again

    def _slide(
        self, point: OperatingPoint, state: DeviceState, values: Array, ahead: Array
    ) -> Array:
        """Write the continuous devices' next positions into `ahead`.

        It returns those that have not met their target.
        """
        xp, rule = namespace(ahead), self._rules.beside(ahead).continuous
        values, origin, positions = (x[:, rule.devices] for x in (values, state.origin, ahead))
        tolerance = 10 * point.model.attempts.method.tol
        aims = rule.aims(values, origin, positions, tolerance)
        # A step too small to change the solution was as near as the tolerance can resolve.
        resolved, is_unchanged = state.newton_steps > 0, point.solution.iterations == 0
        resolved &= shared_beside(ahead, is_unchanged) if is_unchanged.any() else False
        unmet = abs(aims.error) > tolerance * xp.where(resolved, 100, 1)[:, None]

        goes_on = unmet.any(axis=1) & (state.newton_steps < _MOST_NEWTON_STEPS)
        chosen, steering = self._steering(point, positions, aims.holding & goes_on[:, None], True)
        if len(chosen):
            own, now, is_off = copy_rows((aims, positions, unmet), chosen)
            own.holding[...] &= ~steering.has_no_effect
            is_off &= own.holding
            after = rule.step(own, steering.effects, steering.completed, now)
            after = xp.where(is_off.any(axis=1, keepdims=True), after, now)
            put_rows((positions, aims.holding, unmet), chosen, (after, own.holding, is_off))
        ahead[:, rule.devices] = positions
        state.holding[:, rule.devices], state.hunting[:, rule.devices] = aims.holding, unmet
        state.newton_steps[:] = xp.where(unmet.any(axis=1), state.newton_steps + 1, 0)
        return unmet

    def _steering(
        self, point: OperatingPoint, positions: Array, wanted: Array, continuous: bool
    ) -> tuple[Ints, Any]:
        """The scenarios in which any device is `wanted`, and their `Steering` if there are any."""
        is_chosen, used = fetched_masks(wanted.any(axis=1), wanted.any(axis=0))
        chosen = np.flatnonzero(is_chosen)
        if not len(chosen):
            return chosen, None
        others = {name: state for name, state in point.setup.states.items() if name != DEVICES}
        part = point._replace(setup=point.setup._replace(states=others)).take(chosen)
        positions = copy_rows(positions, chosen)
        return chosen, Steering(self.regulators, part, positions, used, continuous=continuous)

    def measured(self, point: OperatingPoint) -> Array:
        """`Gauges.read`"""
        in_service = point.setup.states[DEVICES].in_service
        return self._rules.beside(in_service).gauges.read(point, in_service)

    def groups(self, state: DeviceState, rows: Ints) -> list[tuple[Ints, bool]]:
        """Each large group of rows with equal positions, and then all the other rows.

        A GPU is quicker with one batch, and so does not send its positions to be sorted.
        """
        if len(rows) < _FEWEST_ALIKE or len(state.start) > 1 or on_device(state.positions):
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
        names, positions = self.replaces, state.counted_positions
        is_first = setup.origin is None and not state.rounds.any()
        if on_device(positions):
            if is_first:  # The host knows without looking that all are at their start.
                names, positions = tuple(compress(names, state.follows[0])), state.start
        elif len(state.start) == 1:
            may_share = is_first or setup.size >= _FEWEST_ALIKE or setup.origin is not None
            positions = one_row_if_alike(positions) if may_share else positions
        settings = self._rules.beside(positions).settings
        return settings.applied(names, given_settings(setup), state.start, positions)

    def for_derivatives(self, point: OperatingPoint, state: DeviceState) -> DeviceState:
        return with_slopes(self._rules.beside(point.setup.like).settings, point, state)

    @staticmethod
    def border(view: View, state: DeviceState) -> InputBorder | None:
        return border_of(view, state)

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


def _written(point: OperatingPoint) -> list[Array]:
    """All that an update may change."""
    state = point.setup.states[DEVICES]
    own = state.rounds, state.holding, state.newton_steps, state.positions, state.idle
    return [point.solution.status, point.solution.vm, *own, state.hunting, *state.history]


def _step(
    rule: DiscreteRule, state: DeviceState, values: Array, ahead: Array, resting: Array
) -> Array:
    """Write the discrete devices' next positions into `ahead`, in the scenarios that are `resting`.

    It returns those that have run to an end stop, in the scenarios in which none moves.
    """
    devices = rule.devices
    now, needed = ahead[:, devices], rule.needed(values[:, devices]) * ~state.idle[:, devices]
    wanted = rule.wanted(needed, now) * resting
    state.hunting[:, devices] = wanted != 0
    after, history = rule.step(state.history, wanted, now)
    ahead[:, devices] = after
    for target, new in zip(state.history, history, strict=True):
        target[...] = new
    at_rest = (after == now).all(axis=1, keepdims=True) & resting
    return at_rest & (needed != wanted) & (now != state.origin[:, devices]) & ~rule.is_blind


def _support_failures(
    highest: Array, point: OperatingPoint, state: DeviceState, ahead: Array
) -> None:
    """Where the first power flow failed, try with every device raising its voltage all it can.

    The positions were only a start, and a heavy load may need the devices to have a solution.
    """
    hopeless = np.isin(point.solution.status, (Status.ISLANDED, Status.INVALID_INPUT))
    failed = ~point.converged & ~hopeless & (state.rounds == 0)
    if failed.any():
        xp, can_act = namespace(ahead), state.in_service & shared_beside(ahead, failed)[:, None]
        raised = can_act & xp.isfinite(highest) & (ahead != highest)
        xp.copyto(ahead, highest, where=raised)
        # A failure's voltages are no start for the next power flow.
        xp.copyto(point.solution.vm, np.nan, where=raised.any(axis=1, keepdims=True))


def devices_of(model: Model) -> TapsAndShunts | None:
    """The control, if it acts on this grid."""
    controls: Any = model.controls
    return next((each for each in controls if each.name == DEVICES), None)


def _rules_of(regulators: Regulators, plants: Plants) -> Constant[_Rules]:
    enabled, (first, last) = regulators.enabled, regulators.range.T
    supports = enabled & (regulators.reads == "vm") & ~regulators.is_blind
    highest = np.where(supports, np.where(regulators.direction > 0, last, first), np.nan)
    rules = _Rules(
        gauges=gauges_of(regulators, plants),
        discrete=discrete_rule(regulators),
        continuous=continuous_rule(regulators),
        settings=settings_of(regulators),
        enabled=enabled,
        highest=highest,
    )
    return Constant(rules)
