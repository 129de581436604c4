"""Which units take a share of an island's imbalance in a scenario, and within which limits."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, namespace, on_device, one_row_if_alike, to_host
from sable.grid.inverters import is_inverter
from sable.grid.network import Network
from sable.grid.plants import Plants
from sable.grid.tables import GeneratorKind
from sable.solving.busbars import present_in
from sable.solving.inputs import Inputs
from sable.solving.options import Options
from sable.solving.rows import fetched, placed
from sable.solving.slack import sizes, slack_units, totals_at
from sable.solving.topology import BatchTopology

# A unit that is scheduled below this many MW is idle, as in OpenLoadFlow.
IDLE_MW = 1e-4

# No pump draws this much. Such a Pmin is a placeholder, for a unit that stands for an export.
_NO_PUMP_MW = 9000

# Beside another unit's weight, a weight scaled by this is lost in rounding. Its unit therefore
# moves only once the others are at their limits.
_LAST_RESORT = 1e-20

DISPATCH = ("pg", "pg_min", "pg_max")
"""The inputs that decide what a unit can do."""


class Shares(NamedTuple):
    """Each unit gives clip(pg + weight·κ, low, high). All are (1|B, n_gen), on the host."""

    weight: Floats
    """An island without any is balanced by its slack alone."""
    low: Floats
    high: Floats

    @property
    def limited(self) -> Bools:
        """(1|B,): the scenarios in which a unit may reach a limit."""
        bounded = np.isfinite(self.low) | np.isfinite(self.high)
        return np.asarray((bounded & (self.weight > 0)).any(axis=1))


class UnitRules:
    """The rules by which one grid's units balance it, under a solver's options."""

    def __init__(self, net: Network, options: Options, plants: Plants, intact: BatchTopology):
        self._net, self._options, self._plants, self._intact = net, options, plants, intact
        self._idle = IDLE_MW / net.base_mva
        self.usual_slacks = slack_units(net.gens, plants, intact) > 0
        """(1, n_gen): the units that balance the intact grid if nobody shares."""
        self._external = self.usual_slacks & net.rules.slack_takes_outages
        """These stand for a larger grid, and have no schedule."""
        self.usual: Shares | None = None
        """The shares in the case itself."""
        if options.distributed_slack is not None:
            sharing = intact.running & (self.able({}).weight > 0)
            self._in_shared_island = self._in_island(intact, sharing)
            self.usual = self._always_shared(intact, {})

    def schedule(self, inputs: Inputs, name: str = "pg") -> Floats:
        """(1|B, n_gen): one of the inputs of `DISPATCH`, on the host."""
        values = inputs[name] if name in inputs else getattr(self._net.gens, name)[None]
        return to_host(values)

    def able(self, inputs: Inputs) -> Shares:
        """What each unit would offer if it ran, and if its island shared."""
        gens, options = self._net.gens, self._options
        pg, low, high = (self.schedule(inputs, name) for name in DISPATCH)
        low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN is no limit either
        if options.distributed_slack is None:
            # A unit without a Pmax counts as large enough for the whole load.
            weight = sizes(gens, np.where(high < np.inf, high, abs(self._net.pd).sum() or 1.0))
        else:
            weight = options.distributed_slack[None]
        if options.controls and self._net.inverters.n_rows:  # Their curves decide what they give.
            weight = weight * ~is_inverter(self._net)
        if not options.p_limits and "pg_min" in inputs and "pg_max" in inputs:
            # A scenario can hold a unit at its schedule, even where limits do not count.
            weight = weight * ~((low == pg) & (high == pg) & (gens.pg_min < gens.pg_max))
        if options.unit_rules:
            low, high = (
                np.fmax(low, gens.target_range[:, 0]),
                np.fmin(high, gens.target_range[:, 1]),
            )
            willing = (pg > self._idle) | self._external
            may_absorb = self.usual_slacks
            if self._net.rules.p_limits:
                # OpenLoadFlow leaves a unit outside its range alone, and changes no unit's sign.
                may_absorb = (pg < -self._idle) & (low * self._net.base_mva <= -_NO_PUMP_MW)
                willing = (
                    (willing | may_absorb) & (low - self._idle < pg) & (pg < high + self._idle)
                )
                # A unit that the network leaves idle keeps to whatever a scenario gives it.
                willing = willing & (abs(gens.pg) > self._idle)
                may_absorb = one_row_if_alike(may_absorb)
                high = np.where(may_absorb, high.clip(max=0), high)
            weight = weight * one_row_if_alike(willing)
            low = np.where(may_absorb, low, low.clip(min=0))
        if options.distributed_slack is None:  # An outage drives no unit further beyond a limit.
            low, high = np.minimum(low, pg), np.maximum(high, pg)
        return Shares(weight, low, high)

    def reach(self, on: Bools, inputs: Inputs) -> tuple[Floats, Floats]:
        """(1|B, n_gen): the least and the most that each would give, if these units ran."""
        weight, low, high = self.able(inputs)
        pg, takes_part = self.schedule(inputs), weight > 0
        least, most = (np.where(on, np.where(takes_part, each, pg), 0) for each in (low, high))
        return least, most

    def shares(
        self, topology: BatchTopology, inputs: Inputs, trips_load: Bools | None = None
    ) -> Shares | None:
        """None if every slack balances alone. `trips_load` is as for `prepare`."""
        options = self._options
        if self.usual is not None:
            as_in_case = topology.keeps_generators and inputs.keys().isdisjoint(DISPATCH)
            return self.usual if as_in_case else self._always_shared(topology, inputs)
        if options.share_outages:
            trips_load = np.zeros(1, bool) if trips_load is None else trips_load
            if topology.keeps_generators and not trips_load.any():
                return None
            loses_load, drawn = self._loads(topology, inputs)
            loses = self._loses_units(topology, inputs) | loses_load | trips_load
            return self._after_a_loss(topology, inputs, loses, drawn) if loses.any() else None
        if options.unit_rules and not topology.keeps_generators:
            return self._behind_new_slacks(topology, inputs)
        return None

    def is_usual(self, shares: Shares | None) -> bool:
        """Whether the weights are the case's."""
        if shares is None or self.usual is None:
            return shares is self.usual
        return shares is self.usual or np.array_equal(shares.weight, self.usual.weight)

    def needs_control(self, shares: Shares | None) -> bool:
        """Whether `ActiveLimits` must carry them, as they have limits or follow the schedule."""
        options = self._options
        if options.distributed_slack is None or options.p_limits:
            return shares is not None
        return options.unit_rules and not self.is_usual(shares)

    def _loses_units(self, topology: BatchTopology, inputs: Inputs) -> Bools:
        """(1|B,): whether a scenario's outages take a unit's output or a slack."""
        if topology.keeps_generators:
            return np.zeros(1, bool)
        giving = (abs(self.schedule(inputs)) > self._idle) | self.usual_slacks
        lost_units = self._intact.running & ~topology.running & giving
        if topology.busbar is not None:  # A unit that has only changed its busbar is not lost.
            lost_units = lost_units & present_in(self._net, topology.busbar, "generator")
        return np.asarray(lost_units.any(axis=1))

    def _loads(self, topology: BatchTopology, inputs: Inputs) -> tuple[Bools, Floats]:
        """(1|B,) each: whether any load is cut off, and the sum of those that are supplied."""
        pd, energised = inputs.get("pd", self._net.pd[None]), topology.energised
        lost = self._intact.energised & ~energised
        if on_device(pd):
            energised, lost = placed(pd, (energised, lost))
        drawn = namespace(pd).where(energised, pd, 0).sum(axis=1)
        return fetched(((lost & (pd != 0)).any(axis=1), drawn))

    def _always_shared(self, topology: BatchTopology, inputs: Inputs) -> Shares:
        weight, low, high = self.able(inputs)
        shares = Shares(weight * topology.running, low, high)
        if not self._options.p_limits:
            return _without_limits(shares.weight)
        if self._options.unit_rules:
            return self._or_nobody(topology, inputs, shares, self._in_shared_island)
        return shares

    def _after_a_loss(
        self, topology: BatchTopology, inputs: Inputs, loses: Bools, drawn: Floats
    ) -> Shares:
        """All units share by their sizes. A slack that has no share is the last resort."""
        weight, low, high = self.able(inputs)
        slack = self.usual_slacks & topology.running
        weight = weight * topology.running
        others = self._in_island(topology, (weight > 0) & ~slack)
        weight = np.where(slack & (weight == 0), _LAST_RESORT, weight) * loses[:, None]
        if not self._options.p_limits:
            return _without_limits(weight)

        # The slack of a feeder stands for the grid above it, and its limits are often left blank.
        pg, pg_min, pg_max = (self.schedule(inputs, name) for name in DISPATCH)
        is_blank = slack & ((pg_max <= 0) | (self._net.gens.kind == GeneratorKind.EQUIVALENT))
        # Other units that are at their Pmin must not turn a small loss of load into a failure.
        least = np.where(topology.running, np.where(weight > 0, low, pg), 0).sum(axis=1)
        has_no_room = (least > drawn)[:, None]
        takes_surplus = is_blank | (slack & ((pg < pg_min) | ~others | has_no_room))
        low, high = np.where(takes_surplus, -np.inf, low), np.where(is_blank, np.inf, high)
        return self._or_nobody(topology, inputs, Shares(weight, low, high), loses[:, None])

    def _behind_new_slacks(self, topology: BatchTopology, inputs: Inputs) -> Shares | None:
        """A unit that replaces a slack goes as far as its limits, and the others share the rest."""
        if not (self.usual_slacks & ~topology.running).any():
            return None
        is_new = (slack_units(self._net.gens, self._plants, topology) > 0) & ~self.usual_slacks
        if not is_new.any():
            return None
        weight, low, high = self.able(inputs)
        sharing = topology.running & self._in_island(topology, is_new)
        weight = weight * sharing * np.where(is_new, 1, _LAST_RESORT)
        return self._or_nobody(topology, inputs, Shares(weight, low, high), sharing)

    def _or_nobody(
        self, topology: BatchTopology, inputs: Inputs, shares: Shares, sharing: Bools
    ) -> Shares:
        """Where `sharing` islands have no unit with a share, hold their slacks to the schedule.

        Such a slack still balances the power flow, which then shows by how much that fails.
        """
        alone = sharing & topology.running & ~self._in_island(topology, shares.weight > 0)
        if not alone.any():
            return shares
        alone = alone & (slack_units(self._net.gens, self._plants, topology) > 0)
        pg = self.schedule(inputs)
        return Shares(shares.weight + alone, *(np.where(alone, pg, each) for each in shares[1:]))

    def _in_island(self, topology: BatchTopology, chosen: Bools) -> Bools:
        """(1|B, n_gen): whether a unit's island has any of the chosen running ones."""
        reference = topology.reference[:, self._net.gens.bus]
        return totals_at(reference, chosen, reference) > 0


def _without_limits(weight: Floats) -> Shares:
    endless = np.full((1, weight.shape[1]), np.inf)
    return Shares(weight, -endless, endless)
