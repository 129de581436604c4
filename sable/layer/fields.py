"""Each field of `Output`, from the formulas of `solving.fields`, which autograd differentiates."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from sable.grid.flows import FLOWS
from sable.layer.flows import flows_of
from sable.layer.operators import Solved
from sable.solving import fields
from sable.solving.fields import LOST, View
from sable.solving.inputs import parameters_of
from sable.solving.point import PLACEHOLDER_VA, PLACEHOLDER_VM

_RECORDS = ("status", "converged", "iterations", "mismatch", "fallback", "doubtful")


class Sources:
    """What the fields are computed from. Nothing here is read from the caller's own tensors."""

    def __init__(self, handle: Tensor, view: View, solved: Solved, dtype: torch.dtype) -> None:
        self.handle, self.view, self.solved, self.dtype = handle, view, solved, dtype
        self.lost = None if view.stranded is None else fields.lost_power(view)

    def physical(self, values: Tensor) -> Tensor:
        return torch.where(self.view.converged, values, 0).to(self.dtype)

    def own_rows(self, values: Tensor) -> Tensor:
        return values.expand(self.view.va.shape[0], -1).clone()


def _voltage(sources: Sources, part: int, placeholder: float) -> tuple[Tensor, ...]:
    """A copy, so that a change in place reaches neither the flows nor the backward pass."""
    view, values = sources.view, sources.solved[part]
    if view.tables.stored is not None:
        stored = view.tables.stored[part].nan_to_num(placeholder, placeholder, placeholder)
        values = torch.where(view.converged & ~view.tables.energised, stored, values)
    return (values.to(sources.dtype, copy=True),)


def _flows(sources: Sources) -> tuple[Tensor, ...]:
    view = sources.view
    flows = flows_of(sources.handle, view._replace(available=view.available & view.converged))
    return tuple(flow.to(sources.dtype) for flow in flows)


def _settings(sources: Sources) -> tuple[Tensor, ...]:
    view = sources.view
    given = view.tables.flows.circuit.completed(parameters_of(view.inputs))
    return tuple(sources.physical(getattr(given, name)) for name in ("tap", "shift", "gs", "bs"))


def _lost(sources: Sources) -> tuple[Tensor, ...]:
    if sources.lost is None:
        return tuple(torch.zeros_like(sources.solved.converged, dtype=sources.dtype) for _ in LOST)
    # As in a Result these hold for ISLANDED too, but no failed scenario passes a gradient.
    converged = sources.solved.converged
    return tuple(torch.where(converged, x, x.detach()).to(sources.dtype) for x in sources.lost)


def _record(sources: Sources, name: str) -> tuple[Tensor, ...]:
    """A copy on the device, since the backward pass reads some of these."""
    return (getattr(sources.solved, name).to(sources.view.vm.device, copy=True),)


def _at_reactive_limits(sources: Sources) -> tuple[Tensor, ...]:
    view = sources.view
    if view.limited is None:
        return (torch.zeros_like(view.vm, dtype=torch.int8),)
    return (view.tables.at_plants.add(view.limited),)


def _at_active_limits(sources: Sources) -> tuple[Tensor, ...]:
    view = sources.view
    if view.p_limited is None:
        return (sources.own_rows(torch.zeros_like(view.roles.running, dtype=torch.int8)),)
    return (view.p_limited * view.converged,)


GROUPS: dict[tuple[str, ...], Callable[[Sources], tuple[Tensor, ...]]] = {
    ("va",): lambda sources: _voltage(sources, 0, PLACEHOLDER_VA),
    ("vm",): lambda sources: _voltage(sources, 1, PLACEHOLDER_VM),
    ("pg",): lambda sources: (sources.physical(fields.active_power(sources.view)),),
    ("qg",): lambda sources: (sources.physical(fields.reactive_power(sources.view)),),
    FLOWS: _flows,
    LOST: _lost,
    **{(name,): partial(_record, name=name) for name in _RECORDS},
    ("q_limited",): _at_reactive_limits,
    ("p_limited",): _at_active_limits,
    ("energised",): lambda sources: (sources.own_rows(sources.view.energised),),
    ("gen_on",): lambda sources: (sources.own_rows(sources.view.roles.running > 0),),
    ("branch_on",): lambda sources: (sources.own_rows(fields.branch_on(sources.view)),),
    ("tap", "shift", "gs", "bs"): _settings,
}
"""The fields that are computed together, and how."""
