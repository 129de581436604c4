"""Label samples with their power flows, after moving them near the nose if that is asked."""

from typing import Any

import numpy as np

from sable.datasets.layout import CONTROLLED, SOLVED, Batch
from sable.datasets.nose import is_operating_state, near_nose
from sable.datasets.recipe import Recipe, Stream
from sable.result import point_of
from sable.solver import Solver, engine_of, solve_quietly
from sable.solving.inputs import INPUTS, Inputs
from sable.store.layout import status_names


def power_flows(solver: Solver, recipe: Recipe, rows: range, inputs: Inputs) -> Batch:
    engine = engine_of(solver)
    outputs: dict[str, Any] = {}
    if recipe.near_nose:
        wanted = recipe.uniform(*recipe.near_nose, rows, Stream.MARGIN)
        inputs, outputs["margin"] = near_nose(engine, inputs, wanted)
    result = solve_quietly(solver, **inputs)
    status, doubtful = (
        np.array(status_names(result.status), object),
        np.flatnonzero(result.doubtful),
    )
    if recipe.near_nose and len(doubtful):
        theirs = {name: values[doubtful] for name, values in inputs.items()}
        doubtful = doubtful[~is_operating_state(engine, theirs, result.vm[doubtful])]
    status[doubtful] = "DOUBTFUL"
    if recipe.near_nose:
        status[np.isnan(outputs["margin"])] = "NO_NOSE"
    for name in ("vm", "va", "pg", "qg", "pf", "qf", "pt", "qt"):
        outputs[name] = getattr(result, name)
    if engine.options.controls:
        settled = point_of(result).setup.inputs
        for name in CONTROLLED:
            case: Any = INPUTS[name].case
            outputs[name] = settled.get(name, case(solver.net)) + np.zeros((len(rows), 1))
    for values in outputs.values():
        values[status != SOLVED] = np.nan
    return Batch(np.arange(rows.start, rows.stop), status, inputs, outputs)
