"""Injections, and products and solves with the Jacobian, each differentiable to any order.

The Jacobian is rebuilt from the saved voltages at every use, so no factors can go stale.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sable.layer import operators
from sable.layer.curvature import Curvature, InputCurvature
from sable.layer.internals import only_reverse_mode
from sable.layer.operators import in_order
from sable.layer.registry import quickest
from sable.layer.rules import entry_point, fold_into_batch, forward_rule, named, pair, save
from sable.libraries import total
from sable.solving.derivatives import pull_inputs, push_inputs
from sable.solving.inputs import IN_JACOBIAN, INPUTS
from sable.solving.jacobian import adjoint
from sable.solving.ties import as_solved
from sable.solving.view import Tables, View

# A solve's other results and inputs say nothing about its Jacobian.
_UNUSED = frozenset({*INPUTS, "stranded", "roles", "vector", "rhs"} - {"outage"})


class TensorJacobian(NamedTuple):
    """Implements `solving.jacobian.Jacobian` on tensors. Vectors are (1|size, k, n_bus, 2)."""

    size: int
    handle: Tensor
    tables: Tables
    point: dict[str, Tensor]
    """What `packing.jacobian_from` reads, with "available" and "converged" where they exist."""

    @staticmethod
    def at(size: int, handle: Tensor, view: View, tensors: dict[str, Tensor]) -> "TensorJacobian":
        """At a view that was made from these tensors."""
        point = {name: tensor for name, tensor in tensors.items() if name not in _UNUSED}
        point.update(as_solved(view.tables, view.changed_inputs(IN_JACOBIAN)))
        return TensorJacobian(size, handle, view.tables, point)

    def multiply(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        return self.apply(vectors, False, transpose)

    def solve(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        return self.apply(vectors, True, transpose)

    def pair(self, first: Tensor | None, second: Tensor | None) -> Tensor | None:
        return pair(first, second)

    def parts(self, vectors: Tensor) -> Any:
        return vectors.squeeze(1).unbind(-1)

    def apply(self, vectors: Tensor, invert: bool, transpose: bool) -> Tensor:
        fixed = self.size, self.handle, self.tables, tuple(self.point)
        found: Tensor = _apply(*fixed, invert, transpose, vectors, *self.point.values())
        return found

    def adjoint(
        self, voltage: Tensor | float, extra: Tensor | None, wants_held: bool
    ) -> tuple[Tensor, Tensor | None]:
        """`adjoint`, in a single operator if nothing will differentiate or map it."""
        if torch.is_grad_enabled() or not only_reverse_mode():
            return adjoint(self, voltage, extra, wants_held)
        if not isinstance(voltage, Tensor):
            assert extra is not None
            voltage = torch.zeros_like(extra)
        names, point = in_order(self.point), list(self.point.values())
        apply = quickest(operators.apply_adjoint, (voltage, extra, *point))
        injected, held = apply(self.size, self.handle, voltage, extra, wants_held, names, point)
        return injected, held if wants_held else None

    def injections(self) -> Tensor:
        """(size, 1, n_bus, 2): S, without any load."""
        point = {name: tensor for name, tensor in self.point.items() if name != "zip_load"}
        names = tuple(point)
        power: Tensor = _injections(self.size, self.handle, self.tables, names, *point.values())
        return power

    def view(self) -> View:
        point, tables = self.point, self.tables
        available = point.get("available", tables.available)
        converged = point["converged"].unsqueeze(1) if "converged" in point else None
        return View(tables, point, point["va"], point["vm"], available, converged=converged)

    def curvature(self) -> Curvature:
        point = dict(self.point)
        zip_load = point.pop("zip_load").unsqueeze(1) if "zip_load" in point else None
        network = self._replace(point=point)
        return Curvature(network.multiply, self.injections(), point["vm"].unsqueeze(1), zip_load)

    def where_converged(self, values: Tensor) -> Tensor:
        if "converged" not in self.point:
            return values
        return torch.where(self.point["converged"].view(-1, *[1] * (values.ndim - 1)), values, 0)


_FIXED = ("size", "handle", "tables", "names")
"""The first arguments of both functions below. `names` are those of the point's tensors."""


