"""What to tell the user about options without effect, and about a batch that did not go well."""

from collections.abc import Callable

import numpy as np

from sable.arrays import Ints, take_rows, to_host
from sable.errors import ConvergenceWarning, LowVoltageWarning, some_of, warn
from sable.grid.network import Network
from sable.solving.control import loops_of
from sable.solving.controls import CONTROLS
from sable.solving.controls.reactive import warn_of_stuck_plants
from sable.solving.inputs import why_invalid
from sable.solving.model import OperatingPoint
from sable.solving.options import Options
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.solving.rows import all_converged
from sable.status import DIVERGED, INVALID_INPUT, MAX_ITERATIONS, Status


def warn_of_idle_controls(net: Network, options: Options) -> None:
    """Say so if an option has nothing to act on, or if the grid's own controllers will not run."""
    for control in CONTROLS:
        control.warn_if_idle(net, options)


def describe_failures(counts: Ints, naming: Callable[[Status], str]) -> str:
    """Which scenarios failed, how, and what to try, from the number that have each status."""
    kinds = "".join(
        f"\n  {status.name} in {naming(status)}: {status.advice}"
        for status in (Status(code) for code in range(1, len(counts)) if counts[code])
    )
    total = "1 scenario" if counts.sum() == 1 else f"{counts.sum():,} scenarios"
    return f"{counts[1:].sum():,} of {total} did not converge:{kinds}"


def describe_batch(status: Ints) -> str:
    """`describe_failures` for one batch, whose scenarios are named by their rows."""
    return describe_failures(
        np.bincount(status), lambda code: f"scenario {some_of(np.flatnonzero(status == code))}"
    )


def looks_like_mw(net: Network, ratio: float) -> bool:
    """Whether powers this many times the case's were probably not divided by baseMVA."""
    return max(3, net.base_mva / 4) < ratio < 4 * net.base_mva


def hints(point: OperatingPoint) -> str:
    """What the inputs add to `describe_batch`, as further lines."""
    setup, lines = point.setup, [_unit_hint(point)]
    for control, state in point.model.once(loops_of).started(setup.states):
        lines.append(control.explain(point, state))
    for row in np.flatnonzero(point.solution.status == INVALID_INPUT)[:1]:
        fault = why_invalid(point.model.net, setup.inputs, setup.roles, row)
        if fault:
            lines.append(f"in the first invalid scenario, {fault}")
    return "".join(f"\n  {line}" for line in lines if line)


def _unit_hint(point: OperatingPoint) -> str:
    """A further line if the failed scenarios' powers are about baseMVA times the case's."""
    net, status = point.model.net, point.solution.status
    rows = np.flatnonzero((status == DIVERGED) | (status == MAX_ITERATIONS))[:64]
    for name, case in (("pd", net.pd), ("qd", net.qd), ("pg", net.pg)):
        if len(rows) and case.any():
            given = abs(to_host(take_rows(point.setup.inputs[name], rows))).sum(axis=1)
            ratio = np.median(given) / abs(case).sum()
            if looks_like_mw(net, ratio):
                return (
                    f"{name} is {ratio:.0f} times the case's, which looks like MW or MVAr; "
                    f"Sable takes per unit, so divide by net.base_mva ({net.base_mva:g})"
                )
    return ""


def warn_of_trouble(point: OperatingPoint) -> None:
    """One warning for the scenarios that failed, and one for those that are doubtful."""
    if not all_converged(point.solution):
        warn(describe_batch(point.solution.status) + hints(point), ConvergenceWarning)
    if point.setup.states:
        warn_of_stuck_plants(point)
    rows = point.doubtful.nonzero()[0]
    if len(rows):
        first = point.take(rows[:1])
        vm = to_host(first.fill(first.solution.vm, np.inf))[0]
        place = f"bus {point.model.net.bus_ids[vm.argmin()]}"
        warn_of_doubt(f"scenario {some_of(rows)}", vm.min(), place)


def warn_of_doubt(subject: str, lowest: float, place: str) -> None:
    """`lowest` is the lowest voltage in a doubtful scenario, and `place` its bus if known."""
    voltage = f"{lowest:.3f} pu at {place}" if place else f"{lowest:.3f} pu"
    symptom = f"a solution that the grid does not reach from its base case (down to {voltage})"
    if lowest < LOWEST_PLAUSIBLE_VM:
        symptom = f"an implausibly low voltage ({voltage})"
    warn(
        f"{subject} converged to {symptom}, which is probably not the operating point; "
        "try another start",
        LowVoltageWarning,
    )
