"""The default neural network from loads to decisions, and how any network is placed and seeded."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from sable.layer.models import HOST
from sable.learn import probing
from sable.learn.problem import Problem
from sable.learn.samples import SampleSet, marked_out
from sable.solving.inputs import INPUTS, OUTAGES, counts_of

# A network sees at most this many sums of loads, and the total load.
PATTERNS = 96

# The typical size of those inputs.
PATTERN_INPUT, TOTAL_INPUT = 0.5, 2.0

# The input for something that is out. An outage is met seldom and changes much, so it has to
# weigh more than a load, whose inputs are below 1.
OUTAGE_INPUT = 5.0

# Loads are far from those of training at this many times their usual distance from the mean.
FAR = 5.0

# A value that differs by less, per unit or as a share, was only rounded in a file.
ROUNDING = 1e-4

Widths = dict[str, int]
"""For each condition that a network is told, how many features it makes."""


class AnchoredNetwork(nn.Module):
    """A network whose outputs are changes of the first answer, scaled to the limits.

    Its derivatives are exact in `eval` mode. In `train` mode a gradient also passes a decision
    that is beyond a limit, if descent would lead it back.
    """

    start: Tensor
    following: Tensor | None
    """With `start` as in `FirstAnswer`, at the load `total`. Earlier releases had neither."""
    total: Tensor | None
    basis: Tensor

    def __init__(self, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("start", torch.zeros(n_outputs, dtype=torch.float64))
        self.register_buffer("following", torch.zeros(n_outputs, dtype=torch.float64))
        self.register_buffer("total", torch.zeros((), dtype=torch.float64))
        self.register_buffer("basis", torch.eye(n_outputs))

    def anchor(self, problem: Problem, survey: probing.Survey) -> None:
        answer = survey.answer
        self.start, self.following, self.total = answer.start, answer.following, answer.pd.sum()
        self.basis = probing.output_basis(problem, survey).to(self.basis.dtype)

    def decisions(self, output: Tensor, pd: Tensor) -> Tensor:
        """(batch, n_controls) in [0, 1] and FP64, from an `output` of that shape."""
        unclipped = self.start + output @ self.basis
        if self.following is not None and self.total is not None:
            unclipped = unclipped + (pd.sum(dim=1, keepdim=True) - self.total) * self.following
        decisions: Tensor = _Clip.apply(unclipped) if self.training else unclipped.clamp(0, 1)
        return decisions


class DispatchNetwork(AnchoredNetwork):
    """A two-layer perceptron beside a linear map, which starts out with the first answer.

    Takes (batch, n_bus) `pd` and `qd`, and the conditions that it was built for.
    """

    kind = "plain"

    columns: Tensor
    """Which of the `features` vary, and so are inputs."""
    example: Tensor | None
    """The `features` of one training sample, which shows those that never varied."""
    mean: Tensor
    scale: Tensor
    patterns: Tensor | None
    """The sums that stand in for the loads among the inputs. Earlier releases had none."""

    def __init__(self, n_inputs: int, n_outputs: int, width: int, told: Widths) -> None:
        """`n_inputs` are those of the layers. `build_network` or a checkpoint sets the buffers."""
        super().__init__(n_outputs)
        self.told = told
        self.register_buffer("example", None, persistent=False)
        for name in ("columns", "mean", "scale", "patterns"):
            self.register_buffer(name, None)
        self.hidden = nn.Sequential(
            nn.Linear(n_inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.head = nn.Linear(width, n_outputs)
        self.linear = nn.Linear(n_inputs, n_outputs, bias=False)
        for parameter in (*self.head.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    @classmethod
    def for_problem(cls, problem: Problem, n_inputs: int, width: int, told: Widths) -> Self:
        return cls(n_inputs, problem.n_controls, width, told)

    @staticmethod
    def numbered(names: Iterable[str]) -> list[str]:
        """Those of these conditions that are among its `features`."""
        return list(names)

    @staticmethod
    def further_inputs(problem: Problem) -> int:
        """How many a subclass gives the layers after the `inputs`."""
        return 0

    def shape_like(self, weights: dict[str, Tensor]) -> None:
        """Make room for this state dictionary's buffers, and drop those that it lacks."""
        for name in ("columns", "mean", "scale", "patterns", "following", "total"):
            setattr(self, name, torch.empty_like(weights[name]) if name in weights else None)

    def forward(self, pd: Tensor, qd: Tensor, **conditions: Tensor) -> Tensor:
        x = self.inputs(pd, qd, conditions)
        return self.decisions(self.head(self.hidden(x)) + self.linear(x), pd)

    def inputs(self, pd: Tensor, qd: Tensor, conditions: dict[str, Tensor]) -> Tensor:
        inputs = torch.cat(features(pd, qd, conditions, self.told), 1).index_select(1, self.columns)
        x = ((inputs - self.mean) / self.scale).to(self.basis.dtype)
        if self.patterns is not None:
            n_loads = len(self.patterns)
            x = torch.cat([x[:, :n_loads] @ self.patterns.to(x.dtype), x[:, n_loads:]], dim=1)
        return x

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
        parts.append(marked_out(values, width).to(pd) if name in OUTAGES else values)
    return parts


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
    problem: Problem,
    pd: Tensor,
    qd: Tensor,
    width: int,
    kind: type[DispatchNetwork] = DispatchNetwork,
    **conditions: Tensor,
) -> DispatchNetwork:
    """An untrained network whose inputs are scaled to these samples and outputs to the limits."""
    told = widths_of(problem, kind.numbered(conditions))
    parts = features(pd, qd, conditions, told)
    variances = [part.var(dim=0, correction=0) for part in parts]
    varies = torch.cat([part.amax(dim=0) > part.amin(dim=0) for part in parts])
    columns = (varies if varies.any() else ~varies).nonzero()[:, 0]
    mean = torch.cat([part.mean(dim=0) for part in parts])[columns]
    # One scale for all keeps a large load more important than a small one.
    n_loads = 2 * pd.shape[1]
    of_loads = torch.cat(variances[:2])[varies[:n_loads]]
    scale = of_loads.mean().sqrt() if len(of_loads) else pd.new_ones(())
    own = [
        torch.full_like(variance, 1 / OUTAGE_INPUT) if name in OUTAGES else variance.sqrt()
        for name, variance in zip(told, variances[2:], strict=True)
    ]
    scale = torch.where(varies, torch.cat([scale.expand(n_loads), *own]), 1.0)[columns]

    survey = probing.survey(problem, SampleSet({"pd": pd, "qd": qd, **conditions}))
    loads = columns[columns < n_loads]
    seen = torch.cat([survey.samples.pd, survey.samples.qd], dim=1)[:, loads]
    patterns = _scaled_patterns(
        (seen - mean[: len(loads)]) / scale[: len(loads)],
        total=(loads < pd.shape[1]).to(pd.dtype),
        others=probing.load_patterns(problem, survey, min(PATTERNS, len(loads)))[loads],
    )
    n_inputs = patterns.shape[1] + len(columns) - len(loads) + kind.further_inputs(problem)
    network = kind.for_problem(problem, n_inputs, width, told).to(pd.device)
    network.columns, network.mean, network.scale = columns, mean, scale
    network.example = torch.cat([part[0] for part in parts])
    network.patterns = patterns.to(network.basis.dtype)
    network.anchor(problem, survey)
    return network


def _scaled_patterns(loads: Tensor, total: Tensor, others: Tensor) -> Tensor:
    """The total, then the other patterns without it, as inputs for these (batch, count) loads.

    Inputs of one size would let the loads that matter least bury the few that decide the dispatch.
    So each keeps the square root of its own size.
    """

    def sizes(patterns: Tensor) -> Tensor:
        return (loads @ patterns).square().mean(dim=0).sqrt()

    def inverse(size: Tensor) -> Tensor:
        return torch.where(size > 1e-6, 1 / size, 0.0)

    total = total[:, None] * inverse(sizes(total[:, None]))
    others = others - total * ((loads @ total) * (loads @ others)).mean(dim=0)
    others = others * inverse(sizes(others)).sqrt()
    others = others * inverse(sizes(others).square().mean().sqrt())
    return torch.cat([TOTAL_INPUT * total, PATTERN_INPUT * others], dim=1)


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
