"""The optimum of each sample, from Ipopt on every core.

Ipopt's linear solver serves one thread at a time, so each core gets a process.
"""

import multiprocessing
import os
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sable.arguments import whole_number
from sable.arrays import Bools, Ints
from sable.backends import default_threads
from sable.errors import SableError
from sable.forking import free_after_fork
from sable.grid.network import Network
from sable.grid.ratings import as_runopf_rates
from sable.grid.ties import for_stiff_ties, with_stiff_ties
from sable.optimum.cases import Cases, cases_of, take_inputs
from sable.optimum.checking import check
from sable.optimum.freedom import freedom_of
from sable.optimum.goals import LeastCost, Objective
from sable.optimum.optima import Optima, blank_optima, fields_at
from sable.optimum.program import Program
from sable.scenarios.applying import applied, changes_of
from sable.scenarios.columns import COST_SCALE
from sable.scenarios.contingencies import Contingency
from sable.solving.inputs import Inputs, batch_size
from sable.solving.options import UNLIMITED, solver_options
from sable.solving.power_flow import prepare
from sable.solving.solve import analyse
from sable.status import Status

MAX_ITER = 500

# Less work than this does not repay starting processes.
WORTHWHILE_SECONDS = 3.0

# Samples are checked this many at a time, to bound the memory that it takes.
CHECKED_AT_ONCE = 256

# CasADi catches Ctrl-C inside Ipopt, and reports it as one of these statuses.
INTERRUPTED = ("NonIpopt_Exception_Thrown", "User_Requested_Stop")

_ONE_THREAD = free_after_fork(threading.Lock())

Vectors = dict[str, Any]
"""What CasADi's solver takes or gives for one sample, by name."""


class IpoptSolver:
    """Solves any sample of one grid. A program is built once for each number of states."""

    def __init__(self, net: Network, goal: Objective | None = None, tol: float = 1e-6) -> None:
        """The goal is by default the least cost."""
        self._with_ties = net
        self._net = net = with_stiff_ties(net if goal else as_runopf_rates(net))
        self._model, self._freedom = analyse(net, solver_options(net, UNLIMITED)), freedom_of(net)
        self._goal, self._tol = goal or LeastCost(net, self._freedom), tol
        self._programs: dict[tuple[int, bool], Program] = {}

    def solve(
        self,
        samples: Inputs,
        contingencies: Sequence[Contingency] = (),
        *,
        solve_islanded: bool = False,
        max_iter: int = MAX_ITER,
        workers: int | None = None,
        progress: bool = False,
    ) -> Optima:
        """`samples` holds checked inputs. One dispatch must hold in all the contingencies."""
        max_iter = whole_number("max_iter", max_iter, least=1)
        workers = None if workers is None else whole_number("workers", workers, least=1)
        samples = for_stiff_ties(self._with_ties, self._net, samples)
        model, freedom, n_states = self._model, self._freedom, 1 + len(contingencies)
        changes = changes_of(self._net, [Contingency("intact"), *contingencies])
        shape = n_states, "zip_load" in samples or self._net.buses.zip_share is not None
        if shape not in self._programs:
            self._programs[shape] = Program(model, freedom, self._goal, *shape, self._tol)
        program = self._programs[shape]

        def inputs_of(row: int) -> Inputs:
            repeated = take_inputs(samples, np.full(n_states, row))
            return applied(changes, repeated, np.arange(n_states))

        def states_of(row: int) -> Cases:
            return cases_of(model, freedom, inputs_of(row), n_states, solve_islanded=True)

        def arguments(row: int) -> Vectors:
            balances = self._balances(inputs_of(row), n_states)
            return program.arguments(states_of(row), balances)

        best = blank_optima(self._net, batch_size(samples))
        best.status[:] = self._refusals(samples, solve_islanded)
        rows = np.flatnonzero(best.status == 0).tolist()
        best.fallback[rows] = 1
        with closing(_answers(program.ipopt(max_iter), arguments, rows, workers)) as answers:
            bar = tqdm(rows, "Ipopt", unit="sample", disable=not progress, leave=False)
            for row, answer in zip(bar, answers, strict=True):
                if answer["return_status"] in INTERRUPTED:
                    raise KeyboardInterrupt
                self._put(best, row, program, states_of(row), answer)
        return best

    def _refusals(self, samples: Inputs, solve_islanded: bool) -> Ints:
        """(batch,): the status of a sample that Ipopt is not to try, otherwise 0."""
        refusals = np.zeros(batch_size(samples), np.int64)
        for first in range(0, len(refusals), CHECKED_AT_ONCE):
            rows = np.arange(first, min(first + CHECKED_AT_ONCE, len(refusals)))
            part = take_inputs(samples, rows)
            cases = cases_of(self._model, self._freedom, part, len(rows), solve_islanded)
            refusals[rows] = cases.refusal
        return refusals

    def _balances(self, states: Inputs, count: int) -> Bools:
        """(1|count, n_gen): the generators that make up for each contingency."""
        if count == 1:
            return np.zeros((1, self._net.n_gen), bool)
        inputs = {name: values for name, values in states.items() if name != COST_SCALE}
        return np.asarray(
            prepare(self._model, inputs, count, solve_islanded=True).roles.p_share != 0
        )

    @np.errstate(all="ignore")  # The last point of a failure may hold anything.
    def _put(
        self, best: Optima, row: int, program: Program, states: Cases, answer: Vectors
    ) -> None:
        """Ipopt's word is not enough: its point must pass the same check as our own method's."""
        point, ending = program.point(answer), answer["return_status"]
        loading, violations = check(self._model, self._freedom, states, point)
        worst = np.max([abs(each).max(initial=0) for each in violations.values()])
        best.iterations[row] = answer["iter_count"]
        if answer["success"] and worst <= self._tol:
            for name, values in fields_at(self._net, self._goal, states, point, loading).items():
                getattr(best, name)[row] = values[0]
            for name, values in program.duals(answer, states).items():
                best.duals[name][row] = values
        elif ending == "Infeasible_Problem_Detected" and worst > self._tol:
            best.status[row] = Status.INFEASIBLE
            for name, values in violations.items():
                largest = np.take_along_axis(values, abs(values).argmax(axis=0)[None], axis=0)[0]
                best.violations[name][row] = np.where(abs(largest) > self._tol, largest, 0)
        else:
            ran_out = ending == "Maximum_Iterations_Exceeded"
            best.status[row] = Status.MAX_ITERATIONS if ran_out else Status.DIVERGED


