"""Each lane's own Ybus entries and rounding floors, where scenarios change the branches.

A *stamp* is one of a branch's four admittances. An entry is always summed afresh from its stamps.
Subtracting an opened branch of tiny impedance would leave that branch's rounding error behind.
"""

import numpy as np

from sable import physics
from sable.arrays import Floats, Ints
from sable.backends.cpu.algebra import rectangular
from sable.backends.cpu.equations import admittance
from sable.backends.cpu.jobs import BranchChanges
from sable.backends.cpu.lanes import Lanes, any_lane, join, lane, split, where
from sable.backends.cpu.tiles import Tile, as_in, zero_pair
from sable.backends.cpu.transfer import row_of
from sable.backends.cpu.workspace import BRANCH_RUN, CpuModel, TilePoint
from sable.branches import Parameters
from sable.jit import compiled, inlined, subroutine

_CLOSED, _GS, _BS = map(Parameters._fields.index, ("closed", "gs", "bs"))


@compiled
def load_changes(model: CpuModel, point: TilePoint, changes: BranchChanges, scenario: Ints) -> None:
    """Fill `point.patched` and `point.floor`. An unusable parameter gives its lane a NaN."""
    if changes.assemble:
        _assemble(model, point, changes, scenario)
        used = len(point.patch_of)
    else:
        used = 0
        for entry in range(len(point.patch_of)):
            point.patch_of[entry] = 0
        for i in range(point.floor.rows):
            point.floor[i] = model.floor[i]
    for k in range(len(scenario)):
        used = _open(model, point, changes, scenario[k], k, used)


@compiled
def load_switches(
    model: CpuModel, point: TilePoint, changes: BranchChanges, scenario: Ints
) -> None:
    """`load_changes` for a call that only switches branches and changes shunts.

    It sums afresh just the entries at which some lane has done so.
    """
    plan, usual, switched = model.plan, changes.case_conducts, point.opened
    for entry in range(len(point.patch_of)):
        point.patch_of[entry] = 0
    for row in scenario:
        own = changes.conducting[row]
        for branch in range(len(usual)):
            switched[branch] |= own[branch] != usual[branch]
    for branch in range(len(usual)):
        if switched[branch]:
            for k in range(len(scenario)):
                point.conducts[branch, 0, k] = changes.conducting[np.uint64(scenario[k]), branch]
            for j in range(4):
                point.patch_of[changes.entry[4 * branch + j]] = 1
    for field in range(2):
        shunt, case = changes.parameters[_GS + field], changes.case_shunts[field]
        for k in range(len(scenario) if len(shunt) > 1 else 1):
            given = shunt[row_of(shunt, scenario[k])]
            for bus in range(len(case)):
                if given[bus] != case[bus]:
                    point.patch_of[changes.diagonal[bus]] = 1

    used = 0
    for bus in range(len(plan.position)):
        i = plan.position[bus]
        point.floor[i] = model.floor[i]
        if point.patch_of[changes.diagonal[bus]]:
            used = _switch_row(model, point, changes, scenario, bus, used)
    for branch in range(len(usual)):
        switched[branch] = False


@subroutine
def _switch_row(
    model: CpuModel, point: TilePoint, changes: BranchChanges, scenario: Ints, bus: int, used: int
) -> int:
    """A lane that has changed nothing keeps the model's bits, whatever its neighbours have done."""
    plan, run, i = model.plan, point.run, model.plan.position[bus]
    row_change = as_in(run, 0)
    for entry in range(plan.start[i], plan.start[i + 1]):
        if not point.patch_of[entry]:
            continue
        total, change = zero_pair(run), as_in(run, 0)
        if entry == changes.diagonal[bus]:
            for field in range(2):
                _load_run(run, field, changes.parameters[_GS + field], scenario, bus, 1)
                change += abs(run[field * BRANCH_RUN] - changes.case_shunts[field, bus])
            total = join((run[0], run[BRANCH_RUN]))
        for place in range(changes.start[entry], changes.start[entry + 1]):
            stamp = changes.stamp[place]
            branch, value = stamp // 4, as_in(run, changes.closed_stamps[stamp])
            if point.opened[branch]:
                conducts = point.conducts[branch]
                total += where(conducts, value, 0)
                change += ~conducts if changes.case_conducts[branch] else conducts
            elif changes.case_conducts[branch]:
                total += value
        used += 1
        point.patch_of[entry] = used
        point.patched[used] = where(change == 0, as_in(run, model.admittance[entry]), total)
        row_change += change
    is_usual = as_in(point.floor, row_change) == 0
    point.floor[i] = where(is_usual, point.floor[i], _floor(model, point, i))
    return used


