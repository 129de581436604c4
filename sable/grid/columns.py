"""What all of a grid's tables have in common: frozen columns, of which some may be left out."""

from dataclasses import KW_ONLY, MISSING, InitVar, dataclass, field, fields
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sable.arrays import Bools, Ints
from sable.errors import CaseError

Texts: TypeAlias = NDArray[np.object_]
"""Python strings, so that one long name does not widen every row."""

_T = TypeVar("_T", bound="Table")


class _Itself:
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return instance


@dataclass(frozen=True, eq=False, repr=False)
class Editable:
    """A dataclass whose `__post_init__` is given the object that it is an edited copy of, or None.

    `dataclasses.replace` fills each argument that it was not given from the old object's attribute
    of that name, and the attribute `_previous` is the object itself.
    """

    _: KW_ONLY
    _previous: InitVar[Any] = _Itself()


def optional(fill: Any, *row_shape: int) -> Any:
    """A column that holds `fill` in every row if it is left out."""
    return field(default=None, metadata={"fill": fill, "row_shape": row_shape})


@dataclass(frozen=True, eq=False, repr=False)
class Table(Editable):
    """Columns that are private, read-only copies of the arrays given."""

    def __post_init__(self, previous: Any) -> None:
        count, given = len(getattr(self, fields(self)[0].name)), set()
        resized = previous is not None and previous.n_rows != count
        for column in fields(self):
            values, label = getattr(self, column.name), f"{type(self).__name__}.{column.name}"
            if "fill" in column.metadata:
                if resized and values is getattr(previous, column.name):
                    values = None  # the edit knew nothing of this column, and its rows are gone
                given |= set() if values is None else {column.name}
                values = _filled(label, values, count, **column.metadata)
            elif values is not None and "not_a_column" not in column.metadata:
                values = np.array(values, order="C")
                if values.shape[:1] != (count,) and "own_rows" not in column.metadata:
                    raise CaseError(f"{label} needs {count} rows, but its shape is {values.shape}")
            vars(self)[column.name] = values
        vars(self).update(self._reconciled(given, None if resized else previous))
        for values in self.columns().values():
            read_only(values)

    def _reconciled(self, given: set[str], previous: Any) -> dict[str, Any]:
        """The columns that follow from others. `given` names the optional ones not left out."""
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold the columns by position, so a new column goes last.
        return type(self), tuple(getattr(self, column.name) for column in fields(self))

    @classmethod
    def none(cls: type[_T]) -> _T:
        """The table without rows."""
        needed = [column.name for column in fields(cls) if column.default is MISSING]
        return cls(**dict.fromkeys(needed, np.arange(0)))

    @property
    def n_rows(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def columns(self) -> dict[str, Any]:
        """Those that are not None, by name; `type(table)(**table.columns())` is an equal table."""
        names = (column.name for column in fields(self) if "not_a_column" not in column.metadata)
        found = {name: getattr(self, name) for name in names}
        return {name: values for name, values in found.items() if values is not None}


def _filled(label: str, values: Any, count: int, fill: Any, row_shape: tuple[int, ...]) -> Any:
    shape, is_text = (count, *row_shape), isinstance(fill, str)
    dtype = object if is_text else np.asarray(fill).dtype
    if values is None or (count == 0 and np.size(values) == 0):
        return np.full(shape, fill, dtype)
    if is_text and np.ndim(values) == 1:
        values = list(map(str, values))
    values = np.array(values, dtype, order="C")
    if values.shape != shape:
        raise CaseError(f"{label} needs the shape {shape}, not {values.shape}")
    return values


def read_only(array: Any) -> Any:
    """Lock an array against writes and return it."""
    array.setflags(write=False)
    return array


def changed_rows(new: Any, old: Any) -> Bools:
    """Which rows of a column of numbers differ. NaN equals NaN."""
    differs = (new != old) & ~(np.isnan(new) & np.isnan(old))
    return np.asarray(differs.any(axis=tuple(range(1, differs.ndim))))


def check_rows(label: str, rows: Ints, count: int, lowest: int = 0) -> None:
    """Refuse a column that points outside a table of `count` rows."""
    for row in rows[(rows < lowest) | (rows >= count)][:1]:
        raise CaseError(f"{label} holds {row}, but must be from {lowest} to {count - 1}")
