"""The power flow as an autograd function, whose rules are `push` and `pull`."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sable.layer import operators
from sable.layer.jacobian import TensorJacobian
from sable.layer.operators import Layout, Layouts, in_order, slots_in
from sable.layer.registry import quickest
from sable.layer.rules import entry_point, fold_into_batch, forward_rule, named, save
from sable.solving.controls.capability import CAPABILITY
from sable.solving.controls.dc_slacks import DC_SLACKS
from sable.solving.derivatives import Derivatives, linearisation_of
from sable.solving.inputs import DIFFERENTIABLE, DISCRETE, INPUTS
from sable.solving.packing import view_from
from sable.solving.view import Tables, View

SWITCHES = (*DISCRETE, "closed")
"""The inputs that can cut buses off."""

_INPUTS_FOR_DERIVATIVES = ("outage", *(name for name, row in INPUTS.items() if row.read_later))
_NOT_FOR_DERIVATIVES = ("extra_p", "extra_q", "iterations", "mismatch", "fallback", "doubtful")


class _Request(NamedTuple):
    """All that `_Solve` takes besides the size, the handle and the inputs."""

    tables: Tables
    layout: Layout
    names: tuple[str, ...]
    """Of the inputs, and of the voltages to start from."""
    zip_share: bool
    """Whether `zip_load` is the case's shares of the loads."""
    start: str
    solve_islanded: bool
    series: int
    """As for `operators.power_flow`."""


def solve(
    size: int,
    handle: Tensor,
    tables: Tables,
    layouts: Layouts,
    given: dict[str, Tensor],
    start: str,
    solve_islanded: bool,
    chronological: bool = False,
) -> tuple[View, dict[str, Tensor]]:
    """The solved batch as formulas read it, and the results of `operators.power_flow` by name."""
    zip_share = "zip_load" not in given and tables.zip_share is not None
    given = with_zip_load(tables, given)
    layout = layouts.switched_solve if is_switched(given) else layouts.solve
    request = _Request(
        tables, layout, tuple(given), zip_share, start, solve_islanded, int(chronological)
    )
    results = dict(zip(layout.names, _solve(size, handle, request, *given.values()), strict=True))
    return view_from(tables, {**given, **results}, zip_share), results


def with_zip_load(tables: Tables, given: dict[str, Tensor]) -> dict[str, Tensor]:
    """With the case's shares of the loads, if it has any and no `zip_load` is given."""
    if "zip_load" in given or tables.zip_share is None:
        return given
    pd, qd = given.get("pd", tables.case["pd"]), given.get("qd", tables.case["qd"])
    return {**given, "zip_load": tables.zip_load(pd, qd)}


def is_switched(given: dict[str, Tensor]) -> bool:
    return any(name in given for name in SWITCHES)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(size: int, handle: Tensor, request: _Request, *given: Tensor) -> Any:
        like, names = request.tables.identity, in_order(request.names)
        power_flow = quickest(operators.power_flow, (like, *given))
        how = request.start, request.solve_islanded, request.series
        return tuple(power_flow(size, handle, like, request.layout.slots, names, list(given), *how))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _, handle, request, *given = inputs
        slots, results = slots_in(request.layout.slots), named(request.layout.names, output)
        ctx.request = request
        ctx.varying = [name for name in results if slots[name].differentiable]
        ctx.mark_non_differentiable(*(results[name] for name in results if name not in ctx.varying))

        # Where a control replaces an input, the result of that name is the one to keep.
        given_by_name = named(request.names, given)
        kept = {name: x for name, x in given_by_name.items() if name in _INPUTS_FOR_DERIVATIVES}
        kept |= {name: x for name, x in results.items() if name not in _NOT_FOR_DERIVATIVES}
        if request.tables.controls.keys() & {CAPABILITY, DC_SLACKS}:  # These read the output pg.
            kept["extra_p"] = results["extra_p"]
        if request.tables.ties is not None:  # A control may read flows, and a tie's follows qg.
            kept["extra_q"] = results["extra_q"]
        ctx.kept = tuple(kept)
        save(ctx, handle, *kept.values())

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        request = ctx.request
        by_result = named(request.layout.names, gradients)
        by_result = {name: by_result[name] for name in ctx.varying if name in by_result}
        wrt = _independent(request, ctx.needs_input_grad[3:])
        found = _derivatives(ctx, ctx.saved_tensors).pull(by_result, wrt)
        return None, None, None, *map(found.get, request.names)

    @staticmethod
    @forward_rule
    def jvp(ctx: Any, saved: list[Any], *tangents: Any) -> tuple[Tensor | None, ...]:
        request = ctx.request
        found = _derivatives(ctx, saved).push(_independent(request, tangents[3:]), ctx.varying)
        changes = {name: x.contiguous() for name, x in found.items() if x is not None}
        # torch takes None only for a result that has no derivatives.
        for name, values in named(ctx.kept, saved[1:]).items():
            if name in ctx.varying and name not in changes:
                changes[name] = torch.zeros_like(values)
        return tuple(map(changes.get, request.layout.names))

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        size, handle, request, *given = arguments
        request = request._replace(series=request.series * info.batch_size)
        return fold_into_batch(_solve, info.batch_size, dims, (size, handle, request, *given))


def _derivatives(ctx: Any, saved: Sequence[Tensor]) -> Derivatives:
    handle, *kept = saved
    tensors = named(ctx.kept, kept)
    view = view_from(ctx.request.tables, tensors, ctx.request.zip_share)
    jacobian = TensorJacobian.at(view.va.shape[0], handle, view, tensors)
    pinned = view.changed("pinned", None)
    return linearisation_of(view, jacobian, adjoint=TensorJacobian.adjoint, pinned=pinned)


def _independent(request: _Request, values: Iterable[Any]) -> dict[str, Any]:
    """These values for the differentiable inputs, by name.

    The case's ZIP loads are no input of their own, because the loads' slopes include them.
    """
    found = {name: x for name, x in named(request.names, values).items() if name in DIFFERENTIABLE}
    if request.zip_share:
        found.pop("zip_load", None)
    return found


_solve = entry_point(_Solve)
