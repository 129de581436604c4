"""How good a model is on samples that it has not seen.

Feasible means within every limit of the grid, whatever limits the model was trained with.
"""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from sable.arrays import Bools, Floats
from sable.errors import InputError, explaining_full_device, some_of
from sable.learn.methods import DC3, FEASIBILITY_TOLERANCE
from sable.learn.model import (
    Model,
    basis_of,
    batches_for,
    ignoring_failures,
    prediction_for,
    samples_for,
)
from sable.learn.points import Dispatch
from sable.learn.problem import Problem
from sable.learn.questions import Question, check_answers
from sable.learn.repair import repaired
from sable.learn.samples import SampleSet
from sable.optimum.reference import Optimum

# Another solver's optimum is for other samples if it misses a balance by this much, per unit.
FOREIGN_MISMATCH = 1e-3

Totals = dict[str, Any]
"""Counts, sums and, under names that start with "worst", maxima over some samples."""


@dataclass(frozen=True, kw_only=True)
class Report:
    """Shares are of every sample. Gaps and costs are means over those that have an optimum.

    A prediction without a power flow is not feasible, and is left out of the means.
    """

    unrepaired_gap_percent: float
    """The excess of the network's own cost over the optimum. Violations can make it negative."""
    unrepaired_feasible_share: float
    """Those within 1e-4 of every limit of the grid, and of every balance."""
    unrepaired_feasible_of_possible: float
    """The same, without the samples that are known to have no feasible point."""
    unrepaired_max_violation: float
    """The mean of each sample's largest violation, per unit."""
    unrepaired_failed: int
    """Predictions without a power flow."""
    corrected: bool
    """Whether these include DC3's correction, which is part of that method."""

    gap_percent: float
    """As `predict` answers by default, like the figures down to `branch_violation_share`."""
    feasible_share: float
    feasible_of_possible: float
    max_violation: float
    worst_violation: float
    failed: int
    cost: float
    """In $/h. Without any optimum it is the mean of all predictions."""
    worst_loading: float
    """The highest of any branch, where 1 is its limit."""
    worst_branch_violation: float
    """Of a rating or an angle limit, per unit or in radians."""
    branch_violation_share: float
    """Those that break a branch limit by more than 1e-4."""

    constant_gap_percent: float
    """Of `problem.start` with the repair, which is what no learning at all achieves."""
    constant_feasible_share: float
    constant_feasible_of_possible: float

    samples: int
    compared: int
    """Those that have an optimum."""
    infeasible: int
    """Those that have no feasible point."""
    infeasible_share: float
    unsolved: int
    """The search for an optimum gave up, or their outages cut buses off."""
    optimal_cost: float

    unrepaired_s_per_sample: float = field(compare=False)
    """By the clock, with the power flow that completes a prediction."""
    s_per_sample: float = field(compare=False)
    optimum_s_per_sample: float = field(compare=False)

    relaxed: bool
    """Whether it was trained without branch limits. Only the next two figures leave them out."""
    relaxed_gap_percent: float
    """The network's own, over the relaxed problem's optimum."""
    relaxed_met_share: float

    seen: "Report | None" = None
    unseen: "Report | None" = None
    """Of the samples that lose an element which training never lost, and `seen` of the others."""


class Scores(NamedTuple):
    """(batch,) each, and the worst over the contingencies. NaN where a power flow is missing."""

    cost: Floats
    violation: Floats
    """Of any limit of the grid."""
    branch_violation: Floats
    loading: Floats
    trained_violation: Floats
    """Of the problem's own limits."""

    @property
    def feasible(self) -> Bools:
        return self.violation <= FEASIBILITY_TOLERANCE


class _Verdicts(NamedTuple):
    """For each sample: how three answers score, and what is known of its optimum."""

    own: Scores
    final: Scores
    constant: Scores | None
    best: Floats
    relaxed_best: Floats
    infeasible: Bools
    possible: Bools


