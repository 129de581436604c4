"""Scenarios given as the arrays that `Solver.solve` takes. Memory-mapped ones stay on disk."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sable.errors import InputError
from sable.grid.labels import check_plain
from sable.grid.network import Network
from sable.grid.origin import origin_of
from sable.io.scenarios.rows import label_text
from sable.solver import Solver
from sable.solving.inputs import checked_inputs
from sable.studies.run.chunks import Chunk, split

_BATCHED_AXES = {"pd": 2, "qd": 2, "pg": 2, "qg": 2, "vg": 2, "zip_load": 4}
_OUTAGES = ("outage", "gen_outage")
ARRAYS = (*_BATCHED_AXES, *_OUTAGES)
_HASHED_ROWS = 256


class ArraySource:
    units = "arrays are per unit, so divide MW and MVAr by net.base_mva"

    def __init__(self, solver: Solver, given: Mapping[str, Any]) -> None:
        net = solver.net
        self._arrays = {n: _batched(net, n, each) for n, each in given.items() if each is not None}
        sizes = {name: len(array) for name, array in self._arrays.items() if len(array) != 1}
        self.count = max(sizes.values(), default=1)
        if len(set(sizes.values())) > 1 or not self.count:
            listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise InputError(f"the arrays need one number of scenarios, above 0, but {listed}")
        self.labels = origin_of(given.values(), self.count).labels
        first = {name: array[:1] for name, array in self._arrays.items()}
        checked_inputs(net, first)  # checks the shapes
        for name, rows in zip(_OUTAGES, (net.n_branch, net.n_gen), strict=True):
            outage = self._arrays.get(name, np.empty(0))
            for scenario, *_ in np.argwhere((outage < -1) | (outage >= rows))[:1]:
                raise InputError(
                    f"{name} is {outage[scenario]} in scenario {scenario}, "
                    f"but rows run from 0 to {rows - 1}, and -1 means none"
                )

    def identity(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for name, array in sorted(self._arrays.items()):
            digest.update(repr((name, array.shape)).encode())
            for first in range(0, len(array), _HASHED_ROWS):
                digest.update(array[first : first + _HASHED_ROWS].astype("<f8").tobytes())
        identity = {"kind": "arrays", "hash": digest.hexdigest()}
        if self.labels is not None:
            texts = "\n".join(map(label_text, self.labels)).encode(errors="replace")
            identity["labels"] = hashlib.sha256(texts).hexdigest()
        return identity

    def chunks(self, size: int) -> Iterator[Chunk]:
        for rows in split(self.count, size):
            part = {
                name: np.asarray(array if len(array) == 1 else array[rows.start : rows.stop])
                for name, array in self._arrays.items()
            }
            labels = None
            if self.labels is not None:
                labels = list(map(label_text, self.labels[rows.start : rows.stop]))
            yield Chunk.of_arrays(rows, part, labels)


def _batched(net: Network, name: str, value: Any) -> Any:
    if name not in ARRAYS:
        known = ", ".join(ARRAYS)
        raise InputError(f"scenarios has the key {name!r}, but a dict of arrays takes {known}")
    check_plain(net, name, value)
    try:
        array = np.atleast_1d(np.asarray(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array[None] if array.ndim < _BATCHED_AXES.get(name, 1) else array
