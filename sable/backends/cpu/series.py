"""Start each row of a chronological series from the rows before it.

Each lane takes a stretch of consecutive rows, so that the tiles stay full. It keeps the backward
differences of its last solutions, and their sum continues the polynomial through those. In a
smooth series each difference is smaller than the one before. The sum ends where that stops, so a
noisy series simply starts from its last row.
"""

from sable.backends.cpu.equations import refresh_bus
from sable.backends.cpu.jobs import NewtonJob
from sable.backends.cpu.lanes import Lanes, any_lane, split, where
from sable.backends.cpu.tiles import Tile, zero_pair
from sable.backends.cpu.transfer import load_pairs
from sable.backends.cpu.workspace import REMEMBERED, CpuModel, Workspace
from sable.jit import compiled, inlined
from sable.status import CONVERGED

# The sizes of the differences are estimated from one bus in this many.
_SAMPLING = 16


@compiled
def continue_series(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    """Move the free coordinates of each lane that has a `work.before` to its guess."""
    past, point, latest = work.past, work.point, work.answer
    for k in range(len(work.scenario)):
        # A row that was parked is near enough to start from, but too rough to take differences of.
        follows = work.before[k] != work.scenario[k]
        is_exact = follows and job.out.status[work.before[k]] == CONVERGED
        past.follows[0, 0, k] = follows
        past.length[0, 0, k] = past.length[0, 0, k] + 1 if is_exact else 0
    follows, length = past.follows[0], past.length[0]
    if not any_lane(follows):
        return
    load_pairs(latest, model.plan.position, job.out.va, job.out.vm, work.before)
    terms = _useful_terms(past.differences, latest, length)
    for i in range(latest.rows):
        guess = difference = latest[i]
        for order in range(REMEMBERED):
            earlier = past.differences[REMEMBERED * i + order]
            past.differences[REMEMBERED * i + order] = difference
            difference = difference - earlier
            guess += where(terms > order + 1, difference, 0)
        point.polar[i] = where(follows & point.free[i], guess, point.polar[i])
        refresh_bus(point, i)


@inlined
def _useful_terms(differences: Tile, latest: Tile, length: Lanes) -> Lanes:
    """How many terms to sum, of the `length` that are known. The first is the solution itself."""
    terms = where(length < REMEMBERED + 1, length, REMEMBERED + 1)
    size = _size_of_difference(differences, latest, 1)
    for order in range(2, REMEMBERED + 1):
        previous, size = size, _size_of_difference(differences, latest, order)
        # This difference is what the sum up to the one before missed in the last row.
        terms = where((terms > order) & (size > previous), order - 1, terms)
    return terms


@inlined
def _size_of_difference(differences: Tile, latest: Tile, order: int) -> Lanes:
    total = zero_pair(latest)
    for i in range(0, latest.rows, _SAMPLING):
        difference = latest[i]
        for lower in range(order):
            difference -= differences[REMEMBERED * i + lower]
        total += abs(difference)
    angles, magnitudes = split(total)
    return angles + magnitudes
