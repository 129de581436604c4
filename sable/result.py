"""The answers for one batch."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import numpy as np

from sable.arguments import whole_number
from sable.arrays import (
    Array,
    Bools,
    Ints,
    beside,
    device_of,
    namespace,
    on_device,
    own_rows,
    to_host,
)
from sable.backends.cpu.flows import flows_and_loading
from sable.errors import ConvergenceError, ConvergenceWarning, some_of, warn
from sable.forking import cached_property
from sable.grid.flows import FlowTables, branch_flows, flow_tables, squared_loadings
from sable.grid.network import Network
from sable.grid.plants import active_outputs, reactive_outputs
from sable.grid.tables import BusKind
from sable.solving.engine import LOWEST_PLAUSIBLE_VM, Outcome
from sable.solving.inputs import Inputs
from sable.solving.reporting import describe_failures, unit_hint, warn_of_low_voltage
from sable.status import CONVERGED

Field = TypeVar("Field")


def _computed_later(compute: Callable[["Result"], Field]) -> Callable[["Result"], Field]:
    """By then another device may be current. Failed rows hold anything, and must not warn."""

    @wraps(compute)
    def in_place(result: "Result") -> Field:
        with device_of(result.vm), np.errstate(all="ignore"):
            return compute(result)

    return in_place


class Result:
    """What `Solver.solve` returns: per unit and radians, batch first, in the case's row order.

    A scenario that failed is NaN in every physical quantity. A bus that an outage left without
    supply has NaN voltage, and its generators and branches carry zero. The arrays live where
    the inputs did, on the host or on the device.
    """

    net: Network
    va: Array
    """(batch, n_bus)"""
    vm: Array
    """(batch, n_bus)"""
    status: Array
    """(batch,) `Status` values."""
    converged: Array
    """(batch,)"""
    iterations: Array
    """(batch,): steps of the last attempt, summed over the rounds of reactive limits."""
    mismatch: Array
    """(batch,): the largest power mismatch at the last step."""
    fallback: Array
    """(batch,): 0 where the first attempt served, otherwise which later one did."""
    lost_load: Array
    """(batch,): active load at the buses that an outage cut off."""
    lost_generation: Array
    """(batch,): scheduled active power of the generators at those buses."""

    def __init__(self, net: Network, inputs: Inputs, outcome: Outcome, threads: int) -> None:
        solution = outcome.solution
        self.net, self._outcome, self._threads = net, outcome, threads
        self.va, self.vm = solution.va, solution.vm
        self._failed = np.flatnonzero(solution.status != CONVERGED)
        self.status, self.converged, self.iterations, self.mismatch = map(
            self._place,
            (solution.status, solution.status == CONVERGED, solution.iterations, solution.mismatch),
        )
        self.fallback = self._place(solution.fallback)
        # Fields computed on first use must not see later changes to the caller's arrays.
        self._pg, self._qg, self._outage = inputs.pg.copy(), outcome.qg.copy(), inputs.outage
        self.lost_load = self._total(inputs.pd, outcome.lost)
        self.lost_generation = self._total(inputs.pg, outcome.topology.stranded)
        self._problem = ""
        if len(self._failed):
            hint = unit_hint(net, inputs, solution.status)
            self._problem = describe_failures(solution.status) + hint

        isolated = np.flatnonzero(net.buses.kind == BusKind.ISOLATED)
        for values, stored in ((self.va, net.buses.va), (self.vm, net.buses.vm)):
            values[:, self._place(isolated)] = self._place(stored[isolated])
            if outcome.lost.any():
                values[self._place(outcome.lost)] = np.nan
            self._blank_failures(values)

    def __len__(self) -> int:
        return len(self.status)

    def __repr__(self) -> str:
        return f"<Result {self.net.name}: {len(self) - len(self._failed)} of {len(self)} converged>"

    def raise_for_status(self) -> None:
        """Raise `ConvergenceError` unless every scenario converged."""
        if self._problem:
            raise ConvergenceError(self._problem, self)

    @cached_property
    @_computed_later
    def pg(self) -> Array:
        """(batch, n_gen)"""
        plants, roles = (
            self._outcome.plants.moved(self._place),
            self._outcome.roles.moved(self._place),
        )
        extra = self._outcome.solution.extra_p
        return self._blank_failures(active_outputs(plants, roles, self._pg, extra))

    @cached_property
    @_computed_later
    def qg(self) -> Array:
        """(batch, n_gen)"""
        plants, roles = (
            self._outcome.plants.moved(self._place),
            self._outcome.roles.moved(self._place),
        )
        extra = self._outcome.solution.extra_q
        return self._blank_failures(reactive_outputs(plants, roles, self._qg, extra))

    @property
    def pf(self) -> Array:
        """(batch, n_branch): active power into the from end."""
        return self._flows[0]

    @property
    def qf(self) -> Array:
        """(batch, n_branch): reactive power into the from end."""
        return self._flows[1]

    @property
    def pt(self) -> Array:
        """(batch, n_branch): active power into the to end."""
        return self._flows[2]

    @property
    def qt(self) -> Array:
        """(batch, n_branch): reactive power into the to end."""
        return self._flows[3]

    @property
    def loading(self) -> Array:
        """(batch, n_branch): the fuller end over its rating, so 1 is full; 0 with no rating."""
        return self._flows[4]

    @cached_property
    def energised(self) -> Array:
        """(batch, n_bus): connected to a slack. From the graph, so it holds for ISLANDED too."""
        return self._place(own_rows(self._outcome.topology.reference >= 0, len(self)))

    def lost_buses(self, scenario: int) -> Ints:
        """The labels of the buses that this scenario's outage cut off."""
        row = whole_number("scenario", scenario, least=-len(self), most=len(self) - 1)
        lost = np.broadcast_to(self._outcome.lost, self.vm.shape)[row]
        labels: Ints = self.net.bus_ids[lost & (self.net.bus_ids >= 0)]
        return labels

    @cached_property
    def q_limited(self) -> Array:
        """(batch, n_bus): 1 at the upper reactive limit, -1 at the lower, otherwise 0."""
        side = np.zeros(self.vm.shape, np.int8)
        if self._outcome.limited is not None:
            side[:, self._outcome.plants.bus] = self._outcome.limited
            side[self._failed] = 0
        return self._place(side)

    @cached_property
    @_computed_later
    def _flows(self) -> list[Array]:
        branches, tables = self.net.branches, flow_tables(self.net.branches)
        if on_device(self.vm):
            flows = _on_device(FlowTables(*map(self._place, tables)), self.va, self.vm)
        else:
            flows = flows_and_loading(tables, self.va, self.vm, self._threads)
        idle = [(slice(None), self._place(np.flatnonzero(~branches.on)))]
        if self._outage.size:
            outage = np.broadcast_to(self._outage, (len(self), self._outage.shape[1]))
            idle.append((self._place(np.nonzero(outage >= 0)[0]), self._place(outage[outage >= 0])))
        if (lost := self._outcome.lost).any():
            idle.append(tuple(map(self._place, np.nonzero(lost[:, branches.from_bus]))))
        for values in flows:
            for places in idle:
                values[places] = 0
            self._blank_failures(values)
        return flows

    def _warn(self) -> None:
        if self._problem:
            warn(self._problem, ConvergenceWarning)
        if (low := self.vm < LOWEST_PLAUSIBLE_VM).any():
            low = to_host(low & self.energised)
            if len(rows := np.flatnonzero(low.any(axis=1))):
                vm = np.where(low[rows[0]], to_host(self.vm[rows[0]]), np.inf)
                lowest = f"{vm.min():.3f} pu at bus {self.net.bus_ids[vm.argmin()]}"
                warn_of_low_voltage(f"scenario {some_of(rows)}", lowest)

    def _place(self, array: Array) -> Array:
        return beside(self.vm, array)

    def _blank_failures(self, values: Array) -> Array:
        values[self._place(self._failed)] = np.nan
        return values

    def _total(self, values: Array, chosen: Bools) -> Array:
        if not chosen.any():
            return self._place(np.zeros(len(self)))
        return self._place(own_rows(np.where(chosen, to_host(values), 0).sum(axis=1), len(self)))


def _on_device(tables: FlowTables, va: Array, vm: Array) -> list[Array]:
    xp = namespace(vm)
    flows = branch_flows(tables, vm * xp.cos(va), vm * xp.sin(va))
    return [*flows, xp.sqrt(xp.maximum(*squared_loadings(tables, vm, flows)))]
