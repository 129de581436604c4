"""Where scenarios come from. A source hands out chunks, which are small enough to send."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from sable.arguments import real_number, whole_number
from sable.arrays import Bools
from sable.errors import InputError, SableWarning, warn
from sable.grid.network import Network
from sable.scenarios.columnar import read_frame
from sable.scenarios.files import ScenarioFile, read_file
from sable.scenarios.quantities import COST_SCALE
from sable.scenarios.rows import Block
from sable.scenarios.sampling import sample_loads
from sable.scenarios.spool import Spool
from sable.studies.run.array_source import ArraySource
from sable.studies.run.chunks import Chunk, split
from sable.studies.run.progress import progress_bar


class Source(Protocol):
    count: int
    description: str
    units: str
    """What to tell a user whose loads are far too large."""
    inputs: Collection[str]
    """The names of those that the scenarios set."""

    def identity(self) -> dict[str, Any]:
        """JSON that differs whenever the scenarios do."""

    def scheduled_generators(self) -> Bools:
        """(n_gen,), or one value for all: those whose active power the scenarios set."""

    def chunks(self, size: int) -> Iterator[Chunk]: ...

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        """The chunks' labels alone; nothing if there are none."""


@dataclass(frozen=True)
class Samples:
    """`n` random load scenarios, as `sable.sample_loads` gives them, drawn chunk by chunk."""

    n: int
    spread: float = 0.1
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in (
            ("n", whole_number("the number of samples", self.n, least=1, most=2**62)),
            ("spread", real_number("spread", self.spread, least=0)),
            ("seed", whole_number("seed", self.seed, least=0, most=2**64 - 1)),
        ):
            object.__setattr__(self, name, value)


def open_source(
    net: Network, scenarios: Any, progress: bool | None, resources: ExitStack, costs: bool = False
) -> Source:
    """Check the scenarios in full. The source is usable until `resources` closes.

    A table may set generators' costs only for a caller that uses `costs`.
    """
    if isinstance(scenarios, Samples):
        if scenarios.spread > 1:
            turned = f"a spread of {scenarios.spread:g} turns loads into generation"
            warn(f"{turned}; {_Sampled.units}", SableWarning)
        return _Sampled(scenarios)
    if scenarios is None or isinstance(scenarios, Mapping):
        return ArraySource(net, scenarios or {})
    if isinstance(scenarios, str | os.PathLike):
        scenarios = ScenarioFile(scenarios)
    if isinstance(scenarios, ScenarioFile):
        name, blocks = str(scenarios.path), read_file(net, scenarios)
        title = os.path.basename(name)
    elif type(scenarios).__name__ == "DataFrame":
        name, title, blocks = "scenarios", "a DataFrame", read_frame(net, scenarios)
    else:
        raise InputError(
            "scenarios must be Samples, a path, a ScenarioFile, a DataFrame or a dict of arrays, "
            f"not {type(scenarios).__name__}"
        )
    with progress_bar("reading", None, progress) as advance:
        table = _Table(net, Spool(name, _counted(blocks, advance), resources), title)
    if COST_SCALE in table.inputs and not costs:
        raise InputError(f"{name}: a power flow has no use for {COST_SCALE}; delete those columns")
    return table


def _counted(blocks: Iterator[Block], advance: Callable[[int], Any]) -> Iterator[Block]:
    for block in blocks:
        advance(len(block.values))
        yield block


class _Sampled:
    units = "spread is a fraction, so 0.1 means 10 %"
    inputs: Collection[str] = ("pd", "qd")

    def __init__(self, samples: Samples) -> None:
        self._samples, self.count = samples, samples.n
        self.description = f"random loads, with spread {samples.spread:g} and seed {samples.seed}"

    def identity(self) -> dict[str, Any]:
        return {"kind": "samples", "spread": self._samples.spread, "seed": self._samples.seed}

    def scheduled_generators(self) -> Bools:
        return np.zeros(1, bool)

    def chunks(self, size: int) -> Iterator[Chunk]:
        for rows in split(self.count, size):
            yield Chunk(rows, partial(_sample, self._samples, rows))

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        return iter(())


def _sample(samples: Samples, rows: range, net: Network) -> dict[str, Any]:
    pd, qd = sample_loads(net, len(rows), samples.spread, samples.seed, first=rows.start)
    return {"pd": pd, "qd": qd}


class _Table:
    units = "the columns are in MW and MVAr, and a load_scale of 1 is the case's load"

    def __init__(self, net: Network, spool: Spool, description: str) -> None:
        self.description = description
        self._net, self._spool, self.count = net, spool, spool.count
        self.inputs: Collection[str] = spool.columns.input_names

    def identity(self) -> dict[str, Any]:
        return {"kind": "table", "hash": self._spool.digest}

    def scheduled_generators(self) -> Bools:
        return self._spool.columns.scheduled_generators(self._net)

    def chunks(self, size: int) -> Iterator[Chunk]:
        blocks = self._spool.read(size)
        for rows, (values, labels) in zip(split(self.count, size), blocks, strict=True):
            yield Chunk(rows, partial(self._spool.columns.inputs, values=values), labels)

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        return self._spool.labels(size)
