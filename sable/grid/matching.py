"""Which elements of two grids are the same, whatever their rows, directions and file formats.

A bus is known by its label. A branch is known by its buses and a generator by its bus, and then by
whatever tells it from its neighbours there. What stays in doubt is marked, and never guessed.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Bools, Ints
from sable.errors import InputError
from sable.grid.names import source_places
from sable.grid.network import Network
from sable.grid.tables import MACHINE_ID_LENGTH

_NEARLY_ALL, _MANY = 0.9, 0.25

Keys = Sequence[Hashable | None]
"""One for each row, or None for a row that has none."""


class Rows(NamedTuple):
    """Where each row of a table is in the other grid, or -1."""

    in_before: Ints
    """For each row of the grid after the change."""
    in_after: Ints
    """For each row of the grid before it."""
    doubtful_after: Bools
    """The rows without a match that could be any of several in the other grid."""
    doubtful_before: Bools

    def in_other(self, side: int) -> Ints:
        """For the rows of side 0, which is after the change, or of side 1, which is before it."""
        return self.in_after if side else self.in_before

    @property
    def numbers_before(self) -> Ints:
        """A number for each row before: its row after, or else one beyond all of those."""
        own = len(self.in_before) + np.arange(len(self.in_after))
        return np.where(self.in_after >= 0, self.in_after, own)


class Matching(NamedTuple):
    after: Network
    before: Network
    rows: dict[str, Rows]
    """For "bus", "branch" and "generator"."""
    buses_by: str
    """What the buses were matched by, such as "id", "number" or "name"."""

    @property
    def is_reversed(self) -> Bools:
        """For each branch after: whether its from end is the to end of its match."""
        rows, buses = self.rows["branch"].in_before, self.rows["bus"].in_before
        to_bus = np.append(self.before.branches.to_bus, -2)[rows]
        return np.asarray(buses[self.after.branches.from_bus] == to_bus)


def match(after: Network, before: Network) -> Matching:
    """Raises `InputError` unless they are two states of one grid."""
    nets = after, before
    fewest, tried = min(after.n_branch, before.n_branch), []
    for by in _ways(after, before):
        buses = _match_buses(nets, by)
        tried.append((_shared_branches(nets, buses), by, buses))
        if tried[-1][0] == fewest:
            break
    shared, by, buses = max(tried, key=lambda each: each[0])
    own, earlier = _places(buses)
    trusts_ids = after.source_format == before.source_format
    rows = {
        "bus": buses,
        "branch": _match_elements(_branches(after, own), _branches(before, earlier), trusts_ids),
        "generator": _match_elements(_units(after, own), _units(before, earlier), trusts_ids),
    }
    matching = Matching(after, before, rows, " and ".join(dict.fromkeys(by)))
    _check_related(matching, shared)
    return matching


def _check_related(matching: Matching, shared: int) -> None:
    """Any two cases have buses 1 and 2, often with a line between, so that alone shows nothing.

    They are related if nearly all branches join the same buses, or many also have equal reactances.
    """
    after, before, rows, _ = matching
    is_shared, others = rows["branch"].in_before >= 0, rows["branch"].in_before
    reactances = after.x[is_shared] / after.base_mva, before.x[others[is_shared]] / before.base_mva
    alike = int(np.isclose(*reactances, rtol=0.01, atol=0).sum())
    fewest = min(after.n_branch, before.n_branch)
    is_related = shared >= _NEARLY_ALL * fewest or alike >= _MANY * fewest
    if not (is_related and (rows["bus"].in_before >= 0).any()):
        raise InputError(
            f"{after.name} and {before.name} have nothing in common, or too little to be compared: "
            f"of {fewest:,} branches, {shared:,} join the same buses in both and {alike:,} also "
            "have the same reactance. Buses are matched by their ids, numbers or names"
        )


def rows_by_key(after: Keys, before: Keys) -> Rows:
    """For a table whose rows each have a key of their own."""
    pairing = _Pairing(after, before)
    pairing.by(after, before)
    return pairing.rows()


class _Pairing:
    """Pairs the rows of two tables by one kind of key after another."""

    def __init__(self, after: Keys, before: Keys) -> None:
        self.alike = after, before
        """Rows with equal values here are so alike that it does not matter which is which."""
        self.other = [-1] * len(after), [-1] * len(before)

    def by(self, after: Keys, before: Keys) -> None:
        """Pair the rows that are left and share a key, where that leaves no real choice."""
        for sides in self._groups(after, before):
            if self._leaves_no_choice(sides):
                for row, other in zip(*sides, strict=False):
                    self.other[0][row], self.other[1][other] = other, row

    def _leaves_no_choice(self, sides: tuple[list[int], list[int]]) -> bool:
        """Whether the side that has the most rows has only one, or only rows that are alike."""
        most = max(map(len, sides))
        return any(
            len(rows) == most and len({alike[row] for row in rows}) == 1
            for rows, alike in zip(sides, self.alike, strict=True)
        )

    def rows(self, *keys: tuple[Keys, Keys]) -> Rows:
        """A row that is left is in doubt if one in the other table shares any of these keys."""
        doubtful = [np.zeros(len(each), bool) for each in self.other]
        for pair in keys:
            for after, before in self._groups(*pair):
                doubtful[0][after], doubtful[1][before] = True, True
        return Rows(np.array(self.other[0], np.int64), np.array(self.other[1], np.int64), *doubtful)

    def _groups(self, after: Keys, before: Keys) -> list[tuple[list[int], list[int]]]:
        groups: dict[Hashable, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        for side, keys in enumerate((after, before)):
            for row, other in enumerate(self.other[side]):
                if other < 0 and keys[row] is not None:
                    groups[keys[row]][side].append(row)
        return [sides for sides in groups.values() if all(sides)]


def _ways(after: Network, before: Network) -> Iterator[tuple[str, str]]:
    """The labels that the buses of each might be matched by, the most trustworthy first."""
    has_ids = all((net.buses.text_id != "").any() for net in (after, before))
    if has_ids:
        yield "id", "id"
    # A source with text ids has no numbers of its own: Sable counts its buses, row by row.
    if not (has_ids and after.source_format == before.source_format):
        yield "number", "number"
    yield "name", "name"
    # Converters often keep a bus's number only as its name.
    if after.source_format != before.source_format:
        yield from (("name", "number"), ("number", "name"))


def _match_buses(nets: Sequence[Network], by: tuple[str, str]) -> Rows:
    pairing = _Pairing(*(range(net.n_bus) for net in nets))
    pairing.by(*map(_bus_labels, nets, by))
    if all((net.bus_ids >= 0).all() for net in nets):
        return pairing.rows()

    # A star point has no label, or one that another format made up. Its neighbours name it.
    places, known = _places(pairing.rows()), [np.array(each) >= 0 for each in pairing.other]
    after, before = (_surroundings(*side) for side in zip(nets, places, known, strict=True))
    pairing.alike = after["reactances"], before["reactances"]
    is_named = [net.bus_ids >= 0 for net in nets]
    for fact in after:
        pairing.by(_without(after[fact], is_named[0]), before[fact])
        pairing.by(after[fact], _without(before[fact], is_named[1]))
    return pairing.rows()


def _bus_labels(net: Network, by: str) -> Keys:
    """A bus that has no such label of its own goes by its number."""
    texts = {"id": net.buses.text_id, "name": net.buses.name}.get(by, [""] * net.n_bus)
    labels = [" ".join(text.split()) for text in texts]
    uses = Counter(labels)
    own = [
        None if number < 0 else label if label and uses[label] == 1 else str(number)
        for label, number in zip(labels, net.bus_ids.tolist(), strict=True)
    ]
    # A second busbar took whichever number was free, so it goes by its first.
    firsts = net.buses.busbar_of.tolist()
    return [own[k] if first < 0 else (own[first], "second") for k, first in enumerate(firsts)]


def _surroundings(net: Network, place: Ints, known: Bools) -> dict[str, Keys]:
    """For each bus that is not known, its known neighbours: with each link's id, and so on."""
    table = net.branches
    links: list[list[tuple[int, int]]] = [[] for _ in range(net.n_bus)]
    for here, there in ((table.from_bus, table.to_bus), (table.to_bus, table.from_bus)):
        for row in np.flatnonzero(~known[here] & known[there]).tolist():
            links[here[row]].append((int(place[there[row]]), row))
    facts: dict[str, Any] = {
        "ids": _branch_ids(net),
        "reactances": _rounded([table.x / net.base_mva]),
        "neighbours": [None] * net.n_branch,
    }
    return {
        name: [frozenset((bus, fact[row]) for bus, row in own) or None for own in links]
        for name, fact in facts.items()
    }


