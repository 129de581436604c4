"""Products and solves with a batch's Jacobian, for the layer and for sensitivities.

Vectors are (B, k, n_bus, 2), with k of them for each scenario.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from sable import physics
from sable.arrays import Array, Bools, Ints, beside, namespace, own_rows, take_rows, to_host
from sable.backends.seam import Balance, Memo, Point, select
from sable.errors import ConvergenceError, some_of
from sable.forking import cached_property
from sable.solving.fallbacks import Ladder


@dataclass(eq=False)
class Linearised:
    """Implements `implicit.Jacobian` on arrays. Use it inside the backend's `placement()`."""

    ladder: Ladder
    point: Point
    balance: Balance | None = None
    converged: Bools | None = None
    """(B,). The other scenarios give zero, whatever their point and vectors hold."""
    refine: bool = True
    strict: bool = True
    """Whether a singular Jacobian is an error. Otherwise its scenario gives NaN."""
    _memo: Memo = field(default_factory=Memo, init=False)

    def take(self, rows: Ints) -> "Linearised":
        """These scenarios, which must have converged."""
        balance = self.balance and select(self.balance, rows)
        return replace(self, point=select(self.point, rows), balance=balance, converged=None)

    def multiply(self, vectors: Array, transpose: bool = False) -> Array:
        """J v or Jᵀ v, unmasked."""
        if not vectors.size:
            return namespace(vectors).zeros(vectors.shape)
        if self._converged_part is None:
            return self._multiply(vectors, transpose)
        rows, part = self._converged_part
        return _with_zeros(vectors, rows, part.multiply(_chosen(vectors, rows), transpose))

    def solve(self, vectors: Array, transpose: bool = False) -> Array:
        """J⁻¹ v or J⁻ᵀ v on the free coordinates, bordered by the distributed slack if any.

        A scenario whose numbers are not finite gives NaN. One that is singular raises.
        """
        if self._converged_part is None:
            x, unsolved = self._solve(vectors, transpose)
        else:
            rows, part = self._converged_part
            x, unsolved = part._solve(_chosen(vectors, rows), transpose)
            x, unsolved = _with_zeros(vectors, rows, x), rows[unsolved]
        if self.strict and len(unsolved):
            self._refuse_singular(vectors, unsolved)
        return x

    def pair(self, first: Array | None, second: Array | None) -> Array | None:
        """Vectors from two (k, 1|B, n_bus) arrays, either of which may be None for zero."""
        if first is None and second is None:
            return None
        k, _, n_bus = (second if first is None else first).shape  # type: ignore[union-attr]
        vectors = namespace(self.point.vm).zeros((len(self.point.vm), k, n_bus, 2))
        for coordinate, part in enumerate((first, second)):
            if part is not None:
                vectors[..., coordinate] = part.swapaxes(0, 1)
        return vectors

    def parts(self, vectors: Array) -> tuple[Array, Array]:
        return vectors[..., 0].swapaxes(0, 1), vectors[..., 1].swapaxes(0, 1)

    @cached_property
    def _converged_part(self) -> tuple[Ints, "Linearised"] | None:
        """The rows that have converged and their own Jacobian, unless all have."""
        if self.converged is None or self.converged.all():
            return None
        rows = np.flatnonzero(self.converged)
        return rows, self.take(rows)

    def _refuse_singular(self, vectors: Array, rows: Array) -> None:
        finite = np.ones(len(rows), bool)
        for values in (vectors, self.point.va, self.point.vm, self.point.conditions.zip_load):
            if values is not None:
                chosen = to_host(take_rows(values, rows))
                finite &= np.isfinite(chosen).reshape(len(chosen), -1).all(axis=1)
        if finite.any():
            raise ConvergenceError(
                f"the Jacobian is singular in scenario {some_of(rows[finite])}, so it has no "
                "inverse and the power flow has no derivative there; leave that scenario out"
            )

    def _multiply(self, vectors: Array, transpose: bool) -> Array:
        product = self.ladder.backend.multiply(
            self.point, _spread(vectors), transpose=transpose, memo=self._memo
        )
        return product.reshape(vectors.shape)

    def _solve(self, rhs: Array, transpose: bool) -> tuple[Array, Ints]:
        """Also gives the rows that could not be solved, which are NaN."""
        if not rhs.size:
            return namespace(rhs).zeros(rhs.shape), np.empty(0, int)
        if self.balance is None:
            x, solved = self._solve_free(rhs, transpose)
        else:
            bordered = self._solve_bordered_transposed if transpose else self._solve_bordered
            with np.errstate(all="ignore"):
                x, solved = bordered(rhs, self.balance)
            solved &= to_host(namespace(x).isfinite(x).reshape(len(x), -1).all(axis=1))
        unsolved = np.flatnonzero(~solved)
        if len(unsolved):
            x[beside(x, unsolved)] = np.nan
        return x, unsolved

    def _solve_free(self, rhs: Array, transpose: bool) -> tuple[Array, Bools]:
        x, solved = self.ladder.solve_linear(
            self.point, _spread(rhs), transpose=transpose, refine=self.refine, memo=self._memo
        )
        return x.reshape(rhs.shape), np.array([solved.all()]) if len(rhs) == 1 else solved

    def _solve_bordered(self, rhs: Array, balance: Balance) -> tuple[Array, Bools]:
        """J x - weight·κ = rhs on the free rows and each reference bus's P row."""
        xp, weight = namespace(rhs), _as_active_power(balance.weight, rhs)
        both, solved = self._solve_free(xp.concatenate([rhs, weight], axis=1), False)
        along = self._multiply(both, False)
        reference = beside(rhs, np.maximum(balance.reference, 0))[:, None]
        at_reference = (
            xp.take_along_axis(power[..., 0], reference, axis=2)
            for power in (rhs, along[:, :-1], along[:, -1:], weight)
        )
        supplied = beside(rhs, balance.reference >= 0)[:, None]
        kappa = xp.where(supplied, -physics.slack_step(*at_reference), 0)
        return both[:, :-1] + both[:, -1:] * kappa[..., None], solved

    def _solve_bordered_transposed(self, rhs: Array, balance: Balance) -> tuple[Array, Bools]:
        """Jᵀ x = rhs on the free columns, with weight·x = 0 in each island."""
        xp, buses = namespace(rhs), np.arange(rhs.shape[2])
        unit = _as_active_power(balance.reference == buses, rhs)
        reference_rows = self._multiply(unit, True)
        both, solved = self._solve_free(xp.concatenate([rhs, reference_rows], axis=1), True)
        both[:, -1:] -= unit  # now Jᵀ maps it to zero, so any multiple of it may be added
        shares = _island_totals(balance, to_host(both[..., 0]))
        multiple = np.where(balance.reference[:, None] >= 0, shares[:, :-1] / shares[:, -1:], 0)
        return both[:, :-1] - both[:, -1:] * beside(rhs, multiple)[..., None], solved


