"""Turn a network's time series into arguments of `Solver.solve`, and a result into DataFrames.

Those are the ones that `network.pf()` would leave in `network.buses_t` and the like.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sable.arguments import is_instance_of
from sable.arrays import Floats, Ints, to_host
from sable.errors import InputError, some_of
from sable.formats.pypsa.branches import varying_share
from sable.formats.pypsa.components import (
    Components,
    OnePorts,
    Port,
    demand,
    drawn_power,
    generation,
    parts_of,
    ports_of,
)
from sable.formats.pypsa.network import active_limits
from sable.grid.attachment import sum_at
from sable.grid.dc_lines import ends_of
from sable.grid.devices import SourceTable
from sable.grid.labels import Origin, with_origin
from sable.grid.network import Network
from sable.grid.tables import GeneratorKind
from sable.result import Result, refuse_split
from sable.solving.inputs import ACTIVE_LIMITS


def scenarios(grid: Network, network: Any, snapshots: Any = None) -> dict[str, Floats]:
    """Keywords for `solver.solve(**...)`, with one scenario for each snapshot.

    `grid` is what `sable.load(network)` returned. The set points are read from `network` as it is
    now. `snapshots` chooses some of them by label. The arrays carry those labels on to `results`
    and to a study.
    """
    _elements_of(grid, "buses")
    if not is_instance_of(network, "pypsa", "Network"):
        raise InputError(f"expected a PyPSA network, not {type(network).__name__}")
    chosen = _positions(network.snapshots, snapshots)
    parts = parts_of(network, chosen)
    ports = ports_of(parts)
    _check_same_components(grid, parts, ports)
    arrays = {}
    # What `Network.added` put into the grid keeps its own values in every snapshot.
    added = grid.bus_parts.take(np.arange(len(parts["loads"]), grid.bus_parts.n_rows))
    added_load = sum_at(added.bus, added.terms[:, 0].T, grid.n_bus)
    for power, load, schedule in zip("pq", added_load, (grid.pg, grid.gens.qg), strict=True):
        drawn = demand(parts, f"{power}_set") / grid.base_mva
        arrays[power + "d"] = _widened(drawn, np.zeros(grid.n_bus)) + load
        arrays[power + "g"] = _widened(generation(ports, f"{power}_set") / grid.base_mva, schedule)
    _check_same_efficiencies(grid, arrays["pg"])
    is_added = grid.gens.kind == GeneratorKind.GENERATOR
    is_added[: sum(len(port.bus) for port in ports)] = False
    set_points = parts["buses"].over_time("v_mag_pu_set", 1)
    arrays["vg"] = np.where(is_added, grid.vg, set_points[:, grid.gens.bus * ~is_added])
    arrays["pd"] = np.broadcast_to(arrays["pd"], (len(chosen), grid.n_bus)).copy()
    transformers = parts["transformers"]
    turning = transformers.varies("phase_shift")
    if turning.any():
        arrays["shift"] = np.tile(grid.shift, (len(chosen), 1))
        degrees = transformers.over_time("phase_shift", 0)[:, turning]
        arrays["shift"][:, grid.elements["transformers"].row[turning]] = np.deg2rad(degrees)
    arrays |= _varying_limits(grid, network, parts, len(chosen))
    loads = {
        "load_p_mw": drawn_power(parts["loads"], "p_set"),
        "load_q_mvar": drawn_power(parts["loads"], "q_set"),
    }
    return with_origin(arrays, Origin(network.snapshots[chosen], loads))


def _widened(values: Floats, usual: Floats) -> Floats:
    """With the usual values in the columns that it lacks."""
    return np.hstack([values, np.tile(usual[values.shape[1] :], (len(values), 1))])


def _varying_limits(
    grid: Network, network: Any, parts: dict[str, Components], size: int
) -> dict[str, Floats]:
    """The ratings and the generators' limits, where they have time series."""
    arrays: dict[str, Floats] = {}
    first = parts_of(network, np.zeros(1, np.int64))  # The grid has this snapshot's ratings.
    for kind in ("lines", "transformers"):
        if parts[kind].varies("s_max_pu").any():
            scale = arrays.setdefault("rating_scale", np.ones((size, grid.n_branch)))
            own = varying_share(parts[kind]) / varying_share(first[kind])
            scale[:, grid.elements[kind].row] = own
    generators = parts["generators"]
    varies = generators.varies("p_min_pu") | generators.varies("p_max_pu")
    if varies.any() or generators.numbers("committable", 0).any():
        for name, mw in zip(ACTIVE_LIMITS, active_limits(generators), strict=True):
            arrays[name] = np.tile(getattr(grid.gens, name), (size, 1))
            arrays[name][:, grid.elements["generators"].row] = mw / grid.base_mva
    return arrays


