"""What crosses the seam, as the arguments of compiled code.

Each argument has one Numba type whatever the call, so that the code compiles once. An array that
a call does not need is therefore empty, and never None.
"""

from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints, own_rows
from sable.backends.cpu.tiles import Tile
from sable.backends.seam import (
    Batch,
    Conditions,
    Grid,
    Method,
    PlantLimits,
    Point,
    Screen,
    Solution,
)
from sable.branches import branch_admittances, only_switches
from sable.jit import as_argument
from sable.physics import is_usable
from sable.reuse import Goal
from sable.sparse.elimination import EliminationPlan
from sable.sparse.ybus import wiring_of

_NO_FLOATS = as_argument(np.empty((1, 0)))
_NO_INTS = as_argument(np.empty((1, 0)), np.int64)


class BranchChanges(NamedTuple):
    """`Conditions.parameters` and `outage`, with the tables that place them in Ybus."""

    assemble: bool
    """Whether to build every entry from `parameters`, or to keep the model's."""
    parameters: tuple[Any, ...]
    """Every field of `Parameters`."""
    outage: Ints
    conducting: Bools
    """(B, n_branch) in a call that only switches whole branches, and otherwise without rows. It
    then takes the place of `outage` and of the parameter `closed`, which has no columns."""
    case_conducts: Bools
    case_shunts: Floats
    """(2, n_bus)"""
    closed_stamps: Tile
    """Each branch's four admittances if it is closed, or NaN if it cannot be."""
    constants: Tile
    """Each branch's ten `Circuit.extras`, then whether it is closable."""
    bus: Ints
    """The bus in whose row of Ybus each stamp lies."""
    entry: Ints
    """This and the rest are `Wiring`'s, with the entries in elimination order."""
    diagonal: Ints
    start: Ints
    stamp: Ints


def no_changes(grid: Grid, plan: EliminationPlan) -> BranchChanges:
    """The changes of a call that keeps the case's branches."""
    circuit = grid.circuit
    assert circuit is not None
    wiring = wiring_of(grid.ybus, circuit, plan.entry_position)
    tables = circuit.rows.ravel(), wiring.entry, wiring.diagonal, wiring.start, wiring.stamp
    closed = circuit.case._replace(closed=circuit.closable[None])
    stamps = np.array(branch_admittances(circuit, closed))[:, :, 0].transpose(2, 0, 1)
    stamps[~is_usable(*closed[:-2])[0]] = np.nan
    return BranchChanges(
        False,
        tuple(map(as_argument, circuit.case)),
        _NO_INTS,
        as_argument(np.empty((0, 0)), bool),
        as_argument(np.asarray(circuit.case.closed)[0] > 0, bool),
        as_argument(np.array(circuit.case[-2:])[:, 0]),
        Tile.shared(stamps.reshape(-1, 2)),
        Tile.shared(np.vstack([circuit.extras, circuit.closable]).T),
        *(as_argument(table, np.int64) for table in tables),
    )


def changes_of(conditions: Conditions, unchanged: BranchChanges) -> BranchChanges:
    changes, given, outage = unchanged, conditions.parameters, conditions.outage
    closed = only_switches(given)
    if given is not None and closed is not None and len(closed) > 1:
        if outage is not None:
            closed, outage = closed.copy(), own_rows(outage, len(closed))
            closed[np.nonzero(outage >= 0)[0], outage[outage >= 0]] = False
        changes = changes._replace(conducting=as_argument(closed, bool))
        given = given._replace(closed=closed[:, :0])
    elif outage is not None:
        changes = changes._replace(outage=as_argument(outage, np.int64))
    if given is not None and any(values is not None for values in given):
        pairs = zip(given, unchanged.parameters, strict=True)
        parameters = tuple(case if own is None else as_argument(own) for own, case in pairs)
        changes = changes._replace(assemble=True, parameters=parameters)
    return changes


class PointArrays(NamedTuple):
    """A `Point`, with each scenario's row flattened."""

    va: Floats
    vm: Floats
    free: Bools
    zip_load: Floats
    links: Floats
    """`Links.power`, times the held magnitude like the column that it replaces."""
    changes: BranchChanges


def point_arrays(point: Point, unchanged: BranchChanges) -> PointArrays:
    free, zip_load, links = point.conditions.free, point.conditions.zip_load, point.conditions.links
    power = None if links is None else links.power * point.vm[:, links.held[0], None]
    return PointArrays(
        as_argument(point.va),
        as_argument(point.vm),
        as_argument(free.reshape(len(free), -1), bool),
        _NO_FLOATS if zip_load is None else as_argument(zip_load.reshape(len(zip_load), -1)),
        _NO_FLOATS if power is None else as_argument(power.reshape(len(power), -1)),
        changes_of(point.conditions, unchanged),
    )