def _without(keys: Keys, left_out: Any) -> Keys:
    return [None if is_out else key for key, is_out in zip(keys, left_out, strict=True)]


def _places(buses: Rows) -> tuple[Ints, Ints]:
    """For each grid, numbers for its buses that agree where the buses are the same."""
    return np.arange(len(buses.in_before)), buses.numbers_before


def _ends(net: Network, place: Ints) -> list[int]:
    """One number for each branch's two buses, in either order."""
    low, high = np.sort(place[np.c_[net.branches.from_bus, net.branches.to_bus]]).T
    return list((low << 32 | high).tolist())


def _shared_branches(nets: Sequence[Network], buses: Rows) -> int:
    after, before = (Counter(_ends(*side)) for side in zip(nets, _places(buses), strict=True))
    return (after & before).total()


class _Elements(NamedTuple):
    """What may identify each branch or generator of one grid. An empty text says nothing."""

    place: Keys
    """Its buses."""
    id: Sequence[str]
    """The source's, which is unique at its place."""
    name: Sequence[str]
    values: Keys
    """All its parameters."""
    design: Keys
    """Those that a new schedule or a new rating leaves alone."""
    source_index: Sequence[str]
    """As in "line 4"."""
    elsewhere: Sequence[Keys]
    """Keys that still hold when it has moved to another bus."""

    def keys(self) -> Iterator[Keys]:
        """Beside its id, with the most trustworthy first."""
        in_same_row = list(zip(self.values, range(len(self.place)), strict=True))
        for facts in (self.name, in_same_row, self.values, self.design, self.source_index):
            yield _keyed(self.place, facts)
        yield self.place


