"""Which of a grid's inputs can change a result."""

from collections.abc import Sequence

import numpy as np

from sable.arrays import Bools
from sable.grid.network import Network
from sable.grid.plants import plants_of
from sable.grid.tables import BusKind

WHY_NONE = {
    **dict.fromkeys(("pd", "qd", "gs", "bs"), "the bus has no supply"),
    "pg": "the generator is out of service",
    "qg": "the generator is out of service, or holds a voltage",
    "vg": "a bus's voltage is held only by its last running generator, and never on a PQ bus",
    **dict.fromkeys(
        ("r", "x", "b", "g", "tap", "tap_to", "shift"), "the branch is open, and nothing closes it"
    ),
    "closed": "the branch ends at an isolated bus",
}


def effective(net: Network, switched: Sequence[int] = ()) -> dict[str, Bools]:
    """For each input, the columns that count. Scenarios may close the branches in `switched`."""
    gens, supplied = net.gens, np.asarray(net.buses.kind != BusKind.ISOLATED)
    holds = plants_of(gens.bus).first((gens.on & gens.regulates)[None], from_end=True)[0]
    closable = supplied[net.branches.from_bus] & supplied[net.branches.to_bus]
    carrying = net.branches.on | (closable & np.isin(np.arange(net.n_branch), switched))
    return {
        **dict.fromkeys(("pd", "qd", "gs", "bs"), supplied),
        **{"pg": gens.on, "qg": gens.on & ~gens.regulates, "vg": holds, "closed": closable},
        **dict.fromkeys(("r", "x", "b", "g", "tap", "tap_to", "shift"), carrying),
    }
