"""A grid's optimal power flow, as the nonlinear program of `backends/nonlinear.py`.

The nodes are the buses, and then one for each DC line whose flow is chosen. The units are the
generators in service. An *elastic* problem always has a solution: its limits on voltages and
branches are soft, and a spare unit at each bus makes up any balance at a penalty.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Bools, Floats
from sable.backends import InteriorPoint
from sable.backends.nonlinear import FAR, Answers, PrimalDual, Structure, Units, Values
from sable.branches import branch_admittances
from sable.forking import cached_property
from sable.optimum import limits
from sable.optimum.cases import Cases, cases_of
from sable.optimum.freedom import Freedom
from sable.optimum.goals import LeastMoved, LeastViolation, Objective
from sable.optimum.limits import LimitGroup
from sable.solving.model import Model

ITEM_OF_DUAL = {
    **dict.fromkeys(("pd", "qd", "vm"), "bus"),
    **dict.fromkeys(("pg", "qg"), "generator"),
    **dict.fromkeys(("from_end", "to_end", "angle"), "branch"),
}
ENDS = ("from_end", "to_end")

# What an elastic problem pays for each per-unit of power. A balance costs more than an overload, so
# that the branch is named, and not the load behind it.
_POWER_PENALTIES = {"from_end": 1.0, "to_end": 1.0, "pd": 10.0, "qd": 30.0}

# A voltage of 1 per unit, or a radian, costs as much as an overload of this many buses' mean power.
_VOLTAGE_PENALTY = 15.0

# Moving a set point by 1 per unit counts in a redispatch as this share of a bus's mean power. That
# is only enough to leave a voltage alone if moving it would gain nothing.
_SET_POINT_PENALTY = 1e-3

# The same for the reactive power of a unit that holds no voltage, in MW for each MVAr.
_REACTIVE_PENALTY = 1e-4


class Candidate(NamedTuple):
    """A solution in the grid's terms, each (B, n). What is out of service is 0, and its vm 1."""

    pg: Floats
    qg: Floats
    vm: Floats
    va: Floats


