"""The solver as torch operators, which compilers treat as opaque.

They have no derivatives of their own; `solution` and `jacobian` supply those. Apart from the
handle, each tensor has one row or `size` rows, and each result has `size` rows. An operator takes
no dicts, so named tensors travel as a list, beside a text of their names that `in_order` makes.
"""

import functools
import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Array, to_host
from sable.layer.models import HOST, as_array, as_tensor, models_of
from sable.layer.registry import library, operator
from sable.layer.rules import fold_into_batch
from sable.solving import packing
from sable.solving.busbars import checked_outages
from sable.solving.chronology import solve_in_order
from sable.solving.inputs import BUSBAR, OUTAGES, checked_busbars
from sable.solving.jacobian import adjoint
from sable.solving.model import PLACEHOLDER_VA, PLACEHOLDER_VM, Model, OperatingPoint
from sable.solving.packing import Slot
from sable.solving.power_flow import prepare
from sable.solving.relief import solve_relieving_slacks
from sable.solving.reporting import warn_of_trouble
from sable.solving.rows import all_converged
from sable.solving.starts import START_PARTS, Voltages


class Layout(NamedTuple):
    """The results of an operator, which a compiler must know before it runs."""

    names: tuple[str, ...]
    slots: str
    """Each one's `Slot` as JSON, since an operator takes only plain values."""


class Layouts(NamedTuple):
    solve: Layout
    switched_solve: Layout
    """Of a solve whose inputs can cut buses off."""
    switch: Layout


def layouts_of(model: Model) -> Layouts:
    buses, plants = (model.net.n_bus,), model.plants.bus.shape
    # The records stay on the host, where they were worked out, until a user asks for them.
    solved = {
        "va": Slot(buses, "float64", differentiable=True),
        "vm": Slot(buses, "float64", differentiable=True),
        "extra_p": Slot(plants, "float64", differentiable=True),
        "extra_q": Slot(plants, "float64", differentiable=True),
        "status": Slot((), "int8", on_host=True),
        "iterations": Slot((), "int32", on_host=True),
        "mismatch": Slot((), "float64", on_host=True),
        "fallback": Slot((), "int8", on_host=True),
        "doubtful": Slot((), "bool", on_host=True),
        "converged": Slot((), "bool"),
    }
    switching = packing.switching_layout(model)
    intact, switched = (packing.layout(model, switched) for switched in (False, True))
    all_slots = solved | intact, solved | switched | switching, switching
    return Layouts(*(Layout(tuple(slots), json.dumps(slots)) for slots in all_slots))


@functools.cache
def slots_in(text: str) -> dict[str, Slot]:
    """From `Layout.slots`."""
    return {name: Slot(*parts) for name, parts in json.loads(text).items()}


def in_order(names: Iterable[str]) -> str:
    """How an operator is told the names of a list of tensors."""
    return "\n".join(names)


