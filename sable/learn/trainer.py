"""The state of a training run, and its steps."""

import math
import time

import numpy as np
import torch
from torch import Tensor

from sable.learn.devices import seeded
from sable.learn.failures import none_converged, shortfall
from sable.learn.methods import DeepLDE, Loss
from sable.learn.model import Epoch, Model, ignoring_failures
from sable.learn.options import Settings
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import controls_of
from sable.learn.samples import Samples

# The learning rate rises during this share of the steps, and falls to this share of its peak.
RISE = 0.03
FINAL_RATE = 0.003

# Some outages leave no feasible dispatch, and loads far from the case's begin with huge violations.
# Either would raise the multipliers until cost no longer mattered. So in such runs a violation
# counts as at most this, per unit.
MOST_COUNTED = 0.01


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
        samples = Samples({"pd": pd, "qd": qd, **conditions})
        controls = self.model.network(pd, qd, **conditions)
        point: Dispatch | Outcome
        if conditions or problem.contingencies:
            point = problem._assess(controls_of(problem).set_points(controls), samples)
        else:
            point = problem.complete(controls, pd, qd)
        if isinstance(method, DeepLDE):
            loss = method.loss(problem, point, self.multipliers)
        else:
            loss = method.loss(problem, point, pd, qd)
        solved = int(point.converged.sum())
        missing, guided = (
            (0.0, 0) if solved == len(samples) else shortfall(problem, controls, samples, point)
        )
        self._guided += guided
        if solved + guided:
            self.optimizer.zero_grad()
            ((loss.value.sum() + missing) / (solved + guided)).backward()
            self.optimizer.step()
        return loss, solved

    def run_epoch(self, samples: Samples) -> Epoch:
        """The next pass over the loads. Its randomness depends only on the seed and its number."""
        model, method, began = self.model, self.model.method, time.perf_counter()
        done = len(model.history)
        random = np.random.default_rng([self.settings.seed, done])
        order = torch.from_numpy(random.permutation(len(samples))).to(model.problem.start.device)
        batches = order.split(self.settings.batch_size)
        margins = method.margin * model.problem._limits.dependent
        totals, excess, solved = margins.new_zeros(3), torch.zeros_like(margins), 0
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
            raise none_converged(model, samples[batches[0]], done + 1)
        if isinstance(method, DeepLDE) and solved:
            self.multipliers = method.update(self.multipliers, excess / solved, done + 1)
        mean_loss, cost, violation = (totals / solved).tolist()
        epoch = Epoch(
            mean_loss, cost, violation, len(samples) - solved, time.perf_counter() - began
        )
        model.history.append(epoch)
        return epoch

    def _set_rate(self, progress: float) -> None:
        fall = FINAL_RATE + (1 - FINAL_RATE) * (1 + math.cos(math.pi * progress)) / 2
        for group in self.optimizer.param_groups:
            group["lr"] = self.settings.learning_rate * min(progress / RISE, 1) * fall
