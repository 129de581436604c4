"""Write a file so that it is either whole or absent, whatever interrupts."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from sable.errors import InputError

DRAFTS = ".*.sable-draft"
"""Hidden, so that pandas and DuckDB pass over what a killed run leaves."""

_URL_SCHEME = re.compile(r"[A-Za-z][\w+.:-]+:")  # a single letter is a Windows drive


@contextlib.contextmanager
def atomic_file(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """Unless it is `durable`, a power cut may damage the file, so its reader must check it."""
    draft = path.with_name(DRAFTS.replace("*", uuid.uuid4().hex))
    try:
        with draft.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def start_writing_back(file: BinaryIO) -> None:
    """Let the disk begin on what is written so far, so that the final `fsync` waits less.

    On Linux this advice starts the write without waiting, and frees the memory of what is done.
    """
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def check_local(path: Path) -> None:
    """Refuse a URL, which `Path` would take for a local folder with a name such as "s3:"."""
    if path.parts and (url := _URL_SCHEME.fullmatch(path.parts[0])):
        raise InputError(
            f"{url[0]}//{'/'.join(path.parts[1:])} is a URL, and Sable takes only local paths; "
            "mount the storage, or copy the files with another tool"
        )


def check_destination(path: Path, overwrite: bool) -> None:
    """Refuse now, before any work is done, a file that could not or should not be written."""
    check_local(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} exists and is not a regular file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or pass --overwrite")
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: no permission for {path.parent}")
