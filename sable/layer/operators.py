"""The solver as torch operators, which compilers treat as opaque.

They have no derivatives of their own; `solution` and `jacobian` supply those. Apart from the
handle, each tensor has one row or `size` rows, and each result has `size` rows. An operator takes
no dicts, so tensors travel as lists in the order of `SOLVE_ARGUMENTS` or `POINT`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Array, own_rows, to_host
from sable.backends.seam import Balance, Point
from sable.layer import settings
from sable.layer.engines import HOST, as_array, as_tensor, engines_of
from sable.layer.registry import library, operator
from sable.layer.rules import fold_into_batch
from sable.solving.engine import Engine
from sable.solving.fallbacks import all_converged
from sable.solving.implicit import Jacobian, adjoint
from sable.solving.inputs import INPUTS, OUTAGES, checked_rows
from sable.solving.linearised import Linearised
from sable.solving.point import PLACEHOLDER_VA, PLACEHOLDER_VM, OperatingPoint, Setup
from sable.solving.regulation.groups import Groups
from sable.solving.reporting import warn_of_trouble
from sable.solving.starts import START_PARTS, Voltages
from sable.solving.tables import Tables
from sable.solving.topology import distinct_rows
from sable.status import CONVERGED

SOLVE_ARGUMENTS = (*INPUTS, *START_PARTS)

IN_JACOBIAN = tuple(name for name, row in INPUTS.items() if row.in_jacobian)
_ON_HOST = ("outage", "kind", "reference", "weight", "limited", "groups", "status")
POINT = ("va", "vm", *IN_JACOBIAN, "available", "converged", *_ON_HOST)
"""What a Jacobian is built from. All but the voltages may be None."""


class Solved(NamedTuple):
    """As `seam.Solution`, and finite in its first four.

    `status` to `doubtful` stay on the host, where they were worked out, until a user asks for them.
    """

    va: Tensor
    vm: Tensor
    extra_p: Tensor
    extra_q: Tensor
    status: Tensor
    iterations: Tensor
    mismatch: Tensor
    fallback: Tensor
    doubtful: Tensor
    converged: Tensor


class Limited(NamedTuple):
    """What only a grid with reactive limits or remote regulation has."""

    limited: Tensor
    """As in `Setup`."""
    groups: Tensor
    """(size, 3, n_member): `Setup.groups`, stacked."""
    holds: Tensor
    """As in `View`, and without columns if that has none."""


class Switching(NamedTuple):
    """What outages make of the grid, so that nothing later needs to search the graph again."""

    kind: Tensor
    stranded: Tensor
    available: Tensor
    roles: Tensor
    """(size, 8, n_gen): `Roles`, stacked."""
    reference: Tensor
    """With `weight`, the `Balance`. They have no columns unless the slack is distributed."""
    weight: Tensor
    p_limited: Tensor
    """As in `Setup`; like those two, without columns unless the slack is distributed."""


def dimensions(tables: Tables, switched: bool) -> list[int]:
    """What the compiler needs to tell the shapes of an operator's results."""
    sizes = [tables.counts[item] for item in ("bus", "generator", "branch")]
    return [
        *sizes,
        tables.plants.bus.shape[0],
        tables.n_member,
        int(tables.has_limits()),
        int(tables.shares_slack),
        int(switched),
    ]


@operator
def power_flow(
    size: int,
    handle: Tensor,
    like: Tensor,
    dimensions: list[int],
    arguments: list[Tensor | None],
    start: str,
    solve_islanded: bool,
    setting_widths: list[int],
) -> list[Tensor]:
    """`Solved`, `Limited`, `settings.names` and `Switching`, where they apply, beside `like`."""
    device = like.device
    with engines_of(handle).serving(device) as engine:
        inputs = _inputs(engine, arguments)
        earlier = [inputs.pop(name) for name in START_PARTS if name in inputs]
        point = engine.solve(
            engine.prepare(inputs, size, solve_islanded), start or Voltages(*earlier)
        )
        warn_of_trouble(point)
        solution = point.solution
        if not point.is_whole:
            point.fill(solution.va, PLACEHOLDER_VA)
            point.fill(solution.vm, PLACEHOLDER_VM)
            for extra in (solution.extra_p, solution.extra_q):
                point.fill(extra, 0.0, at_plants=True)
        found = [as_tensor(part, device) for part in solution[:4]]
        found += [as_tensor(part, HOST) for part in (*solution[4:], point.doubtful)]
        found.append(_converged(point, device))
        found += _limited(point, like) + settings.results(point, device)
        return found + (_switching(engine, point.setup, device) if dimensions[-1] else [])


