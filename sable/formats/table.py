"""The formats that `sable.load` reads. A new one is its reader and one row of `FORMATS`."""

import re
from collections.abc import Callable, Mapping
from typing import IO, Any, NamedTuple

from sable.arguments import is_instance_of
from sable.formats import matpower, pandapower, psse, pypsa
from sable.formats.limits import read_bytes
from sable.formats.powsybl import files as powsybl
from sable.formats.text import decode
from sable.grid.network import Network


class FileStart(NamedTuple):
    """What a file is recognised by."""

    suffix: str
    """In lower case, with its dot."""
    content: bytes
    text: str


class CaseFile(NamedTuple):
    """What a reader is given."""

    stream: IO[bytes]
    name: str
    stem: str
    """The name without folder and suffix, which the grid takes."""
    dc_lines: bool
    """The option of `sable.load`."""

    def content(self) -> bytes:
        """All of the file, unless it is too large."""
        return read_bytes(self.stream)

    def text(self) -> str:
        return decode(self.content())


class FileFormat(NamedTuple):
    """Content outranks a suffix, since files get renamed. `detect` tries these in their order."""

    title: str
    read: Callable[[CaseFile], Network]
    has_magic: Callable[[FileStart], object] | None = None
    """Whether it has this format's own bytes. That outranks even a suffix that Sable refuses."""
    recognises: Callable[[FileStart], object] | None = None
    """Whether its text can only be of this format."""
    suffixes: tuple[str, ...] = ()
    resembles: Callable[[FileStart], object] | None = None
    """Whether its text may be of this format, where nothing else tells."""
    read_parts: Callable[[Mapping[str, bytes], str], Network] | None = None
    """For a grid that is spread over an archive. It takes the files by path, and a name."""
    part_suffixes: tuple[str, ...] = ()
    """Files with these are parts too, so that a damaged one is refused and not passed over."""


class ObjectFormat(NamedTuple):
    """A grid in memory. The first row that recognises it reads it."""

    title: str
    read: Callable[[Any, bool], Network]
    """It takes the object and the option `dc_lines`."""
    recognises: Callable[[Any], bool]


def starts_with(pattern: str) -> Callable[[FileStart], object]:
    """A test of the text's beginning against a regular expression."""
    return lambda start: re.match(pattern, start.text)


def _is_a(package: str, name: str) -> Callable[[Any], bool]:
    return lambda source: is_instance_of(source, package, name)


_is_json = starts_with(r'\s*\{\s*"')


def _is_mat_file(start: FileStart) -> object:
    """Octave's HDF5 files count too, so that the reader can say how to save them."""
    header = rb"(?s)MATLAB [57]\.\d MAT-file|.{124}(?:\0[\1\2]IM|[\1\2]\0MI)"
    is_hdf5 = start.content.startswith(b"\x89HDF")
    return re.match(header, start.content) or (is_hdf5 and start.suffix == ".mat")


def _is_pandapower_json(start: FileStart) -> object:
    return _is_json(start) and start.suffix != ".rawx" and "pandapower" in start.text


def _is_rawx(start: FileStart) -> object:
    return _is_json(start) and (start.suffix == ".rawx" or '"caseid"' in start.text)


def _has_matlab_line(start: FileStart) -> object:
    return re.search(r"(?m)^[ \t]*(?:function\b|%|[\w.]*\b(?:baseMVA|bus)[ \t]*=)", start.text)


FORMATS: list[FileFormat | ObjectFormat] = [
    FileFormat(
        "MATPOWER .m",
        lambda file: matpower.read_m(file.text(), file.stem, file.dc_lines),
        suffixes=(".m",),
        resembles=_has_matlab_line,
    ),
    FileFormat(
        "MATPOWER .mat",
        lambda file: matpower.read_mat(file.stream, file.stem, file.dc_lines),
        has_magic=_is_mat_file,
        suffixes=(".mat",),
    ),
    FileFormat(
        "pandapower .json",
        lambda file: pandapower.read_json(file.text(), file.stem),
        recognises=_is_pandapower_json,
        suffixes=(".json",),
        resembles=_is_json,
    ),
    FileFormat(
        "PSS/E .raw",
        lambda file: psse.read_raw(file.text(), file.stem),
        recognises=starts_with(
            r"\s*(?:@![^\n]*\n\s*)?[01](?:[ \t]*,[ \t]*|[ \t]+)[1-9][0-9.]*[\s,/]"
        ),
        suffixes=(".raw",),
    ),
    FileFormat(
        ".rawx",
        lambda file: psse.read_rawx(file.text(), file.stem),
        recognises=_is_rawx,
        suffixes=(".rawx",),
    ),
    FileFormat(
        "CGMES",
        lambda file: powsybl.read_cgmes({file.name: file.content()}, file.stem),
        recognises=starts_with(r"(?s)\s*(?:<.*?)??<(?:\w+:)?RDF\b[^>]*//iec\.ch/TC57/"),
        read_parts=powsybl.read_cgmes,
        part_suffixes=(".xml",),
    ),
    FileFormat(
        "XIIDM",
        lambda file: powsybl.read_xiidm(file.content(), file.stem),
        recognises=starts_with(r"(?s)\s*(?:<.*?)??<(?:\w+:)?network\b[^>]*/schema/iidm/"),
    ),
    FileFormat(
        "UCTE",
        lambda file: powsybl.read_ucte(file.content(), file.stem),
        recognises=starts_with(r"\s*##[CN]\s"),
        suffixes=(".uct", ".ucte"),
    ),
    ObjectFormat(
        "a pandapower net",
        lambda net, _: pandapower.read_net(net),
        _is_a("pandapower", "pandapowerNet"),
    ),
    ObjectFormat(
        "a PyPSA network", lambda net, _: pypsa.read_network(net), _is_a("pypsa", "Network")
    ),
    ObjectFormat(
        "a pypowsybl network",
        lambda net, _: powsybl.read_network(net),
        _is_a("pypowsybl", "Network"),
    ),
    # A pandapower net is a dict as well, so this row comes after that one.
    ObjectFormat("a MATPOWER-style dict", matpower.read_dict, matpower.is_dict),
]
