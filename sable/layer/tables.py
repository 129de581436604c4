"""A grid's constants as tensors. They are no module buffers, which `.float()` would round."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.grid.flows import FlowTables, flow_tables
from sable.grid.plants import Plants
from sable.layer.operators import PLACEHOLDER_VA, PLACEHOLDER_VM
from sable.solving.engine import Engine
from sable.solving.limits import fixed_output_range


class Case(NamedTuple):
    """The inputs' defaults, each with one row."""

    pd: Tensor
    qd: Tensor
    pg: Tensor
    qg: Tensor
    vg: Tensor


class Tables(NamedTuple):
    case: Case
    plants: Plants
    flows: FlowTables
    gen_bus: Tensor
    branch_on: Tensor
    roles: Tensor
    """(1, 8, n_gen): the intact grid's `Roles`, stacked."""
    energised: Tensor
    """(1, n_bus)"""
    qg_range: Tensor | None
    """(2, n_gen), if reactive limits are enforced."""
    zip_share: Tensor | None
    stored: Tensor | None
    """(2, n_bus): the (va, vm) that isolated buses report, if there are any."""


def tables_of(engine: Engine) -> Tables:
    net, energised = engine.net, engine.switchboard.intact.reference >= 0
    stored = np.stack([net.buses.va, net.buses.vm])
    stored = np.where(np.isfinite(stored), stored, [[PLACEHOLDER_VA], [PLACEHOLDER_VM]])
    defaults: Any = (row[None] for row in (net.pd, net.qd, net.pg, net.gens.qg, net.vg))
    arrays: Any = (
        Case(*defaults),
        engine.plants,
        flow_tables(net.branches),
        net.gens.bus.astype(np.int64),
        net.branches.on,
        np.stack(engine.intact_slack[0], axis=1),
        energised,
        fixed_output_range(net) if engine.options.q_limits else None,
        net.buses.zip_share,
        None if energised.all() else stored,
    )
    return _mapped(Tables(*arrays), lambda array: torch.from_numpy(np.array(array)))


def moved(tables: Tables, device: torch.device) -> Tables:
    return _mapped(tables, lambda tensor: tensor.to(device))


def _mapped(tables: Tables, function: Any) -> Tables:
    def visit(part: Any) -> Any:
        if not isinstance(part, tuple):
            return None if part is None else function(part)
        parts = [visit(inner) for inner in part]
        return tuple(parts) if type(part) is tuple else type(part)(*parts)

    result: Tables = visit(tables)
    return result
