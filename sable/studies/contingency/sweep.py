"""Every contingency in every scenario, cut into tasks and each task into calls of the solver.

A task is a block of scenarios with a block of contingencies. Tasks are numbered by the pairs that
come before them, with the scenarios outermost, so that a source is read once and in order.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from sable.arrays import Ints
from sable.grid.network import Network
from sable.scenarios.applying import applied, changes_of
from sable.scenarios.contingencies import Contingency
from sable.scenarios.single_parts import SingleTrips
from sable.solving.inputs import Inputs
from sable.studies.sources import Chunk, split

# Scenarios that share an outage also share its factors, which halves their cost. That repays a call
# for each contingency from about this many scenarios, and this many buses and branches in all.
_SHARING_SCENARIOS, _SHARING_ELEMENTS = 32, 100_000
# Each task also solves its scenarios with no outage, which should be a small part of its work.
_LEAST_CONTINGENCIES = 16


class ContingencySweep:
    """`size` is the most power flows in one call."""

    def __init__(
        self,
        net: Network,
        contingencies: Sequence[Contingency],
        scenarios: int,
        size: int,
        trips: SingleTrips,
    ) -> None:
        self.trips, ties = trips, set(net.branches.ties.tolist())
        self._apart = {
            k for k, each in enumerate(contingencies) if ties & {*each.branches} or each.closed
        }
        self.contingencies, self.count = contingencies, scenarios * len(contingencies)
        self.n_scenarios, self.size, self._elements = scenarios, size, net.n_bus + net.n_branch
        self.scenario_block = min(scenarios, size)
        least = _LEAST_CONTINGENCIES if scenarios > 1 else 1
        self.contingency_block = max(size // self.scenario_block, least)

    @property
    def n_tasks(self) -> int:
        of_scenarios = math.ceil(self.n_scenarios / self.scenario_block)
        return of_scenarios * math.ceil(len(self.contingencies) / self.contingency_block)

    def identity(self) -> dict[str, Any]:
        """JSON that differs whenever the tasks do. A name changes no result."""
        # The later fields count only where they are used, so that stored runs keep their hash.
        listed = [
            each[1:] if not each.only_trips else each[1:7] if each.single_loads else each[1:6]
            for each in self.contingencies
        ]
        digest = hashlib.sha256(json.dumps(listed, default=_in_digits).encode())
        for series in self.trips.series.values():
            digest.update(series.tobytes())
        return {
            "contingencies_hash": digest.hexdigest(),
            "contingency_block": self.contingency_block,
        }

    def tasks(self, scenario_chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in scenario_chunks:
            before, width = chunk.rows.start * len(self.contingencies), len(chunk.rows)
            for block in split(len(self.contingencies), self.contingency_block):
                pairs = range(before + block.start * width, before + block.stop * width)
                yield Chunk(pairs, chunk.inputs, None if block.start else chunk.labels)

    def locate(self, pairs: range) -> tuple[range, range]:
        """A task's scenarios and contingencies."""
        block, within = divmod(pairs.start, self.scenario_block * len(self.contingencies))
        start = block * self.scenario_block
        width = min(self.scenario_block, self.n_scenarios - start)
        first = within // width
        return range(start, start + width), range(first, first + len(pairs) // width)

    def shares_factors(self, scenarios: int) -> bool:
        """Whether so many scenarios repay a call for each contingency."""
        return scenarios >= max(_SHARING_SCENARIOS, _SHARING_ELEMENTS / self._elements)

    def calls(self, contingencies: range, scenarios: int, full: bool = False) -> Iterator[range]:
        """The contingencies of each call. A GPU gains most from calls of the `full` size."""
        sharing = not full and self.shares_factors(scenarios)
        for block in split(len(contingencies), 1 if sharing else max(1, self.size // scenarios)):
            # One that opens a tie or closes a branch needs a model of its own, and so its own call.
            numbers = contingencies[block.start : block.stop]
            for _, alike in groupby(numbers, lambda k: k if k in self._apart else -1):
                own = list(alike)
                yield range(own[0], own[-1] + 1)

    def inputs(self, net: Network, given: Inputs, scenarios: Ints, block: Sequence[int]) -> Inputs:
        """All these scenarios under the first contingency, then under the second, and so on."""
        changes = changes_of(net, [self.contingencies[number] for number in block])
        if len(block) == 1:
            changed = applied(changes, given, np.zeros(1, np.int64))
        else:
            which = np.repeat(np.arange(len(block)), len(scenarios))
            inputs = {
                name: values if len(values) == 1 else np.concatenate([values] * len(block))
                for name, values in given.items()
            }
            # An empty list of outages gives the batch its size, even if nothing else changes.
            no_outage = np.empty((len(which), 0), np.int64)
            changed = {"outage": no_outage} | applied(changes, inputs, which)
        self.trips.mend(net, given, changed, scenarios, block)
        return changed


def _in_digits(number: Any) -> Any:
    return [number.real, number.imag] if isinstance(number, complex) else number.item()
