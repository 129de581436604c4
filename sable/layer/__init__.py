"""The power flow and the optimal power flow as differentiable torch modules."""

from sable.errors import require

require("torch", "torch")

from sable.layer.graphs import GraphOutput, GraphPowerFlow  # noqa: E402
from sable.layer.margin import MarginOutput  # noqa: E402
from sable.layer.module import PowerFlow  # noqa: E402
from sable.layer.optimum import OptimalPowerFlow, OptimumOutput  # noqa: E402
from sable.layer.output import Output  # noqa: E402

__all__ = [
    "GraphOutput",
    "GraphPowerFlow",
    "MarginOutput",
    "OptimalPowerFlow",
    "OptimumOutput",
    "Output",
    "PowerFlow",
]
