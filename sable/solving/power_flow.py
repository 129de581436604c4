"""From inputs to a `Setup`, from that to the seam's `Batch`, and power flows across the seam."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Ints, namespace, on_device, own_rows, shared_beside, to_host
from sable.backends.seam import Balance, Batch, Conditions, Point, Solution, Workload
from sable.errors import InputError
from sable.grid.plants import Roles, schedule
from sable.solving.busbars import split_of
from sable.solving.control import (
    Control,
    EarlyControl,
    EquationControl,
    IteratingControl,
    PowerFlow,
    loops_of,
    updates,
    with_started,
)
from sable.solving.dc_outages import with_dc_lines_stopped
from sable.solving.device_copies import sent_to_device
from sable.solving.fallbacks import Attempts
from sable.solving.inputs import (
    BUSBAR,
    DISCRETE,
    IN_JACOBIAN,
    Inputs,
    check_branches,
    check_curves,
    invalid_rows,
    parameters_of,
)
from sable.solving.model import Model, OperatingPoint, Setup
from sable.solving.rows import continued, placed, put_rows
from sable.solving.shares import Shares
from sable.solving.slack import changed_roles, share_slack
from sable.solving.split_topology import SplitTopologies
from sable.solving.starts import Anchors, Voltages
from sable.solving.takeover import find_heirs
from sable.solving.ties import as_solved
from sable.solving.topology import BatchTopology
from sable.solving.view import View
from sable.solving.wirings import check_wiring
from sable.status import INVALID_INPUT, Status

_SCHEDULED = ("pg", "qg", "vg")


@np.errstate(invalid="ignore", over="ignore")  # such rows end as INVALID_INPUT or DIVERGED
def prepare(
    model: Model,
    given: Inputs,
    size: int,
    solve_islanded: bool = False,
    trips_load: Bools | None = None,
) -> Setup:
    """Work out what checked inputs mean, which includes the one search of the graph.

    `trips_load` (1|B,) marks the scenarios whose `pd` lacks a load that a contingency has tripped.
    """
    if (BUSBAR in given) != (model.tables.busbars is not None):
        given = _unsplit(model, given)
    check_wiring(model, given)
    values = {name: array for name, array in given.items() if name not in DISCRETE}
    like = next(filter(on_device, values.values()), None)
    tables, as_given = model.tables, values
    if like is not None:
        on_host = [name for name, array in values.items() if not on_device(array)]
        if len(on_host) == 1:  # It is often an N-1's dispatch, which the last chunk sent too.
            values = values | {name: shared_beside(like, values[name]) for name in on_host}
        tables, values = model.tables_at(like), placed(like, values)
    check_branches(tables.flows.circuit, values, has_isolated_buses=tables.stored is not None)
    check_curves(values, model.options.controls)

    closed = to_host(values["closed"].astype(bool, copy=False)) if "closed" in values else None
    topology = _topology_of(model, given, size, closed)
    shares = model.units.shares(topology, as_given, trips_load) if size else model.units.usual
    if shares and not model.balance:
        topology = model.topologies.with_one_slack(topology, shares.weight > 0)
    roles, balance = tables.roles, model.balance
    refusal: Ints = np.zeros(1, np.int8)
    copies = None
    if not topology.keeps_generators or not model.units.is_usual(shares):
        roles, balance = _roles_after(model, topology, shares)
        if like is not None:
            roles, copies = sent_to_device(model, like, topology, roles, shares)
    elif like is not None and len(topology.outage) > 1 and topology.outage.size:
        copies = {"outage": shared_beside(like, topology.outage.astype(np.int64))}
    if not topology.keeps_generators:
        refusal = np.asarray(_islanded(model, topology, solve_islanded) * Status.ISLANDED)
    invalid = invalid_rows(values, roles)
    if invalid is not None and (not on_device(invalid) or refusal.any()):
        refusal = np.where(to_host(invalid), INVALID_INPUT, refusal)
        invalid = None

    zip_share = tables.zip_share is not None and "zip_load" not in values
    if zip_share:
        inputs = tables.case | values
        values["zip_load"] = tables.zip_load(inputs["pd"], inputs["qd"])
    setup = Setup(
        size=size,
        case=tables.case,
        given=values,
        zip_share=zip_share,
        topology=topology,
        roles=roles,
        balance=balance,
        refusal=refusal,
        states={},
        workload=Workload(size, model.expects_batches),
        invalid=invalid,
        switched_apart=len(topology.kind) > 1 or len(topology.outage) > 1,
        shares=shares if model.units.needs_control(shares) else None,
        copies=copies,
    )
    if model.controls:
        loops = model.once(loops_of)
        setup = with_started(model, setup, [*loops.standing, *loops.equations])
    return setup


def _unsplit(model: Model, given: Inputs) -> Inputs:
    """A spread grid's own case has every terminal on its first busbar."""
    if model.tables.busbars is None:
        raise InputError(
            "only power flows, margins and their studies take busbar, and not an optimum, "
            "a data set or training; build the split grid with net.edited instead"
        )
    busbar = np.zeros((1, model.tables.counts["terminal"]), np.int8)
    case = split_of(model.tables.busbars, busbar).inputs({BUSBAR: busbar})
    if model.tables.ties is not None:  # The model's wiring may join buses by a tie's copy.
        case["closed"] = case["closed"] | model.tables.ties.joining
    return case | given


