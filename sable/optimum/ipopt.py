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
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sable import physics
from sable.arguments import one_of, whole_number
from sable.arrays import Bools, Floats, Ints
from sable.backends import default_threads
from sable.errors import SableError
from sable.forking import free_after_fork
from sable.grid.network import Network
from sable.optimum.program import ENDS, Program
from sable.scenarios.applying import applied, changes_of
from sable.scenarios.columns import COST_SCALE
from sable.scenarios.contingencies import Contingency
from sable.solving.inputs import Inputs, parameters_of
from sable.solving.model import Setup
from sable.solving.options import Options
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


@dataclass(frozen=True, eq=False)
class Optimum:
    """Ipopt's local optimum for each sample, per unit. A sample without one holds NaN."""

    cost: Floats
    """(batch,), in $/h."""
    pg: Floats
    qg: Floats
    vm: Floats
    va: Floats
    solved: Bools
    infeasible: Bools
    """Ipopt ended at a point of least violation."""
    islanded: Bools = field(default_factory=lambda: np.zeros(1, bool))
    """Not tried, as its outages cut buses off. A sample that is none of the three ran into the
    iteration cap or another of Ipopt's limits, or has an input that is not valid."""
    iterations: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    duals: dict[str, Floats] = field(default_factory=dict)
    """In $/h for each per-unit or radian. "pd" and "qd" are the prices at each bus. "pg", "qg",
    "vm", "from_end", "to_end" and "angle" are what moving a limit up would save: positive at an
    upper limit, negative at a lower one."""


class IpoptSolver:
    """Solves any sample of one `posed_grid`. A program is built once for each number of states."""

    def __init__(self, net: Network, branch_limits: bool) -> None:
        self._net, self._branch_limits = net, branch_limits
        self._model = analyse(net, Options())
        self._programs: dict[int, Program] = {}

    def solve(
        self,
        samples: Inputs,
        contingencies: Sequence[Contingency] = (),
        *,
        solve_islanded: bool = False,
        max_iter: int = MAX_ITER,
        workers: int | None = None,
        progress: bool = False,
    ) -> Optimum:
        """`samples` holds checked loads and conditions, each with a row for every sample."""
        one_of("solve_islanded", solve_islanded, (False, True))
        max_iter = whole_number("max_iter", max_iter, least=1)
        workers = None if workers is None else whole_number("workers", workers, least=1)
        inputs = {name: values for name, values in samples.items() if name != COST_SCALE}
        n_states = 1 + len(contingencies)
        changes = changes_of(self._net, [Contingency("intact"), *contingencies])
        if n_states not in self._programs:
            self._programs[n_states] = Program(self._model, self._branch_limits, n_states)
        program = self._programs[n_states]

        def states_of(row: int) -> Setup:
            repeated = {name: values[[row] * n_states] for name, values in inputs.items()}
            states = applied(changes, repeated, np.arange(n_states))
            return prepare(self._model, states, n_states, solve_islanded=True)

        def arguments(row: int) -> Vectors:
            cost_scale = samples[COST_SCALE][row] if COST_SCALE in samples else 1.0
            return program.arguments(states_of(row), cost_scale)

        refusals = self._refusals(inputs, solve_islanded)
        best = self._blank(islanded=refusals == Status.ISLANDED)
        rows = np.flatnonzero(refusals == 0).tolist()
        with closing(_answers(program.ipopt(max_iter), arguments, rows, workers)) as answers:
            bar = tqdm(rows, "Ipopt", unit="sample", disable=not progress, leave=False)
            for row, answer in zip(bar, answers, strict=True):
                if answer["return_status"] in INTERRUPTED:
                    raise KeyboardInterrupt
                best.iterations[row] = answer["iter_count"]
                best.infeasible[row] = answer["return_status"] == "Infeasible_Problem_Detected"
                if not answer["success"]:
                    continue
                best.solved[row] = True
                best.cost[row] = answer["f"][0]
                for name, values in program.point(answer).items():
                    getattr(best, name)[row] = values
                for name, values in program.duals(answer, states_of(row).topology).items():
                    best.duals[name][row] = values
        return best

    @np.errstate(invalid="ignore")
    def _refusals(self, inputs: Inputs, solve_islanded: bool) -> Ints:
        """(batch,): the status of a sample that Ipopt is not to try, otherwise 0."""
        refusals = np.zeros(len(inputs["pd"]), np.int64)
        for first in range(0, len(refusals), CHECKED_AT_ONCE):
            rows = slice(first, first + CHECKED_AT_ONCE)
            part = {name: values[rows] for name, values in inputs.items()}
            setup = prepare(self._model, part, len(part["pd"]), solve_islanded)
            given: Any = self._model.tables.flows.circuit.completed(parameters_of(setup.inputs))
            *branches, gs, bs = given
            valid = np.isfinite(part["pd"] + part["qd"] + gs + bs).all(axis=1)
            valid &= physics.is_usable(*branches).all(axis=1)
            refusals[rows] = np.where(valid, setup.refusal, Status.INVALID_INPUT)
        return refusals

    def _blank(self, islanded: Bools) -> Optimum:
        net, size = self._net, len(islanded)

        def unknown(width: int, *names: str) -> dict[str, Any]:
            return {name: np.full((size, width), np.nan) for name in names}

        return Optimum(
            cost=np.full(size, np.nan),
            **unknown(net.n_gen, "pg", "qg"),
            **unknown(net.n_bus, "vm", "va"),
            solved=np.zeros(size, bool),
            infeasible=np.zeros(size, bool),
            islanded=islanded,
            iterations=np.zeros(size, np.int64),
            duals={
                **unknown(net.n_bus, "pd", "qd", "vm"),
                **unknown(net.n_gen, "pg", "qg"),
                **unknown(net.n_branch, *ENDS, "angle"),
            },
        )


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
