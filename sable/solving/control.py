"""What a control is: a rule that looks at an operating point and changes some scenarios.

To add one, subclass `Control` in a file of `controls/` and list it in `CONTROLS`. The solver, the
margins, the derivatives and the layer then find it through these methods. Most controls need only
`of`, `start`, `update` and one entry in `changes`.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar

import numpy as np

from sable.arrays import Array, Ints, beside, on_device
from sable.backends.seam import Batch, Solution
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.solving.border import InputBorder
from sable.solving.fallbacks import Attempts
from sable.solving.inputs import Inputs
from sable.solving.jacobian import Jacobian
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.starts import Voltages
from sable.solving.view import Field, Slope, View

State = TypeVar("State")

Change: TypeAlias = Callable[[View, Any, Array], Array]
"""From a view, the control's state and a quantity, the quantity as the control leaves it."""

Amendment: TypeAlias = Callable[[View, Any, list[Slope]], list[Slope]]
"""The same for the slopes of an input or an output."""


class Loop(Enum):
    """The three loops of a solve, innermost first. `solve.py` nests them."""

    EQUATIONS = auto()
    """The control adds equations to every power flow, and `Control.solve` meets them."""
    ROUNDS = auto()
    """It starts after the first power flow. After a move, all controls go on from their state."""
    RESTARTS = auto()
    """After a move it gives new `settings`, with which the inner loops start afresh."""


class Control(Generic[State]):
    """One rule on one grid. The object is shared by all calls, so it never changes.

    All that changes is in its state: a named tuple of arrays of fixed shape, with the batch first.
    An array that `update` writes to has a row for each scenario; others may have a single row.
    The state lives where the voltages live, but for the arrays in `on_host`.

    `changes`, the slopes, `fields` and `border` are formulas. They read only a `View`, the state
    and `view.tables.controls[name]`, and must serve NumPy arrays, CuPy arrays and tensors alike.
    """

    name: ClassVar[str]
    loop: ClassVar[Loop] = Loop.ROUNDS
    state_type: ClassVar[Any]
    on_host: ClassVar[tuple[str, ...]] = ()
    """The state's arrays that no formula reads, and that always stay on the host."""
    tables: Any = ()
    """The constants that its formulas read, as a named tuple of arrays."""

    changes: ClassVar[Mapping[str, Change]] = {}
    """How its state changes the equations. A key is an input's name, or one of these:

        released        (B, n_plant) booleans, or None: plants that no longer hold a voltage
        plant_q         (1|B, n_plant): their fixed reactive power
        set_point       (1|B, n_plant): the voltage that the others hold
        p_share         `Roles.p_share`
        slack_weight    `seam.Balance.weight`, on the host
    """
    input_slopes: ClassVar[Mapping[str, Amendment]] = {}
    """For the inputs whose effect it changes. One to which it only adds needs no entry."""
    output_slopes: ClassVar[Mapping[str, Amendment]] = {}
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
        return rows[:0]

    # Each power flow.

    def solve(
        self, model: Model, setup: Setup, state: State, batch: Batch, attempts: Attempts
    ) -> Solution:
        """One power flow with its own equations. Only the innermost control is asked."""
        return attempts.solve(batch)

    def finish(self, view: View, state: State, solution: Solution) -> None:
        """Amend the answer of one power flow, in place."""

    # The loop of rounds.

    def shortcut(
        self, model: Model, setup: Setup, start: Voltages, common: bool
    ) -> tuple[State, Solution] | None:
        """The settled batch, if there is a quicker way than rounds when it is the only control.

        Rows that have not converged, or are doubtful, are solved again in rounds.
        """
        return None

    def for_base_case(self) -> "Control[State] | None":
        """The base case is solved without rounds, unless it is UNSETTLED. Then this one acts."""
        return None

    # The loop of restarts.

    replaces: tuple[str, ...] = ()
    """The inputs that `settings` may give."""

    def settings(self, model: Model, setup: Setup, state: State) -> Inputs:
        """The inputs that take the place of the given ones, in this state."""
        return {}

    def groups(self, setup: Setup, state: State, rows: Ints) -> list[tuple[Ints, bool]]:
        """Split the rows that moved into batches, and say which have the same settings in all."""
        return [(rows, False)]

    # Derivatives.

    def for_derivatives(self, point: OperatingPoint, state: State) -> State:
        """The state with what only the slopes read. An array that nothing reads may be None."""
        return state

    def jacobian(self, model: Model, state: State, inner: Any) -> Jacobian:
        """The Jacobian with the equations that `solve` adds, from that without them."""
        found: Jacobian = inner
        return found

    @staticmethod
    def border(view: View, state: Any) -> InputBorder | None:
        """Inputs that it moves smoothly, so as to keep some outputs where they are."""
        return None

    # Advice.

    @classmethod
    def warn_if_idle(cls, net: Network, options: Options) -> None:
        """Warn of an option that has nothing to act on. It is asked once, for every solver."""

    def explain(self, point: OperatingPoint, state: State) -> str:
        """A further line for the warning about failed scenarios, or nothing."""
        return ""

    def warn(self, point: OperatingPoint, state: State) -> None:
        """Warn of anything else that the user would not expect in a solved batch."""

    def placed(self, like: Array, state: Any) -> State:
        """The state for voltages that are where `like` is."""
        moved = {
            name: beside(like, values)
            for name, values in state._asdict().items()
            if values is not None and name not in self.on_host
        }
        found: State = state._replace(**moved)
        return found


def controls_in(model: Model, loop: Loop) -> list[Control[Any]]:
    return [control for control in model.controls if control.loop is loop]


def with_started(model: Model, setup: Setup, controls: Sequence[Control[Any]]) -> Setup:
    """The setup with these controls at their `start`."""
    for control in controls:
        state = control.start(model, setup)
        if on_device(setup.like):
            state = control.placed(setup.like, state)
        setup = setup.with_state(control.name, state)
    return setup


def updates(
    point: OperatingPoint, controls: Sequence[Control[Any]], rows: Ints
) -> list[tuple[Control[Any], Ints]]:
    """Each control with the rows that it moved. It is asked only where those before it rest."""
    found = []
    for control in controls:
        moved = control.update(point, point.setup.states[control.name], rows)
        found.append((control, moved))
        if len(moved) == len(rows):
            break
        if len(moved):
            rows = np.setdiff1d(rows, moved, assume_unique=True)
    return found
