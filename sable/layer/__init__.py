"""The power flow as a differentiable torch module."""

from sable.errors import require

require("torch", "torch")

from sable.layer.margin import MarginOutput  # noqa: E402
from sable.layer.module import PowerFlow  # noqa: E402
from sable.layer.output import Output  # noqa: E402

__all__ = ["MarginOutput", "Output", "PowerFlow"]
