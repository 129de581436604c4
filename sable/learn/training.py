"""`train`: a whole run, with its progress bar and checkpoints."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import torch
from tqdm import tqdm

from sable.errors import (
    ConvergenceWarning,
    InputError,
    SableWarning,
    explaining_full_device,
    some_of,
    warn,
)
from sable.learn import checkpoints
from sable.learn.methods import DC3, Method
from sable.learn.model import Model, ignoring_failures
from sable.learn.network import build_network, move_to, seeded
from sable.learn.problem import Problem, redefines_limits
from sable.learn.samples import SampleSet
from sable.learn.trainer import Trainer
from sable.learning_options import Settings


@explaining_full_device()
def train(
    problem: Problem,
    method: Method,
    pd: Any,
    qd: Any,
    settings: Settings | None = None,
    *,
    network: torch.nn.Module | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
    on_epoch: Callable[[Model], object] | None = None,
    **conditions: Any,
) -> Model:
    """Train on (samples, n_bus) loads. A scenario that does not converge learns from its margin.

    `conditions` are each sample's outages, costs and so on, as for `Problem`.
    `network(pd, qd, **conditions)` replaces the default network: it takes FP64 loads and gives
    controls in [0, 1]. If the problem is on a GPU, the network is moved there.
    `checkpoint` is written after every epoch, and `resume` carries on from it if it exists.
    """
    settings = settings or Settings()
    if not isinstance(method, Method):
        raise InputError(f"method must be DC3() or DeepLDE(), not {method!r}")
    given = problem._checked_samples(pd, qd, conditions).tensors
    samples = SampleSet({name: values.detach() for name, values in given.items()})
    pd, qd, conditions = samples.pd, samples.qd, samples.conditions
    _check_samples(samples)
    if isinstance(method, DC3) and not problem._is_one_grid(samples):
        method._check_without_correction()
    resuming = checkpoints.prepare(checkpoint, resume)
    if checkpoint is not None and resuming:
        method, settings, network = checkpoints.as_begun(
            checkpoint, problem, method, settings, network
        )
    if network is None:
        with seeded(settings.seed), ignoring_failures():
            network = build_network(problem, pd, qd, settings.width, **conditions)
    move_to(problem.start.device, network)
    uncorrected = isinstance(method, DC3) and not method.test_steps
    # The repair knows only Sable's own limits, and could break those of a subclass.
    repairs = not (uncorrected or redefines_limits(problem))
    model = Model(problem, method, network, conditions=tuple(conditions), repairs=repairs)
    model.note_outages(samples)
    trainer = Trainer(model, settings, len(samples))
    data = "" if checkpoint is None else _digest(samples)
    if checkpoint is not None and resuming:
        checkpoints.restore(checkpoint, trainer, data)

    epochs, done = trainer.epochs, len(model.history)
    if done > epochs:
        warn(
            f"epochs is {epochs}, but {checkpoint} has finished {done}, so its model is kept as it "
            "is. For a shorter run, use another checkpoint",
            SableWarning,
        )
    with tqdm(
        desc=method.name, total=max(epochs, done), initial=done, unit="epoch", disable=not progress
    ) as bar:
        for _ in range(done, epochs):
            epoch = trainer.run_epoch(samples)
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
        message = f"{failed} of {len(model.history) * len(pd)} training scenarios did not converge"
        warn(message, ConvergenceWarning)
    network.eval()
    return model


def _check_samples(samples: SampleSet) -> None:
    if len(samples) == 0:
        raise InputError("there are no loads to train on")
    for name, values in samples.tensors.items():
        rows = (~values.isfinite().all(dim=1)).nonzero()[:, 0].tolist()
        if rows:
            raise InputError(f"{name} is not finite in row {some_of(rows)}")


def _digest(samples: SampleSet) -> str:
    """Names a training set. FP32 hides the last bits, in which two machines may differ."""
    digest = hashlib.sha256()
    for values in (samples.pd, samples.qd, *samples.conditions.values()):
        for rows in values.split(1024):
            digest.update(rows.float().numpy(force=True).tobytes())
    return digest.hexdigest()
