"""Remote voltage regulation, by one plant or shared among several, on the fixed pattern.

A backend that `regulates_remotely` meets it as it iterates. What follows serves the scenarios which
that does not solve, the other backends, and all derivatives.

Each such plant, or *member*, is an ordinary PV bus here. Its own voltage u is an unknown of a
`Border`, with one equation for each member: the leader of a group brings the regulated bus to its
set point, and each of the others matches its reactive power to the leader's by their weights.

A scenario's own K costs a solve for each member. So both the power flow and its derivatives first
step with the base case's K, corrected by `Secants`. On a GPU the power flow takes those steps
there, and the host reads only each scenario's largest error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from sable import physics
from sable.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    beside,
    namespace,
    on_device,
    one_row_if_alike,
    own_rows,
    shared_beside,
    take_rows,
    to_host,
)
from sable.backends.seam import (
    HIGHEST_OWN_VM,
    LOWEST_OWN_VM,
    Batch,
    Conditions,
    Links,
    Point,
    Regulation,
    Solution,
    Workload,
    select,
)
from sable.errors import ConvergenceError, some_of
from sable.grid.attachment import Attachment, attached
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.solving.border import Secants, inverse_of, responses
from sable.solving.busbars import present_in
from sable.solving.control import EquationControl
from sable.solving.controls.groups import (
    AS_USUAL,
    OWN_BUS,
    REMOTE_BUS,
    Equations,
    Groups,
    Members,
    members_of,
)
from sable.solving.fallbacks import IN_DOUBLE, Attempts
from sable.solving.jacobian import ArrayJacobian, Jacobian, LinkedJacobian, adjoint, tangent
from sable.solving.model import Constant, Model, OperatingPoint, Setup
from sable.solving.options import Options
from sable.solving.plausibility import LOWEST_PLAUSIBLE_VM
from sable.solving.power_flow import batch_of, named_start, prepare, released_plants, schedule_of
from sable.solving.rows import (
    continued,
    copy_rows,
    fetched,
    placed,
    put_chosen,
    put_rows,
    take_each,
)
from sable.solving.view import Slope, View
from sable.status import CONVERGED, Status

_NAME = "regulation"

_MOST_STEPS = 20
_LONGEST_STEP = 0.1

_MISSED_SET_POINT = 1e-5

# As shares of `tol`. The power flows must be closer than the equations that are read from them.
_INNER_TOLERANCE = 0.01
_VOLTAGE_TOLERANCE = 0.1

# A linear solve takes about this many steps with the base case's K, each with every right side.
_USUAL_LINEAR_STEPS = 6
_MOST_LINEAR_STEPS = 25
_UNREFINED_TOLERANCE = 1e-5


class RegulationTables(NamedTuple):
    plant: Array
    """(n_member,)"""
    at_held_buses: Attachment
    """Of the generators."""


def _with_targets(view: View, groups: Groups, set_point: Array) -> Array:
    """Each member has its group's set point."""
    vg, size = view.changed("vg", view.inputs["vg"]), max(len(set_point), len(groups.setter))
    setter = own_rows(shared_beside(vg, groups.setter.clip(0)), size)
    target = namespace(vg).take_along_axis(own_rows(vg, size), setter, axis=1)
    set_point = own_rows(set_point, size)
    set_point[:, view.tables.controls[_NAME].plant] = target
    return set_point


def _set_point_slopes(view: View, groups: Groups, slopes: list[Slope]) -> list[Slope]:
    """One generator's `vg` decides for its whole group, and at the regulated bus."""
    usual, *others = slopes
    locally = usual.weight & (groups.holds == AS_USUAL)
    locally = locally | (view.converged & (groups.holds == OWN_BUS))
    remotely = view.converged & (groups.holds == REMOTE_BUS)
    at_held_buses = view.tables.controls[_NAME].at_held_buses
    return [usual._replace(weight=locally), Slope("held", remotely, writes=at_held_buses), *others]


