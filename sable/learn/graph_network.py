"""Networks that see a sample as a graph: Sable's own, in plain torch, and the user's."""

import inspect
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from sable.errors import InputError, require
from sable.grid.connectivity import leading_buses
from sable.layer.graphs import is_by_node
from sable.learn import probing
from sable.learn.model import ignoring_failures
from sable.learn.network import AnchoredNetwork, DispatchNetwork, Widths
from sable.learn.problem import Problem
from sable.learn.samples import SampleSet, marked_out
from sable.solving.inputs import OUTAGES

# The numbers that describe a bus or a branch, and the rounds in which neighbours exchange them.
CHANNELS, ROUNDS = 16, 2

# What a power flow tells of each bus and of each branch. The last of each says what is out.
BUS_READINGS, BRANCH_READINGS = 6, 4

# A bus has limits on Pg, Qg and Vm, and a branch on its angle and its flows.
BUS_LIMITS, BRANCH_LIMITS = 3, 2

# The typical size of a bus's summary among the perceptron's inputs, and of an outage's reading.
SUMMARY_INPUT, OUTAGE_READING = 0.3, 3.0

# A limit begins to push at about this many times less than its usual room.
SHARPNESS = 3.0

# The least scale of a reading, per unit.
_LEAST_SCALE = 1e-3


