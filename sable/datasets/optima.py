"""Label samples with their optima. Only this needs torch and CasADi."""

import threading
from typing import Any

import numpy as np

from sable.datasets.layout import DUALS, SOLVED, Batch
from sable.datasets.outages import in_service
from sable.forking import free_after_fork
from sable.grid.flows import FlowPoint
from sable.grid.network import Network
from sable.solver import Solver, engine_of
from sable.solving.inputs import Inputs, parameters_of

# Ipopt's linear solver serves one thread at a time, and a Dask worker may have several.
_IPOPT = free_after_fork(threading.Lock())


def controllable(net: Network) -> Network:
    """The grid as an optimum sees it: its generators regulate, and the stored state is solved."""
    from sable.learn import Problem

    return Problem(net).net


class Optima:
    """`options` are those of `Problem.optimum`. Each process builds its own program, once."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options, self._problem = options, None

    def __call__(self, solver: Solver, rows: range, inputs: Inputs) -> Batch:
        from sable.learn import Problem

        net = solver.net
        with _IPOPT:
            problem: Any = self._problem or Problem(net, start="case")
            self._problem, best = problem, problem.optimum(**inputs, **self._options)
        status = np.select([best.solved, best.infeasible], [SOLVED, "INFEASIBLE"], "NO_OPTIMUM")
        outputs = {name: getattr(best, name) for name in ("cost", "vm", "va", "pg", "qg")}
        closed = in_service(net.branches.on, inputs.get("outage"), len(rows))
        point = FlowPoint(best.va, best.vm, closed, parameters_of(inputs))
        flows = engine_of(solver).flows(best.vm).at(point)
        outputs |= dict(zip(("pf", "qf", "pt", "qt"), flows[:4], strict=True))
        outputs |= {f"dual_{name}": best.duals[name] for name in DUALS}
        for values in outputs.values():
            values[~best.solved] = np.nan
        scale = inputs.pop("cost_scale")
        inputs |= {"pg": best.pg, "vg": best.vm[:, net.gens.bus]}
        return Batch(
            np.arange(rows.start, rows.stop), status.astype(object), inputs, outputs, scale
        )
