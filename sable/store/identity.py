"""Whether a grid is the one for which a run, a data set or a checkpoint was made."""

import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import fields

import numpy as np
from numpy.typing import ArrayLike

from sable.grid.network import TABLES, Network

Hashes = Mapping[str, str | None]
"""By a name such as "branches.x", a column's hash, or None if the grid lacks that column."""

_HASHED_BITS = 36  # Processors differ in the last bits of what a reader computes.


def column_hashes(net: Network) -> Hashes:
    """Of the grid's numbers. Names change no result, so they are no part of its identity."""
    columns = {"base_mva": np.array([net.base_mva])}
    for table in TABLES:
        rows = getattr(net, table)
        for column in fields(rows):
            if column.init:
                columns[f"{table}.{column.name}"] = getattr(rows, column.name)
    return {
        name: column_hash(values)
        for name, values in columns.items()
        if values is None or values.dtype.kind in "biufc"
    }


def changed_columns(stored: Hashes, net: Network, ignore: Collection[str] = ()) -> list[str]:
    """The columns in which this grid differs from the stored one.

    Stored files outlive releases, and later releases add columns to a `Network`. So a column counts
    only if both releases know it.
    """
    return [
        name
        for name, found in column_hashes(net).items()
        if name in stored and name not in ignore and stored[name] != found
    ]


def case_hash(net: Network) -> str:
    """One hash of all the grid's numbers."""
    return combined_hash(column_hashes(net))


def combined_hash(hashes: Hashes) -> str:
    return hashlib.sha256(json.dumps(hashes).encode()).hexdigest()


def column_hash(values: ArrayLike | None) -> str | None:
    return None if values is None else hashlib.sha256(rounded_bytes(values)).hexdigest()[:16]


def rounded_bytes(values: ArrayLike) -> bytes:
    """Equal numbers give equal bytes, whatever their type and their last bits."""
    if not np.size(values):  # Most tables of devices are empty.
        return b""
    mantissa, exponent = np.frexp(np.array(values, complex, order="C").view(float))
    rounded = np.ldexp(np.rint(mantissa * 2**_HASHED_BITS), exponent - _HASHED_BITS)
    return bytes((rounded + 0.0).astype("<f8").tobytes())  # Adding 0 turns -0 into 0.
