"""A user's own method and optimiser, and what a checkpoint can keep of them."""

import hashlib
import inspect
import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from sable.errors import InputError
from sable.layer.graphs import Tensors
from sable.learn.batches import Labelled
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import Problem
from sable.learn.samples import marked_out


class TrainingStep(NamedTuple):
    """What a method of your own makes a loss of: the samples of one batch that converged."""

    problem: Problem
    controls: Tensor
    """(batch, n_controls), from the network."""
    point: Dispatch | Outcome
    """Their power flow, for `problem.cost` and `problem.constraints`."""
    pd: Tensor
    qd: Tensor
    conditions: Tensors
    labels: Tensors
    """By name, with NaN for a sample that has none."""
    epoch: int
    """From 1."""


@dataclass(frozen=True)
class OwnMethod:
    """A function of a `TrainingStep`, or an object that has one as `loss`."""

    name: str
    given: Any = field(default=None, repr=False)
    """None in a model that was loaded, since predicting needs no method."""

    @classmethod
    def of(cls, given: Any) -> "OwnMethod":
        if isinstance(given, type) or not callable(getattr(given, "loss", given)):
            raise InputError(
                "method must be DC3() or DeepLDE(), a function that gives the loss of a step, or "
                f"an object with such a function as loss, not {given!r}"
            )
        name = getattr(given, "name", None) or getattr(given, "__name__", type(given).__name__)
        return cls(str(name), given)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker only predicts, and a user's function need not be one that can be sent."""
        return OwnMethod, (self.name,)

    def loss(self, step: TrainingStep) -> Tensor:
        """(batch,)"""
        value, size = getattr(self.given, "loss", self.given)(step), len(step.controls)
        if not isinstance(value, Tensor) or value.shape not in ((), (size,)):
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"the loss of {self.name} must be a tensor of shape ({size},) or one number, "
                f"not {found}"
            )
        if not value.isfinite().all():
            advice = "; a label is NaN where a sample has none" if step.labels else ""
            raise InputError(f"the loss of {self.name} is not finite in epoch {step.epoch}{advice}")
        return value.expand(size)

    def end_epoch(self, model: Any) -> None:
        if hasattr(self.given, "end_epoch"):
            self.given.end_epoch(model)

    def state(self) -> dict[str, Any]:
        """Its own `state_dict`. Without one, enough to tell whether it has changed."""
        if self._keeps_state:
            return {"state": storable(self.given.state_dict(), f"the state of {self.name}")}
        return {"attributes": _fingerprints(self.given)}

    def restore(self, stored: dict[str, Any]) -> str | None:
        """Take up a stored `state`, or say how that method differed."""
        if self._keeps_state != ("state" in stored):
            return f"a method that had {'no' if self._keeps_state else 'a'} state_dict"
        if self._keeps_state:
            self.given.load_state_dict(stored["state"])
            return None
        before, now = stored["attributes"], _fingerprints(self.given)
        changed = sorted(name for name in before | now if before.get(name) != now.get(name))
        if not changed:
            return None
        return (
            f"a method that had another {changed[0]}. If training changes that, give the method "
            "state_dict and load_state_dict"
        )

    @property
    def _keeps_state(self) -> bool:
        return hasattr(self.given, "state_dict") and hasattr(self.given, "load_state_dict")


def _fingerprints(method: Any) -> dict[str, str]:
    """A hash of each attribute, or of each variable and number that a function uses."""
    named = dict(getattr(method, "__dict__", {}))
    if isinstance(method, partial):
        named |= {"argument": method.args, **method.keywords}
    if inspect.isfunction(method):
        variables = inspect.getclosurevars(method)
        named |= {**variables.globals, **variables.nonlocals}
        named["constant"] = method.__code__.co_consts, method.__defaults__
    texts = {name: repr(_as_numbers(value)) for name, value in named.items()}
    return {name: hashlib.sha256(text.encode()).hexdigest()[:16] for name, text in texts.items()}


