"""A contingency, and the search of a grid for the elements that a list names."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools
from sable.errors import InputError, SableWarning, some_of, warn
from sable.forking import cached_property
from sable.grid.criteria import area_numbers, watched_buses
from sable.grid.devices import PartKind
from sable.grid.network import Network
from sable.grid.tables import BranchKind, BusKind, GeneratorKind
from sable.scenarios.contingencies.request import (
    Region,
    Request,
    Requests,
    Singles,
    bus_label,
    spelled_alike,
)

_NAMED_BY_INDEX = {
    "branch": ("line", "trafo", "trafo3w", "impedance", "switch"),
    "generator": ("ext_grid", "gen", "sgen", "storage", "dcline"),
}
"""The pandapower tables whose elements a list may name as in "line 5"."""
_PART_KINDS = {
    "load": (PartKind.LOAD,),
    "shunt": (PartKind.FIXED_SHUNT, PartKind.SWITCHED_SHUNT),
    "fixed shunt": (PartKind.FIXED_SHUNT,),
    "switched shunt": (PartKind.SWITCHED_SHUNT,),
}


class Taker(NamedTuple):
    """A bus that makes up for a share of a `PowerChange`, with its units if it has any."""

    bus: int
    generators: tuple[int, ...]
    share: float


class PowerChange(NamedTuple):
    """A `PowerRequest` in a grid: per unit, for a bus's load or for some of its generators."""

    of: str
    bus: int
    generators: tuple[int, ...]
    scale: float
    amount: float
    takers: tuple[Taker, ...] = ()
    is_move: bool = False


class Contingency(NamedTuple):
    """A named set of elements that go out together, and what else changes with that."""

    name: str
    branches: tuple[int, ...] = ()
    generators: tuple[int, ...] = ()
    loads: tuple[tuple[int, float, float], ...] = ()
    """For each bus that loses load: its column, and the shares of its P and of its Q."""
    shunts: tuple[tuple[int, complex], ...] = ()
    """For each bus that loses a shunt: its column, and the admittance per unit."""
    switched_shunts: tuple[int, ...] = ()
    """The rows of `net.switched_shunts` among those, which a control may no longer switch."""
    single_loads: tuple[int, ...] = ()
    """The rows of `net.bus_parts` that go out at the buses that keep other loads."""
    closed: tuple[int, ...] = ()
    """The branches that it closes."""
    power_changes: tuple[PowerChange, ...] = ()
    """The generation and load that it sets or moves, in order."""

    @property
    def upsets_balance(self) -> bool:
        """Whether the units have something to share that its outages alone do not show."""
        return bool(self.loads or self.power_changes)

    @property
    def only_trips(self) -> bool:
        return not (self.closed or self.power_changes)


def able_to_trip(net: Network) -> tuple[Bools, Bools]:
    """The rows in service, without those that stand in for other grids and cannot trip.

    A switch without impedance is not among them either. It goes out only where it is named.
    """
    branches = net.branches.on & (net.branches.kind != BranchKind.EQUIVALENT)
    branches &= ~(net.branches.is_tie & (net.branches.kind == BranchKind.SWITCH))
    generators = net.gens.on & (net.gens.kind != GeneratorKind.EQUIVALENT)
    if net.rules.only_machines_trip:
        generators &= np.isin(net.gens.kind, (GeneratorKind.GENERATOR, GeneratorKind.DC_TERMINAL))
    return branches, generators | (net.gens.on & (net.gens.group >= 0))


def whole_branch(net: Network, row: int) -> list[int]:
    """The rows that go out with this one: all windings of a three-winding transformer."""
    group = net.branches.group
    return [row] if group[row] < 0 else list(map(int, np.flatnonzero(group == group[row])))


def whole_generator(net: Network, row: int) -> list[int]:
    """The rows that go out with this one: all terminals of a DC line."""
    lines, group = net.dc_lines, net.gens.group
    if group[row] >= 0:
        return list(map(int, np.flatnonzero(group == group[row])))
    (found,) = np.nonzero((lines.from_gen == row) | (lines.to_gen == row))
    return [int(lines.from_gen[found[0]]), int(lines.to_gen[found[0]])] if len(found) else [row]


