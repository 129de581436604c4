"""What one thread needs to work on one tile. Its size does not depend on the batch."""

import functools
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.backends.cpu.tiles import Tile
from sable.branches import Parameters
from sable.jit import as_argument
from sable.sparse.elimination import EliminationPlan

# This many branches are turned into admittances at a time, to stay in the first-level cache.
BRANCH_RUN = 32

# The most branches that a scenario may have out and still share the intact grid's factors.
MOST_COMPENSATED = 2


class LinkRows(NamedTuple):
    """`seam.Links` in elimination order. Each member of a `seam.Regulation` has one."""

    number: Ints
    """0, 1, 2 and so on."""
    row: Ints
    """That of each one's source."""
    held: Ints
    """The row of the bus that each one holds."""
    slot: Ints
    """Where its entry is while its source's row is eliminated."""
    start: Ints
    """Row i is the source of the links `by_row[start[i] : start[i + 1]]`."""
    by_row: Ints
    buses: Ints
    """The held rows, once each."""
    sharing: Ints
    """The numbers of the links that are not alone at their held bus."""
    stiffness: Floats
    """Roughly the reactive power that raises each source's voltage by 1."""


_NO_ROWS = as_argument(np.empty(0), np.uint32)
_NO_LINKS = LinkRows._make([*[_NO_ROWS] * 8, as_argument(np.empty(0))])


class CpuModel(NamedTuple):
    """The grid in elimination order, shared by all threads."""

    plan: EliminationPlan
    admittance: Tile
    """(g, b) of each Ybus entry."""
    floor: Tile
    """Each bus's rounding floor."""
    plant: Ints
    """Where each plant comes in the order."""
    links: LinkRows = _NO_LINKS


class Factors(NamedTuple):
    """J = (lower + pivot⁻¹)(1 + upper), in 2x2 blocks, with dVm/Vm as the second unknown."""

    lower: Tile
    pivot: Tile
    upper: Tile


class Ports(NamedTuple):
    """What `switched.py` can switch: the plants, and then those of remote regulation."""

    rows: Ints
    """Where each one is read, in the second coordinate of a step."""
    gain: Floats
    """What that reading is multiplied by."""
    start: Ints
    """An input of 1 at port k adds `amount[start[k] : start[k + 1]]` to the right-hand side."""
    place: Ints
    """Each amount's row and coordinate."""
    amount: Floats
    path: Ints
    """All these rows, and those above them in the elimination tree, ascending."""


class Effects(NamedTuple):
    """How each port's input acts on the ports near it. See `sweeps.py`."""

    start: Ints
    """An input of 1 at port k lowers the readings of `port[start[k] : start[k + 1]]`."""
    port: Ints
    amount: Any
    """In FP32. It is 1 for the port itself."""
    scale: Floats
    """(n_port,): a port's input is counted times this, and its reading divided by it."""
    least_move: Any
    """(n_port,) in FP32: the share of the largest move below which this port's is left out."""
    is_inverted: Bools
    """(n_port,): whether more reactive power there lowers the voltage."""


class SharedStart(NamedTuple):
    """What is worked out once for a start that all scenarios share, in tiles of width 1."""

    factors: Factors
    rectangular: Tile
    ports: Ports
    holds: Bools
    """(n_port,): which of them hold a voltage. Empty unless `switched.py` is to act."""
    effects: Effects


@functools.cache
def no_start(dtype: Any) -> SharedStart:
    """For scenarios that share no start: it has no rows."""
    factors, rectangular = Factors(*[Tile(dtype, 0, 4, 1)] * 3), Tile(float, 0, 2, 1)
    holds, none = as_argument(np.empty(0), bool), as_argument(np.empty(0))
    ports = Ports(_NO_ROWS, none, _NO_ROWS, _NO_ROWS.reshape(0, 2), none, _NO_ROWS)
    singles = as_argument(none, np.float32)
    effects = Effects(_NO_ROWS, _NO_ROWS, singles, none, singles, holds)
    return SharedStart(factors, rectangular, ports, holds, effects)


class TilePoint(NamedTuple):
    """A `Point` for each lane."""

    polar: Tile
    rectangular: Tile
    free: Tile
    patch_of: Ints
    """For each Ybus entry, its row in `patched`, or 0 if all lanes share its value."""
    patched: Tile
    floor: Tile
    """Each lane's rounding floors. No rows if no entry is patched."""
    run: Tile
    """Room for a run of branches: `BRANCH_RUN` rows for each field of `Parameters`."""
    stamps: Tile
    """That run's admittances."""
    opened: Bools
    """Room to mark one scenario's outages, with a spare place at the end."""
    conducts: Tile
    """Room to mark the lanes in which each branch conducts, if a call only switches branches."""
    zip_load: Tile
    """No rows if there is none."""
    links: Tile
    """Each link's power. Without any, this and the next have no rows."""
    is_held: Tile
    """Whether a bus's magnitude has given its place to its links."""


