"""Node-breaker data matter only where open switches cut a bus into sections."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from sable.errors import CaseWarning, some_of, warn
from sable.formats.psse.records import Case, Records
from sable.grid.connectivity import components

_ENDS = ("ibus", "jbus", "kbus")
_EQUIPMENT = {  # section: its type in a terminal record, the field of its id, those of its buses
    "load": ("L", "loadid", _ENDS[:1]),
    "fixshunt": ("F", "shntid", _ENDS[:1]),
    "generator": ("M", "machid", _ENDS[:1]),
    "swshunt": ("S", "shntid", _ENDS[:1]),
    "indmach": ("I", "imid", _ENDS[:1]),
    "acline": ("B", "ckt", _ENDS[:2]),
    "sysswd": ("B", "ckt", _ENDS[:2]),
    "transformer": ("2", "ckt", _ENDS),
    "twotermdc": ("D", "name", ("ipr", "ipi")),
    "vscdc": ("V", "name", ("ibus1", "ibus2")),
    "ntermdcconv": ("N", "name", ("ib",)),
    "facts": ("A", "name", _ENDS[:2]),
}


def split_buses(case: Case) -> None:
    """Give each further section of a bus a new bus record, and move its equipment there.

    The section with the most terminals keeps the bus's number.
    """
    terminals, buses = case["subterm"], case["bus"]
    if not len(terminals):
        return
    section_of = _sections(case)
    numbers = terminals.integer("ibus").tolist()
    sections = [section_of.get(node) for node in _nodes(terminals, "inode")]
    sizes: dict[int, Counter[Any]] = defaultdict(Counter)
    for number, section in zip(numbers, sections, strict=True):
        sizes[number][section] += section is not None
    main = {number: counts.most_common(1)[0][0] for number, counts in sizes.items()}
    moving = [k for k, each in enumerate(sections) if each not in (None, main[numbers[k]])]
    if not moving:
        return

    equipment, types, ids = _equipment(case), terminals.text("type"), terminals.text("eqid", "1")
    others = np.c_[terminals.integer("jbus", 0), terminals.integer("kbus", 0)].tolist()
    row_of = {number: row for row, number in enumerate(buses.integer("ibus").tolist())}
    highest = max(row_of, default=0)
    new: dict[tuple[int, Any], int] = {}  # The number of each section that is cut off a bus.
    for k in moving:
        key = _key(types[k].upper().replace("3", "2"), ids[k], numbers[k], others[k])
        for table, row, field in equipment.pop(key, []) if numbers[k] in row_of else []:
            number = new.setdefault((numbers[k], sections[k]), highest + 1 + len(new))
            case[table].change(field, row, number)
    buses.repeat([row_of[number] for number, _ in new])
    machines, kinds = set(case["generator"].integer("ibus", 0).tolist()), buses.integer("ide", 1)
    for row, ((old, _), number) in enumerate(new.items(), len(kinds) - len(new)):
        buses.change("ibus", row, number)
        if kinds[row] == 3 and (old in machines or number not in machines):
            buses.change("ide", row, 2)  # The swing stays with its machines.
    if new:
        listed = some_of([f"{old} (as {number})" for (old, _), number in new.items()])
        message = f"open switches cut a section off bus {listed}. Each section becomes a new bus"
        warn(message, CaseWarning)


def _nodes(records: Records, field: str) -> list[tuple[int, int]]:
    return list(zip(records.integer("isub").tolist(), records.integer(field).tolist(), strict=True))


def _sections(case: Case) -> dict[tuple[int, int], int]:
    """For each node, a number that those joined by closed switches share."""
    nodes, switches = case["subnode"], case["subswd"]
    row = {node: k for k, node in enumerate(_nodes(nodes, "inode"))}
    ends = np.zeros((2, len(switches)), np.int64)
    for k, field in enumerate(("inode", "jnode")):
        ends[k] = [row.get(node, -1) for node in _nodes(switches, field)]
        switches.refuse(ends[k] < 0, field, "names node {}, which its substation lacks")
    closed = (switches.integer("stat", 1) != 0) & (nodes.integer("stat", 1) != 0)[ends].all(axis=0)
    section = components(len(nodes), ends[0, closed], ends[1, closed])
    return {node: int(section[k]) for node, k in row.items()}


def _equipment(case: Case) -> dict[Any, list[tuple[str, int, str]]]:
    """For each terminal, the section, row and field that name its bus."""
    found = defaultdict(list)
    for section, (kind, id_field, fields) in _EQUIPMENT.items():
        records = case[section]
        ends = abs(np.stack([records.integer(field, 0) for field in fields], axis=1)).tolist()
        for row, (id_, numbers) in enumerate(zip(records.text(id_field, "1"), ends, strict=True)):
            for field, number in zip(fields, numbers, strict=True):
                found[_key(kind, id_, number, numbers)].append((section, row, field))
    return found


def _key(kind: str, id_: str, bus: int, others: list[int]) -> Any:
    """Only a branch needs its other buses to tell it apart."""
    return kind, id_, bus, frozenset(others) - {0, bus} if kind in ("B", "2") else None
