"""The inequality constraints of an optimal power flow."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sable.errors import CaseError
from sable.grid.network import Network
from sable.grid.tables import BusKind
from sable.learn.decisions import Decisions, is_regulated

# Keeps the derivative of |S| finite on a branch that carries nothing.
TINY_SQUARE = 1e-24


class Constraints(torch.nn.Module):
    """One column for each limited quantity: Pg, Qg, Vm, angle differences, then branch ends."""

    dependent: Tensor
    """(n_constraints,): 1 where the power flow decides the quantity, 0 where it is given."""
    columns: Tensor
    lower: Tensor
    upper: Tensor
    width: Tensor
    from_bus: Tensor
    to_bus: Tensor
    by_current: Tensor
    of_branch: Tensor
    """(n_constraints,): whether it limits a branch, and in `of_rating` by a rating."""
    of_rating: Tensor

    def __init__(self, net: Network, decisions: Decisions, branch_limits: bool) -> None:
        super().__init__()
        gens, buses, branches = net.gens, net.buses, net.branches
        groups = [
            ("Pg of generator", gens.on, gens.pg_min, gens.pg_max),
            ("Qg of generator", gens.on, gens.qg_min, gens.qg_max),
            ("Vm in bus row", buses.kind != BusKind.ISOLATED, buses.vm_min, buses.vm_max),
        ]
        rating = net.allowed_flow
        rated = branches.on[:, None] & (rating > 0) & np.isfinite(rating)
        self.has_angles = branch_limits
        self.has_ratings = branch_limits and bool(rated.any())
        self.has_currents = bool(branches.rated_by_current.any())
        if self.has_angles:
            groups += [("the angle of branch", branches.on, branches.angle_min, branches.angle_max)]
        if self.has_ratings:
            unbounded = np.full(net.n_branch, -np.inf)
            groups += [("branch", rated[:, e], unbounded, rating[:, e]) for e in (0, 1)]
        self._groups = groups

        active, lower, upper = (np.concatenate([g[part] for g in groups]) for part in (1, 2, 3))
        columns = np.flatnonzero(active & (np.isfinite(lower) | np.isfinite(upper)))
        dispatched = np.isin(np.arange(net.n_gen), decisions.dispatched)
        given = np.concatenate([dispatched, ~gens.regulates, is_regulated(net)])
        constants = {
            "dependent": (~np.isin(columns, np.flatnonzero(given))).astype(float),
            "columns": columns,
            "lower": lower[columns],
            "upper": upper[columns],
            "width": (upper - lower)[columns],
            "of_branch": columns >= 2 * net.n_gen + net.n_bus,
            "of_rating": columns >= 2 * net.n_gen + net.n_bus + net.n_branch,
            "from_bus": branches.from_bus,
            "to_bus": branches.to_bus,
            "by_current": branches.rated_by_current,
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)

    def check(self) -> None:
        for name, active, lower, upper in self._groups:
            for row in np.flatnonzero(active & ~(lower <= upper))[:1]:
                raise CaseError(
                    f"{name} {row + 1} has limits {lower[row]:g} to {upper[row]:g} per unit, "
                    "which no value meets"
                )

    def forward(self, point: Any, flows: tuple[Tensor, ...] | None) -> Tensor:
        """(batch, n_constraints) distances beyond the nearer limit."""
        parts = [point.pg, point.qg, point.vm]
        if self.has_angles:
            parts += [_take(point.va, self.from_bus) - _take(point.va, self.to_bus)]
        if flows is not None:
            pf, qf, pt, qt = flows
            parts += [self._load(pf, qf, point.vm, self.from_bus)]
            parts += [self._load(pt, qt, point.vm, self.to_bus)]
        values = _take(torch.cat(parts, dim=1), self.columns)
        above, below = values - self.upper, self.lower - values
        return torch.where(above >= below, above, below)

    def in_service(self, out: Any) -> Tensor:
        """(batch, n_constraints): whether each column's generator, bus or branch is in service."""
        branch_groups = self.has_angles + 2 * self.has_ratings
        parts = [out.gen_on, out.gen_on, out.energised, *[out.branch_on] * branch_groups]
        return _take(torch.cat(parts, dim=1), self.columns)

    def _load(self, p: Tensor, q: Tensor, vm: Tensor, bus: Tensor) -> Tensor:
        power = (p * p + q * q + TINY_SQUARE).sqrt()
        if not self.has_currents:
            return power
        return power / torch.where(self.by_current, _take(vm, bus), 1.0)


def _take(values: Tensor, columns: Tensor) -> Tensor:
    """`values[:, columns]`, with a backward pass several times faster."""
    return values.gather(1, columns.expand(len(values), -1))
