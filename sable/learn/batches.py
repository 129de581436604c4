"""What `train` learns from: arrays, a data set, or any iterable of batches."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from sable.errors import InputError, some_of
from sable.grid.network import Network
from sable.layer.graphs import Scenario, Tensors, joined, scenarios_in, stacked
from sable.learn.points import blank
from sable.learn.problem import Problem
from sable.learn.questions import check_grid
from sable.learn.samples import CONDITIONS, SampleSet, with_conditions
from sable.optimum.reference import Optimum
from sable.solving.inputs import OUTAGES

# An iterator can be read only once, so its batches are kept, up to this many bytes.
KEPT_BYTES = 2**30

# A network is fitted to an even selection of a loader's samples, of at most this many bytes.
EXAMPLE_BYTES = 2**28

_SET_POINTS = ("pg", "vg")


@dataclass(frozen=True)
class Labelled:
    """Samples with their labels, which are NaN for a sample that has none."""

    samples: SampleSet
    labels: Tensors = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, rows: Any) -> "Labelled":
        return Labelled(self.samples[rows], {name: x[rows] for name, x in self.labels.items()})

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (*self.samples.tensors.values(), *self.labels.values()))

    def copied(self, step: int = 1) -> "Labelled":
        """Every `step`-th sample, in memory of its own."""
        return self[torch.arange(0, len(self), step, device=self.samples.pd.device)]

    def like(self, other: "Labelled", net: Network) -> "Labelled":
        """With all the conditions and labels of `other`, and lists of outages at least as wide."""
        tensors = with_conditions(net, self.samples, other.samples.conditions).tensors
        for name in other.samples.conditions.keys() & set(OUTAGES):
            tensors[name] = joined(name, [tensors[name], other.samples.tensors[name][:0]])
        absent = {
            name: values.new_full((len(self), *values.shape[1:]), torch.nan)
            for name, values in other.labels.items()
            if name not in self.labels
        }
        return Labelled(SampleSet(tensors), self.labels | absent)


class Shuffled:
    """Samples in memory, which each epoch takes in another order."""

    def __init__(self, whole: Labelled, batch_size: int) -> None:
        if len(whole) == 0:
            raise InputError("there are no loads to train on")
        self.examples, self._batch_size = whole, batch_size
        self.outages = whole.samples
        self.count, self.steps = len(whole), -(-len(whole) // batch_size)

    def epoch(self, random: np.random.Generator) -> Iterator[Labelled]:
        order = torch.from_numpy(random.permutation(self.count))
        rows = order.to(self.examples.samples.pd.device).split(self._batch_size)
        return (self.examples[each] for each in rows)

    def digest(self) -> str:
        """Names a training set. FP32 hides the last bits, in which two machines may differ."""
        digest, samples = hashlib.sha256(), self.examples.samples
        tensors = samples.pd, samples.qd, *samples.conditions.values()
        for values in (*tensors, *self.examples.labels.values()):
            for rows in values.split(1024):
                digest.update(rows.float().numpy(force=True).tobytes())
        return digest.hexdigest()


class Streamed:
    """The user's own batches, in their own order. A first pass finds out what they hold."""

    def __init__(self, reader: "Reader", source: Iterable[Any], first: Iterator[Labelled]) -> None:
        self._reader, self._source = reader, source
        self._kept: list[Labelled] | None = [] if isinstance(source, Iterator) else None
        self.count = self.steps = self._sum = 0
        chosen: list[Labelled] = []
        self._rows_out: dict[str, set[int]] = {name: {-1} for name in OUTAGES}
        kept_bytes = chosen_bytes = 0
        stride = 1
        for batch in first:
            self.count += len(batch)
            self.steps += 1
            self._sum += _sum_of_hashes(batch)
            self._note_outages(batch)
            if self._kept is not None:
                self._kept.append(batch.copied())
                kept_bytes += batch.nbytes
            if kept_bytes > KEPT_BYTES:
                raise InputError(
                    f"a {type(source).__name__} can be read only once, so its batches are kept in "
                    f"memory. This one is too long for that, with over {self.count:,} samples. "
                    "Pass a loader, or any object whose __iter__ gives one epoch's batches"
                )
            chosen.append(batch.copied(stride))
            chosen_bytes += chosen[-1].nbytes
            if chosen_bytes > EXAMPLE_BYTES:
                chosen, stride = [_together(reader.net, chosen).copied(2)], 2 * stride
                chosen_bytes = chosen[0].nbytes
        self.examples = _together(reader.net, chosen)

    @property
    def outages(self) -> SampleSet:
        """Lists as wide as the examples', which hold every row that has been out so far."""
        lists = {}
        for name in self.examples.samples.conditions.keys() & set(OUTAGES):
            width = self.examples.samples.tensors[name].shape[1]
            lists[name] = torch.tensor(sorted(self._rows_out[name]))[:, None].expand(-1, width)
        return SampleSet(lists)

    def _note_outages(self, batch: Labelled) -> None:
        for name in batch.samples.conditions.keys() & set(OUTAGES):
            self._rows_out[name].update(batch.samples.tensors[name].unique().tolist())

    def epoch(self, random: np.random.Generator) -> Iterator[Labelled]:
        batches = self._reader.each(self._source) if self._kept is None else self._kept
        known, is_empty = self.examples.samples.conditions, True
        for batch in batches:
            is_empty = False
            for name in batch.samples.conditions.keys() - known.keys():
                raise InputError(f"a batch has {name}, but none had it in the first pass")
            self._note_outages(batch)
            yield batch.like(self.examples, self._reader.net)
        if is_empty:
            raise InputError(
                f"the {type(self._source).__name__} gave its batches only once. Pass iter() of it, "
                "and they are kept for every epoch"
            )

    def digest(self) -> str:
        """It does not depend on the order, since a loader may shuffle."""
        return f"{self._sum % 2**256:064x}"


