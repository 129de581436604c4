"""The AC optimal power flow of one grid, as differentiable functions.

What a network chooses is called "controls" in the public methods, as in the papers. The rest of
this package says "decisions", since to the solver a control is a tap changer or a reactive limit.

Users subclass `Problem` and give it attributes such as `limits`. So the members that serve the rest
of this package start with an underscore, although other modules use them.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sable.backends import gpu_index
from sable.backends.seam import LinearSolver
from sable.errors import DeviceError, InputError, explaining_full_device
from sable.grid.criteria import watched_buses
from sable.grid.network import Network, check_network
from sable.grid.ratings import is_rated
from sable.layer import Output, PowerFlow
from sable.layer.models import HOST
from sable.learn.points import (
    ConditionedDispatch,
    Dispatch,
    GridTables,
    Outcome,
    blank,
    imbalance,
    remembering,
    switched,
    with_placeholders,
)
from sable.learn.questions import Question
from sable.learn.samples import CRITERIA, SampleSet, States, contingencies_of, samples_of
from sable.learn.terms import (
    Constraints,
    CostFunction,
    SetPoints,
    power_factors_of,
    with_power_factors,
)
from sable.optimum.first_dispatch import with_start
from sable.optimum.formulation import check_regulation, decisions_in, posed_grid, remote_regulators
from sable.optimum.reference import Optimum, Reference
from sable.scenarios.columns import COST_SCALE
from sable.solving.inputs import ACTIVE_LIMITS

Point = Dispatch | Output | Outcome

# A limit that passes the case's by less, per unit, was only rounded.
ROUNDING = 1e-6


class Problem(torch.nn.Module):
    """Minimise generation cost within the limits on Pg, Qg, Vm and, if asked, on branches.

    The controls are the active power of each running generator but the slack's first, then the
    voltage of each generator bus. Each is given from 0 (its lower limit) to 1 (its upper one).

    `start` names the dispatch at the case's own loads that training begins with: "optimum",
    "balanced" or "case". `layer` builds the power-flow layer from the grid.
    `contingencies` is a file or a dict, as for `studies.n1`. The controls must also keep every
    limit after each of them, with the slack making up the difference.
    On `device` "cuda" or "cuda:N", the samples, the network, the loss and the repair are all there.

    Beside its loads a sample may have `conditions`: `outage`, `gen_outage`, `r`, `x` and the grid's
    other parameters and the limits `rating_scale`, `pg_min` and `pg_max`, as for `Solver.solve`,
    and `cost_scale`, a factor on each generator's cost. A point remembers its own.

    A sample that failed, or whose own outages cut a bus off, has NaN for its cost, constraints and
    mismatch, and a gradient of exactly zero.
    """

    start: Tensor
    """(n_controls,): the starting dispatch."""
    _start_voltages: Tensor
    """(2, 1, n_bus): its angles and magnitudes."""
    _supplied: Tensor

    def __init__(
        self,
        net: Network,
        *,
        branch_limits: bool = True,
        start: str = "optimum",
        layer: Callable[[Network], Any] = PowerFlow,
        contingencies: Any = None,
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__()
        check_network("net", net)
        home = tensor_device(str(device))
        if layer is PowerFlow:
            layer = partial(PowerFlow, device=str(device))
        self._cost = CostFunction(net)
        self.contingencies = contingencies_of(net, contingencies)
        self._remote = remote_regulators(net)
        check_regulation(self._remote, bool(self.contingencies))
        self.branch_limits = branch_limits

        net = posed_grid(net)
        factors = power_factors_of(net)
        net = with_power_factors(net, factors)
        self._references = {limited: Reference(net, limited) for limited in (False, True)}
        """The optimum may move only what a network may. The key is `branch_limits`."""
        self._has_ties = bool(net.branches.is_tie.any())
        self._has_rated_ties = bool(is_rated(net.end_limits)[net.branches.ties].any())
        self._states = States(net, self.contingencies)
        self._decisions = decisions = decisions_in(net)
        self._set_points = SetPoints(net, decisions, factors)
        self._limits = Constraints(net, decisions, factors, branch_limits)
        self._limits.check()
        self._all_limits = (
            self._limits if branch_limits else Constraints(net, decisions, factors, True)
        )
        """With those of the branches, which a report covers even if the problem does not."""
        self.n_controls = self._set_points.count
        self.n_constraints = len(self._limits.dependent)

        self.net = net = with_start(net, start, branch_limits)
        self._starts_optimal = start == "optimum"
        self.layer = layer(net)
        self._grid_tables = GridTables(net)
        pg, vm, va = (torch.tensor(x)[None] for x in (net.pg, net.buses.vm, net.buses.va))
        constants = {
            "start": self._set_points.decisions_for(pg, vm)[0].clamp(0, 1),
            "_start_voltages": torch.stack([va, vm]),
            "_supplied": torch.tensor(watched_buses(net)),
        }
        for name, values in constants.items():
            self.register_buffer(name, values, persistent=False)

        pg = pg * torch.tensor(net.gens.on)
        cost = self._cost(pg, torch.zeros_like(pg)).abs().item()
        output = pg.abs().sum().item()
        self.price = cost / output if cost > 0 and output > 0 else 1.0
        """The starting dispatch's cost for each per-unit of generation, in $/h."""
        with explaining_full_device():
            self.to(home)

    def complete(self, controls: Tensor, pd: Any, qd: Any, **conditions: Any) -> Dispatch:
        """Solve the power flow for (batch, n_controls) controls and (batch, n_bus) loads."""
        chosen = self._set_points.inputs_for(controls)
        samples = self._checked_samples(pd, qd, conditions)
        out = self.layer(**samples.inputs, **chosen)
        point = Dispatch(out.pg, out.qg, out.vm, out.va, out.converged)
        return remembering(point, samples.conditions, out if self._has_rated_ties else None)

    def assess(self, controls: Tensor, pd: Any, qd: Any, **conditions: Any) -> Outcome:
        """As `complete`, and also after each contingency. `cost` and `constraints` take this."""
        samples = self._checked_samples(pd, qd, conditions, controls)
        set_points = self._set_points.from_decisions(controls)
        return self._outcome_at(set_points.expand(len(samples), -1), samples)

    def margin(self, controls: Tensor, pd: Any, qd: Any, **conditions: Any) -> Tensor:
        """(batch,): the share by which loads and dispatch together could grow and still be solved.

        It is negative where `complete` has no solution, and its gradient leads back to one.
        """
        inputs = self._checked_samples(pd, qd, conditions).inputs
        chosen = self._set_points.inputs_for(controls)
        value: Tensor = self.layer.margin(**inputs, **chosen).value
        return value

    def cost(self, point: Point, **conditions: Any) -> Tensor:
        """(batch,) generation cost in $/h. A generator that is out costs nothing."""
        shown, own = self._shown(point, conditions)
        if isinstance(shown, Outcome):
            return shown.cost
        if isinstance(shown, Dispatch) and not own:
            plain: Tensor = self._cost(shown.pg, shown.qg)
            return plain
        counts = self._counts(shown)
        pg, qg = blank(shown.pg, counts, 0), blank(shown.qg, counts, 0)
        cost = self._cost(pg, qg, getattr(shown, "gen_on", None), own.get(COST_SCALE))
        return blank(cost, counts)

    def constraints(self, point: Point, margin: float = 0.0, **conditions: Any) -> Tensor:
        """(batch, n_constraints): how far each limited quantity lies beyond its nearer limit.

        A point is feasible where none is positive. `margin` tightens all but the controls' limits.
        What is out of service breaks no limit: its columns are zero. An `Outcome` gives the worst
        of its states.
        """
        shown, own = self._shown(point, conditions)
        is_outcome = isinstance(shown, Outcome)
        excess = shown.excess.amax(dim=1) if is_outcome else self._excess(shown, own)
        if margin:
            excess = excess + margin * self._limits.dependent
        if isinstance(shown, Dispatch) and not own:
            return excess
        return blank(torch.where(excess.isneginf(), 0, excess), self._counts(shown))

    def mismatch(self, point: Dispatch | Output, pd: Any, qd: Any, **conditions: Any) -> Tensor:
        """(batch, 2 n_bus) errors in the power balances, which `complete` leaves at zero."""
        loads, (shown, _) = self._checked_samples(pd, qd, {}), self._shown(point, conditions)
        if isinstance(shown, Dispatch):
            pg, qg, vm, va, _ = with_placeholders(shown)
            errors = self.layer.mismatch(va, vm, pd=loads.pd, qd=loads.qd, pg=pg, qg=qg)
        else:
            errors = imbalance(self._grid_tables.on(self.start.device), shown, loads.pd, loads.qd)
        return blank(errors.flatten(1), self._counts(shown))

    def violation(self, point: Dispatch | Output, pd: Any, qd: Any, **conditions: Any) -> Tensor:
        """(batch,) largest violation of any limit or balance; infinite for a sample that failed.

        The set points of a `Dispatch` are also tried in each of the problem's contingencies.
        """
        told = point
        if isinstance(point, Dispatch) and _given(conditions):
            told, conditions = remembering(point, self._conditions_of(point, conditions)), {}
        errors = [self.constraints(told, **conditions), self.mismatch(told, pd, qd).abs()]
        if (self.contingencies or self._has_rated_ties) and isinstance(told, Dispatch):
            samples = self._checked_samples(pd, qd, self._conditions_of(told, {}), point.pg)
            set_points = self._set_points.select(point.pg, point.vm).expand(len(samples), -1)
            errors.append(self._outcome_at(set_points, samples).violation[:, None])
        largest = torch.cat(errors, dim=1).nan_to_num(torch.inf, torch.inf).amax(dim=1)
        return torch.where(point.converged, largest, torch.inf)

    def optimum(
        self,
        pd: Any,
        qd: Any,
        *,
        progress: bool = False,
        contingencies: Any = None,
        solve_islanded: bool = False,
        max_iter: int | None = None,
        workers: int | None = None,
        branch_limits: bool | None = None,
        **conditions: Any,
    ) -> Optimum:
        """The optimum for each row of loads, from `sable.OptimalPowerFlow`.

        With contingencies it is from Ipopt, which needs CasADi.

        Args:
            contingencies: Others than the problem's own; an empty list means none.
            solve_islanded: Whether a sample whose own outages cut buses off is solved without them.
            max_iter: A sample is given up after this many iterations.
            workers: How many cores share the samples; by default all.
            branch_limits: Whether they hold; by default as in the problem.
        """
        listed = self.contingencies
        if contingencies is not None:
            listed = contingencies_of(self.net, contingencies)
            if listed:
                check_regulation(self._remote, True)
        samples = samples_of(self.net, pd, qd, conditions, HOST)
        self._check_limits(samples)
        limited = bool(self.branch_limits if branch_limits is None else branch_limits)
        best = self._references[limited].solve(
            {name: values.numpy(force=True) for name, values in samples.tensors.items()},
            listed,
            solve_islanded=solve_islanded,
            max_iter=max_iter,
            workers=workers,
            progress=progress,
        )
        kept = SampleSet({name: x.detach().clone() for name, x in samples.tensors.items()})
        return replace(best, question=Question(self.net, limited, listed, kept))

    def _check_limits(self, samples: SampleSet) -> None:
        """Refuse active limits that would give the optimum more freedom than the controls have."""
        gens = self.net.gens
        for name in samples.tensors.keys() & set(ACTIVE_LIMITS):
            given, usual = samples.tensors[name].numpy(force=True), getattr(gens, name)
            beyond = given - ROUNDING > usual if name == "pg_max" else given + ROUNDING < usual
            beyond[:, self._decisions.balancing] = False
            unlimited = np.isinf(gens.pg_min) & np.isinf(gens.pg_max)  # These have no column.
            refused = gens.on & (beyond | np.isnan(given) | unlimited & np.isfinite(given))
            for sample, gen in np.argwhere(refused)[:1]:
                raise InputError(
                    f"{name} is {given[sample, gen]:g} for generator row {gen} in sample {sample}, "
                    f"but the problem's range is {gens.pg_min[gen]:g} to {gens.pg_max[gen]:g} per "
                    "unit. A sample can only narrow a finite range, so give the grid limits that "
                    "cover every sample"
                )

    def _checked_samples(
        self, pd: Any, qd: Any, conditions: dict[str, Any], beside: Tensor | None = None
    ) -> SampleSet:
        """`beside` is another tensor of the call, whose batch a single sample serves."""
        samples = samples_of(self.net, pd, qd, conditions, self.start.device)
        self._check_limits(samples)
        if beside is None or len(beside) in (1, len(samples)):
            return samples
        if len(samples) != 1:
            raise InputError(f"there are {len(samples)} samples, but {len(beside)} dispatches")
        return SampleSet({name: x.expand(len(beside), -1) for name, x in samples.tensors.items()})

    def _is_one_grid(self, samples: SampleSet) -> bool:
        """Whether every power flow of these samples is a `Dispatch` on the case's own grid."""
        needs_more = self.contingencies or self._has_rated_ties or self._set_points.sets_q
        return not needs_more and samples.inputs.keys() == {"pd", "qd"}

    def _dispatch_at(self, set_points: Tensor, pd: Tensor, qd: Tensor) -> Dispatch:
        out = self.layer(pd=pd, qd=qd, **self._set_points.as_inputs(set_points))
        return Dispatch(out.pg, out.qg, out.vm, out.va, out.converged)

    def _point_at(self, set_points: Tensor, samples: SampleSet) -> Any:
        """One power flow for each sample: an `Output`, or on the case's own grid a `Dispatch`."""
        inputs = samples.inputs
        if inputs.keys() == {"pd", "qd"} and not self._has_rated_ties:
            return self._dispatch_at(set_points, **inputs)
        islands = {"solve_islanded": True} if self.contingencies else {}
        return self.layer(**inputs, **self._set_points.as_inputs(set_points), **islands)

    def _outcome_at(
        self, set_points: Tensor, samples: SampleSet, limits: Constraints | None = None
    ) -> Outcome:
        """The power flows of every state, judged by `limits` or else by the problem's own."""
        count = self._states.count
        repeated = set_points.repeat_interleave(count, dim=0)
        in_states = self._states.every(samples)
        point = self._point_at(repeated, in_states)
        pg, qg, vm, va = (x[::count] for x in (point.pg, point.qg, point.vm, point.va))
        solved = point.converged.view(-1, count)
        running = None
        if not isinstance(point, Dispatch):
            # A contingency may cut buses off, but a sample's own outages may not.
            solved = solved & self._is_whole(point)[::count, None]
            running = point.gen_on[::count]
        converged = solved.all(dim=1)
        outputs = blank(pg, converged, 0), blank(qg, converged, 0)
        cost = self._cost(*outputs, running, samples.tensors.get(COST_SCALE))
        excess = self._excess(point, in_states.tensors, limits).unflatten(0, (len(samples), count))
        # A failed state's NaN must not reach the gradient of its sample's other states.
        pg, qg, vm, va, cost, excess = (blank(x, converged) for x in (pg, qg, vm, va, cost, excess))
        dispatch = remembering(Dispatch(pg, qg, vm, va, converged), samples.conditions)
        return Outcome(dispatch, cost, excess, solved)

    def _conditions_of(self, point: Any, given: dict[str, Any]) -> dict[str, Tensor]:
        """Those that the point remembers, unless they are `given` again."""
        conditions = point.conditions if isinstance(point, ConditionedDispatch) else {}
        if not _given(given):
            return conditions
        both = conditions | _given(given)
        return self._checked_samples(self.net.pd, self.net.qd, both, point.pg).conditions

    def _shown(self, point: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Tensor]]:
        """The point on its own grid, and the conditions that it is judged by."""
        for name in _given(given):
            if isinstance(point, Outcome) or not (name in CRITERIA or isinstance(point, Dispatch)):
                raise InputError(
                    f"an {type(point).__name__} already has its conditions, so do not pass {name}"
                )
        own = self._conditions_of(point, given)
        if isinstance(point, ConditionedDispatch) and point.output is not None and not given:
            return point.output, own
        if own.keys() <= set(CRITERIA):
            return point, own
        loads = self._checked_samples(self.net.pd, self.net.qd, {}, point.pg).tensors
        size = max(len(values) for values in (point.pg, *own.values()))
        samples = SampleSet({name: x.expand(size, -1) for name, x in (loads | own).items()})
        return switched(point, samples, self.layer, self._grid_tables), own

    def _counts(self, point: Any) -> Tensor:
        """(batch,): whether it is solved with all its buses. Losing one would only look cheap."""
        converged: Tensor = point.converged
        if isinstance(point, Dispatch | Outcome):
            return converged
        return converged & self._is_whole(point)

    def _is_whole(self, point: Any) -> Tensor:
        whole: Tensor = (point.energised | ~self._supplied).all(dim=1)
        return whole

    def _excess(
        self, point: Any, own: Mapping[str, Tensor], limits: Constraints | None = None
    ) -> Tensor:
        """(batch, n_constraints) without a margin, and -inf for what is out of service."""
        limits, flows = limits or self._limits, None
        if limits.has_ratings and isinstance(point, Dispatch):
            flows = self.layer.flows(point.va, point.vm)
            if self._has_ties:  # Their flows are NaN here, but not in an `Output`.
                flows = tuple(flow.nan_to_num() for flow in flows)
        elif limits.has_ratings:
            flows = point.pf, point.qf, point.pt, point.qt
        excess: Tensor = limits(point, flows, own)
        if isinstance(point, Dispatch):
            return excess
        return torch.where(limits.in_service(point), excess, -torch.inf)


