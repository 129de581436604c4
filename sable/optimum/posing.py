"""A grid's optimal power flow, as the nonlinear program of `backends/nonlinear.py`.

The nodes are the buses, and then one for each DC line whose flow is chosen. The units are the
generators in service. An *elastic* problem always has a solution: its limits on voltages and
branches are soft, and a spare unit at each bus makes up any balance at a penalty.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from sable.arrays import Bools, Floats, Ints
from sable.backends import InteriorPoint
from sable.backends.nonlinear import (
    FAR,
    Answers,
    Bounded,
    Iterate,
    Method,
    Structure,
    Units,
    Values,
)
from sable.branches import branch_admittances
from sable.forking import cached_property
from sable.optimum.cases import Cases, cases_of
from sable.optimum.freedom import Freedom
from sable.optimum.goals import Goal, LeastViolation, Terms
from sable.solving.model import Model
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.status import CONVERGED

ITEM_OF_DUAL = {
    **dict.fromkeys(("pd", "qd", "vm"), "bus"),
    **dict.fromkeys(("pg", "qg"), "generator"),
    **dict.fromkeys(("from_end", "to_end", "angle"), "branch"),
}
ENDS = ("from_end", "to_end")

# What an elastic problem pays for each per-unit or radian. A balance costs more than an overload,
# so that an overloaded branch is named, and not the load behind it.
PENALTIES = {"from_end": 1.0, "to_end": 1.0, "angle": 10.0, "vm": 10.0, "pd": 10.0, "qd": 30.0}

# A start from no solution has this barrier, and at least these slacks on pairs and at branches.
_FIRST_BARRIER, _LEAST_SLACKS = 0.1, (1e-3, 0.1)
_LOSS_GUESS = 0.02
_STEPS_TO_A_START = 100


class Limits(NamedTuple):
    """Some of a program's limits, of one kind."""

    name: str
    """The dual to which their multipliers add, or "kink"."""
    item: Ints
    """The bus, generator or branch of each."""
    sign: Any
    """1 for an upper limit, and -1 for a lower one."""
    place: Ints
    """The `Structure.pair` or `Structure.end` of each."""
    form: Any
    """Its `Structure.normal` or `Structure.bounded`."""
    bound: Callable[[Cases, Terms], Floats]
    """(1|B, n). It is infinite where a scenario lacks the limit."""


class Point(NamedTuple):
    """A solution in the grid's terms, each (B, n). What is out of service is 0, and its vm 1."""

    pg: Floats
    qg: Floats
    vm: Floats
    va: Floats


