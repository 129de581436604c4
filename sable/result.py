"""The answers for one batch."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from sable.arguments import one_of, whole_number
from sable.arrays import (
    Array,
    Floats,
    Ints,
    beside,
    device_of,
    namespace,
    own_rows,
    shared_beside,
    take_rows,
    to_host,
)
from sable.branches import FLOWS
from sable.errors import ConvergenceError, InputError
from sable.forking import cached_property
from sable.grid.labels import Origin, origin_of
from sable.grid.network import Network
from sable.grid.ties import as_loaded
from sable.solving.controls.devices import hunting_devices
from sable.solving.derivatives import linearise
from sable.solving.diagnosis import diagnose
from sable.solving.fields import FIELDS, LOST, RECORDS, VOLTAGES
from sable.solving.folding import FoldedPoint, folded
from sable.solving.inputs import CHANGES, DIFFERENTIABLE, INPUTS, Input, batch_size, checked_inputs
from sable.solving.model import OperatingPoint
from sable.solving.options import Options
from sable.solving.reporting import describe_trouble, hints
from sable.solving.view import Field, View
from sable.solving.wirings import PointInParts

Answer = TypeVar("Answer")

_OUTPUTS = {name: Input(field.item) for name, field in FIELDS.items() if field.differentiable}
"""The shapes of the differentiable fields."""


def _on_its_device(compute: Callable[..., Answer]) -> Callable[..., Answer]:
    """By then another device may be current. Failed rows hold anything, and must not warn."""

    @wraps(compute)
    def in_place(result: "Result", *arguments: Any, **keywords: Any) -> Answer:
        with device_of(result.vm), np.errstate(all="ignore"):
            return compute(result, *arguments, **keywords)

    return in_place


class Result:
    """What `Solver.solve` returns: per unit and radians, batch first, in the case's row order.

    A scenario that failed is NaN in every physical quantity. A bus that an outage left without
    supply has NaN voltage, and its generators and branches carry zero. The arrays live where
    the inputs did, on the host or on the device.
    """

    def __init__(
        self, point: OperatingPoint, lost: Iterable[Array], hint: str, origin: Origin
    ) -> None:
        self._point, self._hint, self._origin = point, hint, origin
        self.net: Network = as_loaded(point.model.net)
        self.va, self.vm = point.solution.va, point.solution.vm
        self.lost_load, self.lost_generation = lost

    def __getattr__(self, name: str) -> Array:
        """Python calls this only for one of the `FIELDS` that has not been computed yet."""
        if name not in FIELDS:
            raise AttributeError(f"'Result' object has no attribute {name!r}", name=name, obj=self)
        return vars(self).setdefault(name, self._compute(name))

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *FIELDS})

    def __len__(self) -> int:
        return len(self.vm)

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
            raise ConvergenceError(describe_trouble(self._point.solved, self._hint), self)

    @property
    def options(self) -> Options:
        """Those with which it was solved, with "auto" resolved."""
        return self._point.model.options

    @property
    def labels(self) -> Any:
        """The scenarios' times or names as a pandas index, if the inputs had any; else None."""
        return self._origin.labels

    @_on_its_device
    def diagnose(self, scenario: int) -> str:
        """Why this scenario failed: its margin, weak buses and balance, and what helps.

        It takes some hundred solves' time, since it names only options that it has tried.
        """
        row = row_of(scenario, len(self))
        return diagnose(self._point.take(np.array([row])), f"Scenario {row}")

    def hunting(self, scenario: int) -> list[str]:
        """The tap changers and shunts that made this scenario UNSETTLED."""
        point = self._point.solved.take(np.array([row_of(scenario, len(self))]))
        return hunting_devices(point, [0])

    def lost_buses(self, scenario: int) -> Ints:
        """The labels of the buses that this scenario's outage cut off."""
        lost = take_rows(self._point.lost, np.array([row_of(scenario, len(self))]))[0]
        labels: Ints = self.net.bus_ids[lost & (self.net.bus_ids >= 0)]
        return labels

    @_on_its_device
    def vjp(self, gradients: Mapping[str, Any], wrt: str | Iterable[str]) -> dict[str, Array]:
        """A loss's gradients for the inputs `wrt`, from its gradients for fields of this result.

        Each scenario gets its own, also for an input that they share. A failed one gets NaN.
        """
        wrt = _names("wrt", wrt, DIFFERENTIABLE)
        given = self._checked("gradients", gradients, _OUTPUTS)
        for name in given.keys() & VOLTAGES:  # a loss may well be NaN where these are
            given[name] = namespace(self.vm).where(self.energised, given[name], 0)
        found = linearise(self._point).pull(given, wrt)
        return {name: self._derivative(found[name], INPUTS[name]) for name in wrt}

    @_on_its_device
    def jvp(self, changes: Mapping[str, Any], of: str | Iterable[str]) -> dict[str, Array]:
        """The changes of the fields `of`, to first order, for these changes of inputs.

        They are NaN where the fields are.
        """
        of = _names("of", of, tuple(_OUTPUTS))
        given = self._checked("changes", changes, CHANGES)
        found = linearise(self._point).push(given, of)
        found = {name: self._derivative(found[name], _OUTPUTS[name]) for name in of}
        for name in found.keys() & VOLTAGES:
            voltages = getattr(self, name)
            found[name][voltages != voltages] = np.nan
        return found

    @cached_property
    @_on_its_device
    def _view(self) -> View:
        return self._point.view()

    @cached_property
    @_on_its_device
    def _flows(self) -> dict[str, Array]:
        flows = self._point.flows(self._view)
        return dict(zip(FLOWS, map(self._point.blank, flows), strict=True))

    @cached_property
    @_on_its_device
    def _of_parts(self) -> dict[str, Array]:
        """All fields at once, since going through the parts may mean analysing each again."""
        names = FIELDS.keys() - {*RECORDS, *VOLTAGES, *LOST}

        def fields_of(part: OperatingPoint) -> dict[str, Array]:
            result = result_of(part)
            return {name: getattr(result, name) for name in names}

        return dict(self._point.each(fields_of))

    @cached_property
    def _as_solved(self) -> "Result":
        """With the rows of the spread grid."""
        lost = self.lost_load, self.lost_generation
        return Result(self._point.solved, lost, self._hint, self._origin)

    def _compute(self, name: str) -> Array:
        point = self._point
        if isinstance(point, FoldedPoint):
            with device_of(self.vm):
                return point.split.fold(FIELDS[name].item, self._as_solved._compute(name))
        if isinstance(point, PointInParts) and name not in RECORDS:
            return self._of_parts[name]
        if name in FLOWS:
            return self._flows[name]
        if name in RECORDS:
            holder = point.solution if name in point.solution._fields else point
            return beside(self.vm, getattr(holder, name))
        return self._by_formula(FIELDS[name])

    @_on_its_device
    def _by_formula(self, field: Field) -> Array:
        point = self._point
        if field.of_point is not None:
            values = field.of_point(point)
        else:
            assert field.formula is not None
            values = field.formula(self._view)
            if values is None:
                shape = len(self), *field.shape(self._view.tables.counts)
                return namespace(self.vm).zeros(shape, field.dtype)
            if not field.differentiable:
                values = own_rows(values, len(self))
        return values if field.blank is None else point.blank(values, field.blank)

    def _checked(self, what: str, given: Any, table: Mapping[str, Input]) -> dict[str, Array]:
        """(1, 1|batch, ...) arrays beside this result's."""
        if not isinstance(given, Mapping):
            raise InputError(f"{what} must be a dict of arrays by name, not {type(given).__name__}")
        arrays = checked_inputs(self.net, given, self._point.model.backend.adopt, table)
        if batch_size(arrays) not in (1, len(self)):
            raise InputError(
                f"{what} have {batch_size(arrays)} scenarios, but this result has {len(self)}"
            )
        return {name: beside(self.vm, array)[None] for name, array in arrays.items()}

    def _derivative(self, found: Array | None, row: Input) -> Array:
        full = namespace(self.vm).zeros((len(self), *row.shape(self._point.model.tables.counts)))
        if found is not None:
            full[...] = found[0]
        return self._point.blank(full)


