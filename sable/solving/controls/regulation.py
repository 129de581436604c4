"""Remote voltage regulation, by one plant or shared among several, on the fixed pattern.

Each such plant, or *member*, is a link to the bus that it holds (`seam.Links`). So a backend meets
the regulation as it iterates, and derivatives solve with the same Jacobian.

A scenario that fails so is *eased* towards its set points on the CPU, much as the plants' own
controllers would. Each power flow changes a group's reactive power in proportion to what its
voltage still lacks, with ever more gain. That ends at the solution, or shows which plants strain.
"""

from typing import ClassVar, NamedTuple, Self

import numpy as np

from sable.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    beside,
    namespace,
    on_device,
    one_row_if_alike,
    own_rows,
    shared_beside,
    to_host,
)
from sable.backends.seam import (
    HIGHEST_OWN_VM,
    LOWEST_OWN_VM,
    Batch,
    Links,
    Point,
    Regulation,
    Solution,
    select,
)
from sable.grid.attachment import Attachment, attached
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.solving.busbars import present_in
from sable.solving.control import EquationControl
from sable.solving.controls.groups import (
    AS_USUAL,
    OWN_BUS,
    REMOTE_BUS,
    Groups,
    Members,
    members_of,
)
from sable.solving.fallbacks import IN_DOUBLE, Attempts
from sable.solving.jacobian import ArrayJacobian, Jacobian, LinkedJacobian
from sable.solving.model import Model, OperatingPoint, Setup, on_cpu
from sable.solving.options import Options
from sable.solving.power_flow import released_plants, schedule_of
from sable.solving.rows import blank_solution, continued, fetched, put_chosen, put_rows
from sable.solving.view import Slope, View
from sable.status import CONVERGED, Status

_NAME = "regulation"

_MISSED_SET_POINT = 1e-5

# Easing begins and ends with these droops, in voltage for each unit of reactive power. A power flow
# that succeeds divides the droop by the factor, and one that fails multiplies it.
_FIRST_DROOP, _LAST_DROOP, _DROOP_FACTOR = 8.0**-1, 8.0**-7, 8.0
_MOST_FAILURES = 3

# A state in which a member's voltage has moved further is a bad start for the next power flow.
_MODERATE_MOVE = 0.1


class RegulationTables(NamedTuple):
    plant: Array
    """(n_member,)"""
    at_held_buses: Attachment
    """Of the generators."""


def _with_targets(view: View, groups: Groups, set_point: Array) -> Array:
    """Each member has its group's set point."""
    vg, size = view.changed("vg", view.inputs["vg"]), max(len(set_point), len(groups.setter))
    setter = own_rows(shared_beside(vg, groups.setter.clip(0)), size)
    target = namespace(vg).take_along_axis(own_rows(vg, size), setter, axis=1)
    set_point = own_rows(set_point, size)
    set_point[:, view.tables.controls[_NAME].plant] = target
    return set_point


def _set_point_slopes(view: View, groups: Groups, slopes: list[Slope]) -> list[Slope]:
    """One generator's `vg` decides for its whole group, and at the regulated bus."""
    usual, *others = slopes
    locally = usual.weight & (groups.holds == AS_USUAL)
    locally = locally | (view.converged & (groups.holds == OWN_BUS))
    remotely = view.converged & (groups.holds == REMOTE_BUS)
    at_held_buses = view.tables.controls[_NAME].at_held_buses
    return [usual._replace(weight=locally), Slope("held", remotely, writes=at_held_buses), *others]


