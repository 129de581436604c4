"""The inputs at scenario + λ·along."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Floats, Ints, take_rows
from sable.libraries import mapped
from sable.solving.inputs import Inputs
from sable.solving.model import Model, Setup

GROWING = ("pd", "qd", "pg")
"""What grows in proportion unless a direction is given. So does a `zip_load` that is given."""


class InputLine(NamedTuple):
    """Host arrays with one row or a row for each scenario, by the names of the inputs that move."""

    base: Inputs
    along: Inputs

    def take(self, rows: Ints) -> "InputLine":
        return mapped(self, lambda array: take_rows(array, rows))

    def at(self, model: Model, setup: Setup, value: Floats) -> Setup:
        """The setup with these inputs at each scenario's own λ. All else in it is held."""
        moved = {
            name: self.base[name] + value.reshape(-1, *[1] * (change.ndim - 1)) * change
            for name, change in self.along.items()
        }
        if setup.zip_share:
            inputs = setup.inputs | moved
            shares = model.tables.zip_load(inputs["pd"], inputs["qd"])
            moved["zip_load"] = shares + moved.get("zip_load", 0)
        return setup.with_inputs(moved)

    def pace(self, size: int) -> Floats:
        """(size,): the largest change of any input for a unit of λ."""
        pace = np.zeros(size)
        for change in self.along.values():
            pace = np.maximum(pace, abs(change).max(axis=_of_one(change), initial=0))
        return pace

    @np.errstate(all="ignore")
    def unit(self, size: int) -> Floats:
        """(size,): the λ at which the change is as large as the inputs themselves, or else 1 pu."""
        base, along = _sum_of_squares(self.base, size), _sum_of_squares(self.along, size)
        return np.asarray(np.sqrt(np.where(base > 0, base, 1) / along))


def _sum_of_squares(inputs: Inputs, size: int) -> Floats:
    found = np.zeros(size)
    for values in inputs.values():
        found += np.square(values).sum(axis=_of_one(values))
    return found


def _of_one(values: Floats) -> tuple[int, ...]:
    """The axes of one scenario's values."""
    return tuple(range(1, values.ndim))


def line_of(model: Model, setup: Setup, along: Inputs | None) -> InputLine:
    if along is None:
        along = {name: setup.inputs[name] for name in GROWING}
        if "zip_load" in setup.inputs and not setup.zip_share:
            along["zip_load"] = setup.inputs["zip_load"]

    def base(name: str) -> Array:
        if name == "zip_load" and (setup.zip_share or name not in setup.inputs):
            return np.zeros_like(along[name][:1])
        if name in setup.inputs:
            return setup.inputs[name]
        if name == "rating_scale":
            return np.ones_like(along[name][:1])
        return getattr(model.tables.flows.circuit.case, name)

    return InputLine({name: base(name) for name in along}, along)
