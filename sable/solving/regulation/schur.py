"""K, the derivative of the members' equations by their own voltages, and solves with it."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from sable.arrays import Array, Floats, Ints, beside, namespace, take_rows
from sable.backends.seam import Point, select
from sable.solving.implicit import tangent
from sable.solving.linearised import Linearised
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.solving.regulation.groups import Equations, Members
from sable.status import CONVERGED

if TYPE_CHECKING:
    from sable.solving.engine import Engine

# Added to K's diagonal, so that a plant with no hold on its bus takes finite steps.
_DROOP = 1e-9

_NUMBERS_AT_ONCE = 2**22


class Inverse(Protocol):
    def solve(self, rows: Ints, values: Floats, transpose: bool = False) -> Floats:
        """K⁻¹ or K⁻ᵀ, exactly or nearly, on (B, k, n_member) values of these scenarios."""


def respond(members: Members, inner: Linearised, du: Floats) -> tuple[Array, Floats]:
    """The changes of voltage and of z, for (B, k, n_member) changes of the members' voltages."""
    vm = inner.point.vm
    held = namespace(vm).zeros((*du.shape[:2], vm.shape[1], 2))
    held[..., 1][..., beside(vm, members.bus)] = beside(vm, du)
    voltage, extra = tangent(inner, 0.0, held)
    return voltage, observed(members, voltage, extra)


def observed(members: Members, voltage: Array, extra: Array) -> Floats:
    """The change of z, from (B, k, n_bus, 2) changes of voltage and of extra power."""
    return members.observe(voltage[..., 1], extra[..., 1][..., beside(extra, members.bus)])


def sensitivity(members: Members, inner: Linearised, size: int) -> Floats:
    """(size, n_member, n_z): ∂z/∂u, by one right-hand side for each member."""
    count = len(members.bus)
    pieces = 1 + size * count * inner.point.vm.shape[1] // _NUMBERS_AT_ONCE
    units = np.array_split(np.eye(count), min(pieces, count))
    columns = (np.broadcast_to(unit, (size, *unit.shape)) for unit in units)
    return np.concatenate([respond(members, inner, du)[1] for du in columns], axis=1)


class Exact:
    """These scenarios' own K, which costs a solve with their Jacobian `inner` for each member."""

    def __init__(
        self, members: Members, inner: Linearised, equations: Equations, rows: Ints
    ) -> None:
        equations = select(equations, rows)
        transposed = equations.apply(sensitivity(members, inner, len(rows)))
        both = equations.active[:, None] & equations.active[..., None]
        self._transposed = _inverse(np.where(both, transposed, np.eye(len(members.bus))))
        self._rows = rows

    def solve(self, rows: Ints, values: Floats, transpose: bool = False) -> Floats:
        inverse = self._transposed[np.searchsorted(self._rows, rows)]
        return values @ (inverse.swapaxes(1, 2) if transpose else inverse)


class Shared:
    """The base case's K₀. Limits and outages change a few of its rows for each scenario."""

    def __init__(self, members: Members, inner: Linearised, equations: Equations) -> None:
        slopes = sensitivity(members, inner, 1)
        self.equations = equations
        self.transposed_inverse = _inverse(equations.apply(slopes))[0]
        self.slopes = (self.transposed_inverse @ slopes[0]).T.copy()
        """(n_z, n_member): ∂z/∂(K₀ u), in which K₀ is the identity."""


def shared_of(engine: "Engine") -> Shared:
    """K₀ near the base case: at the power flow in which the members hold their stored voltages."""
    setup, members = engine.prepare({}, 1), engine.members
    assert members
    assert setup.groups
    for start in (engine.starts.case, engine.voltages("dc", setup)):
        batch = engine.batch(setup, start)
        found = engine.own_ladder.solve(batch._replace(set_point=start.vm[:, engine.plants.bus]))
        if near := found.status[0] == CONVERGED and found.vm.min() > LOWEST_PLAUSIBLE_VM:
            break
    point = Point(*(found[:2] if near else engine.starts.idle), batch.start.conditions)
    inner = Linearised(engine.ladder, point, setup.balance, strict=False)
    return Shared(members, inner, members.equations(setup.groups, None))


class Adapted:
    """A `Shared` K with each scenario's own equations, by Woodbury's formula."""

    def __init__(self, shared: Shared, equations: Equations) -> None:
        self._shared, self._equations = shared, equations
        pairs = zip(equations[:3], shared.equations[:3], strict=True)
        self._changed = np.any([own != usual for own, usual in pairs], axis=0)
        kinds: dict[bytes, int] = {}
        tables = np.concatenate(equations[:3], axis=1)
        self._like = np.array([kinds.setdefault(t.tobytes(), row) for row, t in enumerate(tables)])
        """The first scenario with the same equations."""

    def solve(self, rows: Ints, values: Floats, transpose: bool = False) -> Floats:
        inverse = self._shared.transposed_inverse
        values = values @ inverse.T if transpose else values.copy()
        like = np.broadcast_to(take_rows(self._like, rows), len(rows))
        for row in np.unique(like[self._changed[like].any(axis=1)]):
            chosen, changed = like == row, np.flatnonzero(self._changed[row])
            first, second, ratio = (table[row, changed] for table in self._equations[:3])
            change = self._shared.slopes[first] - ratio[:, None] * self._shared.slopes[second]
            small = _inverse(change[None, :, changed])[0]
            change[np.arange(len(changed)), changed] -= 1
            part = values[chosen]
            if transpose:
                part -= part[..., changed] @ small @ change
            else:
                part[..., changed] -= part @ change.T @ small.T
            values[chosen] = part
        return values if transpose else values @ inverse


def _inverse(matrices: Floats) -> Floats:
    """Of (B, m, m) matrices; NaN for one that has none."""
    try:
        return np.asarray(np.linalg.inv(matrices + _DROOP * np.eye(matrices.shape[1])))
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_inverse(one[None]) for one in matrices])
