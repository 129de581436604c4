"""`train`: a whole run, with its progress bar and checkpoints."""

import os
from collections.abc import Callable
from typing import Any

import torch
from tqdm import tqdm

from sable.arguments import one_of, real_number
from sable.errors import (
    ConvergenceWarning,
    InputError,
    SableWarning,
    explaining_full_device,
    some_of,
    warn,
)
from sable.learn import checkpoints, probing
from sable.learn.batches import Batches, batches_of
from sable.learn.graph_network import NETWORKS, OnGraphs, takes_graphs
from sable.learn.methods import DC3, Method
from sable.learn.model import Model, ignoring_failures
from sable.learn.network import build_network, move_to, seeded
from sable.learn.own_parts import OwnMethod, check_labels, own_optimizer
from sable.learn.problem import Problem, redefines_limits
from sable.learn.samples import SampleSet
from sable.learn.trainer import Trainer
from sable.learning_options import Settings


@explaining_full_device()
def train(
    problem: Problem,
    method: Any,
    pd: Any,
    qd: Any = None,
    settings: Settings | None = None,
    *,
    network: torch.nn.Module | str | None = None,
    optimizer: Any = None,
    label_weight: float = 0.0,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
    on_epoch: Callable[[Model], object] | None = None,
    **conditions: Any,
) -> Model:
    """Train on (samples, n_bus) loads. A scenario that does not converge learns from its margin.

    A data set or an iterable of batches can take the place of both `pd` and `qd`, as in
    `train(problem, method, data, settings)`.

    Args:
        method: `DC3()`, `DeepLDE()`, or a function that gives the loss of a `TrainingStep`.
        network: "plain" (the default), "graph", or your own. That takes graphs, or else FP64
            `(pd, qd, **conditions)` and gives controls in [0, 1]. It is moved to the problem's GPU.
        optimizer: One of torch's, or a function that makes one from the network's parameters.
        label_weight: The weight in the loss of the set points' distance from the labels.
        checkpoint: Written after every epoch. `resume` carries on from it if it exists.
        conditions: Each sample's outages, costs and so on, as for `Problem`, and its `labels`.
    """
    if isinstance(qd, Settings) and settings is None:
        qd, settings = None, qd
    settings = settings or Settings()
    method = method if isinstance(method, Method) else OwnMethod.of(method)
    label_weight = real_number("label_weight", label_weight, least=0)
    if optimizer is not None and settings.learning_rate is not None:
        raise InputError("an optimizer of your own keeps its own rate, so drop learning_rate")
    resuming = checkpoints.prepare(checkpoint, resume)
    network = "plain" if network is None else network
    if not isinstance(network, torch.nn.Module):
        one_of("network", network, tuple(NETWORKS))
    asked = method  # A checkpoint may bring the defaults of an earlier release.
    if checkpoint is not None and resuming:
        method, settings, network = checkpoints.as_begun(
            checkpoint, problem, method, settings, network
        )
    with seeded(settings.seed):  # A loader may shuffle, or draw its samples.
        batches = batches_of(problem, _data(pd, qd, conditions), settings.batch_size)
    samples = batches.examples.samples
    if label_weight:
        check_labels(problem, batches.examples.labels)
    if isinstance(asked, DC3) and not problem._is_one_grid(samples):
        asked._check_without_correction()
    with seeded(settings.seed), ignoring_failures():
        network = _network(problem, network, samples, settings.width)
    move_to(problem.start.device, network)
    if optimizer is not None:
        optimizer = own_optimizer(optimizer, network)
    uncorrected = isinstance(method, DC3) and not method.test_steps
    # The repair knows only Sable's own limits, and could break those of a subclass.
    repairs = not (uncorrected or redefines_limits(problem))
    model = Model(problem, method, network, conditions=tuple(samples.conditions), repairs=repairs)
    model.note_outages(batches.outages)
    trainer = Trainer(model, settings, batches.count, optimizer, label_weight)
    data = "" if checkpoint is None else batches.digest()
    if checkpoint is not None and isinstance(method, OwnMethod):
        method.state()  # One that cannot be stored is refused before the first epoch.
    if checkpoint is not None and resuming:
        checkpoints.restore(checkpoint, trainer, data)

    _run_epochs(trainer, batches, checkpoint, data, progress, on_epoch)
    network.eval()
    return model


def _run_epochs(
    trainer: Trainer,
    batches: Batches,
    checkpoint: checkpoints.FilePath | None,
    data: str,
    progress: bool,
    on_epoch: Callable[[Model], object] | None,
) -> None:
    """Those that are left. `data` is the digest of the samples, for the checkpoint."""
    model = trainer.model
    epochs, done = trainer.epochs, len(model.history)
    if done > epochs:
        warn(
            f"epochs is {epochs}, but {checkpoint} has finished {done}, so its model is kept as it "
            "is. For a shorter run, use another checkpoint",
            SableWarning,
        )
    with tqdm(
        desc=model.method.name,
        total=max(epochs, done),
        initial=done,
        unit="epoch",
        disable=not progress,
    ) as bar:
        for _ in range(done, epochs):
            epoch = trainer.run_epoch(batches)
            model.note_outages(batches.outages)  # A loader may draw new ones in each epoch.
            if checkpoint is not None:
                checkpoints.save(checkpoint, trainer, data)
            bar.set_postfix_str(
                f"cost {epoch.cost:.6g}, violation {epoch.max_violation:.1e}, "
                f"failed {epoch.failed}",
                refresh=False,
            )
            bar.update()
            if on_epoch is not None:
                on_epoch(model)
    failed = sum(epoch.failed for epoch in model.history)
    if failed:
        message = (
            f"{failed} of {len(model.history) * batches.count} training scenarios did not converge"
        )
        warn(message, ConvergenceWarning)


def _data(pd: Any, qd: Any, conditions: dict[str, Any]) -> Any:
    """A data set or an iterable as it is, and arrays as one dict."""
    if qd is not None or pd is None or hasattr(pd, "shape"):
        return {"pd": pd, "qd": qd, **conditions}
    if conditions:
        raise InputError(
            f"batches bring their own conditions and labels, so drop {some_of(list(conditions))}"
        )
    return pd


def _network(
    problem: Problem, given: torch.nn.Module | str, samples: SampleSet, width: int
) -> torch.nn.Module:
    if isinstance(given, str):
        kind = NETWORKS[given]
        return build_network(problem, samples.pd, samples.qd, width, kind, **samples.conditions)
    if not takes_graphs(given):
        return given
    network = OnGraphs(problem, given)
    network.anchor(problem, probing.survey(problem, samples))
    return network
