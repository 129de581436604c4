"""From inputs to an operating point: `prepare`, then `solve`. All else is built on these two."""

from typing import Any

import numpy as np

from sable.arrays import (
    Array,
    Bools,
    Ints,
    beside,
    namespace,
    on_device,
    own_rows,
    take_rows,
    to_host,
)
from sable.backends.cpu import CpuBackend
from sable.backends.cpu.flows import CpuFlows
from sable.backends.seam import Backend, Batch, Conditions, Flows, Grid, Point, Solution, select
from sable.forking import cached_property
from sable.grid.circuit import circuit_of
from sable.grid.network import Network
from sable.grid.plants import Roles, plants_of, schedule
from sable.libraries import Bundle, mapped
from sable.solving.controls import Control, reactive, settle
from sable.solving.fallbacks import FROM_ANOTHER_START, Ladder, put_rows, unsolved
from sable.solving.inputs import OUTAGES, Inputs
from sable.solving.options import Options
from sable.solving.point import OperatingPoint, Setup
from sable.solving.slack import share_slack
from sable.solving.starts import Starts, Voltages
from sable.solving.tables import tables_of
from sable.solving.topology import Switchboard, free_coordinates
from sable.status import CONVERGED, Status

# Below this a solution is almost surely on the lower branch of the nose curve.
LOWEST_PLAUSIBLE_VM = 0.5

_BASE_CASE_ITERATIONS = 20


