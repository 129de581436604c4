"""The outermost loop: move tap changers and shunts, and solve those scenarios afresh.

Every other control starts again after each move, so the answer is that of a solve that is given
the final settings.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from sable.arrays import Array, Floats, Ints, beside, namespace, own_rows, take_rows
from sable.grid.regulators import SETTINGS, Regulators
from sable.solving.controls.readings import measured
from sable.solving.controls.sliding import Slider
from sable.solving.controls.stepping import Stepper
from sable.solving.fallbacks import put_rows
from sable.solving.point import OperatingPoint, Setup
from sable.solving.starts import Voltages
from sable.status import Status

if TYPE_CHECKING:
    from sable.solving.engine import Engine

# Each device's steps and reversals are bounded too, but a large grid has many devices.
_MOST_ROUNDS = 1000

# So many scenarios with equal positions repay a solve of their own, with one Ybus and its factors.
_FEWEST_ALIKE = 1000


def solve_with_devices(engine: "Engine", setup: Setup, start: str | Voltages) -> OperatingPoint:
    """As `Engine.solve`, with `controls=True`."""
    regulators = engine.regulators
    devices = _Devices(regulators, setup, engine.ladder.method.tol)
    whole = _Whole(engine.solve_at_positions(setup, start), setup)
    waiting = devices.move(whole.point, np.arange(setup.size))
    while waiting:
        rows, positions = waiting.pop()
        taken = setup if len(rows) == setup.size else setup.take(rows)
        again = _at_positions(taken, regulators, take_rows(devices.start, rows), positions)
        # A group shares its factors only if it shares its start too.
        together = len(positions) < len(rows) and isinstance(start, str) and start == "auto"
        earlier = start if together else Voltages.of(whole.point.solution, rows)
        part = engine.solve_at_positions(again, earlier)
        whole.put(rows, part, taken)
        waiting += devices.move(part, rows)
    point, unsettled = whole.point, devices.hunting.any(axis=1)
    point.solution.status[unsettled], point.doubtful[unsettled] = Status.UNSETTLED, False
    found = {"positions": devices.positions, "hunting": devices.hunting, "holding": devices.holding}
    return point._replace(setup=point.setup._replace(**found))


class _Devices:
    """Where each scenario's devices are, with arrays as in `Setup`."""

    def __init__(self, regulators: Regulators, setup: Setup, tol: float) -> None:
        self._regulators, self.start = regulators, regulators.start(given_settings(setup))
        self.positions = own_rows(self.start, setup.size)
        self.hunting, self.holding = np.zeros((2, *self.positions.shape), bool)
        self._rounds = np.zeros(setup.size, np.int64)
        self._start_alike = all(len(x) == 1 for x in given_settings(setup).values())
        self._smooth = np.flatnonzero(regulators.enabled & regulators.continuous)
        self._stepped = np.flatnonzero(regulators.enabled & ~regulators.continuous)
        self._slider = Slider(
            regulators, self._smooth, self.start[:, self._smooth], setup.size, tol
        )
        self._stepper = Stepper(regulators, self._stepped, setup.size)

    def move(self, point: OperatingPoint, rows: Ints) -> list[tuple[Ints, Floats]]:
        """Move the devices of these scenarios, of which `point` holds the solutions.

        Returns the groups of rows to solve again, each with its (1|len(rows), n) positions.
        """
        ahead = self._next_positions(point, rows)
        self._rounds[rows] += 1
        moved = ((ahead != self.positions[rows]) & np.isfinite(ahead)).any(axis=1)
        moved &= self._rounds[rows] < _MOST_ROUNDS
        rows, ahead = rows[moved], ahead[moved]
        self.positions[rows] = ahead
        if self._start_alike and len(rows) >= _FEWEST_ALIKE:
            return _grouped(rows, ahead)
        return [(rows, ahead)] if len(rows) else []

    def _next_positions(self, point: OperatingPoint, rows: Ints) -> Floats:
        """Discrete devices wait until the others rest.

        A device that wants to move counts as hunting, until a later round finds it at rest.
        """
        ahead: Floats = self.positions[rows]
        resting = np.ones(len(rows), bool)
        if len(smooth := self._smooth):
            now = ahead[:, smooth]
            aims = self._slider.aims(rows, measured(point, self._regulators, smooth), now)
            self.holding[np.ix_(rows, smooth)] = aims.holding
            self.hunting[np.ix_(rows, smooth)] = unmet = self._slider.unmet(point, rows, aims)
            ahead[:, smooth] = self._slider.step(point, rows, aims, unmet, now)
            resting[:] = ~unmet.any(axis=1)
        if len(stepped := self._stepped):
            now = ahead[:, stepped]
            wanted = self._stepper.wanted(measured(point, self._regulators, stepped), now)
            wanted *= resting[:, None]
            self.hunting[np.ix_(rows, stepped)] = wanted != 0
            ahead[:, stepped] = self._stepper.step(rows, wanted, now)
        return ahead


