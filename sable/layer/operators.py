"""The solver as torch operators, which compilers treat as opaque.

They have no derivatives of their own; `solution` and `jacobian` supply those. Apart from the
handle, each tensor has one row or `size` rows, and each result has `size` rows.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Array, beside, own_rows, to_host
from sable.backends.seam import Point
from sable.layer.batching import fold_into_batch
from sable.layer.engines import as_array, as_tensor, engines_of
from sable.layer.registry import library, operator
from sable.result import Result
from sable.solving.engine import Engine
from sable.solving.inputs import gather_inputs
from sable.solving.limits import with_limited
from sable.solving.linearised import Linearised
from sable.solving.slack import share_slack
from sable.solving.starts import Voltages
from sable.solving.topology import Topology

PLACEHOLDER_VA, PLACEHOLDER_VM = 0.0, 1.0


@operator
def power_flow(
    size: int,
    handle: Tensor,
    pd: Tensor,
    qd: Tensor,
    pg: Tensor,
    qg: Tensor,
    vg: Tensor,
    zip_load: Tensor | None,
    outage: Tensor | None,
    gen_outage: Tensor | None,
    start_va: Tensor | None,
    start_vm: Tensor | None,
    start: str,
    solve_islanded: bool,
    n_plant: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The fields of `seam.Solution`, with placeholders for what is unsolved, and `q_limited`."""
    tensors = {"pd": pd, "qd": qd, "pg": pg, "qg": qg, "vg": vg, "zip_load": zip_load}
    tensors |= {"outage": outage, "gen_outage": gen_outage}
    with engines_of(handle).serving(pd.device) as engine:
        arrays = {name: as_array(engine, tensor) for name, tensor in tensors.items()}
        inputs = gather_inputs(engine.net, engine.backend, size, **arrays)
        earlier = Voltages(as_array(engine, start_va), as_array(engine, start_vm))
        outcome = engine.solve(inputs, start if start_va is None else earlier, solve_islanded)
        result = Result(engine.net, inputs, outcome, 1)
        result._warn()

        solution, dead = outcome.solution, outcome.topology.reference < 0
        failed = ~to_host(result.converged)
        _fill(solution.va, failed, dead, PLACEHOLDER_VA)
        _fill(solution.vm, failed, dead, PLACEHOLDER_VM)
        for extra in (solution.extra_p, solution.extra_q):
            _fill(extra, failed, dead[:, engine.plants.bus], 0.0)
        return tuple(as_tensor(part, pd.device) for part in (*solution[:7], result.q_limited))  # type: ignore[return-value]


@torch.library.register_fake(power_flow, lib=library)
def _(size: int, handle: Tensor, pd: Tensor, *others: Any) -> tuple[Tensor, ...]:
    n_bus, n_plant = pd.shape[1], others[-1]
    return (
        *(pd.new_empty(size, columns) for columns in (n_bus, n_bus, n_plant, n_plant)),
        *(pd.new_empty(size, dtype=dtype) for dtype in (torch.int8, torch.int32, torch.float64)),
        pd.new_empty(size, n_bus, dtype=torch.int8),
    )


@operator
def apply_jacobian(
    size: int,
    vectors: Tensor,
    invert: bool,
    transpose: bool,
    handle: Tensor,
    va: Tensor,
    vm: Tensor,
    zip_load: Tensor | None,
    outage: Tensor | None,
    gen_outage: Tensor | None,
    q_limited: Tensor | None,
    converged: Tensor | None,
) -> Tensor:
    """A product or solve for (size, k, n_bus, 2) vectors; see `jacobian.Jacobian`."""
    engines = engines_of(handle)
    with engines.serving(va.device) as engine:
        topology = _topology(engine, size, outage, gen_outage)
        conditions = engine.conditions(topology, as_array(engine, zip_load))
        balance = None
        if invert and q_limited is not None and engine.options.q_limits:
            sides = own_rows(to_host(as_array(engine, q_limited))[:, engine.plants.bus], size)
            conditions = with_limited(conditions, engine.plants.bus, sides)
        if invert and converged is not None and engine.options.distributed_slack is not None:
            balance = _slack(engine, topology)[1]
        point = Point(as_array(engine, va), as_array(engine, vm), conditions)
        mask = None if converged is None else own_rows(to_host(as_array(engine, converged)), size)
        jacobian = Linearised(engine.ladder, point, balance, mask, engines.refine)
        apply = jacobian.solve if invert else jacobian.multiply
        given = as_array(engine, vectors.expand(size, -1, -1, -1))
        return as_tensor(apply(given, transpose), va.device)


@torch.library.register_fake(apply_jacobian, lib=library)
def _(size: int, vectors: Tensor, *others: Any) -> Tensor:
    return vectors.new_empty(size, *vectors.shape[1:])


@operator
def switch(
    size: int,
    handle: Tensor,
    outage: Tensor | None,
    gen_outage: Tensor | None,
    roles: Tensor,
    energised: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The intact grid's stacked `Roles` and `energised` after these outages, and `stranded`."""
    with engines_of(handle).serving(roles.device) as engine:
        topology = _topology(engine, size, outage, gen_outage)
        stacked = np.stack(np.broadcast_arrays(*_slack(engine, topology)[0]), axis=1)
        parts = stacked, topology.reference >= 0, topology.stranded
        return tuple(as_tensor(own_rows(part, size), roles.device) for part in parts)  # type: ignore[return-value]


@torch.library.register_fake(switch, lib=library)
def _(size: int, *others: Any) -> tuple[Tensor, ...]:
    roles, energised = others[-2:]
    return (
        roles.new_empty(size, *roles.shape[1:]),
        energised.new_empty(size, energised.shape[1]),
        energised.new_empty(size, roles.shape[2]),
    )


@torch.library.register_vmap(switch, lib=library)
def _(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> Any:
    return fold_into_batch(switch, info.batch_size, dims, arguments)


def _topology(
    engine: Engine, size: int, outage: Tensor | None, gen_outage: Tensor | None
) -> Topology:
    if outage is None and gen_outage is None:
        return engine.switchboard.intact
    rows = {"outage": as_array(engine, outage), "gen_outage": as_array(engine, gen_outage)}
    inputs = gather_inputs(engine.net, engine.backend, size, **rows)
    return engine.switchboard.after(inputs.outage, inputs.gen_outage, size)


def _slack(engine: Engine, topology: Topology) -> Any:
    if topology is engine.switchboard.intact:
        return engine.intact_slack
    return share_slack(engine.net, engine.plants, topology, engine.options.distributed_slack)


def _fill(values: Array, rows: Array, entries: Array, placeholder: float) -> None:
    if rows.any():
        values[beside(values, np.flatnonzero(rows))] = placeholder
    if entries.any():
        values[beside(values, own_rows(entries, len(values)))] = placeholder
