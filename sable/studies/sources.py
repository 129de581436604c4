"""Where scenarios come from. A source hands out chunks, which are small enough to send."""

import contextlib
import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sable.arguments import real_number, whole_number
from sable.arrays import Array, Bools, Floats, Ints
from sable.backends import batch_factor
from sable.errors import InputError, SableWarning, warn
from sable.grid.labels import Origin, origin_of, stated_positions
from sable.grid.network import Network
from sable.grid.terminals import refuse_parted_series
from sable.scenarios.cells import cell_text
from sable.scenarios.clock import Clock, open_clock
from sable.scenarios.columns import COST_SCALE
from sable.scenarios.files import ScenarioFile, read_table
from sable.scenarios.following import can_follow, follow_load, supplied_islands
from sable.scenarios.sampling import varied
from sable.scenarios.table import ScenarioTable
from sable.solver import Solver, model_of, solve_case_unlimited
from sable.solving.chronology import STATED
from sable.solving.inputs import (
    BUSBAR,
    CURVE_INPUTS,
    INPUTS,
    OUTAGES,
    Input,
    Inputs,
    batch_size,
    check_curves,
    checked_array,
    checked_busbars,
    checked_rows,
    counts_of,
    refuse_degrees,
)
from sable.store.parts import Part
from sable.studies.progress import progress_bar

# A chunk should fit a CPU's caches.
_ELEMENTS_IN_CHUNK, _FEWEST_IN_CHUNK = 2**21, 32
_ROWS_AT_ONCE = 256  # Arrays may be memory-mapped, so they are checked and hashed piece by piece.


class Chunk(NamedTuple):
    """The unit of work: one task on a thread or a cluster, and one part in a folder."""

    rows: range
    """The scenarios' numbers, from 0."""
    inputs: Callable[[Network], Inputs]
    """Makes the keywords of `Solver.solve`, wherever the chunk is solved."""
    labels: list[str] | None = None
    notes: Part | None = None
    """What the source wants stored with the part, for `Source.pass_over`."""

    @classmethod
    def of_arrays(cls, rows: range, arrays: Inputs, labels: list[str] | None = None) -> "Chunk":
        return cls(rows, partial(_as_given, arrays), labels)


def _as_given(arrays: Inputs, _: Network) -> Inputs:
    return arrays


def split(count: int, size: int) -> Iterator[range]:
    return (range(first, min(first + size, count)) for first in range(0, count, size))