def _keyed(places: Keys, facts: Keys) -> Keys:
    return [(place, fact) if fact else None for place, fact in zip(places, facts, strict=True)]


def _match_elements(after: _Elements, before: _Elements, trusts_ids: bool) -> Rows:
    """With `trusts_ids`, two elements whose ids differ are never the same."""

    def allowed(mine: Keys, theirs: Keys) -> list[tuple[Keys, Keys]]:
        if not (trusts_ids and any(after.id) and any(before.id)):
            return [(mine, theirs)]
        return [(_without(mine, after.id), theirs), (mine, _without(theirs, before.id))]

    def attempts() -> Iterator[tuple[Keys, Keys]]:
        yield by_id
        # An id may repeat, as in a RAW file that lists two circuits 1.
        yield _keyed(after.values, by_id[0]), _keyed(before.values, by_id[1])
        for keys in zip(after.keys(), before.keys(), strict=True):
            yield from allowed(*keys)
        yield from zip(after.elsewhere, before.elsewhere, strict=True)

    pairing = _Pairing(after.values, before.values)
    by_id = _keyed(after.place, after.id), _keyed(before.place, before.id)
    for keys in attempts():
        if not all(-1 in rows for rows in pairing.other):
            return pairing.rows()
        pairing.by(*keys)
    return pairing.rows(by_id, *allowed(after.place, before.place))


def _branches(net: Network, place: Ints) -> _Elements:
    table, base = net.branches, net.base_mva
    design = [table.r / base, table.x / base]
    others = [table.b * base, table.tap, table.shift, *(table.ratings.T * base), table.on]
    index = _indices(net, net.rules.branch_tables, net.n_branch)
    whole_id = [text_id or known for text_id, known in zip(table.text_id, index, strict=True)]
    return _Elements(
        _ends(net, place),
        _branch_ids(net),
        table.name.tolist(),
        _rounded(design + others),
        _rounded(design),
        index,
        [_keyed(place[end].tolist(), whole_id) for end in (table.from_bus, table.to_bus)],
    )


def _branch_ids(net: Network) -> list[str]:
    pairs = zip(net.branches.circuit, net.branches.text_id, strict=True)
    return [(circuit or text_id).strip() for circuit, text_id in pairs]


def _units(net: Network, place: Ints) -> _Elements:
    table, base = net.gens, net.base_mva
    design = [table.kind, *(each * base for each in (table.pg_max, table.qg_min, table.qg_max))]
    others = [table.pg * base, table.pg_min * base, table.vg, table.on]
    ids = [each.strip() for each in table.text_id]
    return _Elements(
        place[table.bus].tolist(),
        ids,
        table.name.tolist(),
        _rounded(design + others),
        _rounded(design),
        _indices(net, net.rules.generator_tables, net.n_gen),
        [[each if len(each) > MACHINE_ID_LENGTH else None for each in ids]],
    )


def _indices(net: Network, tables: tuple[str, ...], count: int) -> list[str]:
    known = source_places(net, tables)
    return [known.get(row, "") for row in range(count)]


@np.errstate(over="ignore")
def _rounded(columns: Sequence[Any]) -> Keys:
    """Each row to about seven digits, which is what survives a trip through most formats."""
    return [row.tobytes() for row in np.stack(columns, axis=1).astype(np.float32) + np.float32(0)]
