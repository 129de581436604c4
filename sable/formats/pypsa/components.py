"""A PyPSA network's components, with their static and time-varying attributes as arrays.

Set points are in MW and MVAr. The grid and its scenarios both take theirs from here.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Floats, Ints
from sable.errors import CaseError, CaseWarning, some_of, warn
from sable.grid.attachment import sum_at
from sable.grid.devices import SourceTable
from sable.grid.unmodelled import leave_out

ONE_PORT = ("generators", "storage_units", "stores")
MANY_PORTS = ("links", "processes")
_KINDS = (
    *("buses", "loads", "shunt_impedances", *ONE_PORT, *MANY_PORTS),
    *("lines", "transformers", "line_types", "transformer_types"),
)


class Components:
    """`kind` is a list name, such as "lines". `snapshots` are places in `network.snapshots`."""

    static: Any
    _series: Any

    def __init__(self, network: Any, kind: str, snapshots: Ints) -> None:
        self.kind, self._network, self._snapshots = kind, network, snapshots
        table: Any = getattr(network, kind, None)
        if table is None:  # Older versions lack some kinds.
            self.static, self._series = Components(network, "buses", snapshots).static[:0], {}
        elif hasattr(type(table), "columns"):
            self.static, self._series = table, getattr(network, f"{kind}_t", {})
        else:  # with the option api.new_components_api
            self.static, self._series = table.static, table.dynamic
        self.names = np.array(list(map(str, self.static.index)), object)

    def __len__(self) -> int:
        return len(self.static)

    @property
    def active(self) -> Bools:
        return np.asarray(self.numbers("active", 1) != 0)

    def numbers(self, attribute: str, default: float = np.nan) -> Floats:
        """(n,) static values, with the default for those that are missing."""
        if attribute not in self.static:
            return np.full(len(self), default, float)
        values = self._floats(self.static[attribute], attribute)
        return np.where(np.isnan(values), default, values)

    def texts(self, attribute: str) -> Any:
        if attribute not in self.static:
            return np.full(len(self), "", object)
        cells = self.static[attribute].to_numpy(object, na_value="")
        return np.array(list(map(str, cells)), object)

    def varies(self, attribute: str) -> Bools:
        """(n,): which have a time series of it."""
        columns = self._series[attribute].columns if attribute in self._series else []
        return np.asarray(self.static.index.isin(columns))

    def over_time(self, attribute: str, default: float) -> Floats:
        """(snapshots or 1, n). A gap in a time series stays NaN."""
        values, varies = self.numbers(attribute, default)[None], self.varies(attribute)
        if not varies.any():
            return values
        series = self._series[attribute][self.static.index[varies]]
        if not series.index.equals(self._network.snapshots):
            series = series.reindex(self._network.snapshots)
        values = np.tile(values, (len(self._snapshots), 1))
        values[:, varies] = self._floats(series.iloc[self._snapshots], attribute)
        return values

    def capacity(self, attribute: str) -> Floats:
        """`p_nom` or `s_nom`, or what an optimisation extended it to."""
        optimised = self.numbers(f"{attribute}_opt", 0) * self.numbers(f"{attribute}_extendable", 0)
        return np.where(optimised > 0, optimised, self.numbers(attribute, 0))

    def buses(self, attribute: str, buses: "Components", needed: bool = True) -> Ints:
        """Their places among the buses; -1 for a port that is not used."""
        names = self.texts(attribute)
        places: Ints = buses.static.index.astype(str).get_indexer(names)
        self.refuse((places < 0) & (needed | (names != "")), f"its {attribute} is not a bus")
        return places

    def refuse(self, wrong: Bools, reason: str) -> None:
        if wrong.any():
            raise CaseError(f"{self._listed(wrong)}: {reason}")

    def mention(self, concerned: Bools, remark: str) -> None:
        if concerned.any():
            warn(f"{self._listed(concerned)}: {remark}", CaseWarning)

    def leave_out(self, concerned: Bools, remark: str) -> None:
        """As `mention`, for what stays unmodelled, so that reports repeat it."""
        if concerned.any():
            leave_out(f"{self._listed(concerned)}: {remark}")

    def _listed(self, chosen: Bools) -> str:
        return f"{self.kind} {some_of([repr(name) for name in self.names[chosen]])}"

    def _floats(self, cells: Any, attribute: str) -> Floats:
        try:
            return np.asarray(cells.to_numpy(float, na_value=np.nan))
        except (TypeError, ValueError) as error:
            raise CaseError(f"{self.kind}: {attribute} must hold numbers: {error}") from None


def parts_of(network: Any, snapshots: Ints) -> dict[str, Components]:
    parts = {kind: Components(network, kind, snapshots) for kind in _KINDS}
    if parts["buses"].static.index.nlevels > 1:
        raise CaseError("the network is stochastic; load one network.get_scenario(name) at a time")
    return parts


@dataclass(frozen=True, eq=False, repr=False)
class OnePorts(SourceTable):
    """Generators, storage units or stores."""

    sign: Floats
    """What one unit of its own power puts into the bus."""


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
        elif number == 0:
            factor = -1
        else:
            factor = each.over_time("efficiency" if number == 1 else f"efficiency{number}", 1)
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
    power = drawn_power(loads, attribute)
    return np.asarray(sum_at(loads.buses("bus", buses), power, len(buses)))


def drawn_power(loads: Components, attribute: str) -> Floats:
    """(snapshots or 1, n_load). One that is not active draws nothing, whatever its series."""
    power = -loads.numbers("sign", -1) * loads.over_time(attribute, 0)
    return np.where(loads.active, power, 0)
