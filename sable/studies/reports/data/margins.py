"""What is kept of each continuation in a study."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.solving.continuation.ending import describe_end, weak_buses
from sable.solving.continuation.tracing import Traced

WEAK_BUSES = 3


class MarginRows(NamedTuple):
    """An entry for each scenario, bus or transfer."""

    label: np.ndarray
    value: Floats
    """λ"""
    power: Floats
    """Per unit: the load that this λ adds, or the power that it connects or transfers."""
    status: Ints
    limit: np.ndarray
    element: Ints
    """As in `Margin`."""
    ended_by: np.ndarray
    """`Margin.describe`"""
    weak_buses: Ints
    """(n, WEAK_BUSES) labels, or -1."""

    @classmethod
    def joined(cls, parts: Iterable["MarginRows"]) -> "MarginRows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def margin_rows(traced: Traced, labels: Sequence[str], unit: float | None = None) -> MarginRows:
    """`unit` is the power that a λ of 1 stands for, if that is not the load which it adds."""
    rows, bus_ids = range(len(labels)), traced.point.engine.net.bus_ids
    weak = np.full((len(labels), WEAK_BUSES), -1)
    for row in rows:
        found = bus_ids[weak_buses(traced, row)[:WEAK_BUSES]]
        weak[row, : len(found)] = found
    return MarginRows(
        np.array(labels, object),
        traced.value,
        traced.value * unit if unit else added_load(traced),
        traced.point.solution.status,
        traced.limit,
        traced.element,
        np.array([describe_end(traced, row) for row in rows], object),
        weak,
    )


@np.errstate(invalid="ignore")
def added_load(traced: Traced) -> Floats:
    """(B,): per unit, at the buses with supply."""
    growth = traced.line.along.get("pd", 0) * traced.point.setup.topology.energised
    return np.where(
        growth.sum(axis=1) == 0, 0 * np.sign(traced.value), traced.value * growth.sum(axis=1)
    )
