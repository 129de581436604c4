"""Let generation follow each scenario's load, so that the slack does not carry every change."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import SableWarning, warn
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.grid.validation import islands
from sable.studies.run.chunks import Chunk
from sable.studies.run.sources import Source


def can_follow(net: Network) -> Bools:
    """(n_gen,): those that produce power, and can be told to produce more or less."""
    able: Bools = net.gens.on & (net.gens.kind == GeneratorKind.GENERATOR) & (net.pg > 0)
    if net.source_format == "pandapower":  # static generators are wind, sun and the like
        able &= net.gens.regulates
    return able


def supplied_islands(net: Network) -> Ints:
    """(n_bus,): a label for each island, and -1 at isolated buses."""
    return np.where(net.buses.kind != BusKind.ISOLATED, islands(net.n_bus, net.branches), -1)


class Following:
    """A source in which each island's generation keeps the case's proportion to its load.

    Generators that the scenarios set stay as set. The others make up the rest by one factor.
    """

    def __init__(self, net: Network, source: Source) -> None:
        self._source, self.count, self.units = source, source.count, source.units
        self.description = source.description
        self.inputs: Collection[str] = {*source.inputs, "pg"}
        able = can_follow(net)
        self._follows: Bools = able & ~source.scheduled_generators()
        if not self._follows.any():
            reason = (
                "the scenarios set every generator" if able.any() else "only a slack can follow"
            )
            warn(f"follow_load has no effect: {reason}", SableWarning)
        self._island = supplied_islands(net)

    def identity(self) -> dict[str, Any]:
        return self._source.identity()

    def scheduled_generators(self) -> Bools:
        return self._source.scheduled_generators() | self._follows

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        return self._source.label_blocks(size)

    def chunks(self, size: int) -> Iterator[Chunk]:
        for chunk in self._source.chunks(size):
            yield chunk._replace(inputs=partial(_inputs, chunk.inputs, self._follows, self._island))


@np.errstate(invalid="ignore", over="ignore")  # such a scenario ends as INVALID_INPUT
def _inputs(
    given: Callable[[Network], dict[str, Any]], follows: Bools, island: Ints, net: Network
) -> dict[str, Any]:
    inputs = given(net)
    pd, scheduled = inputs.get("pd", net.pd[None]), inputs.get("pg", net.pg[None])
    pg: Floats = np.array(np.broadcast_to(scheduled, (max(len(pd), len(scheduled)), net.n_gen)))
    for label in np.unique(island[net.gens.bus[follows]]):
        buses = island == label
        running = net.gens.on & buses[net.gens.bus]
        if (usual_load := net.pd[buses].sum()) > 0:
            wanted = net.pg[running].sum() * pd[:, buses].sum(axis=1) / usual_load
            left = wanted - pg[:, running & ~follows].sum(axis=1)
            case = net.pg[running & follows]
            pg[:, running & follows] = np.outer(np.maximum(left, 0) / case.sum(), case)
    return inputs | {"pg": pg}
