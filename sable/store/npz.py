"""Results as one .npz file, written in fixed memory and readable without pickle."""

import contextlib
import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from sable.atomic import atomic_file
from sable.store.layout import FORMAT_VERSION, Rows


@contextlib.contextmanager
def npz_writer(path: Path, manifest: dict[str, Any]) -> Iterator[Callable[[Rows], None]]:
    """Gives a function that appends rows. The file appears when the block ends without error."""
    with atomic_file(path) as file, contextlib.ExitStack() as resources:
        # A zip's members follow each other, so each array waits in a file of its own.
        waiting: dict[str, _Waiting] = {}

        def append(rows: Rows) -> None:
            label = {} if rows.label is None else {"label": np.array(rows.label, str)}
            arrays = {"scenario": rows.scenario, **label, "status": rows.status.astype(np.int8)}
            for name, array in (arrays | rows.measures | rows.fields).items():
                if name not in waiting:
                    scratch = resources.enter_context(tempfile.TemporaryFile(dir=path.parent))
                    waiting[name] = _Waiting(scratch)
                waiting[name].append(array)

        yield append
        described = {key: value for key, value in manifest.items() if key != "axes"}
        fixed = {"format_version": FORMAT_VERSION, "manifest": json.dumps(described)}
        with zipfile.ZipFile(file, "w") as archive:
            for name, value in (fixed | manifest["axes"]).items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, value, allow_pickle=False)
            for name, array in waiting.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    array.move_to(member)


class _Waiting:
    """An array that grows along its first axis."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch = scratch
        self._pieces: list[tuple[int, np.dtype[Any]]] = []

    def append(self, array: Any) -> None:
        self._row_shape = array.shape[1:]
        self._pieces.append((len(array), array.dtype))
        self._scratch.write(array.tobytes())

    def move_to(self, member: IO[bytes]) -> None:
        dtype = np.result_type(*{piece for _, piece in self._pieces})
        shape = sum(length for length, _ in self._pieces), *self._row_shape
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        self._scratch.seek(0)
        if dtype.kind == "U":  # the longest label sets the width of all
            for length, piece in self._pieces:
                labels = np.frombuffer(self._scratch.read(length * piece.itemsize), piece)
                member.write(labels.astype(dtype).tobytes())
        else:
            shutil.copyfileobj(self._scratch, member, 2**20)
        self._scratch.close()
