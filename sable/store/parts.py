"""The two kinds of file in a folder: Parquet for a table, and .npz for a partial result.

Each holds a footer, which says where it belongs, and checksums that cover all its content.
Parquet's own checksums cover only the pages, and most readers skip them.
"""

import contextlib
import io
import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import NDArray

from sable.atomic import start_writing_back

Part = dict[str, NDArray[Any]]
"""What a study keeps of one task: named arrays of numbers, texts or records, but not objects."""

Records = NDArray[Any]
"""A structured array."""

Columns = dict[str, NDArray[Any]]

Tables = dict[str, Columns]
"""The rows that one task adds to each table.

The table `SCENARIOS` has (B,) or (B, k) columns, of which the first numbers the scenarios. A table
of `ELEMENTS` has (B, n) columns. Its first two, the scenario and the element, may broadcast.
"""

SCENARIOS = "scenarios"
ELEMENTS = ("bus", "generator", "branch", "terminal", "voltvar", "voltwatt")

Footer = dict[str, Any]

_Group = TypeVar("_Group", bound=tuple[Any, ...])

_FOOTER_KEY, _CHECKSUM_KEY = "sable_footer", "sable_checksum"
_MARK, _DIGITS = b"crc32:", 8
_BYTES_AT_ONCE = 2**21


def to_part(name: str, group: Any) -> Part:
    """The arrays of a NamedTuple, named "name.member". Members may be NamedTuples in turn."""
    if not hasattr(group, "_fields"):
        return {name: group}
    part: Part = {}
    for field, member in zip(group._fields, group, strict=True):
        part |= to_part(f"{name}.{field}", member)
    return part


def from_part(part: Part, name: str, kind: type[_Group]) -> _Group:
    """The inverse of `to_part`. A member that has a default may be missing."""
    members = []
    for field, annotation in kind.__annotations__.items():
        key = f"{name}.{field}"
        if key in part:
            members.append(part[key])
        elif field in kind._field_defaults:  # type: ignore[attr-defined]
            members.append(kind._field_defaults[field])  # type: ignore[attr-defined]
        else:
            members.append(from_part(part, key, annotation))
    return kind(*members)


def records_of(columns: Mapping[str, NDArray[Any]]) -> Records:
    """These (n,) columns side by side."""
    length = len(next(iter(columns.values())))
    records = np.empty(length, [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        records[name] = values
    return records


def packed_texts(texts: Sequence[str]) -> NDArray[np.uint8]:
    """As JSON. NumPy's own texts lose a trailing NUL, and are all as wide as the longest."""
    return np.frombuffer(json.dumps(list(texts)).encode(), np.uint8)


def unpacked_texts(packed: NDArray[np.uint8]) -> list[str]:
    return list(json.loads(packed.tobytes()))


def write_table(file: BinaryIO, columns: Columns, keys: Sequence[str], footer: Footer) -> None:
    """Write Parquet. `keys` names the integers that identify a row."""
    import pyarrow.parquet

    table, sink = _arrow_table(columns), _Checksummed(file)
    with pyarrow.parquet.ParquetWriter(
        sink,
        table.schema,
        column_encoding=dict.fromkeys(keys, "DELTA_BINARY_PACKED"),
        write_statistics=list(keys),
        use_dictionary=False,
        compression="none",  # Solved values hardly compress.
    ) as writer:
        writer.write_table(table)
        sink.hold_back()
        blank = _MARK + b"0" * _DIGITS
        writer.add_key_value_metadata({_FOOTER_KEY: json.dumps(footer), _CHECKSUM_KEY: blank})
    sink.finish()


def open_table(content: bytes) -> Any:
    """A `ParquetFile` of these bytes. Raises `ValueError` or `OSError` if they are damaged."""
    import pyarrow.parquet

    view = memoryview(content)
    place = checksum_place(view)
    if place is None:
        raise ValueError("it has no checksum")
    if content[place : place + _DIGITS] != _checksum(view, place):
        raise ValueError("its checksum is wrong")
    return pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))


def footer_of(metadata: Any) -> Footer | None:
    """That which `write_table` took, from a file's Parquet metadata."""
    text = (metadata.metadata or {}).get(_FOOTER_KEY.encode())
    return None if text is None else dict(json.loads(text))


def read_columns(table: Any, names: Sequence[str] | None = None, threads: bool = False) -> Columns:
    """Of an open table. Arrow's threads do not survive a fork, as of a DataLoader's worker."""
    found = table.read(names, use_threads=threads)
    return {name: _numpy_column(found[name]) for name in found.column_names}


