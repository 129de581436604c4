"""Checkpoints: one file of tensors and plain values that holds a whole run, grid included."""

import io
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sable.atomic import atomic_file, check_local
from sable.errors import CaseWarning, DeviceError, InputError, explaining_full_device, some_of
from sable.grid.network import TABLES, Network, from_plain, to_plain
from sable.layer import PowerFlow
from sable.learn.graph_network import NETWORKS, OnGraphs, takes_graphs
from sable.learn.methods import METHODS, Method
from sable.learn.model import Epoch, Model, Seen
from sable.learn.network import DispatchNetwork, move_to, seeded, widths_of
from sable.learn.own_parts import OwnMethod, described, other_optimizer, storable
from sable.learn.problem import Problem, tensor_device
from sable.learn.questions import NOT_COMPARED
from sable.learn.trainer import Trainer
from sable.learning_options import Settings
from sable.libraries import mapped
from sable.optimum.formulation import kept_voltages
from sable.options import defaults_of
from sable.scenarios.contingencies import Contingency
from sable.store import migrate
from sable.store.identity import changed_columns, column_hashes

FORMAT, VERSION = "sable-checkpoint", 5

FilePath = str | os.PathLike[str]


def load_model(
    path: FilePath,
    *,
    network: torch.nn.Module | None = None,
    layer: Callable[[Network], Any] = PowerFlow,
    device: str | torch.device = "cpu",
) -> Model:
    """The model in a checkpoint. If it was trained with a network of your own, pass one like it.

    `layer` and `device` are as for `Problem`, whatever the training used.
    """
    tensor_device(str(device))  # a wrong name must not be taken for a fault of the file
    stored = _read(path)
    if network is None and not stored.get("default_network", True):
        raise InputError(f"{path} was trained with a custom network: pass one as network=")
    with _understanding(path):
        weights = stored["weights"]
        problem = Problem(
            _grid_from(stored["grid"]),
            branch_limits=stored["branch_limits"],
            start="case",
            contingencies=[_contingency_from(each) for each in stored["contingencies"]],
            layer=layer,
            device=device,
        )
        conditions = tuple(stored["conditions"])
        if network is None:
            network = _default_network(stored, problem)
        elif takes_graphs(network):
            network = OnGraphs(problem, network)
        network.load_state_dict(weights)
        move_to(problem.start.device, network)
        method: Method | OwnMethod = OwnMethod(stored["method"])
        if stored.get("own_method") is None:
            method = METHODS[stored["method"]](**stored["options"])
        history = [Epoch(**row) for row in stored["history"]]
        network.eval()
        return Model(
            problem,
            method,
            network,
            history,
            conditions=conditions,
            repairs=stored["repairs"],
            outages=_outages_in(stored),
        )


def _default_network(stored: dict[str, Any], problem: Problem) -> DispatchNetwork:
    """One that the stored weights fit."""
    weights = stored["weights"]
    width, n_inputs = weights["hidden.0.weight"].shape
    with seeded(0):  # the weights that it draws are replaced
        kind = NETWORKS[_network_in(stored)]
        told = widths_of(problem, kind.numbered(stored["conditions"]))
        network = kind.for_problem(problem, n_inputs, width, told)
    network.shape_like(weights)
    network.example = stored.get("example")
    return network


def as_begun(
    path: FilePath,
    problem: Problem,
    method: Method | OwnMethod,
    settings: Settings,
    network: torch.nn.Module | str,
) -> tuple[Method | OwnMethod, Settings, torch.nn.Module | str]:
    """What a resumed run goes on with. One of an earlier release keeps that release's defaults."""
    stored = _read(path)

    def with_stored(record: Any, values: dict[str, Any]) -> Any:
        defaults = defaults_of(type(record))
        known = values.keys() & defaults.keys()
        left_open = [name for name in known if getattr(record, name) == defaults[name]]
        return replace(record, **{name: values[name] for name in left_open})

    with _understanding(path):
        if network == _network_in(stored):
            network = _default_network(stored, problem)
        if "weighing" not in stored and isinstance(method, Method):
            method = with_stored(method, stored["options"])
            settings = with_stored(settings, stored["settings"])
    return method, settings, network


