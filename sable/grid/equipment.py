"""The tables that every reader fills."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sable.arrays import Floats, Ints
from sable.errors import InputError, some_of
from sable.forking import cached_property
from sable.grid.columns import ColumnTable, stacked
from sable.grid.devices import (
    DEVICE_TABLES,
    BusParts,
    CapabilityPoints,
    DcLines,
    InverterPoints,
    Inverters,
    Limits,
    ShuntSteps,
    SourceTable,
    StandbyUnits,
    SwitchedShunts,
    TapChangers,
    TapSteps,
    VoltVar,
    VoltWatt,
)
from sable.grid.tables import POLYNOMIAL, Branches, Buses, GeneratorKind, Generators

_NO_COST = POLYNOMIAL, 0, 0, 1, 0  # A row of gencost whose one coefficient is zero.


class SourceRules(NamedTuple):
    """How solvers and studies treat a source's grids. The defaults are MATPOWER's.

    A grid keeps its rules, also when it is stored.
    """

    warns_of_idle_controls: bool = False
    """Users add controllers on purpose, so they are told when a solve does not run them."""
    only_regulating_units_follow: bool = False
    """The other generators are wind, sun and the like, which do not follow the load."""
    only_machines_trip: bool = False
    """SVCs and the ends of DC lines are not among the generator outages."""
    lists_all_parts: bool = False
    """A bus without a row in `bus_parts` has no load or shunt that a contingency could name."""
    branch_tables: tuple[str, ...] = ()
    """The `elements` by which users know the branches, as in "line 4"."""
    generator_tables: tuple[str, ...] = ()
    """The same for the generators."""
    q_limits: bool | Literal["reversible"] = False
    """What `q_limits="auto"` means in a plain solve."""
    shares_slack: bool = False
    """`distributed_slack="auto"` shares the slack, by the source's own weights."""
    p_limits: bool = False
    """`p_limits="auto"` keeps a shared slack within the generators' limits."""
    slack_takes_outages: bool = False
    """The slack stands for a larger grid, so it makes up alone for what an outage loses."""
    replaces_named_slack: bool = False
    """Any generator may take over from those of `Generators.is_slack`, and then holds a voltage."""
    limits_slack_q: bool = False
    """A slack is a machine like any other, so reversible reactive limits hold for it too."""
    plants_keep_q_share: bool = False
    """A bus's machines have one `q_share` between them, which the loss of some leaves whole."""
    most_overshoot: float = 0.02
    """How far beyond its set point the voltage of a plant that is locked at a limit may lie."""
    ignores_curves: bool = False
    """The source's power flow ignores capability curves, so only reversible limits follow them."""
    poses_as_runopf: bool = False
    """An optimum reads the tables as MATPOWER does: a rating A of 0 is no limit, a unit with
    Pmin < Pmax = 0 is a dispatchable load, and a capability curve is two lines that may cross."""
    unposed: tuple[str, ...] = ()
    """What the source asks of every optimal power flow, and Sable cannot pose."""
    unposed_costs: tuple[str, ...] = ()
    """The same for the cheapest dispatch alone. A redispatch needs none of it."""
    saved_from: str = ""
    """The format of the grid that `sable.save` simplified into this one, if it had to."""


TABLES: dict[str, type[ColumnTable]] = {
    "buses": Buses,
    "gens": Generators,
    "branches": Branches,
    **DEVICE_TABLES,
}

POINTERS = (
    ("gens", "bus", "buses", 0),
    ("gens", "regulated_bus", "buses", -1),
    ("branches", "from_bus", "buses", 0),
    ("branches", "to_bus", "buses", 0),
    ("tap_changers", "branch", "branches", 0),
    ("tap_changers", "regulated_bus", "buses", -1),
    ("tap_steps", "changer", "tap_changers", 0),
    ("tap_steps", "branch", "branches", -1),
    ("switched_shunts", "bus", "buses", 0),
    ("switched_shunts", "regulated_bus", "buses", -1),
    ("shunt_steps", "shunt", "switched_shunts", 0),
    ("dc_lines", "from_gen", "gens", 0),
    ("dc_lines", "to_gen", "gens", 0),
    ("bus_parts", "bus", "buses", 0),
    ("bus_parts", "switched_shunt", "switched_shunts", -1),
    ("further_limits", "branch", "branches", 0),
    ("capability", "gen", "gens", 0),
    ("standby", "gen", "gens", 0),
    ("inverters", "gen", "gens", 0),
    ("volt_var", "gen", "gens", 0),
    ("volt_watt", "gen", "gens", 0),
    ("inverter_points", "gen", "gens", 0),
)
"""Each column that holds rows: its table, its name, the table of those rows, its lowest value."""