class LimitArrays(NamedTuple):
    """`PlantLimits` and its screen, with the arrays that the answers go to."""

    bus: Ints
    """(n_plant,)"""
    low: Floats
    high: Floats
    margin: float
    voltage_margin: float
    lowest_vm: Floats
    ends: Ints
    idle_angle: Floats
    widest_angle: Floats
    side: Floats
    """This and the next are those of `Switched`. A scenario starts with the sides found here."""
    held: Floats
    round_began: Ints
    """(B,): the steps that each scenario had taken at its last switch."""


def limit_arrays(limits: PlantLimits, plant_bus: Ints, size: int) -> LimitArrays:
    screen, side = limits.screen, np.zeros((size, len(plant_bus)))
    if limits.side is not None:
        side[:] = limits.side
    return LimitArrays(
        bus=as_argument(plant_bus, np.int64),
        low=as_argument(limits.low),
        high=as_argument(limits.high),
        margin=float(limits.margin),
        voltage_margin=float(limits.voltage_margin),
        lowest_vm=as_argument(screen.lowest_vm),
        ends=as_argument(screen.ends, np.uint32),
        idle_angle=as_argument(screen.idle_angle),
        widest_angle=as_argument(screen.widest_angle),
        side=side,
        held=np.zeros((size, len(plant_bus))),
        round_began=np.zeros(size, np.int32),
    )


def _no_limits() -> LimitArrays:
    row, rows = _NO_FLOATS[0], _NO_FLOATS
    screen = Screen(row, row, _NO_INTS, _NO_INTS[0], row, row, [])
    return limit_arrays(PlantLimits(rows, rows, 0.0, 0.0, screen), _NO_INTS[0], 0)


NO_LIMITS = _no_limits()


class Interpolation(NamedTuple):
    """The starts of the rows in one `seam.Band`. For rows without a band, all are empty."""

    place: Floats = _NO_FLOATS[0]
    """(B,)"""
    terms: Floats = as_argument(np.empty((0, 0, 2)))
    buses: Ints = _NO_INTS[0]
    """In elimination order."""


class NewtonJob(NamedTuple):
    """A `Batch` and its `Method`, with the arrays that the answers go to."""

    goal: Goal
    start: PointArrays
    pd: Floats
    qd: Floats
    plant_p: Floats
    plant_q: Floats
    set_point: Floats
    reference: Ints
    weight: Floats
    member_weight: Floats
    member_set_point: Floats
    is_soft: bool
    slack_power: Floats
    """(B, n_plant) with a distributed slack: weight·κ of the scenarios that are parked."""
    limits: LimitArrays
    out: Solution
    rises: Ints
    """(B,): the steps with new factors after which the mismatch did not fall."""
    interpolation: Interpolation = Interpolation()


def newton_job(batch: Batch, method: Method, start: PointArrays, limits: LimitArrays) -> NewtonJob:
    balance, regulation = batch.balance, batch.regulation
    return NewtonJob(
        goal=method.goal(),
        start=start,
        pd=as_argument(batch.pd),
        qd=as_argument(batch.qd),
        plant_p=as_argument(batch.plant_p),
        plant_q=as_argument(batch.plant_q),
        set_point=as_argument(batch.set_point),
        reference=as_argument(balance.reference, np.int64) if balance else _NO_INTS,
        weight=as_argument(balance.weight) if balance else _NO_FLOATS,
        member_weight=as_argument(regulation.weight) if regulation else _NO_FLOATS,
        member_set_point=as_argument(regulation.set_point) if regulation else _NO_FLOATS,
        is_soft=bool(regulation and regulation.is_soft),
        slack_power=np.zeros((batch.size, batch.plant_p.shape[1] if balance else 0)),
        limits=limits,
        out=Solution.empty(batch.size, batch.pd.shape[1], batch.plant_p.shape[1]),
        rises=np.zeros(batch.size, np.int32),
    )


class LinearJob(NamedTuple):
    """A solve or a product with the Jacobian, with the arrays that the answers go to."""

    point: PointArrays
    vectors: Floats
    """(B·k, 2 n_bus): k rows for each scenario."""
    out: Floats
    solved: Bools
    transpose: bool
    invert: bool
    """Whether to solve with the Jacobian, or else to multiply by it."""
    refine: bool