def prepare(path: FilePath | None, resume: bool) -> bool:
    """Whether there is a run to resume. Refuses, before any work, a path that will not do."""
    if path is None:
        if resume:
            raise InputError("resume needs a checkpoint to resume from")
        return False
    path = Path(path)
    check_local(path)
    if path.exists() and not resume:
        raise InputError(f"{path} exists: resume it, remove it or choose another name")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"cannot write {path}: {path.parent} is not a writable folder")
    if path.exists() and _read(path)["version"] == 1:
        raise InputError(
            f"cannot resume {path}: release 0.1 began it, and that release let DC lines and "
            "fixed generators move. It still predicts; to train further, use another checkpoint"
        )
    return path.exists()


def save(path: FilePath, trainer: Trainer, data: str) -> None:
    """Replace the file in one step, so that a crash leaves the last epoch's."""
    network, method = trainer.model.network, trainer.model.method
    optimizer = trainer.optimizer.state_dict()["state"]
    if trainer.has_own_optimizer:
        storable(optimizer, f"the state of {type(trainer.optimizer).__name__}")
    contents = {
        "format": FORMAT,
        "version": VERSION,
        **_identity(trainer, data),
        "repairs": trainer.model.repairs,
        "outages": {name: tuple(seen) for name, seen in trainer.model.outages.items()},
        "grid": _stored_grid(trainer.model.problem.net),
        "weights": dict(network.state_dict()),
        "example": network.example if isinstance(network, DispatchNetwork) else None,
        "optimizer": optimizer,
        "own_method": method.state() if isinstance(method, OwnMethod) else None,
        "multipliers": trainer.multipliers,
        "weighing": trainer.weighing.state_dict(),
        "history": [epoch._asdict() for epoch in trainer.model.history],
    }
    # Writing to the file itself, torch would turn a full disk into an error that names no cause.
    archive = io.BytesIO()
    torch.save(mapped(contents, Tensor.cpu), archive)  # so that it opens without a GPU
    try:
        with atomic_file(Path(path)) as file:
            file.write(archive.getbuffer())
    except OSError as error:
        if os.path.exists(path):
            error.add_note("the last checkpoint is whole, and the run can be resumed from it")
        raise


def restore(path: FilePath, trainer: Trainer, data: str) -> None:
    """Put the trainer where the checkpoint's run stood, if it is the same run."""
    stored, model = _read(path), trainer.model
    with _understanding(path):
        other_grid = _other_grid(stored, model.problem.net)
        difference = other_grid or _other_run(stored, trainer, data)
        if difference is None and isinstance(model.method, OwnMethod):
            difference = model.method.restore(stored["own_method"])
        if difference is None:
            model.network.load_state_dict(stored["weights"])
            if "weighing" in stored:  # Earlier releases had another optimiser, and no weighing.
                optimizer = trainer.optimizer.state_dict() | {"state": stored["optimizer"]}
                trainer.optimizer.load_state_dict(optimizer)
                trainer.weighing.load_state_dict(stored["weighing"])
            trainer.multipliers.copy_(stored["multipliers"])
            model.outages |= _outages_in(stored)
            model.history[:] = [Epoch(**row) for row in stored["history"]]
            return
    if "weighing" not in stored and other_grid:
        difference += ". Release 0.2 may have read the case differently. The model still predicts"
    elif "weighing" not in stored:
        difference += (
            ". If `sable train` began it in release 0.2, pass that release's defaults: "
            "--load-range 1 1, with --outages also --held-out 0, and for DC3 --no-branch-limits"
        )
    raise InputError(f"cannot resume {path}: it was trained with {difference}")


def _outages_in(stored: dict[str, Any]) -> dict[str, Seen]:
    return {name: Seen(*seen) for name, seen in stored.get("outages", {}).items()}


def _network_in(stored: dict[str, Any]) -> str:
    """Earlier releases had only the plain network."""
    return str(stored.get("network", "plain" if stored.get("default_network", True) else "own"))


def _identity(trainer: Trainer, data: str) -> dict[str, Any]:
    model = trainer.model
    return {
        "method": model.method.name,
        "branch_limits": bool(model.problem.branch_limits),
        "default_network": isinstance(model.network, DispatchNetwork),
        "network": model.network.kind if isinstance(model.network, DispatchNetwork) else "own",
        "options": {} if isinstance(model.method, OwnMethod) else asdict(model.method),
        "own_optimizer": described(trainer.optimizer) if trainer.has_own_optimizer else None,
        "label_weight": trainer.label_weight,
        "settings": asdict(trainer.settings),
        "conditions": list(model.conditions),
        "contingencies": [_stored_contingency(each) for each in model.problem.contingencies],
        "data": data,
    }


