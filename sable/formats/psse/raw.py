"""Cut a RAW file into lines of fields, and sort those into sections and records."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from sable.errors import CaseError
from sable.formats.limits import MAX_RAW_LINE_LENGTH, MAX_RAW_LINES, Budget
from sable.formats.psse.records import (
    BUS_FIELDS,
    SECTION_TITLES,
    SETTINGS,
    VERSIONS,
    Case,
    Records,
    empty_case,
    layouts,
    section_order,
)

_CHUNK_ROWS = 250  # Text takes more memory than numbers, and slows the garbage collector.
_VERSION_IN_COMMENT = re.compile(r"(?:PSS.{0,5}E[- ]*|rawd)(\d\d)(?!\d)", re.IGNORECASE)
_ANNOUNCED = re.compile(
    r"(?:BEGIN|START OF) +(?:(?P<voltagedroop>VOLTAGE DROOP)|(?P<swdratset>SWITCHING DEVICE RATING)"
    r"|(?P<loadtype>LOAD TYPE)|(?P<ifelement>INTERFACE ELEMENT)|(?P<interface>INTERFACE)"
    r"|(?P<load>LOAD)|(?P<fixshunt>FIXED)|(?P<generator>GEN(?:ERATOR)?\b)"
    r"|(?P<acline>BRANCH|NON.?TRANSFORMER)|(?P<sysswd>(?:SYSTEM )?SWITCHING)"
    r"|(?P<impcor>(?:TRANSFORMER )?IMPEDANCE)|(?P<transformer>TRANSFORMER DATA)|(?P<area>AREA)"
    r"|(?P<twotermdc>TWO.TERMINAL)|(?P<vscdc>VSC|VOLTAGE SOURCE)|(?P<ntermdc>MULTI.TERMINAL)"
    r"|(?P<msline>MULTI.SECTION)|(?P<zone>ZONE)|(?P<iatrans>INTER.?AREA)|(?P<owner>OWNER)"
    r"|(?P<facts>FACTS)|(?P<swshunt>SWITCHED SHUNT)|(?P<gne>GNE)|(?P<indmach>INDUCTION)"
    r"|(?P<sub>SUBSTATION))",
    re.IGNORECASE,
)
_END_OF_SECTION = re.compile(r"0+(\.0*)?")


def _fields_pattern(after_name: str) -> re.Pattern[str]:
    """A name may hold apostrophes, as 'O'HARE' does, so it ends at one that has this after it."""
    return re.compile(
        rf"""[^\s,/'"]+
        | '.{{0,200}}?'(?={after_name}) | '[^']*' | "[^"]*"
        | ,(?=\s*,)                                    # an empty field
        | /.* | ['"]""",
        re.VERBOSE,
    )


_DELIMITER, _NUMBER = r"\s*(?:[,/]|$)", r"\s+[-+]?\.?\d[-+.\deEdD]*(?![^\s,/])"
_FIELDS = [
    _fields_pattern(rf"""{_DELIMITER}|{_NUMBER}|\s+['"](?!\s*(?:,|$))"""),
    _fields_pattern(_DELIMITER),
    _fields_pattern(f"{_DELIMITER}|{_NUMBER}"),
]
"""The first that leaves no quote open cuts a line. The others are for names such as 'PIER' 12'."""


def parse_raw(text: str) -> Case:
    return _RecordReader(LineReader(text)).read()


class Line(NamedTuple):
    number: int
    fields: list[Any]
    """Text, with its quotes; None for an empty field."""
    comment: str

    def field(self, position: int) -> Any:
        return self.fields[position] if position < len(self.fields) else None

    def how_many(self, position: int, name: str) -> int:
        """A field that says how much more of the record follows."""
        text = self.field(position) or "0"
        if not re.fullmatch(r"\+?[0-9]{1,6}", text):
            raise CaseError(f"line {self.number}: {name} must be a count, not {text[:40]!r}")
        return int(text)


