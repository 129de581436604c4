"""Read the real matrices, texts and structs of a MAT-file.

Versions 5 to 7 have a layout of their own. SciPy's reader trusts the sizes and types that such a
file states, so a damaged one can exhaust memory or end the process. This reader checks them, and
does not look inside the classes it has no use for. Version 7.3 is HDF5, which h5py opens.
"""

import contextlib
import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from sable.errors import CaseError, require
from sable.formats.limits import (
    MAX_FILE_BYTES,
    MAX_ROWS,
    MAX_TOKENS,
    Budget,
    CellBudget,
    check_array_size,
    check_depth,
)
from sable.formats.matpower.variables import (
    CASE_FIELDS,
    OPF_EXTENSIONS,
    REQUIRED_TABLES,
    TEXT_LISTS,
    Unknown,
)

_HEADER_BYTES = 128
_PREVIEW_BYTES = 2**14
"""Enough of a variable to show its name and, in a struct, the names of some 250 fields."""
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_NUMBER_TYPES |= {7: "f4", 9: "f8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL_CLASS, _STRUCT_CLASS, _TEXT_CLASS, _NUMBER_CLASSES = 1, 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800
_BUILT_IN_FILTERS = {1, 2, 3}  # deflate, shuffle and checksum; others would load a plug-in
_Element = tuple[int, memoryview]


def read_variables(file: IO[bytes]) -> dict[str, Any]:
    """Each variable as a 2-D array, a dict, text, or a short description of what else it is.

    A large variable that cannot be the case is left out, and counts towards no limit.
    """
    header = file.read(_HEADER_BYTES)
    if header.startswith(b"\x89HDF") or header[124:] in (b"\0\2IM", b"\2\0MI"):
        return _read_hdf5(file)
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if order is None:
        raise CaseError("not a MAT-file of version 5 to 7.3; save it with save(file, 'mpc', '-v7')")
    try:
        return dict(_Version5Reader(order).variables(file))
    except (struct.error, zlib.error) as error:
        raise _damaged() from error


def _damaged() -> CaseError:
    return CaseError("the MAT-file is damaged or cut short")


class _Version5Reader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._parts, self._names = Budget(MAX_TOKENS, "parts"), Budget(MAX_ROWS, "names")
        self._stored = Budget(MAX_FILE_BYTES, "bytes")
        self._unpacked = Budget(MAX_FILE_BYTES, "bytes after decompression")

    def variables(self, file: IO[bytes]) -> Iterator[tuple[str, Any]]:
        position, end = file.tell(), file.seek(0, io.SEEK_END)
        while position < end:
            self._parts.spend()
            file.seek(position)
            kind, size = struct.unpack(self._order + "II", file.read(8))
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if file.tell() + size > end:
                raise _damaged()
            start = file.read(min(size, _PREVIEW_BYTES))
            if self._is_large_and_no_case(kind, start):
                continue
            self._stored.spend(size)
            element = kind, memoryview(start + file.read(size - len(start)))
            if kind == _COMPRESSED:
                element = _next(self._elements(self._decompress(element[1])))
            yield self._matrix(element, depth=1)

    def _is_large_and_no_case(self, kind: int, start: bytes) -> bool:
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(start, 8 + _PREVIEW_BYTES)[8:]
        if len(start) < _PREVIEW_BYTES // 2:
            return False
        with contextlib.suppress(CaseError, struct.error):  # Reading all of it will say why.
            parts = self._elements(memoryview(start))
            flags, _, name = self._heading(parts)
            if flags & 0xFF == _STRUCT_CLASS:
                return not set(REQUIRED_TABLES).intersection(self._field_names(parts))
            return name not in CASE_FIELDS
        return False

    def _decompress(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        unpacked = stream.decompress(data, self._unpacked.limit - self._unpacked.spent + 1)
        self._unpacked.spend(len(unpacked))
        if not stream.eof:
            raise _damaged()
        return memoryview(unpacked)

    def _elements(self, data: memoryview) -> Iterator[_Element]:
        while len(data):
            kind, size = struct.unpack_from(self._order + "II", data)
            start, padding = 8, -size % 8
            if kind >> 16:  # Up to four bytes share the tag's eight.
                kind, size, start, padding = kind & 0xFFFF, kind >> 16, 4, 4 - (kind >> 16)
            if not kind or padding < 0 or start + size > len(data):
                raise _damaged()
            yield kind, data[start : start + size]
            data = data[start + size + padding :]

    def _heading(self, parts: Iterator[_Element]) -> tuple[int, memoryview, str]:
        """The flags, sizes and name with which a matrix starts."""
        (flags,) = struct.unpack_from(self._order + "I", _next(parts)[1])
        return flags, _next(parts)[1], _name(_next(parts)[1])

    def _matrix(self, element: _Element, depth: int, field: str = "") -> tuple[str, Any]:
        kind, data = element
        if kind != _MATRIX:
            raise _damaged()
        check_depth(depth)
        if not len(data):
            return "", np.empty((0, 0))
        parts = self._elements(data)
        flags, sizes, name = self._heading(parts)
        if len(sizes) != 8:
            return name, "not a matrix"
        shape, array_class = struct.unpack(self._order + "II", sizes), flags & 0xFF
        if array_class == _STRUCT_CLASS:
            return name, self._fields(parts, depth) if shape == (1, 1) else "several structs"
        if array_class == _TEXT_CLASS:
            return name, self._text(next(parts, (0, data[:0])))
        if array_class == _CELL_CLASS and (field or name) in TEXT_LISTS:
            return name, [self._cell(part, depth) for part in parts]
        if array_class not in _NUMBER_CLASSES or flags & _COMPLEX_FLAG:
            return name, "not real numbers"
        return name, self._numbers(_next(parts), shape, field or name)

    def _cell(self, element: _Element, depth: int) -> Any:
        self._names.spend()
        return self._matrix(element, depth + 1)[1]

    def _field_names(self, parts: Iterator[_Element]) -> list[str]:
        (width,) = struct.unpack_from(self._order + "I", _next(parts)[1])
        names = _next(parts)[1]
        starts = range(0, len(names), max(width, 1))
        self._parts.spend(len(starts))
        return [_name(names[start : start + width]) for start in starts]

    def _fields(self, parts: Iterator[_Element], depth: int) -> dict[str, Any]:
        return {
            name: self._matrix(_next(parts), depth + 1, name)[1]
            for name in self._field_names(parts)
        }

    def _text(self, element: _Element) -> str:
        kind, data = element
        ending = "le" if self._order == "<" else "be"
        encodings = {4: f"utf-16-{ending}", 16: "utf-8", 17: f"utf-16-{ending}"}
        return str(data, encodings.get(kind, "latin-1"), "replace")

    def _numbers(self, element: _Element, shape: tuple[int, ...], name: str) -> Any:
        kind, data = element
        try:
            check_array_size(max(math.prod(shape), *shape))
        except CaseError as error:
            problem = f"{name}: {error}"
            return Unknown(lambda: problem)
        if kind not in _NUMBER_TYPES:
            raise _damaged()
        dtype = np.dtype(self._order + _NUMBER_TYPES[kind])
        if len(data) != math.prod(shape) * dtype.itemsize:
            raise _damaged()
        return np.frombuffer(data, dtype).reshape(shape, order="F")


def _next(parts: Iterator[_Element]) -> _Element:
    for part in parts:
        return part
    raise _damaged()


def _name(data: memoryview) -> str:
    return bytes(data[:64]).partition(b"\0")[0].decode("latin-1")


def _read_hdf5(file: IO[bytes]) -> dict[str, Any]:
    """Only the case's own fields are read, so the rest of a workspace may be of any size."""
    h5py = require("h5py", "matlab")
    try:
        with h5py.File(file, "r") as root:
            return _Hdf5Reader(h5py, root).variables()
    except CaseError:
        raise
    except Exception as error:  # h5py raises nearly anything on a damaged file.
        raise CaseError(
            f"this MAT-file of version 7.3 is damaged or cut short ({error}); "
            "save it again, perhaps with -v7"
        ) from error


class _Hdf5Reader:
    def __init__(self, h5py: Any, root: Any) -> None:
        self._h5py, self._root = h5py, root
        self._cells, self._names = CellBudget(), Budget(MAX_ROWS, "names")

    def variables(self) -> dict[str, Any]:
        Budget(MAX_TOKENS, "parts").spend(len(self._root))
        found = self._fields(self._root)
        for name in self._root:
            item = self._member(self._root, name)
            if isinstance(item, self._h5py.Group) and any(t in item for t in REQUIRED_TABLES):
                found[name] = self._fields(item)
        return found

    def _member(self, group: Any, name: str) -> Any:
        """None for a link, which MATLAB never writes and which could lead to another file."""
        is_here = isinstance(group.get(name, getlink=True), self._h5py.HardLink)
        return group[name] if is_here else None

    def _fields(self, group: Any) -> dict[str, Any]:
        items = {name: self._member(group, name) for name in CASE_FIELDS}
        noted = [name for name in OPF_EXTENSIONS if self._has_content(group, name)]
        return dict.fromkeys(noted, True) | {
            name: self._value(item, cells=name in TEXT_LISTS)
            for name, item in items.items()
            if item is not None
        }

    def _has_content(self, group: Any, name: str) -> bool:
        item = self._member(group, name)
        return item is not None and not item.attrs.get("MATLAB_empty")

    def _value(self, item: Any, cells: bool = False) -> Any:
        if not isinstance(item, self._h5py.Dataset):
            return "not a matrix"
        kind = item.attrs.get("MATLAB_class")
        if item.attrs.get("MATLAB_empty"):  # It holds only its shape.
            return "" if kind == b"char" else np.empty((0, 0))
        if kind is None:
            raise CaseError("this HDF5 file was not saved by MATLAB; in Octave, save with -v7")
        if kind == b"cell" and cells:
            self._names.spend(item.size)
            return [self._value(self._root[each]) for each in self._contents(item).flat]
        if item.dtype.kind not in "fiu" or "MATLAB_object_decode" in item.attrs:
            return "not real numbers"
        values = self._contents(item).T  # MATLAB stores columns first.
        if kind == b"char":
            return values.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return values

    def _contents(self, item: Any) -> Any:
        layout = item.id.get_create_plist()
        filters = {layout.get_filter(k)[0] for k in range(layout.get_nfilters())}
        if item.external or item.is_virtual or filters - _BUILT_IN_FILTERS:
            raise CaseError(f"{item.name} is stored in a way that MATLAB does not use")
        check_array_size(math.prod(item.chunks or ()))
        self._cells.allow(item.size)
        return np.asarray(item[()])
