"""Tell a file's format from its first bytes and its name, or say what else the file is."""

import re
from pathlib import PurePath

from sable.errors import CaseError
from sable.formats.archives import Archive
from sable.formats.table import FORMATS, FileFormat, FileStart
from sable.formats.text import decode

HEAD_BYTES = 2**16
"""How much of a file `detect` needs."""

_SCENARIOS = "scenarios need a grid, as in `sable solve CASE --scenarios FILE`"
_EXPORT = "export the grid as PSS/E RAW or as a MATPOWER case"
_UNPACK = "unpack it first"
_JSON = r'(?s)\s*\{\s*(?=").*?'  # up to any place in a JSON object

# What Sable does not read, by suffix, by first bytes and by the start of the text.
_OTHERS = {
    ".p .pkl .pickle": "a pickle, which can run code; save the net with to_json",
    ".py .ipynb": "a Python program; call a PYPOWER case yourself and load the dict it returns",
    ".xlsx .xls .xlsm .ods": "a spreadsheet; read a net with pandapower.from_excel and load "
    f"that; {_SCENARIOS}",
    ".csv .tsv .parquet": f"a table; {_SCENARIOS}",
    ".npz .npy .pt .pth": "a file of arrays, such as results or a checkpoint",
    ".jiidm .biidm": "IIDM as JSON or in binary; load it with pypowsybl, and pass that network",
    ".sav": "a PSS/E or PSLF saved case, which is binary; export it as PSS/E RAW",
    ".dyr .seq .con .mon .sub .idv": "a PSS/E file that goes with a grid; load the RAW file",
    ".epc .dyd": f"a PSLF file; {_EXPORT}",
    ".pwb .pwd .aux": f"a PowerWorld file; {_EXPORT}",
    ".pfd .dgs .dz": f"a PowerFactory file; {_EXPORT}",
    ".sin .nepprj .neplst": f"a SINCAL or NEPLAN file; {_EXPORT}",
    ".gridcal .veragrid": f"a VeraGrid file; {_EXPORT}",
    ".pwf": f"an ANAREDE file; {_EXPORT}",
    ".dss": "an OpenDSS file, which describes each phase by itself",
    ".glm": "a GridLAB-D file, which describes each phase by itself",
    ".cdf": "a file in IEEE Common Data Format; convert it with MATPOWER's cdf2mpc",
    ".nc .h5 .hdf5": "a netCDF or HDF5 file; open a PyPSA network with PyPSA",
    ".mlx .slx .mdl": "a MATLAB live script or Simulink model; save the case with savecase",
}
_OTHER_BY_SUFFIX = {
    suffix: what for suffixes, what in _OTHERS.items() for suffix in suffixes.split()
}
_OTHER_BY_MAGIC = {
    rb"BZh\d1AY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar": f"a 7z, RAR or tar archive; {_UNPACK}",
    rb"%PDF-\d": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"SQLite format 3": "an SQLite database; read a net with pandapower.from_sqlite and load that",
    rb"\x89HDF|CDF[\x01\x02]": _OTHER_BY_SUFFIX[".nc"],
    rb"\x80[\x02-\x05]": _OTHER_BY_SUFFIX[".p"],
    rb"PAR1": _OTHER_BY_SUFFIX[".parquet"],
    rb"\xd0\xcf\x11\xe0": "an Office document",
    rb"FuP_pHyS": _OTHER_BY_SUFFIX[".sav"],
}
_OTHER_BY_TEXT = {
    r"\s*<(?i:!doctype html|html)": "a web page; download the file itself",
    r"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    r"\s*<[?!\w]": "an XML document of an unknown kind",
    r"\{\\rtf": "an RTF document; save it as plain text",
    r"# Created by Octave[^\n]*\n# name:": "in Octave's text format; save it with -v7",
    r"[^\n]*\nBUS DATA FOLLOWS": _OTHER_BY_SUFFIX[".cdf"],
    r"\s*\$\$General;": _OTHER_BY_SUFFIX[".dgs"],
    _JSON + r'"(?:per_unit|bus_i|f_bus|gen_bus)"\s*:': "a PowerModels file; write a MATPOWER case "
    "with export_matpower",
    _JSON + r'"(?:u_rated|sym_load)"': "a power-grid-model file",
    _JSON + r'"baseMVA"': "MATPOWER's tables as JSON; load the dict that json.load returns",
}


def detect(name: str, head: bytes) -> FileFormat | Archive:
    """The format, or a `CaseError` that names one that Sable does not read."""
    start = FileStart(PurePath(name).suffix.lower(), head, decode(head))
    formats = _file_formats()
    for each in formats:
        if each.has_magic and each.has_magic(start):
            return each
    if start.suffix in _OTHER_BY_SUFFIX:  # This comes first because a spreadsheet is a zip archive.
        raise _not_read(_OTHER_BY_SUFFIX[start.suffix])
    for archive in Archive:
        if head.startswith(archive.value):
            return archive
    for magic, what in _OTHER_BY_MAGIC.items():
        if re.match(magic, head, re.DOTALL):
            raise _not_read(what)

    for each in formats:
        if each.recognises and each.recognises(start):
            return each
    for pattern, what in _OTHER_BY_TEXT.items():
        if re.match(pattern, start.text):
            raise _not_read(what)

    for each in formats:
        if start.suffix in each.suffixes:
            return each
    if "\0" in start.text:
        raise _not_read("a binary file of an unknown format")
    for each in formats:
        if each.resembles and each.resembles(start):
            return each
    raise _not_read("a text file of an unknown format")


def _file_formats() -> list[FileFormat]:
    return [each for each in FORMATS if isinstance(each, FileFormat)]


def _not_read(what: str) -> CaseError:
    titles = ", ".join(each.title for each in _file_formats())
    return CaseError(f"this is {what}. Sable reads {titles}")