class Posed:
    """One goal on one grid, analysed once for all scenarios."""

    def __init__(self, model: Model, freedom: Freedom, goal: Goal, p_may_move: Bools) -> None:
        """`p_may_move` marks the generators whose pg has a range in some scenario."""
        net = model.net
        self.model, self.freedom, self.goal = model, freedom, goal
        self.is_elastic = isinstance(goal, LeastViolation)
        self.gens = np.flatnonzero(net.gens.on)
        self.branches = np.flatnonzero(model.tables.flows.circuit.closable)
        self.n_node = net.n_bus + len(freedom.links.sender)
        self._spare = np.arange(net.n_bus * self.is_elastic)
        self.pair_of_gen = self.n_node + np.cumsum(net.gens.on) - 1

        on_pairs = [*self._on_voltages(), *self._on_outputs(p_may_move), *self._on_spares()]
        on_ends = list(self._on_branches())
        self.limits = on_pairs + on_ends
        self._is_soft = [
            each.name == "kink" or (self.is_elastic and each.name in PENALTIES)
            for each in self.limits
        ]
        counts = [len(each.item) for each in self.limits]
        self._first = np.cumsum([0, *counts])
        self.structure = Structure(
            n_node=self.n_node,
            ends=np.c_[net.branches.from_bus, net.branches.to_bus][self.branches],
            units=self._units(),
            n_term=goal.n_term,
            pair=np.concatenate([each.place for each in on_pairs]),
            normal=np.vstack(
                [np.broadcast_to(each.form, (len(each.item), 2)) for each in on_pairs]
            ),
            end=np.concatenate([each.place for each in on_ends]),
            bounded=np.concatenate([np.full(len(each.item), each.form) for each in on_ends]),
            soft=np.repeat(self._is_soft, counts),
        )
        self.method = InteriorPoint(self.structure)
        self._p_may_move, self._intact = p_may_move, cases_of(model, freedom, {}, 1, False)

    @cached_property
    def elastic(self) -> "Posed":
        return Posed(self.model, self.freedom, LeastViolation(), self._p_may_move)

    def numbered_limits(self) -> Iterator[tuple[Limits, slice]]:
        """Each kind of limits, with their numbers in the program."""
        for limits, first in zip(self.limits, self._first, strict=False):
            yield limits, slice(first, first + len(limits.item))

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

    def _on_voltages(self) -> Sequence[Limits]:
        def upper(cases: Cases, _: Terms) -> Floats:
            return np.where(cases.vm_min < cases.vm_max, np.log(cases.vm_max), np.inf)[:, capped]

        def lower(cases: Cases, _: Terms) -> Floats:
            # No grid operates lower, so a bus without a limit gets this one.
            least = np.where(cases.vm_min > 0, cases.vm_min, LOWEST_PLAUSIBLE_VM)
            return np.where(cases.vm_min < cases.vm_max, -np.log(least), np.inf)

        buses, capped = (
            np.arange(self.model.net.n_bus),
            np.flatnonzero(self.freedom.band[1] < np.inf),
        )
        return Limits("vm", capped, 1, capped, (0, 1), upper), Limits(
            "vm", buses, -1, buses, (0, -1), lower
        )

    def _on_outputs(self, p_may_move: Bools) -> Sequence[Limits]:
        freedom, goal, facets, pair = self.freedom, self.goal, self.freedom.facets, self.pair_of_gen
        has_facets = np.isin(np.arange(len(pair)), facets.gen)
        q_may_move = ~freedom.scheduled[:, 1] & (freedom.q_per_p == 0) & ~has_facets

        def side(part: int, sign: int) -> Limits:
            def bound(cases: Cases, _: Terms) -> Floats:
                low, high = cases.low[:, gens, part], cases.high[:, gens, part]
                return np.where(low < high, high if sign > 0 else -low, np.inf)

            gens = np.flatnonzero((p_may_move, q_may_move)[part] & self.model.net.gens.on)
            return Limits(("pg", "qg")[part], gens, sign, pair[gens], sign * np.eye(2)[part], bound)

        def on_curve(cases: Cases, _: Terms) -> Floats:
            return np.where(cases.running[:, facets.gen], facets.bound, np.inf)

        def kink(cases: Cases, terms: Terms) -> Floats:
            return np.where(terms.rise > 0, terms.kink, np.inf)

        return [
            *(side(part, sign) for part in (0, 1) for sign in (1, -1)),
            Limits(
                "qg", facets.gen, facets.normal[:, 1], pair[facets.gen], facets.normal, on_curve
            ),
            Limits("kink", goal.kink_gen, 1, pair[goal.kink_gen], np.eye(2)[goal.kink_part], kink),
        ]

    def _on_spares(self) -> Sequence[Limits]:
        """A spare output costs -penalty, and twice that more beyond 0."""
        spare, at_zero = self._spare, np.zeros((1, len(self._spare)))
        pair = self.n_node + len(self.gens) + spare
        return [
            Limits(name, spare, 1, pair, normal, lambda *_: at_zero)
            for name, normal in zip(("pd", "qd"), np.eye(2), strict=True)
        ]

    def _on_branches(self) -> Sequence[Limits]:
        net, branches = self.model.net, self.branches
        ratings = net.allowed_limits[branches]
        widest = np.c_[net.branches.angle_max, -net.branches.angle_min][branches]

        def at_end(end: int, bounded: Bounded) -> Limits:
            def bound(cases: Cases, _: Terms) -> Floats:
                if bounded == Bounded.ANGLE:
                    return np.where(cases.parameters.closed[:, rows] > 0, limit[chosen], np.inf)
                scale = cases.inputs.get("rating_scale")
                return limit[None, chosen] * (1 if scale is None else scale[:, rows])

            is_angle = bounded == Bounded.ANGLE
            limit = widest[:, end] if is_angle else ratings[:, end, bounded]
            chosen = np.flatnonzero(limit < np.inf)
            rows, name, sign = branches[chosen], ENDS[end], 1
            if is_angle:
                name, sign = "angle", 1 - 2 * end
            return Limits(name, rows, sign, 2 * chosen + end, bounded, bound)

        return [at_end(end, bounded) for bounded in Bounded for end in (0, 1)]

    @np.errstate(divide="ignore")
    def values(self, cases: Cases) -> Values:
        """What the method takes for these scenarios."""
        net, inputs, terms = self.model.net, cases.inputs, self.goal.terms(cases)
        n_link, n_spare, alive = (
            self.n_node - net.n_bus,
            len(self._spare),
            cases.energised[..., None],
        )
        ff, ft, tf, tt = branch_admittances(self.model.tables.flows.circuit, cases.parameters)
        admittance = _stacked(*ff, *ft, *tt, *tf)[:, self.branches]

        load = _stacked(inputs["pd"], inputs["qd"])
        varying = _stacked(0.0, 0.0, cases.parameters.gs, -cases.parameters.bs)
        if "zip_load" in inputs:
            load = load - inputs["zip_load"].sum(axis=2)
            varying = varying + inputs["zip_load"].reshape(-1, net.n_bus, 4)
        fixed_loss = _stacked(cases.linked * self.freedom.links.loss[0], 0.0)

        angle = np.where(cases.holds_angle | ~cases.energised, np.nan_to_num(net.buses.va), np.nan)
        magnitude = np.log(np.where(cases.vm_min == cases.vm_max, cases.vm_max, np.nan))
        outputs = np.where(cases.low == cases.high, cases.low, np.nan)[:, self.gens]
        spares = np.where(cases.energised[:, self._spare, None], np.nan, np.zeros(2))
        spare_cost = np.zeros((1, n_spare, self.goal.n_term, 2))
        spare_cost[:, :, -2] = -PENALTIES["pd"], -PENALTIES["qd"]

        def penalty(limits: Limits) -> Floats:
            if limits.name == "kink":
                return np.where(terms.rise > 0, terms.rise, 1.0)
            both_ways = 2 if limits.name in ("pd", "qd") else 1
            return np.full((1, len(limits.item)), both_ways * PENALTIES[limits.name])

        soft = [each for each, is_soft in zip(self.limits, self._is_soft, strict=True) if is_soft]
        return Values(
            admittance=admittance,
            load=_joined(load * alive, fixed_loss),
            varying_load=_padded(varying * alive, n_link, 0.0),
            held=_joined(_padded(_stacked(angle, magnitude), n_link, 0.0), outputs, spares),
            cost=_joined(terms.coefficients[:, self.gens], spare_cost),
            bound=_joined(*(np.minimum(each.bound(cases, terms), FAR) for each in self.limits)),
            penalty=_joined(*map(penalty, soft)),
        )

    @cached_property
    def warm_start(self) -> Iterate:
        """The case's own solution for the goal's `warm_barrier`, or failing that the cold start."""
        barrier = self.goal.warm_barrier
        method = Method(10 * barrier, _STEPS_TO_A_START, barrier, False, 1e7)
        found = self.method.solve(1, self.values(self._intact), self.cold_start, method)
        return found.point if found.status[0] == CONVERGED else self.cold_start

    @cached_property
    def cold_start(self) -> Iterate:
        net, structure, intact = self.model.net, self.structure, self._intact
        x = np.zeros((structure.n_chosen + self.n_node, 2))
        voltage = self._idle_voltages(intact)
        x[: net.n_bus] = np.c_[np.angle(voltage), np.log(abs(voltage))]
        slacks = np.flatnonzero(intact.holds_angle[0])
        turn = np.zeros(net.n_bus)
        turn[slacks] = net.buses.va[slacks] - x[slacks, 0]
        x[: net.n_bus, 0] += turn[self.model.topologies.intact.reference[0]]

        total = max(abs(net.pd).sum(), 1e-3)
        low, high = intact.low[0], intact.high[0]
        centre = np.clip(0, low, high)
        low, high = np.maximum(low, centre - total), np.minimum(high, centre + total)
        needed = (1 + _LOSS_GUESS) * net.pd[intact.energised[0]].sum() - low[:, 0].sum()
        share = np.clip(needed / ((high - low)[:, 0].sum() or 1), 0.1, 0.9), 0.5
        x[self.pair_of_gen[self.gens]] = (low + share * (high - low))[self.gens]
        x[structure.n_chosen :, 0] = 0 if self.is_elastic else 1

        # The method raises each slack to the room that its limit leaves, if that is more.
        least = np.repeat(
            _LEAST_SLACKS, [len(structure.pair), len(structure.end) + structure.soft.sum()]
        )
        return Iterate(x[None], _stacked(least, _FIRST_BARRIER / least)[None])

    def _idle_voltages(self, intact: Cases) -> Any:
        """Near the middle of their bands, and driving little current through taps and shifters."""
        net, case = self.model.net, intact.parameters
        low, high = np.maximum(intact.vm_min[0], 0.8), np.minimum(intact.vm_max[0], 1.2)
        low, high = np.minimum(low, high), np.maximum(low, high)
        branch = np.arange(net.n_branch)
        ratio = np.exp(-1j * case.shift[0]) / case.tap[0]
        ends = np.r_[net.branches.from_bus, net.branches.to_bus]
        drop = sp.csr_array(
            (np.r_[ratio, 0 * ratio - 1], (np.r_[branch, branch], ends)), (net.n_branch, net.n_bus)
        )
        weight = sp.diags_array(abs(net.branches.admittance[:, 1]) * case.closed[0])
        matrix = drop.conj().T @ weight @ drop + sp.eye_array(net.n_bus)
        idle = spsolve(matrix.tocsc(), (low + high) / 2 + 0j)
        room = 0.05 * (high - low)
        return np.clip(abs(idle), low + room, high - room) * np.exp(1j * np.angle(idle))

    def point(self, x: Floats) -> Point:
        net = self.model.net
        va, vm = x[:, : net.n_bus, 0], np.exp(x[:, : net.n_bus, 1])
        pg, qg = np.zeros((2, len(x), net.n_gen))
        pg[:, self.gens], qg[:, self.gens] = np.moveaxis(x[:, self.pair_of_gen[self.gens]], 2, 0)
        if self.freedom.vm_power.any():
            qg *= vm[:, net.gens.bus] ** self.freedom.vm_power
        return Point(pg, qg, vm, va)

    def duals(self, cases: Cases, answers: Answers, vm: Floats) -> dict[str, Floats]:
        """As `Optima.duals`."""
        net, counts = self.model.net, self.model.tables.counts
        x, multiplier = answers.point.x, answers.point.slack[:, :, 1]
        duals = {name: np.zeros((len(x), counts[item])) for name, item in ITEM_OF_DUAL.items()}
        duals["pd"], duals["qd"] = np.moveaxis(
            x[:, self.structure.n_chosen :][:, : net.n_bus], 2, 0
        )
        # What is held has no limits, and its multiplier is the force that holds it.
        duals["vm"] -= answers.gradient[:, : net.n_bus, 1] * (cases.vm_min == cases.vm_max)
        is_held = (cases.low == cases.high)[:, self.gens]
        holding = -answers.gradient[:, self.pair_of_gen[self.gens]] * is_held
        duals["pg"][:, self.gens], duals["qg"][:, self.gens] = np.moveaxis(holding, 2, 0)
        for limits, rows in self.numbered_limits():
            if limits.name != "kink" and len(limits.item):
                own = limits.sign * multiplier[:, rows]
                np.add.at(duals[limits.name].T, limits.item, own.T)
        duals["vm"] /= vm
        in_service = {"bus": cases.energised, "generator": cases.running, "branch": cases.available}
        unit = self.goal.terms(cases).unit[:, None]
        return {
            name: duals[name] * (unit * in_service[item]) for name, item in ITEM_OF_DUAL.items()
        }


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