@torch.library.register_fake(power_flow, lib=library)
def _(size: int, handle: Tensor, like: Tensor, dimensions: list[int], *others: Any) -> Any:
    n_bus, n_gen, _, n_plant, n_member, has_limits, _, switched = dimensions
    records = torch.int8, torch.int32, torch.float64, torch.int8, torch.bool
    limited = [
        like.new_empty(size, n_plant, dtype=torch.int8),
        like.new_empty(size, 3, n_member),
        like.new_empty(size, n_gen if n_member else 0, dtype=torch.int8),
    ]
    return [
        *(like.new_empty(size, columns) for columns in (n_bus, n_bus, n_plant, n_plant)),
        *(like.new_empty(size, dtype=dtype, device=HOST) for dtype in records),
        like.new_empty(size, dtype=torch.bool),
        *(limited if has_limits else []),
        *settings.fake_results(size, like, others[-1]),
        *(_fake_switching(size, handle, like, dimensions) if switched else []),
    ]


@operator
def switch(
    size: int, handle: Tensor, like: Tensor, dimensions: list[int], arguments: list[Tensor | None]
) -> list[Tensor]:
    """`Switching` without a solve."""
    with engines_of(handle).serving(like.device) as engine:
        return _switching(engine, engine.prepare(_inputs(engine, arguments), size), like.device)


@torch.library.register_fake(switch, lib=library)
def _fake_switching(size: int, handle: Tensor, like: Tensor, dimensions: Any, *others: Any) -> Any:
    n_bus, n_gen, n_branch, *_, shares_slack, _ = dimensions
    return [
        like.new_empty(size, n_bus, dtype=torch.int8),
        like.new_empty(size, n_gen, dtype=torch.bool),
        like.new_empty(size, n_branch, dtype=torch.bool),
        like.new_empty(size, 8, n_gen),
        like.new_empty(size, n_bus * shares_slack, dtype=torch.int64),
        like.new_empty(size, n_bus * shares_slack),
        like.new_empty(size, n_gen * shares_slack, dtype=torch.int8),
    ]


@torch.library.register_vmap(switch, lib=library)
def _(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
    def call(size: int, *tensors: Any) -> Any:
        return switch(size, *arguments[1:4], list(tensors))

    found, _ = fold_into_batch(
        call, info.batch_size, (None, *dims[4]), (arguments[0], *arguments[4])
    )
    return list(found), [0] * len(found)


@operator
def apply_jacobian(
    size: int,
    handle: Tensor,
    vectors: Tensor,
    invert: bool,
    transpose: bool,
    point: list[Tensor | None],
) -> Tensor:
    """A product or solve for (size, k, n_bus, 2) vectors; see `jacobian.TensorJacobian`."""
    engines = engines_of(handle)
    with engines.serving(vectors.device) as engine:
        jacobian = _jacobian(engine, size, point, engines.refine, invertible=invert)
        apply = jacobian.solve if invert else jacobian.multiply
        return as_tensor(apply(_every_row(engine, vectors, size), transpose), vectors.device)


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
    point: list[Tensor | None],
) -> tuple[Tensor, Tensor]:
    """`implicit.adjoint` in one call, so that its solve and its products share one Jacobian.

    Unless the second result is wanted, it is empty.
    """
    engines, device = engines_of(handle), voltage.device
    with engines.serving(device) as engine, np.errstate(all="ignore"):
        jacobian = _jacobian(engine, size, point, engines.refine, invertible=True)
        by_voltage, by_extra = (_every_row(engine, each, size) for each in (voltage, extra))
        injected, held = adjoint(jacobian, by_voltage, by_extra, wants_held)
        by_held = voltage.new_empty(size, 0) if held is None else as_tensor(held, device)
        return as_tensor(injected, device), by_held


