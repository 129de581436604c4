"""What a data set holds for each sample, and in which table and column."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sable.arrays import Bools, Ints
from sable.solving.inputs import INPUTS, OUTAGES
from sable.status import Status

DATASET_VERSION = 1
"""It covers the columns, and the samples that a recipe gives."""

MOST_SAMPLES = 2**31
"""The large tables number them in 32 bits."""

SOLVED = Status.CONVERGED.name
AXES = ("bus", "generator", "branch")

DUALS = {
    **dict.fromkeys(("pd", "qd", "vm"), "bus"),
    **dict.fromkeys(("pg", "qg"), "generator"),
    **dict.fromkeys(("from_end", "to_end", "angle"), "branch"),
}
CONTROLLED = ("tap", "tap_to", "shift", "gs", "bs")
OUTPUT_AXES = {
    **dict.fromkeys(("vm", "va"), "bus"),
    **dict.fromkeys(("pg", "qg"), "generator"),
    **dict.fromkeys(("pf", "qf", "pt", "qt"), "branch"),
    **{name: str(INPUTS[name].item) for name in CONTROLLED},
    **{f"dual_{name}": axis for name, axis in DUALS.items()},
    **dict.fromkeys(("margin", "cost"), ""),
}
"""Each output's table. That of the samples is ""."""
INPUT_AXES = {
    **{name: str(INPUTS[name].item) for name in ("pd", "qd", "pg", "vg", "r", "x")},
    **dict.fromkeys(OUTAGES, ""),
    "cost_scale": "generator",
}
INPUT_COLUMNS = {name: name for name in INPUT_AXES} | {"pg": "pg_set"}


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

    @property
    def solved(self) -> Bools:
        """(batch,)"""
        return np.asarray(self.status == SOLVED)

    def __len__(self) -> int:
        return len(self.sample)

    def __repr__(self) -> str:
        return f"<Batch: {self.solved.sum()} of {len(self)} samples solved>"