def _described(name: str, field: Field) -> str:
    shape = "(batch,)" if field.item is None else f"(batch, {field.item})"
    return f"\n    {name} {shape}: {field.about}"


Result.__doc__ = inspect.cleandoc(Result.__doc__ or "") + "\n\nAttributes:"
Result.__doc__ += "".join(_described(name, field) for name, field in FIELDS.items())


def row_of(scenario: int, size: int) -> int:
    """A user's number of a scenario, which may count from the end."""
    return whole_number("scenario", scenario, least=-size, most=size - 1) % size


def result_of(point: OperatingPoint, given: Iterable[Any] = ()) -> Result:
    """Show a point just solved for the `given` arrays. Its voltages become the result's."""
    model, point = point.model, point.solved
    solution, size, xp = point.solution, point.setup.size, namespace(point.solution.vm)
    hint, lost = "", [xp.zeros(size), xp.zeros(size)]
    if not point.is_whole:
        hint, tables = hints(point), point.model.tables_at(solution.vm)
        rows = np.flatnonzero(np.broadcast_to(point.lost.any(axis=1), size))
        if len(rows):
            for whole, part in zip(lost, point.lost_power(rows), strict=True):
                whole[shared_beside(whole, rows)] = part
        for k, values in enumerate((solution.va, solution.vm)):
            point.fill(values, np.nan)
            if tables.stored is not None:
                xp.copyto(values, tables.stored[k], where=~tables.energised)
                point.blank(values)
    return Result(folded(model, point.detached()), lost, hint, origin_of(given, size))


def point_of(result: Result) -> OperatingPoint:
    """What a result shows, for the parts of Sable that build on it."""
    return result._point


def refuse_split(result: Result, tool: str) -> None:
    """For an adapter whose tables have each element at the bus where the case has it."""
    if isinstance(result._point, FoldedPoint):
        raise InputError(
            f"{tool}'s tables have no second busbars, so they cannot show a result that was "
            "solved with busbar; read its own arrays, such as result.vm and result.loading"
        )


def element_values(result: Result) -> Mapping[str, Array]:
    """`Origin.columns` of the arrays that were solved."""
    return result._origin.columns


def loading_and_losses(result: Result, limits: Floats | None = None) -> tuple[Array, Array]:
    """`result.loading` and each scenario's sum of `pf + pt`, quicker than by way of the flows.

    `limits` take the place of the grid's `end_limits`.
    """
    point = result._point
    loading, losses = point.loading_and_losses(limits)
    return point.blank(loading), point.blank(losses)


def _names(argument: str, given: Any, known: tuple[str, ...]) -> list[str]:
    names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [one_of(f"a name in {argument}", name, known) for name in names]