@torch.library.register_fake(apply_adjoint, lib=library)
def _(size: int, handle: Tensor, voltage: Tensor, extra: Any, wants_held: bool, point: Any) -> Any:
    injected = voltage.new_empty(size, *voltage.shape[1:])
    return injected, torch.empty_like(injected) if wants_held else voltage.new_empty(size, 0)


def _jacobian(
    engine: Engine, size: int, point: list[Tensor | None], refine: bool, *, invertible: bool
) -> Jacobian:
    at = _arrays(engine, POINT, point)
    needed = _ON_HOST if invertible else ("outage", "status")  # a product masks nothing
    host = {name: to_host(at[name]) for name in needed if name in at}
    parts = host.get("kind"), distinct_rows(host.get("outage")), host.get("limited")
    conditions, balance, converged = engine.conditions(size, at, *parts), None, None
    if "status" in host:
        converged, balance = own_rows(host["status"] == CONVERGED, size), engine.intact_balance
        if balance is not None and "weight" in host:
            balance = Balance(host["reference"], host["weight"])
    state = Point(at["va"], at["vm"], conditions)
    inner = Linearised(engine.ladder, state, balance, converged, refine)
    groups = Groups.unstacked(host["groups"]) if "groups" in host else None
    return engine.regulated(inner, groups, host.get("limited"))


def _every_row(engine: Engine, vectors: Tensor | None, size: int) -> Array:
    if vectors is not None and vectors.shape[0] != size:
        vectors = vectors.expand(size, -1, -1, -1)
    return as_array(engine, vectors)


def _arrays(engine: Engine, names: Sequence[str], tensors: Any) -> dict[str, Array]:
    named = zip(names, tensors, strict=True)
    return {name: as_array(engine, tensor) for name, tensor in named if tensor is not None}


def _inputs(engine: Engine, arguments: Any) -> dict[str, Array]:
    """Their shapes are checked already, but a compiler could not look at an outage's values."""
    inputs = _arrays(engine, SOLVE_ARGUMENTS, arguments)
    for name in inputs.keys() & OUTAGES:
        inputs[name] = checked_rows(engine.tables.counts, name, to_host(inputs[name]))
    return inputs


def _converged(point: OperatingPoint, device: torch.device) -> Tensor:
    if device != HOST and all_converged(point.solution):  # which spares a copy, and so a wait
        return torch.ones(point.setup.size, dtype=torch.bool, device=device)
    return as_tensor(point.converged, device)


def _limited(point: OperatingPoint, like: Tensor) -> list[Tensor]:
    engine, setup = point.engine, point.setup
    if setup.limited is None:
        return []
    limited = as_tensor(point.blank(setup.limited, 0), like.device)
    if not (engine.members and setup.groups):
        none = like.new_empty(setup.size, 3, 0), like.new_empty(setup.size, 0, dtype=torch.int8)
        return [limited, *none]
    parts = setup.groups.stacked(), engine.members.held_by(setup.groups, setup.limited)
    return [limited, *(as_tensor(own_rows(part, setup.size), like.device) for part in parts)]


def _switching(engine: Engine, setup: Setup, device: torch.device) -> list[Tensor]:
    topology = setup.topology
    roles = np.stack(np.broadcast_arrays(*map(to_host, setup.roles)), axis=1)
    balance = setup.balance or (np.empty((1, 0), np.int64), np.empty((1, 0)))
    none_limited = np.zeros((1, engine.net.n_gen * bool(setup.balance)), np.int8)
    parts = (
        topology.kind,
        topology.stranded,
        engine.switchboard.available(topology),
        roles,
        *balance,
        none_limited if setup.p_limited is None else setup.p_limited,
    )
    return [as_tensor(own_rows(part, setup.size), device) for part in parts]