class Compensation(NamedTuple):
    """The terms that `compensation.py` describes. Without outages to compensate, it has no rows."""

    bus: Tile
    """The row of J that each term changes, or -1 in a lane that has fewer terms."""
    a: Tile
    """n_bus rows for each term, of which only those on the path are kept up."""
    b: Tile
    on_path: Bools
    path: Ints
    """The rows that are on the path, ascending."""
    sizes: Ints
    """How many terms there are, and how many rows on the path."""


class TilePorts(NamedTuple):
    """The ports of `switched.py` during one solve, in the units of `Effects.scale`."""

    room: Tile
    """The least and the most that the reactive power may gain, and how far Vm is too high."""
    input: Tile
    reading: Tile
    last_move: Tile
    """The input's last undamped move, and the damping. The move is infinite before the first."""
    awake: Ints
    """The ports that have been given room. The others stay as in the shared start."""
    n_awake: Ints
    """One number: how many those are."""
    moved: Ints
    """Those of them that have an input in any lane."""
    n_moved: Ints
    path: Ints
    """Room for a part of `Ports.path`."""
    on_path: Bools


class Features(NamedTuple):
    """The addresses of the code that only some calls need, or 0. See `sable.jit.calling`."""

    load_changes: int = 0
    load_balance: int = 0
    share_imbalance: int = 0
    prepare_compensation: int = 0
    compensate: int = 0
    load_limits: int = 0
    review_limits: int = 0
    step_within_limits: int = 0
    load_regulation: int = 0
    hold_buses: int = 0
    evaluate_sharing: int = 0
    solve_switched: int = 0
    interpolate_start: int = 0


class TilePlants(NamedTuple):
    """The state of switching at reactive limits. It has no rows if nothing switches.

    The first five have a row for each plant.
    """

    range: Tile
    """The lower and upper limit."""
    limit: Tile
    """The side of the limit at which the plant is held, and its value."""
    watched: Tile
    """The set point, and the reactive power at the last review."""
    given: Tile
    """`Workspace.given` without any limit."""
    q: Tile
    """The reactive mismatch, which is the reactive power of a plant that holds its voltage."""
    in_row: Ints
    """(n_bus,): the plant in each row, or else n_plant, for which `q` has a spare row."""
    numbers: Ints
    """0, 1, 2 and so on: where `transfer.py` finds each plant in these tiles."""
    norm: Tile
    """One row: the largest mismatch before the last step."""
    misplaced: Bools
    """(n_plant,): whether some lane seemed to have it on the wrong side at the last review."""
    switched: Tile
    """One row: the lanes in which any has switched since the last step."""


class TileRegulation(NamedTuple):
    """The state of remote regulation, which has no rows in a call without it.

    The first three have a row for each link, and the next two are in the rows of the held buses.
    """

    given: Tile
    """The weight and the set point."""
    share: Tile
    """The part of its group's reactive power that a member gives; 0 if it is out or at a limit."""
    own: Tile
    """Its reactive power and its rounding floor."""
    weight: Tile
    """The sum over the members that have a share, like `total`, which is that of `own`."""
    total: Tile
    largest: Tile
    """One row: the largest mismatch, and the largest that is above its rounding floor."""
    is_soft: Bools
    """(1,), as in `seam.Regulation`."""


class Workspace(NamedTuple):
    features: Features
    point: TilePoint
    compensation: Compensation
    plants: TilePlants
    regulation: TileRegulation
    ports: TilePorts
    place_in_band: Tile
    """For `series.py`. It has no rows unless the start is interpolated."""
    factors: Factors
    row: Tile
    """The row being eliminated."""
    rounded: Tile
    """The voltages at which the factors were made, in their precision."""
    step: Tile
    """A right-hand side, solved in place in the factors' precision."""
    last_step: Tile
    """The step before, which `relaxation` compares with."""
    given: Tile
    """Newton's load less generation, or a linear solve's right-hand side."""
    answer: Tile
    residual: Tile
    weight: Tile
    """Each bus's share of a distributed slack. Without one, this and the next two have no rows."""
    response: Tile
    """J⁻¹ weight"""
    slack_power: Tile
    """weight·κ"""
    reference: Ints
    """The row of each row's reference bus, or -1 if the lanes have not all the same one."""
    equations: Tile
    """`point.free`, and the P of each reference bus of a distributed slack."""
    moving: Tile
    """One row: the lanes that take the next step."""
    stale: Bools
    """The lanes that wait for new factors."""
    scenario: Ints
    """The batch row in each lane. Spare lanes repeat the first."""


