"""The steps of a training run, and what they do about scenarios that have no power flow."""

import math
import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sable.errors import ConvergenceError
from sable.layer.graphs import Tensors
from sable.learn.batches import Batches, Labelled
from sable.learn.methods import CORRECTED, DeepLDE, Loss, Method
from sable.learn.model import Epoch, Model, ignoring_failures
from sable.learn.network import AnchoredNetwork, seeded
from sable.learn.optimiser import Soap
from sable.learn.own_parts import OwnMethod, TrainingStep, label_error
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import Problem
from sable.learn.samples import SampleSet
from sable.learn.weighing import Weighing
from sable.learning_options import Settings
from sable.libraries import mapped
from sable.solving.reporting import looks_like_mw

# By default a run sees about this many samples, or with contingencies this many power flows.
SAMPLES_SEEN = 12 * 2**15
POWER_FLOWS = 4 * SAMPLES_SEEN
LEAST_EPOCHS, MOST_EPOCHS = 10, 200

# The peak learning rates. Only Sable's own networks have outputs that are scaled to the limits.
OWN_RATE, USERS_RATE = 0.02, 0.002

# The learning rate rises during this share of the steps, and then falls evenly to zero.
RISE = 0.03

# A per-unit of load that cannot be carried costs as much as this many generated, like a violation.
SHORTFALL_PENALTY = 10.0

# If even the starting dispatch leaves a sample less margin than this, its loads are at fault.
# Training leaves it out, since it would only spoil the network.
HOPELESS = -0.5

# So many scenarios are enough to tell why a run failed.
SAMPLES_EXAMINED = 8


