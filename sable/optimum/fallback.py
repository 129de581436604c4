"""Ipopt as a second attempt, where it is installed, for what our own method leaves open."""

from importlib.util import find_spec
from weakref import WeakKeyDictionary

import numpy as np

from sable.optimum.attempts import Call, solve
from sable.optimum.cases import take_inputs
from sable.optimum.ipopt import MAX_ITER, IpoptSolver
from sable.optimum.optima import Optima, put_optima
from sable.optimum.posing import Posed
from sable.status import Status

_GAVE_UP = Status.MAX_ITERATIONS, Status.DIVERGED, Status.SINGULAR

# Ipopt's program is slow to build, so it is kept for as long as the problem is.
_SOLVERS: WeakKeyDictionary[Posed, IpoptSolver] = WeakKeyDictionary()


def solve_with_fallback(call: Call, progress: bool = False) -> Optima:
    """As `attempts.solve`, which never uses Ipopt."""
    optima, posed = solve(call).optima, call.posed
    has_iterations_left = optima.iterations < (call.max_iter or np.inf)
    rows = np.flatnonzero(np.isin(optima.status, _GAVE_UP) & has_iterations_left)
    if not len(rows) or find_spec("casadi") is None:
        return optima
    if posed not in _SOLVERS:
        _SOLVERS[posed] = IpoptSolver(posed.model.net, goal=posed.goal, tol=call.tol)
    second = _SOLVERS[posed].solve(
        take_inputs(call.inputs, rows),
        solve_islanded=call.solve_islanded,
        max_iter=call.max_iter or MAX_ITER,
        workers=1 if call.threads == 1 else None,
        progress=progress,
    )
    second.iterations[:] += optima.iterations[rows]
    optima.iterations[rows] = second.iterations
    put_optima(optima, rows, second, ~np.isin(second.status, _GAVE_UP))
    return optima
