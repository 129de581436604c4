"""What a backend does, and the arrays that cross to it.

Buses are in the case's row order. The leading axis is the batch; where it is marked `1|B`, a
single row serves every scenario. Fields typed `Array` are C-contiguous float64 and live all in
host memory or, for the CUDA backend only, all on its device; answers come back in the same place.
Every other field is a NumPy array. A backend never writes to what it is given.

Vectors are (θ, Vm) or (P, Q) pairs, unscaled. The mismatch is calculated minus specified:

    F = S(V) + load + zip_excess(Vm) - generation - weight·κ

A *plant* is a bus that has a row in the generator table; `Grid.plant_bus` lists them.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from sable.arrays import Array, Bools, Floats, Ints, on_device, take_rows
from sable.branches import Circuit, FlowPoint, Parameters
from sable.physics import HIGHEST_FLOOR, ROUNDING_FLOOR
from sable.reuse import Goal
from sable.sparse.ybus import closable_pattern
from sable.status import RUNNING

Precision: TypeAlias = Literal["mixed", "double"]
LinearSolver: TypeAlias = Literal["auto", "blocks", "cudss"]

FACTOR_TYPE: dict[Precision, type[np.floating[Any]]] = {"mixed": np.float32, "double": np.float64}

# A backend may factorise `Links` as a controller with this gain. A move of 1 then shifts the held
# magnitude by no more than FP64's rounding, and FP32 still has the range.
LINK_STIFFNESS = 2.0**52


# A plant that needs a voltage beyond these cannot reach its remote set point.
LOWEST_OWN_VM, HIGHEST_OWN_VM = 0.3, 2.0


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

    def closable(self) -> "Grid | None":
        """The grid for calls that give `closed`, or None if this one serves them too.

        Its pattern also has the case's open branches, whose fill would slow every other call.
        """
        ybus = None if self.circuit is None else closable_pattern(self.ybus, self.circuit)
        return None if ybus is None else self._replace(ybus=ybus)


@dataclass(frozen=True)
class Workload:
    """The user's call that some work belongs to. It guides speed, and changes no answer
    by more than the tolerance.

    The CPU has separate code for calls of a few scenarios. A few retries within a large call, or
    its base case, should not make the user wait for that code to compile.
    """

    size: int = 0
    """How many scenarios the user asked for."""
    expects_batches: bool = False
    """Whether small calls will be too rare to repay compiling code of their own."""
    in_order: bool = False
    """Whether the rows follow one another in time, so that their loads rise and fall together."""


class Links(NamedTuple):
    """Buses whose magnitude is held by something that acts elsewhere, such as a plant or a tap.

    That thing's move is an unknown, which takes the magnitude's place in the Jacobian. Its column
    has an entry for each link to that bus. A bus whose links have no power keeps its own column.
    """

    source: Ints
    """(1, n_link): the bus in whose rows the entry is."""
    held: Ints
    """(1, n_link). Its magnitude must count as `free`."""
    power: Floats
    """(1|B, n_link, 2): the entry, for (P, Q). Each column's largest should be near 1."""


class Conditions(NamedTuple):
    """What the Jacobian depends on, besides the voltages."""

    free: Bools
    """(1|B, n_bus, 2): whether θ and Vm are unknowns, and so P and Q equations. It may be on the
    device with the `Array`s."""
    zip_load: Array | None = None
    """(1|B, n_bus, 2, 2): the parts of the load that vary with (Vm, Vm²), each for (P, Q)."""
    outage: Ints | None = None
    """(1|B, k): branch rows that are open whatever `parameters` says. -1 is none. In a batch that
    is `switched_apart`, it may be on the device too."""
    parameters: Parameters | None = None
    """The scenarios' own branches and shunts, as `Array`s. A scenario with an unusable one is
    INVALID_INPUT, or unsolved in a linear solve."""
    workload: Workload = Workload()
    links: Links | None = None
    """Only for linear solves and products."""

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

    def with_free(self, free: Bools) -> "Point":
        return self._replace(conditions=self.conditions._replace(free=free))


class Balance(NamedTuple):
    """Distributed slack: each island gains an unknown κ and its reference bus's P equation.

    In a `Batch`, both tables may be on the device with the `Array`s.
    """

    reference: Ints
    """(1|B, n_bus): the bus that fixes the angle in this bus's island; -1 if it has no supply."""
    weight: Floats
    """(1|B, n_bus): this bus's share of κ. Each island's shares sum to 1."""


