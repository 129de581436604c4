"""Implicit differentiation of a solved power flow, and the Jacobian that it needs.

At a solution, S(voltage) = injected + extra at every bus. Each coordinate has either a free
voltage and no extra power, or a held voltage and whatever extra power it takes. So for small
changes, J·voltage = injected + extra. docs/layer.md has the derivation.

Vectors hold a pair for each bus, in the form that their `Jacobian` takes. None stands for zero,
which spares a product. `tangent` and `adjoint` serve arrays and tensors alike.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from sable.arrays import (
    Array,
    Bools,
    Ints,
    beside,
    namespace,
    own_rows,
    shared_beside,
    take_rows,
    to_host,
)
from sable.backends.seam import Balance, Links, Memo, Point, select
from sable.errors import ConvergenceError, some_of
from sable.forking import cached_property
from sable.solving.border import correction
from sable.solving.fallbacks import Attempts
from sable.solving.slack import island_numbers, island_totals


class Jacobian(Protocol):
    def multiply(self, vectors: Array, transpose: bool = False) -> Array:
        """With the full Jacobian."""

    def solve(self, vectors: Array, transpose: bool = False) -> Array:
        """With its free part; the answer is zero on the rest."""

    def pair(self, first: Array | None, second: Array | None) -> Array | None:
        """Vectors from their two coordinates at each bus."""

    def parts(self, vectors: Array) -> tuple[Array, Array]:
        """The reverse of `pair`."""


def tangent(
    jacobian: Jacobian, injected: Array, held: Array | None, wants_extra: bool = True
) -> tuple[Array, Array | None]:
    """The changes of voltage and extra power, from those of injected power and held voltage."""
    if held is None:
        voltage = jacobian.solve(injected)
    else:
        voltage = held + jacobian.solve(injected - jacobian.multiply(held))
    return voltage, jacobian.multiply(voltage) - injected if wants_extra else None


def adjoint(
    jacobian: Jacobian, voltage: Array, extra: Array | None, wants_held: bool = True
) -> tuple[Array, Array | None]:
    """The transpose of `tangent`: gradients for injected power and for held voltage."""
    if extra is not None:
        voltage = voltage + jacobian.multiply(extra, True)  # the paper's J2ᵀ product
    multiplier = jacobian.solve(voltage, True)  # its J1ᵀ solve
    held = voltage - jacobian.multiply(multiplier, True) if wants_held else None  # its J3ᵀ product
    return multiplier if extra is None else multiplier - extra, held


@dataclass(eq=False)
class ArrayJacobian:
    """Implements `Jacobian` on arrays. Use it inside the backend's `placement()`.

    Vectors are (B, k, n_bus, 2), with k of them for each scenario.
    """

    attempts: Attempts
    point: Point
    balance: Balance | None = None
    converged: Bools | None = None
    """(B,). The other scenarios give zero, whatever their point and vectors hold."""
    refine: bool = True
    strict: bool = True
    """Whether a singular Jacobian is an error. Otherwise its scenario gives NaN."""
    _memo: Memo = field(default_factory=Memo, init=False)

    def take(self, rows: Ints) -> "ArrayJacobian":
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
    def _converged_part(self) -> tuple[Ints, "ArrayJacobian"] | None:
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
        product = self.attempts.backend.multiply(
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
            x, solved = self._solve_with_slack(rhs, self.balance, transpose)
            solved &= to_host(namespace(x).isfinite(x).reshape(len(x), -1).all(axis=1))
        unsolved = np.flatnonzero(~solved)
        if len(unsolved):
            x[beside(x, unsolved)] = np.nan
        return x, unsolved

    def _solve_free(self, rhs: Array, transpose: bool) -> tuple[Array, Bools]:
        x, solved = self.attempts.solve_linear(
            self.point, _spread(rhs), transpose=transpose, refine=self.refine, memo=self._memo
        )
        return x.reshape(rhs.shape), np.array([solved.all()]) if len(rhs) == 1 else solved

    @np.errstate(all="ignore")
    def _solve_with_slack(
        self, rhs: Array, balance: Balance, transpose: bool
    ) -> tuple[Array, Bools]:
        """With the border of a distributed slack, whose one column joins the right-hand sides.

        Forward, J x - weight·κ = rhs holds on the free rows and on each reference bus's P row.
        Transposed, Jᵀ x = rhs holds on the free columns, and weight·x = 0 in each island.
        """
        xp = namespace(rhs)
        if transpose:
            unit = _as_active_power(balance.reference == np.arange(rhs.shape[2]), rhs)
            sides = xp.concatenate([rhs, self._multiply(unit, True)], axis=1)
            both, solved = self._solve_free(sides, True)
            both[:, -1:] -= unit  # now Jᵀ maps it to zero, so any multiple of it may be added
            weighted = to_host(both[..., 0]) * balance.weight[:, None]
            island = island_numbers(balance.reference[:, None], weighted.shape)
            errors = island_totals(island, weighted)
        else:
            sides = xp.concatenate([rhs, _as_active_power(balance.weight, rhs)], axis=1)
            both, solved = self._solve_free(sides, False)
            reference = shared_beside(rhs, np.maximum(balance.reference, 0))[:, None]
            product = self._multiply(both, False)
            errors = xp.take_along_axis(product[..., 0], reference, axis=2)
            errors -= xp.take_along_axis(sides[..., 0], reference, axis=2)
        supplied = shared_beside(errors, balance.reference >= 0)[:, None]
        border = _SlackBorder(both[:, -1:], errors, supplied)
        x = both[:, :-1]
        return x + correction(border, x, border.inverse), solved


class LinkedJacobian(NamedTuple):
    """Implements `Jacobian` where `seam.Links` hold some magnitudes.

    A solve leaves those at zero. The `extra` power at the sources is what the links then give.
    """

    plain: ArrayJacobian
    linked: ArrayJacobian
    is_moving: Bools
    """(1|B, 1, n_bus, 2): false where a link's unknown has taken the place."""

    @classmethod
    def of(cls, plain: ArrayJacobian, free: Bools, links: Links) -> "LinkedJacobian":
        """The `free` coordinates count the held magnitudes too."""
        xp, (size, n_bus) = namespace(links.power), (len(links.power), free.shape[1])
        held = xp.where(links.power.any(axis=2), shared_beside(links.power, links.held), n_bus)
        is_moving = xp.ones((size, 1, n_bus + 1, 2), bool)  # An idle link marks the spare bus.
        is_moving[:, 0, :, 1][xp.arange(size)[:, None], held] = False
        conditions = plain.point.conditions._replace(free=free, links=links)
        linked = replace(plain, point=plain.point._replace(conditions=conditions))
        return cls(plain, linked, beside(plain.point.vm, is_moving[:, :, :-1]))

    @classmethod
    def further(cls, jacobian: Jacobian, links: Links) -> "LinkedJacobian":
        """With these links too, whose held buses must be free in that Jacobian."""
        if isinstance(jacobian, ArrayJacobian):
            return cls.of(jacobian, jacobian.point.conditions.free, links)
        assert isinstance(jacobian, LinkedJacobian)
        given = jacobian.linked.point.conditions
        assert given.links is not None
        both = []
        for first, second in zip(given.links, links, strict=True):
            first = own_rows(shared_beside(second, first), max(len(first), len(second)))
            both.append(namespace(second).concatenate([first, second], axis=1))
        return cls.of(jacobian.plain, given.free, Links(*both))

    def lenient(self) -> "LinkedJacobian":
        """With NaN in place of an error for a scenario whose links make it singular."""
        return self._replace(linked=replace(self.linked, strict=False))

    def moves(self, injected: Array, held: Array | None) -> Array:
        """(k, B, n_bus): the links' unknowns in a `tangent`, each at its held bus."""
        rhs = injected if held is None else injected - self.multiply(held)
        return self.parts(self.linked.solve(rhs))[1]

    def multiply(self, vectors: Array, transpose: bool = False) -> Array:
        return self.plain.multiply(vectors, transpose)

    def solve(self, vectors: Array, transpose: bool = False) -> Array:
        if transpose:
            return self.linked.solve(vectors * self.is_moving, True)
        return self.linked.solve(vectors) * self.is_moving

    def pair(self, first: Array | None, second: Array | None) -> Array | None:
        return self.plain.pair(first, second)

    def parts(self, vectors: Array) -> tuple[Array, Array]:
        return self.plain.parts(vectors)


class _SlackBorder(NamedTuple):
    """A `Border` with an unknown for each island, which is repeated at each of its buses.

    Islands do not act on each other, so K is diagonal and one column holds all their responses.
    """

    column: Array
    known_errors: Array
    """(B, k + 1, n_bus): those of the answers, and last those of the column, which are K."""
    supplied: Array

    def errors(self, answer: Array) -> Array:
        return self.known_errors[:, :-1]

    def inverse(self, errors: Array) -> Array:
        return namespace(errors).where(self.supplied, errors / self.known_errors[:, -1:], 0)

    def response(self, steps: Array) -> Array:
        return self.column * beside(self.column, steps)[..., None]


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
    power[:, 0, :, 0] = shared_beside(like, values)
    return power