class Posed:
    """One goal on one grid, analysed once for all scenarios."""

    def __init__(self, model: Model, freedom: Freedom, goal: Objective, p_may_move: Bools) -> None:
        """`p_may_move` marks the generators whose pg has a range in some scenario."""
        net = model.net
        self.model, self.freedom, self.goal = model, freedom, goal
        self.is_elastic = isinstance(goal, LeastViolation)
        self.gens = np.flatnonzero(net.gens.on)
        self.branches = np.flatnonzero(model.tables.flows.circuit.closable)
        self.n_node = net.n_bus + len(freedom.links.sender)
        self.pair_of_gen = self.n_node + np.cumsum(net.gens.on) - 1
        self._spare = np.arange(net.n_bus * self.is_elastic)
        self._p_may_move = p_may_move
        self.intact = cases_of(model, freedom, {}, 1, False)
        self.starts: dict[str, PrimalDual] = {}

        powers = abs(net.pd + 1j * net.qd)[self.intact.energised[0]], abs(net.pg[net.gens.on])
        self.total_power: float = max(each.sum() for each in powers) or 1.0
        self._mean_power = self.total_power / net.n_bus
        self.scale = min(10 * self._mean_power, 1.0)
        """Tolerances and barriers shrink by this on a grid whose powers are small in per unit."""
        of_voltages = dict.fromkeys(("vm", "angle"), _VOLTAGE_PENALTY * self._mean_power)
        self.penalties = _POWER_PENALTIES | of_voltages
        self._spare_prices = np.array([self.penalties["pd"], self.penalties["qd"]])

        on_pairs = self._softened(self._on_pairs())
        on_ends = self._softened(limits.on_branches(net, self.branches))
        self.limits = on_pairs + on_ends
        normals = [np.broadcast_to(each.form, (len(each.item), 2)) for each in on_pairs]
        soft = [np.full(len(each.item), each.penalty is not None) for each in self.limits]
        self.structure = Structure(
            n_node=self.n_node,
            ends=np.c_[net.branches.from_bus, net.branches.to_bus][self.branches],
            units=self._units(),
            n_term=goal.n_term,
            pair=np.concatenate([each.place for each in on_pairs]),
            normal=np.concatenate(normals),
            end=np.concatenate([each.place for each in on_ends]),
            bounded=np.concatenate([np.full(len(each.item), each.form) for each in on_ends]),
            soft=np.concatenate(soft),
        )
        self.method = InteriorPoint(self.structure)

    @cached_property
    def elastic(self) -> "Posed":
        return Posed(self.model, self.freedom, LeastViolation(), self._p_may_move)

    def numbered_limits(self) -> Iterator[tuple[LimitGroup, slice]]:
        """Each kind of limits, with their numbers in the program."""
        first = 0
        for each in self.limits:
            yield each, slice(first, first + len(each.item))
            first += len(each.item)

    def _on_pairs(self) -> Iterator[LimitGroup]:
        net = self.model.net
        yield from limits.on_voltages(self.freedom, self._holds_voltage)
        yield from limits.on_outputs(net, self.freedom, self._p_may_move, self.pair_of_gen)
        yield limits.at_kinks(self.goal, self.pair_of_gen)
        yield from limits.on_spares(self.n_node + len(self.gens) + self._spare, self._spare_prices)
        if isinstance(self.goal, LeastMoved):
            yield from limits.at_set_points(net, _SET_POINT_PENALTY * self._mean_power)
            yield from limits.at_reactive_schedules(
                net, self.freedom, self.pair_of_gen, _REACTIVE_PENALTY
            )

    def _softened(self, kinds: Iterator[LimitGroup]) -> list[LimitGroup]:
        soft = self.penalties if self.is_elastic else {}
        return [each.softened(soft[each.name]) if each.name in soft else each for each in kinds]

    def _holds_voltage(self, cases: Cases) -> Bools:
        """(1|B, n_bus). In an elastic problem, a fixed voltage is held only at a generator."""
        is_fixed: Bools = cases.vm_min == cases.vm_max
        if not self.is_elastic:
            return is_fixed
        has_unit = self.model.tables.at_generators.add(cases.running * 1.0) > 0
        return np.asarray(is_fixed & (has_unit | ~cases.energised))

    def _units(self) -> Units:
        net, freedom, links = self.model.net, self.freedom, self.freedom.links
        dc_node, dc_share = np.full(net.n_gen, -1), np.zeros((net.n_gen, 2))
        dc_node[links.sender] = dc_node[links.receiver] = np.arange(net.n_bus, self.n_node)
        dc_share[links.sender] = np.c_[1 - links.loss[1], links.loss[2]]
        dc_share[links.receiver, 0] = 1
        spare = self._spare
        return Units(
            node=np.append(net.gens.bus[self.gens], spare),
            dc_node=np.append(dc_node[self.gens], np.full(len(spare), -1)),
            dc_share=_padded(dc_share[None, self.gens], len(spare), 0.0)[0],
            q_per_p=np.append(freedom.q_per_p[self.gens], 0 * spare),
            vm_power=np.append(freedom.vm_power[self.gens], 0 * spare),
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def values(self, cases: Cases) -> Values:
        """What the method takes for these scenarios."""
        net, inputs, terms = self.model.net, cases.inputs, self.goal.terms(cases)
        n_link, alive = self.n_node - net.n_bus, cases.energised[..., None]
        ff, ft, tf, tt = branch_admittances(self.model.tables.flows.circuit, cases.parameters)
        admittance = _stacked(*ff, *ft, *tt, *tf)[:, self.branches]

        load = _stacked(inputs["pd"], inputs["qd"])
        varying = _stacked(0.0, 0.0, cases.parameters.gs, -cases.parameters.bs)
        if "zip_load" in inputs:
            load = load - inputs["zip_load"].sum(axis=2)
            varying = varying + inputs["zip_load"].reshape(-1, net.n_bus, 4)
        fixed_loss = _stacked(cases.linked * self.freedom.links.loss[0], 0.0)

        angle = np.where(cases.holds_angle | ~cases.energised, np.nan_to_num(net.buses.va), np.nan)
        magnitude = np.log(np.where(self._holds_voltage(cases), cases.vm_max, np.nan))
        outputs = np.where(cases.low == cases.high, cases.low, np.nan)[:, self.gens]
        spares = np.where(alive[:, self._spare], np.nan, np.zeros(2))
        spare_cost = np.zeros((1, len(self._spare), self.goal.n_term, 2))
        spare_cost[:, :, -2] = -self._spare_prices
        return Values(
            admittance=admittance,
            load=_joined(load * alive, fixed_loss),
            varying_load=_padded(varying * alive, n_link, 0.0),
            held=_joined(_padded(_stacked(angle, magnitude), n_link, 0.0), outputs, spares),
            cost=_joined(terms.coefficients[:, self.gens], spare_cost),
            bound=_joined(*(np.minimum(each.bound(cases, terms), FAR) for each in self.limits)),
            penalty=_joined(*(each.penalty(cases, terms) for each in self.limits if each.penalty)),
        )

    def point(self, x: Floats) -> Candidate:
        net = self.model.net
        va, vm = x[:, : net.n_bus, 0], np.exp(x[:, : net.n_bus, 1])
        pg, qg = np.zeros((2, len(x), net.n_gen))
        pg[:, self.gens], qg[:, self.gens] = np.moveaxis(x[:, self.pair_of_gen[self.gens]], 2, 0)
        if self.freedom.vm_power.any():
            qg *= vm[:, net.gens.bus] ** self.freedom.vm_power
        return Candidate(pg, qg, vm, va)

    def duals(self, cases: Cases, answers: Answers, vm: Floats) -> dict[str, Floats]:
        """As `Optima.duals`."""
        n_bus, counts = self.model.net.n_bus, self.model.tables.counts
        pairs = self.pair_of_gen[self.gens]
        x, multiplier = answers.point.x, answers.point.slack[:, :, 1].T.copy()
        duals = {name: np.zeros((len(x), counts[item])) for name, item in ITEM_OF_DUAL.items()}
        prices = x[:, self.structure.n_chosen :][:, :n_bus]
        duals["pd"], duals["qd"] = prices[..., 0], prices[..., 1]
        # What is held has no limits, and its multiplier is the force that holds it.
        duals["vm"] -= answers.gradient[:, :n_bus, 1] * self._holds_voltage(cases)
        holding = -answers.gradient[:, pairs] * (cases.low == cases.high)[:, self.gens]
        duals["pg"][:, self.gens], duals["qg"][:, self.gens] = holding[..., 0], holding[..., 1]
        for name, sums in self._sums_of_multipliers.items():
            duals[name] += (sums @ multiplier).T
        duals["vm"] /= vm
        in_service = {"bus": cases.energised, "generator": cases.running, "branch": cases.available}
        unit = self.goal.terms(cases).unit[:, None]
        return {
            name: duals[name] * (unit * in_service[item]) for name, item in ITEM_OF_DUAL.items()
        }

    @cached_property
    def _sums_of_multipliers(self) -> dict[str, sp.csr_array]:
        """For each dual, the matrix that adds up its limits' multipliers with their signs."""
        n_row = len(self.structure.soft) + self.structure.soft.sum()
        sums: dict[str, Any] = {}
        for each, rows in self.numbered_limits():
            if each.name in ITEM_OF_DUAL:
                shape = self.model.tables.counts[ITEM_OF_DUAL[each.name]], n_row
                entries = each.sign * np.ones(len(each.item)), (each.item, np.arange(n_row)[rows])
                sums[each.name] = sums.get(each.name, 0) + sp.csr_array(entries, shape)
        return sums


def _stacked(*parts: Any) -> Floats:
    """Along a new last axis."""
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _joined(*parts: Floats) -> Floats:
    """(1|B, n, ...) arrays, end to end along their second axis."""
    size = max((len(part) for part in parts if part.shape[1]), default=1)
    whole = [np.broadcast_to(part[:size], (size, *part.shape[1:])) for part in parts]
    return np.concatenate(whole, axis=1)


def _padded(values: Floats, count: int, filling: float) -> Floats:
    return _joined(values, np.full((1, count, *values.shape[2:]), filling)) if count else values
