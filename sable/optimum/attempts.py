"""The attempts that each scenario gets, until one finds its optimum or shows that it has none."""

import math
from collections.abc import Iterator
from threading import Event
from typing import Literal, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.backends import share
from sable.backends.nonlinear import FAR, Answers, PrimalDual, Strategy
from sable.optimum.cases import Cases, cases_of, take_inputs
from sable.optimum.checking import check
from sable.optimum.optima import Optima, blank_optima, fields_at
from sable.optimum.posing import Candidate, Posed
from sable.optimum.starts import StartName, restored, start_of
from sable.solving.inputs import Inputs
from sable.status import CONVERGED, DIVERGED, RUNNING, Status

# A thread takes this many scenarios at a time, at most. On a large grid it takes fewer, so that
# their arrays have about this many numbers.
_LONGEST_RUN, _NUMBERS_IN_A_RUN = 128, 2**22


# A rough search for the least violation is believed if that costs more than this in penalties.
_CLEAR_VIOLATION = 0.02


class Attempt(NamedTuple):
    seeks: Literal["optimum", "least violation"]
    start: StartName | Literal["restored"]
    predicts: bool
    """As in `Strategy`."""
    max_iter: int
    is_rough: bool = False
    """It ends when the objective is known to a few digits."""
    growth: float = 1e9
    """It is given up when a multiplier is this many times as high as the start's highest."""
    patience: int = 1000
    """As in `Strategy`."""


