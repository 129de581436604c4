"""Whether a grid, or an optimum, belongs to what a model is asked."""

from dataclasses import fields
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.errors import InputError, some_of
from sable.grid.devices import StandbyUnits
from sable.grid.network import Network
from sable.grid.tables import GeneratorKind
from sable.learn.samples import SampleSet, in_order, with_conditions
from sable.optimum.formulation import regulated_grid
from sable.scenarios.contingencies import Contingency
from sable.solving.inputs import OUTAGES, counts_of
from sable.store.identity import changed_columns, column_hashes

NOT_COMPARED = ("buses.vm", "buses.va", "gens.pg", "gens.vg", "branches.source_admittance")
"""The first four hold the starting dispatch, whose last digits differ between machines.
A stored grid always has the last, which only repeats the branches' parameters."""

# Posing a problem rewrites these, so a grid as it was loaded differs in them.
_POSED = (
    *("buses.kind", "buses.vm_min", "buses.vm_max"),
    *("gens.regulates", "gens.regulated_bus", "gens.kind", "gens.q_sharing", "gens.qg"),
    *("gens.pg_min", "gens.pg_max", "gens.qg_min", "gens.qg_max"),
    *("dc_lines.p_min", "dc_lines.p_max", "dc_lines.bridges", "dc_lines.q_per_p", "dc_lines.droop"),
    *(f"standby.{column.name}" for column in fields(StandbyUnits)),
)

# Values that differ by less, per unit or as a share, were only rounded to FP32.
_ROUNDING = 1e-6


class Question(NamedTuple):
    """What an optimum answers."""

    net: Network
    branch_limits: bool
    contingencies: tuple[Contingency, ...]
    samples: SampleSet


def check_grid(net: Network, other: Network, owner: str, is_posed: bool = False) -> None:
    """Refuse the grid of `owner`, such as a data set, unless it is a problem's `net`.

    If it `is_posed`, it is a problem's too, and what posing rewrites must also be the same.
    """
    if other is net:
        return
    ours, theirs = counts_of(net), counts_of(other)
    reasons = [f"{theirs[k]:,} {k} rows, not {n:,}" for k, n in ours.items() if theirs[k] != n]
    ignored = NOT_COMPARED if is_posed else NOT_COMPARED + _POSED
    changed = changed_columns(column_hashes(other), net, ignored) or _other_limits(net, other)
    if changed:
        reason = reasons[0] if reasons else f"other {some_of(changed)}"
        raise InputError(f"{owner} is for another grid than {net.name}: {other.name} has {reason}")


def _other_limits(net: Network, other: Network) -> list[str]:
    """The limits of voltages and generators that still differ once both grids are posed."""
    other = regulated_grid(other)
    is_unit = net.gens.kind != GeneratorKind.DC_TERMINAL  # Only a problem holds DC lines.
    compared = {
        "buses": (slice(None), ("vm_min", "vm_max")),
        "gens": (is_unit, ("pg_min", "pg_max", "qg_min", "qg_max")),
    }
    changed = []
    for table, (rows, names) in compared.items():
        for name in names:
            ours, theirs = (getattr(getattr(grid, table), name)[rows] for grid in (net, other))
            if not np.allclose(ours, theirs, _ROUNDING, _ROUNDING, equal_nan=True):
                changed.append(f"{table}.{name}")
    return changed


def check_answers(asked: Question, wanted: Question) -> None:
    """Refuse the optimum of what was `asked`, unless only its `branch_limits` may differ."""
    net = wanted.net
    check_grid(net, asked.net, "the optimum", is_posed=True)
    if _effects(asked) != _effects(wanted):
        raise InputError("the optimum is for other contingencies than the model's")
    names = (asked.samples.conditions | wanted.samples.conditions).keys()
    theirs, ours = (with_conditions(net, each.samples, names).tensors for each in (asked, wanted))
    for name, values in ours.items():
        rows = _differing(name, theirs[name], values.cpu()).nonzero()[:, 0].tolist()
        if rows:
            kind = "loads" if name in ("pd", "qd") else "conditions"
            raise InputError(
                f"the optimum is for other {kind}: {name} differs in sample {some_of(rows)}. "
                "Leave it out, and the right one is found"
            )


def _effects(question: Question) -> set[Contingency]:
    """The names and the order of contingencies change no optimum."""
    return {each._replace(name="") for each in question.contingencies}


def _differing(name: str, first: Tensor, second: Tensor) -> Tensor:
    """(batch,)"""
    if name in OUTAGES:
        width = max(first.shape[1], second.shape[1])
        return (in_order(first, width) != in_order(second, width)).any(dim=1)
    return ~torch.isclose(first, second, _ROUNDING, _ROUNDING, equal_nan=True).all(dim=1)
