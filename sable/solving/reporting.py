"""What to tell the user about the options that apply, and about a batch that did not go well."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sable.arrays import Ints, namespace, shared_beside, take_rows
from sable.backends.seam import Workload
from sable.errors import ConvergenceWarning, DeviceError, LowVoltageWarning, some_of, warn
from sable.grid.network import Network
from sable.options import flag_of, options_of
from sable.solving.control import loops_of
from sable.solving.controls import CONTROLS
from sable.solving.controls.reactive import warn_of_stuck_plants
from sable.solving.inputs import why_invalid
from sable.solving.model import Model, OperatingPoint
from sable.solving.options import Options
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.solving.power_flow import prepare
from sable.solving.rows import all_converged, fetched
from sable.solving.solve import analyse, solve
from sable.status import CONVERGED, DIVERGED, INVALID_INPUT, MAX_ITERATIONS, Status

_Q_LIMITS = {
    False: "no reactive limits",
    True: "one-way reactive limits",
    "reversible": "reversible reactive limits",
}
_RELAXED: dict[str, tuple[str, Any]] = {
    "q_limits": ("without reactive limits", False),
    "p_limits": ("without active limits", False),
    "distributed_slack": ("with a single slack", None),
}
"""The options that may keep a case from solving, each with its words and value when lifted."""

SOLVE_THE_REST = "solve_islanded=True or --solve-islanded solves the rest, if any is left"


def describe_options(options: Options) -> str:
    """Which limits apply and who balances, in a phrase."""
    within = " within P limits" if options.p_limits else ""
    phrases = [_Q_LIMITS[options.q_limits]]
    if options.distributed_slack is None:
        phrases.append("a single slack")
    else:
        count = np.count_nonzero(options.distributed_slack)
        phrases.append(f"a slack shared by {count:,} generator{'' if count == 1 else 's'}{within}")
    if options.share_outages and options.distributed_slack is None:
        phrases.append(f"lost power shared by running units{within}")
    if options.controls:
        phrases.append("controls")
    return ", ".join(phrases)


def option_entries(options: Options) -> dict[str, Any]:
    """The same for JSON, by their keywords."""
    names = "q_limits", "distributed_slack", "p_limits", "share_outages", "controls"
    return {name: np.asarray(getattr(options, name)).tolist() for name in names}


def flag_to_lift(name: str) -> str:
    """The flag that turns this automatic option off."""
    own = options_of(Options)[name].off_flag
    return own[0] if own else flag_of(f"no_{name}")


def base_case_hint(model: Model, workload: Workload | None = None) -> str:
    """A further line for a failure, if the case itself solves only with an option lifted.

    The `workload` of the call that failed spares compiling other code for the trials.
    """
    try:
        return model.once(_base_case_hint, workload or Workload(1, model.expects_batches))
    except DeviceError:  # A pickled result may have left its GPU behind.
        return ""


def _base_case_hint(model: Model, workload: Workload) -> str:
    def solves(trial: Model) -> bool:
        with trial.backend.placement():
            setup = prepare(trial, {}, 1)._replace(workload=workload)
            return bool(solve(trial, setup, "auto").converged[0])

    options = model.options
    in_force = [name for name, (_, off) in _RELAXED.items() if getattr(options, name) is not off]
    if not in_force or solves(model):
        return ""
    choices = [[name] for name in in_force]
    if {"q_limits", "distributed_slack"} <= set(in_force):
        choices.append(["q_limits", "distributed_slack"])
    for names in choices:
        lifted = {name: _RELAXED[name][1] for name in names}
        if solves(analyse(model.net, options._replace(**lifted))):
            how = " and ".join(_RELAXED[name][0] for name in names)
            keywords = ", ".join(f"{name}={value}" for name, value in lifted.items())
            flags = " ".join(map(flag_to_lift, names))
            return f"\n  the base case solves only {how}: pass {keywords} or {flags}"
    return ""


def warn_of_idle_controls(net: Network, options: Options) -> None:
    """Say so if an option has nothing to act on, or if the grid's own controllers will not run."""
    for control in CONTROLS:
        control.warn_if_idle(net, options)


