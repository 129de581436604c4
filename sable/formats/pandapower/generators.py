"""Everything that injects power and is not a load becomes a generator row."""

from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import some_of
from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.elements import Injections, SvcElements
from sable.formats.pandapower.injections import read_injections
from sable.formats.pandapower.tables import (
    CONTROLLABLE_LOADS,
    GENERATOR_TABLES,
    element_names,
    flags,
    indices,
    mention,
    numbers,
    refuse,
    texts,
)
from sable.grid.columns import stacked
from sable.grid.devices import SourceTable
from sable.grid.equipment import fixed_units
from sable.grid.tables import PIECEWISE, POLYNOMIAL, GeneratorKind, Generators

_UNLIMITED_MVAR = 1e9  # what runpp shares by in place of a missing limit

_RowOf = dict[tuple[str, float], int]
"""The generator row of an element, by its table and index."""


def read_generators(converted: Conversion) -> tuple[Generators, dict[str, SourceTable]]:
    net = converted.net
    tables = {name: read_injections(converted, name) for name in GENERATOR_TABLES}
    for name in ("gen", "sgen"):
        converted.apply_capability_curves(name)
    parts = {name: _rows(converted, name, table) for name, table in tables.items()}
    parts["xward source"] = _xward_sources(converted, parts["xward"])
    parts["svc"] = _svc_rows(converted)
    controllable = np.flatnonzero(flags(net.load, "controllable"))
    loads = read_injections(converted, "load").take(controllable)
    parts["load"] = _reliefs(net.load.iloc[controllable], loads, net.sn_mva)

    # The first generator on a slack bus takes up the balance, so the slacks come first.
    gens = stacked(*parts.values())
    order = np.argsort(~np.asarray(gens.is_slack), kind="stable")
    gens = gens.take(order)
    starts = np.cumsum([part.n_rows for part in parts.values()])
    rows = dict(zip(parts, np.split(np.argsort(order), starts[:-1]), strict=True))

    elements: dict[str, SourceTable] = {
        name: replace(table, row=rows[name]) for name, table in tables.items()
    }
    # pandapower adds a gen for each end of a DC line, the to end first.
    n_own = len(net.gen) - 2 * len(net.dcline)
    elements["gen"] = elements["gen"].take(np.arange(n_own))
    elements["dcline"] = SourceTable(indices(net.dcline), rows["gen"][n_own:].reshape(-1, 2))
    elements["svc"] = _svc_elements(converted, gens, rows["svc"])
    if loads.n_rows:
        elements[CONTROLLABLE_LOADS] = SourceTable(loads.index, rows["load"])
    # The costs are in the element's own power, which is this much at an output of 0.
    at_zero = np.zeros((2, gens.n_rows))
    drawn = loads.per_unit(loads.power) * net.sn_mva
    at_zero[:, rows["load"]] = drawn.real, drawn.imag
    return replace(gens, cost=_costs(net, _owners(net, elements), at_zero)), elements


def unposed_loads(net: Any) -> tuple[str, ...]:
    """A relief is a constant power, so it cannot cancel a load that varies with the voltage."""
    load = net.load
    varies = [flags(load, f"const_{law}_{part}_percent") for law in "iz" for part in "pq"]
    concerned = flags(load, "controllable") & flags(load, "in_service") & np.any(varies, axis=0)
    words = "which is controllable and varies with the voltage"
    return (f"load {some_of(indices(load)[concerned])}, {words}",) if concerned.any() else ()


def _rows(converted: Conversion, name: str, elements: Injections) -> Generators:
    """One for each element of a table. Only a controllable one has limits beyond its own power."""
    table = converted.net[name]
    regulates = name in ("ext_grid", "gen")
    power = elements.per_unit(elements.power)
    on = table.in_service.to_numpy(bool)
    vg = numbers(table, "vm_pu") if regulates else np.ones(len(table))
    free = regulates | flags(table, "controllable")

    def limits(quantity: str, fixed: Floats) -> Floats:
        low = numbers(table, f"min_{quantity}", -np.inf)
        high = numbers(table, f"max_{quantity}", np.inf)
        bounds = np.array([-high, -low] if name == "storage" else [low, high])
        return np.where(free, bounds / converted.net.sn_mva, fixed)

    pg_min, pg_max = limits("p_mw", power.real)
    qg_min, qg_max = limits("q_mvar", power.imag)
    kind = np.full(len(table), GeneratorKind.GENERATOR)
    is_slack = np.full(len(table), name == "ext_grid")
    if name.endswith("ward"):
        kind[:] = GeneratorKind.EQUIVALENT
    if name == "gen":
        kind[len(converted.source.gen) :] = GeneratorKind.DC_TERMINAL
        is_slack = flags(table, "slack")
    weighted = on & (regulates or name == "xward")
    # As in runopp, a gen is controllable unless it says otherwise, and an ext_grid is not.
    keeps = regulates & ~flags(table, "controllable", name == "gen")
    keeps &= kind != GeneratorKind.DC_TERMINAL
    return Generators(
        bus=elements.bus,
        on=on,
        regulates=np.full(len(table), regulates),
        pg=power.real,
        qg=power.imag,
        vg=np.where(vg > 0, vg, 1),
        pg_min=pg_min,
        pg_max=pg_max,
        qg_min=qg_min,
        qg_max=qg_max,
        slack_weight=np.where(weighted, numbers(table, "slack_weight", 0), 0),
        is_slack=is_slack,
        name=texts(table, "name").astype(object),
        kind=kind,
        keeps_set_points=keeps,
        fixed=np.c_[~free, ~free],
        **_reactive_ranges(converted, name),
    )


