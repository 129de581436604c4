"""Open a data set, and read any of its samples."""

import os
import warnings
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sable.arrays import Bools, Ints
from sable.atomic import check_local
from sable.datasets.folder import DatasetFolder
from sable.datasets.layout import DATASET_VERSION, SOLVED, Batch
from sable.errors import CaseWarning, InputError, SableWarning, require, warn
from sable.forking import cached_property
from sable.grid.network import Network
from sable.solving.inputs import counts_of
from sable.store.manifest import MANIFEST, read_manifest

_KEPT_BYTES = 2**30


def read(path: str | os.PathLike[str], *, partial: bool = False) -> "Dataset":
    """Open the folder that `write` or `sable dataset` made. Samples are read when they are used.

    With `partial`, an unfinished or damaged folder gives the samples of its sound parts.
    """
    require("pyarrow.parquet", "graphs")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a data set's folder, not {path!r}")
    if not (path := Path(path).expanduser()).is_dir():
        check_local(path)
        raise InputError(f"{path} is not a folder, and a data set is one")
    manifest = read_manifest(path)
    if manifest.get("study") != "dataset":
        raise InputError(f"{path} is not a data set; a study's results open with read_results")
    if (version := manifest.get("dataset_version")) != DATASET_VERSION:
        raise InputError(
            f"{path} is a data set of version {version}, but this Sable reads version "
            f"{DATASET_VERSION}"
        )
    folder = DatasetFolder(path, manifest)
    with warnings.catch_warnings(action="ignore", category=CaseWarning):  # given when it was loaded
        net = folder.read_grid()
    if manifest.get("axes") != counts_of(net):
        raise InputError(f"{path / MANIFEST} is damaged: its axes are not those of the grid")
    chunks = list(folder.chunks())
    found = [rows for rows in chunks if (folder.note_of(rows) if partial else folder.has(rows))]
    if len(found) < len(chunks):
        state = f"{path} has {len(found)} of its {len(chunks)} parts"
        if not (partial and found):
            raise InputError(
                f"{state}; finish the run with --resume" + ", or pass partial=True" * bool(found)
            )
        warn(f"{state}, so some samples are left out", SableWarning)
    return Dataset(folder, net, found)


class Dataset:
    """What `read` and `write` return. `data[rows]` gives a `Batch` of those samples."""

    net: Network
    """The grid, from the folder's own tables."""
    options: dict[str, Any]
    """The keywords of a `Solver` or a layer that solves the samples as they were solved."""
    recipe: dict[str, Any]
    """The keywords of `write` that drew the samples."""

    def __init__(self, folder: DatasetFolder, net: Network, parts: list[range]) -> None:
        self._folder, self.net, self._parts = folder, net, parts
        self.recipe = {k: v for k, v in folder.manifest["scenarios"].items() if k != "count"}
        self.options = {} if self.recipe["optimum"] else dict(folder.manifest["options"])
        self._starts = np.cumsum([0, *map(len, parts)])
        self._kept: OrderedDict[int, Batch] = OrderedDict()

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __repr__(self) -> str:
        kind = "optima" if self.recipe["optimum"] else "power flows"
        return f"<Dataset of {len(self):,} {kind} on {self.net.name}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": OrderedDict()}

    @cached_property
    def status(self) -> Any:
        """(len,) texts: "CONVERGED", or why the sample has no answer."""
        return np.concatenate([self._folder.read_status(rows) for rows in self._parts])

    @property
    def solved(self) -> Bools:
        """(len,)"""
        return np.asarray(self.status == SOLVED)

    def __getitem__(self, rows: Any) -> Batch:
        """A slice, positions or a mask. One number gives a batch of one."""
        chosen = positions(self, rows)
        part = part_of(self, chosen)
        order = np.argsort(part, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(part[order])) + 1)
        whole: dict[Any, Any] = {}
        for group in groups:
            number = int(part[group[0]]) if len(group) else 0
            for key, values in _arrays(self._part(number)).items():
                if key not in whole:
                    whole[key] = np.empty((len(chosen), *values.shape[1:]), values.dtype)
                whole[key][group] = values[chosen[group] - self._starts[number]]
        named = (
            {key[1]: values for key, values in whole.items() if key[0] == kind}
            for kind in ("inputs", "outputs", "")
        )
        inputs, outputs, others = named
        return Batch(inputs=inputs, outputs=outputs, **others)

    def batches(self) -> Iterator[Batch]:
        """Every sample in order, one part at a time and in fixed memory."""
        return map(self._folder.read_batch, self._parts)

    def graphs(self, rows: Any = None) -> Any:
        """A PyTorch Geometric `Dataset` of the solved samples among `rows`; by default all."""
        require("torch_geometric", "graphs")
        from sable.datasets.graphs import Graphs

        return Graphs(self, self._solved_among(rows))

    def loader(
        self, batch_size: int = 32, *, rows: Any = None, shuffle: bool = False, **options: Any
    ) -> Any:
        """A PyTorch Geometric `DataLoader` of `graphs(rows)`, which takes the further `options`.

        It shuffles among as many parts as fit in memory, so an epoch reads each part once.
        """
        graphs = self.graphs(rows)
        from sable.datasets.graphs import loader_of

        parts = part_of(self, self._solved_among(rows))
        return loader_of(graphs, parts, self._kept_parts // 2 or 1, batch_size, shuffle, options)

    def _solved_among(self, rows: Any) -> Ints:
        chosen = positions(self, slice(None) if rows is None else rows)
        return np.asarray(chosen[self.solved[chosen]])

    @cached_property
    def _kept_parts(self) -> int:
        size = sum(values.nbytes for values in _arrays(self._read(0)).values())
        return max(2, int(_KEPT_BYTES // size))

    def _part(self, number: int) -> Batch:
        """The parts that were used last stay in memory."""
        most = self._kept_parts
        batch = self._read(number)
        while len(self._kept) > most:
            self._kept.popitem(last=False)
        return batch

    def _read(self, number: int) -> Batch:
        batch = self._kept.pop(number, None) or self._folder.read_batch(self._parts[number])
        self._kept[number] = batch
        return batch


def positions(data: Dataset, rows: Any) -> Ints:
    if isinstance(rows, int | np.integer) and not isinstance(rows, bool):  # without listing all
        if not -len(data) <= rows < len(data):
            raise IndexError(f"there is no sample {rows} among {len(data)}")
        return np.array([rows % len(data)])
    chosen = np.arange(len(data))[rows if isinstance(rows, slice) else _as_index(rows)]
    if np.ndim(chosen) > 1:
        raise IndexError(f"samples are chosen along one axis, not in shape {chosen.shape}")
    return np.atleast_1d(chosen)


def part_of(data: Dataset, chosen: Ints) -> Ints:
    return np.asarray(np.searchsorted(data._starts, chosen, side="right") - 1)


def _as_index(rows: Any) -> Any:
    index = np.asarray(rows)
    return index if index.size else index.astype(int)


def _arrays(batch: Batch) -> dict[tuple[str, str], Any]:
    others = {name: getattr(batch, name) for name in ("sample", "status", "cost_scale")}
    kinds = {"inputs": batch.inputs, "outputs": batch.outputs, "": others}
    return {
        (kind, name): values
        for kind, arrays in kinds.items()
        for name, values in arrays.items()
        if values is not None
    }
