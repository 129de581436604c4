"""Samples as PyTorch Geometric graphs: buses are nodes, and closed branches edges both ways."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Batch, Data

from sable.arrays import Bools, Floats
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.layer.graphs import GraphGrid, Scenario, Tensors, stacked
from sable.learn.terms import CostFunction
from sable.scenarios.columns import COST_SCALE
from sable.scenarios.outages import in_service

_NO_VOLTAGE_LIMIT = 2.0

Row = dict[str, Any]
"""One sample's arrays by name, without a batch axis."""


def _part_of_scenario(part: str) -> property:
    """A graph's `inputs` or `outputs`. A batch stacks its graphs' when they are first used."""

    def get(graph: "Graph") -> Tensors:
        scenario, device = graph.scenario, graph.gen_index.device
        if isinstance(scenario, Scenario):
            own: Tensors = getattr(scenario, part)
            own.update({name: values.to(device) for name, values in own.items()})
            return own
        if part not in graph:
            graph._store[part] = stacked(scenario, part, device)
        found: Tensors = graph._store[part]
        return found

    def put(graph: "Graph", tensors: Any) -> None:
        if isinstance(graph.scenario, Scenario):
            graph.scenario = replace(graph.scenario, **{part: tensors})
        else:
            graph._store[part] = tensors

    return property(get, put)


class Graph(Data):
    """One sample. Every graph has the same attributes, so any of them can share a batch."""

    inputs = _part_of_scenario("inputs")
    outputs = _part_of_scenario("outputs")

    def __getitem__(self, key: str) -> Any:
        return getattr(self, key) if key in ("inputs", "outputs") else super().__getitem__(key)


class GraphMaker:
    """Makes the graphs of one grid. For `optima` they show costs, and hide the set points."""

    def __init__(self, net: Network, options: dict[str, Any], optima: bool) -> None:
        self._grid, gens = GraphGrid(net, options), net.gens
        # A network cannot take an infinity. No generator comes near twice the whole load.
        far = 2 * max(np.hypot(net.pd, net.qd).sum(), 1.0)
        limits = gens.pg_min, gens.pg_max, gens.qg_min, gens.qg_max
        self._limits = np.nan_to_num(limits, posinf=far, neginf=-far)
        self._costs = _cost_terms(net, self._limits[:2]) if optima else None
        self._rating = net.allowed_flow.T

    def graph(self, inputs: dict[str, Any], outputs: dict[str, Any], **more: Any) -> Graph:
        """From arrays that are batches of one. `inputs` may have `cost_scale`.

        Without `outputs` the graph has no labels.
        """
        net = self._grid.net
        given = {name: values[0] for name, values in inputs.items()}
        found = {name: values[0] for name, values in outputs.items()}
        running = in_service(net.gens.on, inputs.get("gen_outage"), 1)[0]
        closed = in_service(net.branches.on, inputs.get("outage"), 1)[0]
        closed &= given.get("closed", 1) > 0
        if self._costs is not None:  # an optimum's set points are its answer
            given |= {"pg": np.zeros(net.n_gen), "vg": np.zeros(net.n_gen)}
        tensors = {name: torch.tensor(values) for name, values in inputs.items()}
        costs = {COST_SCALE: tensors.pop(COST_SCALE)} if COST_SCALE in tensors else {}
        answers = {name: torch.tensor(values) for name, values in outputs.items()}
        return Graph(
            x=_bus_features(net, given, running),
            **self._edges(given, closed),
            gen_index=torch.tensor(net.gens.bus),
            gen_x=self._generator_features(given, running),
            **(_labels(found, closed) if found else {}),
            scenario=Scenario(self._grid, tensors, answers, costs),
            **more,
        )

    def batch(self, samples: dict[str, Any]) -> Any:
        """Graphs without labels, for loads and conditions that have a row for each."""
        rows = [slice(row, row + 1) for row in range(len(samples["pd"]))]
        each = [self.graph({name: x[row] for name, x in samples.items()}, {}) for row in rows]
        return Batch.from_data_list(each)

    def _generator_features(self, given: Row, running: Bools) -> torch.Tensor:
        low, high, *reactive = self._limits
        limits = given.get("pg_min", low), given.get("pg_max", high), *reactive
        own: Any = given["pg"], given["vg"]
        if self._costs is not None:
            own = self._costs * given.get(COST_SCALE, 1)
        return _columns(running, *(running * values for values in (*limits, *own)))

    def _edges(self, given: Row, closed: Bools) -> Tensors:
        net = self._grid.net
        ends, ones = (net.branches.from_bus, net.branches.to_bus), np.ones(net.n_branch)
        shared = [given.get(name, getattr(net, name)) for name in ("r", "x", "b", "tap", "shift")]
        rating = self._rating * given.get("rating_scale", 1)
        direction, rows = _both_ways(closed, ones, -ones), np.arange(net.n_branch)
        index = np.stack([_both_ways(closed, *ends), _both_ways(closed, *ends[::-1])])
        return {
            "edge_index": torch.from_numpy(index).long(),
            "edge_attr": _columns(
                *(_both_ways(closed, each, each) for each in shared),
                _both_ways(closed, *rating),
                direction,
            ),
            "edge_branch": torch.from_numpy(_both_ways(closed, rows, rows)),
            "edge_is_from": torch.from_numpy(direction > 0),
        }


def _both_ways(closed: Bools, forward: Any, backward: Any) -> Any:
    return np.append(forward[closed], backward[closed])


def _bus_features(net: Network, given: Row, running: Bools) -> torch.Tensor:
    buses, gens = net.buses, net.gens
    holding, vg = running & gens.regulates, np.zeros(net.n_bus)
    vg[gens.held_bus[holding]] = given["vg"][holding]  # the last one's, as in the solver
    is_slack = buses.kind == BusKind.SLACK
    is_pv = (np.bincount(gens.bus, holding, net.n_bus) > 0) & ~is_slack
    pg = np.bincount(gens.bus, given["pg"] * running, net.n_bus)
    limits = np.clip([buses.vm_min, buses.vm_max], 0, _NO_VOLTAGE_LIMIT)
    shunts = given.get("gs", net.gs), given.get("bs", net.bs)
    return _columns(given["pd"], given["qd"], pg, vg, *shunts, *limits, is_pv, is_slack)


def _labels(found: Row, closed: Bools) -> Tensors:
    p, q = (_both_ways(closed, found[f"{part}f"], found[f"{part}t"]) for part in "pq")
    return {
        "y": _columns(found["vm"], found["va"]),
        "edge_y": _columns(p, q),
        "gen_y": _columns(found["pg"], found["qg"]),
    }


def _cost_terms(net: Network, limits: Floats) -> Floats:
    """(2, n_gen): c1 and c2 of the parabola through the cost at Pmin, Pmax and halfway.

    They are relative to the largest marginal cost, since only ratios decide an optimum.
    """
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
