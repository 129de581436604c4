"""Each bus's load, and how it varies with the voltage."""

from typing import Any
from xml.parsers import expat

import numpy as np

from sable.arrays import Floats
from sable.formats.powsybl.nodes import Nodes
from sable.formats.powsybl.sections import boundary_node, unpaired_boundary_lines
from sable.formats.powsybl.source import BASE_MVA, Frame, Source, needed, warn_of

_LEAST_TOTAL = 1e-9


def read_loads(source: Source, nodes: Nodes) -> dict[str, Any]:
    """`Buses`' `pd`, `qd` and `zip_share`. What leaves by a boundary is a load there."""
    parts = np.zeros((len(nodes), 3, 2))  # those that vary with (1, Vm, Vm²), each for (P, Q)
    loads = source.attached("loads").query("on")
    bus = nodes.column(loads["node"])
    stored_vm = np.nan_to_num(nodes.buses["vm"].to_numpy(float), nan=1.0)[bus]
    np.add.at(parts, bus, _powers(loads, "load")[:, None] * _shares(source, loads, stored_vm))

    lines = unpaired_boundary_lines(source).query("on")
    np.add.at(
        parts[:, 0], nodes.column(boundary_node(lines.index)), _powers(lines, "boundary line")
    )
    # A state estimator leaves what it cannot explain at the buses themselves.
    leftover = source["buses"][["fictitious_p0", "fictitious_q0"]].fillna(0) / BASE_MVA
    np.add.at(parts[:, 0], nodes.column_in_view(leftover.index), leftover.to_numpy(float))

    total, varying = parts.sum(axis=1), parts[:, 1:]
    # Parts that cancel at 1 per unit can be shares only of something.
    total[(abs(total) < _LEAST_TOTAL) & varying.any(axis=1)] = _LEAST_TOTAL
    share = varying / np.where(total == 0, 1, total)[:, None]
    return {"pd": total[:, 0], "qd": total[:, 1], "zip_share": share if share.any() else None}


def _powers(rows: Frame, what: str) -> Floats:
    return np.stack([needed(rows, name, what) for name in ("p0", "q0")], axis=1) / BASE_MVA


def _shares(source: Source, loads: Frame, stored_vm: Floats) -> Floats:
    """(n_load, 3, 2): the multiples of p0 and q0 that vary with 1, Vm and Vm²."""
    shares, fitted = np.zeros((len(loads), 3, 2)), []
    shares[:, 0] = 1
    models = _voltage_models(source.network) if len(loads) else {}
    for row, load in enumerate(loads.index):
        if "np" in (model := models.get(load, {})):
            exponents = np.array([float(model["np"]), float(model["nq"])])
            shares[row] = _parabola(exponents, stored_vm[row])
            fitted += [] if np.isin(exponents, (0, 1, 2)).all() else [load]
        elif model:
            shares[row] = [[float(model[f"c{power}{part}"]) for part in "pq"] for power in range(3)]
    warn_of(
        fitted,
        "load {} varies with a power of the voltage other than 0, 1 or 2; it becomes the ZIP load "
        "that fits at the stored voltage",
    )
    return shares


def _parabola(n: Floats, v: float) -> Floats:
    """The coefficients of 1, V and V² that match Vⁿ and its first two derivatives at `v`."""
    return np.array(
        [(n - 1) * (n - 2) / 2 * v**n, n * (2 - n) * v ** (n - 1), n * (n - 1) / 2 * v ** (n - 2)]
    )


def _voltage_models(network: Any) -> dict[str, dict[str, str]]:
    """Each load's ZIP or exponential model. No table has them, so they come from an export."""
    text = network.save_to_string("XIIDM", {"iidm.export.xml.indent": "false"})
    models: dict[str, dict[str, str]] = {}
    load = ""

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal load
        if (name := tag.rpartition(":")[2]) == "load":
            load = attributes["id"]
        elif name in ("zipModel", "exponentialModel"):
            models[load] = attributes

    if "zipModel" in text or "exponentialModel" in text:
        parser = expat.ParserCreate()
        parser.StartElementHandler = enter
        parser.Parse(text, True)
    return models
