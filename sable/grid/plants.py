"""From generators to their buses and back. A plant is a bus that has a generator row.

`schedule` and `outputs` use only indexing and arithmetic, so with the tables moved beside the
data they serve NumPy, CuPy and torch alike.
"""

from typing import NamedTuple

import numpy as np

from sable.arrays import Array, Bools, Floats, Ints
from sable.errors import CaseError
from sable.grid.tables import Generators
from sable.jit import as_argument, compiled
from sable.physics import EPSILON

_MASK = np.int16


class BesideSlack(NamedTuple):
    """(n_gen,) float tables for the generators whose excess reactive power a slack takes."""

    low: Array
    """0 where `has_low` is."""
    high: Array
    has_low: Array
    has_high: Array
    is_slack: Array


def _beside_slack(gens: Generators) -> BesideSlack | None:
    """A slack's bus never reaches a limit, but the other generators there can."""
    if gens.is_slack is None:
        return None
    holding = gens.on & gens.regulates
    beside = holding & ~gens.is_slack & np.isin(gens.bus, gens.bus[holding & gens.is_slack])
    limited = beside & np.isfinite(gens.enforced_q)
    if not limited.any():
        return None
    (low, high), (has_low, has_high) = np.where(limited, gens.enforced_q, 0), limited.astype(float)
    return BesideSlack(low, high, has_low, has_high, gens.is_slack.astype(float))


def _fixed_range(gens: Generators, bus_ids: Ints, curved: Bools) -> Floats:
    """It counts only for generators that hold no voltage."""
    low, high = gens.enforced_q
    for row in np.flatnonzero(gens.on & ((low > high) | (low == np.inf) | (high == -np.inf)))[:1]:
        raise CaseError(
            f"generator {row + 1} (at bus {bus_ids[gens.bus[row]]}) has no reactive output "
            "between its Qmin and Qmax, so q_limits cannot be enforced"
        )
    return np.where(gens.on & ~gens.regulates & ~curved, [low, high], [[-np.inf], [np.inf]])


class Plants(NamedTuple):
    bus: Array
    """(n_plant,)"""
    of_gen: Array
    """(n_gen,): each generator's plant."""
    ranks: tuple[Array, ...]
    """Every plant's first generator, then the second of those that have one, and so on."""
    beside_slack: BesideSlack | None = None
    """Given if reactive limits are enforced and any generator needs it."""
    fixed_range: Array | None = None
    """(2, n_gen): what the input `qg` is clipped to, if reactive limits are enforced."""

    def within_limits(self, gens: Generators, bus_ids: Ints, curved: Bools) -> "Plants":
        """With the reactive limits that need no control, as they change no bus's type.

        The generators that are `curved` keep to their capability curves instead.
        """
        fixed_range = _fixed_range(gens, bus_ids, curved)
        return self._replace(beside_slack=_beside_slack(gens), fixed_range=fixed_range)

    def fixed_output(self, qg: Array) -> Array:
        """The reactive power of generators that hold no voltage, for this input."""
        limits = self.fixed_range
        return qg if limits is None else qg.clip(limits[0], limits[1])

    def total(self, values: Array) -> Array:
        """(..., n_gen) -> (..., n_plant), summed in a fixed order."""
        is_host = type(values) is np.ndarray  # NumPy's `take` is far quicker than its indexing.
        total = values.take(self.ranks[0], axis=-1) if is_host else values[..., self.ranks[0]]
        for gens in self.ranks[1:]:
            total[..., self.of_gen[gens]] += values[..., gens]
        return total

    def counted_total(self, values: Array, counts: Array) -> Array:
        """The `total` of (1|B, n_gen) values times one of the `Roles` that hold 0 or 1."""
        if (
            type(counts) is not np.ndarray
            or counts.dtype != _MASK
            or type(values) is not np.ndarray
        ):
            return self.total(values * counts)
        total = np.zeros((max(len(values), len(counts)), len(self.bus)))
        _add_counted(
            as_argument(values),
            as_argument(counts, _MASK),
            as_argument(self.of_gen, np.int64),
            total,
        )
        return total

    def first(self, chosen: Bools, from_end: bool = False) -> Bools:
        """Keep only the first chosen generator of each plant, in a (B, n_gen) mask."""
        first, taken = np.empty(chosen.shape, bool), np.empty(len(self.bus), bool)
        _mark_first(
            as_argument(chosen, bool), as_argument(self.of_gen, np.int64), from_end, taken, first
        )
        return first


@compiled
def _mark_first(chosen: Bools, plant: Ints, from_end: bool, taken: Bools, first: Bools) -> None:
    for row in range(len(chosen)):
        for k in range(len(taken)):
            taken[k] = False
        for k in range(len(plant)):
            gen = np.uint64(len(plant) - 1 - k if from_end else k)
            first[row, gen] = chosen[row, gen] > taken[np.uint64(plant[gen])]
            taken[np.uint64(plant[gen])] |= chosen[row, gen]


