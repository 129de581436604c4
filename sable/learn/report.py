"""How good a model is on samples that it has not seen."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sable.errors import InputError, explaining_full_device
from sable.learn.model import Model, answer, batches_for, ignoring_failures, samples_for
from sable.learn.points import Dispatch
from sable.learn.reference import Optimum
from sable.learn.samples import Samples
from sable.learn.scores import joined, known_mean, scores_of, summary_of


@dataclass(frozen=True)
class Report:
    """Figures over the samples that have an optimum. Means leave out the `failed` ones."""

    samples: int
    """How many were compared."""
    infeasible: int
    """Left out: Ipopt found that they have no feasible point."""
    unsolved: int
    """Left out: Ipopt gave up on them, or their outages cut buses off."""
    failed: int
    """Among `samples`, those whose predicted dispatch has no power flow."""
    gap_percent: float
    """The mean excess of the cost over the optimum. Violations can make it negative."""
    max_violation: float
    """The mean of each sample's largest violation, per unit."""
    worst_violation: float
    feasible_share: float
    """Of `samples`, those within 1e-4 of every limit of the problem, and every balance."""
    cost: float
    """The mean, in $/h, like `optimal_cost`."""
    optimal_cost: float
    worst_loading: float = math.nan
    """The highest of any branch, where 1 is its limit. Like the next two, it covers the branch
    limits whether the problem has them or not."""
    worst_branch_violation: float = math.nan
    """Of a rating or an angle limit, per unit or in radians."""
    branch_violation_share: float = math.nan
    """Of `samples`, those that break a branch limit by more than 1e-4."""
    unrepaired_gap_percent: float = math.nan
    """With `predict(..., repair=False)`, like `unrepaired_feasible_share`."""
    unrepaired_feasible_share: float = math.nan


@explaining_full_device()
def evaluate(
    model: Model,
    pd: Any,
    qd: Any,
    optimum: Optimum | bool | None = None,
    **conditions: Any,
) -> Report:
    """Compare predictions with Ipopt. Pass `model.problem.optimum(...)` to use it again.

    With `optimum=False` Ipopt is not run: every sample is judged, and the gap is NaN.
    """
    problem, samples = model.problem, samples_for(model, pd, qd, conditions)
    if optimum is None or optimum is True:
        optimum = problem.optimum(pd, qd, **conditions)
    best, infeasible, total = np.full(len(samples), np.nan), 0, len(samples)
    if optimum is not False:
        if len(optimum.cost) != total:
            raise InputError(f"the optimum has {len(optimum.cost)} samples and the loads {total}")
        best, infeasible = optimum.cost[optimum.solved], int(optimum.infeasible.sum())
        samples = samples[torch.from_numpy(optimum.solved)]

    batches = list(batches_for(model, samples))

    def predicted(batch: Samples) -> Dispatch:
        told: dict[str, Any] = batch.conditions
        with ignoring_failures():
            return model.predict(batch.pd, batch.qd, **told)

    final = unrepaired = joined(scores_of(problem, predicted(b), b) for b in batches)
    if model.repairs:
        unrepaired = joined(scores_of(problem, answer(model, b, False)[1], b) for b in batches)
    solved = np.isfinite(final.cost)
    return Report(
        samples=len(samples),
        infeasible=infeasible,
        unsolved=total - len(samples) - infeasible,
        failed=int((~solved).sum()),
        gap_percent=100 * known_mean((final.cost - best) / np.abs(best)),
        optimal_cost=known_mean(best[solved]),
        unrepaired_gap_percent=100 * known_mean((unrepaired.cost - best) / np.abs(best)),
        unrepaired_feasible_share=known_mean(unrepaired.feasible),
        **summary_of(final),
    )