# Nearly every scenario that has an optimum ends with the first, and every other with the second.
ATTEMPTS = (
    Attempt("optimum", "warm", True, 100, growth=30, patience=20),
    Attempt("least violation", "warm", True, 80, is_rough=True),
    Attempt("least violation", "warm", True, 100),
    Attempt("optimum", "restored", True, 150, growth=1e6, patience=40),
    Attempt("optimum", "idle", True, 150, growth=1e6, patience=40),
    Attempt("least violation", "stored", False, 200),
    Attempt("optimum", "stored", False, 300),
    Attempt("optimum", "idle", False, 300),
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
        own = take_inputs(self.inputs, rows)
        return cases_of(self.posed.model, self.posed.freedom, own, len(rows), self.solve_islanded)

    def runs(self, rows: Ints) -> list[Ints]:
        """The rows, in parts that one thread works on at a time."""
        width, n_number = self.posed.method.width, 8 * len(self.posed.structure.soft) + 1
        longest = min(max(_NUMBERS_IN_A_RUN // n_number, 4 * width), _LONGEST_RUN)
        count = self.threads * math.ceil(len(rows) / (longest * self.threads))
        return np.array_split(rows, min(count, math.ceil(len(rows) / width))) if len(rows) else []


class Optimised(NamedTuple):
    call: Call
    optima: Optima
    points: PrimalDual | None
    """The method's own solutions, if they were kept for derivatives."""


class _Checked(NamedTuple):
    """Where an attempt has left some scenarios, and what the independent check says of that."""

    rows: Ints
    cases: Cases
    answers: Answers
    point: Candidate
    loading: Floats
    violations: dict[str, Floats]
    worst: Floats
    tol: float

    @property
    def has_ended(self) -> Bools:
        return np.asarray(self.answers.status == CONVERGED)

    @property
    def is_feasible(self) -> Bools:
        return self.worst <= self.tol


class _Clues(NamedTuple):
    """What the attempts so far have shown of each scenario that is still RUNNING."""

    failure: Ints
    """The status that it gets if no later attempt does better."""
    is_feasible: Bools


def solve(call: Call, keeps_points: bool = False) -> Optimised:
    posed, points = call.posed, None
    if keeps_points:
        points = PrimalDual(*(np.zeros((call.size, *x.shape[1:])) for x in start_of(posed, "idle")))
    solved = Optimised(call, blank_optima(posed.model.net, call.size), points)
    clues = _Clues(np.full(call.size, DIVERGED, np.int8), np.zeros(call.size, bool))
    status = solved.optima.status
    for attempt in _within(call.max_iter):
        is_open = (status == RUNNING) & (~clues.is_feasible | (attempt.seeks == "optimum"))
        if is_open.any():
            _try(solved, clues, attempt, np.flatnonzero(is_open))
    np.copyto(status, clues.failure, where=status == RUNNING)
    return solved


def _within(max_iter: int | None) -> Iterator[Attempt]:
    """The attempts for which there are iterations left."""
    left = sum(each.max_iter for each in ATTEMPTS) if max_iter is None else max_iter
    for attempt in ATTEMPTS:
        if left > 0:
            yield attempt._replace(max_iter=min(attempt.max_iter, left))
        left -= attempt.max_iter


def _try(solved: Optimised, clues: _Clues, attempt: Attempt, rows: Ints) -> None:
    call, optima, stop = solved.call, solved.optima, Event()
    posed = call.posed if attempt.seeks == "optimum" else call.posed.elastic
    shared_start = start_of(posed, "idle" if attempt.start == "restored" else attempt.start)
    strategy = _strategy(posed, attempt, call.tol, shared_start)

    def run(rows: Ints) -> None:
        cases = call.cases(rows)
        is_refused = cases.refusal != 0
        if is_refused.any():
            optima.status[rows[is_refused]] = cases.refusal[is_refused]
            if not is_refused.all():
                run(rows[~is_refused])
            return
        start = restored(posed, cases) if attempt.start == "restored" else shared_start
        answers = posed.method.solve(len(rows), posed.values(cases), start, strategy, stop)
        checked = _checked(posed, rows, cases, answers, strategy.tol)
        optima.iterations[rows] += answers.iterations
        clues.is_feasible[rows] |= checked.is_feasible
        if attempt.seeks == "optimum":
            clues.failure[rows] = np.where(checked.has_ended, DIVERGED, answers.status)
            _put_optima(solved, checked)
        else:
            _put_violations(optima, posed, checked, attempt.is_rough)

    def worker(runs: Iterator[Ints]) -> None:
        try:
            with np.errstate(all="ignore"):  # A failed scenario may hold anything.
                for each in runs:
                    run(each)
        except BaseException:
            stop.set()
            raise

    share(worker, call.runs(rows), call.threads)


def _strategy(posed: Posed, attempt: Attempt, tol: float, start: PrimalDual) -> Strategy:
    # No tolerance can be met that is below what rounding leaves of a mismatch or a gradient.
    dual_tol = 1e-2 if attempt.is_rough else max(tol, 1e-8)
    return Strategy(
        tol=max(posed.scale * tol, 4 * posed.model.grid.rounding_floor().max()),
        dual_tol=dual_tol,
        max_iter=attempt.max_iter,
        least_barrier=posed.scale * (1e-7 if attempt.is_rough else 1e-4 * dual_tol),
        predicts=attempt.predicts,
        highest_multiplier=attempt.growth * max(start.slack[..., 1].max(), 10),
        patience=attempt.patience,
    )


def _checked(posed: Posed, rows: Ints, cases: Cases, answers: Answers, tol: float) -> _Checked:
    point = posed.point(answers.point.x)
    loading, violations = check(posed.model, posed.freedom, cases, point)
    worst = np.max([abs(each).max(axis=1, initial=0) for each in violations.values()], axis=0)
    return _Checked(rows, cases, answers, point, loading, violations, worst, tol)


def _put_violations(optima: Optima, posed: Posed, checked: _Checked, is_rough: bool) -> None:
    rows, found = checked.rows, checked.violations
    is_infeasible = checked.has_ended & ~checked.is_feasible
    if is_rough:
        paid = sum(each * abs(found[name]).sum(axis=1) for name, each in posed.penalties.items())
        is_infeasible &= paid > posed.scale * _CLEAR_VIOLATION
    optima.status[rows[is_infeasible]] = Status.INFEASIBLE
    # What is far smaller than the worst violation is the barrier's doing.
    least = np.where(is_infeasible, np.maximum(checked.tol, 1e-4 * checked.worst), np.inf)
    for name, values in found.items():
        row, item = np.nonzero(abs(values) > least[:, None])
        optima.violations[name][rows[row], item] = values[row, item]


def _put_optima(solved: Optimised, checked: _Checked) -> None:
    posed, optima = solved.call.posed, solved.optima
    rows, cases, answers, point, loading = checked[:5]
    # A cost that falls without end comes to rest only at the limit that stands for none.
    is_bounded = abs(np.c_[point.pg, point.qg]).max(axis=1, initial=0) < FAR / 2
    chosen = checked.has_ended & checked.is_feasible & is_bounded
    fields = fields_at(posed.model.net, posed.goal, cases, point, loading)

    pairs = [(getattr(optima, name), values) for name, values in fields.items()]
    duals = posed.duals(cases, answers, point.vm)
    pairs += [(optima.duals[name], values) for name, values in duals.items()]
    if solved.points is not None:
        pairs += zip(solved.points, answers.point, strict=True)
    for whole, part in pairs:
        whole[rows[chosen]] = part if chosen.all() else part[chosen]
    optima.status[rows[chosen]] = CONVERGED
