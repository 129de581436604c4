"""The one driver of a solve: `analyse` a grid once, `prepare` each batch, and `solve` it.

It nests the three loops in which the `CONTROLS` act:

    restarts     move, then solve those scenarios afresh with the new settings
      first power flow, checked and if need be tried again from other starts
      rounds     move, then go on from the last voltages
        equations    met inside every power flow

The order is part of the answer. A flat loop over all controls would settle elsewhere.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sable.arrays import Bools, Ints, take_rows, to_host
from sable.backends.seam import Solution
from sable.grid.inverters import under_curves
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.solving.control import Loops, RestartControl, loops_of, updates, with_started
from sable.solving.controls import CONTROLS
from sable.solving.controls.active import lacks_reserve
from sable.solving.controls.base_case import base_case, base_point
from sable.solving.controls.levels import attempts_for
from sable.solving.controls.shortcut import has_common_shift, solve_within_limits
from sable.solving.fallbacks import FROM_ANOTHER_START, Attempts
from sable.solving.model import Constant, Model, OperatingPoint, Setup, build_model, on_cpu
from sable.solving.options import Options
from sable.solving.plausibility import (
    LOWEST_PLAUSIBLE_VM,
    SOUND,
    UNREACHED,
    WRONG,
    check,
    idle_point,
    suspects,
    walk_to,
)
from sable.solving.power_flow import anchored, fitted_start, named_start, newton, settle
from sable.solving.rows import (
    all_converged,
    blank_solution,
    continued,
    fetched,
    placed,
    put_chosen,
    put_rows,
    rows_among,
    take_each,
    unsolved,
)
from sable.solving.starts import Voltages
from sable.status import CONVERGED, Status

Start = str | Voltages
"""One of `STARTS`, or earlier voltages."""


def analyse(net: Network, options: Options) -> Model:
    return build_model(under_curves(net) if options.controls else net, options, CONTROLS)


@np.errstate(invalid="ignore", over="ignore")  # such rows end as INVALID_INPUT or DIVERGED
def solve(model: Model, setup: Setup, start: Start = "auto") -> OperatingPoint:
    """Solve a batch, and let the controls settle."""
    loops = model.once(loops_of)
    if loops.restarts:
        point = _solve_with_restarts(model, loops, setup, start)
    else:
        point = _solve_at_settings(model, loops, setup, start)
    if model.tables.ties is not None:  # Newton's method makes them equal only to its tolerance.
        for voltages in (point.solution.va, point.solution.vm):
            ties = model.tables_at(voltages).ties
            voltages[:, ties.follower.bus] = ties.leader.take(voltages)
    return point


def _solve_with_restarts(model: Model, loops: Loops, setup: Setup, start: Start) -> OperatingPoint:
    """After each move, the scenarios that moved are solved afresh with their new settings."""
    controls = loops.restarts
    asked = with_started(model, setup, controls)
    whole = _solve_at_settings(model, loops, with_settings(asked, controls), start)
    waiting = _groups_that_move(whole, controls, np.arange(asked.size))
    is_patched = False
    while waiting:
        rows, alike = waiting.pop()
        is_all = len(rows) == asked.size
        again = with_settings(asked if is_all else asked.take(rows), controls)
        # Scenarios with the same settings share their factors only if they share their start too.
        shares_start = alike and isinstance(start, str) and start == "auto"
        earlier = start if shares_start else Voltages.of(whole.solution, rows)
        part = _solve_at_settings(model, loops, again, earlier)
        waiting += _groups_that_move(part, controls, rows)

        continued(part.solution, whole.solution, rows)
        if is_all:
            whole = part
        else:
            put_point(whole, rows, part)
        is_patched = not is_all
    if is_patched:
        # Only solutions and states were put into `whole`, so its settings are out of date.
        settled = with_settings(asked, controls)
        whole = whole._replace(setup=settled._replace(states=whole.setup.states))
    return whole


def _groups_that_move(
    part: OperatingPoint, controls: Sequence[RestartControl[Any]], numbers: Ints
) -> list[tuple[Ints, bool]]:
    """The `groups` of what moves in a part of the batch, whose rows have these `numbers`."""
    found, like = [], part.setup.like
    moves = updates(part, controls, np.arange(part.setup.size))
    for control, moved in zip(controls, moves, strict=False):
        if len(moved):
            groups = control.groups(part.setup.states[control.name], moved)
            found += [(rows_among(like, numbers, rows), alike) for rows, alike in groups]
    return found


def with_settings(setup: Setup, controls: Sequence[RestartControl[Any]]) -> Setup:
    for control in controls:
        setup = setup.with_inputs(control.settings(setup, setup.states[control.name]))
    return setup


def put_point(whole: OperatingPoint, rows: Ints, part: OperatingPoint) -> None:
    """Overwrite these scenarios' solutions and their controls' states."""
    targets, parts = list(whole.solution), list(part.solution)
    for name, state in part.setup.states.items():
        for target, values in zip(whole.setup.states[name], state, strict=True):
            if target is not None and len(target) == whole.setup.size:
                targets.append(target)
                parts.append(values)
    put_rows(targets, rows, parts)


def _solve_at_settings(model: Model, loops: Loops, setup: Setup, start: Start) -> OperatingPoint:
    if setup.shares and not model.balance:
        shares = np.broadcast_to(setup.shares.weight.any(axis=1), setup.size)
        if shares.any() and not shares.all() and not _solves_together(model, setup):
            return _solve_apart(model, loops, setup, start, shares)
    for control in loops.early_in(setup):
        setup = with_started(model, setup, [control])
        control.anticipate(model, setup, setup.states[control.name])
    return _solve_inner_loops(model, loops, setup, start)


def _solves_together(model: Model, setup: Setup) -> bool:
    """Whether a single slack should be solved as the one bus that has a share.

    A GPU does that sooner than two batches in turn, unless limits that hold for good must then
    go through the rounds.
    """
    if setup.copy_of("slack_weight") is None or model.options.q_limits is True:
        return False
    kind, reference = setup.topology.kind, setup.topology.reference
    is_further_slack = (kind == BusKind.SLACK.value) & (reference != np.arange(model.net.n_bus))
    return not is_further_slack.any()


def _solve_apart(
    model: Model, loops: Loops, setup: Setup, start: Start, shares: Bools
) -> OperatingPoint:
    """Scenarios with a single slack keep their quicker path beside those that share it."""
    started = with_started(model, setup, [*loops.early, *loops.rounds])
    whole = OperatingPoint(model, started, blank_solution(model.grid, setup.size, setup.like))
    for chosen, own in ((~shares, setup._replace(balance=None, shares=None)), (shares, setup)):
        rows = np.flatnonzero(chosen)
        put_point(
            whole, rows, _solve_at_settings(model, loops, own.take(rows), take_each(start, rows))
        )
    return whole


def _solve_inner_loops(model: Model, loops: Loops, setup: Setup, start: Start) -> OperatingPoint:
    """By the backend's shortcut for reactive limits if it serves."""
    voltages = starting_voltages(model, setup, start)
    common = _is_common(start, voltages, setup)
    quick, early = None, loops.early_in(setup)
    # Limits that hold for good depend on the order, so they must wait for the early controls.
    if loops.rounds and setup.size and not (early and model.options.q_limits is True):
        is_usual = isinstance(start, str) and start == "auto"
        quick = solve_within_limits(model, setup, voltages, common, is_usual)
    if quick is None:
        return solve_in_rounds(model, setup, start, voltages, common)

    point, failed = quick
    for rows in updates(point, early, np.flatnonzero(~failed)):
        if len(rows):
            again = _solve_inner_loops(model, loops, setup.take(rows), take_each(start, rows))
            put_point(point, rows, again)
    rows = np.flatnonzero(failed)
    if len(rows) and model.backend.shortcuts:
        _finish_on_cpu(point, setup, rows, start)
    elif len(rows):
        again = solve_in_rounds(model, setup.take(rows), start, take_each(voltages, rows), common)
        put_point(point, rows, again)
    return point


