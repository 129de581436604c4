"""The names, zones and areas of a net's buses."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from sable.arrays import Ints
from sable.formats.pandapower.tables import texts
from sable.grid.elements import Elements


def bus_names(table: Any, first: Ints, n_bus: int) -> tuple[dict[str, Any], dict[int, str]]:
    """Columns for `Buses`, and the areas' names. `first` is the bus that labels each column.

    pandapower has only zones, which serve as areas unless the user added a column `area`.
    """
    area, area_names = _numbered(table, "area" if "area" in table else "zone")
    columns = {"name": texts(table, "name"), "area": area, "zone": _numbered(table, "zone")[0]}
    return {
        name: np.append(values[first], np.zeros(n_bus - len(first), values.dtype))
        for name, values in columns.items()
    }, area_names


def _numbered(table: Any, column: str) -> tuple[Ints, dict[int, str]]:
    """Whole numbers stay as they are, and texts are numbered from 1. A missing one is 0."""
    cells = texts(table, column)
    values = pd.to_numeric(np.where(cells == "", "0", cells).astype(object), errors="coerce")
    if ((values % 1 == 0) & (abs(values) < 2**53)).all():
        return values.astype(np.int64), {}
    names, numbers = np.unique(np.append(cells, ""), return_inverse=True)
    return numbers[:-1], dict(enumerate(names[1:].tolist(), 1))


def fused_labels(table: Any, buses: Elements, labels: Ints) -> dict[Any, int]:
    """The indices and unique names of the buses that share another's column."""
    names = texts(table, "name").tolist()
    uses, aliases = Counter(names), {}
    for k in np.flatnonzero(labels[buses.row] != buses.index):
        aliases[int(buses.index[k])] = int(buses.row[k])
        if names[k] and uses[names[k]] == 1:
            aliases[names[k]] = int(buses.row[k])
    return aliases