class Regulation(NamedTuple):
    """Remote regulation: plants, its *members*, that hold another bus in place of their own.

    Those that hold the same bus share their reactive power by their weights.
    """

    own: Ints
    """(1, n_member): each one's own bus."""
    held: Ints
    """(1, n_member)"""
    weight: Floats
    """(1|B, n_member). It is 0 for one that holds nothing, as where its magnitude is `free`. If
    that mask is on the device, the backend sees to this itself."""
    set_point: Array
    """(1|B, n_member)"""
    usual_weight: Floats
    """(1, n_member): that of the case, for factors that all scenarios share."""
    is_soft: bool = False
    """Whether each member instead gives its weight times what the voltage lacks. Only the CPU takes
    this, or a member that is listed more than once, and neither with limits or a common start."""


class Batch(NamedTuple):
    """Scenarios to solve."""

    size: int
    start: Point
    """Fixed coordinates keep these values, except that `set_point` rules at plants.

    Voltages with a single row may be on the host even if the other arrays are on a device. A
    backend then recognises a start that it has seen lately, and reuses its factors."""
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
    """The user gave all scenarios one start, so they may share its factors. The shapes cannot tell
    this, since a batch of retries has a single row whenever only one scenario failed."""
    switched_apart: bool = False
    """The user gave the scenarios outages of their own, so at best they share the intact grid's
    factors. A common start may then have a row for each scenario, as some have another slack."""
    regulation: Regulation | None = None
    """Pivoting does not take this, so pass such a batch only to a backend."""


class Band(NamedTuple):
    """How the case's solution changes with its load, within a narrow range of the total.

    A scenario's *place* in the band runs from -1 to 1.
    """

    number: int
    nodes: Floats
    """(k,): the places at which the case was solved, from lowest to highest."""
    va: Floats
    """(k, n_bus)"""
    vm: Floats
    terms: Floats
    """(n_bus, k, 2): the polynomial through those (θ, Vm), with the highest power first."""
    side: Ints | None
    """(k, n_plant), as in `Switched`, if it was solved within its reactive limits."""


Levels: TypeAlias = Callable[[Batch, Ints], tuple[Floats, list[tuple[Band | None, Ints]]]]
"""Gives each scenario's place, and divides these rows among the bands. Some may have none."""


class Method(NamedTuple):
    """How to run Newton's method."""

    precision: Precision
    tol: float
    """A bus is solved when its mismatch is within this or within its rounding floor."""
    max_iter: int
    careful: bool = False
    """Take only true Newton steps, and check each: one that leaves more than BAD_STEP_RESIDUAL
    of its right-hand side ends the scenario as SINGULAR, which sends it on to pivoting."""
    levels: Levels | None = None
    """Better starts than the batch's common one. A backend may ignore them."""

    def goal(self) -> Goal:
        """The part that compiled code needs, in Python's own types."""
        return Goal(float(self.tol), int(self.max_iter), bool(self.careful))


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
        status.fill(RUNNING)  # `np.full` takes several times as long
        mismatch.fill(np.nan)
        iterations, fallback = np.zeros(size, np.int32), np.zeros(size, np.int8)
        return cls(
            voltages[0], voltages[1], extra[0], extra[1], status, iterations, mismatch, fallback
        )


class Screen(NamedTuple):
    """Bounds on each bus's magnitude, and on the angle across each closed branch.

    Voltages beyond them are *strained*: they may not be the state in which the grid would operate.
    """

    usual_va: Array
    """(n_bus,)"""
    lowest_vm: Array
    """(n_bus,)"""
    ends: Array
    """(2, n_closed): each branch's buses, with the branches in order of `room`."""
    branch: Array
    """(n_closed,): their rows."""
    idle_angle: Array
    """The difference of the ends' angles when little flows: the phase shift, and whole turns."""
    widest_angle: Array
    """How far that difference may be from `idle_angle`."""
    room: list[float]
    """How far it can move from its usual value before it is too wide. A list stays on the host."""

    def across(self, va: Array) -> Array:
        """(B, n_closed): the difference of the ends' angles."""
        return va[:, self.ends[0]] - va[:, self.ends[1]]


