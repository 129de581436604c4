"""One Parquet part. Its footer holds a JSON value and a checksum of the whole file.

Parquet's own checksums cover only the pages' contents, and most readers skip them.
"""

import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any, BinaryIO

from sable.atomic import start_writing_back
from sable.errors import require

CHECKSUM = "crc32"

_FOOTER_KEY, _CHECKSUM_KEY = b"sable", b"sable_checksum"
_MARK, _DIGITS = f"{CHECKSUM}:".encode(), 8
_BYTES_AT_ONCE = 2**21


def write_part(file: BinaryIO, columns: Any, keys: Sequence[str], footer: Any) -> None:
    """`columns` is a dict or an Arrow table. `keys` names the integers that identify a row."""
    arrow, parquet = require("pyarrow", "studies"), require("pyarrow.parquet", "studies")
    table, sink = arrow.table(columns), _Checksummed(file)
    with parquet.ParquetWriter(
        sink,
        table.schema,
        column_encoding=dict.fromkeys(keys, "DELTA_BINARY_PACKED"),
        write_statistics=list(keys),
        use_dictionary=False,
        compression="none",  # solved values hardly compress
    ) as writer:
        writer.write_table(table)
        sink.hold_back()
        packed = b64encode(zlib.compress(json.dumps(footer).encode(), 1))
        writer.add_key_value_metadata({_FOOTER_KEY: packed, _CHECKSUM_KEY: _MARK + b"0" * _DIGITS})
    sink.finish()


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
        place = _checksum_place(ending := memoryview(self._ending))
        assert place is not None
        ending[place : place + _DIGITS] = _checksum(ending, place, self._sum)
        self._file.write(ending)


def open_part(content: bytes, needs_checksum: bool) -> Any:
    """A `ParquetFile` of these bytes. Raises `ValueError` or `OSError` if they are damaged."""
    arrow, parquet = require("pyarrow", "studies"), require("pyarrow.parquet", "studies")
    if (place := _checksum_place(view := memoryview(content))) is not None:
        if content[place : place + _DIGITS] != _checksum(view, place):
            raise ValueError("its checksum is wrong")
    elif needs_checksum:
        raise ValueError("it has no checksum")
    part = parquet.ParquetFile(arrow.BufferReader(content))
    if place is None:
        part.read().validate(full=True)  # all that can be checked of a part from release 0.1
    return part


def footer_of(metadata: Any) -> Any:
    """The value that `write_part` took, from a part's Parquet metadata."""
    try:
        return json.loads(zlib.decompress(b64decode(metadata.metadata[_FOOTER_KEY])))
    except (KeyError, TypeError, zlib.error) as error:
        raise ValueError("its footer is not Sable's") from error


def _checksum_place(content: memoryview) -> int | None:
    """Where the digits start. A Parquet file ends with its footer, that footer's size and PAR1."""
    footer = max(0, len(content) - 8 - int.from_bytes(content[-8:-4], "little"))
    found = bytes(content[footer:]).rfind(_MARK)
    return None if found < 0 else footer + found + len(_MARK)


def _checksum(content: memoryview, place: int, before: int = 0) -> bytes:
    """Of every byte but its own digits. `before` is that of the bytes ahead of `content`."""
    return b"%08x" % zlib.crc32(content[place + _DIGITS :], zlib.crc32(content[:place], before))
