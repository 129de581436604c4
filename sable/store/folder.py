"""A run's folder: a manifest, and for each task a partial result and a file in each table.

The scenarios' table lies at the top. Those of buses, generators and branches have a row for each
scenario and element, since Parquet is slow with a column for each element of a large grid.

A file is whole or absent, and the scenarios' file is written last. So the files alone say how far
a run got.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sable.atomic import DRAFTS, atomic_file
from sable.errors import InputError
from sable.grid.network import Network, from_plain, to_plain
from sable.store import migrate
from sable.store.manifest import MANIFEST, Manifest, manifest_bytes, read_manifest, run_hash
from sable.store.parts import (
    ELEMENTS,
    SCENARIOS,
    Columns,
    Footer,
    Part,
    Tables,
    footer_of,
    open_table,
    read_columns,
    read_part,
    write_part,
    write_table,
)

_PARTIAL, _GRID = "partial", "grid"
_COSTS = "costs"  # They are apart from the generators, which may have two rows of costs each.


def record_output(folder: Path, file: Path) -> None:
    """Note that the run in this folder wrote a report or plot, which it may then replace."""
    with contextlib.suppress(OSError):  # A finished folder may be read-only.
        _record_of(folder, file).touch()


def is_own_output(folder: Path, file: Path) -> bool:
    """Whether the run in this folder wrote the file, and nobody has changed it since."""
    return file.is_file() and _record_of(folder, file).exists()


def _record_of(folder: Path, file: Path) -> Path:
    with file.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    return folder / f"_{_PARTIAL}" / f"wrote-{digest}"


class DamagedPart(InputError):
    """A file is there, but is not what the run wrote."""


class MissingPart(InputError, FileNotFoundError):
    """A file of the run is not there."""


class Folder:
    """The folder of the run that `manifest` describes. It can be sent to a worker."""

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self.manifest = path.absolute(), manifest
        self._size, self._count = manifest["chunk_size"], manifest["scenarios"]["count"]
        self._widths: dict[str, int] = manifest["tables"]
        self._run = run_hash(manifest)
        self._own_manifest: bytes | None = None
        """The content of the manifest's file when it was last found to be this run's."""

    @classmethod
    def open(cls, path: Path) -> "Folder":
        return cls(path, read_manifest(path))

    def begin(self, resuming: bool) -> None:
        """Leave only this run's files in the folder.

        A worker of an earlier run may still be writing. It checks the manifest after it has made
        its draft, so with the manifest first, then drafts, then parts, none of its parts survives.
        """
        earlier: Manifest = {}
        with contextlib.suppress(InputError):  # There may be no manifest.
            earlier = read_manifest(self.path)
        # A report is there only while its run is finished.
        for report in filter(None, (earlier.get("report_file"), self.manifest["report_file"])):
            (self.path / report).unlink(missing_ok=True)
        if earlier != self.manifest:
            with atomic_file(self.path / MANIFEST) as file:
                file.write(manifest_bytes(self.manifest))
        for path in self._files(DRAFTS):
            path.unlink(missing_ok=True)
        for path in self._files("part-*.parquet"):
            if not (resuming and self._wrote(path)):
                path.unlink(missing_ok=True)
        # No other program reads partial results, and `read` passes over those of another run.
        if not resuming:
            grid = self._place(_GRID).glob("*.parquet")
            for path in (*self._files("part-*.npz"), *self._files("wrote-*"), *grid):
                path.unlink(missing_ok=True)
        for table in (*self._widths, _PARTIAL):
            self._place(table).mkdir(exist_ok=True)

    def write(self, rows: range, part: Part, tables: Tables) -> None:
        """Store all that a task gave."""
        # Beside the tables, a small file that is checked on resuming is not worth another wait.
        with self._new_file(self._part_file(rows), durable=not tables) as file:
            write_part(file, part, self._part_footer(rows))
        for table in sorted(tables, key=lambda name: name == SCENARIOS):
            columns, keys = tables[table], list(tables[table])[:1]
            if table != SCENARIOS:
                shape, keys = (len(rows), self._widths[table]), list(columns)[:2]
                columns = {name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()}
            footer = {"run": self._run, "table": table, "first": rows.start}
            with self._new_file(self._table_file(rows, table)) as file:
                write_table(file, columns, keys, footer)

    def read(self, rows: range) -> Part | None:
        """A task's partial result, or None if any of its files is missing or damaged."""
        if not self.is_sound(rows):
            return None
        part = read_part(self._part_file(rows), self._part_footer(rows))
        if part is None:
            top = self._open_rows(rows, SCENARIOS) if self._widths else None
            return migrate.partial_result(self.path, self.manifest, rows, top)
        return part

    def is_sound(self, rows: range) -> bool:
        """Whether a chunk's rows can be read from every table."""
        try:
            for table in self._widths:
                self._open_rows(rows, table)
        except (MissingPart, DamagedPart):
            return False
        return True

    def chunks(self) -> list[range]:
        """The scenarios of each file of a table."""
        firsts = range(0, self._count, self._size)
        return [range(first, min(first + self._size, self._count)) for first in firsts]

    def complete_chunks(self, partial: bool) -> list[range]:
        """Those with a file in every table, sound or not. Only with `partial` may any lack one."""
        chunks = self.chunks()
        found = [
            rows
            for rows in chunks
            if all(self._table_file(rows, table).exists() for table in self._widths)
        ]
        if len(found) < len(chunks) and not (partial and found):
            remedy = "finish the run with --resume" + (", or pass partial=True" if found else "")
            raise InputError(f"{self.path} has {len(found)} of its {len(chunks)} parts; {remedy}")
        return found

    def read_table(
        self, rows: range, table: str, names: Sequence[str] | None = None, threads: bool = False
    ) -> Columns:
        """A chunk's columns, by default all of them. Those of elements are (B, n)."""
        columns = read_columns(self._open_rows(rows, table), names, threads)
        if table == SCENARIOS:
            return columns
        shape = len(rows), self._widths[table]
        return {name: values.reshape(shape) for name, values in columns.items()}

    def write_grid(self, net: Network) -> None:
        """Store each of its tables, with the rest of the grid in the footer of the buses."""
        facts, tables = to_plain(net)
        cost = tables["gens"].pop("cost", None)
        if cost is not None and cost.size:
            tables[_COSTS] = {"cost": cost}
        self._place(_GRID).mkdir(exist_ok=True)
        for name, columns in tables.items():
            forms = {key: [v.shape[1:], v.dtype.kind == "c"] for key, v in columns.items()}
            footer = {"run": self._run, "table": name, "forms": forms}
            if name == "buses":
                footer["grid"] = facts | {"tables": list(tables)}
            n_rows = len(next(iter(columns.values())))
            with self._new_file(self._grid_file(name)) as file:
                write_table(file, {"row": np.arange(n_rows, dtype=np.int32)} | columns, [], footer)

    def read_grid(self) -> Network:
        try:
            _, footer = self._open(self._grid_file("buses"), "buses")
            facts = migrate.grid_facts(footer["grid"])
            tables = {name: self._read_grid_table(name) for name in facts.pop("tables")}
        except DamagedPart:
            if any(map(self._wrote, self.path.rglob("*.parquet"))):
                raise
            raise InputError(
                f"{self.path / MANIFEST} was edited or replaced: none of the folder's files was "
                "written under it. Restore it; to change the recipe or the number of samples, "
                "write the data set again with --overwrite"
            ) from None
        tables["gens"] |= tables.pop(_COSTS, {})
        return from_plain(facts, migrate.grid_tables(tables))

    def _read_grid_table(self, name: str) -> Columns:
        table, footer = self._open(self._grid_file(name), name)
        columns = read_columns(table, list(footer["forms"]))
        for key, (row_shape, is_complex) in footer["forms"].items():
            values = columns[key].view(complex) if is_complex else columns[key]
            columns[key] = values.reshape(len(values), *row_shape)
        return columns

    def _place(self, table: str) -> Path:
        return self.path if table == SCENARIOS else self.path / f"_{table}"

    def _files(self, pattern: str) -> list[Path]:
        places = map(self._place, (SCENARIOS, *ELEMENTS, _PARTIAL, _GRID))
        return [path for place in places if place.is_dir() for path in place.glob(pattern)]

    def _table_file(self, rows: range, table: str) -> Path:
        """The names sort in the scenarios' order."""
        digits = max(6, len(str(self._count // self._size)))
        return self._place(table) / f"part-{rows.start // self._size:0{digits}}.parquet"

    def _part_file(self, rows: range) -> Path:
        return self._place(_PARTIAL) / f"part-{rows.start:012}.npz"

    def _part_footer(self, rows: range) -> Footer:
        return {"run": self._run, "first": rows.start, "count": len(rows)}

    def _grid_file(self, table: str) -> Path:
        return self._place(_GRID) / f"{table}.parquet"

    def _open_rows(self, rows: range, table: str) -> Any:
        path = self._table_file(rows, table)
        found, footer = self._open(path, table)
        count = found.metadata.num_rows
        if count != len(rows) * self._widths[table] or (count and footer["first"] != rows.start):
            raise _damaged(path, "it holds other rows than its name says")
        return found

    def _open(self, path: Path, table: str) -> tuple[Any, Footer]:
        """A `ParquetFile` in memory, checked to be one that this run wrote for this table."""
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            raise MissingPart(f"{path} is missing; repeat the run with --resume") from None
        try:
            found = migrate.open_unchecked(self.manifest, content) or open_table(content)
            footer = self._own_footer(found.metadata)
            if footer["table"] != table:
                raise ValueError("it holds other rows than its name says")
        except MemoryError:
            raise
        except Exception as error:  # Arrow raises many kinds for bytes that are not Parquet.
            raise _damaged(path, error) from error
        return found, footer

    def _own_footer(self, metadata: Any) -> Footer:
        footer = footer_of(metadata) or migrate.footer_of(metadata)
        if footer["run"] not in (self._run, self.manifest.get(migrate.VERSION_1_RUN)):
            raise ValueError(f"it is from another run than {MANIFEST}")
        return footer

    def _wrote(self, path: Path) -> bool:
        import pyarrow.parquet

        try:
            self._own_footer(pyarrow.parquet.read_metadata(path))
        except OSError as error:
            if error.errno:  # The disk is at fault, and not the file, so it must not be deleted.
                raise
            return False
        except (ValueError, KeyError, TypeError):
            return False
        return True

    @contextlib.contextmanager
    def _new_file(self, path: Path, durable: bool = True) -> Iterator[BinaryIO]:
        try:
            with atomic_file(path, durable) as file:
                self._check_owner()
                yield file
        except FileNotFoundError:
            self._check_owner()
            raise

    def _check_owner(self) -> None:
        try:
            content = (self.path / MANIFEST).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{self.path} is gone, or is not shared with every worker") from None
        if content != self._own_manifest and run_hash(read_manifest(self.path)) != self._run:
            raise InputError(f"another run has taken over {self.path}")
        self._own_manifest = content


def _damaged(path: Path, reason: object) -> DamagedPart:
    return DamagedPart(
        f"{path} is damaged: {reason}; repeat the run with --resume to solve it again"
    )