class RemoteRegulation(EquationControl[Groups]):
    """A scenario whose equations stay unmet is UNSETTLED, and holds its last power flow."""

    name = _NAME
    state_type = Groups
    # The groups follow from the topology, which is on the host.
    on_host = ("bus", "weight", "setter")
    changes: ClassVar = {"set_point": _with_targets}
    slopes: ClassVar = {"vg": _set_point_slopes}

    def __init__(self, net: Network, members: Members) -> None:
        self.members = members
        self.tables = RegulationTables(members.plant, attached(net.gens.held_bus, net.n_bus))

    @classmethod
    def of(cls, net: Network, options: Options, plants: Plants) -> Self | None:
        members = members_of(net, plants)
        return None if members is None else cls(net, members)

    def start(self, model: Model, setup: Setup) -> Groups:
        topology, kept = setup.topology, None
        if topology.busbar is not None:
            kept = present_in(model.net, topology.busbar, "generator")
        return self.members.groups(topology.running, topology.reference, kept)

    def solve(self, model: Model, state: Groups, batch: Batch, attempts: Attempts) -> Solution:
        if not attempts.backend.regulates_remotely or state.droop is not None:
            return self._iterate(model, state, batch, attempts)
        solution = attempts.first(with_regulation(model, self.members, state, batch))
        rows = np.flatnonzero(~is_regulated(self.members, state, solution))
        solution.status[rows] = Status.UNSETTLED
        if len(rows) and attempts.retries:
            again = self._iterate(model, select(state, rows), select(batch, rows), attempts)
            put_rows(solution, rows, again)
        return solution

    def _iterate(self, model: Model, state: Groups, batch: Batch, attempts: Attempts) -> Solution:
        free, balance = fetched((batch.start.conditions.free, batch.balance))
        batch = batch._replace(start=batch.start.with_free(free), balance=balance)
        equations, shared = self._linear_parts(model, state, batch.start.conditions)
        return _RegulatedFlow(self.members, attempts, batch, equations).solve(shared)

    def jacobian(self, model: Model, state: Groups, inner: ArrayJacobian) -> Jacobian:
        members, free = self.members, inner.point.conditions.free
        if inner.attempts.backend.takes_links and _is_as_usual(members, state).all():
            weight = state.weight * ~free[:, members.bus, 1]
            share = weight / np.maximum(members.over_group(state.bus, weight, np.add), 1e-300)
            free = own_rows(free, len(weight))
            free[:, members.bus, 1] |= weight > 0
            power = np.stack([np.zeros(share.shape), share], axis=2)
            return LinkedJacobian.of(
                inner, free, Links(members.bus[None], members.usually_held, power)
            )
        equations, shared = self._linear_parts(model, state, inner.point.conditions)
        return _RegulatedJacobian(inner, self.members, equations, shared)

    def for_derivatives(self, point: OperatingPoint, state: Groups) -> Groups:
        released = released_plants(point.setup.view(point.model))
        holds = self.members.held_by(state, released)
        return state._replace(holds=beside(point.setup.like, holds))

    def explain(self, point: OperatingPoint, state: Groups) -> str:
        """It names the bus that is furthest from its set point."""
        model, members = point.model, self.members
        rows = np.flatnonzero(point.solution.status == Status.UNSETTLED)[:1]
        if not len(rows):
            return ""
        first = point.take(rows)
        groups, released = first.setup.states[_NAME], released_plants(first.setup.view(model))
        set_point = to_host(schedule_of(model, first.setup).set_point)[0, members.plant]
        vm = to_host(first.solution.vm)[0, groups.bus[0]]
        error = abs(vm - set_point) * members.equations(groups, released).leads[0]
        worst = error.argmax()
        if not error[worst] > _MISSED_SET_POINT:
            return ""
        plant, held = model.net.bus_ids[[members.bus[worst], groups.bus[0, worst]]]
        return (
            f"in scenario {rows[0]} the plant at bus {plant} cannot bring bus {held} "
            f"to its set point of {set_point[worst]:.4g} pu"
        )

    def _linear_parts(
        self, model: Model, groups: Groups, conditions: Conditions
    ) -> tuple[Equations, "_BaseSchur"]:
        released = conditions.free[:, model.plants.bus, 1]
        shared = model.once(_base_schur, self.members, conditions.workload)
        return self.members.equations(groups, released), shared


def regulation_in(model: Model, setup: Setup) -> tuple[Members, Groups] | None:
    """The members and their groups, in a grid with remote regulation."""
    for control in model.controls:
        if isinstance(control, RemoteRegulation):
            return control.members, setup.states[_NAME]
    return None


def with_droop(setup: Setup, droop: Floats) -> Setup:
    """With this `Groups.droop` for each scenario."""
    return setup.with_state(_NAME, setup.states[_NAME]._replace(droop=droop[:, None]))


