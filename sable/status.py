"""How one scenario ended."""

from enum import IntEnum


class Status(IntEnum):
    """The values in `Result.status`. The numbers are stored in result files and never change."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2
    SINGULAR = 3
    ISLANDED = 4
    INVALID_INPUT = 5
    UNSETTLED = 6
    DOUBTFUL = 7
    INFEASIBLE = 8

    @property
    def advice(self) -> str:
        """What this status means and what to try."""
        return _ADVICE[self]


_WHY = "Result.diagnose(scenario) finds out why"
_ADVICE = {
    Status.CONVERGED: "the mismatch is within the tolerance",
    Status.MAX_ITERATIONS: f"out of iterations; raise max_iter, or {_WHY}",
    Status.DIVERGED: f"the mismatch grows; {_WHY}",
    Status.SINGULAR: f"the Jacobian is singular; {_WHY}",
    Status.ISLANDED: (
        "the outage cuts buses off from every slack, and no units there can take over; "
        "Solver.solve(solve_islanded=True) solves the rest, if any is left"
    ),
    Status.INVALID_INPUT: (
        "an input is a NaN or an infinity, a voltage or tap is not positive, "
        "or a closed branch has no impedance"
    ),
    Status.UNSETTLED: f"limits or controls found no consistent state; {_WHY}",
    Status.DOUBTFUL: f"the only solution found is one at which no grid operates; {_WHY}",
    Status.INFEASIBLE: "no dispatch meets every limit; Optima.unmet(scenario) says which",
}

# Compiled code works with plain integers. RUNNING never leaves a backend.
RUNNING = -1
CONVERGED = int(Status.CONVERGED)
MAX_ITERATIONS = int(Status.MAX_ITERATIONS)
DIVERGED = int(Status.DIVERGED)
SINGULAR = int(Status.SINGULAR)
INVALID_INPUT = int(Status.INVALID_INPUT)