def _topology_of(model: Model, given: Inputs, size: int, closed: Bools | None) -> BatchTopology:
    topologies = model.topologies
    if closed is None and given.keys().isdisjoint(DISCRETE):
        return topologies.intact
    search: Callable[..., BatchTopology] = topologies.after
    if isinstance(topologies, SplitTopologies):
        search = partial(topologies.after_split, topologies.placed(given[BUSBAR], given))

    def without(gen_outage: Ints | None) -> BatchTopology:
        after = partial(search, given.get("outage"), gen_outage, size, closed)
        topology = after()
        heirs = find_heirs(model, topology, closed, given)
        return topology if heirs is None else after(heirs)

    return with_dc_lines_stopped(model, without, given.get("gen_outage"))


def _roles_after(
    model: Model, topology: BatchTopology, shares: Shares | None
) -> tuple[Roles, Balance | None]:
    if shares is not None:
        return share_slack(model.net, model.plants, topology, shares.weight)
    intact, usual = model.topologies.intact, model.tables.roles
    return changed_roles(model.net.gens, model.plants, topology, intact, usual), None


def _islanded(model: Model, topology: BatchTopology, solve_islanded: bool) -> Bools:
    lost = model.topologies.lost_buses(topology) & (model.net.bus_ids >= 0)
    islanded = np.asarray(lost.any(axis=1))
    if solve_islanded:
        islanded &= ~topology.energised.any(axis=1)  # nothing is left to solve
    return islanded


class PlantSchedule(NamedTuple):
    """What the generators of each plant are to do together, each (1|B, n_plant)."""

    p: Array
    q: Array
    """The fixed part of its reactive power."""
    set_point: Array


def schedule_of(model: Model, setup: Setup, view: View | None = None) -> PlantSchedule:
    """Here and below, a caller that has the setup's `view` passes it, to spare making it again."""
    if setup.states:
        view = view or setup.view(model)
    as_in_case = setup.topology.keeps_generators and setup.given.keys().isdisjoint(_SCHEDULED)
    for control, _ in view.controls if view else ():
        as_in_case &= control.changes.keys().isdisjoint(_SCHEDULED)
    if as_in_case:
        p, q, set_point = model.case_schedule.beside(setup.like)
    else:
        tables = model.tables_at(setup.like)
        inputs = view.changed_inputs(_SCHEDULED) if view else setup.inputs
        pg, qg, vg = inputs["pg"], inputs["qg"], inputs["vg"]
        p, q, set_point = schedule(tables.plants, setup.roles, pg, qg, vg)
    if view:
        p, q = view.changed("plant_p", p), view.changed("plant_q", q)
        set_point = view.changed("set_point", set_point)
    return PlantSchedule(p, q, set_point)


def loads_of(model: Model, setup: Setup, view: View | None = None) -> tuple[Array, Array]:
    """pd and qd as the equations see them."""
    inputs = setup.inputs
    if setup.states:
        inputs = (view or setup.view(model)).changed_inputs(("pd", "qd"))
    if model.tables.ties is not None:
        inputs = as_solved(model.tables_at(setup.like), {"pd": inputs["pd"], "qd": inputs["qd"]})
    return inputs["pd"], inputs["qd"]