def with_regulation(model: Model, members: Members, groups: Groups, batch: Batch) -> Batch:
    """For a backend that `regulates_remotely`. Check its answers with `is_regulated`."""
    weight, free = groups.weight, batch.start.conditions.free
    if not on_device(free):
        weight = weight * ~free[:, members.bus, 1]
    set_point = batch.set_point[:, model.tables_at(batch.set_point).controls[_NAME].plant]
    usual = members._plants.total(members._weights[None])
    regulation = Regulation(members.bus[None], members.usually_held, weight, set_point, usual)
    return batch._replace(regulation=regulation)


def _is_as_usual(members: Members, groups: Groups) -> Bools:
    """(1|B,): whether each member regulates the bus that it does in the case, and without droop."""
    is_same = ((groups.bus == members.usually_held) | (groups.weight == 0)).all(axis=1)
    return np.asarray(is_same & (groups.droop is None))


def is_regulated(members: Members, groups: Groups, solution: Solution) -> Bools:
    """(B,): the answers to `with_regulation` that count. An outage may have changed the groups."""
    counts: Bools = (solution.status == CONVERGED) & _is_as_usual(members, groups)
    if on_device(solution.vm):  # The backend has checked the members' voltages.
        return counts
    u = solution.vm[:, members.bus]
    within = ((u > LOWEST_OWN_VM) & (u < HIGHEST_OWN_VM)) | (groups.weight == 0)
    return np.asarray(counts & within.all(axis=1))


class _MemberBorder(NamedTuple):
    """The `Border` of the members' voltages. An answer is what `tangent` or `adjoint` gives."""

    members: Members
    inner: ArrayJacobian
    """In which the members are PV buses."""
    equations: Equations
    transpose: bool = False

    def errors(self, answer: tuple[Array, Array]) -> Floats:
        if self.transpose:
            return to_host(self._at_members(answer[1]))
        return np.asarray(self.equations.apply(self.observed(answer)))

    def response(self, steps: Floats) -> tuple[Array, Array]:
        members, vm = self.members, self.inner.point.vm
        shape = (*steps.shape[:2], vm.shape[1], 2)
        if not self.transpose:
            held = namespace(vm).zeros(shape)
            held[..., 1][..., shared_beside(vm, members.bus)] = beside(vm, steps)
            return tangent(self.inner, 0.0, held)
        split = len(members.watched)
        z = beside(vm, self.equations.apply_transposed(steps, split + len(members.bus)))
        voltage, extra = namespace(vm).zeros((2, *shape))
        voltage[..., 1][..., shared_beside(vm, members.watched)] = z[..., :split]
        extra[..., 1][..., shared_beside(vm, members.bus)] = z[..., split:]
        return adjoint(self.inner, voltage, extra)

    def observed(self, answer: tuple[Array, Array]) -> Floats:
        """The change of z, from (B, k, n_bus, 2) changes of voltage and of extra power."""
        voltage, extra = answer
        return to_host(self.members.observe(voltage[..., 1], self._at_members(extra)))

    def sensitivity(self, size: int) -> Floats:
        """(size, n_member, n_z): ∂z/∂u, by one right-hand side for each member."""

        def observe(steps: Floats) -> Floats:
            return self.observed(self.response(np.broadcast_to(steps, (size, *steps.shape))))

        n_bus = self.inner.point.vm.shape[1]
        return responses(observe, np.eye(len(self.members.bus)), size * n_bus)

    def _at_members(self, vectors: Array) -> Array:
        return vectors[..., 1][..., shared_beside(vectors, self.members.bus)]


class _Inverse(Protocol):
    def solve(self, rows: Ints, values: Floats, transpose: bool = False) -> Floats:
        """K⁻¹ or K⁻ᵀ, exactly or nearly, on (B, k, n_member) values of these scenarios."""


class _OwnSchur:
    """These scenarios' own K, from their Jacobian `inner`."""

    def __init__(
        self, members: Members, inner: ArrayJacobian, equations: Equations, rows: Ints
    ) -> None:
        equations = select(equations, rows)
        sensitivity = _MemberBorder(members, inner, equations).sensitivity(len(rows))
        both = equations.active[:, None] & equations.active[..., None]
        transposed = np.where(both, equations.apply(sensitivity), np.eye(len(members.bus)))
        self._transposed_inverse, self._rows = inverse_of(transposed), rows

    def solve(self, rows: Ints, values: Floats, transpose: bool = False) -> Floats:
        inverse = self._transposed_inverse[np.searchsorted(self._rows, rows)]
        return np.asarray(values @ (inverse.swapaxes(1, 2) if transpose else inverse))


