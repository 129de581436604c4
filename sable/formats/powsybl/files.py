"""Hand pypowsybl a file that has passed our limits, and explain its refusals."""

import io
import logging
import re
import zipfile
from collections.abc import Mapping
from pathlib import PurePosixPath
from types import ModuleType
from typing import Any, NamedTuple

from sable.errors import CaseError, require
from sable.formats.limits import MAX_ROWS, Budget, check_xml
from sable.formats.powsybl import CGMES_ADVICE
from sable.formats.powsybl.states import one_state
from sable.formats.text import decode
from sable.grid.network import Network

_BAD_NUMBER = re.compile(r'For input string: "([^"]+)"')
_JAVA_NAMES = re.compile(r"\b(?:[a-z]\w*\.)+\w*(?:Exception|Error): ")
_LONGEST_MESSAGE = 500


def is_powsybl_network(source: Any) -> bool:
    kinds = type(source).__mro__
    return any(k.__name__ == "Network" and k.__module__.startswith("pypowsybl.") for k in kinds)


def read_network(network: Any, name: str = "") -> Network:
    from sable.formats.powsybl.network import from_network  # which needs pandas and pypowsybl

    return from_network(network, name)


def read_cgmes(files: Mapping[str, bytes], name: str) -> Network:
    """`files` are the profiles, by their paths."""
    files = one_state(files)
    for path, content in files.items():
        try:
            check_xml(content)
        except CaseError as error:
            raise CaseError(f"{path}: {error}" if len(files) > 1 else str(error)) from None
    return _read(files, ".xml", name, CGMES_ADVICE)


def read_xiidm(content: bytes, name: str) -> Network:
    check_xml(content)
    return _read({"": content}, ".xiidm", name)


def read_ucte(content: bytes, name: str) -> Network:
    text = decode(content)
    _check_ucte(text)
    return _read({"": text.encode()}, ".uct", name)


def _import_pypowsybl() -> ModuleType:
    logger = logging.getLogger("powsybl")
    logger.addFilter(_is_not_about_opf)
    try:
        return require("pypowsybl", "powsybl")
    finally:
        logger.removeFilter(_is_not_about_opf)


def _is_not_about_opf(record: logging.LogRecord) -> bool:
    """pypowsybl announces at import that its optimiser, which we do not use, is not installed."""
    return "'opf' extra" not in record.getMessage()


def _read(files: Mapping[str, bytes], suffix: str, name: str, advice: str = "") -> Network:
    pypowsybl = _import_pypowsybl()
    try:
        network = pypowsybl.network.load_from_binary_buffer(_archive(files, suffix))
    except pypowsybl.PyPowsyblError as error:
        raise CaseError(_explained(error, files, advice)) from None
    return read_network(network, name)


