"""What a scenario file's header means."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sable.arrays import Floats, Ints
from sable.errors import InputError, SableWarning, some_of, warn
from sable.grid.network import Network
from sable.io.scenarios.effects import WHY_NONE, effective

LABELS = ("scenario", "time")
UNNAMED = ("", "__index_level_0__", "unnamed: 0")
"""What pandas calls an index that has no name."""

_ARGUMENTS = {"pd_mw": "pd", "qd_mvar": "qd", "pg_mw": "pg", "vg_pu": "vg"}
_NUMBERED = re.compile(rf"({'|'.join(_ARGUMENTS)})\s*:\s*([0-9]{{1,18}})")
_EXPECTED = "pd_mw:BUS, qd_mvar:BUS, pg_mw:ROW, vg_pu:ROW, load_scale, scenario or time"


class Columns(NamedTuple):
    """How a (B, k) block of a file's numbers becomes the arguments of a solve."""

    argument: tuple[str, ...]
    """(k,): "pd", "qd", "pg", "vg" or "load_scale"."""
    target: Ints
    """(k,): the bus's column or the generator's row."""

    def inputs(self, net: Network, values: Floats) -> dict[str, Any]:
        given, inputs = np.array(self.argument), {}
        for name in set(self.argument) - {"load_scale"}:
            base = 1 if name == "vg" else net.base_mva
            inputs[name] = np.tile(getattr(net, name), (len(values), 1))
            inputs[name][:, self.target[given == name]] = values[:, given == name] / base
        if "load_scale" in self.argument:
            scale = values[:, given == "load_scale"]
            with np.errstate(over="ignore"):  # such a scenario ends as INVALID_INPUT
                inputs |= {n: inputs.get(n, getattr(net, n)) * scale for n in ("pd", "qd")}
        return inputs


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
    numbers = sum(name == "load_scale" or bool(_NUMBERED.fullmatch(name)) for name in names)
    return numbers and numbers + sum(name in LABELS for name in names)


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
    arguments, targets = zip(*seen, strict=True)
    return Header(names, list(seen.values()), labels, blank, Columns(arguments, np.array(targets)))


def _warn_of_idle_columns(net: Network, names: dict[tuple[str, int], str]) -> None:
    for argument, counts in effective(net).items():
        if idle := [n for (kind, k), n in names.items() if kind == argument and not counts[k]]:
            warn(f"{some_of(idle)} will have no effect: {WHY_NONE[argument]}", SableWarning)


def _name(cell: Any) -> str:
    return "" if cell is None else str(cell).replace("\ufeff", "").replace("\u200b", "").strip()


def _meaning(net: Network, name: str) -> tuple[str, int]:
    if name in (*LABELS, "load_scale"):
        return name, 0
    if not (match := _NUMBERED.fullmatch(name)):
        known = [*(f"{each}:" for each in _ARGUMENTS), *LABELS, "load_scale"]
        near = difflib.get_close_matches(name[:12], known, n=1)
        hint = ""
        if near and not name.startswith(near[0]):
            digits = re.search(r"[0-9]{1,18}", name) if near[0].endswith(":") else None
            hint = f"; did you mean {near[0]}{digits[0] if digits else ''}?"
        elif "time" in name or "date" in name:
            hint = "; to use it as the label, call it time"
        raise InputError(f"is not one of {_EXPECTED}{hint}")
    argument, number = _ARGUMENTS[match[1]], int(match[2])
    if argument in ("pd", "qd"):
        return argument, int(net.bus_index(number))
    if not 1 <= number <= net.n_gen:
        raise InputError(
            f"{net.name} has no generator row {number}; rows run from 1 to {net.n_gen}"
        )
    return argument, number - 1
