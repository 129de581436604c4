"""Let generation follow each scenario's load, so that the slack does not carry every change."""

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.grid.connectivity import islands
from sable.grid.network import Network
from sable.grid.tables import GeneratorKind


def can_follow(net: Network) -> Bools:
    """(n_gen,): the generators that produce power, and can be told to produce more or less."""
    able: Bools = net.gens.on & (net.gens.kind == GeneratorKind.GENERATOR) & (net.pg > 0)
    if net.rules.only_regulating_units_follow:  # The others are wind, sun and the like.
        able &= net.gens.regulates
    return able


def supplied_islands(net: Network) -> Ints:
    """(n_bus,): a label for each island, and -1 at isolated buses."""
    return np.where(net.buses.in_service, islands(net.n_bus, net.branches), -1)


def follow_load(
    net: Network,
    pd: Floats,
    pg: Floats,
    follows: Bools,
    limits: tuple[Floats, Floats],
    generation_per_load: float | None = None,
    island: Ints | None = None,
    surplus: Floats | float = 0.0,
) -> Floats:
    """(batch, n_gen): `pg`, with the generators in `follows` scaled by a factor for each island.

    Args:
        pd, pg: The scenarios' loads and schedules, each with one row or a row for each scenario.
        limits: Each generator's lowest and highest power, likewise. What a limit cuts off goes to
            the island's other generators.
        generation_per_load: The ratio that each island is to have; by default that of the case.
        island: `supplied_islands(net)`, from a caller that has it.
        surplus: The part of each generator's schedule in the case that its load does not need.
    """
    island = supplied_islands(net) if island is None else island
    gens = net.gens
    pg = np.array(np.broadcast_to(pg, (max(map(len, (pd, pg, *limits))), net.n_gen)), order="C")
    for label in np.unique(island[gens.bus[follows]]):
        buses = island == label
        running = gens.on & buses[gens.bus]
        load, usual_load = _total(pd, buses), net.pd[buses].sum()
        if generation_per_load is None:
            needed = (net.pg - surplus)[running].sum()
            wanted = needed * (load / usual_load if usual_load > 0 else 1.0)
        else:
            wanted = generation_per_load * load
        left = np.maximum(wanted - _total(pg, running & ~follows), 0)[:, None]

        moving = running & follows
        power = pg.compress(moving, axis=1)
        power *= _ratio(left, power.sum(axis=1, keepdims=True))
        lowest, highest = (limit.compress(moving, axis=1) for limit in limits)
        pg[:, moving] = _within_limits(power, left, np.maximum(lowest, 0), highest)
    return pg


def _within_limits(pg: Floats, wanted: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Clip `pg`. The generators share what is then missing from the wanted sum by their room."""
    pg = np.clip(pg, lowest, highest)
    missing = wanted - pg.sum(axis=1, keepdims=True)
    room = np.where(missing > 0, np.minimum(highest - pg, wanted), lowest - pg)
    share = np.minimum(_ratio(missing, room.sum(axis=1, keepdims=True)), 1)
    return np.asarray(np.clip(pg + room * share, lowest, highest))


def _total(values: Floats, columns: Bools) -> Floats:
    """`compress` keeps each row contiguous, so that its sum rounds alike in any batch."""
    return np.asarray(values.compress(columns, axis=1).sum(axis=1))


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.asarray(np.divide(above, below, out=np.zeros(above.shape), where=below != 0))
