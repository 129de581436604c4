"""The reference optimum of each sample, from Ipopt."""

from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm import tqdm

from sable import physics
from sable.arguments import one_of, whole_number
from sable.arrays import Bools, Floats, Ints
from sable.grid.network import Network
from sable.learn.ipopt import solve_all
from sable.learn.program import ENDS, Program
from sable.learn.samples import Samples
from sable.learn.security import States
from sable.scenarios.quantities import COST_SCALE
from sable.solving.engine import Engine
from sable.solving.inputs import parameters_of
from sable.solving.options import Options
from sable.solving.point import Setup
from sable.status import Status

MAX_ITER = 500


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


class Reference:
    """Solves any sample of one grid. A program is built once for each number of states."""

    def __init__(self, net: Network, branch_limits: bool) -> None:
        self._net, self._branch_limits = net, branch_limits
        self._engine = Engine(net, Options())
        self._programs: dict[int, Program] = {}

    def solve(
        self,
        samples: Samples,
        states: States,
        *,
        solve_islanded: bool = False,
        max_iter: int = MAX_ITER,
        workers: int | None = None,
        progress: bool = False,
    ) -> Optimum:
        one_of("solve_islanded", solve_islanded, (False, True))
        max_iter = whole_number("max_iter", max_iter, least=1)
        workers = None if workers is None else whole_number("workers", workers, least=1)
        if states.count not in self._programs:
            self._programs[states.count] = Program(self._net, self._branch_limits, states.count)
        program, scale = self._programs[states.count], samples.tensors.get(COST_SCALE)

        def setup(row: int) -> Setup:
            return self._setup(states.every(samples[row : row + 1]), solve_islanded=True)

        def arguments(row: int) -> dict[str, Any]:
            factors = 1.0 if scale is None else scale[row].numpy(force=True)
            return program.arguments(self._engine, setup(row), factors)

        refusal = np.concatenate(
            [self._refusal(part, solve_islanded) for part in samples.batches(256)]
        )
        best = self._blank(islanded=refusal == Status.ISLANDED)
        rows = np.flatnonzero(refusal == 0).tolist()
        with closing(solve_all(program.ipopt(max_iter), arguments, rows, workers)) as answers:
            bar = tqdm(rows, "Ipopt", unit="sample", disable=not progress, leave=False)
            for row, answer in zip(bar, answers, strict=True):
                best.iterations[row] = answer["iter_count"]
                best.infeasible[row] = answer["return_status"] == "Infeasible_Problem_Detected"
                if answer["success"]:
                    best.solved[row], best.cost[row] = True, answer["f"][0]
                    for name, values in program.point(answer).items():
                        getattr(best, name)[row] = values
                    for name, values in program.duals(answer, setup(row).topology).items():
                        best.duals[name][row] = values
        return best

    def _setup(self, samples: Samples, solve_islanded: bool) -> Setup:
        return self._engine.prepare(samples.on_host(), len(samples), solve_islanded)

    @np.errstate(invalid="ignore")
    def _refusal(self, samples: Samples, solve_islanded: bool) -> Ints:
        """(batch,): the status of a sample that Ipopt is not to try, otherwise 0."""
        setup = self._setup(samples, solve_islanded)
        given: Any = self._engine.tables.flows.circuit.completed(parameters_of(setup.inputs))
        *branches, gs, bs = given
        valid = np.isfinite(setup.inputs["pd"] + setup.inputs["qd"] + gs + bs).all(axis=1)
        valid &= physics.is_usable(*branches).all(axis=1)
        return np.where(valid, setup.refusal, Status.INVALID_INPUT)

    def _blank(self, islanded: Bools) -> Optimum:
        net, size = self._net, len(islanded)

        def unknown(width: int, *names: str) -> dict[str, Any]:
            return {name: np.full((size, width), np.nan) for name in names}

        return Optimum(
            np.full(size, np.nan),
            **unknown(net.n_gen, "pg", "qg") | unknown(net.n_bus, "vm", "va"),
            solved=np.zeros(size, bool),
            infeasible=np.zeros(size, bool),
            islanded=islanded,
            iterations=np.zeros(size, np.int64),
            duals=unknown(net.n_bus, "pd", "qd", "vm")
            | unknown(net.n_gen, "pg", "qg")
            | unknown(net.n_branch, *ENDS, "angle"),
        )
