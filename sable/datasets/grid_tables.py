"""A `Network` as Arrow tables and a little JSON, and back.

A column with several values in each row becomes a list, and a complex number is two values.
"""

import json
import math
from typing import Any

import numpy as np

from sable.errors import require
from sable.grid.devices import DEVICE_TABLES
from sable.grid.network import TABLES, Network

_COSTS = "costs"  # apart from the generators, which may have two rows each

Stored = dict[str, tuple[Any, Any]]
"""By name, an Arrow table and the JSON that goes into its footer."""


def stored_grid(net: Network) -> Stored:
    """Tables of devices that the grid lacks are left out."""
    tables = {
        name: getattr(net, name).columns()
        for name in TABLES
        if name not in DEVICE_TABLES or getattr(net, name).n_rows
    }
    if (cost := tables["gens"].pop("cost", None)) is not None and cost.size:
        tables[_COSTS] = {"cost": cost}
    stored: Stored = {}
    for name, columns in tables.items():
        forms = {key: [list(v.shape[1:]), v.dtype.kind == "c"] for key, v in columns.items()}
        rows = np.arange(len(next(iter(columns.values()))), dtype=np.int32)
        stored[name] = arrow_table({"row": rows} | columns), {"forms": forms}
    stored["buses"][1]["grid"] = {
        "name": net.name,
        "base_mva": float(net.base_mva),
        "source_format": net.source_format,
        "resolution": float(net.resolution),
        "aliases": _pairs(net.aliases),
        "area_names": _pairs(net.area_names),
        "tables": list(tables),
    }
    return stored


def grid_from(read: Any) -> Network:
    """`read(name)` gives one entry of `stored_grid`."""
    grid = read("buses")[1]["grid"]
    columns = {}
    for name in grid.pop("tables"):
        table, note = read(name)
        columns[name] = {key: _restored(table[key], *form) for key, form in note["forms"].items()}
    columns["gens"] |= columns.pop(_COSTS, {})
    tables = {name: TABLES[name](**values) for name, values in columns.items()}
    return Network(**grid | tables | {key: dict(grid[key]) for key in ("aliases", "area_names")})


def arrow_table(columns: dict[str, Any]) -> Any:
    """No value may be null, which spares Parquet a flag for each."""
    arrow, arrays = require("pyarrow", "studies"), []
    for values in map(np.ascontiguousarray, columns.values()):
        if values.dtype.kind in "OU":
            arrays.append(arrow.array(values.tolist(), arrow.string()))
        elif values.ndim == 1 and values.dtype.kind != "c":
            arrays.append(arrow.array(values))
        else:
            is_complex = values.dtype.kind == "c"
            flat = values.astype(complex).view(float).ravel() if is_complex else values.ravel()
            width = math.prod(values.shape[1:]) * (1 + is_complex)
            arrays.append(arrow.FixedSizeListArray.from_arrays(flat, width))
    schema = [arrow.field(k, v.type, nullable=False) for k, v in zip(columns, arrays, strict=True)]
    return arrow.table(arrays, schema=arrow.schema(schema))


def numpy_column(column: Any) -> Any:
    """A column of `arrow_table`, with a second axis if it holds lists."""
    column = column.combine_chunks()
    if width := getattr(column.type, "list_size", None):
        return column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), width)
    if column.type == "string":  # equal texts share one object
        coded = column.dictionary_encode()
        return np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()]
    return column.to_numpy(zero_copy_only=False)


def _restored(column: Any, row_shape: list[int], is_complex: bool) -> Any:
    values = numpy_column(column)
    return (values.view(complex) if is_complex else values).reshape(len(values), *row_shape)


def _pairs(mapping: Any) -> Any:
    """JSON's own keys would turn numbers into text."""
    return json.loads(json.dumps(list(mapping.items()), default=lambda number: number.item()))
