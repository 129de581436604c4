"""Gradients of an optimum in its inputs.

Let L be the Lagrangian, w all unknowns and multipliers, and G = ∂L/∂input. The cost moves by G. A
solution keeps ∂L/∂w = 0, so w moves by -K⁻¹ ∂G/∂w, where K is the matrix of the method's last step.
K is symmetric. So a gradient g for w becomes minus the slope of G along K⁻¹g, which takes one solve
for all inputs. Below, each G is written once and run on dual numbers that carry that direction.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Floats, Ints
from sable.backends import share
from sable.backends.nonlinear import Bounded, PrimalDual
from sable.branches import FlowPoint, branch_admittances, branch_flows, end_voltages
from sable.errors import InputError, some_of
from sable.grid.names import Names
from sable.grid.tables import GeneratorKind
from sable.libraries import Dual
from sable.optimum.attempts import Optimised
from sable.optimum.cases import Cases, capability_of
from sable.optimum.posing import ENDS, Candidate, Posed
from sable.optimum.solver import OPTIMUM_INPUTS
from sable.scenarios.columns import COST_SCALE
from sable.solving.inputs import ACTIVE_LIMITS, PARAMETERS

OUTPUTS = ("cost", *Candidate._fields)
_OF_UNITS = ("pg", "qg", *ACTIVE_LIMITS)
DIFFERENTIABLE = ("pd", "qd", "zip_load", COST_SCALE, "rating_scale", *_OF_UNITS, *PARAMETERS)

# A limit that binds acts as a spring. One that is stiffer than this costs the solve its accuracy.
_STIFFEST = 1e8


class _Moving(NamedTuple):
    """A solution in the method's units, as dual numbers."""

    point: Candidate
    price: tuple[Dual, Dual]
    multiplier: Dual


def pull(
    solved: Optimised, gradients: Mapping[str, Floats], wrt: Sequence[str]
) -> dict[str, Floats]:
    """From gradients for `OUTPUTS` to those for `DIFFERENTIABLE` inputs, all with a row for each
    scenario. A scenario that has failed gives zeros. The solve must have kept its points."""
    call, points = solved.call, solved.points
    assert points is not None
    posed, counts = call.posed, call.posed.model.tables.counts
    found = {name: np.zeros((call.size, *OPTIMUM_INPUTS[name].shape(counts))) for name in wrt}

    def worker(runs: Iterator[Ints]) -> None:
        for rows in runs:
            cases, own = call.cases(rows), {name: each[rows] for name, each in gradients.items()}
            moving = _moving(posed, cases, PrimalDual(points.x[rows], points.slack[rows]), own)
            by_cost = own.get("cost", 0.0) * posed.goal.terms(cases).unit
            for name, whole in found.items():
                if name in _OF_UNITS:
                    whole[rows] = _unit_gradient(posed, cases, moving, name, own)
                else:
                    whole[rows] = _total(_input_slope(posed, cases, moving, name), by_cost)

    share(worker, call.runs(np.flatnonzero(solved.optima.converged)), call.threads)
    return found


def check_differentiable(posed: Posed, name: str) -> None:
    """Refuse a gradient that would miss what else a unit's power decides."""
    if name not in _OF_UNITS:
        return
    net, freedom, curves = posed.model.net, posed.freedom, posed.model.once(capability_of)
    is_left_out = (net.gens.kind == GeneratorKind.DC_TERMINAL) & (name == "pg")
    if curves is not None and name != "qg":
        is_left_out |= curves.has_curve
    rows = np.flatnonzero(is_left_out & net.gens.on & ~freedom.movable[:, 0]).tolist()
    if len(rows):
        raise InputError(
            f"this optimum has no gradient in {name}, since a DC line or a capability curve "
            f"follows the fixed power of {some_of(list(map(Names(net).generator, rows)))}"
        )


def _total(slope: Any, by_cost: Any) -> Floats:
    """The gradient that an input's G gives."""
    return np.asarray((by_cost * slope.value.T - slope.slope.T).T)


