"""Read the case in a MAT-file of version 7.3, which is an HDF5 file.

Only the case's own fields are read, so the rest of a workspace may be of any size.
"""

import math
from typing import IO, Any

import numpy as np

from sable.errors import CaseError, require
from sable.formats.limits import MAX_ROWS, MAX_TOKENS, Budget, CellBudget, check_array_size
from sable.formats.variables import CASE_FIELDS, NAME_LISTS, REQUIRED_TABLES

_BUILT_IN_FILTERS = {1, 2, 3}  # deflate, shuffle and checksum; others would load a plug-in


def read_hdf5_variables(file: IO[bytes]) -> dict[str, Any]:
    """As `matfile.read_variables`, but only those that may be or hold a table."""
    h5py = require("h5py", "matlab")
    try:
        with h5py.File(file, "r") as root:
            return _Reader(h5py, root).variables()
    except CaseError:
        raise
    except Exception as error:  # h5py raises nearly anything on a damaged file.
        raise CaseError(
            f"this MAT-file of version 7.3 is damaged or cut short ({error}); "
            "save it again, perhaps with -v7"
        ) from error


class _Reader:
    def __init__(self, h5py: Any, root: Any) -> None:
        self._h5py, self._root = h5py, root
        self._cells, self._names = CellBudget(), Budget(MAX_ROWS, "names")

    def variables(self) -> dict[str, Any]:
        Budget(MAX_TOKENS, "parts").spend(len(self._root))
        found = self._fields(self._root)
        for name in self._root:
            item = self._member(self._root, name)
            if isinstance(item, self._h5py.Group) and any(t in item for t in REQUIRED_TABLES):
                found[name] = self._fields(item)
        return found

    def _member(self, group: Any, name: str) -> Any:
        """None for a link, which MATLAB never writes and which could lead to another file."""
        is_here = isinstance(group.get(name, getlink=True), self._h5py.HardLink)
        return group[name] if is_here else None

    def _fields(self, group: Any) -> dict[str, Any]:
        items = {name: self._member(group, name) for name in CASE_FIELDS}
        return {
            name: self._value(item, cells=name in NAME_LISTS)
            for name, item in items.items()
            if item is not None
        }

    def _value(self, item: Any, cells: bool = False) -> Any:
        if not isinstance(item, self._h5py.Dataset):
            return "not a matrix"
        kind = item.attrs.get("MATLAB_class")
        if item.attrs.get("MATLAB_empty"):  # It holds only its shape.
            return "" if kind == b"char" else np.empty((0, 0))
        if kind is None:
            raise CaseError("this HDF5 file was not saved by MATLAB; in Octave, save with -v7")
        if kind == b"cell" and cells:
            self._names.spend(item.size)
            return [self._value(self._root[each]) for each in self._contents(item).flat]
        if item.dtype.kind not in "fiu" or "MATLAB_object_decode" in item.attrs:
            return "not real numbers"
        values = self._contents(item).T  # MATLAB stores columns first.
        if kind == b"char":
            return values.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return values

    def _contents(self, item: Any) -> Any:
        layout = item.id.get_create_plist()
        filters = {layout.get_filter(k)[0] for k in range(layout.get_nfilters())}
        if item.external or item.is_virtual or filters - _BUILT_IN_FILTERS:
            raise CaseError(f"{item.name} is stored in a way that MATLAB does not use")
        check_array_size(math.prod(item.chunks or ()))
        self._cells.allow(item.size)
        return np.asarray(item[()])
