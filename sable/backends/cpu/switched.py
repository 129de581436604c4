"""Let shared factors serve scenarios in which other plants hold their voltages.

The factors are made with every plant's magnitude as an unknown. Where the shared start holds it,
a very large `STIFFNESS` on the diagonal keeps it in place. So any plant can be moved by an *input*
on the right-hand side of its Q equation, and what is left for it to do can be read from a step:

    in the start    in the scenario    input                 to be undone
    held            at a limit         a change of its Vm    its reactive mismatch
    at a limit      held               reactive power        the change of its Vm

A table says how each plant's input acts on every plant. A scenario picks the rows and columns of
the few plants that differ, and solves that small system between two substitutions.

The table is that of the shared start. It is only approximate where a branch is out, so a scenario
may converge slowly. Like any other, it then gets factors of its own.

A bus that is regulated remotely counts as a plant here, since it too is held or free.
"""

from sable.backends.cpu.compensation import substitute_shared
from sable.backends.cpu.equations import refresh_rectangular, row_product
from sable.backends.cpu.jobs import PointArrays
from sable.backends.cpu.lanes import Lanes, any_lane, lane, split, where
from sable.backends.cpu.lu import substitute
from sable.backends.cpu.tiles import Tile, as_in
from sable.backends.cpu.transfer import load_point
from sable.backends.cpu.workspace import CpuModel, SharedStart, Workspace
from sable.jit import compiled, inlined, subroutine

# This is far above any admittance, and its square still fits in FP32.
STIFFNESS = 2.0**36


@compiled
def tabulate(model: CpuModel, work: Workspace, shared: SharedStart, start: PointArrays) -> None:
    """Fill `shared.effect`, one plant in each lane."""
    x, width, n_plant = work.step, len(work.scenario), len(shared.effect)
    load_point(model, work, start)
    refresh_rectangular(work.point)
    for first in range(0, n_plant, width):
        used = min(width, n_plant - first)
        for i in range(x.rows):
            x[i] = 0
        for k in range(used):
            x[shared.rows[first + k], 1, k] = _weight(shared, first + k)
        substitute(model.plan, shared.factors, x)
        for plant in range(n_plant):
            i = shared.rows[plant]
            effect = as_in(work.given, split(x[i])[1])
            if shared.holds[plant]:
                effect = split(row_product(model, work.point, i, x))[1]
            for k in range(used):
                shared.effect[plant, first + k] = lane(effect, k)


@inlined
def _weight(shared: SharedStart, plant: int) -> float:
    """What an input of 1 adds to the right-hand side."""
    return STIFFNESS if shared.holds[plant] else 1.0


@subroutine
def find_differences(work: Workspace, shared: SharedStart) -> None:
    """List the plants of each moving lane that differ. A lane that has too many must wait."""
    found, most = work.differences, min(work.differences.inputs.rows, len(shared.effect))
    for k in range(len(found.counts)):
        found.counts[k] = 0
    for plant in range(len(shared.rows)):
        i = shared.rows[plant]
        has_p, is_free = split(work.equations[i])[0], split(work.point.free[i])[1]
        # A plant that has no P equation has lost its supply.
        differs = work.moving[0] & (is_free if shared.holds[plant] else has_p & ~is_free)
        if not any_lane(differs):
            continue
        for k in range(len(found.counts)):
            if lane(differs, k) and found.counts[k] < most:
                found.plant[k, found.counts[k]] = plant
            found.counts[k] += lane(differs, k)
    for k in range(len(found.counts)):
        if found.counts[k] > most:
            found.counts[k], work.moving[0, 0, k], work.stale[k] = 0, False, True


@subroutine
def factorise_differences(work: Workspace, shared: SharedStart) -> Lanes:
    """Factorise each lane's part of the table, filled up with an identity to the largest's size.

    Returns the lanes with a pivot that is not positive. There, more reactive power lowers some
    plant's voltage, so which plants end at their limits may depend on the start.
    """
    found, matrix, size = work.differences, work.differences.matrix, _largest_count(work)
    for entry in range(size * size):
        matrix[entry] = 0
    for row in range(size):
        matrix[row * size + row] = 1
    for k in range(len(found.counts)):
        for row in range(found.counts[k]):
            for column in range(found.counts[k]):
                effect = shared.effect[found.plant[k, row], found.plant[k, column]]
                matrix[row * size + column, 0, k] = effect

    inverted = as_in(work.moving, False)
    for pivot in range(size):
        diagonal = matrix[pivot * size + pivot]
        inverted = inverted | ~(diagonal > 0)
        matrix[pivot * size + pivot] = reciprocal = 1 / diagonal
        for row in range(pivot + 1, size):
            matrix[row * size + pivot] = factor = matrix[row * size + pivot] * reciprocal
            for column in range(pivot + 1, size):
                matrix[row * size + column] -= factor * matrix[pivot * size + column]
    return inverted


@inlined
def _largest_count(work: Workspace) -> int:
    most = 0
    for k in range(len(work.scenario)):
        most = max(most, work.differences.counts[k])
    return most


@subroutine
def _add_inputs(work: Workspace, shared: SharedStart, trial: Tile, x: Tile) -> None:
    """Add the inputs to the right-hand side `x`, whose solution without them is `trial`."""
    found, size = work.differences, _largest_count(work)
    matrix, inputs = found.matrix, found.inputs
    for row in range(size):
        inputs[row] = 0
    for k in range(len(found.counts)):
        for row in range(found.counts[k]):
            plant = found.plant[k, row]
            change = trial[shared.rows[plant], 1, k]
            inputs[row, 0, k] = STIFFNESS * change if shared.holds[plant] else -change
    for row in range(size):
        total = inputs[row]
        for column in range(row):
            total -= matrix[row * size + column] * inputs[column]
        inputs[row] = total
    for row in range(size - 1, -1, -1):
        total = inputs[row]
        for column in range(row + 1, size):
            total -= matrix[row * size + column] * inputs[column]
        inputs[row] = total * matrix[row * size + row]
    for k in range(len(found.counts)):
        for row in range(found.counts[k]):
            plant = found.plant[k, row]
            x[shared.rows[plant], 1, k] += _weight(shared, plant) * inputs[row, 0, k]


@compiled
def solve_switched(model: CpuModel, work: Workspace, shared: SharedStart, x: Tile) -> None:
    """x ← J⁻¹ x for each lane's own bus types, with the shared factors."""
    differs = False
    for k in range(len(work.scenario)):
        differs |= work.moving[0, 0, k] and work.differences.counts[k] > 0
    if differs:
        trial = work.rounded  # only factorising needs it otherwise
        for i in range(x.rows):
            trial[i] = x[i]
        substitute_shared(model, work, shared, trial)
        _add_inputs(work, shared, trial, x)
    substitute_shared(model, work, shared, x)
    for i in range(x.rows):
        x[i] = where(work.point.free[i], x[i], 0)
