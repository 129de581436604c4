"""What an optimal power flow may move on a grid, and how far. No objective plays a part here."""

from typing import NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, CaseWarning, warn
from sable.grid.criteria import USUAL_BAND, has_voltage_limits
from sable.grid.dc_lines import as_scheduled, delivered
from sable.grid.names import Names
from sable.grid.network import Network
from sable.grid.tables import GeneratorKind
from sable.optimum.facets import Facets, facets_of
from sable.optimum.formulation import keeps_power, kept_voltages


class FreeDcLines(NamedTuple):
    """The DC lines whose flow can be chosen."""

    sender: Ints
    receiver: Ints
    loss: Floats
    """(3, n): as `dc_lines.delivered` takes it."""


class Freedom(NamedTuple):
    low: Floats
    """(n_gen, 2): the least pg and qg. A compensator's qg is that at a voltage of 1."""
    high: Floats
    scheduled: Bools
    """(n_gen, 2): what is not chosen, and stays at a scenario's `pg` or `qg`."""
    q_per_p: Floats
    """(n_gen,): where this is not 0, qg is its only allowed value plus this much of pg."""
    vm_power: Ints
    """(n_gen,): qg varies with Vm to this power."""
    keeps_voltage: Bools
    """(n_gen,): while it runs, its bus stays at a scenario's `vg`, whatever the band."""
    band: Floats
    """(2, n_bus)"""
    facets: Facets
    links: FreeDcLines

    @property
    def movable(self) -> Bools:
        """(n_gen, 2)"""
        return np.asarray((self.low < self.high) & ~self.scheduled)


def freedom_of(net: Network) -> Freedom:
    refuse_unposed(net, net.rules.unposed)
    if net.inverters.n_rows:
        warn(
            f"an optimum does not follow the curves of the inverters of {net.name}, but treats "
            "them as other generators; check its dispatch in a power flow with controls=True",
            CaseWarning,
        )
    gens = as_scheduled(net).gens
    low, high = np.c_[gens.pg_min, gens.qg_min], np.c_[gens.pg_max, gens.qg_max]
    if net.source_format == "pypsa":  # The slack of an island without generators has no energy.
        low[gens.kind == GeneratorKind.EQUIVALENT, 0] = 0
        high[gens.kind == GeneratorKind.EQUIVALENT, 0] = 0
    links = _links(net, low[:, 0], high[:, 0])
    _check_ranges(net, low, high)
    scheduled = (low == high) & (low == np.c_[gens.pg, gens.qg]) | _left_to_schedule(net, links)
    q_per_p = np.zeros(net.n_gen)
    _tie_dispatchable_loads(net, low, high, q_per_p)
    is_chosen = gens.on & ~scheduled.any(axis=1) & (q_per_p == 0)
    facets = facets_of(net, low, high, q_per_p, is_chosen)
    scheduled[q_per_p != 0, 1] = False

    is_set = gens.on & ~scheduled[:, 1]
    vm_power = is_set * gens.vm_power
    keeps_voltage = gens.on & gens.regulates & np.isfinite(kept_voltages(net))[gens.bus]
    if gens.keeps_set_points is not None:
        keeps_voltage &= gens.keeps_set_points
    band = _band(net, is_set)
    return Freedom(low, high, scheduled, q_per_p, vm_power, keeps_voltage, band, facets, links)


def refuse_unposed(net: Network, unposed: tuple[str, ...]) -> None:
    if unposed:
        raise CaseError(
            f"{net.name} has parts that the optimal power flow does not model: "
            f"{'; '.join(unposed)}. To solve without them, take them out of the source"
        )


def _check_ranges(net: Network, low: Floats, high: Floats) -> None:
    empty = net.gens.on[:, None] & ~((low <= high) & (low < np.inf) & (high > -np.inf))
    for gen, part in np.argwhere(empty)[:1]:
        limits = net.base_mva * low[gen, part], net.base_mva * high[gen, part]
        raise CaseError(
            f"{Names(net).generator(gen)} has the limits {limits[0]:g} to {limits[1]:g} "
            f"{('MW', 'MVAr')[part]}, which leave it no output"
        )


def _left_to_schedule(net: Network, links: FreeDcLines) -> Bools:
    """(n_gen, 2): what the source does not let an optimiser choose, whatever its limits."""
    gens = net.gens
    p = gens.kind == GeneratorKind.DC_TERMINAL
    p[links.sender] = p[links.receiver] = False
    is_injection = gens.kind != GeneratorKind.GENERATOR
    if gens.keeps_set_points is None:
        is_injection |= np.isinf(gens.qg_min) & np.isinf(gens.qg_max)
    else:
        is_injection[:] = False  # Such a source holds them by their limits.
        p |= keeps_power(net)
    return np.column_stack([p, is_injection & ~gens.can_be_slack])


