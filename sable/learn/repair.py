"""Move a prediction that breaks limits to the nearest set points that keep them.

Each round linearises the broken limits through the power flow, finds the least change that meets
those and the ones broken earlier, and solves the power flow again. Cost plays no part, so the
answer is only as cheap as the prediction was.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sable.learn.problem import Problem
from sable.learn.samples import SampleSet

# The first rounds seek the point nearest to the prediction. Curved limits can make that swing to
# and fro, so the later ones take the shortest step from where they are.
MOST_ROUNDS, ANCHORED_ROUNDS = 30, 10

# Once those later rounds have had a few tries, a sample is given up if its least violation has
# not fallen below this share in so many rounds. It has no feasible point, and costs the most time.
FIRST_GIVING_UP, PROGRESS, PATIENCE = 15, 0.99, 6

# A tenth of the tolerance within which a prediction is called feasible.
REPAIRED = 1e-5

# In a round, a sample has at most this many of its broken limits linearised, worst first.
MOST_LINEARISED = 24

# No decision moves further than this share of its range in a round.
LONGEST_STEP = 0.3

# Gradients are found for about this many buses at a time.
BUSES_AT_ONCE = 2**19

# Steps are found for as many samples at a time as have about this many numbers in their matrices.
NUMBERS_AT_ONCE = 2**24

# Lets bounds that contradict each other give way.
SOFTNESS = 1e-9

# A bound counts as broken beyond this.
_BROKEN = 1e-12

# The interior-point method ends when each bound is either met or idle to this share of the largest
# violation. That takes about 10 steps, or 50 where bounds contradict each other.
_TOLERANCE = 1e-10
_MOST_STEPS = 100

# Asking whether all samples have ended makes the host wait for the GPU.
_STEPS_BETWEEN_LOOKS = 6

# A step goes this share of the way to the boundary, so that the iterates stay positive.
_STEP_SHARE = 0.995


class KnownLimits(NamedTuple):
    """The limits that have been linearised, in order of their samples."""

    place: Tensor
    """(count,): each one's place in the flattened (sample, state, column) of `Outcome.excess`."""
    gradient: Tensor
    """(count, n_controls)"""

    def updated(self, fresh: "KnownLimits") -> "KnownLimits":
        """With these limits too. One that was known gets its fresh gradient."""
        kept = ~torch.isin(self.place, fresh.place)
        place, order = torch.cat([self.place[kept], fresh.place]).sort()
        return KnownLimits(place, torch.cat([self.gradient[kept], fresh.gradient])[order])


