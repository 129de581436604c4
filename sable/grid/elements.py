# FORWARD: `net.bus_parts` replaces these, and this file goes with their last use.
from typing import Any

LOAD_TABLES = ("load", "motor", "asymmetric_load")


def per_unit(table: Any, power: Any) -> Any:
    return table.per_unit(power)
