"""Try the fast way first, then FP64, then pivoting, each only for the scenarios still left."""

from dataclasses import dataclass

import numpy as np

from sable.arrays import Array, Bools, Ints, beside, namespace
from sable.backends import pivoting
from sable.backends.seam import Backend, Batch, Grid, Memo, Method, Point, Solution, select
from sable.status import DIVERGED, MAX_ITERATIONS, SINGULAR

# The values of `Result.fallback`. Zero says that the first attempt answered.
IN_DOUBLE, WITH_PIVOTING, FROM_ANOTHER_START = 1, 2, 3


def all_converged(solution: Solution) -> bool:
    return not np.count_nonzero(solution.status)  # CONVERGED is 0


def unsolved(solution: Solution) -> Bools:
    """The rows that another attempt might solve."""
    status = solution.status
    return np.asarray((status == MAX_ITERATIONS) | (status == DIVERGED) | (status == SINGULAR))


def put_rows(solution: Solution, rows: Ints, part: Solution) -> None:
    """Overwrite these rows of a solution."""
    for whole, values in zip(solution, part, strict=True):
        whole[beside(whole, rows)] = beside(whole, values)


def put_chosen(solution: Solution, rows: Ints, part: Solution, chosen: Bools) -> None:
    """As `put_rows`, for only the chosen rows of `part`."""
    if chosen.any():
        part = part if chosen.all() else take_solution(part, np.flatnonzero(chosen))
        put_rows(solution, rows[chosen], part)


def continued(solution: Solution, earlier: Solution, rows: Ints) -> Solution:
    """A solution that went on from these rows of another, whose steps and fallbacks still count."""
    solution.iterations[...] += earlier.iterations[rows]
    solution.fallback[...] = np.maximum(solution.fallback, earlier.fallback[rows])
    return solution


def take_solution(solution: Solution, rows: Ints) -> Solution:
    """A copy of these rows."""
    return Solution._make(part[beside(part, rows)] for part in solution)


def blank_solution(grid: Grid, size: int, like: Array) -> Solution:
    """Room for answers, in the memory where `like` is."""
    blank = Solution.empty(size, grid.ybus.shape[0], len(grid.plant_bus))
    return Solution._make((*(namespace(like).empty(part.shape) for part in blank[:4]), *blank[4:]))


@dataclass(frozen=True)
class Ladder:
    """The seam's operations with every fallback applied."""

    grid: Grid
    backend: Backend
    method: Method

    def solve(self, batch: Batch) -> Solution:
        solution = self.backend.solve(batch, self.method)
        if all_converged(solution):
            return solution
        if len(rows := np.flatnonzero(unsolved(solution))):
            careful = self.method._replace(precision="double", careful=True)
            put_rows(solution, rows, self.backend.solve(select(batch, rows), careful))
            solution.fallback[rows] = IN_DOUBLE
        if len(rows := np.flatnonzero(solution.status == SINGULAR)):
            put_rows(solution, rows, pivoting.solve(self.grid, select(batch, rows), self.method))
            solution.fallback[rows] = WITH_PIVOTING
        return solution

    def solve_linear(
        self,
        point: Point,
        rhs: Array,
        *,
        transpose: bool,
        refine: bool = True,
        memo: Memo | None = None,
    ) -> tuple[Array, Bools]:
        """As `Backend.solve_linear`. Rows that stay unsolved are zero."""
        x, solved = self.backend.solve_linear(
            point,
            rhs,
            transpose=transpose,
            precision=self.method.precision,
            refine=refine,
            memo=memo,
        )
        if np.count_nonzero(solved) == len(solved):
            return x, solved
        if self.method.precision == "mixed":
            chosen = beside(x, rows := np.flatnonzero(~solved))
            x[chosen], solved[rows] = self.backend.solve_linear(
                select(point, rows),
                rhs[chosen],
                transpose=transpose,
                precision="double",
                refine=True,
            )
        if len(rows := np.flatnonzero(~solved)):
            chosen = beside(x, rows)
            found, solved[rows] = pivoting.solve_linear(
                self.grid, select(point, rows), rhs[chosen], transpose
            )
            x[chosen] = beside(x, found)
        return x, solved
