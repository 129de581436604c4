"""Try the fast way first, then FP64, then pivoting, each only for the scenarios still left."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sable.arrays import Array, Bools, beside
from sable.backends import solve_linear_with_pivoting, solve_with_pivoting
from sable.backends.seam import Backend, Batch, Grid, Memo, Method, Point, Solution, select
from sable.solving.rows import all_converged, put_rows, unsolved
from sable.status import SINGULAR

# The values of `Result.fallback`. Zero says that the first attempt answered.
IN_DOUBLE, WITH_PIVOTING, FROM_ANOTHER_START = 1, 2, 3


@dataclass(frozen=True)
class Attempts:
    """The seam's operations with every fallback applied."""

    grid: Grid
    backend: Backend
    method: Method

    retries: ClassVar[bool] = True
    """Whether a scenario that the `first` attempt leaves may be solved in another way."""

    def first(self, batch: Batch) -> Solution:
        return self.backend.solve(batch, self.method)

    def solve(self, batch: Batch) -> Solution:
        solution = self.first(batch)
        if all_converged(solution) or not self.retries:
            return solution
        rows = np.flatnonzero(unsolved(solution))
        if len(rows):
            careful = self.method._replace(precision="double", careful=True)
            put_rows(solution, rows, self.backend.solve(select(batch, rows), careful))
            solution.fallback[rows] = IN_DOUBLE
        rows = np.flatnonzero(solution.status == SINGULAR)
        if len(rows):
            pivoted = solve_with_pivoting(self.grid, select(batch, rows), self.method)
            put_rows(solution, rows, pivoted)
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
        precision = self.method.precision
        x, solved = self.backend.solve_linear(
            point, rhs, transpose=transpose, precision=precision, refine=refine, memo=memo
        )
        if np.count_nonzero(solved) == len(solved):
            return x, solved
        if precision == "mixed":
            rows = np.flatnonzero(~solved)
            chosen = beside(x, rows)
            part = select(point, rows)
            x[chosen], solved[rows] = self.backend.solve_linear(
                part, rhs[chosen], transpose=transpose, precision="double", refine=True
            )
        rows = np.flatnonzero(~solved)
        if len(rows):
            chosen = beside(x, rows)
            found, solved[rows] = solve_linear_with_pivoting(
                self.grid, select(point, rows), rhs[chosen], transpose
            )
            x[chosen] = beside(x, found)
        return x, solved
