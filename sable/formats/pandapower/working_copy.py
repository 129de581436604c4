"""A checked copy of a net, which pandapower's conversion is free to change."""

import copy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from sable.formats.pandapower.checks import check_cells, check_values
from sable.formats.pandapower.errors import refuse
from sable.formats.pandapower.tables import BUS_COLUMNS, UNSUPPORTED, flags


def checked_copy(net: Any) -> Any:
    """The tables that a power flow reads, under the user's indices."""
    for name in UNSUPPORTED:
        if name in net and len(net[name]):
            on = flags(net[name], "in_service", True)
            refuse(name, net[name].index, on, "Sable cannot model this kind of element")
    checked = empty_net()
    for key, value in net.items():
        if not key.startswith(("_", "res_")) and key not in (*UNSUPPORTED, "bus_dc"):
            checked[key] = value.copy() if isinstance(value, pd.DataFrame) else value
    check_cells(checked)
    check_values(checked)
    return checked


def empty_net() -> Any:
    """Copying one is far quicker than creating one."""
    return copy.deepcopy(_empty_net())


@cache
def _empty_net() -> Any:
    return pp.create_empty_network(add_stdtypes=False)


def renumber(net: Any) -> None:
    """Number buses and generators from 0, in place.

    pandapower sizes arrays by the largest index, and reads them unchecked in compiled code.
    """
    positions, switch = net.bus.index.get_indexer, net.switch
    elements = np.where(switch.et == "b", positions(switch.element), switch.element)
    switch["element"] = elements.astype(np.int64)
    for name, columns in BUS_COLUMNS.items():
        for column in columns:
            net[name][column] = positions(net[name][column])
    for name in ("bus", "gen", "ext_grid", "xward"):
        net[name] = net[name].reset_index(drop=True)
