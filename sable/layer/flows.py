"""Branch flows and loading as tensors.

Composed from torch operations they cost more than the power flow, so ordinary training on the
CPU takes them and their first derivatives from behind the seam.
"""

from typing import Any

import torch
from torch import Tensor

from sable.grid.flows import FlowPoint, flows_and_loading
from sable.layer.engines import as_array, engines_of
from sable.layer.registry import operator
from sable.layer.rules import only_reverse_mode
from sable.solving.fields import View


def flows_of(handle: Tensor, view: View) -> tuple[Tensor, ...]:
    """The `FLOWS` at finite voltages that have a row for each scenario."""
    if view.va.is_cpu and only_reverse_mode():
        return tuple(_Compiled.apply(handle, view.tables.flows, *view.flow_point()))
    return flows_and_loading(view.tables.flows, view.flow_point())


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, handle: Tensor, tables: Any, *point: Tensor) -> Any:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(handle, *point)
        ctx.tables = tables
        return tuple(compiled_flows(handle, list(point)))

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        handle, va, vm, branch_on = ctx.saved_tensors
        if only_reverse_mode() and not torch.is_grad_enabled():
            return None, None, *flow_gradient(handle, [va, vm, branch_on], *gradients), None
        flows, pull_back, *_ = torch.func.vjp(
            lambda va, vm: flows_and_loading(ctx.tables, FlowPoint(va, vm, branch_on)), va, vm
        )
        pairs = zip(flows, gradients, strict=True)
        given = tuple(torch.zeros_like(flow) if by is None else by for flow, by in pairs)
        return None, None, *pull_back(given), None


@operator
def compiled_flows(handle: Tensor, point: list[Tensor]) -> list[Tensor]:
    engine = engines_of(handle).for_host
    at = FlowPoint(*(as_array(engine, part) for part in point))
    return [torch.from_numpy(values) for values in engine.flows(at.va).at(at)]


@operator
def flow_gradient(
    handle: Tensor,
    point: list[Tensor | None],
    pf: Tensor | None,  # one by one, since `is_grads_batched` cannot map over a list
    qf: Tensor | None,
    pt: Tensor | None,
    qt: Tensor | None,
    loading: Tensor | None,
) -> tuple[Tensor, Tensor]:
    engine = engines_of(handle).for_host
    at = FlowPoint(*(as_array(engine, part) for part in point))
    weights = [as_array(engine, weight) for weight in (pf, qf, pt, qt, loading)]
    by_va, by_vm = engine.flows(at.va).gradient(at, weights)
    return torch.from_numpy(by_va), torch.from_numpy(by_vm)
