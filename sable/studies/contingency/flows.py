"""One grid's power flows in one task: with no outage, and then under its contingencies."""

from collections.abc import Sequence

import numpy as np

from sable.arrays import Array, Bools, Ints, namespace, on_device
from sable.forking import cached_property
from sable.result import Result, point_of
from sable.scenarios.contingencies import Contingency
from sable.solver import Solver, model_of, solve_quietly
from sable.solving.chronology import with_stated
from sable.solving.inputs import Inputs
from sable.solving.rows import fetched, placed, take_each
from sable.studies.contingency.sweep import ContingencySweep
from sable.studies.shared.dispatch import as_dispatched, before_own_outages
from sable.studies.sources import kept_on_device


class TaskFlows:
    """`given` holds the `scenarios`, and `contingencies` are those that `under` may be asked.

    If the `earlier` task had the same scenarios and solver, they are not solved again.
    """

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
        earlier: "TaskFlows | None" = None,
    ) -> None:
        self._solver, self._sweep, self._start = solver, sweep, start
        self._scenarios: range = scenarios
        self._dispatched: Inputs
        if earlier and earlier._solver is solver and earlier._scenarios == scenarios:
            self.intact, self._dispatched = earlier.intact, earlier._dispatched
        else:
            given = before_own_outages(solver, kept_on_device(solver, given), start)
            self.intact = solve_quietly(solver, start, True, **given)
            self._dispatched = as_dispatched(solver, given, self.intact)
        given = self._dispatched
        self.pd = given.get("pd", solver.net.pd)
        # A scenario that has no solution by itself has no contingencies to judge.
        self.solved = np.flatnonzero(point_of(self.intact).converged) if solved is None else solved
        self.numbers = scenarios.start + self.solved
        if any(sweep.contingencies[number].shunts for number in contingencies):
            given = with_stated(model_of(solver), fetched(given))
        if len(self.solved) < len(scenarios):
            given = take_each(given, self.solved)
        self._given = given

    def inputs(self, block: Sequence[int]) -> Inputs:
        """On the host: those of the `solved` scenarios under these contingencies, if any."""
        given = fetched(self._given)
        return self._sweep.inputs(self._solver.net, given, self.numbers, block) if block else given

    def under(self, block: Sequence[int]) -> Result:
        """All the `solved` scenarios under one of these contingencies after the other."""
        solver, given, loads = self._solver, self._given, {}
        listed = [self._sweep.contingencies[number] for number in block]
        changes_loads = any(each.upsets_balance or each.single_loads for each in listed)
        if on_device(self.intact.vm) and not changes_loads:
            loads = {name: _repeated(each, len(block)) for name, each in self._loads.items()}
            given = {name: each for name, each in given.items() if name not in loads}
        inputs = self._sweep.inputs(solver.net, fetched(given), self.numbers, block) | loads
        upsets = upsets_balance(self._sweep.contingencies, block, len(self.solved))
        return solve_quietly(solver, self._start, True, upsets, **kept_on_device(solver, inputs))

    @cached_property
    def _loads(self) -> Inputs:
        """On the device, where they serve every contingency that leaves them as they are."""
        loads = {name: each for name, each in self._given.items() if name in ("pd", "qd")}
        return placed(self.intact.vm, loads)


def _repeated(values: Array, times: int) -> Array:
    """As in `ContingencySweep.inputs`."""
    if len(values) == 1 or times == 1:
        return values
    return namespace(values).concatenate([values] * times)


def upsets_balance(listed: Sequence[Contingency], block: Sequence[int], scenarios: int) -> Bools:
    """For each row of `ContingencySweep.inputs`."""
    upsets = np.array([listed[number].upsets_balance for number in block])
    return upsets[:1] if (upsets == upsets[0]).all() else np.repeat(upsets, scenarios)
