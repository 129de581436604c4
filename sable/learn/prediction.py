"""A model's answers as NumPy arrays, for a command that stores them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sable.errors import explaining_full_device
from sable.learn.evaluation import Scores, joined, scores_of
from sable.learn.model import TrainedModel, batches_for, prediction_for, samples_for
from sable.learn.network import DispatchNetwork


class Prediction(NamedTuple):
    inputs: dict[str, Any]
    """The keywords of `Solver.solve`: the samples, with the model's set points."""
    scores: Scores
    unfamiliar: int
    """How many samples are unlike those of training."""


@explaining_full_device()
def predicted(
    model: TrainedModel, given: dict[str, Any], advance: Callable[[int], Any]
) -> Prediction:
    """`given` has `pd`, `qd` and conditions. `advance` is told the size of each finished batch."""
    conditions = {name: values for name, values in given.items() if name not in ("pd", "qd")}
    samples = samples_for(model, given["pd"], given["qd"], conditions)
    controls, inputs, scores = model.problem.set_points, [], []
    for batch in batches_for(model, samples):
        chosen, point = prediction_for(model, batch, model.repairs)
        set_points = controls.as_inputs(controls.from_decisions(chosen))
        inputs.append(
            batch.on_host() | {name: x.numpy(force=True) for name, x in set_points.items()}
        )
        scores.append(scores_of(model.problem, point, batch))
        advance(len(batch))
    network = model.network
    return Prediction(
        {name: np.concatenate([part[name] for part in inputs]) for name in inputs[0]},
        joined(scores),
        int(network.unfamiliar(samples).sum()) if isinstance(network, DispatchNetwork) else 0,
    )