def repaired(
    problem: Problem, decisions: Tensor, samples: SampleSet, basis: Tensor | None
) -> Tensor:
    """For each sample the least violating decisions on its way, which may be those it began with.

    A change of `basis @ u` has the length of u. With None, every decision counts alike.
    """
    count = problem.n_controls
    axes = (torch.eye(count, device=decisions.device) if basis is None else basis).double()
    best = decisions.clone()
    least = decisions.new_full((len(decisions),), torch.inf)
    # Decisions without a power flow retreat to the last that had one, or else to the start.
    current = decisions.clone()
    solvable = problem.start.expand_as(decisions).clone()
    known = KnownLimits(decisions.new_empty(0, dtype=torch.int64), decisions.new_empty(0, count))
    rows = decisions.isfinite().all(dim=1).nonzero()[:, 0]
    earlier: list[Tensor] = []
    for done in range(MOST_ROUNDS + 1):
        set_points = problem._set_points.from_decisions(current[rows])
        outcome = problem._outcome_at(set_points, samples[rows])
        violation = outcome.violation
        improved = violation < least[rows]
        best[rows[improved]] = current[rows[improved]]
        least[rows[improved]] = violation[improved]
        earlier.append(least.clone())
        going = violation > REPAIRED
        if done >= FIRST_GIVING_UP:
            going &= least[rows] <= PROGRESS * earlier[done - PATIENCE][rows]
        broken = outcome.converged & going
        failed = rows[~outcome.converged]
        moving, excess = rows[broken], outcome.excess[broken]
        rows = rows[going]
        if done == MOST_ROUNDS or not len(rows):
            break
        current[failed] = (current[failed] + solvable[failed]) / 2
        if not len(moving):
            continue
        solvable[moving] = current[moving]
        known = known.updated(_linearised(problem, current, samples, moving, excess))
        anchors = decisions if done < ANCHORED_ROUNDS else current
        at_once = max(NUMBERS_AT_ONCE // (count + MOST_LINEARISED) ** 2, 1)
        for part, own in zip(moving.split(at_once), excess.split(at_once), strict=True):
            limits = _limits_of(problem, known, part, own)
            current[part] = _stepped(current[part], anchors[part], limits, axes)
    return best


def _linearised(
    problem: Problem, decisions: Tensor, samples: SampleSet, rows: Tensor, excess: Tensor
) -> KnownLimits:
    """The slopes of these samples' worst limits. Each takes one backward pass."""
    worst, states = excess.max(dim=1)
    values, columns = worst.topk(min(MOST_LINEARISED, problem.n_constraints), dim=1)
    which, rank = (values > 0).nonzero().T
    column = columns[which, rank]
    row, state = rows[which], states[which, column]
    gradients: list[Tensor] = []
    place = (row * excess.shape[1] + state) * excess.shape[2] + column
    wanted = torch.stack([row, state, column], dim=1)
    for part in wanted.split(max(BUSES_AT_ONCE // problem.net.n_bus, 1)):
        with torch.inference_mode(False), torch.enable_grad():
            row, state, column = part.clone().T
            own = decisions[row].clone().requires_grad_()
            in_state = problem._states.apply(samples[row], state)
            point = problem._point_at(problem._set_points.from_decisions(own), in_state)
            limited = problem._excess(point, in_state.tensors).gather(1, column[:, None])
            gradients += torch.autograd.grad(limited.sum(), own)
    return KnownLimits(place, torch.cat(gradients).nan_to_num(0, 0, 0))


class LinearLimits(NamedTuple):
    """Some samples' linearised limits. A sample with fewer than `count` has idle ones."""

    gradient: Tensor
    """(batch, count, n_controls)"""
    excess: Tensor
    """(batch, count), as it is now. It is allowed from -`width` to zero."""
    width: Tensor


def _limits_of(problem: Problem, known: KnownLimits, rows: Tensor, excess: Tensor) -> LinearLimits:
    """For these samples, whose `excess` is (batch, states, n_constraints)."""
    each = excess[0].numel()
    first, end = (torch.searchsorted(known.place, edge * each) for edge in (rows, rows + 1))
    listed = first[:, None] + torch.arange(int((end - first).max()), device=rows.device)
    is_own = listed < end[:, None]
    listed = torch.where(is_own, listed, 0)
    place = known.place[listed] % each
    return LinearLimits(
        known.gradient[listed] * is_own[..., None],
        torch.where(is_own, excess.flatten(1).gather(1, place), -1.0),
        torch.where(is_own, problem._limits.width[place % excess.shape[2]], torch.inf),
    )


def _stepped(decisions: Tensor, anchors: Tensor, limits: LinearLimits, axes: Tensor) -> Tensor:
    """The decisions, moved towards the points nearest their `anchors` within the `limits`."""
    at_anchor = limits.excess + (limits.gradient @ (anchors - decisions)[..., None])[..., 0]
    change = shortest(
        limits.gradient @ axes,
        axes,
        lower=torch.cat([-limits.width - at_anchor, -anchors], dim=1),
        upper=torch.cat([-at_anchor, 1 - anchors], dim=1),
    )
    step = anchors + change @ axes.T - decisions
    step *= LONGEST_STEP / step.abs().amax(dim=1, keepdim=True).clamp(min=LONGEST_STEP)
    return (decisions + step).clamp(0, 1)


def shortest(own: Tensor, shared: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """(batch, n): each sample's shortest u with lower ≤ M u ≤ upper.

    A sample's M is its `own` rows (batch, k, n) above the `shared` rows (m, n), and its bounds are
    (batch, k + m). Most bounds never matter, so they are taken in only as they are broken.
    """
    u = own.new_zeros(len(own), own.shape[2])
    bounds = torch.cat([upper, -lower], dim=1)
    taken = torch.zeros_like(bounds, dtype=torch.bool)
    while True:
        values = torch.cat([(own @ u[..., None])[..., 0], u @ shared.T], dim=1)
        broken = ~taken & (torch.cat([values, -values], dim=1) > bounds + _BROKEN)
        rows = broken.any(dim=1).nonzero()[:, 0]
        if not len(rows):
            return u
        taken |= broken
        found = _shortest_within(own[rows], shared, bounds[rows], taken[rows])
        u[rows] = torch.where(found.isnan(), u[rows], found)  # a failure keeps the last answer


def _shortest_within(own: Tensor, shared: Tensor, bounds: Tensor, taken: Tensor) -> Tensor:
    """As `shortest`, for the `taken` bounds alone: first the upper ones, then the lower negated."""
    # Each sample lists its bounds first. The rest of its list becomes the idle bound 0 ≤ 1.
    listed = taken.to(torch.uint8).topk(int(taken.sum(dim=1).max()), dim=1).indices
    is_real, n_own, n_rows = taken.gather(1, listed), own.shape[1], bounds.shape[1] // 2
    row = listed % n_rows
    normals = torch.where(
        (row < n_own)[..., None],
        own.take_along_dim(row.clamp(max=n_own - 1)[..., None], dim=1),
        shared[(row - n_own).clamp(min=0)],
    )
    length = normals.norm(dim=2) + 1e-12
    normals *= (torch.where(listed < n_rows, 1, -1) * is_real / length)[..., None]
    distance = torch.where(is_real, bounds.gather(1, listed) / length, 1.0)

    # The answer is a sum of the normals, whose weights solve the dual problem.
    gram = normals @ normals.mT
    gram.diagonal(dim1=1, dim2=2).add_(SOFTNESS)
    scale = -distance.amin(dim=1, keepdim=True)
    minimum = minimum_by_active_sets if gram.is_cpu else minimum_by_interior_points
    weights = scale * minimum(gram, distance / scale)
    return -(weights[:, None] @ normals)[:, 0]


def minimum_by_active_sets(matrix: Tensor, linear: Tensor) -> Tensor:
    """(batch, m): the x ≥ 0 that minimises ½ xᵀ·matrix·x + linearᵀx, from SciPy.

    This is several times as fast on a CPU, but takes hundreds of small steps for each sample.
    """
    factors = torch.linalg.cholesky(matrix)
    targets = torch.linalg.solve_triangular(factors, -linear[..., None], upper=False)[..., 0]
    found = np.full(linear.shape, np.nan)
    for x, factor, target in zip(found, factors.numpy(), targets.numpy(), strict=True):
        with suppress(RuntimeError):  # out of iterations
            x[:] = scipy.optimize.nnls(factor.T, target, maxiter=50 * len(x))[0]
    return torch.from_numpy(found)


def minimum_by_interior_points(matrix: Tensor, linear: Tensor) -> Tensor:
    """The same by Mehrotra's method, whose few large steps suit a GPU.

    At the minimum the gradient s = matrix·x + linear is not negative either, and x·s is zero.
    """
    x, s = torch.ones_like(linear), linear.clamp(min=1)
    going = torch.ones_like(x[:, 0], dtype=torch.bool)
    for done in range(1, _MOST_STEPS + 1):
        next_x, next_s, usable = _mehrotra_step(matrix, linear, x, s)
        going &= usable
        x, s = torch.where(going[:, None], next_x, x), torch.where(going[:, None], next_s, s)
        gradient = (matrix @ x[..., None])[..., 0] + linear
        # Rounding in the gradient grows with x, which is huge where bounds contradict each other.
        allowed = _TOLERANCE + 1e-15 * x.sum(dim=1)
        going &= torch.minimum(x, gradient).abs().amax(dim=1) > allowed
        if done % _STEPS_BETWEEN_LOOKS == 0 and not going.any():
            break
    return x


def _mehrotra_step(
    matrix: Tensor, linear: Tensor, x: Tensor, s: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next x and s, and for each sample whether a step could be found."""
    factor, failure = torch.linalg.cholesky_ex(matrix + torch.diag_embed(s / x))
    residual = (matrix @ x[..., None])[..., 0] + linear - s

    def toward(products: Tensor | float) -> tuple[Tensor, Tensor]:
        """Newton's step toward these values of x·s."""
        wanted = products / x - s
        dx = torch.linalg.solve_triangular(factor, (wanted - residual)[..., None], upper=False)
        dx = torch.linalg.solve_triangular(factor.mT, dx, upper=True)[..., 0]
        return dx, wanted - s / x * dx

    def length(dx: Tensor, ds: Tensor) -> Tensor:
        """The share of a step that keeps x and s positive."""
        steepest = torch.maximum(-dx / x, -ds / s).amax(dim=1, keepdim=True)
        return _STEP_SHARE / steepest.clamp(min=_STEP_SHARE)

    # The further a step straight to x·s = 0 would get, the lower the real step may aim.
    dx, ds = toward(0.0)
    share, gap = length(dx, ds), (x * s).mean(dim=1, keepdim=True)
    reached = ((x + share * dx) * (s + share * ds)).mean(dim=1, keepdim=True)
    dx, ds = toward(gap * (reached / gap) ** 3 - dx * ds)
    share = length(dx, ds)
    return x + share * dx, s + share * ds, (failure == 0) & (share * dx).isfinite().all(dim=1)
