"""From a solve's inputs to its raw outcome. `Solver` and the torch layer are both built on this."""

from typing import NamedTuple

import numpy as np

from sable.arguments import one_of
from sable.arrays import Array, Bools, Ints, beside, namespace, to_host
from sable.backends.cpu import CpuBackend
from sable.backends.seam import Backend, Balance, Batch, Conditions, Grid, Point, Solution, select
from sable.grid.circuit import circuit_of
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles, plants_of, schedule
from sable.solving import limits
from sable.solving.fallbacks import FROM_ANOTHER_START, Ladder, put_rows, unsolved
from sable.solving.inputs import Inputs, gather_inputs
from sable.solving.options import Options
from sable.solving.slack import share_slack
from sable.solving.starts import Starts, Voltages
from sable.solving.topology import Switchboard, Topology
from sable.status import CONVERGED, Status

# Below this a solution is almost surely on the lower branch of the nose curve.
LOWEST_PLAUSIBLE_VM = 0.5

_BASE_CASE_ITERATIONS = 20


class Outcome(NamedTuple):
    """A solved batch. Failed rows and buses without supply hold anything in `solution`."""

    solution: Solution
    conditions: Conditions
    """With the final bus types."""
    balance: Balance | None
    topology: Topology
    plants: Plants
    roles: Roles
    qg: Array
    """The fixed reactive outputs as used: within their limits if those are enforced."""
    limited: Ints | None
    """(B, n_plant), as `limits.enforce` gives it."""
    lost: Bools
    """(1|B, n_bus): buses that an outage cut off."""


