"""The power flow of a batch of graphs, which may be of several grids.

A graph keeps its power flow's inputs in one `Scenario`. PyTorch Geometric does not look inside
that, but lists one for each graph of a batch, so graphs of any size share a batch.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arguments import one_of
from sable.errors import InputError
from sable.grid.network import Network
from sable.layer.module import PowerFlow
from sable.layer.output import Output
from sable.libraries import mapped
from sable.scenarios.outages import in_service
from sable.solving.inputs import DIFFERENTIABLE, INPUTS, OUTAGES, counts_of
from sable.store.identity import case_hash

Tensors = dict[str, Tensor]

_GIVEN = tuple(name for name in DIFFERENTIABLE if not INPUTS[name].parts)


class GraphGrid:
    """A grid with the options that solve its graphs. Its copies in workers have the same `key`."""

    def __init__(self, net: Network, options: dict[str, Any]) -> None:
        self.net, self.options = net, options
        plain = json.dumps(options, sort_keys=True, default=np.ndarray.tolist)
        self.key = case_hash(net), repr(net.rules), plain


@dataclass(eq=False, repr=False)
class Scenario:
    """What one graph's power flow takes and gives, as batches of one."""

    grid: GraphGrid
    inputs: Tensors
    outputs: Tensors
    costs: Tensors
    """`cost_scale`, if the graph has it."""

    def clone(self) -> "Scenario":
        """`Data.clone` calls this."""
        return replace(self, **mapped(vars(self), Tensor.clone))

    def __getstate__(self) -> dict[str, Any]:
        """With arrays, since a worker would hand each small tensor over in a file of its own."""
        return mapped(vars(self), lambda tensor: tensor.numpy(force=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(mapped(state, torch.from_numpy))


def scenarios_in(batch: Any) -> list[Scenario]:
    """One for each graph of a batch, or that of a single graph."""
    found = getattr(batch, "scenario", None)
    scenarios: list[Any] = found if isinstance(found, list) else [found]
    if not all(isinstance(each, Scenario) for each in scenarios):
        raise InputError(f"expected graphs of a Sable data set, not this {type(batch).__name__}")
    return scenarios


def stacked(scenarios: Sequence[Scenario], part: str, device: torch.device) -> Tensors:
    """Their "inputs", "outputs" or "costs", with a row for each and every name that one has."""
    first = scenarios[0].grid.net
    for net in {id(each.grid): each.grid.net for each in scenarios}.values():
        if counts_of(net) != counts_of(first):
            raise InputError(
                f"this batch has graphs of {first.name} and of {net.name}, so its {part} make no "
                "table. sable.layer.GraphPowerFlow solves it, and batch[k] is one graph"
            )
    given: list[Tensors] = [getattr(each, part) for each in scenarios]
    tables = {}
    for name, example in {name: x for own in given for name, x in own.items()}.items():
        rows = [
            own[name] if name in own else _absent(each.grid.net, part, name, example)
            for each, own in zip(scenarios, given, strict=True)
        ]
        tables[name] = joined(name, [row.to(device) for row in rows])
    return tables


def joined(name: str, parts: Sequence[Tensor]) -> Tensor:
    """The rows of all. Shorter lists of outages are filled with -1."""
    if name in OUTAGES:
        width = max(part.shape[1] for part in parts)
        parts = [torch.nn.functional.pad(x, (0, width - x.shape[1]), value=-1) for x in parts]
    return torch.cat(list(parts))


def _absent(net: Network, part: str, name: str, example: Tensor) -> Tensor:
    """What stands for a value that a graph lacks: the case's input, and NaN for an answer."""
    if name in OUTAGES:
        return example[:, :0]
    if part != "inputs":
        return torch.full_like(example, torch.nan if part == "outputs" else 1.0)
    case: Any = INPUTS[name].case
    return example.new_tensor(case(net))[None]


class GraphOutput(NamedTuple):
    """What `GraphPowerFlow` returns, in FP64. All of a graph that failed is NaN."""

    vm: Tensor
    """A value for each node, like `va`."""
    va: Tensor
    pg: Tensor
    """For each generator, like `qg`."""
    qg: Tensor
    p: Tensor
    """For each edge, like `q`: the power into the branch at the edge's first bus."""
    q: Tensor
    loading: Tensor
    """For each edge: that of its branch."""
    converged: Tensor
    """For each graph, like `status`."""
    status: Tensor


class GraphPowerFlow(torch.nn.Module):
    """The layer for a PyTorch Geometric batch of Sable's graphs, of one grid or of several.

    Each grid is analysed when it is first met. It is solved with its data set's options, except
    for the `options` of `PowerFlow` that are given here.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = options
        self._layers: dict[Any, PowerFlow] = {}

    def forward(self, batch: Any, *, by: str = "auto", **values: Tensor) -> GraphOutput:
        """Solve each graph with its own inputs, except for these `values`.

        `pd`, `qd`, `gs` and `bs` have a value for each node. `pg`, `qg` and `vg` have one for each
        generator or for each node, which `by` says where their length does not. A branch's
        parameter has one for each edge, of which those that start at the from end count.
        """
        scenarios, device = scenarios_in(batch), batch.gen_index.device
        given = {name: _column(name, values[name]) for name in values}
        sizes = [counts_of(each.grid.net) for each in scenarios]
        places = {item: _places([size[item] for size in sizes], device) for item in sizes[0]}
        edges = _edge_places(batch, places["branch"])
        groups: dict[Any, list[int]] = {}
        for graph, each in enumerate(scenarios):
            groups.setdefault(each.grid.key, []).append(graph)

        solved = []
        for graphs in groups.values():
            grid = scenarios[graphs[0]].grid
            if "inputs" in batch:  # They were asked for, and may have been changed.
                inputs = {name: rows[graphs] for name, rows in batch["inputs"].items()}
            else:
                inputs = stacked([scenarios[graph] for graph in graphs], "inputs", device)
            own = {item: torch.stack([at[k] for k in graphs]) for item, at in places.items()}
            for name, column in given.items():
                inputs[name] = _as_input(batch, grid.net, inputs, name, column, own, edges, by)
            solved.append((own | {"graph": torch.tensor(graphs)}, self._layer(grid)(**inputs)))
        return _in_order_of_batch(batch, solved, edges)

    def _layer(self, grid: GraphGrid) -> PowerFlow:
        if grid.key not in self._layers:
            self._layers[grid.key] = PowerFlow(grid.net, **grid.options | self._options)
        return self._layers[grid.key]


def is_by_node(batch: Any, name: str, rows: int, by: str) -> bool:
    """Whether these rows of a generators' quantity stand for the nodes or for the generators."""
    counts = {"node": batch.num_nodes, "generator": len(batch.gen_index)}
    if one_of("by", by, ("auto", *counts)) != "auto":
        counts = {by: counts[by]}
    fitting = [item for item, count in counts.items() if count == rows]
    if not fitting:
        expected = " or ".join(f"{count} {item}s" for item, count in counts.items())
        raise InputError(f"{name} has {rows} rows, but the batch has {expected}")
    if len(fitting) > 1 and batch.gen_index.tolist() != list(range(rows)):
        raise InputError(
            f"the batch has as many nodes as generators, so say which {name} is for: "
            "by='node' or by='generator'"
        )
    return fitting[-1] == "node"


def _column(name: str, values: Tensor) -> Tensor:
    one_of("an input of a graph", name, _GIVEN)
    if not isinstance(values, Tensor) or values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(f"{name} must be a tensor of one column, not {found}")
    return values.flatten()


def _places(counts: list[int], device: torch.device) -> tuple[Tensor, ...]:
    """For each graph, where its items lie among those of the whole batch."""
    return torch.split(torch.arange(sum(counts), device=device), counts)


def _edge_places(batch: Any, branches: tuple[Tensor, ...]) -> Tensor:
    """Where each edge's branch lies among all the branches of the batch."""
    _check_rows("edge_branch", len(batch.edge_branch), batch.num_edges, "edges")
    counts = batch.edge_branch.new_tensor([len(each) for each in branches])
    graph = 0 if batch.batch is None else batch.batch[batch.edge_index[0]]
    places: Tensor = (counts.cumsum(0) - counts)[graph] + batch.edge_branch
    return places


def _check_rows(name: str, rows: int, count: int, items: str) -> None:
    if rows != count:
        raise InputError(f"{name} has {rows} rows, but the batch has {count} {items}")


def _as_input(
    batch: Any,
    net: Network,
    inputs: Tensors,
    name: str,
    column: Tensor,
    own: Tensors,
    edges: Tensor,
    by: str,
) -> Tensor:
    """The layer's input for one grid's graphs, whose items lie at the `own` places."""
    item = INPUTS[name].item
    if item == "bus":
        _check_rows(name, len(column), batch.num_nodes, "nodes")
        return column[own["bus"]]
    if item == "generator":
        if is_by_node(batch, name, len(column), by):
            return _of_generators(net, name, column[own["bus"]], inputs.get("gen_outage"))
        return column[own["generator"]]
    _check_rows(name, len(column), batch.num_edges, "edges")
    # A branch that is out has no edge, and keeps its value.
    forward = batch.edge_is_from.nonzero()[:, 0]
    edge = edges.new_full((int(torch.cat([edges, own["branch"].flatten()]).max()) + 1,), -1)
    edge = edge.index_copy(0, edges[forward], forward)[own["branch"]]
    kept = inputs[name] if name in inputs else _absent(net, "inputs", name, inputs["pd"])
    return torch.where(edge >= 0, column[edge], kept)


def _of_generators(net: Network, name: str, at_buses: Tensor, outages: Tensor | None) -> Tensor:
    """A generator holds its bus at the bus's voltage, and gives a part of the bus's power.

    The running generators of a bus are at the same share of their ranges. Where they have no range
    or no limit, they give equal parts.
    """
    gens = net.gens
    if name == "vg":
        return at_buses[:, gens.held_bus.tolist()]
    rows = None if outages is None else outages.numpy(force=True)
    running = in_service(gens.on, rows, len(at_buses))

    def of_bus(values: Any) -> Any:
        total = np.zeros((net.n_bus, len(running)))
        np.add.at(total, gens.bus, np.where(running, values, 0).T)
        return total[gens.bus].T

    low, high = getattr(gens, f"{name}_min"), getattr(gens, f"{name}_max")
    with np.errstate(invalid="ignore", divide="ignore"):
        span = of_bus(high - low)
        has_range = np.isfinite(span) & (span > 0)
        share = np.where(has_range, (high - low) / span, 1 / of_bus(1))
        offset = np.where(has_range, low - share * of_bus(low), 0)
    slope, base = (
        torch.tensor(np.where(running, x, 0), device=at_buses.device) for x in (share, offset)
    )
    return base + slope * at_buses[:, gens.bus.tolist()]


def _in_order_of_batch(
    batch: Any, solved: list[tuple[Tensors, Output]], edges: Tensor
) -> GraphOutput:
    orders = {
        item: torch.cat([own[item].flatten() for own, _ in solved]).argsort()
        for item in solved[0][0]
    }

    def of_each(item: str, name: str) -> Tensor:
        return torch.cat([getattr(out, name).flatten() for _, out in solved])[orders[item]]

    def at_first_end(from_end: str, to_end: str) -> Tensor:
        at_from, at_to = (of_each("branch", name)[edges] for name in (from_end, to_end))
        return torch.where(batch.edge_is_from, at_from, at_to)

    return GraphOutput(
        vm=of_each("bus", "vm"),
        va=of_each("bus", "va"),
        pg=of_each("generator", "pg"),
        qg=of_each("generator", "qg"),
        p=at_first_end("pf", "pt"),
        q=at_first_end("qf", "qt"),
        loading=of_each("branch", "loading")[edges],
        converged=of_each("graph", "converged"),
        status=of_each("graph", "status"),
    )
