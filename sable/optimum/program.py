"""The AC optimal power flow in polar form, as a nonlinear program for CasADi.

Loads, admittances and cost factors are its parameters, and what is out of service changes only
bounds. So one program serves every sample of a grid.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sable.arrays import Floats, Ints
from sable.branches import branch_admittances
from sable.errors import require
from sable.grid.devices import LimitKind
from sable.grid.tables import BusKind
from sable.optimum.formulation import kept_voltages, polynomial, read_costs
from sable.physics import end_flow, zip_excess
from sable.solving.inputs import parameters_of
from sable.solving.model import Model, Setup
from sable.solving.topology import BatchTopology

OPTIONS = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "mu_strategy": "adaptive",
    "option_file_name": "",  # or Ipopt obeys any ipopt.opt in the working folder
}

ENDS = ("from_end", "to_end")

Blocks = dict[str, Any]
"""The parts of one of the program's vectors by name, each with a row for each state."""


class Program:
    """Minimises the cost of the first of some `states` of a grid, which share one dispatch."""

    def __init__(self, model: Model, branch_limits: bool, states: int) -> None:
        self._model, net = model, model.net
        self._net, self._states, self._costs = net, states, read_costs(net)
        self._casadi = require("casadi", "learn")
        branches = net.branches
        self._ends = branches.from_bus, branches.to_bus
        # An end has a constraint for each kind of limit, so its rows may repeat a branch.
        self._limited, self._kinds, self._ratings = {}, {}, {}
        for name, limits in zip(ENDS, net.allowed_limits.transpose(1, 0, 2), strict=True):
            rows, self._kinds[name] = places = np.nonzero(np.isfinite(limits) & branch_limits)
            self._limited[name], self._ratings[name] = rows, limits[places]
        has_angle_limit = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
        self._limited["angle"] = np.flatnonzero(has_angle_limit & branch_limits)

        def symbols(count: int, *names: str, rows: int = states) -> Blocks:
            return {name: [self._casadi.SX.sym(name, count) for _ in range(rows)] for name in names}

        # As in CasADi, x holds the variables, p the parameters and g the constraints.
        x = symbols(net.n_gen, "pg", "qg") | symbols(net.n_bus, "vm", "va")
        p = symbols(net.n_bus, "pd", "qd", "gs", "bs") | symbols(8 * net.n_branch, "admittance")
        if net.buses.zip_share is not None:
            p |= symbols(4 * net.n_bus, "zip_load")
        of_states = [
            self._state({name: rows[state] for name, rows in (x | p).items()})
            for state in range(states)
        ]
        g = {name: [state[name] for state in of_states] for name in of_states[0]}
        g["same_pg"] = [pg - x["pg"][0] for pg in x["pg"][1:]]
        g["same_vg"] = [_take(vm - x["vm"][0], np.unique(net.gens.bus)) for vm in x["vm"][1:]]
        x |= symbols(len(self._costs.piecewise), "curve_cost", rows=1)
        p |= symbols(2 * net.n_gen, "weight", rows=1)
        cost, g["curves"] = self._cost(x["pg"][0], x["qg"][0], x["curve_cost"][0], p["weight"][0])

        vectors = {"x": x, "p": p, "g": g}
        self._shapes = {
            vector: {name: (len(rows), rows[0].numel()) for name, rows in blocks.items() if rows}
            for vector, blocks in vectors.items()
        }
        self._program = {"f": cost} | {
            vector: self._casadi.vertcat(*(row for rows in blocks.values() for row in rows))
            for vector, blocks in vectors.items()
        }
        self._derivatives: dict[str, Any] = {}
        self._latest: tuple[int, Any] | None = None

    def ipopt(self, max_iter: int) -> Any:
        """The solver. Another cap makes a new one, but the derivatives are worked out only once."""
        if self._latest is None or self._latest[0] != max_iter:
            of_ipopt = IPOPT_OPTIONS | {"max_iter": max_iter}
            options = OPTIONS | self._derivatives | {"ipopt": of_ipopt}
            solver = self._casadi.nlpsol("opf", "ipopt", self._program, options)
            known = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
            self._derivatives = self._derivatives or {
                option: solver.get_function(name) for option, name in known.items()
            }
            self._latest = max_iter, solver
        return self._latest[1]

    def arguments(self, setup: Setup, cost_scale: Floats | float) -> dict[str, Any]:
        """What the solver takes for one sample, whose states are the scenarios of `setup`."""
        net, model = self._net, self._model
        circuit, topology = model.tables.flows.circuit, setup.topology
        given: Any = circuit.completed(parameters_of(setup.inputs))
        closed = given.closed * model.topologies.available(topology)
        admittances = branch_admittances(circuit, given._replace(closed=closed))
        p = {
            **{name: setup.inputs[name] for name in ("pd", "qd")},
            "gs": given.gs,
            "bs": given.bs,
            "admittance": np.hstack([part for pair in admittances for part in pair]),
            "weight": np.tile(cost_scale * topology.running[0], 2),
        }
        if "zip_load" in setup.inputs:
            p["zip_load"] = setup.inputs["zip_load"].reshape(-1, 4 * net.n_bus)
        x, g = self._bounds(setup, closed > 0)
        lbx, ubx = self._packed_bounds("x", x)
        lbg, ubg = self._packed_bounds("g", g)
        guess = {"pg": net.pg, "qg": net.gens.qg, "vm": net.buses.vm, "va": net.buses.va}
        x0 = np.clip(np.nan_to_num(self._packed("x", guess | {"curve_cost": 0.0})), lbx, ubx)
        return {"x0": x0, "p": self._packed("p", p), "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}

    def point(self, answer: dict[str, Any]) -> dict[str, Floats]:
        """`pg`, `qg`, `vm` and `va` in the first state."""
        x = self._unpacked("x", answer["x"])
        return {name: x[name][0] for name in ("pg", "qg", "vm", "va")}

    def duals(self, answer: dict[str, Any], topology: BatchTopology) -> dict[str, Floats]:
        """The multipliers of the balances and limits, summed over the states."""
        found = self._unpacked("x", answer["lam_x"]) | self._unpacked("g", answer["lam_g"])
        # What is out of service is held by its bounds, and their multipliers mean nothing.
        for name, used in (
            ("pg", topology.running),
            ("qg", topology.running),
            ("vm", topology.energised),
        ):
            found[name] = found[name] * used
        duals = {name: found[name].sum(axis=0) for name in ("pd", "qd", "pg", "qg", "vm")}
        for name, rating in self._ratings.items():
            found[name] = found[name] * 2 * rating  # It bounds a square.
        for name, rows in self._limited.items():
            duals[name] = np.zeros(self._net.n_branch)
            np.add.at(duals[name], rows, found[name].sum(axis=0))
        return duals

    def _cost(self, pg: Any, qg: Any, curve_cost: Any, weight: Any) -> tuple[Any, list[Any]]:
        """The objective, and by how much each piecewise cost lies above each of its lines."""
        ca, costs = self._casadi, self._costs
        outputs = ca.vertcat(pg, qg)
        curved = _take(outputs, costs.piecewise)
        above_lines = [
            curve_cost - _take(weight, costs.piecewise) * (curved * slope + intercept)
            for slope, intercept in zip(costs.slopes, costs.intercepts, strict=True)
        ]
        cost = ca.dot(weight, polynomial(costs.coefficients, outputs)) + ca.sum1(curve_cost)
        return cost, above_lines

    def _state(self, own: dict[str, Any]) -> dict[str, Any]:
        """One state's balances, then what its branch limits bound."""
        net, vm, va = self._net, own["vm"], own["va"]
        e, f = vm * self._casadi.cos(va), vm * self._casadi.sin(va)
        near, far = ((_take(e, bus), _take(f, bus)) for bus in self._ends)
        parts = [
            _take(own["admittance"], rows) for rows in np.arange(8 * net.n_branch).reshape(8, -1)
        ]
        ff, ft, tf, tt = zip(parts[::2], parts[1::2], strict=True)
        flows = end_flow(ff, ft, near, far), end_flow(tt, tf, far, near)
        rows = {}
        balances = ("pd", "pg", own["gs"]), ("qd", "qg", -own["bs"])
        for part, (load, generation, shunt) in enumerate(balances):
            leaving = own[load] + vm**2 * shunt
            if "zip_load" in own:
                places = np.arange(4 * net.n_bus).reshape(-1, 2, 2)[:, :, part].T
                leaving += zip_excess(*(_take(own["zip_load"], rows) for rows in places), vm)
            for bus, flow in zip(self._ends, flows, strict=True):
                leaving += self._sum_at(bus, flow[part])
            rows[load] = leaving - self._sum_at(net.gens.bus, own[generation])
        for name, bus, (p, q) in zip(ENDS, self._ends, flows, strict=True):
            limited, kind = self._limited[name], self._kinds[name]
            counts_q = (kind != LimitKind.ACTIVE_POWER).astype(float)
            by_current = (kind == LimitKind.CURRENT).astype(float)
            squared = _take(p, limited) ** 2 + _take(q, limited) ** 2 * counts_q
            rows[name] = squared / (1 + (_take(vm, bus[limited]) ** 2 - 1) * by_current)
        angle = _take(va, net.branches.from_bus) - _take(va, net.branches.to_bus)
        return rows | {"angle": _take(angle, self._limited["angle"])}

    def _bounds(self, setup: Setup, closed: Any) -> tuple[Blocks, Blocks]:
        """The (lower, upper) bounds of the variables, and of the constraints."""
        buses, gens, branches = self._net.buses, self._net.gens, self._net.branches
        plants, topology = self._model.plants, setup.topology
        running, alive = topology.running, topology.energised
        later = np.arange(self._states)[:, None] > 0
        # A set point that a contingency keeps is bounded once, in the first state.
        keeps_pg = later & running & (setup.roles.p_share == 0)
        regulated = np.zeros((self._states, self._net.n_bus), bool)
        regulated[:, plants.bus] = plants.total(running & gens.regulates)
        keeps_vm = later & regulated
        kept = kept_voltages(self._net)

        # What is out of service is held at 0, or for a voltage at 1.
        pg_range = np.where(running, gens.pg_min, 0), np.where(running, gens.pg_max, 0)
        qg_range = np.where(running, gens.qg_min, 0), np.where(running, gens.qg_max, 0)
        band = np.where(alive, buses.vm_min.clip(0), 1), np.where(alive, buses.vm_max, 1)
        vm_range = np.where(regulated & (kept > 0), kept, band)
        angle = np.nan_to_num(buses.va)
        x = {
            "pg": _only(~keeps_pg, *pg_range),
            "qg": qg_range,
            "vm": _only(~keeps_vm, *vm_range),
            "va": _only(~alive | (topology.kind == BusKind.SLACK), angle, angle),
            "curve_cost": (-np.inf, np.inf),
        }
        g: Blocks = {
            **dict.fromkeys(("pd", "qd"), _only(alive, 0, 0)),
            "same_pg": _only(keeps_pg[1:], 0, 0),
            "same_vg": _only(keeps_vm[1:, plants.bus], 0, 0),
            "curves": (0, np.inf),
        }
        for name, rating in self._ratings.items():
            g[name] = _only(closed[:, self._limited[name]], -np.inf, rating**2)
        angles = _only(closed, branches.angle_min, branches.angle_max)
        g["angle"] = tuple(side[:, self._limited["angle"]] for side in angles)
        return x, g

    def _packed(self, vector: str, blocks: Blocks) -> Floats:
        shapes = self._shapes[vector]
        return np.concatenate([np.broadcast_to(blocks[n], shapes[n]).ravel() for n in shapes])

    def _packed_bounds(self, vector: str, bounds: Blocks) -> tuple[Floats, Floats]:
        lower = {name: pair[0] for name, pair in bounds.items()}
        upper = {name: pair[1] for name, pair in bounds.items()}
        return self._packed(vector, lower), self._packed(vector, upper)

    def _unpacked(self, vector: str, values: Floats) -> Blocks:
        shapes = self._shapes[vector]
        parts = np.split(values, np.cumsum([rows * size for rows, size in shapes.values()])[:-1])
        return {n: part.reshape(shapes[n]) for n, part in zip(shapes, parts, strict=True)}

    def _sum_at(self, bus: Ints, values: Any) -> Any:
        entries = np.ones(len(bus)), (bus, np.arange(len(bus)))
        incidence = sp.csc_matrix(entries, shape=(self._net.n_bus, len(bus)))
        return self._casadi.DM(incidence) @ values


def _only(where: Any, lower: Any, upper: Any) -> tuple[Floats, Floats]:
    """These bounds where they apply, and none elsewhere."""
    return np.where(where, lower, -np.inf), np.where(where, upper, np.inf)


def _take(column: Any, rows: Ints) -> Any:
    return column[rows.tolist(), 0]
