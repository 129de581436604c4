"""What PyPSA's `optimize` would decide or keep to, and one snapshot's optimum cannot."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sable.arrays import Bools
from sable.errors import some_of
from sable.formats.pypsa.components import MANY_PORTS, ONE_PORT, Components
from sable.grid.devices import DcLines

_CAPACITIES = {
    **dict.fromkeys(("generators", "storage_units", *MANY_PORTS), "p_nom"),
    **dict.fromkeys(("lines", "transformers"), "s_nom"),
    "stores": "e_nom",
}
_COSTS = "marginal_cost", "marginal_cost_quadratic"
_ACROSS_SNAPSHOTS = "ramp_limit_up", "ramp_limit_down", "e_sum_min", "e_sum_max"


def unposed_costs(network: Any, parts: dict[str, Components], dc_lines: DcLines) -> tuple[str, ...]:
    """For `SourceRules`. A redispatch starts from a schedule, in which all this is settled."""
    found = [
        f"{each.kind} {some_of(list(map(repr, each.names[chosen & each.active])))} ({reason})"
        for each, chosen, reason in _concerns(network, parts, dc_lines)
        if (chosen & each.active).any()
    ]
    return tuple(found)


def _concerns(
    network: Any, parts: dict[str, Components], dc_lines: DcLines
) -> Iterator[tuple[Components, Bools, str]]:
    for kind in ("generators", *MANY_PORTS):
        each = parts[kind]
        for flag in ("committable", "maintainable"):
            yield each, each.numbers(flag, 0) != 0, flag
        for limit in _ACROSS_SNAPSHOTS:
            yield each, np.isfinite(each.numbers(limit)) | each.varies(limit), limit
        for cost in _COSTS:
            yield each, _changes(network, kind, cost), f"{cost} varies; use cost_scale for that"
        curves = getattr(network.components[kind], "piecewise", {}) if len(each) else {}
        for name, table in curves.items():
            yield each, np.isin(each.names, table.columns.get_level_values(0)), f"piecewise {name}"

    # What Sable cannot move is held at its p_set. That is the same problem only if it has one.
    links = parts["links"]
    for kind in (*ONE_PORT[1:], *MANY_PORTS):
        each = parts[kind]
        is_free = ~each.varies("p_set") & np.isnan(each.numbers("p_set"))
        if each is links:
            is_known = np.isfinite(dc_lines.p_max + dc_lines.loss.sum(axis=1))
            is_free &= ~np.isin(links.names, dc_lines.name[is_known])
        yield each, is_free, "no p_set, and Sable cannot choose one"

    is_planned = any(parts[k].numbers(f"{name}_opt", 0).any() for k, name in _CAPACITIES.items())
    for kind, name in () if is_planned else _CAPACITIES.items():
        yield parts[kind], parts[kind].numbers(f"{name}_extendable", 0) != 0, f"{name}_extendable"
    overall = Components(network, "global_constraints", np.zeros(1, np.int64))
    yield overall, overall.active, "on all snapshots together"


def _changes(network: Any, kind: str, attribute: str) -> Bools:
    """Whose time series is not constant."""
    each = Components(network, kind, np.arange(len(network.snapshots)))
    values = each.over_time(attribute, 0)
    return np.asarray((values != values[0]).any(axis=0))