def released_plants(view: View) -> Bools | None:
    """(B, n_plant) on the host: the plants that a control keeps from holding a voltage."""
    released = view.changed("released", None)
    return None if released is None else to_host(released)


def free_coordinates(model: Model, kind: Ints | None, released: Bools | None, size: int) -> Bools:
    """`Conditions.free` for these bus types, or with None for those of the intact grid.

    It is in the memory where `released` is.
    """
    if kind is None:
        free = model.grid.usually_free[None]
    else:
        free = model.topologies.free_coordinates(kind)
    return _with_released(model, free, released, size)


def _with_released(model: Model, free: Bools, released: Bools | None, size: int) -> Bools:
    if released is not None:
        free = own_rows(model.shared_beside(released, free), size)
        free[:, model.tables_at(released).plants.bus, 1] |= released
    return free


def conditions_of(
    model: Model, setup: Setup, view: View | None = None, *, free_on_host: bool = True
) -> Conditions:
    """What the Jacobian depends on, besides the voltages."""
    topology, inputs, released = setup.topology, setup.given, None
    if setup.states:
        view = view or setup.view(model)
        inputs = view.changed_inputs(IN_JACOBIAN)
        released = released_plants(view) if free_on_host else view.changed("released", None)
    if model.tables.ties is not None:
        inputs = {name: inputs[name] for name in IN_JACOBIAN if name in inputs}
        inputs = as_solved(model.tables_at(setup.like), inputs)
    kind = None if topology.keeps_buses else topology.kind
    free, outage = None, topology.outage if topology.outage.size else None
    # What all scenarios have in common stays on the host, where a backend can recognise it.
    if not free_on_host and setup.switched_apart:
        outage = setup.copy_of("outage", outage)
        # cuDSS has a smaller matrix for a mask in which the host can see that it serves.
        if kind is not None and model.options.linear_solver != "cudss":
            free = setup.copy_of("free")
    return Conditions(
        free_coordinates(model, kind, released, setup.size)
        if free is None
        else _with_released(model, free, released, setup.size),
        inputs.get("zip_load"),
        outage,
        parameters_of(inputs),
        setup.workload,
    )


def balance_of(
    model: Model, setup: Setup, view: View | None = None, *, on_host: bool = True
) -> Balance | None:
    if setup.balance is None:
        return None
    balance = setup.balance
    if not on_host:
        balance = balance._replace(weight=setup.copy_of("slack_weight", balance.weight))
    if setup.states:
        balance = (view or setup.view(model)).changed("balance", balance)
    if on_host:
        return balance._replace(weight=to_host(balance.weight)) if setup.states else balance
    return balance._replace(reference=setup.copy_of("reference", balance.reference))


def batch_of(
    model: Model, setup: Setup, start: Voltages, common: bool = False, view: View | None = None
) -> Batch:
    """`common` is `Batch.common_start`."""
    if setup.states:
        view = view or setup.view(model)
    pd, qd = loads_of(model, setup, view)
    xp = namespace(pd)
    # A shared start that is on the host stays there, where a backend can recognise it.
    if xp is not np and any(on_device(part) or len(part) > 1 for part in start):
        start = placed(pd, start)
    va, vm = map(namespace(start.va).ascontiguousarray, start)
    p, q, set_point = map(xp.ascontiguousarray, schedule_of(model, setup, view))
    if setup.invalid is not None:  # a backend gives INVALID_INPUT to a scenario with a NaN
        p = xp.where(setup.invalid[:, None], np.nan, p)
    point = Point(va, vm, conditions_of(model, setup, view, free_on_host=xp is np))
    balance = balance_of(model, setup, view, on_host=xp is np)
    return Batch(setup.size, point, pd, qd, p, q, set_point, balance, common, setup.switched_apart)


