"""Taps and shunts along a continuation. At each λ they stand where a solve at that λ puts them.

A step is first taken with the discrete devices held, while the continuous ones keep their targets.
The discrete ones then jump to the positions that the scenario gets when it is solved by itself.
Close to the nose that solve may fail, and they move on from where they are.
"""

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.criteria import MARGIN
from sable.solving.continuation.bounds import REACHED, VOLTAGE, Bounds
from sable.solving.continuation.line import InputLine
from sable.solving.continuation.stepping import Corrector
from sable.solving.controls.device_state import DEVICES, DeviceState
from sable.solving.controls.devices import TapsAndShunts
from sable.solving.controls.ranges import REACTIVE_LIMITS
from sable.solving.model import OperatingPoint, Setup
from sable.solving.rows import copy_rows, put_rows
from sable.solving.solve import put_point, solve, with_settings
from sable.status import CONVERGED

# Continuous devices meet their targets to about a third of this many times the tolerance.
_NOISE = 30


class MovingDevices:
    """Where each scenario's devices stand at its last point.

    Args:
        asked: The scenarios as the user gave them.
        first: Their first points.
    """

    def __init__(
        self, control: TapsAndShunts, asked: Setup, line: InputLine, first: OperatingPoint
    ) -> None:
        self._control, self._asked, self._line, self._model = control, asked, line, first.model
        self._corrector, regulators = Corrector(first.model), control.regulators
        self._is_discrete = regulators.enabled & ~regulators.continuous
        slides = (regulators.enabled & regulators.continuous).any()
        self.resolution = max(REACHED, _NOISE * first.model.attempts.method.tol * slides)
        """How near to a bound a scenario can be placed."""
        state = first.setup.states[DEVICES]
        self._positions, self._holding = _moved(state), state.holding.copy()

    def eased(self, bounds: Bounds) -> Bounds:
        """A voltage limit that is the edge of a device's band must let that device act first."""
        regulators, level = self._control.regulators, bounds.level.copy()
        for device in np.flatnonzero(regulators.enabled & (regulators.reads == "vm")):
            low, high = regulators.band[device]
            here = (bounds.limit == VOLTAGE) & (bounds.element == regulators.bus[device])
            on_edge = here & (abs(bounds.level - np.where(bounds.sign > 0, high, -low)) < MARGIN)
            level = np.where(on_edge, bounds.level + self.resolution + MARGIN / 2, level)
        return bounds._replace(level=level)

    def held(
        self, rows: Ints, setup: Setup, value: Floats, start: Floats
    ) -> tuple[OperatingPoint, Ints]:
        """As `Corrector.solve`, with the discrete devices where they are."""
        setup = self._placed(rows, setup, value, self._positions[rows])
        setup.states[DEVICES].idle[:] = self._is_discrete
        return self._settled(setup, start)

    def has_turned(self, rows: Ints, point: OperatingPoint) -> Bools:
        """Whether a continuous device has taken up or let go of its target since the last point."""
        return np.asarray((point.setup.states[DEVICES].holding != self._holding[rows]).any(axis=1))

    def jump(
        self, rows: Ints, point: OperatingPoint, value: Floats, among: Ints
    ) -> tuple[OperatingPoint, Ints]:
        """Let the discrete devices of these places in a `held` point move.

        Also gives, for each row, the device whose move was the nearest to not happening, or -1.
        """
        device = np.full(len(rows), -1)
        if not (len(among) and self._is_discrete.any()):
            return point, device
        part, own = point.take(among), rows[among]
        before = part.setup.states[DEVICES].positions.copy()
        to_edge = self._distances_to_edges(part)
        part = self._jumped(own, part, value[among])
        moved = (part.setup.states[DEVICES].positions != before) & self._is_discrete
        device[among] = np.where(
            moved.any(axis=1), np.where(moved, to_edge, np.inf).argmin(axis=1), -1
        )
        jumped = np.flatnonzero(moved.any(axis=1))
        if not len(jumped):
            return point, device
        put_point(point, among[jumped], part.take(jumped))
        setup = point.setup._replace(given=self._at(rows, value).given)
        return point._replace(setup=with_settings(setup, [self._control])), device

    def keep(self, rows: Ints, point: OperatingPoint, good: Bools) -> None:
        state = point.setup.states[DEVICES]
        self._positions[rows[good]] = _moved(state)[good]
        self._holding[rows[good]] = state.holding[good]

    def final(self, setup: Setup, value: Floats) -> Setup:
        """That of the last points, whose other controls have the states of this setup."""
        setup = self._placed(np.arange(setup.size), setup, value, self._positions)
        setup.states[DEVICES].holding[:] = self._holding
        return with_settings(setup, [self._control])

    def _jumped(self, rows: Ints, held: OperatingPoint, value: Floats) -> OperatingPoint:
        alone = solve(self._model, self._at(rows, value))
        state, wanted = held.setup.states[DEVICES], alone.setup.states[DEVICES]
        differs = ((wanted.positions != state.positions) & self._is_discrete).any(axis=1)
        adopts = alone.converged & differs
        setup = self._placed(
            rows, held.setup, value, np.where(adopts[:, None], _moved(wanted), _moved(state))
        )
        # Where the solve has spoken, rounding at the edge of a band must not overrule it.
        setup.states[DEVICES].idle[:] = self._is_discrete & alone.converged[:, None]
        chosen = np.flatnonzero(adopts)
        if REACTIVE_LIMITS in setup.states:
            limits = copy_rows(setup.states[REACTIVE_LIMITS], np.arange(len(rows)))
            put_rows(limits, chosen, copy_rows(alone.setup.states[REACTIVE_LIMITS], chosen))
            setup = setup.with_state(REACTIVE_LIMITS, limits)
        for voltages, placeholder in ((alone.solution.va, 0), (alone.solution.vm, 1)):
            alone.fill(voltages, placeholder)
        start = np.where(adopts[:, None], _voltages(alone), _voltages(held))
        return self._settled(setup, start)[0]

    def _distances_to_edges(self, point: OperatingPoint) -> Floats:
        """(B, n): how far each device's reading is from the nearer edge of its band."""
        control = self._control
        found, devices = (
            np.full(point.setup.states[DEVICES].positions.shape, np.inf),
            np.flatnonzero(self._is_discrete),
        )
        gaps = control.measured(point)[:, devices, None] - control.regulators.band[devices]
        found[:, devices] = np.nan_to_num(abs(gaps).min(axis=2), nan=np.finfo(float).max)
        return found

    def _at(self, rows: Ints, value: Floats) -> Setup:
        return self._line.take(rows).at(self._model, self._asked.take(rows), value)

    def _placed(self, rows: Ints, setup: Setup, value: Floats, positions: Floats) -> Setup:
        """With the inputs as asked at this λ, and the devices afresh at these positions."""
        asked = self._at(rows, value)
        state = self._control.start(self._model, asked)
        state.positions[:] = np.where(np.isnan(positions), state.start, positions)
        return setup._replace(given=asked.given).with_state(DEVICES, state)

    def _settled(self, setup: Setup, start: Floats) -> tuple[OperatingPoint, Ints]:
        """Solve a `_placed` setup, and again until its devices rest."""
        controls, state = [self._control], setup.states[DEVICES]
        point, switched = self._corrector.solve(with_settings(setup, controls), start)
        rows: Ints = np.flatnonzero(point.converged)
        while len(rows):
            moved = self._control.update(point, state, rows)
            # A device that hunts leaves a sound power flow, which is no end of the curve.
            point.solution.status[rows] = CONVERGED
            if not len(moved):
                break
            again = with_settings(setup.take(moved), controls)
            part, first = self._corrector.solve(again, _voltages(point)[moved])
            put_point(point, moved, part)
            switched[moved] = np.where(switched[moved] < 0, first, switched[moved])
            point = point._replace(setup=with_settings(setup, controls))
            rows = moved[part.converged]
        return point, switched


def _moved(state: DeviceState) -> Floats:
    """The positions, or NaN for a device that is where the inputs put it, as those may vary."""
    return np.where(state.positions == state.start, np.nan, state.positions)


def _voltages(point: OperatingPoint) -> Floats:
    return np.hstack([point.solution.va, point.solution.vm])
