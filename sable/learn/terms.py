"""The terms of an optimal power flow as torch modules: its set points, cost and constraints."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sable.arrays import Bools, Floats
from sable.errors import CaseError, InputError
from sable.grid.capability import Curves, curves_of
from sable.grid.connectivity import leading_buses
from sable.grid.devices import LimitKind
from sable.grid.network import Network
from sable.grid.ratings import as_runopf_rates, in_groups
from sable.grid.tables import BusKind
from sable.optimum.costs import polynomial, read_costs
from sable.optimum.formulation import Decisions, is_regulated
from sable.optimum.freedom import freedom_of
from sable.solving.inputs import ACTIVE_LIMITS

# Keeps the derivative of |S| finite on a branch that carries nothing.
TINY_SQUARE = 1e-24


class PowerFactors(NamedTuple):
    """(n_gen,) each. A `tied` unit, such as a dispatchable load, must give `level` + `slope` pg."""

    tied: Bools
    level: Floats
    slope: Floats


def power_factors_of(net: Network) -> PowerFactors:
    freedom = freedom_of(net)
    tied = freedom.q_per_p != 0
    return PowerFactors(tied, np.where(tied, freedom.low[:, 1], net.gens.qg), freedom.q_per_p)


def with_power_factors(net: Network, factors: PowerFactors) -> Network:
    """The grid in which tied units hold no voltage, unless their bus is a slack and needs them."""
    gens = net.gens
    following = factors.tied & (net.buses.kind[gens.bus] != BusKind.SLACK)
    if not following.any():
        return net
    return replace(net, gens=replace(gens, regulates=gens.regulates & ~following))


class _Term(torch.nn.Module):
    def keep(self, **constants: Any) -> None:
        """Hold these arrays as tensors that move with the module, and that no checkpoint stores."""
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)


class SetPoints(_Term):
    """Converts between the forms of a dispatch.

    Set points are (batch, count) and per unit: the dispatched powers, then the regulated voltages.
    Decisions are the same, scaled from 0 at the lower limit to 1 at the upper one.
    """

    lower: Tensor
    span: Tensor
    dispatched: Tensor
    """The generator of each power."""
    regulated: Tensor
    """The bus of each voltage."""
    voltage_column: Tensor
    """(n_gen,): the set point that is each generator's voltage."""
    q_level: Tensor
    """(n_gen,), like `q_slope`: as in `PowerFactors`."""
    q_slope: Tensor

    def __init__(self, net: Network, decisions: Decisions, factors: PowerFactors) -> None:
        super().__init__()
        self.sets_q = bool(factors.tied.any())
        column_of_bus = np.full(net.n_bus, len(decisions.dispatched))
        column_of_bus[decisions.regulated] += np.arange(len(decisions.regulated))
        self.count = len(decisions.lower)
        self.keep(
            lower=decisions.lower,
            span=decisions.upper - decisions.lower,
            dispatched=decisions.dispatched,
            regulated=decisions.regulated,
            voltage_column=column_of_bus[leading_buses(net)[net.gens.bus]],
            q_level=factors.level,
            q_slope=factors.slope,
        )

    def from_decisions(self, decisions: Tensor) -> Tensor:
        if decisions.ndim != 2 or decisions.shape[1] != self.count:
            raise InputError(
                f"controls have shape {tuple(decisions.shape)}; expected (batch, {self.count})"
            )
        return self.lower + self.span * decisions

    def select(self, of_generators: Tensor, of_buses: Tensor) -> Tensor:
        """The set points' columns of a (batch, n_gen) and a (batch, n_bus) quantity."""
        return torch.cat([of_generators[:, self.dispatched], of_buses[:, self.regulated]], dim=1)

    def decisions_for(self, pg: Tensor, vm: Tensor) -> Tensor:
        """The decisions that give these outputs and voltages; 0 where there is no range."""
        return (self.select(pg, vm) - self.lower) / torch.where(self.span > 0, self.span, torch.inf)

    def as_inputs(self, set_points: Tensor) -> dict[str, Tensor]:
        """The layer's `pg`, `vg` and perhaps `qg`. What is not dispatched has a `pg` of zero."""
        pg = set_points.new_zeros(len(set_points), len(self.voltage_column))
        pg = pg.index_copy(1, self.dispatched, set_points[:, : len(self.dispatched)])
        inputs = {"pg": pg, "vg": set_points[:, self.voltage_column]}
        return inputs | {"qg": self.q_level + self.q_slope * pg} if self.sets_q else inputs

    def inputs_for(self, decisions: Tensor) -> dict[str, Tensor]:
        return self.as_inputs(self.from_decisions(decisions))


