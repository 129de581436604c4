"""Where a run's parts go: to a folder, to one file, or nowhere."""

import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sable.atomic import DRAFTS, check_destination, check_local
from sable.errors import InputError
from sable.grid.network import Network
from sable.store.folder import Folder
from sable.store.manifest import MANIFEST, Manifest, read_manifest, resumed
from sable.store.parts import Part, Tables
from sable.store.results import FILE_WRITERS

_LOCK = ".sable-lock"
# Whoever gives a name such as solved.raw expects that file, and would not look for a folder.
_FILE_ENDING = re.compile(
    r"\.([a-z]{1,4}|[a-z]iidm|h5|hdf5|bz2|7z|arrow|feather|pickle|sqlite|duckdb)"
)


class Outlets(NamedTuple):
    """What a kind of study can write beside a folder of parts."""

    advice: str
    """What to tell a user who gives a name with another ending."""
    endings: tuple[str, ...] = ()
    """Those of the single files that `out` may name."""
    report_file: str = ""
    """What a finished folder calls the CSV file of the report. If there is none, a single file
    holds the study's tables instead."""
    keeps_grid: bool = False


FOLDER = Outlets("this study goes to a folder, so give a name without this ending")
RESULTS = Outlets("results go to a folder, an .npz file or a .csv file", tuple(FILE_WRITERS))
DATASET = Outlets("a data set is a folder, so give a name without this ending", keeps_grid=True)


class Store:
    """The destination of one run on `net`. Making it refuses an `out` that will not do.

    Args:
        chunk_size: What the user asked for, if anything. A resumed run otherwise keeps its own.
        inputs: What the study reads, by name, so that `out` cannot replace it.
    """

    def __init__(
        self,
        net: Network,
        outlets: Outlets,
        out: Any,
        *,
        resume: bool,
        overwrite: bool,
        chunk_size: int | None,
        default_chunk_size: int,
        inputs: Mapping[str, Any],
    ) -> None:
        if resume and overwrite:
            raise InputError("choose either --resume or --overwrite")
        if out is not None and not (isinstance(out, str | os.PathLike) and os.fspath(out)):
            raise InputError(f"out must be a path, not {out!r}")
        self.net, self.outlets = net, outlets
        self.path = None if out is None else Path(out).expanduser()
        self._resume, self._overwrite = resume, overwrite
        self._is_folder = self.path is not None and self.path.suffix.lower() not in outlets.endings
        if resume and not self._is_folder:
            raise InputError("--resume needs --out with a folder")
        if self.path is not None:
            self._check(self.path, inputs)
            if chunk_size is None and self._is_resuming(self.path):
                chunk_size = read_manifest(self.path)["chunk_size"]
        self.chunk_size: int = chunk_size or default_chunk_size
        self.folder: Folder | None = None
        """While `out` is an open folder."""
        self._append: Callable[[Tables], None] | None = None

    @contextlib.contextmanager
    def opened(self, describe: Callable[[], Manifest]) -> Iterator[None]:
        """Claim `out` for the run. Nothing in it changes until `begin`.

        `describe` may have to hash many scenarios, so it is called only if its result is stored.
        """
        with contextlib.ExitStack() as resources:
            if self.path is not None and self._is_folder:
                self.folder = resources.enter_context(self._claimed(self.path, describe()))
            elif self.path is not None and not self.outlets.report_file:
                writer = FILE_WRITERS[self.path.suffix.lower()]
                self._append = resources.enter_context(writer(self.path, describe()))
            yield

    def begin(self, solved_net: Network) -> None:
        """Remove what an earlier run left, unless it is resumed."""
        if self.folder:
            self.folder.begin(self._is_resuming(self.folder.path))
            if self.outlets.keeps_grid:
                self.folder.write_grid(solved_net)

    def read(self, rows: range) -> Part | None:
        """The part of a task that the resumed run has finished."""
        return self.folder.read(rows) if self.folder and self._resume else None

    def write(self, rows: range, part: Part, tables: Tables) -> None:
        if self.folder:
            self.folder.write(rows, part, tables)
        elif self._append:
            self._append(tables)

    def finish(self, report: Any) -> None:
        name = self.outlets.report_file
        if self.path is not None and name:
            report.to_csv(self.path / name if self.folder else self.path, overwrite=True)

    def _is_resuming(self, folder: Path) -> bool:
        return self._resume and (folder / MANIFEST).exists()

    def _check(self, path: Path, inputs: Mapping[str, Any]) -> None:
        check_local(path)
        for name, given in inputs.items():
            if _is_same_file(path, getattr(given, "path", given)):
                raise InputError(f"{path} holds the {name}, so it cannot take the results")
        if self._is_folder and _FILE_ENDING.fullmatch(path.suffix.lower()) and not path.is_dir():
            raise InputError(f"{path}: {self.outlets.advice}")
        if self._is_folder:
            self._check_folder(path)
        else:
            check_destination(path, self._overwrite)

    def _check_folder(self, path: Path) -> None:
        if (path / MANIFEST).exists():
            if not (self._resume or self._overwrite):
                raise InputError(f"{path} holds results; pass --resume or --overwrite")
        elif path.is_dir():
            if any(not entry.match(DRAFTS) and entry.name != _LOCK for entry in path.iterdir()):
                raise InputError(f"{path} holds other files; choose a new or empty folder")
        elif path.exists():
            raise InputError(f"{path} exists and is not a folder")

    @contextlib.contextmanager
    def _claimed(self, path: Path, wanted: Manifest) -> Iterator[Folder]:
        manifest = wanted | {"report_file": self.outlets.report_file}
        is_new = not path.exists()
        path.mkdir(parents=True, exist_ok=True)
        try:
            # Without a lock, `Folder` still keeps two runs from mixing.
            with _locked(path) if _can_lock(path) else contextlib.nullcontext():
                self._check_folder(path)  # Another run may have filled it by now.
                if self._is_resuming(path):
                    manifest = resumed(read_manifest(path), manifest, self.net, path)
                yield Folder(path, manifest)
        finally:
            if is_new:
                with contextlib.suppress(OSError):  # It is empty only if the run never began.
                    path.rmdir()


def _can_lock(folder: Path) -> bool:
    """Lustre and NFS may be mounted without locks, and a finished folder may be read-only.

    filelock would then fail, take the folder to be in use, or use a marker that outlives a killed
    run, depending on its version.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            with tempfile.TemporaryFile(dir=folder) as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep a second run out. The system holds the lock, so it ends with its process."""
    import filelock

    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another run; wait for it, stop it or choose another folder"
        ) from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # On Windows, releasing the lock removes its file.
            (folder / _LOCK).unlink()
        lock.release()


def _is_same_file(path: Path, other: Any) -> bool:
    try:
        return isinstance(other, str | os.PathLike) and path.samefile(os.path.expanduser(other))
    except OSError:
        return False