class RemoteRegulation(EquationControl[Groups]):
    """A scenario whose equations stay unmet is UNSETTLED, and holds what `_Easing` reached."""

    name = _NAME
    state_type = Groups
    # The groups follow from the topology, which is on the host.
    on_host = ("bus", "weight", "setter")
    changes: ClassVar = {"set_point": _with_targets}
    slopes: ClassVar = {"vg": _set_point_slopes}

    def __init__(self, net: Network, members: Members) -> None:
        self.members = members
        self.tables = RegulationTables(members.plant, attached(net.gens.held_bus, net.n_bus))

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        members = members_of(net, plants)
        return None if members is None else cls(net, members)

    def start(self, model: Model, setup: Setup) -> Groups:
        topology, kept = setup.topology, None
        if topology.keeps_generators and topology.busbar is None:
            return model.once(_intact_groups, self.members)
        if topology.busbar is not None:
            kept = present_in(model.net, topology.busbar, "generator")
        return self.members.groups(topology.running, topology.reference, kept)

    def solve(self, model: Model, state: Groups, batch: Batch, attempts: Attempts) -> Solution:
        members, rows = self.members, np.arange(batch.size)
        if state.droop is None:
            solution = attempts.first(with_regulation(model, members, state, batch))
            rows = rows[~is_regulated(members, state, solution)]
        else:
            solution = blank_solution(model.grid, batch.size, batch.pd)
        solution.status[rows] = Status.UNSETTLED
        if len(rows) and attempts.retries:
            method = attempts.method._replace(precision="double")
            on_host = Attempts(attempts.grid, on_cpu(model).backend, method)
            left = fetched(select(batch, rows)._replace(common_start=False))
            put_rows(solution, rows, _Easing(members, select(state, rows), left, on_host).solve())
        return solution

    def jacobian(self, model: Model, state: Groups, inner: ArrayJacobian) -> Jacobian:
        members, free = self.members, one_row_if_alike(inner.point.conditions.free)
        weight = state.weight * ~free[:, members.bus, 1]
        free = own_rows(free, len(weight))
        free[:, members.bus, 1] |= weight > 0
        member, held, is_used = members.links(state)
        share = members.shares(state.bus, weight)[:, member] * is_used
        power = np.stack([np.zeros(share.shape), share], axis=2)
        return LinkedJacobian.of(inner, free, Links(members.bus[None, member], held[None], power))

    def for_derivatives(self, point: OperatingPoint, state: Groups) -> Groups:
        released = released_plants(point.setup.view(point.model))
        holds = self.members.held_by(
            state, None if released is None else one_row_if_alike(released)
        )
        return state._replace(holds=beside(point.setup.like, own_rows(holds, point.setup.size)))

    def explain(self, point: OperatingPoint, state: Groups) -> str:
        """It names the bus that is furthest from its set point."""
        model, members = point.model, self.members
        rows = np.flatnonzero(point.solution.status == Status.UNSETTLED)[:1]
        if not len(rows):
            return ""
        first = point.take(rows)
        groups, released = first.setup.states[_NAME], released_plants(first.setup.view(model))
        set_point = to_host(schedule_of(model, first.setup).set_point)[0, members.plant]
        vm = to_host(first.solution.vm)[0, groups.bus[0]]
        error = abs(vm - set_point) * members.active(groups, released)[0]
        worst = error.argmax()
        if not error[worst] > _MISSED_SET_POINT:
            return ""
        plant, held = model.net.bus_ids[[members.bus[worst], groups.bus[0, worst]]]
        return (
            f"in scenario {rows[0]} the plant at bus {plant} cannot bring bus {held} "
            f"to its set point of {set_point[worst]:.4g} pu"
        )


def _intact_groups(model: Model, members: Members) -> Groups:
    intact = model.topologies.intact
    return members.groups(intact.running, intact.reference)


def regulation_in(model: Model, setup: Setup) -> tuple[Members, Groups] | None:
    """The members and their groups, in a grid with remote regulation."""
    for control in model.controls:
        if isinstance(control, RemoteRegulation):
            return control.members, setup.states[_NAME]
    return None


def with_droop(setup: Setup, droop: Floats) -> Setup:
    """With this `Groups.droop` for each scenario."""
    return setup.with_state(_NAME, setup.states[_NAME]._replace(droop=droop[:, None]))


def with_regulation(model: Model, members: Members, groups: Groups, batch: Batch) -> Batch:
    """With the usual groups. Check its answers with `is_regulated`."""
    weight, free = groups.weight, batch.start.conditions.free
    if not on_device(free):
        weight = weight * ~free[:, members.bus, 1]
    set_point = batch.set_point[:, model.tables_at(batch.set_point).controls[_NAME].plant]
    usual = members.usual
    regulation = Regulation(members.bus[None], usual.bus, weight, set_point, usual.weight)
    return batch._replace(regulation=regulation)


def is_regulated(members: Members, groups: Groups, solution: Solution) -> Bools:
    """(B,): the answers to `with_regulation` that count. An outage may have changed the groups."""
    return np.asarray(_is_within_reach(members, groups, solution) & members.is_as_usual(groups))


