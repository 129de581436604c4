"""Bring the content of a saved net to the installed pandapower's format."""

import re
from typing import Any

import pandas as pd
from pandapower.convert_format import convert_format

from sable.errors import CaseError
from sable.formats.pandapower.checks import check_cells
from sable.formats.pandapower.errors import mention
from sable.formats.pandapower.tables import WINDINGS, flags, numbers, texts
from sable.formats.pandapower.tap_changers import changer_types
from sable.formats.pandapower.working_copy import empty_net

_WITH_GEODATA = ("bus", "line", "bus_dc", "line_dc")
_TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))


def upgraded(content: dict[str, Any]) -> Any:
    """The net that `pandapower.from_json` would give, without geodata and controller objects."""
    net = empty_net()
    for key, value in content.items():
        if isinstance(net.get(key), pd.DataFrame) and not isinstance(value, pd.DataFrame):
            raise CaseError(f"net.{key} is not a table")
    empty_controllers = net.controller
    net.update(content)
    net.format_version = content.get("format_version", net.version)
    written_by = _release(net.version)
    check_cells(net)  # before the upgrade casts a wrong cell to something plausible
    for name in _WITH_GEODATA:
        net[name]["geo"] = None
    for name, tap in _TAPS:
        if f"{tap}_pos" in net[name]:  # The upgrade reads both steps if there is one.
            for column in (f"{tap}_step_percent", f"{tap}_step_degree"):
                net[name][column] = numbers(net[name], column)
    were_ideal = {(name, tap): changer_types(net[name], tap) == "Ideal" for name, tap in _TAPS}
    # The controllers' objects were not built, so they cannot be upgraded.
    controllers, net.controller = net.controller, empty_controllers
    convert_format(net)
    net.controller = controllers
    if written_by < (3, 0):
        _warn_of_changes_in_3_0(net, were_ideal)
    if written_by < (3, 2):
        lossy = (numbers(net.dcline, "loss_mw") != 0) | (numbers(net.dcline, "loss_percent") != 0)
        reverse = (numbers(net.dcline, "p_mw") <= 0) & lossy
        _changed(net, "dcline", reverse, "a p_mw of 0 or less is now the power at the to_bus")
    return net


def _release(version: Any) -> tuple[int, int]:
    if not (found := re.match(r"(\d{1,4})\.(\d{1,4})", str(version))):
        raise CaseError(f"net.version must be a pandapower version, not {version!r:.40}")
    return int(found[1]), int(found[2])


def _changed(net: Any, name: str, concerned: Any, change: str) -> None:
    remark = f"results differ from those of the pandapower that wrote the file, since {change}"
    mention(name, net[name].index, concerned & flags(net[name], "in_service"), remark)


def _warn_of_changes_in_3_0(net: Any, were_ideal: dict[tuple[str, str], Any]) -> None:
    for name in WINDINGS:
        negative = numbers(net[name], "i0_percent") < 0
        _changed(net, name, negative, "a negative i0_percent now counts as positive")
    for name, tap in _TAPS:
        table, kind = net[name], texts(net[name], f"{tap}_changer_type")
        moved = abs(numbers(table, f"{tap}_pos") - numbers(table, f"{tap}_neutral")) > 0
        differs = moved & (kind != "") & ((kind == "Ideal") != were_ideal[name, tap])
        change = f"{tap}_step_percent and {tap}_step_degree now decide if it is an ideal shifter"
        _changed(net, name, differs, f"{change}, not {tap}_phase_shifter; set {tap}_changer_type")
        if name == "trafo3w":
            at_star_point = moved & flags(table, "tap_at_star_point") & (kind != "")
            _changed(net, name, at_star_point, "tap_at_star_point now gives another ratio")