class Engine:
    """One grid, analysed once. Call its methods inside `backend.placement()`."""

    def __init__(self, net: Network, options: Options) -> None:
        self.net, self.options = net, options
        if options.q_limits:
            limits.check_ranges(net)
        self.plants = plants_of(net.gens.bus)
        self.switchboard = Switchboard(net, self.plants, options.distributed_slack is not None)
        intact = self.switchboard.intact
        grid = Grid(net.ybus, self.plants.bus, intact.free[0], circuit_of(net))
        self.backend = _make_backend(grid, options)
        self.ladder = Ladder(grid, self.backend, options.method)
        self.intact_slack = share_slack(net, self.plants, intact, options.distributed_slack)
        case = net.pg[None], net.gens.qg[None], net.vg[None]
        set_point = schedule(self.plants, self.intact_slack[0], *case)[2]
        self.starts = Starts(net, intact, self.plants.bus, set_point)
        self._base: Voltages | None = None

    @np.errstate(invalid="ignore", over="ignore")  # such rows end as INVALID_INPUT or DIVERGED
    def solve(self, inputs: Inputs, start: str | Voltages, solve_islanded: bool) -> Outcome:
        net, options = self.net, self.options
        topology = self.switchboard.after(inputs.outage, inputs.gen_outage, inputs.size)
        roles, balance = self.intact_slack
        if topology is not self.switchboard.intact:
            roles, balance = share_slack(net, self.plants, topology, options.distributed_slack)
        invalid = _invalid_generator_inputs(inputs, roles)
        if options.q_limits:
            low, high = (beside(inputs.qg, limit) for limit in limits.fixed_output_range(net))
            inputs = inputs._replace(qg=inputs.qg.clip(low, high))
        batch = self._batch(inputs, topology, roles, balance)
        batch = self._started(batch, self._voltages(start, batch), topology)

        lost = self.switchboard.lost_buses(topology)
        islanded = (lost & (net.bus_ids >= 0)).any(axis=1)
        if one_of("solve_islanded", solve_islanded, (False, True)):
            islanded &= (topology.reference < 0).all(axis=1)  # nothing is left to solve
        refusal = np.where(invalid, Status.INVALID_INPUT, islanded * Status.ISLANDED)
        solution = self._solve_admitted(batch, np.broadcast_to(refusal, inputs.size))
        if isinstance(start, str) and start == "auto":
            self._retry_from_dc(batch, topology, solution)

        conditions, limited = batch.start.conditions, None
        if options.q_limits:
            reversible = options.q_limits == "reversible"
            ranges = limits.plant_limits(net, self.plants, topology, roles, reversible)
            limited = limits.enforce(self.ladder, batch, solution, ranges)
            conditions = limits.with_limited(conditions, self.plants.bus, limited)
        return Outcome(
            solution, conditions, balance, topology, self.plants, roles, inputs.qg, limited, lost
        )

    def conditions(self, topology: Topology, zip_load: Array | None) -> Conditions:
        intact = topology.kind is self.switchboard.intact.kind
        free = self.ladder.grid.usually_free[None] if intact else topology.free
        return Conditions(
            free, topology.patches, zip_load, topology.patches and topology.patches.branch
        )

    def _batch(
        self, inputs: Inputs, topology: Topology, roles: Roles, balance: Balance | None
    ) -> Batch:
        def move(table: Array) -> Array:
            return beside(inputs.pd, table)

        generation = schedule(
            self.plants.moved(move), roles.moved(move), inputs.pg, inputs.qg, inputs.vg
        )
        p, q, set_point = map(namespace(inputs.pd).ascontiguousarray, generation)
        start = Point(*self.starts.flat, self.conditions(topology, inputs.zip_load))
        return Batch(inputs.size, start, inputs.pd, inputs.qd, p, q, set_point, balance)

    def _voltages(self, start: str | Voltages, batch: Batch) -> Voltages:
        if isinstance(start, Voltages):
            return self.starts.repaired(start, self._base_case())
        if start == "dc":
            return self.starts.dc(batch)
        if start == "auto":
            return self._base_case()
        return self.starts.flat if start == "flat" else self.starts.case

    def _started(self, batch: Batch, voltages: Voltages, topology: Topology) -> Batch:
        xp = namespace(batch.pd)
        va, vm = (
            xp.ascontiguousarray(beside(batch.pd, part))
            for part in self.starts.anchored(voltages, topology)
        )
        common = topology.patches is None and len(va) == len(vm) == len(topology.kind) == 1
        return batch._replace(start=batch.start._replace(va=va, vm=vm), common_start=common)

    def _base_case(self) -> Voltages:
        """The case's own solution, or its stored voltages if it has no plausible one."""
        if self._base is None:
            self._base = self._solve_base_case()
        return self._base

    def _solve_base_case(self) -> Voltages:
        intact = self.switchboard.intact
        batch = self._batch(gather_inputs(self.net, self.backend, 1), intact, *self.intact_slack)
        method = self.options.method._replace(max_iter=_BASE_CASE_ITERATIONS)
        ladder = Ladder(self.ladder.grid, self.backend, method)
        for start in ("case", "dc", "flat"):
            solution = ladder.solve(self._started(batch, self._voltages(start, batch), intact))
            if _plausible(solution)[0]:
                return Voltages(solution.va, solution.vm)
        return self.starts.case

    def _solve_admitted(self, batch: Batch, refusal: Ints) -> Solution:
        """Solve the rows whose `refusal` is 0; the others take it as their status."""
        if batch.size and not refusal.any():
            return self.ladder.solve(batch)
        blank = Solution.empty(batch.size, self.net.n_bus, len(self.plants.bus))
        va, vm, extra_p, extra_q = (beside(batch.pd, part) for part in blank[:4])
        solution = blank._replace(va=va, vm=vm, extra_p=extra_p, extra_q=extra_q)
        solution.status[:] = refusal
        if len(rows := np.flatnonzero(refusal == 0)):
            put_rows(solution, rows, self.ladder.solve(select(batch, rows)))
        return solution

    def _retry_from_dc(self, batch: Batch, topology: Topology, solution: Solution) -> None:
        """Far from the base case, a scenario's own DC angles may lead to the operating point."""
        doubtful = (solution.status == CONVERGED) & ~_plausible(solution)
        if not len(rows := np.flatnonzero(unsolved(solution) | doubtful)):
            return
        part = select(batch, rows)
        part = self._started(part, self.starts.dc(part), topology.select(rows))
        again = self.ladder.solve(part._replace(common_start=False))
        if len(won := np.flatnonzero(_plausible(again))):
            put_rows(solution, rows[won], select(again, won))
            solution.fallback[rows[won]] = FROM_ANOTHER_START


def _plausible(solution: Solution) -> Bools:
    high_enough = to_host(solution.vm.min(axis=1)) >= LOWEST_PLAUSIBLE_VM
    return np.asarray((solution.status == CONVERGED) & high_enough)


def _make_backend(grid: Grid, options: Options) -> Backend:
    if options.device == "cpu":
        return CpuBackend(grid, options.thread_count)
    from sable.backends.cuda import CudaBackend

    return CudaBackend(grid, options.device, options.linear_solver)


def _invalid_generator_inputs(inputs: Inputs, roles: Roles) -> Bools:
    """(1|B,). The backends check the loads, where a pass of our own would be felt."""
    xp = namespace(inputs.vg)
    vg_fits = xp.isfinite(inputs.vg) & (
        (inputs.vg > 0) | beside(inputs.vg, roles.sets_voltage == 0)
    )
    valid = vg_fits.all(axis=1) & xp.isfinite(inputs.pg).all(axis=1)
    return ~to_host(valid & xp.isfinite(inputs.qg).all(axis=1))
