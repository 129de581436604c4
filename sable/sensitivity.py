"""Chosen rows and columns of a solution's derivative, at one linear solve for each of the fewer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sable.arguments import one_of
from sable.arrays import Floats, Ints, beside, device_of, to_host
from sable.errors import InputError
from sable.grid.network import Network
from sable.result import Result, point_of
from sable.solver import Solver
from sable.solving.derivatives import linearise
from sable.solving.fields import FIELDS, OUTPUTS
from sable.solving.inputs import DIFFERENTIABLE, INPUTS, axes_of

_INPUTS = {name: INPUTS[name].item for name in DIFFERENTIABLE if name != "zip_load"}

# Buses times right-hand sides in one call, which bounds the working memory.
_PIECE_SIZE = 4_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """`values[s, i, j]` is ∂`of`[rows[i]] / ∂`wrt`[columns[j]] in scenario s, per unit and radians.

    It is NaN where the result is. A bus is named by its label, a generator or branch by its row.
    """

    of: str
    wrt: str
    rows: Ints
    columns: Ints
    values: Floats
    """(batch, len(rows), len(columns)), and for the inputs of curves a last axis of points."""
    result: Result
    """The solutions at which it holds."""

    def __repr__(self) -> str:
        return f"<Sensitivity of {self.of} to {self.wrt}: shape {self.values.shape}>"


def sensitivities(
    solver: Solver,
    of: str,
    wrt: str,
    rows: Any = None,
    columns: Any = None,
    **scenarios: Any,
) -> Sensitivity:
    """Solve a batch, and differentiate one field of the result by one input.

    Args:
        solver: Its options apply, and the derivatives hold for the final bus types.
        of: A field with a value for each bus, generator or branch.
        wrt: Such an input, or one that holds the points of inverters' curves.
        rows: Which items of `of`, as bus labels or generator or branch rows; by default all.
        columns: The same for `wrt`. A curve goes by its row in `net.volt_var` or `net.volt_watt`.
        scenarios: The arguments of `Solver.solve`.
    """
    if not isinstance(solver, Solver):
        raise InputError(f"solver must be a sable.Solver, but is a {type(solver).__name__}")
    net, of, wrt = solver.net, one_of("of", of, [*OUTPUTS]), one_of("wrt", wrt, [*_INPUTS])
    row_labels, row_items = _chosen(net, "rows", OUTPUTS[of], rows)
    column_labels, column_items = _chosen(net, "columns", _INPUTS[wrt], columns)
    result = solver.solve(**scenarios)
    shape = INPUTS[wrt].shape(axes_of(net))
    column_items = np.arange(np.prod(shape)).reshape(shape)[column_items].ravel()
    values = np.zeros((len(result), len(row_items), len(column_items)))
    with device_of(result.vm), np.errstate(all="ignore"):
        linearised = linearise(point_of(result))
        if len(row_items) <= len(column_items):
            _fill(values, result, linearised.pull, (of, row_items), (wrt, column_items))
        else:
            transposed = values.transpose(0, 2, 1)
            _fill(transposed, result, linearised.push, (wrt, column_items), (of, row_items))
    if OUTPUTS[of] == "bus":
        values[np.isnan(to_host(getattr(result, of))[:, row_items])] = np.nan
    values = values.reshape(*values.shape[:2], len(column_labels), *shape[1:])
    return Sensitivity(of, wrt, row_labels, column_labels, point_of(result).blank(values), result)


def _chosen(net: Network, argument: str, item: Any, given: Any) -> tuple[Ints, Ints]:
    """The labels of these items, and their columns in the field."""
    at_buses, count = item == "bus", axes_of(net).get(item, 0)
    if given is None:
        return (net.bus_ids, np.arange(net.n_bus)) if at_buses else (np.arange(count),) * 2
    labels = np.array(given, ndmin=1)
    if labels.ndim > 1 or (labels.size and labels.dtype.kind not in "iu"):
        expected = "bus labels" if at_buses else f"{item} rows"
        raise InputError(f"{argument} must be a list of integer {expected}, not {given!r}")
    labels = labels.astype(np.int64)
    if at_buses:
        return labels, net.bus_index(labels)
    outside = labels[(labels < 0) | (labels >= count)]
    if len(outside):
        raise InputError(
            f"{argument} names {item} row {outside[0]}, but rows run from 0 to {count - 1}"
        )
    return labels, labels


def _fill(
    values: Floats, result: Result, respond: Any, seeds: tuple[str, Ints], probes: tuple[str, Ints]
) -> None:
    """Each `values[:, i]` is how the `probes` respond to a unit at the i-th of the `seeds`."""
    (seed, seeded), (probe, probed) = seeds, probes
    shape = (INPUTS[seed] if seed in INPUTS else FIELDS[seed]).shape(axes_of(result.net))
    step = max(1, _PIECE_SIZE // max(1, len(result) * result.net.n_bus))
    for done in range(0, len(seeded) if values.size else 0, step):
        items = seeded[done : done + step]
        units = np.zeros((len(items), 1, *shape))
        units.reshape(len(items), -1)[np.arange(len(items)), items] = 1
        found = respond({seed: beside(result.vm, units)}, [probe])[probe]
        if found is not None:  # as for `curtailed` in a grid without inverters
            flat = to_host(found).reshape(*found.shape[:2], -1)
            values[:, done : done + step] = flat.take(probed, axis=2).swapaxes(0, 1)
