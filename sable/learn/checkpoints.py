"""Checkpoints: one file of tensors and plain values that holds a whole run, grid included."""

import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sable.atomic import atomic_file, check_local
from sable.errors import DeviceError, InputError, explaining_full_device
from sable.grid.network import TABLES, Network
from sable.layer import PowerFlow
from sable.learn.methods import METHODS
from sable.learn.model import Epoch, TrainedModel
from sable.learn.network import DispatchNetwork, move_to, seeded, widths_of
from sable.learn.problem import Problem, tensor_device
from sable.learn.trainer import Trainer
from sable.libraries import mapped
from sable.optimum.formulation import kept_voltages
from sable.scenarios.contingencies.contingency import Contingency
from sable.store.identity import FIRST_COLUMNS, as_first_stored, columns_of, is_text

FORMAT, VERSION = "sable-checkpoint", 2

# What a file of version 1 lacks, and meant. It predicts as its release did, without a repair.
SINCE_VERSION_1 = {"conditions": [], "contingencies": [], "repairs": False}

# Columns that hold the starting dispatch. Ipopt's last digits differ between machines.
STARTING_COLUMNS = ("vm", "va", "pg", "vg")

FilePath = str | os.PathLike[str]


def load_model(
    path: FilePath,
    *,
    network: torch.nn.Module | None = None,
    layer: Callable[[Network], Any] = PowerFlow,
    device: str | torch.device = "cpu",
) -> TrainedModel:
    """The model in a checkpoint. If it was trained with a network of your own, pass one like it.

    `layer` and `device` are as for `Problem`, whatever the training used.
    """
    tensor_device(str(device))  # a wrong name must not be taken for a fault of the file
    stored = _read(path)
    if network is None and not stored.get("default_network", True):
        raise InputError(f"{path} was trained with a custom network: pass one as network=")
    with _understanding(path):
        grid, weights = stored["grid"], stored["weights"]
        tables = {
            name: table(**{column: _array(values) for column, values in grid[name].items()})
            for name, table in TABLES.items()
            if name in grid
        }
        net = Network(**grid | tables)
        problem = Problem(
            net,
            branch_limits=stored["branch_limits"],
            start="case",
            contingencies=[_contingency(each) for each in stored["contingencies"]],
            layer=layer,
            device=device,
        )
        conditions = tuple(stored["conditions"])
        if network is None:
            width, n_inputs = weights["hidden.0.weight"].shape
            with seeded(0):  # the weights that it draws are replaced
                told = widths_of(problem, conditions)
                network = DispatchNetwork(n_inputs, problem.n_controls, width, told)
            network.example = stored.get("example")
        network.load_state_dict(weights)
        move_to(problem.start.device, network)
        method = METHODS[stored["method"]](**stored["options"])
        history = [Epoch(**row) for row in stored["history"]]
        since_version_1 = {"conditions": conditions, "repairs": stored["repairs"]}
        return TrainedModel(problem, method, network.eval(), history, **since_version_1)


def prepare(path: FilePath | None, resume: bool) -> bool:
    """Whether there is a run to resume. Refuses, before any work, a path that will not do."""
    if path is None:
        if resume:
            raise InputError("resume needs a checkpoint to resume from")
        return False
    check_local(path := Path(path))
    if path.exists() and not resume:
        raise InputError(f"{path} exists: resume it, remove it or choose another name")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"cannot write {path}: {path.parent} is not a writable folder")
    return path.exists()


def save(path: FilePath, trainer: Trainer, data: str) -> None:
    """Replace the file in one step, so that a crash leaves the last epoch's."""
    network = trainer.model.network
    contents = {
        "format": FORMAT,
        "version": VERSION,
        **_identity(trainer, data),
        "repairs": trainer.model.repairs,
        "grid": _grid(trainer.model.problem.net),
        "weights": dict(network.state_dict()),
        "example": network.example if isinstance(network, DispatchNetwork) else None,
        "optimizer": trainer.optimizer.state_dict()["state"],
        "multipliers": trainer.multipliers,
        "history": [epoch._asdict() for epoch in trainer.model.history],
    }
    with atomic_file(Path(path)) as file:
        torch.save(mapped(contents, Tensor.cpu), file)  # so that it opens without a GPU


def restore(path: FilePath, trainer: Trainer, data: str) -> None:
    """Put the trainer where the checkpoint's run stood, if it is the same run."""
    stored, model = _read(path), trainer.model
    if stored["version"] == 1:
        raise InputError(
            f"cannot resume {path}: release 0.1 began it, and that release let DC lines and "
            "fixed generators move. It still predicts; to train further, use another checkpoint"
        )
    with _understanding(path):
        difference = _difference(stored, trainer, data)
        if difference is None:
            model.network.load_state_dict(stored["weights"])
            optimizer = trainer.optimizer.state_dict() | {"state": stored["optimizer"]}
            trainer.optimizer.load_state_dict(optimizer)
            trainer.multipliers.copy_(stored["multipliers"])
            model.history[:] = [Epoch(**row) for row in stored["history"]]
            return
    raise InputError(f"cannot resume {path}: it was trained with {difference}")


