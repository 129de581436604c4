"""The three records that every function here works on.

A `Model` is one grid, analysed once. A `Setup` is a batch before its solve, and an
`OperatingPoint` is a setup with its solution.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from sable.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    namespace,
    on_device,
    shared_beside,
    take_rows,
)
from sable.backends import open_backend, open_flows
from sable.backends.seam import Backend, Balance, Flows, Grid, Solution, Workload
from sable.forking import cached_property
from sable.grid.attachment import attached
from sable.grid.busbars import as_in_case, busbar_tables
from sable.grid.capability import keeps_to_curve
from sable.grid.circuit import circuit_of, flow_tables, per_limit
from sable.grid.criteria import working_tolerance
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles, plants_of, schedule
from sable.grid.tables import BusKind
from sable.grid.ties import JoinedNetwork, as_loaded, joined, merged
from sable.libraries import Bundle
from sable.solving.fallbacks import Attempts
from sable.solving.inputs import BUSBAR, INPUTS, LIMITS, PARAMETERS, Inputs, axes_of
from sable.solving.options import Options
from sable.solving.rows import all_converged, copy_rows, fetched, placed, take_each
from sable.solving.shares import Shares, UnitRules
from sable.solving.slack import share_slack
from sable.solving.split_topology import SplitTopologies
from sable.solving.starts import Starts
from sable.solving.ties import matter, tie_tables, with_tie_flows
from sable.solving.topology import BatchTopology, Topologies
from sable.solving.view import Formulas, Tables, View
from sable.status import CONVERGED, Status
from sable.transfers import KnownRow, upload

# What stands in for a voltage that is not known, wherever a NaN would spread.
PLACEHOLDER_VA, PLACEHOLDER_VM = 0.0, 1.0

_OWN_ITERATIONS = 20

KEPT_WIRINGS = 16
"""A solver keeps the models for this many ways of opening ties."""

Derived = TypeVar("Derived")


class Constant(Generic[Bundle]):
    """Host arrays that never change, with their copy on the device once that has been needed."""

    def __init__(self, host: Bundle) -> None:
        self.host = host
        self._uploaded: Bundle | None = None

    def beside(self, like: Array) -> Bundle:
        if not on_device(like):
            return self.host
        if self._uploaded is None:
            self._uploaded = placed(like, self.host)
        return self._uploaded

    def varied(
        self: "Constant[dict[str, Array]]", like: Array, tables: dict[str, Array]
    ) -> dict[str, Array]:
        """(1|B, ...) host tables on the device of `like`, only to be read.

        Each crosses as its differences from the row that has its name here. If it has none, that
        row serves in its place.
        """
        there = self.beside(like)
        rows = {name: KnownRow(self.host[name], there[name]) for name in there.keys() & tables}
        same = {name: row.device for name, row in rows.items() if (tables[name] == row.host).all()}
        names = [name for name in tables if name not in same]
        sent = upload(namespace(like), [tables[name] for name in names], [*map(rows.get, names)])
        return same | dict(zip(names, sent, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """One grid with a solver's options, analysed once. Use it inside `backend.placement()`."""

    net: Network
    """Joined, if it has ties. Users get to see only what `as_loaded` makes of it."""
    options: Options
    plants: Plants
    grid: Grid
    topologies: Topologies
    starts: Starts
    units: UnitRules
    balance: Balance | None
    """How the intact grid shares its slack, if it does."""
    kept_tables: Constant[Tables]
    case_schedule: Constant[tuple[Array, Array, Array]]
    """The case's `plants.schedule`."""
    controls: tuple[Formulas, ...]
    """The `Control`s that act on this grid with these options, innermost first."""
    control_types: tuple[Any, ...]
    """All that were asked. With a tie open, others may have work to do."""
    expects_batches: bool = False
    """Whether small calls will be too few to repay compiling code of their own."""
    _derived: dict[Any, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return build_model, (self.net, self.options, self.control_types)

    def once(self, compute: Callable[..., Derived], *hints: Any) -> Derived:
        """`compute(model, *hints)`, worked out on first use and kept for each `compute`.

        The hints are not part of the key, so they may affect only its speed.
        """
        if compute not in self._derived:
            self._derived.setdefault(compute, compute(self, *hints))
        found: Derived = self._derived[compute]
        return found

    @cached_property
    def backend(self) -> Backend:
        """Opened on first use, so that a pickled `Result` opens without its device."""
        return self.once(_backend_of)

    @cached_property
    def attempts(self) -> Attempts:
        tol = working_tolerance(self.net, self.options.tol)
        return Attempts(self.grid, self.backend, self.options.method._replace(tol=tol))

    @cached_property
    def own_attempts(self) -> Attempts:
        """For the solves that Sable makes of its own accord, which `max_iter` does not bound."""
        method = self.attempts.method._replace(max_iter=_OWN_ITERATIONS)
        return Attempts(self.grid, self.backend, method)

    @property
    def tables(self) -> Tables:
        """On the host."""
        return self.kept_tables.host

    def tables_at(self, like: Array) -> Tables:
        """In the memory where `like` is."""
        return self.kept_tables.beside(like)

    def shared_beside(self, like: Array, array: Array) -> Array:
        """As `arrays.shared_beside`. An array with one row stays on the device for later calls."""
        device = self.backend.shortcuts if on_device(like) else None
        return device.upload(array) if device else array

    def flows(self, like: Array) -> Flows:
        """The branch flows for arrays that are where `like` is."""
        return open_flows(self.tables_at(like).flows, self.options.threads)

    def started(self, states: dict[str, Any]) -> list[tuple[Formulas, Any]]:
        """The controls that have one of these states, each with it."""
        return [(each, states[each.name]) for each in self.controls if each.name in states]


def _backend_of(model: Model) -> Backend:
    options, grid = model.options, model.grid
    if model.tables.busbars is not None:
        # Every call says which copies are closed, and a backend is quickest near its own values.
        case = merged(as_in_case(model.net))
        grid = grid._replace(ybus=case.ybus, circuit=circuit_of(case))
        grid = grid.closable() or grid
    return open_backend(grid, options.device, options.threads, options.linear_solver)


def on_cpu(model: Model) -> Model:
    """The same model with the CPU's backend. It shares the analysis, and opens no device.

    A few scenarios that each need a long chain of decisions are solved far sooner there.
    """
    return model if model.options.device == "cpu" else model.once(_twin_on_cpu)


def _twin_on_cpu(model: Model) -> Model:
    options = model.options._replace(device="cpu", linear_solver="auto")
    return replace(model, options=options, expects_batches=True, _derived={})


def build_model(net: Network, options: Options, control_types: Sequence[Any]) -> Model:
    """Analyse a grid, with each of these controls that has something to do."""
    net = joined(net)
    solved = merged(net)
    plants = plants_of(net.gens.bus)
    if options.q_limits:
        plants = plants.within_limits(net.gens, net.bus_ids, keeps_to_curve(net, options.q_limits))
    candidates = (each.of(net, options, plants) for each in control_types)
    controls = tuple(control for control in candidates if control is not None)

    busbars = busbar_tables(net)
    kind = Topologies if busbars is None else SplitTopologies
    topologies = kind(net, plants, options.distributed_slack is not None)
    intact, circuit = topologies.intact, circuit_of(net)
    units = UnitRules(net, options, plants, intact)
    roles, balance = share_slack(net, plants, intact, units.usual and units.usual.weight)
    branches, n_bus = net.branches, net.n_bus
    case = {
        name: row.case(net)[None]
        for name, row in INPUTS.items()
        if row.case and name not in (*PARAMETERS, *LIMITS, BUSBAR) and row.case(net).size
    }
    tables = Tables(
        counts=axes_of(net),
        case=case,
        plants=plants,
        at_plants=attached(plants.bus, n_bus),
        at_generators=attached(net.gens.bus, n_bus),
        at_ends=(attached(branches.from_bus, n_bus), attached(branches.to_bus, n_bus)),
        flows=flow_tables(net, circuit),
        roles=roles,
        energised=intact.energised,
        available=circuit.closable[None] > 0,
        stored=None if intact.energised.all() else np.stack([net.buses.va, net.buses.vm]),
        zip_share=net.buses.zip_share,
        identity=np.eye(2),
        controls={control.name: control.tables for control in controls},
        ties=tie_tables(net),
        busbars=busbars,
    )
    free = topologies.free_coordinates(intact.kind)[0]

    case_schedule = schedule(plants, roles, case["pg"], case["qg"], case["vg"])
    return Model(
        net=net,
        options=options,
        plants=plants,
        grid=Grid(solved.ybus, plants.bus, free, circuit if solved is net else circuit_of(solved)),
        topologies=topologies,
        starts=Starts(solved, intact, plants.bus, set_point=case_schedule[2]),
        units=units,
        balance=balance,
        kept_tables=Constant(tables),
        case_schedule=Constant(case_schedule),
        controls=controls,
        control_types=tuple(control_types),
    )


def rewired(model: Model, joining: Bools) -> Model:
    """The model of a grid with ties in which just these join their buses."""
    if isinstance(model.net, JoinedNetwork) and np.array_equal(model.net.joining, joining):
        return model
    return model.once(_rewirer)(joining.tobytes())


def _rewirer(model: Model) -> Callable[[bytes], Model]:
    kept = as_loaded(model.net), model.options, model.control_types, model.expects_batches
    return lru_cache(KEPT_WIRINGS)(partial(_wired, *kept))


def _wired(
    net: Network, options: Options, control_types: Any, expects_batches: bool, joining: bytes
) -> Model:
    model = build_model(joined(net, np.frombuffer(joining, bool)), options, control_types)
    return replace(model, expects_batches=expects_batches)


def placed_state(like: Array, control: Formulas, state: Any) -> Any:
    """A control's state for voltages that are where `like` is."""
    moved = {name: part for name, part in state._asdict().items() if name not in control.on_host}
    return state._replace(**placed(like, moved))


class Setup(NamedTuple):
    """All that decides a batch's answer but its start. Arrays have one row or `size` rows.

    `case`, `given`, `roles` and `invalid` are all on the host or all on the device.
    """

    size: int
    case: Inputs
    """`Tables.case`"""
    given: Inputs
    """The inputs that may differ from the case's, without the outages, which are in `topology`."""
    zip_share: bool
    """Whether `given["zip_load"]` is the case's shares of the loads, and so grows with them."""
    topology: BatchTopology
    roles: Roles
    balance: Balance | None
    refusal: Ints
    """(1|B,): the status of a scenario that is not to be solved, otherwise 0."""
    states: dict[str, Any]
    """The state of each control that has started, by its name."""
    workload: Workload
    """That of the user's call, which stays the same for any subset."""
    invalid: Array | None = None
    """(1|B,): scenarios for the backend to refuse, as reading this would make the host wait."""
    switched_apart: bool = False
    """The seam's `Batch.switched_apart`, which stays true of any subset."""
    shares: Shares | None = None
    """Who shares the slack, if that has limits or is not as in the case."""
    origin: Array | None = None
    """(1|B, n_device) on the host: where taps and shunts begin, in place of the inputs' own."""
    stated: Array | None = None
    """The same for the positions that the inputs stand for. Where it is NaN they are inferred."""
    copies: dict[str, Array] | None = None
    """On the device: what `device_copies` has sent of `topology`, `balance` and `shares`.

    Under "host_roles" it also keeps the `roles` as they were before they crossed."""

    def copy_of(self, name: str, on_host: Array = None) -> Array:
        """The one of the `copies` that has this name, or else the same table on the host."""
        return self.copies.get(name, on_host) if self.copies and on_device(self.like) else on_host

    def beside(self, name: str, on_host: Array) -> Array:
        """As `copy_of`, but always in the memory where the voltages are."""
        return shared_beside(self.like, self.copy_of(name, on_host))

    @property
    def inputs(self) -> Inputs:
        """With the case's values filled in. `with_inputs` changes them."""
        return self.case | self.given

    @property
    def like(self) -> Array:
        """An array that is where the batch's voltages will be."""
        return self.case["pg"]

    def with_inputs(self, changed: Inputs) -> "Setup":
        return self._replace(given=self.given | changed)

    def with_state(self, control_name: str, state: Any) -> "Setup":
        return self._replace(states=self.states | {control_name: state})

    def take(self, rows: Ints) -> "Setup":
        others = take_each(self[2:], rows)  # `case` has a single row
        return Setup(len(rows), self.case, *others)

    def on_host(self, model: Model) -> "Setup":
        """The same with no array on the device. What the host has already does not cross again."""
        roles = self.copy_of("host_roles", self.roles)
        if all(map(operator.is_, roles, model.tables_at(self.like).roles)):
            roles = model.tables.roles
        own = fetched(self._replace(case={}, roles=roles, copies=None))
        return own._replace(case=model.tables.case)

    def view(
        self,
        model: Model,
        va: Array = None,
        vm: Array = None,
        extra_p: Array = None,
        extra_q: Array = None,
    ) -> View:
        """A view that shows no outage of a branch. Before the solve it has no voltages either."""
        tables = model.tables_at(self.like)
        view = View(
            tables,
            self.inputs,
            va,
            vm,
            available=tables.available,
            roles=self.roles,
            extra_p=extra_p,
            extra_q=extra_q,
            energised=tables.energised,
            zip_share=self.zip_share,
            controls=model.started(self.states) if self.states else (),
        )
        return view.with_slack_shares() if self.balance else view


class OperatingPoint(NamedTuple):
    """A solved batch. Failed rows and buses without supply may hold anything in `solution`."""

    model: Model
    setup: Setup
    """As the controls left it."""
    solution: Solution

    def each(self, compute: Callable[["OperatingPoint"], Any]) -> Any:
        """`compute(point)`. A `wirings.PointInParts` puts together what its parts give."""
        return compute(self)

    @property
    def solved(self) -> "OperatingPoint":
        """The point that has the controls' states. Only a `folding.FoldedPoint` gives another."""
        return self

    @property
    def at_slack(self) -> Bools:
        """(1|B, n_gen): at a slack bus, or tied to one."""

        def of_part(point: OperatingPoint) -> Any:
            return point.setup.topology.kind[:, point.model.net.gens.bus] == BusKind.SLACK

        return np.asarray(self.each(of_part))

    @property
    def converged(self) -> Bools:
        return np.asarray(self.solution.status == CONVERGED)

    @property
    def doubtful(self) -> Bools:
        return np.asarray(self.solution.status == Status.DOUBTFUL)

    @property
    def is_whole(self) -> bool:
        """Whether every bus of every scenario has a solved voltage, so `fill` has nothing to do."""
        all_supplied = self.setup.topology.keeps_buses and self.model.tables.stored is None
        return all_supplied and all_converged(self.solution)

    @property
    def lost(self) -> Bools:
        """(1|B, n_bus): supplied in the case, but not in the scenario."""
        return self.model.topologies.lost_buses(self.setup.topology)

    def lost_power(self, rows: Ints) -> list[Array]:
        """`View.lost_power` of these scenarios, without the cost of a whole `view`."""
        topology, vm = self.setup.topology, self.solution.vm
        inputs = take_each({name: self.setup.inputs[name] for name in ("pd", "pg")}, rows)
        energised = take_rows(self.setup.beside("energised", topology.energised), rows)
        stranded = take_rows(self.setup.beside("stranded", topology.stranded), rows)
        view = View(self.model.tables_at(vm), inputs, None, vm, None)
        return view._replace(energised=energised, stranded=stranded).lost_power()

    def take(self, rows: Ints) -> "OperatingPoint":
        """These scenarios, with a solution of their own."""
        solution = copy_rows(self.solution, rows)
        return OperatingPoint(self.model, self.setup.take(rows), solution)

    def moved_to(self, like: Array) -> "OperatingPoint":
        """A point that was solved on the host, as if it had been solved where `like` is."""
        setup, started = self.setup, self.model.started(self.setup.states)
        setup = setup._replace(
            case=self.model.tables_at(like).case,
            given=placed(like, setup.given),
            roles=placed(like, setup.roles),
            states={each.name: placed_state(like, each, state) for each, state in started},
        )
        solution = Solution(*placed(like, self.solution[:4]), *self.solution[4:])
        return OperatingPoint(self.model, setup, solution)

    def detached(self) -> "OperatingPoint":
        """With copies of the inputs that are read later, as the caller may reuse its arrays.

        The others are dropped, unless the grid has ties, whose flows follow from the loads, or a
        scenario may be looked into again: one that failed, or whose plants a fallback has locked.
        """
        keeps_all = not all_converged(self.solution) or self.model.tables.ties is not None
        keeps_all |= bool(self.setup.states and np.count_nonzero(self.solution.fallback))
        case, given = dict(self.setup.case), {}
        for name, values in self.setup.given.items():
            if keeps_all or INPUTS[name].read_later:
                given[name] = values.copy()
            else:
                del case[name]  # so that nobody takes the case's value for the given one
        setup = self.setup._replace(case=case, given=given)
        return OperatingPoint(self.model, setup, self.solution)

    def blank(self, values: Array, placeholder: float = np.nan) -> Array:
        """Overwrite the rows of failed scenarios, in place."""
        if not all_converged(self.solution):
            values[shared_beside(values, np.flatnonzero(~self.converged))] = placeholder
        return values

    def fill(self, values: Array, placeholder: float, at_plants: bool = False) -> Array:
        """As `blank`, and also the columns of the buses, or plants, that have no supply."""
        if self.is_whole:
            return values
        topology = self.setup.topology
        if on_device(values):
            tables = self.model.tables_at(values)
            supplied = tables.energised
            if not topology.keeps_buses:
                supplied = shared_beside(
                    values, self.setup.copy_of("energised", topology.energised)
                )
            supplied = tables.at_plants.take(supplied) if at_plants else supplied
            namespace(values).copyto(values, placeholder, where=~supplied)
            return self.blank(values, placeholder)
        dead = ~topology.energised[:, self.model.plants.bus if at_plants else slice(None)]
        if dead.any():
            # This is far quicker than `nonzero`.
            rows, columns = np.divmod(np.flatnonzero(dead), dead.shape[1])
            values[slice(None) if len(dead) == 1 else rows, columns] = placeholder
        return self.blank(values, placeholder)

    def flows(self, view: View | None = None) -> Sequence[Array]:
        """The `FLOWS`, fresh. A caller that has the `view` passes it."""
        view = view or self.view()
        return with_tie_flows(view, self.model.flows(view.vm).at(view.flow_point()))

    def loading_and_losses(self, limits: Floats | None = None) -> Sequence[Array]:
        """The loading and the sum of `pf + pt`, quicker than by way of the `flows`.

        `limits` take the place of the grid's `end_limits`.
        """
        view, net, ties = self.view(), self.model.net, self.model.tables.ties
        tables = view.tables.flows
        if limits is not None:
            tables = tables._replace(per_limit=shared_beside(view.vm, per_limit(limits)))
        flows = open_flows(tables, self.model.options.threads)
        limits = net.end_limits if limits is None else limits
        if ties is None or not matter(ties, limits, self.setup.given):
            return flows.loading_and_losses(view.flow_point())
        view = view._replace(tables=view.tables._replace(flows=tables))
        pf, _, pt, _, loading = with_tie_flows(view, flows.at(view.flow_point()))
        return loading, (pf + pt).sum(axis=1)

    def view(self) -> View:
        topology, solution = self.setup.topology, self.solution
        view = self.setup.view(self.model, *solution[:4])
        if topology.keeps_generators and not topology.outage.size:
            return view
        if on_device(solution.vm):
            return _with_outages_on_device(view, self.setup)
        available = self.model.topologies.available(topology)
        return view._replace(
            available=available, energised=topology.energised, stranded=topology.stranded
        )


def _with_outages_on_device(view: View, setup: Setup) -> View:
    """The device works out which branches are available, so only the outages' rows cross."""
    xp, (at_from, at_to), topology = namespace(view.vm), view.tables.at_ends, setup.topology
    energised, stranded = view.tables.energised, xp.zeros(topology.stranded.shape, bool)
    if not topology.keeps_generators:
        energised = setup.beside("energised", topology.energised)
        stranded = setup.beside("stranded", topology.stranded)
    size = max(len(energised), len(topology.outage))
    available = xp.empty((size, len(at_from.bus) + 1), bool)  # -1 lands in the spare column
    available[:, :-1] = at_from.take(energised) & at_to.take(energised)
    if topology.outage.size:
        available[xp.arange(size)[:, None], setup.beside("outage", topology.outage)] = False
    return view._replace(available=available[:, :-1], energised=energised, stranded=stranded)
