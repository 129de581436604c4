"""The default neural network from loads to controls."""

from typing import Any

import torch
from torch import Tensor, nn

from sable.learn.problem import Problem

# Limits are probed with this many scenarios at a time, by steps of this share of a range.
PROBE_BATCH = 64
PROBE_STEP = 1e-4

# A unit of output moves a control by at most this share of its range.
REACH = 0.2

# The least room, per unit, that a constraint is taken to have.
LEAST_ROOM = 3e-3


class DispatchNetwork(nn.Module):
    """A two-layer perceptron beside a linear map, which starts out at the problem's `start`.

    Takes (batch, n_bus) `pd` and `qd`, and gives (batch, n_controls) FP64 controls in [0, 1].
    Its derivatives are exact in `eval` mode. In `train` mode a gradient also passes a control
    that is beyond a limit, if descent would lead it back.
    """

    columns: Tensor
    """Which of the loads (pd, qd) vary, and so are inputs."""
    mean: Tensor
    scale: Tensor
    start: Tensor
    basis: Tensor

    def __init__(self, n_inputs: int, n_controls: int, width: int) -> None:
        super().__init__()
        self.register_buffer("columns", torch.zeros(n_inputs, dtype=torch.int64))
        self.register_buffer("mean", torch.zeros(n_inputs, dtype=torch.float64))
        self.register_buffer("scale", torch.ones((), dtype=torch.float64))
        self.register_buffer("start", torch.zeros(n_controls, dtype=torch.float64))
        self.register_buffer("basis", torch.eye(n_controls))
        self.hidden = nn.Sequential(
            nn.Linear(n_inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.head = nn.Linear(width, n_controls)
        self.linear = nn.Linear(n_inputs, n_controls, bias=False)
        for parameter in (*self.head.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    def forward(self, pd: Tensor, qd: Tensor) -> Tensor:
        loads = torch.cat([pd, qd], dim=1).index_select(1, self.columns)
        x = ((loads - self.mean) / self.scale).to(self.basis.dtype)
        output = self.head(self.hidden(x)) + self.linear(x)
        unclipped = self.start + output @ self.basis
        controls: Tensor = _Clip.apply(unclipped) if self.training else unclipped.clamp(0, 1)
        return controls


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
def build_network(problem: Problem, pd: Tensor, qd: Tensor, width: int) -> DispatchNetwork:
    """An untrained network whose inputs are scaled to these loads and outputs to the limits."""
    variance = torch.cat([load.var(dim=0, correction=0) for load in (pd, qd)])
    varies = torch.cat([load.amax(dim=0) > load.amin(dim=0) for load in (pd, qd)])
    columns = (varies if varies.any() else ~varies).nonzero()[:, 0]
    network = DispatchNetwork(len(columns), problem.n_controls, width).to(pd.device)
    network.columns = columns
    network.mean = torch.cat([pd.mean(dim=0), qd.mean(dim=0)])[columns]
    if varies.any():
        # One scale for all keeps a large load more important than a small one.
        network.scale = variance[columns].mean().sqrt()
    network.start = problem.start.clone()
    network.basis = _whitening(problem, pd[:PROBE_BATCH], qd[:PROBE_BATCH]).float()
    return network


def _whitening(problem: Problem, pd: Tensor, qd: Tensor) -> Tensor:
    """H^(-1/2), where H sums a aᵀ / room² over the constraints' gradients a at the start.

    Two close generators trade reactive power a thousand times faster than their voltages
    move, and no one learning rate suits both that and the cost. In this basis a unit step in
    any direction uses up about the room of the constraints that it moves.
    """

    def probe(controls: Tensor, pd: Any, qd: Any) -> tuple[Tensor, Tensor]:
        point = problem.complete(controls, pd, qd)
        return problem.constraints(point), point.converged[:, None]

    start, net = problem.start[None], problem.net
    at_start, _ = probe(start, net.pd, net.qd)
    sampled, solved = probe(start.expand(len(pd), -1), pd, qd)
    spread = torch.where(solved, sampled - at_start, 0.0).square().mean(dim=0).sqrt()
    room = at_start.abs() + spread + LEAST_ROOM
    weight = problem._limits.dependent / room

    identity = torch.eye(problem.n_controls, dtype=start.dtype, device=start.device)
    slopes = start.new_empty(problem.n_controls, problem.n_constraints, dtype=torch.float32)
    for steps, rows in zip(identity.split(PROBE_BATCH), slopes.split(PROBE_BATCH), strict=True):
        moved, solved = probe(start + PROBE_STEP * steps, net.pd, net.qd)
        rows[:] = torch.where(solved, (moved - at_start) * weight / PROBE_STEP, 0.0)
    hessian = identity / REACH**2
    for part in slopes.split(4096, dim=1):
        hessian += part.double() @ part.double().T
    values, vectors = torch.linalg.eigh(hessian)
    whitening: Tensor = (vectors * values.rsqrt()) @ vectors.T
    return whitening
