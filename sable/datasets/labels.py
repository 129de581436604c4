"""Give samples their answers: power flows, if asked near the nose, or optima."""

from typing import Any

import numpy as np

from sable.arrays import Bools, Floats
from sable.backends import open_flows
from sable.branches import FlowPoint
from sable.datasets.layout import CONTROLLED, FLOWS, SOLVED, VARIABLES, Batch
from sable.datasets.ranges import beyond_range, brought_within_range
from sable.datasets.sampling import Recipe, Stream
from sable.grid.circuit import circuit_of, flow_tables
from sable.grid.network import Network
from sable.grid.ties import for_stiff_ties, with_stiff_ties
from sable.margin import find_margin
from sable.optimum.first_dispatch import with_start
from sable.optimum.formulation import regulated_grid
from sable.optimum.reference import Reference
from sable.result import Result, point_of
from sable.scenarios.outages import in_service
from sable.solver import Solver, model_of, solve_quietly
from sable.solving.inputs import INPUTS, Inputs, parameters_of
from sable.store.results import status_names

# A margin's last digits may differ between batches and processors. A sample's inputs must not.
_MARGIN_DIGITS = 5

# A continuation that stops this near its goal has reached it.
_ARRIVED = 1e-8


def with_power_flows(recipe: Recipe, solver: Solver, rows: range, inputs: Inputs) -> Batch:
    """Solve each sample, after moving it near the nose if the recipe asks for that."""
    margins = recipe.near_nose
    outputs: dict[str, Floats] = {}
    if margins:
        wanted = recipe.uniform(*margins, rows, Stream.MARGIN)
        inputs, outputs["margin"] = _near_nose(solver, inputs, wanted)
    result = solve_quietly(solver, **inputs)

    status = status_names(result.status)
    outputs |= _outputs(result)
    if recipe.within_range:
        inputs = _keep_within_range(solver, inputs, result, status, outputs)
    doubtful = np.flatnonzero(result.doubtful)
    if margins and len(doubtful):
        # The solver doubts every very low voltage, but near the nose that can be the true one.
        theirs = {name: values[doubtful] for name, values in inputs.items()}
        arrived, reached = _from_half_the_load(solver, theirs)
        status[doubtful[arrived]] = SOLVED
        for name, values in _outputs(reached).items():
            outputs[name][doubtful] = values
    if margins:
        status[np.isnan(outputs["margin"])] = "NO_NOSE"
    return _batch(rows, status, inputs, outputs)


def _keep_within_range(
    solver: Solver, inputs: Inputs, result: Result, status: Any, outputs: dict[str, Floats]
) -> Inputs:
    """The inputs with other schedules where needed. `status` and `outputs` change in place."""
    pg, is_moved = brought_within_range(solver, inputs, result)
    inputs = inputs | {"pg": pg}
    if is_moved.any():
        again = solve_quietly(solver, **{name: values[is_moved] for name, values in inputs.items()})
        status[is_moved] = status_names(again.status)
        for name, values in _outputs(again).items():
            outputs[name][is_moved] = values
    running = in_service(solver.net.gens.on, inputs.get("gen_outage"), len(pg))
    is_beyond = beyond_range(solver.net, outputs["pg"], running).any(axis=1)
    status[is_beyond & (status == SOLVED)] = "OUT_OF_RANGE"
    return inputs


def _outputs(result: Result) -> dict[str, Floats]:
    outputs = {name: getattr(result, name) for name in (*VARIABLES, *FLOWS)}
    point = point_of(result)
    if point.model.options.controls:
        for name in CONTROLLED:
            case: Any = INPUTS[name].case
            settled = point.setup.inputs.get(name, case(result.net))
            outputs[name] = settled + np.zeros((len(result), 1))
    return outputs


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


def _from_half_the_load(solver: Solver, inputs: Inputs) -> tuple[Bools, Result]:
    """Which samples the grid reaches gradually from half their load, and where it then operates."""
    whole_way = np.ones(len(inputs["pd"]))
    reached = find_margin(model_of(solver), _scaled(inputs, whole_way / 2), until=whole_way)
    return np.asarray(np.isclose(reached.value, 1, rtol=0, atol=_ARRIVED)), reached.result


def _scaled(inputs: Inputs, factors: Floats) -> Inputs:
    return inputs | {name: inputs[name] * factors[:, None] for name in ("pd", "qd", "pg")}


class OptimumLabels:
    """Finds each sample's optimum, with these options of `Problem.optimum`."""

    def __init__(self, net: Network, options: dict[str, Any]) -> None:
        self._reference, self._options = Reference(net), options

    @staticmethod
    def grid_for(net: Network) -> Network:
        """The grid as an optimum sees it: its generators regulate, and its state is the optimum."""
        return with_start(regulated_grid(net), "optimum", branch_limits=True)

    def __call__(self, solver: Solver, rows: range, inputs: Inputs) -> Batch:
        net = solver.net
        best = self._reference.solve(inputs, **self._options)
        status = np.select([best.solved, best.infeasible], [SOLVED, "INFEASIBLE"], "NO_OPTIMUM")

        stiff = with_stiff_ties(net)  # as the optimum was found
        closed = in_service(net.branches.on, inputs.get("outage"), len(rows))
        point = FlowPoint(
            best.va, best.vm, closed, parameters_of(for_stiff_ties(net, stiff, inputs))
        )
        flows = open_flows(flow_tables(stiff, circuit_of(stiff)), solver.options.threads).at(point)
        outputs = {name: getattr(best, name) for name in ("cost", *VARIABLES)}
        outputs |= dict(zip(FLOWS, flows[:4], strict=True))
        outputs |= {f"dual_{name}": values for name, values in best.duals.items()}
        set_points = {"pg": best.pg, "vg": best.vm[:, net.gens.bus]}
        return _batch(rows, status.astype(object), inputs | set_points, outputs)


def _batch(rows: range, status: Any, inputs: Inputs, outputs: dict[str, Floats]) -> Batch:
    """A sample that is not solved keeps its inputs, and gets NaN for its outputs."""
    for values in outputs.values():
        values[status != SOLVED] = np.nan
    of_solver = {name: values for name, values in inputs.items() if name != "cost_scale"}
    numbers = np.arange(rows.start, rows.stop)
    return Batch(numbers, status, of_solver, outputs, inputs.get("cost_scale"))
