"""What a control is: a rule that looks at an operating point and changes some scenarios.

To add one, subclass `Control` in a file of `controls/` and list it in `CONTROLS`. The solver, the
margins, the derivatives and the layer then find it through this class. Most controls need only
`of`, `start`, `update` and one entry in `changes`.

A solve has three nested loops, and a control's base class says in which it acts. Innermost first:

    StandingControl    never moves, but its formulas change the inputs of every power flow
    EquationControl    adds equations, which every power flow meets
    IteratingControl   has formulas that read the voltages, and repeats a power flow until they hold
    Control            starts after the first power flow; after a move, all go on from their state
    EarlyControl       the same, but it starts before that flow, in the batches that need it
    RestartControl     after a move, the inner loops start afresh with its new settings
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from sable.arrays import Array, Ints, on_device
from sable.backends.seam import Batch, Solution
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.solving.border import InputBorder
from sable.solving.fallbacks import Attempts
from sable.solving.inputs import Inputs
from sable.solving.jacobian import ArrayJacobian, Jacobian
from sable.solving.model import Model, OperatingPoint, Setup, placed_state
from sable.solving.options import Options
from sable.solving.rows import continued, fetched_masks, put_rows, rows_among
from sable.solving.starts import Voltages
from sable.solving.view import Amendment, Change, Field, View
from sable.status import Status

State = TypeVar("State")

PowerFlow: TypeAlias = Callable[[Model, Setup, Voltages, bool, Attempts], Solution]
"""As `power_flow.newton`."""


class Control(Generic[State]):
    """One rule on one grid. The object is shared by all calls, so it never changes.

    All that changes is in its state: a named tuple of arrays of fixed shape, with the batch first.
    An array that `update` writes to has a row for each scenario; others may have a single row.

    `changes`, `slopes`, `fields` and `border` are formulas. They read only a `View`, the state and
    `view.tables.controls[name]`, and must serve NumPy arrays, CuPy arrays and tensors alike.
    """

    name: ClassVar[str]
    state_type: ClassVar[Any]
    on_host: ClassVar[tuple[str, ...]] = ()
    """The state lives where the voltages do, but for these arrays, which only the host reads."""
    tables: Any = ()
    """The constants that its formulas read, as a named tuple of arrays."""

    changes: ClassVar[Mapping[str, Change]] = {}
    """How its state changes the equations. A key is an input's name, or one of these:

        released        (B, n_plant) booleans, or None: plants that no longer hold a voltage
        plant_p         (1|B, n_plant): the active power of all plants
        plant_q         (1|B, n_plant): their fixed reactive power
        extra_q         (B, n_plant): the reactive power that a power flow reports for them
        q_side          (B, n_plant), or None: the limit at which each is held
        q_sharing       the `Plants` and `Roles` by which generators share reactive power
        set_point       (1|B, n_plant): the voltage that the others hold
        pinned          (B, n_bus) booleans, or None: for derivatives, buses that their `bs` holds
        p_share         `Roles.p_share`
        balance         `seam.Balance`, on the host
    """
    slopes: ClassVar[Mapping[str, Amendment]] = {}
    """How it changes the slopes of an input. If it only adds, it needs none. Other keys are:

        extra_q     the slopes of that output
        fixed_q     those of the output qg, for generators that hold no voltage
        schedule    those of pg, once all the controls have amended them
        output NAME those of the output pg, or of a differentiable field of its own
    """
    always_moves: ClassVar[bool] = False
    """Whether its `border` holds even where the other controls stand still."""
    fields: ClassVar[Mapping[str, Field]] = {}
    """What it adds to `Result` and to the layer's `Output`."""

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        """The control for this grid, or None if it has nothing to do."""
        raise NotImplementedError

    def start(self, model: Model, setup: Setup) -> State:
        """The state in which it has not acted yet."""
        raise NotImplementedError

    def update(self, point: OperatingPoint, state: State, rows: Ints) -> Ints:
        """Change the state of these scenarios in place, and return those to solve again.

        They were just solved, and may have failed. They go on from their voltages in
        `point.solution`, where a control may also put another answer, or the status UNSETTLED.
        """
        raise NotImplementedError

    def for_derivatives(self, point: OperatingPoint, state: State) -> State:
        """The state with what only `slopes` and `border` read. What nothing reads may be None."""
        return state

    @staticmethod
    def border(view: View, state: Any) -> InputBorder | None:
        """Inputs that it moves smoothly, so as to keep some outputs where they are."""
        return None

    @staticmethod
    def around(view: View, state: Any, by_given: Any, by_settled: Any) -> tuple[Any, Any]:
        """Both kinds of `Derivatives`, with what it moves inside every power flow."""
        return by_given, by_settled

    def explain(self, point: OperatingPoint, state: State) -> str:
        """A further line for the warning about failed scenarios, or nothing."""
        return ""

    @classmethod
    def warn_if_idle(cls, net: Network, options: Options) -> None:
        """Warn of an option that has nothing to act on. It is asked once, for every solver."""


