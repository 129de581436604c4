"""Find loads and shunts, which a grid holds as sums at its buses."""

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sable.errors import InputError
from sable.grid.devices import PartKind
from sable.grid.elements import LOAD_TABLES, per_unit
from sable.grid.network import Network
from sable.scenarios.contingencies.equipment import bus_column, described
from sable.scenarios.contingencies.request import Request, spelled_alike

_KINDS = {
    "load": (PartKind.LOAD,),
    "shunt": (PartKind.FIXED_SHUNT, PartKind.SWITCHED_SHUNT),
    "fixed shunt": (PartKind.FIXED_SHUNT,),
    "switched shunt": (PartKind.SWITCHED_SHUNT,),
}


class Part(NamedTuple):
    kind: int
    bus: int
    value: complex
    bus_id: int = -1
    text_id: str = ""
    name: str = ""
    switched_shunt: int = -1


class Parts:
    """As the source lists them. If it does not, a bus has one load and one shunt."""

    def __init__(self, net: Network) -> None:
        self._net, self._parts = net, _listed(net) or _of_pandapower(net)
        self._at_bus: dict[int, list[int]] = defaultdict(list)
        self._by_name: dict[str, list[int]] = defaultdict(list)
        for number, part in enumerate(self._parts):
            self._at_bus[part.bus].append(number)
            for text in {spelled_alike(part.name), spelled_alike(part.text_id)} - {""}:
                self._by_name[text].append(number)

    def find(self, request: Request) -> list[int]:
        """Numbers for `loads` and `shunts`. Without an id, a bus means all that it has."""
        kinds = _KINDS[request.kind]
        if request.buses:
            (label,) = request.buses
            found = self._of_bus(bus_column(self._net, label), kinds)
            if isinstance(label, int):  # Joined buses share a column.
                found = [k for k in found if self._parts[k].bus_id in (-1, label)]
            ids = [spelled_alike(self._parts[k].text_id) or str(n) for n, k in enumerate(found, 1)]
            wanted = spelled_alike(request.id)
            found = [k for k, id_ in zip(found, ids, strict=True) if wanted in ("", id_)]
        else:
            named = self._by_name.get(spelled_alike(request.name), [])
            found = [k for k in named if self._parts[k].kind in kinds]
            if len(found) > 1:
                raise InputError(f"there is more than one {described(request)}; give its bus")
            if not found and request.name in self._net.buses.name:
                return self.find(request._replace(buses=(request.name,)))
        if not found:
            raise InputError(f"{self._net.name} has no {described(request)}")
        return found

    def loads(self, numbers: Collection[int]) -> tuple[tuple[int, float, float], ...]:
        shares = []
        for bus, lost in self._sums(numbers, _KINDS["load"]).items():
            everything = self._of_bus(bus, _KINDS["load"])
            total = sum(self._parts[k].value for k in everything)
            if set(everything) <= set(numbers):
                shares.append((bus, 1.0, 1.0))
            elif (lost.real and not total.real) or (lost.imag and not total.imag):
                raise InputError(f"the loads at bus {self._net.bus_ids[bus]} add up to zero")
            else:
                shares.append((bus, lost.real / (total.real or 1), lost.imag / (total.imag or 1)))
        return tuple(shares)

    def shunts(self, numbers: Collection[int]) -> tuple[tuple[int, complex], ...]:
        return tuple(self._sums(numbers, _KINDS["shunt"]).items())

    def switched_shunts(self, numbers: Collection[int]) -> tuple[int, ...]:
        return tuple(sorted({self._parts[k].switched_shunt for k in numbers} - {-1}))

    def _sums(self, numbers: Collection[int], kinds: Collection[int]) -> dict[int, complex]:
        sums: dict[int, complex] = defaultdict(complex)
        for part in (self._parts[k] for k in sorted(numbers)):
            if part.kind in kinds:
                sums[part.bus] += part.value
        return sums

    def _of_bus(self, bus: int, kinds: Collection[int]) -> list[int]:
        is_load, net = PartKind.LOAD in kinds, self._net
        family = _KINDS["load" if is_load else "shunt"]
        if not net.bus_parts.n_rows and all(
            self._parts[k].kind not in family for k in self._at_bus[bus]
        ):
            for part in _whole_load(net, bus) if is_load else _whole_shunt(net, bus):
                self._at_bus[bus].append(len(self._parts))
                self._parts.append(part)
        return [k for k in self._at_bus[bus] if self._parts[k].kind in kinds]


def _listed(net: Network) -> list[Part]:
    columns = [getattr(net.bus_parts, name).tolist() for name in Part._fields]
    return list(map(Part, *columns))


def _of_pandapower(net: Network) -> list[Part]:
    """They are named by table and index, as in "load 3"."""
    parts, switched, steps = [], defaultdict(list), net.switched_shunts
    for row, key in enumerate(zip(steps.bus.tolist(), steps.gs + 1j * steps.bs, strict=True)):
        switched[key].append(row)  # Only its bus and admittance tie a row to a pandapower shunt.
    for name in (each for each in (*LOAD_TABLES, "shunt") if each in net.elements):
        table, is_shunt = net.elements[name], name == "shunt"
        values = np.conj(table.shunt) if is_shunt else per_unit(table, table.power)  # type: ignore[arg-type]
        for index, bus, value in zip(table.index, table.row.tolist(), values, strict=True):
            row = switched[bus, value].pop(0) if is_shunt and switched[bus, value] else -1
            kind = PartKind.FIXED_SHUNT if is_shunt else PartKind.LOAD
            parts.append(Part(kind, bus, complex(value), -1, "", f"{name} {index}", row))
    return parts


def _whole_load(net: Network, bus: int) -> list[Part]:
    """Even a bus that has none in the case, since a scenario may give it one."""
    return [Part(PartKind.LOAD, bus, complex(net.pd[bus], net.qd[bus]))]


def _whole_shunt(net: Network, bus: int) -> list[Part]:
    table = net.switched_shunts
    parts = [
        Part(PartKind.SWITCHED_SHUNT, bus, complex(table.gs[k], table.bs[k]), switched_shunt=int(k))
        for k in np.flatnonzero(table.bus == bus)
    ]
    rest = complex(net.buses.shunt[bus]) - sum(part.value for part in parts)
    return [Part(PartKind.FIXED_SHUNT, bus, rest)] * (abs(rest) > 1e-12) + parts
