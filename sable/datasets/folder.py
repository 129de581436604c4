"""A data set's folder: that of a study's results, with other columns and with the grid."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from sable.atomic import DRAFTS
from sable.datasets.grid_tables import arrow_table, grid_from, numpy_column, stored_grid
from sable.datasets.layout import AXES, INPUT_AXES, INPUT_COLUMNS, OUTPUT_AXES, Batch
from sable.datasets.outages import in_service
from sable.errors import InputError
from sable.grid.network import Network
from sable.store.folder import GRID, DamagedPart, Folder
from sable.store.manifest import MANIFEST, Manifest
from sable.store.parts import footer_of


class DatasetFolder(Folder):
    """The manifest's "axes" holds how many buses, generators and branches there are."""

    def __init__(self, path: Path, manifest: Manifest, resuming: bool = False) -> None:
        super().__init__(path, manifest, resuming)
        self._axes = list(AXES)

    def write_grid(self, net: Network) -> None:
        (self.path / GRID).mkdir(exist_ok=True)
        for draft in (self.path / GRID).glob(DRAFTS):
            draft.unlink()
        for name, (table, note) in stored_grid(net).items():
            self._write_file(self._grid_file(name), table, [], note | {"table": name})

    def read_grid(self) -> Network:
        def read(name: str) -> tuple[Any, Any]:
            def note_in(part: Any) -> Any:
                return footer_of(part.metadata)["note"]

            part = self._read_file(self._grid_file(name), lambda p: note_in(p)["table"] == name)
            return part.read(), note_in(part)

        try:
            return grid_from(read)
        except DamagedPart:
            if any(map(self._wrote, self.path.rglob("*.parquet"))):
                raise
            raise InputError(
                f"{self.path / MANIFEST} was edited or replaced: none of the folder's files was "
                "written under it. Restore it; to change the recipe or the number of samples, "
                "write the data set again with --overwrite"
            ) from None

    def write_batch(self, net: Network, batch: Batch) -> dict[str, int]:
        """Gives the part's note: how many samples have each status."""
        size, first, inputs = len(batch), int(batch.sample[0]), batch.inputs
        tables: dict[str, dict[str, Any]] = {
            "": {"sample": batch.sample, "status": batch.status, "solved": batch.solved},
            "bus": {},
            "generator": {"on": in_service(net.gens.on, inputs.get("gen_outage"), size)},
            "branch": {"on": in_service(net.branches.on, inputs.get("outage"), size)},
        }
        if batch.cost_scale is not None:
            inputs = inputs | {"cost_scale": batch.cost_scale}
        for name, values in inputs.items():
            tables[INPUT_AXES[name]][INPUT_COLUMNS[name]] = values
        for name, values in batch.outputs.items():
            tables[OUTPUT_AXES[name]][name] = values
        for axis in AXES:
            elements = np.arange(self._width(axis), dtype=np.int32)
            keys = {
                "sample": np.repeat(batch.sample.astype(np.int32), len(elements)),
                axis: np.tile(elements, size),
            }
            columns = keys | {name: values.ravel() for name, values in tables[axis].items()}
            self._write(first, axis, arrow_table(columns), list(keys), None)
        note = dict(Counter(batch.status.tolist()))
        self._write(first, "", arrow_table(tables[""]), ["sample"], note)
        return note

    def read_batch(self, rows: range) -> Batch:
        columns: dict[tuple[str, str], Any] = {}
        for axis in ("", *AXES):
            part = self.read_part(rows, axis)
            names = [name for name in part.schema_arrow.names if name not in ("sample", axis, "on")]
            # Arrow's threads do not survive the fork of a DataLoader's worker.
            table = part.read(names, use_threads=False)
            for name in names:
                values = numpy_column(table[name])
                columns[axis, name] = values.reshape(len(rows), -1) if axis else values
        places = {name: (axis, INPUT_COLUMNS[name]) for name, axis in INPUT_AXES.items()}
        inputs = {name: columns[place] for name, place in places.items() if place in columns}
        outputs = {n: columns[axis, n] for n, axis in OUTPUT_AXES.items() if (axis, n) in columns}
        scale = inputs.pop("cost_scale", None)
        return Batch(
            np.arange(rows.start, rows.stop), columns["", "status"], inputs, outputs, scale
        )

    def read_status(self, rows: range) -> Any:
        return numpy_column(self.read_part(rows, "").read(["status"], use_threads=False)["status"])

    def _read_file(self, path: Path, is_in_place: Any) -> Any:
        try:
            return super()._read_file(path, is_in_place)
        except FileNotFoundError:
            raise MissingPart(f"{path} is missing; repeat the run with --resume") from None

    def _width(self, axis: str) -> int:
        return int(self.manifest["axes"][axis])

    def _grid_file(self, name: str) -> Path:
        return self.path / GRID / f"{name}.parquet"


class MissingPart(InputError, FileNotFoundError):
    """A file of the data set is not there."""
