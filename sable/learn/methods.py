"""DC3 and DeepLDE: two losses on the completed power flow, neither of which needs labels.

Both count cost in units of the starting dispatch's average price, so that a penalty of 1 prices
a per-unit violation like a per-unit of generation, on any grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import torch
from torch import Tensor

from sable.errors import InputError
from sable.learn.correction import correct
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import Problem
from sable.learning_options import CheckedOptions, above_zero, count, number

FEASIBILITY_TOLERANCE = 1e-4

# Correction stops short of the tolerance, to leave room for its own linearisation error.
CORRECTED = FEASIBILITY_TOLERANCE / 2

# Correction follows the tangent, and so drifts from the power flow until that is solved again.
STEPS_BETWEEN_SOLVES = 5


_MARGIN = number("training tightens the limits by this much, per unit")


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
class DC3(CheckedOptions):
    """Cost plus a fixed penalty on the norm of the violations, and a correction of the answer."""

    name: ClassVar[str] = "dc3"

    penalty: Annotated[float, number("the weight of the violations")] = 10.0
    margin: Annotated[float, _MARGIN] = 2e-3
    train_steps: Annotated[int, count("correction steps that training differentiates through")] = 0
    test_steps: Annotated[int, count("the most correction steps in a prediction")] = 20
    correction_rate: Annotated[float, number("the largest length of a step", above_zero)] = 1.0
    momentum: Annotated[float, number("the share of the last step that is kept")] = 0.5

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
            point = problem._dispatch_at(problem._set_points.select(moved.pg, moved.vm), pd, qd)
            old = problem.constraints(best).amax(dim=1).relu()
            new = problem.constraints(point).amax(dim=1).relu()
            better = point.converged & best.converged & (new < old) & (old > CORRECTED)
            pairs = zip(point[:4], best[:4], strict=True)
            pg, qg, vm, va = (torch.where(better[:, None], now, before) for now, before in pairs)
            best = Dispatch(pg, qg, vm, va, best.converged)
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
class DeepLDE(CheckedOptions):
    """Cost plus one multiplier for each constraint, raised while the constraint is violated."""

    name: ClassVar[str] = "deeplde"

    multiplier: Annotated[float, number("every multiplier's first value")] = 5.0
    margin: Annotated[float, _MARGIN] = 2e-3
    dual_rate: Annotated[float, number("ρ in λ ← λ + ρ / (1 + β t) · mean violation")] = 100.0
    dual_decay: Annotated[float, number("β, where t counts the updates")] = 0.0
    warm_up: Annotated[int, count("epochs before the first update")] = 1
    period: Annotated[int, count("epochs between updates", least=1)] = 1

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
