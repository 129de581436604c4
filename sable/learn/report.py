"""How good a model is on samples that it has not seen."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Floats
from sable.errors import InputError
from sable.learn.methods import FEASIBILITY_TOLERANCE
from sable.learn.model import Model, ignoring_failures
from sable.learn.problem import Problem
from sable.learn.reference import Optimum
from sable.learn.samples import Samples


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


class Scores(NamedTuple):
    """(batch,) each, and the worst over the contingencies. NaN where a power flow is missing."""

    cost: Floats
    violation: Floats
    """Of the problem's limits."""
    branch_violation: Floats
    loading: Floats

    @property
    def feasible(self) -> Any:
        return self.violation <= FEASIBILITY_TOLERANCE


def evaluate(
    model: Model,
    pd: Any,
    qd: Any,
    optimum: Optimum | Literal[False] | None = None,
    **conditions: Any,
) -> Report:
    """Compare predictions with Ipopt. Pass `model.problem.optimum(...)` to use it again.

    With `optimum=False` Ipopt is not run: every sample is judged, and the gap is NaN.
    """
    problem, samples = model.problem, model._samples(pd, qd, conditions)
    if optimum is None:
        optimum = problem.optimum(pd, qd, **conditions)
    best, infeasible, total = np.full(len(samples), np.nan), 0, len(samples)
    if optimum is not False:
        if len(optimum.cost) != total:
            raise InputError(f"the optimum has {len(optimum.cost)} samples and the loads {total}")
        best, infeasible = optimum.cost[optimum.solved], int(optimum.infeasible.sum())
        samples = samples[torch.from_numpy(optimum.solved)]

    def scored(repair: bool) -> Scores:
        parts = [scores_of(problem, model._controls(b, repair), b) for b in model._batches(samples)]
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    unrepaired = scored(False)
    final = scored(True) if model.repairs else unrepaired
    solved = np.isfinite(final.cost)
    return Report(
        samples=len(samples),
        infeasible=infeasible,
        unsolved=total - len(samples) - infeasible,
        failed=int((~solved).sum()),
        gap_percent=100 * _mean((final.cost - best) / np.abs(best)),
        optimal_cost=_mean(best[solved]),
        unrepaired_gap_percent=100 * _mean((unrepaired.cost - best) / np.abs(best)),
        unrepaired_feasible_share=_mean(unrepaired.feasible),
        **summary_of(final),
    )


@torch.no_grad()
def scores_of(problem: Problem, controls: Tensor, samples: Samples) -> Scores:
    """From a power flow of their own, so whatever chose the controls cannot flatter them."""
    limits = problem._all_limits
    with ignoring_failures():
        outcome = problem._assess(problem._per_unit(controls), samples, limits)
    excess = outcome.excess.amax(dim=1)
    errors = problem.mismatch(outcome.dispatch, **samples.tensors).abs()
    broken = excess[:, limits.of_branch]
    own = excess if problem.branch_limits else excess[:, ~limits.of_branch]
    loadings = 1 + excess[:, limits.of_rating] / limits.upper[limits.of_rating]
    none = excess.new_zeros(len(excess), 1)
    worst = [
        torch.cat([none, *x], dim=1).amax(dim=1) for x in ((own, errors), [broken], [loadings])
    ]
    scores = torch.where(outcome.converged, torch.stack([outcome.cost, *worst]), torch.nan)
    return Scores(*scores.numpy(force=True))


def summary_of(scores: Scores) -> dict[str, float]:
    """The fields of a `Report` that need no optimum."""
    return {
        "max_violation": _mean(scores.violation),
        "worst_violation": _largest(scores.violation),
        "feasible_share": _mean(scores.feasible),
        "cost": _mean(scores.cost),
        "worst_loading": _largest(scores.loading),
        "worst_branch_violation": _largest(scores.branch_violation),
        "branch_violation_share": _mean(scores.branch_violation > FEASIBILITY_TOLERANCE),
    }


def _mean(values: Any) -> float:
    """Of those that are not NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan


def _largest(values: Floats) -> float:
    return float(np.fmax.reduce(values, initial=math.nan))
