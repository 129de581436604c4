"""What a scenario file's header means."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.network import Network
from sable.scenarios.effects import WHY_NONE, effective
from sable.scenarios.quantities import AREA_SCALES, COST_SCALE, PER_ELEMENT, SCALES, Columns
from sable.solving.inputs import INPUTS, OUTAGES, counts_of

LABELS = ("scenario", "time")
UNNAMED = ("", "__index_level_0__", "unnamed: 0")
"""What pandas calls an index that has no name."""

_NUMBERED = re.compile(
    rf"({'|'.join([*PER_ELEMENT, *AREA_SCALES, COST_SCALE])})\s*:\s*([0-9]{{1,18}})"
)
_OUTAGE = re.compile(rf"({'|'.join(OUTAGES)})(?:_([1-9][0-9]{{0,2}}))?")
_EXPECTED = ", ".join(
    [
        *(f"{c}:{'BUS' if INPUTS[n].item == 'bus' else 'ROW'}" for c, n in PER_ELEMENT.items()),
        *(*OUTAGES, *SCALES, *(f"{name}:AREA" for name in AREA_SCALES), "scenario or time"),
    ]
)
_WITHOUT_UNIT = {name: f"{column}:" for column, name in PER_ELEMENT.items()}
_OTHER_SPELLINGS = {"status": "closed:", "in_service": "closed:", "q_mvar": "qd_mvar:"}


class Header(NamedTuple):
    names: list[str]
    numbers: list[int]
    """The positions of the columns of numbers, in the order of `columns`."""
    labels: list[int]
    blank: list[int]
    """Columns without a name, which must be empty."""
    columns: Columns

    def error(self, row: int, position: int, problem: str) -> InputError:
        return cell_error(self.names, row, position, problem)


def cell_error(names: Sequence[str], row: int | None, position: int, problem: str) -> InputError:
    name = f" ({shown(names[position])})" if position < len(names) and names[position] else ""
    place = "" if row is None else f"row {row}, "
    return InputError(f"{place}column {position + 1}{name}: {problem}")


def shown(cell: Any) -> str:
    """A cell's content, short and harmless enough for a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def is_column(name: str) -> bool:
    """Whether a scenario file may have a column of this name."""
    return _name(name).lower() in LABELS or bool(header_score([name]))


def header_score(cells: Sequence[Any]) -> int:
    """How many cells name a column. 0 unless one names numbers: a title may well be "Time"."""
    names = [_name(cell).lower() for cell in cells]
    numbers = sum(name in SCALES or bool(_NUMBERED.fullmatch(name)) for name in names)
    numbers += sum(bool(_OUTAGE.fullmatch(name)) for name in names)
    return numbers and numbers + sum(name in LABELS for name in names)


def may_be_a_title(cells: Sequence[Any]) -> bool:
    """Whether a header has only outages for numbers: a title may well be "Outage"."""
    return not header_score([cell for cell in cells if not _OUTAGE.fullmatch(_name(cell).lower())])


def no_header(first_row: Any) -> InputError:
    begins = f"; the first row is {shown(first_row)}" if first_row else ""
    return InputError(f"found no header with a column of numbers ({_EXPECTED}){begins}")


def read_header(net: Network, cells: Sequence[Any], row: int | None) -> Header:
    names = [_name(cell) for cell in cells]
    seen: dict[tuple[str, int], int] = {}
    for position, name in enumerate(names):
        try:
            if name.lower() in UNNAMED:
                continue
            meaning = _meaning(net, name.lower())
            if (earlier := seen.setdefault(meaning, position)) != position:
                raise InputError(f"repeats column {earlier + 1} ({shown(names[earlier])})")
        except InputError as error:
            raise cell_error(names, row, position, str(error)) from None
    labels = [seen.pop((label, 0)) for label in LABELS if (label, 0) in seen]
    if not seen:
        raise no_header(", ".join(names))
    _warn_of_idle_columns(net, {meaning: names[place] for meaning, place in seen.items()})
    unnamed = [position for position, name in enumerate(names) if name.lower() in UNNAMED]
    blank = [position for position in unnamed if position and not names[position]]
    labels = labels or [position for position in unnamed if position not in blank][:1]
    return Header(names, list(seen.values()), labels, blank, Columns.of(net, seen))


def _warn_of_idle_columns(net: Network, names: dict[tuple[str, int], str]) -> None:
    closed = [row for kind, row in names if kind == "closed"]
    for argument, counts in effective(net, closed).items():
        if idle := [n for (kind, k), n in names.items() if kind == argument and not counts[k]]:
            warn(f"{some_of(idle)} will have no effect: {WHY_NONE[argument]}", SableWarning)


def _name(cell: Any) -> str:
    return "" if cell is None else str(cell).replace("\ufeff", "").replace("\u200b", "").strip()


def _meaning(net: Network, name: str) -> tuple[str, int]:
    if name in (*LABELS, *SCALES):
        return name, 0
    if match := _OUTAGE.fullmatch(name):
        return match[1], int(match[2] or 1)
    if not (match := _NUMBERED.fullmatch(name)):
        raise InputError(f"is not one of {_EXPECTED}{_hint(name)}")
    argument, number = PER_ELEMENT.get(match[1], match[1]), int(match[2])
    if argument in AREA_SCALES:
        if number not in (areas := np.unique(net.buses.area[net.bus_ids >= 0]).tolist()):
            raise InputError(f"{net.name} has no area {number}, only {some_of(areas, 10)}")
        return argument, number
    item = "generator" if argument == COST_SCALE else str(INPUTS[argument].item)
    if item == "bus":
        return argument, int(net.bus_index(number))
    if number not in range(1, 1 + (count := counts_of(net)[item])):
        raise InputError(f"{net.name} has no {item} row {number}; rows run from 1 to {count}")
    return argument, number - 1


def _hint(name: str) -> str:
    if name.startswith(OUTAGES):
        return (
            "; outage, outage_2 and so on hold the rows of the branches that are out, "
            "and closed:ROW holds 0 or 1 for one branch"
        )
    stem = re.split(r"[:\s0-9]", name)[0]
    known = [*(f"{each}:" for each in PER_ELEMENT), *LABELS, *OUTAGES, *SCALES]
    if stem in SCALES and ":" in name:
        return f"; for one area, call it area_{stem}:AREA"
    near = difflib.get_close_matches(name[:12], known, n=1)
    meant = _WITHOUT_UNIT.get(stem) or _OTHER_SPELLINGS.get(stem) or next(iter(near), "")
    if meant and not name.startswith(meant):
        digits = re.search(r"[0-9]{1,18}", name) if meant.endswith(":") else None
        return f"; did you mean {meant}{digits[0] if digits else ''}?"
    return "; to use it as the label, call it time" if "time" in name or "date" in name else ""