def _reliefs(table: Any, loads: Injections, base_mva: float) -> Generators:
    """A controllable load stays in its bus's load. Its row gives how much less than that it draws.

    That is 0 in a power flow, which therefore does not change.
    """
    drawn, limits = loads.per_unit(loads.power), {}
    for output, column, power in (("pg", "p_mw", drawn.real), ("qg", "q_mvar", drawn.imag)):
        limits[f"{output}_min"] = power - numbers(table, f"max_{column}", np.inf) / base_mva
        limits[f"{output}_max"] = power - numbers(table, f"min_{column}", -np.inf) / base_mva
    return fixed_units(
        GeneratorKind.EQUIVALENT,
        loads.bus,
        on=flags(table, "in_service"),
        name=element_names("relief of load", loads.index),
        q_limits=np.tile([-np.inf, np.inf], (loads.n_rows, 1)),
        q_sharing=np.zeros((loads.n_rows, 2)),
        slack_weight=0.0,
        is_slack=False,
        participates=False,
        keeps_set_points=False,
        **limits,
    )


def _reactive_ranges(converted: Conversion, name: str) -> dict[str, Any]:
    """As `runpp` uses the limits: it enforces only a gen's or an sgen's, and never a slack's.

    An ext_grid gives only the reactive power that the gens beside it cannot.
    """
    table, base_mva = converted.net[name], converted.net.sn_mva
    unlimited = np.tile([-np.inf, np.inf], (len(table), 1))
    given = np.stack([numbers(table, "min_q_mvar"), numbers(table, "max_q_mvar")], axis=1)
    if name == "gen":
        given += converted.options["delta_q"] * np.array([-1, 1])
    if name == "sgen":
        scaling = numbers(table, "scaling", 1)[:, None]
        given = np.where(scaling < 0, given[:, ::-1], given) * scaling
    limits = np.where(np.isnan(given) | (name not in ("gen", "sgen")), unlimited, given)
    sharing = limits.clip(-_UNLIMITED_MVAR, _UNLIMITED_MVAR) * (name == "gen")
    limits = np.where(flags(table, "slack")[:, None], unlimited, limits)
    return {"q_limits": limits / base_mva, "q_sharing": sharing / base_mva}


def _xward_sources(converted: Conversion, xwards: Generators) -> Generators:
    """The voltage source behind each xward's impedance."""
    net = converted.net
    return fixed_units(
        GeneratorKind.EQUIVALENT,
        len(net.bus) + np.arange(len(net.xward)),
        on=xwards.on,
        regulates=True,
        vg=np.where(xwards.on, numbers(net.xward, "vm_pu"), 1),
        name=xwards.name,
        q_limits=xwards.q_limits,
        q_sharing=xwards.q_sharing,
        slack_weight=0.0,
        is_slack=False,
        keeps_set_points=True,
    )


def _svc_rows(converted: Conversion) -> Generators:
    """Only those that regulate have one."""
    svcs = converted.svcs
    table = converted.net.svc[svcs.regulates]
    limits = svcs.susceptance(svcs.angle_range).T[svcs.regulates]
    return fixed_units(
        GeneratorKind.SVC,
        table.bus.to_numpy(np.int64),
        regulates=True,
        vg=numbers(table, "set_vm_pu"),
        name=texts(table, "name"),
        qg_min=limits[:, 0],
        qg_max=limits[:, 1],
        q_limits=limits,
        q_sharing=limits,
        slack_weight=0.0,
        is_slack=False,
        keeps_set_points=False,
    )


