"""What makes two grids the same to a stored run or checkpoint.

Stored files outlive releases, and later releases add columns to a `Network`. So a column counts
only if the release that stored the file knew it.
"""

import hashlib
from dataclasses import fields
from typing import Any

import numpy as np

from sable.grid.devices import DEVICE_TABLES
from sable.grid.network import Network

FIRST_COLUMNS = {
    "buses": (
        *("id", "kind", "pd", "qd", "shunt", "vm", "va", "vm_min", "vm_max", "base_kv"),
        "zip_share",
    ),
    "gens": (
        *("bus", "on", "regulates", "pg", "qg", "vg", "pg_min", "pg_max", "qg_min", "qg_max"),
        *("cost", "slack_weight", "is_slack"),
    ),
    "branches": (
        *("from_bus", "to_bus", "on", "admittance", "shift", "rating", "rated_by_current"),
        *("angle_min", "angle_max"),
    ),
}
"""Those that every release knows. Stored hashes depend on this list, so it never changes."""

_HASHED_BITS = 36  # processors differ in the last bits of an admittance


def columns_of(net: Network, table: str) -> dict[str, Any]:
    """The columns of one of the grid's tables by name; None where the grid lacks one."""
    rows = getattr(net, table)
    return {column.name: getattr(rows, column.name) for column in fields(rows) if column.init}


def as_first_stored(net: Network, table: str, name: str, values: Any) -> Any:
    """A column of this grid as the first release held it: an open branch had no shift."""
    if (table, name) == ("branches", "shift") and np.shape(values) == net.shift.shape:
        return np.where(net.branches.on, values, 0.0)
    return values


def is_text(values: Any) -> bool:
    """Names change no result, so they are no part of a grid's identity."""
    return values is not None and values.dtype.kind not in "biufc"


def case_hash(net: Network) -> str:
    """Of the numbers in `FIRST_COLUMNS`, so renaming a file or editing a comment keeps it."""
    digest = hashlib.sha256(repr(float(net.base_mva)).encode())
    for table, names in FIRST_COLUMNS.items():
        for name in names:
            if (values := getattr(getattr(net, table), name)) is not None:
                digest.update(name.encode() + _rounded(as_first_stored(net, table, name, values)))
    return digest.hexdigest()


def later_column_hashes(net: Network) -> dict[str, str | None]:
    """A hash of each other column of numbers, as in {"branches.x": ...}; None if it is absent."""
    columns = {
        f"{table}.{name}": values
        for table in (*FIRST_COLUMNS, *DEVICE_TABLES)
        for name, values in columns_of(net, table).items()
        if name not in FIRST_COLUMNS.get(table, ()) and not is_text(values)
    }
    return {
        name: None if values is None else hashlib.sha256(_rounded(values)).hexdigest()[:16]
        for name, values in (columns | {"resolution": [net.resolution]}).items()
    }


def _rounded(values: Any) -> bytes:
    mantissa, exponent = np.frexp(np.array(values, complex).view(float))
    rounded = np.ldexp(np.rint(mantissa * 2**_HASHED_BITS), exponent - _HASHED_BITS)
    return bytes((rounded + 0.0).astype("<f8").tobytes())
