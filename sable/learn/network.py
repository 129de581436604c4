"""The default neural network from loads to decisions, and how any network is placed and seeded."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from sable.layer.models import HOST
from sable.learn.problem import Problem
from sable.learn.samples import SampleSet
from sable.solving.inputs import INPUTS, OUTAGES, counts_of

# Limits are probed with this many scenarios at a time, by steps of this share of a range.
PROBE_BATCH = 64
PROBE_STEP = 1e-4

# A unit of output moves a decision by at most this share of its range.
REACH = 0.2

# The least room, per unit, that a constraint is taken to have.
LEAST_ROOM = 3e-3

# The input for something that is out. An outage is met seldom and changes much, so it has to
# weigh more than a load, whose inputs are about 1.
OUTAGE_INPUT = 10.0

# With conditions, no sample's gradient is longer than this many times the median of its batch.
LONGEST_GRADIENT = 3.0

# Loads are far from those of training at this many times their usual distance from the mean.
FAR = 5.0

# A value that differs by less, per unit or as a share, was only rounded in a file.
ROUNDING = 1e-4

Widths = dict[str, int]
"""For each condition that a network is told, how many features it makes."""


class DispatchNetwork(nn.Module):
    """A two-layer perceptron beside a linear map, which starts out with one answer for all.

    Takes (batch, n_bus) `pd` and `qd`, and the conditions that it was built for, and gives
    (batch, n_controls) FP64 decisions in [0, 1].
    Its derivatives are exact in `eval` mode. In `train` mode a gradient also passes a decision
    that is beyond a limit, if descent would lead it back, and with conditions it is `_evened`.
    """

    columns: Tensor
    """Which of the `features` vary, and so are inputs."""
    example: Tensor | None
    """The `features` of one training sample, which shows those that never varied."""
    mean: Tensor
    scale: Tensor
    start: Tensor
    basis: Tensor

    def __init__(
        self, n_inputs: int, n_outputs: int, width: int, told: Widths | None = None
    ) -> None:
        super().__init__()
        self.told = told or {}
        self.register_buffer("example", None, persistent=False)
        self.register_buffer("columns", torch.zeros(n_inputs, dtype=torch.int64))
        self.register_buffer("mean", torch.zeros(n_inputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(n_inputs if told else (), dtype=torch.float64))
        self.register_buffer("start", torch.zeros(n_outputs, dtype=torch.float64))
        self.register_buffer("basis", torch.eye(n_outputs))
        self.hidden = nn.Sequential(
            nn.Linear(n_inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.head = nn.Linear(width, n_outputs)
        self.linear = nn.Linear(n_inputs, n_outputs, bias=False)
        for parameter in (*self.head.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    def forward(self, pd: Tensor, qd: Tensor, **conditions: Tensor) -> Tensor:
        inputs = torch.cat(features(pd, qd, conditions, self.told), 1).index_select(1, self.columns)
        x = ((inputs - self.mean) / self.scale).to(self.basis.dtype)
        output = self.head(self.hidden(x)) + self.linear(x)
        if self.told and self.training and output.requires_grad:
            output.register_hook(_evened)
        unclipped = self.start + output @ self.basis
        decisions: Tensor = _Clip.apply(unclipped) if self.training else unclipped.clamp(0, 1)
        return decisions

    def unfamiliar(self, samples: SampleSet) -> Tensor:
        """(batch,): whether it has loads far from training's, or changes what training did not."""
        inputs = torch.cat(features(samples.pd, samples.qd, samples.conditions, self.told), dim=1)
        is_load = self.columns < 2 * samples.pd.shape[1]
        loads = ((inputs[:, self.columns] - self.mean) / self.scale)[:, is_load]
        found = loads.square().mean(dim=1).sqrt() > FAR
        if self.example is not None:
            changed = ~inputs.isclose(self.example, rtol=ROUNDING, atol=ROUNDING)
            found |= changed.index_fill(1, self.columns, False).any(dim=1)
        return found


def widths_of(problem: Problem, names: Iterable[str]) -> Widths:
    counts = counts_of(problem.net)
    return {
        name: counts[str(INPUTS[name].item) if name in INPUTS else "generator"] for name in names
    }


def features(pd: Tensor, qd: Tensor, conditions: dict[str, Tensor], told: Widths) -> list[Tensor]:
    """The loads, then each condition. An outage is 1 for what it takes out, and 0 elsewhere."""
    parts = [pd, qd]
    for name, width in told.items():
        values = conditions[name]
        if name in OUTAGES:  # -1, for none, marks the spare column
            values = pd.new_zeros(len(pd), width + 1).scatter(1, values + 1, 1.0)[:, 1:]
        parts.append(values)
    return parts


def _evened(gradient: Tensor) -> Tensor:
    """A sample that no dispatch can make feasible would otherwise drown out all the others."""
    length = gradient.norm(dim=1, keepdim=True)
    # `nanmedian` would make the host wait for a GPU, and `nanquantile` takes no half precision.
    known = torch.where(length > 0, length, torch.nan).double()
    longest = LONGEST_GRADIENT * known.nanquantile(0.5, interpolation="lower").to(length.dtype)
    return torch.where(length > longest, gradient * longest / length, gradient)


