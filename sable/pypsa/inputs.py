"""Turn a network's time series into the arguments of `Solver.solve`."""

from typing import Any

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import InputError
from sable.formats.pypsa.components import Components, is_network
from sable.formats.pypsa.injections import Port, demand, generation, ports_of
from sable.formats.pypsa.network import parts_of
from sable.grid.network import Network
from sable.grid.origin import Origin, with_origin
from sable.pypsa.outputs import elements_of


def scenarios(grid: Network, network: Any, snapshots: Any = None) -> dict[str, Floats]:
    """Keywords for `solver.solve(**...)`, with one scenario for each snapshot.

    `grid` is what `sable.load(network)` returned. The set points are read from `network` as it is
    now. `snapshots` chooses some of them by label. The arrays carry those labels on to `results`
    and to a study.
    """
    elements_of(grid, "buses")
    if not is_network(network):
        raise InputError(f"expected a PyPSA network, not {type(network).__name__}")
    chosen = _positions(network.snapshots, snapshots)
    parts = parts_of(network, chosen)
    ports = ports_of(parts)
    _check_same_components(grid, parts, ports)
    arrays = {}
    for power in "pq":
        arrays[power + "d"] = demand(parts, f"{power}_set") / grid.base_mva
        own = generation(ports, f"{power}_set") / grid.base_mva
        arrays[power + "g"] = np.pad(own, [(0, 0), (0, grid.n_gen - own.shape[1])])
    arrays["vg"] = parts["buses"].over_time("v_mag_pu_set", 1)[:, grid.gens.bus]
    arrays["pd"] = np.broadcast_to(arrays["pd"], (len(chosen), grid.n_bus)).copy()
    transformers = parts["transformers"]
    if (turning := transformers.varies("phase_shift")).any():
        arrays["shift"] = np.tile(grid.shift, (len(chosen), 1))
        degrees = transformers.over_time("phase_shift", 0)[:, turning]
        arrays["shift"][:, grid.elements["transformers"].row[turning]] = np.deg2rad(degrees)
    return with_origin(arrays, Origin(network.snapshots[chosen]))


def _positions(known: Any, snapshots: Any) -> Ints:
    if snapshots is None:
        return np.arange(len(known))
    is_one = isinstance(snapshots, str | tuple) or not np.iterable(snapshots)
    wanted = [snapshots] if is_one else list(snapshots)
    if not wanted:
        raise InputError("snapshots is empty")
    every, places = np.arange(len(known)), []
    for label in wanted:
        try:
            places.append(np.atleast_1d(every[known.get_loc(label)]))
        except (KeyError, TypeError):
            raise InputError(f"the network has no snapshot {label!r}") from None
    return np.concatenate(places)


def _check_same_components(grid: Network, parts: dict[str, Components], ports: list[Port]) -> None:
    differing = [
        kind
        for kind, elements in grid.elements.items()
        if not np.array_equal(elements.index, parts[kind].names)
    ]
    bus = np.concatenate([port.bus for port in ports])
    if not differing and not np.array_equal(bus, grid.gens.bus[: len(bus)]):
        differing = ["generators or links"]
    if differing:
        raise InputError(f"the network's {differing[0]} are not the grid's; load it again")
