"""Samples as PyTorch Geometric graphs: buses are nodes, and closed branches edges both ways."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data, Dataset
from torch_geometric.loader import DataLoader

from sable.arguments import one_of, whole_number
from sable.arrays import Bools, Floats, Ints
from sable.datasets.layout import Batch
from sable.errors import InputError
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.scenarios.outages import in_service

_NO_VOLTAGE_LIMIT = 2.0


class Graphs(Dataset):
    """The samples at these `positions` of a `sable.datasets.Dataset`."""

    def __init__(self, source: Any, positions: Ints) -> None:
        super().__init__()
        self._source, self._positions = source, positions
        net = source.net
        gens = net.gens
        # A network cannot take an infinity. No generator comes near twice the whole load.
        far = 2 * max(np.hypot(net.pd, net.qd).sum(), 1.0)
        limits = gens.pg_min, gens.pg_max, gens.qg_min, gens.qg_max
        self._limits = np.nan_to_num(limits, posinf=far, neginf=-far)
        self._costs = _cost_terms(net, self._limits[:2]) if source.recipe["optimum"] else None

    def len(self) -> int:
        return len(self._positions)

    def get(self, index: int) -> Data:
        batch, net = self._source[self._positions[index]], self._source.net
        given = {name: values[0] for name, values in batch.inputs.items()}
        found = {name: values[0] for name, values in batch.outputs.items()}
        running = in_service(net.gens.on, batch.inputs.get("gen_outage"), 1)[0]
        closed = in_service(net.branches.on, batch.inputs.get("outage"), 1)[0]
        if self._costs is not None:  # an optimum's set points are its answer
            given |= {"pg": np.zeros(net.n_gen), "vg": np.zeros(net.n_gen)}
        return Data(
            x=_bus_features(net, given, running),
            y=_columns(found["vm"], found["va"]),
            **_edges(net, given, found, closed),
            gen_index=torch.tensor(net.gens.bus),
            gen_x=self._generator_features(batch, given, running),
            gen_y=_columns(found["pg"], found["qg"]),
            sample=torch.from_numpy(batch.sample),
            inputs={name: torch.from_numpy(values) for name, values in batch.inputs.items()},
            outputs={name: torch.from_numpy(values) for name, values in batch.outputs.items()},
        )

    def _generator_features(self, batch: Batch, given: dict[str, Any], running: Bools) -> Any:
        own = (given["pg"], given["vg"]) if self._costs is None else self._costs * batch.cost_scale
        return _columns(running, *(running * values for values in (*self._limits, *own)))


def _bus_features(net: Network, given: dict[str, Any], running: Bools) -> Any:
    buses, gens = net.buses, net.gens
    holding, vg = running & gens.regulates, np.zeros(net.n_bus)
    vg[gens.held_bus[holding]] = given["vg"][holding]  # the last one's, as in the solver
    is_slack = buses.kind == BusKind.SLACK
    is_pv = (np.bincount(gens.bus, holding, net.n_bus) > 0) & ~is_slack
    pg = np.bincount(gens.bus, given["pg"] * running, net.n_bus)
    limits = np.clip([buses.vm_min, buses.vm_max], 0, _NO_VOLTAGE_LIMIT)
    return _columns(given["pd"], given["qd"], pg, vg, net.gs, net.bs, *limits, is_pv, is_slack)


def _edges(
    net: Network, given: dict[str, Any], found: dict[str, Any], closed: Bools
) -> dict[str, Any]:
    branches = net.branches

    def both_ways(forward: Any, backward: Any) -> Any:
        return np.append(forward[closed], backward[closed])

    shared = given.get("r", net.r), given.get("x", net.x), net.b, net.tap, net.shift
    rating = net.allowed_flow.T
    ends, ones = (branches.from_bus, branches.to_bus), np.ones(net.n_branch)
    return {
        "edge_index": torch.from_numpy(np.stack([both_ways(*ends), both_ways(*ends[::-1])])).long(),
        "edge_attr": _columns(
            *(both_ways(each, each) for each in shared), both_ways(*rating), both_ways(ones, -ones)
        ),
        "edge_y": _columns(
            both_ways(found["pf"], found["pt"]), both_ways(found["qf"], found["qt"])
        ),
    }


def _cost_terms(net: Network, limits: Floats) -> Floats:
    """(2, n_gen): c1 and c2 of the parabola through the cost at Pmin, Pmax and halfway.

    They are relative to the largest marginal cost, since only ratios decide an optimum.
    """
    from sable.learn.terms import CostFunction

    low, high = limits
    half = np.where(high > low, high - low, 1) / 2
    pg = low + half * np.arange(3)[:, None]
    costs = CostFunction(net).each(torch.from_numpy(pg), torch.zeros(pg.shape).double())
    first, middle, last = costs[:, : net.n_gen].numpy()
    square = (first - 2 * middle + last) / (2 * half**2)
    linear = (last - first) / (2 * half) - 2 * square * pg[1]
    return np.asarray(np.stack([linear, square]) / (np.abs(linear + 2 * square * high).max() or 1))


def _columns(*values: Any) -> torch.Tensor:
    """An isolated bus may hold NaN."""
    table = np.nan_to_num(np.stack(values, axis=1).astype(float))
    return torch.from_numpy(table).to(torch.get_default_dtype())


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
