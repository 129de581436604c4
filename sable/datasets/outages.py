"""Random sets of branches and generators whose loss leaves every island whole."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sable.arrays import Bools, Ints
from sable.datasets.recipe import Recipe, Stream
from sable.errors import InputError
from sable.grid.connectivity import bridges, find_references, graph_of
from sable.grid.network import Network
from sable.grid.tables import BranchKind, BusKind, GeneratorKind
from sable.grid.validation import islands
from sable.jit import as_argument
from sable.scenarios.contingencies.contingency import able_to_trip


class Outages:
    """Draws one element after another, each evenly among those that can still go."""

    def __init__(self, net: Network, recipe: Recipe) -> None:
        self._net, self._recipe = net, recipe
        branches, gens = net.branches, net.gens
        lines = able_to_trip(net)[0] & (branches.kind != BranchKind.SWITCH)
        lines &= ~bridges(net) & (recipe.outage_of != "generators")
        units = ~np.isin(gens.kind, (GeneratorKind.DC_TERMINAL, GeneratorKind.EQUIVALENT))
        units &= gens.on & (net.buses.kind[gens.bus] != BusKind.SLACK)
        units &= recipe.outage_of != "branches"
        self._candidates = np.flatnonzero(np.append(lines, units))
        """Branch rows, then generator rows counted on from `n_branch`."""
        self._roots = np.unique(islands(net.n_bus, branches), return_index=True)[1]
        # Whichever branches went first, this many can go before one must split an island.
        loops = lines.sum() - (_island_count(net, branches.on & ~lines) - len(self._roots))
        if recipe.outages[1] > (most := loops + units.sum()):
            what = {"both": "branches and generators"}.get(recipe.outage_of, recipe.outage_of)
            raise InputError(
                f"outages asks for {recipe.outages[1]}, but {net.name} can lose only {most} {what} "
                "without a bus being cut off or a generator at a slack bus going"
            )

    def draw(self, rows: range) -> dict[str, Ints]:
        """`outage` and `gen_outage`, each (len(rows), most) with -1 for none."""
        recipe, n_branch, (least, most) = self._recipe, self._net.n_branch, self._recipe.outages
        counts = least + recipe.uniform(0, most - least + 1, rows, Stream.OUTAGE_COUNT).astype(int)
        chosen = np.full((len(rows), most), -1)
        for slot in range(most):
            waiting = np.flatnonzero(counts > slot)
            for attempt in itertools.count():
                if not len(waiting):
                    break
                stream = Stream.FIRST_OUTAGE * (1 + attempt) + slot
                places = recipe.uniform(0, len(self._candidates), rows, stream)[waiting]
                chosen[waiting, slot] = self._candidates[places.astype(int)]
                waiting = waiting[self._cannot_go(chosen[waiting, : slot + 1])]
        return {
            "outage": np.where(chosen < n_branch, chosen, -1),
            "gen_outage": np.where(chosen < n_branch, -1, chosen - n_branch),
        }

    def _cannot_go(self, chosen: Ints) -> Bools:
        """Whether each row's last element is out already, or splits an island."""
        net = self._net
        refused: Bools = (chosen[:, :-1] == chosen[:, -1:]).any(axis=1)
        is_branch = chosen < net.n_branch
        unsure = np.flatnonzero(is_branch[:, -1] & is_branch[:, :-1].any(axis=1) & ~refused)
        if len(unsure):
            roots = np.zeros((len(unsure), net.n_bus), bool)
            roots[:, self._roots] = True
            graph, closed = graph_of(net, net.branches.on), as_argument(net.branches.on[None], bool)
            refused[unsure] = (find_references(graph, closed, chosen[unsure], roots) < 0).any(
                axis=1
            )
        return refused


def _island_count(net: Network, closed: Bools) -> int:
    ends = net.branches.from_bus[closed], net.branches.to_bus[closed]
    graph = sp.coo_array((np.ones(closed.sum()), ends), shape=(net.n_bus, net.n_bus))
    return int(connected_components(graph, directed=False)[0])


def in_service(on: Bools, outages: Ints | None, size: int) -> Bools:
    """(size, len(on)): `on`, less each sample's outages."""
    mask = np.tile(np.append(on, False), (size, 1))
    if outages is not None:
        np.put_along_axis(mask, outages, False, axis=1)  # -1 lands in the spare column
    return mask[:, :-1]