class PlantLimits(NamedTuple):
    """Reactive limits for a backend to enforce by `physics.wanted_side`."""

    low: Array
    """(1|B, n_plant): the least extra reactive power of each plant."""
    high: Array
    """(1|B, n_plant): the most."""
    margin: float
    voltage_margin: float
    """Infinite if a plant that has reached a limit stays there."""
    screen: Screen
    """A scenario that is strained before its first switch is given up."""
    side: Ints | None = None
    """(1, n_plant), as in `Switched`: the plants that are limited in the batch's common start.

    Only reversible limits have this, so a backend may as well begin with none limited."""


class Switched(NamedTuple):
    """A solution within `PlantLimits`."""

    solution: Solution
    side: Ints
    """(B, n_plant) int8: 1 at the upper limit, -1 at the lower, otherwise 0."""
    held: Floats
    """(B, n_plant): that limit, or 0."""


class Strides(NamedTuple):
    """The bounds on a walk's steps."""

    first: float
    """Like `shortest`, a share of the whole way."""
    shortest: float
    most: int
    longest_vm: float
    """A step that moves any magnitude further is taken back."""
    longest_angle: float
    """The same for the angle across any branch."""


class Shortcuts(Protocol):
    """What a backend with a memory of its own offers, so that a batch need not leave it."""

    def upload(self, array: Array) -> Array:
        """A host array in that memory, only to be read."""

    def walk(self, batch: Batch, method: Method, screen: Screen, strides: Strides) -> Solution:
        """Walk from the batch's start to its scenarios, as `solving.walking` describes.

        A scenario that does not arrive is UNSETTLED, or SINGULAR if it met a bad pivot. The
        `screen`, on the host or the device, says which branches' angles count.
        """

    def real_inverse(self, matrix: sp.csr_array, free: Bools) -> Callable[[Array], Array]:
        """What solves with a real matrix within Ybus's pattern, on the (n_bus,) `free` buses.

        That takes and gives (B, n_bus) `Array`s. An answer is NaN if a pivot was bad.
        """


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

    def solve_with_limits(
        self, batch: Batch, method: Method, limits: PlantLimits, rows: Ints
    ) -> Switched:
        """A `solve` of these rows that switches plants at their limits as it iterates.

        The other rows are left RUNNING. It is only a shortcut: a scenario that it does not bring
        to CONVERGED must be solved again without it.
        """

    @property
    def shortcuts(self) -> Shortcuts | None:
        """None for a backend that works in host memory."""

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
        if isinstance(part, bool | Workload):
            return part
        if isinstance(part, int):
            return len(rows)
        return select(part, rows) if isinstance(part, tuple) else take_rows(part, rows)

    return type(bundle)(*map(chosen, bundle))


def common_part(start: Point) -> Point:
    """A common start without the outages, parameters and loads that differ by scenario.

    Factors that all scenarios share need only approximate each one's Jacobian.
    """

    def common(values: Any) -> Any:
        return values if values is not None and len(values) == 1 else None

    given = start.conditions
    parameters = given.parameters and Parameters(*map(common, given.parameters))
    conditions = Conditions(given.free, common(given.zip_load), common(given.outage), parameters)
    return Point(start.va, start.vm, conditions)


def with_usual_links(start: Conditions, regulation: Regulation) -> Conditions:
    """For a shared start, which has no scenario's own outages."""
    own, held, free = regulation.own[0], regulation.held[0], start.free[:1].copy()
    is_supplied = free[0, own, 0] | regulation.weight.any(axis=0)
    active = is_supplied & ~free[0, own, 1]
    free[0, own[active], 1] = True
    weight, power = regulation.usual_weight[0] * active, np.zeros((1, len(own), 2))
    np.divide(weight, np.bincount(held, weight)[held], power[0, :, 1], where=weight > 0)
    return start._replace(free=free, links=Links(regulation.own, regulation.held, power))


def content_of(point: Point) -> list[bytes | None] | None:
    """What tells a point from all others, or None if reading it would wait for a device."""
    given = point.conditions
    arrays = point.va, point.vm, given.free, given.zip_load, given.outage, *(given.parameters or ())
    content: list[bytes | None] = [None if given.links is None else given.links.power.tobytes()]
    for array in arrays:
        if array is not None and on_device(array):
            return None
        content.append(None if array is None else array.tobytes())
    return content
