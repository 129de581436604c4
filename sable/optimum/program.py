"""A grid's `Freedom` and an `Objective` in polar form, as a nonlinear program for CasADi.

Loads, admittances and costs are its parameters, and what is out of service changes only bounds.
So one program serves every sample of a grid.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sable.arrays import Bools, Floats, Ints
from sable.branches import branch_admittances
from sable.errors import require
from sable.grid.dc_lines import delivered
from sable.grid.devices import LimitKind
from sable.optimum.cases import Cases
from sable.optimum.costs import polynomial
from sable.optimum.formulation import holds_voltage
from sable.optimum.freedom import Freedom
from sable.optimum.goals import Objective
from sable.optimum.posing import ENDS, Candidate
from sable.physics import end_flow, zip_excess
from sable.solving.model import Model
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM

OPTIONS = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "mu_strategy": "adaptive",
    "option_file_name": "",  # or Ipopt obeys any ipopt.opt in the working folder
}

# Ipopt widens every bound by this share of the tolerance.
_WIDENING = 0.01

Blocks = dict[str, Any]
"""The parts of one of the program's vectors by name, each with a row for each state."""


class Program:
    """Minimises a goal in the first of some `states` of a grid, which share one dispatch."""

    def __init__(
        self,
        model: Model,
        freedom: Freedom,
        goal: Objective,
        states: int,
        has_zip_load: bool,
        tol: float,
    ) -> None:
        self._model, net = model, model.net
        self._net, self._freedom, self._goal = net, freedom, goal
        self._states, self._tol = states, tol
        self._casadi = require("casadi", "ipopt")
        # The reactive range of these units moves with their power or their voltage.
        self._tied = np.flatnonzero((freedom.q_per_p != 0) | (freedom.vm_power != 0))
        branches = net.branches
        self._ends = branches.from_bus, branches.to_bus
        # An end has a constraint for each kind of limit, so its rows may repeat a branch.
        self._limited, self._kinds, self._ratings = {}, {}, {}
        for name, limits in zip(ENDS, net.allowed_limits.transpose(1, 0, 2), strict=True):
            rows, self._kinds[name] = places = np.nonzero(np.isfinite(limits))
            self._limited[name], self._ratings[name] = rows, limits[places]
        has_angle_limit = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
        self._limited["angle"] = np.flatnonzero(has_angle_limit)

        cost, vectors = self._symbolic(has_zip_load)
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
            of_ipopt = IPOPT_OPTIONS | {
                "max_iter": max_iter,
                "constr_viol_tol": self._tol / 2,
                "bound_relax_factor": _WIDENING * self._tol,
            }
            options = OPTIONS | self._derivatives | {"ipopt": of_ipopt}
            solver = self._casadi.nlpsol("opf", "ipopt", self._program, options)
            known = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
            self._derivatives = self._derivatives or {
                option: solver.get_function(name) for option, name in known.items()
            }
            self._latest = max_iter, solver
        return self._latest[1]

    def arguments(self, cases: Cases, balances: Bools) -> dict[str, Any]:
        """What the solver takes for one sample, whose states are the scenarios of `cases`.

        `balances` marks, in each state, the generators that make up for a contingency.
        """
        net, given, terms = self._net, cases.parameters, self._goal.terms(cases)
        admittances = branch_admittances(self._model.tables.flows.circuit, given)
        coefficients = terms.coefficients[0].transpose(1, 2, 0).reshape(self._goal.n_term, -1)
        p = {
            **{name: cases.inputs[name] for name in ("pd", "qd")},
            "gs": given.gs,
            "bs": given.bs,
            "admittance": np.hstack([part for pair in admittances for part in pair]),
            "coefficients": terms.unit[0] * coefficients,
            "rise": terms.unit[0] * np.where(terms.rise[0] > 0, terms.rise[0], 1),
        }
        if "zip_load" in cases.inputs:
            p["zip_load"] = cases.inputs["zip_load"].reshape(-1, 4 * net.n_bus)
        x, g = self._bounds(cases, balances)
        g["kinks"] = _only(terms.rise[0] > 0, -np.inf, terms.kink[0])
        lbx, ubx = self._packed_bounds("x", x)
        lbg, ubg = self._packed_bounds("g", g)
        guess = {"pg": net.pg, "qg": net.gens.qg, "vm": net.buses.vm, "va": net.buses.va}
        x0 = np.clip(np.nan_to_num(self._packed("x", guess | {"beyond": 0.0})), lbx, ubx)
        return {"x0": x0, "p": self._packed("p", p), "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}

    def point(self, answer: dict[str, Any]) -> Candidate:
        """With a row for each state."""
        x = self._unpacked("x", answer["x"])
        return Candidate(*(x[name] for name in Candidate._fields))

    def duals(self, answer: dict[str, Any], cases: Cases) -> dict[str, Floats]:
        """The multipliers of the balances and limits, summed over the states."""
        found = self._unpacked("x", answer["lam_x"]) | self._unpacked("g", answer["lam_g"])
        facets = self._freedom.facets
        found["qg"][:, self._tied] += found["tied"]
        np.add.at(found["qg"].T, facets.gen, (found["facets"] * facets.normal[:, 1]).T)
        # What is out of service is held by its bounds, and their multipliers mean nothing.
        for name, used in (("pg", cases.running), ("qg", cases.running), ("vm", cases.energised)):
            found[name] = found[name] * used
        duals = {name: found[name].sum(axis=0) for name in ("pd", "qd", "pg", "qg", "vm")}
        for name, rating in self._scaled_ratings(cases).items():
            found[name] = found[name] * 2 * np.nan_to_num(rating, posinf=0)  # It bounds a square.
        for name, rows in self._limited.items():
            duals[name] = np.zeros(self._net.n_branch)
            np.add.at(duals[name], rows, found[name].sum(axis=0))
        return duals

    def _symbolic(self, has_zip_load: bool) -> tuple[Any, dict[str, Blocks]]:
        """The cost, and the variables, parameters and constraints, in CasADi's symbols."""
        net, freedom, goal, states = self._net, self._freedom, self._goal, self._states

        def symbols(count: int, *names: str, rows: int = states) -> Blocks:
            return {name: [self._casadi.SX.sym(name, count) for _ in range(rows)] for name in names}

        # As in CasADi, x holds the variables, p the parameters and g the constraints.
        x = symbols(net.n_gen, "pg", "qg") | symbols(net.n_bus, "vm", "va")
        p = symbols(net.n_bus, "pd", "qd", "gs", "bs") | symbols(8 * net.n_branch, "admittance")
        if has_zip_load:
            p |= symbols(4 * net.n_bus, "zip_load")
        of_states = [
            self._state({name: rows[state] for name, rows in (x | p).items()})
            for state in range(states)
        ]
        g = {name: [state[name] for state in of_states] for name in of_states[0]}
        g["same_pg"] = [pg - x["pg"][0] for pg in x["pg"][1:]]
        g["same_vg"] = [_take(vm - x["vm"][0], np.unique(net.gens.bus)) for vm in x["vm"][1:]]
        pg, qg, links = x["pg"][0], x["qg"][0], freedom.links
        arriving = delivered(links.loss, -_take(pg, links.sender))[0]
        g["links"] = [_take(pg, links.receiver) - arriving]

        # The goal is a polynomial in the outputs, which rises faster beyond each kink.
        x |= symbols(len(goal.kink_gen), "beyond", rows=1)
        p |= symbols(2 * net.n_gen, "coefficients", rows=goal.n_term)
        p |= symbols(len(goal.kink_gen), "rise", rows=1)
        outputs, beyond = self._casadi.vertcat(pg, qg), x["beyond"][0]
        g["kinks"] = [_take(outputs, goal.kink_part * net.n_gen + goal.kink_gen) - beyond]
        cost = self._casadi.sum1(polynomial(p["coefficients"], outputs))
        cost += self._casadi.dot(p["rise"][0], beyond)
        return cost, {"x": x, "p": p, "g": g}

    def _scaled_ratings(self, cases: Cases) -> dict[str, Floats]:
        scale = cases.inputs.get("rating_scale", np.ones((1, self._net.n_branch)))
        return {name: self._ratings[name] * scale[:, self._limited[name]] for name in ENDS}

    def _state(self, own: dict[str, Any]) -> dict[str, Any]:
        """One state's balances, then what its other limits bound."""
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
                linear, square = (_take(own["zip_load"], each) for each in places)
                leaving += zip_excess(linear, square, vm)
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
        rows["angle"] = _take(angle, self._limited["angle"])

        freedom, tied, pg, qg = self._freedom, self._tied, own["pg"], own["qg"]
        at_one = _take(qg, tied) / _take(vm, net.gens.bus[tied]) ** (1.0 * freedom.vm_power[tied])
        rows["tied"] = at_one - _take(pg, tied) * freedom.q_per_p[tied]
        gen, normal, _ = freedom.facets
        return rows | {"facets": _take(pg, gen) * normal[:, 0] + _take(qg, gen) * normal[:, 1]}

    def _bounds(self, cases: Cases, balances: Bools) -> tuple[Blocks, Blocks]:
        """The (lower, upper) bounds of the variables, and of the constraints."""
        net, plants, facets = self._net, self._model.plants, self._freedom.facets
        running, alive, closed = cases.running, cases.energised, cases.parameters.closed > 0
        (p_low, q_low), (p_high, q_high) = (np.moveaxis(a, 2, 0) for a in (cases.low, cases.high))
        is_tied = running & np.isin(np.arange(net.n_gen), self._tied)

        # A set point that a contingency keeps is bounded once, in the first state.
        later = np.arange(self._states)[:, None] > 0
        keeps_pg = later & ~balances & (p_low < p_high)
        regulated = np.zeros((self._states, net.n_bus), bool)
        regulated[:, plants.bus] = plants.total(holds_voltage(net) & (q_low < q_high))
        keeps_vm = later & regulated

        vm_min = np.where(cases.vm_min > 0, cases.vm_min, LOWEST_PLAUSIBLE_VM)
        angle = np.nan_to_num(net.buses.va)
        x = {
            "pg": _only(~keeps_pg, p_low, p_high),
            "qg": _only(~is_tied, q_low, q_high),
            "vm": _only(~keeps_vm, vm_min, cases.vm_max),
            "va": _only(~alive | cases.holds_angle, angle, angle),
            "beyond": (0, np.inf),
        }
        g: Blocks = {
            **dict.fromkeys(("pd", "qd"), _only(alive, 0, 0)),
            "same_pg": _only(keeps_pg[1:], 0, 0),
            "same_vg": _only(keeps_vm[1:, plants.bus], 0, 0),
            "tied": tuple(side[:, self._tied] for side in _only(is_tied, q_low, q_high)),
            "facets": _only(running[:, facets.gen], -np.inf, facets.bound),
            "links": _only(cases.linked[0], 0, 0),
        }
        for name, rating in self._scaled_ratings(cases).items():
            # Widening the square of a small rating would let the flow exceed the tolerance.
            squared = np.maximum(rating**2 - _WIDENING * self._tol, 0)
            g[name] = _only(closed[:, self._limited[name]], -np.inf, squared)
        angles = _only(closed, net.branches.angle_min, net.branches.angle_max)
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
