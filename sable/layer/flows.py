"""Branch flows and loading as tensors.

Composed from torch operations they cost more than the power flow, so ordinary training on the
CPU takes them and their first derivatives from behind the seam.
"""

from typing import Any

import torch
from torch import Tensor

from sable.backends.seam import Flows
from sable.grid.flows import FlowPoint, flows_and_loading
from sable.layer.engines import as_array, engines_of
from sable.layer.registry import operator
from sable.layer.rules import named, only_reverse_mode
from sable.solving.fields import View
from sable.solving.inputs import INPUTS, PARAMETERS, parameters_of

_BRANCH_PARAMETERS = tuple(name for name in PARAMETERS if INPUTS[name].item == "branch")


def flows_of(handle: Tensor, view: View) -> tuple[Tensor, ...]:
    """The `FLOWS` at finite voltages that have a row for each scenario."""
    if not (view.va.is_cpu and only_reverse_mode()):
        return flows_and_loading(view.tables.flows, view.finite().flow_point())
    point = view.va, view.vm, view.available, *map(view.inputs.get, _BRANCH_PARAMETERS)
    return tuple(_Compiled.apply(handle, view.tables, view.converged, *point))


class _Compiled(torch.autograd.Function):
    POINT = ("va", "vm", "available", *_BRANCH_PARAMETERS)

    @staticmethod
    def forward(ctx: Any, handle: Tensor, tables: Any, converged: Any, *point: Tensor) -> Any:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(handle, converged, *point)
        ctx.tables = tables
        return tuple(compiled_flows(handle, list(point)))

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        handle, converged, *point = ctx.saved_tensors
        saved, wrt = named(_Compiled.POINT, point), named(_Compiled.POINT, ctx.needs_input_grad[3:])
        if only_reverse_mode() and not torch.is_grad_enabled() and wrt.keys() <= {"va", "vm"}:
            found = dict(zip(("va", "vm"), flow_gradient(handle, point, *gradients), strict=True))
        else:

            def composed(varied: dict[str, Tensor]) -> tuple[Tensor, ...]:
                at = saved | varied
                view = View(
                    ctx.tables, at, at["va"], at["vm"], at["available"], converged=converged
                )
                return flows_and_loading(ctx.tables.flows, view.finite().flow_point())

            flows, pull_back, *_ = torch.func.vjp(composed, {name: saved[name] for name in wrt})
            pairs = zip(flows, gradients, strict=True)
            (found,) = pull_back(
                tuple(torch.zeros_like(f) if by is None else by for f, by in pairs)
            )
        return None, None, None, *map(found.get, _Compiled.POINT)


def _on_host(handle: Tensor, point: list[Tensor | None]) -> tuple[Flows, FlowPoint]:
    engine = engines_of(handle).for_host
    at = named(_Compiled.POINT, (as_array(engine, part) for part in point))
    return engine.flows(at["va"]), FlowPoint(at["va"], at["vm"], at["available"], parameters_of(at))


@operator
def compiled_flows(handle: Tensor, point: list[Tensor | None]) -> list[Tensor]:
    flows, at = _on_host(handle, point)
    return [torch.from_numpy(values) for values in flows.at(at)]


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
    engine, (flows, at) = engines_of(handle).for_host, _on_host(handle, point)
    weights = [as_array(engine, weight) for weight in (pf, qf, pt, qt, loading)]
    by_va, by_vm = flows.gradient(at, weights)
    return torch.from_numpy(by_va), torch.from_numpy(by_vm)