def _links(net: Network, low: Floats, high: Floats) -> FreeDcLines:
    """This also gives the ends of these lines their ranges of pg, in `low` and `high`."""
    lines, gens = net.dc_lines, net.gens
    is_free = (lines.p_min < lines.p_max) & lines.has_known_losses & gens.on[lines.gens].all(axis=1)
    lines = lines.take(is_free & ~lines.derives_q.any(axis=1) & (lines.droop == 0))

    # Unless one formula gives the losses in both directions, a line keeps to that of its schedule.
    probes = np.array([[-1.0], [-2.0], [-3.0]])
    drawn_back = -delivered(lines.loss.T, probes)[0]
    is_either = np.isclose(delivered(lines.reverse_loss.T, drawn_back)[0], -probes).all(axis=0)
    is_back = ~is_either & (lines.p_min < 0) & ((gens.pg[lines.from_gen] > 0) | (lines.p_max <= 0))
    least = np.where(is_either | is_back, lines.p_min, lines.p_min.clip(0))
    most = np.where(is_back, lines.p_max.clip(max=0), lines.p_max)

    # A bound on the flow holds at whichever end sends.
    low[lines.from_gen] = np.where((most >= 0) & ~is_back, -most, -np.inf)
    high[lines.to_gen] = np.where((most < 0) | is_back, most, np.inf)
    high[lines.from_gen] = np.where(least >= 0, -least, np.inf)
    low[lines.to_gen] = np.where(least < 0, least, -np.inf)
    sender, receiver = np.where(is_back, lines.gens.T[::-1], lines.gens.T)
    return FreeDcLines(sender, receiver, np.where(is_back, lines.reverse_loss.T, lines.loss.T))


def _tie_dispatchable_loads(net: Network, low: Floats, high: Floats, q_per_p: Floats) -> None:
    """MATPOWER's rule: a unit with Pmin < Pmax = 0 keeps the power factor that its limits imply.

    That takes a reactive limit of 0. With a range on both sides of 0 it is a pump, as in PGLib.
    """
    gens = net.gens
    if not net.rules.poses_as_runopf:
        return
    is_load = gens.on & (gens.kind == GeneratorKind.GENERATOR) & (low[:, 0] < 0) & (high[:, 0] == 0)
    rows = np.flatnonzero(is_load & ((low[:, 1] == 0) != (high[:, 1] == 0)))
    q_limit = low[rows, 1] + high[rows, 1]
    for gen in rows[~np.isfinite(q_limit + low[rows, 0])][:1]:
        raise CaseError(
            f"{Names(net).generator(gen)} is a dispatchable load, as its Pmax is 0. "
            "Its limits set its power factor, so they must be finite"
        )
    q_per_p[rows] = q_limit / low[rows, 0]
    low[rows, 1] = high[rows, 1] = 0


def _band(net: Network, sets_voltage: Bools) -> Floats:
    """The buses' limits. Where a unit sets the voltage, `USUAL_BAND` stands in for a missing one,
    since an optimiser would otherwise drive that voltage as far as it pleased."""
    buses, gens = net.buses, net.gens
    low = np.where(buses.vm_min > 0, buses.vm_min, 0.0)
    high = np.where(buses.vm_max > 0, buses.vm_max, np.inf)
    for bus in np.flatnonzero((low > high) & buses.in_service)[:1]:
        raise CaseError(
            f"{Names(net).bus(bus)} has the voltage limits {low[bus]:g} to {high[bus]:g}, "
            "which leave it no voltage"
        )
    at = gens.bus[sets_voltage]
    set_point = np.where(gens.regulates & (gens.held_bus == gens.bus), gens.vg, np.nan)
    usual = np.tile(np.array(USUAL_BAND)[:, None], net.n_bus)
    for seen in (set_point[sets_voltage], np.where(buses.vm > 0, buses.vm, np.nan)[at]):
        np.fmin.at(usual[0], at, seen)
        np.fmax.at(usual[1], at, seen)
    lacks_low, lacks_high = np.isin(np.arange(net.n_bus), at) & ~np.array(has_voltage_limits(net))
    low = np.where(lacks_low, np.minimum(usual[0], 0.9 * high), low)
    return np.array([low, np.where(lacks_high, np.maximum(usual[1], low + 0.1), high)])
