"""What training measures before its first step, so that one set of defaults suits any grid.

All of it comes from power flows around one dispatch, and from the optimum at one set of loads.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.learn.problem import Problem
from sable.learn.samples import SampleSet

# So many samples are looked at, so many scenarios at a time, by steps of this share of a range.
PROBED, PROBE_BATCH, PROBE_STEP = 256, 64, 1e-4

# A control this close to a limit, as a share of its range, is on it.
AT_LIMIT = 1e-3

# A way in which the constraints vary is ignored below this share of the largest.
NEGLIGIBLE = 1e-5

# A unit of output moves a decision by at most this share of its range.
REACH = 0.2

# Every constraint is taken to vary by at least this much, per unit.
LEAST_SPREAD = 2e-3

# A limit is taken to be worth at least this share of the dearest of its kind, since other loads
# may make it bind. No limit is worth less than the second number.
KINDRED_WORTH, LEAST_WORTH = 0.2, 0.4


class FirstAnswer(NamedTuple):
    """The untrained network: one dispatch, whose generators together follow the total load."""

    start: Tensor
    """(n_controls,), like `following`, which is their change for each per-unit of load."""
    following: Tensor
    pd: Tensor
    """(1, n_bus), like `qd`: the loads that `start` is meant for."""
    qd: Tensor

    def at(self, pd: Tensor) -> Tensor:
        change = pd.sum(dim=1, keepdim=True) - self.pd.sum()
        return (self.start + change * self.following).clamp(0, 1)


class Survey(NamedTuple):
    """How the constraints behave under the first answer."""

    answer: FirstAnswer
    samples: SampleSet
    """The few that were looked at."""
    deviation: Tensor
    """(samples, n_constraints), from `deviations`."""
    tightness: Tensor
    """(n_constraints,): one over each one's room, and 0 for the limits of the controls."""


@torch.no_grad()
def survey(problem: Problem, samples: SampleSet) -> Survey:
    answer, samples = _first_answer(problem, samples), probed(samples)
    deviation = deviations(problem, answer, samples)
    at_start = _constraints(problem, answer.start[None], answer.pd, answer.qd)[0].nan_to_num(0)
    room = at_start.abs() + spread_of(deviation)
    return Survey(answer, samples, deviation, problem._limits.dependent / room)


def _first_answer(problem: Problem, samples: SampleSet) -> FirstAnswer:
    """`case_answer`, or for samples far from the case the optimum at their median loads."""
    if problem._starts_optimal and samples.stray_from(problem.net):
        pd, qd = samples.pd.median(dim=0).values, samples.qd.median(dim=0).values
        intact: dict[str, Any] = {"contingencies": []} if problem.contingencies else {}
        best = problem.optimum(pd, qd, **intact)
        if best.solved[0]:
            pg, vm = (torch.tensor(x, device=pd.device) for x in (best.pg, best.vm))
            start = problem._set_points.decisions_for(pg, vm)[0].clamp(0, 1)
            return FirstAnswer(start, _following(problem, start), pd[None], qd[None])
    return case_answer(problem)


def case_answer(problem: Problem) -> FirstAnswer:
    start = problem.start.clone()
    pd, qd = (start.new_tensor(load)[None] for load in (problem.net.pd, problem.net.qd))
    return FirstAnswer(start, _following(problem, start), pd, qd)


def _following(problem: Problem, start: Tensor) -> Tensor:
    """Slopes that leave the slack where it is, whether the load rises or falls.

    On a large grid the slack alone could not carry a tenth more load, and nothing would converge.
    A generator on a limit can only move one way, so each way has its own slope.
    """
    set_points = problem._set_points
    is_power = torch.arange(len(start), device=start.device) < len(set_points.dispatched)
    movable = is_power & (set_points.span > 0)
    low, high = movable & (start < AT_LIMIT), movable & (start > 1 - AT_LIMIT)
    inside = movable & ~low & ~high
    of_low, of_high, of_inside = ((set_points.span * group).sum() for group in (low, high, inside))
    # If few can move one way, the slack helps, rather than that those few swing wildly.
    shared = of_inside + torch.minimum(of_low, of_high)
    slope = 1 / torch.maximum(shared, (of_inside + of_low + of_high) / 4)
    rest = 1 - slope * of_inside
    following = torch.where(inside, slope, 0.0)
    following = torch.where(low, torch.minimum(rest / of_low, slope), following)
    return torch.where(high, torch.minimum(rest / of_high, slope), following)


