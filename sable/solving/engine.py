"""From inputs to an operating point: `prepare`, then `solve`. All else is built on these two."""

from typing import Any

import numpy as np

from sable.arrays import (
    Array,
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
from sable.backends.seam import Backend, Batch, Conditions, Flows, Grid, Point, Solution
from sable.forking import cached_property
from sable.grid.circuit import circuit_of
from sable.grid.network import Network
from sable.grid.plants import beside_slack, plants_of, schedule
from sable.grid.regulators import Regulators
from sable.grid.resolution import working_tolerance
from sable.libraries import Bundle, mapped
from sable.solving.base_case import solve_base_case
from sable.solving.compensators import with_varying_output
from sable.solving.controls import Control, active, reactive, settle, shortcut
from sable.solving.controls.positions import solve_with_devices
from sable.solving.fallbacks import Ladder, blank_solution, continued, put_rows
from sable.solving.followers import followers_of
from sable.solving.implicit import Jacobian
from sable.solving.inputs import OUTAGES, Inputs, parameters_of
from sable.solving.linearised import Linearised
from sable.solving.options import Options
from sable.solving.plausibility import Reviewer, judge, judge_settled
from sable.solving.point import OperatingPoint, Setup
from sable.solving.regulation.groups import Groups, members_of
from sable.solving.regulation.jacobian import RegulatedJacobian
from sable.solving.regulation.power_flow import RegulatedFlow
from sable.solving.regulation.schur import Shared, shared_of
from sable.solving.slack import changed_roles, share_slack
from sable.solving.starts import Starts, Voltages
from sable.solving.tables import tables_of
from sable.solving.topology import Switchboard
from sable.solving.validity import check_branches, invalid_rows
from sable.status import INVALID_INPUT, Status

_OWN_ITERATIONS = 20


class Engine:
    """One grid, analysed once. Call its methods inside `backend.placement()`."""

    def __init__(self, net: Network, options: Options) -> None:
        self.net, self.options = net, options
        self.plants = plants_of(net.gens.bus)
        if options.q_limits:
            self.plants = self.plants._replace(beside_slack=beside_slack(net.gens))
        self.members = members_of(net, self.plants)
        shares_slack = options.distributed_slack is not None
        self.switchboard = Switchboard(net, self.plants, shares_slack)
        intact = self.switchboard.intact
        circuit = circuit_of(net)
        usually_free = self.switchboard.free_coordinates(intact.kind)[0]
        self.grid = Grid(net.ybus, self.plants.bus, usually_free, circuit)
        roles, self.intact_balance = share_slack(
            net, self.plants, intact, options.distributed_slack
        )
        qg_range = reactive.fixed_output_range(net) if options.q_limits else None
        self.tables = tables_of(
            net, circuit, self.plants, roles, intact.energised, qg_range, shares_slack, self.members
        )
        if options.controls:
            settings, followers = self.regulators.settings, followers_of(self.regulators)
            self.tables = self.tables._replace(settings=settings, followers=followers)
        if options.p_limits and options.distributed_slack is not None:
            pg_range = active.active_range(net, options.distributed_slack)
            self.tables = self.tables._replace(pg_range=pg_range)
        pg, qg, vg = (self.tables.case[name] for name in ("pg", "qg", "vg"))
        self._case_schedule = schedule(self.plants, roles, pg, self.tables.fixed_output(qg), vg)
        self.starts = Starts(net, intact, self.plants.bus, self._case_schedule[2])
        self._takes_shortcut = shortcut.applies(self)
        self._constants: dict[int, list[Any]] = {}
        starts = self.starts.flat, self.starts.case, self.starts.anchors
        for constant in (self.tables, self._case_schedule, *starts):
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
        tol = working_tolerance(self.net, self.options.tol)
        return Ladder(self.grid, self.backend, self.options.method._replace(tol=tol))

    @cached_property
    def own_ladder(self) -> Ladder:
        """For the solves that Sable makes of its own accord, which `max_iter` does not bound."""
        method = self.ladder.method._replace(max_iter=_OWN_ITERATIONS)
        return Ladder(self.grid, self.backend, method)

    @cached_property
    def reviewer(self) -> Reviewer:
        """Judges from the base case, or from the idle grid if that has no solution."""
        return Reviewer(self, self._base_case) if self._base_case else self.idle_reviewer

    @cached_property
    def idle_reviewer(self) -> Reviewer:
        return Reviewer(self, self.starts.idle)

    @cached_property
    def regulators(self) -> Regulators:
        return Regulators(self.net)

    def flows(self, like: Array) -> Flows:
        """The backend's flows for arrays that are where `like` is."""
        tables = self.place(like, self.tables)
        if not on_device(like):
            return CpuFlows(tables.flows, self.options.thread_count)
        from sable.backends.cuda.flows import CudaFlows

        return CudaFlows(tables.flows)

    def expect_batches(self) -> None:
        """Say that small calls will be too few to repay compiling code of their own."""
        if isinstance(self.backend, CpuBackend):
            self.backend.tiling.expects_batches = True

    def keep(self, constant: Bundle) -> Bundle:
        """Mark host arrays that never change, so that `place` uploads them only once."""
        self._constants[id(constant)] = [constant, None]
        return constant

    def place(self, like: Array, bundle: Bundle) -> Bundle:
        """Arrays, or tuples and dicts of them, in the memory where `like` is."""
        kept = self._constants.get(id(bundle))
        if kept is None:
            return mapped(bundle, lambda array: beside(like, array))
        if not on_device(like):
            return bundle
        if kept[1] is None:
            kept[1] = mapped(bundle, lambda array: beside(like, array))
        return kept[1]  # type: ignore[no-any-return]

    @np.errstate(invalid="ignore", over="ignore")  # such rows end as INVALID_INPUT or DIVERGED
    def prepare(self, given: Inputs, size: int, solve_islanded: bool = False) -> Setup:
        """Work out what checked inputs mean, which includes the one search of the graph."""
        net, switchboard = self.net, self.switchboard
        values = {name: array for name, array in given.items() if name not in OUTAGES}
        home = next(filter(on_device, values.values()), None)
        tables = self.tables
        if home is not None:
            tables, values = self.place(home, tables), self.place(home, values)
        inputs = tables.case | values
        zip_share = "zip_load" not in inputs and tables.zip_share is not None
        if zip_share:
            inputs["zip_load"] = tables.zip_load(inputs["pd"], inputs["qd"])

        check_branches(net, tables, values)
        closed = to_host(values["closed"] != 0) if "closed" in values else None
        topology = switchboard.after(given.get("outage"), given.get("gen_outage"), size, closed)
        roles, balance = tables.roles, self.intact_balance
        refusal: Ints = np.zeros(1, np.int8)
        if not switchboard.keeps_generators(topology):
            if (weights := self.options.distributed_slack) is None:
                intact, usual = switchboard.intact, self.tables.roles
                roles = changed_roles(net.gens, self.plants, topology, intact, usual)
            else:
                roles, balance = share_slack(net, self.plants, topology, weights)
            roles = self.place(home, roles)
            islanded = (switchboard.lost_buses(topology) & (net.bus_ids >= 0)).any(axis=1)
            if solve_islanded:
                islanded &= ~topology.energised.any(axis=1)  # nothing is left to solve
            refusal = np.asarray(islanded * Status.ISLANDED)
        invalid = invalid_rows(values, roles)
        if invalid is not None and (not on_device(invalid) or refusal.any()):
            refusal, invalid = np.where(to_host(invalid), INVALID_INPUT, refusal), None
        groups = self.members.groups(topology.running, topology.reference) if self.members else None
        parts = size, inputs, zip_share, topology, roles, balance, refusal
        apart = len(topology.kind) > 1 or len(topology.outage) > 1
        return Setup(*parts, groups=groups, invalid=invalid, switched_apart=apart)

    @np.errstate(invalid="ignore", over="ignore")
    def solve(self, setup: Setup, start: str | Voltages = "auto") -> OperatingPoint:
        """Solve from a named start or from earlier voltages, and let the controls settle."""
        if isinstance(self.backend, CpuBackend):
            self.backend.tiling.call.size = setup.size
        if self.options.controls:
            return solve_with_devices(self, setup, start)
        return self.solve_at_positions(setup, start)

    def solve_at_positions(self, setup: Setup, start: str | Voltages) -> OperatingPoint:
        """As `solve`, but no tap changer or switched shunt moves."""
        voltages = self.voltages(start, setup)
        common = _is_common(start, voltages, setup)
        solve = shortcut.solve if self._takes_shortcut and setup.size else Engine.solve_in_rounds
        return solve(self, setup, start, voltages, common)

    def solve_in_rounds(
        self, setup: Setup, start: str | Voltages, voltages: Voltages, common: bool
    ) -> OperatingPoint:
        """From the `voltages` of this start, and then again whenever a control has moved."""
        solution = self._solve_admitted(setup, voltages, common)
        point = OperatingPoint(self, setup, solution, judge(self, setup, solution, start))
        if controls := self._controls(setup):
            point = settle(point._replace(setup=self.unlimited(setup)), controls)
            point.doubtful[:] = judge_settled(point)
        return point

    def solve_from(
        self, setup: Setup, earlier: Solution, rows: Ints, ladder: Ladder | None = None
    ) -> Solution:
        """Go on from these rows of an earlier solution."""
        return continued(
            self.newton(setup, Voltages.of(earlier, rows), ladder=ladder), earlier, rows
        )

    def newton(
        self, setup: Setup, start: Voltages, common: bool = False, ladder: Ladder | None = None
    ) -> Solution:
        """Every power flow but those of `shortcut`. `common` is `Batch.common_start`."""
        batch, ladder = self.batch(setup, start, common), ladder or self.ladder
        if self.members and setup.groups:
            equations = self.members.equations(setup.groups, setup.limited)
            solution = RegulatedFlow(self.members, ladder, batch, equations).solve(self._schur)
        else:
            solution = ladder.solve(batch)
        reactive.put_at_limits(self, setup, solution)
        return solution

    def regulated(self, inner: Linearised, groups: Groups | None, limited: Ints | None) -> Jacobian:
        """The Jacobian with remote regulation, if there is any."""
        if not (self.members and groups):
            return inner
        equations = self.members.equations(groups, limited)
        return RegulatedJacobian(inner, self.members, equations, self._schur)

    @cached_property
    def _schur(self) -> Shared:
        return shared_of(self)

    def conditions(
        self,
        size: int,
        inputs: Inputs,
        kind: Ints | None,
        outage: Ints | None,
        limited: Ints | None,
    ) -> Conditions:
        """What the Jacobian depends on, from those parts of a `Setup`. None is the intact grid."""
        if kind is None or kind is self.switchboard.intact.kind:
            free = self.grid.usually_free[None]
        else:
            free = self.switchboard.free_coordinates(kind)
        if limited is not None:
            free = own_rows(free, size)
            free[:, self.plants.bus, 1] |= limited != 0
        outage = outage if outage is not None and outage.size else None
        return Conditions(free, inputs.get("zip_load"), outage, parameters_of(inputs))

    def conditions_of(self, setup: Setup) -> Conditions:
        kind, outage = setup.topology.kind, setup.topology.outage
        conditions = self.conditions(setup.size, setup.inputs, kind, outage, setup.limited)
        if setup.limited is None or self.tables.varying_limits is None:
            return conditions
        tables = self.place(setup.limit_q, self.tables)
        limited = self.place(setup.limit_q, setup.limited)
        zip_load = with_varying_output(conditions.zip_load, tables, setup.roles, limited)
        return conditions._replace(zip_load=zip_load)

    def _controls(self, setup: Setup) -> list[Control]:
        controls = reactive.limit_controls(self, setup) if self.tables.has_limits() else []
        if self.tables.pg_range is None:
            return controls
        # Once more at the end, as reversible limits change the losses without a further round.
        sharing = active.ActiveLimits(self, setup)
        return [sharing, *controls, sharing] if controls else [sharing]

    def unlimited(self, setup: Setup) -> Setup:
        """With arrays in which the controls note what is at a limit."""
        if self.tables.pg_range is not None:
            setup = active.with_own_shares(setup)
        if not self.tables.has_limits():
            return setup
        limited = np.zeros((setup.size, len(self.plants.bus)), np.int8)
        limit_q = namespace(setup.inputs["pd"]).zeros(limited.shape)
        return setup._replace(limited=limited, limit_q=limit_q)

    def schedule(self, setup: Setup) -> tuple[Array, ...]:
        """Each plant's active power, fixed reactive power and voltage set point."""
        inputs = setup.inputs
        tables = self.place(inputs["pd"], self.tables)
        pg, qg, vg, case = inputs["pg"], inputs["qg"], inputs["vg"], tables.case
        as_in_case = pg is case["pg"] and qg is case["qg"] and vg is case["vg"]
        if as_in_case and setup.roles.running is tables.roles.running and setup.p_limited is None:
            p, q, set_point = self.place(pg, self._case_schedule)
        else:
            pg = tables.scheduled(pg, self.place(pg, setup.p_limited))
            p, q, set_point = schedule(tables.plants, setup.roles, pg, tables.fixed_output(qg), vg)
        if self.members and setup.groups:
            set_point = self.members.with_targets(set_point, setup.groups, vg)
        return p, q if setup.limit_q is None else q + setup.limit_q, set_point

    def batch(self, setup: Setup, start: Voltages, common: bool = False) -> Batch:
        pd, qd = setup.inputs["pd"], setup.inputs["qd"]
        parts = *self.place(pd, start), *self.schedule(setup)
        va, vm, p, q, set_point = map(namespace(pd).ascontiguousarray, parts)
        if setup.invalid is not None:  # a backend gives INVALID_INPUT to a scenario with a NaN
            p = namespace(p).where(setup.invalid[:, None], np.nan, p)
        point = Point(va, vm, self.conditions_of(setup))
        return Batch(
            setup.size, point, pd, qd, p, q, set_point, setup.balance, common, setup.switched_apart
        )

    def voltages(self, start: str | Voltages, setup: Setup) -> Voltages:
        """The start, with every slack at its stored angle."""
        if isinstance(start, Voltages):
            base = self._base_case or self.starts.case
            earlier = self.place(setup.inputs["pd"], start)
            voltages = self.starts.repaired(earlier, self.place(earlier.va, base))
        elif start == "dc":
            voltages = self.starts.dc(self.schedule(setup)[0], setup.inputs["pd"])
        elif start == "auto":
            voltages = self._base_case or self.starts.case
        else:
            voltages = self.starts.flat if start == "flat" else self.starts.case
        shift, intact = setup.inputs.get("shift"), self.switchboard.intact
        if shift is None and setup.topology.kind is intact.kind and id(voltages) in self._constants:
            return voltages  # the engine's own starts are made for this very grid
        # A start for each scenario would cost the whole batch its shared factors, so with a shift
        # for each, "auto" leaves the turning to the second attempt.
        turning = ("dc", "case", "auto") if shift is None or len(shift) == 1 else ("dc", "case")
        if isinstance(start, str) and start in turning:
            voltages = self.starts.turned(voltages, shift)
        if on_device(voltages.va) and setup.topology.kind is intact.kind:
            # Turning costs less there than finding out whether it is needed.
            return self.place(voltages.va, self.starts.anchors).applied(voltages)
        return self.starts.anchored(voltages, setup.topology)

    @cached_property
    def _base_case(self) -> Voltages | None:
        found = solve_base_case(self)
        return found and self.keep(found)

    def _solve_admitted(self, setup: Setup, start: Voltages, common: bool) -> Solution:
        """Solve the rows that are not refused."""
        if setup.size and not np.count_nonzero(setup.refusal):
            return self.newton(setup, start, common)
        solution = blank_solution(self.grid, setup.size, setup.inputs["pd"])
        solution.status[:] = setup.refusal
        if len(rows := np.flatnonzero(solution.status == 0)):
            start = Voltages(*(take_rows(part, rows) for part in start))
            admitted = self._simplified(setup, rows).take(rows)
            put_rows(solution, rows, self.newton(admitted, start, common))
        return solution

    def _simplified(self, setup: Setup, rows: Ints) -> Setup:
        """With the intact grid's buses and roles, if they are right for these rows."""
        topology, intact = setup.topology, self.switchboard.intact
        if setup.balance or setup.groups:  # these depend on the islands too
            return setup
        pairs = (topology.kind, intact.kind), (topology.running, intact.running)
        if any((take_rows(own, rows) != usual).any() for own, usual in pairs):
            return setup
        roles = self.place(setup.inputs["pd"], self.tables).roles
        return setup._replace(topology=intact._replace(outage=topology.outage), roles=roles)


def _is_common(start: str | Voltages, voltages: Voltages, setup: Setup) -> bool:
    """Whether all scenarios were given one start, of which `voltages` are the anchored form."""
    if setup.switched_apart:  # one scenario's new slack gives all the others a row too
        if isinstance(start, str):
            return start != "dc"
        voltages = start
    return len(voltages.va) == len(voltages.vm) == 1