class _Apply(torch.autograd.Function):
    """y = A x, where A is J or Jᵀ, or y = A⁻¹ x. In the second case dy = A⁻¹ (dx - dA y)."""

    @staticmethod
    def forward(*arguments: Any) -> Any:
        size, handle, _, names, invert, transpose, vectors, *point = arguments
        apply = quickest(operators.apply_jacobian, (vectors, *point))
        return apply(size, handle, vectors, invert, transpose, in_order(names), point)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.size, handle, ctx.tables, ctx.names, ctx.invert, ctx.transpose, vectors, *point = inputs
        ctx.arguments = (*_FIXED, "invert", "transpose", "vectors", *ctx.names)
        save(ctx, output if ctx.invert else vectors, handle, *point)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        if gradient is None:
            return (None,) * len(ctx.arguments)
        operand, *saved = ctx.saved_tensors
        jacobian, needs = _restored(ctx, saved), named(ctx.arguments, ctx.needs_input_grad)
        found, weights = {}, gradient
        if "vectors" in needs or ctx.invert:
            found["vectors"] = jacobian.apply(gradient, ctx.invert, not ctx.transpose)
        if needs.keys() - {"vectors"}:
            weights = -found["vectors"] if ctx.invert else gradient
        a, b = (operand, weights) if ctx.transpose else (weights, operand)
        if "va" in needs or "vm" in needs:
            found["va"], found["vm"] = jacobian.curvature().gradient(a, b).sum(1).unbind(-1)
        for name in needs.keys() & IN_JACOBIAN:
            by_input = InputCurvature(jacobian.view(), name).gradient(a, b)
            found[name] = jacobian.where_converged(by_input)
        return tuple(found.get(name) for name in ctx.arguments)

    @staticmethod
    @forward_rule
    def jvp(ctx: Any, saved: list[Any], *tangents: Any) -> Tensor | None:
        operand, *saved = saved
        jacobian, d = _restored(ctx, saved), named(ctx.arguments, tangents)
        change = _change(jacobian, operand, ctx.transpose, d)
        if ctx.invert:
            rhs = total(d.get("vectors"), None if change is None else -change)
            return None if rhs is None else jacobian.solve(rhs, ctx.transpose)
        if "vectors" not in d:
            return change
        return total(jacobian.multiply(d["vectors"], ctx.transpose), change)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        place = 6  # of the vectors, which the point follows
        if any(dim is not None for dim in dims[place + 1 :]):
            return fold_into_batch(_apply, info.batch_size, dims, arguments)
        # One Jacobian, as in jacrev and jacfwd: factorise it once.
        vectors = arguments[place].movedim(dims[place], 1)
        found = _apply(*arguments[:place], vectors.flatten(1, 2), *arguments[place + 1 :])
        return found.unflatten(1, vectors.shape[1:3]), 1


def _restored(ctx: Any, saved: Any) -> TensorJacobian:
    return TensorJacobian(ctx.size, saved[0], ctx.tables, named(ctx.names, saved[1:]))


def _change(
    jacobian: TensorJacobian, operand: Tensor, transpose: bool, d: dict[str, Tensor]
) -> Tensor | None:
    """dJ·operand or dJᵀ·operand, as the point moves by `d`."""
    change = None
    direction = pair(d.get("va"), d.get("vm"))
    if direction is not None:
        curvature = jacobian.curvature()
        change = (curvature.gradient if transpose else curvature.along)(operand, direction)
    for name in IN_JACOBIAN:
        if name not in d:
            continue
        by_input = InputCurvature(jacobian.view(), name)
        whole = operand.expand(jacobian.size, -1, -1, -1)
        moved = (by_input.along_transposed if transpose else by_input.along)(whole, d[name])
        change = total(change, jacobian.where_converged(moved))
    return change


class _Injections(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Any:
        # S has degree two in Vm, so Euler's theorem gives it as J·(0, Vm/2).
        size, handle, _, names, *point = arguments
        halved = pair(None, point[names.index("vm")] / 2)
        return operators.apply_jacobian(size, handle, halved, False, False, in_order(names), point)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.size, handle, ctx.tables, ctx.names, *point = inputs
        ctx.arguments = (*_FIXED, *ctx.names)
        save(ctx, handle, *point)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        found: dict[str, Tensor] = {}
        if gradient is not None:
            jacobian = _restored(ctx, ctx.saved_tensors)
            found["va"], found["vm"] = jacobian.parts(jacobian.multiply(gradient, True))
            wrt = named(ctx.arguments, ctx.needs_input_grad).keys() & IN_JACOBIAN
            if wrt:
                taken = dict(zip("pq", jacobian.parts(-gradient), strict=True))
                pulled = pull_inputs(jacobian.view(), taken, wrt)
                found |= {name: jacobian.where_converged(pulled[name]) for name in wrt}
        return tuple(found.get(name) for name in ctx.arguments)

    @staticmethod
    @forward_rule
    def jvp(ctx: Any, saved: list[Any], *tangents: Any) -> Tensor | None:
        jacobian, d = _restored(ctx, saved), named(ctx.arguments, tangents)
        direction, change = pair(d.pop("va", None), d.pop("vm", None)), None
        injected = push_inputs(
            jacobian.view(), {n: d[n] for n in IN_JACOBIAN if n in d}, ("p", "q")
        )
        direct = pair(injected.get("p"), injected.get("q"))
        if direct is not None:
            change = jacobian.where_converged(-direct.expand(jacobian.size, -1, -1, -1))
        return total(None if direction is None else jacobian.multiply(direction), change)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        return fold_into_batch(_injections, info.batch_size, dims, arguments)


_apply, _injections = entry_point(_Apply), entry_point(_Injections)
