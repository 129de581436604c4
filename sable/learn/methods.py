"""DC3 and DeepLDE: two losses on the completed power flow, neither of which needs labels.

Both count cost in units of the starting dispatch's average price, so that a penalty of 1 prices
a per-unit violation like a per-unit of generation, on any grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sable.errors import InputError
from sable.learn.correction import correct
from sable.learn.options import check_options
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import Problem, controls_of

FEASIBILITY_TOLERANCE = 1e-4

# Correction stops short of the tolerance, to leave room for its own linearisation error.
CORRECTED = FEASIBILITY_TOLERANCE / 2

# Correction follows the tangent, and so drifts from the power flow until that is solved again.
STEPS_BETWEEN_SOLVES = 5


class Loss(NamedTuple):
    """A batch's loss and its parts, all zero for a scenario that did not converge."""

    value: Tensor
    """(batch,)."""
    cost: Tensor
    """(batch,), in $/h."""
    excess: Tensor
    """(batch, n_constraints): violations of the limits tightened by the margin."""


def _loss(
    problem: Problem, point: Dispatch | Outcome, margin: float, penalty: Callable[[Tensor], Tensor]
) -> Loss:
    excess = torch.where(point.converged[:, None], problem.constraints(point, margin), 0.0).relu()
    cost = torch.where(point.converged, problem.cost(point), 0.0)
    value = torch.where(point.converged, cost / problem.price + penalty(excess), 0.0)
    return Loss(value, cost, excess)


@dataclass(frozen=True, kw_only=True)
class DC3:
    """Cost plus a fixed penalty on the norm of the violations, and a correction of the answer."""

    name: ClassVar[str] = "dc3"

    penalty: float = 10.0
    margin: float = 2e-3
    """Training tightens the limits by this much, per unit."""
    train_steps: int = 0
    """Correction steps that training differentiates through."""
    test_steps: int = 20
    """The most correction steps in a prediction."""
    correction_rate: float = 1.0
    momentum: float = 0.5

    def __post_init__(self) -> None:
        check_options(self, positive=("correction_rate",))

    def loss(self, problem: Problem, point: Dispatch | Outcome, pd: Tensor, qd: Tensor) -> Loss:
        """The loss of a completed point, after `train_steps` of correction."""
        imbalance: Tensor | float = 0.0
        if self.train_steps:
            if isinstance(point, Outcome):
                raise InputError("train_steps does not apply with conditions or contingencies")
            point = self._correct(problem, point, self.train_steps, self.margin, 0.0)
            imbalance = problem.mismatch(point, pd, qd).norm(dim=1)
        return _loss(
            problem, point, self.margin, lambda g: self.penalty * (g.norm(dim=1) + imbalance)
        )

    def refine(self, problem: Problem, point: Dispatch, pd: Tensor, qd: Tensor) -> Dispatch:
        """Correct a prediction. Each sample gets the least violating power flow on its way."""
        best = point
        for done in range(0, self.test_steps, STEPS_BETWEEN_SOLVES):
            steps = min(STEPS_BETWEEN_SOLVES, self.test_steps - done)
            moved = self._correct(problem, point, steps, 0.0, CORRECTED)
            if moved is point:
                break
            point = problem._solve(controls_of(problem).set_points_in(moved), pd, qd)
            old, new = (problem.constraints(p).amax(dim=1).relu() for p in (best, point))
            better = point.converged & best.converged & (new < old) & (old > CORRECTED)
            best = Dispatch._make(
                torch.where(better if x.ndim == 1 else better[:, None], x, y)
                for x, y in zip(point, best, strict=True)
            )
        return best

    def _check_without_correction(self) -> None:
        """Refuse the options that a run without the correction would ignore."""
        usual = DC3(test_steps=DC3.test_steps if self.test_steps else 0)
        for name in ("train_steps", "test_steps", "correction_rate", "momentum"):
            if getattr(self, name) != getattr(usual, name):
                raise InputError(
                    f"DC3's correction works on the case's own grid, so {name} does not apply with "
                    "outages, contingencies or other branch parameters; the repair takes its place"
                )

    def _correct(
        self, problem: Problem, point: Dispatch, steps: int, margin: float, tolerance: float
    ) -> Dispatch:
        rate, momentum = self.correction_rate, self.momentum
        return correct(problem, point, steps, rate, momentum, margin, tolerance)


@dataclass(frozen=True, kw_only=True)
class DeepLDE:
    """Cost plus one multiplier for each constraint, raised while the constraint is violated."""

    name: ClassVar[str] = "deeplde"

    multiplier: float = 5.0
    """Every multiplier's first value."""
    margin: float = 2e-3
    """Training tightens the limits by this much, per unit."""
    dual_rate: float = 100.0
    """ρ₀ in λ ← λ + ρ₀ / (1 + β t) · mean violation, at the t-th update."""
    dual_decay: float = 0.0
    """β."""
    warm_up: int = 1
    """Epochs before the first update."""
    period: int = 1
    """Epochs between updates."""

    def __post_init__(self) -> None:
        check_options(self, positive=("period",))

    def loss(self, problem: Problem, point: Dispatch | Outcome, multipliers: Tensor) -> Loss:
        """The Lagrangian of a completed point, for (n_constraints,) multipliers."""
        return _loss(problem, point, self.margin, lambda g: g @ multipliers)

    def update(self, multipliers: Tensor, violation: Tensor, epoch: int) -> Tensor:
        """The multipliers after `epoch` (from 1), given each constraint's mean violation in it."""
        updates, waiting = divmod(epoch - self.warm_up, self.period)
        if updates < 0 or waiting:
            return multipliers
        return multipliers + self.dual_rate / (1 + self.dual_decay * updates) * violation


Method = DC3 | DeepLDE
METHODS: dict[str, type[Method]] = {method.name: method for method in (DC3, DeepLDE)}
