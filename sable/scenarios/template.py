"""A scenario file to start from."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sable.atomic import atomic_file, check_destination
from sable.errors import InputError, require
from sable.grid.network import Network, check_network
from sable.grid.tables import BranchKind
from sable.scenarios.columns import AREA_SCALES, SCALES, effective
from sable.scenarios.workbook import MAX_COLUMNS
from sable.solving.inputs import CURVE_INPUTS, INPUTS

_SCALES = (*SCALES, *AREA_SCALES)
_USUAL = ("load_scale", "pd", "qd", "pg", "vg")


def write_template(
    net: Network,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    inputs: Iterable[str] | str | None = None,
) -> None:
    """Write a .csv, .xlsx or .parquet scenario file whose one row is the case as it stands.

    It has a column for each load and set point that has an effect, or for the `inputs` named, such
    as ["tap", "outage"] or "all". Any column may be deleted.
    """
    check_network("net", net)
    path, row = Path(path).expanduser(), _row(net, _chosen(inputs))
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".xlsx", ".parquet"):
        raise InputError(f"{path}: a template's name must end in .csv, .xlsx or .parquet")
    if suffix == ".xlsx" and len(row) > MAX_COLUMNS:
        raise InputError(f"{path}: {len(row):,} columns do not fit in a worksheet; use .csv")
    check_destination(path, overwrite)
    with atomic_file(path) as file:
        if suffix == ".csv":
            file.write(f"{','.join(row)}\n{','.join(map(str, row.values()))}\n".encode())
        elif suffix == ".xlsx":
            book = require("openpyxl", "studies").Workbook()
            book.active.append(list(row))
            book.active.append(list(row.values()))
            book.save(file)
        else:
            import pyarrow.parquet

            pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), file)


def _chosen(inputs: Iterable[str] | str | None) -> list[str]:
    """The names of the inputs that are asked for. An input may also go by its column's name."""
    known = {name: name for name in _SCALES}
    known |= {
        name: row.column for name, row in INPUTS.items() if row.column and name not in CURVE_INPUTS
    }
    if isinstance(inputs, str):
        inputs = inputs.split(",")
    names = {str(name).strip() for name in (_USUAL if inputs is None else inputs)}
    unknown = sorted(names - {"all", *known, *known.values()})
    if unknown or not names:
        wrong = unknown[0] if unknown else ""
        raise InputError(
            f"a template's inputs are all or some of {', '.join(known)}, not {wrong!r}"
        )
    return [name for name, column in known.items() if names & {"all", name, column}]


def _row(net: Network, inputs: list[str]) -> dict[str, Any]:
    effects, transformers = effective(net), net.branches.kind == BranchKind.TRANSFORMER
    present = {
        **dict.fromkeys(("pd", "qd"), (net.pd != 0) | (net.qd != 0)),
        **dict.fromkeys(("gs", "bs"), net.buses.shunt != 0),
        **dict.fromkeys(("tap", "tap_to", "shift"), transformers),
    }
    present["bs"] = present["bs"] | np.isin(np.arange(net.n_bus), net.switched_shunts.bus)
    row: dict[str, Any] = {"scenario": "base"}
    for name in inputs:
        if name in AREA_SCALES:
            row |= {f"{name}:{area}": 1.0 for area in np.unique(net.buses.area[net.bus_ids >= 0])}
            continue
        if name in SCALES:
            row[name] = 1.0
            continue
        case = INPUTS[name].case
        if case is None:  # The case has no outage.
            row[name] = 0
            continue
        values = case(net) * INPUTS[name].per_unit(net)
        numbers = net.bus_ids if INPUTS[name].item == "bus" else np.arange(1, len(values) + 1)
        has_effect, _ = effects[name]
        chosen = has_effect & present.get(name, True) & (numbers >= 0) & np.isfinite(values)
        for number, value in zip(numbers[chosen], values[chosen], strict=True):
            # Rounding removes the noise of the conversion from per unit.
            row[f"{INPUTS[name].column}:{number}"] = float(f"{value:.14g}")
    if len(row) == 1:
        raise InputError(f"{net.name} has nothing for {', '.join(inputs)} to set")
    return row
