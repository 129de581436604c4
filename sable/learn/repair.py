"""Move a prediction that breaks limits to the nearest set points that keep them.

Each round linearises the broken limits through the power flow, finds the least change that meets
those and the ones broken earlier, and solves the power flow again. Cost plays no part, so the
answer is only as cheap as the prediction was.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sable.learn.problem import Problem, controls_of
from sable.learn.projection import shortest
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

# Slopes are found for about this many buses at a time.
BUSES_AT_ONCE = 2**19

# Steps are found for as many samples at a time as have about this many numbers in their matrices.
NUMBERS_AT_ONCE = 2**24


class Slopes(NamedTuple):
    """The limits that have been linearised, in order of their samples."""

    place: Tensor
    """(count,): each one's place in the flattened (sample, state, column) of `Outcome.excess`."""
    gradient: Tensor
    """(count, n_controls)"""

    def updated(self, fresh: "Slopes") -> "Slopes":
        """With these limits too. One that was known gets its fresh gradient."""
        kept = ~torch.isin(self.place, fresh.place)
        place, order = torch.cat([self.place[kept], fresh.place]).sort()
        return Slopes(place, torch.cat([self.gradient[kept], fresh.gradient])[order])


def repaired(problem: Problem, controls: Tensor, samples: Samples, basis: Tensor | None) -> Tensor:
    """For each sample the least violating controls on its way, which may be those it began with.

    A change of `basis @ u` has the length of u. With None, every control counts alike.
    """
    n_controls = problem.n_controls
    axes = (torch.eye(n_controls, device=controls.device) if basis is None else basis).double()
    best, least = controls.clone(), controls.new_full((len(controls),), torch.inf)
    # Controls without a power flow retreat to the last that had one, or else to the start.
    current, solvable = controls.clone(), problem.start.expand_as(controls).clone()
    known = Slopes(controls.new_empty(0, dtype=torch.int64), controls.new_empty(0, n_controls))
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
        if not len(moving):
            continue
        solvable[moving] = current[moving]
        known = known.updated(_linearised(problem, current, samples, moving, excess))
        anchors = controls if done < ANCHORED_ROUNDS else current
        at_once = max(NUMBERS_AT_ONCE // (n_controls + MOST_LINEARISED) ** 2, 1)
        for part, own in zip(moving.split(at_once), excess.split(at_once), strict=True):
            limits = _limits_of(problem, known, part, own)
            current[part] = _stepped(current[part], anchors[part], limits, axes)
    return best


def _linearised(
    problem: Problem, controls: Tensor, samples: Samples, rows: Tensor, excess: Tensor
) -> Slopes:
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
            own = controls[row].clone().requires_grad_()
            in_state = problem._states.apply(samples[row], state)
            point = problem._flow(controls_of(problem).set_points(own), in_state)
            limited = problem.constraints(point).gather(1, column[:, None])
            gradients += torch.autograd.grad(limited.sum(), own)
    return Slopes(place, torch.cat(gradients).nan_to_num(0, 0, 0))


class Limits(NamedTuple):
    """Some samples' linearised limits. A sample with fewer than `count` has idle ones."""

    gradient: Tensor
    """(batch, count, n_controls)"""
    excess: Tensor
    """(batch, count), as it is now. It is allowed from -`width` to zero."""
    width: Tensor


def _limits_of(problem: Problem, known: Slopes, rows: Tensor, excess: Tensor) -> Limits:
    """For these samples, whose `excess` is (batch, states, n_constraints)."""
    each = excess[0].numel()
    first, end = (torch.searchsorted(known.place, edge * each) for edge in (rows, rows + 1))
    listed = first[:, None] + torch.arange(int((end - first).max()), device=rows.device)
    is_own = listed < end[:, None]
    listed = torch.where(is_own, listed, 0)
    place = known.place[listed] % each
    return Limits(
        known.gradient[listed] * is_own[..., None],
        torch.where(is_own, excess.flatten(1).gather(1, place), -1.0),
        torch.where(is_own, problem._limits.width[place % excess.shape[2]], torch.inf),
    )


def _stepped(controls: Tensor, anchors: Tensor, limits: Limits, axes: Tensor) -> Tensor:
    """The controls, moved towards the points nearest their `anchors` within the `limits`."""
    at_anchor = limits.excess + (limits.gradient @ (anchors - controls)[..., None])[..., 0]
    change = shortest(
        limits.gradient @ axes,
        axes,
        lower=torch.cat([-limits.width - at_anchor, -anchors], dim=1),
        upper=torch.cat([-at_anchor, 1 - anchors], dim=1),
    )
    step = anchors + change @ axes.T - controls
    step *= LONGEST_STEP / step.abs().amax(dim=1, keepdim=True).clamp(min=LONGEST_STEP)
    return (controls + step).clamp(0, 1)