class _BaseSchur(NamedTuple):
    """The base case's K₀. Limits and outages change a few of its rows for each scenario."""

    equations: Equations
    matrices: Constant[tuple[Array, Array]]
    """K₀⁻ᵀ, and the (n_z, n_member) slopes ∂z/∂(K₀ u), in which K₀ is the identity."""

    def changed_in(self, equations: Equations) -> Bools:
        """(1|B, n_member): the equations that are not the base case's."""
        pairs = zip(equations[:3], self.equations[:3], strict=True)
        return np.asarray(np.any([own != usual for own, usual in pairs], axis=0))


def _base_schur(model: Model, members: Members, workload: Workload) -> _BaseSchur:
    """K₀ near the base case: at the power flow in which the members hold their stored voltages."""
    setup = prepare(model, {}, 1)._replace(workload=workload)
    voltages = model.starts.idle
    for name in ("case", "dc"):
        start = named_start(model, setup, name)
        batch = batch_of(model, setup, start)
        found = model.own_attempts.solve(batch._replace(set_point=start.vm[:, model.plants.bus]))
        if found.status[0] == CONVERGED and found.vm.min() > LOWEST_PLAUSIBLE_VM:
            voltages = voltages._replace(va=found.va, vm=found.vm)
            break
    point = Point(*voltages, batch.start.conditions)
    inner = ArrayJacobian(model.attempts, point, setup.balance, strict=False)
    equations = members.equations(setup.states[_NAME], None)
    sensitivity = _MemberBorder(members, inner, equations).sensitivity(1)
    inverse = inverse_of(equations.apply(sensitivity))[0]
    return _BaseSchur(equations, Constant((inverse, (inverse @ sensitivity[0]).T.copy())))


def _woodbury(slopes: Array, equations: Equations, rows: Any, changed: Array) -> tuple[Array, ...]:
    """For the (b, c) `changed` equations of these (b, 1) rows, the two factors of the correction.

    They are the inverse of those equations' own (b, c, c) block, and their (b, c, n_member) change.
    """
    xp, (size, count) = namespace(slopes), changed.shape
    first, second, ratio = (each[rows, changed] for each in equations[:3])
    change = slopes[first] - ratio[..., None] * slopes[second]
    small = inverse_of(xp.take_along_axis(change, changed[:, None], 2))
    change[xp.arange(size)[:, None], xp.arange(count), changed] -= 1
    return small, change


class _AdaptedSchur:
    """The base case's K with each scenario's own equations, by Woodbury's formula."""

    def __init__(self, base: _BaseSchur, equations: Equations) -> None:
        self._base, self._equations = base, equations
        self._changed = base.changed_in(equations)
        kinds: dict[bytes, int] = {}
        tables = np.concatenate(equations[:3], axis=1)
        self._like = np.array([kinds.setdefault(t.tobytes(), row) for row, t in enumerate(tables)])
        """The first scenario with the same equations."""

    def solve(self, rows: Ints, values: Floats, transpose: bool = False) -> Floats:
        inverse, slopes = self._base.matrices.host
        values = values @ inverse.T if transpose else values.copy()
        like = np.broadcast_to(take_rows(self._like, rows), len(rows))
        for row in np.unique(like[self._changed[like].any(axis=1)]):
            chosen, changed = like == row, np.flatnonzero(self._changed[row])
            (small,), (change,) = _woodbury(slopes, self._equations, row, changed[None])
            part = values[chosen]
            if transpose:
                part -= part[..., changed] @ small @ change
            else:
                part[..., changed] -= part @ change.T @ small.T
            values[chosen] = part
        return values if transpose else values @ inverse


class _AdaptedOnDevice:
    """As `_AdaptedSchur`, for all scenarios at once, since a loop would leave a GPU idle.

    A scenario with fewer `changed` equations than others fills up with some that it has kept.
    """

    def __init__(self, base: _BaseSchur, changed: Bools, equations: Equations) -> None:
        like, count = equations.ratio, changed.sum(axis=1).max()
        self._inverse, slopes = base.matrices.beside(like)
        self._parts: tuple[Array, ...] = ()
        if count:
            columns = np.argsort(~changed, axis=1, kind="stable")[:, :count].astype(np.int32)
            columns, rows = shared_beside(like, columns), namespace(like).arange(len(like))
            self._parts = columns, *_woodbury(slopes, equations, rows[:, None], columns)

    def solve(self, rows: Ints, values: Array) -> Array:
        if self._parts:
            changed, small, change = take_each(self._parts, rows)
            values, each = values.copy(), namespace(values).arange(len(rows))[:, None]
            values[:, 0][each, changed] -= (small @ (change @ values.swapaxes(1, 2)))[..., 0]
        return (values[:, 0] @ self._inverse)[:, None]


