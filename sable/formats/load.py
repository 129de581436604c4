"""`sable.load`: choose the reader for a source."""

import io
import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import IO, Any

from sable.arguments import one_of
from sable.errors import CaseError, CaseWarning, InputError, require, some_of, warn
from sable.formats.archives import Unpacker
from sable.formats.catalog import case_file
from sable.formats.detection import HEAD_BYTES, Format, detect, is_readable
from sable.formats.limits import read_bytes
from sable.formats.matfile import read_variables
from sable.formats.matlab.program import evaluate
from sable.formats.matpower import from_tables
from sable.formats.powsybl.files import (
    is_powsybl_network,
    read_cgmes,
    read_network,
    read_ucte,
    read_xiidm,
)
from sable.formats.psse.network import from_case
from sable.formats.psse.raw import read_raw
from sable.formats.psse.rawx import read_rawx
from sable.formats.pypsa.components import is_network
from sable.formats.pypsa.network import from_network
from sable.formats.text import decode
from sable.formats.variables import as_struct, find_case
from sable.grid.network import Network


def load(
    source: str | os.PathLike[str] | Mapping[str, Any] | Network, *, dc_lines: bool = False
) -> Network:
    """Read a grid. The source is never modified, and nothing in a file is executed.

    `source` is a case's name ("demo", "case118", "pglib_opf_case57_ieee"), the path of a
    MATPOWER, PSS/E, pandapower, CGMES, XIIDM or UCTE file, perhaps compressed, a MATPOWER-style
    dict, or a network of pandapower, PyPSA or pypowsybl. A `Network` is returned as it is. A broken
    grid raises `CaseError`.

    `dc_lines` includes a MATPOWER case's DC lines. Other formats always carry theirs.
    """
    one_of("dc_lines", dc_lines, (False, True))
    if isinstance(source, Network):
        if dc_lines and source.source_format == "matpower" and not source.dc_lines.n_rows:
            warn("dc_lines=True has no effect on a grid that is already loaded", CaseWarning)
        return source
    if any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__):
        return _from_pandapower(source)
    if is_network(source):
        return from_network(source)
    if is_powsybl_network(source):
        return read_network(source)
    if isinstance(variables := as_struct(source), Mapping):
        return from_tables(find_case(variables), "case", dc_lines)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "load takes a case's name, a path, a MATPOWER-style dict, a pandapower net, or a "
            f"PyPSA or pypowsybl network, not {type(source).__name__}"
        )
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
    kind, stem = detect(name, file.read(HEAD_BYTES)), PurePath(name).stem
    file.seek(0)
    if kind is Format.MAT:  # It is read piece by piece, so a workspace may be of any size.
        return from_tables(find_case(read_variables(file)), stem, dc_lines)
    content = read_bytes(file)
    if kind is Format.GZIP:
        inner = stem if name.lower().endswith(".gz") else name
        return _read(
            inner, io.BytesIO(unpacker.gunzip(content, depth)), unpacker, dc_lines, depth + 1
        )
    if kind is Format.ZIP:
        return _read_archive(stem, unpacker.unzip(content, depth), unpacker, dc_lines, depth + 1)
    if kind in (Format.RAW, Format.RAWX):
        return from_case((read_raw if kind is Format.RAW else read_rawx)(decode(content)), stem)
    if kind is Format.CGMES:
        return read_cgmes({name: content}, stem)
    if kind in (Format.XIIDM, Format.UCTE):
        return (read_xiidm if kind is Format.XIIDM else read_ucte)(content, stem)
    if kind is Format.PANDAPOWER:
        require("pandapower", "pandapower")
        from sable.formats.pandapower.json_file import read_net

        return _from_pandapower(read_net(decode(content)), stem)
    return from_tables(find_case(evaluate(decode(content))), stem, dc_lines)


def _read_archive(
    stem: str, files: dict[str, bytes], unpacker: Unpacker, dc_lines: bool, depth: int
) -> Network:
    """The one case among an archive's files. All CGMES profiles together are one."""
    cases = [name for name, content in files.items() if is_readable(name, content[:HEAD_BYTES])]
    if cases and all(detect(name, files[name][:HEAD_BYTES]) is Format.CGMES for name in cases):
        # A profile that is too damaged to be recognised must be refused, not passed over.
        profiles = [name for name in files if name in cases or name.lower().endswith(".xml")]
        return read_cgmes({name: files[name] for name in profiles}, stem)
    if len(cases) > 1:
        raise CaseError(
            f"the archive holds several cases ({some_of(cases)}); unpack the one to use"
        )
    if not cases and len(files) != 1:
        raise CaseError(f"the zip archive holds no case, only: {some_of(list(files)) or 'nothing'}")
    (name,) = cases or files
    try:
        return _read(name, io.BytesIO(files[name]), unpacker, dc_lines, depth)
    except CaseError as error:
        raise CaseError(f"{name}: {error}") from None


def _from_pandapower(net: Any, name: str = "") -> Network:
    from sable.formats.pandapower.network import from_net

    return from_net(net, name)
