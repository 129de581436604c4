"""The set points of loads and of everything that becomes a generator row, in MW and MVAr."""

import re
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.formats.pypsa.components import Components
from sable.grid.elements import sum_at

ONE_PORT = ("generators", "storage_units", "stores")
MANY_PORTS = ("links", "processes")


class Port(NamedTuple):
    """Where the components of one kind meet a bus: a run of generator rows."""

    components: Components
    number: int | None
    """As in `bus1`, or None for a component that has only one."""
    chosen: Ints
    """The components that use it."""
    bus: Ints

    def power(self, attribute: str) -> Floats:
        """(snapshots or 1, n): what `p_set` or `q_set` puts into the bus."""
        each, number = self.components, self.number
        # PyPSA leaves a set point NaN where an optimisation is free to choose it.
        power = np.nan_to_num(each.over_time(attribute, 0), posinf=np.inf, neginf=-np.inf)
        factor: Any
        if number is None:
            factor = each.numbers("sign", 1)
        elif each.kind == "processes":
            factor = each.over_time(f"rate{number}", 1 if number else -1)
        else:
            factor = (
                each.over_time(f"efficiency{number if number > 1 else ''}", 1) if number else -1
            )
        return np.where(each.active, power * factor, 0)[:, self.chosen]


def ports_of(parts: dict[str, Components]) -> list[Port]:
    """In the order of the generator rows."""
    ports, buses = [], parts["buses"]
    for each in (parts[kind] for kind in ONE_PORT):
        ports.append(Port(each, None, np.arange(len(each)), each.buses("bus", buses)))
    for each in (parts[kind] for kind in MANY_PORTS):
        columns = [name for name in map(str, each.static.columns) if re.fullmatch(r"bus\d+", name)]
        for number in sorted(int(name[3:]) for name in columns):
            bus = each.buses(f"bus{number}", buses, needed=number < 2)
            ports.append(Port(each, number, np.flatnonzero(bus >= 0), bus[bus >= 0]))
    return ports


def generation(ports: list[Port], attribute: str) -> Floats:
    """(snapshots or 1, rows)"""
    powers = [port.power(attribute) for port in ports]
    size = max(map(len, powers))
    return np.hstack([np.broadcast_to(each, (size, each.shape[1])) for each in powers])


def demand(parts: dict[str, Components], attribute: str) -> Floats:
    """(snapshots or 1, n_bus)"""
    loads, buses = parts["loads"], parts["buses"]
    weights = -loads.numbers("sign", -1) * loads.active
    power = loads.over_time(attribute, 0)
    return np.asarray(sum_at(loads.buses("bus", buses), power, len(buses), weights))