def _arrow_table(columns: Columns) -> Any:
    """Several values in a row become a list, and a complex number becomes two values."""
    import pyarrow

    arrays = []
    for values in map(np.ascontiguousarray, columns.values()):
        if values.dtype.kind == "c":
            values = values.astype(complex)[..., None].view(float)
        if values.dtype.kind in "OU":
            arrays.append(pyarrow.array(values.tolist(), pyarrow.string()))
        elif values.ndim == 1:
            arrays.append(pyarrow.array(values))
        else:
            width = math.prod(values.shape[1:])
            arrays.append(pyarrow.FixedSizeListArray.from_arrays(values.ravel(), width))
    # No value is null, which spares Parquet a flag for each.
    schema = pyarrow.schema(
        pyarrow.field(name, array.type, nullable=False)
        for name, array in zip(columns, arrays, strict=True)
    )
    return pyarrow.table(arrays, schema=schema)


def _numpy_column(column: Any) -> NDArray[Any]:
    """It has a second axis if the column holds lists."""
    column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if column.type == "string":  # Equal texts share one object.
        coded = column.dictionary_encode()
        return np.asarray(np.array(coded.dictionary.to_pylist(), object)[coded.indices.to_numpy()])
    if hasattr(column.type, "list_size"):
        values = column.flatten().to_numpy(zero_copy_only=False)
        return np.asarray(values).reshape(len(column), column.type.list_size)
    return np.asarray(column.to_numpy(zero_copy_only=False))


class _Checksummed:
    """Passes each page on to the file while it is still in the processor's cache."""

    closed = False

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._sum, self._unsent = file, 0, 0
        self._ending: bytearray | None = None

    def write(self, data: bytes) -> None:
        if self._ending is not None:
            self._ending += data
            return
        self._sum = zlib.crc32(data, self._sum)
        self._unsent += self._file.write(data)
        if self._unsent >= _BYTES_AT_ONCE:
            start_writing_back(self._file)
            self._unsent = 0

    def hold_back(self) -> None:
        """Keep what follows, since the footer is among it and its checksum is not known yet."""
        self._ending = bytearray()

    def finish(self) -> None:
        assert self._ending is not None
        ending = memoryview(self._ending)
        place = checksum_place(ending)
        assert place is not None
        ending[place : place + _DIGITS] = _checksum(ending, place, self._sum)
        self._file.write(ending)


def checksum_place(content: memoryview) -> int | None:
    """Where the digits start. A Parquet file ends with its footer, that footer's size and PAR1."""
    footer = max(0, len(content) - 8 - int.from_bytes(content[-8:-4], "little"))
    found = bytes(content[footer:]).rfind(_MARK)
    return None if found < 0 else footer + found + len(_MARK)


def _checksum(content: memoryview, place: int, before: int = 0) -> bytes:
    """Of every byte but its own digits. `before` is that of the bytes ahead of `content`."""
    return b"%08x" % zlib.crc32(content[place + _DIGITS :], zlib.crc32(content[:place], before))


def write_part(file: BinaryIO, part: Part, footer: Footer) -> None:
    """Write an .npz file with the bytes of all arrays in one member, as each member takes time."""
    assert not any(array.dtype.hasobject for array in part.values())
    layout = [(name, dtype_to_descr(array.dtype), array.shape) for name, array in part.items()]
    joined = b"".join(array.tobytes() for array in part.values())
    content = io.BytesIO()  # zipfile goes back to each member's header, which is slow in a file.
    np.savez(content, about=json.dumps([footer, layout]), arrays=np.frombuffer(joined, np.uint8))
    file.write(content.getbuffer())


def read_part(path: Path, footer: Footer) -> Part | None:
    """None if the file is missing or damaged, or if it has another footer."""
    stored = read_archive(path)
    if stored.keys() != {"about", "arrays"}:
        return None
    its_footer, layout = json.loads(stored["about"].item())
    if its_footer != footer:
        return None
    part, joined = {}, io.BytesIO(stored["arrays"].tobytes())
    for name, description, shape in layout:
        dtype = descr_to_dtype(description)
        content = bytearray(joined.read(math.prod(shape) * dtype.itemsize))
        part[name] = np.frombuffer(content, dtype).reshape(shape)
    return part


def read_archive(path: Path) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file, or none if it is missing or damaged."""
    try:
        with open_archive(path) as stored:
            return dict(stored)
    except (MemoryError, PermissionError):
        raise
    except Exception:  # NumPy and zipfile raise a dozen kinds for a damaged file.
        return {}


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Any]:
    """An `NpzFile` that unpickles nothing, and whose checksums are right."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as npz:
        assert npz.zip is not None
        damaged = npz.zip.testzip()  # NumPy checks only what it reads to the end.
        if damaged:
            raise ValueError(f"{damaged} in it is damaged")
        yield npz
