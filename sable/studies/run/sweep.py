"""Every contingency in every scenario, cut into tasks and each task into calls of the solver.

A task is a block of scenarios with a block of contingencies. Tasks are numbered by the pairs that
come before them, with the scenarios outermost, so that a source is read once and in order.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.grid.network import Network
from sable.scenarios.contingencies.contingency import Contingency
from sable.solving.inputs import INPUTS, Inputs
from sable.studies.run.chunks import Chunk, split

# Scenarios that share an outage also share its factors, which halves their cost. That repays a call
# for each contingency from about this many scenarios, and this many buses and branches in all.
_SHARING_SCENARIOS, _SHARING_ELEMENTS = 32, 100_000
# Each task also solves its scenarios with no outage, which should be a small part of its work.
_LEAST_CONTINGENCIES = 16


class ContingencySweep:
    """`size` is the most power flows in one call."""

    def __init__(
        self, net: Network, contingencies: Sequence[Contingency], scenarios: int, size: int
    ) -> None:
        self.contingencies, self.count = contingencies, scenarios * len(contingencies)
        self.n_scenarios, self._size, self._elements = scenarios, size, net.n_bus + net.n_branch
        self.scenario_block = min(scenarios, size)
        least = _LEAST_CONTINGENCIES if scenarios > 1 else 1
        self.contingency_block = max(size // self.scenario_block, least)
        self.outages = {
            "outage": _padded([each.branches for each in contingencies]),
            "gen_outage": _padded([each.generators for each in contingencies]),
        }

    @property
    def n_tasks(self) -> int:
        of_scenarios = -(-self.n_scenarios // self.scenario_block)
        return of_scenarios * -(-len(self.contingencies) // self.contingency_block)

    def identity(self) -> dict[str, Any]:
        """JSON that differs whenever the tasks do. A name changes no result."""
        members = json.dumps([each[1:] for each in self.contingencies], default=_in_digits)
        return {
            "contingencies_hash": hashlib.sha256(members.encode()).hexdigest(),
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

    def calls(self, contingencies: range, scenarios: int) -> Iterator[range]:
        """The contingencies of each call."""
        sharing = scenarios >= max(_SHARING_SCENARIOS, _SHARING_ELEMENTS / self._elements)
        for block in split(len(contingencies), 1 if sharing else max(1, self._size // scenarios)):
            yield contingencies[block.start : block.stop]

    def inputs(self, net: Network, given: Inputs, scenarios: int, block: range) -> Inputs:
        """All the scenarios under the first contingency, then under the second, and so on."""
        inputs = {name: _repeated(array, len(block)) for name, array in given.items()}
        for name, table in self.outages.items():
            rows = table[block.start : block.stop]
            rows = rows if len(block) == 1 else np.repeat(rows, scenarios, axis=0)
            own = inputs.get(name, rows[:, :0])
            size = max(len(own), len(rows))
            inputs[name] = np.hstack([np.broadcast_to(x, (size, x.shape[1])) for x in (own, rows)])
        changed: dict[str, Floats] = {}

        def of_bus(name: str, k: int, bus: int) -> Floats:
            """A view of the values under the block's k-th contingency."""
            if name not in changed:
                case = INPUTS[name].case
                values = inputs[name] if name in inputs or case is None else case(net)[None]
                size = len(values) if len(block) == 1 else len(block) * scenarios
                changed[name] = np.array(np.broadcast_to(values, (size, *values.shape[1:])), float)
            return changed[name][k * scenarios : (k + 1) * scenarios, bus]

        for k, contingency in enumerate(self.contingencies[block.start : block.stop]):
            for bus, *lost in contingency.loads:
                for name, share in zip(("pd", "qd"), lost, strict=True):
                    of_bus(name, k, bus)[:] *= 1 - share
                if "zip_load" in inputs:
                    of_bus("zip_load", k, bus)[:] *= np.subtract(1, lost)
            for bus, admittance in contingency.shunts:
                is_whole = np.isclose(admittance, net.buses.shunt[bus], atol=0)
                for name, part in (("gs", admittance.real), ("bs", admittance.imag)):
                    values = of_bus(name, k, bus)
                    values[:] = 0 if is_whole else values - part  # a scenario may set another
        return inputs | changed


def _padded(groups: list[tuple[int, ...]]) -> Ints:
    width = max(map(len, groups))
    return np.array([[*rows, *[-1] * (width - len(rows))] for rows in groups], np.int64)


def _repeated(array: Any, times: int) -> Any:
    return array if 1 in (len(array), times) else np.concatenate([array] * times)


def _in_digits(number: Any) -> Any:
    return [number.real, number.imag] if isinstance(number, complex) else number.item()
