"""Scenarios given as the arrays that `Solver.solve` takes. Memory-mapped ones stay on disk."""

import hashlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from sable.arrays import Bools
from sable.errors import InputError
from sable.grid.network import Network
from sable.grid.origin import origin_of
from sable.scenarios.rows import label_text
from sable.solving.inputs import INPUTS, OUTAGES, batch_size, checked_array, checked_rows, counts_of
from sable.solving.validity import refuse_degrees
from sable.studies.run.chunks import Chunk, split

_HASHED_ROWS = 256


class ArraySource:
    units = "arrays are per unit, so divide MW and MVAr by net.base_mva"

    def __init__(self, net: Network, given: Mapping[str, Any]) -> None:
        for name in [name for name in given if name not in INPUTS]:
            known = ", ".join(INPUTS)
            raise InputError(f"scenarios has the key {name!r}, but a dict of arrays takes {known}")
        given = {name: value for name, value in given.items() if value is not None}
        self._arrays = {n: checked_array(net, n, INPUTS[n], each) for n, each in given.items()}
        self.inputs: Collection[str] = list(given)
        self.description = f"arrays of {', '.join(given)}" if given else "the case as it stands"
        self.count, self._case_pg = batch_size(self._arrays), net.pg
        for name, array in self._arrays.items():
            if not len(array):
                raise InputError(f"a study needs scenarios, but {name} has 0")
            if name in OUTAGES:
                checked_rows(counts_of(net), name, array)
            for first in range(0, len(array), _HASHED_ROWS) if name == "shift" else ():
                refuse_degrees(net, array[first : first + _HASHED_ROWS], first)
        self.labels = origin_of(given.values(), self.count).labels
        # Stored runs hashed a list of single outages without its second axis.
        self._flat = [name for name in OUTAGES if name in given and np.ndim(given[name]) < 2]

    def identity(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for name, array in sorted(self._arrays.items()):
            digest.update(repr((name, array.shape[: 1 if name in self._flat else None])).encode())
            for first in range(0, len(array), _HASHED_ROWS):
                digest.update(array[first : first + _HASHED_ROWS].astype("<f8").tobytes())
        identity = {"kind": "arrays", "hash": digest.hexdigest()}
        if self.labels is not None:
            texts = "\n".join(map(label_text, self.labels)).encode(errors="replace")
            identity["labels"] = hashlib.sha256(texts).hexdigest()
        return identity

    def scheduled_generators(self) -> Bools:
        """Those whose `pg` differs from the case's in any scenario."""
        pg = self._arrays.get("pg", self._case_pg[None])
        same = np.isclose([pg.min(axis=0), pg.max(axis=0)], self._case_pg, rtol=1e-6)
        return np.asarray(~same.all(axis=0))

    def chunks(self, size: int) -> Iterator[Chunk]:
        labels = self.label_blocks(size)
        for rows in split(self.count, size):
            part = {
                name: np.asarray(
                    array if len(array) == 1 else array[rows.start : rows.stop],
                    np.int64 if name in OUTAGES else float,
                )
                for name, array in self._arrays.items()
            }
            yield Chunk.of_arrays(rows, part, next(labels, None))

    def label_blocks(self, size: int) -> Iterator[list[str]]:
        for rows in split(0 if self.labels is None else self.count, size):
            yield list(map(label_text, self.labels[rows.start : rows.stop]))