def _given(conditions: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in conditions.items() if value is not None}


def redefines_limits(problem: Problem) -> bool:
    """Whether a subclass has its own idea of what the controls do, or of what is feasible."""
    names = "complete", "constraints", "mismatch", "violation"
    return any(getattr(type(problem), name) is not getattr(Problem, name) for name in names)


def placement(device: str = "cpu", linear_solver: LinearSolver = "auto") -> dict[str, Any]:
    """The keywords of `Problem` and `load_model` for these options of the solver."""
    if device == "cpu" and linear_solver == "cudss":
        raise InputError("--linear-solver cudss runs only on a GPU; pass --device cuda with it")
    layer = partial(PowerFlow, device=device, linear_solver=linear_solver)
    return {"layer": layer, "device": device}


def tensor_device(name: str) -> torch.device:
    """For "cpu", "cuda" or "cuda:N". The memory of Numba's simulator is the host's."""
    if name == "cpu":
        return HOST
    if not name.startswith("cuda"):
        raise InputError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {name!r}")
    index = gpu_index(name)
    if index is None:
        return HOST
    if not torch.cuda.is_available():
        raise DeviceError(
            f"torch {torch.__version__} cannot use {name}, although CuPy can. Install a build of "
            "torch for the CUDA version that nvidia-smi shows, or use device='cpu'."
        )
    return torch.device("cuda", index)
