"""The limits of an optimal power flow, kind by kind, as the nonlinear program takes them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.backends.nonlinear import Bounded
from sable.grid.network import Network
from sable.optimum.cases import Cases
from sable.optimum.freedom import Freedom
from sable.optimum.goals import Objective, Terms
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM

OfScenarios = Callable[[Cases, Terms], Floats]
"""Gives a (1|B, n) array."""

_UP, _DOWN = (0, 1), (0, -1)


class LimitGroup(NamedTuple):
    """Some limits of one kind."""

    name: str
    """The dual to which their multipliers add. With any other name they belong to the objective."""
    item: Ints
    """The bus, generator or branch of each."""
    sign: Any
    """1 for an upper limit, and -1 for a lower one."""
    place: Ints
    """The `Structure.pair` or `Structure.end` of each."""
    form: Any
    """Its `Structure.normal` or `Structure.bounded`."""
    bound: OfScenarios
    """It is infinite where a scenario lacks the limit."""
    penalty: OfScenarios | None = None
    """Only soft limits have one."""

    def softened(self, penalty: float) -> "LimitGroup":
        return self._replace(penalty=lambda *_: np.full((1, len(self.item)), penalty))


def on_voltages(freedom: Freedom, is_held: Callable[[Cases], Bools]) -> Iterator[LimitGroup]:
    def upper(cases: Cases, _: Terms) -> Floats:
        return np.where(is_held(cases), np.inf, np.log(cases.vm_max))[:, capped]

    def lower(cases: Cases, _: Terms) -> Floats:
        # No grid operates lower than this, so it serves a bus that has no limit.
        least = np.where(cases.vm_min > 0, cases.vm_min, LOWEST_PLAUSIBLE_VM)
        return np.where(is_held(cases), np.inf, -np.log(least))

    buses, capped = np.arange(freedom.band.shape[1]), np.flatnonzero(freedom.band[1] < np.inf)
    yield LimitGroup("vm", capped, 1, capped, _UP, upper)
    yield LimitGroup("vm", buses, -1, buses, _DOWN, lower)


def at_set_points(net: Network, penalty: float) -> Iterator[LimitGroup]:
    """Soft limits that draw each regulated voltage to its set point, from both sides."""
    regulating = np.flatnonzero(net.gens.on & net.gens.regulates)
    buses, first = np.unique(net.gens.held_bus[regulating], return_index=True)
    gens = regulating[first]

    def side(sign: int, normal: Any) -> LimitGroup:
        def bound(cases: Cases, _: Terms) -> Floats:
            set_point = cases.inputs["vg"][:, gens]
            return np.where(
                cases.running[:, gens] & (set_point > 0), sign * np.log(set_point), np.inf
            )

        return LimitGroup("set point", buses, sign, buses, normal, bound).softened(penalty)

    yield side(1, _UP)
    yield side(-1, _DOWN)


def at_reactive_schedules(
    net: Network, freedom: Freedom, pair: Ints, penalty: float
) -> Iterator[LimitGroup]:
    """Soft limits that draw each unit that holds no voltage to its `qg`, from both sides."""
    gens = np.flatnonzero(net.gens.on & ~net.gens.regulates & freedom.movable[:, 1])

    def side(sign: int, normal: Any) -> LimitGroup:
        def bound(cases: Cases, _: Terms) -> Floats:
            return np.where(cases.running[:, gens], sign * cases.inputs["qg"][:, gens], np.inf)

        return LimitGroup("set point", gens, sign, pair[gens], normal, bound).softened(penalty)

    yield side(1, _UP)
    yield side(-1, _DOWN)


def on_outputs(
    net: Network, freedom: Freedom, p_may_move: Bools, pair: Ints
) -> Iterator[LimitGroup]:
    """`pair` is each generator's output in the program."""
    facets = freedom.facets
    has_facets = np.isin(np.arange(net.n_gen), facets.gen)
    q_may_move = net.gens.on & ~freedom.scheduled[:, 1] & (freedom.q_per_p == 0) & ~has_facets

    def side(name: str, part: int, gens: Ints, sign: int) -> LimitGroup:
        def bound(cases: Cases, _: Terms) -> Floats:
            low, high = cases.low[:, gens, part], cases.high[:, gens, part]
            return np.where(low < high, high if sign > 0 else -low, np.inf)

        return LimitGroup(name, gens, sign, pair[gens], sign * np.eye(2)[part], bound)

    def on_curve(cases: Cases, _: Terms) -> Floats:
        return np.where(cases.running[:, facets.gen], facets.bound, np.inf)

    for sign in (1, -1):
        yield side("pg", 0, np.flatnonzero(p_may_move), sign)
        yield side("qg", 1, np.flatnonzero(q_may_move), sign)
    yield LimitGroup(
        "qg", facets.gen, facets.normal[:, 1], pair[facets.gen], facets.normal, on_curve
    )


def at_kinks(goal: Objective, pair: Ints) -> LimitGroup:
    def bound(_: Cases, terms: Terms) -> Floats:
        return np.where(terms.rise > 0, terms.kink, np.inf)

    def penalty(_: Cases, terms: Terms) -> Floats:
        return np.where(terms.rise > 0, terms.rise, 1.0)

    normal = np.eye(2)[goal.kink_part]
    return LimitGroup("kink", goal.kink_gen, 1, pair[goal.kink_gen], normal, bound, penalty)


def on_spares(pair: Ints, prices: Floats) -> Iterator[LimitGroup]:
    """Spare p and q cost these prices in either direction: their negatives, with a kink at 0."""
    buses, at_zero = np.arange(len(pair)), np.zeros((1, len(pair)))
    for normal, price in zip(np.eye(2), prices, strict=True):
        yield LimitGroup("spare", buses, 1, pair, normal, lambda *_: at_zero).softened(2 * price)


def on_branches(net: Network, branches: Ints) -> Iterator[LimitGroup]:
    """`branches` are the rows that the program has."""

    def rating(name: str, end: int, bounded: Bounded) -> LimitGroup:
        def bound(cases: Cases, _: Terms) -> Floats:
            scale = cases.inputs.get("rating_scale")
            return np.asarray(
                limit[None, chosen] * (1 if scale is None else scale[:, branches[chosen]])
            )

        limit = net.allowed_limits[branches, end, bounded]
        chosen = np.flatnonzero(limit < np.inf)
        return LimitGroup(name, branches[chosen], 1, 2 * chosen + end, bounded, bound)

    def angle(end: int, sign: int, widest: Floats) -> LimitGroup:
        def bound(cases: Cases, _: Terms) -> Floats:
            return np.where(cases.parameters.closed[:, rows] > 0, sign * widest[rows], np.inf)

        chosen = np.flatnonzero(np.isfinite(widest[branches]))
        rows = branches[chosen]
        return LimitGroup("angle", rows, sign, 2 * chosen + end, Bounded.ANGLE, bound)

    for bounded in (Bounded.ACTIVE_POWER, Bounded.APPARENT_POWER, Bounded.CURRENT):
        yield rating("from_end", 0, bounded)
        yield rating("to_end", 1, bounded)
    yield angle(0, 1, net.branches.angle_max)
    yield angle(1, -1, net.branches.angle_min)