class Trainer:
    """Descent on a model's network and, for DeepLDE, ascent on the multipliers."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        size: int = 1,
        optimizer: torch.optim.Optimizer | None = None,
        label_weight: float = 0.0,
    ) -> None:
        """`size` is the number of samples, which the default number of epochs depends on.

        A user's `optimizer` keeps its own learning rate.
        """
        self.epochs = settings.epochs or usual_epochs(model.problem, size)
        usual_rate = OWN_RATE if isinstance(model.network, AnchoredNetwork) else USERS_RATE
        self._peak_rate = settings.learning_rate or usual_rate
        self.model = model
        self.settings = replace(settings, epochs=self.epochs, learning_rate=self._peak_rate)
        self.label_weight, self.has_own_optimizer = label_weight, optimizer is not None
        self.optimizer = optimizer or Soap(model.network.parameters(), self._peak_rate)
        self.weighing = Weighing(model.problem)
        first = model.method.multiplier if isinstance(model.method, DeepLDE) else 0.0
        self.multipliers = first * self.weighing.worth
        self._progress = 0.0
        self._guided = 0
        """The failed scenarios of this epoch whose margin gave a gradient."""
        self._totals = self.multipliers.new_zeros(3)
        """This epoch's sums of the loss, the cost and the largest violation."""
        self._broken = torch.zeros_like(self.multipliers)
        """This epoch's weighted count of the samples that broke each limit."""

    def step(
        self, pd: Tensor, qd: Tensor, labels: Tensors | None = None, **conditions: Tensor
    ) -> tuple[Loss, int]:
        """One update on a batch. Returns its loss and how many scenarios converged."""
        problem = self.model.problem
        samples = SampleSet({"pd": pd, "qd": qd, **conditions})
        batch = Labelled(samples, labels or {})
        decisions = self.model.network(pd, qd, **conditions)
        point: Dispatch | Outcome
        if conditions or problem.contingencies:
            point = problem._outcome_at(problem._set_points.from_decisions(decisions), samples)
        else:
            point = problem.complete(decisions, pd, qd)
        solved, method = int(point.converged.sum()), self.model.method
        if isinstance(method, OwnMethod):
            loss, weights = self._own_loss(method, decisions, point, batch, solved)
        else:
            loss, weights = self._weighed_loss(method, point, samples, solved)
        if self.label_weight:
            error = torch.where(point.converged, label_error(problem, decisions, batch), 0.0)
            loss = loss._replace(value=loss.value + self.label_weight * error)
        self._totals[:2] += torch.stack([loss.value, loss.cost]).detach().sum(dim=1)
        missing: Tensor | float = 0.0
        guided = 0
        if solved < len(samples):
            missing, guided = _shortfall(problem, decisions, samples, point)
            if solved:  # Having no power flow is worse than any violation, and so weighs least.
                missing = missing * solved * weights[point.converged].min()
        self._guided += guided
        if solved + guided:
            if loss.excess.requires_grad:
                loss.excess.register_hook(lambda slopes: self.weighing.note_slopes(slopes.sum(0)))
            self.optimizer.zero_grad()
            ((solved * weights @ loss.value + missing) / (solved or guided)).backward()
            self.optimizer.step()
        return loss, solved

    def _weighed_loss(
        self, method: Method, point: Dispatch | Outcome, samples: SampleSet, solved: int
    ) -> tuple[Loss, Tensor]:
        """The loss of DC3 or DeepLDE at this run's scales, and each sample's weight."""
        problem = self.model.problem
        self.weighing.measure(samples)
        margins = self._margins(method)
        scaled = method._scaled(margins, self.weighing.worth)
        if isinstance(scaled, DeepLDE):
            loss = scaled.loss(problem, point, self.multipliers)
        else:
            loss = scaled.loss(problem, point, samples.pd, samples.qd)
        return loss, self._tally(method, loss, margins, point.converged, solved)

    def _own_loss(
        self,
        method: OwnMethod,
        decisions: Tensor,
        point: Dispatch | Outcome,
        batch: Labelled,
        solved: int,
    ) -> tuple[Loss, Tensor]:
        """A user's loss has no margins, and weighs alike all samples that converged."""
        problem, converged = self.model.problem, point.converged
        value = batch.samples.pd.new_zeros(len(batch))
        if solved:
            own, controls = mapped(point, lambda x: x[converged]), decisions[converged]
            given = batch[converged]
            loads, conditions = (given.samples.pd, given.samples.qd), given.samples.conditions
            epoch = len(self.model.history) + 1
            step = TrainingStep(problem, controls, own, *loads, conditions, given.labels, epoch)
            value = value.index_put((converged,), method.loss(step).to(value))
        with torch.no_grad():
            cost = torch.where(converged, problem.cost(point), 0.0)
            excess = torch.where(converged[:, None], problem.constraints(point), 0.0).relu()
            self._totals[2] += excess.amax(dim=1).sum()
        return Loss(value, cost, excess), converged.to(value) / max(solved, 1)

    def _margins(self, method: Method) -> Tensor:
        if method.margin is None:
            return self.weighing.margins(self._progress)
        return method.margin * self.model.problem._limits.dependent

    @torch.no_grad()
    def _tally(
        self, method: Method, loss: Loss, margins: Tensor, converged: Tensor, solved: int
    ) -> Tensor:
        """Add a batch to the epoch's sums, and return its samples' weights."""
        prices = self.multipliers
        if not isinstance(method, DeepLDE):
            prices = method.penalty * self.weighing.worth
        violations = (loss.excess - margins).relu()
        weights = self.weighing.sample_weights(violations @ prices, converged, self._progress)
        self._totals[2] += violations.amax(dim=1).sum()
        self._broken += solved * weights @ (violations > CORRECTED).to(weights.dtype)
        return weights

    def run_epoch(self, batches: Batches) -> Epoch:
        """The next pass over the loads. Its randomness depends only on the seed and its number."""
        began = time.perf_counter()
        model, method = self.model, self.model.method
        done = len(model.history)
        random = np.random.default_rng([self.settings.seed, done])
        in_order, examples = batches.epoch(random), batches.examples.samples
        solved = met = 0
        self._totals.zero_()
        self._broken.zero_()
        model.network.train()
        self._guided = 0
        # A user's network may be on a GPU even if the problem is not, and draws its numbers there.
        device = next(model.network.parameters()).device
        with seeded(int(random.integers(2**63)), device), ignoring_failures():
            self.weighing.measure(examples)
            for number, batch in enumerate(in_order):
                # A loader may give more batches than it did at first.
                share = (min(number, batches.steps - 1) + 0.5) / batches.steps
                self._advance_to((done + share) / self.epochs)
                solved += self.step(labels=batch.labels, **batch.samples.tensors)[1]
                met += len(batch)
        if not solved and (not self._guided or done + 1 == self.epochs):
            raise _none_converged(model, examples, done + 1)
        if isinstance(method, DeepLDE) and solved:
            scaled = method._scaled(self._margins(method), self.weighing.worth)
            broken = self._broken / solved
            self.multipliers = scaled.update(self.multipliers, broken, done + 1, self.epochs)
        mean_loss, cost, violation = (self._totals / solved).tolist()
        failed = met - solved
        epoch = Epoch(mean_loss, cost, violation, failed, time.perf_counter() - began)
        model.history.append(epoch)
        if isinstance(method, OwnMethod):
            method.end_epoch(model)
        return epoch

    def _advance_to(self, progress: float) -> None:
        self._progress = progress
        if self.has_own_optimizer:
            return
        for group in self.optimizer.param_groups:
            group["lr"] = self._peak_rate * min(progress / RISE, 1) * (1 - progress)


