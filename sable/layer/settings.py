"""What the solve operator returns with `controls=True`, after `Solved`.

The inputs that devices change come back as results of the solve, so that the flows and the
Jacobian depend on them in the ordinary way, to any order.
"""

import torch
from torch import Tensor

from sable.arrays import own_rows
from sable.layer.engines import as_tensor
from sable.solving.followers import setting_slopes
from sable.solving.inputs import INPUTS
from sable.solving.point import OperatingPoint
from sable.solving.tables import Tables

FOLLOWS = "follows_{}"


def names(tables: Tables) -> tuple[str, ...]:
    """The settings, then `Setup.follows` of each, then the `setting_slopes`; or nothing."""
    settings = tables.settings
    return (*settings, *map(FOLLOWS.format, settings), "setting_slopes") if settings else ()


def widths(tables: Tables) -> list[int]:
    """The columns of each of `names`."""
    settings = [tables.counts[str(INPUTS[name].item)] for name in tables.settings]
    n_follower = len(tables.followers.identity) if tables.followers else 0
    return [*settings, *settings, len(settings) * n_follower] if settings else []


def results(point: OperatingPoint, device: torch.device) -> list[Tensor]:
    setup, tables = point.setup, point.engine.tables
    if not tables.settings:
        return []
    given, follows = tables.flows.circuit.case._asdict() | setup.inputs, setup.follows or {}
    values = [as_tensor(own_rows(given[name], setup.size), device) for name in tables.settings]
    slopes = [
        as_tensor(own_rows(follows[name], setup.size), device)
        if name in follows
        else torch.ones_like(value)
        for name, value in zip(tables.settings, values, strict=True)
    ]
    moves = setting_slopes(point.engine.regulators, setup)
    return [*values, *slopes, as_tensor(moves.reshape(setup.size, widths(tables)[-1]), device)]


def fake_results(size: int, like: Tensor, columns: list[int]) -> list[Tensor]:
    return [like.new_empty(size, width) for width in columns]
