"""Apply contingencies to the inputs of scenarios, which may be NumPy arrays or tensors."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Ints, to_host
from sable.grid.network import Network
from sable.libraries import library
from sable.scenarios.contingencies import Contingency
from sable.scenarios.power_changes import with_power_changes
from sable.scenarios.single_parts import load_trips
from sable.solving.view import shares_of

_VARYING = np.s_[:, :, 1:]


class Changes(NamedTuple):
    """What some contingencies do, by the name of the input. Those that none changes are left out.

    Each array has a row for each contingency, but for those of `case`, which have one.
    """

    opened: dict[str, Array]
    """The branches and generators that go out, filled up with -1."""
    kept: dict[str, Array]
    """The share of each bus's value that stays."""
    lost: dict[str, Array]
    """What is then subtracted."""
    case: dict[str, Array]
    """The values of a scenario that leaves the input out."""
    zip_share: Array | None = None
    """The case's, if a trip changes how a bus's load varies with the voltage."""
    closed: Array | None = None
    """The branches that close, as a mask. This and the next are only for NumPy arrays."""
    change_power: Callable[..., dict[str, Array]] | None = None


def changes_of(net: Network, contingencies: Sequence[Contingency]) -> Changes:
    outages = {
        "outage": padded([each.branches for each in contingencies]),
        "gen_outage": padded([each.generators for each in contingencies]),
    }
    changes = Changes({name: rows for name, rows in outages.items() if rows.size}, {}, {}, {})
    shape = len(contingencies), net.n_bus

    if any(each.loads for each in contingencies):
        changes = _with_loads(changes, net, contingencies)

    if any(each.shunts for each in contingencies):
        kept, lost = np.ones(shape), np.zeros(shape, complex)
        for row, each in enumerate(contingencies):
            for bus, admittance in each.shunts:
                # The bus's whole shunt goes out, whatever size a scenario gives it.
                if np.isclose(admittance, net.buses.shunt[bus], atol=0):
                    kept[row, bus] = 0
                else:
                    lost[row, bus] = admittance
        changes.kept.update(gs=kept, bs=kept)
        changes.lost.update(gs=lost.real, bs=lost.imag)
        changes.case.update(gs=net.gs[None], bs=net.bs[None])

    if any(each.closed for each in contingencies):
        closed = np.zeros((len(contingencies), net.n_branch), bool)
        for row, each in enumerate(contingencies):
            closed[row, list(each.closed)] = True
        changes.case.update(closed=net.branches.on[None])
        changes = changes._replace(closed=closed)

    if any(each.power_changes for each in contingencies):
        changes = changes._replace(change_power=partial(with_power_changes, net, contingencies))
    return changes


def _with_loads(changes: Changes, net: Network, contingencies: Sequence[Contingency]) -> Changes:
    shape = len(contingencies), net.n_bus, 3, 2  # The last two axes are as in a `LoadTrip`.
    kept, lost = np.ones(shape), np.zeros(shape)
    for row, each in enumerate(contingencies):
        for bus, *shares in each.loads:
            kept[row, bus] -= shares
        for trip in load_trips(net, each):
            kept[row, trip.bus], lost[row, trip.bus] = trip.kept, trip.lost
    for name, place in (("pd", np.s_[..., 0, 0]), ("qd", np.s_[..., 0, 1]), ("zip_load", _VARYING)):
        changes.kept[name] = kept[place]
        if lost.any():
            changes.lost[name] = lost[place]
    changes.case.update(pd=net.pd[None], qd=net.qd[None])
    keeps_dependence = (kept[_VARYING] == kept[:, :, :1]).all() and not lost.any()
    return changes if keeps_dependence else changes._replace(zip_share=net.buses.zip_share)


def applied(changes: Changes, inputs: Mapping[str, Array], which: Array) -> dict[str, Array]:
    """Each scenario's inputs after the contingency whose position `which` gives.

    `which` and each input have one row, or a row for each scenario.
    """
    changed = dict(inputs)
    for name, rows in changes.opened.items():
        changed[name] = _side_by_side(inputs[name], rows[which]) if name in inputs else rows[which]
    if changes.zip_share is not None and "zip_load" not in inputs:
        pd, qd = (inputs.get(name, changes.case[name]) for name in ("pd", "qd"))
        changed["zip_load"] = shares_of(changes.zip_share, pd, qd)
    for name, share in changes.kept.items():
        if name in changed:
            changed[name] = changed[name] * share[which]
        elif name in changes.case:
            changed[name] = changes.case[name] * share[which]
    for name, lost in changes.lost.items():
        if name in changed:
            changed[name] = changed[name] - lost[which]
    if changes.closed is not None:
        before = to_host(inputs.get("closed", changes.case["closed"]))
        changed["closed"] = np.where(changes.closed[which], 1.0, before)
    if changes.change_power is not None:
        changed = changes.change_power(changed, which, inputs.get("gen_outage"))
    return changed


def padded(lists: Sequence[tuple[int, ...]]) -> Ints:
    """Lists of rows as one array, filled up with -1."""
    width = max(map(len, lists))
    return np.array([[*rows, *[-1] * (width - len(rows))] for rows in lists], np.int64)


def _side_by_side(left: Array, right: Array) -> Array:
    xp, size = library(right), max(len(left), len(right))
    return xp.hstack([xp.broadcast_to(rows, (size, rows.shape[1])) for rows in (left, right)])