def _other_grid(stored: dict[str, Any], net: Network) -> str | None:
    """How the checkpoint's grid differs from this one, if it does."""
    with warnings.catch_warnings(action="ignore", category=CaseWarning):  # `net` has given them.
        earlier = _grid_from(stored["grid"])
    hashes = column_hashes(earlier)
    known = stored.get("known_columns", hashes)
    changed = changed_columns({n: hashes[n] for n in hashes if n in known}, net, NOT_COMPARED)
    if changed:
        return f"another grid, {earlier.name}, which has other {some_of(changed)}"
    if (abs(kept_voltages(net)[net.gens.bus] - earlier.vg) > 1e-9).any():
        return "another voltage at a generator that is not controllable"
    return None


def _other_run(stored: dict[str, Any], trainer: Trainer, data: str) -> str | None:
    """The first thing beside the grid and the epochs in which the checkpoint's run differs."""
    wanted, model = _identity(trainer, data), trainer.model
    if stored["method"] != wanted["method"]:
        return f"method={stored['method']}, not {wanted['method']}"
    if isinstance(model.method, OwnMethod) == (stored.get("own_method") is None):
        return f"another method that is also called {stored['method']}"
    difference = other_optimizer(stored.get("own_optimizer"), wanted["own_optimizer"])
    if difference:
        return difference
    stored = {"label_weight": 0.0} | stored | {"network": _network_in(stored)}
    names = "branch_limits", "default_network", "network", "conditions", "label_weight"
    now = {name: wanted[name] for name in names} | wanted["options"] | wanted["settings"]
    # An option that the checkpoint's release lacked was at its default.
    before = defaults_of(type(model.method)) | defaults_of(type(trainer.settings))
    before |= {name: stored[name] for name in names} | stored["options"] | stored["settings"]
    for name, value in now.items():
        if name != "epochs" and before[name] != value:
            return f"{name}={before[name]}, not {value}"
    if tuple(map(_contingency_from, stored["contingencies"])) != model.problem.contingencies:
        return "other contingencies"
    if stored["data"] != data:
        return "other loads or conditions" if model.conditions else "other loads"
    return None


def _stored_grid(net: Network) -> dict[str, Any]:
    """Tensors and lists of text are what torch reads without unpickling."""

    def as_stored(values: Any) -> Any:
        return values.tolist() if values.dtype.kind in "OU" else torch.tensor(values)

    facts, tables = to_plain(net)
    return facts | mapped(tables, as_stored)


def _with_arrays(grid: dict[str, Any]) -> dict[str, Any]:
    """A stored grid with its columns as NumPy arrays."""

    def array(values: Any) -> Any:
        if isinstance(values, list):
            return np.array(values, object)
        return None if values is None else values.numpy()

    return grid | {
        table: {name: array(values) for name, values in grid[table].items()}
        for table in TABLES
        if table in grid
    }


def _grid_from(grid: dict[str, Any]) -> Network:
    facts = {name: value for name, value in grid.items() if name not in (*TABLES, "ties")}
    tables = {name: grid[name] for name in TABLES if name in grid}
    return from_plain(migrate.grid_facts(facts), migrate.grid_tables(tables))


def _stored_contingency(contingency: Contingency) -> dict[str, Any]:
    rows = ("branches", "generators", "switched_shunts", "single_loads")
    return {
        "name": str(contingency.name),
        **{name: [int(row) for row in getattr(contingency, name)] for name in rows},
        "loads": [[int(bus), float(p), float(q)] for bus, p, q in contingency.loads],
        "shunts": [[int(bus), float(y.real), float(y.imag)] for bus, y in contingency.shunts],
    }


def _contingency_from(plain: dict[str, Any]) -> Contingency:
    return Contingency(
        plain["name"],
        tuple(plain["branches"]),
        tuple(plain["generators"]),
        tuple((bus, p, q) for bus, p, q in plain["loads"]),
        tuple((bus, complex(g, b)) for bus, g, b in plain["shunts"]),
        tuple(plain["switched_shunts"]),
        tuple(plain.get("single_loads", ())),
    )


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
    if stored.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has checkpoint version {stored.get('version')}, and this Sable reads "
            f"versions up to {VERSION}: upgrade sable-powerflow"
        )
    with _understanding(path):
        stored["grid"] = _with_arrays(stored["grid"])
        return stored if stored["version"] == VERSION else migrate.checkpoint(stored)


@contextmanager
def _understanding(path: FilePath) -> Iterator[None]:
    try:
        with explaining_full_device():
            yield
    except DeviceError:
        raise
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is incomplete or does not fit this network: {error!r}") from error