class LineReader:
    def __init__(self, text: str) -> None:
        if text.count("\n") > MAX_RAW_LINES:
            raise CaseError(f"the file passes the limit of {MAX_RAW_LINES:,} lines")
        lines = text.rstrip("\x1a\0 \n").split("\n")  # DOS tools end a file with Ctrl-Z.
        self._lines: Iterator[tuple[int, str]] = enumerate(lines, 1)
        self._peeked: Line | None = None
        self.count = len(lines)

    def next(self) -> Line | None:
        """The next line that has any fields, or None at the end of the file."""
        if self._peeked:
            line, self._peeked = self._peeked, None
            return line
        for number, text in self._lines:
            if not text.lstrip().startswith("@!"):
                line = _split(number, text)
                if line.fields:
                    return line
        return None

    def peek(self) -> Line | None:
        """The line that `next` will give."""
        self._peeked = self.next()
        return self._peeked

    def skip_titles(self) -> None:
        """The two lines of free text, which may be empty."""
        for _ in range(2):
            next((text for _, text in self._lines if not text.startswith("@!")), None)


def _plain_fields(text: str) -> list[str] | None:
    """The fast path, for a line with no comment, no empty field and only simple quotes."""
    if '"' in text or "/" in text or ",," in "," + "".join(text.split()):
        return None
    first, *parts = text.split("'")
    fields = first.replace(",", " ").split()
    while parts:
        if len(parts) < 2 or not (parts[1].lstrip().startswith(",") or parts[1:] == [""]):
            return None
        fields += [f"'{parts[0]}'", *parts[1].replace(",", " ").split()]
        del parts[:2]
    return fields


def _split(number: int, text: str) -> Line:
    if len(text) > MAX_RAW_LINE_LENGTH:
        raise CaseError(f"line {number} passes the limit of {MAX_RAW_LINE_LENGTH:,} characters")
    if plain := _plain_fields(text):
        return Line(number, plain, "")
    fields: list[Any] = []
    for pattern in _FIELDS:
        fields = pattern.findall(text)
        if "'" not in fields:
            break
    comment = fields.pop() if fields and fields[-1][0] == "/" else ""
    if "'" in fields or '"' in fields:
        position = next(k for k, field in enumerate(fields, 1) if field in ("'", '"'))
        if fields[0] != "0":  # What follows the zero that ends a section is free text.
            raise CaseError(f"line {number}: the quote in field {position} is not closed")
    if text.lstrip().startswith(","):
        fields.insert(0, ",")
    if "," in fields:
        fields = [None if field == "," else field for field in fields]
    return Line(number, fields, comment)


