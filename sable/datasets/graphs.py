"""A data set as PyTorch Geometric's `Dataset` and `DataLoader`."""

from collections.abc import Iterator
from typing import Any

import torch
from torch_geometric.data import Dataset
from torch_geometric.loader import DataLoader

from sable.arguments import one_of, whole_number
from sable.arrays import Ints
from sable.errors import InputError
from sable.learn.graphs import Graph, GraphMaker


class Graphs(Dataset):
    """The samples at these `positions` of a `sable.datasets.Dataset`."""

    def __init__(self, source: Any, positions: Ints) -> None:
        super().__init__()
        self._source, self._positions = source, positions
        self._optima = bool(source.recipe["optimum"])
        self._maker = GraphMaker(source.net, source.options, self._optima)

    def len(self) -> int:
        return len(self._positions)

    def get(self, index: int) -> Graph:
        batch = self._source[self._positions[index]]
        return self._maker.graph(
            batch.inputs | batch.scenarios,
            batch.outputs,
            sample=torch.from_numpy(batch.sample),
            optimal=torch.tensor([self._optima]),
        )


class _ShuffledByParts(torch.utils.data.Sampler[int]):
    """Takes the parts in random order, `width` at a time, and shuffles their samples together."""

    def __init__(self, parts: Ints, width: int, generator: torch.Generator | None) -> None:
        self._parts, self._width, self._generator = torch.from_numpy(parts), width, generator

    def __len__(self) -> int:
        return len(self._parts)

    def __iter__(self) -> Iterator[int]:
        order = torch.randperm(len(self), generator=self._generator)
        turn = torch.randperm(int(self._parts.max()) + 1, generator=self._generator) // self._width
        return iter(order[turn[self._parts[order]].argsort(stable=True)].tolist())


def loader_of(
    graphs: Graphs, parts: Ints, width: int, batch_size: int, shuffle: bool, options: dict[str, Any]
) -> DataLoader:
    """`parts` has the part of each graph."""
    if not len(graphs):
        raise InputError("none of these samples is solved, so there is nothing to load")
    if one_of("shuffle", shuffle, (False, True)):
        if "sampler" in options:
            raise InputError("choose either shuffle or a sampler")
        options = options | {"sampler": _ShuffledByParts(parts, width, options.get("generator"))}
    return DataLoader(graphs, whole_number("batch_size", batch_size, least=1), **options)