@operator
def power_flow(
    size: int,
    handle: Tensor,
    like: Tensor,
    slots: str,
    names: str,
    arguments: list[Tensor],
    start: str,
    solve_islanded: bool,
    series: int,
) -> list[Tensor]:
    """The results that `slots` lists, beside `like`. Voltages and powers are always finite.

    Unless `series` is 0, the batch consists of that many chronological series of equal length.
    """
    wanted = slots_in(slots)
    with models_of(handle).serving(like.device) as model:
        inputs = _inputs(model, names, arguments)
        earlier = [inputs.pop(name) for name in START_PARTS if name in inputs]
        prepared = functools.partial(prepare, model, inputs, size, solve_islanded)
        voltages = start or Voltages(*earlier)
        if series and size:
            begins = np.arange(size) % (size // series) == 0
            point = solve_in_order(model, prepared(None), voltages, begins)
        else:
            point = solve_relieving_slacks(model, prepared, None, voltages)
        warn_of_trouble(point)

        solution = point.solution
        if not point.is_whole:
            point.fill(solution.va, PLACEHOLDER_VA)
            point.fill(solution.vm, PLACEHOLDER_VM)
            for extra in (solution.extra_p, solution.extra_q):
                point.fill(extra, 0.0, at_plants=True)
        arrays = solution._asdict() | {"doubtful": point.doubtful}
        if model.controls:
            arrays |= packing.control_arrays(point, switched="kind" in wanted)
        if "kind" in wanted:
            arrays |= packing.switching_arrays(model, point.setup)
        device = like.device
        return [
            _converged(point, device)
            if name == "converged"
            else as_tensor(arrays[name], HOST if slot.on_host else device)
            for name, slot in wanted.items()
        ]


@operator
def switch(
    size: int, handle: Tensor, like: Tensor, slots: str, names: str, arguments: list[Tensor]
) -> list[Tensor]:
    """What outages make of the grid, without a solve."""
    with models_of(handle).serving(like.device) as model:
        setup = prepare(model, _inputs(model, names, arguments), size)
        arrays = packing.switching_arrays(model, setup)
        return [as_tensor(arrays[name], like.device) for name in slots_in(slots)]


@torch.library.register_fake(power_flow, lib=library)
@torch.library.register_fake(switch, lib=library)
def _(size: int, handle: Tensor, like: Tensor, slots: str, *others: Any) -> list[Tensor]:
    return [
        like.new_empty(
            (size, *slot.shape),
            dtype=getattr(torch, slot.dtype),
            device=HOST if slot.on_host else like.device,
        )
        for slot in slots_in(slots).values()
    ]


@torch.library.register_vmap(switch, lib=library)
def _(info: Any, dims: tuple[Any, ...], size: int, *arguments: Any) -> Any:
    *constants, tensors = arguments

    def call(size: int, *tensors: Tensor) -> Any:
        return switch(size, *constants, list(tensors))

    found, _ = fold_into_batch(call, info.batch_size, (None, *dims[-1]), (size, *tensors))
    return list(found), [0] * len(found)


@operator
def apply_jacobian(
    size: int,
    handle: Tensor,
    vectors: Tensor,
    invert: bool,
    transpose: bool,
    names: str,
    point: list[Tensor | None],  # `is_grads_batched` refuses a plain list of tensors
) -> Tensor:
    """A product or solve for (size, k, n_bus, 2) vectors; see `jacobian.TensorJacobian`."""
    models = models_of(handle)
    with models.serving(vectors.device) as model:
        arrays = _arrays(model, names, point)
        jacobian = packing.jacobian_from(model, size, arrays, models.refine, invertible=invert)
        apply = jacobian.solve if invert else jacobian.multiply
        return as_tensor(apply(_every_row(model, vectors, size), transpose), vectors.device)


@torch.library.register_fake(apply_jacobian, lib=library)
def _(size: int, handle: Tensor, vectors: Tensor, *others: Any) -> Tensor:
    return vectors.new_empty(size, *vectors.shape[1:])


@operator
def apply_adjoint(
    size: int,
    handle: Tensor,
    voltage: Tensor,
    extra: Tensor | None,
    wants_held: bool,
    names: str,
    point: list[Tensor | None],
) -> tuple[Tensor, Tensor]:
    """`adjoint` in one call, so that its solve and its products share one Jacobian.

    Unless the second result is wanted, it is empty.
    """
    models, device = models_of(handle), voltage.device
    with models.serving(device) as model, np.errstate(all="ignore"):
        arrays = _arrays(model, names, point)
        jacobian = packing.jacobian_from(model, size, arrays, models.refine, invertible=True)
        by_voltage, by_extra = (_every_row(model, each, size) for each in (voltage, extra))
        injected, held = adjoint(jacobian, by_voltage, by_extra, wants_held)
        by_held = voltage.new_empty(size, 0) if held is None else as_tensor(held, device)
        return as_tensor(injected, device), by_held


@torch.library.register_fake(apply_adjoint, lib=library)
def _(size: int, handle: Tensor, voltage: Tensor, extra: Any, wants_held: bool, *_: Any) -> Any:
    injected = voltage.new_empty(size, *voltage.shape[1:])
    return injected, torch.empty_like(injected) if wants_held else voltage.new_empty(size, 0)


def _every_row(model: Model, vectors: Tensor | None, size: int) -> Array:
    if vectors is not None and vectors.shape[0] != size:
        vectors = vectors.expand(size, -1, -1, -1)
    return as_array(model, vectors)


def _arrays(model: Model, names: str, tensors: Sequence[Tensor | None]) -> dict[str, Array]:
    pairs = zip(names.splitlines(), tensors, strict=True)
    return {name: as_array(model, tensor) for name, tensor in pairs}


def _inputs(model: Model, names: str, arguments: Sequence[Tensor]) -> dict[str, Array]:
    """Their shapes are checked already, but a compiler could not look at an outage's values."""
    inputs = _arrays(model, names, arguments)
    for name in inputs.keys() & OUTAGES:
        inputs[name] = checked_outages(model.net, name, to_host(inputs[name]))
    if BUSBAR in inputs:
        inputs[BUSBAR] = checked_busbars(to_host(inputs[BUSBAR]))
    return inputs


def _converged(point: OperatingPoint, device: torch.device) -> Tensor:
    if device != HOST and all_converged(point.solution):  # which spares a copy, and so a wait
        return torch.ones(point.setup.size, dtype=torch.bool, device=device)
    return as_tensor(point.converged, device)
