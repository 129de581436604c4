"""The grid that a solver works on."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sable.arrays import Floats, Ints
from sable.errors import CaseError, InputError, some_of
from sable.forking import cached_property
from sable.grid import added_controls
from sable.grid.admittance import bus_admittance
from sable.grid.columns import Editable, Table
from sable.grid.devices import (
    DEVICE_TABLES,
    BusParts,
    DcLines,
    ShuntSteps,
    SwitchedShunts,
    TapChangers,
    TapSteps,
    check_devices,
)
from sable.grid.editing import edited, warn_of_idle_edits
from sable.grid.elements import Elements
from sable.grid.tables import Branches, Buses, Generators
from sable.grid.validation import settle

TABLES: dict[str, type[Table]] = {
    "buses": Buses,
    "gens": Generators,
    "branches": Branches,
    **DEVICE_TABLES,
}
"""By their names in `Network`."""


@dataclass(frozen=True, eq=False, repr=False)
class Network(Editable):
    """A frozen, validated grid, per unit and radians. `sable.load` makes one."""

    name: str
    base_mva: float
    buses: Buses
    gens: Generators
    branches: Branches
    aliases: Mapping[Any, int] = field(default_factory=dict)
    """Further labels or text ids of buses that have several: label -> column."""
    elements: Mapping[str, Elements] = field(default_factory=dict)
    """The source's own tables by name, where they are not ours, and the rows they became."""
    source_format: str = ""
    """Which reader made it, such as "matpower" or "pandapower"."""
    area_names: Mapping[int, str] = field(default_factory=dict)
    tap_changers: TapChangers = field(default_factory=TapChangers.none)
    tap_steps: TapSteps = field(default_factory=TapSteps.none)
    switched_shunts: SwitchedShunts = field(default_factory=SwitchedShunts.none)
    shunt_steps: ShuntSteps = field(default_factory=ShuntSteps.none)
    dc_lines: DcLines = field(default_factory=DcLines.none)
    resolution: float = np.inf
    """The mismatch within which its smallest loads are still resolved, if the source tells."""
    bus_parts: BusParts = field(default_factory=BusParts.none)

    def __post_init__(self, previous: "Network | None") -> None:
        if not 0 < self.base_mva < np.inf:
            raise CaseError(f"baseMVA must be a positive number, not {self.base_mva}")
        asked = {"buses": self.buses, "gens": self.gens, "branches": self.branches}
        vars(self).update(zip(asked, settle(self.buses, self.gens, self.branches), strict=True))
        check_devices(self)
        self._infer_source_format()
        if previous is not None:
            warn_of_idle_edits(previous, asked, self)

    def _infer_source_format(self) -> None:
        """Release 0.1.0 did not record it, and only a pandapower net had `elements`."""
        if not self.source_format and "ext_grid" in self.elements:
            vars(self)["source_format"] = "pandapower"

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for each in fields(self):
            if each.name not in state and each.default_factory is not MISSING:
                vars(self)[each.name] = each.default_factory()
        vars(self).update(state)
        self._infer_source_format()

    def edited(self, **columns: Any) -> "Network":
        """A new grid with these values, each an array for the whole column or one number.

        The names are `r`, `x`, `b`, `tap`, `shift`, `gs`, `bs`, `closed`, `pd`, `qd`, `pg`, `qg`,
        `vg` and any other column that only one table has. A name that several have goes in a dict
        for its table, as in `gens={"on": mask}`.
        """
        return edited(self, columns)

    def with_tap_control(
        self,
        branch: int,
        *,
        vm: ArrayLike | None = None,
        pf: ArrayLike | None = None,
        bus: int | str | None = None,
        limits: ArrayLike | None = None,
        positions: int | None = None,
        continuous: bool = False,
    ) -> "Network":
        """A new grid in which this branch row regulates, under `Solver(controls=True)`.

        Args:
            vm: The lowest and highest voltage at `bus`, held by `tap`. By default that is the bus
                at the to end.
            pf: Instead, the lowest and highest active power into the from end, held by `shift`.
            limits: The lowest and highest tap or shift. By default those of the branch's own tap
                changer, or for a tap 0.9 and 1.1.
            positions: How many lie evenly over `limits`; 33 by default.
            continuous: Whether it may stop between positions.
        """
        return added_controls.with_tap_control(
            self, branch, vm, pf, bus, limits, positions, continuous
        )

    def with_shunt_control(
        self,
        bus: int | str,
        *,
        vm: ArrayLike,
        regulated_bus: int | str | None = None,
        limits: ArrayLike | None = None,
        positions: int | None = None,
        continuous: bool = False,
    ) -> "Network":
        """As `with_tap_control`, for the shunt at this bus. `limits` bound its `bs`."""
        return added_controls.with_shunt_control(
            self, bus, vm, regulated_bus, limits, positions, continuous
        )

    def __repr__(self) -> str:
        return (
            f"<Network {self.name}: {self.n_bus} buses, {self.n_gen} generators, "
            f"{self.n_branch} branches>"
        )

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

    @property
    def pd(self) -> Floats:
        """(n_bus,) active load."""
        return self.buses.pd

    @property
    def qd(self) -> Floats:
        """(n_bus,) reactive load."""
        return self.buses.qd

    @property
    def pg(self) -> Floats:
        """(n_gen,) scheduled active power."""
        return self.gens.pg

    @property
    def vg(self) -> Floats:
        """(n_gen,) voltage set points."""
        return self.gens.vg

    @property
    def r(self) -> Floats:
        """(n_branch,) series resistance."""
        return self.branches.r

    @property
    def x(self) -> Floats:
        """(n_branch,) series reactance."""
        return self.branches.x

    @property
    def b(self) -> Floats:
        """(n_branch,) total charging susceptance."""
        return self.branches.b

    @property
    def tap(self) -> Floats:
        """(n_branch,) ratio at the from end; 1 for a line."""
        return self.branches.tap

    @property
    def shift(self) -> Floats:
        """(n_branch,) phase shift."""
        return self.branches.shift

    @property
    def gs(self) -> Floats:
        """(n_bus,) shunt conductance."""
        return self.buses.shunt.real

    @property
    def bs(self) -> Floats:
        """(n_bus,) shunt susceptance; positive for a capacitor."""
        return self.buses.shunt.imag

    @property
    def max_loading(self) -> Floats:
        """(n_branch,) the highest loading that the source allows; 1 unless it says."""
        allowed = self.branches.max_loading
        return np.ones(self.n_branch) if allowed is None else allowed

    @property
    def allowed_flow(self) -> Floats:
        """(n_branch, 2): each end's rating times `max_loading`; 0 or infinite means no limit."""
        rating = self.branches.rating
        return np.asarray(rating * np.where(rating > 0, self.max_loading[:, None], 0))

    @cached_property
    def ybus(self) -> sp.csr_array:
        """(n_bus, n_bus) bus admittance matrix."""
        return bus_admittance(self.buses, self.branches)

    def bus_index(self, labels: ArrayLike) -> Ints:
        """The columns of the buses with these labels, text ids or unique names, in that shape."""
        wanted = np.asarray(labels, object if isinstance(labels, list | tuple) else None)
        flat = (
            [np.asarray(label).item() for label in wanted.flat]
            if wanted.dtype == object
            else wanted.ravel().tolist()
        )
        unknown = [repr(label) for label in flat if label not in self._columns]
        if unknown:
            raise InputError(f"{self.name} has no bus {some_of(unknown)}")
        columns: Any = np.array([self._columns[label] for label in flat], np.int64)
        found: Ints = columns.reshape(wanted.shape)[()]
        return found

    @cached_property
    def _columns(self) -> dict[Any, int]:
        buses, uses = self.buses, Counter(self.buses.name.tolist())
        columns: dict[Any, int] = {}
        for labels in (buses.name, buses.text_id, buses.id):  # an id wins over an equal name
            for column, label in enumerate(labels.tolist()):
                if label != "" and (labels is not buses.name or uses[label] == 1):
                    columns[label] = column
        return {**columns, **self.aliases}