class GraphNetwork(DispatchNetwork):
    """The plain network, which learns of outages from the graph and not from their numbers.

    It solves the sample's power flow once at the first answer, and passes what that shows along
    the branches in service. Each bus then gives the perceptron one input, and each limit that is
    near or broken pushes the dispatch away from itself, as hard as its bus or branch says. Those
    weights are shared, so they also serve an outage that training never met.
    """

    kind = "graph"

    problem: Problem
    gen_bus: Tensor
    from_bus: Tensor
    to_bus: Tensor
    slot: Tensor
    """(n_constraints,): each one's place among the limits of all buses, then of all branches."""
    bus_centre: Tensor
    bus_scale: Tensor
    branch_centre: Tensor
    branch_scale: Tensor
    tightness: Tensor
    """As in `Survey`."""
    away: Tensor
    """(n_constraints, n_controls): the unit step of the output that eases each limit most."""

    def __init__(self, problem: Problem, n_inputs: int, width: int, told: Widths) -> None:
        net = problem.net
        super().__init__(n_inputs, problem.n_controls, width, told)
        vars(self)["problem"] = problem  # not as a submodule, whose state a checkpoint would hold
        ends = {"from_bus": net.branches.from_bus, "to_bus": net.branches.to_bus}
        for name, rows in {"gen_bus": net.gens.bus, **ends, "slot": _slots(problem)}.items():
            self.register_buffer(name, torch.tensor(rows).long(), persistent=False)
        shapes = {
            "bus_centre": (net.n_bus, BUS_READINGS),
            "bus_scale": (BUS_READINGS,),
            "branch_centre": (net.n_branch, BRANCH_READINGS),
            "branch_scale": (BRANCH_READINGS,),
            "tightness": (problem.n_constraints,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))
        self.register_buffer("away", torch.zeros(problem.n_constraints, problem.n_controls))

        self.identity = nn.Parameter(torch.zeros(net.n_bus, CHANNELS))
        self.of_bus = nn.Linear(BUS_READINGS + BUS_LIMITS, CHANNELS)
        self.of_branch = nn.Linear(BRANCH_READINGS + BRANCH_LIMITS, CHANNELS)
        self.rounds = nn.ModuleList(_Round() for _ in range(ROUNDS))
        self.summary = nn.Linear(CHANNELS, 1)
        self.bus_push = nn.Linear(CHANNELS, BUS_LIMITS)
        self.branch_push = nn.Linear(CHANNELS, BRANCH_LIMITS)
        for parameter in (*self.bus_push.parameters(), *self.branch_push.parameters()):
            nn.init.zeros_(parameter)

    @classmethod
    def for_problem(cls, problem: Problem, n_inputs: int, width: int, told: Widths) -> Self:
        return cls(problem, n_inputs, width, told)

    @staticmethod
    def numbered(names: Iterable[str]) -> list[str]:
        return [name for name in names if name not in OUTAGES]

    @staticmethod
    def further_inputs(problem: Problem) -> int:
        return problem.net.n_bus

    def anchor(self, problem: Problem, survey: probing.Survey) -> None:
        super().anchor(problem, survey)
        self.tightness = survey.tightness
        slopes = probing.slopes_of(problem, survey).to(self.basis.dtype)
        self.away = -nn.functional.normalize((self.basis @ slopes).T, dim=1).contiguous()
        batches = survey.samples.batches(probing.PROBE_BATCH)
        readings = [self._readings(batch, self._to_supply(batch))[:2] for batch in batches]
        of_buses, of_branches = map(torch.cat, zip(*readings, strict=True))
        self.bus_centre, self.bus_scale = _centre_and_scale(of_buses)
        self.branch_centre, self.branch_scale = _centre_and_scale(of_branches)

    def forward(self, pd: Tensor, qd: Tensor, **conditions: Tensor) -> Tensor:
        samples, dtype = SampleSet({"pd": pd, "qd": qd, **conditions}), self.basis.dtype
        to_supply = self._to_supply(samples)
        of_buses, of_branches, excess = self._readings(samples, to_supply)
        closed = (1 - of_branches[..., -1:]).to(dtype).transpose(0, 1)
        # A limit that is out of service, or that has no power flow to tell of it, is far away.
        is_known = excess.isfinite()
        nearness = (torch.where(is_known, excess, 0) * self.tightness).to(dtype)
        n_bus, n_branch = len(self.bus_centre), len(self.branch_centre)
        sizes = [n_bus * BUS_LIMITS, n_branch * BRANCH_LIMITS]
        broken = nearness.new_zeros(len(pd), sum(sizes))
        at_buses, at_branches = broken.index_add(1, self.slot, nearness.relu()).split(sizes, dim=1)

        # From here the batch is the second axis, so that each element's numbers lie together.
        buses = _inputs((of_buses - self.bus_centre) / self.bus_scale, at_buses)
        branches = _inputs((of_branches - self.branch_centre) / self.branch_scale, at_branches)
        buses = silu(self.of_bus(buses) + self.identity[:, None])
        branches = messages = self.of_branch(branches)
        for each in self.rounds:
            buses, messages = each(buses, branches, closed, self.from_bus, self.to_bus)

        def by_sample(values: Tensor) -> Tensor:
            return values.transpose(0, 1).flatten(1)

        summaries = SUMMARY_INPUT * by_sample(self.summary(buses))
        x = torch.cat([self.inputs(pd, qd, conditions), summaries], dim=1)
        strength = torch.cat(
            [by_sample(self.bus_push(buses)), by_sample(self.branch_push(messages))], dim=1
        )
        push = strength.index_select(1, self.slot) * softplus(SHARPNESS * nearness) * is_known
        output = self.head(self.hidden(x)) + self.linear(x) + push @ self.away
        return self.decisions(output, to_supply)

    def _to_supply(self, samples: SampleSet) -> Tensor:
        """(batch, 1): the load, and the power of the generators that are out."""
        load = samples.pd.sum(dim=1, keepdim=True)
        if "gen_outage" not in samples.tensors:
            return load
        pg = self.problem._set_points.inputs_for(self._first_answer(load))["pg"]
        is_out = marked_out(samples.tensors["gen_outage"], pg.shape[1])
        return load + (pg * is_out * pg.new_tensor(self.problem.net.gens.on)).sum(1, keepdim=True)

    def _first_answer(self, to_supply: Tensor) -> Tensor:
        return self.decisions(self.basis.new_zeros(len(to_supply), len(self.basis)), to_supply)

    def _readings(self, samples: SampleSet, to_supply: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first answer's power flow by bus, by branch and by constraint; NaN if it fails."""
        problem = self.problem
        chosen = problem._set_points.inputs_for(self._first_answer(to_supply))
        with ignoring_failures():
            out = problem.layer(**samples.inputs, **chosen)

        def of_bus(values: Tensor) -> Tensor:
            return torch.zeros_like(out.vm).index_add(1, self.gen_bus, values.to(out.vm))

        of_buses = samples.pd, samples.qd, of_bus(out.pg), of_bus(out.qg), out.vm
        of_branches = out.pf, out.qf, out.qt, (~out.branch_on).to(out.pf)
        return (
            torch.stack([*of_buses, of_bus(~out.gen_on)], dim=2),
            torch.stack(of_branches, dim=2),
            problem._excess(out, samples.conditions),
        )


class _Round(nn.Module):
    """Each closed branch hears from its two buses, and each bus then from its branches."""

    def __init__(self) -> None:
        super().__init__()
        self.send = nn.Linear(CHANNELS, 2 * CHANNELS, bias=False)
        self.receive = nn.Linear(3 * CHANNELS, CHANNELS)

    def forward(
        self, buses: Tensor, branches: Tensor, closed: Tensor, from_bus: Tensor, to_bus: Tensor
    ) -> tuple[Tensor, Tensor]:
        at_from, at_to = self.send(buses).chunk(2, dim=2)
        heard = at_from.index_select(0, from_bus) + at_to.index_select(0, to_bus)
        messages = silu(branches + closed * heard)
        sums = [torch.zeros_like(buses).index_add(0, end, messages) for end in (from_bus, to_bus)]
        return buses + silu(self.receive(torch.cat([buses, *sums], dim=2))), messages


def _slots(problem: Problem) -> Any:
    """In the order of `Constraints`: Pg, Qg, Vm, then the angle and each group of ratings."""
    net, limits = problem.net, problem._limits
    gens, buses = BUS_LIMITS * net.gens.bus, BUS_LIMITS * np.arange(net.n_bus)
    angles = BUS_LIMITS * net.n_bus + BRANCH_LIMITS * np.arange(net.n_branch)
    every = np.concatenate([gens, gens + 1, buses + 2, angles, *[angles + 1] * limits._n_ends])
    return every[limits.columns.numpy(force=True)]


def _centre_and_scale(readings: Tensor) -> tuple[Tensor, Tensor]:
    """Each element has its own centre. They share a scale, so that the same change reads alike."""
    centre = readings.nanmedian(dim=0).values.nan_to_num(0)
    scale = (readings - centre).square().nanmean(dim=(0, 1)).sqrt().nan_to_num(1)
    scale[-1] = 1 / OUTAGE_READING
    return centre, scale.clamp(min=_LEAST_SCALE)


def _inputs(readings: Tensor, broken: Tensor) -> Tensor:
    """(elements, batch, inputs). An outage moves a few by far more than loads do, hence asinh."""
    of_limits = broken.unflatten(1, (readings.shape[1], -1))
    known = readings.nan_to_num(0).to(broken.dtype)
    return torch.cat([known, of_limits], dim=2).asinh().transpose(0, 1)


NETWORKS = {network.kind: network for network in (DispatchNetwork, GraphNetwork)}
"""Sable's own, by name."""

_GRAPH_ARGUMENTS = ("edge_index", "edge_attr", "batch")


def takes_graphs(network: nn.Module) -> bool:
    """Whether its `forward` takes one batch, or an `edge_index`. Others take `pd` and `qd`."""
    parameters = _parameters_of(network)
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    needed = [n for n, p in parameters.items() if p.kind in positional and p.default is p.empty]
    takes_more = any(p.kind is p.VAR_POSITIONAL for p in parameters.values()) or "qd" in parameters
    return "edge_index" in parameters or (len(needed) == 1 and not takes_more)


def _parameters_of(network: nn.Module) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(getattr(network, "_orig_mod", network).forward).parameters)
    except ValueError:  # TorchScript does not tell.
        return {}