def usual_epochs(problem: Problem, size: int) -> int:
    to_see = min(SAMPLES_SEEN, POWER_FLOWS // (1 + len(problem.contingencies)))
    return min(max(math.ceil(to_see / size), LEAST_EPOCHS), MOST_EPOCHS)


class UnitsSuspected(ConvergenceError):
    """`finding` is the message without its advice, which suits only loads given as arrays."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding}; they look like MW, so divide by net.base_mva"


def _shortfall(
    problem: Problem, decisions: Tensor, samples: SampleSet, point: Dispatch | Outcome
) -> tuple[Tensor | float, int]:
    """The summed loss of the failed scenarios that have a usable margin, and their number.

    At least one scenario must have failed.
    """
    if not hasattr(problem.layer, "margin"):
        return 0.0, 0
    failed = ~point.converged
    samples = samples[failed]
    if isinstance(point, Outcome):  # in the first state that failed
        samples = problem._states.apply(samples, point.solved[failed].byte().argmin(dim=1))
    margin = problem.margin(decisions[failed], **samples.tensors)
    usable = margin.isfinite()
    far = usable & (margin < HOPELESS)
    if far.any():
        start = problem.start.expand(int(far.sum()), -1)
        usable[far] = problem.margin(start, **samples[far].tensors) >= HOPELESS
    load = samples.pd[usable].abs().sum(dim=1)
    return -SHORTFALL_PENALTY * (load * margin[usable]).sum(), int(usable.sum())


@torch.no_grad()
def _none_converged(model: Model, samples: SampleSet, epoch: int) -> ConvergenceError:
    """The error that says what is at fault, found by trying the starting dispatch."""
    problem, samples = model.problem, samples[:SAMPLES_EXAMINED]
    heading = f"no scenario converged in epoch {epoch}"
    cause = _cause_beside_loads(model, samples)
    if cause:
        return ConvergenceError(f"{heading}: {cause}")
    ratio = float(samples.pd.abs().sum(dim=1).median()) / max(abs(problem.net.pd).sum(), 1e-12)
    with ignoring_failures():
        carried = _carried(problem, problem.start.expand(len(samples), -1), samples)
    kind = UnitsSuspected if looks_like_mw(problem.net, ratio) else ConvergenceError
    return kind(
        f"{heading}: the loads are at fault, since problem.start cannot solve them either"
        f"{carried}. They are {ratio:.3g} times the case's"
    )


def _cause_beside_loads(model: Model, samples: SampleSet) -> str | None:
    problem, pd = model.problem, samples.pd
    start = problem.start.expand(len(samples), -1)
    decisions = model.network(pd, samples.qd, **samples.conditions)
    if not decisions.isfinite().all():
        return "the network's controls are not finite; look at its weights and the learning rate"
    if (decisions < 0).any() or (decisions > 1).any():
        span = f"{decisions.min():.3g} to {decisions.max():.3g}"
        return f"the network's controls run from {span}, but 0 and 1 are their limits"
    with ignoring_failures():
        states = problem.assess(start, **samples.tensors).solved
        solved = int(states.all(dim=1).sum())
        if solved:
            return (
                f"the network's dispatch is at fault{_carried(problem, decisions, samples)}, since "
                f"problem.start solves {solved} of {len(pd)} of these loads. Let the network "
                "begin at problem.start, train for longer, or lower the learning rate"
            )
        if states[:, 0].any():
            state = int(states[states[:, 0]].sum(dim=0).argmin())
            name = problem.contingencies[state - 1].name
            return f"even problem.start has no power flow after contingency {name!r}"
        if problem.complete(start, pd, samples.qd).converged.any():
            names = ", ".join(samples.conditions)
            return f"the conditions ({names}) are at fault, as problem.start solves the loads alone"
    return None


def _carried(problem: Problem, decisions: Tensor, samples: SampleSet) -> str:
    if not hasattr(problem.layer, "margin"):
        return ""
    margin = problem.margin(decisions, **samples.tensors).nanmedian()
    return f" (it carries about {1 + margin:.0%} of them)" if -1 < margin < 0 else ""
