"""What a solved batch says of its tap changers and shunts."""

import numpy as np

from sable.arrays import Array, Floats, beside, own_rows
from sable.errors import some_of
from sable.solving.controls.positions import given_settings
from sable.solving.point import OperatingPoint


def setting(point: OperatingPoint, name: str) -> Array:
    """(B, n): one of the grid's inputs as the controls left it; NaN in failed scenarios."""
    values = point.setup.inputs.get(name)
    if values is None:
        values = beside(point.solution.vm, getattr(point.engine.net, name)[None])
    return point.blank(own_rows(values, point.setup.size))


def positions(point: OperatingPoint) -> Floats:
    """(B, n_device), as `Regulators` lists them; NaN in failed scenarios."""
    found = point.setup.positions
    if found is None:
        found = point.engine.regulators.start(given_settings(point.setup))
    return np.asarray(point.blank(own_rows(found, point.setup.size)))


def hunting(point: OperatingPoint, row: int) -> list[str]:
    """The devices that found no rest in this scenario."""
    if point.setup.hunting is None:
        return []
    return [point.engine.regulators.name(k) for k in np.flatnonzero(point.setup.hunting[row])]


def hunting_hint(point: OperatingPoint) -> str:
    """A further line for a warning, if devices hunt in any scenario."""
    if point.setup.hunting is None or not point.setup.hunting.any():
        return ""
    names = list(map(point.engine.regulators.name, np.flatnonzero(point.setup.hunting.any(axis=0))))
    return f"\n  these hunt, and may need a wider band: {some_of(names)}"
