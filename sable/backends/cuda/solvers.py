"""What the device's loops work with: a linear solver, and a guess at their number of rounds."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain, count, repeat
from typing import NamedTuple, Protocol

from sable.arrays import Array
from sable.backends.cuda.jacobian import BaseJacobian
from sable.backends.seam import Batch, Precision
from sable.kernels import Findings, Progress, Slack, Step
from sable.kernels.launch import Launch
from sable.reuse import Goal
from sable.sparse.operators import Operator

_CALLS_REMEMBERED = 4

# Where rounds are free, this many serve most first calls.
_FIRST_GUESS = 7

# If the guess was too low, the default `max_iter` follows, and then each time twice as many.
_FREE_ROUNDS = 20


class SystemKind(NamedTuple):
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


class SystemSolver(Protocol):
    """The block LU or cuDSS. It serves one call at a time."""

    skips_stopped: bool
    """Whether a scenario that has stopped costs it nothing."""

    def scenario_bytes(self, kind: SystemKind) -> int:
        """The device memory that the solver needs for each scenario."""

    def most_scenarios(self, kind: SystemKind) -> int:
        """The most that it takes at once, however much memory is free."""

    def kept_bytes(self) -> int:
        """The memory that it holds from earlier calls, and would use again or give up."""

    def release(self) -> None:
        """Free what was kept from earlier calls."""

    def stepper(self, kind: SystemKind, batch: Batch, goal: Goal, iterate: Iterate) -> StepLaunches:
        """Prepare the launches for a batch."""

    def inverse(
        self, kind: SystemKind, jacobian: BaseJacobian, operator: Operator, transpose: bool
    ) -> Callable[[Array], Array]:
        """Factorise `operator`, which is J1 or J1ᵀ, and return what solves with it.

        That takes (B, k, n_rows) finite right-hand sides no larger than 1, and may overwrite them.
        """


class Pace:
    """How many rounds of one loop to queue before the host looks at the device.

    Each look leaves the GPU idle until the host has queued more. Calls on one solver are usually
    alike, so the last few tell how many rounds the next one will need. A wrong guess changes no
    answer, because a round leaves alone the scenarios that have finished. `free` says that a round
    costs nearly nothing once they all have.
    """

    def __init__(self, *, free: bool) -> None:
        self._free = free
        self._recent: deque[int] = deque(maxlen=_CALLS_REMEMBERED)

    def bursts(self, likely: int = 0) -> Iterator[int]:
        """How many rounds to queue before each look. A caller may know that many are `likely`."""
        if self._free:
            guess = max(self._recent, default=_FIRST_GUESS) + 1
            return chain([max(guess, likely)], (_FREE_ROUNDS << k for k in count()))
        return chain([min(self._recent, default=0)], repeat(1))

    def note(self, rounds: int) -> None:
        """A call has ended, and its slowest scenario needed this many rounds."""
        self._recent.append(rounds)
