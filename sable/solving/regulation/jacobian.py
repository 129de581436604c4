"""Solves with the Jacobian of a power flow that has remote regulation."""

from typing import NamedTuple

import numpy as np

from sable import physics
from sable.arrays import Array, Floats, Ints, beside, namespace, take_rows, to_host
from sable.backends.seam import select
from sable.errors import ConvergenceError, some_of
from sable.solving.implicit import adjoint, tangent
from sable.solving.linearised import Linearised
from sable.solving.regulation.groups import Equations, Members
from sable.solving.regulation.schur import Adapted, Exact, Inverse, Shared, observed, respond
from sable.solving.regulation.secant import Secants

# About as many steps are needed with the base case's K, each with every right-hand side.
_USUAL_STEPS = 6
_MOST_STEPS = 25
_UNREFINED_TOLERANCE = 1e-5


class RegulatedJacobian(NamedTuple):
    """Implements `implicit.Jacobian`, with the regulated buses' magnitudes as the held ones.

    A solve leaves those at zero, frees the members' own, and shares each group's reactive power.
    """

    inner: Linearised
    """In which the members are PV buses."""
    members: Members
    equations: Equations
    shared: Shared

    def multiply(self, vectors: Array, transpose: bool = False) -> Array:
        return self.inner.multiply(vectors, transpose)

    @np.errstate(all="ignore")
    def solve(self, vectors: Array, transpose: bool = False) -> Array:
        if transpose:
            x, held = adjoint(self.inner, vectors, None)
            error = self._at_members(held)
        else:
            x, extra = tangent(self.inner, vectors, None)
            error = self.equations.apply(observed(self.members, x, extra))
        error = np.where(self.equations.active[:, None], error, 0)
        usable = np.isfinite(error).all(axis=(1, 2)) & error.any(axis=(1, 2))
        rows: Ints = np.flatnonzero(
            usable if self.inner.converged is None else usable & self.inner.converged
        )
        if len(rows) and len(self.members.bus) > _USUAL_STEPS * vectors.shape[1]:
            rows = self._correct(x, error, rows, Adapted(self.shared, self.equations), transpose)
        if len(rows):
            exact = Exact(self.members, self.inner.take(rows), self.equations, rows)
            rows = self._correct(x, error, rows, exact, transpose)
        if len(rows) and self.inner.strict:
            raise ConvergenceError(
                f"the regulating plants have no hold on their buses in scenario {some_of(rows)}, "
                "so the power flow has no derivative there; leave that scenario out"
            )
        x[beside(x, rows)] = np.nan
        return x

    def pair(self, first: Array | None, second: Array | None) -> Array | None:
        return self.inner.pair(first, second)

    def parts(self, vectors: Array) -> tuple[Array, Array]:
        return self.inner.parts(vectors)

    def _correct(
        self, x: Array, error: Floats, rows: Ints, inverse: Inverse, transpose: bool
    ) -> Ints:
        """Drive the equations' `error` to zero, in place. Returns the rows where that failed."""
        tolerance = physics.LINEAR_TOLERANCE if self.inner.refine else _UNREFINED_TOLERANCE
        secants, first = Secants(), np.zeros(error.shape[:2])
        for taken in range(_MOST_STEPS):
            active = take_rows(self.equations.active, rows)[:, None]
            f = -inverse.solve(rows, error[rows], transpose) * active
            size = abs(f).max(axis=2)
            if not taken:
                first[rows] = size
            going = ~(size <= tolerance * first[rows]).all(axis=1)
            secants.keep(going)
            if not len(rows := rows[going]):
                break
            dx, change = self._respond(rows, secants.step(f[going]), transpose)
            x[beside(x, rows)] += dx
            error[rows] += change * take_rows(self.equations.active, rows)[:, None]
        return rows

    def _respond(self, rows: Ints, step: Floats, transpose: bool) -> tuple[Array, Floats]:
        """The changes of the answer and of the error, for a step of the outer unknowns."""
        members, inner, equations = (
            self.members,
            self.inner.take(rows),
            select(self.equations, rows),
        )
        if not transpose:
            dx, dz = respond(members, inner, step)
            return dx, equations.apply(dz)
        vm, split = inner.point.vm, len(members.watched)
        z = beside(vm, equations.apply_transposed(step, split + len(members.bus)))
        voltage, extra = namespace(vm).zeros((2, *step.shape[:2], vm.shape[1], 2))
        voltage[..., 1][..., beside(vm, members.watched)] = z[..., :split]
        extra[..., 1][..., beside(vm, members.bus)] = z[..., split:]
        dx, held = adjoint(inner, voltage, extra)
        return dx, self._at_members(held)

    def _at_members(self, vectors: Array) -> Floats:
        return to_host(vectors[..., 1][..., beside(vectors, self.members.bus)])
