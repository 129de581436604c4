"""What to tell the user about a batch that did not go well."""

from collections.abc import Callable

import numpy as np

from sable.arrays import Ints, take_rows, to_host
from sable.errors import ConvergenceWarning, LowVoltageWarning, some_of, warn
from sable.grid.network import Network
from sable.solving.controls.active import shortage_hint
from sable.solving.controls.settings import hunting_hint
from sable.solving.fallbacks import all_converged
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.solving.point import OperatingPoint
from sable.solving.regulation.messages import regulation_hint, warn_of_stuck_plants
from sable.solving.validity import why_invalid
from sable.status import DIVERGED, INVALID_INPUT, MAX_ITERATIONS, Status


def describe_failures(counts: Ints, naming: Callable[[Status], str]) -> str:
    """Which scenarios failed, how, and what to try, from the number that have each status."""
    kinds = "".join(
        f"\n  {status.name} in {naming(status)}: {status.advice}"
        for status in (Status(code) for code in range(1, len(counts)) if counts[code])
    )
    total = f"{counts.sum():,} scenario{'s' * int(counts.sum() != 1)}"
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
    lines = _unit_hint, regulation_hint, hunting_hint, shortage_hint
    found, setup = "".join(line(point) for line in lines), point.setup
    for row in np.flatnonzero(point.solution.status == INVALID_INPUT)[:1]:
        if fault := why_invalid(point.engine.net, setup.inputs, setup.roles, row):
            found += f"\n  in the first invalid scenario, {fault}"
    return found


def _unit_hint(point: OperatingPoint) -> str:
    """A further line if the failed scenarios' powers are about baseMVA times the case's."""
    net, status = point.engine.net, point.solution.status
    rows = np.flatnonzero((status == DIVERGED) | (status == MAX_ITERATIONS))[:64]
    for name, case in (("pd", net.pd), ("qd", net.qd), ("pg", net.pg)):
        if len(rows) and case.any():
            given = abs(to_host(take_rows(point.setup.inputs[name], rows))).sum(axis=1)
            if looks_like_mw(net, ratio := np.median(given) / abs(case).sum()):
                return (
                    f"\n  {name} is {ratio:.0f} times the case's, which looks like MW or MVAr; "
                    f"Sable takes per unit, so divide by net.base_mva ({net.base_mva:g})"
                )
    return ""


def warn_of_trouble(point: OperatingPoint) -> None:
    """One warning for the scenarios that failed, and one for those that are doubtful."""
    if not all_converged(point.solution):
        warn(describe_batch(point.solution.status) + hints(point), ConvergenceWarning)
    if point.engine.members and not point.engine.options.q_limits:
        warn_of_stuck_plants(point)
    if len(rows := point.doubtful.nonzero()[0]):
        first = point.take(rows[:1])
        vm = to_host(first.fill(first.solution.vm, np.inf))[0]
        place = f"bus {point.engine.net.bus_ids[vm.argmin()]}"
        warn_of_doubt(f"scenario {some_of(rows)}", vm.min(), place)


def warn_of_doubt(subject: str, lowest: float, place: str) -> None:
    """`lowest` is the lowest voltage in a doubtful scenario, and `place` its bus if known."""
    voltage = f"{lowest:.3f} pu{place and ' at '}{place}"
    symptom = f"a solution that the grid does not reach from its base case (down to {voltage})"
    if lowest < LOWEST_PLAUSIBLE_VM:
        symptom = f"an implausibly low voltage ({voltage})"
    warn(
        f"{subject} converged to {symptom}, which is probably not the operating point; "
        "try another start",
        LowVoltageWarning,
    )