def _spread(vectors: Array) -> Array:
    """A lone scenario's vectors go on the batch axis, which is the one that runs in parallel."""
    return vectors.reshape(-1, 1, *vectors.shape[2:]) if len(vectors) == 1 else vectors


def _chosen(vectors: Array, rows: Ints) -> Array:
    return vectors[beside(vectors, rows)]


def _with_zeros(like: Array, rows: Ints, part: Array) -> Array:
    """An array `like` this, with `part` in these rows and zero in the others."""
    whole = namespace(like).zeros(like.shape)
    whole[beside(whole, rows)] = part
    return whole


def _as_active_power(values: Array, like: Array) -> Array:
    """(1|B, n_bus) -> (B, 1, n_bus, 2)"""
    power = namespace(like).zeros((len(like), 1, *like.shape[2:]))
    power[:, 0, :, 0] = beside(like, values)
    return power


def _island_totals(balance: Balance, values: Array) -> Array:
    """(B, k, n_bus): at each bus, the weighted sum of `values` over its island."""
    size, k, n_bus = values.shape
    firsts = n_bus * np.arange(size * k).reshape(size, k, 1)
    island = firsts + own_rows(np.maximum(balance.reference, 0), size)[:, None]
    return np.bincount(island.ravel(), (values * balance.weight[:, None]).ravel())[island]