class _RegulatedFlow:
    """One batch's iteration. At a member, `batch.set_point` is that of its group."""

    def __init__(
        self, members: Members, attempts: Attempts, batch: Batch, equations: Equations
    ) -> None:
        self._members, self._attempts, self._batch = members, attempts, batch
        self._xp = namespace(batch.pd)
        if on_device(batch.pd) and all(len(one_row_if_alike(each)) == 1 for each in equations):
            equations = select(equations, np.arange(1))
        self._on_host, self._equations = equations, placed(batch.pd, equations)
        set_point = batch.set_point[:, shared_beside(batch.set_point, members.plant)]
        self._target = self._xp.where(self._equations.leads, set_point, 0)
        method = attempts.method
        self._inner = replace(attempts, method=method._replace(tol=_INNER_TOLERANCE * method.tol))
        self._tolerance = max(method.tol, 4 * attempts.grid.rounding_floor().max())

    def solve(self, base: _BaseSchur) -> Solution:
        """Step with the base case's K, and where that fails with each scenario's own."""
        batch, vm = self._batch, self._batch.start.vm
        u = shared_beside(batch.pd, vm[:, shared_beside(vm, self._members.bus)])
        solution = self._attempts.solve(self._holding(batch, u))
        solution.status[solution.status == CONVERGED] = Status.UNSETTLED
        if on_device(batch.pd):
            adapted = _AdaptedOnDevice(base, base.changed_in(self._on_host), self._equations)
            self._step_by_secants(solution, adapted.solve)
        else:
            self._step_by_secants(solution, _AdaptedSchur(base, self._equations).solve)
        self._step_by_newton(solution)
        return solution

    def _step_by_secants(self, solution: Solution, inverse: Callable[[Ints, Array], Array]) -> None:
        rows, secants = np.flatnonzero(solution.status == Status.UNSETTLED), Secants()
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            error, going = self._errors(solution, rows)
            rows = rows[going]
            if not len(rows):
                break
            error, secants = copy_rows((error, secants), np.flatnonzero(going))
            f = -inverse(rows, error) * take_rows(self._equations.active, rows)[:, None]
            secants = secants.after(f, _LONGEST_STEP)
            moved = np.flatnonzero(self._move(solution, rows, secants.step))
            rows, secants = rows[moved], copy_rows(secants, moved)

    def _step_by_newton(self, solution: Solution) -> None:
        """These steps are dear, so a scenario ends as soon as one does not help.

        Few scenarios need them, and their K is on the host.
        """
        rows = np.flatnonzero(solution.status == Status.UNSETTLED)
        solution.fallback[rows] = np.maximum(solution.fallback[rows], IN_DOUBLE)
        before = np.full(len(solution.status), np.inf)
        for _ in range(_MOST_STEPS):
            if not len(rows):
                break
            error, going = self._errors(solution, rows)
            error = to_host(error)
            size = np.linalg.norm(error[:, 0], axis=1)
            going &= size < before[rows]
            before[rows] = size
            rows = rows[going]
            if not len(rows):
                break
            batch = self._from(solution, rows)
            inner = ArrayJacobian(self._attempts, batch.start, batch.balance, strict=False)
            inverse = _OwnSchur(self._members, inner, self._on_host, rows)
            step = Secants().after(-inverse.solve(rows, error[going]), _LONGEST_STEP).step
            rows = rows[self._move(solution, rows, beside(batch.pd, step))]

    def _errors(self, solution: Solution, rows: Ints) -> tuple[Array, Bools]:
        """These rows' (B, 1, n_member) errors, and which need a step. The others have converged."""
        equations, q = select(self._equations, rows), solution.extra_q
        z = self._members.observe(solution.vm, q[:, shared_beside(q, self._members.plant)])
        error = equations.apply(take_rows(z, rows)[:, None])[:, 0] - take_rows(self._target, rows)
        error *= equations.active
        scaled = self._xp.where(equations.leads, error / _VOLTAGE_TOLERANCE, error)
        worst = to_host(abs(scaled).max(axis=1))
        met = worst <= self._tolerance
        solution.status[rows[met]] = CONVERGED
        solution.mismatch[rows[met]] = np.maximum(solution.mismatch[rows], worst)[met]
        return error[:, None], ~met

    def _move(self, solution: Solution, rows: Ints, step: Array) -> Bools:
        """Solve these rows again with the members' voltages moved, and say which could be."""
        batch = self._from(solution, rows)
        u = batch.start.vm[:, shared_beside(step, self._members.bus)] + step[:, 0]
        # A backend refuses a scenario with a NaN, so the host need not wait to learn of these.
        within = ((u > LOWEST_OWN_VM) & (u < HIGHEST_OWN_VM)).all(axis=1, keepdims=True)
        again = self._inner.solve(self._holding(batch, self._xp.where(within, u, np.nan)))
        solved: Bools = again.status == CONVERGED
        again.status[:] = Status.UNSETTLED
        put_chosen(solution, rows, continued(again, solution, rows), solved)
        return solved

    def _from(self, solution: Solution, rows: Ints) -> Batch:
        start = Point(solution.va, solution.vm, self._batch.start.conditions)
        return select(self._batch._replace(start=start, common_start=False), rows)

    def _holding(self, batch: Batch, u: Array) -> Batch:
        set_point = own_rows(batch.set_point, max(len(u), len(batch.set_point)))
        set_point[:, shared_beside(set_point, self._members.plant)] = u
        return batch._replace(set_point=set_point)


