"""Give samples their answers: power flows, if asked near the nose, or optima."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats
from sable.branches import FlowPoint
from sable.datasets.layout import CONTROLLED, DUALS, FLOWS, SOLVED, VARIABLES, Batch
from sable.datasets.sampling import Recipe, Stream
from sable.grid.network import Network
from sable.margin import find_margin
from sable.result import point_of
from sable.scenarios.outages import in_service
from sable.solver import Solver, model_of, solve_quietly
from sable.solving.inputs import INPUTS, Inputs, parameters_of
from sable.store.results import status_names

# A margin's last digits may differ between batches and processors. A sample's inputs must not.
_MARGIN_DIGITS = 5

# Even at the least margin, the voltages above and below the nose differ by far more than this.
_SAME_VOLTAGE = 1e-5


def with_power_flows(recipe: Recipe, solver: Solver, rows: range, inputs: Inputs) -> Batch:
    """Solve each sample, after moving it near the nose if the recipe asks for that."""
    margins = recipe.near_nose
    outputs: dict[str, Floats] = {}
    if margins:
        wanted = recipe.uniform(*margins, rows, Stream.MARGIN)
        inputs, outputs["margin"] = _near_nose(solver, inputs, wanted)
    result = solve_quietly(solver, **inputs)

    status = status_names(result.status)
    doubtful = np.flatnonzero(result.doubtful)
    if margins and len(doubtful):
        theirs = {name: values[doubtful] for name, values in inputs.items()}
        doubtful = doubtful[~is_operating_state(solver, theirs, result.vm[doubtful])]
    status[doubtful] = "DOUBTFUL"
    if margins:
        status[np.isnan(outputs["margin"])] = "NO_NOSE"

    outputs |= {name: getattr(result, name) for name in (*VARIABLES, *FLOWS)}
    if solver.options.controls:
        settled = point_of(result).setup.inputs
        for name in CONTROLLED:
            case: Any = INPUTS[name].case
            outputs[name] = settled.get(name, case(solver.net)) + np.zeros((len(rows), 1))
    return _batch(rows, status, inputs, outputs)


def _near_nose(solver: Solver, inputs: Inputs, wanted: Floats) -> tuple[Inputs, Floats]:
    """The inputs scaled to the `wanted` margins, and their margins; NaN where no nose is found."""
    model = model_of(solver)

    def moved(inputs: Inputs) -> tuple[Inputs, Bools]:
        nose = 1 + np.round(find_margin(model, inputs).value, _MARGIN_DIGITS)
        found = np.isfinite(nose) & (nose > 0)
        return _scaled(inputs, np.where(found, nose / (1 + wanted), 1)), found

    inputs, found = moved(inputs)
    options = solver.options
    if not (options.q_limits is True or options.controls or options.p_limits):
        return inputs, np.where(found, wanted, np.nan)
    # These controls settle anew in the scaled sample, which moves its nose.
    inputs, _ = moved(inputs)
    margins = find_margin(model, inputs).value
    return inputs, np.where(np.isfinite(margins), margins, np.nan)


def is_operating_state(solver: Solver, inputs: Inputs, vm: Floats) -> Bools:
    """Whether these voltages are the ones that the grid reaches gradually, from half the load.

    The solver doubts every very low voltage, but near the nose that can be the true one.
    """
    whole_way = np.ones(len(vm))
    halved = _scaled(inputs, whole_way / 2)
    reached = find_margin(model_of(solver), halved, until=whole_way).result.vm
    return np.asarray(np.isclose(vm, reached, 0, _SAME_VOLTAGE, equal_nan=True).all(axis=1))


def _scaled(inputs: Inputs, factors: Floats) -> Inputs:
    return inputs | {name: inputs[name] * factors[:, None] for name in ("pd", "qd", "pg")}


class OptimumLabels:
    """Finds each sample's optimum, with these options of `Problem.optimum`.

    Only this needs torch and CasADi. Each process builds its own program, once.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._problem: Any = None

    @staticmethod
    def grid_for(net: Network) -> Network:
        """The grid as an optimum sees it: its generators regulate, and its state is the optimum."""
        from sable.learn import Problem

        return Problem(net).net

    def __call__(self, solver: Solver, rows: range, inputs: Inputs) -> Batch:
        from sable.learn import Problem

        net = solver.net
        if self._problem is None:
            self._problem = Problem(net, start="case")
        best = self._problem.optimum(**inputs, **self._options)
        status = np.select([best.solved, best.infeasible], [SOLVED, "INFEASIBLE"], "NO_OPTIMUM")

        closed = in_service(net.branches.on, inputs.get("outage"), len(rows))
        point = FlowPoint(best.va, best.vm, closed, parameters_of(inputs))
        flows = model_of(solver).flows(best.vm).at(point)
        outputs = {name: getattr(best, name) for name in ("cost", *VARIABLES)}
        outputs |= dict(zip(FLOWS, flows[:4], strict=True))
        outputs |= {f"dual_{name}": best.duals[name] for name in DUALS}
        set_points = {"pg": best.pg, "vg": best.vm[:, net.gens.bus]}
        return _batch(rows, status.astype(object), inputs | set_points, outputs)


def _batch(rows: range, status: Any, inputs: Inputs, outputs: dict[str, Floats]) -> Batch:
    """A sample that is not solved keeps its inputs, and gets NaN for its outputs."""
    for values in outputs.values():
        values[status != SOLVED] = np.nan
    of_solver = {name: values for name, values in inputs.items() if name != "cost_scale"}
    numbers = np.arange(rows.start, rows.stop)
    return Batch(numbers, status, of_solver, outputs, inputs.get("cost_scale"))
