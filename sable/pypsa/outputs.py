"""A result as the DataFrames that `network.pf()` would leave in `network.buses_t` and the like."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sable.arrays import Floats, Ints, to_host
from sable.errors import InputError, require, some_of
from sable.grid.elements import Elements, sum_at
from sable.grid.network import Network
from sable.result import Result


def rows(grid: Network, component: str, names: ArrayLike | None = None) -> Ints:
    """Where components lie in the grid, in the shape of `names` (default: all of them).

    "lines" and "transformers" give branch rows, for `outage=`. "generators", "storage_units" and
    "stores" give generator rows, for `gen_outage=`; "links" and "processes" add a last axis for
    their ports. "buses" gives columns.
    """
    elements = elements_of(grid, component)
    if names is None:
        return elements.row
    wanted, known = np.asarray(names, str), {name: k for k, name in enumerate(elements.index)}
    flat = wanted.ravel().tolist()
    if unknown := [repr(name) for name in flat if name not in known]:
        raise InputError(f"the grid's {component} lack {some_of(unknown)}")
    return elements.row[np.array([known[name] for name in flat], np.int64).reshape(wanted.shape)]


def results(result: Result, component: str, attribute: str) -> Any:
    """A DataFrame of snapshots by names, such as `results(result, "buses", "v_mag_pu")`."""
    if not isinstance(result, Result):
        raise InputError(f"expected a Result, not {type(result).__name__}")
    elements = elements_of(result.net, component)
    formulas = _formulas(result, component.removesuffix("_t"), elements.row)
    if attribute not in formulas:
        raise InputError(f"{component} have no {attribute!r}; choose from {', '.join(formulas)}")
    pandas = require("pandas", "pandapower")
    return pandas.DataFrame(formulas[attribute](), result.labels, list(elements.index))


def elements_of(grid: Network, component: str) -> Elements:
    if not isinstance(grid, Network) or grid.source_format != "pypsa":
        raise InputError("expected the grid that sable.load returns for a PyPSA network")
    if (name := str(component).removesuffix("_t")) not in grid.elements:
        raise InputError(f"unknown component {component!r}; choose from {', '.join(grid.elements)}")
    return grid.elements[name]


def _formulas(result: Result, component: str, own: Ints) -> dict[str, Callable[[], Floats]]:
    grid, mva = result.net, result.net.base_mva

    def field(name: str, columns: Ints, unit: float = 1) -> Floats:
        return np.asarray(to_host(getattr(result, name))[:, columns] * (unit * (columns >= 0)))

    def injected(kind: str) -> Floats:
        every, ends = np.arange(grid.n_branch), (grid.branches.from_bus, grid.branches.to_bus)
        flows = (field(kind + end, every, mva) for end in "ft")
        into_branches = sum(map(partial(sum_at, n_bus=grid.n_bus), ends, flows))
        into_shunts = (grid.gs if kind == "p" else -grid.bs) * field("vm", own) ** 2 * mva
        return np.asarray(into_branches + into_shunts)

    if component == "buses":
        voltages = {"v_mag_pu": partial(field, "vm", own), "v_ang": partial(field, "va", own)}
        return {**voltages, **{kind: partial(injected, kind) for kind in "pq"}}
    if component in ("lines", "transformers"):
        ends = {"p0": "pf", "q0": "qf", "p1": "pt", "q1": "qt"}
        flows = {name: partial(field, ours, own, mva) for name, ours in ends.items()}
        return {**flows, "loading": partial(field, "loading", own)}
    if own.ndim == 2:
        return {f"p{port}": partial(field, "pg", each, -mva) for port, each in enumerate(own.T)}
    return {kind: partial(field, kind + "g", own, mva) for kind in "pq"}
