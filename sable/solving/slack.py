"""Who makes up the difference between the schedule and the load with its losses."""

import math
from typing import Any

import numpy as np

from sable.arrays import Bools, Floats, Ints, own_rows, take_rows
from sable.backends.seam import Balance
from sable.errors import InputError
from sable.grid.network import Network
from sable.grid.plants import Plants, Roles, assign_roles
from sable.grid.tables import USUAL_DROOP, BusKind, GeneratorKind, Generators
from sable.solving.topology import BatchTopology

# OpenLoadFlow takes a larger Pmax for a placeholder, and gives that unit no share.
_HIGHEST_PLAUSIBLE_MW = 10_000


def slack_weights(net: Network, option: Any) -> Floats | None:
    """Check `distributed_slack` and give one weight for each generator."""
    if option is None:
        return None
    expected = f'distributed_slack must be "pmax" or {net.n_gen} weights, one for each generator'
    try:
        by_size = isinstance(option, str) and option == "pmax"
        weights = sizes(net.gens, net.gens.pg_max) if by_size else np.array(option, float)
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


def sizes(gens: Generators, pg_max: Floats) -> Floats:
    """Pmax, except for units that the file excludes, fixed injections, SVCs and DC lines."""
    fixed = ~gens.regulates & (gens.pg_min == pg_max)
    fixed |= ~np.isin(gens.kind, (GeneratorKind.GENERATOR, GeneratorKind.EQUIVALENT))
    fixed |= ~gens.participates
    return np.where(fixed, 0, np.fmax(pg_max, 0))


def source_weights(net: Network) -> Floats | None:
    """The source's own weights, or else OpenLoadFlow's. None if no running generator has one."""
    gens, weights = net.gens, net.gens.slack_weight
    if weights is None:
        plausible = gens.pg_max * net.base_mva <= _HIGHEST_PLAUSIBLE_MW
        weights = sizes(gens, np.where(plausible, gens.pg_max, 0)) * USUAL_DROOP / gens.droop
    return slack_weights(net, weights) if weights[gens.on].any() else None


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


def _at_slack(gens: Generators, plants: Plants, topology: BatchTopology) -> Bools:
    is_slack = topology.kind.take(gens.bus, axis=1) == BusKind.SLACK.value
    able, heirs = gens.can_be_slack, topology.heirs
    if heirs is not None:
        able = np.where(plants.total(heirs)[:, plants.of_gen], heirs, able)
    return np.asarray(topology.running & able & is_slack)


def slack_units(gens: Generators, plants: Plants, topology: BatchTopology) -> Floats:
    """(1|B, n_gen): each unit's part of what its bus gives as a single slack."""
    return _shared(gens, plants, _at_slack(gens, plants, topology))


def _shared(gens: Generators, plants: Plants, at_slack: Bools) -> Floats:
    """`_at_one_bus`, with one row if every scenario has the same units at its slacks."""
    is_alike = len(at_slack) and (at_slack == at_slack[:1]).all()
    return _at_one_bus(gens, plants, at_slack[:1] if is_alike else at_slack)


def changed_roles(
    gens: Generators, plants: Plants, topology: BatchTopology, intact: BatchTopology, usual: Roles
) -> Roles:
    """As `share_slack` without weights, from the `usual` roles in the `intact` grid.

    Most outages change no role, and most others only a few tables. The rest keep their one row.
    """
    running, at_slack = topology.running, _at_slack(gens, plants, topology)
    changed = (running != intact.running) | (at_slack != _at_slack(gens, plants, intact))
    rows = np.flatnonzero(changed.any(axis=1))
    if not len(rows):
        return usual
    if len(rows) == len(changed):
        return assign_roles(gens, plants, running, _shared(gens, plants, at_slack), topology.heirs)
    share, tables = _shared(gens, plants, at_slack[rows]), list(usual)
    heirs = take_rows(topology.heirs, rows)
    for k, own in enumerate(assign_roles(gens, plants, take_rows(running, rows), share, heirs)):
        if (own != usual[k]).any():
            tables[k] = own_rows(usual[k].astype(own.dtype), len(changed))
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


def totals_at(labels: Ints, values: Floats | Bools, wanted: Ints) -> Floats:
    """For each of the `wanted` labels, the sum of the values that have it in the same row.

    All three have one row or a row for each scenario. Labels are buses, or -1 for none.
    """
    size, width = max(map(len, (labels, values, wanted))), max(labels.max(), wanted.max()) + 2
    first = width * np.arange(size)[:, None] + 1
    places = first + labels
    sums = np.bincount(places.ravel(), np.broadcast_to(values, places.shape).ravel(), size * width)
    return np.asarray(sums[first + wanted], float)


def share_slack(
    net: Network, plants: Plants, topology: BatchTopology, weights: Floats | None
) -> tuple[Roles, Balance | None]:
    """The generators at a slack bus balance, unless its island has weights."""
    gens, running = net.gens, topology.running
    share = slack_units(gens, plants, topology)
    if weights is None:
        return assign_roles(gens, plants, running, share, topology.heirs), None

    weight, reference = np.broadcast_arrays(weights * running, topology.reference[:, gens.bus])
    share = own_rows(share, len(weight))
    island_weight = island_totals(island_numbers(reference, weight.shape), weight)
    # With the weights as they are, an outage changes no other plant's roles, not even by rounding.
    np.copyto(share, weight, where=island_weight > 0)
    roles = assign_roles(gens, plants, running, share, topology.heirs)
    np.divide(weight, island_weight, out=share, where=island_weight > 0)
    bus_share = np.zeros((len(share), net.n_bus))
    bus_share[:, plants.bus] = plants.total(share)
    return roles, Balance(topology.reference, bus_share)
