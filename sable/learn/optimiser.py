"""SOAP (Vyas and others, 2024): Adam in the axes along which each matrix's gradients vary.

The limits make the loss thousands of times stiffer in some directions than in others, and those
directions mix many weights. Adam scales each weight on its own, and so stalls far above the
precision that feasibility needs.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

# How much of the mean gradient, and of the mean squares, a step keeps.
MOMENTUM, MEMORY = 0.95, 0.99

# The axes are found again after so many steps. On a GPU, only those steps make the host wait.
REFRESH = 20

# A longer side of a matrix keeps its own axes, as in Adam, since finding others is too slow.
LONGEST_SIDE = 1536

# A gradient below this share of its matrix's largest may be only rounding, and gets a short step.
DAMPING = 1e-6

_TINY = 1e-12


class Soap(torch.optim.Optimizer):
    """It takes parameters of any shape, each as a matrix with a row for its first index."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None and parameter.numel():
                    rows = len(parameter) if parameter.ndim else 1
                    gradient = parameter.grad.to_dense().reshape(rows, -1)
                    direction = _direction(self.state[parameter], gradient)
                    parameter.sub_(direction.view_as(parameter), alpha=group["lr"])


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Adam's direction for this matrix, found in the rotated axes and rotated back."""
    gradient = gradient.to(torch.promote_types(gradient.dtype, torch.float32))
    if not state:
        state |= _first_state(gradient)
    state["step"] += 1
    step = state["step"]
    for side, vectors in (("rows", gradient), ("columns", gradient.T)):
        if side in state:
            state[f"{side}_covariance"].addmm_(vectors, vectors.T, beta=MEMORY, alpha=1 - MEMORY)

    rows, columns = state.get("rows"), state.get("columns")
    rotated = _rotated(gradient, rows, columns)
    state["mean"].lerp_(rotated, 1 - MOMENTUM)
    state["square"].lerp_(rotated.square(), 1 - MEMORY)
    unbiasing = math.sqrt(1 - MEMORY**step) / (1 - MOMENTUM**step)
    size = state["square"].sqrt()
    direction: Tensor = unbiasing * state["mean"] / (size + (DAMPING * size.max() + _TINY))
    direction = direction if rows is None else rows @ direction
    direction = direction if columns is None else direction @ columns.T
    if step % REFRESH == 0:
        _find_axes(state)
    return direction


def _first_state(gradient: Tensor) -> dict[str, Any]:
    """`rows` and `columns` hold a side's axes as columns. `mean` and `square` are in those axes."""
    state = {"step": 0, "mean": torch.zeros_like(gradient), "square": torch.zeros_like(gradient)}
    for side, size in zip(("rows", "columns"), gradient.shape, strict=True):
        if 1 < size <= LONGEST_SIDE:
            state[side] = torch.eye(size, dtype=gradient.dtype, device=gradient.device)
            state[f"{side}_covariance"] = gradient.new_zeros(size, size)
    return state


def _find_axes(state: dict[str, Any]) -> None:
    """Take the covariances' eigenvectors as the axes, and carry the running means over to them."""
    turns: list[Tensor | None] = [None, None]
    for number, side in enumerate(("rows", "columns")):
        if side in state:
            covariance = state[f"{side}_covariance"].nan_to_num(0, 0, 0)
            scaled = covariance / (covariance.trace() + _TINY**2)
            # Where the gradients have not varied yet, rounding would otherwise choose the axes.
            scaled.diagonal().add_(torch.linspace(0, 1e-7, len(scaled), device=scaled.device))
            axes = torch.linalg.eigh(scaled).eigenvectors
            turns[number], state[side] = state[side].T @ axes, axes
    state["mean"] = _rotated(state["mean"], *turns)
    shares = [None if turn is None else turn.square() for turn in turns]
    state["square"] = _rotated(state["square"], *shares)


def _rotated(matrix: Tensor, rows: Tensor | None, columns: Tensor | None) -> Tensor:
    matrix = matrix if rows is None else rows.T @ matrix
    return matrix if columns is None else matrix @ columns
