"""The AC optimal power flow of one grid, as differentiable functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.errors import InputError
from sable.forking import cached_property
from sable.grid.network import Network
from sable.layer import Output, PowerFlow
from sable.layer.engines import tensor_tables
from sable.learn.constraints import Constraints
from sable.learn.costs import polynomial, read_costs
from sable.learn.decisions import control_bounds, decisions_in, regulate_every_generator
from sable.learn.reference import MAX_ITER, Optimum, Reference
from sable.learn.samples import Samples, samples_of
from sable.learn.security import States, contingencies_of
from sable.learn.start import with_start
from sable.libraries import mapped
from sable.solving.engine import Engine
from sable.solving.options import Options
from sable.solving.tables import Tables


class Dispatch(NamedTuple):
    """Operating points, per unit and radians."""

    pg: Tensor
    """(batch, n_gen), like `qg`."""
    qg: Tensor
    vm: Tensor
    """(batch, n_bus), like `va`."""
    va: Tensor
    converged: Tensor
    """(batch,). The other fields mean nothing where this is false."""


class Problem(torch.nn.Module):
    """Minimise generation cost within the limits on Pg, Qg, Vm and, if asked, on branches.

    The controls are the active power of each running generator but the slack's first, then the
    voltage of each generator bus. Each is given from 0 (its lower limit) to 1 (its upper one).

    `start` names the dispatch at the case's own loads that training begins with: "optimum"
    (one Ipopt solve), "balanced" or "case". `layer` builds the power-flow layer from the grid.
    """

    start: Tensor
    """(n_controls,): the starting dispatch."""
    _lower: Tensor
    _span: Tensor
    _dispatched: Tensor
    _regulated: Tensor
    _voltage_control: Tensor
    _coefficients: Tensor
    _piecewise: Tensor
    _slopes: Tensor
    _intercepts: Tensor

    def __init__(
        self,
        net: Network,
        *,
        branch_limits: bool = True,
        start: str = "optimum",
        layer: Callable[[Network], Any] = PowerFlow,
    ) -> None:
        super().__init__()
        if not isinstance(net, Network):
            raise InputError(f"expected a Network from sable.load, not {type(net).__name__}")
        costs = read_costs(net)
        net = regulate_every_generator(net)
        self._decisions = decisions = decisions_in(net)
        lower, upper = control_bounds(net, decisions)
        self._limits = Constraints(net, decisions, branch_limits)
        self.branch_limits = branch_limits
        self.net = net = with_start(net, start, branch_limits)
        self.layer = layer(net)

        stored = np.append(net.pg[decisions.dispatched], net.buses.vm[decisions.regulated])
        voltage_control = np.full(net.n_bus, len(decisions.dispatched))
        voltage_control[decisions.regulated] += np.arange(len(decisions.regulated))
        constants = {
            "start": np.clip((stored - lower) / np.where(upper > lower, upper - lower, 1), 0, 1),
            "_lower": lower,
            "_span": upper - lower,
            "_dispatched": decisions.dispatched,
            "_regulated": decisions.regulated,
            "_voltage_control": voltage_control[net.gens.bus],
            **{f"_{name}": values for name, values in costs._asdict().items()},
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.n_controls = len(lower)
        self.n_constraints = len(self._limits.dependent)
        pg = torch.tensor(net.pg * net.gens.on)[None]
        cost, output = self._cost(pg, torch.zeros_like(pg)).abs().item(), pg.abs().sum().item()
        self.price = cost / output if cost > 0 and output > 0 else 1.0
        """The starting dispatch's cost for each per-unit of generation, in $/h."""

    def complete(self, controls: Tensor, pd: Any, qd: Any) -> Dispatch:
        """Solve the power flow for (batch, n_controls) controls and (batch, n_bus) loads."""
        return self._solve(self._per_unit(controls), *self._loads(pd, qd))

    def margin(self, controls: Tensor, pd: Any, qd: Any) -> Tensor:
        """(batch,): the share by which loads and dispatch together could grow and still be solved.

        It is negative where `complete` has no solution, and its gradient leads back to one.
        """
        pd, qd = self._loads(pd, qd)
        value: Tensor = self.layer.margin(
            pd=pd, qd=qd, **self._inputs(self._per_unit(controls))
        ).value
        return value

    def cost(self, point: Dispatch | Output) -> Tensor:
        """(batch,) generation cost in $/h. A generator that an `Output` has out costs nothing."""
        return self._cost(point.pg, point.qg, point.gen_on if isinstance(point, Output) else None)

    def constraints(self, point: Dispatch | Output, margin: float = 0.0) -> Tensor:
        """(batch, n_constraints): how far each limited quantity lies beyond its nearer limit.

        A point is feasible where none is positive. `margin` tightens all but the controls' limits.
        What an `Output` of `layer` has out of service breaks no limit: its columns are zero.
        """
        limits, flows = self._limits, None
        if limits.has_ratings and isinstance(point, Output):
            flows = point.pf, point.qf, point.pt, point.qt
        elif limits.has_ratings:
            flows = self.layer.flows(point.va, point.vm)
        excess: Tensor = limits(point, flows)
        if margin:
            excess = excess + margin * limits.dependent
        if isinstance(point, Output):
            return torch.where(limits.in_service(point), excess, 0.0)
        return excess

    def mismatch(self, point: Dispatch | Output, pd: Any, qd: Any) -> Tensor:
        """(batch, 2 n_bus) errors in the power balances, which `complete` leaves at zero.

        They are those of the case's own impedances, taps and shunts, with an `Output`'s outages.
        """
        pd, qd = self._loads(pd, qd)
        given = {"pd": pd, "qd": qd, "pg": point.pg, "qg": point.qg}
        if isinstance(point, Output):
            errors = self.layer.mismatch(point.va, point.vm, **given, outage=self._opened(point))
            return torch.where(point.energised[..., None], errors, 0.0).flatten(1)
        intact: Tensor = self.layer.mismatch(point.va, point.vm, **given)
        return intact.flatten(1)

    def violation(self, point: Dispatch | Output, pd: Any, qd: Any) -> Tensor:
        """(batch,) largest violation of any limit or balance; infinite where not converged."""
        errors = torch.cat([self.constraints(point), self.mismatch(point, pd, qd).abs()], dim=1)
        return torch.where(point.converged, errors.amax(dim=1), torch.inf)

    def optimum(
        self,
        pd: Any,
        qd: Any,
        *,
        progress: bool = False,
        contingencies: Any = None,
        solve_islanded: bool = False,
        max_iter: int = MAX_ITER,
        workers: int | None = None,
        **conditions: Any,
    ) -> Optimum:
        """Ipopt's solution of this same problem for each row of loads.

        Args:
            contingencies: A file or a dict, as for `studies.n1`. The set points must also keep
                every limit after each of them, with the slack making up the difference.
            solve_islanded: Whether a sample whose own outages cut buses off is solved without them.
            max_iter: Ipopt gives a sample up after this many iterations.
            workers: How many processes share the samples. By default one for each core, if the
                work is long enough to repay starting them.
            conditions: Each sample's `outage`, `gen_outage`, `r`, `x` and other parameters of the
                grid, as for `Solver.solve`, and `cost_scale`, a factor on each generator's cost.
        """
        return self._reference.solve(
            self._samples(pd, qd, conditions),
            States(self.net, contingencies_of(self.net, contingencies)),
            solve_islanded=solve_islanded,
            max_iter=max_iter,
            workers=workers,
            progress=progress,
        )

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self.net, self.branch_limits)

    @cached_property
    def _tables(self) -> Tables:
        with torch.inference_mode(False):
            return tensor_tables(Engine(self.net, Options()).tables)

    def _tables_on(self, device: torch.device) -> Tables:
        return (
            self._tables if device.type == "cpu" else mapped(self._tables, lambda x: x.to(device))
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_reference"}

    def _opened(self, out: Output) -> Tensor:
        """(batch, k): the rows of the case's closed branches that are out of service, or -1."""
        opened = ~out.branch_on & torch.tensor(self.net.branches.on, device=out.branch_on.device)
        is_open, rows = opened.byte().topk(max(opened.sum(dim=1).tolist(), default=0), dim=1)
        return torch.where(is_open.bool(), rows, -1)

    def _cost(self, pg: Tensor, qg: Tensor, running: Tensor | None = None) -> Tensor:
        outputs = torch.cat([pg, qg], dim=1)
        costs: Tensor = polynomial(self._coefficients, outputs)
        if len(self._piecewise):
            lines = outputs[:, None, self._piecewise] * self._slopes + self._intercepts
            costs = costs.index_add(1, self._piecewise, lines.amax(dim=1))
        return (costs if running is None else costs * running.repeat(1, 2)).sum(dim=1)

    def _set_points(self, point: Dispatch) -> Tensor:
        """The controls of a point in per unit, which is what `_solve` takes."""
        return torch.cat([point.pg[:, self._dispatched], point.vm[:, self._regulated]], dim=1)

    def _generation(self, set_points: Tensor) -> Tensor:
        """(batch, n_gen): the dispatched powers in their generators' columns, zero elsewhere."""
        pg = set_points.new_zeros(len(set_points), self.net.n_gen)
        return pg.index_copy(1, self._dispatched, set_points[:, : len(self._dispatched)])

    def _per_unit(self, controls: Tensor) -> Tensor:
        if controls.ndim != 2 or controls.shape[1] != self.n_controls:
            raise InputError(
                f"controls have shape {tuple(controls.shape)}; expected (batch, {self.n_controls})"
            )
        return self._lower + self._span * controls

    def _inputs(self, set_points: Tensor) -> dict[str, Tensor]:
        return {"pg": self._generation(set_points), "vg": set_points[:, self._voltage_control]}

    def _solve(self, set_points: Tensor, pd: Tensor, qd: Tensor) -> Dispatch:
        out = self.layer(pd=pd, qd=qd, **self._inputs(set_points))
        return Dispatch(out.pg, out.qg, out.vm, out.va, out.converged)

    def _loads(self, pd: Any, qd: Any) -> tuple[Tensor, Tensor]:
        """Both loads as FP64 tensors of shape (batch, n_bus)."""
        samples = self._samples(pd, qd, {})
        return samples.pd, samples.qd

    def _samples(self, pd: Any, qd: Any, conditions: dict[str, Any]) -> Samples:
        return samples_of(self.net, pd, qd, conditions, self.start.device)
