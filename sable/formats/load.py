"""`sable.load`: choose the reader for a source."""

import contextlib
import io
import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import IO, Any

from sable.arguments import one_of
from sable.errors import CaseError, CaseWarning, InputError, some_of, warn
from sable.formats.archives import Archive, Unpacker
from sable.formats.catalog import case_file
from sable.formats.detection import HEAD_BYTES, detect
from sable.formats.limits import read_bytes
from sable.formats.table import FORMATS, CaseFile, FileFormat, ObjectFormat
from sable.grid.network import Network
from sable.grid.unmodelled import collecting


def load(
    source: str | os.PathLike[str] | Mapping[str, Any] | Network, *, dc_lines: bool = True
) -> Network:
    """Read a grid. The source is never modified, and nothing in a file is executed.

    `source` is a case's name ("demo", "case118", "pglib_opf_case57_ieee"), the path of a
    MATPOWER, PSS/E, pandapower, CGMES, XIIDM or UCTE file, perhaps compressed, a MATPOWER-style
    dict, or a network of pandapower, PyPSA or pypowsybl. A `Network` is returned as it is. A broken
    grid raises `CaseError`.

    `dc_lines=False` leaves a MATPOWER case's DC lines out, as MATPOWER's `runpf` does. Other
    formats always carry theirs.
    """
    one_of("dc_lines", dc_lines, (False, True))
    if isinstance(source, Network):
        if not dc_lines and source.source_format == "matpower" and source.dc_lines.n_rows:
            warn("dc_lines=False has no effect on a grid that is already loaded", CaseWarning)
        return source
    with collecting() as remarks:
        net = _read_source(source, dc_lines)
    vars(net)["unmodelled"] = tuple(remarks)  # A copy would be validated, and warn, once more.
    return net


def _read_source(source: Any, dc_lines: bool) -> Network:
    in_memory = [each for each in FORMATS if isinstance(each, ObjectFormat)]
    for each in in_memory:
        if each.recognises(source):
            return each.read(source, dc_lines)
    if not isinstance(source, str | os.PathLike):
        *titles, last = ["a case's name", "a path", *(each.title for each in in_memory)]
        raise InputError(f"load takes {', '.join(titles)} or {last}, not {type(source).__name__}")
    path = _locate(os.fspath(source))
    try:
        with path.open("rb") as file:
            content = file if file.seekable() else io.BytesIO(read_bytes(file))
            return _read(path.name, content, Unpacker(), dc_lines)
    except OSError as error:
        raise CaseError(f"{path}: cannot be read: {error.strerror}") from error
    except CaseError as error:
        raise CaseError(f"{path}: {error}") from None


def _locate(source: str) -> Path:
    path = os.path.expanduser(source)
    if os.path.exists(path) and not os.path.isdir(path):
        return Path(path)
    if os.path.dirname(source) or os.path.splitext(source)[1]:
        # A missing file is never replaced by a public case of the same name.
        raise CaseError(f"{source}: {'is a folder' if os.path.isdir(path) else 'no such file'}")
    return case_file(source)


def _read(
    name: str, file: IO[bytes], unpacker: Unpacker, dc_lines: bool, depth: int = 1
) -> Network:
    """`name` is the file's own, and `depth` counts the archives around it from 1."""
    kind = detect(name, file.read(HEAD_BYTES))
    file.seek(0)
    stem = PurePath(name).stem
    if isinstance(kind, FileFormat):
        return kind.read(CaseFile(file, name, stem, dc_lines))
    if kind is Archive.ZIP:
        files = unpacker.unzip(read_bytes(file), depth)
        return _read_archive(stem, files, unpacker, dc_lines, depth + 1)
    content = unpacker.gunzip(read_bytes(file), depth)
    inner_name = stem if name.lower().endswith(".gz") else name
    return _read(inner_name, io.BytesIO(content), unpacker, dc_lines, depth + 1)


def _read_archive(
    stem: str, files: dict[str, bytes], unpacker: Unpacker, dc_lines: bool, depth: int
) -> Network:
    """The one case among an archive's files, or the grid that they make together."""
    cases = {}
    for name, content in files.items():
        with contextlib.suppress(CaseError):
            cases[name] = detect(name, content[:HEAD_BYTES])
    kinds = set(cases.values())
    kind = kinds.pop() if len(kinds) == 1 else None
    if isinstance(kind, FileFormat) and kind.read_parts:
        parts = {
            name: content
            for name, content in files.items()
            if name in cases or name.lower().endswith(kind.part_suffixes)
        }
        return kind.read_parts(parts, stem)
    if len(cases) > 1:
        listed = some_of(list(cases))
        raise CaseError(f"the archive holds several cases ({listed}); unpack the one to use")
    if not cases and len(files) != 1:
        raise CaseError(f"the zip archive holds no case, only: {some_of(list(files)) or 'nothing'}")
    (name,) = cases or files
    try:
        return _read(name, io.BytesIO(files[name]), unpacker, dc_lines, depth)
    except CaseError as error:
        raise CaseError(f"{name}: {error}") from None
