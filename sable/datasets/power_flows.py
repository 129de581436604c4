"""Label samples with their power flows, after moving them near the nose if that is asked."""

from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.datasets.layout import CONTROLLED, SOLVED, Batch
from sable.datasets.recipe import Recipe, Stream
from sable.io.results.layout import status_names
from sable.margin import find_margin
from sable.result import point_of
from sable.solver import Solver, engine_of, solve_quietly
from sable.solving.inputs import INPUTS, Inputs

# A margin's last digits may differ between batches and processors. A sample's inputs must not.
_MARGIN_DIGITS = 5


def power_flows(solver: Solver, recipe: Recipe, rows: range, inputs: Inputs) -> Batch:
    outputs: dict[str, Any] = {}
    if recipe.near_nose:
        outputs["margin"] = recipe.uniform(*recipe.near_nose, rows, Stream.MARGIN)
        placed = _move_to_margin(solver, inputs, outputs["margin"])
    result = solve_quietly(solver, **inputs)
    status = np.array(status_names(result.status), object)
    status[result.doubtful] = "DOUBTFUL"
    if recipe.near_nose:
        status[~placed] = "NO_NOSE"
    for name in ("vm", "va", "pg", "qg", "pf", "qf", "pt", "qt"):
        outputs[name] = getattr(result, name)
    if engine_of(solver).options.controls:
        settled = point_of(result).setup.inputs
        for name in CONTROLLED:
            case: Any = INPUTS[name].case
            outputs[name] = settled.get(name, case(solver.net)) + np.zeros((len(rows), 1))
    for values in outputs.values():
        values[status != SOLVED] = np.nan
    return Batch(np.arange(rows.start, rows.stop), status, inputs, outputs)


def _move_to_margin(solver: Solver, inputs: Inputs, wanted: Floats) -> Any:
    """Scale loads and dispatch in place to leave these margins. Gives where a nose was found."""
    nose = 1 + np.round(find_margin(engine_of(solver), inputs).value, _MARGIN_DIGITS)
    found = np.isfinite(nose) & (nose > 0)
    for name in ("pd", "qd", "pg"):
        inputs[name] *= np.where(found, nose / (1 + wanted), 1)[:, None]
    return found
