"""The kernels that make remote regulation part of Newton's method, with either linear solver.

The *members* of a group hold one bus. Their own magnitudes are free, and each is scheduled to give
its share of the reactive power that they give together. In the Jacobian a stiff controller ties
that total to the held magnitude. So a step changes the total, and leaves the held bus nearly alone.
"""

from typing import NamedTuple

from numba import cuda
from numba.extending import register_jitable

from sable.arrays import Array
from sable.kernels.bundles import Activity, Findings, Schedule, State
from sable.kernels.mismatch import unmet_power
from sable.kernels.rounds import PlantPowers
from sable.kernels.threads import every, my_items, my_scenarios, row_of, unsigned
from sable.status import RUNNING


class MemberTables(NamedTuple):
    """Each (n_member,), but for `first`."""

    own: Array
    held: Array
    plant: Array
    place: Array
    """That of ∂Q/∂Vm, from the held bus to the member's own, in the base Jacobian."""
    by_group: Array
    """The members, one group after another."""
    first: Array
    """(n_group + 1,): where each group begins in `by_group`."""
    gain: Array
    """The controller's."""
    stiffness: Array
    """Roughly the reactive power that it takes to raise the member's own voltage by 1."""


class MemberArrays(NamedTuple):
    tables: MemberTables
    weight: Array
    """(1|B, n_member), as in `seam.Regulation`, like the next."""
    set_point: Array
    lowest_vm: float
    highest_vm: float
    share: Array
    """(B, n_member): of the group's total, among those that are not at a limit."""


@cuda.jit
def hold_buses(
    members: MemberArrays,
    side: Array,
    goal: Array,
    first_vm: Array,
    activity: Activity,
    state: State,
) -> None:
    """Put each bus that a member holds at its set point, or on the way there.

    That way leads from `first_vm` (1|B, n_bus), and the `goal` (1|B,) is 1 at its end.
    """
    tables = members.tables
    for s in my_scenarios(activity.status.shape[0]):
        if activity.status[s] != RUNNING:
            continue
        for k in my_items(tables.own.shape[0]):
            if _weight(members, side, s, k) > 0:
                i, set_point = unsigned(tables.held[k]), _set_point(members, s, k)
                left = 1.0 - goal[row_of(goal, s)]
                state.vm[s, i] = set_point + left * (first_vm[row_of(first_vm, s), i] - set_point)
                # A member that has left a limit was treated as any other plant.
                activity.free[s, 2 * unsigned(tables.own[k]) + 1] = True


@cuda.jit
def share_reactive_power(
    members: MemberArrays,
    plants: PlantPowers,
    schedule: Schedule,
    status: Array,
    state: State,
    findings: Findings,
) -> None:
    """Schedule each member's share of its group's present total. A thread takes one group.

    `schedule` must be without the plants' `held` power.
    """
    tables = members.tables
    for s in my_scenarios(status.shape[0]):
        if status[s] != RUNNING:
            continue
        for group in my_items(tables.first.shape[0] - 1):
            total = whole = 0.0
            for place in every(tables.first[group], tables.first[group + 1], 1):
                k = unsigned(tables.by_group[place])
                if _weight(members, plants.side, s, k) > 0:
                    total += unmet_power(state, schedule, s, unsigned(tables.own[k]))[1]
                    whole += _weight(members, plants.side, s, k)
            for place in every(tables.first[group], tables.first[group + 1], 1):
                k = unsigned(tables.by_group[place])
                _share(members, plants, state, findings, s, k, total, whole)


@register_jitable
def _share(
    members: MemberArrays,
    plants: PlantPowers,
    state: State,
    findings: Findings,
    s: int,
    k: int,
    total: float,
    whole: float,
) -> None:
    """Give member k its part of the `total`, which those that regulate have by a `whole` weight."""
    tables, weight = members.tables, members.weight[row_of(members.weight, s), k]
    members.share[s, k] = 0.0
    if weight == 0:
        return
    plant, vm = unsigned(tables.plant[k]), state.vm[s, unsigned(tables.own[k])]
    if vm <= members.lowest_vm or vm >= members.highest_vm:
        findings.collapsed[s] = True
    if plants.side[s, plant] == 0:
        members.share[s, k] = weight / whole
        held = plants.held[s, plant] = members.share[s, k] * total
        plants.plant_q[s, plant] = plants.scheduled_q[row_of(plants.scheduled_q, s), plant] + held
    # A limited member returns when the held bus passes its set point, or while others hold that
    # bus, when its share falls within its range. Its own voltage passes this value at that moment.
    above = state.vm[s, unsigned(tables.held[k])] - _set_point(members, s, k)
    if whole > 0:
        above = (plants.held[s, plant] - weight * total / whole) / tables.stiffness[k]
    plants.set_point[s, plant] = vm - above


@register_jitable
def _weight(members: MemberArrays, side: Array, s: int, k: int) -> float:
    """It is 0 at a limit."""
    is_limited = side[s, unsigned(members.tables.plant[k])] != 0
    return 0.0 if is_limited else float(members.weight[row_of(members.weight, s), k])


@register_jitable
def _set_point(members: MemberArrays, s: int, k: int) -> float:
    return float(members.set_point[row_of(members.set_point, s), k])


@cuda.jit
def add_controllers(tables: MemberTables, share: Array, status: Array, base: Array) -> None:
    """Add each member's `share` (B, n_member) of the gain to a freshly updated base Jacobian."""
    for s in my_scenarios(status.shape[0]):
        if status[s] != RUNNING:
            continue
        for k in my_items(tables.place.shape[0]):
            base[s, unsigned(tables.place[k])] += tables.gain[k] * share[s, k]
