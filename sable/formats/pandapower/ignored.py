"""Warn of what the user set that plays no part in Sable's answers."""

from typing import Any

import numpy as np
import pandas as pd

from sable.formats.pandapower.errors import mention
from sable.formats.pandapower.tables import BUS_COLUMNS, WINDINGS, flags, numbers, running, texts

_NEVER_SLACK = ("load", "motor", "asymmetric_load", "sgen", "asymmetric_sgen", "storage", "ward")


def warn_of_ignored(net: Any, options: dict[str, Any]) -> None:
    """`net` is checked, and has the user's indices."""

    def remark(name: str, concerned: Any, text: str) -> None:
        mention(name, net[name].index, concerned & running(net, name), text)

    def is_set(name: str, column: str) -> Any:
        return numbers(net[name], column, 0) != 0

    _warn_of_unknown_tables(net)
    _warn_of_switches(net)
    for law in "zi":
        new = f"const_{law}_p_percent and const_{law}_q_percent"
        old = f"const_{law}_percent"
        differs = numbers(net.load, old, 0) != numbers(net.load, f"const_{law}_p_percent", 0)
        remark("load", is_set("load", old) & differs, f"{old} has no effect; set {new}")
    for name in _NEVER_SLACK:
        text = "slack_weight has no effect, since only ext_grid, gen and xward share the slack"
        remark(name, is_set(name, "slack_weight"), text)
    for name in ("gen", "sgen") if "q_capability_characteristic" not in net else ():
        text = "reactive_capability_curve has no effect without net.q_capability_characteristic"
        remark(name, is_set(name, "reactive_capability_curve"), text)
    for name in (name for name in WINDINGS if "tap_dependency_table" in net[name]):
        text = "tap_dependent_impedance has no effect beside a column tap_dependency_table"
        unused = is_set(name, "tap_dependent_impedance") & ~is_set(name, "tap_dependency_table")
        remark(name, unused, text)
    if options["trafo3w_losses"] != "star" and "loss_side" in net.trafo3w:
        lossy = is_set("trafo3w", "pfe_kw") | is_set("trafo3w", "i0_percent")
        nowhere = ~np.isin(texts(net.trafo3w, "loss_side"), WINDINGS["trafo3w"])
        text = "pfe_kw and i0_percent have no effect, since loss_side is not hv, mv or lv"
        remark("trafo3w", lossy & nowhere, text)
    text = "max_loading_percent has no effect, since an impedance has no rating"
    remark("impedance", is_set("impedance", "max_loading_percent"), text)
    q = numbers(net.storage, "q_mvar")
    beyond = (q < numbers(net.storage, "min_q_mvar")) | (q > numbers(net.storage, "max_q_mvar"))
    remark("storage", beyond, "q_mvar is beyond its limits, which a power flow does not enforce")
    if len(net.poly_cost) or len(net.pwl_cost):
        text = "controllable has no effect, since an optimal power flow in Sable moves no load"
        remark("load", flags(net.load, "controllable"), text)
        text = "it is a slack, so in an optimal power flow controllable=False holds only its vm_pu"
        remark("gen", ~flags(net.gen, "controllable", True) & flags(net.gen, "slack"), text)


def _warn_of_unknown_tables(net: Any) -> None:
    for name, table in net.items():
        if name in BUS_COLUMNS or not isinstance(table, pd.DataFrame) or "in_service" not in table:
            continue
        if {"bus", "from_bus", "hv_bus"} & set(table.columns):
            on = table.in_service.isin([True])
            mention(name, table.index, on, "Sable does not know this table, and leaves it out")


def _warn_of_switches(net: Any) -> None:
    switch, closed = net.switch, running(net, "switch")
    between_buses, ohm = texts(switch, "et") == "b", numbers(switch, "z_ohm")
    for concerned, remark in (
        (between_buses & np.isnan(ohm), "it counts as open, since z_ohm is missing; set that to 0"),
        (~between_buses & (ohm > 0), "z_ohm has an effect only between two buses"),
        (
            ~(between_buses & (ohm > 0)) & (numbers(switch, "in_ka") > 0),
            "in_ka is watched only between two buses and with a z_ohm above 0",
        ),
    ):
        mention("switch", switch.index, closed & concerned, remark)
