"""`train`: a whole run, with its progress bar and checkpoints."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from sable.errors import ConvergenceWarning, InputError, some_of, warn
from sable.learn import checkpoints
from sable.learn.methods import Method
from sable.learn.model import Model, ignoring_failures
from sable.learn.network import build_network
from sable.learn.options import Settings
from sable.learn.problem import Problem
from sable.learn.trainer import Trainer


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
) -> Model:
    """Train on (samples, n_bus) loads. A scenario that does not converge learns from its margin.

    `network(pd, qd)` replaces the default network: it takes FP64 loads and gives controls in
    [0, 1]. `checkpoint` is written after every epoch, and `resume` carries on from it if it exists.
    """
    settings = settings or Settings()
    if not isinstance(method, Method):
        raise InputError(f"method must be DC3() or DeepLDE(), not {method!r}")
    pd, qd = (load.detach() for load in problem._loads(pd, qd))
    _check_loads(pd, qd)
    resuming = checkpoints.prepare(checkpoint, resume)
    if network is None:
        with torch.random.fork_rng(), ignoring_failures():
            torch.manual_seed(settings.seed)
            network = build_network(problem, pd, qd, settings.width)
    model = Model(problem, method, network)
    trainer, data = Trainer(model, settings), _digest(pd, qd)
    if checkpoint is not None and resuming:
        checkpoints.restore(checkpoint, trainer, data)

    epochs, done = settings.epochs, len(model.history)
    with tqdm(
        desc=method.name, total=epochs, initial=done, unit="epoch", disable=not progress
    ) as bar:
        for _ in range(done, epochs):
            epoch = trainer.run_epoch(pd, qd)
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
    if failed := sum(epoch.failed for epoch in model.history):
        message = f"{failed} of {len(model.history) * len(pd)} training scenarios did not converge"
        warn(message, ConvergenceWarning)
    network.eval()
    return model


def _check_loads(pd: Tensor, qd: Tensor) -> None:
    if len(pd) == 0:
        raise InputError("there are no loads to train on")
    for name, load in (("pd", pd), ("qd", qd)):
        if rows := (~load.isfinite().all(dim=1)).nonzero()[:, 0].tolist():
            raise InputError(f"{name} is not finite in row {some_of(rows)}")


def _digest(pd: Tensor, qd: Tensor) -> str:
    """Names a training set. FP32 hides the last bits, in which two machines may differ."""
    digest = hashlib.sha256()
    for rows in (*pd.split(1024), *qd.split(1024)):
        digest.update(rows.float().numpy(force=True).tobytes())
    return digest.hexdigest()