@explaining_full_device()
def evaluate(
    model: Model,
    pd: Any,
    qd: Any,
    optimum: Optimum | bool | None = None,
    *,
    baseline: bool = True,
    max_iter: int | None = None,
    progress: bool = False,
    **conditions: Any,
) -> Report:
    """Compare predictions with the optimum. Pass `model.problem.optimum(...)` to use it again.

    With `optimum=False` none is sought and the gaps are NaN. `baseline=False` leaves the constant
    dispatch out. `max_iter` and `progress` are as for `Problem.optimum`.
    """
    problem, samples = model.problem, samples_for(model, pd, qd, conditions)
    nowhere, unknown = np.zeros(len(samples), bool), np.full(len(samples), np.nan)
    optima: dict[bool, Optimum] = {}
    if optimum is not False:
        searching = {"max_iter": max_iter, "progress": progress}
        optima = _optima(problem, samples, optimum, {k: v for k, v in searching.items() if v})
    full = optima.get(True)
    infeasible = nowhere if full is None else full.infeasible
    possible = ~nowhere if full is None else ~(infeasible | full.islanded)

    def predicted(batch: SampleSet) -> Dispatch:
        told: dict[str, Any] = batch.conditions
        return model.predict(batch.pd, batch.qd, **told)

    def unrepaired(batch: SampleSet) -> Dispatch:
        return prediction_for(model, batch, repair=False).dispatch

    own, own_seconds = final, seconds = _judged(model, samples, predicted)
    if model.repairs:
        own, own_seconds = _judged(model, samples, unrepaired)
    constant = _constant_scores(model, samples, possible) if baseline else None
    is_met = own.feasible | final.feasible  # The search is local, and a prediction may refute it.
    best, relaxed_best = (
        np.where(optima[limited].solved, optima[limited].cost, np.nan)
        if limited in optima
        else unknown
        for limited in (True, False)
    )
    findings = _Verdicts(
        own, final, constant, best, relaxed_best, infeasible & ~is_met, possible | is_met
    )
    count = len(samples) or math.nan
    corrects = isinstance(model.method, DC3) and model.method.test_steps > 0
    report = partial(
        _report,
        findings,
        is_sought=full is not None,
        corrected=corrects and problem._is_one_grid(samples),
        relaxed=not problem.branch_limits,
        unrepaired_s_per_sample=own_seconds / count,
        s_per_sample=seconds / count,
        optimum_s_per_sample=math.nan if full is None else full.seconds / count,
    )
    unseen = _has_unseen_outage(model, samples)
    parts = {"seen": ~unseen, "unseen": unseen} if unseen.any() else {}
    apart: dict[str, Any] = {name: report(rows) for name, rows in parts.items() if rows.any()}
    return report(~nowhere, **apart)


def _optima(
    problem: Problem, samples: SampleSet, given: Any, searching: dict[str, Any]
) -> dict[bool, Optimum]:
    """By whether branch limits hold: the full problem's optimum, and a relaxed problem's own."""
    own = bool(problem.branch_limits)
    found = {}
    if given is not None and given is not True:
        _check_optimum(problem, samples, given)
        limited = own if given.question is None else given.question.branch_limits
        if own and not limited:
            raise InputError(
                "this optimum ignores branch limits, but the model keeps them; leave it out, or "
                "use model.problem.optimum"
            )
        found[limited] = given
    for limited in {True, own} - found.keys():
        solve: Callable[..., Optimum] = problem.optimum
        if limited != own:
            solve = partial(Problem.optimum, problem, branch_limits=True)
        if not problem.contingencies:  # Its first call analyses the grid, which is not to be timed.
            solve(**samples[:1].tensors)
        found[limited] = solve(**samples.tensors, **searching)
    return found


@torch.no_grad()
def _check_optimum(problem: Problem, samples: SampleSet, best: Any) -> None:
    if not isinstance(best, Optimum):
        raise InputError(
            f"optimum must be from the model's problem.optimum, not a {type(best).__name__}"
        )
    if len(best.cost) != len(samples):
        raise InputError(f"the optimum has {len(best.cost)} samples and the loads {len(samples)}")
    net = problem.net
    if best.question is not None:
        check_answers(best.question, Question(net, True, problem.contingencies, samples))
        return
    if (best.vm.shape[1], best.pg.shape[1]) != (net.n_bus, net.n_gen):
        raise InputError(f"the optimum is for another grid than {net.name}")
    fields = best.pg, best.qg, best.vm, best.va, best.solved
    point = Dispatch(*(torch.tensor(values, device=samples.pd.device) for values in fields))
    missed = Problem.mismatch(problem, point, **samples.tensors).abs() > FOREIGN_MISMATCH
    rows = missed.any(dim=1).nonzero()[:, 0].tolist()
    if rows:
        raise InputError(
            f"the optimum is for other loads or conditions: it does not balance in sample "
            f"{some_of(rows)}"
        )


def _judged(
    model: Model, samples: SampleSet, answer: Callable[[SampleSet], Dispatch]
) -> tuple[Scores, float]:
    """The scores of its answers, and the seconds that those took."""
    parts, seconds = [], 0.0
    with ignoring_failures():
        answer(samples[:1])  # The first call loads code, which is not to be timed.
        for batch in batches_for(model, samples):
            began = time.perf_counter()
            point = answer(batch)
            point.converged.cpu()  # waits for a GPU
            seconds += time.perf_counter() - began
            parts.append(scores_of(model.problem, point, batch))
    return joined(parts), seconds


@torch.no_grad()
def _constant_scores(model: Model, samples: SampleSet, possible: Bools) -> Scores:
    """A sample without a feasible point is not tried: the repair is slowest where it must fail."""
    problem, parts = model.problem, []
    with ignoring_failures():
        for batch in batches_for(model, samples[torch.from_numpy(possible)]):
            start = problem.start.expand(len(batch), -1)
            decisions = repaired(problem, start, batch, basis_of(model))
            point = problem.assess(decisions, **batch.tensors).dispatch
            parts.append(scores_of(problem, point, batch))
    scores = np.full((len(Scores._fields), len(samples)), np.nan)
    scores[:, possible] = joined(parts)
    return Scores(*scores)


