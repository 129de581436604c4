"""A trained network with the problem and method that it belongs to."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sable.arguments import one_of
from sable.errors import ConvergenceWarning, InputError, warn
from sable.learn.methods import DC3, Method
from sable.learn.network import DispatchNetwork
from sable.learn.points import Dispatch
from sable.learn.problem import Problem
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
    conditions: tuple[str, ...] = ()
    """What the network is told beside the loads, such as "outage"."""
    repairs: bool = False
    """Whether `predict` repairs, unless it is told otherwise."""

    def predict(
        self, pd: Any, qd: Any, *, repair: bool | None = None, **conditions: Any
    ) -> Dispatch:
        """A solved power flow for each row of (batch, n_bus) loads; NaN where there is none.

        With `repair`, one that breaks limits is moved to the nearest set points that keep them.
        A condition of training that is left out takes the case's value.
        """
        repair = self.repairs if repair is None else one_of("repair", repair, (False, True))
        samples = self._samples(pd, qd, conditions)
        problem = self.problem
        with torch.no_grad(), ignoring_failures():
            parts = [
                problem._assess(problem._per_unit(self._controls(batch, repair)), batch).dispatch
                for batch in self._batches(samples)
            ]
        *values, converged = (torch.cat(column) for column in zip(*parts, strict=True))
        if failed := int((~converged).sum()):
            warn(f"{failed} of {len(samples)} predictions have no power flow", ConvergenceWarning)
        pg, qg, vm, va = (torch.where(converged[:, None], x, torch.nan) for x in values)
        return Dispatch(pg, qg, vm, va, converged)

    def _samples(self, pd: Any, qd: Any, conditions: dict[str, Any]) -> Samples:
        samples = self.problem._samples(pd, qd, conditions)
        self._check_told(samples.conditions)
        return with_conditions(self.problem.net, samples, self.conditions)

    def _check_told(self, conditions: Iterable[str]) -> None:
        if unknown := [name for name in conditions if name not in self.conditions]:
            known = ", ".join(["loads", *self.conditions])
            raise InputError(f"the model was not trained with {unknown[0]}, only with {known}")

    def _batches(self, samples: Samples) -> Iterator[Samples]:
        return samples.batches(max(PREDICTION_BATCH // self.problem._states.count, 1))

    @torch.no_grad()
    def _controls(self, samples: Samples, repair: bool) -> Tensor:
        """The network's answer for one batch, after DC3's correction and the repair."""
        problem, (pd, qd), was_training = (
            self.problem,
            (samples.pd, samples.qd),
            self.network.training,
        )
        try:
            controls: Tensor = self.network.eval()(pd, qd, **samples.conditions).double()
        finally:
            self.network.train(was_training)
        with ignoring_failures():
            if isinstance(self.method, DC3) and problem._is_one_grid(samples):
                point = self.method.refine(problem, problem.complete(controls, pd, qd), pd, qd)
                controls = torch.where(point.converged[:, None], problem._controls(point), controls)
            basis = self.network.basis if isinstance(self.network, DispatchNetwork) else None
            return repaired(problem, controls, samples, basis) if repair else controls


def ignoring_failures() -> AbstractContextManager[None]:
    """Silence the layer's warning for each batch, where the caller counts failures itself."""
    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
