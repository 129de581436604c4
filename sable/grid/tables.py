"""A grid's three tables, per unit and radians, in the row order of the source."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.grid.columns import Table, Texts, optional
from sable.grid.pi_model import reconcile_admittance
from sable.grid.ratings import reconcile_ratings


class BusKind(IntEnum):
    """What a bus holds fixed. The numbers are MATPOWER's."""

    PQ = 1
    PV = 2
    SLACK = 3
    ISOLATED = 4


class GeneratorKind(IntEnum):
    """What a row of the generator table stands for."""

    GENERATOR = 0
    SVC = 1
    """A variable susceptance: its reactive limits are those at 1 per unit, and vary with Vm²."""
    STATCOM = 2
    """A variable current: its reactive limits are those at 1 per unit, and vary with Vm."""
    DC_TERMINAL = 3
    """One end of a DC line."""
    EQUIVALENT = 4
    """A stand-in for a neighbouring grid or for a device that is not modelled. It cannot trip."""


class BranchKind(IntEnum):
    """What a row of the branch table stands for."""

    LINE = 0
    TRANSFORMER = 1
    SWITCH = 2
    EQUIVALENT = 3
    """Part of a stand-in for a neighbouring grid. It cannot trip."""


@dataclass(frozen=True, eq=False, repr=False)
class Buses(Table):
    """One row for each bus."""

    id: Ints
    """The label. An auxiliary bus, which the user never named, has a negative one."""
    kind: Ints
    pd: Floats
    qd: Floats
    shunt: Complexes
    """Admittance to ground."""
    vm: Floats
    """Stored magnitude: a start, and what an isolated bus reports (it may be NaN there)."""
    va: Floats
    """Stored angle: a start, and what a slack holds."""
    vm_min: Floats
    vm_max: Floats
    base_kv: Floats
    zip_share: Floats | None = None
    """(n_bus, 2, 2): the shares of the load that vary with (Vm, Vm²), each for (P, Q)."""
    name: Texts = optional("")
    text_id: Texts = optional("")
    """The source's own id, where that is not a number."""
    area: Ints = optional(0)
    zone: Ints = optional(0)


@dataclass(frozen=True, eq=False, repr=False)
class Generators(Table):
    """One row for each generator. A missing limit is infinite."""

    bus: Ints
    """The bus's column, not its label."""
    on: Bools
    regulates: Bools
    """Whether it holds its bus's voltage. One that does not injects its `pg` and `qg`."""
    pg: Floats
    qg: Floats
    vg: Floats
    pg_min: Floats
    pg_max: Floats
    qg_min: Floats
    qg_max: Floats
    cost: Floats | None = field(default=None, metadata={"own_rows": True})
    """MATPOWER's `gencost` table as given, in MW and $/h."""
    slack_weight: Floats | None = None
    """A pandapower net's weights, to pass as `distributed_slack`."""
    is_slack: Bools | None = None
    """A pandapower net's slacks. If this is given, no other generator takes over from them."""
    name: Texts = optional("")
    text_id: Texts = optional("")
    """The source's own id. PSS/E's machine id is unique only at its bus."""
    kind: Ints = optional(GeneratorKind.GENERATOR)
    regulated_bus: Ints = optional(-1)
    """The column of the bus that it holds at `vg`, or -1 for its own."""
    q_share: Floats = optional(np.nan)
    """Its weight among those that hold one bus from several; NaN if the source gives none."""
    q_limits: Floats | None = None
    """(n_gen, 2): the range that a power flow enforces, if not `qg_min` to `qg_max`."""
    q_sharing: Floats | None = None
    """(n_gen, 2): the range by which a bus's generators share reactive power, if it is another."""
    bus_id: Ints = optional(-1)
    """The number that the source gives its bus, which may be an alias; -1 if it is not kept."""
    balances: Bools = optional(False)
    """Whether it keeps a slack bus a slack without regulating. Its magnitude is then free."""
    keeps_set_points: Bools | None = None
    """Where an optimal power flow must leave `vg` alone, and but for a slack `pg`, if the source
    says. Such a source's generators that do not regulate are held by their limits instead."""

    @property
    def can_be_slack(self) -> Bools:
        return self.regulates | self.balances

    @property
    def held_bus(self) -> Ints:
        """The column of the bus that `vg` is meant for."""
        return np.where(self.regulated_bus < 0, self.bus, self.regulated_bus)

    @property
    def enforced_q(self) -> tuple[Floats, Floats]:
        """The lowest and the highest reactive power under the option `q_limits`."""
        limits = self.q_limits
        return (self.qg_min, self.qg_max) if limits is None else (limits[:, 0], limits[:, 1])


@dataclass(frozen=True, eq=False, repr=False)
class Branches(Table):
    """One row for each line or transformer: a π section behind an ideal transformer.

    Give `admittance` or the parameters from `r` on, and `rating` or `ratings`. The other is worked
    out, and follows an edit by `dataclasses.replace`.
    """

    from_bus: Ints
    to_bus: Ints
    on: Bools
    admittance: Complexes = optional(0j, 4)
    """(n_branch, 4): y_ff, y_ft, y_tf, y_tt, so that I_from = y_ff V_from + y_ft V_to.
    It is zero for an open branch, whose parameters are kept."""
    shift: Floats = optional(0.0)
    """The angle by which the ideal transformer, at the from end, delays the voltage."""
    rating: Floats = optional(0.0, 2)
    """(n_branch, 2): rating A at the from and to ends; 0 means none."""
    rated_by_current: Bools = optional(False)
    """Whether the ratings bound the current rather than the apparent power."""
    angle_min: Floats = optional(-np.inf)
    """Bounds on va[from] - va[to]; infinite where there is none."""
    angle_max: Floats = optional(np.inf)
    r: Floats = optional(0.0)
    x: Floats = optional(0.0)
    b: Floats = optional(0.0)
    """The charging susceptance, of which each end of the π section has half."""
    tap: Floats = optional(1.0)
    """The ideal transformer's ratio; 1 for a line."""
    g: Floats = optional(0.0)
    """The conductance beside `b`, such as iron losses."""
    end_shunt: Complexes = optional(0j, 2)
    """(n_branch, 2): further admittance to ground at the π section's from and to ends."""
    magnetising: Complexes = optional(0j)
    """Admittance to ground at the from bus itself, which the tap does not scale."""
    asymmetry: Complexes = optional(0j)
    """What the series impedance has beyond r + jx when seen from the to end."""
    ratings: Floats = optional(0.0, 3)
    """(n_branch, 3): ratings A, B and C, at the end with the lower `rating`; 0 means none."""
    name: Texts = optional("")
    text_id: Texts = optional("")
    """The source's own id, where that is not a number."""
    circuit: Texts = optional("")
    """What tells parallel branches apart."""
    kind: Ints = optional(BranchKind.LINE)
    group: Ints = optional(-1)
    """A number that the windings of one three-winding transformer share; otherwise -1."""
    max_loading: Floats | None = None
    """The multiple of its rating that the source allows, if it says."""
    bus_ids: Ints = optional(-1, 2)
    """(n_branch, 2): as `Generators.bus_id`, for the from and to ends."""

    def _reconciled(self, given: set[str], previous: Any) -> dict[str, Any]:
        columns = reconcile_admittance(self, given, previous)
        if "kind" not in given:
            transforms = (columns["tap"] != 1) | (self.shift != 0)
            columns["kind"] = np.where(transforms, BranchKind.TRANSFORMER, BranchKind.LINE)
        return columns | reconcile_ratings(self, given, previous)
