"""What each dispatch costs and breaks, which needs no optimum."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from sable.arrays import Floats
from sable.learn.methods import FEASIBILITY_TOLERANCE
from sable.learn.model import ignoring_failures
from sable.learn.points import Dispatch
from sable.learn.problem import Problem, controls_of
from sable.learn.samples import Samples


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


@torch.no_grad()
def scores_of(problem: Problem, point: Dispatch, samples: Samples) -> Scores:
    """Cost and violation come from the problem's public methods, which a subclass may redefine."""
    limits, conditions = problem._all_limits, samples.conditions
    with ignoring_failures():
        violation = problem.violation(point, samples.pd, samples.qd, **conditions)
        outcome = problem._assess(controls_of(problem).set_points_in(point), samples, limits)
    excess = outcome.excess.amax(dim=1)
    loadings = 1 + excess[:, limits.of_rating] / limits.upper[limits.of_rating]
    none = excess.new_zeros(len(excess), 1)
    worst = [torch.cat([none, x], 1).amax(dim=1) for x in (excess[:, limits.of_branch], loadings)]
    scores = torch.stack([problem.cost(point, **conditions), violation, *worst])
    solved = point.converged & outcome.converged
    return Scores(*torch.where(solved, scores, torch.nan).numpy(force=True))


def joined(parts: Iterable[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


def summary_of(scores: Scores) -> dict[str, float]:
    """The fields of a `Report` that need no optimum."""
    return {
        "max_violation": known_mean(scores.violation),
        "worst_violation": _largest(scores.violation),
        "feasible_share": known_mean(scores.feasible),
        "cost": known_mean(scores.cost),
        "worst_loading": _largest(scores.loading),
        "worst_branch_violation": _largest(scores.branch_violation),
        "branch_violation_share": known_mean(scores.branch_violation > FEASIBILITY_TOLERANCE),
    }


def known_mean(values: Any) -> float:
    """Of those that are not NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan


def _largest(values: Floats) -> float:
    return float(np.fmax.reduce(values, initial=math.nan))
