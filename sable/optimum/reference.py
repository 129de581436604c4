"""The optima that label data sets and judge learned models."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sable.arguments import one_of, whole_number
from sable.arrays import Bools, Floats, Ints
from sable.forking import cached_property
from sable.grid.network import Network
from sable.optimum.fallback import solve_with_fallback
from sable.optimum.formulation import without_branch_limits
from sable.optimum.ipopt import MAX_ITER, IpoptSolver
from sable.optimum.optima import Optima
from sable.optimum.solver import OptimalPowerFlow, call_of
from sable.scenarios.contingencies import Contingency
from sable.solving.inputs import Inputs
from sable.status import Status


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local optimum for each sample, per unit. A sample without one holds NaN."""

    cost: Floats
    """(batch,), in $/h."""
    pg: Floats
    qg: Floats
    vm: Floats
    """It is 1 at a bus that is cut off, so that it can serve as the generators' set points."""
    va: Floats
    solved: Bools
    infeasible: Bools
    """The point that is nearest to the limits still breaks some."""
    islanded: Bools = field(default_factory=lambda: np.zeros(1, bool))
    """Not tried, as its outages cut buses off. A sample that is none of the three was given up,
    or has an input that is not valid."""
    iterations: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    duals: dict[str, Floats] = field(default_factory=dict)
    """As in `sable.Optima`, like `fallback`."""
    fallback: Ints = field(default_factory=lambda: np.zeros(1, np.int8))
    seconds: float = math.nan
    """By the clock, for all samples together."""
    question: Any = field(default=None, repr=False)
    """What `Problem.optimum` was asked, so that it is never compared with something else."""


class Reference:
    """Finds the optima of one grid: by our own method, or with contingencies by Ipopt."""

    def __init__(self, net: Network, branch_limits: bool = True) -> None:
        self._net = net if branch_limits else without_branch_limits(net)

    def __reduce__(self) -> tuple[Any, ...]:
        return Reference, (self._net,)

    def solve(
        self,
        samples: Inputs,
        contingencies: Sequence[Contingency] = (),
        *,
        solve_islanded: bool = False,
        max_iter: int | None = None,
        workers: int | None = None,
        progress: bool = False,
    ) -> Optimum:
        """`samples` holds checked inputs. The rest is as in `Problem.optimum`."""
        one_of("solve_islanded", solve_islanded, (False, True))
        max_iter = None if max_iter is None else whole_number("max_iter", max_iter, least=1)
        workers = None if workers is None else whole_number("workers", workers, least=1)
        began = time.perf_counter()
        if contingencies:
            optima = self._ipopt.solve(
                samples,
                contingencies,
                solve_islanded=solve_islanded,
                max_iter=max_iter or MAX_ITER,
                workers=workers,
                progress=progress,
            )
        else:
            call = call_of(self._own, "cost", samples, solve_islanded)
            call = call._replace(max_iter=max_iter, threads=workers or call.threads)
            optima = solve_with_fallback(call, progress)
        return _as_optimum(optima, time.perf_counter() - began)

    @cached_property
    def _own(self) -> OptimalPowerFlow:
        return OptimalPowerFlow(self._net)

    @cached_property
    def _ipopt(self) -> IpoptSolver:
        return IpoptSolver(self._net)


def _as_optimum(optima: Optima, seconds: float) -> Optimum:
    is_cut_off = optima.converged[:, None] & ~(optima.vm > 0)
    optima.vm[is_cut_off], optima.va[is_cut_off] = 1, 0
    same = "cost", "pg", "qg", "vm", "va", "iterations", "duals", "fallback"
    return Optimum(
        **{name: getattr(optima, name) for name in same},
        solved=optima.converged,
        infeasible=optima.status == Status.INFEASIBLE,
        islanded=optima.status == Status.ISLANDED,
        seconds=seconds,
    )