class TileShape(NamedTuple):
    """What decides whether a workspace suits a call."""

    dtype: Any
    width: int
    patches: int
    """How many Ybus entries each lane may have of its own."""
    zip_load: bool
    balance: bool = False
    compensated: bool = False
    switching: bool = False
    regulating: bool = False
    interpolated: bool = False
    only_switches: bool = False
    """Whether the call has `BranchChanges.conducting`."""


def allocate(model: CpuModel, n_branch: int, shape: TileShape) -> Workspace:
    plan, n_link = model.plan, len(model.links.row)
    n, fill = len(plan.position), len(plan.lower_column)
    balanced, switched = n * shape.balance, len(model.plant) * shape.switching
    patched, regulated = shape.patches > 0, n * shape.regulating
    terms = 2 * MOST_COMPENSATED * shape.compensated
    ports = switched + 2 * n_link * shape.switching
    plant_in = np.full(n, len(model.plant))
    plant_in[model.plant] = numbers = np.arange(len(model.plant))

    def tile(dtype: Any, rows: int, parts: int) -> Tile:
        return Tile(dtype, rows, parts, shape.width)

    return Workspace(
        features=Features(),
        point=TilePoint(
            polar=tile(float, n, 2),
            rectangular=tile(float, n, 2),
            free=tile(bool, n, 2),
            patch_of=np.zeros(len(plan.column), np.uint32),
            patched=tile(float, 1 + min(shape.patches * shape.width, len(plan.column)), 2),
            floor=tile(np.float32, n * patched, 1),
            run=tile(float, len(Parameters._fields) * BRANCH_RUN * patched, 1),
            stamps=tile(float, 4 * BRANCH_RUN * patched, 2),
            opened=np.zeros((n_branch + 1) * patched, bool),
            conducts=tile(bool, n_branch * shape.only_switches, 1),
            zip_load=tile(float, n * shape.zip_load, 4),
            links=tile(float, n_link, 2),
            is_held=tile(bool, n * (n_link > 0), 1),
        ),
        compensation=Compensation(
            bus=tile(float, terms, 1),
            a=tile(shape.dtype, terms * n, 4),
            b=tile(shape.dtype, terms * n, 4),
            on_path=np.zeros(n * shape.compensated, bool),
            path=np.zeros(n * shape.compensated, np.int64),
            sizes=np.zeros(2, np.int64),
        ),
        plants=TilePlants(
            range=tile(float, switched, 2),
            limit=tile(float, switched, 2),
            watched=tile(float, switched, 2),
            given=tile(float, switched, 2),
            q=tile(float, switched + 1, 1),
            in_row=as_argument(plant_in, np.uint32),
            numbers=as_argument(numbers, np.uint32),
            norm=tile(float, int(shape.switching), 1),
            misplaced=np.zeros(switched, bool),
            switched=tile(bool, 1, 1),
        ),
        ports=TilePorts(
            room=tile(shape.dtype, ports, 3),
            input=tile(shape.dtype, ports, 1),
            reading=tile(shape.dtype, ports, 1),
            last_move=tile(shape.dtype, ports, 2),
            awake=np.zeros(ports, np.uint32),
            n_awake=np.zeros(1, np.int64),
            moved=np.zeros(ports, np.uint32),
            n_moved=np.zeros(1, np.int64),
            path=np.zeros(n * shape.switching, np.uint32),
            on_path=np.zeros(n * shape.switching, bool),
        ),
        place_in_band=tile(float, int(shape.interpolated), 1),
        regulation=TileRegulation(
            given=tile(float, n_link, 2),
            share=tile(float, n_link, 1),
            own=tile(float, n_link, 2),
            weight=tile(float, regulated, 1),
            total=tile(float, regulated, 2),
            largest=tile(float, int(shape.regulating), 2),
            is_soft=np.zeros(1, bool),
        ),
        factors=Factors(*(tile(shape.dtype, rows, 4) for rows in (fill, n, fill))),
        row=tile(shape.dtype, plan.widest_row, 4),
        rounded=tile(shape.dtype, n, 2),
        step=tile(shape.dtype, n, 2),
        last_step=tile(shape.dtype, n, 2),
        given=tile(float, n, 2),
        answer=tile(float, n, 2),
        residual=tile(float, n, 2),
        weight=tile(float, balanced, 1),
        response=tile(shape.dtype, balanced, 2),
        slack_power=tile(float, balanced, 1),
        reference=np.zeros(balanced, np.int64),
        equations=tile(bool, n, 2),
        moving=tile(bool, 1, 1),
        stale=np.zeros(shape.width, bool),
        scenario=np.zeros(shape.width, np.int64),
    )