class StandingControl(Control[State]):
    """It starts before the first power flow, and has no `update`."""


class IteratingControl(StandingControl[State]):
    """A power flow holds what it assumes, and is repeated until its formulas agree with that.

    Any number of these can act on a grid, each around those before it. What they assume and
    remember is in fields of their state that are None outside `iterate`.
    """

    always_moves = True
    most_repeats: ClassVar[int] = 20
    """A scenario that needs more is UNSETTLED."""
    inner_tolerance: ClassVar[float] = 1.0
    """That of the power flows, as a share of `tol`."""

    def assume(self, model: Model, setup: Setup, state: State, start: Voltages) -> State | None:
        """The state for the first power flow, or None if this batch needs no repeats."""
        raise NotImplementedError

    def compare(self, point: OperatingPoint, state: State, tol: float) -> tuple[State, Array]:
        """The state with what a power flow found, and (B,) whether that is too far off."""
        raise NotImplementedError

    def corrected(self, point: OperatingPoint, state: State, attempts: Attempts) -> State:
        """The state for the next power flow, of only the scenarios that need one."""
        return state

    def iterate(
        self,
        inner: PowerFlow,
        model: Model,
        setup: Setup,
        start: Voltages,
        common: bool,
        attempts: Attempts,
    ) -> Solution:
        """Repeat the `inner` power flow until the formulas hold at the voltages found."""
        state = self.assume(model, setup, setup.states[self.name], start)
        if state is None:
            return inner(model, setup, start, common, attempts)
        tol = attempts.method.tol
        closer = replace(attempts, method=attempts.method._replace(tol=self.inner_tolerance * tol))
        setup = setup.with_state(self.name, state)
        rows: Ints = np.arange(setup.size)
        solution = last = inner(model, setup, start, common, closer)
        for repeats in count():
            with np.errstate(all="ignore"):  # Failed rows hold anything.
                state, is_off = self.compare(OperatingPoint(model, setup, last), state, tol)
            point = OperatingPoint(model, setup.with_state(self.name, state), last)
            going = np.flatnonzero(point.converged & fetched_masks(is_off)[0])
            rows = rows_among(setup.like, rows, going)
            if not len(rows) or repeats == self.most_repeats:
                break
            if len(rows) < setup.size:
                point = point.take(going)
            state = self.corrected(point, point.setup.states[self.name], attempts)
            setup = point.setup.with_state(self.name, state)
            last = inner(model, setup, Voltages(*point.solution[:2]), False, closer)
            put_rows(solution, rows, continued(last, solution, rows))
        solution.status[rows] = Status.UNSETTLED
        return solution


def highest_floor(model: Model) -> float:
    """The largest mismatch that rounding can leave. Use `model.once(highest_floor)`."""
    return float(model.grid.rounding_floor().max())


