"""The forms in which an operating point is judged."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sable import physics
from sable.forking import cached_property
from sable.grid.network import Network
from sable.layer import Output
from sable.layer.internals import making_constants
from sable.layer.models import OnEachDevice, tensor_tables
from sable.learn.samples import SampleSet
from sable.solving.inputs import PARAMETERS
from sable.solving.model import PLACEHOLDER_VM, Model
from sable.solving.options import Options
from sable.solving.power_flow import prepare
from sable.solving.solve import analyse
from sable.solving.view import Tables


class Dispatch(NamedTuple):
    """Operating points, per unit and radians."""

    pg: Tensor
    """(batch, n_gen), like `qg`."""
    qg: Tensor
    vm: Tensor
    """(batch, n_bus), like `va`."""
    va: Tensor
    converged: Tensor
    """(batch,). The other fields are NaN where this is false."""


class ConditionedDispatch(Dispatch):
    """A `Dispatch` that remembers what it was solved under. It unpacks like any other."""

    conditions: dict[str, Tensor]
    output: Output | None
    """The layer's whole answer, if it holds flows that the voltages do not tell."""

    def _replace(self, **fields: Any) -> Dispatch:  # type: ignore[override]
        return remembering(Dispatch(*self)._replace(**fields), self.conditions)


def remembering(
    point: Dispatch, conditions: dict[str, Tensor], output: Output | None = None
) -> Dispatch:
    if not conditions and output is None:
        return point
    told = ConditionedDispatch(*point)
    told.conditions, told.output = conditions, output
    return told


class Outcome(NamedTuple):
    """What comes of some decisions, in each sample as it is and then after each contingency."""

    dispatch: Dispatch
    """Before any contingency. It has converged only if every state has. Otherwise it is NaN,
    and so are the sample's `cost` and `excess`."""
    cost: Tensor
    """(batch,), in $/h."""
    excess: Tensor
    """(batch, states, n_constraints), as `Problem.constraints`; -inf for what is out of service."""
    solved: Tensor
    """(batch, states)"""

    @property
    def converged(self) -> Tensor:
        return self.dispatch.converged

    @property
    def violation(self) -> Tensor:
        """(batch,): the largest in any state; infinite where not converged."""
        return torch.where(self.converged, self.excess.amax(dim=(1, 2)).relu(), torch.inf)


def blank(values: Tensor, converged: Tensor, otherwise: float = torch.nan) -> Tensor:
    """With NaN for each sample that failed. No gradient passes there, not even a NaN."""
    return torch.where(converged.view(-1, *[1] * (values.ndim - 1)), values, otherwise)


def with_placeholders(point: Dispatch) -> Dispatch:
    """With numbers for each sample that failed, whose NaN would spoil other tensors' gradients."""
    pairs = zip(point[:4], (0.0, 0.0, PLACEHOLDER_VM, 0.0), strict=True)
    pg, qg, vm, va = (blank(values, point.converged, number) for values, number in pairs)
    return Dispatch(pg, qg, vm, va, point.converged)


class SwitchedDispatch(NamedTuple):
    """A `Dispatch` on a grid that is not the case's, with an `Output`'s fields for that."""

    pg: Tensor
    qg: Tensor
    vm: Tensor
    va: Tensor
    converged: Tensor
    pf: Tensor
    qf: Tensor
    pt: Tensor
    qt: Tensor
    gs: Tensor
    bs: Tensor
    gen_on: Tensor
    branch_on: Tensor
    energised: Tensor


class GridTables:
    """The solver's own view of a grid, whichever layer solves it. It is built when first needed."""

    def __init__(self, net: Network) -> None:
        self._net = net

    @cached_property
    def model(self) -> Model:
        return analyse(self._net, Options())

    def on(self, device: torch.device) -> Tables:
        """The model's tables as tensors."""
        return self._tensors.on(device)

    @cached_property
    def _tensors(self) -> OnEachDevice[Tables]:
        with making_constants():
            return OnEachDevice(tensor_tables(self.model.tables))


def switched(
    point: Dispatch, samples: SampleSet, layer: Any, tables: GridTables
) -> SwitchedDispatch:
    """The point on each sample's own grid."""
    inputs, model, point = samples.inputs, tables.model, with_placeholders(point)
    case = tables.on(point.pg.device).flows.circuit.case
    topology = prepare(model, samples.on_host(), len(samples)).topology
    masks = topology.running, model.topologies.available(topology), topology.energised
    running, available, energised = (torch.tensor(mask, device=point.pg.device) for mask in masks)
    gs, bs, closed = (inputs.get(name, getattr(case, name)) for name in ("gs", "bs", "closed"))
    grid = {name: inputs[name] for name in ("outage", *PARAMETERS) if name in inputs}
    flows = layer.flows(point.va, point.vm, **grid)
    ties = tables.on(point.pg.device).ties
    if ties is not None:  # Voltages tell only their charging.
        charging = ties.own_power[:, None] * ties.bus.take(point.vm) ** 2
        pairs = zip(flows, charging.expand(-1, len(flows[0]), -1), strict=True)
        flows = [flow.index_copy(1, ties.row.bus, own) for flow, own in pairs]
    parts = *flows, gs, bs, running, available & (closed > 0), energised
    return SwitchedDispatch(*point, *(part.expand(len(samples), -1) for part in parts))


def imbalance(tables: Tables, point: Output | SwitchedDispatch, pd: Tensor, qd: Tensor) -> Tensor:
    """(batch, n_bus, 2), from the point's own flows and shunts, so on whatever grid it has."""
    load, vm = torch.stack([pd, qd], dim=2), point.vm.nan_to_num(PLACEHOLDER_VM)[..., None]
    error = load + vm**2 * torch.stack([point.gs, -point.bs], dim=2)
    if tables.zip_share is not None:
        linear, square = tables.zip_share.unbind(1)
        error = error + load * physics.zip_excess(linear, square, vm)
    for attached, p, q, in_service in (
        (tables.at_ends[0], point.pf, point.qf, point.branch_on),
        (tables.at_ends[1], point.pt, point.qt, point.branch_on),
        (tables.at_generators, -point.pg, -point.qg, point.gen_on),
    ):
        leaving = torch.where(in_service[..., None], torch.stack([p, q], dim=2), 0.0).to(error)
        error = error.index_add(1, attached.bus, leaving)
    error = torch.where(point.energised[..., None], error, 0.0)
    if tables.ties is not None:
        error = tables.ties.at_leaders.add(error.swapaxes(1, 2)).swapaxes(1, 2)
    return error
