"""Results as a folder: a manifest, and for each chunk one Parquet part in each table.

The scenarios' table lies at the top. Those of buses, generators and branches have a row for each
scenario and element, since Parquet is slow with a column for each element of a large grid.

A part is whole or absent. The scenarios' part is written last, and its footer holds what the
summary needs. So the parts alone say how far a run got.
"""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from sable.atomic import DRAFTS, atomic_file
from sable.errors import InputError, require
from sable.store.layout import FIELDS, Rows
from sable.store.locking import WINDOWS_LOCK, locked
from sable.store.manifest import (
    MANIFEST,
    Manifest,
    changes,
    read_manifest,
    run_hash,
    write_manifest,
)
from sable.store.parts import CHECKSUM, footer_of, open_part, write_part

FINDINGS = "findings.csv"
"""What the folder of an N-1 study gets at the end."""

GRID = "_grid"
"""The subfolder in which a data set keeps its grid."""

_PARTS = "part-*.parquet"
_PARTS_OF_N1 = "part-*.npz"


class DamagedPart(InputError):
    """A part is there, but is not what the run wrote."""


class Folder:
    """The folder of the run that `manifest` describes. The scenarios' table has the axis ""."""

    def __init__(self, path: Path, manifest: Manifest, resuming: bool = False) -> None:
        self.path, self.manifest, self._resuming = path.absolute(), manifest, resuming
        self._size, self._count = manifest["chunk_size"], manifest["scenarios"]["count"]
        self._axes = sorted({FIELDS[field] for field in manifest["fields"]})
        self._run = run_hash(manifest)

    def begin(self) -> None:
        """Leave only this run's parts in the folder.

        A worker of an earlier run may still be writing. It checks the manifest after it has made
        its draft, so with the manifest first, then drafts, then parts, none of its parts survives.
        """
        tables = [self._table(axis) for axis in ("", *set(FIELDS.values()))]
        with contextlib.suppress(InputError):  # there may be no manifest
            study = read_manifest(self.path).get("study")
            if study == "n1":
                (self.path / FINDINGS).unlink(missing_ok=True)
            if study == "dataset" and not self._resuming:
                for file in (self.path / GRID).glob("*.parquet"):
                    file.unlink()
        if not (self._resuming and read_manifest(self.path) == self.manifest):
            write_manifest(self.path, self.manifest)
        for table in tables:
            for draft in table.glob(DRAFTS):
                draft.unlink(missing_ok=True)
            for part in (*table.glob(_PARTS), *table.glob(_PARTS_OF_N1)):
                if not (self._resuming and self._wrote(part)):
                    part.unlink(missing_ok=True)
        for axis in self._axes:
            self._table(axis).mkdir(exist_ok=True)

    def chunks(self) -> Iterator[range]:
        firsts = range(0, self._count, self._size)
        return (range(first, min(first + self._size, self._count)) for first in firsts)

    def has(self, rows: range) -> bool:
        """Whether each part of this chunk is there, sound or not."""
        return all(self._part(rows.start, axis).exists() for axis in ("", *self._axes))

    def write_parts(self, rows: Rows, note: Any) -> None:
        """`note` is JSON, which `note_of` gives back."""
        first = int(rows.scenario[0])
        for axis in self._axes:
            labels = np.array(self.manifest["axes"][axis], np.int64)
            keys = {
                "scenario": np.repeat(rows.scenario, len(labels)),
                axis: np.tile(labels, len(rows.scenario)),
            }
            values = {name: v.ravel() for name, v in rows.fields.items() if FIELDS[name] == axis}
            self._write(first, axis, keys | values, list(keys), None)
        self._write(first, "", rows.scenario_columns(), ["scenario"], note)

    def read_part(self, rows: range, axis: str) -> Any:
        """A `ParquetFile` in memory, checked to be the one that this run wrote in this place."""
        return self._read_file(self._part(rows.start, axis), lambda p: self._holds(p, rows, axis))

    def _read_file(self, path: Path, is_in_place: Callable[[Any], bool]) -> Any:
        content = path.read_bytes()
        try:
            part = open_part(content, needs_checksum="checksum" in self.manifest)
            if footer_of(part.metadata)["run"] != self._run:
                raise ValueError(f"it is from another run than {MANIFEST}")
            if not is_in_place(part):
                raise ValueError("it holds other rows than its name says")
        except MemoryError:
            raise
        except Exception as error:  # Arrow raises many kinds for bytes that are not Parquet
            remedy = "repeat the run with --resume to solve it again"
            raise DamagedPart(f"{path} is damaged: {error}; {remedy}") from error
        return part

    def note_of(self, rows: range) -> Any:
        """The chunk's note, or None if a part is missing or damaged."""
        try:
            note = footer_of(self.read_part(rows, "").metadata)["note"]
            for axis in self._axes:
                self.read_part(rows, axis)
        except (FileNotFoundError, DamagedPart):
            return None
        return note

    def _table(self, axis: str) -> Path:
        return self.path / f"_{axis}" if axis else self.path

    def _part(self, first: int, axis: str) -> Path:
        """The part that starts at this scenario. Names sort in the scenarios' order."""
        digits = max(6, len(str(self._count // self._size)))
        return self._table(axis) / _PARTS.replace("*", f"{first // self._size:0{digits}}")

    def _width(self, axis: str) -> int:
        return len(self.manifest["axes"][axis])

    def _holds(self, part: Any, rows: range, axis: str) -> bool:
        width = self._width(axis) if axis else 1
        if part.metadata.num_rows != len(rows) * width:
            return False
        first = part.metadata.row_group(0).column(0).statistics.min if width else rows.start
        return first == rows.start and (axis or "status") in part.schema.names

    def _wrote(self, part: Path) -> bool:
        try:
            metadata = require("pyarrow.parquet", "studies").read_metadata(part)
            return bool(footer_of(metadata)["run"] == self._run)
        except OSError as error:
            if error.errno:  # the disk's fault, not the part's, so it must not be deleted
                raise
        except (ValueError, KeyError):
            pass
        return False

    def _write(self, first: int, axis: str, columns: Any, keys: list[str], note: Any) -> None:
        self._write_file(self._part(first, axis), columns, keys, note)

    def _write_file(self, path: Path, columns: Any, keys: list[str], note: Any) -> None:
        try:
            with atomic_file(path) as file:
                self._check_owner()
                write_part(file, columns, keys, {"run": self._run, "note": note})
        except FileNotFoundError:
            self._check_owner()
            raise

    def _check_owner(self) -> None:
        if not (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} is gone, or is not shared with every worker")
        if run_hash(read_manifest(self.path)) != self._run:
            raise InputError(f"another run has taken over {self.path}")


_Kind = TypeVar("_Kind", bound=Folder)


@contextlib.contextmanager
def claimed_folder(
    kind: type[_Kind], path: Path, wanted: Manifest, resume: bool, overwrite: bool
) -> Iterator[_Kind]:
    """The folder for a run, which no other may use meanwhile. It is unchanged until `begin`."""
    is_new = not path.exists()
    path.mkdir(parents=True, exist_ok=True)
    with locked(path):
        check_folder(path, resume or overwrite)  # another run may have filled it by now
        manifest = wanted | {"checksum": CHECKSUM}
        if resuming := resume and (path / MANIFEST).exists():
            stored = read_manifest(path)
            if changed := changes(stored, wanted):
                raise InputError(
                    f"{path} cannot be resumed: {'; '.join(changed)}. "
                    "Restore the inputs, or start again with --overwrite"
                )
            manifest = stored | {"axes": wanted["axes"]}  # its parts are tied to the stored one
        try:
            yield kind(path, manifest, resuming)
        finally:
            if is_new and not (path / MANIFEST).exists():
                with contextlib.suppress(OSError):
                    path.rmdir()


def check_folder(path: Path, may_exist: bool) -> None:
    """Refuse a folder that holds anything but results, or results unless they `may_exist`."""
    if (path / MANIFEST).exists():
        if not may_exist:
            raise InputError(f"{path} holds results; pass --resume or --overwrite")
    elif path.is_dir():
        if any(not entry.match(DRAFTS) and entry.name != WINDOWS_LOCK for entry in path.iterdir()):
            raise InputError(f"{path} holds other files; choose a new or empty folder")
    elif path.exists():
        raise InputError(f"{path} exists and is not a folder")
