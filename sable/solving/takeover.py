"""Who holds the angle when outages take an island's slack, or part it from most of the island."""

import numpy as np

from sable.arrays import Bools, Floats, Ints, own_rows, take_rows
from sable.grid.connectivity import best_in_each
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.solving.inputs import Inputs
from sable.solving.model import Model
from sable.solving.rows import fetched, take_each
from sable.solving.shares import DISPATCH
from sable.solving.slack import totals_at
from sable.solving.topology import BatchTopology

_SPARE = 1e-9  # for the rounding of sums, per unit


def may_replace_slack(net: Network) -> bool:
    """A pandapower net has only the slacks that it names."""
    return net.gens.is_slack is None or net.rules.replaces_named_slack


def find_heirs(
    model: Model, topology: BatchTopology, closed: Bools | None, inputs: Inputs
) -> Bools | None:
    """`BatchTopology.heirs`, from the topology in which only the case's slacks supply buses.

    The largest part that its own units can carry gets a new slack, if it is larger than all that
    is left of its island. Parts are measured by their buses, and then by their load.
    """
    net = model.net
    if topology.keeps_buses or not may_replace_slack(net):
        return None
    in_need = _loses_half_an_island(model, topology)
    if not in_need.any():
        return None
    names = ("pd", *DISPATCH)
    given = {"pd": net.pd[None]} | {name: inputs[name] for name in names if name in inputs}
    size = max(len(in_need), *map(len, given.values()))
    rows = np.flatnonzero(np.broadcast_to(in_need, size))
    topology = take_each(topology, rows)
    part = model.topologies.parts(topology, take_rows(closed, rows))
    heirs = np.zeros((size, net.n_gen), bool)
    given = fetched(take_each(given, rows))
    heirs[rows] = _choose(model, topology, own_rows(part, len(rows)), given)
    if not heirs.any():
        return None
    return heirs[:1] if (heirs == heirs[:1]).all() else heirs


def _loses_half_an_island(model: Model, topology: BatchTopology) -> Bools:
    """(1|B,): whether any island has lost at least half of its buses."""
    island = model.topologies.intact.reference[0]
    row, bus = np.divmod(np.flatnonzero(model.topologies.lost_buses(topology)), len(island))
    pairs, lost = np.unique(row * len(island) + island[bus], return_counts=True)
    row, reference = np.divmod(pairs, len(island))
    found = np.zeros(len(topology.kind), bool)
    counted = (island >= 0) & (model.net.buses.busbar_of < 0)  # A second busbar may be empty.
    found[row[2 * lost >= np.bincount(island[counted], minlength=len(island))[reference]]] = True
    return found


def _choose(model: Model, topology: BatchTopology, part: Ints, inputs: Inputs) -> Bools:
    """(B, n_gen). `part` (B, n_bus) is the first bus of the part that each bus is connected to."""
    net, gens, options = model.net, model.net.gens, model.options
    island, lost = model.topologies.intact.reference, ~topology.energised
    on, pg = topology.stranded, model.units.schedule(inputs)
    weight, _, high = model.units.able(inputs)
    able = on & (weight > 0)

    def in_part(values: Floats | Bools, bus: Ints | None = None) -> Floats:
        """For each unit, the sum over its part of values at all buses, or at these."""
        return totals_at(part if bus is None else part[:, bus], values, part[:, gens.bus])

    def left_of_island(values: Floats | Bools) -> Floats:
        return totals_at(island, np.where(lost, 0, values), island[:, gens.bus])

    every_bus = np.ones((1, net.n_bus))
    buses, load = in_part(every_bus), in_part(inputs["pd"])
    buses_left, load_left = left_of_island(every_bus), left_of_island(inputs["pd"])
    is_larger = (buses > buses_left) | ((buses == buses_left) & (load > load_left))

    least, most = (in_part(each, gens.bus) for each in model.units.reach(on, inputs))
    can_carry = in_part(able, gens.bus) > 0
    is_shared = options.share_outages or options.distributed_slack is not None
    if options.p_limits or not is_shared:
        can_carry = can_carry & (least <= load + _SPARE) & (load <= most + _SPARE)
    can_carry = can_carry | ~np.isfinite(load)  # The solve then says that the input is invalid.
    if not (options.unit_rules or options.p_limits):  # Any slack is then better than none.
        can_carry |= buses_left == 0

    holds_voltage = gens.regulates & np.isin(net.buses.kind[gens.bus], (BusKind.PV, BusKind.SLACK))
    fit = (gens.kind == GeneratorKind.GENERATOR) & (holds_voltage | net.rules.replaces_named_slack)
    candidates = np.flatnonzero(on & fit & is_larger & can_carry)
    room = np.nan_to_num(high - pg, nan=-np.inf)
    groups = net.n_bus * np.arange(len(part))[:, None] + island[:, gens.bus]
    merits = (buses, load, holds_voltage, able, room)
    flat = [np.broadcast_to(np.asarray(merit, float), groups.shape).ravel() for merit in merits]
    heirs = np.zeros(groups.shape, bool)
    heirs.flat[best_in_each(groups.ravel(), candidates, *flat)] = True
    return heirs
