"""Learning the AC optimal power flow through the power-flow layer: DC3 and DeepLDE."""

# ruff: noqa: E402
from sable.errors import require

require("torch", "learn")

from sable.learn.checkpoints import load_model
from sable.learn.loads import dc3_loads
from sable.learn.methods import DC3, DeepLDE, Loss
from sable.learn.model import Epoch, Model
from sable.learn.options import Settings
from sable.learn.outages import sample_outages
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import Problem
from sable.learn.reference import Optimum
from sable.learn.report import Report, evaluate
from sable.learn.training import train

__all__ = [
    "DC3",
    "DeepLDE",
    "Dispatch",
    "Epoch",
    "Loss",
    "Model",
    "Optimum",
    "Outcome",
    "Problem",
    "Report",
    "Settings",
    "dc3_loads",
    "evaluate",
    "load_model",
    "sample_outages",
    "train",
]
