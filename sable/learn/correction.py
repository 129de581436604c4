"""DC3's correction: descend on the squared violations, along the power balances.

With set points z and completed variables w, the balances h(z, w) = 0 give dw = A dz, where
A = -(∂h/∂w)⁻¹ ∂h/∂z. A is never formed: Aᵀ costs one sparse solve with Jᵀ, and A one with J.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sable import physics
from sable.layer.rules import pair
from sable.learn.points import Dispatch, blank
from sable.learn.problem import Problem
from sable.solving.derivatives import Linearisation
from sable.solving.fields import View

_VARIABLES = ("pg", "qg", "vm", "va")

Variables = tuple[Tensor, ...]
"""Changes or gradients of pg, qg, vm and va."""

# A set point this close to a limit is on it, whatever rounding did.
AT_LIMIT = 1e-9

# In a network's basis, no step moves a set point by more than this share of its range.
LONGEST_STEP = 0.3

# Keeps the step finite where no set point can reduce the violation.
FLAT_SLOPE = 1e-30


class Tangent:
    """The linear map from a change of set points to the change of every variable, at a point."""

    def __init__(self, problem: Problem, point: Dispatch) -> None:
        self._set_points = problem._set_points
        tables = problem._grid_tables.on(point.vm.device)
        # A failed scenario takes the start's Jacobian. An isolated bus may be NaN even there.
        va, vm = (
            torch.where(point.converged[:, None], own, stored).nan_to_num(1.0)
            for own, stored in zip((point.va, point.vm), problem._start_voltages, strict=True)
        )
        view = View(tables, tables.case, va, vm, tables.available, tables.roles)
        converged = point.converged[:, None]
        extra_q = tables.plants.total(blank(point.qg, point.converged, 0) * tables.roles.regulating)
        loads = {} if tables.zip_share is None else _loads_at(problem.layer, view, point)
        self._linearised = Linearisation(
            view._replace(converged=converged, extra_q=extra_q),
            _LayerJacobian(problem.layer, va, vm, loads),
        )

    def push(self, change: Tensor) -> Variables:
        """(dz, A dz) for a (batch, n_controls) change dz."""
        return tuple(self._linearised.push(self._set_points.as_inputs(change), _VARIABLES).values())

    def pull(self, gradient: Variables) -> Tensor:
        """G_z + Aᵀ G_w: the transpose of `push`."""
        found = self._linearised.pull(dict(zip(_VARIABLES, gradient, strict=True)), ("pg", "vg"))
        by_voltage = self._linearised.view.tables.at_generators.add(found["vg"])
        return self._set_points.select(found["pg"], by_voltage)


class _LayerJacobian(NamedTuple):
    """Implements `implicit.Jacobian` by a layer's public methods, so that any layer will do."""

    layer: Any
    va: Tensor
    vm: Tensor
    loads: dict[str, Tensor]

    def multiply(self, vectors: Tensor, transpose: bool = False) -> Any:
        return self.layer.multiply_jacobian(self.va, self.vm, vectors, transpose, **self.loads)

    def solve(self, vectors: Tensor, transpose: bool = False) -> Any:
        return self.layer.solve_jacobian(self.va, self.vm, vectors, transpose, **self.loads)

    def pair(self, first: Tensor | None, second: Tensor | None) -> Any:
        vectors = pair(first, second)
        return None if vectors is None else vectors.squeeze(1)

    def parts(self, vectors: Tensor) -> Any:
        return vectors.unbind(-1)


def _loads_at(layer: Any, view: View, point: Dispatch) -> dict[str, Tensor]:
    """The loads that balance this point. The Jacobian needs them if they vary with voltage."""
    none = torch.zeros_like(view.vm)
    drawn = -layer.mismatch(view.va, view.vm, pd=none, qd=none, pg=point.pg, qg=point.qg)
    linear, square = view.tables.zip_share.unbind(1)  # type: ignore[union-attr]
    loads = drawn / (1 + physics.zip_excess(linear, square, view.vm[..., None]))
    pd, qd = torch.where(point.converged[:, None, None], loads, 0).unbind(-1)
    return {"pd": pd, "qd": qd}


def correct(
    problem: Problem,
    point: Dispatch,
    steps: int,
    rate: float,
    momentum: float,
    margin: float = 0.0,
    tolerance: float = 0.0,
    basis: Tensor | None = None,
) -> Dispatch:
    """Take up to `steps` differentiable steps; a sample rests once it is within `tolerance`.

    Polyak's step, which ends a lone violation exactly, caps `rate`: a fixed rate that suits one
    grid diverges on a stiffer one. With a network's `basis` the descent is in those axes, where
    no limit is much stiffer than another, and `rate` scales `LONGEST_STEP` instead.
    """
    set_points = problem._set_points
    lower, upper = set_points.lower, set_points.lower + set_points.span

    def penalty(variables: Variables) -> tuple[Tensor, Tensor]:
        excess = problem.constraints(_with(point, variables), margin)
        excess = blank(excess, point.converged, 0).relu()
        return excess.square().sum(), excess

    step = torch.zeros_like(set_points.select(point.pg, point.vm))
    for _ in range(steps):
        gradient, excess = torch.func.grad(penalty, has_aux=True)(point[:4])
        moving = (point.converged & (excess.amax(dim=1) > margin + tolerance))[:, None]
        if not moving.any():
            break
        tangent = Tangent(problem, point)
        z = blank(set_points.select(point.pg, point.vm), point.converged, 0)
        slopes = tangent.pull(tuple(blank(part, point.converged, 0) for part in gradient))
        at_lower, at_upper = z <= lower + AT_LIMIT, z >= upper - AT_LIMIT
        free = ~torch.where(slopes > 0, at_lower, at_upper)
        direction = slopes * free
        longest: Tensor | float = rate
        if basis is not None:
            axes = basis.to(z.dtype) * set_points.span
            # The axes mix the set points, and so may lead further ones against their limits.
            free = free & ~torch.where(direction @ axes.T @ axes > 0, at_lower, at_upper)
            direction = (slopes * free) @ axes.T @ axes * free
            shares = direction.abs() / set_points.span.clamp(min=AT_LIMIT)
            longest = rate * LONGEST_STEP / (shares.amax(dim=1, keepdim=True) + FLAT_SLOPE)
        slope = (direction * slopes).sum(dim=1, keepdim=True)
        polyak = 2 * excess.square().sum(dim=1, keepdim=True) / (slope + FLAT_SLOPE)
        step = torch.where(moving, polyak.clamp(max=longest) * direction + momentum * step, 0.0)
        change = tangent.push(torch.clamp(z - step, lower, upper) - z)
        moved = zip(point[:4], change, strict=True)
        point = _with(point, tuple(torch.where(moving, x + dx, x) for x, dx in moved))
    return point


def _with(point: Dispatch, variables: Variables) -> Dispatch:
    pg, qg, vm, va = variables
    return Dispatch(pg, qg, vm, va, point.converged)
