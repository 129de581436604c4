"""Tell a file's format from its first bytes and its name."""

import re
from enum import Enum
from pathlib import PurePath

from sable.errors import CaseError
from sable.formats.text import decode

HEAD_BYTES = 2**16
"""How much of a file `detect` needs."""


class Format(Enum):
    MATLAB = "MATPOWER .m"
    MAT = "MATPOWER .mat"
    PANDAPOWER = "pandapower .json"
    RAW = "PSS/E .raw"
    RAWX = ".rawx"
    CGMES = "CGMES"
    XIIDM = "XIIDM"
    UCTE = "UCTE"
    GZIP = ".gz"
    ZIP = ".zip"


_SCENARIOS = "scenarios need a grid, as in `sable solve CASE --scenarios FILE`"
_EXPORT = "export the grid as PSS/E RAW or as a MATPOWER case"
_UNPACK = "unpack it first"

_BY_SUFFIX = {
    ".m": Format.MATLAB,
    ".mat": Format.MAT,
    ".json": Format.PANDAPOWER,
    ".raw": Format.RAW,
    ".rawx": Format.RAWX,
    ".uct": Format.UCTE,
    ".ucte": Format.UCTE,
}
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
}
_BY_TEXT = {
    r"(?s)\s*(?:<.*?)??<(?:\w+:)?network\b[^>]*/schema/iidm/": Format.XIIDM,
    r"(?s)\s*(?:<.*?)??<(?:\w+:)?RDF\b[^>]*//iec\.ch/TC57/": Format.CGMES,
    r"\s*##[CN]\s": Format.UCTE,
}
_MAT_MAGIC = re.compile(rb"MATLAB [57]\.\d MAT-file|.{124}(?:\0[\1\2]IM|[\1\2]\0MI)", re.DOTALL)
_RAW_TEXT = re.compile(r"\s*(?:@![^\n]*\n\s*)?[01](?:[ \t]*,[ \t]*|[ \t]+)[1-9][0-9.]*[\s,/]")
_MATLAB_TEXT = re.compile(r"^[ \t]*(?:function\b|%|[\w.]*\b(?:baseMVA|bus)[ \t]*=)", re.MULTILINE)


def detect(name: str, head: bytes) -> Format:
    """The format, or a `CaseError` that names one that Sable does not read.

    Content that can only be one thing outranks the name, since files get renamed.
    """
    suffix = PurePath(name).suffix.lower()
    if _MAT_MAGIC.match(head) or (suffix == ".mat" and head.startswith(b"\x89HDF")):
        return Format.MAT
    if suffix in _OTHER_BY_SUFFIX:
        raise _not_read(_OTHER_BY_SUFFIX[suffix])
    if head.startswith(b"\x1f\x8b"):
        return Format.GZIP
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Format.ZIP
    for magic, what in _OTHER_BY_MAGIC.items():
        if re.match(magic, head, re.DOTALL):
            raise _not_read(what)
    text = decode(head, whole=False)
    for start, kind in _BY_TEXT.items():
        if re.match(start, text):
            return kind
    for start, what in _OTHER_BY_TEXT.items():
        if re.match(start, text):
            raise _not_read(what)
    if re.match(r'\s*\{\s*"', text):
        return Format.RAWX if suffix == ".rawx" else _json_format(text)
    if _RAW_TEXT.match(text):
        return Format.RAW
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if "\0" in text:
        raise _not_read("a binary file of an unknown format")
    if _MATLAB_TEXT.search(text):
        return Format.MATLAB
    raise _not_read("a text file of an unknown format")


def is_readable(name: str, head: bytes) -> bool:
    try:
        detect(name, head)
    except CaseError:
        return False
    return True


def _json_format(text: str) -> Format:
    if "pandapower" not in text:
        if '"caseid"' in text:
            return Format.RAWX
        if re.search(r'"(?:per_unit|bus_i|f_bus|gen_bus)"\s*:', text):
            raise _not_read("a PowerModels file; write a MATPOWER case with export_matpower")
        if re.search(r'"(?:u_rated|sym_load)"', text):
            raise _not_read("a power-grid-model file")
        if '"baseMVA"' in text:
            raise _not_read("MATPOWER's tables as JSON; load the dict that json.load returns")
    return Format.PANDAPOWER


def _not_read(what: str) -> CaseError:
    read = ", ".join(each.value for each in Format if each not in (Format.GZIP, Format.ZIP))
    return CaseError(f"this is {what}. Sable reads {read}")