@dataclass(frozen=True, eq=False, repr=False)
class Equipment:
    """A grid as its source lists it, per unit and radians. `assemble` makes a `Network` of it.

    Nothing is checked yet.
    """

    name: str
    base_mva: float
    buses: Buses
    gens: Generators
    branches: Branches
    aliases: Mapping[Any, int] = field(default_factory=dict)
    """Further labels or text ids of buses that have several: label -> column."""
    elements: Mapping[str, SourceTable] = field(default_factory=dict)
    """The source's own tables by name, for scenarios and results in its terms."""
    source_format: str = ""
    """Which reader made it, such as "matpower" or "pandapower"."""
    rules: SourceRules = field(default_factory=SourceRules)
    area_names: Mapping[int, str] = field(default_factory=dict)
    tap_changers: TapChangers = field(default_factory=TapChangers.none)
    tap_steps: TapSteps = field(default_factory=TapSteps.none)
    switched_shunts: SwitchedShunts = field(default_factory=SwitchedShunts.none)
    shunt_steps: ShuntSteps = field(default_factory=ShuntSteps.none)
    dc_lines: DcLines = field(default_factory=DcLines.none)
    bus_parts: BusParts = field(default_factory=BusParts.none)
    further_limits: Limits = field(default_factory=Limits.none)
    """The limits that the source gives a branch besides the ratings in `branches`."""
    capability: CapabilityPoints = field(default_factory=CapabilityPoints.none)
    standby: StandbyUnits = field(default_factory=StandbyUnits.none)
    inverters: Inverters = field(default_factory=Inverters.none)
    volt_var: VoltVar = field(default_factory=VoltVar.none)
    volt_watt: VoltWatt = field(default_factory=VoltWatt.none)
    inverter_points: InverterPoints = field(default_factory=InverterPoints.none)

    @property
    def n_bus(self) -> int:
        return len(self.buses.id)

    @property
    def n_gen(self) -> int:
        return len(self.gens.bus)

    @property
    def n_branch(self) -> int:
        return len(self.branches.on)

    @property
    def bus_ids(self) -> Ints:
        """(n_bus,) labels."""
        return self.buses.id

    def bus_index(self, labels: ArrayLike) -> Ints:
        """The columns of the buses with these labels, text ids or unique names, in that shape."""
        wanted = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
        if wanted.dtype == object:
            flat = [np.asarray(label).item() for label in wanted.flat]
        else:
            flat = wanted.ravel().tolist()
        unknown = [repr(label) for label in flat if label not in self._columns]
        if unknown:
            raise InputError(f"{self.name} has no bus {some_of(unknown)}")
        columns: Any = np.array([self._columns[label] for label in flat], np.int64)
        found: Ints = columns.reshape(wanted.shape)[()]
        return found

    @cached_property
    def _columns(self) -> dict[Any, int]:
        """An alias wins over an equal id, and an id over an equal name."""
        names = self.buses.name.tolist()
        uses = Counter(names)
        columns: dict[Any, int] = {name: k for k, name in enumerate(names) if uses[name] == 1}
        for ids in (self.buses.text_id, self.buses.id):
            columns |= {label: k for k, label in enumerate(ids.tolist())}
        columns.pop("", None)
        return {**columns, **self.aliases}

    def with_gens(self, gens: Generators) -> Self:
        """With these generator rows after the others. They cost nothing."""
        all_gens = stacked(replace(self.gens, cost=None), gens)
        return replace(self, gens=replace(all_gens, cost=_padded_costs(self.gens, gens.n_rows)))

    def with_dc_lines(
        self,
        name: ArrayLike,
        bus: Ints,
        pg: Floats,
        *,
        from_ends_first: bool = False,
        terminal_names: ArrayLike | None = None,
        of_lines: Mapping[str, Any] | None = None,
        **columns: ArrayLike,
    ) -> Self:
        """With further DC lines, each of whose two terminals becomes a generator row.

        `name` has one entry for each line, and `of_lines` holds further columns of `DcLines`. The
        other arrays are columns of `Generators`, which broadcast to (n, 2) for the from and to
        ends. A line's two rows follow one another, unless `from_ends_first` is set.
        """
        order: Any = "F" if from_ends_first else "C"
        own_names = np.asarray(name, object)[:, None] if terminal_names is None else terminal_names
        flat: dict[str, Any] = {
            column: np.broadcast_to(values, bus.shape).ravel(order)
            for column, values in {"bus": bus, "pg": pg, "name": own_names, **columns}.items()
        }
        rows = self.n_gen + np.arange(bus.size).reshape(bus.shape, order=order)
        lines = DcLines(rows[:, 0], rows[:, 1], np.asarray(name, object), **(of_lines or {}))
        extended = self.with_gens(fixed_units(GeneratorKind.DC_TERMINAL, **flat))
        return replace(extended, dc_lines=stacked(self.dc_lines, lines))


AnyGrid = TypeVar("AnyGrid", bound=Equipment)
"""For a function that gives back the kind of grid that it takes."""


def moved_pointers(grid: Equipment, new_column: Ints) -> dict[str, dict[str, Any]]:
    """By table and name, each column that points at buses, with every bus at its `new_column`."""
    moved: dict[str, dict[str, Any]] = defaultdict(dict)
    for table, pointer, target, _ in POINTERS:
        if target == "buses":
            columns = getattr(getattr(grid, table), pointer)
            moved[table][pointer] = np.where(columns < 0, -1, new_column[columns])
    return moved


def fixed_units(kind: GeneratorKind, bus: Ints, pg: ArrayLike = 0.0, **columns: Any) -> Generators:
    """Generator rows whose active power no optimiser may move.

    Unless `columns` say otherwise, they run, do not regulate, and have no reactive limits.
    """
    usual: dict[str, Any] = {
        "kind": kind,
        "on": True,
        "regulates": False,
        "pg": pg,
        "qg": 0.0,
        "vg": 1.0,
        "pg_min": pg,
        "pg_max": pg,
        "qg_min": -np.inf,
        "qg_max": np.inf,
        "fixed": True,
    }
    return Generators(bus=bus, **usual | columns)


def _padded_costs(gens: Generators, count: int) -> Floats | None:
    """`gencost` with `count` free rows more, among the reactive costs too if it has those."""
    cost = gens.cost
    if cost is None or len(cost) not in (gens.n_rows, 2 * gens.n_rows) or cost.shape[1] < 5:
        return cost
    free = np.zeros((count, cost.shape[1]))
    free[:, :5] = _NO_COST
    parts = np.split(cost, len(cost) // gens.n_rows)
    return np.vstack([np.vstack([part, free]) for part in parts])
