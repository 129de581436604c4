"""The reference optimum: the AC optimal power flow in polar form, solved by Ipopt."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from tqdm import tqdm

from sable.arrays import Bools, Floats, Ints
from sable.errors import require
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.learn.costs import polynomial, read_costs
from sable.physics import end_flow, zip_excess

OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "max_iter": 500,
        "mu_strategy": "adaptive",
        "option_file_name": "",  # or Ipopt obeys any ipopt.opt in the working folder
    },
}

# An expression with its lower and upper bounds.
Bounded = tuple[Any, Any, Any]


@dataclass(frozen=True, eq=False)
class Optimum:
    """Ipopt's local optimum for each sample, per unit. A sample without one holds NaN."""

    cost: Floats
    """(batch,), in $/h."""
    pg: Floats
    qg: Floats
    vm: Floats
    va: Floats
    solved: Bools
    infeasible: Bools
    """Ipopt ended at a point of least violation. A sample that is neither ran into its limits."""


class Reference:
    """One grid's nonlinear program, with the loads as parameters."""

    def __init__(self, net: Network, branch_limits: bool) -> None:
        self._net = net
        self._casadi = ca = require("casadi", "learn")
        costs = read_costs(net)
        pg, qg = (ca.SX.sym(name, net.n_gen) for name in ("pg", "qg"))
        vm, va, pd, qd = (ca.SX.sym(name, net.n_bus) for name in ("vm", "va", "pd", "qd"))
        curve_cost = ca.SX.sym("curve_cost", len(costs.piecewise))

        outputs = ca.vertcat(pg, qg)
        cost = ca.sum1(polynomial(costs.coefficients, outputs)) + ca.sum1(curve_cost)
        rows: list[Bounded] = [
            (curve_cost - _take(outputs, costs.piecewise) * slope, intercept, np.inf)
            for slope, intercept in zip(costs.slopes, costs.intercepts, strict=True)
        ]
        flows = self._flows(vm, va)
        rows += self._balances(vm, flows, (pg, qg), (pd, qd))
        if branch_limits:
            rows += self._branch_limits(vm, va, flows)

        x, lbx, ubx = self._stack([*self._variables(pg, qg, vm, va), (curve_cost, -np.inf, np.inf)])
        g, lbg, ubg = self._stack(rows)
        program = {"x": x, "p": ca.vertcat(pd, qd), "f": cost, "g": g}
        self._ipopt = ca.nlpsol("opf", "ipopt", program, OPTIONS)
        guess = [net.pg, net.gens.qg, net.buses.vm, net.buses.va, np.zeros(len(costs.piecewise))]
        x0 = np.clip(np.nan_to_num(np.concatenate(guess)), lbx, ubx)
        self._arguments = {"x0": x0, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}

    def solve(self, pd: Floats, qd: Floats, progress: bool = False) -> Optimum:
        """The optimum for each row of the (batch, n_bus) loads."""
        ends = np.cumsum([self._net.n_gen] * 2 + [self._net.n_bus] * 2)
        cost, x = np.full(len(pd), np.nan), np.full((len(pd), ends[-1]), np.nan)
        infeasible = np.zeros(len(pd), bool)
        loads = np.hstack([pd, qd])
        finite = np.flatnonzero(np.isfinite(loads).all(axis=1))
        for row in tqdm(finite, "Ipopt", unit="sample", disable=not progress, leave=False):
            answer = self._ipopt(p=loads[row], **self._arguments)
            outcome = self._ipopt.stats()
            # CasADi catches Ctrl-C inside Ipopt and reports it as this status.
            if outcome["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
                raise KeyboardInterrupt
            infeasible[row] = outcome["return_status"] == "Infeasible_Problem_Detected"
            if outcome["success"]:
                cost[row], x[row] = float(answer["f"]), answer["x"].full()[: ends[-1], 0]
        pg, qg, vm, va = np.split(x, ends[:-1], axis=1)
        return Optimum(cost, pg, qg, vm, va, np.isfinite(cost), infeasible)

    def _variables(self, pg: Any, qg: Any, vm: Any, va: Any) -> list[Bounded]:
        buses, gens = self._net.buses, self._net.gens
        isolated = buses.kind == BusKind.ISOLATED
        held = isolated | (buses.kind == BusKind.SLACK)
        return [
            (pg, *np.where(gens.on, [gens.pg_min, gens.pg_max], 0)),
            (qg, *np.where(gens.on, [gens.qg_min, gens.qg_max], 0)),
            (vm, *np.where(isolated, 1, [np.maximum(buses.vm_min, 0), buses.vm_max])),
            (va, *np.where(held, np.nan_to_num(buses.va), [[-np.inf], [np.inf]])),
        ]

    def _flows(self, vm: Any, va: Any) -> list[tuple[Any, Any]]:
        """(P, Q) into the from ends, then into the to ends."""
        branches = self._net.branches
        e, f = vm * self._casadi.cos(va), vm * self._casadi.sin(va)
        near, far = ((_take(e, bus), _take(f, bus)) for bus in self._ends)
        ff, ft, tf, tt = (
            (self._casadi.DM(y.real), self._casadi.DM(y.imag)) for y in branches.admittance.T
        )
        return [end_flow(ff, ft, near, far), end_flow(tt, tf, far, near)]

    def _balances(self, vm: Any, flows: Any, generation: Any, load: Any) -> list[Bounded]:
        buses = self._net.buses
        alive = np.flatnonzero(buses.kind != BusKind.ISOLATED)
        rows: list[Bounded] = []
        for part, shunt in enumerate((buses.shunt.real, -buses.shunt.imag)):
            leaving = load[part] + vm**2 * shunt
            if buses.zip_share is not None:
                linear, square = buses.zip_share[:, :, part].T
                leaving += load[part] * zip_excess(linear, square, vm)
            for bus, flow in zip(self._ends, flows, strict=True):
                leaving += self._sum_at(bus, flow[part])
            balance = leaving - self._sum_at(self._net.gens.bus, generation[part])
            rows.append((_take(balance, alive), 0, 0))
        return rows

    def _branch_limits(self, vm: Any, va: Any, flows: Any) -> list[Bounded]:
        branches = self._net.branches
        rows: list[Bounded] = []
        for bus, (p, q), rating in zip(self._ends, flows, self._net.allowed_flow.T, strict=True):
            rated = np.flatnonzero(branches.on & (rating > 0) & np.isfinite(rating))
            divisor = 1 + (_take(vm, bus) ** 2 - 1) * branches.rated_by_current.astype(float)
            rows.append((_take((p**2 + q**2) / divisor, rated), -np.inf, rating[rated] ** 2))
        lower, upper = branches.angle_min, branches.angle_max
        limited = np.flatnonzero(branches.on & (np.isfinite(lower) | np.isfinite(upper)))
        angle = _take(va, branches.from_bus) - _take(va, branches.to_bus)
        return [*rows, (_take(angle, limited), lower[limited], upper[limited])]

    @property
    def _ends(self) -> tuple[Ints, Ints]:
        return self._net.branches.from_bus, self._net.branches.to_bus

    def _sum_at(self, bus: Ints, values: Any) -> Any:
        entries = np.ones(len(bus)), (bus, np.arange(len(bus)))
        incidence = sp.csc_matrix(entries, shape=(self._net.n_bus, len(bus)))
        return self._casadi.DM(incidence) @ values

    def _stack(self, rows: list[Bounded]) -> Bounded:
        lower, upper = (
            np.concatenate([np.broadcast_to(row[side], row[0].numel()) for row in rows])
            for side in (1, 2)
        )
        return self._casadi.vertcat(*(row[0] for row in rows)), lower, upper


def _take(column: Any, rows: Ints) -> Any:
    return column[rows.tolist(), 0]
