"""One grid's power flows in one task: with no outage, and then under its contingencies."""

from collections.abc import Sequence

import numpy as np

from sable.arrays import Bools, Ints
from sable.result import Result
from sable.scenarios.contingencies import Contingency
from sable.solver import Solver, model_of, solve_quietly
from sable.solving.chronology import with_stated
from sable.solving.inputs import Inputs
from sable.studies.contingency.sweep import ContingencySweep
from sable.studies.shared.dispatch import as_dispatched, before_own_outages


class TaskFlows:
    """`given` holds the `scenarios`, and `contingencies` are those that `under` may be asked."""

    intact: Result
    solved: Ints
    """The positions of the scenarios that are solved under the contingencies."""

    def __init__(
        self,
        solver: Solver,
        sweep: ContingencySweep,
        start: str,
        given: Inputs,
        scenarios: range,
        contingencies: Sequence[int],
        solved: Ints | None = None,
    ) -> None:
        self._solver, self._sweep, self._start = solver, sweep, start
        given = before_own_outages(solver, given, start)
        self.intact, self.pd = (
            solve_quietly(solver, start, True, **given),
            given.get("pd", solver.net.pd),
        )
        # A scenario that has no solution by itself has no contingencies to judge.
        self.solved = np.flatnonzero(self.intact.converged) if solved is None else solved
        self.numbers = scenarios.start + self.solved
        given = as_dispatched(solver, given, self.intact)
        if any(sweep.contingencies[number].shunts for number in contingencies):
            given = with_stated(model_of(solver), given)
        if len(self.solved) < len(scenarios):
            given = {n: each if len(each) == 1 else each[self.solved] for n, each in given.items()}
        self._given = given

    def under(self, block: Sequence[int]) -> Result:
        """All the `solved` scenarios under one of these contingencies after the other."""
        inputs = self._sweep.inputs(self._solver.net, self._given, self.numbers, block)
        upsets = upsets_balance(self._sweep.contingencies, block, len(self.solved))
        return solve_quietly(self._solver, self._start, True, upsets, **inputs)


def upsets_balance(listed: Sequence[Contingency], block: Sequence[int], scenarios: int) -> Bools:
    """For each row of `ContingencySweep.inputs`."""
    upsets = np.array([listed[number].upsets_balance for number in block])
    return upsets[:1] if (upsets == upsets[0]).all() else np.repeat(upsets, scenarios)