def default_chunk_size(net: Network, device: str = "cpu") -> int:
    """A power of two that depends on no machine's size, so that sums round alike on any."""
    fitting = max(_ELEMENTS_IN_CHUNK // (net.n_bus + net.n_branch), _FEWEST_IN_CHUNK)
    fitting *= batch_factor(device)
    return 1 << (min(fitting, 8192).bit_length() - 1)


def inputs_for(solver: Solver, task: Chunk) -> Inputs:
    """A task's inputs, in such a form that a GPU keeps their results. It draws samples itself."""
    net, device = solver.net, model_of(solver).backend.shortcuts
    if device and isinstance(task.inputs, _Drawn):
        return task.inputs.around(*(device.upload(load[None])[0] for load in (net.pd, net.qd)))
    return kept_on_device(solver, task.inputs(net))


def kept_on_device(solver: Solver, inputs: Inputs) -> Inputs:
    """With `qd` on the solver's GPU, if it has one.

    Results live where any input does. The host never reads this one, as it may the others.
    """
    device = model_of(solver).backend.shortcuts
    if device is None:
        return inputs
    return inputs | {"qd": device.upload(inputs.get("qd", solver.net.qd[None]))}


class Source(ABC):
    """Scenarios that can be read in chunks, any number of times."""

    count: int
    description = ""
    units = ""
    """What to tell a user whose loads are far too large."""
    inputs: Collection[str] = ()
    """The names of those that the scenarios set."""
    clock: Clock | None = None
    """The scenarios' times, if `open_source` was asked for them and the labels are timestamps."""
    untimed = ""
    """Why there is no clock."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """JSON that differs whenever the scenarios do."""

    @abstractmethod
    def chunks(self, size: int) -> Iterator[Chunk]: ...

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        """The chunks' labels alone; nothing if there are none."""
        return iter(())

    def scheduled_generators(self) -> Bools:
        """(n_gen,), or one value for all: those whose active power the scenarios set."""
        return np.zeros(1, bool)

    def prepared(self, task: Chunk) -> Chunk:
        """A task as it is sent off. Each comes here or to `pass_over`, in their order."""
        return task

    def pass_over(self, task: Chunk, part: Part) -> None:  # noqa: B027
        """Take note of a task whose part is stored already."""

    def pick(self, net: Network, numbers: Collection[int], size: int) -> Iterator[Inputs]:
        """The inputs of single scenarios, in the order of their numbers."""
        waiting = sorted(numbers)
        for chunk in self.chunks(size) if waiting else ():
            rows = [number - chunk.rows.start for number in waiting if number in chunk.rows]
            inputs = chunk.inputs(net) if rows else {}
            for row in rows:
                yield {name: values[[row % len(values)]] for name, values in inputs.items()}
            if chunk.rows.stop > waiting[-1]:
                return


class DerivedSource(Source):
    """Another source with other `chunks`. All else is that source's, unless a subclass says so."""

    def __init__(self, source: Source) -> None:
        self.source, self.count, self.inputs = source, source.count, source.inputs
        self.description, self.units = source.description, source.units
        self.clock, self.untimed = source.clock, source.untimed

    def identity(self) -> dict[str, Any]:
        return self.source.identity()

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        return self.source.label_blocks(size)

    def scheduled_generators(self) -> Bools:
        return self.source.scheduled_generators()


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


@contextlib.contextmanager
def open_source(
    net: Network,
    scenarios: Any,
    progress: bool | None = None,
    *,
    follow_load: bool = False,
    timed: bool = False,
    timezone: str | None = None,
    costs: bool = False,
    controls: bool = False,
) -> Iterator[Source]:
    """Check a user's scenarios in full, and give a source that lasts as long as the block.

    Args:
        timed: Read the labels as timestamps, in `timezone` where they name no zone.
        costs: Let the scenarios set the generators' costs.
        controls: Pass on the positions that arrays of taps and shunts were made from.
    """
    with contextlib.ExitStack() as resources:
        source: Source
        if isinstance(scenarios, Samples):
            source = SampleSource(scenarios)
        elif scenarios is None or isinstance(scenarios, Mapping):
            source = ArraySource(net, scenarios or {}, costs=costs, controls=controls)
        else:
            source = _table_source(net, scenarios, progress, costs, resources)
        if follow_load:
            source = FollowingSource(net, source)
        if timed:
            source.clock, source.untimed = open_clock(source.label_blocks, timezone, resources)
        yield source


class SampleSource(Source):
    units = "spread is a fraction, so 0.1 means 10 %"
    inputs = ("pd", "qd")

    def __init__(self, samples: Samples) -> None:
        self.samples, self.count = samples, samples.n
        self.description = f"random loads, with spread {samples.spread:g} and seed {samples.seed}"
        if samples.spread > 1:
            turned = f"a spread of {samples.spread:g} turns loads into generation"
            warn(f"{turned}; {self.units}", SableWarning)

    def identity(self) -> dict[str, Any]:
        return {"kind": "samples", "spread": self.samples.spread, "seed": self.samples.seed}

    def chunks(self, size: int) -> Iterator[Chunk]:
        for rows in split(self.count, size):
            yield Chunk(rows, _Drawn(self.samples, rows))


@dataclass(frozen=True)
class _Drawn:
    """The `Chunk.inputs` of some samples."""

    samples: Samples
    rows: range

    def __call__(self, net: Network) -> Inputs:
        return self.around(net.pd, net.qd)

    def around(self, pd: Array, qd: Array) -> Inputs:
        """As `sample_loads`, in the memory where the case's (n_bus,) loads are."""
        how = self.samples.spread, self.samples.seed, self.rows
        return {"pd": varied(pd, *how, stream=0), "qd": varied(qd, *how, stream=1)}


class ArraySource(Source):
    """The arrays that `Solver.solve` takes. Memory-mapped ones stay on disk.

    With `labels`, there is a scenario for each, even if every array has one row.
    """

    units = "arrays are per unit, so divide MW and MVAr by net.base_mva"

    def __init__(
        self,
        net: Network,
        given: Mapping[str, Any],
        labels: Sequence[str] | None = None,
        costs: bool = False,
        controls: bool = False,
    ) -> None:
        known = INPUTS | ({COST_SCALE: Input("generator")} if costs else {})
        for name in given:
            if name not in known:
                raise InputError(
                    f"scenarios has the key {name!r}, but a dict of arrays takes {', '.join(known)}"
                )
        given = {name: value for name, value in given.items() if value is not None}
        self._arrays = {n: checked_array(net, n, known[n], each) for n, each in given.items()}
        self.inputs = list(given)
        self.description = f"arrays of {', '.join(given)}" if given else "the case as it stands"
        self.count = len(labels) if labels else batch_size(self._arrays)
        origin = origin_of(given.values(), self.count)
        for name, array in self._arrays.items():
            if not len(array):
                raise InputError(f"a study needs scenarios, but {name} has 0")
            if name in OUTAGES:
                checked_rows(counts_of(net), name, array)
            if name in (*CURVE_INPUTS, BUSBAR, "shift"):
                for rows in split(len(array), _ROWS_AT_ONCE):
                    _check_values(net, name, array[rows.start : rows.stop], rows.start, origin)
        self._labels = labels or origin.labels
        self._flat = [name for name in OUTAGES if name in given and np.ndim(given[name]) < 2]
        self._case_pg = net.pg
        stated = stated_positions(given) if controls else None
        self._stated = {} if stated is None else {STATED: stated}

    def identity(self) -> dict[str, Any]:
        # A list of single outages is hashed in the shape in which it was given.
        shapes = {name: self._arrays[name].shape[:1] for name in self._flat}
        identity = {"kind": "arrays", "hash": arrays_hash(self._arrays, shapes)}
        if self._labels is not None:
            texts = "\n".join(map(cell_text, self._labels)).encode(errors="replace")
            identity["labels"] = hashlib.sha256(texts).hexdigest()
        return identity

    def chunks(self, size: int) -> Iterator[Chunk]:
        labels = self.label_blocks(size)
        for rows in split(self.count, size):
            arrays = sliced(self._arrays | self._stated, rows)
            yield Chunk.of_arrays(rows, arrays, next(labels, None))

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        if self._labels is not None:
            for rows in split(self.count, size):
                yield list(map(cell_text, self._labels[rows.start : rows.stop]))

    def scheduled_generators(self) -> Bools:
        """Those whose `pg` differs from the case's in any scenario."""
        pg = self._arrays.get("pg", self._case_pg[None])
        same = np.isclose([pg.min(axis=0), pg.max(axis=0)], self._case_pg, rtol=1e-6)
        return np.asarray(~same.all(axis=0))


def _check_values(net: Network, name: str, values: Array, first: int, origin: Origin) -> None:
    """Refuse now what a solve would refuse later, in the scenarios from number `first` on."""
    if name == BUSBAR:
        refuse_parted_series(net, checked_busbars(values, first), origin.columns)
    elif name == "shift":
        refuse_degrees(net, values, first)
    else:
        check_curves({name: values}, True, first)


def sliced(arrays: Inputs, rows: range) -> Inputs:
    """These scenarios' rows, in memory. An array with one row holds for all."""
    return {
        name: np.asarray(
            array if len(array) == 1 else array[rows.start : rows.stop],
            np.int64 if name in OUTAGES else float,
        )
        for name, array in arrays.items()
    }


def arrays_hash(arrays: Mapping[str, NDArray[Any]], shapes: Mapping[str, Any] | None = None) -> str:
    """Of the names, shapes and values. `shapes` has those that replace an array's own."""
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(repr((name, (shapes or {}).get(name, array.shape))).encode())
        for rows in split(len(array), _ROWS_AT_ONCE):
            digest.update(array[rows.start : rows.stop].astype("<f8").tobytes())
    return digest.hexdigest()


def _table_source(
    net: Network,
    scenarios: Any,
    progress: bool | None,
    costs: bool,
    resources: contextlib.ExitStack,
) -> Source:
    if isinstance(scenarios, str | os.PathLike):
        scenarios = ScenarioFile(scenarios)
    if isinstance(scenarios, ScenarioFile):
        name, description = str(scenarios.path), os.path.basename(scenarios.path)
    elif type(scenarios).__name__ == "DataFrame":
        name, description = "scenarios", "a DataFrame"
    else:
        raise InputError(
            "scenarios must be Samples, a path, a ScenarioFile, a DataFrame or a dict of arrays, "
            f"not {type(scenarios).__name__}"
        )
    with progress_bar("reading", None, progress) as advance:
        table = read_table(net, scenarios, resources, advance)
    if COST_SCALE in table.columns.input_names and not costs:
        raise InputError(f"{name}: a power flow has no use for {COST_SCALE}; delete those columns")
    return TableSource(net, table, description)


class TableSource(Source):
    units = "the columns are in MW and MVAr, and a load_scale of 1 is the case's load"

    def __init__(self, net: Network, table: ScenarioTable, description: str) -> None:
        self._net, self.table = net, table
        self.count, self.description = table.count, description
        self.inputs = table.columns.input_names

    def identity(self) -> dict[str, Any]:
        return {"kind": "table", "hash": self.table.digest}

    def chunks(self, size: int) -> Iterator[Chunk]:
        blocks = self.table.read(size)
        for rows, (values, labels) in zip(split(self.count, size), blocks, strict=True):
            yield Chunk(rows, partial(self.table.columns.inputs, values=values), labels)

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        return self.table.labels(size)

    def scheduled_generators(self) -> Bools:
        return self.table.columns.scheduled_generators(self._net)


class FollowingSource(DerivedSource):
    """A source in which each island's generation keeps the case's proportion to its load.

    Generators that the scenarios set stay as set. The others make up the rest by one factor,
    within their limits.
    """

    def __init__(self, net: Network, source: Source) -> None:
        super().__init__(source)
        self.inputs = {*source.inputs, "pg"}
        able = can_follow(net)
        follows = able & ~source.scheduled_generators()
        if not able.any():
            warn("follow_load has no effect: no generator but the slack can follow", SableWarning)
        elif not follows.any():
            warn("follow_load has no effect: the scenarios set every generator", SableWarning)
        self._island = supplied_islands(net)
        # An island that has no load in the case has no proportion to keep.
        usual_load = np.bincount(self._island + 1, net.pd)[self._island + 1]
        self._follows = follows & (usual_load[net.gens.bus] > 0)
        self._surplus = _added_on_top(net, self._island, source.scheduled_generators())

    def chunks(self, size: int) -> Iterator[Chunk]:
        for chunk in self.source.chunks(size):
            inputs = partial(_following, chunk.inputs, self._follows, self._island, self._surplus)
            yield chunk._replace(inputs=inputs)


def _added_on_top(net: Network, island: Ints, is_set: Bools) -> Floats:
    """(n_gen,): at each slack, the power that it is scheduled to give but does not.

    A planner adds a project to a solved case without lowering any other schedule. That surplus is
    no part of what the load needs, or the others would have to replace the project at night. A
    surplus that is small beside any generator that the scenarios set has another cause, and stays.
    """
    surplus, is_set = np.zeros(net.n_gen), is_set & net.gens.on & (net.pg > 0)
    if is_set.any():
        unused = np.nan_to_num(net.pg - solve_case_unlimited(net).pg[0]) * net.gens.on
        for label in np.unique(island[net.gens.bus[is_set]]):
            here = island[net.gens.bus] == label
            if unused[here].sum() > net.pg[here & is_set].min() / 2:
                surplus[here] = unused[here]
    return surplus


@np.errstate(invalid="ignore", over="ignore")  # Such a scenario ends as INVALID_INPUT.
def _following(
    given: Callable[[Network], Inputs], follows: Bools, island: Ints, surplus: Floats, net: Network
) -> Inputs:
    inputs = given(net)
    pd = inputs.get("pd", net.pd[None])
    pg = np.where(follows, net.pg, inputs.get("pg", net.pg[None]))
    lowest = inputs.get("pg_min", net.gens.pg_min[None])
    highest = inputs.get("pg_max", net.gens.pg_max[None])
    pg = follow_load(net, pd, pg, follows, (lowest, highest), island=island, surplus=surplus)
    return inputs | {"pg": pg}