def newton(
    model: Model,
    setup: Setup,
    start: Voltages,
    common: bool = False,
    attempts: Attempts | None = None,
) -> Solution:
    """Solve with every control's state as it is."""
    attempts = attempts or model.attempts
    if not setup.states:
        return attempts.solve(batch_of(model, setup, start, common))
    flow: PowerFlow = _one_flow
    for control in model.once(loops_of).equations:
        if isinstance(control, IteratingControl):
            flow = partial(control.iterate, flow)
    return flow(model, setup, start, common, attempts)


def _one_flow(
    model: Model, setup: Setup, start: Voltages, common: bool, attempts: Attempts
) -> Solution:
    view = setup.view(model)
    batch = batch_of(model, setup, start, common, view)
    equations = [c for c in model.once(loops_of).equations if isinstance(c, EquationControl)]
    if equations:
        (control,) = equations
        solution = control.solve(model, setup.states[control.name], batch, attempts)
    else:
        solution = attempts.solve(batch)
    for each, state in view.controls:
        if "extra_q" in each.changes:
            solved = view._replace(vm=solution.vm)
            solution.extra_q[...] = each.changes["extra_q"](solved, state, solution.extra_q)
    return solution


def solve_from(
    model: Model, setup: Setup, earlier: Solution, rows: Ints, attempts: Attempts | None = None
) -> Solution:
    """Go on from these rows of an earlier solution. `setup` has only those scenarios."""
    solution = newton(model, setup, Voltages.of(earlier, rows), attempts=attempts)
    return continued(solution, earlier, rows)


def settle(point: OperatingPoint, controls: Sequence[Control[Any]]) -> OperatingPoint:
    """Start these controls, and solve again, in place, until none of them moves."""
    model = point.model
    waiting = [each for each in controls if not isinstance(each, EarlyControl)]
    point = point._replace(setup=with_started(model, point.setup, waiting))
    # A control may do its own solving, which changes what those inside it have seen. So they look
    # once more: reactive limits change the losses, for one, and then the slack is shared again.
    in_turn = [*controls, *controls[:-1]]
    rows = np.arange(point.setup.size)
    while len(rows):
        rows = np.sort(np.concatenate(updates(point, in_turn, rows)))
        if len(rows):
            setup = point.setup if len(rows) == point.setup.size else point.setup.take(rows)
            again = solve_from(model, setup, point.solution, rows)
            put_rows(point.solution, rows, again)
    return point


def named_start(model: Model, setup: Setup, name: str) -> Voltages:
    """The start "flat", "case" or "dc", with every slack at its stored angle."""
    starts = model.starts
    if name == "flat":
        return fitted_start(model, setup, starts.flat, turns=False)
    if name == "case":
        return fitted_start(model, setup, starts.case)
    powers = schedule_of(model, setup).p, loads_of(model, setup)[0]
    device = model.backend.shortcuts if on_device(setup.like) else None
    start = starts.dc_on_device(*powers, device) if device else starts.dc(*powers)
    return fitted_start(model, setup, start)


def fitted_start(model: Model, setup: Setup, start: Voltages, turns: bool = True) -> Voltages:
    """A start of the intact grid, fitted to the setup's slacks, and if it `turns` to its shifts."""
    shift = setup.given.get("shift") if turns else None
    if shift is None and setup.topology.keeps_buses:
        return start
    return anchored(model, setup, model.starts.turned(start, shift))


def anchored(model: Model, setup: Setup, start: Voltages) -> Voltages:
    """`Starts.anchored`. A device turns the angles itself, if it has each scenario's islands."""
    starts, free = model.starts, setup.copy_of("free")
    if on_device(start.va) and setup.topology.keeps_buses:
        # There they are always turned, since checking the need would make the host wait.
        anchors = Anchors(*(model.shared_beside(start.va, each) for each in starts.anchors))
        return anchors.applied(start)
    if free is None or not setup.switched_apart:
        return starts.anchored(start, setup.topology)
    if not on_device(start.va) and starts.is_anchored(start, setup.topology):
        return start
    stored, va, vm = (model.shared_beside(free, each) for each in (starts.case.va, *start))
    is_slack = setup.copy_of("energised") & ~free[:, :, 0]
    reference = namespace(free).maximum(setup.copy_of("reference"), 0).astype(np.int64)
    return Anchors(is_slack, reference, stored).applied(Voltages(va, vm))