@compiled
def _add_counted(values: Floats, counts: Ints, plant: Ints, total: Floats) -> None:
    for row in range(len(total)):
        own, count, sums = values[row % len(values)], counts[row % len(counts)], total[row]
        for gen in range(len(plant)):
            sums[np.uint64(plant[gen])] += own[gen] * count[gen]


def plants_of(gen_bus: Ints) -> Plants:
    bus, of_gen, counts = np.unique(gen_bus, return_inverse=True, return_counts=True)
    by_plant = np.argsort(of_gen, kind="stable")
    firsts = np.cumsum(counts) - counts
    ranks = tuple(by_plant[firsts[counts > rank] + rank] for rank in range(counts.max(initial=0)))
    return Plants(bus, of_gen, ranks)


class Roles(NamedTuple):
    """What each generator does: tables of shape (1|B, n_gen).

    They hold floats. Masks that differ by scenario hold small integers, which take less room.
    """

    running: Array
    regulating: Array
    sets_voltage: Array
    p_share: Array
    """Its share of the active power that its plant gives beyond the schedule."""
    q_min: Array
    """Its reactive range where it shares a plant, with 0 for an infinite limit."""
    q_max: Array
    no_q_min: Array
    no_q_max: Array


def assign_roles(
    gens: Generators, plants: Plants, running: Bools, p_weight: Floats, heirs: Bools | None = None
) -> Roles:
    """`p_weight` (1|B, n_gen) says how a plant's generators share its extra active power.

    `heirs` replace a lost slack, and so hold their voltage even if they usually do not.
    """
    regulating = running & (gens.regulates if heirs is None else gens.regulates | heirs)
    last = plants.first(regulating, from_end=True)
    sharing = regulating & ~(last & plants.first(regulating))
    plant_weight = plants.total(p_weight)[:, plants.of_gen]
    limits = (gens.qg_min, gens.qg_max) if gens.q_sharing is None else gens.q_sharing.T

    def as_numbers(mask: Bools) -> Array:
        return mask.astype(float if len(mask) == 1 else _MASK)

    is_shared = sharing[:1] if (sharing == sharing[:1]).all() else sharing
    no_limit = [is_shared & np.isinf(x) if np.isinf(x).any() else np.isinf(x)[None] for x in limits]
    tables = (
        *map(as_numbers, (running, regulating, last)),
        p_weight / np.where(plant_weight > 0, plant_weight, 1),
        *(is_shared * np.where(np.isfinite(limit), limit, 0) for limit in limits),
        *map(as_numbers, no_limit),
    )
    return Roles._make(tables)


def schedule(
    plants: Plants, roles: Roles, pg: Array, qg: Array, vg: Array
) -> tuple[Array, Array, Array]:
    """Each plant's active power, fixed reactive power and voltage set point."""
    return (
        plants.counted_total(pg, roles.running),
        plants.counted_total(plants.fixed_output(qg), roles.running - roles.regulating),
        plants.counted_total(vg - 1, roles.sets_voltage) + 1,  # It is 1 where no unit sets it.
    )


def active_outputs(plants: Plants, roles: Roles, pg: Array, extra_p: Array) -> Array:
    """(B, n_gen), from the schedule and each plant's power beyond it."""
    return pg * roles.running + extra_p[:, plants.of_gen] * roles.p_share


def reactive_outputs(plants: Plants, roles: Roles, qg: Array, extra_q: Array) -> Array:
    """(B, n_gen): MATPOWER's sharing, which puts all at the same fraction of their range."""

    def over_plant(values: Array) -> Array:
        return plants.total(values)[:, plants.of_gen]

    fixed = qg * (roles.running - roles.regulating)
    q = extra_q[:, plants.of_gen]
    is_known = type(roles.regulating) is np.ndarray and len(roles.regulating) == 1
    if len(plants.ranks) == 1 or (is_known and plants.total(roles.regulating).max() <= 1):
        return fixed + q * roles.regulating
    stand_in = abs(q) + over_plant(abs(roles.q_min) + abs(roles.q_max))  # for an infinite limit
    low, high = roles.q_min - roles.no_q_min * stand_in, roles.q_max + roles.no_q_max * stand_in
    middle, span = (low + high) * 0.5, high - low  # from the middle, a vast range loses no digits
    plant_span = over_plant(span)
    no_range = abs(plant_span) < 10 * EPSILON
    weight = span * ~no_range + roles.regulating * no_range
    plant_weight = over_plant(weight)
    shared = middle + (q - over_plant(middle)) * (weight / (plant_weight + (plant_weight == 0)))
    limits = plants.beside_slack
    if limits is None:
        return fixed + shared
    slack = roles.regulating * limits.is_slack
    slacks = over_plant(slack)
    above = (shared - limits.high) * (limits.has_high * (shared > limits.high))
    below = (shared - limits.low) * (limits.has_low * (shared < limits.low))
    excess = (above + below) * (roles.regulating * (slacks > 0))
    return fixed + shared - excess + over_plant(excess) * (slack / (slacks + (slacks == 0)))