class CostFunction(_Term):
    """A grid's `Costs` as tensors, which it sums over the generators."""

    coefficients: Tensor
    piecewise: Tensor
    slopes: Tensor
    intercepts: Tensor

    def __init__(self, net: Network) -> None:
        super().__init__()
        self.keep(**read_costs(net)._asdict())

    def forward(self, pg: Tensor, qg: Tensor, *factors: Tensor | None) -> Tensor:
        """(batch,) in $/h. The outputs, and each factor on their costs, are (batch, n_gen)."""
        costs = self.each(pg, qg)
        for factor in factors:
            costs = costs if factor is None else costs * factor.repeat(1, 2)
        return costs.sum(dim=1)

    def each(self, pg: Tensor, qg: Tensor) -> Tensor:
        """(batch, 2 n_gen): the cost of each active output, then of each reactive one."""
        outputs = torch.cat([pg, qg], dim=1)
        costs: Tensor = polynomial(self.coefficients, outputs)
        if len(self.piecewise):
            lines = outputs[:, None, self.piecewise] * self.slopes + self.intercepts
            costs = costs.index_add(1, self.piecewise, lines.amax(dim=1))
        return costs


class Constraints(_Term):
    """One column for each limited quantity: Pg, Qg, Vm, angle differences, then branch ends."""

    dependent: Tensor
    """(n_constraints,): 1 where the power flow decides the quantity, 0 where it is given."""
    columns: Tensor
    lower: Tensor
    upper: Tensor
    width: Tensor
    from_bus: Tensor
    to_bus: Tensor
    counts_q: Tensor
    """(n_ends, n_branch), like `by_current`: for each group of ratings, what they bound."""
    by_current: Tensor
    of_branch: Tensor
    """(n_constraints,): whether it limits a branch, and in `of_rating` by a rating."""
    of_rating: Tensor

    has_curve: Tensor
    """(n_gen,), and with the three below a `Curves`: whose range of Qg moves with its Pg."""
    curve_p: Tensor
    curve_q: Tensor
    curve_slope: Tensor

    def __init__(
        self, net: Network, decisions: Decisions, factors: PowerFactors, branch_limits: bool
    ) -> None:
        super().__init__()
        gens, buses, branches = net.gens, net.buses, net.branches
        curves = _reactive_curves(net, factors)
        self.has_curves = curves is not None
        qg_min, qg_max = gens.qg_min, gens.qg_max
        if curves is not None:
            self.keep(has_curve=curves.has_curve, curve_p=curves.p)
            self.keep(curve_q=curves.q, curve_slope=curves.slope)
            widest = curves.q[0].min(axis=0), curves.q[1].max(axis=0)
            qg_min, qg_max = np.where(curves.has_curve, widest, [qg_min, qg_max])
        rating, kind = in_groups(as_runopf_rates(net).allowed_limits)
        rated = branches.on & np.isfinite(rating)
        self.has_angles = branch_limits
        self.has_ratings = branch_limits and bool(rated.any())
        self.has_currents = bool((rated & (kind == LimitKind.CURRENT)).any())
        self.has_active_limits = bool((rated & (kind == LimitKind.ACTIVE_POWER)).any())
        self._n_ends = len(rating) if self.has_ratings else 0

        # Each group has its name, which of its rows count, and their lower and upper limits.
        self._groups = [
            ("Pg of generator", gens.on, gens.pg_min, gens.pg_max),
            ("Qg of generator", gens.on, qg_min, qg_max),
            ("Vm in bus row", buses.in_service, buses.vm_min, buses.vm_max),
        ]
        if self.has_angles:
            angles = branches.angle_min, branches.angle_max
            self._groups.append(("the angle of branch", branches.on, *angles))
        if self.has_ratings:
            unbounded = np.full(net.n_branch, -np.inf)
            for counts, upper in zip(rated, rating, strict=True):
                self._groups.append(("branch", counts, unbounded, upper))
        _, *of_groups = zip(*self._groups, strict=True)
        counts, lower, upper = map(np.concatenate, of_groups)

        columns = np.flatnonzero(counts & (np.isfinite(lower) | np.isfinite(upper)))
        dispatched = np.isin(np.arange(net.n_gen), decisions.dispatched)
        given = np.concatenate([dispatched, ~gens.regulates, is_regulated(net)])
        first_angle = 2 * net.n_gen + net.n_bus
        self._n_gen, self._n_branch = net.n_gen, net.n_branch
        self._first_rating = first_angle + net.n_branch
        self.keep(
            dependent=(~np.isin(columns, np.flatnonzero(given))).astype(float),
            columns=columns,
            lower=lower[columns],
            upper=upper[columns],
            width=(upper - lower)[columns],
            of_branch=columns >= first_angle,
            of_rating=columns >= first_angle + net.n_branch,
            from_bus=branches.from_bus,
            to_bus=branches.to_bus,
            counts_q=kind != LimitKind.ACTIVE_POWER,
            by_current=kind == LimitKind.CURRENT,
        )

    def check(self) -> None:
        for name, counts, lower, upper in self._groups:
            impossible = counts & ~(lower <= upper)
            if impossible.any():
                row = impossible.argmax()
                raise CaseError(
                    f"{name} {row + 1} has limits {lower[row]:g} to {upper[row]:g} per unit, "
                    "which no value meets"
                )

    def forward(
        self, point: Any, flows: tuple[Tensor, ...] | None, own: Mapping[str, Tensor]
    ) -> Tensor:
        """(batch, n_constraints) distances beyond the nearer limit, or the samples' `own`."""
        parts = [point.pg, point.qg, point.vm]
        if self.has_angles:
            parts += [_take(point.va, self.from_bus) - _take(point.va, self.to_bus)]
        if flows is not None:
            parts += [self._load(flows, point.vm, group) for group in range(self._n_ends)]
        values = _take(torch.cat(parts, dim=1), self.columns)
        lower, upper = self.bounds(point.pg, own)
        above, below = values - upper, lower - values
        return torch.where(above >= below, above, below)

    def bounds(self, pg: Tensor, own: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Each column's limits at these outputs. They have a batch axis only if they vary."""
        sides, columns = [self.lower, self.upper], self.columns
        for side, name in enumerate(ACTIVE_LIMITS):
            if name in own:
                given = _take(own[name], columns % self._n_gen)
                sides[side] = torch.where(columns < self._n_gen, given, sides[side])
        if self.has_curves:
            curves = Curves(self.curve_p, self.curve_q, self.curve_slope, self.has_curve)
            gen = columns % self._n_gen
            on_curve = (columns // self._n_gen == 1) & self.has_curve[gen]
            for side, limit in enumerate(curves.at(pg)[0]):
                sides[side] = torch.where(on_curve, _take(limit, gen), sides[side])
        if "rating_scale" in own and self.has_ratings:
            scale = _take(own["rating_scale"], (columns - self._first_rating) % self._n_branch)
            rating = torch.where(self.of_rating, self.upper, 0.0)
            sides[1] = torch.where(self.of_rating, scale * rating, sides[1])
        return sides[0], sides[1]

    def in_service(self, out: Any) -> Tensor:
        """(batch, n_constraints): whether each column's generator, bus or branch is in service."""
        branch_groups = self.has_angles + self._n_ends
        parts = [out.gen_on, out.gen_on, out.energised, *[out.branch_on] * branch_groups]
        return _take(torch.cat(parts, dim=1), self.columns)

    def _load(self, flows: tuple[Tensor, ...], vm: Tensor, group: int) -> Tensor:
        is_to = group % 2
        p, q = flows[2 * is_to], flows[2 * is_to + 1]
        if self.has_active_limits:
            q = q * self.counts_q[group]
        power = (p * p + q * q + TINY_SQUARE).sqrt()
        if not self.has_currents:
            return power
        at_end = _take(vm, self.to_bus if is_to else self.from_bus).nan_to_num(1.0)  # if cut off
        return power / torch.where(self.by_current[group], at_end, 1.0)


def _reactive_curves(net: Network, factors: PowerFactors) -> Curves | None:
    """The capability curves, and a line without width for each other tied unit."""
    points, gens = net.capability, net.gens
    rows = np.setdiff1d(np.flatnonzero(factors.tied), points.gen)
    gen, p = np.tile(rows, 2), np.r_[gens.pg_min[rows], gens.pg_max[rows]]
    q = factors.level[gen] + factors.slope[gen] * p
    added = {"gen": gen, "p": p, "q_min": q, "q_max": q}
    both = {name: np.r_[getattr(points, name), values] for name, values in added.items()}
    return curves_of(replace(points, **both), net.n_gen)


def _take(values: Tensor, columns: Tensor) -> Tensor:
    """`values[:, columns]`, with a backward pass several times faster."""
    return values.gather(1, columns.expand(len(values), -1))