class _Clip(torch.autograd.Function):
    """Clip to [0, 1]. Unlike a sigmoid it reaches the limits, and a gradient can lead back in."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clamp(0, 1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return torch.where((x < 0) | (x > 1), 0.0, tangent)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return torch.where(torch.where(gradient > 0, x < 0, x > 1), 0.0, gradient)


@torch.no_grad()
def build_network(
    problem: Problem, pd: Tensor, qd: Tensor, width: int, **conditions: Tensor
) -> DispatchNetwork:
    """An untrained network whose inputs are scaled to these samples and outputs to the limits."""
    told = widths_of(problem, conditions)
    parts = features(pd, qd, conditions, told)
    variances = [part.var(dim=0, correction=0) for part in parts]
    varies = torch.cat([part.amax(dim=0) > part.amin(dim=0) for part in parts])
    columns = (varies if varies.any() else ~varies).nonzero()[:, 0]
    network = DispatchNetwork(len(columns), problem.n_controls, width, told).to(pd.device)
    network.columns = columns
    network.example = torch.cat([part[0] for part in parts])
    network.mean = torch.cat([part.mean(dim=0) for part in parts])[columns]
    # One scale for all keeps a large load more important than a small one.
    n_loads = 2 * pd.shape[1]
    of_loads = torch.cat(variances[:2])[varies[:n_loads]]
    scale = of_loads.mean().sqrt() if len(of_loads) else pd.new_ones(())
    network.scale = scale
    if told:
        own = [
            torch.full_like(variance, 1 / OUTAGE_INPUT) if name in OUTAGES else variance.sqrt()
            for name, variance in zip(told, variances[2:], strict=True)
        ]
        network.scale = torch.where(varies, torch.cat([scale.expand(n_loads), *own]), 1.0)[columns]
    samples = SampleSet({"pd": pd, "qd": qd, **conditions})
    network.start, loads = _first_answer(problem, samples)
    network.basis = _whitening(problem, network.start[None], loads, samples[:PROBE_BATCH]).float()
    return network


def _first_answer(problem: Problem, samples: SampleSet) -> tuple[Tensor, tuple[Any, Any]]:
    """The untrained network's controls, and the loads that they are meant for."""
    net = problem.net
    if problem._starts_optimal and samples.stray_from(net):
        loads = samples.pd.median(dim=0).values, samples.qd.median(dim=0).values
        intact: dict[str, Any] = {"contingencies": []} if problem.contingencies else {}
        best = problem.optimum(*loads, **intact)
        if best.solved[0]:
            pg, vm = (torch.tensor(x, device=samples.pd.device) for x in (best.pg, best.vm))
            return problem._set_points.decisions_for(pg, vm)[0].clamp(0, 1), loads
    return problem.start.clone(), (samples.pd.new_tensor(net.pd), samples.pd.new_tensor(net.qd))


def _whitening(
    problem: Problem, start: Tensor, loads: tuple[Any, Any], samples: SampleSet
) -> Tensor:
    """H^(-1/2), where H sums a aᵀ / room² over the constraints' gradients a at the start.

    Two close generators trade reactive power a thousand times faster than their voltages
    move, and no one learning rate suits both that and the cost. In this basis a unit step in
    any direction uses up about the room of the constraints that it moves.
    """

    def probe(decisions: Tensor, pd: Any, qd: Any, **grid: Tensor) -> tuple[Tensor, Tensor]:
        point = problem.complete(decisions, pd, qd, **grid)
        return problem.constraints(point, 0.0, **grid), point.converged[:, None]

    at_start, _ = probe(start, *loads)
    sampled, solved = probe(start.expand(len(samples), -1), **samples.inputs)
    spread = torch.where(solved, sampled - at_start, 0.0).square().mean(dim=0).sqrt()
    room = at_start.abs() + spread + LEAST_ROOM
    weight = problem._limits.dependent / room

    identity = torch.eye(problem.n_controls, dtype=start.dtype, device=start.device)
    slopes = start.new_empty(problem.n_controls, problem.n_constraints, dtype=torch.float32)
    for steps, rows in zip(identity.split(PROBE_BATCH), slopes.split(PROBE_BATCH), strict=True):
        moved, solved = probe(start + PROBE_STEP * steps, *loads)
        rows[:] = torch.where(solved, (moved - at_start) * weight / PROBE_STEP, 0.0)
    hessian = identity / REACH**2
    for part in slopes.split(4096, dim=1):
        hessian += part.double() @ part.double().T
    values, vectors = torch.linalg.eigh(hessian)
    whitening: Tensor = (vectors * values.rsqrt()) @ vectors.T
    return whitening


def move_to(device: torch.device, network: torch.nn.Module) -> None:
    """For a problem on the host a network stays where it is, since it may move its own inputs."""
    if device != HOST:
        network.to(device)


@contextmanager
def seeded(seed: int, device: torch.device = HOST) -> Iterator[None]:
    """Seed the host's and this device's random numbers, and put their states back afterwards.

    By default torch would fork and seed those of every GPU, which takes memory on each.
    """
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield
