"""The layer's answers for one batch. Autograd differentiates the formulas of their fields."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sable.branches import FLOWS
from sable.errors import ConvergenceError
from sable.layer.flows import flows_of
from sable.layer.internals import nothing_intercepts
from sable.solving.busbars import Split
from sable.solving.fields import FIELDS, LOST, RECORDS
from sable.solving.reporting import describe_batch
from sable.solving.ties import own_loads, with_tie_flows
from sable.solving.view import Field, View


class Solved:
    """What the fields are computed from. Nothing here is read from the caller's own tensors."""

    def __init__(
        self, handle: Tensor, view: View, results: dict[str, Tensor], dtype: torch.dtype
    ) -> None:
        self.handle, self.view, self.results, self.dtype = handle, view, results, dtype
        self.lost = None if view.stranded is None else view.lost_power()
        self.own_loads = () if view.tables.ties is None else own_loads(view)


def _blank(solved: Solved, *fields: Tensor) -> tuple[Tensor, ...]:
    """With NaN in the scenarios that failed.

    Inside the layer these hold finite placeholders. `where` selects, in every derivative too, so
    not even a NaN in their gradient gets to those.
    """
    status = solved.results["status"]  # It is on the host, so looking at it waits for nothing.
    if nothing_intercepts([status]) and not status.any():
        return fields
    return tuple(torch.where(solved.view.converged, values, torch.nan) for values in fields)


def _voltage(solved: Solved, part: int) -> tuple[Tensor, ...]:
    """A copy, so that a change in place reaches neither the flows nor the backward pass."""
    view = solved.view
    values = (view.va, view.vm)[part]
    if view.stranded is not None:
        values = torch.where(view.energised, values, torch.nan)
    if view.tables.stored is not None:
        values = torch.where(view.tables.energised, values, view.tables.stored[part])
    return _blank(solved, values.to(solved.dtype, copy=True))


def _flows(solved: Solved) -> tuple[Tensor, ...]:
    view = solved.view
    view = view._replace(available=view.available & view.converged)
    flows = with_tie_flows(view, flows_of(solved.handle, view), solved.own_loads)
    return _blank(solved, *(flow.to(solved.dtype) for flow in flows))


def _lost(solved: Solved) -> tuple[Tensor, ...]:
    converged = solved.results["converged"]
    if solved.lost is None:
        return tuple(torch.zeros_like(converged, dtype=solved.dtype) for _ in LOST)
    # As in a Result these hold for ISLANDED too, but no failed scenario passes a gradient.
    return tuple(torch.where(converged, x, x.detach()).to(solved.dtype) for x in solved.lost)


def _record(solved: Solved, name: str) -> tuple[Tensor, ...]:
    """A copy on the device, since the backward pass reads some of these."""
    return (solved.results[name].to(solved.view.vm.device, copy=True),)


def _by_formula(solved: Solved, field: Field) -> tuple[Tensor, ...]:
    assert field.formula is not None
    view, values = solved.view, field.formula(solved.view)
    dtype = solved.dtype if field.dtype == "float64" else getattr(torch, field.dtype)
    shape = (view.vm.shape[0], *field.shape(view.tables.counts))
    if values is None:
        values = torch.zeros(shape, dtype=dtype, device=view.vm.device)
    if field.blank is None:
        return (values.expand(shape).clone(),)
    return (torch.where(view.converged, values, field.blank).to(dtype),)


def _groups() -> dict[tuple[str, ...], Callable[[Solved], tuple[Tensor, ...]]]:
    """The `FIELDS` that are computed together, and how. Only a `Result` has the others."""
    groups: dict[tuple[str, ...], Callable[[Solved], tuple[Tensor, ...]]] = {
        ("va",): partial(_voltage, part=0),
        ("vm",): partial(_voltage, part=1),
        FLOWS: _flows,
        LOST: _lost,
    }
    for name, field in FIELDS.items():
        if name in RECORDS:
            groups[name,] = partial(_record, name=name)
        elif field.formula is not None:
            groups[name,] = partial(_by_formula, field=field)
    return groups


_GROUPS = _groups()
_GROUP_OF = {name: names for names in _GROUPS for name in names}
_NAMES = tuple(name for name in FIELDS if name in _GROUP_OF)

_Compute = Callable[[tuple[str, ...]], Sequence[Tensor]]

# As a dataclass, an `Output` can be searched for tensors by DistributedDataParallel.
_Fields: Any = dataclasses.make_dataclass(
    "_Fields", [(name, Tensor) for name in _NAMES], eq=False, repr=False
)


class Output(_Fields):
    """What `PowerFlow` returns: the arrays of `sable.Result`, as tensors.

    A scenario that failed is NaN, and so is the voltage of a bus that an outage cut off. Their
    gradient is exactly zero. Select with `converged` and `energised` before reducing over a batch.

    A field is computed on first use, as if during the call.
    """

    _compute: _Compute
    _grad: bool
    _inference: bool

    def __getattr__(self, name: str) -> Tensor:
        """Python calls this only for a field that has not been computed yet."""
        if name not in _GROUP_OF:
            raise AttributeError(f"an Output has no attribute {name!r}")
        names = _GROUP_OF[name]
        with torch.inference_mode(self._inference), torch.set_grad_enabled(self._grad):
            found = dict(zip(names, self._compute(names), strict=True))
        for each in names:  # one by one, since torch 2.9 cannot compile an update of `__dict__`
            setattr(self, each, found[each])
        return found[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_NAMES})

    def __len__(self) -> int:
        return self.converged.shape[0]

    def __getitem__(self, rows: Any) -> "Output":
        """These scenarios: a slice, row numbers or a mask. One number gives a batch of one."""
        chosen = torch.atleast_1d(torch.arange(len(self), device=self.converged.device)[rows])
        if chosen.ndim > 1:
            raise IndexError(f"scenarios are chosen along one axis, not in shape {chosen.shape}")
        return _deferred(lambda names: [getattr(self, name)[chosen] for name in names])

    def __iter__(self) -> Iterator["Output"]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<Output: {len(self)} scenarios on {self.converged.device}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Output, tuple(getattr(self, name) for name in _NAMES)

    def raise_for_status(self) -> None:
        """Raise `ConvergenceError` unless every scenario converged."""
        if not self.converged.all():
            raise ConvergenceError(describe_batch(self.status.cpu().numpy().ravel()), self)


# So that it can be returned through vmap, jvp and the like.
torch.export.register_dataclass(Output, serialized_type_name="sable.layer.Output")


def output_of(solved: Solved) -> Output:
    return _deferred(lambda names: _GROUPS[names](solved))


def joint_output(outputs: Sequence[Output], join: Callable[[list[Tensor]], Tensor]) -> Output:
    """Each of its fields is what `join` makes of the outputs' own."""
    return _deferred(lambda names: [join([getattr(out, n) for out in outputs]) for n in names])


def folded_output(output: Output, split: Split) -> Output:
    """That of a spread grid, in the user's rows."""
    return _deferred(lambda names: [split.fold(FIELDS[n].item, getattr(output, n)) for n in names])


def _deferred(compute: _Compute) -> Output:
    """An `Output` that gets each group of fields from `compute`, in the mode that holds now."""
    if torch.compiler.is_compiling():  # the compiler drops what goes unused
        fields: dict[str, Tensor] = {}
        for names in _GROUPS:
            fields.update(zip(names, compute(names), strict=True))
        return Output(**fields)
    output = object.__new__(Output)
    output._compute = compute
    output._grad, output._inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    return output
