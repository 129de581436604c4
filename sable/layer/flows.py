"""Branch flows and loading as tensors.

Composed from torch operations they cost more than the power flow, so ordinary training
takes them and their first derivatives from behind the seam.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from sable.backends.seam import Flows
from sable.branches import FlowPoint, flows_and_loading
from sable.layer.internals import only_reverse_mode
from sable.layer.models import as_array, as_tensor, models_of
from sable.layer.registry import operator
from sable.layer.rules import named
from sable.solving.inputs import INPUTS, PARAMETERS, parameters_of
from sable.solving.model import Model
from sable.solving.view import View

_BRANCH_PARAMETERS = tuple(name for name in PARAMETERS if INPUTS[name].item == "branch")


def flows_of(handle: Tensor, view: View) -> tuple[Tensor, ...]:
    """The `FLOWS` at finite voltages that have a row for each scenario."""
    if view.va.is_meta or not only_reverse_mode():
        return flows_and_loading(view.tables.flows, view.finite().flow_point())
    branches = view.changed_inputs(_BRANCH_PARAMETERS)
    point = view.va, view.vm, view.available, *map(branches.get, _BRANCH_PARAMETERS)
    *flows, loading = _Compiled.apply(handle, view.tables, view.converged, *point)
    at = FlowPoint(view.va, view.vm, view.available, None, view.inputs.get("rating_scale"))
    return *flows, at.rerated(loading)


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


@contextmanager
def _serving(
    handle: Tensor, point: list[Tensor | None]
) -> Iterator[tuple[Model, Flows, FlowPoint]]:
    with models_of(handle).serving(_device_of(point)) as model:
        at = named(_Compiled.POINT, (as_array(model, part) for part in point))
        where = FlowPoint(at["va"], at["vm"], at["available"], parameters_of(at))
        yield model, model.flows(at["va"]), where


def _device_of(point: list[Any]) -> torch.device:
    return point[0].device  # type: ignore[no-any-return]


@operator
def compiled_flows(handle: Tensor, point: list[Tensor | None]) -> list[Tensor]:
    with _serving(handle, point) as (_, flows, at):
        return [as_tensor(values, _device_of(point)) for values in flows.at(at)]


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
    with _serving(handle, point) as (model, flows, at):
        weights = [as_array(model, weight) for weight in (pf, qf, pt, qt, loading)]
        by_va, by_vm = (as_tensor(part, _device_of(point)) for part in flows.gradient(at, weights))
        return by_va, by_vm
