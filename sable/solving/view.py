"""An operating point in the form that formulas read, be its arrays NumPy's, CuPy's or torch's."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

from sable.arrays import Array
from sable.branches import FlowPoint, FlowTables
from sable.grid.attachment import Attachment
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles, active_outputs, reactive_outputs
from sable.libraries import library
from sable.solving.inputs import PARAMETERS, Counts, Inputs, file_scale, parameters_of


class Tables(NamedTuple):
    """A grid's constants: NumPy arrays, or their copies on a device or in torch.

    It holds only named tuples, dicts, arrays and plain values, which torch can compile.
    """

    counts: Counts
    case: Inputs
    """The defaults of the inputs but the `PARAMETERS` and `LIMITS`, each with one row."""
    plants: Plants
    at_plants: Attachment
    at_generators: Attachment
    at_ends: tuple[Attachment, Attachment]
    """Of the branches: the from ends and the to ends."""
    flows: FlowTables
    roles: Roles
    """With no outage, like `energised` (1, n_bus) and `available` (1, n_branch)."""
    energised: Array
    available: Array
    stored: Array | None
    """(2, n_bus): the (va, vm) that isolated buses report, if there are any."""
    zip_share: Array | None
    identity: Array
    """(2, 2)"""
    controls: dict[str, Any]
    """The `Control.tables` of each control that acts on this grid, by its name."""
    ties: Any = None
    """`ties.TieTables`, in a grid that has any."""
    busbars: Any = None
    """`BusbarTables`, in a spread grid."""

    def zip_load(self, pd: Array, qd: Array) -> Array:
        """The case's shares of these loads, in a case that has such shares."""
        return shares_of(self.zip_share, pd, qd)


def shares_of(zip_share: Array, pd: Array, qd: Array) -> Array:
    """The input `zip_load` for loads that have these (n_bus, 2, 2) shares."""
    xp = library(pd)
    shape = (qd if pd.shape[0] == 1 else pd).shape
    load = xp.stack([xp.broadcast_to(pd, shape), xp.broadcast_to(qd, shape)], -1)
    return load[:, :, None, :] * zip_share


Change: TypeAlias = Callable[["View", Any, Array], Array]
"""From a view, a control's state and a quantity, the quantity as the control leaves it."""

Amendment: TypeAlias = Callable[["View", Any, list["Slope"]], list["Slope"]]
"""The same for a quantity's slopes."""


class Formulas(Protocol):
    """The part of a `control.Control` that a view and a model need. That class explains each."""

    name: ClassVar[str]
    state_type: ClassVar[Any]
    on_host: ClassVar[tuple[str, ...]]
    tables: Any
    changes: ClassVar[Mapping[str, Change]]
    slopes: ClassVar[Mapping[str, Amendment]]
    always_moves: ClassVar[bool]

    @staticmethod
    def border(view: "View", state: Any) -> Any: ...

    @staticmethod
    def around(view: "View", state: Any, by_given: Any, by_settled: Any) -> tuple[Any, Any]: ...


class View(NamedTuple):
    """An operating point with all its arrays in one library and on one device.

    Each has one row or a row for each scenario. What a caller's formulas do not read may be None.
    """

    tables: Tables
    inputs: Inputs
    """Before the controls' formulas, which `changed_inputs` applies."""
    va: Array
    vm: Array
    available: Array
    """As in `FlowPoint`."""
    roles: Any = None
    """`Roles`"""
    extra_p: Array = None
    """(B, n_plant), as in `seam.Solution`."""
    extra_q: Array = None
    converged: Array = None
    """(B, 1)"""
    energised: Array = None
    stranded: Array = None
    """As in `BatchTopology`; None if no bus can be lost."""
    zip_share: bool = False
    """As in `Setup`."""
    controls: Sequence[tuple[Formulas, Any]] = ()
    """Each `Control` that has started, innermost first, with its state."""

    def with_slack_shares(self) -> "View":
        """With the shares of the slack that the controls leave, in place of those in `roles`."""
        for control, _ in self.controls:
            if "p_share" in control.changes:
                p_share = self.changed("p_share", self.roles.p_share)
                return self._replace(roles=self.roles._replace(p_share=p_share))
        return self

    def state(self, control_name: str) -> Any:
        """That control's state, or None if it is not at work."""
        for control, state in self.controls:
            if control.name == control_name:
                return state
        return None

    def changed(self, name: str, value: Array | None) -> Array:
        """What the controls make of this value of a quantity. `Control.changes` lists them."""
        for control, state in self.controls:
            if name in control.changes:
                value = control.changes[name](self, state, value)
        return value

    def amended(self, name: str, slopes: list["Slope"]) -> list["Slope"]:
        """What the controls make of these slopes of a quantity."""
        for control, state in self.controls:
            if name in control.slopes:
                slopes = control.slopes[name](self, state, slopes)
        return slopes

    def changed_inputs(self, names: Collection[str]) -> Inputs:
        """These inputs as the equations see them. One that is as in the case may be left out."""
        found = {name: self.inputs[name] for name in names if name in self.inputs}
        for control, state in self.controls:
            for name, change in control.changes.items():
                if name not in names:
                    continue
                value = found.get(name)
                if value is None and name in PARAMETERS:
                    value = getattr(self.tables.flows.circuit.case, name)
                value = change(self, state, value)
                if value is not None:
                    found[name] = value
        return found

    def flow_point(self) -> FlowPoint:
        inputs = self.changed_inputs(PARAMETERS) if self.controls else self.inputs
        rating_scale = self.inputs.get("rating_scale")
        return FlowPoint(self.va, self.vm, self.available, parameters_of(inputs), rating_scale)

    def finite(self) -> "View":
        """With the case's branches in failed scenarios, where a NaN would survive a zero weight."""
        if self.converged is None:
            return self
        where, case = library(self.converged).where, self.tables.flows.circuit.case
        own = {name: self.inputs[name] for name in PARAMETERS if name in self.inputs}
        for name, values in own.items():
            # An input with one row keeps one row, which spares most of the work.
            used = self.converged.any() if values.shape[0] == 1 else self.converged
            own[name] = where(used, values, getattr(case, name))
        return self._replace(inputs={**self.inputs, **own})

    def cut_off(self) -> Array:
        """(1|B, n_bus): supplied in the case, but not in the scenario."""
        return self.tables.energised & ~self.energised

    def lost_power(self) -> list[Array]:
        """The load and the generation that are cut off, each (1|B,). It needs `stranded`."""
        xp = library(self.vm)
        pairs = (self.inputs["pd"], self.cut_off()), (self.inputs["pg"], self.stranded)
        return [xp.where(lost & xp.isfinite(power), power, 0).sum(1) for power, lost in pairs]


