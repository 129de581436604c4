"""A solved chunk as the rows of a result file."""

from typing import Any

import numpy as np

from sable.result import Result, point_of
from sable.solving.inputs import INPUTS, OUTAGES, counts_of
from sable.store.layout import FIELDS, INPUT_FIELDS, ZIP_PARTS, Rows
from sable.studies.run.chunks import Chunk


def rows_of(
    chunk: Chunk,
    inputs: dict[str, Any],
    result: Result,
    measures: dict[str, Any],
    fields: tuple[str, ...],
) -> Rows:
    """`inputs` are the chunk's, each with a batch axis."""
    real, chosen = result.net.bus_ids >= 0, {}
    for field in fields:
        values = _input(field, inputs, result) if field in INPUT_FIELDS else _output(field, result)
        chosen[field] = values[:, real] if FIELDS[field] == "bus" and not real.all() else values
    solving = {"iterations": result.iterations.astype(np.int32), "mismatch": result.mismatch}
    numbers = np.arange(chunk.rows.start, chunk.rows.stop, dtype=np.int64)
    return Rows(numbers, chunk.labels, result.status, solving | measures, chosen)


def _output(field: str, result: Result) -> Any:
    name, _, unit = field.partition("_")
    scales = {"deg": 180 / np.pi, "mw": result.net.base_mva, "mvar": result.net.base_mva}
    return getattr(result, name) * scales[unit] if unit in scales else getattr(result, name)


def _input(field: str, inputs: dict[str, Any], result: Result) -> Any:
    """As controls left it, as given, or as in the case. An outage is true for what it takes out."""
    net, row = result.net, INPUTS[name := INPUT_FIELDS[field]]
    shape = len(result), counts_of(net)[FIELDS[field]]
    if name in OUTAGES:
        is_out = np.zeros((shape[0], shape[1] + 1), bool)  # -1, for none, marks the spare column
        is_out[np.arange(shape[0])[:, None], inputs.get(name, -1)] = True
        return is_out[:, :-1]
    if field in ZIP_PARTS:
        parts = point_of(result).setup.inputs.get(name)
        values = 0.0 if parts is None else parts[(..., *ZIP_PARTS[field])]
    else:
        assert row.case is not None
        settled = point_of(result).setup.inputs if row.in_jacobian else {}
        values = (inputs | settled).get(name, row.case(net))
    return np.broadcast_to(values, shape) * row.per_unit(net)