class EquationControl(Control[State]):
    """It has `solve` in place of `update`, so only one such control can act on a grid."""

    def solve(self, model: Model, state: State, batch: Batch, attempts: Attempts) -> Solution:
        """One power flow that also meets its equations."""
        raise NotImplementedError

    def jacobian(self, model: Model, state: State, inner: ArrayJacobian) -> Jacobian:
        """The Jacobian with its equations, from that without them."""
        raise NotImplementedError


class EarlyControl(Control[State]):
    """It acts first in the rounds, and may make its likely moves before the first power flow."""

    def acts_on(self, setup: Setup) -> bool:
        """Whether it has work in this batch. Otherwise it does not start, and costs nothing."""
        raise NotImplementedError

    def anticipate(self, model: Model, setup: Setup, state: State) -> None:
        """Make the moves that seem likely, in place. `update` may take them back."""


class RestartControl(Control[State]):
    """Its answer is that of a solve that is given its final settings."""

    replaces: tuple[str, ...]
    """The inputs that `settings` may give."""

    def settings(self, setup: Setup, state: State) -> Inputs:
        """The inputs that take the place of the given ones, in this state."""
        raise NotImplementedError

    def groups(self, state: State, rows: Ints) -> list[tuple[Ints, bool]]:
        """Split the rows that moved into batches, and say which have the same settings in all."""
        return [(rows, False)]


class Loops(NamedTuple):
    """A model's controls, by the loop in which they act. Use `model.once(loops_of)`."""

    standing: list[StandingControl[Any]]
    equations: list[EquationControl[Any] | IteratingControl[Any]]
    early: list[EarlyControl[Any]]
    rounds: list[Control[Any]]
    restarts: list[RestartControl[Any]]

    @property
    def reads_types(self) -> bool:
        """Whether `jacobian` needs the free coordinates on the host. Else they stay on a GPU."""
        return any(isinstance(each, EquationControl) for each in self.equations)

    def early_in(self, setup: Setup) -> list[EarlyControl[Any]]:
        return [each for each in self.early if each.acts_on(setup)]

    def started(self, states: Mapping[str, Any]) -> list[tuple[Control[Any], Any]]:
        """The controls that have one of these states, each with it."""
        controls = *self.standing, *self.equations, *self.early, *self.rounds, *self.restarts
        return [(each, states[each.name]) for each in controls if each.name in states]

    def jacobian(self, model: Model, states: Mapping[str, Any], inner: ArrayJacobian) -> Jacobian:
        """With the equations that a control adds."""
        for control in self.equations:
            if isinstance(control, EquationControl) and control.name in states:
                return control.jacobian(model, states[control.name], inner)
        return inner


def loops_of(model: Model) -> Loops:
    loops = Loops([], [], [], [], [])
    for control in model.controls:
        if isinstance(control, EquationControl | IteratingControl):
            loops.equations.append(control)
        elif isinstance(control, StandingControl):
            loops.standing.append(control)
        elif isinstance(control, EarlyControl):
            loops.early.append(control)
        elif isinstance(control, RestartControl):
            loops.restarts.append(control)
        elif isinstance(control, Control):
            loops.rounds.append(control)
    return loops


def with_started(model: Model, setup: Setup, controls: Sequence[Control[Any]]) -> Setup:
    """The setup with these controls at their `start`."""
    for control in controls:
        state = control.start(model, setup)
        if on_device(setup.like):
            state = placed_state(setup.like, control, state)
        setup = setup.with_state(control.name, state)
    return setup


def updates(point: OperatingPoint, controls: Sequence[Control[Any]], rows: Ints) -> list[Ints]:
    """The rows that each control moved. It sees only the rows that no earlier one moved."""
    found = []
    for control in controls:
        moved = control.update(point, point.setup.states[control.name], rows)
        found.append(moved)
        if len(moved) == len(rows):
            break
        if len(moved):
            rows = np.setdiff1d(rows, moved, assume_unique=True)
    return found
