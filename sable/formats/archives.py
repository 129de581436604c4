"""Unpack compressed case files in memory, within the limit on a file's size."""

import gzip
import io
import zipfile
import zlib
from enum import Enum
from pathlib import PurePosixPath
from typing import IO

from sable.errors import CaseError
from sable.formats.limits import MAX_ARCHIVE_FILES, MAX_ARCHIVE_NESTING, MAX_FILE_BYTES, Budget

_ZIP_START, _ZIP_ENTRY = b"PK\x03\x04", b"PK\x01\x02"
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile)


class Archive(Enum):
    """Each value lists the bytes with which such a file may start."""

    GZIP = (b"\x1f\x8b",)
    ZIP = (_ZIP_START, b"PK\x05\x06")  # The second is an empty archive.


class Unpacker:
    """All that one file unpacks to, archives within archives included, shares one limit."""

    def __init__(self) -> None:
        self._bytes = Budget(MAX_FILE_BYTES, "bytes after decompression")
        self._files = Budget(MAX_ARCHIVE_FILES, "files in an archive")

    def gunzip(self, content: bytes, depth: int) -> bytes:
        _check_depth(depth)
        with gzip.open(io.BytesIO(content)) as stream:
            return self._read(stream)

    def unzip(self, content: bytes, depth: int) -> dict[str, bytes]:
        """Each file's path and content, with those of the zip archives inside."""
        _check_depth(depth)
        self._files.spend(content.count(_ZIP_ENTRY))  # before zipfile makes an object of each
        files: dict[str, bytes] = {}
        try:
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = [each for each in archive.infolist() if _is_data(each.filename)]
            contents = [self._member(archive, member) for member in members]
        except CaseError:
            raise
        except (*_DAMAGE, NotImplementedError) as error:
            raise _damaged(error) from error
        for member, data in zip(members, contents, strict=True):
            inner = self.unzip(data, depth + 1) if data.startswith(_ZIP_START) else {"": data}
            for name, each in inner.items():
                path = f"{member.filename}/{name}".rstrip("/")
                if files.setdefault(path, each) != each:
                    raise CaseError(f"the archive holds two files named {path!r}")
        return files

    def _member(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
        if member.flag_bits & 1:
            raise CaseError(f"{member.filename!r} is encrypted; unpack the archive first")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # Python cannot bound what the other methods unpack in one step.
            raise CaseError(f"{member.filename!r} is not packed by deflate; unpack the archive")
        with archive.open(member) as stream:
            return self._read(stream)

    def _read(self, stream: IO[bytes] | gzip.GzipFile) -> bytes:
        try:
            content = stream.read(self._bytes.limit - self._bytes.spent + 1)
        except _DAMAGE as error:
            raise _damaged(error) from error
        self._bytes.spend(len(content))
        return content


def _is_data(name: str) -> bool:
    """Not a folder, nor what macOS adds to an archive."""
    path = PurePosixPath(name)
    return not (name.endswith("/") or path.name.startswith(".") or "__MACOSX" in path.parts)


def _check_depth(depth: int) -> None:
    if depth > MAX_ARCHIVE_NESTING:
        raise CaseError(f"nesting passes the limit of {MAX_ARCHIVE_NESTING} archives")


def _damaged(error: Exception) -> CaseError:
    return CaseError(f"the compressed file is damaged or cut short ({error})")
