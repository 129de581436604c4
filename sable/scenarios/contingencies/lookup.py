"""Turn the requests of a list into contingencies of one grid."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sable.arrays import Bools
from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.criteria import area_numbers, watched_buses
from sable.grid.network import Network
from sable.grid.tables import BusKind, GeneratorKind
from sable.scenarios.contingencies.contingency import (
    Contingency,
    PowerChange,
    Taker,
    able_to_trip,
    has_effect,
    whole_branch,
    whole_generator,
)
from sable.scenarios.contingencies.elements import BusFinder, PartFinder, RowFinder
from sable.scenarios.contingencies.request import (
    Region,
    Request,
    Requests,
    Singles,
    bus_label,
)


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


class Finder:
    def __init__(self, net: Network, first_row: int) -> None:
        self._net, self.buses = net, BusFinder(net)
        self._branches = RowFinder(net, "branch", first_row, self.buses)
        self._generators = RowFinder(net, "generator", first_row, self.buses)
        self._parts = PartFinder(net, self.buses)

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