def _identity(trainer: Trainer, data: str) -> dict[str, Any]:
    model = trainer.model
    return {
        "method": model.method.name,
        "branch_limits": bool(model.problem.branch_limits),
        "default_network": isinstance(model.network, DispatchNetwork),
        "options": asdict(model.method),
        "settings": asdict(trainer.settings),
        "conditions": list(model.conditions),
        "contingencies": [_plain(each) for each in model.problem.contingencies],
        "data": data,
    }


def _difference(stored: dict[str, Any], trainer: Trainer, data: str) -> str | None:
    """Of what the checkpoint's release lacked, a column is skipped and an option is at default."""
    net = trainer.model.problem.net
    for table in TABLES:
        known = dict.fromkeys(FIRST_COLUMNS.get(table, ())) | stored["grid"].get(table, {})
        for column, values in columns_of(net, table).items():
            compared = column in known and column not in STARTING_COLUMNS
            both = _array(known.get(column)), values
            if compared and not _same(*(as_first_stored(net, table, column, x) for x in both)):
                return f"another grid, {stored['grid']['name']}"
    kept = kept_voltages(net)[net.gens.bus]
    if (abs(kept - _array(stored["grid"]["gens"]["vg"])) > 1e-9).any():
        return "another voltage at a generator that is not controllable"
    options = *fields(trainer.model.method), *fields(trainer.settings)
    defaults = {option.name: option.default for option in options}
    for key, value in _identity(trainer, data).items():
        before, now = (v if isinstance(v, dict) else {key: v} for v in (stored[key], value))
        before = defaults | before
        for name in now:
            if name != "epochs" and before[name] != now[name]:
                if key == "data" and trainer.model.conditions:
                    return "other loads or conditions"
                too_long = {"data": "other loads", "contingencies": "other contingencies"}
                return too_long.get(key, f"{name}={before[name]}, not {now[name]}")
    return None


def _same(old: Any, new: Any) -> bool:
    if is_text(old) or is_text(new):
        return True
    if old is None or new is None:
        return old is new
    return old.shape == new.shape and np.allclose(old, new, rtol=1e-12, atol=0, equal_nan=True)


def _grid(net: Network) -> dict[str, Any]:
    grid: dict[str, Any] = {"name": net.name, "base_mva": float(net.base_mva)}
    grid["resolution"] = float(net.resolution)
    grid["aliases"] = {
        label if isinstance(label, str) else int(label): int(column)
        for label, column in net.aliases.items()
    }
    for table in TABLES:
        grid[table] = {name: _storable(values) for name, values in columns_of(net, table).items()}
    return grid


def _plain(contingency: Contingency) -> dict[str, Any]:
    rows = ("branches", "generators", "switched_shunts")
    return {
        "name": str(contingency.name),
        **{name: [int(row) for row in getattr(contingency, name)] for name in rows},
        "loads": [[int(bus), float(p), float(q)] for bus, p, q in contingency.loads],
        "shunts": [[int(bus), float(y.real), float(y.imag)] for bus, y in contingency.shunts],
    }


def _contingency(plain: dict[str, Any]) -> Contingency:
    return Contingency(
        plain["name"],
        tuple(plain["branches"]),
        tuple(plain["generators"]),
        tuple((bus, p, q) for bus, p, q in plain["loads"]),
        tuple((bus, complex(g, b)) for bus, g, b in plain["shunts"]),
        tuple(plain["switched_shunts"]),
    )


def _storable(column: Any) -> Any:
    """Tensors, lists of text and None are what torch reads without unpickling."""
    if column is None:
        return None
    return column.tolist() if is_text(column) else torch.tensor(column)


def _array(column: Any) -> Any:
    if column is None:
        return None
    return column.numpy() if torch.is_tensor(column) else np.array(column, str)


def _read(path: FilePath) -> dict[str, Any]:
    try:
        # torch.load skips the archive's checksums, and would read damaged weights without a word.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # torch raises a dozen kinds for a file that is not its own
        raise InputError(f"{path} is damaged, or is not a Sable checkpoint") from error
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path} is not a Sable checkpoint")
    if stored.get("version") not in (1, VERSION):
        raise InputError(
            f"{path} has checkpoint version {stored.get('version')}, and this Sable reads "
            f"versions up to {VERSION}: upgrade sable-powerflow"
        )
    return SINCE_VERSION_1 | stored if stored["version"] == 1 else stored


@contextmanager
def _understanding(path: FilePath) -> Iterator[None]:
    try:
        with explaining_full_device():
            yield
    except DeviceError:
        raise
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is incomplete or does not fit this network: {error!r}") from error