def _positions(known: Any, snapshots: Any) -> Ints:
    if snapshots is None:
        return np.arange(len(known))
    is_one = isinstance(snapshots, str | tuple) or not np.iterable(snapshots)
    wanted = [snapshots] if is_one else list(snapshots)
    if not wanted:
        raise InputError("snapshots is empty")
    every, places = np.arange(len(known)), []
    for label in wanted:
        try:
            places.append(np.atleast_1d(every[known.get_loc(label)]))
        except (KeyError, TypeError):
            raise InputError(f"the network has no snapshot {label!r}") from None
    return np.concatenate(places)


def _check_same_components(grid: Network, parts: dict[str, Components], ports: list[Port]) -> None:
    differing = [
        kind
        for kind, elements in grid.elements.items()
        if not np.array_equal(elements.index, parts[kind].names)
    ]
    bus = np.concatenate([port.bus for port in ports])
    if not differing and not np.array_equal(bus, grid.gens.bus[: len(bus)]):
        differing = ["generators or links"]
    if differing:
        raise InputError(f"the network's {differing[0]} differ from the grid's; load it again")


def _check_same_efficiencies(grid: Network, pg: Floats) -> None:
    """In a solve, a link's bus1 follows its bus0 by the efficiency that the grid has."""
    differs = (abs(ends_of(grid).agreeing(pg) - pg) > 1e-9 * (1 + abs(pg))) & grid.gens.on
    changed = differs.any(axis=0)[grid.dc_lines.gens].any(axis=1)
    if changed.any():
        listed = some_of(list(map(repr, grid.dc_lines.name[changed])))
        raise InputError(f"the efficiency of link {listed} has changed; load the network again")


def rows(grid: Network, component: str, names: ArrayLike | None = None) -> Ints:
    """Where components lie in the grid, in the shape of `names` (default: all of them).

    "lines" and "transformers" give branch rows, for `outage=`. "generators", "storage_units" and
    "stores" give generator rows, for `gen_outage=`; "links" and "processes" add a last axis for
    their ports. "buses" gives columns.
    """
    elements = _elements_of(grid, component)
    if names is None:
        return elements.row
    wanted, known = np.asarray(names, str), {name: k for k, name in enumerate(elements.index)}
    flat = wanted.ravel().tolist()
    unknown = [repr(name) for name in flat if name not in known]
    if unknown:
        raise InputError(f"the grid's {component} lack {some_of(unknown)}")
    return elements.row[np.array([known[name] for name in flat], np.int64).reshape(wanted.shape)]


def results(result: Result, component: str, attribute: str) -> Any:
    """A DataFrame of snapshots by names, such as `results(result, "buses", "v_mag_pu")`."""
    if not isinstance(result, Result):
        raise InputError(f"expected a Result, not {type(result).__name__}")
    elements = _elements_of(result.net, component)
    refuse_split(result, "PyPSA")
    formulas = _formulas(result, component.removesuffix("_t"), elements.row)
    if attribute not in formulas:
        raise InputError(f"{component} have no {attribute!r}; choose from {', '.join(formulas)}")
    import pandas

    return pandas.DataFrame(formulas[attribute](), result.labels, list(elements.index))


def _elements_of(grid: Network, component: str) -> SourceTable:
    if not isinstance(grid, Network) or grid.source_format != "pypsa":
        raise InputError("expected the grid that sable.load returns for a PyPSA network")
    name = str(component).removesuffix("_t")
    if name not in grid.elements:
        raise InputError(f"unknown component {component!r}; choose from {', '.join(grid.elements)}")
    return grid.elements[name]


def _formulas(result: Result, component: str, own: Ints) -> dict[str, Callable[[], Floats]]:
    grid, mva = result.net, result.net.base_mva

    def field(name: str, columns: Ints, unit: float | Floats = 1) -> Floats:
        return np.asarray(to_host(getattr(result, name))[:, columns] * (unit * (columns >= 0)))

    def injected(kind: str) -> Floats:
        every, ends = np.arange(grid.n_branch), (grid.branches.from_bus, grid.branches.to_bus)
        flows = (field(kind + end, every, mva) for end in "ft")
        into_branches = sum(map(partial(sum_at, n_bus=grid.n_bus), ends, flows))
        into_shunts = (grid.gs if kind == "p" else -grid.bs)[own] * field("vm", own) ** 2 * mva
        return np.asarray(np.asarray(into_branches)[:, own] + into_shunts)

    if component == "buses":
        voltages = {"v_mag_pu": partial(field, "vm", own), "v_ang": partial(field, "va", own)}
        return {**voltages, **{kind: partial(injected, kind) for kind in "pq"}}
    if component in ("lines", "transformers"):
        ends = {"p0": "pf", "q0": "qf", "p1": "pt", "q1": "qt"}
        flows = {name: partial(field, ours, own, mva) for name, ours in ends.items()}
        return {**flows, "loading": partial(field, "loading", own)}
    if own.ndim == 2:
        return {f"p{port}": partial(field, "pg", each, -mva) for port, each in enumerate(own.T)}
    units = grid.elements[component]
    assert isinstance(units, OnePorts)
    per_sign = np.divide(mva, units.sign, out=np.zeros(len(own)), where=units.sign != 0)
    return {kind: partial(field, kind + "g", own, per_sign) for kind in "pq"}
