"""The directions of planners' questions, each for 1 pu of power."""

from typing import Any

import numpy as np

from sable.arguments import one_of, real_number
from sable.arrays import Bools, Floats, Ints
from sable.errors import InputError, some_of
from sable.grid.criteria import watched_buses
from sable.grid.network import Network
from sable.solving.inputs import Inputs


def columns_of(net: Network, name: str, buses: Any) -> Ints:
    columns = np.ravel(net.bus_index(list(buses) if isinstance(buses, set | range) else buses))
    if not len(columns):
        raise InputError(f"{name} names no bus")
    if len(idle := columns[~watched_buses(net)[columns]]):
        raise InputError(f"{name}: bus {some_of(net.bus_ids[idle])} is not in service")
    return columns


def connection(net: Network, columns: Ints, kind: str, power_factor: float) -> Inputs:
    """A row for each bus: a new plant or load there, which draws reactive power by its factor."""
    sign = -1.0 if one_of("kind", kind, ("generation", "load")) == "generation" else 1.0
    if not 0 < abs(factor := real_number("power_factor", power_factor, least=-1)) <= 1:
        raise InputError(f"power_factor must be between -1 and 1, and not 0, but is {factor:g}")
    at_bus = np.zeros((len(columns), net.n_bus))
    at_bus[np.arange(len(columns)), columns] = 1
    return _constant_power(net, sign * at_bus, np.sqrt(1 - factor**2) / factor * at_bus)


def _constant_power(net: Network, pd: Floats, qd: Floats) -> Inputs:
    """Otherwise the new power would vary with voltage as the case's loads do."""
    if net.buses.zip_share is None:
        return {"pd": pd, "qd": qd}
    varying = np.stack([pd, qd], axis=-1)[:, :, None] * net.buses.zip_share
    return {"pd": pd, "qd": qd, "zip_load": -varying}


def region(net: Network, side: str, area: Any, buses: Any) -> Bools:
    """(n_bus,): one side of a transfer. `area` is a number or a name, or several."""
    if (area is None) == (buses is None):
        raise InputError(f"give either {side}_area or {side}_buses")
    if buses is not None:
        return np.isin(np.arange(net.n_bus), columns_of(net, f"{side}_buses", buses))
    known = {int(number): int(number) for number in net.buses.area[watched_buses(net)]}
    numbers: dict[Any, int] = {name.strip(): k for k, name in net.area_names.items() if k in known}
    numbers |= {str(number): number for number in known} | known
    wanted = list(area) if isinstance(area, list | tuple | set | np.ndarray) else [area]
    for each in wanted:
        if each not in numbers:
            raise InputError(
                f"{net.name} has no area {each!r}; it has {some_of(sorted(known), 12)}"
            )
    return np.isin(net.buses.area, [numbers[each] for each in wanted]) & watched_buses(net)


def transfer(
    net: Network, inputs: Inputs, running: Bools, source: Bools, sink: Bools, by: str
) -> tuple[Inputs, float]:
    """The direction for one scenario's `inputs`, and how far the generators can follow it.

    Generators share a rise by their room below Pmax, and a fall by that above Pmin. Loads share
    in proportion to themselves. A side with nothing of the kind takes equal parts at its buses.
    """
    if len(both := np.flatnonzero(source & sink)):
        raise InputError(f"bus {some_of(net.bus_ids[both])} is on both sides of the transfer")
    gens, pg, pd, qd = net.gens, inputs["pg"][0], inputs["pd"][0], inputs["qd"][0]
    along = {"pg": np.zeros(net.n_gen), "pd": np.zeros(net.n_bus), "qd": np.zeros(net.n_bus)}

    def redispatch(side: Bools, sign: int, room: Floats) -> float:
        room = np.where(running & side[gens.bus], room.clip(min=0), 0)
        weights = np.isinf(room) if np.isinf(room).any() else room
        if not weights.any():
            weights = running & side[gens.bus]
        if not weights.any():
            along["pd"] -= sign * side / side.sum()
            return np.inf
        along["pg"] += sign * weights / weights.sum()
        return float(room.sum())

    room = redispatch(source, 1, gens.pg_max - pg)
    loaded = sink & (pd > 0)
    if one_of("by", by, ("load", "generation")) == "generation":
        room = min(room, redispatch(sink, -1, pg - gens.pg_min))
    elif loaded.any():
        along["pd"] += loaded * pd / pd[loaded].sum()
        along["qd"] += loaded * qd / pd[loaded].sum()
    else:
        along["pd"] += sink / sink.sum()
    return along, room