class _RegulatedJacobian(NamedTuple):
    """Implements `Jacobian`, with the regulated buses' magnitudes as the held ones.

    A solve leaves those at zero, frees the members' own, and shares each group's reactive power.
    """

    inner: ArrayJacobian
    members: Members
    equations: Equations
    base: _BaseSchur

    def multiply(self, vectors: Array, transpose: bool = False) -> Array:
        return self.inner.multiply(vectors, transpose)

    def pair(self, first: Array | None, second: Array | None) -> Array | None:
        return self.inner.pair(first, second)

    def parts(self, vectors: Array) -> tuple[Array, Array]:
        return self.inner.parts(vectors)

    @np.errstate(all="ignore")
    def solve(self, vectors: Array, transpose: bool = False) -> Array:
        inner, members, equations = self.inner, self.members, self.equations
        answer = adjoint(inner, vectors, None) if transpose else tangent(inner, vectors, None)
        error = _MemberBorder(members, inner, equations, transpose).errors(answer)
        error = np.where(equations.active[:, None], error, 0)
        usable = np.isfinite(error).all(axis=(1, 2)) & error.any(axis=(1, 2))
        if inner.converged is not None:
            usable &= inner.converged
        x = answer[0]
        rows: Ints = np.flatnonzero(usable)
        if len(rows) and len(members.bus) > _USUAL_LINEAR_STEPS * vectors.shape[1]:
            rows = self._correct(x, error, rows, _AdaptedSchur(self.base, equations), transpose)
        if len(rows):
            own = _OwnSchur(members, inner.take(rows), equations, rows)
            rows = self._correct(x, error, rows, own, transpose)
        if not len(rows):
            return x
        if inner.strict:
            raise ConvergenceError(
                f"in scenario {some_of(rows)} the plants cannot move the voltages that they "
                "regulate, so the power flow has no derivative there; leave that scenario out"
            )
        x[shared_beside(x, rows)] = np.nan
        return x

    def _correct(
        self, x: Array, error: Floats, rows: Ints, inverse: _Inverse, transpose: bool
    ) -> Ints:
        """Drive the equations' `error` to zero, in place. Returns the rows where that failed."""
        tolerance = physics.LINEAR_TOLERANCE if self.inner.refine else _UNREFINED_TOLERANCE
        secants, first = Secants(), np.zeros(error.shape[:2])
        for taken in range(_MOST_LINEAR_STEPS):
            active = take_rows(self.equations.active, rows)[:, None]
            f = -inverse.solve(rows, error[rows], transpose) * active
            size = abs(f).max(axis=2)
            if not taken:
                first[rows] = size
            going = ~(size <= tolerance * first[rows]).all(axis=1)
            rows = rows[going]
            if not len(rows):
                break
            equations = select(self.equations, rows)
            border = _MemberBorder(self.members, self.inner.take(rows), equations, transpose)
            secants = copy_rows(secants, np.flatnonzero(going)).after(f[going])
            response = border.response(secants.step)
            x[shared_beside(x, rows)] += response[0]
            error[rows] += border.errors(response) * equations.active[:, None]
        return rows
