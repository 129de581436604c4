"""Everything that injects power and is not a load becomes a generator row."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.costs import read_costs
from sable.formats.pandapower.injections import read_injection
from sable.formats.pandapower.tables import flags, numbers, texts
from sable.grid.elements import Elements, per_unit
from sable.grid.tables import GeneratorKind, Generators

_TABLES = ("ext_grid", "gen", "sgen", "storage", "asymmetric_sgen", "ward", "xward")
_UNLIMITED_MVAR = 1e9  # what runpp shares by in place of a missing limit


def read_generators(converted: Conversion) -> tuple[Generators, dict[str, Elements]]:
    net = converted.net
    tables = {name: read_injection(converted, name) for name in _TABLES}
    for name in ("gen", "sgen"):
        tables[name] = replace(tables[name], has_curve=converted.apply_capability_curves(name))
    parts = [_rows(converted, name, table) for name, table in tables.items()]
    parts.append(_xward_sources(converted, parts[-1]))
    svcs = _svc_elements(converted)
    parts.append(_svc_rows(converted, svcs))
    starts = np.cumsum([0, *(len(part.bus) for part in parts)])

    # The first generator on a slack bus takes up the balance, so the slacks come first.
    is_slack = np.zeros(starts[-1], bool)
    is_slack[: starts[2]] = np.append(np.ones(starts[1]), numbers(net.gen, "slack", 0))
    order = np.argsort(~is_slack, kind="stable")
    rows = np.split(np.argsort(order), starts[1:-1])
    elements = {name: replace(tables[name], row=rows[k]) for k, name in enumerate(_TABLES)}
    elements["gen"], elements["dcline"] = _split_off_dc_lines(elements["gen"], len(net.dcline))
    svc_rows = np.full(len(svcs.index), -1)
    svc_rows[converted.svcs.regulates] = rows[-1]
    elements["svc"] = replace(svcs, row=svc_rows)

    columns = [c.name for c in fields(Generators) if getattr(parts[0], c.name) is not None]
    joined = {c: np.concatenate([getattr(part, c) for part in parts])[order] for c in columns}
    cost = read_costs(net, elements, len(order))
    return Generators(**joined, cost=cost, is_slack=is_slack[order]), elements


def _rows(converted: Conversion, name: str, elements: Elements) -> Generators:
    table, regulates = converted.net[name], name in ("ext_grid", "gen")
    power, on = per_unit(elements, elements.power), table.in_service.to_numpy(bool)
    vg = numbers(table, "vm_pu") if regulates else np.ones(len(table))
    free = regulates | (numbers(table, "controllable", 0) != 0)

    def limits(quantity: str, fixed: Floats) -> Any:
        low, high = (
            numbers(table, f"min_{quantity}", -np.inf),
            numbers(table, f"max_{quantity}", np.inf),
        )
        bounds = np.array([-high, -low] if name == "storage" else [low, high])
        return np.where(free, bounds / converted.net.sn_mva, fixed)

    pg_min, pg_max = limits("p_mw", power.real)
    qg_min, qg_max = limits("q_mvar", power.imag)
    kind = np.full(len(table), GeneratorKind.EQUIVALENT if "ward" in name else 0)
    if name == "gen":
        kind[len(converted.source.gen) :] = GeneratorKind.DC_TERMINAL
    weighted = on & (regulates or name == "xward")
    # As in runopp, a gen is controllable unless it says otherwise, and an ext_grid is not.
    keeps = regulates & ~flags(table, "controllable", name == "gen")
    keeps &= kind != GeneratorKind.DC_TERMINAL
    return Generators(
        bus=elements.row,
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
        name=texts(table, "name"),
        kind=kind,
        keeps_set_points=keeps,
        **_reactive_ranges(table, name, converted.net.sn_mva),
    )


def _reactive_ranges(table: Any, name: str, base_mva: float) -> dict[str, Any]:
    """As `runpp` uses the limits: it enforces only a gen's or an sgen's, and never a slack's.

    An ext_grid gives only the reactive power that the gens beside it cannot.
    """
    unlimited = np.tile([-np.inf, np.inf], (len(table), 1))
    given = np.stack([numbers(table, "min_q_mvar"), numbers(table, "max_q_mvar")], axis=1)
    if name == "sgen":
        scaling = numbers(table, "scaling", 1)[:, None]
        given = np.where(scaling < 0, given[:, ::-1], given) * scaling
    limits = np.where(np.isnan(given) | (name not in ("gen", "sgen")), unlimited, given)
    sharing = limits.clip(-_UNLIMITED_MVAR, _UNLIMITED_MVAR) * (name == "gen")
    limits = np.where(numbers(table, "slack", 0)[:, None] != 0, unlimited, limits)
    return {"q_limits": limits / base_mva, "q_sharing": sharing / base_mva}


def _xward_sources(converted: Conversion, xwards: Generators) -> Generators:
    """The voltage source behind each xward's impedance."""
    zero = np.zeros(len(xwards.bus))
    return replace(
        xwards,
        bus=converted.column[len(converted.net.bus) :],
        regulates=zero == 0,
        vg=np.where(xwards.on, numbers(converted.net.xward, "vm_pu"), 1),
        qg_min=zero - np.inf,
        qg_max=zero + np.inf,
        pg=zero,
        qg=zero,
        pg_min=zero,
        pg_max=zero,
        slack_weight=zero,
        keeps_set_points=zero == 0,
    )


def _svc_elements(converted: Conversion) -> Elements:
    """One that is not controllable is a fixed shunt."""
    svcs, table = converted.svcs, converted.net.svc
    bus = table.bus.to_numpy(np.int64)
    drawn = np.where(svcs.on & ~svcs.regulates, -1j * svcs.susceptance(svcs.angle), 0)
    index = table.index.to_numpy(np.int64)
    return Elements(index, converted.column[bus], bus=bus, shunt=drawn, model=svcs)


def _svc_rows(converted: Conversion, elements: Elements) -> Generators:
    svcs = converted.svcs
    table, limits = converted.net.svc[svcs.regulates], svcs.susceptance(svcs.angle_range).T
    zero, limits = np.zeros(len(table)), limits[svcs.regulates]
    return Generators(
        bus=elements.row[svcs.regulates],
        on=zero == 0,
        regulates=zero == 0,
        vg=numbers(table, "set_vm_pu"),
        qg_min=limits[:, 0],
        qg_max=limits[:, 1],
        q_limits=limits,
        q_sharing=limits,
        name=texts(table, "name"),
        kind=np.full(len(table), GeneratorKind.SVC),
        pg=zero,
        qg=zero,
        pg_min=zero,
        pg_max=zero,
        slack_weight=zero,
        keeps_set_points=zero != 0,
    )


def _split_off_dc_lines(gens: Any, n_dc_lines: int) -> tuple[Elements, Elements]:
    n = len(gens.index) - 2 * n_dc_lines
    own = Elements(**{name: values[:n] for name, values in gens.columns().items()})
    return own, Elements(gens.index[n::2], gens.row[n:].reshape(-1, 2))