def _as_numbers(value: Any) -> Any:
    """Other objects, such as a problem, have no text that is the same in another process."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return [_as_numbers(each) for each in value.items()]
    if isinstance(value, list | tuple):
        return [_as_numbers(each) for each in value]
    return value if isinstance(value, int | float | str) else None


def storable(value: Any, what: str) -> Any:
    """Refuse what would make a checkpoint that can be opened only by unpickling."""
    archive = io.BytesIO()
    try:
        torch.save(value, archive)
        torch.load(io.BytesIO(archive.getvalue()), weights_only=True)
    except Exception as error:  # Saving and loading raise many kinds.
        raise InputError(
            f"a checkpoint cannot hold {what}: it takes only tensors, Python's numbers and text, "
            "and lists and dicts of those"
        ) from error
    return value


def own_optimizer(given: Any, network: torch.nn.Module) -> Optimizer:
    """From an optimiser, or from a function that makes one for the network's parameters."""
    optimizer = given(list(network.parameters())) if callable(given) else given
    if not isinstance(optimizer, Optimizer):
        raise InputError(
            "optimizer must be one of torch's, or a function that makes one from the network's "
            f"parameters, not a {type(optimizer).__name__}"
        )
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise InputError(
            f"{type(optimizer).__name__} needs the same loss again within a step, but the methods "
            "move their multipliers with every batch. Use it in a loop of your own"
        )
    held = {id(each) for group in optimizer.param_groups for each in group["params"]}
    if held.isdisjoint(map(id, network.parameters())):
        raise InputError(
            "the optimizer has none of the network's parameters. For Sable's own network, pass a "
            "function such as lambda parameters: torch.optim.Adam(parameters, 1e-3)"
        )
    return optimizer


def described(optimizer: Optimizer) -> dict[str, Any]:
    """Its kind and its settings, which a run that resumes must share."""
    groups = [
        {name: _as_numbers(value) for name, value in group.items() if name != "params"}
        for group in optimizer.param_groups
    ]
    return {"kind": type(optimizer).__name__, "groups": groups}


def other_optimizer(before: dict[str, Any] | None, now: dict[str, Any] | None) -> str | None:
    """How a stored optimiser differs from this run's. None stands for Sable's own."""
    kinds = ["Sable's own optimiser" if each is None else each["kind"] for each in (before, now)]
    if kinds[0] != kinds[1]:
        return f"{kinds[0]}, not {kinds[1]}"
    if before is None or now is None:
        return None
    if any("initial_lr" in group for group in before["groups"]):
        return "a scheduler of the learning rate, whose state a checkpoint does not hold"
    if len(before["groups"]) != len(now["groups"]):
        return "other groups of parameters"
    for stored, group in zip(before["groups"], now["groups"], strict=True):
        for name in stored.keys() & group.keys():
            if stored[name] != group[name]:
                return f"{name}={stored[name]}, not {group[name]}"
    return None


def check_labels(problem: Problem, labels: Tensors) -> None:
    """Refuse those that `label_error` cannot use."""
    for name, width in (("pg", problem.net.n_gen), ("vm", problem.net.n_bus)):
        if name not in labels:
            raise InputError(
                f"label_weight needs labels with pg and vm, but the samples have no {name}. Of "
                "data sets, only those written with optimum=True have labels"
            )
        if labels[name].shape[1:] != (width,):
            found = tuple(labels[name].shape)
            raise InputError(f"the label {name} has shape {found}; expected (samples, {width})")


def label_error(problem: Problem, decisions: Tensor, batch: Labelled) -> Tensor:
    """(batch,): the set points' summed distances from their labels, per unit; 0 without labels."""
    set_points, pg = problem._set_points, batch.labels["pg"]
    if "gen_outage" in batch.samples.tensors:  # The set point of one that is out has no effect.
        pg = pg.masked_fill(marked_out(batch.samples.tensors["gen_outage"], pg.shape[1]), torch.nan)
    wanted = set_points.select(pg, batch.labels["vm"])
    distance = set_points.from_decisions(decisions) - wanted.nan_to_num()
    return torch.where(wanted.isfinite(), distance, 0).abs().sum(dim=1)
