"""Move a prediction that breaks limits to the nearest set points that keep them.

Each round linearises the broken limits through the power flow, finds the least change that meets
those and the ones broken earlier, and solves the power flow again. Cost plays no part, so the
answer is only as cheap as the prediction was.
"""

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from sable.arrays import Floats
from sable.learn.problem import Problem, controls_of
from sable.learn.samples import Samples

# The first rounds seek the point nearest to the prediction. Curved limits can make that swing to
# and fro, so the later ones take the shortest step from where they are.
MOST_ROUNDS, ANCHORED_ROUNDS = 30, 10

# A tenth of the tolerance within which a prediction is called feasible.
REPAIRED = 1e-5

# In a round, a sample has at most this many of its broken limits linearised, worst first.
MOST_LINEARISED = 24

# No control moves further than this share of its range in a round.
LONGEST_STEP = 0.3

# Lets limits that contradict each other give way.
SOFTNESS = 1e-9

# Slopes are found for about this many buses at a time.
BUSES_AT_ONCE = 2**19

Slopes = dict[tuple[int, int], Floats]
"""By state and column of the constraints: that limit's gradient in the controls."""


def repaired(problem: Problem, controls: Tensor, samples: Samples, basis: Tensor | None) -> Tensor:
    """For each sample the least violating controls on its way, which may be those it began with.

    A change of `basis @ u` has the length of u. With None, every control counts alike.
    """
    axes = np.eye(problem.n_controls) if basis is None else basis.double().numpy(force=True)
    best, least = controls.clone(), controls.new_full((len(controls),), torch.inf)
    # Controls without a power flow retreat to the last that had one, or else to the start.
    current, solvable = controls.clone(), problem.start.expand_as(controls).clone()
    known: list[Slopes] = [{} for _ in controls]
    rows = controls.isfinite().all(dim=1).nonzero()[:, 0]
    for done in range(MOST_ROUNDS + 1):
        outcome = problem._assess(controls_of(problem).set_points(current[rows]), samples[rows])
        violation = outcome.violation
        improved = violation < least[rows]
        best[rows[improved]], least[rows[improved]] = current[rows[improved]], violation[improved]
        broken = outcome.converged & (violation > REPAIRED)
        failed, moving, excess = rows[~outcome.converged], rows[broken], outcome.excess[broken]
        rows = rows[violation > REPAIRED]
        if done == MOST_ROUNDS or not len(rows):
            break
        current[failed] = (current[failed] + solvable[failed]) / 2
        solvable[moving] = current[moving]
        _linearise(problem, current, samples, moving, excess, known)
        anchors = controls if done < ANCHORED_ROUNDS else current
        for row, own in zip(moving.tolist(), excess, strict=True):
            current[row] = _stepped(problem, current[row], anchors[row], own, known[row], axes)
    return best


def _linearise(
    problem: Problem,
    controls: Tensor,
    samples: Samples,
    rows: Tensor,
    excess: Tensor,
    known: list[Slopes],
) -> None:
    """Put the slopes of these samples' worst limits in `known`. Each takes one backward pass."""
    worst, states = excess.max(dim=1)
    values, columns = worst.topk(min(MOST_LINEARISED, problem.n_constraints), dim=1)
    which, rank = (values > 0).nonzero().T
    column = columns[which, rank]
    wanted = torch.stack([rows[which], states[which, column], column], dim=1)
    for part in wanted.split(max(BUSES_AT_ONCE // problem.net.n_bus, 1)) if len(wanted) else ():
        with torch.inference_mode(False), torch.enable_grad():
            row, state, column = part.clone().T
            own = controls[row].clone().requires_grad_()
            in_state = problem._states.apply(samples[row], state)
            point = problem._flow(controls_of(problem).set_points(own), in_state)
            excess = problem.constraints(point)
            (slopes,) = torch.autograd.grad(excess.gather(1, column[:, None]).sum(), own)
        for (sample, *limit), slope in zip(part.tolist(), slopes.numpy(force=True), strict=True):
            known[sample][limit[0], limit[1]] = np.nan_to_num(slope)


def _stepped(
    problem: Problem, controls: Tensor, anchor: Tensor, excess: Tensor, known: Slopes, axes: Floats
) -> Tensor:
    """One sample's controls, moved towards the point nearest `anchor` within the known limits."""
    state, column = torch.tensor(list(known)).T
    here, origin, value, width = (
        x.numpy(force=True)
        for x in (controls, anchor, excess[state, column], problem._limits.width[column])
    )
    slopes = np.stack(list(known.values()))
    at_origin = value + slopes @ (origin - here)
    change = _shortest(
        np.vstack([slopes @ axes, axes]),
        np.concatenate([-width - at_origin, -origin]),
        np.concatenate([-at_origin, 1 - origin]),
    )
    step = origin + axes @ change - here
    step *= LONGEST_STEP / max(abs(step).max(), LONGEST_STEP)
    return controls.new_tensor(np.clip(here + step, 0, 1))


def _shortest(matrix: Floats, lower: Floats, upper: Floats) -> Floats:
    """The shortest u with lower ≤ matrix u ≤ upper, taking in the bounds as they are broken.

    Its dual is a least-squares problem in multipliers that may not be negative.
    """
    bounds, sign = np.stack([upper, -lower]), np.array([1.0, -1.0])
    u, used = np.zeros(matrix.shape[1]), np.zeros(bounds.shape, bool)
    while (new := ~used & (np.outer(sign, matrix @ u) > bounds + 1e-12)).any():
        used |= new
        side, row = used.nonzero()
        length = np.linalg.norm(matrix[row], axis=1) + 1e-12
        normals = matrix[row] * (sign[side] / length)[:, None]
        factor = scipy.linalg.cholesky(normals @ normals.T + SOFTNESS * np.eye(len(row)))
        target = scipy.linalg.solve_triangular(factor, -bounds[used] / length, trans="T")
        try:
            u = -normals.T @ scipy.optimize.nnls(factor, target, maxiter=50 * len(row))[0]
        except RuntimeError:  # out of iterations; the next round starts from the last answer
            break
    return u
