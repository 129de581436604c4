"""The answers for one batch."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from sable.arguments import one_of, whole_number
from sable.arrays import Array, Ints, beside, device_of, namespace, own_rows, take_rows, to_host
from sable.errors import ConvergenceError, InputError
from sable.forking import cached_property
from sable.grid.network import Network
from sable.grid.origin import Origin, origin_of
from sable.solving import fields
from sable.solving.controls import settings
from sable.solving.diagnosis import diagnose
from sable.solving.fields import LOST, OUTPUTS, View
from sable.solving.inputs import DIFFERENTIABLE, INPUTS, Input, batch_size, checked_inputs
from sable.solving.point import OperatingPoint
from sable.solving.reporting import describe_batch, hints

Field = TypeVar("Field")

_OUTPUTS = {name: Input(item) for name, item in OUTPUTS.items()}


def _on_its_device(compute: Callable[..., Field]) -> Callable[..., Field]:
    """By then another device may be current. Failed rows hold anything, and must not warn."""

    @wraps(compute)
    def in_place(result: "Result", *arguments: Any, **keywords: Any) -> Field:
        with device_of(result.vm), np.errstate(all="ignore"):
            return compute(result, *arguments, **keywords)

    return in_place


def _record(name: str) -> Any:
    return cached_property(lambda result: beside(result.vm, getattr(result._point.solution, name)))


def _setting(name: str) -> Any:
    return cached_property(_on_its_device(lambda result: settings.setting(result._point, name)))


def _flow(position: int) -> Any:
    return property(lambda result: result._flows[position])


class Result:
    """What `Solver.solve` returns: per unit and radians, batch first, in the case's row order.

    A scenario that failed is NaN in every physical quantity. A bus that an outage left without
    supply has NaN voltage, and its generators and branches carry zero. The arrays live where
    the inputs did, on the host or on the device.
    """

    net: Network
    va: Array
    """(batch, n_bus), like vm."""
    vm: Array
    pf: Array = _flow(0)
    """(batch, n_branch): active power into the from end; qf is reactive, pt and qt the to end's."""
    qf: Array = _flow(1)
    pt: Array = _flow(2)
    qt: Array = _flow(3)
    loading: Array = _flow(4)
    """(batch, n_branch): the fuller end over its rating, so 1 is full; 0 with no rating."""
    tap: Array = _setting("tap")
    """(batch, n_branch) as the controls left it, like shift; gs and bs are (batch, n_bus)."""
    shift: Array = _setting("shift")
    gs: Array = _setting("gs")
    bs: Array = _setting("bs")
    status: Array = _record("status")
    """(batch,) `Status` values."""
    iterations: Array = _record("iterations")
    """(batch,): steps of the last attempt, summed over the rounds of reactive limits."""
    mismatch: Array = _record("mismatch")
    """(batch,): the largest power mismatch at the last step."""
    fallback: Array = _record("fallback")
    """(batch,): 0 where the first attempt served, otherwise which later one did."""
    lost_load: Array
    """(batch,): active load at the buses that an outage cut off."""
    lost_generation: Array
    """(batch,): scheduled active power of the generators at those buses."""

    def __init__(
        self, point: OperatingPoint, lost: Iterable[Array], hint: str, origin: Origin
    ) -> None:
        self._point, self._hint, self._origin = point, hint, origin
        self.net, self.va, self.vm = point.engine.net, point.solution.va, point.solution.vm
        self.lost_load, self.lost_generation = lost

    def __len__(self) -> int:
        return self._point.setup.size

    def __repr__(self) -> str:
        return f"<Result {self.net.name}: {self._point.converged.sum()} of {len(self)} converged>"

    @_on_its_device
    def __getitem__(self, rows: Any) -> "Result":
        """These scenarios: a slice, row numbers or a mask. One number gives a batch of one."""
        chosen = np.atleast_1d(
            np.arange(len(self))[to_host(rows) if hasattr(rows, "shape") else rows]
        )
        if chosen.ndim > 1:
            raise IndexError(f"scenarios are chosen along one axis, not in shape {chosen.shape}")
        lost = (getattr(self, name)[beside(self.vm, chosen)] for name in LOST)
        return Result(self._point.take(chosen), lost, self._hint, self._origin.take(chosen))

    def raise_for_status(self) -> None:
        """Raise `ConvergenceError` unless every scenario converged."""
        if not self._point.converged.all():
            raise ConvergenceError(describe_batch(self._point.solution.status) + self._hint, self)

    @property
    def labels(self) -> Any:
        """The scenarios' times or names as a pandas index, if the inputs had any; else None."""
        return self._origin.labels

    @_on_its_device
    def diagnose(self, scenario: int) -> str:
        """Why this scenario failed: its margin, weak buses and balance, and what helps.

        It takes some hundred solves' time, since it names only options that it has tried.
        """
        row = whole_number("scenario", scenario, least=-len(self), most=len(self) - 1) % len(self)
        return diagnose(self._point.take(np.array([row])), f"Scenario {row}")

    @cached_property
    def converged(self) -> Array:
        """(batch,)"""
        return beside(self.vm, self._point.converged)

    @cached_property
    def doubtful(self) -> Array:
        """(batch,): converged, but probably to another solution than the operating point."""
        return beside(self.vm, self._point.doubtful)

    @cached_property
    @_on_its_device
    def pg(self) -> Array:
        """(batch, n_gen)"""
        return self._point.blank(fields.active_power(self._view))

    @cached_property
    @_on_its_device
    def qg(self) -> Array:
        """(batch, n_gen)"""
        return self._point.blank(fields.reactive_power(self._view))

    @cached_property
    @_on_its_device
    def energised(self) -> Array:
        """(batch, n_bus): connected to a slack. From the graph, so it holds for ISLANDED too."""
        return own_rows(self._view.energised, len(self))

    @cached_property
    @_on_its_device
    def gen_on(self) -> Array:
        """(batch, n_gen): in service in this scenario, at a bus with supply."""
        return own_rows(self._view.roles.running > 0, len(self))

    @cached_property
    @_on_its_device
    def branch_on(self) -> Array:
        """(batch, n_branch): closed in this scenario, between buses with supply."""
        return own_rows(fields.branch_on(self._view), len(self))

    @cached_property
    @_on_its_device
    def q_limited(self) -> Array:
        """(batch, n_bus): 1 at the upper reactive limit, -1 at the lower, otherwise 0."""
        if self._view.limited is None:
            return namespace(self.vm).zeros(self.vm.shape, np.int8)
        return self._point.blank(self._view.tables.at_plants.add(self._view.limited), 0)

    @cached_property
    def tap_position(self) -> Array:
        """(batch, net.tap_changers.n_rows): where each ended, in the source's numbering."""
        return beside(self.vm, settings.positions(self._point)[:, : self.net.tap_changers.n_rows])

    @cached_property
    def shunt_position(self) -> Array:
        """(batch, net.switched_shunts.n_rows)"""
        return beside(self.vm, settings.positions(self._point)[:, self.net.tap_changers.n_rows :])

    def hunting(self, scenario: int) -> list[str]:
        """The tap changers and shunts that made this scenario UNSETTLED."""
        row = whole_number("scenario", scenario, least=-len(self), most=len(self) - 1)
        return settings.hunting(self._point, row)

    @cached_property
    @_on_its_device
    def p_limited(self) -> Array:
        """(batch, n_gen): with `p_limits`, 1 at Pmax and -1 at Pmin; otherwise 0."""
        if self._view.p_limited is None:
            return namespace(self.vm).zeros((len(self), self.net.n_gen), np.int8)
        return self._point.blank(self._view.p_limited.copy(), 0)

    def lost_buses(self, scenario: int) -> Ints:
        """The labels of the buses that this scenario's outage cut off."""
        row = whole_number("scenario", scenario, least=-len(self), most=len(self) - 1)
        lost = take_rows(self._point.lost, np.array([row]))[0]
        labels: Ints = self.net.bus_ids[lost & (self.net.bus_ids >= 0)]
        return labels

    @_on_its_device
    def vjp(self, gradients: Mapping[str, Any], wrt: str | Iterable[str]) -> dict[str, Array]:
        """A loss's gradients for the inputs `wrt`, from its gradients for fields of this result.

        Each scenario gets its own, also for an input that they share. A failed one gets NaN.
        """
        wrt = _names("wrt", wrt, DIFFERENTIABLE)
        given = self._checked("gradients", gradients, _OUTPUTS | dict.fromkeys(LOST, Input(None)))
        for name in given.keys() & {"va", "vm"}:  # a loss may well be NaN where these are
            given[name] = namespace(self.vm).where(self._view.energised, given[name], 0)
        found = self._point.linearised().pull(given, wrt)
        return {name: self._derivative(found[name], INPUTS[name]) for name in wrt}

    @_on_its_device
    def jvp(self, changes: Mapping[str, Any], of: str | Iterable[str]) -> dict[str, Array]:
        """The changes of the fields `of`, to first order, for these changes of inputs.

        They are NaN where the fields are.
        """
        of = _names("of", of, (*OUTPUTS, *LOST))
        given = self._checked("changes", changes, {name: INPUTS[name] for name in DIFFERENTIABLE})
        found = self._point.linearised().push(given, of)
        found = {
            name: self._derivative(found[name], _OUTPUTS.get(name, Input(None))) for name in of
        }
        for name in found.keys() & {"va", "vm"}:
            found[name][getattr(self, name) != getattr(self, name)] = np.nan
        return found

    @cached_property
    @_on_its_device
    def _view(self) -> View:
        return self._point.view()

    @cached_property
    @_on_its_device
    def _flows(self) -> list[Array]:
        flows = self._point.engine.flows(self.vm).at(self._view.flow_point())
        return [self._point.blank(values) for values in flows]

    def _checked(self, what: str, given: Any, table: Mapping[str, Input]) -> dict[str, Array]:
        """(1, 1|batch, ...) arrays beside this result's."""
        if not isinstance(given, Mapping):
            raise InputError(f"{what} must be a dict of arrays by name, not {type(given).__name__}")
        # A direction is no set point, and need not be a possible value.
        shapes = {name: Input(row.item, parts=row.parts) for name, row in table.items()}
        arrays = checked_inputs(self.net, given, self._point.engine.backend.adopt, shapes)
        if batch_size(arrays) not in (1, len(self)):
            raise InputError(
                f"{what} have {batch_size(arrays)} scenarios, but this result has {len(self)}"
            )
        return {name: beside(self.vm, array)[None] for name, array in arrays.items()}

    def _derivative(self, found: Array | None, row: Input) -> Array:
        full = namespace(self.vm).zeros((len(self), *row.shape(self._view.tables.counts)))
        if found is not None:
            full[...] = found[0]
        return self._point.blank(full)


