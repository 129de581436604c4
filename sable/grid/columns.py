"""What all of a grid's tables have in common: frozen columns, of which some may be left out."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Bools, Ints
from sable.errors import CaseError

Texts: TypeAlias = NDArray[np.object_]
"""Python strings, so that one long name does not widen every row."""

AnyTable = TypeVar("AnyTable", bound="ColumnTable")


def optional(fill: Any, *row_shape: int) -> Any:
    """A column that holds `fill` in every row if it is left out."""
    return field(default=None, metadata={"fill": fill, "row_shape": row_shape})


@dataclass(frozen=True, eq=False, repr=False)
class ColumnTable:
    """Columns that are private, read-only copies of the arrays given.

    The first says how many rows there are. For any other, one value serves the whole column.
    """

    def __post_init__(self) -> None:
        count = self.n_rows
        left_out = set()
        for column in fields(self):
            if not column.init or "not_a_column" in column.metadata:
                continue
            label = f"{type(self).__name__}.{column.name}"
            values = getattr(self, column.name)
            if values is None:
                left_out.add(column.name)
            if "fill" in column.metadata:
                values = _filled(label, values, count, **column.metadata)
            elif np.isscalar(values):
                values = np.full(count, values)
            elif values is not None:
                values = np.array(values, order="C")
                if values.shape[:1] != (count,) and "own_rows" not in column.metadata:
                    raise CaseError(f"{label} needs {count} rows, but its shape is {values.shape}")
            vars(self)[column.name] = values
        self.__setstate__(vars(self) | self._derived(left_out))

    def _derived(self, left_out: set[str]) -> dict[str, Any]:
        """The columns that follow from the others. `left_out` names those that were not given."""
        return {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Lock the arrays. Pickling and copying would otherwise make them writable."""
        vars(self).update(state)
        for values in state.values():
            if isinstance(values, np.ndarray):
                read_only(values)

    @classmethod
    def none(cls) -> Self:
        """The table without rows."""
        needed = [each.name for each in fields(cls) if each.init and each.default is MISSING]
        return cls(**dict.fromkeys(needed, np.arange(0)))

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> Self:
        """The inverse of `columns`."""
        return cls(**columns)

    @property
    def n_rows(self) -> int:
        first_column = next(iter(self.__dataclass_fields__))
        return len(getattr(self, first_column))

    def columns(self) -> dict[str, Any]:
        """Those that are not None, by name."""
        names = [column.name for column in fields(self) if "not_a_column" not in column.metadata]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def take(self, rows: Ints | Bools) -> Self:
        """The table of these rows."""
        return self.from_columns({name: values[rows] for name, values in self.columns().items()})


def stacked(first: AnyTable, *others: AnyTable) -> AnyTable:
    """The rows of all, as one table. The others must have every column that the first has."""
    tables = (first, *others)
    columns = {
        name: np.concatenate([getattr(table, name) for table in tables]) for name in first.columns()
    }
    return first.from_columns(columns)


def _filled(label: str, values: Any, count: int, fill: Any, row_shape: tuple[int, ...]) -> Any:
    shape = (count, *row_shape)
    is_text = isinstance(fill, str)
    dtype = object if is_text else np.asarray(fill).dtype
    if values is None or (count == 0 and np.size(values) == 0):
        return np.full(shape, fill, dtype)
    if np.isscalar(values):
        values = np.full(shape, values)
    values = np.array(values, dtype, order="C")
    if values.shape != shape:
        raise CaseError(f"{label} needs the shape {shape}, not {values.shape}")
    if is_text and set(map(type, values.tolist())) - {str}:
        return np.array(list(map(str, values)), object)
    return values


def read_only(array: Any) -> Any:
    """Lock an array against writes and return it."""
    array.setflags(write=False)
    return array