def _archive(files: Mapping[str, bytes], suffix: str) -> io.BytesIO:
    """A flat archive of nothing but these bytes, so that pypowsybl sees nothing unchecked."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for number, (path, content) in enumerate(files.items()):
            # The importer tells a profile such as _EQ_BD by its file's name.
            stem = re.sub(r"[^\w-]", "_", PurePosixPath(path).stem, flags=re.ASCII)[-150:]
            archive.writestr(f"{stem}_{number}{suffix}" if path else f"case{suffix}", content)
    buffer.seek(0)
    return buffer


def _explained(error: Any, files: Mapping[str, bytes], advice: str) -> str:
    message = _JAVA_NAMES.sub("", " ".join(str(error).split()))[:_LONGEST_MESSAGE]
    number = _BAD_NUMBER.search(message)
    place = number and _place_of(number[1], files)
    if number and place:
        return f"{place} is {number[1]!r}, which is no number"
    return f"pypowsybl cannot read it: {message.rstrip('.')}" + (f". {advice}" if advice else "")


def _place_of(value: str, files: Mapping[str, bytes]) -> str | None:
    """The first attribute or element with this value that is no name or id."""
    found = re.compile(rf"""([\w.:]{{1,100}})(?:=["']|>)\s*{re.escape(value)}\s*["'<]""")
    for path, content in files.items():
        text = decode(content)
        for hit in re.finditer(re.escape(value), text):
            field = found.search(text, max(hit.start() - 120, 0), hit.end() + 20)
            if field and not re.search(r"(?i)(id|name|description)\d?$", field[1]):
                line = text.count("\n", 0, hit.start()) + 1
                place = f"line {line}: {field[1]}"
                return f"{path}: {place}" if len(files) > 1 else place
    return None


# UCTE-DEF. pypowsybl refuses a broken record without saying where, so we check them first.


class _Field(NamedTuple):
    name: str
    first: int
    last: int
    """Columns, counted from 1 as in the format's definition."""
    pattern: str
    expected: str


def _numbers(**columns: tuple[int, int]) -> list[_Field]:
    pattern = r"([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)?"
    return [_Field(name, *where, pattern, "a number") for name, where in columns.items()]


def _integers(**columns: tuple[int, int]) -> list[_Field]:
    return [_Field(name, *at, r"([-+]?\d+)?", "a whole number") for name, at in columns.items()]


def _node(name: str, first: int) -> _Field:
    return _Field(name, first, first + 7, r"\S.{5}\d.?", "a code with a digit in its seventh place")


_ENDS = [_node("node 1", 1), _node("node 2", 10), _Field("order code", 19, 19, r"\S", "given")]
_STATUS = _Field("status", 21, 21, "[012789]", "0, 1, 2, 7, 8 or 9")
_RECORDS = {
    "N": [
        _node("node", 1),
        _Field("status", 23, 23, "[01]?", "0 or 1"),
        _Field("type", 25, 25, "[0-3]?", "0, 1, 2 or 3"),
        *_numbers(voltage=(27, 32), P_load=(34, 40), Q_load=(42, 48)),
        *_numbers(P_generation=(50, 56), Q_generation=(58, 64)),
        *_numbers(P_min=(66, 72), P_max=(74, 80), Q_min=(82, 88), Q_max=(90, 96)),
    ],
    "L": [*_ENDS, _STATUS, *_numbers(R=(23, 28), X=(30, 35), B=(37, 44)), *_integers(I=(46, 51))],
    "T": [
        *_ENDS,
        _STATUS,
        *_numbers(U1=(23, 27), U2=(29, 33), S=(35, 39), R=(41, 46), X=(48, 53), B=(55, 62)),
        *_numbers(G=(64, 69)),
        *_integers(I=(71, 76)),
    ],
    "R": [
        *_ENDS,
        *_numbers(ratio_step=(21, 25), U=(34, 38), phase_step=(40, 44), angle=(46, 50), P=(59, 63)),
        *_integers(
            ratio_taps=(27, 28), ratio_tap=(30, 32), phase_taps=(52, 53), phase_tap=(55, 57)
        ),
    ],
}


def _check_ucte(text: str) -> None:
    """Refuse a broken record with its line and field."""
    block, rows = "", Budget(MAX_ROWS, "rows")
    rows.spend(text.count("\n"))
    nodes: set[str] = set()
    for number, line in enumerate(text.split("\n"), 1):
        if line.startswith("##Z"):  # A zone's heading comes among the nodes.
            block = "N"
        elif line.startswith("##"):
            block = "TT" if line.startswith("##TT") else line[2:3]
        elif line.strip() and block in _RECORDS:
            for field in _RECORDS[block]:
                value = line[field.first - 1 : field.last].strip()
                place = f"line {number}: {field.name.replace('_', ' ')}"
                if not re.fullmatch(field.pattern, value, re.ASCII):
                    columns = f"columns {field.first} to {field.last}"
                    raise CaseError(f"{place} ({columns}) must be {field.expected}, not {value!r}")
                if field.name == "node" and value in nodes:
                    raise CaseError(f"{place} {value!r} is listed twice")
                if field.name == "node":
                    nodes.add(value)
                elif field.name.startswith("node") and value not in nodes:
                    raise CaseError(f"{place} is {value!r}, which the ##N block does not list")
