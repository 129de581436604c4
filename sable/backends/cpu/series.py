"""Start the rows of a chronological series from a few of them that are solved first.

Many series lie on a smooth curve. Either they change slowly in time, or all their powers follow one
profile, and are then a smooth function of its level. Some rows along the curve, the *anchors*, are
solved from the usual start. A polynomial through the nearest anchors then gives every other row a
start so good that one or two steps remain. An anchor that fails is left out.

Starting each lane from its own previous row would save far fewer steps, since the shared factors
gain less than a digit in a step where the load is far from the base case's.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.backends.cpu.equations import refresh_rectangular
from sable.backends.cpu.jobs import Interpolation, NewtonJob
from sable.backends.cpu.lanes import join, where
from sable.backends.cpu.tiles import as_in, zero_pair
from sable.backends.cpu.workspace import ANCHORS, CpuModel, Workspace
from sable.backends.seam import Batch
from sable.jit import as_argument, compiled

# One row in this many is an anchor, along the level and along time. There are at least `_FEWEST`.
_LEVEL_SPACING, _TIME_SPACING, _FEWEST = 32, 9, 16

# A curve is judged by about this many columns of each power. It serves if interpolating those
# leaves at most this share of their variation.
_COLUMNS = 32
_ROUGHEST = 1e-4
_JUDGED_ROWS = 7

# Looking for a curve takes a millisecond, which only this many buses times rows can repay.
_LEAST_WORK = 200_000

# Larger weights show that the anchors are too uneven, and would amplify their errors.
_HEAVIEST = 50.0


class Curve(NamedTuple):
    place: Floats
    """(B,): where each row lies along it."""
    anchors: Ints
    """This and the next are rows, in the order of their places. No two anchors share a place."""
    others: Ints


@np.errstate(invalid="ignore", over="ignore")  # A row may hold anything.
def find_curve(batch: Batch, rows: Ints) -> Curve | None:
    """The curve that these rows follow, if any."""
    powers = [each for each in (batch.pd, batch.qd, batch.plant_p) if len(each) > 1]
    if not powers or len(rows) < 4 * _FEWEST or len(rows) * batch.pd.shape[1] < _LEAST_WORK:
        return None
    sample = np.hstack([each[:, :: 1 + each.shape[1] // _COLUMNS] for each in powers])
    by_level, by_time = sample.sum(axis=1), np.arange(batch.size, dtype=float)
    for place, spacing in ((by_level, _LEVEL_SPACING), (by_time, _TIME_SPACING)):
        curve = _curve_along(place, rows, max(_FEWEST, len(rows) // spacing))
        if len(curve.anchors) >= ANCHORS and _is_smooth(curve, sample):
            return curve
    return None


def _curve_along(place: Floats, rows: Ints, count: int) -> Curve:
    rows = rows[np.argsort(place[rows], kind="stable")]
    chosen = np.linspace(0, len(rows) - 1, count).round().astype(int)
    chosen = chosen[np.diff(place[rows[chosen]], prepend=-np.inf) > 0]
    return Curve(place, rows[chosen], np.delete(rows, chosen))


def _is_smooth(curve: Curve, sample: Floats) -> bool:
    """Whether the powers can be interpolated, in most of a few rows."""
    rows = curve.others[:: 1 + len(curve.others) // _JUDGED_ROWS]
    anchors, weights = _polynomials(curve._replace(others=rows), 1)
    error = abs(np.einsum("ra,rac->rc", weights, sample[anchors]) - sample[rows]).sum(axis=1)
    variation = abs(sample[anchors[:, -1]] - sample[anchors[:, 0]]).sum(axis=1)
    return bool(2 * np.count_nonzero(error < _ROUGHEST * variation) > len(rows))


def _polynomials(curve: Curve, width: int) -> tuple[Ints, Floats]:
    """For each of the others, its anchors and Lagrange's weights. A tile has the same anchors."""
    place, known = curve.place[curve.others], curve.place[curve.anchors]
    middles = np.minimum(np.arange(0, len(place), width) + width // 2, len(place) - 1)
    first = (np.searchsorted(known, place[middles]) - ANCHORS // 2).clip(0, len(known) - ANCHORS)
    chosen, tile = first[:, None] + np.arange(ANCHORS), np.arange(len(place)) // width
    nodes, own = known[chosen], np.eye(ANCHORS, dtype=bool)
    below = np.where(own, 1, nodes[:, :, None] - nodes[:, None]).prod(axis=2)
    above = np.where(own, 1, (place[:, None] - nodes[tile])[:, None]).prod(axis=2)
    return curve.anchors[chosen][tile], above / below[tile]


@np.errstate(invalid="ignore", over="ignore")
def interpolation_along(curve: Curve, width: int) -> Interpolation | None:
    """For tiles that take the others in their order. The anchors must all have converged."""
    if len(curve.anchors) < ANCHORS:
        return None
    shape = len(curve.place), ANCHORS
    anchors, weights = np.zeros(shape, np.int64), np.zeros(shape)
    anchors[curve.others], weights[curve.others] = _polynomials(curve, width)
    weights[~(abs(weights).sum(axis=1) <= _HEAVIEST)] = 0
    return Interpolation(as_argument(anchors, np.int64), as_argument(weights))


@compiled
def interpolate_start(model: CpuModel, work: Workspace, job: NewtonJob) -> None:
    """Move the free coordinates of each lane that has weights."""
    point, given = work.point, job.interpolation
    weights, total = work.anchor_weights, as_in(work.anchor_weights, 0)
    for anchor in range(ANCHORS):
        for k in range(len(work.scenario)):
            weights[anchor, 0, k] = given.weights[work.scenario[k], anchor]
        total += weights[anchor]
    # Numba counts a reference each time that an array is taken from a record.
    anchors, position = given.anchors[work.scenario[0]], model.plan.position
    angles, magnitudes = job.out.va, job.out.vm
    for bus in range(len(position)):
        i, guess = position[bus], zero_pair(weights)
        for anchor in range(ANCHORS):
            row = np.uint64(anchors[anchor])
            va, vm = as_in(weights, angles[row, bus]), as_in(weights, magnitudes[row, bus])
            guess += weights[anchor] * join((va, vm))
        point.polar[i] = where(point.free[i] & (total > 0), guess, point.polar[i])
    refresh_rectangular(point)
