"""The same contingencies in two grids, one before a change and one after it.

Rows and labels are those of the grid after the change. What that grid lacks is sought in the other.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.matching import Matching
from sable.grid.network import Network
from sable.scenarios.contingencies.contingency import Contingency, has_effect
from sable.scenarios.contingencies.lookup import Finder, find_contingencies
from sable.scenarios.contingencies.request import Request, Requests, Singles

_AFTER, _BEFORE = 0, 1
_ITEMS = {"branch": "branch", "generator": "generator", "DC line": "generator"}


class PairedLists:
    """Reads a list for the grid after the change, and keeps what it means in the grid before."""

    def __init__(self, matching: Matching) -> None:
        self._matching, self._nets = matching, (matching.after, matching.before)
        self._others: dict[tuple[str, int], list[int]] = {
            (item, side): rows.in_other(side).tolist()
            for item, rows in matching.rows.items()
            for side in (_AFTER, _BEFORE)
        }
        self._named: dict[str, Contingency] = {}
        self._unnamed: list[Contingency] = []
        self._one_sided: list[str] = []

    def find(self, net: Network, requests: Requests, first_row: int) -> list[Contingency]:
        """In place of `find_contingencies`."""
        self._first_row, self._finders = first_row, [Finder(each, first_row) for each in self._nets]
        own: Requests = {}
        for name, asked in requests.items():
            if isinstance(asked, Singles):
                after, before = self._in_both(asked.skipped)
                own[name] = asked._replace(skipped=tuple(after))
                self._unnamed += self._singles(asked._replace(skipped=tuple(before)))
                continue
            after, before = self._in_both(asked)
            if after or not before:
                own[name] = after
            (self._named[name],) = self._finders[_BEFORE].all_of(name, before)
            if after and before and len(after) != len(before):
                self._one_sided.append(repr(name))
        if self._one_sided:
            which = some_of(self._one_sided)
            warn(f"contingency {which} names an element that only one grid has", SableWarning)
        return find_contingencies(net, own, first_row) if own or not requests else []

    def before(
        self, chosen: Sequence[Contingency], candidates: Iterable[Contingency]
    ) -> list[Contingency]:
        """What each of the `chosen` is before the change, and then those that exist only there.

        `candidates` are the outages that the study would choose by itself before the change.
        """
        named = dict(self._named)
        found = [named.pop(each.name) if each.name else self._carried(each) for each in chosen]
        gone = [each for each in (*candidates, *self._unnamed) if self._is_gone(each)]
        return [*found, *dict.fromkeys(gone), *named.values()]

    def _carried(self, outage: Contingency) -> Contingency:
        branches = self._rows(_AFTER, "branch", outage.branches)
        return Contingency("", branches, self._rows(_AFTER, "generator", outage.generators))

    def _is_gone(self, outage: Contingency) -> bool:
        after = self._matching.after
        branches = self._rows(_BEFORE, "branch", outage.branches)
        generators = self._rows(_BEFORE, "generator", outage.generators)
        return not has_effect(after, Contingency("", branches, generators))

    def _rows(self, side: int, item: str, rows: Sequence[int]) -> tuple[int, ...]:
        """Those in the other grid."""
        other = self._others[item, side]
        return tuple([other[row] for row in rows if other[row] >= 0])

    def _singles(self, asked: Singles) -> list[Contingency]:
        try:
            return self._finders[_BEFORE].all_of("", asked)
        except InputError:  # The region itself is new.
            return []

    def _in_both(self, requests: Sequence[Request]) -> tuple[list[Request], list[Request]]:
        """Each request as it reads in each grid that has its element."""
        found: tuple[list[Request], list[Request]] = [], []
        for request in requests:
            side, meant = self._meaning(request)
            found[side].append(request)
            found[1 - side].extend(self._translated(side, request, meant))
        return found

    def _meaning(self, request: Request) -> tuple[int, Contingency]:
        """The first grid that has the element, and the request as a contingency there."""
        try:
            return _AFTER, self._finders[_AFTER].all_of("", [request])[0]
        except InputError:
            meant = self._looked_up(_BEFORE, request) if request.row is None else None
            if meant is None:
                raise
            return _BEFORE, meant

    def _looked_up(self, side: int, request: Request) -> Contingency | None:
        try:
            return self._finders[side].all_of("", [request])[0]
        except InputError:
            return None

    def _translated(self, side: int, request: Request, meant: Contingency) -> list[Request]:
        """The request for the other grid; nothing if that lacks the element."""
        buses = tuple(self._label(side, label) for label in request.buses)
        request = request._replace(buses=() if None in buses else buses, grouped=())
        if request.power:
            takers = [(self._label(side, label), share) for label, share in request.power.takers]
            if any(label is None for label, _ in takers):
                raise InputError(f"{request.place}: power is moved to a bus that only one grid has")
            request = request._replace(power=request.power._replace(takers=tuple(takers)))
        if request.kind in _ITEMS:
            changed = [row for each in meant.power_changes for row in each.generators]
            rows = [*meant.branches, *meant.closed, *meant.generators] or changed
            rows = list(self._rows(side, _ITEMS[request.kind], rows))
            kind = _ITEMS[request.kind]
            others = [request._replace(kind=kind, row=row + self._first_row) for row in rows]
            # One row stands for its whole element, unless the other format splits that up.
            first = self._looked_up(1 - side, others[0]) if others else None
            is_whole = first and set(rows) <= {*first.branches, *first.closed, *first.generators}
            return others[:1] if is_whole else others
        if None in buses:
            return []
        is_found = self._looked_up(1 - side, request) is not None
        other = self._nets[1 - side]
        is_single = meant.single_loads or (not is_found and (meant.loads or meant.shunts))
        is_converted = other.source_format != self._nets[side].source_format
        if is_single and is_converted and not other.bus_parts.n_rows:
            raise InputError(
                f"{request.place}: {other.name} has only each bus's total, so it cannot lose the "
                f"{request.describe()}; name the bus's whole {request.kind}"
            )
        return [request] if is_found else []

    def _label(self, side: int, label: Any) -> Any:
        """What the other grid calls this bus, or None if it has no such bus."""
        net, other = self._nets[side], self._nets[1 - side]
        column = self._finders[side].buses.column(label)
        for match in self._rows(side, "bus", [column]):
            # A number that is an alias says which of several joined buses is meant.
            is_kept = isinstance(label, int) and other.bus_ids[match] == net.bus_ids[column]
            return label if is_kept else int(other.bus_ids[match])
        return None
