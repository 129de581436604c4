"""Random set points under which generation still meets each sample's load."""

import numpy as np

from sable.arrays import Bools, Floats
from sable.datasets.recipe import Recipe, Stream
from sable.grid.network import Network
from sable.studies.run.following import can_follow, supplied_islands

_LOSS_GUESS = 0.02


def active_power(
    net: Network, recipe: Recipe, rows: range, pd: Floats, running: Bools, case_solves: bool
) -> Floats:
    """(batch, n_gen). Each island's generation keeps the case's proportion to its load.

    Where the case has no solution, its dispatch is usually far from its load, as in much of PGLib.
    Generation then meets the load and a guess of the losses.
    """
    gens, island, follows = net.gens, supplied_islands(net), can_follow(net)
    drawn = recipe.varied(net.pg, recipe.dispatch_spread, rows, Stream.PG)
    pg = np.where(follows, drawn, net.pg) * running
    # A case may itself be beyond a limit.
    lowest, highest = np.clip(gens.pg_min, 0, np.abs(net.pg)), np.maximum(gens.pg_max, net.pg)
    for label in np.unique(island[gens.bus[follows]]):
        buses = island == label
        own = gens.on & buses[gens.bus]
        usual_load, usual = net.pd[buses].sum(), net.pg[own].sum()
        if not case_solves:
            wanted = (1 + _LOSS_GUESS) * _total(pd, buses)
        else:
            wanted = usual * (_total(pd, buses) / usual_load if usual_load > 0 else 1.0)
        left = np.maximum(wanted - _total(pg, own & ~follows), 0)[:, None]
        moving = own & follows
        low, high = (np.where(running, limit, 0).compress(moving, 1) for limit in (lowest, highest))
        pg[:, moving] = _shared(left, pg.compress(moving, 1), low, high)
    return pg


def voltages(net: Network, recipe: Recipe, rows: range) -> Floats:
    """(batch, n_gen). Generators that hold one bus move together, within that bus's limits."""
    if not recipe.voltage_spread:
        return np.tile(net.vg, (len(rows), 1))
    buses, held = net.buses, net.gens.held_bus
    factors = recipe.varied(np.ones(net.n_bus), recipe.voltage_spread, rows, Stream.VG)
    limits = np.fmin(buses.vm_min[held], net.vg), np.fmax(buses.vm_max[held], net.vg)
    return np.asarray(np.clip(net.vg * factors.take(held, 1), *limits))


def _shared(wanted: Floats, pg: Floats, low: Floats, high: Floats) -> Floats:
    """Scale `pg` to the wanted sums. What limits cut off goes to the others, by their room."""
    pg = np.clip(pg * _ratio(wanted, pg.sum(axis=1, keepdims=True)), low, high)
    missing = wanted - pg.sum(axis=1, keepdims=True)
    room = np.where(missing > 0, np.minimum(high - pg, wanted), low - pg)
    share = np.minimum(_ratio(missing, room.sum(axis=1, keepdims=True)), 1)
    return np.asarray(np.clip(pg + room * share, low, high))


def _total(values: Floats, columns: Bools) -> Floats:
    """`compress` keeps each row contiguous, so that its sum rounds alike in any batch."""
    return np.asarray(values.compress(columns, axis=1).sum(axis=1))


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.asarray(np.divide(above, below, out=np.zeros(above.shape), where=below != 0))