def find_contingencies(net: Network, requests: Requests, first_row: int) -> list[Contingency]:
    """The requests count branch and generator rows from `first_row`."""
    if not requests:
        raise InputError("the list has no contingencies")
    finder = Finder(net, first_row)
    listed = [each for name, asked in requests.items() for each in finder.all_of(name, asked)]
    found = list(dict.fromkeys(listed))  # Two regions may share an element.
    if not found:
        raise InputError("the list gives no contingency in this grid")
    idle = [repr(each.name) for each in found if not has_effect(net, each)]
    if idle:
        warn(f"contingency {some_of(idle)} takes out nothing that is in service", SableWarning)
    return found


def has_effect(net: Network, contingency: Contingency) -> bool:
    return bool(
        any(net.branches.on[row] for row in contingency.branches)
        or any(net.gens.on[row] for row in contingency.generators)
        or not net.branches.on[list(contingency.closed)].all()
        or contingency.power_changes
        or any(p or q for _, p, q in contingency.loads)
        or any(admittance for _, admittance in contingency.shunts)
        or contingency.switched_shunts
        or net.bus_parts.terms[list(contingency.single_loads)].any()
    )


class Finder:
    def __init__(self, net: Network, first_row: int) -> None:
        self._net = net
        self._branches = _RowFinder(net, "branch", first_row)
        self._generators = _RowFinder(net, "generator", first_row)
        self._parts, self.buses = _PartFinder(net), _BusFinder(net)

    def all_of(self, name: str, asked: list[Request] | Singles) -> list[Contingency]:
        if not isinstance(asked, Singles):
            return [self._contingency(name, asked)]
        skipped = self._contingency("", asked.skipped).branches
        with _naming(asked.place):
            return _singles(self._net, asked, list(map(self._region, asked.regions)), skipped)

    def _contingency(self, name: str, requests: Sequence[Request]) -> Contingency:
        # The dicts serve as sets that keep their order.
        rows: dict[str, dict[int, None]] = defaultdict(dict)
        changes: list[PowerChange] = []
        for request in requests:
            with _naming(request.place):
                self._refuse_grouped_digits(request)
                if request.power:
                    changes.append(self._power_change(request, out=rows["generators"]))
                for table, found in self._find(request):
                    if table == "parts" and request.kind == "load":
                        emptied = self._emptied(found, changes)
                        changes, found = changes + emptied, [] if emptied else found
                    rows[table] |= dict.fromkeys(found)
                    for row in found if table == "closed" else ():  # The later statement counts.
                        rows["branches"].pop(row, None)
                if changes:
                    self._refuse_single_loads(rows["parts"], changes)
        branches, generators, parts = (tuple(rows[k]) for k in ("branches", "generators", "parts"))
        loads, single_loads = self._parts.loads(parts)
        shunts, switched_shunts = self._parts.shunts(parts), self._parts.switched_shunts(parts)
        closed = tuple(row for row in rows["closed"] if row not in branches)
        trips = branches, generators, loads, shunts, switched_shunts, single_loads
        return Contingency(name, *trips, closed, tuple(changes))

    def _power_change(self, request: Request, out: Collection[int]) -> PowerChange:
        """`out` holds the generators that earlier statements have taken out."""
        net, power = self._net, request.power
        assert power is not None
        is_unit = net.gens.on & (net.gens.kind == GeneratorKind.GENERATOR)
        is_unit[list(out)] = False

        def place(label: Any) -> tuple[int, tuple[int, ...]]:
            bus = self.buses.column(label)
            _check_in_service(net, [bus])
            return bus, tuple(np.flatnonzero(is_unit & (net.gens.bus == bus)).tolist())

        bus, units = place(request.buses[0])
        if request.kind == "generator":
            units = tuple(row for row in self._generators.find(request) if row in units)
        if power.of != "generation":
            units = ()
        elif request.action == "change" and net.buses.kind[bus] == BusKind.SLACK:
            raise InputError(
                f"bus {net.bus_ids[bus]} is the slack, whose generation follows from the balance; "
                "change that of other buses, or remove its machine"
            )
        elif request.action == "change" and not units:
            raise InputError(f"there is no {request._replace(kind='running unit').describe()}")
        takers = tuple(Taker(*place(label), share) for label, share in power.takers)
        if request.action == "open":  # The unit that goes out cannot make up for itself.
            takers = tuple(
                each._replace(generators=tuple(k for k in each.generators if k not in units))
                for each in takers
            )
        amount = power.mw / net.base_mva
        return PowerChange(power.of, bus, units, power.scale, amount, takers, power.is_move)

    def _emptied(self, parts: list[int], changes: list[PowerChange]) -> list[PowerChange]:
        """Trips act before changes. So the trip of a load that was changed is itself a change."""
        loads, single_loads = self._parts.loads(parts)
        buses = [] if single_loads else [bus for bus, *_ in loads]
        return [PowerChange("load", bus, (), -1.0, 0.0) for bus in buses if bus in _loads(changes)]

    def _refuse_single_loads(self, parts: Collection[int], changes: list[PowerChange]) -> None:
        for row in self._parts.loads(parts)[1]:
            bus = self._net.bus_parts.bus[row]
            if bus in _loads(changes):
                raise InputError(
                    f"the contingency both removes some of the loads at bus "
                    f"{self._net.bus_ids[bus]} and changes their total; do only one of the two"
                )

    def _region(self, region: Region) -> Bools:
        """(n_bus,)"""
        net, (by, which) = self._net, region
        if by == "bus":
            return np.asarray(np.arange(net.n_bus) == self.buses.column(bus_label(which)))
        if by == "area":
            return np.isin(net.buses.area, area_numbers(net, [which])) & watched_buses(net)
        values = net.buses.zone if by == "zone" else net.buses.base_kv
        wanted = [float(which)] if which.replace(".", "", 1).isdecimal() else []
        inside = np.isin(values.round(3), wanted) & watched_buses(net)
        if not inside.any():
            known = [f"{each:.10g}" for each in np.unique(values[watched_buses(net)])]
            raise InputError(
                f"{net.name} has no bus in {by.upper()} {which[:40]}; it has {some_of(known, 12)}"
            )
        return np.asarray(inside)

    def _refuse_grouped_digits(self, request: Request) -> None:
        """A spreadsheet may write row 1200 as "1,200", which is also a list of two rows."""
        net = self._net
        rows = {"branch": net.n_branch, "generator": net.n_gen}.get(request.kind)
        for text in request.grouped:
            parts = re.findall("[0-9]+", text)
            number = int("".join(parts))
            exists = number in net.bus_ids if rows is None else number <= rows
            if exists or any(part.startswith("0") for part in parts):
                raise InputError(
                    f"{text!r} could be the one number {number} or a list; "
                    f"write {number}, or {' '.join(str(int(part)) for part in parts)}"
                )

    def _find(self, request: Request) -> Iterator[tuple[str, list[int]]]:
        net = self._net
        if request.action == "change":
            return
        if request.action == "close":
            rows = self._branches.find(request)
            _check_in_service(net, [*net.branches.from_bus[rows], *net.branches.to_bus[rows]])
            yield "closed", rows
        elif request.kind == "branch":
            yield "branches", self._branches.find(request)
        elif request.kind in ("generator", "DC line"):
            yield "generators", self._generators.find(request)
        elif request.kind == "bus":  # Its load is then lost, like that of any bus that is cut off.
            bus = self.buses.column(request.buses[0])
            at_bus = (net.branches.from_bus == bus) | (net.branches.to_bus == bus)
            yield "branches", np.flatnonzero(at_bus).tolist()
            for row in np.flatnonzero(net.gens.bus == bus).tolist():
                yield "generators", whole_generator(net, row)
        else:
            yield "parts", self._parts.find(request)


@contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_in_service(net: Network, buses: Sequence[int]) -> None:
    for bus in buses:
        if net.buses.kind[bus] == BusKind.ISOLATED:
            what = f"bus {net.bus_ids[bus]}" if net.bus_ids[bus] >= 0 else "the star point"
            raise InputError(
                f"{what} is isolated in the case, and a contingency cannot put it into service"
            )


def _loads(changes: Sequence[PowerChange]) -> set[int]:
    """The buses whose load these may change."""
    buses = {each.bus for each in changes if each.of != "generation"}
    return buses | {taker.bus for each in changes for taker in each.takers}


def _singles(
    net: Network, asked: Singles, regions: list[Bools], skipped: Collection[int]
) -> list[Contingency]:
    """They have no names, like the outages that a study chooses itself."""
    real_branches, real_generators = able_to_trip(net)
    inside, beyond = regions[0], regions[1] if len(regions) > 1 else ~regions[0]
    found = []
    if asked.kind == "generator":
        is_unit = real_generators & (net.gens.kind == GeneratorKind.GENERATOR)
        for row in np.flatnonzero(is_unit & inside[net.gens.bus]).tolist():
            found.append(Contingency("", generators=tuple(sorted(whole_generator(net, row)))))
    else:
        ends = np.c_[net.branches.from_bus, net.branches.to_bus]
        for row in np.flatnonzero(real_branches & inside[ends].any(axis=1)).tolist():
            rows = whole_branch(net, row)
            buses = ends[rows][net.bus_ids[ends[rows]] >= 0]  # without a star point
            fits = beyond[buses].any() if asked.kind == "tie" else inside[buses].all()
            if fits and row not in skipped:
                found.append(Contingency("", branches=tuple(rows)))
    if not found:
        where = " to ".join(f"{by} {which}" for by, which in asked.regions)
        warn(f"{asked.place}: {where} has no such {asked.kind} in service", SableWarning)
    return found