def _unit_gradient(
    posed: Posed, cases: Cases, moving: _Moving, name: str, gradients: Mapping[str, Floats]
) -> Floats:
    """For one of `_OF_UNITS`. Each either holds a unit's output, or is a limit on it."""
    net, freedom, part = posed.model.net, posed.freedom, int(name == "qg")
    unit = posed.goal.terms(cases).unit
    by_cost, nothing = gradients.get("cost", 0.0) * unit, np.zeros((cases.size, net.n_gen))

    # A held output moves the answer as less load would, and it has a cost of its own.
    along = (0.0, 1.0) if part else (1.0, freedom.q_per_p)
    point: Any = moving.point
    outputs: Any = [Dual(point[k].value, along[k] + nothing) for k in (0, 1)]
    spent: Any = posed.goal.values(cases, *outputs)
    holding = Dual(spent.slope / unit[:, None], nothing.copy())
    limit = Dual(nothing.copy(), nothing.copy())
    for price, change in zip(moving.price, along, strict=True):
        holding = holding - price[:, net.gens.bus] * change
    for limits, rows in posed.numbered_limits():
        z = moving.multiplier[:, rows]
        if limits.name == "pg" and name == ("pg_max" if limits.sign > 0 else "pg_min"):
            limit[:, limits.item] -= z * limits.sign
        elif limits.name == "qg" and np.ndim(limits.form) == 2 and not part:
            on_facets = np.eye(net.n_gen)[limits.item] * limits.form[:, :1]
            holding = holding + Dual(z.value @ on_facets, z.slope @ on_facets)
    direct = gradients.get("pg", 0.0) * along[0] + gradients.get("qg", 0.0) * along[1]
    held = _total(holding, by_cost) + direct  # The output itself moves too.

    if name not in ACTIVE_LIMITS:
        return np.asarray(held * cases.is_scheduled[..., part])
    # Of two equal limits, the one that the unit presses against has the gradient.
    presses = (holding.value < 0) == (name == "pg_max")
    heeds_limits = ~cases.is_scheduled[..., 0] | (net.gens.pg_min == net.gens.pg_max)
    is_held = (cases.low == cases.high)[..., 0] & heeds_limits & presses
    is_limited = cases.running & (net.gens.kind != GeneratorKind.DC_TERMINAL)
    return np.asarray((_total(limit, by_cost) + held * is_held) * is_limited)


@np.errstate(divide="ignore")
def _moving(posed: Posed, cases: Cases, at: PrimalDual, gradients: Mapping[str, Floats]) -> _Moving:
    net, n_bus, power = posed.model.net, posed.model.net.n_bus, posed.freedom.vm_power
    point, gens, pairs = posed.point(at.x), posed.gens, posed.pair_of_gen[posed.gens]
    by = {name: gradients.get(name, np.zeros_like(each)) for name, each in point._asdict().items()}
    force = np.zeros(at.x.shape)
    by_log_vm = by["vm"] * point.vm + posed.model.tables.at_generators.add(
        by["qg"] * power * point.qg
    )
    force[:, :n_bus] = np.where(cases.energised[..., None], np.stack([by["va"], by_log_vm], -1), 0)
    by_q = by["qg"] * point.vm[:, net.gens.bus] ** power
    force[:, pairs] = np.stack([by["pg"], by_q], -1)[:, gens]

    step, multiplier_step = np.zeros(at.x.shape), np.zeros((len(force), len(posed.structure.soft)))
    if force.any():
        step, multiplier_step = posed.method.respond(posed.values(cases), _eased(at), force)
    outputs = np.zeros((len(force), net.n_gen, 2))
    outputs[:, gens] = step[:, pairs]
    q_step = outputs[..., 1] * point.vm[:, net.gens.bus] ** power
    q_step += power * point.qg * step[:, net.gens.bus, 1]
    steps = outputs[..., 0], q_step, point.vm * step[:, :n_bus, 1], step[:, :n_bus, 0]
    prices = Dual(at.x, step)[:, posed.structure.n_chosen :][:, :n_bus] * cases.energised[..., None]
    multiplier = Dual(at.slack[:, : multiplier_step.shape[1], 1], multiplier_step)
    moved: Any = map(Dual, point, steps)
    return _Moving(Candidate(*moved), (prices[..., 0], prices[..., 1]), multiplier)