def _grouped(rows: Ints, positions: Floats) -> list[tuple[Ints, Floats]]:
    """Each large group of rows with equal positions, with those once; then all the other rows."""
    order = np.lexsort(positions.T)
    firsts = np.flatnonzero(np.diff(positions[order], axis=0, prepend=np.nan).any(axis=1))
    ends, left, groups = np.append(firsts[1:], len(rows)), np.ones(len(rows), bool), []
    for k in np.flatnonzero(ends - firsts >= _FEWEST_ALIKE):
        alike = order[firsts[k] : ends[k]]
        groups.append((rows[alike], positions[alike[:1]]))
        left[alike] = False
    return [*groups, (rows[left], positions[left])] if left.any() else groups


def given_settings(setup: Setup) -> Mapping[str, Array]:
    """Those inputs that `Regulators` reads."""
    return {name: setup.inputs[name] for name in (*SETTINGS, "tap_to") if name in setup.inputs}


def _at_positions(setup: Setup, regulators: Regulators, start: Floats, positions: Floats) -> Setup:
    """The setup in which the devices have gone from `start` to these (1|size, n) positions."""
    inputs, follows, like = dict(setup.inputs), {}, setup.inputs["pd"]
    for name, found in regulators.applied(given_settings(setup), start, positions).items():
        case, items = beside(like, regulators.case[name][None]), beside(like, found.items)
        inputs[name] = own_rows(inputs.get(name, case), len(positions))
        inputs[name][:, items] = beside(like, found.values)
        follows[name] = namespace(like).ones(inputs[name].shape)
        follows[name][:, items] = beside(like, found.slope)
    return setup._replace(inputs=inputs, follows=follows)


class _Whole:
    """The whole batch's point, which takes in the rows that were solved again."""

    def __init__(self, point: OperatingPoint, asked: Setup) -> None:
        self.point, self._asked = point, asked
        self._own: dict[int, Array] = {}  # the copies made here, which may be written to

    def put(self, rows: Ints, part: OperatingPoint, taken: Setup) -> None:
        """`taken` is these rows of the setup as it was asked for."""
        solution = self.point.solution
        iterations = part.solution.iterations + solution.iterations[rows]
        fallback = np.maximum(part.solution.fallback, solution.fallback[rows])
        counted = part.solution._replace(iterations=iterations, fallback=fallback)
        if taken is self._asked:  # every scenario was solved again, so there is nothing to merge
            self.point = part._replace(solution=counted)
            return
        put_rows(solution, rows, counted)
        self.point.doubtful[rows] = part.doubtful
        whole, new = self._alike(self.point.setup, part.setup)
        self.point = self.point._replace(setup=self._merged(rows, whole, new, self._asked, taken))

    def _alike(self, *setups: Setup) -> list[Setup]:
        """A setting that only one of them holds is the case's in the other."""
        like, case = setups[0].inputs["pd"], self.point.engine.regulators.case
        names = {name for setup in setups for name in setup.follows or ()}
        inputs = {name: beside(like, case[name][None]) for name in names}
        ones = {name: namespace(like).ones(values.shape) for name, values in inputs.items()}
        return [
            setup._replace(inputs=inputs | setup.inputs, follows=ones | (setup.follows or {}))
            for setup in setups
        ]

    def _merged(self, rows: Ints, whole: Any, part: Any, asked: Any, taken: Any) -> Any:
        if whole is asked and part is taken:  # no control has touched it
            return whole
        if isinstance(whole, dict):
            before = asked or {}, taken or {}
            return {
                name: self._merged(rows, whole[name], part[name], *(x.get(name) for x in before))
                for name in whole
            }
        if isinstance(whole, tuple):
            earlier = (each or [None] * len(whole) for each in (asked, taken))
            parts = zip(whole, part, *earlier, strict=True)
            return type(whole)(*(self._merged(rows, *each) for each in parts))
        if hasattr(whole, "shape"):
            if id(whole) not in self._own:
                whole = own_rows(whole, self._asked.size)
                self._own[id(whole)] = whole
            whole[beside(whole, rows)] = part
        return whole
