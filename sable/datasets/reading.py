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
from sable.datasets.layout import DATASET_VERSION, SOLVED, Batch, as_batch, columns_in_batch
from sable.errors import CaseWarning, InputError, SableWarning, require, warn
from sable.forking import cached_property
from sable.grid.network import Network
from sable.libraries import mapped
from sable.solving.inputs import counts_of
from sable.solving.options import solver_options
from sable.store.folder import Folder
from sable.store.manifest import MANIFEST
from sable.store.parts import SCENARIOS

_KEPT_BYTES = 2**30


def read(path: str | os.PathLike[str], *, partial: bool = False) -> "Dataset":
    """Open the folder that `write` or `sable dataset` made. Samples are read when they are used.

    With `partial`, an unfinished or damaged folder gives the samples of its sound parts.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a data set's folder, not {path!r}")
    path = Path(path).expanduser()
    if not path.is_dir():
        check_local(path)
        raise InputError(f"{path} is not a folder, and a data set is one")
    folder = Folder.open(path)
    manifest = folder.manifest
    if manifest.get("study") != "dataset":
        raise InputError(f"{path} is not a data set; a study's results open with read_results")
    version = manifest.get("dataset_version")
    if version not in range(1, DATASET_VERSION + 1):
        raise InputError(
            f"{path} is a data set of version {version}, but this Sable reads "
            f"versions up to {DATASET_VERSION}"
        )
    with warnings.catch_warnings(action="ignore", category=CaseWarning):  # given when it was loaded
        net = folder.read_grid()
    if manifest.get("axes") != counts_of(net):
        raise InputError(f"{path / MANIFEST} is damaged: its axes are not those of the grid")
    parts = folder.complete_chunks(partial)
    if partial:
        parts = list(filter(folder.is_sound, parts))
    if len(parts) < len(folder.chunks()):
        state = f"{path} has {len(parts)} of its {len(folder.chunks())} parts"
        if not parts:
            raise InputError(f"{state}; finish the run with --resume")
        warn(f"{state}, so some samples are left out", SableWarning)
    return Dataset(folder, net, parts)


def _beyond_defaults(net: Network, used: dict[str, Any]) -> dict[str, Any]:
    """Those of these options that a solver of this grid would not choose by itself."""
    needed: dict[str, Any] = {}
    if used.get("distributed_slack") is None and not used.get("share_outages"):
        # No sample loses its slack, so these rules have nothing to act on.
        used = {name: value for name, value in used.items() if name != "unit_rules"}
    # What "auto" means for p_limits depends on the others.
    for name in sorted(used, key=lambda name: name == "p_limits"):
        if not np.array_equal(used[name], getattr(solver_options(net, needed), name)):
            needed[name] = used[name]
    return needed


class Dataset:
    """What `read` and `write` return. `data[rows]` gives a `Batch` of those samples."""

    net: Network
    """The grid, from the folder's own tables."""
    options: dict[str, Any]
    """The keywords of a `Solver` or a layer that solves the samples as they were solved."""
    recipe: dict[str, Any]
    """The keywords of `write` that drew the samples."""

    def __init__(self, folder: Folder, net: Network, parts: list[range]) -> None:
        self._folder, self.net, self._parts = folder, net, parts
        self.recipe = {k: v for k, v in folder.manifest["scenarios"].items() if k != "count"}
        used = {} if self.recipe["optimum"] else folder.manifest["options"]
        self.options = _beyond_defaults(net, used)
        self._starts = np.cumsum([0, *map(len, parts)])
        self._kept: OrderedDict[int, Batch] = OrderedDict()
        self._columns: dict[str, list[str]] = {}
        """Those worth reading in each table, which are known once a part has been read."""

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
        tables = (self._folder.read_table(rows, SCENARIOS, ["status"]) for rows in self._parts)
        return np.concatenate([table["status"] for table in tables])

    @property
    def solved(self) -> Bools:
        """(len,)"""
        return np.asarray(self.status == SOLVED)

    def __getitem__(self, rows: Any) -> Batch:
        """A slice, positions or a mask. One number gives a batch of one."""
        chosen = self._positions(rows)
        part = self._part_of(chosen)
        order = np.argsort(part, kind="stable")
        whole = None
        for places in np.split(order, np.flatnonzero(np.diff(part[order])) + 1):
            number = int(part[places[0]]) if len(places) else 0
            batch = self._part(number)
            if whole is None:
                whole = _empty_like(batch, len(chosen))
            for target, source in zip(_arrays(whole), _arrays(batch), strict=True):
                target[places] = source[chosen[places] - self._starts[number]]
        assert whole is not None  # `np.split` gives at least one piece.
        return whole

    def batches(self) -> Iterator[Batch]:
        """Every sample in order, one part at a time and in fixed memory."""
        return map(self._read, self._parts)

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

        parts = self._part_of(self._solved_among(rows))
        return loader_of(graphs, parts, self._kept_parts // 2 or 1, batch_size, shuffle, options)

    def _solved_among(self, rows: Any) -> Ints:
        chosen = self._positions(slice(None) if rows is None else rows)
        return np.asarray(chosen[self.solved[chosen]])

    def _positions(self, rows: Any) -> Ints:
        count = len(self)
        if isinstance(rows, int | np.integer) and not isinstance(rows, bool):  # without listing all
            if not -count <= rows < count:
                raise IndexError(f"there is no sample {rows} among {count}")
            return np.array([rows % count])
        if not isinstance(rows, slice):
            rows = np.asarray(rows) if np.size(rows) else np.asarray(rows, int)
        chosen = np.arange(count)[rows]
        if np.ndim(chosen) > 1:
            raise IndexError(f"samples are chosen along one axis, not in shape {chosen.shape}")
        return np.atleast_1d(chosen)

    def _part_of(self, positions: Ints) -> Ints:
        return np.asarray(np.searchsorted(self._starts, positions, side="right") - 1)

    @cached_property
    def _kept_parts(self) -> int:
        """How many parts stay in memory."""
        size = sum(values.nbytes for values in _arrays(self._kept_part(0)))
        return max(2, int(_KEPT_BYTES // size))

    def _part(self, number: int) -> Batch:
        """The parts that were used last stay in memory."""
        most = self._kept_parts
        batch = self._kept_part(number)
        while len(self._kept) > most:
            self._kept.popitem(last=False)
        return batch

    def _kept_part(self, number: int) -> Batch:
        batch = self._kept.pop(number, None) or self._read(self._parts[number])
        self._kept[number] = batch
        return batch

    def _read(self, rows: range) -> Batch:
        tables = {
            table: self._folder.read_table(rows, table, self._columns.get(table))
            for table in self._folder.manifest["tables"]
        }
        self._columns = columns_in_batch(tables)
        return as_batch(self.net, tables)


def _arrays(batch: Batch) -> list[Any]:
    arrays = [batch.sample, batch.status, *batch.inputs.values(), *batch.outputs.values()]
    return arrays if batch.cost_scale is None else [*arrays, batch.cost_scale]


def _empty_like(batch: Batch, size: int) -> Batch:
    def empty(values: Any) -> Any:
        return np.empty((size, *values.shape[1:]), values.dtype)

    return Batch(**mapped(vars(batch), empty))
