"""A result as DataFrames under the net's own indices."""

from numbers import Integral
from typing import Any

import numpy as np

from sable.errors import InputError, require
from sable.pandapower.columns import POSITIONS, TABLES, Columns, Formulas, ran_controls
from sable.pandapower.indices import table_of
from sable.result import Result


def results(result: Result, table: str, column: str) -> Any:
    """One column of a `res_*` table for every scenario: a DataFrame of scenarios by indices.

    For example, `results(result, "line", "loading_percent")`. The rows have the labels of the
    tables that `scenarios` was given.
    """
    table, formulas = _formulas(result, table, slice(None))
    if column not in formulas:
        raise InputError(f"res_{table} has no {column!r}; choose from {', '.join(formulas)}")
    pandas = require("pandas", "pandapower")
    indices = result.net.elements[table].index.copy()
    return pandas.DataFrame(formulas[column](), result.labels, indices, copy=False)


def result_table(result: Result, table: str, scenario: Any = 0) -> Any:
    """A whole `res_*` table for one scenario, as `runpp` would leave it in the net.

    An integer is the scenario's position, and anything else its label.
    """
    if isinstance(result, Result) and not isinstance(scenario, Integral):
        scenario = _position(result.labels, scenario)
    table, formulas = _formulas(result, table, slice(scenario, scenario + 1 or None))
    if not -len(result) <= scenario < len(result):
        raise InputError(f"there is no scenario {scenario} in a batch of {len(result)}")
    if not ran_controls(result):
        formulas.pop(POSITIONS.get(table, ""), None)
    columns = {name: formula()[0] for name, formula in formulas.items()}
    return require("pandas", "pandapower").DataFrame(
        columns, result.net.elements[table].index.copy()
    )


def _position(labels: Any, label: Any) -> int:
    if hasattr(label, "__index__"):
        return int(label)
    try:
        found = np.atleast_1d(np.arange(len(labels))[labels.get_loc(label)])
    except (KeyError, TypeError):
        raise InputError(f"no scenario has the label {label!r}") from None
    if len(found) != 1:
        raise InputError(f"{len(found)} scenarios have the label {label!r}; give a position")
    return int(found[0])


def _formulas(result: Result, table: str, chosen: slice) -> tuple[str, Formulas]:
    if not isinstance(result, Result):
        raise InputError(f"expected a Result, not {type(result).__name__}")
    table_of(result.net, "bus")
    name = table.removeprefix("res_")
    if name not in TABLES:
        raise InputError(f"there are no results for {table!r}; choose from {', '.join(TABLES)}")
    return name, Columns(result, chosen).of(name)
