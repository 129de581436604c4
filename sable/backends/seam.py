"""What a backend does, and the arrays that cross to it.

Buses are in the case's row order. The leading axis is the batch; where it is marked `1|B`, a
single row serves every scenario. Fields typed `Array` are C-contiguous float64 and live all in
host memory or, for the CUDA backend only, all on its device; answers come back in the same place.
Every other field is a NumPy array. A backend never writes to what it is given.

Vectors are (θ, Vm) or (P, Q) pairs, unscaled. The mismatch is calculated minus specified:

    F = S(V) + load + zip_excess(Vm) - generation - weight·κ

A *plant* is a bus that has a row in the generator table; `Grid.plant_bus` lists them.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Bools, Floats, Ints, take_rows
from sable.grid.circuit import Circuit, Parameters, closable_pattern
from sable.grid.flows import FlowPoint
from sable.physics import HIGHEST_FLOOR, ROUNDING_FLOOR
from sable.status import RUNNING

Precision: TypeAlias = Literal["mixed", "double"]
LinearSolver: TypeAlias = Literal["auto", "blocks", "cudss"]


class Grid(NamedTuple):
    """What every scenario shares. A backend analyses it once."""

    ybus: sp.csr_array
    """Sorted, with a symmetric pattern and a full diagonal."""
    plant_bus: Ints
    """(n_plant,), ascending."""
    usually_free: Bools
    """(n_bus, 2): `Conditions.free` with no outage and no limit reached."""
    circuit: Circuit | None = None
    """The branches and shunts that add up to `ybus`; needed for `outage` and `parameters`."""

    def rounding_floor(self) -> Floats:
        """(n_bus,): the mismatch below which FP64 rounding hides any progress.

        A scenario that changes a row of Ybus has the floor of its own row.
        """
        return np.asarray(ROUNDING_FLOOR * abs(self.ybus).sum(axis=1)).clip(max=HIGHEST_FLOOR)

    def closable(self) -> "Grid":
        """The grid for calls that give `closed`, whose pattern also has the case's open branches.

        Their fill would slow every other call. It is this very grid if its pattern has them all.
        """
        ybus = self.ybus if self.circuit is None else closable_pattern(self.ybus, self.circuit)
        return self if ybus is self.ybus else self._replace(ybus=ybus)


class Conditions(NamedTuple):
    """What the Jacobian depends on, besides the voltages."""

    free: Bools
    """(1|B, n_bus, 2): whether θ and Vm are unknowns, and so P and Q equations."""
    zip_load: Array | None = None
    """(1|B, n_bus, 2, 2): the parts of the load that vary with (Vm, Vm²), each for (P, Q)."""
    outage: Ints | None = None
    """(1|B, k): branch rows that are open whatever `parameters` says. -1 is none."""
    parameters: Parameters | None = None
    """The scenarios' own branches and shunts, as `Array`s. A scenario with an unusable one is
    INVALID_INPUT, or unsolved in a linear solve."""

    @property
    def may_close(self) -> bool:
        """Whether the call needs the pattern of `Grid.closable`."""
        return self.parameters is not None and self.parameters.closed is not None


class Point(NamedTuple):
    """All that the Jacobian ∂F/∂(θ, Vm) depends on. It need not be a solution."""

    va: Array
    """(1|B, n_bus)"""
    vm: Array
    """(1|B, n_bus)"""
    conditions: Conditions


class Balance(NamedTuple):
    """Distributed slack: each island gains an unknown κ and its reference bus's P equation."""

    reference: Ints
    """(1|B, n_bus): the bus that fixes the angle in this bus's island; -1 if it has no supply."""
    weight: Floats
    """(1|B, n_bus): this bus's share of κ. Each island's shares sum to 1."""


class Batch(NamedTuple):
    """Scenarios to solve."""

    size: int
    start: Point
    """Fixed coordinates keep these values, except that `set_point` rules at plants."""
    pd: Array
    """(1|B, n_bus)"""
    qd: Array
    """(1|B, n_bus)"""
    plant_p: Array
    """(1|B, n_plant) scheduled generation."""
    plant_q: Array
    """(1|B, n_plant)"""
    set_point: Array
    """(1|B, n_plant): Vm, where it is not free."""
    balance: Balance | None = None
    common_start: bool = False
    """The caller gave all scenarios one start, so they may share its factors. A subset's shapes
    cannot tell: it has a single row or several according to how the other scenarios fared."""
    switched_apart: bool = False
    """The caller gave the scenarios outages of their own. A common start then has the intact grid's
    factors at best, and may have a row for each scenario, which differs if its slack does."""


class Method(NamedTuple):
    """How to run Newton's method."""

    precision: Precision
    tol: float
    """A bus is solved when its mismatch is within this or within its rounding floor."""
    max_iter: int
    careful: bool = False
    """Take only true Newton steps, and check each: one that leaves more than BAD_STEP_RESIDUAL
    of its right-hand side ends the scenario as SINGULAR, which sends it on to pivoting."""


