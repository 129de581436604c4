"""The batched optimal power flow."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from sable.arguments import one_of, real_number
from sable.errors import ConvergenceWarning, DeviceError, InputError, SableWarning, some_of, warn
from sable.forking import cached_property
from sable.grid.network import Network
from sable.grid.ratings import as_runopf_rates
from sable.grid.tables import GeneratorKind
from sable.grid.ties import for_stiff_ties, with_stiff_ties
from sable.optimum.attempts import Call
from sable.optimum.fallback import solve_with_fallback
from sable.optimum.freedom import Freedom, freedom_of
from sable.optimum.goals import LeastCost, LeastMoved
from sable.optimum.optima import Optima
from sable.optimum.posing import Posed
from sable.optimum.schedules import (
    before_outages,
    following_converters,
    solve_with_converters,
    unscheduled_slacks,
)
from sable.scenarios.columns import COST_SCALE
from sable.solver import Solver, expect_batches
from sable.solving.inputs import (
    ACTIVE_LIMITS,
    CURVE_INPUTS,
    INPUTS,
    Input,
    batch_size,
    check_branches,
    checked_inputs,
)
from sable.solving.model import Model
from sable.solving.options import UNLIMITED, solver_options
from sable.solving.solve import analyse
from sable.status import Status

GoalName = Literal["cost", "redispatch"]

OPTIMUM_INPUTS = INPUTS | {COST_SCALE: Input("generator")}

# Below this, rounding keeps the method from reaching the tolerance on ordinary grids.
_LEAST_TOL = 1e-10

_GAVE_UP = "neither an optimum nor a limit that cannot be met was found; try a larger tol"
_ADVICE = {
    Status.MAX_ITERATIONS: _GAVE_UP,
    Status.DIVERGED: f"{_GAVE_UP}, and check that no cost can fall without end",
    Status.ISLANDED: "the outage cuts buses off; solve_islanded=True solves what is left",
    Status.UNSETTLED: "no dispatch was found at which the DC converters give the power assumed",
    Status.INVALID_INPUT: f"{Status.INVALID_INPUT.advice}, or pg_min is above pg_max",
}


class OptimalPowerFlow:
    """Solves batches of AC optimal power flows on one grid, which it analyses once.

    It runs on the CPU only. It may be shared between threads, copied and pickled.
    """

    def __init__(
        self, net: Network, tol: float = 1e-6, threads: int | None = None, *, device: str = "cpu"
    ) -> None:
        """
        Args:
            net: The grid, from `sable.load`.
            tol: The most by which a solution may miss a balance or a limit, per unit.
            threads: By default one for each core that the process may use.
            device: Only "cpu".
        """
        options = solver_options(net, {"threads": threads, "device": device, **UNLIMITED})
        if options.device != "cpu":
            raise DeviceError(f"the optimal power flow runs on the CPU only, not on {device}")
        self.tol = real_number("tol", tol, least=_LEAST_TOL)
        self._net, stiff = net, with_stiff_ties(net)
        self._model, self._freedom = analyse(stiff, options), freedom_of(stiff)
        self._posed: dict[tuple[GoalName, bool], Posed] = {}

    @property
    def net(self) -> Network:
        return self._net

    @cached_property
    def _power_flow(self) -> Solver:
        with warnings.catch_warnings(action="ignore", category=SableWarning):
            solver = Solver(self.net, threads=self._model.options.threads)
        expect_batches(solver)  # One code serves every size of batch, so each rounds alike.
        return solver

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimalPowerFlow, (self.net, self.tol, self._model.options.threads)

    def __repr__(self) -> str:
        return f"<OptimalPowerFlow {self.net.name}>"

    def solve(
        self,
        pd: Any = None,
        qd: Any = None,
        *,
        cost_scale: Any = None,
        solve_islanded: bool = False,
        **scenarios: Any,
    ) -> Optima:
        """The cheapest dispatch that meets every limit, for each scenario.

        Args:
            pd, qd: (batch, n_bus) loads, per unit.
            cost_scale: (batch, n_gen) a factor on each generator's cost.
            solve_islanded, **scenarios: As in `Solver.solve`, such as `outage`, `gen_outage`, `x`
                and `pg_max`. `pg`, `qg` and `vg` count only for units that may not be moved.
        """
        given = {"pd": pd, "qd": qd, COST_SCALE: cost_scale, **scenarios}
        return _with_warning(answered(self, call_of(self, "cost", given, solve_islanded))[1])

    def redispatch(
        self, pg: Any = None, *, solve_islanded: bool = False, **scenarios: Any
    ) -> Optima:
        """The dispatch that meets every limit with the least MW moved from `pg`. It needs no costs.

        Args:
            pg: (batch, n_gen) the schedule, per unit. By default it is what the units give in each
                scenario's power flow, before any outage.
            solve_islanded, **scenarios: As in `Solver.solve`.
        """
        call = call_of(self, "redispatch", {"pg": pg, **scenarios}, solve_islanded, pg is None)
        return _with_warning(answered(self, call)[1])


def call_of(
    opf: OptimalPowerFlow,
    goal: GoalName,
    given: Mapping[str, Any],
    solve_islanded: bool = False,
    from_flow: bool = False,
) -> Call:
    """Check a batch, for `answered` or `attempts.solve`. Neither gives warnings.

    With `from_flow`, a redispatch starts from the scenarios' power flows, not from their `pg`.
    """
    model, net = opf._model, opf.net
    inputs = checked_inputs(net, given, table=OPTIMUM_INPUTS if goal == "cost" else INPUTS)
    for name in sorted(inputs.keys() & CURVE_INPUTS.keys())[:1]:
        raise InputError(f"an optimum does not follow inverters' curves, so it takes no {name}")
    size = batch_size(inputs)
    if goal == "redispatch" and (from_flow or unscheduled_slacks(net, inputs).any()):
        inputs |= before_outages(opf._power_flow, opf._freedom, inputs, from_flow)
    inputs = for_stiff_ties(net, model.net, inputs)
    check_branches(model.tables.flows.circuit, inputs, has_isolated_buses=False)
    islanded = one_of("solve_islanded", solve_islanded, (False, True))
    if COST_SCALE in inputs and (inputs[COST_SCALE] < 0).any():
        scenario, gen = np.argwhere(inputs[COST_SCALE] < 0)[0]
        raise InputError(f"{COST_SCALE} is negative for generator row {gen} in scenario {scenario}")

    has_own_limits = not inputs.keys().isdisjoint(ACTIVE_LIMITS)
    if (goal, has_own_limits) not in opf._posed:
        opf._posed[goal, has_own_limits] = _posed(model, opf._freedom, goal, has_own_limits)
    posed = opf._posed[goal, has_own_limits]
    return Call(posed, inputs, size, islanded, opf.tol, model.options.thread_count)


def answered(opf: OptimalPowerFlow, call: Call) -> tuple[Call, Optima]:
    """The optima, and the call with the powers that its converters have in them."""
    if len(following_converters(opf.net)):
        return solve_with_converters(call, opf._power_flow)
    return call, solve_with_fallback(call)


def _posed(model: Model, freedom: Freedom, goal: GoalName, has_own_limits: bool) -> Posed:
    net = model.net
    may_move = freedom.movable[:, 0]
    if has_own_limits:
        may_move = may_move | (net.gens.kind != GeneratorKind.DC_TERMINAL)
    may_move = may_move & net.gens.on
    if goal == "redispatch":
        return Posed(model, freedom, LeastMoved(net, may_move), may_move)
    rated = as_runopf_rates(net)
    if rated is not net:
        model = analyse(rated, model.options)
    return Posed(model, freedom, LeastCost(net, freedom), may_move)


def _with_warning(optima: Optima) -> Optima:
    failed = optima.status[~optima.converged]
    if len(failed):
        lines = [f"{len(failed):,} of {len(optima):,} scenarios have no optimum:"]
        for status in map(Status, np.unique(failed)):
            rows = some_of(np.flatnonzero(optima.status == status))
            lines.append(f"{status.name} in scenario {rows}: {_ADVICE.get(status, status.advice)}")
        warn("\n  ".join(lines), ConvergenceWarning)
    return optima