class OnGraphs(AnchoredNetwork):
    """A user's graph network as a map from loads and conditions to decisions.

    The graphs are made here, so that training and prediction show it the same ones.
    """

    takes_any_outages = True

    def __init__(self, problem: Problem, module: nn.Module) -> None:
        require("torch_geometric", "graphs")
        from sable.learn.graphs import GraphMaker

        super().__init__(problem.n_controls)
        self.module = module
        self._maker = GraphMaker(problem.net, {}, optima=True)
        self._set_points = problem._set_points
        self._gen_bus = problem.net.gens.bus.tolist()
        self._held_bus = leading_buses(problem.net)[self._gen_bus].tolist()
        names = _parameters_of(module)
        self._arguments = [name for name in _GRAPH_ARGUMENTS if name in names]
        """Those after `x`, if it takes `edge_index`."""

    def forward(self, pd: Tensor, qd: Tensor, **conditions: Tensor) -> Tensor:
        if not len(pd):
            return pd.new_zeros(0, len(self.start))
        given = {"pd": pd, "qd": qd, **conditions}
        batch = self._maker.batch({name: x.numpy(force=True) for name, x in given.items()})
        weights = next(self.module.parameters())
        batch = batch.to(weights.device)
        for name in ("x", "edge_attr", "gen_x"):
            batch[name] = batch[name].to(weights.dtype)
        if "edge_index" in self._arguments:
            output = self.module(batch.x, **{name: batch[name] for name in self._arguments})
        else:
            output = self.module(batch)
        if isinstance(output, Tensor) and output.shape == (len(pd), len(self.start)):
            return output.to(pd)
        return self.decisions(self._by_control(batch, output), pd)

    def _by_control(self, batch: Any, output: Any) -> Tensor:
        """(graphs, n_controls), from a power and a voltage for each node or for each generator."""
        if not isinstance(output, Tensor) or output.shape[1:] != (2,):
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"a graph network must give two columns for each node or each generator, or "
                f"controls of shape ({batch.num_graphs}, {len(self.start)}), not {found}"
            )
        by = getattr(self.module, "by", "auto")
        by_node = is_by_node(batch, "the network's output", len(output), by)
        power, voltage = output.unflatten(0, (batch.num_graphs, -1)).to(self.basis).unbind(2)
        if by_node:
            return self._set_points.select(power[:, self._gen_bus], voltage)
        # Generators that share a voltage each add their part.
        at_buses = voltage.new_zeros(len(voltage), batch.num_nodes // batch.num_graphs)
        held = torch.tensor(self._held_bus, device=voltage.device)
        return self._set_points.select(power, at_buses.index_add(1, held, voltage))
