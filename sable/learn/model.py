"""A trained network with the problem and method that it belongs to."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sable.arguments import one_of
from sable.errors import ConvergenceWarning, InputError, explaining_full_device, warn
from sable.learn.methods import DC3, Method
from sable.learn.network import DispatchNetwork
from sable.learn.points import Dispatch
from sable.learn.problem import Problem, controls_of
from sable.learn.repair import repaired
from sable.learn.samples import Samples, with_conditions

PREDICTION_BATCH = 256


class Epoch(NamedTuple):
    """One pass over the training set. Means are over the scenarios that converged."""

    loss: float
    cost: float
    """In $/h."""
    max_violation: float
    """The mean of each scenario's largest violation of a limit, per unit."""
    failed: int
    """Scenarios that did not converge."""
    seconds: float


@dataclass(eq=False)
class Model:
    """What `train` and `load_model` return."""

    problem: Problem = field(repr=False)
    method: Method
    network: torch.nn.Module = field(repr=False)
    history: list[Epoch] = field(default_factory=list, repr=False)
    _: KW_ONLY
    conditions: tuple[str, ...] = ()
    """What the network is told beside the loads, such as "outage"."""
    repairs: bool = False
    """Whether `predict` repairs, unless it is told otherwise."""

    @explaining_full_device()
    def predict(
        self, pd: Any, qd: Any, *, repair: bool | None = None, **conditions: Any
    ) -> Dispatch:
        """A solved power flow for each row of (batch, n_bus) loads; NaN where there is none.

        With `repair`, one that breaks limits is moved to the nearest set points that keep them.
        A condition of training that is left out takes the case's value.
        """
        repair = self.repairs if repair is None else one_of("repair", repair, (False, True))
        samples = samples_for(self, pd, qd, conditions)
        parts = [answer(self, batch, repair)[1] for batch in batches_for(self, samples)]
        *values, converged = (torch.cat(column) for column in zip(*parts, strict=True))
        if failed := int((~converged).sum()):
            warn(f"{failed} of {len(samples)} predictions have no power flow", ConvergenceWarning)
        pg, qg, vm, va = (torch.where(converged[:, None], x, torch.nan) for x in values)
        return Dispatch(pg, qg, vm, va, converged)


def samples_for(model: Model, pd: Any, qd: Any, conditions: dict[str, Any]) -> Samples:
    """A user's arrays, checked, and with every condition that the network is told."""
    samples = model.problem._samples(pd, qd, conditions)
    check_told(model, samples.conditions)
    return with_conditions(model.problem.net, samples, model.conditions)


def check_told(model: Model, conditions: Iterable[str]) -> None:
    if unknown := [name for name in conditions if name not in model.conditions]:
        known = ", ".join(["loads", *model.conditions])
        raise InputError(f"the model was not trained with {unknown[0]}, only with {known}")


def batches_for(model: Model, samples: Samples) -> Iterator[Samples]:
    return samples.batches(max(PREDICTION_BATCH // (1 + len(model.problem.contingencies)), 1))


@torch.no_grad()
def answer(model: Model, samples: Samples, repair: bool) -> tuple[Tensor, Dispatch]:
    """One batch's controls after DC3's correction and the repair, and their power flow."""
    problem, network, pd, qd = model.problem, model.network, samples.pd, samples.qd
    was_training, one_grid = network.training, problem._is_one_grid(samples)
    try:
        controls: Tensor = network.eval()(pd, qd, **samples.conditions).double()
    finally:
        network.train(was_training)

    def solved(controls: Tensor) -> Dispatch:
        if one_grid:
            return problem.complete(controls, pd, qd)
        return problem.assess(controls, **samples.tensors).dispatch

    with ignoring_failures():
        if isinstance(model.method, DC3) and one_grid:
            point = model.method.refine(problem, solved(controls), pd, qd)
            corrected = controls_of(problem).of(point.pg, point.vm)
            controls = torch.where(point.converged[:, None], corrected, controls)
            if not repair:
                return controls, point
        if repair:
            basis = network.basis if isinstance(network, DispatchNetwork) else None
            controls = repaired(problem, controls, samples, basis)
        return controls, solved(controls)


def ignoring_failures() -> AbstractContextManager[None]:
    """Silence the layer's warning for each batch, where the caller counts failures itself."""
    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
