# FORWARD
# ruff: noqa: F401
from typing import Any

from sable.grid.assemble import _resolution
from sable.grid.criteria import DEFAULT_TOL, working_tolerance
from sable.grid.equipment import Equipment


def resolution_of(buses: Any, gens: Any, base_mva: float) -> float:
    return _resolution(Equipment("", base_mva, buses, gens, None))  # type: ignore[arg-type]
