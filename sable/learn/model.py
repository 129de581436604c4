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
from sable.learn.network import AnchoredNetwork, DispatchNetwork
from sable.learn.own_parts import OwnMethod
from sable.learn.points import Dispatch, blank, remembering
from sable.learn.problem import Problem
from sable.learn.repair import repaired
from sable.learn.samples import SampleSet, in_order, with_conditions
from sable.solving.inputs import LIMITS, OUTAGES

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


class Seen(NamedTuple):
    """What training met of `outage` or of `gen_outage`."""

    width: int
    rows: tuple[int, ...]


@dataclass(eq=False)
class Model:
    """What `train` and `load_model` return."""

    problem: Problem = field(repr=False)
    method: Method | OwnMethod
    network: torch.nn.Module = field(repr=False)
    history: list[Epoch] = field(default_factory=list, repr=False)
    _: KW_ONLY
    conditions: tuple[str, ...] = ()
    """What the network is told beside the loads, such as "outage"."""
    repairs: bool = False
    """Whether `predict` repairs, unless it is told otherwise."""
    outages: dict[str, Seen] = field(default_factory=dict, repr=False)
    """By the condition's name. A checkpoint of an earlier release does not say."""

    def note_outages(self, samples: SampleSet) -> None:
        """Remember that training meets these samples."""
        for name in OUTAGES:
            if name in samples.tensors:
                given, seen = samples.tensors[name], self.outages.get(name, Seen(0, ()))
                rows = {*seen.rows, *given.unique().tolist()} - {-1}
                self.outages[name] = Seen(max(seen.width, given.shape[1]), tuple(sorted(rows)))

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
        batches = batches_for(self, samples)
        parts = [prediction_for(self, batch, repair).dispatch for batch in batches]
        *values, converged = (torch.cat(column) for column in zip(*parts, strict=True))
        failed = int((~converged).sum())
        if failed:
            warn(f"{failed} of {len(samples)} predictions have no power flow", ConvergenceWarning)
        pg, qg, vm, va = (blank(x, converged) for x in values)
        return remembering(Dispatch(pg, qg, vm, va, converged), samples.conditions)


def samples_for(model: Model, pd: Any, qd: Any, conditions: dict[str, Any]) -> SampleSet:
    """A user's arrays, checked, and with every condition that the network is told."""
    samples = model.problem._checked_samples(pd, qd, conditions)
    check_told(model, samples.conditions)
    return with_conditions(model.problem.net, samples, model.conditions)


def check_told(model: Model, conditions: Iterable[str]) -> None:
    """A sample's own limits need no training: the repair and the verdict know them anyway."""
    for name in conditions:
        if name not in (*model.conditions, *LIMITS):
            known = ", ".join(["loads", *model.conditions])
            raise InputError(f"the model was not trained with {name}, only with {known}")


def batches_for(model: Model, samples: SampleSet) -> Iterator[SampleSet]:
    return samples.batches(max(PREDICTION_BATCH // (1 + len(model.problem.contingencies)), 1))


class Prediction(NamedTuple):
    decisions: Tensor
    dispatch: Dispatch
    """Their power flow."""


@torch.no_grad()
def prediction_for(model: Model, samples: SampleSet, repair: bool) -> Prediction:
    """One batch's decisions after DC3's correction and the repair, and their power flow."""
    problem, network, pd, qd = model.problem, model.network, samples.pd, samples.qd
    was_training = network.training
    one_grid = problem._is_one_grid(samples)
    try:
        decisions: Tensor = network.eval()(pd, qd, **_as_in_training(model, samples)).double()
    finally:
        network.train(was_training)

    def solved(decisions: Tensor) -> Dispatch:
        if one_grid:
            return problem.complete(decisions, pd, qd)
        return problem.assess(decisions, **samples.tensors).dispatch

    with ignoring_failures():
        if isinstance(model.method, DC3) and one_grid:
            # The networks of earlier releases, which do not follow the load, predict as they did.
            is_new = isinstance(network, AnchoredNetwork) and network.following is not None
            method = model.method._in_basis(basis_of(model) if is_new else None)
            point = method.refine(problem, solved(decisions), pd, qd)
            corrected = problem._set_points.decisions_for(point.pg, point.vm)
            decisions = torch.where(point.converged[:, None], corrected, decisions)
            if not repair:
                return Prediction(decisions, point)
        if repair:
            decisions = repaired(problem, decisions, samples, basis_of(model))
        return Prediction(decisions, solved(decisions))


def basis_of(model: Model) -> Tensor | None:
    """The axes in which its repair measures a change."""
    return model.network.basis if isinstance(model.network, AnchoredNetwork) else None


def _as_in_training(model: Model, samples: SampleSet) -> dict[str, Tensor]:
    """The conditions that the network is told, with outages in as many columns as it knows."""
    network = model.network
    told = {name: samples.tensors[name] for name in model.conditions}
    takes_any = isinstance(network, DispatchNetwork) or getattr(network, "takes_any_outages", False)
    for name, (width, _) in model.outages.items():
        given = told[name]
        if given.shape[1] <= width:
            told[name] = torch.nn.functional.pad(given, (0, width - given.shape[1]), value=-1)
        elif not takes_any:
            if ((given >= 0).sum(dim=1) > width).any():
                raise InputError(
                    f"a sample has more than the {width} rows in {name} that the network was "
                    "trained with. If it can take any number, set its takes_any_outages = True"
                )
            told[name] = in_order(given, width)
    return told


def ignoring_failures() -> AbstractContextManager[None]:
    """Silence the layer's warning for each batch, where the caller counts failures itself."""
    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