def probed(samples: SampleSet) -> SampleSet:
    """A few of them, evenly spaced, since a file may be in the order of time."""
    return samples[:: max(len(samples) // PROBED, 1)][:PROBED]


@torch.no_grad()
def deviations(problem: Problem, answer: FirstAnswer, samples: SampleSet) -> Tensor:
    """(samples, n_constraints): how the first answer's constraints vary; 0 where it fails."""
    parts = [
        _constraints(problem, answer.at(batch.pd), **batch.inputs)
        for batch in samples.batches(PROBE_BATCH)
    ]
    values = torch.cat(parts)
    return (values - values.nanmean(dim=0)).nan_to_num(0)


def spread_of(deviation: Tensor) -> Tensor:
    """(n_constraints,): the scale on which each constraint varies between samples."""
    return deviation.square().mean(dim=0).sqrt() + LEAST_SPREAD


@torch.no_grad()
def output_basis(problem: Problem, survey: Survey) -> Tensor:
    """H^(-1/2), where H sums a aᵀ / room² over the constraints' gradients a at the start.

    Two close generators trade reactive power a thousand times faster than their voltages
    move, and no one learning rate suits both that and the cost. In this basis a unit step in
    any direction uses up about the room of the constraints that it moves.
    """
    slopes = slopes_of(problem, survey)
    hessian = torch.eye(len(slopes), dtype=torch.float64, device=slopes.device) / REACH**2
    for part in slopes.split(4096, dim=1):
        hessian += part.double() @ part.double().T
    values, vectors = torch.linalg.eigh(hessian)
    basis: Tensor = (vectors * values.rsqrt()) @ vectors.T
    return basis


@torch.no_grad()
def slopes_of(problem: Problem, survey: Survey) -> Tensor:
    """(n_controls, n_constraints): the constraints' gradients at the start, over their room."""
    answer, tightness = survey.answer, survey.tightness
    start, loads = answer.start[None], (answer.pd, answer.qd)
    at_start = _constraints(problem, start, *loads)
    identity = torch.eye(problem.n_controls, dtype=start.dtype, device=start.device)
    slopes = start.new_empty(problem.n_controls, problem.n_constraints, dtype=torch.float32)
    for steps, rows in zip(identity.split(PROBE_BATCH), slopes.split(PROBE_BATCH), strict=True):
        moved = _constraints(problem, start + PROBE_STEP * steps, *loads)
        rows[:] = ((moved - at_start) * tightness / PROBE_STEP).nan_to_num(0)
    return slopes


def load_patterns(problem: Problem, survey: Survey, count: int) -> Tensor:
    """(2 n_bus, up to count): the sums of loads that use up most of the constraints' room.

    Each is the gradient, by `pd` and `qd`, of one principal component of the constraints.
    """
    answer, tightness = survey.answer, survey.tightness
    _, sizes, components = torch.linalg.svd(survey.deviation * tightness, full_matrices=False)
    # Rounding would choose the components that nothing varies along, and the sign of each.
    components = components[sizes > NEGLIGIBLE * sizes[0]][:count]
    components = components * components.pow(3).sum(dim=1, keepdim=True).sign()
    patterns = [answer.pd.new_zeros(0, 2 * problem.net.n_bus)]
    for part in components.split(PROBE_BATCH) if len(components) else ():
        with torch.enable_grad():
            loads = [load.repeat(len(part), 1).requires_grad_() for load in (answer.pd, answer.qd)]
            values = _constraints(problem, answer.start.expand(len(part), -1), *loads)
            gradients = torch.autograd.grad((values * tightness * part).nansum(), loads)
        patterns.append(torch.cat(gradients, dim=1))
    return torch.cat(patterns).T.nan_to_num(0, 0, 0)


def worth_of_limits(problem: Problem) -> Tensor:
    """(n_constraints,): about what a per-unit of each limit saves, in units of `problem.price`.

    A violation pays unless it is priced higher than this, which for a tight angle limit is a
    hundred times more than for reactive power. It is from the duals at the case's own loads, and
    1 for a problem that starts without that optimum.
    """
    net, limits = problem.net, problem._limits
    if not problem._starts_optimal:
        return torch.ones_like(limits.dependent)
    reference = problem._references[bool(problem.branch_limits)]
    best = reference.solve({"pd": net.pd[None], "qd": net.qd[None]})
    if not best.solved[0]:
        return torch.ones_like(limits.dependent)
    duals = {name: np.abs(values[0]) / problem.price for name, values in best.duals.items()}
    ratings = np.maximum(duals["from_end"], duals["to_end"])
    kinds = [duals[name] for name in ("pg", "qg", "vm", "angle")] + [ratings]
    *others, ratings = (np.maximum(x, KINDRED_WORTH * x.max(initial=0)) for x in kinds)
    n_ends = limits._n_ends
    worth = limits.dependent.new_tensor(np.concatenate([*others, *[ratings] * n_ends]))
    return worth[limits.columns].clamp(min=LEAST_WORTH)


def _constraints(problem: Problem, decisions: Tensor, pd: Any, qd: Any, **grid: Tensor) -> Tensor:
    """NaN for a scenario that fails."""
    point = problem.complete(decisions, pd, qd, **grid)
    values = problem.constraints(point, 0.0, **grid)
    return torch.where(point.converged[:, None], values, torch.nan)
