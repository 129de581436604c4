"""The controls. `sable.solving.control` says what one is."""

from typing import Any

from sable.solving.control import Control
from sable.solving.controls.active import ActiveLimits
from sable.solving.controls.devices import TapsAndShunts
from sable.solving.controls.reactive import ReactiveLimits
from sable.solving.controls.regulation import RemoteRegulation

CONTROLS: list[type[Control[Any]]] = [
    RemoteRegulation,
    ActiveLimits,
    ReactiveLimits,
    TapsAndShunts,
]
"""Innermost first. Each acts on a scenario only once those before it rest."""
