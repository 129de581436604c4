"""The power of loads, static generators and the other elements that inject a fixed amount."""

from dataclasses import replace
from typing import Any

import numpy as np

from sable.arrays import Floats
from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.elements import Injections, ShuntElements
from sable.formats.pandapower.tables import element_names, indices, numbers, refuse, running
from sable.grid.columns import stacked
from sable.grid.devices import BusParts, PartKind

_CONSUMING_GENERATOR_ROWS = ("storage", "ward", "xward")


def read_injections(converted: Conversion, name: str) -> Injections:
    """The elements of one table, with their bus columns as `row`."""
    net, table = converted.net, converted.net[name]
    scale = np.ones(len(table))
    power: Any
    if name == "motor" or name.startswith("asymmetric"):
        power = converted.power(name)
    elif name.endswith("ward"):
        power = numbers(table, "ps_mw") + 1j * numbers(table, "qs_mvar")
    elif name == "ext_grid":
        power = np.zeros(len(table), complex)
    else:
        power = numbers(table, "p_mw") + 1j * (0 if name == "gen" else numbers(table, "q_mvar"))
        scale = numbers(table, "scaling")
    bus = table.bus.to_numpy(np.int64)
    on = running(net, name)
    sign = -1 if name in _CONSUMING_GENERATOR_ROWS else 1
    index = indices(converted.source[name]) if len(table) else np.arange(0)
    if name == "gen":  # It also holds both ends of each DC line.
        index = np.append(index, np.repeat(indices(net.dcline), 2))
    elements = Injections(
        index,
        converted.place[bus],
        bus=bus,
        power=power,
        scale=np.where(on, sign * scale / net.sn_mva, 0),
        zip_share=_zip_shares(converted) if name == "load" else None,
    )
    if name in ("gen", "sgen") and converted.options["enforce_p_lims"]:
        limits = numbers(table, "min_p_mw", -np.inf), numbers(table, "max_p_mw", np.inf)
        elements = replace(elements, p_range=np.stack(limits, axis=1))
        return replace(elements, power=elements.clipped(power.real) + 1j * power.imag)
    if name.endswith("ward"):
        drawn = (numbers(table, "pz_mw") + 1j * numbers(table, "qz_mvar")) / net.sn_mva
        return replace(elements, shunt=np.where(on, drawn, 0))
    return elements


def _zip_shares(converted: Conversion) -> Floats | None:
    table = converted.net.load
    percent = [[numbers(table, f"const_{law}_{pq}_percent", 0) for pq in "pq"] for law in "iz"]
    share: Floats = np.moveaxis(np.array(percent), -1, 0) / 100
    if not (converted.options["voltage_depend_loads"] and share.any()):
        return None
    too_much = ~(share.sum(axis=1) <= 1 + 1e-12).all(axis=1)
    refuse("load", table.index, too_much, "const_z and const_i add up to more than 100 percent")
    return share


def single_parts(loads: dict[str, Injections], shunts: ShuntElements) -> BusParts:
    """Every load and shunt by itself, under a name such as "load 3"."""
    of_loads = [
        BusParts(
            bus=table.bus,
            value=table.per_unit(table.power),
            name=element_names(name, table.index),
            terms=_load_terms(table),
        )
        for name, table in loads.items()
    ]
    of_shunts = BusParts(
        bus=shunts.bus,
        kind=np.full(shunts.n_rows, PartKind.FIXED_SHUNT),
        value=np.conj(np.asarray(shunts.shunt)),
        name=element_names("shunt", shunts.index),
        switched_shunt=shunts.device,
    )
    return stacked(*of_loads, of_shunts)


def _load_terms(loads: Injections) -> Floats:
    """(n, 3, 2): the power that varies with 1, Vm and Vm², each for P and Q."""
    given = np.stack([loads.power.real, loads.power.imag], axis=1)
    terms = np.zeros((loads.n_rows, 3, 2))
    if loads.zip_share is not None:
        weights = loads.scale[:, None, None] * loads.zip_share
        terms[:, 1:] = np.where(weights != 0, weights * given[:, None], 0)
    terms[:, 0] = loads.per_unit(given.T).T - terms[:, 1:].sum(axis=1)
    return terms
