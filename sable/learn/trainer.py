"""The steps of a training run, and what they do about scenarios that have no power flow."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from sable.errors import ConvergenceError
from sable.learn.methods import DeepLDE, Loss
from sable.learn.model import Epoch, Model, ignoring_failures
from sable.learn.network import seeded
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import Problem
from sable.learn.samples import SampleSet
from sable.learning_options import Settings
from sable.solving.reporting import looks_like_mw

# The learning rate rises during this share of the steps, and falls to this share of its peak.
RISE = 0.03
FINAL_RATE = 0.003

# Some outages leave no feasible dispatch, and loads far from the case's begin with huge violations.
# Either would raise the multipliers until cost no longer mattered. So in such runs a violation
# counts as at most this, per unit.
MOST_COUNTED = 0.01

# A per-unit of load that cannot be carried costs as much as this many generated, like a violation.
SHORTFALL_PENALTY = 10.0

# If even the starting dispatch leaves a sample less margin than this, its loads are at fault.
# Training leaves it out, since it would only spoil the network.
HOPELESS = -0.5

# So many scenarios are enough to tell why a run failed.
SAMPLES_EXAMINED = 8


class Trainer:
    """Adam on a model's network and, for DeepLDE, ascent on the multipliers."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.optimizer = torch.optim.Adam(
            model.network.parameters(), settings.learning_rate, betas=(0.9, 0.99), fused=True
        )
        first = model.method.multiplier if isinstance(model.method, DeepLDE) else 0.0
        self.multipliers = model.problem.start.new_full((model.problem.n_constraints,), first)
        self._guided = 0
        """The failed scenarios of this epoch whose margin gave a gradient."""

    def step(self, pd: Tensor, qd: Tensor, **conditions: Tensor) -> tuple[Loss, int]:
        """One update on a batch. Returns its loss and how many scenarios converged."""
        problem, method = self.model.problem, self.model.method
        samples = SampleSet({"pd": pd, "qd": qd, **conditions})
        decisions = self.model.network(pd, qd, **conditions)
        point: Dispatch | Outcome
        if conditions or problem.contingencies:
            point = problem._outcome_at(problem._set_points.from_decisions(decisions), samples)
        else:
            point = problem.complete(decisions, pd, qd)
        if isinstance(method, DeepLDE):
            loss = method.loss(problem, point, self.multipliers)
        else:
            loss = method.loss(problem, point, pd, qd)
        solved = int(point.converged.sum())
        missing: Tensor | float = 0.0
        guided = 0
        if solved < len(samples):
            missing, guided = _shortfall(problem, decisions, samples, point)
        self._guided += guided
        if solved + guided:
            self.optimizer.zero_grad()
            ((loss.value.sum() + missing) / (solved + guided)).backward()
            self.optimizer.step()
        return loss, solved

    def run_epoch(self, samples: SampleSet) -> Epoch:
        """The next pass over the loads. Its randomness depends only on the seed and its number."""
        began = time.perf_counter()
        model, method = self.model, self.model.method
        done = len(model.history)
        random = np.random.default_rng([self.settings.seed, done])
        order = torch.from_numpy(random.permutation(len(samples))).to(model.problem.start.device)
        batches = order.split(self.settings.batch_size)
        margins = method.margin * model.problem._limits.dependent
        totals = margins.new_zeros(3)  # of the loss, the cost and the largest violation
        excess = torch.zeros_like(margins)
        solved = 0
        varied = samples.conditions or samples.stray_from(model.problem.net)
        most_counted = MOST_COUNTED if varied else math.inf
        model.network.train()
        self._guided = 0
        # A user's network may be on a GPU even if the problem is not, and draws its numbers there.
        device = next(model.network.parameters()).device
        with seeded(int(random.integers(2**63)), device), ignoring_failures():
            for number, rows in enumerate(batches):
                self._set_rate((done + (number + 0.5) / len(batches)) / self.settings.epochs)
                loss, count = self.step(**samples[rows].tensors)
                with torch.no_grad():
                    largest = (loss.excess - margins).amax(dim=1).relu()
                    totals += torch.stack([loss.value, loss.cost, largest]).sum(dim=1)
                    excess += loss.excess.clamp(max=most_counted).sum(dim=0)
                solved += count
        if not solved and (not self._guided or done + 1 == self.settings.epochs):
            raise _none_converged(model, samples[batches[0]], done + 1)
        if isinstance(method, DeepLDE) and solved:
            self.multipliers = method.update(self.multipliers, excess / solved, done + 1)
        mean_loss, cost, violation = (totals / solved).tolist()
        failed = len(samples) - solved
        epoch = Epoch(mean_loss, cost, violation, failed, time.perf_counter() - began)
        model.history.append(epoch)
        return epoch

    def _set_rate(self, progress: float) -> None:
        fall = FINAL_RATE + (1 - FINAL_RATE) * (1 + math.cos(math.pi * progress)) / 2
        for group in self.optimizer.param_groups:
            group["lr"] = self.settings.learning_rate * min(progress / RISE, 1) * fall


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
