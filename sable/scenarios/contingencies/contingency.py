"""A named set of elements that go out together."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools
from sable.grid.name_columns import GENERATOR_TABLES
from sable.grid.network import Network
from sable.grid.tables import BranchKind, GeneratorKind


class Contingency(NamedTuple):
    name: str
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    loads: tuple[tuple[int, float, float], ...] = ()
    """For each bus that loses load: its column, and the shares of its P and of its Q."""
    shunts: tuple[tuple[int, complex], ...] = ()
    """For each bus that loses a shunt: its column, and the admittance per unit."""
    switched_shunts: tuple[int, ...] = ()
    """The rows of `net.switched_shunts` among those, which a control may no longer switch."""


def able_to_trip(net: Network) -> tuple[Bools, Bools]:
    """The rows in service, without those that stand in for other grids and cannot trip."""
    branches = net.branches.on & (net.branches.kind != BranchKind.EQUIVALENT)
    generators = net.gens.on & (net.gens.kind != GeneratorKind.EQUIVALENT)
    if net.source_format == "pandapower" and net.elements:  # a data set stores none
        branches[net.elements["xward"].row] = False
        named = [net.elements[table].row for table in GENERATOR_TABLES]
        generators &= np.isin(np.arange(net.n_gen), np.concatenate(named))
    return branches, generators


def whole_branch(net: Network, row: int) -> list[int]:
    """The rows that go out with this one: all windings of a three-winding transformer."""
    group = net.branches.group
    return [row] if group[row] < 0 else list(map(int, np.flatnonzero(group == group[row])))


def whole_generator(net: Network, row: int) -> list[int]:
    """The rows that go out with this one: both ends of a DC line."""
    lines = net.dc_lines
    (found,) = np.nonzero((lines.from_gen == row) | (lines.to_gen == row))
    return [int(lines.from_gen[found[0]]), int(lines.to_gen[found[0]])] if len(found) else [row]