def result_of(point: OperatingPoint, given: Iterable[Any] = ()) -> Result:
    """Show a point just solved for the `given` arrays. Its voltages become the result's."""
    solution, size, xp = point.solution, point.setup.size, namespace(point.solution.vm)
    hint, lost = "", [xp.zeros(size), xp.zeros(size)]
    if not point.is_whole:
        hint, tables = hints(point), point.engine.place(solution.vm, point.engine.tables)
        if len(rows := np.flatnonzero(np.broadcast_to(point.lost.any(axis=1), size))):
            for whole, part in zip(lost, point.lost_power(rows), strict=True):
                whole[beside(whole, rows)] = part
        for k, values in enumerate((solution.va, solution.vm)):
            point.fill(values, np.nan)
            if tables.stored is not None:
                xp.copyto(values, tables.stored[k], where=~tables.energised)
                point.blank(values)
    return Result(point.detached(), lost, hint, origin_of(given, size))


def point_of(result: Result) -> OperatingPoint:
    """What a result shows, for the parts of Sable that build on it."""
    return result._point


def element_values(result: Result) -> Mapping[str, Array]:
    """`Origin.columns` of the arrays that were solved."""
    return result._origin.columns


def loading_and_losses(result: Result) -> tuple[Array, Array]:
    """`result.loading` and each scenario's sum of `pf + pt`, quicker than by way of the flows."""
    point = result._point
    loading, losses = point.engine.flows(result.vm).loading_and_losses(result._view.flow_point())
    return point.blank(loading), point.blank(losses)


def _names(argument: str, given: Any, known: tuple[str, ...]) -> list[str]:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [one_of(f"a name in {argument}", name, known) for name in names]
