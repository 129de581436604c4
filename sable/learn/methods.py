"""DC3 and DeepLDE: two losses on the completed power flow, neither of which needs labels.

Both count cost in units of the starting dispatch's average price, so that a penalty of 1 prices
a per-unit violation like a per-unit of generation, on any grid.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple, Self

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


# Outside training, nothing sets the margins. They are then this wide, per unit.
PLAIN_MARGIN = 2e-3

# DeepLDE raises a multiplier while more than this share of samples breaks its limit: at first, at
# last. Dozens of limits bind at once, and one broken limit makes a sample infeasible.
FIRST_SHARE, LAST_SHARE = 0.03, 0.002

_MARGIN = number("training tightens every limit by this, per unit; by default each has its own")


class Loss(NamedTuple):
    """A batch's loss and its parts, all zero for a scenario that did not converge."""

    value: Tensor
    """(batch,)."""
    cost: Tensor
    """(batch,), in $/h."""
    excess: Tensor
    """(batch, n_constraints): violations of the limits tightened by the margin."""


class _Penalising:
    """What both losses share: each limit's margin, and what a violation of it weighs."""

    margin: float | None
    _margins: Tensor | None = None
    _worth: Tensor | float = 1.0
    _basis: Tensor | None = None

    def _scaled(self, margins: Tensor, worth: Tensor) -> Self:
        """This method with a run's scales. A subclass's own `loss` need not know of them."""
        scaled = copy.copy(self)
        vars(scaled).update(_margins=margins, _worth=worth)
        return scaled

    def _loss(
        self, problem: Problem, point: Dispatch | Outcome, penalty: Callable[[Tensor], Tensor]
    ) -> Loss:
        margins = self._margins
        if margins is None:
            margins = (
                PLAIN_MARGIN if self.margin is None else self.margin
            ) * problem._limits.dependent
        converged = point.converged
        excess = torch.where(converged[:, None], problem.constraints(point) + margins, 0.0).relu()
        cost = torch.where(converged, problem.cost(point), 0.0)
        # The penalty's slope rises evenly across the margin. At a sharp corner, the gradient
        # would only say on which side a sample lies, and not how far.
        inside = torch.minimum(excess, margins)
        rounded = excess - inside + inside.square() * (0.5 / (margins + 1e-30))
        value = torch.where(converged, cost / problem.price + penalty(rounded), 0.0)
        return Loss(value, cost, excess)


@dataclass(frozen=True, kw_only=True)
class DC3(_Penalising, CheckedOptions):
    """Cost plus a fixed penalty on the norm of the violations, and a correction of the answer."""

    name: ClassVar[str] = "dc3"

    penalty: Annotated[
        float, number("the weight of a violation, as a multiple of its limit's worth")
    ] = 10.0
    margin: Annotated[float | None, _MARGIN] = None
    train_steps: Annotated[int, count("correction steps that training differentiates through")] = 0
    test_steps: Annotated[int, count("the most correction steps in a prediction")] = 30
    correction_rate: Annotated[float, number("the largest length of a step", above_zero)] = 1.0
    momentum: Annotated[float, number("the share of the last step that is kept")] = 0.5

    def loss(self, problem: Problem, point: Dispatch | Outcome, pd: Tensor, qd: Tensor) -> Loss:
        """The loss of a completed point, after `train_steps` of correction."""
        imbalance: Tensor | float = 0.0
        if self.train_steps:
            if isinstance(point, Outcome):
                raise InputError("train_steps does not apply with conditions or contingencies")
            point = self._correct(problem, point, self.train_steps, self.margin or 0.0, 0.0)
            imbalance = problem.mismatch(point, pd, qd).norm(dim=1)
        return self._loss(
            problem, point, lambda g: self.penalty * ((g * self._worth).norm(dim=1) + imbalance)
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
        return correct(problem, point, steps, rate, momentum, margin, tolerance, self._basis)

    def _in_basis(self, basis: Tensor | None) -> Self:
        """This method, correcting in a network's axes. A subclass's `refine` need not know."""
        turned = copy.copy(self)
        vars(turned).update(_basis=basis)
        return turned


@dataclass(frozen=True, kw_only=True)
class DeepLDE(_Penalising, CheckedOptions):
    """Cost plus one multiplier for each constraint, raised while the constraint is violated."""

    name: ClassVar[str] = "deeplde"

    multiplier: Annotated[float, number("the first multipliers, as multiples of their worth")] = 5.0
    margin: Annotated[float | None, _MARGIN] = None
    dual_rate: Annotated[float, number("about the factor by which a multiplier can grow")] = 100.0
    dual_decay: Annotated[float, number("makes update t smaller by 1 + dual_decay t")] = 0.0
    warm_up: Annotated[int, count("epochs before the first update")] = 1
    period: Annotated[int, count("epochs between updates", least=1)] = 1

    def loss(self, problem: Problem, point: Dispatch | Outcome, multipliers: Tensor) -> Loss:
        """The Lagrangian of a completed point, for (n_constraints,) multipliers."""
        return self._loss(problem, point, lambda g: g @ multipliers)

    def update(self, multipliers: Tensor, broken: Tensor, epoch: int, epochs: int) -> Tensor:
        """The multipliers after `epoch` (from 1), given the share of it that broke each limit.

        A rise is in proportion to the multiplier, since limits differ so much in worth. Its size
        is such that a run can raise them equally far however its steps are split into epochs.
        """
        updates, waiting = divmod(epoch - self.warm_up, self.period)
        if updates < 0 or waiting:
            return multipliers
        allowed = FIRST_SHARE * (LAST_SHARE / FIRST_SHARE) ** (epoch / epochs)
        pressure = ((broken - allowed) / (broken + allowed)).relu()
        part = self.period / epochs / (1 + self.dual_decay * updates)
        growth: Tensor = (1 + self.dual_rate) ** (pressure * part) - 1
        return multipliers + growth * torch.maximum(
            multipliers, multipliers.new_ones(()) * self._worth
        )


Method = DC3 | DeepLDE
METHODS: dict[str, type[Method]] = {method.name: method for method in (DC3, DeepLDE)}