Batches = Shuffled | Streamed
"""Each has `count` samples in an epoch of `steps` batches. `examples` are all or many of them, and
`outages` are samples that take out whatever any of them does."""


def batches_of(problem: Problem, data: Any, batch_size: int) -> Batches:
    """Single samples and whole data sets are put in batches here. Batches stay as they come."""
    reader = Reader(problem)
    if hasattr(data, "recipe"):  # `sable.datasets` builds on this package, so it is not imported.
        return Shuffled(_together(problem.net, list(reader.each(data.batches()))), batch_size)
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        data = _Indexed(data)
    if isinstance(data, Mapping) or hasattr(data, "scenarios") or hasattr(data, "scenario"):
        return Shuffled(reader.read(data), batch_size)
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise InputError(
            "train takes pd and qd, a data set from sable.datasets.read, or an iterable of "
            f"batches, not a {type(data).__name__}"
        )
    parts = reader.each(data)
    first = next(parts, None)
    if first is None:
        raise InputError("there are no loads to train on")
    parts = itertools.chain([first], parts)
    if reader.met_single:
        return Shuffled(_together(problem.net, [part.copied() for part in parts]), batch_size)
    return Streamed(reader, data, parts)


class _Indexed:
    """A torch `Dataset` has a length, but need not raise an `IndexError` beyond it."""

    def __init__(self, items: Any) -> None:
        self._items = items

    def __iter__(self) -> Iterator[Any]:
        return (self._items[position] for position in range(len(self._items)))