class _RowFinder:
    """Finds one `kind`, "branch" or "generator", by row, by name, or by buses and id."""

    def __init__(self, net: Network, kind: str, first_row: int) -> None:
        self._net, self._kind, self._first_row = net, kind, first_row
        self._is_branch, self._buses = kind == "branch", _BusFinder(net)
        self._table: Any = net.branches if self._is_branch else net.gens

    def find(self, request: Request) -> list[int]:
        """All rows of the one element that is meant."""
        if request.row is not None:
            rows, what = [self._checked(request.row)], ""
        elif request.buses:
            rows, what = self._at_buses(request), request.describe()
        else:
            rows, what = self._by_name.get(spelled_alike(request.name), []), request.describe()
        if request.kind == "DC line":  # A machine's id may be the same as a line's name.
            rows = [*rows, *self._dc_lines.get(spelled_alike(request.name), [])]
            kind, group = self._table.kind, self._table.group
            rows = [r for r in rows if kind[r] == GeneratorKind.DC_TERMINAL or group[r] >= 0]
        whole = whole_branch if self._is_branch else whole_generator
        elements = sorted({tuple(whole(self._net, row)) for row in rows})
        if not elements:
            raise InputError(f"{self._net.name} has no {what}{self._hint(request)}")
        if len(elements) > 1:
            numbers = some_of([each[0] + self._first_row for each in elements])
            remedy = "its row" if request.id or request.name else "its id or its row"
            raise InputError(f"the {what} could be any of the rows {numbers}; give {remedy}")
        return list(elements[0])

    def _checked(self, number: int) -> int:
        row = number - self._first_row
        if not 0 <= row < self._table.n_rows:
            last = self._table.n_rows - 1 + self._first_row
            raise InputError(
                f"{self._net.name} has no {self._kind} row {number}; "
                f"rows run from {self._first_row} to {last}"
            )
        return row

    def _at_buses(self, request: Request) -> list[int]:
        columns = sorted(map(self._buses.column, request.buses))
        rows = self._by_columns.get(tuple(columns), [])
        if all(isinstance(label, int) for label in request.buses):  # Joined buses share a column.
            rows = [row for row in rows if self._ends_at(row, request.buses)]
        ids = [spelled_alike(self._ids[row]) for row in rows]
        if not any(ids):  # MATPOWER has none, so they count from 1 in the order of the rows.
            ids = [str(number) for number in range(1, len(rows) + 1)]
        wanted = spelled_alike(request.id)
        return [row for row, id_ in zip(rows, ids, strict=True) if wanted in ("", id_)]

    def _ends_at(self, row: int, numbers: Sequence[int]) -> bool:
        """Whether the source has the element at these buses, or does not say where it is."""
        own = self._ends(row)[1]
        return -1 in own or own == sorted(numbers)

    def _hint(self, request: Request) -> str:
        if not request.buses:
            return ""
        others = self._at_buses(request._replace(id=""))
        ids = [repr(self._ids[row] or str(number)) for number, row in enumerate(others, 1)]
        return f", only {some_of(ids)}" if ids else ""

    @property
    def _ids(self) -> Any:
        return self._table.circuit if self._is_branch else self._table.text_id

    def _ends(self, row: int) -> tuple[list[int], list[int]]:
        """The sorted columns of an element's buses, and the source's numbers for them or -1."""
        table = self._table
        if not self._is_branch:
            return [int(table.bus[row])], [int(table.bus_id[row])]
        rows = self._windings.get(table.group[row], [row])
        columns = np.c_[table.from_bus[rows], table.to_bus[rows]]
        outer = (self._net.bus_ids[columns] >= 0) | (len(rows) == 1)  # not the star point
        return sorted(columns[outer].tolist()), sorted(table.bus_ids[rows][outer].tolist())

    @cached_property
    def _windings(self) -> dict[int, list[int]]:
        windings = defaultdict(list)
        for row in np.flatnonzero(self._table.group >= 0).tolist():
            windings[int(self._table.group[row])].append(row)
        return windings

    @cached_property
    def _by_columns(self) -> dict[tuple[int, ...], list[int]]:
        """A three-winding transformer is there once, by its first row."""
        table, found = self._table, defaultdict(list)
        ends = np.c_[table.from_bus, table.to_bus] if self._is_branch else table.bus[:, None]
        for row, columns in enumerate(np.sort(ends).tolist()):
            if not self._is_branch or table.group[row] < 0:
                found[tuple(columns)].append(row)
            elif row == self._windings[table.group[row]][0]:
                found[tuple(self._ends(row)[0])].append(row)
        return found

    @cached_property
    def _dc_lines(self) -> dict[str, list[int]]:
        return _named_dc_lines(self._net)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        """A pandapower table and index, as in "line 5", outranks an id, which outranks a name."""
        found: dict[str, list[int]] = {} if self._is_branch else dict(self._dc_lines)
        for texts in (self._table.name, self._table.text_id):
            rows = defaultdict(list)
            for row in np.flatnonzero(texts != "").tolist():
                rows[spelled_alike(texts[row])].append(row)
            found |= rows
        for name in self._net.elements.keys() & _NAMED_BY_INDEX[self._kind]:
            table = self._net.elements[name]
            for index, own in zip(table.index.tolist(), table.row, strict=True):
                found[spelled_alike(f"{name} {index}")] = [int(r) for r in np.ravel(own) if r >= 0]
        return found


