"""Hand pypowsybl a file that has passed our limits, and explain its refusals."""

import io
import logging
import re
import zipfile
from collections.abc import Mapping
from pathlib import PurePosixPath
from types import ModuleType
from typing import Any

from sable.errors import CaseError, require
from sable.formats.limits import check_xml
from sable.formats.powsybl import CGMES_ADVICE
from sable.formats.powsybl.states import one_state
from sable.formats.powsybl.ucte import check_ucte
from sable.formats.text import decode
from sable.grid.network import Network

_BAD_NUMBER = re.compile(r'For input string: "([^"]+)"')
_JAVA_NAMES = re.compile(r"\b(?:[a-z]\w*\.)+\w*(?:Exception|Error): ")
_LONGEST_MESSAGE = 500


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
    check_ucte(text)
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
