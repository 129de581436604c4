"""The power of loads, static generators and the other elements that inject a fixed amount."""

from dataclasses import replace
from typing import Any

import numpy as np

from sable.formats.pandapower.conversion import Conversion
from sable.formats.pandapower.errors import refuse
from sable.formats.pandapower.tables import numbers
from sable.grid.elements import Elements

_CONSUMING_GENERATOR_ROWS = ("storage", "ward", "xward")


def read_injection(converted: Conversion, name: str) -> Elements:
    """The elements of one table, with their bus columns as `row`."""
    table = converted.net[name]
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
    running = table.in_service.to_numpy(bool) & converted.net.bus.in_service.to_numpy()[table.bus]
    sign = -1 if name in _CONSUMING_GENERATOR_ROWS else 1
    index = converted.source[name].index.to_numpy(np.int64) if len(table) else np.arange(0)
    if name == "gen":
        index = np.append(index, np.repeat(converted.net.dcline.index.to_numpy(np.int64), 2))
    elements = Elements(
        index=index,
        row=converted.column[table.bus.to_numpy(np.int64)],
        power=power,
        scale=np.where(running, sign * scale / converted.net.sn_mva, 0),
        bus=table.bus.to_numpy(np.int64),
    )
    if name.endswith("ward"):
        drawn = (numbers(table, "pz_mw") + 1j * numbers(table, "qz_mvar")) / converted.net.sn_mva
        return replace(elements, shunt=np.where(running, drawn, 0))
    return _with_zip_shares(converted, elements) if name == "load" else elements


def shunt_elements(converted: Conversion) -> Elements:
    shunts, table = converted.shunts, converted.net.shunt
    bus = table.bus.to_numpy(np.int64)
    drawn = shunts.power(np.arange(len(table)), shunts.step)
    index = table.index.to_numpy(np.int64)
    return Elements(index, converted.column[bus], bus=bus, shunt=drawn, model=shunts)


def _with_zip_shares(converted: Conversion, loads: Elements) -> Elements:
    table = converted.net.load
    percent = [[numbers(table, f"const_{law}_{pq}_percent", 0) for pq in "pq"] for law in "iz"]
    share = np.moveaxis(np.array(percent), -1, 0) / 100
    if not (converted.options["voltage_depend_loads"] and share.any()):
        return loads
    too_much = ~(share.sum(axis=1) <= 1 + 1e-12).all(axis=1)
    refuse("load", loads.index, too_much, "const_z and const_i add up to more than 100 percent")
    return replace(loads, zip_share=share)
