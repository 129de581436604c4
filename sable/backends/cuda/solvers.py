"""What Newton's method and the derivatives ask of a linear solver."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from sable.arrays import Array
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.seam import Batch, Precision
from sable.kernels import Findings, Progress, Slack, Step
from sable.kernels.launch import Launch
from sable.reuse import Goal
from sable.sparse.operators import Operator


class Kind(NamedTuple):
    """What a system is for, besides its size."""

    wide: bool
    """Whether it needs coordinates that the paper's reduced J1 lacks."""
    precision: Precision


class Iterate(NamedTuple):
    """The arrays that Newton's method works on, whichever solver finds its steps."""

    jacobian: BaseJacobian
    mismatch: Array
    slack: Slack
    findings: Findings
    progress: Progress


class StepLaunches(NamedTuple):
    """A solver's part in each iteration."""

    judge: Launch
    jacobian: list[Launch]
    """These touch only the scenarios for which `judge` has chosen new factors."""
    solve: list[Launch]
    step: Step
    """Where `solve` leaves its answers."""


class LinearSolver(Protocol):
    """It serves one call at a time."""

    skips_stopped: bool
    """Whether a scenario that has stopped costs it nothing."""

    def scenario_bytes(self, kind: Kind) -> int:
        """The device memory that the solver needs for each scenario."""

    def most_scenarios(self, kind: Kind) -> int:
        """The most that it takes at once, however much memory is free."""

    def kept_bytes(self) -> int:
        """The memory that it holds from earlier calls, and would use again or give up."""

    def release(self) -> None:
        """Free what was kept from earlier calls."""

    def stepper(self, kind: Kind, batch: Batch, goal: Goal, iterate: Iterate) -> StepLaunches:
        """Prepare the launches for a batch."""

    def inverse(
        self, kind: Kind, jacobian: BaseJacobian, operator: Operator, transpose: bool
    ) -> Callable[[Array], Array]:
        """Factorise `operator`, which is J1 or J1ᵀ, and return what solves with it.

        That takes (B, k, n_rows) finite right-hand sides no larger than 1, and may overwrite them.
        """