def _named_dc_lines(net: Network) -> dict[str, list[int]]:
    """The terminals of DC lines and of PyPSA's links, by the name of the whole."""
    named = [(net.dc_lines.name, net.dc_lines.gens)]
    if "links" in net.elements:
        named.append((net.elements["links"].index, net.elements["links"].row))
    is_alive = net.buses.in_service[net.gens.bus]
    found: dict[str, list[int]] = defaultdict(list)
    for names, terminals in named:
        for name, rows in zip(names, terminals.tolist(), strict=True):
            found[spelled_alike(name)] += [row for row in rows if row >= 0 and is_alive[row]]
    found.pop("", None)
    return dict(found)


class _Part(NamedTuple):
    """A row of `BusParts`, or a bus's whole load or shunt."""

    kind: int
    bus: int
    value: complex
    bus_id: int = -1
    text_id: str = ""
    name: str = ""
    switched_shunt: int = -1


class _PartFinder:
    """Finds loads and shunts. Unless the source lists them, a bus has one of each."""

    def __init__(self, net: Network) -> None:
        self._net, self._buses = net, _BusFinder(net)
        columns = [getattr(net.bus_parts, name).tolist() for name in _Part._fields]
        self._parts = list(map(_Part, *columns))
        self._lists_all = net.rules.lists_all_parts and bool(self._parts)
        self._at_bus: dict[int, list[int]] = defaultdict(list)
        self._by_name: dict[str, list[int]] = defaultdict(list)
        for number, part in enumerate(self._parts):
            self._at_bus[part.bus].append(number)
            for text in {spelled_alike(part.name), spelled_alike(part.text_id)} - {""}:
                self._by_name[text].append(number)

    def find(self, request: Request) -> list[int]:
        """Numbers for `loads` and `shunts`. Without an id, a bus means all that it has."""
        kinds = _PART_KINDS[request.kind]
        if request.buses:
            (label,) = request.buses
            found = self._of_bus(self._buses.column(label), kinds)
            if isinstance(label, int):  # Joined buses share a column.
                found = [k for k in found if self._parts[k].bus_id in (-1, label)]
            ids = [spelled_alike(self._parts[k].text_id) or str(n) for n, k in enumerate(found, 1)]
            wanted = spelled_alike(request.id)
            found = [k for k, id_ in zip(found, ids, strict=True) if wanted in ("", id_)]
        else:
            named = self._by_name.get(spelled_alike(request.name), [])
            found = [k for k in named if self._parts[k].kind in kinds]
            if len(found) > 1:
                raise InputError(f"there is more than one {request.describe()}; give its bus")
            if not found and request.name in self._net.buses.name:
                return self.find(request._replace(buses=(request.name,)))
        if not found:
            raise InputError(f"{self._net.name} has no {request.describe()}")
        return found

    def loads(self, numbers: Collection[int]) -> tuple[tuple[Any, ...], tuple[int, ...]]:
        """A contingency's `loads` and `single_loads`."""
        shares, single = [], []
        for bus, lost in self._sums(numbers, _PART_KINDS["load"]).items():
            everything = self._of_bus(bus, _PART_KINDS["load"])
            total = sum(self._parts[k].value for k in everything)
            if set(everything) <= set(numbers):
                shares.append((bus, 1.0, 1.0))
            else:
                shares.append((bus, lost.real / (total.real or 1), lost.imag / (total.imag or 1)))
                single += [k for k in everything if k in numbers]
        return tuple(shares), tuple(single)

    def shunts(self, numbers: Collection[int]) -> tuple[tuple[int, complex], ...]:
        return tuple(self._sums(numbers, _PART_KINDS["shunt"]).items())

    def switched_shunts(self, numbers: Collection[int]) -> tuple[int, ...]:
        return tuple(sorted({self._parts[k].switched_shunt for k in numbers} - {-1}))

    def _sums(self, numbers: Collection[int], kinds: Collection[int]) -> dict[int, complex]:
        sums: dict[int, complex] = defaultdict(complex)
        for part in (self._parts[k] for k in sorted(numbers)):
            if part.kind in kinds:
                sums[part.bus] += part.value
        return sums

    def _of_bus(self, bus: int, kinds: Collection[int]) -> list[int]:
        """The bus's whole load or shunt becomes a part when it is first asked for."""
        is_load, net = PartKind.LOAD in kinds, self._net
        family = _PART_KINDS["load" if is_load else "shunt"]
        is_listed = any(self._parts[k].kind in family for k in self._at_bus[bus])
        if not is_listed and not self._lists_all:
            for part in _whole_load(net, bus) if is_load else _whole_shunt(net, bus):
                self._at_bus[bus].append(len(self._parts))
                self._parts.append(part)
        return [k for k in self._at_bus[bus] if self._parts[k].kind in kinds]


