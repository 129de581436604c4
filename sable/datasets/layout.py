"""What a data set holds for each sample, and in which table and column."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sable.arrays import Bools, Ints
from sable.grid.network import Network
from sable.optimum.posing import ITEM_OF_DUAL
from sable.scenarios.outages import in_service
from sable.solving.inputs import INPUTS, OUTAGES, counts_of
from sable.status import Status
from sable.store.parts import SCENARIOS, Tables

DATASET_VERSION = 3
"""It covers the columns, and the samples that a recipe gives."""

MOST_SAMPLES = 2**31
"""The large tables number them in 32 bits."""

SOLVED = Status.CONVERGED.name

VARIABLES = {"vm": "bus", "va": "bus", "pg": "generator", "qg": "generator"}
FLOWS = ("pf", "qf", "pt", "qt")
CONTROLLED = ("tap", "tap_to", "shift", "gs", "bs")

_OUTPUTS = {
    **VARIABLES,
    **dict.fromkeys(FLOWS, "branch"),
    **{name: str(INPUTS[name].item) for name in CONTROLLED},
    **{f"dual_{name}": table for name, table in ITEM_OF_DUAL.items()},
    **dict.fromkeys(("margin", "cost"), SCENARIOS),
}
"""Each output's table. Its column has its own name."""

_INPUTS = {
    "pd": ("bus", "pd"),
    "qd": ("bus", "qd"),
    "pg": ("generator", "pg_set"),
    "vg": ("generator", "vg"),
    "r": ("branch", "r"),
    "x": ("branch", "x"),
    **{name: (SCENARIOS, name) for name in OUTAGES},
}
"""Each input's table and column."""


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Samples of a data set, per unit and radians, batch first."""

    sample: Ints
    """(batch,): their numbers, from 0."""
    status: Any
    """(batch,) texts: "CONVERGED", or why the sample has no answer."""
    inputs: dict[str, Any]
    """The keywords with which `Solver.solve` or the layer gives `outputs` again."""
    outputs: dict[str, Any]
    """By name. They are NaN in a sample that is not solved."""
    cost_scale: Any = None
    """(batch, n_gen) in a set of optima: the factor on each generator's cost."""
    net: Network | None = None
    """The grid of the data set that they were read from."""

    @property
    def solved(self) -> Bools:
        """(batch,)"""
        return np.asarray(self.status == SOLVED)

    @property
    def scenarios(self) -> dict[str, Any]:
        """The loads and conditions without the set points, as `sable.learn` takes them."""
        given = {name: x for name, x in self.inputs.items() if name not in ("pg", "vg")}
        return given if self.cost_scale is None else given | {"cost_scale": self.cost_scale}

    def __len__(self) -> int:
        return len(self.sample)

    def __repr__(self) -> str:
        return f"<Batch: {self.solved.sum()} of {len(self)} samples solved>"


def as_tables(net: Network, batch: Batch) -> Tables:
    size, inputs = len(batch), batch.inputs
    tables = {SCENARIOS: {"sample": batch.sample, "status": batch.status, "solved": batch.solved}}
    numbers = batch.sample.astype(np.int32)[:, None]
    for table, count in counts_of(net).items():
        tables[table] = {"sample": numbers, table: np.arange(count, dtype=np.int32)}
    tables["generator"]["on"] = in_service(net.gens.on, inputs.get("gen_outage"), size)
    tables["branch"]["on"] = in_service(net.branches.on, inputs.get("outage"), size)
    for name, values in inputs.items():
        table, column = _INPUTS[name]
        tables[table][column] = values
    if batch.cost_scale is not None:
        tables["generator"]["cost_scale"] = batch.cost_scale
    for name, values in batch.outputs.items():
        tables[_OUTPUTS[name]][name] = values
    return tables


def as_batch(net: Network, tables: Tables) -> Batch:
    """The inverse of `as_tables`."""
    inputs = {
        name: tables[table][column]
        for name, (table, column) in _INPUTS.items()
        if column in tables[table]
    }
    outputs = {
        name: tables[table][name] for name, table in _OUTPUTS.items() if name in tables[table]
    }
    samples, cost_scale = tables[SCENARIOS], tables["generator"].get("cost_scale")
    return Batch(samples["sample"], samples["status"], inputs, outputs, cost_scale, net)


def columns_in_batch(tables: Tables) -> dict[str, list[str]]:
    """Those that `as_batch` needs of each table of elements. The rest follow from them."""
    return {
        table: [name for name in columns if name not in ("sample", table, "on")]
        for table, columns in tables.items()
        if table != SCENARIOS
    }