def meaning_of(status: Status) -> str:
    """Its `advice` without what to try, which names calls that only a solver's user has made."""
    return status.advice.partition("; ")[0]


def describe_failures(
    counts: Ints,
    naming: Callable[[Status], str],
    advice: Callable[[Status], str] = lambda status: status.advice,
) -> str:
    """Which scenarios failed, how, and what to try, from the number that have each status."""
    kinds = "".join(
        f"\n  {status.name} in {naming(status)}: {advice(status)}"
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
    """Further lines for `describe_batch`, from a point whose failed rows are not yet blanked."""
    setup, lines = point.setup, [_doubt_hint(point)]
    for control, state in point.model.once(loops_of).started(setup.states):
        lines.append(control.explain(point, state))
    for row in np.flatnonzero(point.solution.status == INVALID_INPUT)[:1]:
        fault = why_invalid(point.model.net, setup.inputs, setup.roles, row)
        if fault:
            lines.append(f"in the first invalid scenario, {fault}")
    return "".join(f"\n  {line}" for line in lines if line)


def describe_trouble(point: OperatingPoint, known_hints: str | None = None) -> str:
    """All that is said of a batch in which some scenarios failed."""
    status = point.solution.status
    text = describe_batch(status) + unit_hint(point)
    text += hints(point) if known_hints is None else known_hints
    if np.isin(status, (CONVERGED, Status.ISLANDED, INVALID_INPUT)).all():
        return text
    return text + base_case_hint(point.model, point.setup.workload)


def unit_hint(point: OperatingPoint) -> str:
    """A further line if the failed scenarios' powers are about baseMVA times the case's."""
    net, status = point.model.net, point.solution.status
    rows = np.flatnonzero((status == DIVERGED) | (status == MAX_ITERATIONS))[:64]
    if not len(rows):
        return ""
    cases, inputs = {"pd": net.pd, "qd": net.qd, "pg": net.pg}, point.setup.inputs
    totals = fetched({name: abs(take_rows(inputs[name], rows)).sum(axis=1) for name in cases})
    for name, case in cases.items():
        if case.any():
            ratio = np.median(totals[name]) / abs(case).sum()
            if looks_like_mw(net, ratio):
                return (
                    f"\n  {name} is {ratio:.0f} times the case's, which looks like MW or MVAr; "
                    f"Sable takes per unit, so divide by net.base_mva ({net.base_mva:g})"
                )
    return ""


def _doubt_hint(point: OperatingPoint) -> str:
    """A further line on the first doubtful scenario, whose voltages the user does not get."""
    rows = np.flatnonzero(point.doubtful)[:1]
    if not len(rows):
        return ""
    supplied = take_rows(point.setup.topology.energised, rows)
    vm = point.solution.vm[int(rows[0])]
    vm = namespace(vm).where(shared_beside(vm, supplied), vm, np.inf)
    least, bus = fetched((vm.min(), vm.argmin()))
    if np.isnan(least):  # A `Result` has blanked them already.
        return ""
    lowest = f"{least:.3f} pu at bus {point.model.net.bus_ids[bus]}"
    if least < LOWEST_PLAUSIBLE_VM:
        return f"the first doubtful solution has an implausibly low voltage ({lowest})"
    return f"the grid does not reach the first doubtful solution from its base case ({lowest})"


def warn_of_trouble(point: OperatingPoint) -> None:
    """One warning for all the scenarios that failed."""
    if not all_converged(point.solution):
        warn_of_failures(describe_trouble(point), point.doubtful.any())
    if point.model.controls:
        warn_of_stuck_plants(point)


def warn_of_failures(message: str, any_doubtful: bool | np.bool_) -> None:
    warn(message, LowVoltageWarning if any_doubtful else ConvergenceWarning)