def _eased(at: PrimalDual) -> PrimalDual:
    """A limit's stiffness is its multiplier over its slack, which a tight tolerance makes tiny."""
    slack, multiplier = np.moveaxis(at.slack, 2, 0)
    eased = np.maximum(slack, multiplier / _STIFFEST)
    return at._replace(slack=np.stack([eased, multiplier], axis=2))


def _input_slope(posed: Posed, cases: Cases, moving: _Moving, name: str) -> Any:
    """G for one input, as a `Dual`."""
    net, price = posed.model.net, moving.price
    vm: Any = moving.point.vm
    if name in ("pd", "qd"):
        part = int(name == "qd")
        if not cases.shares_zip_load:
            return price[part]
        assert net.buses.zip_share is not None
        current, impedance = net.buses.zip_share[:, :, part].T
        return price[part] * (1 + physics.zip_excess(current, impedance, vm))
    if name == "zip_load":
        first, second = np.eye(2)
        excess = physics.zip_excess(first[:, None], second[:, None], vm[..., None, None])
        return (price[0][..., None, None] * first + price[1][..., None, None] * second) * excess
    if name in ("gs", "bs"):
        return (price[0] if name == "gs" else -price[1]) * vm * vm
    if name == COST_SCALE:
        unscaled = cases._replace(inputs={COST_SCALE: np.ones((1, net.n_gen))})
        spent: Any = posed.goal.values(unscaled, moving.point.pg, moving.point.qg)
        return spent * (1 / posed.goal.terms(cases).unit[:, None])
    return _branch_slope(posed, cases, moving, name)


def _branch_slope(posed: Posed, cases: Cases, moving: _Moving, name: str) -> Dual:
    net, tables, own = posed.model.net, posed.model.tables.flows, cases.parameters
    voltages = end_voltages(tables, FlowPoint(moving.point.va, moving.point.vm, cases.available))
    flows: Any = branch_flows(branch_admittances(tables.circuit, own), *voltages)
    ends = net.branches.from_bus, net.branches.to_bus

    # What more P and Q into each end costs, at its bus's prices and at its ratings.
    worth = [price[:, bus] for bus in ends for price in moving.price]
    by_rating = Dual(*np.zeros((2, cases.size, net.n_branch)))
    for limits, rows in posed.numbered_limits():
        if limits.name in ENDS and len(limits.item):
            end, branch, z = ENDS.index(limits.name), limits.item, moving.multiplier[:, rows]
            by_rating[:, branch] -= z * net.allowed_limits[branch, end, limits.form]
            p, q = flows[2 * end][:, branch], flows[2 * end + 1][:, branch]
            q *= limits.form != Bounded.ACTIVE_POWER
            z *= (p * p + q * q + 1e-30) ** -0.5
            if limits.form == Bounded.CURRENT:
                z /= moving.point.vm[:, ends[end][branch]]
            worth[2 * end][:, branch] += z * p
            worth[2 * end + 1][:, branch] += z * q
    if name == "rating_scale":
        return by_rating

    # Flows are linear in the admittances, so the admittances' slopes give those of the flows.
    varied = own._replace(**{name: Dual(getattr(own, name), 1.0)})
    admittances = branch_admittances(tables.circuit, varied, Dual if name == "shift" else np)
    changes = [[getattr(part, "slope", 0.0) for part in y] for y in admittances]
    terms = map(Dual.__mul__, worth, branch_flows(changes, *voltages))
    return sum(terms, 0 * by_rating) * cases.available