def _svc_elements(converted: Conversion, gens: Generators, rows: Ints) -> SvcElements:
    """`rows` are the generator rows of those that regulate."""
    svcs, table = converted.svcs, converted.net.svc
    column = converted.column[gens.bus]
    holds_same_bus = gens.on & gens.regulates & (column == column[rows, None])
    contradicts = holds_same_bus & ~np.isclose(gens.vg, gens.vg[rows, None])
    reason = "its set_vm_pu differs from the voltage at which another element holds its bus"
    refuse("svc", table.index[svcs.regulates], contradicts.any(axis=1), reason)
    row = np.full(len(table), -1)
    row[svcs.regulates] = rows
    bus = table.bus.to_numpy(np.int64)
    return SvcElements(indices(table), row, bus=bus, shunt=svcs.fixed_power, model=svcs)


def _owners(net: Any, elements: dict[str, SourceTable]) -> _RowOf:
    """The elements whose costs count in `runopp`. A DC line's are those of its from end."""
    tables = {name: elements[name] for name in ("ext_grid", "gen")}
    for name in ("sgen", "storage"):
        tables[name] = elements[name].take(np.flatnonzero(flags(net[name], "controllable")))
    tables["dcline"] = SourceTable(elements["dcline"].index, elements["dcline"].row[:, 1])
    if CONTROLLABLE_LOADS in elements:
        tables["load"] = elements[CONTROLLABLE_LOADS]
    return {
        (name, index): row
        for name, table in tables.items()
        for index, row in zip(table.index, table.row, strict=True)
    }


def _costs(net: Any, row_of: _RowOf, at_zero: Floats) -> Floats | None:
    """The net's costs as MATPOWER's `gencost` table: those of P, then any of Q."""
    if not len(net.poly_cost) and not len(net.pwl_cost):
        return None
    n_gen = at_zero.shape[1]
    curves = _curves(net.pwl_cost, row_of, at_zero)
    n_numbers = max([3, *(points.size for points in curves.values())])
    # A row holds the model, two unused costs, a count, and then the coefficients or points.
    cost = np.zeros((2, n_gen, 4 + n_numbers))
    cost[..., 0], cost[..., 3] = POLYNOMIAL, 3
    given, rows, sign = _of_generators("poly_cost", net.poly_cost, row_of)
    for part, (kind, unit) in enumerate((("cp", "mw"), ("cq", "mvar"))):
        columns = f"{kind}2_eur_per_{unit}2", f"{kind}1_eur_per_{unit}", f"{kind}0_eur"
        c2, c1, c0 = (numbers(given, column, 0) for column in columns)
        power = at_zero[part, rows]
        slope, value = 2 * c2 * power + c1, (c2 * power + c1) * power + c0
        cost[part, rows, 4:7] = np.c_[c2, slope * sign[:, part], value]
    replaced = [any((k, row) in curves and cost[k, row, 4:].any() for k in (0, 1)) for row in rows]
    mention("poly_cost", given.index, replaced, "its element's pwl_cost is used instead")
    for place, points in curves.items():
        cost[place][:4] = PIECEWISE, 0, 0, len(points)
        cost[place][4:] = np.pad(points.ravel(), (0, n_numbers - points.size))
    return cost.reshape(2 * n_gen, -1) if cost[1, :, 4:].any() else cost[0]


def _of_generators(name: str, table: Any, row_of: _RowOf) -> tuple[Any, Ints, Floats]:
    """The costs that are kept, their generator rows, and for P and Q -1 where it is consumed."""
    owners = zip(texts(table, "et"), numbers(table, "element"), strict=True)
    rows = np.array([row_of.get(owner, -1) for owner in owners], np.int64)
    remark = "it is left out, since its element does not exist or is not controllable"
    mention(name, table.index, rows < 0, remark)
    given = table[rows >= 0]
    kinds, consumers = texts(given, "et"), ["storage", "load"]
    consumes = np.c_[np.isin(kinds, [*consumers, "dcline"]), np.isin(kinds, consumers)]
    return given, rows[rows >= 0], np.where(consumes, -1.0, 1.0)


def _curves(table: Any, row_of: _RowOf, at_zero: Floats) -> dict[tuple[int, int], Floats]:
    """(n_point, 2) outputs and costs, by (0 for P or 1 for Q, generator row)."""
    given, rows, sign = _of_generators("pwl_cost", table, row_of)
    curves = {}
    for k, reactive in enumerate(texts(given, "power_type") == "q"):
        try:
            low, high, slope = np.array(given.points.iloc[k], float).T
            joined = np.array_equal(low[1:], high[:-1])
        except (TypeError, ValueError, IndexError):
            joined = False
        reason = "points must be a list of [from, to, slope], each starting where the last ends"
        refuse("pwl_cost", [given.index[k]], [not joined], reason)
        costs = low[0] * slope[0] + np.append(0, np.cumsum((high - low) * slope))
        place, direction = (int(reactive), rows[k]), int(sign[k, int(reactive)])
        outputs = direction * (np.append(low[0], high) - at_zero[place])
        curves[place] = np.stack([outputs, costs], axis=1)[::direction]
    return curves
