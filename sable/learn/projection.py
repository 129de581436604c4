"""The shortest vector within linear bounds, for a whole batch at once.

This is the repair's step. Every sample has a problem of its own, and none affects another.
"""

from contextlib import suppress

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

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
