"""A DC line that loses one terminal stops at the others too."""

from collections.abc import Callable

import numpy as np

from sable.arrays import Bools, Ints, own_rows
from sable.grid.dc_lines import DcTerminals, dc_terminals_of
from sable.grid.tables import BusKind, GeneratorKind
from sable.solving.model import Model
from sable.solving.topology import BatchTopology


def _terminals(model: Model) -> DcTerminals:
    return dc_terminals_of(model.net)


def with_dc_lines_stopped(
    model: Model, without: Callable[[Ints | None], BatchTopology], gen_outage: Ints | None
) -> BatchTopology:
    """The topology `without` these generator rows, and those that stop for the loss of others."""
    topology = without(gen_outage)
    if topology.keeps_generators:
        return topology
    terminals = model.once(_terminals)
    if not len(terminals.row):
        return topology

    # A terminal that stops may have supplied an island, from which another line starts.
    while (stops := _stopping(model, terminals, topology)).any():
        rows = np.where(stops, terminals.row, -1)
        gen_outage = rows if gen_outage is None else np.c_[own_rows(gen_outage, len(rows)), rows]
        topology = without(gen_outage)

    # A terminal makes no power, so none is lost with it.
    stranded = topology.stranded.copy()
    stranded[:, terminals.row] = False
    return topology._replace(stranded=stranded)


def _stopping(model: Model, terminals: DcTerminals, topology: BatchTopology) -> Bools:
    """(1|B, n_terminal): those that still run, and must not.

    A trip takes the whole line out. A converter whose partner is only cut off may go on with its
    reactive power, but it cannot stay an island's slack.
    """
    gens, row = model.net.gens, terminals.row
    running = topology.running[:, row]
    lost = gens.on[row] & ~running
    tripped = lost & ~topology.stranded[:, row]
    others = gens.bus[gens.on & gens.can_be_slack & (gens.kind != GeneratorKind.DC_TERMINAL)]
    is_slack = (topology.kind[:, gens.bus[row]] == BusKind.SLACK) & ~np.isin(gens.bus[row], others)
    can_stay = ~np.isnan(terminals.standby) & ~is_slack
    stops = np.where(can_stay, terminals.of_lines_with(tripped), terminals.of_lines_with(lost))
    return np.asarray(running & stops)
