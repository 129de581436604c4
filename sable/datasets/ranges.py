"""Keep every generator of a sample, the slack too, within its range of active power."""

import numpy as np

from sable.arrays import Bools, Floats
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.result import Result
from sable.scenarios.following import supplied_islands
from sable.scenarios.outages import in_service
from sable.solver import Solver, solve_quietly
from sable.solving.inputs import Inputs

# An output counts as within its range up to this, per unit.
_TOLERANCE = 1e-6

# Power is moved in whole steps of this size, per unit. The last digits of a power flow differ
# between batches and processors, and a sample's inputs must not.
_STEP = 2.0**-10

# Moving power changes the losses, so it takes a few rounds.
_MOST_ROUNDS = 12


def has_range(net: Network) -> Bools:
    """(n_gen,): the machines, and whatever else balances. The rest keep their schedules."""
    gens = net.gens
    at_slack = (net.buses.kind[gens.bus] == BusKind.SLACK) & gens.can_be_slack
    return np.asarray(gens.on & ((gens.kind == GeneratorKind.GENERATOR) | at_slack))


def beyond_range(net: Network, pg: Floats, running: Bools) -> Floats:
    """(batch, n_gen): positive above the range, negative below it, and 0 without a solution."""
    excess = pg - np.clip(pg, net.gens.pg_min, net.gens.pg_max)
    return np.where(running & has_range(net) & (abs(excess) > _TOLERANCE), excess, 0.0)


def brought_within_range(solver: Solver, inputs: Inputs, result: Result) -> tuple[Floats, Bools]:
    """The schedules with which `result` has no excess, and the samples whose schedules changed."""
    net, pg = solver.net, inputs["pg"].copy()
    running = in_service(net.gens.on, inputs.get("gen_outage"), len(pg))
    rows, outputs = np.arange(len(pg)), result.pg
    for _ in range(_MOST_ROUNDS):
        change = _relief(net, outputs, running[rows])
        is_moved = change.any(axis=1)
        rows = rows[is_moved]
        if not len(rows):
            break
        pg[rows] += change[is_moved]
        own = {name: values[rows] for name, values in (inputs | {"pg": pg}).items()}
        outputs = solve_quietly(solver, **own).pg
    return pg, np.asarray((pg != inputs["pg"]).any(axis=1))


def _relief(net: Network, outputs: Floats, running: Bools) -> Floats:
    """(batch, n_gen): the change in which each island's other units take over, by their room."""
    gens, excess = net.gens, beyond_range(net, outputs, running)
    step = np.clip((gens.pg_max - gens.pg_min) / 4, _TOLERANCE / 8, _STEP)
    given_up = np.sign(excess) * step * (np.ceil(abs(excess) / step) + 1)
    helps = running & (excess == 0) & (gens.kind == GeneratorKind.GENERATOR) & (gens.pg_max > 0)
    if net.rules.only_regulating_units_follow:  # The others are wind, sun and the like.
        helps &= gens.regulates
    change, island = np.zeros(outputs.shape), supplied_islands(net)[gens.bus]
    for label in np.unique(island[excess.any(axis=0)]):
        own = given_up * (island == label)
        wanted = own.sum(axis=1, keepdims=True)
        room = np.where(wanted > 0, gens.pg_max - outputs, outputs - np.maximum(gens.pg_min, 0))
        room = np.where(helps & (island == label) & (room > 0), room, 0)
        room = _STEP * np.floor(np.minimum(room, abs(net.pd).sum() + abs(wanted)) / _STEP)
        total = room.sum(axis=1, keepdims=True)
        taken = np.sign(wanted) * room * np.minimum(abs(wanted) / np.maximum(total, _STEP), 1)
        change += np.where(total > 0, taken - own, 0)
    return change