@subroutine
def _assemble(model: CpuModel, point: TilePoint, changes: BranchChanges, scenario: Ints) -> None:
    """Put entry e of Ybus in `point.patched[e + 1]`, without the outages."""
    plan, gs, bs = model.plan, changes.parameters[_GS], changes.parameters[_BS]
    for entry in range(len(point.patch_of)):
        point.patch_of[entry] = entry + 1
        point.patched[entry + 1] = 0
    for first in range(0, len(plan.position), BRANCH_RUN):
        count = min(BRANCH_RUN, len(plan.position) - first)
        _load_run(point.run, _GS, gs, scenario, first, count)
        _load_run(point.run, _BS, bs, scenario, first, count)
        for k in range(count):
            shunt = join((point.run[_GS * BRANCH_RUN + k], point.run[_BS * BRANCH_RUN + k]))
            point.patched[changes.diagonal[first + k] + 1] = shunt
    for first in range(0, changes.constants.rows, BRANCH_RUN):
        count = min(BRANCH_RUN, changes.constants.rows - first)
        for field in range(_GS):
            _load_run(point.run, field, changes.parameters[field], scenario, first, count)
        _stamp_run(point, changes.constants, first, count)
        for k in range(4 * count):
            point.patched[changes.entry[4 * first + k] + 1] += point.stamps[k]
    for i in range(point.floor.rows):
        point.floor[i] = _floor(model, point, i)


@subroutine
def _load_run(
    run: Tile, field: int, values: Floats, scenario: Ints, first: int, count: int
) -> None:
    if len(values) == 1:
        for k in range(count):
            run[field * BRANCH_RUN + k] = values[0, np.uint64(first + k)]
        return
    for each in range(len(scenario)):
        row = np.uint64(scenario[each])
        for k in range(count):
            run[field * BRANCH_RUN + k, 0, each] = values[row, np.uint64(first + k)]


@subroutine
def _stamp_run(point: TilePoint, constants: Tile, first: int, count: int) -> None:
    """Turn the parameters in `point.run` into `point.stamps`, four for each branch."""
    run, n = point.run, BRANCH_RUN
    for k in range(count):
        r, x, b, g = run[k], run[n + k], run[2 * n + k], run[3 * n + k]
        tap, tap_to, shift = run[4 * n + k], run[5 * n + k], run[6 * n + k]
        extras = split(as_in(run, constants[first + k]))
        closed = run[_CLOSED * n + k] * extras[10]
        closed = where(physics.is_usable(r, x, b, g, tap, tap_to, shift, closed), closed, np.nan)
        x = where(physics.is_short(r, x), 1, x)  # an open branch may have no impedance
        cos, sin = as_in(run, 1), as_in(run, 0)
        if any_lane(abs(shift) > 0):
            turned = rectangular(shift, cos)
            cos, sin = where(shift == 0, cos, turned[0]), turned[1]
        stamps = physics.pi_model(r, x, b, g, tap, tap_to, (cos, sin), closed, extras)
        for j in range(4):
            point.stamps[4 * k + j] = join(stamps[j])


@subroutine
def _open(
    model: CpuModel, point: TilePoint, changes: BranchChanges, row: int, k: int, used: int
) -> int:
    """Open scenario `row`'s outages in lane k. Returns how many rows of `patched` are then used."""
    plan, outage, own = model.plan, changes.outage, row_of(changes.outage, row)
    for column in range(outage.shape[1]):
        point.opened[outage[own, column]] = True  # -1 lands in the spare place
    for column in range(outage.shape[1]):
        branch = outage[own, column]
        for j in range(4 * (branch >= 0)):
            entry = changes.entry[4 * branch + j]
            if point.patch_of[entry] == 0:
                used += 1
                point.patch_of[entry] = used
                point.patched[used] = model.admittance[entry]
            bus = changes.bus[4 * branch + j]
            i = plan.position[bus]
            total = _entry_sum(point, changes, row, entry)
            if plan.column[entry] == i:
                total += _shunt(point, changes, row, bus)
            real, imag = split(total)
            point.patched[point.patch_of[entry], 0, k] = lane(real, k)
            point.patched[point.patch_of[entry], 1, k] = lane(imag, k)
            point.floor[i, 0, k] = lane(_floor(model, point, i), k)
    for column in range(outage.shape[1]):
        point.opened[outage[own, column]] = False
    return used


@inlined
def _entry_sum(point: TilePoint, changes: BranchChanges, row: int, entry: int) -> Lanes:
    """One scenario's stamps on an entry, in every lane."""
    total = zero_pair(point.stamps)
    for place in range(changes.start[entry], changes.start[entry + 1]):
        branch, j = divmod(changes.stamp[place], 4)
        for field in range(_GS):
            values = changes.parameters[field]
            point.run[field * BRANCH_RUN] = values[row_of(values, row), branch]
        if point.opened[branch]:
            point.run[_CLOSED * BRANCH_RUN] *= 0
        _stamp_run(point, changes.constants, branch, 1)
        total += point.stamps[j]
    return total


@inlined
def _shunt(point: TilePoint, changes: BranchChanges, row: int, bus: int) -> Lanes:
    gs, bs = changes.parameters[_GS], changes.parameters[_BS]
    real, imag = gs[row_of(gs, row), bus], bs[row_of(bs, row), bus]
    return join((as_in(point.stamps, real), as_in(point.stamps, imag)))


@inlined
def _floor(model: CpuModel, point: TilePoint, i: int) -> Lanes:
    """As `Grid.rounding_floor`, but |g| + |b| stands for |y| and saves a square root."""
    total = zero_pair(point.floor)
    for entry in range(model.plan.start[i], model.plan.start[i + 1]):
        total += abs(admittance(model, point, entry, point.floor))
    real, imag = split(total)
    floor = physics.ROUNDING_FLOOR * (real + imag)
    return where(floor < physics.HIGHEST_FLOOR, floor, physics.HIGHEST_FLOOR)