def _answers(
    ipopt: Any, arguments: Callable[[int], Vectors], rows: list[int], workers: int | None
) -> Generator[Vectors, None, None]:
    """The answer for each row, in order. With `workers=None`, quick work stays in this process."""
    most = workers or default_threads().number
    if multiprocessing.current_process().daemon:  # It may start no process. A Dask worker is one.
        most = 1
    began = time.perf_counter()
    for done, row in enumerate(rows):
        left = len(rows) - done
        expected = (time.perf_counter() - began) * left / done if done > 1 else 0
        if min(most, left) > 1 and (workers or expected > WORTHWHILE_SECONDS):
            yield from _in_processes(ipopt, map(arguments, rows[done:]), min(most, left))
            return
        yield _answer_here(ipopt, arguments(row))


def _answer_here(ipopt: Any, arguments: Vectors) -> Vectors:
    """CasADi's answer as flat arrays, beside its statistics."""
    with _ONE_THREAD:
        answer = {name: value.full()[:, 0] for name, value in ipopt(**arguments).items()}
        return dict(ipopt.stats()) | answer


def _in_processes(ipopt: Any, samples: Iterable[Vectors], count: int) -> Iterator[Vectors]:
    """The program is large, so it reaches each process once, through a file."""
    import joblib  # It is slow to import, and the command line imports this module.

    with joblib.parallel_config("loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(count, return_as="generator", max_nbytes=None)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "program.casadi"))
        ipopt.save(path)
        try:
            yield from parallel(map(joblib.delayed(_task_for(path)), samples))
        except BrokenExecutor as error:
            raise SableError(
                "an Ipopt process ended, perhaps for want of memory; ask for fewer workers, or "
                "set OMP_NUM_THREADS"
            ) from error


def _task_for(path: str) -> Callable[[Vectors], Vectors]:
    """`_answer_here` for another process, and for the program that is saved in this file.

    joblib sends nested functions by value. These use nothing of Sable, whose import would make a
    process three times as slow to start. So the process keeps its program in CasADi's module.
    """
    caller = os.getpid()

    def end_with_caller() -> None:
        """If the caller is killed, joblib would leave this process running."""
        while os.getppid() == caller:
            time.sleep(1)
        os._exit(1)

    def answer_there(arguments: Vectors) -> Vectors:
        import casadi

        kept = vars(casadi).setdefault("kept_by_sable", {})
        if not kept and os.getppid() == caller:
            threading.Thread(target=end_with_caller, daemon=True).start()
        if path not in kept:
            kept.clear()
            kept[path] = casadi.Function.load(path)
        ipopt = kept[path]
        answer = {name: value.full()[:, 0] for name, value in ipopt(**arguments).items()}
        return dict(ipopt.stats()) | answer

    return answer_there
