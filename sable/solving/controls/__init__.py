"""The controls. `sable.solving.control` says what one is.

    dc_lines      one schedule for both ends of a DC line, and none once it has lost an end
    emulation     DC lines whose flow follows the angle across them
    dc_slacks     DC lines whose flow is what balances an island
    commutation   the reactive power of line-commutated converters
    inverters     volt/var and volt/watt curves; `inverter_law` has their formulas, and
                  `inverter_steps` finds where they hold
    capability    reactive ranges that follow the active power
    regulation    remote voltage regulation; `groups` says which plants hold which bus
    active        the active limits of a distributed slack
    standby       SVCs that wake at a threshold
    reactive      the reactive limits; `ranges` has them, and `reversible` lets plants return
    devices       tap changers, phase shifters and switched shunts; `gauges` says what they measure,
                  `moves` where each goes, `settings` what that changes, and `steering` how their
                  values follow; they have a `device_state`, and `device_slopes` for derivatives

`base_case`, `levels` and `shortcut` are no controls. The first two give starts, which may need the
reactive limits, and the last lets a backend switch those limits as it iterates.
"""

from typing import Any

from sable.solving.control import Control
from sable.solving.controls.active import ActiveLimits
from sable.solving.controls.capability import CapabilityCurves
from sable.solving.controls.commutation import LineCommutation
from sable.solving.controls.dc_lines import DcSchedules
from sable.solving.controls.dc_slacks import DcSlacks
from sable.solving.controls.devices import TapsAndShunts
from sable.solving.controls.emulation import AcEmulation
from sable.solving.controls.inverters import InverterCurves
from sable.solving.controls.reactive import ReactiveLimits
from sable.solving.controls.regulation import RemoteRegulation
from sable.solving.controls.standby import StandbySvcs

CONTROLS: list[type[Control[Any]]] = [
    DcSchedules,
    RemoteRegulation,
    LineCommutation,
    AcEmulation,
    DcSlacks,
    InverterCurves,
    CapabilityCurves,
    ActiveLimits,
    StandbySvcs,
    ReactiveLimits,
    TapsAndShunts,
]
"""Innermost first. Each acts on a scenario only once those before it rest."""
