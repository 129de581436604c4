"""A contingency in one grid, and which of the grid's elements can go out."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools
from sable.grid.network import Network
from sable.grid.tables import BranchKind, GeneratorKind


class Taker(NamedTuple):
    """A bus that makes up for a share of a `PowerChange`, with its units if it has any."""

    bus: int
    generators: tuple[int, ...]
    share: float


class PowerChange(NamedTuple):
    """A `PowerRequest` in a grid: per unit, for a bus's load or for some of its generators."""

    of: str
    bus: int
    generators: tuple[int, ...]
    scale: float
    amount: float
    takers: tuple[Taker, ...] = ()
    is_move: bool = False


class Contingency(NamedTuple):
    """A named set of elements that go out together, and what else changes with that."""

    name: str
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    loads: tuple[tuple[int, float, float], ...] = ()
    """For each bus that loses load: its column, and the shares of its P and of its Q."""
    shunts: tuple[tuple[int, complex], ...] = ()
    """For each bus that loses a shunt: its column, and the admittance per unit."""
    switched_shunts: tuple[int, ...] = ()
    """The rows of `net.switched_shunts` among those, which a control may no longer switch."""
    single_loads: tuple[int, ...] = ()
    """The rows of `net.bus_parts` that go out at the buses that keep other loads."""
    closed: tuple[int, ...] = ()
    """The branches that it closes."""
    power_changes: tuple[PowerChange, ...] = ()
    """The generation and load that it sets or moves, in order."""

    @property
    def upsets_balance(self) -> bool:
        """Whether the units have something to share that its outages alone do not show."""
        return bool(self.loads or self.power_changes)

    @property
    def only_trips(self) -> bool:
        return not (self.closed or self.power_changes)


def able_to_trip(net: Network) -> tuple[Bools, Bools]:
    """The rows in service, without those that stand in for other grids and cannot trip.

    A switch without impedance is not among them either. It goes out only where it is named.
    """
    branches = net.branches.on & (net.branches.kind != BranchKind.EQUIVALENT)
    branches &= ~(net.branches.is_tie & (net.branches.kind == BranchKind.SWITCH))
    generators = net.gens.on & (net.gens.kind != GeneratorKind.EQUIVALENT)
    if net.rules.only_machines_trip:
        generators &= np.isin(net.gens.kind, (GeneratorKind.GENERATOR, GeneratorKind.DC_TERMINAL))
    return branches, generators | (net.gens.on & (net.gens.group >= 0))


def whole_branch(net: Network, row: int) -> list[int]:
    """The rows that go out with this one: all windings of a three-winding transformer."""
    group = net.branches.group
    return [row] if group[row] < 0 else list(map(int, np.flatnonzero(group == group[row])))


def whole_generator(net: Network, row: int) -> list[int]:
    """The rows that go out with this one: all terminals of a DC line."""
    lines, group = net.dc_lines, net.gens.group
    if group[row] >= 0:
        return list(map(int, np.flatnonzero(group == group[row])))
    (found,) = np.nonzero((lines.from_gen == row) | (lines.to_gen == row))
    return [int(lines.from_gen[found[0]]), int(lines.to_gen[found[0]])] if len(found) else [row]


def has_effect(net: Network, contingency: Contingency) -> bool:
    return bool(
        any(net.branches.on[row] for row in contingency.branches)
        or any(net.gens.on[row] for row in contingency.generators)
        or not net.branches.on[list(contingency.closed)].all()
        or contingency.power_changes
        or any(p or q for _, p, q in contingency.loads)
        or any(admittance for _, admittance in contingency.shunts)
        or contingency.switched_shunts
        or net.bus_parts.terms[list(contingency.single_loads)].any()
    )
