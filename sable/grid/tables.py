"""A grid's three tables, per unit and radians, in the row order of the source."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.grid.columns import ColumnTable, Texts, optional, stacked

RATINGS = ("A", "B", "C")
PIECEWISE, POLYNOMIAL = 1, 2
"""The cost models of MATPOWER's `gencost` table."""
USUAL_DROOP = 4.0

TIE_PARAMETERS = {"b": 0.0, "g": 0.0, "tap": 1.0, "shift": 0.0}
"""What a tie has, whatever an edit or a scenario gives it."""

_ROUNDING = 1e-14  # as a share of a branch's largest admittance
_TIE_REACTANCE = 1e-7  # so that `admittance` is finite; a power flow does not use it

MACHINE_ID_LENGTH = 2
"""A `text_id` of at most this length is unique only at its bus, as in PSS/E."""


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
class Buses(ColumnTable):
    """One row for each bus."""

    id: Ints
    """The label. An auxiliary bus, which the user never named, has a negative one."""
    kind: Ints
    pd: Floats = optional(0.0)
    qd: Floats = optional(0.0)
    shunt: Complexes = optional(0j)
    """Admittance to ground."""
    vm: Floats = optional(1.0)
    """Stored magnitude: a start, and what an isolated bus reports (it may be NaN there)."""
    va: Floats = optional(0.0)
    """Stored angle: a start, and what a slack holds."""
    vm_min: Floats = optional(0.0)
    vm_max: Floats = optional(np.inf)
    base_kv: Floats = optional(0.0)
    zip_share: Floats | None = None
    """(n_bus, 2, 2): the shares of the load that vary with (Vm, Vm²), each for (P, Q)."""
    name: Texts = optional("")
    text_id: Texts = optional("")
    """The source's own id, where that is not a number."""
    area: Ints = optional(0)
    zone: Ints = optional(0)
    busbar_of: Ints = optional(-1)
    """For a second busbar, which the case leaves isolated, the column of the first; else -1."""

    @property
    def in_service(self) -> Bools:
        """All but the isolated ones."""
        return np.asarray(self.kind != BusKind.ISOLATED)


@dataclass(frozen=True, eq=False, repr=False)
class Generators(ColumnTable):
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
    group: Ints = optional(-1)
    """A number for rows that stop together and are not in `DcLines`, such as the terminals of a
    multi-terminal DC line; otherwise -1."""
    fixed: Bools = optional(False, 2)
    """(n_gen, 2): for P and Q, whether equal limits only keep an optimiser from moving it. Such a
    fixed injection has no limit to break."""
    participates: Bools = optional(True)
    """Whether the source lets it take a share of the slack."""
    droop: Floats = optional(USUAL_DROOP)
    """In per cent. Where the source's own tool shares the slack, it does so by Pmax over this."""
    target_range: Floats = optional(np.nan, 2)
    """(n_gen, 2): the range that its share must keep it in, if narrower than Pmin to Pmax."""

    @property
    def can_be_slack(self) -> Bools:
        return self.regulates | self.balances

    @property
    def vm_power(self) -> Ints:
        """The power of Vm with which its reactive limits vary. `GeneratorKind` says why."""
        return np.select(
            [self.kind == GeneratorKind.SVC, self.kind == GeneratorKind.STATCOM], [2, 1]
        )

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
class Branches(ColumnTable):
    """One row for each line or transformer: a π section behind an ideal transformer.

    `admittance` and `ratings` follow from the other columns, and cannot be given.
    """

    from_bus: Ints
    to_bus: Ints
    on: Bools
    admittance: Complexes = field(init=False)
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
    ratings: Floats = field(init=False)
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
    emergency_ratings: Floats = optional(0.0, 2)
    """(n_branch, 2): ratings B and C."""
    tie_x: Floats = optional(np.nan)
    """NaN, but for a tie: the negligible reactance, often 0, that the source gives it. Its own `r`
    and `x` are 0, and its charging is all in `end_shunt`."""
    source_admittance: Complexes | None = None
    """`admittance` as the source's own tool worked it out. A row counts only while it differs by no
    more than rounding from what the parameters give."""
    skew: Complexes = optional(0j)
    """The share of g + jb that the from end has beyond its half, and the to end lacks. Unlike
    `end_shunt`, it varies with them, as a magnetising admittance may with the tap."""

    def with_ties(self, ties: "Branches") -> "Branches":
        """With these rows after the others."""
        if self.max_loading is not None:
            ties = replace(ties, max_loading=np.ones(ties.n_rows))
        return stacked(self, ties) if ties.n_rows else self

    @property
    def is_tie(self) -> Bools:
        """The connections without impedance, closed or not."""
        return np.asarray(~np.isnan(self.tie_x) & (self.r == 0) & (self.x == 0))

    @property
    def ties(self) -> Ints:
        """Their rows."""
        return np.flatnonzero(self.is_tie)

    def stamp_positions(self) -> tuple[Ints, Ints]:
        """The Ybus row and column of each branch's four admittances, both (n_branch, 4)."""
        f, t = self.from_bus, self.to_bus
        return np.stack([f, f, t, t], axis=1), np.stack([f, t, f, t], axis=1)

    def _derived(self, left_out: set[str]) -> dict[str, Any]:
        ratings = np.c_[lower_end(self.rating), self.emergency_ratings]
        columns: dict[str, Any] = {"admittance": self._admittance(), "ratings": ratings}
        if self.source_admittance is not None:
            columns["source_admittance"] = columns["admittance"]  # One array serves as both.
        if "kind" in left_out:
            transforms = (self.tap != 1) | (self.shift != 0)
            columns["kind"] = np.where(transforms, BranchKind.TRANSFORMER, BranchKind.LINE)
        return columns

    @np.errstate(all="ignore")  # `Network` names the closed branches that are not finite.
    def _admittance(self) -> Complexes:
        """This is `physics.pi_model` in complex numbers.

        Stored runs know their grid by a hash of the result, so its rounding must stay as it is.
        """
        impedance = self.r + 1j * np.where(self.is_tie, _TIE_REACTANCE, self.x)
        forward = 1 / impedance
        backward = 1 / (impedance + self.asymmetry)
        shares = 0.5 + np.stack([self.skew, -self.skew])
        at_from, at_to = shares * (self.g + 1j * self.b) + self.end_shunt.T
        ratio = self.tap * np.exp(1j * self.shift)
        y_ff = (forward + at_from) / self.tap**2 + self.magnetising
        y = np.stack([y_ff, -forward / ratio.conj(), -backward / ratio, backward + at_to], axis=1)
        if self.source_admittance is not None:
            difference = abs(self.source_admittance - y).max(axis=1)
            agrees = difference < _ROUNDING * abs(self.source_admittance).max(axis=1)
            y[agrees] = self.source_admittance[agrees]
        y[~self.on.astype(bool)] = 0
        return np.asarray(y, complex)

    def columns(self) -> dict[str, Any]:
        """Without the two whose values are in `ratings` and `admittance`."""
        columns = super().columns()
        del columns["emergency_ratings"]
        columns.pop("source_admittance", None)
        return columns

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> Self:
        given = dict(columns)
        given["source_admittance"] = given.pop("admittance", None)
        if "ratings" in given:
            given["emergency_ratings"] = given.pop("ratings")[:, 1:]
        return cls(**given)


def lower_end(rating: Floats) -> Floats:
    """(n,): the lower of each branch's (n, 2) ratings, or the only one that it has."""
    first, second = rating.T
    has_both = (first > 0) & (second > 0)
    return np.asarray(np.where(has_both, np.minimum(first, second), np.maximum(first, second)))