def _has_unseen_outage(model: Model, samples: SampleSet) -> Bools:
    found = np.zeros(len(samples), bool)
    for name, seen in model.outages.items():
        found |= ~np.isin(samples.tensors[name].numpy(force=True), [-1, *seen.rows]).all(axis=1)
    return found


def _report(findings: _Verdicts, rows: Bools, *, is_sought: bool, **facts: Any) -> Report:
    """Of these samples."""
    best, possible = findings.best[rows], findings.possible[rows]

    def chosen(scores: Scores) -> Scores:
        return Scores(*(values[rows] for values in scores))

    def quality(prefix: str, scores: Scores | None) -> dict[str, float]:
        figures = math.nan, math.nan, math.nan
        if scores is not None:
            of_possible = _known_mean(scores.feasible[possible]) if is_sought else math.nan
            figures = _gap_percent(scores.cost, best), _known_mean(scores.feasible), of_possible
        names = "gap_percent", "feasible_share", "feasible_of_possible"
        return {prefix + name: value for name, value in zip(names, figures, strict=True)}

    own, final = chosen(findings.own), chosen(findings.final)
    constant = None if findings.constant is None else chosen(findings.constant)
    figures: dict[str, Any] = figures_of(totals_of(final))
    figures |= quality("", final)
    figures |= quality("unrepaired_", own) | quality("constant_", constant)
    compared, infeasible = np.isfinite(best), findings.infeasible[rows]
    if compared.any():
        figures["cost"] = _known_mean(final.cost[compared])
    is_met = own.trained_violation <= FEASIBILITY_TOLERANCE
    relaxed_gap, is_relaxed = _gap_percent(own.cost, findings.relaxed_best[rows]), facts["relaxed"]
    return Report(
        unrepaired_max_violation=_known_mean(own.violation),
        unrepaired_failed=int(np.isnan(own.cost).sum()),
        compared=int(compared.sum()),
        infeasible=int(infeasible.sum()),
        infeasible_share=_known_mean(infeasible) if is_sought else math.nan,
        unsolved=int((~compared & ~infeasible).sum()) if is_sought else 0,
        optimal_cost=_known_mean(best[np.isfinite(final.cost)]),
        relaxed_gap_percent=relaxed_gap if is_relaxed else math.nan,
        relaxed_met_share=_known_mean(is_met) if is_relaxed else math.nan,
        **figures,
        **facts,
    )


def _gap_percent(cost: Floats, best: Floats) -> float:
    return 100 * _known_mean((cost - best) / np.abs(best))


@torch.no_grad()
def scores_of(problem: Problem, point: Dispatch, samples: SampleSet) -> Scores:
    """Cost and violation come from the problem's public methods, which a subclass may redefine."""
    limits, conditions = problem._all_limits, samples.conditions
    set_points = problem._set_points.select(point.pg, point.vm)
    with ignoring_failures():
        trained = problem.violation(point, samples.pd, samples.qd, **conditions)
        outcome = problem._outcome_at(set_points, samples, limits)
    excess = outcome.excess.amax(dim=1)
    ratings = limits.bounds(point.pg, conditions)[1][..., limits.of_rating]
    loadings = 1 + excess[:, limits.of_rating] / ratings
    loadings = torch.where(loadings.isnan(), 0, loadings)  # A sample may lift a rating altogether.
    zero = excess.new_zeros(len(excess), 1)  # a grid may have no branch limits
    branch_violation = torch.cat([zero, excess[:, limits.of_branch]], dim=1).amax(dim=1)
    loading = torch.cat([zero, loadings], dim=1).amax(dim=1)
    violation = trained if problem.branch_limits else torch.maximum(trained, branch_violation)
    cost = problem.cost(point, **conditions)
    scores = torch.stack([cost, violation, branch_violation, loading, trained])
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


def share_text(share: float) -> str:
    """Rounding must not turn a few samples into none, or nearly all into all."""
    text = f"{share:.1%}"
    if 0 < share < 1:
        return {"0.0%": "<0.1%", "100.0%": ">99.9%"}.get(text, text)
    return text


def violation_rows(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A report's lines on what is broken, from `figures_of`."""
    largest = "{max_violation:.1e} p.u. on average, {worst_violation:.1e} at worst"
    branches = "broken in " + share_text(facts["branch_violation_share"])
    if facts["branch_violation_share"]:
        branches += ", by up to {worst_branch_violation:.1e} p.u."
    if facts["worst_loading"]:
        branches += "; highest loading {worst_loading:.1%}"
    rows = {"largest violation": largest, "branch limits": branches}
    return [(topic, text.format(**facts)) for topic, text in rows.items()]


def meaning_of_feasible(facts: Mapping[str, Any]) -> str:
    states = ", also after each contingency" if facts["contingencies"] else ""
    return f"Feasible means within 1e-4 p.u. of every limit of the grid{states}."


def _known_mean(values: Floats | Bools) -> float:
    """The mean of those that are not NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else math.nan