def _is_within_reach(members: Members, groups: Groups, solution: Solution) -> Bools:
    """(B,): whether a scenario has converged with voltages that its members can have."""
    converged: Bools = solution.status == CONVERGED
    if on_device(solution.vm):  # The backend has checked those voltages.
        return converged
    own = solution.vm[:, members.bus]
    within = ((own > LOWEST_OWN_VM) & (own < HIGHEST_OWN_VM)) | (groups.weight == 0)
    return np.asarray(converged & within.all(axis=1))


class _Easing(NamedTuple):
    """The scenarios that a first attempt has left, or that have a droop. All is on the host."""

    members: Members
    groups: Groups
    batch: Batch
    """At a member, its `set_point` is that of the group."""
    attempts: Attempts

    def solve(self) -> Solution:
        """Try with each scenario's own groups and factors, and only then by easing."""
        solution, is_solved = self._flow()
        rows = np.flatnonzero(~is_solved)
        if self.groups.droop is not None and self.groups.droop.any():
            solution.status[rows] = Status.DIVERGED  # That search does its own easing.
        elif len(rows):
            put_rows(solution, rows, self._take(rows)._ease())
        solution.fallback[:] = np.maximum(solution.fallback, IN_DOUBLE)
        return solution

    def _ease(self) -> Solution:
        """From the power flow in which the members hold the voltages that they start with.

        A scenario that stays UNSETTLED has the plants' last powers, which show the ones that
        strain, but the last voltages that were moderate.
        """
        members, batch = self.members, self.batch
        set_point = own_rows(batch.set_point, batch.size)
        set_point[:, members.plant] = batch.start.vm[:, members.bus]
        solution = self.attempts.solve(batch._replace(set_point=set_point))
        rows: Ints = np.flatnonzero(solution.status == CONVERGED)
        droop, failures = np.full(batch.size, _FIRST_DROOP), np.zeros(batch.size, int)
        va, vm, first = solution.va.copy(), solution.vm.copy(), solution.vm[:, members.bus]
        while len(rows):
            moved = self._go_on(solution, rows, droop[rows])
            distance = abs(solution.vm[:, members.bus] - first).max(axis=1)
            near = rows[distance[rows] < _MODERATE_MOVE]
            va[near], vm[near] = solution.va[near], solution.vm[near]
            droop[rows] *= np.where(moved, 1 / _DROOP_FACTOR, _DROOP_FACTOR)
            failures[rows] += ~moved
            rows = rows[(droop[rows] >= _LAST_DROOP) & (failures[rows] < _MOST_FAILURES)]
        solution.status[solution.status == CONVERGED] = Status.UNSETTLED
        rows = np.flatnonzero(droop < _LAST_DROOP)
        if len(rows):
            self._go_on(solution, rows, None)
        rows = np.flatnonzero(solution.status == Status.UNSETTLED)
        solution.va[rows], solution.vm[rows] = va[rows], vm[rows]
        return solution

    def _go_on(self, solution: Solution, rows: Ints, droop: Floats | None) -> Bools:
        """Solve these rows again from where they are, in place, and say which could be."""
        start = Point(solution.va, solution.vm, self.batch.start.conditions)
        part = self._replace(batch=self.batch._replace(start=start))._take(rows)
        found, is_solved = part._flow(droop, solution.extra_q[np.ix_(rows, self.members.plant)])
        put_chosen(solution, rows, continued(found, solution, rows), is_solved)
        return is_solved

    def _take(self, rows: Ints) -> "_Easing":
        return self._replace(groups=select(self.groups, rows), batch=select(self.batch, rows))

    def _flow(self, droop: Floats | None = None, q: Floats | float = 0.0) -> tuple[Solution, Bools]:
        """One power flow, in which a further (B,) `droop` acts on what the members add to `q`."""
        members, groups, batch = self.members, self.groups, self.batch
        weight = groups.weight * ~batch.start.conditions.free[:, members.bus, 1]
        set_point = batch.set_point[:, members.plant]
        whole = np.zeros((1, 1)) if groups.droop is None else groups.droop
        if droop is not None:
            set_point = set_point + members.droops(groups._replace(droop=droop[:, None])) * q
            whole = whole + droop[:, None]
        is_soft = bool(whole.any())
        if is_soft:
            weight = members.shares(groups.bus, groups.weight) * (weight > 0) / whole
        member, held, is_used = members.links(groups)
        weight, own = weight[:, member] * is_used, members.bus[None, member]
        regulation = Regulation(own, held[None], weight, set_point[:, member], weight[:1], is_soft)
        solution = self.attempts.first(batch._replace(regulation=regulation))
        return solution, _is_within_reach(members, groups, solution)
