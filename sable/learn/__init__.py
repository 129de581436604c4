"""Learning the AC optimal power flow through the power-flow layer: DC3 and DeepLDE."""

# ruff: noqa: E402
from sable.errors import require

require("torch", "learn")

from sable.learn.checkpoints import load_model
from sable.learn.evaluation import Report, evaluate
from sable.learn.methods import DC3, DeepLDE, Loss
from sable.learn.model import Epoch, Model
from sable.learn.own_parts import TrainingStep
from sable.learn.points import Dispatch, Outcome
from sable.learn.prediction import PredictionSummary, predict
from sable.learn.problem import Problem
from sable.learn.sampling import dc3_loads, sample_outages
from sable.learn.training import train
from sable.learning_options import Settings
from sable.optimum.reference import Optimum

__all__ = [
    "DC3",
    "DeepLDE",
    "Dispatch",
    "Epoch",
    "Loss",
    "Model",
    "Optimum",
    "Outcome",
    "PredictionSummary",
    "Problem",
    "Report",
    "Settings",
    "TrainingStep",
    "dc3_loads",
    "evaluate",
    "load_model",
    "predict",
    "sample_outages",
    "train",
]
