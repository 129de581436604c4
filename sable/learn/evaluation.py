"""How good a model is on samples that it has not seen."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from sable.arrays import Bools, Floats
from sable.errors import InputError, explaining_full_device
from sable.learn.methods import FEASIBILITY_TOLERANCE
from sable.learn.model import (
    Model,
    batches_for,
    ignoring_failures,
    prediction_for,
    samples_for,
)
from sable.learn.points import Dispatch
from sable.learn.problem import Problem
from sable.learn.samples import SampleSet
from sable.optimum.reference import Optimum

Totals = dict[str, Any]
"""Counts, sums and, under names that start with "worst", maxima over some samples."""


@dataclass(frozen=True)
class Report:
    """Figures over the samples that have an optimum. Means leave out the `failed` ones."""

    samples: int
    """How many were compared."""
    infeasible: int
    """Left out: they have no feasible point."""
    unsolved: int
    """Left out: the search for an optimum gave up, or their outages cut buses off."""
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
    """Compare predictions with the optimum. Pass `model.problem.optimum(...)` to use it again.

    With `optimum=False` none is sought: every sample is judged, and the gap is NaN.
    """
    problem = model.problem
    samples = samples_for(model, pd, qd, conditions)
    given = len(samples)
    if optimum is None or optimum is True:
        optimum = problem.optimum(pd, qd, **conditions)
    best, infeasible = np.full(given, np.nan), 0
    if optimum is not False:
        if len(optimum.cost) != given:
            raise InputError(f"the optimum has {len(optimum.cost)} samples and the loads {given}")
        best, infeasible = optimum.cost[optimum.solved], int(optimum.infeasible.sum())
        samples = samples[torch.from_numpy(optimum.solved)]

    def final_scores(batch: SampleSet) -> Scores:
        told: dict[str, Any] = batch.conditions
        with ignoring_failures():
            return scores_of(problem, model.predict(batch.pd, batch.qd, **told), batch)

    def unrepaired_scores(batch: SampleSet) -> Scores:
        return scores_of(problem, prediction_for(model, batch, repair=False).dispatch, batch)

    final = unrepaired = joined(map(final_scores, batches_for(model, samples)))
    if model.repairs:
        unrepaired = joined(map(unrepaired_scores, batches_for(model, samples)))
    return Report(
        infeasible=infeasible,
        unsolved=given - len(samples) - infeasible,
        gap_percent=100 * _known_mean((final.cost - best) / np.abs(best)),
        optimal_cost=_known_mean(best[np.isfinite(final.cost)]),
        unrepaired_gap_percent=100 * _known_mean((unrepaired.cost - best) / np.abs(best)),
        unrepaired_feasible_share=_known_mean(unrepaired.feasible),
        **figures_of(totals_of(final)),
    )


class Scores(NamedTuple):
    """(batch,) each, and the worst over the contingencies. NaN where a power flow is missing."""

    cost: Floats
    violation: Floats
    """Of the problem's limits."""
    branch_violation: Floats
    loading: Floats

    @property
    def feasible(self) -> Bools:
        return self.violation <= FEASIBILITY_TOLERANCE


@torch.no_grad()
def scores_of(problem: Problem, point: Dispatch, samples: SampleSet) -> Scores:
    """Cost and violation come from the problem's public methods, which a subclass may redefine."""
    limits, conditions = problem._all_limits, samples.conditions
    set_points = problem._set_points.select(point.pg, point.vm)
    with ignoring_failures():
        violation = problem.violation(point, samples.pd, samples.qd, **conditions)
        outcome = problem._outcome_at(set_points, samples, limits)
    excess = outcome.excess.amax(dim=1)
    loadings = 1 + excess[:, limits.of_rating] / limits.upper[limits.of_rating]
    zero = excess.new_zeros(len(excess), 1)  # a grid may have no branch limits
    branch_violation = torch.cat([zero, excess[:, limits.of_branch]], dim=1).amax(dim=1)
    loading = torch.cat([zero, loadings], dim=1).amax(dim=1)
    scores = torch.stack([problem.cost(point, **conditions), violation, branch_violation, loading])
    solved = point.converged & outcome.converged
    return Scores(*torch.where(solved, scores, torch.nan).numpy(force=True))


def joined(parts: Iterable[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


def totals_of(scores: Scores) -> Totals:
    solved = ~np.isnan(scores.cost)
    return {
        "samples": len(solved),
        "solved": solved.sum(),
        "feasible": scores.feasible.sum(),
        "breaking_branches": (scores.branch_violation > FEASIBILITY_TOLERANCE).sum(),
        "cost": scores.cost[solved].sum(),
        "violation": scores.violation[solved].sum(),
        "worst_violation": np.fmax.reduce(scores.violation, initial=math.nan),
        "worst_loading": np.fmax.reduce(scores.loading, initial=math.nan),
        "worst_branch_violation": np.fmax.reduce(scores.branch_violation, initial=math.nan),
    }


def merged(first: Totals, second: Totals) -> Totals:
    return {
        name: np.fmax(value, second[name]) if name.startswith("worst") else value + second[name]
        for name, value in first.items()
    }


def figures_of(totals: Totals) -> dict[str, Any]:
    """The fields of a `Report` that need no optimum."""

    def mean(name: str, among: str) -> float:
        return float(totals[name] / totals[among]) if totals[among] else math.nan

    return {
        "samples": int(totals["samples"]),
        "failed": int(totals["samples"] - totals["solved"]),
        "max_violation": mean("violation", "solved"),
        "worst_violation": float(totals["worst_violation"]),
        "feasible_share": mean("feasible", "samples"),
        "cost": mean("cost", "solved"),
        "worst_loading": float(totals["worst_loading"]),
        "worst_branch_violation": float(totals["worst_branch_violation"]),
        "branch_violation_share": mean("breaking_branches", "samples"),
    }


def quality_rows(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A report's lines on violations, from `figures_of` and what the problem covers.

    They never call a dispatch feasible and leave its branches out.
    """
    largest = "{max_violation:.1e} p.u. on average, {worst_violation:.1e} at worst"
    feasible = "{feasible_share:.1%}"
    if facts["contingencies"]:
        feasible += " with every contingency"
    if not facts["branch_limits"]:
        feasible += ", not counting branch limits"
    branches = "broken in {branch_violation_share:.1%}"
    if facts["branch_violation_share"]:
        branches += ", by up to {worst_branch_violation:.1e} p.u."
    if facts["worst_loading"]:
        branches += "; highest loading {worst_loading:.1%}"
    rows = {"largest violation": largest, "feasible at 1e-4": feasible, "branch limits": branches}
    return [(topic, text.format(**facts)) for topic, text in rows.items()]


def _known_mean(values: Floats | Bools) -> float:
    """The mean of those that are not NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan
