"""What a scenario file's header means."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.network import Network
from sable.scenarios.cells import REMARKS, HeaderRule, Row, shown
from sable.scenarios.columns import (
    AREA_SCALES,
    COST_SCALE,
    CURVE_POINTS,
    PER_ELEMENT,
    SCALES,
    Columns,
    effective,
)
from sable.solving.inputs import INPUTS, OUTAGES, axes_of

LABELS = ("scenario", "time")
UNNAMED = ("", "__index_level_0__", "unnamed: 0")
"""What pandas calls an index that has no name."""

_NUMBERED = re.compile(
    rf"({'|'.join([*PER_ELEMENT, *AREA_SCALES, COST_SCALE])})\s*:\s*([0-9]{{1,18}})"
)
_POINT = re.compile(rf"({'|'.join(CURVE_POINTS)})\s*:\s*([0-9]{{1,18}})\s*:\s*([0-9]{{1,18}})")
_OUTAGE = re.compile(rf"({'|'.join(OUTAGES)})(?:_([1-9][0-9]{{0,2}}))?")
_EXPECTED = ", ".join(
    [
        *(f"{c}:{'BUS' if INPUTS[n].item == 'bus' else 'ROW'}" for c, n in PER_ELEMENT.items()),
        *(*OUTAGES, *SCALES, *(f"{name}:AREA" for name in AREA_SCALES), "scenario or time"),
    ]
)
_WITHOUT_UNIT = {name: f"{column}:" for column, name in PER_ELEMENT.items()}
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,eE]*")
_OTHER_SPELLINGS = {"status": "closed:", "in_service": "closed:", "q_mvar": "qd_mvar:"}


class Header(NamedTuple):
    row: int | None
    """Its row in the file, or None in a format that has the names apart from the rows."""
    names: list[str]
    numbers: list[int]
    """The positions of the columns of numbers, in the order of `columns`."""
    labels: list[int]
    """The positions of the columns that make up a scenario's label."""
    blank: list[int]
    """The positions of the columns without a name, which may hold only words."""
    unknown: dict[int, str]
    """By position, what is wrong with each other column, unless it proves to hold words."""
    columns: Columns

    def error(self, row: int, position: int, problem: str) -> InputError:
        return _cell_error(self.names, row, position, problem)


def read_header(
    net: Network, row: int | None, cells: Sequence[Any], titles: Iterable[Row] = ()
) -> Header:
    """Look the columns up in the grid. `titles` are the rows above the header."""
    names = [_name(cell) for cell in cells]
    unnamed = [position for position, name in enumerate(names) if name.lower() in UNNAMED]
    positions: dict[tuple[str, int], int] = {}
    unknown: dict[int, str] = {}
    for position, name in enumerate(names):
        if name.lower() in UNNAMED or _is_for_remarks(name):
            continue
        if not (is_column(name) or ":" in name or _hint(name.lower())):
            unknown[position] = _unknown("; rename it to notes if Sable should not read it")
            continue
        try:
            earlier = positions.setdefault(_meaning(net, name.lower()), position)
            if earlier != position:
                raise InputError(f"repeats column {earlier + 1} ({shown(names[earlier])})")
        except InputError as error:
            raise _cell_error(names, row, position, str(error)) from None
    labels = [positions.pop((label, 0)) for label in LABELS if (label, 0) in positions]
    if not positions:
        raise _no_header(", ".join(names))
    _warn_of_idle_columns(net, {meaning: names[place] for meaning, place in positions.items()})
    numbers = list(positions.values())
    _check_titles(titles, numbers)
    blank = [position for position in unnamed if position and not names[position]]
    # Without a column of labels, pandas' unnamed index is the label.
    labels = labels or [position for position in unnamed if not position or names[position]][:1]
    return Header(row, names, numbers, labels, blank, unknown, Columns.of(net, positions))


def is_label(name: Any) -> bool:
    return _name(name).lower() in LABELS


def is_column(name: str) -> bool:
    """Whether a scenario file may have a column of this name."""
    return is_label(name) or _holds_numbers(name)


def _is_for_remarks(cell: Any) -> bool:
    """A name may have a number, as in "note 2", or the "notes.1" that pandas makes of a repeat."""
    return _name(cell).lower().rstrip("0123456789 _.:") in REMARKS


def _holds_numbers(cell: Any) -> bool:
    name = _name(cell).lower()
    return name in SCALES or any(each.fullmatch(name) for each in (_NUMBERED, _OUTAGE, _POINT))


def _score(cells: Sequence[Any]) -> int:
    """How many cells name a column. 0 unless one names numbers: a title may well be "Time"."""
    numbers = sum(map(_holds_numbers, cells))
    others = sum(map(is_label, cells)) + sum(map(_is_for_remarks, cells))
    return numbers + others if numbers else 0


def _has_only_outages(cells: Sequence[Any]) -> bool:
    """Such a row may be a title, as "Outage" is."""
    return all(_OUTAGE.fullmatch(_name(cell).lower()) for cell in cells if _holds_numbers(cell))


def _no_header(first_row: str) -> InputError:
    begins = f"; the first row is {shown(first_row)}" if first_row else ""
    return InputError(f"found no header{begins}. A header needs some of the columns {_EXPECTED}")


def _unknown(hint: str) -> str:
    """The hint comes first, since the list of columns is long."""
    problem = f"is not a known column{hint}"
    return f"{problem}{'' if hint.endswith('?') else '.'} The known ones are {_EXPECTED}"


SCENARIO_HEADER = HeaderRule(_score, _no_header, may_be_a_title=_has_only_outages)


def _check_titles(titles: Iterable[Row], numbers: list[int]) -> None:
    """What stands above the header is passed over, so it must not be a scenario."""
    for row, cells in titles:
        if len(cells) > numbers[-1] and all(
            _LOOKS_NUMERIC.fullmatch(str(cells[position]).strip()) for position in numbers
        ):
            raise InputError(f"row {row} looks like a scenario, but stands above the header")


def _cell_error(names: Sequence[str], row: int | None, position: int, problem: str) -> InputError:
    name = f" ({shown(names[position])})" if position < len(names) and names[position] else ""
    place = "" if row is None else f"row {row}, "
    return InputError(f"{place}column {position + 1}{name}: {problem}")


def _warn_of_idle_columns(net: Network, names: dict[tuple[str, int], str]) -> None:
    switched = [row for argument, row in names if argument == "closed"]
    for argument, (has_effect, why_not) in effective(net, switched).items():
        idle = [name for (of, row), name in names.items() if of == argument and not has_effect[row]]
        if idle:
            warn(f"{some_of(idle)} will have no effect: {why_not}", SableWarning)


def _name(cell: Any) -> str:
    return "" if cell is None else str(cell).replace("\ufeff", "").replace("\u200b", "").strip()


def _meaning(net: Network, name: str) -> tuple[str, int]:
    """A column's argument and target, as in `Columns`."""
    if name in (*LABELS, *SCALES):
        return name, 0
    outage = _OUTAGE.fullmatch(name)
    if outage:
        return outage[1], int(outage[2] or 1)
    point = _POINT.fullmatch(name)
    if point:
        return _curve_point(net, CURVE_POINTS[point[1]], int(point[2]), int(point[3]))
    numbered = _NUMBERED.fullmatch(name)
    if not numbered:
        raise InputError(_unknown(_hint(name)))
    argument, number = PER_ELEMENT.get(numbered[1], numbered[1]), int(numbered[2])
    if argument in AREA_SCALES:
        areas = np.unique(net.buses.area[net.bus_ids >= 0]).tolist()
        if number not in areas:
            raise InputError(f"{net.name} has no area {number}, only {some_of(areas, 10)}")
        return argument, number
    item = "generator" if argument == COST_SCALE else str(INPUTS[argument].item)
    if item == "bus":
        return argument, int(net.bus_index(number))
    count = axes_of(net)[item]
    if not 1 <= number <= count:
        raise InputError(f"{net.name} has no {item} row {number}; rows run from 1 to {count}")
    return argument, number - 1


def _curve_point(net: Network, argument: str, gen: int, point: int) -> tuple[str, int]:
    """The generator's row and the point are counted from 1."""
    curves = getattr(net, argument.rpartition("_")[0])
    rows = np.flatnonzero(curves.gen == gen - 1)
    if not len(rows):
        raise InputError(f"generator row {gen} of {net.name} has no {INPUTS[argument].item}")
    count = curves.vm.shape[1]
    if not 1 <= point <= count:
        raise InputError(f"that curve has no point {point}; its points run from 1 to {count}")
    return argument, int(rows[0]) * count + point - 1


def _hint(name: str) -> str:
    """What a name that is no column's may have been meant to be."""
    if name.startswith(("volt_var", "volt_watt")):
        return f"; a point of a curve is {', '.join(CURVE_POINTS)}, followed by :ROW:POINT"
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
