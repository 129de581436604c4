"""The sections and fields of PSS/E's files, and one section's records as columns.

Sections and fields go by their RAWX names. Each value knows which line it came from.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from sable.arrays import Bools, Complexes, Floats, Ints
from sable.errors import CaseError
from sable.grid.columns import Texts

VERSIONS = range(29, 37)
RATING_SETS = range(1, 13)

SECTION_TITLES = {
    "caseid": "case identification",
    "general": "system-wide",
    "solver": "system-wide",
    "fixshunt": "fixed shunt",
    "voltagedroop": "voltage droop control",
    "swdratset": "switching device rating set",
    "acline": "branch",
    "sysswd": "system switching device",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC DC",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "ntermdcconv": "multi-terminal DC",
    "msline": "multi-section line",
    "iatrans": "inter-area transfer",
    "facts": "FACTS",
    "swshunt": "switched shunt",
    "gne": "GNE",
    "indmach": "induction machine",
    "loadtype": "load type",
    "ifelement": "interface element",
    "sub": "substation",
    "subnode": "substation node",
    "subswd": "substation switching device",
    "subterm": "substation terminal",
}
SETTINGS = {"general": "thrshz", "solver": "varlim"}
"""The one field that Sable reads in each of these records of the system-wide data."""
_TEXT_FIELDS = {
    *("name", "arname", "ckt", "loadid", "shntid", "machid", "imid", "type", "eqid"),
    *("droopname", "rsetnam"),
}
_MAY_BE_INFINITE = re.compile(r"q[tb]|p[tb]|(wdg\d)?rate\d+|(max|min)q\d|nv(hi|lo)|shmx")
UNUSED_RATING = re.compile(r"(wdg\d)?rate([4-9]|1\d)")
BUS_FIELDS = re.compile(r"[ijk]bus\d?|bus\d|ip[ri]|ib|(i|sw|fc)reg|(vsreg|cont)\d")
_LARGEST = 1e15


def section_order(version: int) -> list[str]:
    """The sections of a RAW file of this version."""

    def since(first: int, sections: str) -> str:
        return sections if version >= first else ""

    return (
        f"bus load {since(31, 'fixshunt')} {since(36, 'voltagedroop')} generator "
        f"{since(36, 'swdratset')} acline {since(34, 'sysswd')} transformer area "
        f"twotermdc vscdc {'swshunt' if version < 31 else ''} impcor ntermdc msline zone iatrans "
        f"owner facts {since(31, 'swshunt')} {since(32, 'gne')} {since(33, 'indmach')} "
        f"{since(36, 'loadtype interface ifelement')} {since(34, 'sub')}"
    ).split()


def layouts(version: int) -> dict[str, list[list[str]]]:
    """For each section, the fields on each line of a record.

    "_" is a field that Sable does not read, as are all after the last one.
    """

    def since(first: int, fields: str, before: str = "") -> str:
        return fields if version >= first else before

    def ratings(prefix: str = "") -> str:
        sets = RATING_SETS if version >= 34 else RATING_SETS[:3]
        return " ".join(f"{prefix}rate{k}" for k in sets)

    def winding(k: int) -> str:
        return (
            f"windv{k} nomv{k} ang{k} {ratings(f'wdg{k}')} cod{k} cont{k} {since(35, '_')} "
            f"rma{k} rmi{k} vma{k} vmi{k} ntp{k} tab{k} cr{k} cx{k}"
        )

    def bridge(end: str) -> str:
        names = "ip nb anmx anmn rc xc ebas tr tap"
        fields = " ".join(name + end for name in names.split())
        return f"{fields} _ _ _ _ {since(35, '_')} _ _ _ xcap{end}"

    def converter(k: int) -> str:
        fields = "ibus type mode dcset acset aloss bloss minloss smax imax pwf maxq minq vsreg"
        return " ".join(f"{each}{k}" for each in fields.split()) + f" {since(35, '_')} rmpct{k}"

    blocks = " ".join(f"{since(35, f's{k}')} n{k} b{k}" for k in range(1, 9))
    lines = {
        "caseid": ["ic sbase rev xfrrat nxfrat"],
        "bus": [
            "ibus name baskv ide "
            + since(31, "area zone owner vm va nvhi nvlo", "gl bl area zone vm va")
        ],
        "load": [
            f"ibus loadid stat area zone pl ql ip iq yp yq {since(34, '_ _ _ dgenp dgenq dgenm')}"
        ],
        "fixshunt": ["ibus shntid stat gl bl"],
        "voltagedroop": ["name status"],
        "generator": [
            f"ibus machid pg qg qt qb vs ireg {since(35, '_')} mbase zr zx rt xt gtap stat rmpct "
            f"pt pb {since(35, 'baslod')} {since(31, '_ ' * 8 + 'wmod wpf')} "
            + since(36, "droopname")
        ],
        "acline": [
            f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {ratings()} gi bi gj bj stat "
            + since(36, "bp")
        ],
        "sysswd": [f"ibus jbus ckt xpu {since(36, 'rsetnam', ratings())} stat _ _ _ name"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 _ name stat {since(34, '_ ' * 9 + 'zcod')}",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
            *map(winding, (1, 2, 3)),
        ],
        "area": ["iarea _ _ _ arname"],
        "twotermdc": ["name mdc rdc setvl vschd vcmod rcomp", bridge("r"), bridge("i")],
        "vscdc": ["name mdc rdc", converter(1), converter(2)],
        "impcor": ["itable tap refact imfact"],
        "ntermdc": ["name nconv ndcbs ndcln mdc"],
        "ntermdcconv": ["name ib"],
        "facts": ["name ibus jbus mode pdes qdes vset shmx _ _ _ _ _ _ rmpct _ _ _ _ fcreg"],
        "swshunt": [
            f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} vswhi vswlo swreg "
            f"{since(35, '_')} {since(30, 'rmpct')} _ binit {since(36, '_')} {blocks}"
        ],
        "gne": ["name stat bus1 bus2"],
        "indmach": ["ibus imid stat"],
        "subnode": ["isub inode _ ibus stat"],
        "subswd": ["isub inode jnode _ _ _ stat"],
        "subterm": ["isub ibus inode type eqid jbus kbus"],
    }
    return {section: [line.split() for line in each] for section, each in lines.items()}


class Records:
    """A section of a file. A field that is left out takes the default that is asked for.

    `unit` is what places count: lines of a RAW file, or rows of a RAWX table.
    """

    def __init__(self, section: str, unit: str = "line") -> None:
        self.title, self._unit = SECTION_TITLES.get(section, section), unit
        self._chunks: dict[str, list[Any]] = defaultdict(list)
        self._places: dict[str, list[Any]] = defaultdict(list)

    def __len__(self) -> int:
        return sum(map(len, next(iter(self._chunks.values()), ())))

    def add(self, fields: Sequence[str], rows: list[list[Any]], places: Sequence[int]) -> None:
        """Append rows of these fields. A short row is filled with None, and "_" is passed over."""
        width, where = len(fields), np.array(places, np.int32)
        filled = [row if len(row) >= width else row + [None] * (width - len(row)) for row in rows]
        for field, cells in zip(fields, zip(*filled, strict=False), strict=False):
            if field in _TEXT_FIELDS:
                self._chunks[field].append(np.array([_text(cell) for cell in cells], object))
            elif field != "_":
                self._chunks[field].append(self._parsed(field, cells, places))
            if field != "_":
                self._places[field].append(where)

    def text(self, field: str, default: str = "") -> Texts:
        values = self._column(field, "")
        return np.where(values == "", default, values)

    def number(self, field: str, default: Any = None) -> Floats:
        """Without a default, the field is required."""
        values = self._column(field, np.nan)
        if default is None:
            self.refuse(np.isnan(values), field, "is missing")
            return np.array(values, float)
        return np.asarray(np.where(np.isnan(values), default, values))

    def numbers(self, field: str, keys: Iterable[Any], default: float) -> Floats:
        """(n, keys): a family of fields, in whose names each key stands for `{}`."""
        return np.stack([self.number(field.format(key), default) for key in keys], axis=1)

    def codes(
        self, field: str, keys: Iterable[Any], allowed: Collection[int], default: int | None = None
    ) -> Ints:
        return np.stack([self.code(field.format(key), allowed, default) for key in keys], axis=1)

    def complex(self, real: str, imaginary: str) -> Complexes:
        return self.number(real, 0) + 1j * self.number(imaginary, 0)

    def integer(self, field: str, default: int | None = None) -> Ints:
        values = self.number(field, default)
        self.refuse(values % 1 != 0, field, "must be a whole number, not {}")
        return values.astype(np.int64)

    def code(self, field: str, allowed: Collection[int], default: int | None = None) -> Ints:
        values = self.integer(field, default)
        choices = ", ".join(map(str, allowed))
        self.refuse(~np.isin(values, list(allowed)), field, f"must be one of {choices}, not {{}}")
        return values

    def status(self) -> Bools:
        return np.asarray(self.code("stat", (0, 1), 1) == 1)

    def change(self, field: str, row: int, value: float) -> None:
        self._column(field, np.nan)[row] = value

    def repeat(self, rows: list[int]) -> None:
        """Append copies of these records."""
        for columns in (self._chunks, self._places):
            for chunks in columns.values():
                chunks.append(np.concatenate(chunks)[rows])

    def keep(self, rows: Bools) -> None:
        """Drop the other records."""
        for columns in (self._chunks, self._places):
            for chunks in columns.values():
                chunks[:] = [_whole(chunks)[rows]]

    def refuse(self, wrong: Any, field: str, problem: str) -> None:
        """Blame the first wrong record. `{}` in the problem stands for the field's value."""
        for row in np.flatnonzero(wrong)[:1]:
            value = self._column(field, np.nan)[row]
            shown = f"{value:.12g}" if isinstance(value, float) else repr(value)
            raise self._error(self._place(row, field), field, problem.replace("{}", shown))

    def where(self, row: Any) -> str:
        return f"{self._unit} {self._place(row, '')}"

    def _place(self, row: int, field: str) -> int:
        chunks = self._places.get(field) or next(iter(self._places.values()))
        return int(_whole(chunks)[row])

    def _error(self, place: int, field: str, problem: str) -> CaseError:
        return CaseError(f"{self._unit} {place} ({self.title} data): {_label(field)} {problem}")

    def _column(self, field: str, absent: Any) -> Any:
        chunks = self._chunks.get(field)
        if not chunks:
            return np.full(len(self), absent, object if isinstance(absent, str) else float)
        return _whole(chunks)

    def _parsed(self, field: str, cells: Sequence[Any], places: Sequence[int]) -> Floats:
        """NaN where a cell is empty. A rating after the first three may hold anything."""
        if len(cells) > 1 and cells[0] == cells[-1] and cells.count(cells[0]) == len(cells):
            return np.repeat(self._parsed(field, cells[:1], places[:1]), len(cells))  # for speed
        largest = math.inf if _MAY_BE_INFINITE.fullmatch(field) else _LARGEST
        try:
            values = np.array(cells, float)
            usable = (abs(values) <= largest).sum() + cells.count(None)
            if values.ndim == 1 and usable == len(cells):
                return values
        except (ValueError, TypeError, OverflowError):
            pass
        numbers = []
        for cell, place in zip(cells, places, strict=True):
            text = _text(cell)
            try:
                numbers.append(float(text.lower().replace("d", "e")) if text else math.nan)
            except ValueError:
                numbers.append(math.nan)
            if text and not abs(numbers[-1]) <= largest and not UNUSED_RATING.fullmatch(field):
                raise self._error(place, field, f"must be a finite number, not {text[:40]!r}")
        return np.array(numbers)


Case = defaultdict[str, Records]
"""A file's sections by their RAWX names. One that it lacks is empty."""


def empty_case() -> Case:
    return defaultdict(lambda: Records(""))


def _whole(chunks: list[Any]) -> Any:
    """A column's chunks as one array, which takes their place in the list."""
    if len(chunks) > 1:
        chunks[:] = [np.concatenate(chunks)]
    return chunks[0]


def _label(field: str) -> str:
    """A field as PSS/E's manual spells it."""
    spellings = {"ibus": "I", "jbus": "J", "kbus": "K", "rpu": "R", "xpu": "X", "bpu": "B"}
    return spellings.get(field) or field.upper().replace("_", "-")


def _text(cell: Any) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return (cell[1:-1] if is_quoted else cell).strip()