def active_power(view: View) -> Array:
    """(B, n_gen)"""
    pg = view.changed("pg", view.inputs["pg"])
    return active_outputs(view.tables.plants, view.roles, pg, view.extra_p)


def reactive_power(view: View) -> Array:
    """(B, n_gen)"""
    qg = view.tables.plants.fixed_output(view.changed("qg", view.inputs["qg"]))
    return reactive_outputs(*reactive_sharing(view), qg, view.extra_q)


def reactive_sharing(view: View) -> tuple[Plants, Roles]:
    """The tables by which each plant's generators share its reactive power."""
    found: tuple[Plants, Roles] = view.changed("q_sharing", (view.tables.plants, view.roles))
    return found


def branch_on(view: View) -> Array:
    """(1|B, n_branch)"""
    closed: Array = view.inputs.get("closed", view.tables.flows.circuit.case.closed)
    return view.available & (closed > 0)


class Field(NamedTuple):
    """One array of `Result` and of the layer's `Output`: a row of `fields.FIELDS`."""

    item: str | None
    """It has a value for each "bus", "generator", "branch" or device, or with None just one."""
    about: str
    """A phrase for `help(Result)`."""
    unit: str = "pu"
    """In files, as for an `Input`."""
    column: str | None = None
    """Its name in result files, if they store it as an output."""
    differentiable: bool = False
    """Whether `push` and `pull` know it. Its formula must then give a fresh array."""
    formula: Callable[[View], Array | None] | None = None
    """Gives (1|B, n) values, or None for zeros of `dtype`. A field that comes straight from the
    solve or from the backend's flows has no formula."""
    blank: float | None = float("nan")
    """Its value in a scenario that failed. None says that the formula holds there too."""
    dtype: str = "float64"
    of_point: Callable[[Any], Array] | None = None
    """What a `Result` uses in place of the formula, for a field that needs the `OperatingPoint`."""

    def shape(self, counts: Counts) -> tuple[int, ...]:
        """Of one scenario's values."""
        return () if self.item is None else (counts[self.item],)

    def per_unit(self, net: Network) -> float:
        """How many of `unit` make one of the units that Python gives."""
        return file_scale(net, self.unit)


def limit_field(item: str, high: str, low: str, formula: Callable[[View], Array | None]) -> Field:
    about = f"1 where it is held at {high}, -1 at {low}, otherwise 0"
    return Field(item, about, formula=formula, blank=0, dtype="int8")


class Slope(NamedTuple):
    """A linear map: take values through `reads`, weigh them, and add them through `writes`.

    Arrays are (..., 1|B, n). `reads` and `writes` are None where the items are the same.
    """

    other: str
    """What an input acts on, or what an output follows."""
    weight: Any
    """A number or an array. Booleans select, so that not even a NaN passes where they are false."""
    reads: Any = None
    writes: Any = None

    def push(self, change: Array) -> Array:
        return self._apply(change, self.reads, self.writes)

    def pull(self, gradient: Array) -> Array:
        return self._apply(gradient, self.writes, self.reads)

    def times(self, factor: Array) -> "Slope":
        return self._replace(weight=self.weight * factor)

    def _apply(self, values: Array, reads: Any, writes: Any) -> Array:
        values = values if reads is None else reads.take(values)
        if isinstance(self.weight, float) and self.weight == -1:
            # This is a load's usual slope, and torch takes far longer to multiply by a number.
            values = -values
        elif str(getattr(self.weight, "dtype", "")).endswith("bool"):
            values = library(values).where(self.weight, values, 0)
        else:
            values = values * self.weight
        return values if writes is None else writes.add(values)