def _finish_on_cpu(point: OperatingPoint, setup: Setup, rows: Ints, start: Start) -> None:
    """Solve the rows that a device's switching has left, and put their answers in `point`.

    They are near collapse, and each may take hundreds of power flows with a decision after each.
    """
    model, refusal = on_cpu(point.model), np.broadcast_to(setup.refusal, setup.size)
    point.solution.status[rows] = refusal[rows]
    rows = rows[refusal[rows] == 0]
    if len(rows):
        # The early controls' states are large, so the CPU starts them anew.
        loops, part = model.once(loops_of), setup.take(rows)
        early = {control.name for control in loops.early}
        states = {name: state for name, state in part.states.items() if name not in early}
        part = part._replace(states=states).on_host(point.model)
        again = _solve_at_settings(model, loops, part, fetched(take_each(start, rows)))
        put_rows(point.solution[4:], rows, again.solution[4:])
        # Where Newton's method itself has failed, nothing reads the voltages.
        kept = np.flatnonzero(again.converged | again.doubtful | lacks_reserve(again))
        if len(kept):
            put_point(point, rows[kept], again.take(kept))


def solve_in_rounds(
    model: Model, setup: Setup, start: Start, voltages: Voltages, common: bool
) -> OperatingPoint:
    """From the `voltages` of this start, and then again whenever a control has moved."""
    is_usual = isinstance(start, str) and start == "auto"
    attempts = attempts_for(model, setup) if is_usual else model.attempts
    solution = _solve_admitted(model, setup, voltages, common, attempts)
    doubtful = _mend(model, setup, solution, start)
    point = OperatingPoint(model, setup, solution)
    loops = model.once(loops_of)
    controls = [*loops.early_in(setup), *loops.rounds]
    if controls:
        first = _outcomes(solution)
        point = settle(point, controls)
        # Unless a start was named, `_mend` has made this check of the first power flow.
        if _outcomes(solution) != first or (isinstance(start, str) and not is_usual):
            # It walks with the controls fixed where they ended, which the grid would not do. So a
            # walk that does not arrive adds no doubt. Only one that finds another solution does.
            verdict = check(model, point.setup, solution, base_point(model, setup), mend=False)
            doubtful = (verdict == WRONG) | (doubtful & (verdict == UNREACHED))
    solution.status[doubtful] = Status.DOUBTFUL
    return point