class _RecordReader:
    def __init__(self, lines: LineReader) -> None:
        self._lines, self._case = lines, empty_case()
        self._waiting: dict[tuple[str, int], tuple[list[list[Any]], list[int]]] = {}
        self._rows = Budget(2 * MAX_RAW_LINES, "records and points of tables")
        self._section = "caseid"
        self._closer: Line | None = None
        """The line that ended the last section; None at the end of the file."""
        self._quit = False
        self._extended_names: dict[tuple[str, float], list[int]] | None = None
        header = self._continuation()
        lines.skip_titles()
        self._stated = _stated_version(header)
        self._version = self._stated or self._guessed_version()
        self._layouts = layouts(self._version)
        self._keep("caseid", header)

    def read(self) -> Case:
        if self._version >= 34:
            self._system_wide()
        order, filled = section_order(self._version), set()
        section: str | None = "bus"
        while section and not self._quit:
            self._section = section
            for line in self._records():
                filled.add(section)
                self._record(section, line)
            if self._closer is None:
                if section in filled or order.index(section) <= order.index("transformer"):
                    raise self._cut_short()
                break
            following = [each for each in order[order.index(section) + 1 :] if each not in filled]
            # Some programs leave out empty sections, but their comments say which comes next.
            found = _ANNOUNCED.search(self._closer.comment)
            announced = found and found.lastgroup
            if announced in order and announced not in filled:
                section = announced
            else:
                section = next(iter(following), None)
        for section, part in list(self._waiting):
            self._flush(section, part)
        self._refuse_leftovers()
        return self._case

    def _guessed_version(self) -> int:
        """A bus record has 11 fields up to version 30, and 9 or 13 after it."""
        first = self._lines.peek()
        return 33 if first and len(first.fields) in (9, 13) else 30

    def _system_wide(self) -> None:
        self._section = "general"
        first = self._lines.peek()
        if first and re.fullmatch(r"[1-9][0-9]*", first.field(0) or ""):
            return  # It is left out, and this is a bus.
        for line in self._records():
            settings = " ".join(filter(None, line.fields))
            for record, field in SETTINGS.items():
                if found := re.match(rf"{record}\b.*\b{field} *= *(\S+)", settings, re.IGNORECASE):
                    self._case[record] = Records(record)
                    self._case[record].add([field], [[found[1]]], [line.number])

    def _records(self) -> Iterator[Line]:
        """The first line of each record, up to the zero that ends a section or the closing Q."""
        while not self._quit and (line := self._lines.next()):
            self._quit = line.fields[0] in ("Q", "q")
            if self._quit or _END_OF_SECTION.fullmatch(line.fields[0] or ""):
                self._closer = line
                return
            yield line
        self._closer = self._closer if self._quit else None

    def _record(self, section: str, first: Line) -> None:
        if section == "transformer":
            self._transformer(first)
        elif section == "impcor":
            self._correction_table(first)
        elif section == "ntermdc":
            self._multi_terminal_line(first)
        elif section == "gne":
            self._generic_element(first)
        elif section == "sub":
            self._substation(first)
        elif section in self._layouts:
            if section == "swshunt" and not self._stated and self._version == 30:
                is_version_29 = len(first.fields) % 2 == 1
                if is_version_29:
                    first.fields.insert(5, None)  # It has no RMPCT.
            self._keep(section, first)
            for part in range(1, len(self._layouts[section])):
                self._keep(section, self._continuation(), part)

    def _transformer(self, first: Line) -> None:
        self._keep("transformer", first)
        for part in (1, 2):
            self._keep("transformer", self._continuation(), part)
        line = self._continuation()
        if re.fullmatch(r"[-+0.]*", first.field(2) or ""):  # Two windings take four lines.
            self._keep("transformer", line, 3, line.fields[:2])
            self._keep("transformer", first, 4, [])
        else:
            self._keep("transformer", line, 3)
            self._keep("transformer", self._continuation(), 4)

    def _correction_table(self, first: Line) -> None:
        """One record for each point, as in RAWX."""
        width = 3 if self._version >= 34 else 2
        line, values = first, first.fields[1:]
        while True:
            for start in range(0, len(values), width):
                self._keep("impcor", line, 0, [first.fields[0], *values[start : start + width]])
            following = self._lines.peek() if width == 3 else None
            # A table goes on in whole points, and a new one has its number before them.
            if not following or (
                len(following.fields) % 3 == 1 and "." not in str(following.fields[0])
            ):
                return
            self._lines.next()
            line, values = following, following.fields

    def _multi_terminal_line(self, first: Line) -> None:
        self._keep("ntermdc", first)
        for _ in range(first.how_many(1, "NCONV")):
            line = self._continuation()
            self._keep("ntermdcconv", line, 0, [first.fields[0], line.fields[0]])
        for _ in range(first.how_many(2, "NDCBS") + first.how_many(3, "NDCLN")):
            self._continuation()

    def _generic_element(self, first: Line) -> None:
        end = 3 + first.how_many(2, "NTERM")
        status = first.field(end + 3) or self._continuation().field(0)
        for bus in first.fields[3:end]:
            self._keep("gne", first, 0, [first.fields[0], status, bus])
        for position, name in enumerate(("NREAL", "NINTG", "NCHAR"), end):
            for _ in range(math.ceil(first.how_many(position, name) / 10)):
                self._continuation()

    def _substation(self, first: Line) -> None:
        for section in ("subnode", "subswd", "subterm"):
            for line in self._records():
                fields = line.fields
                if section == "subterm":  # The id comes last, after the other buses if any.
                    fields = [*fields[:3], fields[-1], *fields[3:-1]]
                self._keep(section, line, 0, [first.fields[0], *fields])

    def _continuation(self) -> Line:
        line = self._lines.next()
        if line is None:
            raise self._cut_short()
        if line.fields in (["0"], ["Q"]) and (line.fields == ["Q"] or "END" in line.comment):
            raise CaseError(f"line {line.number}: the last {self._title()} record lacks a line")
        return line

    def _keep(self, section: str, line: Line, part: int = 0, fields: Any = None) -> None:
        self._rows.spend()
        rows, numbers = self._waiting.setdefault((section, part), ([], []))
        rows.append(
            (line.fields if fields is None else fields)[: len(self._layouts[section][part])]
        )
        numbers.append(line.number)
        if len(rows) == _CHUNK_ROWS:
            self._flush(section, part)

    def _flush(self, section: str, part: int) -> None:
        records = self._case.setdefault(section, Records(section))
        layout, (rows, places) = self._layouts[section][part], self._waiting.pop((section, part))
        if section != "bus":
            for position in (k for k, field in enumerate(layout) if BUS_FIELDS.fullmatch(field)):
                for row in rows:
                    if len(row) > position and str(row[position])[0] in "'\"":
                        row[position] = self._bus_number(row[position])
        records.add(layout, rows, places)

    def _bus_number(self, quoted: str) -> str:
        """Of an extended bus name, which is a name and then a base voltage, if one bus has it."""
        if self._extended_names is None:
            if ("bus", 0) in self._waiting:
                self._flush("bus", 0)
            buses = self._case["bus"]
            self._extended_names = defaultdict(list)
            names, numbers = buses.text("name").tolist(), buses.integer("ibus", 0).tolist()
            for name, kv, number in zip(names, buses.number("baskv", 0), numbers, strict=True):
                self._extended_names[name.upper(), round(kv, 2)].append(number)
        text = quoted[1:-1].upper()
        sign = "-" if text.startswith("-") else ""  # It marks the metered end.
        text = text.removeprefix(sign)
        # A name that fills its 12 places has no blank after it.
        for name, kv in (text.rstrip().rpartition(" ")[::2], (text[:12], text[12:])):
            with contextlib.suppress(ValueError):
                (number,) = self._extended_names[name.strip(), round(float(kv), 2)]
                return f"{sign}{number}"
        return quoted

    def _refuse_leftovers(self) -> None:
        while not self._quit and self._closer:
            for line in self._records():
                raise CaseError(
                    f"line {line.number}: this record comes after the last section of version "
                    f"{self._version}; is that the file's version?"
                )

    def _title(self) -> str:
        return SECTION_TITLES.get(self._section, self._section)

    def _cut_short(self) -> CaseError:
        return CaseError(
            f"line {self._lines.count}: the file ends within its {self._title()} data, "
            "so it may be cut short"
        )


def _stated_version(header: Line) -> int | None:
    if not re.fullmatch(r"[01]", header.fields[0] or "0"):
        raise CaseError(
            f"line {header.number}: not a PSS/E RAW file, which starts with IC (0 or 1), "
            f"but this starts with {header.fields[0][:40]!r}"
        )
    in_comment = _VERSION_IN_COMMENT.search(header.comment)
    text = header.field(2) or (in_comment and in_comment[1])
    if text and text.partition(".")[0] not in map(str, VERSIONS):
        raise CaseError(
            f"line {header.number}: REV is {text[:40]}, but Sable reads RAW versions "
            f"{VERSIONS[0]} to {VERSIONS[-2]} and most of {VERSIONS[-1]}; "
            "save the case as one of those"
        )
    return int(text[:2]) if text else None
