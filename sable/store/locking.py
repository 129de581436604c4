"""Keep a second run out of a folder. The system holds the lock, so it ends with its process."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from sable.errors import InputError

WINDOWS_LOCK = ".sable-lock"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    with contextlib.ExitStack() as held:
        try:
            _lock(folder, held)
        except (BlockingIOError, FileExistsError):
            raise InputError(
                f"{folder} is in use by another run; wait for it, stop it or choose another folder"
            ) from None
        yield


if sys.platform == "win32":

    def _lock(folder: Path, held: contextlib.ExitStack) -> None:
        """Windows deletes such a file when its process ends."""
        flags = os.O_CREAT | os.O_EXCL | os.O_TEMPORARY
        held.callback(os.close, os.open(folder / WINDOWS_LOCK, flags))

else:
    import fcntl

    def _lock(folder: Path, held: contextlib.ExitStack) -> None:
        descriptor = os.open(folder, os.O_RDONLY)
        held.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:  # a file system without locks; `Folder` still keeps two runs from mixing
            return
        held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # a forked child may have a copy