def _outcomes(solution: Solution) -> list[bytes]:
    """What tells the host that some scenario was solved again, without a look at the voltages."""
    return [each.tobytes() for each in (solution.status, solution.iterations, solution.mismatch)]


def _solve_admitted(
    model: Model, setup: Setup, start: Voltages, common: bool, attempts: Attempts
) -> Solution:
    """Solve the rows that are not refused."""
    if setup.size and not np.count_nonzero(setup.refusal):
        return newton(model, setup, start, common, attempts)
    solution = blank_solution(model.grid, setup.size, setup.like)
    solution.status[:] = setup.refusal
    rows = np.flatnonzero(solution.status == 0)
    if len(rows):
        admitted = _simplified(model, setup, rows).take(rows)
        put_rows(solution, rows, newton(model, admitted, take_each(start, rows), common, attempts))
    return solution


def _simplified(model: Model, setup: Setup, rows: Ints) -> Setup:
    """With the intact grid's buses and roles, if they are right for these rows."""
    if setup.balance or model.once(loops_of).equations:  # these depend on the islands too
        return setup
    topology, intact = setup.topology, model.topologies.intact
    pairs = (topology.kind, intact.kind), (topology.running, intact.running)
    if any((take_rows(own, rows) != usual).any() for own, usual in pairs):
        return setup
    roles = model.tables_at(setup.like).roles
    topology, outage = intact._replace(outage=topology.outage), setup.copy_of("outage")
    copies = None if outage is None else {"outage": outage}
    return setup._replace(topology=topology, roles=roles, copies=copies)


def _mend(model: Model, setup: Setup, solution: Solution, start: Start) -> Bools:
    """Mend a first power flow in place, and say which of its rows stay doubtful.

    Whoever names a start gets what it leads to. Otherwise a scenario that has failed or stays
    doubtful tries the base case and then its own DC angles.
    """
    if isinstance(start, str) and start != "auto":
        among = suspects(model, setup, solution, model.once(idle_point))
        if not among.any():  # which spares solving the base case
            return among
        verdict = check(model, setup, solution, base_point(model, setup), mend=False, among=among)
        return np.asarray(verdict != SOUND)
    known = base_point(model, setup)
    doubtful: Bools = check(model, setup, solution, known, mend=True) != SOUND
    if all_converged(solution) and not np.count_nonzero(doubtful):
        return doubtful

    for other in ("dc",) if isinstance(start, str) else ("auto", "dc"):
        rows = np.flatnonzero(doubtful | unsolved(solution))
        if len(rows):
            part = setup.take(rows)
            again = newton(model, part, starting_voltages(model, part, other))
            won = check(model, part, again, known, mend=True) == SOUND
            won &= again.status == CONVERGED
            again.fallback[:] = FROM_ANOTHER_START
            doubtful[rows[won]] = False
            put_chosen(solution, rows, again, won)
    # Extra unknowns start at their usual values, which under heavy load may leave no power flow.
    rows = np.flatnonzero(unsolved(solution))
    if len(rows) and model.once(loops_of).equations:
        walked, arrived = walk_to(model, setup.take(rows), known)
        walked.fallback[:] = FROM_ANOTHER_START
        put_chosen(solution, rows, walked, arrived)
        doubtful[rows] = arrived & (to_host(walked.vm.min(axis=1)) < LOWEST_PLAUSIBLE_VM)
    return doubtful


def starting_voltages(model: Model, setup: Setup, start: Start) -> Voltages:
    """The voltages of a start, with every slack at its stored angle."""
    if isinstance(start, str) and start != "auto":
        return named_start(model, setup, start)
    usual = model.once(_usual_start, setup)
    if isinstance(start, str):
        # A start for each scenario would cost the whole batch its shared factors. So with a shift
        # for each, the turning is left to the second attempt.
        return fitted_start(model, setup, usual.host, turns=has_common_shift(setup))
    earlier = model.starts.repaired(placed(setup.like, start), usual.beside(setup.like))
    return anchored(model, setup, earlier)


def _usual_start(model: Model, first: Setup) -> Constant[Voltages]:
    return Constant(base_case(model, first) or model.starts.case)


def _is_common(start: Start, voltages: Voltages, setup: Setup) -> bool:
    """Whether all scenarios were given one start, of which `voltages` are the anchored form."""
    if setup.switched_apart:  # one scenario's new slack gives all the others a row too
        if isinstance(start, str):
            return start != "dc"
        voltages = start
    return len(voltages.va) == len(voltages.vm) == 1