class Engine:
    """One grid, analysed once. Call its methods inside `backend.placement()`."""

    def __init__(self, net: Network, options: Options) -> None:
        self.net, self.options = net, options
        self.plants = plants_of(net.gens.bus)
        shares_slack = options.distributed_slack is not None
        self.switchboard = Switchboard(net, self.plants, shares_slack)
        intact = self.switchboard.intact
        self.grid = Grid(
            net.ybus, self.plants.bus, free_coordinates(intact.kind)[0], circuit_of(net)
        )
        roles, self.intact_balance = share_slack(
            net, self.plants, intact, options.distributed_slack
        )
        qg_range = reactive.fixed_output_range(net) if options.q_limits else None
        self.tables = tables_of(net, self.plants, roles, intact.energised, qg_range, shares_slack)
        case = (self.tables.case[name] for name in ("pg", "qg", "vg"))
        self.starts = Starts(net, intact, self.plants.bus, schedule(self.plants, roles, *case)[2])
        self._constants: dict[int, list[Any]] = {}
        for constant in (self.tables, self.starts.flat, self.starts.case):
            self.keep(constant)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.net, self.options)

    @cached_property
    def backend(self) -> Backend:
        """Made on first use, so that a pickled `Result` opens without its device."""
        if self.options.device == "cpu":
            return CpuBackend(self.grid, self.options.thread_count)
        from sable.backends.cuda import CudaBackend

        return CudaBackend(self.grid, self.options.device, self.options.linear_solver)

    @cached_property
    def ladder(self) -> Ladder:
        return Ladder(self.grid, self.backend, self.options.method)

    def flows(self, like: Array) -> Flows:
        """The backend's flows for arrays that are where `like` is."""
        tables = self.place(like, self.tables)
        if not on_device(like):
            return CpuFlows(tables.flows, self.options.thread_count)
        from sable.backends.cuda.flows import CudaFlows

        return CudaFlows(tables.flows, tables.at_ends)

    def keep(self, constant: Bundle) -> Bundle:
        """Mark host arrays that never change, so that `place` uploads them only once."""
        self._constants[id(constant)] = [constant, None]
        return constant

    def place(self, like: Array, bundle: Bundle) -> Bundle:
        """Arrays, or tuples and dicts of them, in the memory where `like` is."""
        kept = self._constants.get(id(bundle))
        if kept is None:
            return mapped(bundle, lambda array: beside(like, array))
        if on_device(like) and kept[1] is None:
            kept[1] = mapped(bundle, lambda array: beside(like, array))
        return kept[on_device(like)]  # type: ignore[no-any-return]

    @np.errstate(invalid="ignore", over="ignore")  # such rows end as INVALID_INPUT or DIVERGED
    def prepare(self, given: Inputs, size: int, solve_islanded: bool = False) -> Setup:
        """Work out what checked inputs mean, which includes the one search of the graph."""
        net, switchboard = self.net, self.switchboard
        values = {name: array for name, array in given.items() if name not in OUTAGES}
        home = next(filter(on_device, values.values()), None)
        tables, values = self.place(home, self.tables), self.place(home, values)
        inputs = tables.case | values
        zip_share = "zip_load" not in inputs and tables.zip_share is not None
        if zip_share:
            inputs["zip_load"] = tables.zip_load(inputs["pd"], inputs["qd"])

        topology = switchboard.after(given.get("outage"), given.get("gen_outage"), size)
        roles, balance, refusal = tables.roles, self.intact_balance, np.zeros(1, np.int8)
        if not switchboard.keeps_generators(topology):
            roles, balance = share_slack(net, self.plants, topology, self.options.distributed_slack)
            roles = self.place(home, roles)
            islanded = (switchboard.lost_buses(topology) & (net.bus_ids >= 0)).any(axis=1)
            if solve_islanded:
                islanded &= ~topology.energised.any(axis=1)  # nothing is left to solve
            refusal = islanded * Status.ISLANDED
        refusal = np.where(_invalid(values, roles), Status.INVALID_INPUT, refusal)
        return Setup(size, inputs, zip_share, topology, roles, balance, refusal)

    @np.errstate(invalid="ignore", over="ignore")
    def solve(self, setup: Setup, start: str | Voltages = "auto") -> OperatingPoint:
        """Solve from a named start or from earlier voltages, and let the controls settle."""
        solution = self._solve_admitted(setup, self._voltages(start, setup))
        doubtful = _doubtful(setup, solution)
        if isinstance(start, str) and start == "auto":
            self._retry_from_dc(setup, solution, doubtful)
        point = OperatingPoint(self, setup, solution, doubtful)
        if controls := self._controls(setup):
            point = settle(point, controls)
            point = point._replace(doubtful=_doubtful(setup, solution))
        return point

    def newton(
        self, setup: Setup, start: Voltages, common: bool = False, ladder: Ladder | None = None
    ) -> Solution:
        """Every power flow is solved here. `common` is the seam's `Batch.common_start`."""
        batch = self._batch(setup, start)._replace(common_start=common)
        solution = (ladder or self.ladder).solve(batch)
        if setup.limited is not None:  # exactly the limit, not the limit and a mismatch
            at_limit = beside(setup.limit_q, setup.limited != 0)
            solution.extra_q[...] = namespace(at_limit).where(
                at_limit, setup.limit_q, solution.extra_q
            )
        return solution

    def conditions(
        self,
        size: int,
        inputs: Inputs,
        kind: Ints | None,
        outage: Ints | None,
        limited: Ints | None,
    ) -> Conditions:
        """What the Jacobian depends on, from those parts of a `Setup`. None is the intact grid."""
        intact = kind is None or kind is self.switchboard.intact.kind
        free = self.grid.usually_free[None] if intact else free_coordinates(kind)
        if limited is not None:
            free = own_rows(free, size)
            free[:, self.plants.bus, 1] |= limited != 0
        outage = outage if outage is not None and outage.size else None
        return Conditions(free, zip_load=inputs.get("zip_load"), outage=outage)

    def conditions_of(self, setup: Setup) -> Conditions:
        kind, outage = setup.topology.kind, setup.topology.outage
        return self.conditions(setup.size, setup.inputs, kind, outage, setup.limited)

    def _controls(self, setup: Setup) -> list[Control]:
        if not self.options.q_limits:
            return []
        return [reactive.ReactiveLimits(self.net, self.plants, setup, self.options.q_limits)]

    def schedule(self, setup: Setup) -> tuple[Array, ...]:
        """Each plant's active power, fixed reactive power and voltage set point."""
        inputs = setup.inputs
        tables = self.place(inputs["pd"], self.tables)
        fixed = tables.fixed_output(inputs["qg"])
        p, q, set_point = schedule(tables.plants, setup.roles, inputs["pg"], fixed, inputs["vg"])
        return p, q if setup.limit_q is None else q + setup.limit_q, set_point

    def _batch(self, setup: Setup, start: Voltages) -> Batch:
        pd, qd = setup.inputs["pd"], setup.inputs["qd"]
        parts = *self.place(pd, start), *self.schedule(setup)
        va, vm, *generation = map(namespace(pd).ascontiguousarray, parts)
        point = Point(va, vm, self.conditions_of(setup))
        return Batch(setup.size, point, pd, qd, *generation, setup.balance)

    def _voltages(self, start: str | Voltages, setup: Setup) -> Voltages:
        """The start, with every slack at its stored angle."""
        if isinstance(start, Voltages):
            earlier = self.place(setup.inputs["pd"], start)
            voltages = self.starts.repaired(earlier, self.place(earlier.va, self._base_case))
        elif start == "dc":
            voltages = self.starts.dc(self.schedule(setup)[0], setup.inputs["pd"])
        elif start == "auto":
            voltages = self._base_case
        else:
            voltages = self.starts.flat if start == "flat" else self.starts.case
        return self.starts.anchored(voltages, setup.topology)

    @cached_property
    def _base_case(self) -> Voltages:
        """The case's own solution, or its stored voltages if it has no plausible one."""
        setup = self.prepare({}, 1)
        method = self.options.method._replace(max_iter=_BASE_CASE_ITERATIONS)
        ladder = Ladder(self.grid, self.backend, method)
        for start in ("case", "dc", "flat"):
            solution = self.newton(setup, self._voltages(start, setup), True, ladder)
            if solution.status[0] == CONVERGED and not _doubtful(setup, solution)[0]:
                return self.keep(Voltages(solution.va, solution.vm))
        return self.starts.case

    def _solve_admitted(self, setup: Setup, start: Voltages) -> Solution:
        """Solve the rows that are not refused."""
        topology, pd = setup.topology, setup.inputs["pd"]
        common = all(len(part) == 1 for part in (*start, topology.kind, topology.outage))
        if setup.size and not setup.refusal.any():
            return self.newton(setup, start, common)
        blank = Solution.empty(setup.size, self.net.n_bus, len(self.plants.bus))
        on_either = (namespace(pd).empty(part.shape) for part in blank[:4])
        solution = Solution(*on_either, *blank[4:])
        solution.status[:] = setup.refusal
        if len(rows := np.flatnonzero(solution.status == 0)):
            start = Voltages(*(take_rows(part, rows) for part in start))
            put_rows(solution, rows, self.newton(setup.take(rows), start, common))
        return solution

    def _retry_from_dc(self, setup: Setup, solution: Solution, doubtful: Bools) -> None:
        """Far from the base case, a scenario's own DC angles may lead to the operating point."""
        if not len(rows := np.flatnonzero(unsolved(solution) | doubtful)):
            return
        part = setup.take(rows)
        again = self.newton(part, self._voltages("dc", part))
        if len(won := np.flatnonzero((again.status == CONVERGED) & ~_doubtful(part, again))):
            put_rows(solution, rows[won], select(again, won))
            solution.fallback[rows[won]], doubtful[rows[won]] = FROM_ANOTHER_START, False


def _doubtful(setup: Setup, solution: Solution) -> Bools:
    doubtful = to_host(solution.vm.min(axis=1)) < LOWEST_PLAUSIBLE_VM
    doubtful &= solution.status == CONVERGED
    if doubtful.any():  # a bus without supply keeps its start, whatever that was
        low = to_host(solution.vm < LOWEST_PLAUSIBLE_VM) & setup.topology.energised
        doubtful &= low.any(axis=1)
    return doubtful


def _invalid(given: Inputs, roles: Roles) -> Bools:
    """(1|B,). The backends check the loads, where a pass of our own would be felt."""
    valid = None
    for name in given.keys() & {"pg", "qg", "vg"}:
        fits = namespace(given[name]).isfinite(given[name])
        if name == "vg":
            fits = fits & ((given[name] > 0) | (roles.sets_voltage == 0))
        valid = fits.all(axis=1) if valid is None else valid & fits.all(axis=1)
    return np.zeros(1, bool) if valid is None else ~to_host(valid)
