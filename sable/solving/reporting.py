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
    setup, lines = point.setup, [_unit_hint(point), _doubt_hint(point)]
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


def _doubt_hint(point: OperatingPoint) -> str:
    """A further line on the first doubtful scenario, whose voltages the user does not get."""
    rows = np.flatnonzero(point.doubtful)[:1]
    if not len(rows):
        return ""
    supplied = take_rows(point.setup.topology.energised, rows)[0]
    vm = np.where(supplied, to_host(take_rows(point.solution.vm, rows))[0], np.inf)
    lowest = f"{vm.min():.3f} pu at bus {point.model.net.bus_ids[vm.argmin()]}"
    if vm.min() < LOWEST_PLAUSIBLE_VM:
        return f"the first doubtful solution has an implausibly low voltage ({lowest})"
    return f"the grid does not reach the first doubtful solution from its base case ({lowest})"


def warn_of_trouble(point: OperatingPoint) -> None:
    """One warning for all the scenarios that failed."""
    if not all_converged(point.solution):
        warn_of_failures(describe_batch(point.solution.status) + hints(point), point.doubtful.any())
    if point.setup.states:
        warn_of_stuck_plants(point)


def warn_of_failures(message: str, any_doubtful: bool | np.bool_) -> None:
    warn(message, LowVoltageWarning if any_doubtful else ConvergenceWarning)
