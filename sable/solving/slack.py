"""Who makes up the difference between the schedule and the load with its losses."""

import math
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints, own_rows, take_rows
from sable.backends.seam import Balance
from sable.errors import InputError
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles, assign_roles
from sable.grid.tables import BusKind, GeneratorKind, Generators
from sable.solving.topology import BatchTopology


def slack_weights(net: Network, option: Any) -> Floats | None:
    """Check `distributed_slack` and give one weight for each generator."""
    if option is None:
        return None
    expected = f'distributed_slack must be "pmax" or {net.n_gen} weights, one for each generator'
    try:
        by_size = isinstance(option, str) and option == "pmax"
        weights = _sizes(net.gens) if by_size else np.array(option, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}, not {option!r}") from error
    if weights.shape != (net.n_gen,):
        raise InputError(f"{expected}, but has shape {weights.shape}")
    weights = np.where(net.gens.on, weights, 0.0)
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise InputError(
            f"distributed_slack: the weight of generator row {row} must be finite and "
            f"not negative, but is {weights[row]}"
        )
    if not weights.any():
        raise InputError("distributed_slack gives no weight to any running generator")
    return weights


def _sizes(gens: Generators) -> Floats:
    """Pmax, except for fixed injections such as a pandapower net's static generators."""
    fixed = ~gens.regulates & (gens.pg_min == gens.pg_max)
    fixed |= gens.kind == GeneratorKind.DC_TERMINAL
    return np.where(fixed, 0, np.maximum(gens.pg_max, 0))


def _at_one_bus(gens: Generators, plants: Plants, at_slack: Bools) -> Floats:
    """The first takes it all, unless the source names its slacks: they share by their weights."""
    if gens.is_slack is None:
        return plants.first(at_slack).astype(float)

    def or_else(weight: Floats, other: Floats | Bools) -> Floats:
        total = plants.total(weight)[:, plants.of_gen]
        return np.where(total > 0, weight / np.where(total > 0, total, 1), other)

    named = (at_slack & gens.is_slack).astype(float)
    equally = or_else(named, plants.first(at_slack))
    return equally if gens.slack_weight is None else or_else(named * gens.slack_weight, equally)


def _at_slack(gens: Generators, topology: BatchTopology) -> Bools:
    is_slack = topology.kind.take(gens.bus, axis=1) == BusKind.SLACK.value
    return np.asarray(topology.running & gens.can_be_slack & is_slack)


def changed_roles(
    gens: Generators, plants: Plants, topology: BatchTopology, intact: BatchTopology, usual: Roles
) -> Roles:
    """As `share_slack` without weights, from the `usual` roles in the `intact` grid.

    Most outages change no role, and most others only a few tables. The rest keep their one row.
    """
    running, at_slack = topology.running, _at_slack(gens, topology)
    changed = (running != intact.running) | (at_slack != _at_slack(gens, intact))
    rows = np.flatnonzero(changed.any(axis=1))
    if not len(rows):
        return usual
    share = _at_one_bus(gens, plants, at_slack[rows])
    tables = list(usual)
    for k, own in enumerate(assign_roles(gens, plants, take_rows(running, rows), share)):
        if (own != usual[k]).any():
            tables[k] = own_rows(usual[k], len(changed))
            tables[k][rows] = own
    return Roles(*tables)


def island_numbers(reference: Ints, shape: tuple[int, ...]) -> Ints:
    """A number for each island of each row, from items' reference buses that broadcast to `shape`.

    Items without supply count towards the island of bus 0, so their values must be zero.
    """
    buses = np.maximum(reference, 0)
    rank = np.cumsum(np.bincount(buses.ravel(), minlength=1) > 0)
    rows = np.arange(math.prod(shape[:-1])).reshape(*shape[:-1], 1)
    return np.asarray(rows * rank[-1] + rank[buses])


def island_totals(island: Ints, values: Floats | Bools) -> Floats:
    """For each item, the sum of the values in its island."""
    return np.asarray(np.bincount(island.ravel(), values.ravel()), float)[island]


def share_slack(
    net: Network, plants: Plants, topology: BatchTopology, weights: Floats | None
) -> tuple[Roles, Balance | None]:
    """The generators at a slack bus balance, unless its island has weights."""
    gens, running = net.gens, topology.running
    at_slack = _at_slack(gens, topology)
    share = _at_one_bus(gens, plants, at_slack)
    if weights is None:
        return assign_roles(gens, plants, running, share), None

    weight, reference = np.broadcast_arrays(weights * running, topology.reference[:, gens.bus])
    share = own_rows(share, len(weight))
    island_weight = island_totals(island_numbers(reference, weight.shape), weight)
    np.divide(weight, island_weight, out=share, where=island_weight > 0)
    bus_share = np.zeros((len(share), net.n_bus))
    bus_share[:, plants.bus] = plants.total(share)
    return assign_roles(gens, plants, running, share), Balance(topology.reference, bus_share)
