"""The attempts that each scenario gets, until one finds its optimum or shows that it has none."""

import math
from collections.abc import Iterator
from threading import Event
from typing import NamedTuple

import numpy as np

from sable.arrays import Floats, Ints, take_rows
from sable.backends import share
from sable.backends.nonlinear import Answers, Iterate, Method
from sable.optimum.cases import Cases, cases_of
from sable.optimum.checking import check
from sable.optimum.optima import Optima, blank_optima, shown_voltages
from sable.optimum.posing import Point, Posed
from sable.solving.inputs import Inputs
from sable.status import CONVERGED, DIVERGED, RUNNING, Status

# The mean of s·z at a solution, as a share of the tolerance.
_LAST_BARRIER = 1e-3

# A thread takes this many scenarios at a time, at most. On a large grid it takes fewer, so that
# their arrays have about this many numbers.
_LONGEST_RUN, _NUMBERS_IN_A_RUN = 128, 2**22


class Attempt(NamedTuple):
    is_elastic: bool
    is_warm: bool
    """Whether it starts from the case's own solution, or from none."""
    predicts: bool
    max_iter: int
    growth: float = 1e9
    """It is given up when a multiplier is this many times as high as the start's highest."""


ATTEMPTS = (
    Attempt(is_elastic=False, is_warm=True, predicts=True, max_iter=80, growth=100),
    Attempt(is_elastic=True, is_warm=True, predicts=True, max_iter=80),
    Attempt(is_elastic=True, is_warm=False, predicts=False, max_iter=200),
    Attempt(is_elastic=False, is_warm=False, predicts=True, max_iter=150),
    Attempt(is_elastic=False, is_warm=False, predicts=False, max_iter=300),
)


class Call(NamedTuple):
    """One batch, and all that is needed to solve it."""

    posed: Posed
    inputs: Inputs
    """Checked."""
    size: int
    solve_islanded: bool
    tol: float
    threads: int
    max_iter: int | None = None
    """For all of a scenario's attempts together."""

    def cases(self, rows: Ints) -> Cases:
        own = {name: take_rows(values, rows) for name, values in self.inputs.items()}
        return cases_of(self.posed.model, self.posed.freedom, own, len(rows), self.solve_islanded)

    def runs(self, rows: Ints) -> list[Ints]:
        """The rows, in parts that one thread works on at a time."""
        width, n_number = self.posed.method.width, 8 * len(self.posed.structure.soft) + 1
        longest = min(max(_NUMBERS_IN_A_RUN // n_number, 4 * width), _LONGEST_RUN)
        count = self.threads * math.ceil(len(rows) / (longest * self.threads))
        return np.array_split(rows, min(count, math.ceil(len(rows) / width))) if len(rows) else []


class Solved(NamedTuple):
    call: Call
    optima: Optima
    points: Iterate | None
    """The method's own solutions, if they were kept for derivatives."""


def solve(call: Call, keeps_points: bool = False) -> Solved:
    posed, points = call.posed, None
    if keeps_points:
        points = Iterate(*(np.zeros((call.size, *part.shape[1:])) for part in posed.cold_start))
    solved = Solved(call, blank_optima(posed.model.net, call.size), points)
    status = solved.optima.status
    # The status that a scenario gets if no later attempt does better.
    failure = np.full(call.size, DIVERGED, np.int8)
    may_be_infeasible = np.ones(call.size, bool)
    for attempt in _within(call.max_iter):
        is_open = (status == RUNNING) & (may_be_infeasible | (not attempt.is_elastic))
        if is_open.any():
            _try(solved, attempt, np.flatnonzero(is_open), failure, may_be_infeasible)
    np.copyto(status, failure, where=status == RUNNING)
    return solved


def _within(max_iter: int | None) -> Iterator[Attempt]:
    """The attempts for which there are iterations left."""
    left = sum(each.max_iter for each in ATTEMPTS) if max_iter is None else max_iter
    for attempt in ATTEMPTS:
        if left > 0:
            yield attempt._replace(max_iter=min(attempt.max_iter, left))
        left -= attempt.max_iter


def _try(
    solved: Solved, attempt: Attempt, rows: Ints, failure: Ints, may_be_infeasible: Ints
) -> None:
    call, optima, stop = solved.call, solved.optima, Event()
    posed = call.posed.elastic if attempt.is_elastic else call.posed
    start = posed.warm_start if attempt.is_warm else posed.cold_start
    method = Method(
        call.tol,
        attempt.max_iter,
        _LAST_BARRIER * call.tol,
        attempt.predicts,
        attempt.growth * max(start.slack[..., 1].max(), 10),
    )

    def run(rows: Ints) -> None:
        cases = call.cases(rows)
        is_refused = cases.refusal != 0
        if is_refused.any():
            optima.status[rows[is_refused]] = cases.refusal[is_refused]
            rows = rows[~is_refused]
            if not len(rows):
                return
            cases = call.cases(rows)
        answers = posed.method.solve(len(rows), posed.values(cases), start, method, stop)
        optima.iterations[rows] += answers.iterations
        point = posed.point(answers.point.x)
        loading, violations = check(posed.model, posed.freedom, cases, point)
        worst = np.max([abs(each).max(axis=1, initial=0) for each in violations.values()], axis=0)
        has_ended, is_within = answers.status == CONVERGED, worst <= call.tol
        if attempt.is_elastic:
            may_be_infeasible[rows[has_ended | is_within]] = False
            _put_violations(optima, rows, violations, has_ended & ~is_within, call.tol)
        else:
            failure[rows] = np.where(has_ended, DIVERGED, answers.status)
            _put_optima(solved, rows, cases, answers, point, loading, has_ended & is_within)

    def worker(runs: Iterator[Ints]) -> None:
        try:
            with np.errstate(all="ignore"):  # A failed scenario may hold anything.
                for each in runs:
                    run(each)
        except BaseException:
            stop.set()
            raise

    share(worker, call.runs(rows), call.threads)


def _put_violations(
    optima: Optima, rows: Ints, violations: dict[str, Floats], chosen: Ints, tol: float
) -> None:
    optima.status[rows[chosen]] = Status.INFEASIBLE
    for name, values in violations.items():
        row, item = np.nonzero((abs(values) > tol) & chosen[:, None])
        optima.violations[name][rows[row], item] = values[row, item]


def _put_optima(
    solved: Solved,
    rows: Ints,
    cases: Cases,
    answers: Answers,
    point: Point,
    loading: Floats,
    chosen: Ints,
) -> None:
    posed, optima = solved.call.posed, solved.optima
    fields = point._asdict() | {"loading": loading}
    fields["cost"] = posed.goal.values(cases, point.pg, point.qg).sum(axis=1)
    fields |= shown_voltages(posed.model.net, cases.energised, point)

    pairs = [(getattr(optima, name), values) for name, values in fields.items()]
    duals = posed.duals(cases, answers, point.vm)
    pairs += [(optima.duals[name], values) for name, values in duals.items()]
    if solved.points is not None:
        pairs += zip(solved.points, answers.point, strict=True)
    for whole, part in pairs:
        whole[rows[chosen]] = part if chosen.all() else part[chosen]
    optima.status[rows[chosen]] = CONVERGED