def _whole_load(net: Network, bus: int) -> list[_Part]:
    """Even a bus that has none in the case, since a scenario may give it one."""
    return [_Part(PartKind.LOAD, bus, complex(net.pd[bus], net.qd[bus]))]


def _whole_shunt(net: Network, bus: int) -> list[_Part]:
    table = net.switched_shunts
    parts = [
        _Part(
            PartKind.SWITCHED_SHUNT, bus, complex(table.gs[k], table.bs[k]), switched_shunt=int(k)
        )
        for k in np.flatnonzero(table.bus == bus)
    ]
    rest = complex(net.buses.shunt[bus]) - sum(part.value for part in parts)
    if abs(rest) > 1e-12:
        parts.insert(0, _Part(PartKind.FIXED_SHUNT, bus, rest))
    return parts


class _BusFinder:
    """Finds a bus by its number, text id or name."""

    def __init__(self, net: Network) -> None:
        self._net = net

    def column(self, label: Any) -> int:
        net = self._net
        try:
            return int(net.bus_index([label])[0])
        except InputError:
            found = self._by_name.get(spelled_alike(label), [])
            # PSS/E's long form of a name is twelve characters and then the base voltage.
            name, _, kv = spelled_alike(label).rpartition(" ")
            if not found and kv.replace(".", "", 1).isdecimal():
                named = self._by_name.get(name, [])
                found = [k for k in named if np.isclose(net.buses.base_kv[k], float(kv), rtol=1e-3)]
            if len(found) > 1:
                raise InputError(f"{label!r} could be bus {some_of(net.bus_ids[found])}") from None
            if isinstance(label, int) or not found:
                raise
            return found[0]

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for column, name in enumerate(self._net.buses.name):
            found[spelled_alike(name)].append(column)
        return found