class Solution(NamedTuple):
    """Fresh, writable arrays. Rows that did not converge may hold anything in the first four.

    A NaN or infinity anywhere in a row's loads, generation or start, even at a fixed coordinate,
    gives INVALID_INPUT. A converged row has no Vm at or below zero; one that would is DIVERGED.
    """

    va: Array
    """(B, n_bus)"""
    vm: Array
    """(B, n_bus)"""
    extra_p: Array
    """(B, n_plant): generation beyond the schedule, which is F + weight·κ."""
    extra_q: Array
    """(B, n_plant)"""
    status: Ints
    """(B,) int8"""
    iterations: Ints
    """(B,) int32"""
    mismatch: Floats
    """(B,): the largest |F| over the equations."""
    fallback: Ints
    """(B,) int8: zero from a backend. Whoever tries a scenario again records that here."""

    @classmethod
    def empty(cls, size: int, n_bus: int, n_plant: int) -> "Solution":
        """Host arrays for scenarios that have not started."""
        voltages, extra = np.empty((2, size, n_bus)), np.empty((2, size, n_plant))
        status, mismatch = np.empty(size, np.int8), np.empty(size)
        status.fill(RUNNING)
        mismatch.fill(np.nan)
        iterations, fallback = np.zeros(size, np.int32), np.zeros(size, np.int8)
        return cls(
            voltages[0], voltages[1], extra[0], extra[1], status, iterations, mismatch, fallback
        )


class Memo:
    """Where a backend may keep the Jacobian that it has built, for later calls at that `Point`."""

    jacobian: Any = None


class Backend(Protocol):
    """Keeps no scenario's state between calls, and may be called from several threads."""

    device: str
    """Its device's full name: "cpu" or "cuda:N"."""

    def placement(self) -> AbstractContextManager[Any]:
        """The context in which work on this backend's arrays is done."""

    def adopt(self, array: Any) -> Array:
        """A user's array as a NumPy array, or as a CuPy view if it is on this backend's device."""

    def wait(self) -> None:
        """Wait for the work that this thread has queued. The other methods need not."""

    def solve(self, batch: Batch, method: Method) -> Solution:
        """Iterate each scenario until `physics.verdict` stops it."""

    def solve_linear(
        self,
        point: Point,
        rhs: Array,
        *,
        transpose: bool,
        precision: Precision,
        refine: bool,
        memo: Memo | None = None,
    ) -> tuple[Array, Bools]:
        """Solve J x = rhs, or Jᵀ x = rhs, on the free coordinates; x is zero on the others.

        `rhs` and x are (B, k, n_bus, 2). Also returns (B,): whether all k answers are finite and,
        with `refine`, were refined in FP64 until each bus's residual was within
        LINEAR_TOLERANCE·max|rhs| or within its rounding floor times max|x|, and in any case
        within BAD_STEP_RESIDUAL·max|rhs|.
        """

    def multiply(
        self, point: Point, vectors: Array, *, transpose: bool, memo: Memo | None = None
    ) -> Array:
        """J v or Jᵀ v with the full, unmasked Jacobian; both are (B, k, n_bus, 2)."""


class Flows(Protocol):
    """Branch flows, for arrays in one place. They depend on no analysis of the grid."""

    def at(self, point: FlowPoint) -> Sequence[Array]:
        """pf, qf, pt, qt and loading, each (B, n_branch) and fresh."""

    def loading_and_losses(self, point: FlowPoint) -> tuple[Array, Array]:
        """The loading, and the (B,) sum of pf + pt, without storing the flows."""

    def gradient(
        self, point: FlowPoint, weights: Sequence[Array | None], by_end: bool = False
    ) -> Sequence[Array]:
        """For va and vm, from the (..., 1|B, n_branch) gradients for what `at` gives.

        None is zero. With `by_end` the branches' parts are not added up at the buses: the last
        axis then has every from end, followed by every to end.
        """


Rows = TypeVar("Rows", bound=tuple[Any, ...])
"""A NamedTuple whose arrays all have the batch as their leading axis."""


def select(bundle: Rows, rows: Ints) -> Rows:
    """The same bundle of arrays for the chosen scenarios only."""

    def chosen(part: Any) -> Any:
        if isinstance(part, int):
            return part if isinstance(part, bool) else len(rows)
        return select(part, rows) if isinstance(part, tuple) else take_rows(part, rows)

    return type(bundle)(*map(chosen, bundle))


def common_part(conditions: Conditions) -> Conditions:
    """These conditions without the outages, parameters and loads that differ by scenario."""

    def common(values: Any) -> Any:
        return values if values is not None and len(values) == 1 else None

    parameters = conditions.parameters and Parameters(*map(common, conditions.parameters))
    zip_load, outage = common(conditions.zip_load), common(conditions.outage)
    return Conditions(conditions.free, zip_load, outage, parameters)
