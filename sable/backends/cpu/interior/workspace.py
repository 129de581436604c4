"""A program in elimination order, and what one thread needs to work on a tile of it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sable.arrays import Floats, Ints
from sable.backends.cpu.tiles import Tile
from sable.backends.nonlinear import Structure
from sable.jit import as_argument
from sable.sparse.elimination import EliminationPlan, plan_elimination


class Arrangement(NamedTuple):
    """A `Structure` whose nodes, units, branches and limits lie in the order of their use.

    The matrix is stored by rows of 4x4 blocks: a node's own, then those with later nodes.
    """

    plan: EliminationPlan
    mirror: Ints
    """For each entry (i, k) of the plan's lower factor, the entry (k, i) of its upper one."""
    end_node: Ints
    """The earlier node of each branch comes first."""
    branch_block: Ints
    unit_node: Ints
    dc_node: Ints
    """The unit's own node if it has no other."""
    dc_block: Ints
    dc_share: Floats
    q_per_p: Floats
    vm_power: Floats
    limit_start: Ints
    """Where the limits of each voltage, each output and then each branch end begin."""
    owner: Ints
    """Each limit's voltage, output or end."""
    normal: Tile
    bounded: Ints
    violation: Ints
    """For a soft limit, the row of `Scratch.slack` that holds its violation; otherwise 0."""


class Places(NamedTuple):
    """For each row of a tile, the row that it stands for in the seam's arrays."""

    end: Ints
    node: Ints
    chosen: Ints
    term: Ints
    limit: Ints
    soft: Ints
    x: Ints
    slack: Ints


class Given(NamedTuple):
    """`Values`, for each lane."""

    admittance: Tile
    load: Tile
    varying_load: Tile
    held: Tile
    cost: Tile
    bound: Tile
    penalty: Tile


class Scratch(NamedTuple):
    given: Given
    x: Tile
    slack: Tile
    """With `x`, the `PrimalDual`."""
    x_step: Tile
    slack_step: Tile
    gradient: Tile
    """The Lagrangian's, whose rows for the prices are the mismatches."""
    phasor: Tile
    """(e, f) of each node."""
    vm: Tile
    excess: Tile
    """Each limit's excess, and the weight with which it resists a change of that."""
    normals: Tile
    """For each limit at a branch's end, its gradient at that end and at the other."""
    modes: Tile
    """For each unit, the two directions in which it moves independently, as a block's columns."""
    compliance: Tile
    """How far a unit moves along each mode for a given force."""
    terminals: Tile
    """For each unit, the shares of more output that it gives at its node and draws at its other."""
    matrix: Tile
    """Four 2x2 blocks for each 4x4 one. It is factorised in place."""
    progress: Tile
    """The rows that `iteration.py` names."""
    scenario: Ints
    """The scenario in each lane, or -1."""
    taken: Ints
    """One number: how many scenarios have entered a lane."""


def arranged(structure: Structure) -> tuple[Arrangement, Places]:
    n, units, n_chosen = structure.n_node, structure.units, structure.n_chosen
    dc_node = np.where(units.dc_node < 0, units.node, units.dc_node)
    plan = plan_elimination(_pattern(n, np.vstack([structure.ends, np.c_[units.node, dc_node]])))
    position = plan.position.astype(np.int64)
    upper_row = np.repeat(np.arange(n), np.diff(plan.upper_start))
    lower_row = np.repeat(np.arange(n), np.diff(plan.lower_start))
    upper_key = upper_row * n + plan.upper_column
    stored_key = np.sort(np.append(upper_key, np.arange(n) * (n + 1)))

    def block(first: Ints, second: Ints) -> Ints:
        key = np.minimum(first, second) * n + np.maximum(first, second)
        return np.asarray(np.searchsorted(stored_key, key))

    ends = position[structure.ends]
    branch_block = block(*ends.T)
    branch = np.argsort(branch_block, kind="stable")
    end = (2 * branch[:, None] + np.argsort(ends[branch], axis=1, kind="stable")).ravel()
    node, unit = np.argsort(position), np.argsort(position[units.node], kind="stable")
    chosen = np.append(node, n + unit)

    owner = np.append(np.argsort(chosen)[structure.pair], n_chosen + np.argsort(end)[structure.end])
    limit = np.argsort(owner, kind="stable")
    n_on_pairs, is_soft = len(structure.pair), structure.soft[limit]
    soft = (np.cumsum(structure.soft) - 1)[limit[is_soft]]

    def rows(values: Any) -> Any:
        return as_argument(values, np.uint32)

    layout = Arrangement(
        plan=plan,
        mirror=rows(np.searchsorted(upper_key, plan.lower_column.astype(np.int64) * n + lower_row)),
        end_node=rows(ends.ravel()[end]),
        branch_block=rows(branch_block[branch]),
        unit_node=rows(position[units.node[unit]]),
        dc_node=rows(position[dc_node[unit]]),
        dc_block=rows(block(position[units.node], position[dc_node])[unit]),
        dc_share=as_argument(units.dc_share[unit]),
        q_per_p=as_argument(units.q_per_p[unit]),
        vm_power=as_argument(units.vm_power[unit]),
        limit_start=rows(np.searchsorted(owner[limit], np.arange(n_chosen + len(end) + 1))),
        owner=rows(np.where(owner < n_chosen, owner, owner - n_chosen)[limit]),
        normal=Tile.shared(structure.normal[limit[:n_on_pairs]].astype(float)),
        bounded=rows(np.append(np.zeros(n_on_pairs), structure.bounded)[limit]),
        violation=rows(np.where(is_soft, len(limit) + np.cumsum(is_soft) - 1, 0)),
    )
    term = (structure.n_term * unit[:, None] + np.arange(structure.n_term)).ravel()
    x, slack = np.append(chosen, n_chosen + node), np.append(limit, len(limit) + soft)
    return layout, Places(*map(rows, (end, node, chosen, term, limit, soft, x, slack)))


def _pattern(n: int, links: Ints) -> sp.csr_array:
    diagonal = np.arange(n)
    rows, columns = np.r_[diagonal, links.ravel()], np.r_[diagonal, links[:, ::-1].ravel()]
    pattern = sp.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))
    pattern.sum_duplicates()
    return pattern


def allocate(layout: Arrangement, places: Places, width: int) -> Scratch:
    n, n_unit, n_limit = len(places.node), len(layout.unit_node), len(places.limit)

    def tile(rows: int, parts: int) -> Tile:
        return Tile(float, rows, parts, width)

    return Scratch(
        given=Given(
            admittance=tile(len(places.end), 4),
            load=tile(n, 2),
            varying_load=tile(n, 4),
            held=tile(len(places.chosen), 2),
            cost=tile(len(places.term), 2),
            bound=tile(n_limit, 1),
            penalty=tile(len(places.soft), 1),
        ),
        x=tile(len(places.x), 2),
        slack=tile(len(places.slack), 2),
        x_step=tile(len(places.x), 2),
        slack_step=tile(len(places.slack), 2),
        gradient=tile(len(places.x), 2),
        phasor=tile(n, 2),
        vm=tile(n, 1),
        excess=tile(n_limit, 2),
        normals=tile(2 * (n_limit - layout.normal.rows), 2),
        modes=tile(n_unit, 4),
        compliance=tile(n_unit, 2),
        terminals=tile(2 * n_unit, 2),
        matrix=tile(4 * (n + len(layout.plan.upper_column)), 4),
        progress=tile(6, 1),
        scenario=np.full(width, -1, np.int64),
        taken=np.zeros(1, np.int64),
    )