class Reader:
    """Checks a batch in any of its forms, and brings it to one."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.net = problem, problem.net
        self._known: set[Any] = set()
        self.met_single = False
        """Whether it has read a sample that was in no batch."""

    def each(self, source: Iterable[Any]) -> Iterator[Labelled]:
        for number, item in enumerate(source):
            try:
                batch = self.read(item)
            except InputError as error:
                raise InputError(f"in batch {number}: {error}") from error
            if len(batch):
                yield batch

    def read(self, item: Any) -> Labelled:
        if hasattr(item, "scenario"):
            given = self._of_graphs(item)
        elif hasattr(item, "scenarios"):
            given = self._of_data_set(item)
        elif isinstance(item, Mapping):
            given = dict(item)
        elif isinstance(item, tuple | list) and len(item) == 2:
            given = dict(zip(("pd", "qd"), item, strict=True))
        else:
            raise InputError(
                "a batch is a pair (pd, qd), a dict of loads and conditions, or a data set's batch "
                f"or graphs, not this {type(item).__name__}"
            )
        pd, qd, labels = (given.pop(name, None) for name in ("pd", "qd", "labels"))
        checked = self._problem._checked_samples(pd, qd, given).tensors
        is_single = np.ndim(pd) == 1 and len(checked["pd"]) == 1
        self.met_single |= is_single
        for name, values in checked.items():
            rows = (~values.isfinite().all(dim=1)).nonzero()[:, 0].tolist()
            if rows:
                raise InputError(f"{name} is not finite in row {some_of(rows)}")
        samples = SampleSet({name: values.detach() for name, values in checked.items()})
        return Labelled(samples, _checked_labels(labels, samples, is_single))

    def _of_graphs(self, batch: Any) -> dict[str, Any]:
        scenarios, device = scenarios_in(batch), batch.gen_index.device
        self.met_single |= isinstance(batch.scenario, Scenario)
        for each in scenarios:
            if each.grid.key not in self._known:
                check_grid(self.net, each.grid.net, "a graph")
                self._known.add(each.grid.key)
        given = {name: x for name, x in batch.inputs.items() if name not in _SET_POINTS}
        given |= stacked(scenarios, "costs", device)
        return given | {"labels": _of_optima(batch.outputs)}

    def _of_data_set(self, batch: Any) -> dict[str, Any]:
        check_grid(self.net, batch.net, "the data set")
        given = {name: x[batch.solved] for name, x in batch.scenarios.items()}
        outputs = {name: torch.from_numpy(x[batch.solved]) for name, x in batch.outputs.items()}
        return given | {"labels": _of_optima(outputs)}


def _of_optima(outputs: Tensors) -> Tensors:
    """Only an optimum is a label, and only that has a cost. A power flow's dispatch is random."""
    if "cost" not in outputs:
        return {}
    is_optimum = outputs["cost"].isfinite()
    return {name: blank(x, is_optimum) for name, x in outputs.items()}


def _checked_labels(labels: Any, samples: SampleSet, is_single: bool) -> Tensors:
    if isinstance(labels, Optimum):
        labels = {name: getattr(labels, name) for name in ("cost", "pg", "qg", "vm", "va")}
        is_single = False
    if not isinstance(labels, Mapping | None):
        raise InputError(f"labels must be a dict or an Optimum, not a {type(labels).__name__}")
    checked = {}
    for name, given in sorted((labels or {}).items()):
        values = given.detach() if isinstance(given, Tensor) else torch.tensor(np.asarray(given))
        values = values[None] if is_single else values
        if values.shape[:1] != (len(samples),):
            raise InputError(
                f"the label {name} has shape {tuple(values.shape)}, but there are "
                f"{len(samples)} samples"
            )
        checked[name] = values.to(samples.pd)
    return checked


def _together(net: Network, parts: list[Labelled]) -> Labelled:
    """All in one, with every condition and label that any has."""
    if not parts:
        raise InputError("there are no loads to train on, as no sample is solved")
    tensors = {name: x for part in parts for name, x in part.samples.tensors.items()}
    labels = {name: x for part in parts for name, x in part.labels.items()}
    parts = [part.like(Labelled(SampleSet(tensors), labels), net) for part in parts]
    return Labelled(
        SampleSet(
            {name: joined(name, [p.samples.tensors[name] for p in parts]) for name in tensors}
        ),
        {name: torch.cat([part.labels[name] for part in parts]) for name in sorted(labels)},
    )


def _sum_of_hashes(batch: Labelled) -> int:
    """Of each sample by itself, and without what only fills a table."""
    tensors = batch.samples.tensors
    named = {name: tensors[name] for name in ("pd", "qd", *CONDITIONS) if name in tensors}
    digests = [hashlib.sha256() for _ in range(len(batch))]
    for name, values in (*named.items(), *batch.labels.items()):
        rows = values.reshape(len(batch), -1).float().numpy(force=True)
        for digest, row in zip(digests, rows, strict=True):
            given = row[row >= 0] if name in OUTAGES else row[~np.isnan(row)]
            if len(given):
                digest.update(name.encode() + given.tobytes())
    return sum(int.from_bytes(digest.digest()) for digest in digests)
