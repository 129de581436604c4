"""Sable solves thousands of AC power flows on one grid at once and differentiates through them."""

from sable.errors import (
    CaseError,
    CaseWarning,
    ConvergenceError,
    ConvergenceWarning,
    DeviceError,
    InputError,
    LowVoltageWarning,
    MissingExtraError,
    SableError,
    SableWarning,
)
from sable.formats.load import load
from sable.formats.save import save
from sable.grid.network import Network
from sable.margin import Margin
from sable.optimum.optima import Optima
from sable.optimum.solver import OptimalPowerFlow
from sable.result import Result
from sable.scenarios.sampling import sample_loads
from sable.sensitivity import Sensitivity, sensitivities
from sable.solver import Solver
from sable.status import Status
from sable.version import __version__ as __version__

__all__ = [
    "CaseError",
    "CaseWarning",
    "ConvergenceError",
    "ConvergenceWarning",
    "DeviceError",
    "InputError",
    "LowVoltageWarning",
    "Margin",
    "MissingExtraError",
    "Network",
    "Optima",
    "OptimalPowerFlow",
    "Result",
    "SableError",
    "SableWarning",
    "Sensitivity",
    "Solver",
    "Status",
    "load",
    "sample_loads",
    "save",
    "sensitivities",
]
