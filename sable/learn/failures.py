"""What training does about scenarios that have no power flow."""

import torch
from torch import Tensor

from sable.errors import ConvergenceError
from sable.learn.model import Model, ignoring_failures
from sable.learn.points import Dispatch, Outcome
from sable.learn.problem import Problem
from sable.learn.samples import Samples
from sable.solving.reporting import looks_like_mw

# A per-unit of load that cannot be carried costs as much as this many generated, like a violation.
SHORTFALL_PENALTY = 10.0

# Loads with less margin than this under the starting dispatch too are at fault themselves, and
# chasing them would only spoil the network.
HOPELESS = -0.5

# So many scenarios are enough to tell why a run failed.
SAMPLES_EXAMINED = 8


class UnitsSuspected(ConvergenceError):
    """`finding` is the message without its advice, which suits only loads given as arrays."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding}; they look like MW, so divide by net.base_mva"


def shortfall(
    problem: Problem, controls: Tensor, samples: Samples, point: Dispatch | Outcome
) -> tuple[Tensor | float, int]:
    """The summed loss of the failed scenarios that have a usable margin, and their number.

    At least one scenario must have failed.
    """
    if not hasattr(problem.layer, "margin"):
        return 0.0, 0
    failed = ~point.converged
    samples = samples[failed]
    if isinstance(point, Outcome):  # in the first state that failed
        samples = problem._states.apply(samples, point.solved[failed].byte().argmin(dim=1))
    margin = problem.margin(controls[failed], **samples.tensors)
    usable = margin.isfinite()
    if (far := usable & (margin < HOPELESS)).any():
        start = problem.start.expand(int(far.sum()), -1)
        usable[far] = problem.margin(start, **samples[far].tensors) >= HOPELESS
    load = samples.pd[usable].abs().sum(dim=1)
    return -SHORTFALL_PENALTY * (load * margin[usable]).sum(), int(usable.sum())


@torch.no_grad()
def none_converged(model: Model, samples: Samples, epoch: int) -> ConvergenceError:
    """The error that says what is at fault, found by trying the starting dispatch."""
    problem, samples = model.problem, samples[:SAMPLES_EXAMINED]
    heading = f"no scenario converged in epoch {epoch}"
    if cause := _cause_beside_loads(model, samples):
        return ConvergenceError(f"{heading}: {cause}")
    ratio = float(samples.pd.abs().sum(dim=1).median()) / max(abs(problem.net.pd).sum(), 1e-12)
    with ignoring_failures():
        carried = _carried(problem, problem.start.expand(len(samples), -1), samples)
    kind = UnitsSuspected if looks_like_mw(problem.net, ratio) else ConvergenceError
    return kind(
        f"{heading}: the loads are at fault, since problem.start cannot solve them either"
        f"{carried}. They are {ratio:.3g} times the case's"
    )


def _cause_beside_loads(model: Model, samples: Samples) -> str | None:
    problem, pd = model.problem, samples.pd
    start = problem.start.expand(len(samples), -1)
    controls = model.network(pd, samples.qd, **samples.conditions)
    if not controls.isfinite().all():
        return "the network's controls are not finite; look at its weights and the learning rate"
    if (controls < 0).any() or (controls > 1).any():
        span = f"{controls.min():.3g} to {controls.max():.3g}"
        return f"the network's controls run from {span}, but 0 and 1 are their limits"
    with ignoring_failures():
        states = problem.assess(start, **samples.tensors).solved
        if solved := int(states.all(dim=1).sum()):
            return (
                f"the network's dispatch is at fault{_carried(problem, controls, samples)}, since "
                f"problem.start solves {solved} of {len(pd)} of these loads. Let the network "
                "begin at problem.start, train for longer, or lower the learning rate"
            )
        if states[:, 0].any():
            state = int(states[states[:, 0]].sum(dim=0).argmin())
            name = problem.contingencies[state - 1].name
            return f"even problem.start has no power flow after contingency {name!r}"
        if problem.complete(start, pd, samples.qd).converged.any():
            names = ", ".join(samples.conditions)
            return f"the conditions ({names}) are at fault, as problem.start solves the loads alone"
    return None


def _carried(problem: Problem, controls: Tensor, samples: Samples) -> str:
    if not hasattr(problem.layer, "margin"):
        return ""
    margin = problem.margin(controls, **samples.tensors).nanmedian()
    return f" (it carries about {1 + margin:.0%} of them)" if -1 < margin < 0 else ""
