"""The folder of an N-1 study: a manifest, an .npz file for each task, and the findings."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sable.atomic import atomic_file
from sable.store.folder import FINDINGS, Folder


class NoteFolder(Folder):
    """Only the process that drives the study writes here, so workers need no shared disk."""

    def begin(self) -> None:
        (self.path / FINDINGS).unlink(missing_ok=True)  # it is there only when the run is finished
        super().begin()

    def write_note(self, rows: range, arrays: Mapping[str, Any]) -> None:
        with atomic_file(self._note(rows)) as file:
            self._check_owner()
            np.savez(file, run=self._run, rows=[rows.start, rows.stop], **arrays)

    def read_note(self, rows: range, names: Iterable[str]) -> dict[str, Any] | None:
        """None if it is missing or damaged."""
        note = self._read(self._note(rows), ("rows", *names))
        return note if note and note.pop("rows").tolist() == [rows.start, rows.stop] else None

    def _note(self, rows: range) -> Path:
        return self.path / f"part-{rows.start:012}.npz"

    def _wrote(self, part: Path) -> bool:
        return self._read(part, ["run"]) is not None

    def _read(self, path: Path, names: Iterable[str]) -> dict[str, Any] | None:
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
                assert stored.zip is not None
                if stored.zip.testzip() is None and stored["run"].item() == self._run:
                    return {name: stored[name] for name in names}
        except (MemoryError, PermissionError):
            raise
        except Exception:  # NumPy and zipfile raise a dozen kinds for a damaged file
            pass
        return None
